"""Kolmogorov-Smirnov tests of block maxima, by a parametric bootstrap at each site."""

import numpy as np
import xarray as xr

from dxtreme.inference.discoveries import false_discovery
from dxtreme.margins.estimators import Estimator, PointProcessEstimator
from dxtreme.margins.gev.distribution import from_log_frechet, log_frechet
from dxtreme.margins.gev.model import Rows
from dxtreme.margins.sitewise import Arrays
from dxtreme.parallel.scheduler import compute

# Records simulated at once, which bounds the memory.
_BATCH = 200


def site_tests(
    data: Arrays, estimator: Estimator, n: int, seed: int, refit: bool
) -> dict[str, np.ndarray]:
    """The statistic and the p-value along (site, group)."""
    statistic = _distance(estimator, data["maxima"], data["coef"])
    pvalue = np.full(statistic.shape, np.nan)
    for s in np.flatnonzero(~np.isnan(statistic).all(axis=1)):
        rng = np.random.default_rng([seed, data["number"][s]])
        site = {name: values[s] for name, values in data.items()}
        sizes = np.diff([*range(0, n, _BATCH), n])
        null = np.concatenate([_null(site, estimator, size, rng, refit) for size in sizes])
        pvalue[s] = (1 + (null >= statistic[s]).sum(axis=0)) / (1 + (null == null).sum(axis=0))
    return {"statistic": statistic, "pvalue": pvalue + 0 * statistic}


def goodness_table(found: xr.Dataset, level: float) -> xr.Dataset:
    """The computed tests, with the control of false discoveries."""
    (table,) = compute("Goodness of fit", found)
    return table.assign(false_discovery(table["pvalue"], level).data_vars)


def _distance(estimator: Estimator, maxima: np.ndarray, coef: np.ndarray) -> np.ndarray:
    model, distances = estimator.model, []
    log_z = log_frechet(model.sign * maxima, *np.moveaxis(model.gev(coef), -2, 0))
    for group in model.groups:
        with np.errstate(all="ignore"):
            uniform = np.sort(np.exp(-np.exp(-log_z[..., group.times])), axis=-1)
            count = (uniform == uniform).sum(axis=-1, keepdims=True)
            middle = (np.arange(len(group.times)) + 0.5) / count
            distances.append(np.fmax.reduce(np.abs(uniform - middle) + 0.5 / count, axis=-1))
    return np.stack(distances, axis=-1)


def _null(
    site: Arrays, estimator: Estimator, n: int, rng: np.random.Generator, refit: bool
) -> np.ndarray:
    """The statistics of records that have the site's gaps."""
    gev, sign, ones = (
        estimator.model.gev(site["coef"]),
        estimator.model.sign,
        np.ones(len(site["maxima"])),
    )
    if isinstance(estimator, PointProcessEstimator) and refit:
        highest, rows = _poisson_process(site, gev, n, rng)
        coef = estimator.fit_rows(rows, ones).coef
        return _distance(estimator, sign * highest + 0 * site["maxima"], coef)
    maxima = sign * from_log_frechet(rng.gumbel(size=(n, len(ones))), *gev) + 0 * site["maxima"]
    coef = estimator.fit_data({"maxima": maxima}, ones).coef if refit else site["coef"]
    return _distance(estimator, maxima, coef)


def _poisson_process(
    site: Arrays, gev: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, Rows]:
    """Each block's largest points. Returns its maxima, and the rows of those over the threshold."""
    threshold, share = site["threshold"], site["share"] * np.isfinite(site["threshold"] + gev[0])
    with np.errstate(all="ignore"):
        rate = np.nan_to_num(np.exp(-log_frechet(threshold, *gev)), posinf=0).max()
        arrivals = rng.exponential(size=(n, int(rate + 6 * rate**0.5) + 4, len(share))).cumsum(1)
        points = from_log_frechet(np.log(share / arrivals), *gev)
    above = ((points > threshold) & (share > 0)).reshape(n, -1) * 1.0
    y = np.hstack([np.tile(threshold, (n, 1)), points.reshape(n, -1)])
    block = np.tile(np.arange(y.shape[1]) % len(share), (n, 1))
    shares = np.tile(share, (n, 1))
    return points[:, 0], Rows(
        y, block, np.hstack([0 * shares, above]), np.hstack([shares, 0 * above])
    )
