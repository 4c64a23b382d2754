"""Bootstrap intervals and bias correction on a stabilising scale (Davison and Hinkley 1997)."""

import numpy as np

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


def _quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`np.nanquantile` along the last axis, without its Python loop over sites."""
    ordered = np.sort(values, axis=-1)  # NaN sorts last.
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    below = (last * levels).astype(int)
    low = np.take_along_axis(ordered, below, axis=-1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis=-1)
    share = last * levels - below
    with np.errstate(invalid="ignore"):
        between = np.where(np.isinf(low) | (share == 0), low, low + share * (high - low))
    return np.where(last == 0, np.nan, between)
