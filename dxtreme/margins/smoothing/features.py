"""Giving back to a smoothed map the summits, coasts and regions that its one reach has blurred.

The residual of a site is its own estimate less the smoothed one. Local means of the residuals over
ever wider reaches split them into details of several sizes, which add up to the residual again.
Where the map is even, a detail is only noise, and leaving out years says how large that is. Where
it is clearly larger, the share that is not noise goes back onto the map. This is a local Wiener
filter on a pyramid of details, with thresholds that keep it shut on an even map.

Details run along (size, coefficient, site, layer, sample), from the finest size to the widest.
They are free of the data's units.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dxtreme.margins.smoothing.averages import Rule, SiteEstimates, ratio

#: The reaches of the local means, in the usual distances from a site to the next.
SIZES = (1.0, 2.5, 6.25, 15.625)


class Thresholds(NamedTuple):
    """How many times its noise the square of a detail must be, for any of it to be given back."""

    #: At one site, over the width of the detail itself, and over the next wider one.
    at_site: float
    nearby: float
    around: float
    #: The share of a wider detail's square that the next finer one is then expected to have.
    inherited: float


#: A false feature costs an even map much of its accuracy, so the estimates need strong evidence.
FOR_ESTIMATES = Thresholds(at_site=18.0, nearby=6.0, around=2.5, inherited=0.3)
#: Limits that are too wide at a few sites cost little, so a hint is enough for them.
FOR_LIMITS = Thresholds(at_site=7.0, nearby=2.5, around=1.5, inherited=1.0)

# Estimates are slightly biased, so no detail counts as less noisy than this share of one site.
_LEAST_NOISE = 0.06**2
# A site's own jackknife has few folds, so it counts only where it is far above its neighbours'.
_OWN_NOISE = 0.5
# A feature that moves the location by one scale may well change the log of the scale by this.
_SCALE_WITH_LOCATION = 0.3


class Details(NamedTuple):
    """The residuals of a tile, split by size."""

    values: np.ndarray
    #: The share of each site's own residual in each of its details, (size, 1, site, layer).
    own_share: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        """The squares of the details of the whole record."""
        return self.values[..., 0].astype(float) ** 2

    @property
    def noise(self) -> np.ndarray:
        """Their jackknife variances, if the other samples are folds."""
        folds = self.values[..., 1:]
        return (folds.shape[-1] - 1) * folds.var(axis=-1, dtype=float)

    def taken(self, gains: np.ndarray) -> np.ndarray:
        """The sum of the details, each multiplied by its gain."""
        return np.einsum("k...,k...s->...s", gains, self.values)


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


def residual_terms(sites: SiteEstimates, residuals: np.ndarray) -> np.ndarray:
    """What each site adds to the local means of residuals, along (site, term, layer, sample)."""
    found = ~np.isnan(residuals[0])
    weight = sites.weight * found
    terms = np.concatenate([weight[None], weight * np.where(found, residuals, 0.0)])
    return np.moveaxis(terms, 0, 1)


def split_by_size(
    residuals: np.ndarray, sums: Sequence[np.ndarray], own_weights: Sequence[np.ndarray]
) -> Details:
    """The details, from the sums of `residual_terms` over each of the `SIZES`.

    `own_weights` has the weight that each site has in its own sums, along (site, layer).
    """
    means = [residuals]
    shares = [np.ones(residuals.shape[1:3])]
    for total, own in zip(sums, own_weights, strict=True):
        by_term = np.moveaxis(total, 1, 0)
        means.append(ratio(by_term[1:], by_term[0]))
        shares.append(ratio(own, by_term[0, ..., 0]))
    # The widest mean is the last detail as it stands.
    values = -np.diff(means, axis=0, append=0.0)
    own_share = -np.diff(shares, axis=0, append=0.0)
    return Details(values.astype(np.float32), own_share[:, None])


def evidence_terms(sites: SiteEstimates, details: Details) -> np.ndarray:
    """What each site adds to the sums of `Evidence.of`, along (site, term, layer)."""
    weight = sites.weight[..., 0]
    count = sites.count[..., 0]
    moments = np.concatenate([*details.squares, *details.noise])
    terms = weight * np.concatenate([[np.ones_like(count), count], moments])
    return np.moveaxis(terms, 0, 1)


class Evidence(NamedTuple):
    """The mean squares of the details, over their noise. All run along (size, *a residual's)."""

    at_site: np.ndarray
    nearby: np.ndarray
    around: np.ndarray
    #: The variance of a detail where the map is even.
    noise: np.ndarray

    @classmethod
    def of(cls, sites: SiteEstimates, details: Details, sums: Sequence[np.ndarray]) -> "Evidence":
        """Judge the details, from the sums of `evidence_terms` over each of the `SIZES`."""
        shape = details.values.shape[:-1]
        means = np.moveaxis(np.array([ratio(each, each[:, :1]) for each in sums]), 2, 1)
        usual_count = means[1, 1]
        squares, noises = np.moveaxis(means[:, 2:].reshape(len(SIZES), 2, *shape), 1, 0)

        size = np.arange(shape[0])
        near = np.minimum(size, len(SIZES) - 1)
        far = np.minimum(size + 1, len(SIZES) - 1)
        least = _LEAST_NOISE * noises[-1].sum(axis=0)
        noise_nearby = np.maximum(noises[near, size], noises[far, size]) + least
        noise_around = noises[far, size] + least
        noise = noise_nearby.copy()
        noise[0] = noise_around[0] * ratio(usual_count, sites.count[..., 0])
        noise = np.maximum(noise, _OWN_NOISE * details.noise)
        return cls(
            at_site=ratio(details.squares, noise),
            nearby=ratio(squares[near, size], noise_nearby),
            around=ratio(squares[far, size], noise_around),
            noise=noise,
        )


class Gains(NamedTuple):
    """The share of each detail that goes back onto a map, (size, coefficient, site, layer)."""

    usual: np.ndarray
    #: For the map whose jackknife gives the errors.
    light: np.ndarray

    @classmethod
    def of(cls, evidence: Evidence, sites: SiteEstimates, rules: Sequence[Rule]) -> "Gains":
        """The gains that follow from the evidence."""
        usual = _gains(evidence, sites, rules, FOR_ESTIMATES)
        hinted = _gains(evidence, sites, rules, FOR_LIMITS)
        # The error that a gain g leaves has g times the variance of the noise, and not g squared.
        return cls(usual, np.sqrt(hinted))


def _gains(
    evidence: Evidence, sites: SiteEstimates, rules: Sequence[Rule], thresholds: Thresholds
) -> np.ndarray:
    """Wiener's gain: the variance of the signal, over that of the signal and the noise."""
    # What a site has kept already is no longer in its residual, which is less noisy for that.
    left = np.array([1 - rule.kept if rule.adapts else 0.0 for rule in rules])[:, None, None]
    signal = np.zeros(evidence.noise.shape)
    for mean_square, threshold in zip(evidence[:3], thresholds[:3], strict=True):
        signal = np.maximum(signal, _signal_to_noise(left * mean_square, threshold))
    variance = signal * evidence.noise

    labels: Mapping[str, int] = {name: k for k, name in enumerate(sites.coefficients.labels)}
    if "location" in labels and "scale" in labels:
        implied = _SCALE_WITH_LOCATION**2 * variance[:, labels["location"]]
        variance[:, labels["scale"]] = np.maximum(variance[:, labels["scale"]], implied)
    # The edge of a feature is sharper than the details by which it was found.
    for size in reversed(range(len(variance) - 1)):
        variance[size] = np.maximum(variance[size], thresholds.inherited * variance[size + 1])
    return ratio(left * variance, left * variance + evidence.noise)


def _signal_to_noise(mean_square: np.ndarray, threshold: float) -> np.ndarray:
    """It rises from 0 at the threshold, and is soon near the plain estimate `mean_square` - 1."""
    beyond = np.maximum(0.0, 1 - ratio(threshold, mean_square)) * (mean_square > 0)
    return beyond * (mean_square - 1)
