"""The grid onto which a study of gauges puts its return levels."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import find_coordinate
from dxtreme.data.checksum import digest
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.io.grids import open_dataset
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.margins.estimate import Problem
from dxtreme.margins.interpolation.moving import check_places
from dxtreme.margins.spec import Surface

#: The result inside an output that holds the margins on the grid.
ONTO = "onto"
_HEIGHT = "surface_altitude"


@dataclass(frozen=True)
class Grid:
    """The places of a file, with the maps that help to predict among their coordinates."""

    places: xr.Dataset
    using: list[str]

    @classmethod
    def opened(cls, path: str, using: list[str] | None, margins: Problem) -> Self:
        """Read the file, and refuse one to which these margins cannot be moved."""
        file = open_dataset(path)
        file = file.set_coords(list(file.data_vars))
        gauges = margins.site_labels
        # The two may well have other names for the height, such as orog and elevation.
        ours, theirs = (find_coordinate(each, _HEIGHT) for each in (gauges, file))
        if ours and theirs and ours not in file.coords:
            file = file.rename({theirs: ours})
        sites = Sites.of(file)
        file = file.squeeze([d for d, n in file.sizes.items() if n == 1 and d not in sites.dims])
        of_gauges = _maps_of(gauges, Sites.of(gauges))
        maps = [name for name in _maps_of(file, sites) if name in of_gauges]
        is_surface = isinstance(margins.spec.method, Surface)
        if is_surface and using:
            raise InputError("A trend surface has its maps in its formulas. Leave out risk.using.")
        names = maps if using is None else using
        kept = {*names, *sites.names, *file.dims, *_positions_and_mappings(file)}
        places = file.drop_vars([name for name in file.coords if name not in kept]).compute()
        check_places(gauges, places, names)
        return cls(places, [] if is_surface else names)

    def moved(self, margins: Any) -> Any:
        """The marginal fit on the grid."""
        return margins.at_sites(self.places, using=self.using)

    def digest(self) -> str:
        """A short text that changes with the positions and the maps."""
        arrays = [each.values for each in self.places.coords.values()]
        return digest(*(values.astype(float) for values in arrays if values.dtype.kind in "fiub"))


def _maps_of(holder: xr.Dataset | xr.DataArray, sites: Sites) -> list[str]:
    """The coordinates that have a number for each site, and are no position or label."""
    not_maps = {*holder.dims, *_positions_and_mappings(holder)}
    return [
        str(name)
        for name, values in holder.coords.items()
        if values.dtype.kind in "fiu"
        and set(values.dims) == set(sites.dims)
        and name not in not_maps
    ]


def _positions_and_mappings(holder: xr.Dataset | xr.DataArray) -> list[Any]:
    positions = [find_coordinate(holder, role) for role in ("longitude", "latitude", "X", "Y")]
    return [*positions, *(name for name, values in holder.coords.items() if not values.ndim)]


def extrapolated_places(moved: Any) -> xr.Variable:
    """1 at the places that lie beyond the gauges, and otherwise 0."""
    flags = xr.zeros_like(estimate_of(moved).modelled_sites().variable, np.int8)
    for doubt in moved.doubts:
        if doubt.code == "beyond_sites":
            flags = flags + doubt.sites.variable.astype(np.int8)
    flags.attrs = {"long_name": "1 where the level is extrapolated beyond the gauges"}
    return flags


def margins_of_levels(store: Store, margins: Any) -> Any:
    """The fit whose return levels an output holds: its margins, or those on its grid."""
    on_grid = store.at(ONTO)
    if store.attrs(ONTO) and on_grid.has("margins"):
        return load_group(on_grid, "margins", None, trusted=True)
    return margins
