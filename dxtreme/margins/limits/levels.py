"""The limits of a return level."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import COEFFICIENT, labelled
from dxtreme.margins.checks.doubts import watched
from dxtreme.margins.estimate import SEASONAL, MarginEstimate
from dxtreme.margins.levels import levels_of
from dxtreme.margins.limits.bulletin import bulletin_of
from dxtreme.margins.limits.methods import Statistic, limits_of
from dxtreme.margins.limits.profile import CASE, Questions, profile_of
from dxtreme.margins.spec import Interpolated


def level_interval(
    estimate: MarginEstimate,
    period: Any,
    at: dict[str, Any],
    confidence: float,
    *,
    method: str = "auto",
    annual: bool = False,
    small_sample: bool = True,
) -> xr.DataArray:
    """The limits of `levels_of`, along ``bound``."""

    def levels(each: MarginEstimate) -> xr.Dataset:
        return levels_of(each, period, at, annual).to_dataset()

    if annual and _year_has_parts(estimate):
        statistic = Statistic("annual", levels)
    else:
        profile = functools.partial(_of_levels, profile_of, estimate, period, at)
        bulletin = functools.partial(_of_levels, bulletin_of, estimate, period, at)
        statistic = Statistic("level", levels, profile, bulletin=bulletin)
    values = levels(estimate)
    found = limits_of(estimate, statistic, values, confidence, method, small_sample)
    limits = found["return_level"]
    attrs = values["return_level"].attrs | limits.attrs
    moved = estimate.spec.method
    if isinstance(moved, Interpolated) and moved.is_positive and not estimate.spec.minima:
        limits = limits.clip(min=values["return_level"].clip(max=0))
    return watched(limits, estimate).assign_attrs(attrs)


def _year_has_parts(estimate: MarginEstimate) -> bool:
    """Whether the blocks of one year have several distributions."""
    return bool(estimate.spec.by or set(SEASONAL) & set(estimate.covariates))


def _of_levels(*arguments: Any) -> xr.Dataset:
    return at_each_case(*arguments).to_dataset(name="return_level")


def at_each_case(
    limits_at: Callable[..., xr.DataArray],
    estimate: MarginEstimate,
    period: Any,
    at: Mapping[str, Any],
    confidence: float,
    small_sample: bool,
    name: str = "level",
    base: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Limits of a level, or of its change from a base, at all periods and covariates."""
    by = estimate.spec.by
    season = {by: at[by]} if by and by in at else {}
    designs = [
        estimate.parameters.design_at({key: each[key] for key in each if key != by})
        for each in (at, base or at)
    ]
    periods, *designs = xr.broadcast(labelled("period", period), *designs, exclude=[COEFFICIENT])
    if set(periods.dims) & set(estimate.site_dims):
        raise InputError(
            "For profile limits, period and the covariates cannot change from site to site. Use "
            "method='normal'."
        )
    rows = [each.transpose(*periods.dims, ...).values.reshape(periods.size, -1) for each in designs]
    questions = Questions([name] * periods.size, periods.values.ravel(), *rows)
    limits = limits_at(estimate, questions, confidence, small_sample).sel(season)
    numbers = np.arange(periods.size).reshape(periods.shape)
    return limits.isel({CASE: xr.DataArray(numbers, periods.coords, periods.dims)})
