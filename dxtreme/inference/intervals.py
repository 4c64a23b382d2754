"""Bootstrap intervals and bias correction on a stabilising scale (Davison and Hinkley 1997)."""

import numpy as np

from dxtreme.inference.links import Domain


def interval(
    estimate: np.ndarray, replicates: np.ndarray, domain: Domain, confidence: float, basic: bool
) -> np.ndarray:
    """Lower and upper limits along the last axis. Failed replicates are NaN, and left out.

    A basic interval reflects the quantiles about the estimate on the link scale. That scale has
    no image of a bound, so where one is involved the quantiles themselves are the interval.
    """
    quantiles = _quantiles(replicates, 0.5 + 0.5 * confidence * np.array([-1, 1]))
    quantiles = np.where(np.isnan(estimate)[..., None], np.nan, quantiles)
    if not basic:
        return quantiles
    with np.errstate(invalid="ignore"):
        reflected = 2 * domain.link(estimate)[..., None] - domain.link(quantiles[..., ::-1])
    usable = np.isfinite(reflected).all(axis=-1, keepdims=True)
    return np.where(usable, domain.inverse(reflected), quantiles)


def corrected(estimate: np.ndarray, replicates: np.ndarray, domain: Domain) -> np.ndarray:
    """Twice the estimate less the replicates' mean: on the link scale, unless one is on a bound."""
    with np.errstate(invalid="ignore"):
        linked = 2 * domain.link(estimate) - _mean(domain.link(replicates))
        natural = np.clip(2 * estimate - _mean(replicates), domain.lower, domain.upper)
    return np.where(np.isfinite(linked), domain.inverse(linked), natural)


def side_by_side(
    estimate: np.ndarray, replicates: np.ndarray, domain: Domain, confidence: float
) -> np.ndarray:
    """The estimate, its correction and its basic limits, along the last axis."""
    points = np.stack([estimate, corrected(estimate, replicates, domain)], axis=-1)
    return np.concatenate([points, interval(estimate, replicates, domain, confidence, True)], -1)


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=-1) / (~np.isnan(values)).sum(axis=-1)


def _quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`np.nanquantile` along the last axis, without its Python loop over sites."""
    ordered = np.sort(values, axis=-1)  # NaN sorts last.
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    below = (last * levels).astype(int)
    low = np.take_along_axis(ordered, below, axis=-1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis=-1)
    with np.errstate(invalid="ignore"):
        between = low + (last * levels - below) * (high - low)
    return np.where(last == 0, np.nan, np.where(low == high, low, between))
