"""An event's rarity in two climates, from the fitted laws (Philip et al. 2020)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.attribution.observed import Observed
from dxtreme.margins.estimate import LAW, MarginEstimate
from dxtreme.margins.gev import distribution, zeros

#: What is reported with limits.
EFFECTS = ("return_period", "probability_ratio", "change")


class Event(NamedTuple):
    """An event in two climates. It has a level or a period, and the other is None."""

    #: On the scale of the data.
    level: xr.DataArray | None
    period: float | None
    factual: Mapping[str, Any]
    counterfactual: Mapping[str, Any]
    #: Where in the record it lies, if a year or a date defines it.
    observed: Observed | None = None


def effects_of(estimate: MarginEstimate, event: Event) -> xr.Dataset:
    """The `EFFECTS`, and the event's ``level``, at every site."""
    now, then = (estimate.law_at(at) for at in (event.factual, event.counterfactual))
    level = np.nan if event.level is None else estimate.sign * event.level
    found = xr.apply_ufunc(
        _effects,
        level,
        estimate.blocks_per_year(now),
        *(law[name] for law in (now, then) for name in LAW),
        kwargs={"period": event.period, "sign": estimate.sign},
        output_core_dims=[[]] * 4,
        dask="parallelized",
        output_dtypes=[float] * 4,
        keep_attrs=False,
    )
    coords = {k: c.variable for k, c in now.coords.items()}
    return xr.Dataset(dict(zip((*EFFECTS, "level"), found, strict=True))).assign_coords(coords)


def _effects(
    level: Any, count: Any, *laws: np.ndarray, period: float | None, sign: float
) -> tuple[np.ndarray, ...]:
    now: tuple[Any, ...] = (*laws[:4], sign)
    then: tuple[Any, ...] = (*laws[4:], sign)
    if period is not None:
        level = zeros.from_log_frechet(np.log(count / -np.log1p(-1 / period)), *now)
    with np.errstate(all="ignore"):
        p1, p0 = (-np.expm1(-count * np.exp(-zeros.log_frechet(level, *x))) for x in (now, then))
        found = 1 / p1, p1 / p0, sign * (level - _equally_rare(level, now, then)), sign * level
    return tuple(np.broadcast_arrays(*found))


def _equally_rare(level: np.ndarray, now: tuple, then: tuple) -> np.ndarray:
    """The counterfactual level that is as rare as this one is in the factual climate."""
    by_rarity = distribution.from_log_frechet(distribution.log_frechet(level, *now[:3]), *then[:3])
    # With one shape, such levels have the same reduced value, and that holds beyond the support.
    return np.where(now[2] == then[2], then[0] + then[1] * (level - now[0]) / now[1], by_rarity)
