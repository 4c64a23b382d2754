"""Return levels and return periods, from the distribution of each block however it was fitted."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.time.blocks import group_labels
from dxtreme.doubts import Doubt, announce, at_sites
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.margins.checks.doubts import watched
from dxtreme.margins.checks.lazy import warning_when_computed
from dxtreme.margins.distributions.zeros import WithZeros
from dxtreme.margins.estimate import LAW, SEASONAL, MarginEstimate

# The dimension of the parts of a year that have a distribution of their own.
_PART = "_part_of_year"
# Bisection halves the bracket so often, which takes it to the last digit.
_HALVINGS = 56
# A level that was typed as the threshold may differ from it by float32's last digits.
_NOISE = 1e-6


def levels_of(
    estimate: MarginEstimate, period: Any, at: dict[str, Any], annual: bool = False
) -> xr.DataArray:
    """The level that is exceeded with probability ``1 / period`` in a year."""
    period = labelled("period", period)
    if not (period > 1).all():
        raise InputError("period is in years, and must be more than 1.")
    signed = _over_a_year(estimate, _level_of_year, period, at, annual)
    level = estimate.sign * if_described(estimate, signed, signed)
    return level.rename("return_level").assign_attrs(estimate.units, long_name="return level")


def periods_of(
    estimate: MarginEstimate, level: Any, at: dict[str, Any], annual: bool = False
) -> xr.DataArray:
    """The inverse of `levels_of`, in years."""
    signed = estimate.sign * labelled("level", level)
    years = _over_a_year(estimate, _period_of_year, signed, at, annual)
    years = if_described(estimate, years, signed)
    return years.rename("return_period").assign_attrs(long_name="return period", units="year")


def _over_a_year(
    estimate: MarginEstimate,
    function: Callable[..., np.ndarray],
    values: xr.DataArray,
    at: dict[str, Any],
    annual: bool,
) -> xr.DataArray:
    """Apply a function of the blocks of one year: all of them, or those of each group."""
    law, count = _parts_of_year(estimate, at, annual)
    parts = [law[name].broadcast_like(count) for name in LAW]
    try:
        values, *parts = xr.align(values, *parts, join="exact")
    except ValueError as error:
        raise InputError(f"The values are not on the sites of the fit: {error}") from None
    result = xr.apply_ufunc(
        functools.partial(function, estimate.with_zeros),
        values,
        count,
        *parts,
        input_core_dims=[[], [_PART], *([_PART] for _ in parts)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=True,
    )
    result = result.transpose(..., *law["shape"].dims, missing_dims="ignore")
    return watched(result.drop_attrs(deep=False), estimate)


def _parts_of_year(
    estimate: MarginEstimate, at: dict[str, Any], annual: bool
) -> tuple[xr.Dataset, xr.DataArray]:
    """The `LAW` of each part of a year, and along `_PART` how many blocks have it."""
    by = estimate.spec.by
    seasonal = [name for name in SEASONAL if name in estimate.parameters.variables]
    if not (annual and (by or seasonal)):
        law = estimate.law_at(at)
        return law, estimate.blocks_per_year(law).expand_dims(_PART)
    if clash := sorted(name for name in at if name == by or name in seasonal):
        raise InputError(f"annual=True covers the whole year, so leave out {clash[0]}.")
    months = np.unique(estimate.blocks.month)
    if by:
        through_year = {by: group_labels(months, by)}
    else:
        typical = estimate.table.groupby(estimate.blocks.month).median()
        through_year = {name: typical[name].to_numpy() for name in seasonal}
    each = {name: xr.DataArray(values, dims=_PART) for name, values in through_year.items()}
    return estimate.law_at(at | each), xr.DataArray(np.ones(len(months)), dims=_PART)


# In the next three functions the last axis runs over the parts of a year. Each has `count`
# independent blocks, whose distribution has the parameters `law`.


def _period_of_year(
    distribution: WithZeros, level: np.ndarray, count: np.ndarray, *law: np.ndarray
) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return -1 / np.expm1(-_exceedance_rate(distribution, np.asarray(level), count, law))


def _level_of_year(
    distribution: WithZeros, period: np.ndarray, count: np.ndarray, *law: np.ndarray
) -> np.ndarray:
    """The inverse of `_period_of_year`, by bisection if the year has several parts."""
    with np.errstate(divide="ignore"):
        log_z = -np.log(-np.log1p(-1 / np.asarray(period, float)))[..., None]
    # The level of the year is at least that of any one part. It is at most the level that the
    # highest part would have if it lasted all year.
    of_each_part = distribution.from_log_frechet(log_z + np.log(count), *law)
    low = of_each_part.max(axis=-1)
    if of_each_part.shape[-1] == 1:
        return low
    all_blocks = count.sum(axis=-1, keepdims=True)
    high = distribution.from_log_frechet(log_z + np.log(all_blocks), *law).max(axis=-1)
    wanted_rate = np.exp(-log_z[..., 0])
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        too_low = _exceedance_rate(distribution, middle, count, law) > wanted_rate
        low = np.where(too_low, middle, low)
        high = np.where(too_low, high, middle)
    return 0.5 * (low + high)


def _exceedance_rate(
    distribution: WithZeros, level: np.ndarray, count: np.ndarray, law: Sequence[np.ndarray]
) -> np.ndarray:
    """Minus the logarithm of the chance that a whole year stays under the level."""
    log_z = distribution.log_frechet(level[..., None], *law)
    with np.errstate(over="ignore"):
        return (count * np.exp(-log_z)).sum(axis=-1)


# A fit to exceedances says nothing of levels under its threshold.


def lowest_level(dataset: xr.Dataset, sites: Sequence[Hashable], sign: float) -> xr.DataArray:
    """The lowest level that a threshold fit describes at each site, negated for minima."""
    threshold = sign * dataset["threshold_used"].reset_coords(drop=True)
    threshold = threshold.min([dim for dim in threshold.dims if dim not in sites])
    # Rounding has moved the threshold by less than a step from the one that was given.
    step = dataset["site_rounding"].variable if "site_rounding" in dataset else 0.0
    return threshold - step - _NOISE * abs(threshold)


def if_described(
    estimate: MarginEstimate, result: xr.DataArray, level: xr.DataArray
) -> xr.DataArray:
    """The result with NaN where its `level`, negated for minima, lies under a fit's threshold.

    That raises a doubt: at once, or when a lazy result is computed. A replicate raises none.
    """
    if "threshold_used" not in estimate.variables:
        return result
    lowest = lowest_level(estimate.variables, estimate.site_dims, estimate.sign)
    if any(result.sizes.get(dim) != size for dim, size in lowest.sizes.items()):
        return result  # A surface at other sites, which have no threshold.
    under = (level.variable < lowest.variable) & result.variable.notnull()
    masked = result.copy(data=result.variable.where(~under).transpose(*result.dims).data)
    if estimate.is_replicate:
        return masked
    sites = under.any([dim for dim in under.dims if dim not in lowest.dims])
    flags = xr.Dataset({"under": sites}, lowest.coords)
    find = functools.partial(_below_threshold, sign=estimate.sign)
    if flags.chunks:
        return warning_when_computed(masked, flags, lowest.dims, find, set())
    announce(find(flags, 1.0))
    return masked


def _below_threshold(flags: xr.Dataset, share: float, sign: float) -> list[Doubt]:
    flagged = flags["under"]
    if not flagged.any():
        return []
    side = "below" if sign > 0 else "above"
    change = "lower" if sign > 0 else "raise"
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} a level lies {side} the threshold, where the fit "
        "says nothing, so the answer is NaN."
    )
    advice = (
        f"Ask for a longer period or a more extreme level, {change} the threshold, or use fit_gev."
    )
    return [Doubt("below_threshold", finding, advice, flagged, advises=["threshold", "fit_gev"])]
