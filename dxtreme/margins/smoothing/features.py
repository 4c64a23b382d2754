"""Giving back to a smoothed map the summits, coasts and regions that its one reach has blurred.

The residual of a site is its own estimate less the smoothed one. Local means of the residuals over
ever wider reaches split them into details of several sizes, which add up to the residual again.
Where the map is even, a detail is only noise, and leaving out years says how large that is. Where
it is clearly larger, the share that is not noise goes back onto the map. This is a local Wiener
filter on a pyramid of details, with thresholds that keep it shut on an even map.

There are three steps, and each takes sums over the neighbours: `Details`, `Signals` and `Gains`.
Their arrays run along (size or probe, coefficient, site, layer), and have no units.

Estimates take a feature back at about four standard errors. Limits widen on less, and for a heavier
tail at about two, so on an even map they are wide by chance at about one site in ten. Wide storms
hide more, since the sites of a feature then repeat each other's evidence. A lighter tail needs
stronger evidence than a heavier one, so its level can stay too high.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dxtreme.margins.smoothing.averages import Rule, SiteEstimates, ratio

#: The reaches of the local means, in the usual distances from a site to the next.
SIZES = (0.9, 1.8, 4.0, 12.0)
_N_DETAILS = len(SIZES) + 1

# A probe is a map in which features are looked for. The first is the finest detail, and the next
# four are the local means of the residuals. The last two come from the contrast, which is a site's
# own estimate less a map that was smoothed far more. They find what the smoothed map follows in
# part: a peak is a site that stands out, and an edge is a steep place.
_NARROWEST_MEAN = 1
_PEAK = _N_DETAILS
_EDGE = _N_DETAILS + 1
# For each probe, the positions among the `SIZES` of the two windows over which it is averaged.
_NEAR = np.array([1, 2, 3, 3, 3, 3, 3])
_FAR = np.array([2, 3, 3, 3, 3, 3, 3])
# A fine probe has many independent values, so by chance it passes a threshold more often.
_STRICTNESS = np.array([1.25, 1.1, 0.9, 0.8, 0.8])[:, None, None, None]


class Thresholds(NamedTuple):
    """When a feature counts as seen, and what is then expected around it.

    They were tuned on the landscapes of `validation/smoothing.py`, with other seeds than it uses.
    """

    #: How many times its noise the square of a probe must be: at one site, and in its two windows.
    at_site: float
    nearby: float
    around: float
    #: The same at one site, where the narrowest local mean shows a heavier tail than the map has.
    heavier_tail: float
    #: How many times its mean in the surroundings the square of a peak or an edge must be.
    unusual: float
    #: The rest are factors from one variance of the signal to another. From a size to the next
    #: finer one, since the rim of a feature is sharper than the probe that found it:
    to_finer: float
    #: From the local mean to a site, since a feature is wider than the part that was seen:
    to_neighbours: float
    #: From an edge to the details beside it:
    from_edge: float
    #: From the location to the logarithm of the scale, since wet places also vary more:
    to_scale: float


# A false feature costs an even map much of its accuracy, so the estimates need strong evidence.
# Limits that are too wide at a few sites cost little, so a hint is enough for them. A heavier
# tail is the hardest feature to see and moves rare levels most, so it needs the least evidence.
_FOR_ESTIMATES = Thresholds(19.0, 5.0, 3.0, 21.0, 5.0, 1.0, 3.0, 0.0, 0.2)
_FOR_LIMITS = Thresholds(11.5, 3.2, 2.1, 3.5, 4.0, 1.6, 4.0, 1.0, 0.3)

# Estimates are slightly biased, so no probe counts as less noisy than this share of one site.
_LEAST_NOISE = 0.06**2
# A site's own jackknife has few folds, so it counts only where it is far above its neighbours'.
_OWN_NOISE = 0.5
# With so few maxima, the evidence of a site counts half.
_SHORT_RECORD = 15


def heavier(rule: Rule, spacing: float) -> Rule:
    """The rule of the map against which the contrast is taken."""
    return Rule(max(2.5 * rule.reach, SIZES[2] * spacing))


def units_of(sites: SiteEstimates, smoothed: np.ndarray) -> np.ndarray:
    """What the residuals of each coefficient are divided by, (coefficient, site, layer, 1)."""
    scale = sites.scale
    if (k := sites.coefficients.scale) is not None:
        # A scale that came out too small by chance would make the location look too certain.
        scale = np.fmax(scale, np.exp(smoothed[k, ..., :1]))
    ones = np.ones_like(scale)
    return np.array([scale if has_units else ones for has_units in sites.coefficients.has_units])


def residuals_of(sites: SiteEstimates, smoothed: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The sites' own estimates, freed of their bias, less the smoothed ones. 0 without a fit."""
    assert sites.correction is not None
    residuals = (sites.values[:-1] - smoothed) / units + sites.correction
    return np.where(sites.count > 0, residuals, 0.0)


