"""Return levels and periods that lie under the threshold of a fit, which cannot give them."""

import functools
from collections.abc import Hashable, Sequence

import xarray as xr

from dxtreme.doubts import Doubt, announce, at_sites
from dxtreme.margins.checks.lazy import warning_when_computed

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
    return [Doubt("below_threshold", finding, advice, flagged)]
