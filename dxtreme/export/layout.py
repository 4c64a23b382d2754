"""What all formats share: one variable for each estimate and each limit, in the right place.

Every export is checked here to have a grid mapping that agrees with its latitudes and longitudes.
"""

import math
import re
from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr

from dxtreme.data.space.geometries import geometries_as_text
from dxtreme.data.space.grid_mappings import (
    Degrees,
    Projection,
    degree_axes,
    distance_off,
    is_plain,
    mapping_names,
    own_degrees,
    plane_axes,
    projections,
)
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError

_SQUARE = ("coefficient", "coefficient2")
# They only serve to resume a run, or to find its doubts.
_INTERNAL = (
    "checksum",
    "checks",
    "yearly_scores",
    "yearly_spreads",
    "inverse_information",
    "influence",
    "degrees_of_freedom",
)
_MAIN = ("return_level", "probability_ratio")


def separated(dataset: xr.Dataset) -> xr.Dataset:
    """Split a Dataset so that each bound, statistic and term of a formula is a variable."""
    plain: dict[str, xr.DataArray] = {}
    dataset = dataset.drop_vars(_INTERNAL, errors="ignore")
    # The first band of a GeoTIFF is what a map program shows at first.
    for name in sorted(dataset, key=lambda name: (name not in _MAIN, name != "limits", name)):
        values = dataset[name]
        stem = "return_level" if name == "limits" else str(name).removesuffix("_limits")
        plain |= _parts(stem, values)
    return xr.Dataset(plain, attrs=dataset.attrs)


def _parts(name: str, values: xr.DataArray) -> dict[str, xr.DataArray]:
    split = (d for d in values.dims if d in ("bound", "statistic") or str(d).endswith("_term"))
    if (dim := next(split, None)) is None:
        return {name: values}
    parts: dict[str, xr.DataArray] = {}
    title = values.attrs.get("long_name", name.replace("_", " "))
    for k, label in enumerate(values[dim].values.tolist()):
        word = re.sub(r"\W+", "_", label, flags=re.ASCII).strip("_")
        own = name if label == "estimate" else f"{name}_{word}"
        part = values.isel({dim: k}, drop=True).assign_attrs(long_name=f"{title}: {label}")
        if own in parts:  # Two labels differ only in characters that were replaced.
            own = f"{own}_{k}"
        parts |= _parts(own, part)
    return parts


def as_one_table(dataset: xr.Dataset) -> xr.Dataset:
    """The separated variables without covariances, if one of them has all the dimensions."""
    table = separated(dataset).drop_dims([*_SQUARE, "smoothed"], errors="ignore")
    if not any(len(values.dims) == len(table.dims) for values in table.values()):
        raise InputError("This group does not make one table. Export it as NetCDF, ending in .nc.")
    return table


_ADVICE = (
    "The export rests on the latitudes and longitudes. If those are the ones in error, correct "
    "them in the input and fit again."
)


@dataclass(frozen=True)
class Placed:
    """A group, and what is known of where it lies."""

    #: It has at most one grid mapping, as a coordinate, and none that is contradicted.
    dataset: xr.Dataset
    #: The reading of the mapping that the data bears out, or has nothing to say against.
    projection: Projection | None = None
    #: The most literal reading, if the latitudes and longitudes contradict all of them.
    contradicted: Projection | None = None


def placed(dataset: xr.Dataset) -> Placed:
    """Keep the grid mapping that agrees with the data's own positions, and doubt any other."""
    names = mapping_names(dataset)
    dataset = geometries_as_text(dataset).set_coords(names)
    own = own_degrees(dataset)
    plain = None
    misses: list[tuple[Projection, float]] = []
    for projection in projections(dataset):
        if is_plain(projection.crs):
            plain = plain or projection
            continue
        distance = _miss(dataset, projection, own)
        if distance == 0:
            return Placed(_mapped_by(dataset, projection), projection)
        misses.append((projection, distance))
    if misses:
        contradicted, distance = misses[0]
        doubt = _contradiction(contradicted.name, distance)
        announce([doubt])
        return Placed(carrying(dataset.drop_vars(names), [doubt]), None, contradicted)
    if plain is not None and _describes_the_grid(dataset, plain, own):
        return Placed(_mapped_by(dataset, plain), plain)
    if plain is not None:
        return Placed(dataset.drop_vars(names))
    # What PROJ cannot read cannot be checked, but may mean something to another program.
    return Placed(dataset.drop_vars(names[1:]))


def has_degree_axes(dataset: xr.Dataset) -> bool:
    """Whether the true longitude and latitude are the two dimensions of a grid."""
    names = degree_axes(dataset)
    return names is not None and set(names) <= set(dataset.dims)


def lies_right(crs: pyproj.CRS, x: xr.Variable, y: xr.Variable, own: Degrees | None) -> bool:
    """Whether cells at x and y lie where their degrees say, if they have any."""
    return own is None or distance_off(crs, x, y, own) == 0


def _miss(dataset: xr.Dataset, projection: Projection, own: Degrees | None) -> float:
    if plane_axes(dataset) is None and has_degree_axes(dataset):
        # The mapping has outlived a regridding, and GDAL would take degrees for its x and y.
        return math.inf
    axes = projection.axes(dataset)
    if axes is None or own is None:
        return 0.0
    return distance_off(projection.crs, *axes, own)


def _describes_the_grid(dataset: xr.Dataset, plain: Projection, own: Degrees | None) -> bool:
    """Whether a grid's axes are degrees, as GDAL will take them to be under such a mapping.

    It may instead be meant for the latitudes and longitudes beside the x and y of a projection.
    """
    names = plane_axes(dataset)
    axes = plain.axes(dataset)
    if names is None or axes is None or not set(names) <= set(dataset.dims):
        return True
    x, y = axes
    return bool(np.abs(y.values).max() <= 90) and lies_right(plain.crs, x, y, own)


def _mapped_by(dataset: xr.Dataset, projection: Projection) -> xr.Dataset:
    mapping = xr.Variable((), np.int32(0), projection.attrs)
    return dataset.drop_vars(mapping_names(dataset)).assign_coords({projection.name: mapping})


def _contradiction(name: str, distance: float) -> Doubt:
    finding = f"The grid mapping '{name}' contradicts the data's latitudes and longitudes"
    if math.isfinite(distance):
        rounded = float(f"{distance:.2g}")
        finding += f", and would put the sites about {rounded:,g} km away"
    return Doubt("grid_mapping_contradicted", f"{finding}.", _ADVICE)
