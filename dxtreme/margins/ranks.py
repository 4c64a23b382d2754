"""Margins from ranks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel

from dxtreme.defaults import MIN_N


@dataclass(frozen=True)
class RankEstimator:
    """Margins from ranks: a value's average rank in its group of times, divided by n + 1."""

    groups: list[np.ndarray]
    #: -1 for minima.
    sign: float

    def uniform(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The ranks of series along the last axis, with each time counted `weight` times.

        A series that is short, constant or infinite is NaN, as it would be under GEV margins.
        """
        uniform = np.full(values.shape, np.nan)
        for group in self.groups:
            times = np.repeat(group, weight[group].astype(int))
            if len(times) >= MIN_N:
                y = self.sign * values[..., times]
                uniform[..., times] = np.where(rankable(y)[..., None], uniform_ranks(y), np.nan)
        return uniform

    def standardise(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The `uniform` ranks as log z on the Frechet scale."""
        return -np.log(-np.log(self.uniform(values, weight)))

    def restandardise(self, data: Mapping[str, np.ndarray], weight: np.ndarray) -> np.ndarray:
        """The maxima as log z, ranked again within this resample."""
        return self.standardise(data["maxima"], weight)


def rankable(y: np.ndarray) -> np.ndarray:
    """Which series along the last axis are long enough, finite and not constant."""
    varies = np.fmax.reduce(y, axis=-1) > np.fmin.reduce(y, axis=-1)
    return ((~np.isnan(y)).sum(axis=-1) >= MIN_N) & varies & ~np.isinf(y).any(axis=-1)


def to_laplace(uniform: Any) -> np.ndarray:
    """The quantiles of the standard Laplace law."""
    return np.sign(0.5 - uniform) * np.log(2 * np.minimum(uniform, 1 - uniform))


def from_laplace(laplace: np.ndarray, record: np.ndarray, quantile: float) -> np.ndarray:
    """Invert the ranks of one record. Beyond it, follow a Pareto tail above this quantile."""
    if not rankable(record):
        return np.nan * laplace
    record = np.sort(record[~np.isnan(record)]).astype(float)
    ranked = to_laplace(uniform_ranks(record))
    threshold = np.quantile(record, quantile)
    excess = record[record > threshold] - threshold
    beyond = np.maximum(laplace - ranked[-1], 0)
    scale = excess.mean() if len(excess) else 0.0
    shape = 0.0
    if len(excess) >= MIN_N and np.ptp(excess):  # By L-moments (Hosking and Wallis 1987).
        spread = np.linspace(-1, 1, len(excess)) @ excess / len(excess)
        shape = np.clip(2 - scale / spread, -1, 0.9)
        scale = max((1 - shape) * scale + shape * excess[-1], 0)
    return np.interp(laplace, ranked, record) + scale * beyond * exprel(shape * beyond)


def uniform_ranks(values: np.ndarray) -> np.ndarray:
    """The average ranks along the last axis divided by n + 1, with missing values left out."""
    missing = np.isnan(values)
    filled = np.where(missing, np.inf, values)
    # Ties are averaged, so the sort need not be stable as in SciPy, where it takes far longer.
    order = np.argsort(filled, axis=-1)
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, _average_positions(np.sort(filled, axis=-1)), axis=-1)
    ranks[missing] = np.nan
    return ranks / ((~missing).sum(axis=-1, keepdims=True) + 1)


def _average_positions(ordered: np.ndarray) -> np.ndarray:
    """For each sorted value, the middle of its run of equal values, counted from 1."""
    n = ordered.shape[-1]
    position = np.arange(1, n + 1)
    edge = np.ones((*ordered.shape[:-1], n + 1), bool)
    edge[..., 1:-1] = ordered[..., 1:] != ordered[..., :-1]
    if edge.all():
        return position
    first = np.maximum.accumulate(np.where(edge[..., :-1], position, 0), axis=-1)
    last = np.minimum.accumulate(np.where(edge[..., 1:], position, n)[..., ::-1], axis=-1)
    return (first + last[..., ::-1]) / 2
