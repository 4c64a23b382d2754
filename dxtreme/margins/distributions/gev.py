"""Formulas of the GEV distribution, smooth through shape 0. Arrays in, arrays out."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import exprel

from dxtreme.kernels.margins.gev import log_frechet_rows, log_frechet_ufunc
from dxtreme.kernels.options import LANES


def log_frechet(
    y: np.ndarray, location: np.ndarray, scale: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """log z for z = -1 / log F(y): -inf below the support, inf above it."""
    gev = location, scale, shape
    if _are_rows(y, gev):
        rows = np.require(y.reshape(-1, y.shape[-1]), float, ["C", "W"])
        return log_frechet_rows(rows, *(np.array(x, float).ravel() for x in gev)).reshape(y.shape)
    with np.errstate(all="ignore"):
        return log_frechet_ufunc()(y, location, scale, shape)


def _are_rows(y: Any, gev: tuple[Any, ...]) -> bool:
    """Whether `y` is a plain array of series, each with constant parameters."""
    if not all(isinstance(x, np.ndarray) for x in (y, *gev)) or y.ndim < 2:
        return False
    return y.shape[-1] >= LANES and all(x.shape == (*y.shape[:-1], 1) for x in gev)


def from_log_frechet(
    log_z: np.ndarray, location: np.ndarray, scale: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """The inverse of `log_frechet`."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return location + scale * np.where(shape == 0, log_z, np.expm1(shape * log_z) / shape)


def gev_of_excesses(rate: Any, scale: Any, shape: Any, threshold: Any) -> tuple[Any, Any, Any]:
    """The GEV of the largest of Pareto excesses that arrive at `rate` a block. Takes DataArrays."""
    rise = scale * np.log(rate) * exprel(shape * np.log(rate))
    return threshold + rise, scale + shape * rise, shape


def pull_inside(log_z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Replace the infinite log z of values outside the support, in series along the last axis.

    One above it gets the probability n / (n + 1) of the largest rank, or that of the largest
    value inside if this is higher, so that order is kept. Likewise below. Each time counts
    `weight` times.
    """
    outside = np.isinf(log_z)
    if not outside.any():
        return log_z
    n = np.maximum((~np.isnan(log_z) * weight).sum(axis=-1, keepdims=True), 1)
    inside = np.where(outside, np.nan, log_z)
    top = np.fmax(-np.log(np.log1p(1 / n)), np.fmax.reduce(inside, axis=-1, keepdims=True))
    bottom = np.fmin(-np.log(np.log1p(n)), np.fmin.reduce(inside, axis=-1, keepdims=True))
    return np.clip(log_z, bottom, top)


def return_period(
    level: np.ndarray, location: np.ndarray, scale: np.ndarray, shape: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """The return period of a level, in years.

    The last axis runs over the parts of a year, each with `count` independent blocks of one GEV.
    """
    return period_of_year(log_frechet(np.asarray(level)[..., None], location, scale, shape), count)


def return_level(
    period: np.ndarray,
    location: np.ndarray,
    scale: np.ndarray,
    shape: np.ndarray,
    count: np.ndarray,
) -> np.ndarray:
    """The inverse of `return_period`."""
    gev = location, scale, shape
    return level_of_year(
        period, count, lambda log_z: from_log_frechet(log_z, *gev), lambda y: log_frechet(y, *gev)
    )


def period_of_year(log_z: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The return period of a level that has this log z in each last-axis part of the year."""
    with np.errstate(divide="ignore"):
        return -1 / np.expm1(-_exceedance_rate(log_z, count))


def level_of_year(
    period: np.ndarray,
    count: np.ndarray,
    quantile: Callable[[np.ndarray], np.ndarray],
    reduced: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """A return level, by bisection if the year has parts. The functions map log z to y and back."""
    with np.errstate(divide="ignore"):
        log_z = -np.log(-np.log1p(-1 / np.asarray(period, float)))[..., None]
    each = quantile(log_z + np.log(count))
    low = each.max(axis=-1)
    if each.shape[-1] == 1:
        return low
    high = quantile(log_z + np.log(count.sum(axis=-1, keepdims=True))).max(axis=-1)
    for _ in range(56):
        middle = 0.5 * (low + high)
        too_low = _exceedance_rate(reduced(middle[..., None]), count) > np.exp(-log_z[..., 0])
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return 0.5 * (low + high)


def _exceedance_rate(log_z: np.ndarray, count: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return (count * np.exp(-log_z)).sum(axis=-1)
