"""The two tests of max-stability, on the plain arrays of one window.

`gumbel_test` is that of Koh et al. (3.2 and 6.3). `fading_test` compares the window's extremal
coefficient at two levels: in a max-stable field, all sites stay under their quantile u with the
chance u ** theta, for one theta at every u. Where dependence fades, theta rises with the level.

The error of `fading_test` comes from leaving out each block, and so allows for serial dependence.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from dxtreme.empirical.checks import tie_shares
from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, maximise
from dxtreme.kernels import status
from dxtreme.kernels.maxstable.simulation import draw_vectors
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.estimators import MaximaEstimator
from dxtreme.margins.ranks import uniform_ranks

#: How closely the tilted weights must meet their constraint.
CONSTRAINT_TOLERANCE = 1e-8
# With more ties than these, the test rejects too often. The first is the chance that two maxima are
# equal, and the second is the share of them that are tied at the lowest value.
_MAX_TIE_CHANCE = 0.15
_MAX_TIED_AT_LOWEST = 0.08


# The lower level is passed so many times as often as the upper, which is passed once a block.
_RATIO = 4


# Levels are raised until no more than this share of the times has an exceedance.
_CROWDED = 0.8


_MIN_EXCEEDANCES = 5


class Verdict(NamedTuple):
    """The outcome in one window and group of blocks."""

    status: int
    n_sites: int
    statistic: float = np.nan
    pvalue: float = np.nan
    #: Whether ties among the maxima, which simulated records lack, make the p-value too small.
    tied: bool = False


def gumbel_test(raw: np.ndarray, maxima: np.ndarray, n: int, quantile: float, seed: Any) -> Verdict:
    """Test one window by the Anderson-Darling statistic. Both arrays are along (site, time)."""
    estimator = MaximaEstimator.stationary(maxima.shape[1])
    ones = np.ones(maxima.shape[1])
    coef = estimator.fit_data({"maxima": maxima}, ones).coef
    sites = complete_enough(raw, np.flatnonzero(np.isfinite(coef).all(axis=(1, 2))))
    if len(sites) < 2:
        return Verdict(status.NO_DATA if np.isnan(maxima).all() else status.TOO_FEW, len(sites))
    raw = raw[sites]
    maxima = maxima[sites]
    coef = coef[sites]
    angles = extreme_angles(raw[:, ~np.isnan(raw).any(axis=0)], quantile)
    if len(angles) <= len(sites):
        return Verdict(status.TOO_FEW, len(sites))
    weights = tilted_weights(angles)
    if weights is None:
        return Verdict(status.NOT_CONVERGED, len(sites))
    z = draw_vectors(angles, weights, n * len(ones), np.random.default_rng(seed))
    log_z = np.log(z).reshape(n, len(ones), -1).transpose(0, 2, 1)
    location, log_scale, shape = coef.transpose(2, 0, 1)
    # The simulated records get the data's gaps, so that the null distribution allows for them.
    records = GEV.from_log_frechet(log_z, location, np.exp(log_scale), shape)
    records = np.where(np.isfinite(maxima), records, np.nan)
    statistic = anderson_darling(estimator.model.log_frechet(maxima, coef)[0])
    null = anderson_darling(estimator.restandardise({"maxima": records}, ones))
    pvalue = (1 + (null >= statistic).sum()) / (n + 1)
    return Verdict(status.OK, len(sites), statistic, pvalue, _too_tied(maxima))


def _too_tied(maxima: np.ndarray) -> bool:
    chance, at_lowest = np.nan_to_num(tie_shares(maxima)).mean(axis=1)
    # The lowest value of a short record is a large share of it without being tied.
    return chance > _MAX_TIE_CHANCE or at_lowest - 2 / maxima.shape[1] > _MAX_TIED_AT_LOWEST


def complete_enough(raw: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Drop the sites with the most gaps, until half the times have values at all the others.

    The shares that `extreme_angles` computes need all sites at once.
    """
    missing = np.isnan(raw[sites])
    while len(sites) > 2 and 2 * (~missing.any(axis=0)).sum() < (~missing.all(axis=0)).sum():
        worst = missing.sum(axis=1).argmax()
        sites = np.delete(sites, worst)
        missing = np.delete(missing, worst, axis=0)
    return sites


def extreme_angles(raw: np.ndarray, quantile: float) -> np.ndarray:
    """The shares of each site, (time, site), at the times when the sum is above its quantile."""
    frechet = -1 / np.log(uniform_ranks(raw))
    radius = frechet.sum(axis=0)
    extreme = radius > (np.quantile(radius, quantile) if len(radius) else 0)
    return np.ascontiguousarray((frechet[:, extreme] / radius[extreme]).T)


