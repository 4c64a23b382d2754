"""Evaluating a trend surface at sites and times."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.errors import InputError, warn
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.margins.margin_fit import GROUP, MarginFit
from dxtreme.margins.pooling.surfaces import Surface


class TrendSurface(MarginFit):
    """Margins whose coefficients all sites share."""

    _surface: Surface
    _block_table: pd.DataFrame
    #: True at the fit's own sites that have data.
    _has_data: xr.DataArray
    #: Where `at` evaluates the surface: true at the fit's own sites that have data, or at others.
    _places: xr.DataArray

    def at(self, at: Mapping[str, Any] | None = None, **values: Any) -> xr.Dataset:
        """Maps of location, scale and shape at given values of the time covariates.

        Parameters
        ----------
        at, **values
            A number, a list or a DataArray for each covariate. Site coordinates may be given too.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> dx.fit_gev(maxima, location="1 + x + y", pooled=True).at().location.dims
        ('y', 'x')
        """
        given, names = {**(at or {}), **values}, self._surface.site_names
        if names and set(names) <= set(given):
            return self._positive(self._parameters.at(self.params, given))
        table, places = site_table(self._places, names), self._places
        known = np.isfinite(table).all(axis=1).to_numpy()
        filled = table.fillna(self._parameters.table[names].iloc[0])
        maps = {k: places.copy(data=filled[k].to_numpy().reshape(places.shape)) for k in names}
        natural = self._parameters.at(self.params, maps | given)
        return self._positive(natural.where(places.copy(data=known.reshape(places.shape))))

    def at_sites(self, sites: Labelled) -> Self:
        """The same surface at other sites, which need no data, for `at` and return levels.

        Parameters
        ----------
        sites : xarray.DataArray or xarray.Dataset
            With the site coordinates that the formulas use.

        Returns
        -------
        PooledFit

        Examples
        --------
        >>> fit = dx.fit_gev(maxima, location="1 + x + y", pooled=True)
        >>> fit.at_sites(xr.Dataset(coords={"x": [0.5, 1.5], "y": [2.5]})).return_level(50).shape
        (2, 1)
        """
        names = self._surface.site_names
        if lacking := [name for name in names if name not in getattr(sites, "coords", {})]:
            raise InputError(f"The sites need the coordinate '{lacking[0]}'.")
        dims = {dim for name in names for dim in sites[name].dims}
        sizes = {dim: size for dim, size in sites.sizes.items() if dim in dims}
        coords = {k: c.variable for k, c in sites.coords.items() if set(c.dims) <= dims}
        twin = self._holding(self._estimate)
        twin._places = xr.DataArray(np.ones(tuple(sizes.values()), bool), coords, tuple(sizes))
        return twin

    def _cut_to(self, box: dict[Any, slice]) -> Self:
        twin = super()._cut_to(box)
        twin._places = twin._has_data = self._has_data.isel(box)
        vars(twin).pop("_own_factor", None)
        return twin

    def _positive(self, natural: xr.Dataset) -> xr.Dataset:
        if (bad := natural["scale"] <= 0).any():
            warn(f"The surface of the scale is not positive at {int(bad.sum())} places: NaN.")
        return self._with_units(natural.assign(scale=natural["scale"].where(~bad)))

    @property
    def _table(self) -> pd.DataFrame:
        return self._block_table

    @property
    def _covariates(self) -> list[str]:
        return [name for name in self._parameters.variables if name not in self._surface.site_names]

    def _time_matrix(self, table: pd.DataFrame | None = None) -> np.ndarray:
        if table is None and "_own_matrix" not in vars(self):
            self._own_matrix = self._surface.of_times(self._table)
        return self._own_matrix if table is None else self._surface.of_times(table)

    def _factor(self) -> xr.DataArray:
        """Along the sites and `COEFFICIENT`; NaN at sites without data."""
        if "_own_factor" not in vars(self):
            n, used = self._has_data, self._has_data.values.ravel()
            factor = np.full((n.size, self._parameters.size), np.nan)
            factor[used] = self._surface.of_sites(site_table(n, self._surface.site_names)[used])
            self._own_factor = xr.DataArray(
                factor.reshape(*n.shape, -1), n.coords, (*n.dims, COEFFICIENT)
            )
        return self._own_factor

    def _site_coefficients(self) -> xr.DataArray:
        coef = self._factor() * self._parameters.coefficients(self.params)
        return coef.expand_dims(GROUP).transpose(..., GROUP, COEFFICIENT)


def site_table(places: xr.DataArray, names: list[str]) -> pd.DataFrame:
    for name in names:
        if places[name].dtype.kind not in "fiub":
            raise InputError(f"The coordinate '{name}' must hold numbers to stand in a formula.")
    columns = {k: places[k].variable.set_dims(dict(places.sizes)).values.ravel() for k in names}
    return pd.DataFrame(columns, range(places.size), dtype=float)