def weighted_terms(sites: SiteEstimates, values: np.ndarray) -> np.ndarray:
    """What each site adds to local means of `values`, which run along (row, site, layer, sample).

    The result runs along (site, term, layer, sample), and its first term is the weight.
    """
    found = ~np.isnan(values).any(axis=0)
    weight = sites.weight * found
    terms = np.concatenate([weight[None], weight * np.where(found, values, 0.0)])
    return np.moveaxis(terms, 0, 1)


def local_means(sums: np.ndarray) -> np.ndarray:
    """The means that the sums of `weighted_terms` give, laid out like the values."""
    by_term = np.moveaxis(sums, 1, 0)
    return ratio(by_term[1:], by_term[0])


class Details(NamedTuple):
    """The residuals of a tile, split by size from the finest to the widest."""

    #: With the samples along a last axis.
    values: np.ndarray
    #: The share of each site's own residual in each of its details.
    own_share: np.ndarray

    @classmethod
    def of(cls, means: Sequence[np.ndarray], own_shares: Sequence[np.ndarray]) -> "Details":
        """From the residuals followed by their local means, and each site's share in those."""
        # The widest mean is the last detail as it stands.
        values = -np.diff(np.array(means, np.float32), axis=0, append=np.float32(0))
        own_share = -np.diff(np.array(own_shares), axis=0, append=0.0)
        return cls(values, own_share[:, None])

    def taken(self, gains: np.ndarray) -> np.ndarray:
        """The sum of the details, each multiplied by its gain."""
        return np.einsum("k...,k...s->...s", gains, self.values)


def probe_moments(
    means: Sequence[np.ndarray], contrast: np.ndarray, mean_contrast: np.ndarray
) -> np.ndarray:
    """Each probe in the whole record, and its jackknife variance over the folds."""
    probes = [means[0] - means[1], *means[1:], contrast - mean_contrast, mean_contrast]
    n_folds = contrast.shape[-1] - 1
    values = [probe[..., 0] for probe in probes]
    variances = [(n_folds - 1) * probe[..., 1:].var(axis=-1) for probe in probes]
    return np.array([values, variances])


def moment_rows(sites: SiteEstimates, moments: np.ndarray) -> np.ndarray:
    """The values whose local means `Signals.of` takes."""
    values, variances = moments
    rows = np.array([values**2, variances]).reshape(-1, *sites.count.shape)
    return np.concatenate([sites.count[None], rows])


class Signals(NamedTuple):
    """The variance of the features that were seen, and that of the noise of each size."""

    #: For the estimates and for the limits: that of each size, followed by that of the edges.
    variances: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls,
        sites: SiteEstimates,
        rules: Sequence[Rule],
        moments: np.ndarray,
        means: Sequence[np.ndarray],
    ) -> "Signals":
        """Judge the probes, given the means of `moment_rows` over all `SIZES` but the first."""
        values, own_noise = moments
        by_window = np.array([mean[1:].reshape(moments.shape) for mean in means])
        probe = np.arange(len(values))
        near = by_window[_NEAR - 1, :, probe]
        far = by_window[_FAR - 1, :, probe]
        widest_noise = by_window[-1, 1]

        least = _LEAST_NOISE * (widest_noise[_PEAK] + widest_noise[_EDGE])
        noise_nearby = np.maximum(near[:, 1], widest_noise) + least
        noise_around = np.maximum(far[:, 1], widest_noise) + least
        noise = noise_nearby.copy()
        usual_count = means[-1][0, ..., 0]
        noise[[0, _PEAK]] *= ratio(usual_count, sites.count[..., 0])
        noise = np.maximum(noise, _OWN_NOISE * own_noise)

        mean_squares = np.array(
            [
                ratio(values**2, noise),
                ratio(near[:, 0], noise_nearby),
                ratio(far[:, 0], noise_around),
            ]
        )
        mean_squares *= _trust(sites)
        variances = [
            _variances(mean_squares, values > 0, noise, sites, rules, thresholds)
            for thresholds in (_FOR_ESTIMATES, _FOR_LIMITS)
        ]
        of_sizes = noise[:_N_DETAILS].copy()
        of_sizes[0] += of_sizes[1]  # A site that takes its finest detail takes all of them.
        return cls(np.array(variances), of_sizes)

    @property
    def rows(self) -> np.ndarray:
        """The values whose local means `Gains.of` takes."""
        return self.variances.reshape(-1, *self.variances.shape[-2:], 1)


