"""An event's rarity in two climates, with its limits (Philip et al. 2020)."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dxtreme.climate.event import Event
from dxtreme.inference.estimate import FREEDOM, REPLICATE
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.resampling.intervals import interval
from dxtreme.inference.resampling.replicates import complete_replicates
from dxtreme.kernels.attribution.limits import event_limits
from dxtreme.kernels.attribution.quantities import CHANGE, LOG_RATIO, LOG_Z
from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.zeros import WithZeros, with_atom, without_atom
from dxtreme.margins.estimate import GROUP, LAW, MarginEstimate
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.limits.freedom import student_inflation
from dxtreme.margins.limits.likelihoods import profile_inputs, site_likelihoods
from dxtreme.margins.limits.normal import normal_draws
from dxtreme.margins.site_by_site import map_data
from dxtreme.margins.sitewise import Arrays

#: What is reported with limits.
EFFECTS = ("return_period", "probability_ratio", "change")


def effects_of(estimate: MarginEstimate, event: Event) -> xr.Dataset:
    """The `EFFECTS`, and the event's ``level``, at every site."""
    now, then = (estimate.law_at(at) for at in (event.factual, event.counterfactual))
    level = np.nan if event.level is None else estimate.sign * event.level
    found = xr.apply_ufunc(
        _effects,
        level,
        estimate.blocks_per_year(now),
        *(law[name] for law in (now, then) for name in LAW),
        kwargs={"period": event.period, "with_zeros": estimate.with_zeros},
        output_core_dims=[[]] * 4,
        dask="parallelized",
        output_dtypes=[float] * 4,
        keep_attrs=False,
    )
    coords = {k: c.variable for k, c in now.coords.items()}
    return xr.Dataset(dict(zip((*EFFECTS, "level"), found, strict=True))).assign_coords(coords)


def _effects(
    level: Any, count: Any, *laws: np.ndarray, period: float | None, with_zeros: WithZeros
) -> tuple[np.ndarray, ...]:
    """The `EFFECTS` and the level. `laws` is the factual `LAW`, and then the counterfactual one."""
    now: tuple[Any, ...] = laws[: len(LAW)]
    then: tuple[Any, ...] = laws[len(LAW) :]
    sign = with_zeros.sign
    if period is not None:
        level = with_zeros.from_log_frechet(np.log(count / -np.log1p(-1 / period)), *now)
    with np.errstate(all="ignore"):
        chance_now = -np.expm1(-count * np.exp(-with_zeros.log_frechet(level, *now)))
        chance_then = -np.expm1(-count * np.exp(-with_zeros.log_frechet(level, *then)))
        change = level - _equally_rare(with_zeros.distribution, level, now, then)
        found = 1 / chance_now, chance_now / chance_then, sign * change, sign * level
    return tuple(np.broadcast_arrays(*found))


def _equally_rare(
    distribution: Distribution, level: np.ndarray, now: tuple, then: tuple
) -> np.ndarray:
    """The counterfactual level that is as rare as this one is in the factual climate."""
    by_rarity = distribution.from_log_frechet(distribution.log_frechet(level, *now[:3]), *then[:3])
    # With one shape, such levels have the same reduced value, and that holds beyond the support.
    return np.where(now[2] == then[2], then[0] + then[1] * (level - now[0]) / now[1], by_rarity)


_REPLICATES = 400


def limits_of(
    estimate: MarginEstimate, event: Event, effects: xr.Dataset, confidence: float
) -> tuple[xr.Dataset, str]:
    """The `EFFECTS` along ``bound``, and the name of the method."""
    if estimate.is_smoothed:
        draws, method = normal_draws(estimate, _REPLICATES), "jackknife over years"
    elif estimate.spec.members or estimate.spec.method.borrows:
        (rows,) = complete_replicates([estimate], _REPLICATES, {"block": 1, "seed": 0}, [])
        draws, method = estimate.as_replicate(rows, xr.Dataset), "bootstrap over years"
    else:
        return _profile_limits(estimate, event, confidence), "profile likelihood"
    return _percentiles(effects_of(draws, event), effects, confidence), method


def _percentiles(replicates: xr.Dataset, effects: xr.Dataset, confidence: float) -> xr.Dataset:
    names = list(EFFECTS)
    return xr.apply_ufunc(
        interval,
        effects[names],
        replicates[names],
        kwargs={"domain": REAL, "confidence": confidence, "basic": False},
        input_core_dims=[[], [REPLICATE]],
        output_core_dims=[["bound"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"bound": 2}, "allow_rechunk": True},
    )


def _profile_limits(estimate: MarginEstimate, event: Event, confidence: float) -> xr.Dataset:
    by, status, inputs = estimate.spec.by, estimate["status"], profile_inputs(estimate)
    if FREEDOM in estimate.variables:
        inputs[FREEDOM] = estimate.by_group(estimate[FREEDOM])
    level = xr.DataArray(np.nan) if event.level is None else event.level
    level = level.reindex({by: status[by]}) if by in level.dims else level
    inputs["level"] = estimate.by_group(estimate.sign * level.broadcast_like(status))
    if (chunks := inputs["coef"].chunksizes) or level.chunks:
        inputs["level"] = inputs["level"].chunk(
            {d: chunks.get(d, -1) for d in inputs["level"].dims}
        )
    designs = [
        estimate.parameters.design_at(estimate.used(at)).values
        for at in (event.factual, event.counterfactual)
    ]
    found = map_data(
        estimate,
        _site_limits,
        dict.fromkeys(EFFECTS, ((GROUP, "bound"), float)),
        inputs,
        {"bound": 2},
        designs=designs,
        counts=estimate.by_group(estimate.blocks_per_year(status)).values.ravel(),
        period=event.period,
        critical=ndtri(0.5 + confidence / 2) ** 2,
    )
    limits = estimate.label_groups(xr.Dataset(found))
    return limits.sel({by: event.factual[by]}) if by in event.factual else limits


def _site_limits(
    data: Arrays,
    estimator: Estimator,
    designs: list[np.ndarray],
    counts: np.ndarray,
    period: float | None,
    critical: float,
) -> dict[str, np.ndarray]:
    sign, groups = estimator.model.sign, []
    # The period of an event that is defined by it has no error.
    wanted = np.array([LOG_RATIO, CHANGE] if period else [LOG_RATIO, CHANGE, LOG_Z])
    for k, each in enumerate(site_likelihoods(data, estimator)):
        if FREEDOM in data:
            each = each.inflated(student_inflation(data[FREEDOM][:, [k]], critical))
        log_count, p = np.log(counts[k]) + each.log_rate, each.p
        log_z = log_count - np.log(-np.log1p(-1 / period)) if period else np.nan * p
        event = data["level"][:, [k]] - each.origin, without_atom(log_z, p, sign), log_count
        climates = p * (sign > 0), p * (sign < 0), *map(each.design, designs)
        found = event_limits(*each.sites, *event, *climates, *each.shared, critical, wanted)
        log_ratio, change, *rarity = np.concatenate(found, axis=1).transpose(2, 0, 1)
        with np.errstate(all="ignore"):
            rate = np.exp(log_count - with_atom(rarity[0], p, sign)) if rarity else None
            years = np.full(change.shape, period) if rate is None else -1 / np.expm1(-rate)
            groups.append([years, np.exp(log_ratio), change if sign > 0 else -change[:, ::-1]])
    return dict(zip(EFFECTS, np.stack(groups, axis=2), strict=True))
