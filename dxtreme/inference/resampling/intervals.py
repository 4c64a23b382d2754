"""Bootstrap intervals and bias correction on a stabilising scale (Davison and Hinkley 1997)."""

from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from dxtreme.inference.formulas.links import REAL, Domain


def interval(
    estimate: np.ndarray,
    replicates: np.ndarray,
    domain: Domain,
    confidence: float,
    basic: bool,
    linked: bool = True,
) -> np.ndarray:
    """Lower and upper limits along the last axis. Failed replicates are NaN, and left out.

    A basic interval reflects the quantiles about the estimate on the link scale. That scale has
    no image of a bound, so where one is involved the quantiles themselves are the interval.
    Unless `linked`, the link is used only where plain reflection would leave the domain.
    """
    quantiles = _quantiles(replicates, 0.5 + 0.5 * confidence * np.array([-1, 1]))
    quantiles = np.where(np.isnan(estimate)[..., None], np.nan, quantiles)
    if not basic:
        return quantiles
    reflected = _reflected(estimate[..., None], quantiles[..., ::-1], domain)
    if not linked:
        plain = _reflected(estimate[..., None], quantiles[..., ::-1], REAL)
        reflected = np.where(_inside(plain, domain).all(-1, keepdims=True), plain, reflected)
    return np.where(np.isnan(reflected).any(axis=-1, keepdims=True), quantiles, reflected)


def widened_quantiles(
    estimate: np.ndarray, replicates: np.ndarray, freedom: Any, confidence: float, n_units: int
) -> np.ndarray:
    """Percentile limits that allow for a short record and for few replicates.

    Resampling n units understates a variance by (n - 1) / n, and takes it as known. The levels are
    moved to where Student's law would put the limits (Hesterberg 2015, section 4.3). It has n - 1
    degrees of `freedom`, or fewer where those are given.
    """
    freedom = np.fmin(freedom, n_units - 1)[..., None]
    reach = stdtrit(freedom, 0.5 + confidence / 2) * (n_units / (n_units - 1)) ** 0.5
    quantiles = _quantiles(replicates, ndtr(reach * np.array([-1, 1])), outer=True)
    return np.where(np.isnan(estimate)[..., None], np.nan, quantiles)


def mirrored(centre: Any, values: Any, domain: Domain) -> Any:
    """Values reflected about a centre on the link scale, or as they are where one is on a bound."""
    found = _reflected(centre, values, domain)
    return np.where(np.isnan(found), values, found)


def corrected(
    estimate: np.ndarray, replicates: np.ndarray, domain: Domain, linked: bool = True
) -> np.ndarray:
    """Twice the estimate less the replicates' mean, on the link scale.

    Where a value lies on a bound that has no image there, the natural scale serves for a domain
    with two ends. Otherwise the median stands in for the mean, and if that too is on a bound, or
    infinite, the estimate stays as it is.
    """
    with np.errstate(invalid="ignore"):
        mean = domain.inverse(np.where(np.isfinite(m := _mean(domain.link(replicates))), m, np.nan))
        plain = 2 * estimate - _mean(replicates)
    found = _reflected(estimate, mean, domain)
    if not linked:
        found = np.where(_inside(plain, domain), plain, found)
    if domain.bounded or domain.closed[0]:
        return np.where(np.isnan(found), np.clip(plain, domain.lower, domain.upper), found)
    median = _quantiles(replicates, np.array([0.5]))[..., 0]
    found = np.where(np.isnan(found), _reflected(estimate, median, domain), found)
    return np.where(np.isnan(found) & ~np.isnan(median), estimate, found)


def side_by_side(
    estimate: np.ndarray,
    replicates: np.ndarray,
    domain: Domain,
    confidence: float,
    linked: bool = True,
) -> np.ndarray:
    """The estimate, its correction and its basic limits, along the last axis."""
    points = np.stack([estimate, corrected(estimate, replicates, domain, linked)], axis=-1)
    return np.concatenate(
        [points, interval(estimate, replicates, domain, confidence, True, linked)], -1
    )


def _reflected(centre: np.ndarray, values: np.ndarray, domain: Domain) -> np.ndarray:
    """Values mirrored about a centre on the link scale; NaN where either has no finite image."""
    with np.errstate(invalid="ignore"):
        mirrored = 2 * domain.link(centre) - domain.link(values)
    return domain.inverse(np.where(np.isfinite(mirrored), mirrored, np.nan))


def _inside(values: np.ndarray, domain: Domain) -> np.ndarray:
    return (values >= domain.lower) & (values <= domain.upper)


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=-1) / (~np.isnan(values)).sum(axis=-1)


def _quantiles(values: np.ndarray, levels: np.ndarray, outer: bool = False) -> np.ndarray:
    """`np.nanquantile` along the last axis, without its Python loop over sites.

    The `outer` ones give the k-th of n values the level k / (n + 1), which is its mean.
    """
    ordered = np.sort(values, axis=-1)  # NaN sorts last.
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    place = np.clip((last + 2) * levels - 1, 0, last) if outer else last * levels
    below = place.astype(int)
    low = np.take_along_axis(ordered, below, axis=-1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis=-1)
    share = place - below
    with np.errstate(invalid="ignore"):
        between = np.where(np.isinf(low) | (share == 0), low, low + share * (high - low))
    return np.where(last == 0, np.nan, between)
