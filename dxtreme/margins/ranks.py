"""Margins from ranks."""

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

    def standardise(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """log z of series along the last axis, with each time counted `weight` times.

        A series that is short, constant or infinite is NaN, as it would be under GEV margins.
        """
        from scipy.stats import rankdata  # Importing scipy.stats takes half a second.

        log_z = np.full(values.shape, np.nan)
        for group in self.groups:
            times = np.repeat(group, weight[group].astype(int))
            if len(times) < MIN_N:
                continue
            y = self.sign * values[..., times]
            missing = np.isnan(y)
            n = (~missing).sum(axis=-1, keepdims=True)
            varies = np.fmax.reduce(y, axis=-1) > np.fmin.reduce(y, axis=-1)
            usable = (n >= MIN_N) & (varies & ~np.isinf(y).any(axis=-1))[..., None]
            uniform = rankdata(np.where(missing, np.inf, y), axis=-1) / (n + 1)
            log_z[..., times] = -np.log(-np.log(np.where(usable & ~missing, uniform, np.nan)))
        return log_z
