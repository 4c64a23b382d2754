"""What a fit of the conditional model found."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.data import ConditionalData
from dxtreme.conditional.model import ConditionalModel
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError, check_share
from dxtreme.inference.estimate import Estimate, needs_data
from dxtreme.inference.optimisation import tabulation
from dxtreme.margins.ranks import from_laplace, to_laplace, uniform_ranks


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ConditionalEstimate(Estimate):
    """One set of parameters for all the sites."""

    #: The coordinates and checksums of the sites, and which were usable.
    site_inputs: xr.Dataset
    #: None in a fit that was loaded without its data.
    source: ConditionalData | None = None

    names_with_units = ("phi_s",)

    @property
    def inputs(self) -> xr.Dataset:
        return self.site_inputs

    @property
    def data(self) -> ConditionalData:
        """The fitted days. A fit that was loaded without them refuses."""
        if self.source is None:
            raise needs_data("This", "daily series")
        return self.source

    @property
    def given(self) -> ConditionalModel:
        """The model as the user wrote it."""
        return ConditionalModel(**self.settings["model"])

    @property
    def max_distance(self) -> float:
        """The radius of a neighbourhood, as given or chosen."""
        return float(self.settings["max_distance"])

    @functools.cached_property
    def sites(self) -> Sites:
        """The positions of all the sites."""
        return Sites.of(self.inputs["usable"], self.settings["metric"])

    @property
    def usable(self) -> np.ndarray:
        """For each of `sites`, whether it took part in the fit."""
        return self.sites.flatten(self.inputs["usable"])

    def model_at(self, covariates: Mapping[str, Any]) -> ConditionalModel:
        """The model with every parameter fixed, at one value of each covariate."""
        return tabulation.model_at(self.given, self, covariates)


LAPLACE = {"long_name": "value on the Laplace scale", "units": "1"}


def laplace_level(estimate: ConditionalEstimate, quantile: float | None) -> float:
    """A quantile on the Laplace scale. It defaults to the fitted one, and may not be lower."""
    fitted = estimate.settings["quantile"]
    check_share("quantile", quantile := fitted if quantile is None else quantile)
    if quantile < fitted:
        raise InputError(
            f"quantile={quantile:g} is below the fitted level, {fitted:g}, where the model "
            "says nothing. Raise it, or fit at a lower quantile."
        )
    return float(to_laplace(quantile))


def on_laplace_scale(estimate: ConditionalEstimate) -> xr.DataArray:
    """The fitted days, ranked onto the Laplace scale."""
    source = estimate.data
    time, usable = source.daily.time, estimate.inputs["usable"].variable
    laplace = xr.apply_ufunc(
        _ranked,
        source.selection.sign * source.series.where(usable),
        input_core_dims=[[time]],
        output_core_dims=[[time]],
        dask="parallelized",
        output_dtypes=[float],
    )
    return laplace.transpose(time, ...).drop_attrs(deep=False).assign_attrs(LAPLACE)


def on_data_scale(estimate: ConditionalEstimate, laplace: xr.DataArray) -> xr.DataArray:
    """The inverse of the ranks, with a generalised Pareto tail above the record."""
    source, dims = estimate.data, estimate.sites.dims
    series = source.series.rename({source.daily.time: "_record"})
    try:
        series = indexed(series, dims).sel({dim: laplace[dim].variable for dim in dims})
    except KeyError:
        raise InputError(f"laplace must lie along the fit's own sites, {dims}.") from None
    others, sign = [dim for dim in laplace.dims if dim not in dims], source.selection.sign
    values = xr.apply_ufunc(
        from_laplace,
        laplace.compute(),
        sign * series.variable.compute(),
        kwargs={"quantile": source.selection.quantile},
        input_core_dims=[others, ["_record"]],
        output_core_dims=[others],
        vectorize=True,
    )
    values = (sign * values).transpose(*laplace.dims).drop_attrs(deep=False)
    return values.assign_attrs(series.attrs)


def indexed(values: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    """Label every dimension of the sites, so that a selection of them can be found again."""
    return values.assign_coords({dim: values[dim].variable for dim in dims})


def _ranked(values: np.ndarray) -> np.ndarray:
    return to_laplace(uniform_ranks(values))