def _trust(sites: SiteEstimates) -> np.ndarray:
    """A factor under 1 for the evidence of erratic fits, which pass any threshold too often."""
    count = sites.count[..., 0]
    of_length = ratio(count**3, count**3 + _SHORT_RECORD**3)
    return of_length * ratio(sites.weight[..., 0], count)


def _variances(
    mean_squares: np.ndarray,
    is_raised: np.ndarray,
    noise: np.ndarray,
    sites: SiteEstimates,
    rules: Sequence[Rule],
    thresholds: Thresholds,
) -> np.ndarray:
    """The variance of the signal of each size, followed by that of the edges."""
    at_site, nearby, around = _left(rules) * mean_squares[:, :_N_DETAILS]
    strength = np.maximum.reduce(
        [
            _signal_to_noise(at_site, thresholds.at_site * _STRICTNESS),
            _signal_to_noise(nearby, thresholds.nearby),
            _signal_to_noise(around, thresholds.around),
        ]
    )
    labels = sites.coefficients.labels
    if "shape" in labels:
        tail = _NARROWEST_MEAN, labels.index("shape")
        heavier_tail = _signal_to_noise(at_site[tail] * is_raised[tail], thresholds.heavier_tail)
        strength[tail] = np.maximum(strength[tail], heavier_tail)
    variance = strength * noise[:_N_DETAILS]

    # On rugged ground every site has a contrast, and the rules allow for it already.
    at_site, _, around = mean_squares[:, _N_DETAILS:]
    needed = np.maximum(thresholds.at_site, thresholds.unusual * around)
    peak, edge = _signal_to_noise(at_site, needed) * noise[_N_DETAILS:]

    if "location" in labels:
        location = labels.index("location")
        variance[0, location] = np.maximum(variance[0, location], peak[location])
        if (scale := sites.coefficients.scale) is not None:
            implied = thresholds.to_scale * variance[:, location]
            variance[:, scale] = np.maximum(variance[:, scale], implied)
    return np.concatenate([variance, edge[None]])


def _signal_to_noise(mean_square: np.ndarray, threshold: np.ndarray | float) -> np.ndarray:
    """0 up to the threshold, and soon after it near the plain estimate `mean_square` - 1."""
    share = 1 - ratio(threshold, mean_square) ** 2
    return np.where(mean_square > threshold, share * (mean_square - 1), 0.0)


def _left(rules: Sequence[Rule]) -> np.ndarray:
    """The share of a site's difference from its neighbours that can still be given back."""
    return np.array([1 - rule.kept if rule.adapts else 0.0 for rule in rules])[:, None, None]


class Gains(NamedTuple):
    """The share of each detail that goes back onto a map."""

    usual: np.ndarray
    #: For the map whose jackknife gives the errors.
    light: np.ndarray

    @classmethod
    def of(cls, signals: Signals, rules: Sequence[Rule], means: Sequence[np.ndarray]) -> "Gains":
        """The gains, given the means of the signals' `rows` over all `SIZES` but the first."""
        by_window = np.array([mean.reshape(signals.variances.shape) for mean in means])
        usual, hinted = (
            _gains(signals.variances[k], by_window[:, k], signals.noise, rules, thresholds)
            for k, thresholds in enumerate((_FOR_ESTIMATES, _FOR_LIMITS))
        )
        # The error that a gain g leaves has g times the variance of the noise, and not g squared.
        return cls(usual, np.sqrt(hinted))


def _gains(
    seen: np.ndarray,
    by_window: np.ndarray,
    noise: np.ndarray,
    rules: Sequence[Rule],
    thresholds: Thresholds,
) -> np.ndarray:
    """Wiener's gain: the variance of the signal, over that of the signal and the noise."""
    variance = seen[:_N_DETAILS].copy()
    for size in range(1, _N_DETAILS):
        of_neighbours = by_window[min(size, len(by_window)) - 1, size]
        variance[size] = np.maximum(variance[size], thresholds.to_neighbours * of_neighbours)
    variance[1] = np.maximum(variance[1], thresholds.from_edge * by_window[0, -1])
    for size in reversed(range(_N_DETAILS - 1)):
        variance[size] = np.maximum(variance[size], thresholds.to_finer * variance[size + 1])
    variance *= _left(rules)
    # A wider detail is less noisy, so it is taken at least as fully as a finer one.
    return np.maximum.accumulate(ratio(variance, variance + noise), axis=0)
