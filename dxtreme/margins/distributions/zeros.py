"""Blocks whose extreme is zero, as in years without rain, snow or flow. Arrays in, arrays out.

A share p of the blocks is zero, and the GEV G describes the others, so that maxima have the
distribution F = p + (1 - p) G. Minima are negated, which puts their zeros at the top: under 0,
F = (1 - p) G. `sign` is -1 for minima, and z is -1 / log of either distribution.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import xlogy

from dxtreme.errors import InputError
from dxtreme.margins.distributions import gev as distribution
from dxtreme.margins.model import MarginModel

#: The variable of a fit that holds p.
ZERO_PROBABILITY = "zero_probability"
#: "auto" sets zeros apart where they stand out, True wherever there are any, and None nowhere.
Rule = str | bool | None

#: Unpacking and taking differences turn a zero into a residue such as 1e-17. A value counts as zero
#: if it is no larger than this, both as a number and as a share of the largest in its series.
RESIDUE = 1e-5

# The shares of the critical deviance that a profile gives to p are the squares of these sines.
# Angles 10 degrees apart miss the furthest limit by at most 0.4% of its distance.
_SINES = np.sin(np.radians(np.r_[-89, -80:81:10, 89]))


def zero_settings(zeros: Any) -> dict[str, Rule]:
    """Check the argument `zeros` of `fit_gev`, and return the settings to store.

    They are empty for the default.
    """
    if isinstance(zeros, str) and zeros == "auto":
        return {}
    if not (zeros is None or isinstance(zeros, bool | np.bool_)):
        raise InputError(f"zeros must be 'auto', True or None, not {zeros!r}.")
    return {"zeros": True if zeros else None}


def with_exact_zeros(values: np.ndarray) -> np.ndarray:
    """Series along the last axis, with 0 in place of each residue of one."""
    size = np.abs(values)
    if not (small := size <= RESIDUE).any():
        return values
    small &= size <= RESIDUE * np.fmax.reduce(size, axis=-1, keepdims=True)
    return np.where(small, 0, values)


def has_atom(values: np.ndarray, rule: Rule = "auto") -> np.ndarray:
    """Whether the zeros of each series along the last axis get a probability of their own.

    They do only if all its other values are positive. Rounded readings tie at any value, so under
    "auto" zero must also be more common than every other one. The zeros must be exact.
    """
    count = np.count_nonzero(values == 0, axis=-1)
    found = np.array(count >= (2 if rule == "auto" else 1)) & (rule is not None)
    if not found.any():
        return found
    found, ordered = np.array(found), np.sort(values[found])
    stands_out = (ordered[:, 0] == 0) & (ordered > 0).any(axis=1)
    if rule == "auto":
        # A run of ties is as long as the zeros' if a value comes again that many places on.
        ahead = np.arange(ordered.shape[1]) + np.asarray(count)[found][:, None] - 1
        later = np.take_along_axis(ordered, np.minimum(ahead, ordered.shape[1] - 1), 1)
        stands_out &= ~((later == ordered) & (ordered > 0) & (ahead < ordered.shape[1])).any(axis=1)
    found[found.copy()] = stands_out
    return found


def without_zeros(values: np.ndarray, model: MarginModel, rule: Rule = "auto") -> np.ndarray:
    """Maxima along (*sites, time), with NaN for the zeros that `has_atom` sets apart."""
    if rule is None:
        return values
    exact = with_exact_zeros(values)
    if not (apart := exact == 0).any():
        return values
    for group in model.groups:
        apart[..., group.times] &= has_atom(exact[..., group.times], rule)[..., None]
    return np.where(apart, np.nan, values) if apart.any() else values


def zero_shares(
    values: np.ndarray, sample: np.ndarray, model: MarginModel, weight: np.ndarray
) -> np.ndarray:
    """The share p of zeros along (*sites, group), from the maxima and their nonzero `sample`."""
    present, counted = ~np.isnan(values), (weight * model.membership).T
    with np.errstate(invalid="ignore"):
        return (present & np.isnan(sample)) @ counted / (present @ counted)


def with_atom(log_z: np.ndarray, p: np.ndarray, sign: float) -> np.ndarray:
    """Convert log z under the GEV G to log z under F, which includes the zeros."""
    with np.errstate(all="ignore"):
        rate = np.exp(-log_z)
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


def log_frechet(y: Any, location: Any, scale: Any, shape: Any, p: Any, sign: float) -> np.ndarray:
    """log z of levels under F. For minima they are negated, and a zero counts as reaching 0."""
    log_z = with_atom(distribution.log_frechet(y, location, scale, shape), p, sign)
    return np.where((p > 0) & (sign * y < 0) & (log_z == log_z), -sign * np.inf, log_z)


def from_log_frechet(
    log_z: Any, location: Any, scale: Any, shape: Any, p: Any, sign: float
) -> np.ndarray:
    """The quantiles of F, negated for minima."""
    positive = without_atom(log_z, p, sign)
    y = distribution.from_log_frechet(positive, location, scale, shape)
    return np.where((p > 0) & (y == y) & ((positive == -sign * np.inf) | (sign * y < 0)), 0.0, y)


def standardise(
    model: MarginModel, values: np.ndarray, coef: np.ndarray, p: np.ndarray, weight: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """Like `MarginModel.log_frechet`, under F. Zeros get the middle of their probabilities."""
    if not (p > 0).any():
        return model.log_frechet(values, coef, weight)
    fitted = np.isfinite(coef).all(axis=-1)
    p, fitted = (x[..., model.membership.argmax(axis=0)] for x in (p, fitted))
    counted = True if weight is None else weight > 0
    zero = (with_exact_zeros(values) <= 0) & (p > 0) & fitted & counted
    log_z, outside = model.log_frechet(np.where(zero, np.nan, values), coef, weight)
    with np.errstate(divide="ignore"):
        middle = -np.log(-np.log(p / 2 if model.sign > 0 else 1 - p / 2))
    return np.where(zero, middle, with_atom(log_z, p, model.sign)), outside


def unstandardise(
    model: MarginModel, log_z: np.ndarray, coef: np.ndarray, p: np.ndarray
) -> np.ndarray:
    """The inverse of `standardise`: values on the scale of the data."""
    location, scale, shape = np.moveaxis(model.block_parameters(coef), -2, 0)
    by_time = p[..., model.membership.argmax(axis=0)]
    return model.sign * from_log_frechet(log_z, location, scale, shape, by_time, model.sign) + 0.0


def atom_slope(log_z: np.ndarray, p: np.ndarray, sign: float) -> np.ndarray:
    """The derivative of `with_atom` in log z, and 0 where log z is not finite."""
    with np.errstate(all="ignore"):
        mixed = with_atom(log_z, p, sign)
        odds = 1.0 if sign < 0 else (1 - p) * np.exp(np.exp(-mixed) - np.exp(-log_z))
        return np.nan_to_num(odds * np.exp(mixed - log_z), posinf=0)


def perturbed_shares(
    values: np.ndarray, sample: np.ndarray, model: MarginModel, weights: np.ndarray
) -> np.ndarray:
    """The share of zeros in normal replicates, along (site, replicate, group).

    Each block moves it on the logit scale, in proportion to the block's normal weight.
    """
    p = zero_shares(values, sample, model, np.ones(values.shape[-1]))[:, None]
    counted = (weights[:, None] * model.membership).transpose(2, 0, 1)
    kinds = ~np.isnan(values) & np.isnan(sample), ~np.isnan(sample)
    with np.errstate(all="ignore"):
        zero, other = (
            np.tensordot(kind, counted, 1) / (kind @ model.membership.T)[:, None] for kind in kinds
        )
        return np.where(p > 0, 1 / (1 + (1 - p) / p * np.exp(other - zero)), p)


def widest_limits(
    limits_at: Callable[[np.ndarray, float], np.ndarray],
    log_z: np.ndarray,
    p: np.ndarray,
    n: np.ndarray,
    sign: float,
    critical: float,
) -> np.ndarray:
    """Profile limits of a level under F along (site, case, 2), over both G and p.

    The likelihood is that of G times a binomial one for the zeros among `n` blocks. So the limits
    are the furthest that G reaches with whatever part of the `critical` deviance p leaves to it.
    `limits_at(log_z, deviance)` gives those of G, and `p` and `n` are columns.
    """
    found = []
    for sine in _SINES:
        positive = without_atom(log_z, _binomial_limit(p, n, sine * critical**0.5), sign)
        limits = limits_at(positive, (1 - sine**2) * critical)
        found.append(np.where(np.isinf(positive)[..., None] | (sign * limits < 0), 0.0, limits))
    each = np.array(found)
    widest = np.stack([np.fmin.reduce(each[..., 0]), np.fmax.reduce(each[..., 1])], axis=-1)
    return np.where(np.isnan(each[len(each) // 2]), np.nan, widest)


def _binomial_limit(p: np.ndarray, n: np.ndarray, root: float) -> np.ndarray:
    """The probability at which the binomial deviance has this signed root, by bisection."""
    inside, outside = p, np.full(p.shape, float(root > 0))
    for _ in range(40):
        q = 0.5 * (inside + outside)
        near = 2 * n * (xlogy(p, p / q) + xlogy(1 - p, (1 - p) / (1 - q))) < root**2
        inside, outside = np.where(near, q, inside), np.where(near, outside, q)
    return inside


def return_level(period: np.ndarray, *parts: np.ndarray, sign: float) -> np.ndarray:
    """`distribution.return_level` under F, from location, scale, shape, p and count."""
    location, scale, shape, p, count = parts
    if not (p > 0).any():
        return distribution.return_level(period, location, scale, shape, count)
    law: dict[str, Any] = {"location": location, "scale": scale, "shape": shape, "p": p}
    quantile, reduced = (
        functools.partial(f, **law, sign=sign) for f in (from_log_frechet, log_frechet)
    )
    return distribution.level_of_year(period, count, quantile, reduced)


def return_period(level: np.ndarray, *parts: np.ndarray, sign: float) -> np.ndarray:
    """`distribution.return_period` under F, from location, scale, shape, p and count."""
    location, scale, shape, p, count = parts
    log_z = log_frechet(np.asarray(level)[..., None], location, scale, shape, p, sign)
    return distribution.period_of_year(log_z, count)
