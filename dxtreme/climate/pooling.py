"""The arithmetic of a synthesis (Otto et al. 2024), on plain arrays.

All steps work on a scale on which a result is about normal: a change as it is, and the logarithm of
a ratio or of a factor. There a result is an estimate with a half-width to each side. The last axis
runs over the data sets or the models.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# A ratio is worthless if this share of the results that it joins had to be made finite.
_MOST_INFINITE = 1 / 3
_HALVINGS = 45


class Scale(NamedTuple):
    """The scale on which a variable is joined."""

    forward: Callable[[Any], Any]
    back: Callable[[Any], Any]


def _log_of_per_cent(change: Any) -> Any:
    return np.log1p(change / 100)


def _per_cent_of_log(log_factor: Any) -> Any:
    return 100 * np.expm1(log_factor)


PLAIN = Scale(np.positive, np.positive)
LOG = Scale(np.log, np.exp)
PER_CENT = Scale(_log_of_per_cent, _per_cent_of_log)


class Estimates(NamedTuple):
    """Results with their half-widths, in standard errors of a normal law."""

    centre: np.ndarray
    below: np.ndarray
    above: np.ndarray


def pooled(
    observed: np.ndarray,
    models: np.ndarray,
    scale: Scale,
    quantiles: tuple[float, float],
    is_of_event: bool,
) -> np.ndarray:
    """Along (..., 4, 3), the estimate and limits of the observations, the models and both.

    The last row has the spread and the number of the models, and 1 if infinite values spoil it.
    """
    with np.errstate(all="ignore"):
        each_observed, observed_touched, is_unbounded = _estimates(observed, scale, quantiles[0])
        each_model, models_touched, _ = _estimates(models, scale, quantiles[1])
        of_observed = _pooled_observations(each_observed)
        of_models, spread = _pooled_models(each_model)
        groups = _side_by_side(of_observed, of_models)
        weight = 1 / (groups.below + groups.above) ** 2
        if is_of_event:  # The models count only where there are no observations.
            weight[..., 0] = 1.0
            weight[..., 1] = np.isnan(groups.centre[..., 0])
        centre, below, above = _side_by_side(of_observed, of_models, _weighted(groups, weight))
        lower = centre - quantiles[1] * below
        upper = centre + quantiles[1] * above
        joined = scale.back(np.stack([centre, lower, upper], axis=-1))

    n_models = np.isfinite(each_model.centre).sum(axis=-1, dtype=np.int32)
    n_results = sum((~np.isnan(each[..., 0])).sum(axis=-1) for each in (observed, models))
    n_touched = observed_touched.sum(axis=-1) + models_touched.sum(axis=-1)
    is_unreliable = (n_touched > 0) & (n_touched >= _MOST_INFINITE * n_results)
    is_unreliable |= is_unbounded.any(axis=-1)
    notes = np.stack(np.broadcast_arrays(spread, n_models, is_unreliable), axis=-1)
    return np.concatenate([joined, notes[..., None, :]], axis=-2)


def _side_by_side(*results: Estimates) -> Estimates:
    """Several results along a new last axis."""
    fields = zip(*results, strict=True)
    return Estimates(*(np.stack(np.broadcast_arrays(*each), axis=-1) for each in fields))


def _estimates(
    results: np.ndarray, scale: Scale, quantile: float
) -> tuple[Estimates, np.ndarray, np.ndarray]:
    """Results on their scale; which had an infinite value; and which an infinite estimate."""
    centre, lower, upper = np.moveaxis(scale.forward(results), -1, 0)
    is_unbounded = np.isinf(centre)
    is_touched = ~np.isnan(centre) & (is_unbounded | np.isinf(lower) | np.isinf(upper))
    if scale == LOG:
        centre, upper = _made_finite(centre, lower, upper)
        mirrored_centre, mirrored_lower = _made_finite(-centre, -upper, -lower)
        centre = -mirrored_centre
        lower = -mirrored_lower
    is_usable = np.isfinite(centre) & np.isfinite(lower) & np.isfinite(upper)
    centre = np.where(is_usable, centre, np.nan)
    below = np.maximum(centre - lower, 0) / quantile
    above = np.maximum(upper - centre, 0) / quantile
    return Estimates(centre, below, above), is_touched, is_unbounded


def _made_finite(
    centre: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Logarithms of ratios and of their upper limits, with finite values in place of +inf."""
    largest = np.where(np.isfinite(upper), upper, -np.inf).max(axis=-1, keepdims=True)
    replacement = np.where(np.isfinite(largest), np.maximum(largest, lower), np.nan)
    centre = np.where(centre == np.inf, replacement, centre)
    return centre, np.where(upper == np.inf, centre + 3 * (centre - lower), upper)


