"""What a fit of the conditional model found, and its Laplace scale."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.conditional.data import ConditionalData
from dxtreme.conditional.model import ConditionalModel
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError, check_share
from dxtreme.inference.estimate import Estimate, needs_data
from dxtreme.inference.optimisation import tabulation
from dxtreme.margins.ranks import from_laplace, to_laplace, uniform_ranks

LAPLACE = {"long_name": "value on the Laplace scale", "units": "1"}


@dataclass(frozen=True, kw_only=True)
class ConditionalSpec:
    """The arguments of `fit_conditional`, with the choices that were left to it filled in."""

    model: ConditionalModel
    days: int
    quantile: float
    months: list[int] | None
    #: The radius of a neighbourhood, which may be infinite.
    max_distance: float
    metric: str
    #: Those of distance.
    units: str
    minima: bool
    days_per_year: float

    @classmethod
    def of(cls, model: ConditionalModel, source: ConditionalData) -> Self:
        """The arguments of a fit of this model to this data."""
        return cls(
            model=model,
            days=source.selection.days,
            quantile=source.selection.quantile,
            months=source.daily.months,
            max_distance=source.plan.max_distance,
            metric=source.sites.metric,
            units=source.sites.units,
            minima=source.selection.sign < 0,
            days_per_year=source.daily.days_per_year,
        )

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """Read what `as_settings` wrote."""
        values = {field.name: settings[field.name] for field in fields(cls)}
        values["model"] = ConditionalModel(**values["model"])
        values["max_distance"] = float(values["max_distance"])
        return cls(**values)

    def as_settings(self) -> dict[str, Any]:
        """The plain JSON values that a store and a recipe hold."""
        settings = dict(vars(self))
        settings["model"] = dict(vars(self.model))
        if not np.isfinite(self.max_distance):
            settings["max_distance"] = "inf"  # JSON has no infinity.
        return settings

    @property
    def event_arguments(self) -> dict[str, Any]:
        """The arguments of `ConditionalData.check`, which say which events were fitted."""
        names = ("days", "quantile", "months", "max_distance", "metric", "minima")
        return {name: getattr(self, name) for name in names}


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

    @functools.cached_property
    def spec(self) -> ConditionalSpec:
        """The arguments of the fit. Its model is as the user wrote it."""
        return ConditionalSpec.from_settings(self.settings)

    @functools.cached_property
    def sites(self) -> Sites:
        """The positions of all the sites."""
        return Sites.of(self.inputs["usable"], self.spec.metric)

    @property
    def usable(self) -> np.ndarray:
        """For each of `sites`, whether it took part in the fit."""
        return self.sites.flatten(self.inputs["usable"])

    def model_at(self, covariates: Mapping[str, Any]) -> ConditionalModel:
        """The model with every parameter fixed, at one value of each covariate."""
        return tabulation.model_at(self.spec.model, self, covariates)


def laplace_level(estimate: ConditionalEstimate, quantile: float | None) -> float:
    """A quantile on the Laplace scale. It defaults to the fitted one, and may not be lower."""
    fitted = estimate.spec.quantile
    if quantile is None:
        quantile = fitted
    check_share("quantile", quantile)
    if quantile < fitted:
        raise InputError(
            f"quantile={quantile:g} is below the fitted level, {fitted:g}, where the model "
            "says nothing. Raise it, or fit at a lower quantile."
        )
    return float(to_laplace(quantile))


def on_laplace_scale(estimate: ConditionalEstimate) -> xr.DataArray:
    """The fitted days, ranked onto the Laplace scale."""
    source = estimate.data
    time = source.daily.time
    usable = estimate.inputs["usable"].variable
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
    source = estimate.data
    dims = estimate.sites.dims
    sign = source.selection.sign
    series = source.series.rename({source.daily.time: "_record"})
    try:
        series = indexed(series, dims).sel({dim: laplace[dim].variable for dim in dims})
    except KeyError:
        raise InputError(f"laplace must lie along the fit's own sites, {dims}.") from None
    others = [dim for dim in laplace.dims if dim not in dims]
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
