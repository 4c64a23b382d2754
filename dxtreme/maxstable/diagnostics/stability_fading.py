"""A test of max-stability that compares a window's extremal coefficient at two levels.

In a max-stable field, all sites stay under their quantile u with the chance u ** theta, for one
theta at every u. Where dependence fades in the tail, theta rises with the level.
"""

import numpy as np
from scipy.special import stdtr

from dxtreme.kernels import status
from dxtreme.maxstable.diagnostics.stability_window import Verdict, complete_enough

# The lower level is passed so many times as often as the upper, which is passed once a block.
_RATIO = 4
# Levels are raised until no more than this share of the times has an exceedance.
_CROWDED = 0.8
_MIN_EXCEEDANCES = 5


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
    raw, block = raw[sites][:, complete], np.unique(block[complete], return_inverse=True)[1]
    ordered, count = np.sort(raw, axis=1), min(n_blocks, raw.shape[1] // (2 * _RATIO))
    while (
        count >= _MIN_EXCEEDANCES and _over(raw, ordered, _RATIO * count).any(0).mean() > _CROWDED
    ):
        count //= 2
    if count < _MIN_EXCEEDANCES:
        return Verdict(status.TOO_FEW, len(sites))
    high, low = (_log_theta(_over(raw, ordered, k), block) for k in (count, _RATIO * count))
    statistic, without = (high - low)[0], (high - low)[1:]
    error = np.sqrt((len(without) - 1) * without.var())
    if not np.isfinite(error):
        return Verdict(status.TOO_FEW, len(sites))
    pvalue = 2 * stdtr(len(without) - 1, -abs(statistic) / error) if error > 1e-12 else 1.0
    return Verdict(status.OK, len(sites), statistic, pvalue)


def _over(raw: np.ndarray, ordered: np.ndarray, count: int) -> np.ndarray:
    """True at each site's `count` largest values, or at fewer where that level falls among ties."""
    return raw > ordered[:, [-count - 1]]


def _log_theta(over: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The log of the extremal coefficient from all blocks, and then without each block."""
    rows = np.vstack([np.ones(len(block)), over.any(axis=0), over])
    by_block = np.array([np.bincount(block, row) for row in rows])
    totals = by_block.sum(axis=1, keepdims=True)
    n, somewhere, *each = np.hstack([totals, totals - by_block])
    with np.errstate(all="ignore"):
        return np.log(np.log1p(-somewhere / n) / np.log1p(-np.array(each) / n).mean(axis=0))
