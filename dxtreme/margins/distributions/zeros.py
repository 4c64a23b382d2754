"""Blocks whose extreme is zero, as in years without rain, snow or flow. Arrays in, arrays out.

A share p of the blocks is zero, and a distribution G describes the others, so that maxima have the
distribution F = p + (1 - p) G. Minima are negated, which puts their zeros at the top: under 0,
F = (1 - p) G. `sign` is -1 for minima, and z is -1 / log of either distribution.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dxtreme.margins.distributions.base import Distribution

#: The variable of a fit that holds p.
ZERO_PROBABILITY = "zero_probability"
#: "auto" sets zeros apart where they stand out, True wherever there are any, and None nowhere.
Rule = str | bool | None

#: Unpacking and taking differences turn a zero into a residue such as 1e-17. A value counts as zero
#: if it is no larger than this, both as a number and as a share of the largest in its series.
RESIDUE = 1e-5


@dataclass(frozen=True)
class WithZeros:
    """The distribution F, which adds zeros to any G. Where p is 0, the two are the same.

    Levels are negated for minima, both as arguments and as results.
    """

    distribution: Distribution
    sign: float

    def log_frechet(self, y: Any, location: Any, scale: Any, shape: Any, p: Any) -> np.ndarray:
        """log z of levels. For minima, a zero counts as reaching the level 0."""
        without_zeros = self.distribution.log_frechet(y, location, scale, shape)
        log_z = with_atom(without_zeros, p, self.sign)
        impossible = (p > 0) & (self.sign * y < 0) & ~np.isnan(log_z)
        return np.where(impossible, -self.sign * np.inf, log_z)

    def from_log_frechet(
        self, log_z: Any, location: Any, scale: Any, shape: Any, p: Any
    ) -> np.ndarray:
        """The quantile function."""
        without_zeros = without_atom(log_z, p, self.sign)
        y = self.distribution.from_log_frechet(without_zeros, location, scale, shape)
        among_zeros = without_zeros == -self.sign * np.inf
        negative = self.sign * y < 0
        return np.where((p > 0) & ~np.isnan(y) & (among_zeros | negative), 0.0, y)

    def log_frechet_of_zero(self, p: np.ndarray) -> np.ndarray:
        """log z at the middle of the probabilities that the zeros take up."""
        middle = p / 2 if self.sign > 0 else 1 - p / 2
        with np.errstate(divide="ignore"):
            return -np.log(-np.log(middle))


def with_atom(log_z: np.ndarray, p: np.ndarray, sign: float) -> np.ndarray:
    """Convert log z under G to log z under F, which includes the zeros."""
    with np.errstate(all="ignore"):
        rate = np.exp(-log_z)  # This is -log G, and then -log F.
        rate = rate - np.log1p(-p) if sign < 0 else -np.log1p((1 - p) * np.expm1(-rate))
        return np.where(p > 0, -np.log(rate), log_z)


def without_atom(log_z: np.ndarray, p: np.ndarray, sign: float) -> np.ndarray:
    """The inverse of `with_atom`. It is infinite for the probabilities that the zeros take up."""
    with np.errstate(all="ignore"):
        rate = np.exp(-log_z)
        if sign < 0:
            rate = np.maximum(rate + np.log1p(-p), 0)
        else:
            rate = -np.log1p(np.maximum(np.expm1(-rate) / (1 - p), -1))
        return np.where(p > 0, -np.log(rate), log_z)


def atom_slope(log_z: np.ndarray, p: np.ndarray, sign: float) -> np.ndarray:
    """The derivative of `with_atom` in log z, and 0 where log z is not finite."""
    with np.errstate(all="ignore"):
        mixed = with_atom(log_z, p, sign)
        slope = np.exp(mixed - log_z)
        if sign > 0:
            slope = (1 - p) * np.exp(np.exp(-mixed) - np.exp(-log_z)) * slope
        return np.nan_to_num(slope, posinf=0)


# Finding the zeros of a record. `membership` runs along (group, time), and is 1 where a time
# belongs to a month or season that is fitted apart.


def with_exact_zeros(values: np.ndarray) -> np.ndarray:
    """Series along the last axis, with 0 in place of each residue of one."""
    size = np.abs(values)
    small = size <= RESIDUE
    if not small.any():
        return values
    small &= size <= RESIDUE * np.fmax.reduce(size, axis=-1, keepdims=True)
    return np.where(small, 0, values)


def has_atom(values: np.ndarray, rule: Rule = "auto") -> np.ndarray:
    """Whether the zeros of each series along the last axis get a probability of their own.

    They do only if all its other values are positive. Rounded readings tie at any value, so under
    "auto" zero must also be more common than every other one. The zeros must be exact.
    """
    count = np.asarray(np.count_nonzero(values == 0, axis=-1))
    found = np.zeros(count.shape, bool)
    candidates = count >= (2 if rule == "auto" else 1)
    if rule is None or not candidates.any():
        return found
    ordered = np.sort(values[candidates])
    stands_out = (ordered[:, 0] == 0) & (ordered > 0).any(axis=1)
    if rule == "auto":
        stands_out &= ~_has_positive_ties(ordered, count[candidates])
    found[candidates] = stands_out
    return found


def _has_positive_ties(ordered: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Whether some positive value occurs at least `count` times in each sorted row."""
    length = ordered.shape[1]
    end_of_run = np.arange(length) + count[:, None] - 1
    at_end = np.take_along_axis(ordered, np.minimum(end_of_run, length - 1), 1)
    return ((at_end == ordered) & (ordered > 0) & (end_of_run < length)).any(axis=1)


def without_zeros(values: np.ndarray, membership: np.ndarray, rule: Rule) -> np.ndarray:
    """Maxima along (*sites, time), with NaN for the zeros that `has_atom` sets apart.

    If there are none, the result is `values` itself.
    """
    all_positive = not values.size or np.fmin.reduce(values, axis=None) > RESIDUE
    if rule is None or all_positive:
        return values
    exact = with_exact_zeros(values)
    apart = exact == 0
    if not apart.any():
        return values
    for member in membership:
        times = np.flatnonzero(member)
        apart[..., times] &= has_atom(exact[..., times], rule)[..., None]
    return np.where(apart, np.nan, values) if apart.any() else values


def zero_shares(
    values: np.ndarray, sample: np.ndarray, membership: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The share p of zeros along (*sites, group), from the maxima and their nonzero `sample`."""
    present = ~np.isnan(values)
    is_zero = present & np.isnan(sample)
    counted = (weight * membership).T
    with np.errstate(invalid="ignore"):
        return is_zero @ counted / (present @ counted)


def perturbed_shares(
    values: np.ndarray, sample: np.ndarray, membership: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The share of zeros in normal replicates, along (site, replicate, group).

    Each block moves it on the logit scale, in proportion to the block's normal weight.
    """
    p = zero_shares(values, sample, membership, np.ones(values.shape[-1]))[:, None]
    counted = (weights[:, None] * membership).transpose(2, 0, 1)

    def mean_weight(chosen: np.ndarray) -> np.ndarray:
        return np.tensordot(chosen, counted, 1) / (chosen @ membership.T)[:, None]

    with np.errstate(all="ignore"):
        of_zeros = mean_weight(~np.isnan(values) & np.isnan(sample))
        of_others = mean_weight(~np.isnan(sample))
        odds_against = (1 - p) / p * np.exp(of_others - of_zeros)
        return np.where(p > 0, 1 / (1 + odds_against), p)
