"""The limits of a return level, by the method that suits each kind of fit."""

from typing import Any

import xarray as xr

from dxtreme.doubts import Doubt, announce, at_sites
from dxtreme.errors import check_share
from dxtreme.margins.checks.doubts import watched
from dxtreme.margins.checks.lazy import warning_when_computed
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.levels import levels_of
from dxtreme.margins.limits.normal import normal_interval
from dxtreme.margins.limits.profile import profile_interval

BOUNDS = ["lower", "upper"]


def level_interval(
    estimate: MarginEstimate,
    period: Any,
    at: dict[str, Any],
    confidence: float,
    small_sample: bool = True,
) -> xr.DataArray:
    """Limits along ``bound``, with a doubt where a level has none."""
    check_share("confidence", confidence)
    level = levels_of(estimate, period, at)
    if estimate.spec.method.borrows:
        limits = normal_interval(estimate, lambda each: levels_of(each, period, at), confidence)
    else:
        limits = profile_interval(estimate, period, at, confidence, small_sample)
    method = limits.attrs["method"]
    limits = limits.transpose(*level.dims, "bound").assign_coords(bound=BOUNDS)
    limits = with_lost_limits(limits.where(level.notnull()), level, estimate.site_dims)
    attrs = level.attrs | {"confidence": confidence, "method": method}
    return watched(limits, estimate).rename(level.name).assign_attrs(attrs)


def with_lost_limits(limits: xr.DataArray, values: xr.DataArray, sites: tuple) -> xr.DataArray:
    """Return the limits, and warn if a known value has a NaN limit. Lazy ones warn later."""
    lost = limits.isnull().any("bound") & values.notnull()
    sites = tuple(dim for dim in sites if dim in lost.dims)
    flags = lost.any([dim for dim in lost.dims if dim not in sites]).to_dataset(name="lost")
    if flags.chunks:
        return warning_when_computed(limits, flags, sites, _lost_doubts, set())
    announce(_lost_doubts(flags, 1.0))
    return limits


def _lost_doubts(flags: xr.Dataset, share: float) -> list[Doubt]:
    if not (flagged := flags["lost"]).any():
        return []
    finding = f"{at_sites(flagged.sum(), flagged.size)} a limit could not be found, and is NaN."
    advice = "Fix the shape with shape=, or take the limits from the bootstrap."
    return [Doubt("limits_not_found", finding, advice, flagged, advises=["shape"])]
