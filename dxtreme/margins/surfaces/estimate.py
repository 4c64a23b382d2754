"""A trend surface, and its values at sites and times."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.errors import InputError, warn
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.margins import spec as specs
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import Estimator, MaximaEstimator, PointProcessEstimator
from dxtreme.margins.model import DOMAINS
from dxtreme.margins.spec import Spec
from dxtreme.margins.surfaces.design import Surface, reference_table
from dxtreme.parallel.scheduler import persist

#: In a store, the group and the variable that hold the sites of `at_sites`.
PLACES = "at_sites"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PooledEstimate(MarginEstimate):
    """Margins whose coefficients all sites share."""

    surface: Surface
    #: The covariates of each block. The table of the parameters also has those of the sites.
    block_table: pd.DataFrame
    #: True at the fit's own sites that have data.
    has_data: xr.DataArray
    #: Where `at` evaluates the surface: true at the fit's own sites that have data, or at others.
    places: xr.DataArray

    title = "Pooled"

    @classmethod
    def on(cls, places: xr.DataArray, table: pd.DataFrame, spec: Spec, **fields: Any) -> Self:
        """A surface over the sites where `places` is true, and the blocks of `table`."""
        method = spec.method
        assert isinstance(method, specs.Surface)
        names = list(method.site_covariates)
        domains = DOMAINS | ({"scale": REAL} if method.scale_link == "identity" else {})
        sites = site_table(places, names)[places.values.ravel()].dropna()
        if len(sites) == 0:
            raise InputError("No site has both data and the coordinates that the formulas use.")
        parameters = Parameters(domains, spec.parameters, reference_table(sites, table))
        return cls(
            spec=replace(spec, by=None),
            parameters=parameters,
            surface=Surface.of(parameters, names),
            block_table=table.sort_index(axis=1),
            has_data=places,
            places=places,
            **fields,
        )

    @property
    def table(self) -> pd.DataFrame:
        return self.block_table

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.parameters.variables if name not in self.surface.site_names]

    @property
    def subgroups(self) -> dict[str, xr.Dataset]:
        """A surface that was moved to other sites keeps those."""
        if self.places.equals(self.has_data):
            return super().subgroups
        return super().subgroups | {PLACES: self.places.to_dataset(name=PLACES)}

    @functools.cached_property
    def factor(self) -> xr.DataArray:
        """The sites' part of the design, along them and `COEFFICIENT`; NaN where data is absent."""
        n, used = self.has_data, self.has_data.values.ravel()
        factor = np.full((n.size, self.parameters.size), np.nan)
        factor[used] = self.surface.of_sites(site_table(n, self.surface.site_names)[used])
        return xr.DataArray(factor.reshape(*n.shape, -1), n.coords, (*n.dims, COEFFICIENT))

    @functools.cached_property
    def _own_time_matrix(self) -> np.ndarray:
        return self.surface.of_times(self.table)

    def time_matrix(self, table: pd.DataFrame | None = None) -> np.ndarray:
        return self._own_time_matrix if table is None else self.surface.of_times(table)

    def estimator(self) -> Estimator:
        kind = PointProcessEstimator if self.uses_thresholds else MaximaEstimator
        return kind(self.model(), [], self.spec.min_n)

    def site_coefficients(self) -> xr.DataArray:
        coef = self.factor * self.parameters.coefficients(self.params)
        return coef.expand_dims(GROUP).transpose(..., GROUP, COEFFICIENT)

    def at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """Maps of the parameters, unless the covariates hold the sites' coordinates too."""
        given, names = dict(covariates), self.surface.site_names
        if names and set(names) <= set(given):
            return self._positive(self.parameters.at(self.params, given))
        table, places = site_table(self.places, names), self.places
        known = np.isfinite(table).all(axis=1).to_numpy()
        filled = table.fillna(self.parameters.table[names].iloc[0])
        maps = {k: places.copy(data=filled[k].to_numpy().reshape(places.shape)) for k in names}
        natural = self.parameters.at(self.params, maps | given)
        return self._positive(natural.where(places.copy(data=known.reshape(places.shape))))

    def at_sites(self, sites: Labelled) -> Self:
        """The same surface, evaluated at other sites."""
        names = self.surface.site_names
        if lacking := [name for name in names if name not in getattr(sites, "coords", {})]:
            raise InputError(
                f"The sites need the coordinate '{lacking[0]}'. Pass a DataArray or a Dataset, "
                f"such as xr.Dataset(coords=...), whose coordinates include {', '.join(names)}."
            )
        dims = {dim for name in names for dim in sites[name].dims}
        sizes = {dim: size for dim, size in sites.sizes.items() if dim in dims}
        coords = {k: c.variable for k, c in sites.coords.items() if set(c.dims) <= dims}
        everywhere = np.ones(tuple(sizes.values()), bool)
        return self.moved(places=xr.DataArray(everywhere, coords, tuple(sizes)))

    def persisted_with(self, *others: Any) -> tuple[Any, ...]:
        return self, *persist("Maxima", *others)

    def cut_to(self, box: dict[Any, slice]) -> Self:
        kept = self.has_data.isel(box)
        return replace(super().cut_to(box), places=kept, has_data=kept)

    def _positive(self, natural: xr.Dataset) -> xr.Dataset:
        if (bad := natural["scale"] <= 0).any():
            warn(f"The surface of the scale is not positive at {int(bad.sum())} places: NaN.")
        return self.with_units(natural.assign(scale=natural["scale"].where(~bad)))


def site_table(places: xr.DataArray, names: list[str]) -> pd.DataFrame:
    """The named coordinates as columns, with a row for each site."""
    for name in names:
        if places[name].dtype.kind not in "fiub":
            raise InputError(f"The coordinate '{name}' must hold numbers to stand in a formula.")
    columns = {k: places[k].variable.set_dims(dict(places.sizes)).values.ravel() for k in names}
    return pd.DataFrame(columns, range(places.size), dtype=float)
