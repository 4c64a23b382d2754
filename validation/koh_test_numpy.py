"""The max-stability test of Koh et al. (3.2 and 6.3.1) in plain NumPy, beside that of dxtreme.

It shares no code with the package. Both run on the same simulated records of the paper's Table 4.
Usage: koh_test_numpy.py [repetitions]

Results
-------
In 200 records it rejects 3% at correlation 0.5 and 18% at 0.99, and its p-values have a correlation
of 0.98 with ours. So it agrees with dxtreme, and not with the paper's table.
"""

import sys

import numpy as np
from common import percent, repeat, row
from koh_test import PAPER, sample

import dxtreme as dx

BLOCKS, REPLICATES = 40, 99


def tilted_angles(raw):
    """Steps 1 and 2 of 6.3.1, from (time, site)."""
    frechet = -1 / np.log((raw.argsort(0).argsort(0) + 1) / (len(raw) + 1))
    radius = frechet.sum(1)
    angles = (frechet / radius[:, None])[radius > np.quantile(radius, 0.9)]
    g = angles[:, 1:] - 1 / raw.shape[1]
    multiplier = np.zeros(g.shape[1])
    for _ in range(50):
        slopes = g / (1 + g @ multiplier)[:, None]
        step = np.linalg.solve(slopes.T @ slopes, slopes.sum(0))
        while (1 + g @ (multiplier + step)).min() <= 1 / len(g):
            step /= 2
        multiplier += step
    weights = 1 / (1 + g @ multiplier)
    return angles, weights / weights.sum()


def max_stable(angles, weights, n, rng):
    """The paper's Algorithm 1, for n vectors at once."""
    sites = angles.shape[1]
    z, arrival, busy = np.zeros((n, sites)), rng.exponential(size=n), np.arange(n)
    while len(busy):
        drawn = angles[rng.choice(len(angles), len(busy), p=weights)]
        z[busy] = np.maximum(z[busy], (sites / arrival[busy])[:, None] * drawn)
        arrival[busy] += rng.exponential(size=len(busy))
        # No later storm is larger at any site than its radius times the largest share.
        busy = busy[sites * angles.max() / arrival[busy] > z[busy].min(1)]
    return z


def gumbel_scale(x, p):
    location, log_scale, shape = p.T[..., None]
    return np.log1p(shape * (x - location) * np.exp(-log_scale)) / shape


def loglik(x, p):
    g = gumbel_scale(x, p)
    return np.nan_to_num((-p[:, [1]] - (1 + p[:, [2]]) * g - np.exp(-g)).sum(1), nan=-np.inf)


def gradient(x, p):
    g, shape = gumbel_scale(x, p), p[:, [2]]
    pull, damped = np.exp(-g) - 1 - shape, np.exp(-shape * g)
    by_scale = (damped - 1) / shape
    terms = (
        -pull * damped * np.exp(-p[:, [1]]),
        pull * by_scale - 1,
        -pull * (by_scale + g) / shape - g,
    )
    return np.stack([term.sum(1) for term in terms], 1)


def fit_gev(x):
    """Location, log scale and shape of each row, by Newton's method with halved steps."""
    scale = 0.78 * x.std(1)
    p, busy = np.c_[x.mean(1) - 0.577 * scale, np.log(scale), 0.01 + 0 * scale], np.arange(len(x))
    for _ in range(40):
        y, q = x[busy], p[busy]
        slope, level = gradient(y, q), loglik(y, q)
        hessian = np.stack([(gradient(y, q + 1e-6 * e) - slope) / 1e-6 for e in np.eye(3)], 1)
        size, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.mT) / 2)
        step = (axes / (np.abs(size) + 1e-9)[:, None] @ axes.mT @ slope[..., None])[..., 0]
        bad = np.arange(len(y))
        for _ in range(25):
            trial = q[bad] + step[bad]
            bad = bad[~(loglik(y[bad], trial) >= level[bad]) | (trial[:, 2] < -0.95)]
            step[bad] /= 2
        step[bad] = 0
        p[busy] += step
        if not len(busy := busy[np.abs(step).max(1) > 1e-4]):
            break
    return p


def statistic(records):
    """Steps 2 to 4 of 3.2, from (record, site, block)."""
    rows = records.reshape(-1, BLOCKS)
    highest = np.sort(gumbel_scale(rows, fit_gev(rows)).reshape(records.shape).max(1))
    location = -np.log(np.exp(-highest).mean(1, keepdims=True))
    u, odd = np.exp(-np.exp(location - highest)), 2 * np.arange(1, BLOCKS + 1) - 1
    return -BLOCKS - (odd * (np.log(u) + np.log1p(-u[:, ::-1]))).mean(1)


def pvalue(raw, rng):
    maxima = raw.reshape(BLOCKS, -1, raw.shape[1]).max(1).T
    location, log_scale, shape = fit_gev(maxima).T
    z = max_stable(*tilted_angles(raw), REPLICATES * BLOCKS, rng)
    records = location + np.exp(log_scale) * (z**shape - 1) / shape
    null = statistic(records.reshape(REPLICATES, BLOCKS, -1).mT)
    return (1 + (null >= statistic(maxima[None])).sum()) / (REPLICATES + 1)


def both(seed, strength):
    rng = np.random.default_rng(seed)
    data = sample("normal", strength, rng)
    with np.errstate(all="ignore"):
        plain = pvalue(data.values.reshape(len(data), -1), rng)
    return plain, float(dx.maxstability_test(data, block=240, n=REPLICATES, seed=seed).pvalue)


if __name__ == "__main__":
    row("correlation", "NumPy at 5%", "dxtreme at 5%", "paper", "correlation of the p-values")
    for strength in (0.5, 0.99):
        found = repeat(both, int(sys.argv[1]) if len(sys.argv) > 1 else 400, strength=strength)
        rates = (percent(column <= 0.05) for column in found.T)
        row(strength, *rates, PAPER["normal", strength][0], f"{np.corrcoef(found.T)[0, 1]:.3f}")