def tilted_weights(angles: np.ndarray) -> np.ndarray | None:
    """The most likely weights under which each site's mean share is equal; None if none exist.

    Koh et al. (19), whose division by the radius is a misprint. The weights are
    1 / (n (1 + g . lambda)), where lambda maximises the sum of the logarithms of those brackets.
    """
    excess = angles - 1 / angles.shape[1]
    axes, spread, _ = np.linalg.svd(excess, full_matrices=False)
    # The constraints are made uncorrelated. The factor lets the optimiser, whose steps have a
    # bounded length, get to the solution in a few of them.
    g = 10 * np.sqrt(len(angles)) * axes[:, spread > 1e-10]

    def evaluate(points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
        bracket = 1 + g @ points[0]
        with np.errstate(all="ignore"):
            slopes = g / bracket[:, None]
            return {0: Evaluation(np.log(bracket).sum(), slopes.sum(axis=0), -slopes.T @ slopes)}

    free = np.full(g.shape[1], np.inf)
    end = maximise(evaluate, {0: np.zeros(g.shape[1])}, Bounds(-free, free), 1e-7)[0]
    weights = 1 / (len(g) * (1 + g @ end.point))
    error = np.abs([*(weights @ excess), weights.sum() - 1]).max()
    if error < CONSTRAINT_TOLERANCE and weights.min() > 0:
        return weights
    return None


def anderson_darling(gumbel: np.ndarray) -> Any:
    """How far the maximum over sites is from a Gumbel law of scale 1, given (..., site, time)."""
    highest = np.sort(np.fmax.reduce(gumbel, axis=-2), axis=-1)  # NaN sorts last.
    n = (~np.isnan(highest)).sum(axis=-1, keepdims=True)
    # This is -log F, at the location that maximum likelihood gives.
    rate = np.exp(-highest)
    rate *= n / np.nansum(rate, axis=-1, keepdims=True)
    log_survival = np.log(-np.expm1(-rate))
    odd = 2 * np.arange(highest.shape[-1]) + 1
    terms = (2 * n - odd) * log_survival - odd * rate
    return -n[..., 0] - np.nansum(terms, axis=-1) / n[..., 0]


def fading_test(raw: np.ndarray, n_blocks: int) -> Verdict:
    """Test one window, given its raw series along (site, time).

    The standard error of the statistic comes from leaving out one block after another.
    """
    varies = np.fmax.reduce(raw, axis=1) > np.fmin.reduce(raw, axis=1)
    sites = complete_enough(raw, np.flatnonzero(varies))
    if len(sites) < 2:
        return Verdict(status.NO_DATA if np.isnan(raw).all() else status.TOO_FEW, len(sites))
    block = np.arange(raw.shape[1]) * n_blocks // raw.shape[1]
    complete = ~np.isnan(raw[sites]).any(axis=0)
    raw = raw[sites][:, complete]
    _, block = np.unique(block[complete], return_inverse=True)
    ordered = np.sort(raw, axis=1)
    count = _upper_count(raw, ordered, n_blocks)
    if count < _MIN_EXCEEDANCES:
        return Verdict(status.TOO_FEW, len(sites))
    at_upper = _log_theta(_over(raw, ordered, count), block)
    at_lower = _log_theta(_over(raw, ordered, _RATIO * count), block)
    rise = at_upper - at_lower
    statistic = rise[0]
    without_one = rise[1:]
    dof = len(without_one) - 1
    error = np.sqrt(dof * without_one.var())
    if not np.isfinite(error):
        return Verdict(status.TOO_FEW, len(sites))
    pvalue = 2 * stdtr(dof, -abs(statistic) / error) if error > 1e-12 else 1.0
    return Verdict(status.OK, len(sites), statistic, pvalue)


def _upper_count(raw: np.ndarray, ordered: np.ndarray, n_blocks: int) -> int:
    """How many values of each site lie over the upper level: one a block, unless that crowds."""
    count = min(n_blocks, raw.shape[1] // (2 * _RATIO))
    while count >= _MIN_EXCEEDANCES:
        over_somewhere = _over(raw, ordered, _RATIO * count).any(axis=0)
        if over_somewhere.mean() <= _CROWDED:
            break
        count //= 2
    return count


def _over(raw: np.ndarray, ordered: np.ndarray, count: int) -> np.ndarray:
    """True at each site's `count` largest values, or at fewer where that level falls among ties."""
    return raw > ordered[:, [-count - 1]]


def _log_theta(over: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The log of the extremal coefficient from all blocks, and then without each block."""
    counted = np.vstack([np.ones(len(block)), over.any(axis=0), over])
    by_block = np.array([np.bincount(block, row) for row in counted])
    totals = by_block.sum(axis=1, keepdims=True)
    counts = np.hstack([totals, totals - by_block])
    n_times = counts[0]
    with np.errstate(all="ignore"):
        log_all_under = np.log1p(-counts[1] / n_times)
        log_one_under = np.log1p(-counts[2:] / n_times).mean(axis=0)
        return np.log(log_all_under / log_one_under)