def _mean(values: np.ndarray, weight: Any) -> np.ndarray:
    """A weighted mean that leaves out NaN. It is NaN if nothing is left."""
    weight = np.where(np.isnan(values), 0.0, weight)
    return (weight * np.nan_to_num(values)).sum(axis=-1) / weight.sum(axis=-1)


def _weighted(each: Estimates, weight: np.ndarray) -> Estimates:
    weight = np.minimum(weight, 1e200)  # A result without any error takes all the weight.
    below = np.sqrt(_mean(each.below**2, weight))
    above = np.sqrt(_mean(each.above**2, weight))
    return Estimates(_mean(each.centre, weight), below, above)


def _widened(mean: Estimates, spread: np.ndarray) -> Estimates:
    return Estimates(mean.centre, np.hypot(mean.below, spread), np.hypot(mean.above, spread))


def _pooled_observations(each: Estimates) -> Estimates:
    """Their errors are the same weather, so those are averaged and not reduced."""
    mean = Estimates(*(_mean(values, 1.0) for values in each))
    count = np.isfinite(each.centre).sum(axis=-1)
    squares = np.nansum((each.centre - mean.centre[..., None]) ** 2, axis=-1)
    return _widened(mean, np.sqrt(squares / np.maximum(count - 1, 1)))


def _pooled_models(each: Estimates) -> tuple[Estimates, np.ndarray]:
    """The weighted mean, and the spread at which the models scatter as chance would have it."""
    spread = np.zeros(each.centre.shape[:-1])
    freedom = np.isfinite(each.centre).sum(axis=-1) - 1
    is_spread = (freedom > 0) & (_scatter(each, spread) > freedom)
    spread[is_spread] = _spread(Estimates(*(x[is_spread] for x in each)), freedom[is_spread])
    mean = _widened(_weighted(each, _model_weights(each, spread)), spread)
    return mean, np.where(freedom < 0, np.nan, spread)


def _model_weights(each: Estimates, spread: np.ndarray) -> np.ndarray:
    return np.minimum(1 / (((each.below + each.above) / 2) ** 2 + spread[..., None] ** 2), 1e200)


def _scatter(each: Estimates, spread: np.ndarray) -> np.ndarray:
    """Cochran's Q, in which each model has its error on the side of the mean."""
    gap = each.centre - _mean(each.centre, _model_weights(each, spread))[..., None]
    error = np.where(gap > 0, each.below, each.above)
    return np.nansum(gap**2 / (error**2 + spread[..., None] ** 2), axis=-1)


def _spread(each: Estimates, freedom: np.ndarray) -> np.ndarray:
    """The spread at which the scatter equals its degrees of freedom, by bisection."""
    low = np.zeros(len(freedom))
    # No gap exceeds the range, so twice the range brings the scatter under its degrees.
    high = 2 * (np.fmax.reduce(each.centre, axis=-1) - np.fmin.reduce(each.centre, axis=-1))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_too_small = _scatter(each, middle) > freedom
        low = np.where(is_too_small, middle, low)
        high = np.where(is_too_small, high, middle)
    return (low + high) / 2
