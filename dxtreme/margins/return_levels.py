"""What follows from the GEV parameters of blocks, however they were estimated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.time.blocks import group_labels
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.inference.results import Fit
from dxtreme.margins.doubts import watched
from dxtreme.margins.gev import distribution
from dxtreme.margins.gev.model import DOMAINS

#: Covariates by which a formula follows the seasonal cycle itself.
SEASONAL = ("month", "dayofyear")
_PART = "_part_of_year"


class ReturnLevels(Fit):
    """A fit whose parameters are location, scale and shape of each block's maximum."""

    def at(self, at: Mapping[str, Any] | None = None, **values: Any) -> xr.Dataset:
        """Location, scale and shape at given values of the covariates.

        Parameters
        ----------
        at, **values
            A number, a list or a DataArray for each covariate of the formulas. In a fit by month
            or season, ``month=`` or ``season=`` selects among them.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> dx.fit_gev(maxima, location="1 + year").at(year=[2000, 2020]).location.dims
        ('y', 'x', 'year')
        """
        values, by = {**(at or {}), **values}, self._settings["by"]
        chosen = {by: values.pop(by)} if by in values else {}
        try:
            return self._with_units(self._parameters.at(self.params.sel(chosen), values))
        except KeyError:
            fitted = self._dataset[by].values.tolist()
            raise InputError(f"{by} must be among {fitted}, not {chosen[by]!r}.") from None

    def return_level(
        self,
        period: Any,
        at: Mapping[str, Any] | None = None,
        *,
        annual: bool = False,
        **values: Any,
    ) -> xr.DataArray:
        """The level that is exceeded with probability ``1 / period`` in a year.

        Parameters
        ----------
        period : float, list or DataArray
            In years, whatever the block; more than 1.
        at, **values
            Values of the covariates, as in `at`.
        annual : bool
            Where the fit differs by month or season, give the level of the year's maximum in
            place of each one's own. Blocks count as independent.

        Returns
        -------
        xarray.DataArray
            On the scale of the data. For minima, the level that they fall below.

        Examples
        --------
        >>> dx.fit_gev(maxima).return_level([10, 100]).dims
        ('period', 'y', 'x')
        """
        period = labelled("period", period)
        if not (period > 1).all():
            raise InputError("period is in years, and must be more than 1.")
        level = self._over_a_year(
            distribution.return_level, period, {**(at or {}), **values}, annual
        )
        return (
            (self._sign * level)
            .rename("return_level")
            .assign_attrs(self._units, long_name="return level")
        )

    def return_period(
        self,
        level: Any,
        at: Mapping[str, Any] | None = None,
        *,
        annual: bool = False,
        **values: Any,
    ) -> xr.DataArray:
        """The inverse of `return_level`, in years; infinite beyond the end of the support.

        Parameters
        ----------
        level : float, list or DataArray
            On the scale of the data.
        at, annual, **values
            As in `return_level`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> fit = dx.fit_gev(maxima)
        >>> round(float(fit.return_period(fit.return_level(50)).max()), 6)
        50.0
        """
        signed = self._sign * labelled("level", level)
        years = self._over_a_year(
            distribution.return_period, signed, {**(at or {}), **values}, annual
        )
        return years.rename("return_period").assign_attrs(long_name="return period", units="year")

    @property
    def _sign(self) -> float:
        return -1.0 if self._settings["minima"] else 1.0

    @property
    def _units(self) -> dict[str, str]:
        return {"units": self._settings["units"]} if self._settings["units"] else {}

    def _gev_at(self, at: dict[str, Any]) -> xr.Dataset:
        return self.at(at)

    def _blocks_per_year(self, groups: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """How many blocks of a year share one GEV, for the months or seasons of `groups`."""
        by, months = self._settings["by"], np.unique(self._blocks.month)
        if not by:
            return xr.DataArray(1 if set(SEASONAL) & set(self._covariates) else len(months))
        labels, sizes = np.unique(group_labels(months, by), return_counts=True)
        return xr.DataArray(sizes, {by: labels}).sel({by: groups[by]})

    def _over_a_year(
        self, function: Callable[..., np.ndarray], x: xr.DataArray, at: dict[str, Any], annual: bool
    ) -> xr.DataArray:
        """Apply a function of the blocks of one year: all of them, or those of each group."""
        by, months = self._settings["by"], np.unique(self._blocks.month)
        seasonal = [name for name in SEASONAL if name in self._parameters.variables]
        if annual and (by or seasonal):
            if clash := sorted({by, *seasonal} & set(at)):
                raise InputError(f"annual=True covers the whole year, so leave out {clash[0]}.")
            typical = self._table.groupby(self._blocks.month).median()
            through = {name: typical[name].to_numpy() for name in seasonal}
            through = through or {by: group_labels(months, by)}
            gev = self._gev_at(
                at | {name: xr.DataArray(v, dims=_PART) for name, v in through.items()}
            )
            count = xr.DataArray(np.ones(len(months)), dims=_PART)
        else:
            gev = self._gev_at(at)
            count = self._blocks_per_year(gev).expand_dims(_PART)
        parts = [gev[name].broadcast_like(count) for name in DOMAINS]
        try:
            x, *parts = xr.align(x, *parts, join="exact")
        except ValueError as error:
            raise InputError(f"The values are not on the sites of the fit: {error}") from None
        result = xr.apply_ufunc(
            function,
            x,
            *parts,
            count,
            input_core_dims=[[], *[[_PART]] * 4],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"allow_rechunk": True},
            keep_attrs=True,
        )
        result = result.transpose(..., *gev["shape"].dims, missing_dims="ignore")
        return watched(result.drop_attrs(deep=False), self)
