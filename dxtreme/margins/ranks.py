"""Margins from ranks."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

#: Fewer values than this at a site say too little about its distribution.
MIN_N = 10


@dataclass(frozen=True)
class RankEstimator:
    """Average ranks over n + 1, within each group of times."""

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
                varies = np.fmax.reduce(y, axis=-1) > np.fmin.reduce(y, axis=-1)
                usable = ((~np.isnan(y)).sum(axis=-1) >= MIN_N) & varies & ~np.isinf(y).any(axis=-1)
                uniform[..., times] = np.where(usable[..., None], uniform_ranks(y), np.nan)
        return uniform

    def standardise(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The same as log z."""
        return -np.log(-np.log(self.uniform(values, weight)))

    def restandardise(self, data: Mapping[str, np.ndarray], weight: np.ndarray) -> np.ndarray:
        """As an `Estimator` does."""
        return self.standardise(data["maxima"], weight)


def uniform_ranks(values: np.ndarray) -> np.ndarray:
    """Average ranks over n + 1 along the last axis, with missing values left out."""
    from scipy.stats import rankdata  # Importing scipy.stats takes half a second.

    missing = np.isnan(values)
    ranks = rankdata(np.where(missing, np.inf, values), axis=-1)
    return np.where(missing, np.nan, ranks / ((~missing).sum(axis=-1, keepdims=True) + 1))
