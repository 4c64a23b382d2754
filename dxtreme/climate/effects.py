"""An event's rarity in two climates, with its limits (Philip et al. 2020)."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.climate.event import Event
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.zeros import WithZeros
from dxtreme.margins.estimate import LAW, MarginEstimate
from dxtreme.margins.limits.changes import in_per_cent
from dxtreme.margins.limits.methods import Statistic, limits_of
from dxtreme.margins.limits.percentiles import BlockLaw, OfLaws
from dxtreme.margins.limits.profile import CASE, Questions, profile_of

#: What is reported with limits.
EFFECTS = ("return_period", "probability_ratio", "change")


def effects_of(estimate: MarginEstimate, event: Event) -> xr.Dataset:
    """The `EFFECTS`, and the event's ``level``, at every site."""
    now = estimate.law_at(event.factual)
    then = estimate.law_at(event.counterfactual)
    names = (*EFFECTS, "level")
    found = xr.apply_ufunc(
        _of_arrays,
        np.nan if event.level is None else estimate.sign * event.level,
        np.nan if event.period is None else event.period,
        estimate.blocks_per_year(now),
        *(now[name] for name in LAW),
        *(then[name] for name in LAW),
        kwargs=_options(estimate, event),
        output_core_dims=[[]] * len(names),
        dask="parallelized",
        output_dtypes=[float] * len(names),
        keep_attrs=False,
    )
    coords = {name: values.variable for name, values in now.coords.items()}
    return xr.Dataset(dict(zip(names, found, strict=True))).assign_coords(coords)


def _options(estimate: MarginEstimate, event: Event) -> dict[str, Any]:
    return {
        "by_period": event.period is not None,
        "relative": event.relative,
        "with_zeros": estimate.with_zeros,
    }


def _of_arrays(
    level: Any, period: Any, count: Any, *laws: np.ndarray, **options: Any
) -> tuple[np.ndarray, ...]:
    """`_effects` in a row. `laws` is the factual `LAW`, and then the counterfactual one."""
    now = BlockLaw(*laws[: len(LAW)])
    then = BlockLaw(*laws[len(LAW) :])
    return tuple(_effects(now, then, level=level, period=period, count=count, **options).values())


def _effects(
    now: BlockLaw,
    then: BlockLaw,
    *,
    level: Any,
    period: Any,
    count: Any,
    by_period: bool,
    relative: bool,
    with_zeros: WithZeros,
) -> dict[str, np.ndarray]:
    """The `EFFECTS` and the level. That comes in negated for minima. A year has `count` blocks."""
    sign = with_zeros.sign
    if by_period:
        level = with_zeros.from_log_frechet(np.log(count / -np.log1p(-1 / period)), *now)
    with np.errstate(all="ignore"):
        chance_now = -np.expm1(-count * np.exp(-with_zeros.log_frechet(level, *now)))
        chance_then = -np.expm1(-count * np.exp(-with_zeros.log_frechet(level, *then)))
        before = sign * _equally_rare(with_zeros.distribution, level, now, then)
        change = in_per_cent(sign * level, before) if relative else sign * level - before
        found = 1 / chance_now, chance_now / chance_then, change, sign * level
    return dict(zip((*EFFECTS, "level"), np.broadcast_arrays(*found), strict=True))


def _equally_rare(
    distribution: Distribution, level: np.ndarray, now: BlockLaw, then: BlockLaw
) -> np.ndarray:
    """The counterfactual level that is as rare as this one is in the factual climate."""
    # With one shape, such levels have the same reduced value, and that holds beyond the support.
    reduced = (distribution.to_law(level) - now.location) / now.scale
    by_reduced_value = distribution.from_law(then.location + then.scale * reduced)
    shapes = [distribution.law_shape(each.scale, each.shape) for each in (now, then)]
    if np.array_equal(shapes[0], shapes[1], equal_nan=True):
        return by_reduced_value
    log_z = distribution.log_frechet(level, now.location, now.scale, now.shape)
    by_rarity = distribution.from_log_frechet(log_z, then.location, then.scale, then.shape)
    return np.where(shapes[0] == shapes[1], by_reduced_value, by_rarity)


def effect_limits(
    estimate: MarginEstimate, event: Event, effects: xr.Dataset, confidence: float
) -> xr.Dataset:
    """The limits of the `EFFECTS`, along ``bound``."""
    inputs = {
        "level": estimate.sign * effects["level"],
        "period": xr.DataArray(np.nan if event.period is None else event.period),
        "count": estimate.blocks_per_year(effects),
    }
    function = functools.partial(_effects, **_options(estimate, event))
    statistic = Statistic(
        "event",
        of=functools.partial(effects_of, event=event),
        profile=functools.partial(_profile, estimate, event),
        of_laws=OfLaws((event.factual, event.counterfactual), inputs, function),
    )
    return limits_of(estimate, statistic, effects[list(EFFECTS)], confidence)


def _profile(
    estimate: MarginEstimate, event: Event, confidence: float, small_sample: bool
) -> xr.Dataset:
    """The profile limits of the `EFFECTS`."""
    names = list(EFFECTS)
    if event.period is not None:
        names.remove("return_period")
    of_sites = {}
    if event.level is not None:
        of_sites["level"] = event.level
    elif isinstance(event.period, xr.DataArray):
        of_sites["period"] = event.period
    designs = xr.broadcast(*map(estimate.design_at, (event.factual, event.counterfactual)))
    climates = xr.concat(designs, "_climate").transpose(..., "_climate", COEFFICIENT)
    if climates.ndim > 2:
        of_sites["climates"] = climates
    factual, counterfactual = climates.values.reshape(-1, *climates.shape[-2:])[0]
    questions = Questions(
        ["relative_change" if event.relative and name == "change" else name for name in names],
        period=np.full(len(names), event.period if isinstance(event.period, float) else np.nan),
        factual=np.tile(factual, (len(names), 1)),
        counterfactual=np.tile(counterfactual, (len(names), 1)),
    )
    found = profile_of(estimate, questions, confidence, small_sample, of_sites)
    limits = found.assign_coords({CASE: names}).to_dataset(CASE)
    if event.period is not None:  # The period of an event that is defined by it has no error.
        limits["return_period"] = xr.zeros_like(limits["change"]) + event.period
    by = estimate.spec.by
    if by and by in event.factual:
        return limits.sel({by: event.factual[by]})
    return limits
