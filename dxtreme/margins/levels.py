"""What follows from the GEV parameters of blocks, however they were estimated."""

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
from dxtreme.margins.distributions import zeros
from dxtreme.margins.estimate import LAW, SEASONAL, MarginEstimate

_PART = "_part_of_year"


def levels_of(
    estimate: MarginEstimate, period: Any, at: dict[str, Any], annual: bool = False
) -> xr.DataArray:
    """The level that is exceeded with probability ``1 / period`` in a year."""
    period = labelled("period", period)
    if not (period > 1).all():
        raise InputError("period is in years, and must be more than 1.")
    level = _over_a_year(estimate, zeros.return_level, period, at, annual)
    level = if_described(estimate, level, level)
    return (
        (estimate.sign * level)
        .rename("return_level")
        .assign_attrs(estimate.units, long_name="return level")
    )


def periods_of(
    estimate: MarginEstimate, level: Any, at: dict[str, Any], annual: bool = False
) -> xr.DataArray:
    """The inverse of `levels_of`, in years."""
    signed = estimate.sign * labelled("level", level)
    years = _over_a_year(estimate, zeros.return_period, signed, at, annual)
    years = if_described(estimate, years, signed)
    return years.rename("return_period").assign_attrs(long_name="return period", units="year")


def if_described(
    estimate: MarginEstimate, result: xr.DataArray, level: xr.DataArray
) -> xr.DataArray:
    """The result with NaN where its level, negated for minima, lies under a fit's threshold."""
    if not estimate.uses_thresholds or "threshold_used" not in estimate.variables:
        return result
    lowest = lowest_level(estimate.variables, estimate.site_dims, estimate.sign)
    if any(result.sizes.get(dim) != size for dim, size in lowest.sizes.items()):
        return result  # A surface at other sites, which have no threshold.
    return above_threshold(result, level, lowest, estimate.sign, quiet=estimate.is_replicate)


def _over_a_year(
    estimate: MarginEstimate,
    function: Callable[..., np.ndarray],
    x: xr.DataArray,
    at: dict[str, Any],
    annual: bool,
) -> xr.DataArray:
    """Apply a function of the blocks of one year: all of them, or those of each group."""
    by, months = estimate.spec.by, np.unique(estimate.blocks.month)
    seasonal = [name for name in SEASONAL if name in estimate.parameters.variables]
    if annual and (by or seasonal):
        if clash := sorted({by, *seasonal} & set(at)):
            raise InputError(f"annual=True covers the whole year, so leave out {clash[0]}.")
        typical = estimate.table.groupby(estimate.blocks.month).median()
        through = {name: typical[name].to_numpy() for name in seasonal}
        through = through or {by: group_labels(months, by)}
        gev = estimate.law_at(
            at | {name: xr.DataArray(v, dims=_PART) for name, v in through.items()}
        )
        count = xr.DataArray(np.ones(len(months)), dims=_PART)
    else:
        gev = estimate.law_at(at)
        count = estimate.blocks_per_year(gev).expand_dims(_PART)
    parts = [gev[name].broadcast_like(count) for name in LAW]
    try:
        x, *parts = xr.align(x, *parts, join="exact")
    except ValueError as error:
        raise InputError(f"The values are not on the sites of the fit: {error}") from None
    result = xr.apply_ufunc(
        function,
        x,
        *parts,
        count,
        input_core_dims=[[], *[[_PART]] * 5],
        kwargs={"sign": estimate.sign},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=True,
    )
    result = result.transpose(..., *gev["shape"].dims, missing_dims="ignore")
    return watched(result.drop_attrs(deep=False), estimate)


# A level that was typed as the threshold may differ from it by float32's last digits.
_NOISE = 1e-6


def lowest_level(dataset: xr.Dataset, sites: Sequence[Hashable], sign: float) -> xr.DataArray:
    """The lowest level that a fit describes at each site, negated for minima."""
    threshold = sign * dataset["threshold_used"].reset_coords(drop=True)
    threshold = threshold.min([dim for dim in threshold.dims if dim not in sites])
    # Rounding has moved the threshold by less than a step from the one that was given.
    step = dataset["site_rounding"].variable if "site_rounding" in dataset else 0.0
    return threshold - step - _NOISE * abs(threshold)


def above_threshold(
    result: xr.DataArray, level: xr.DataArray, lowest: xr.DataArray, sign: float, quiet: bool
) -> xr.DataArray:
    """The result with NaN and a warning where its `level`, negated for minima, is under `lowest`.

    A lazy result warns when it is computed, and a `quiet` one never.
    """
    under = (level.variable < lowest.variable) & result.variable.notnull()
    masked = result.copy(data=result.variable.where(~under).transpose(*result.dims).data)
    if quiet:
        return masked
    sites = under.any([dim for dim in under.dims if dim not in lowest.dims])
    flags, find = xr.Dataset({"under": sites}, lowest.coords), functools.partial(_doubts, sign=sign)
    if flags.chunks:
        return warning_when_computed(masked, flags, lowest.dims, find, set())
    announce(find(flags, 1.0))
    return masked


def _doubts(flags: xr.Dataset, share: float, sign: float) -> list[Doubt]:
    if not (flagged := flags["under"]).any():
        return []
    side, change = ("below", "lower") if sign > 0 else ("above", "raise")
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} a level lies {side} the threshold, where the fit "
        "says nothing, so the answer is NaN."
    )
    advice = (
        f"Ask for a longer period or a more extreme level, {change} the threshold, or use fit_gev."
    )
    return [Doubt("below_threshold", finding, advice, flagged, advises=["threshold", "fit_gev"])]
