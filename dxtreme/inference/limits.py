"""Confidence limits for any family: the correction for few years, and limits from replicates.

Bootstrap intervals and bias corrections are formed on a scale that keeps a statistic in its range
(Davison and Hinkley 1997).
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, stdtrit

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain


def critical_value(confidence: float, freedom: Any = np.inf) -> np.ndarray:
    """How many standard errors away the limits lie, if the error has these degrees of freedom.

    This is the correction for few years: Student's law in place of the normal one. Degrees that
    are NaN, as those of a quantity that nothing moves, count as infinite.
    """
    return stdtrit(np.where(np.isnan(freedom), np.inf, freedom), 0.5 + confidence / 2)


# Limits from replicates, which run along the last axis. Those that failed are NaN, and left out.


def interval(
    estimate: np.ndarray,
    replicates: np.ndarray,
    domain: Domain,
    confidence: float,
    basic: bool,
    linked: bool = True,
) -> np.ndarray:
    """Lower and upper limits along the last axis.

    A basic interval reflects the quantiles about the estimate on the link scale. That scale has
    no image of a bound, so where one is involved the quantiles themselves are the interval.
    Unless `linked`, the link is used only where plain reflection would leave the domain.
    """
    centre = estimate[..., None]
    quantiles = _quantiles(replicates, 0.5 + 0.5 * confidence * np.array([-1, 1]))
    quantiles = np.where(np.isnan(centre), np.nan, quantiles)
    if not basic:
        return quantiles
    reflected = _reflected(centre, quantiles[..., ::-1], domain)
    if not linked:
        plain = _reflected(centre, quantiles[..., ::-1], REAL)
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
    reach = critical_value(confidence, freedom) * (n_units / (n_units - 1)) ** 0.5
    quantiles = _quantiles(replicates, ndtr(reach * np.array([-1, 1])), outer=True)
    return np.where(np.isnan(estimate)[..., None], np.nan, quantiles)


def corrected(
    estimate: np.ndarray, replicates: np.ndarray, domain: Domain, linked: bool = True
) -> np.ndarray:
    """Twice the estimate less the replicates' mean, on the link scale.

    Where a value lies on a bound that has no image there, the natural scale serves for a domain
    with two ends. Otherwise the median stands in for the mean, and if that too is on a bound, or
    infinite, the estimate stays as it is.
    """
    with np.errstate(invalid="ignore"):
        linked_mean = _mean(domain.link(replicates))
        mean = domain.inverse(np.where(np.isfinite(linked_mean), linked_mean, np.nan))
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
    limits = interval(estimate, replicates, domain, confidence, basic=True, linked=linked)
    return np.concatenate([points, limits], axis=-1)


def mirrored(centre: Any, values: Any, domain: Domain) -> Any:
    """Values reflected about a centre on the link scale, or as they are where one is on a bound."""
    found = _reflected(centre, values, domain)
    return np.where(np.isnan(found), values, found)


def _reflected(centre: np.ndarray, values: np.ndarray, domain: Domain) -> np.ndarray:
    """Values mirrored about a centre on the link scale; NaN where either has no finite image."""
    with np.errstate(invalid="ignore"):
        image = 2 * domain.link(centre) - domain.link(values)
    return domain.inverse(np.where(np.isfinite(image), image, np.nan))


def _inside(values: np.ndarray, domain: Domain) -> np.ndarray:
    return (values >= domain.lower) & (values <= domain.upper)


def _mean(values: np.ndarray) -> np.ndarray:
    return np.nansum(values, axis=-1) / (~np.isnan(values)).sum(axis=-1)


def _quantiles(values: np.ndarray, levels: np.ndarray, outer: bool = False) -> np.ndarray:
    """`np.nanquantile` along the last axis, without its Python loop over sites.

    The `outer` ones give the k-th of n values the level k / (n + 1), which is its mean.
    """
    ordered = np.sort(values, axis=-1)  # NaN sorts last.
    count = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    last = np.maximum(count - 1, 0)
    place = np.clip((last + 2) * levels - 1, 0, last) if outer else last * levels
    below = place.astype(int)
    low = np.take_along_axis(ordered, below, axis=-1)
    high = np.take_along_axis(ordered, np.minimum(below + 1, last), axis=-1)
    share = place - below
    with np.errstate(invalid="ignore"):
        between = np.where(np.isinf(low) | (share == 0), low, low + share * (high - low))
    return np.where(last == 0, np.nan, between)


# The values that a statistic can take, so that its limits stay among them.

_SHARE = Domain(0.0, 1.0)
TRANSFORMS = {
    "identity": REAL,
    "log": POSITIVE,
    "logit": _SHARE,
    "extremal_coefficient": Domain(1.0, 2.0),
}


class Scale(NamedTuple):
    """How a statistic's replicates are reflected about its estimate."""

    domain: Domain
    #: Whether to reflect on the domain's link scale everywhere. If not, that is done only where
    #: reflecting the values themselves would leave the domain.
    linked: bool = True


# By the name that a method gives its result. Periods and small chances spread over orders of
# magnitude, while measures of dependence are close to symmetric unless they are near a bound.
# The period of an annual maximum is at least 1, but that of a spell need not be.
_BY_NAME = {
    "return_period": [Scale(Domain(1.0)), Scale(POSITIVE)],
    "ratio": [Scale(POSITIVE)],
    "area": [Scale(POSITIVE)],
    "probability": [Scale(_SHARE)],
    "joint_exceedance": [Scale(_SHARE)],
    "p": [Scale(_SHARE, linked=False)],
    "chi": [Scale(_SHARE, linked=False)],
    "zero_probability": [Scale(_SHARE, linked=False)],
    "theta": [Scale(TRANSFORMS["extremal_coefficient"], linked=False)],
}


def scale_of(
    estimate: xr.DataArray,
    replicates: xr.DataArray,
    transform: str | None,
    default: Domain = REAL,
    counts: tuple[str, ...] = (),
) -> Scale:
    """The scale that the user chose, or else the one that goes with the statistic's name.

    A name survives arithmetic in xarray, so it counts only if all the values bear it out.
    `counts` names further statistics that are positive.
    """
    domain = TRANSFORMS[transform] if transform else default
    if not _within(estimate, domain):
        raise InputError(
            f"The scale {domain.link_name} needs a statistic from {domain.lower:g} to "
            f"{domain.upper:g}. Choose another transform."
        )
    if transform is None and domain == REAL:
        by_name = _BY_NAME | {name: [Scale(POSITIVE)] for name in counts}
        for scale in by_name.get(str(estimate.name), ()):
            if _within(estimate, scale.domain) and _within(replicates, scale.domain):
                return scale
    return Scale(domain)


def negative_limits(found: xr.DataArray, replicates: xr.DataArray, dim: str) -> list[Doubt]:
    """A doubt if any limit is not positive although all its replicates, along `dim`, are."""
    positive = ((replicates > 0) | replicates.isnull()).all(dim) & replicates.notnull().any(dim)
    low = (found <= 0).any(set(found.dims) - set(positive.dims))
    wrong = (positive & low).compute()
    if not wrong.any():
        return []
    where = f"For {int(wrong.sum()):,} of {wrong.size:,} values, all" if wrong.size > 1 else "All"
    finding = f"{where} the replicates of this statistic are positive, but a limit is not."
    advice = "If the statistic cannot be negative, pass transform='log'."
    return [Doubt("negative_limit", finding, advice, wrong if wrong.ndim else None)]


def _within(values: xr.DataArray, domain: Domain) -> bool:
    return domain == REAL or not ((values < domain.lower) | (values > domain.upper)).any()
