"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021).

Both take draws along (..., chain, draw).
"""

import numpy as np
from scipy.special import ndtri

#: What they recommend of every coefficient.
MAX_R_HAT, MIN_SIZE = 1.01, 400


def r_hat(draws: np.ndarray) -> np.ndarray:
    """R-hat: the larger of its values for the draws and for their distances from the median."""
    folded = np.abs(draws - np.median(draws, axis=(-2, -1), keepdims=True))
    ratios = [np.divide(*_variances(_normalised(x))) for x in (draws, folded)]
    return np.sqrt(np.maximum(*ratios))


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The effective sample size, with autocorrelations summed by Geyer's monotone sequence."""
    scores = _normalised(draws)
    pooled, within = _variances(scores)
    n = scores.shape[-1]
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=-1, keepdims=True), 2 * n)) ** 2
    covariance = np.fft.irfft(spectrum)[..., : n // 2 * 2].mean(axis=-2) / (n - 1)
    correlation = 1 - (within[..., None] - covariance) / pooled[..., None]
    pairs = np.minimum.accumulate(correlation[..., ::2] + correlation[..., 1::2], axis=-1)
    total = scores.shape[-2] * n
    return total / np.maximum(2 * np.maximum(pairs, 0).sum(axis=-1) - 1, 1 / np.log10(total))


def _normalised(draws: np.ndarray) -> np.ndarray:
    """Split each chain into two halves, and replace the values by their normal scores."""
    from scipy.stats import rankdata  # Importing scipy.stats takes half a second.

    half = draws.shape[-1] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=-2)
    ranks = rankdata(halves.reshape(*draws.shape[:-2], -1), axis=-1)
    return ndtri((ranks - 0.375) / (ranks.shape[-1] + 0.25)).reshape(halves.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimate of the variance from all chains together, and the variance within chains."""
    within = scores.var(axis=-1, ddof=1).mean(axis=-1)
    n = scores.shape[-1]
    within = np.maximum(within, 1e-12)  # Chains that never moved.
    return within * (n - 1) / n + scores.mean(axis=-1).var(axis=-1, ddof=1), within
