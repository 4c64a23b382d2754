"""Exact simulation of max-stable fields (Dombry, Engelke and Oesting 2016, Algorithm 1)."""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary.normals import fill_normal, state_words
from dxtreme.kernels.maxstable.coarse import Coarse, fill_bounds
from dxtreme.kernels.options import Array, helper, inline, kernel

# So many of the nearest sites are tried one by one, before all are bounded at once.
_NEAR = 12

# Whether it is extremal-t, its log z and Gaussian value at its origin, its strength and spread.
_Storm = tuple[bool, float, float, float, float]


class Gaussian(NamedTuple):
    """The Gaussian field from which a max-stable one is built."""

    #: A lower-triangular root of the covariance, (site, rank).
    factor: Array
    #: The semivariogram, (site, site). For unit variance, that is one less the correlation.
    semivariogram: Array
    #: Row k lists the sites before k, nearest first.
    nearest: Array
    #: Whether the max-stable field is extremal-t, or else of Brown-Resnick type.
    student: bool


@helper
def gaussian_value(factor: Array, site: int, noise: Array) -> float:
    """The Gaussian field at one site, from the noise of that site and the earlier ones."""
    total = 0.0
    for k in range(min(site + 1, factor.shape[1])):
        total += factor[site, k] * noise[k]
    return total


@inline
def log_spectral(
    student: bool, here: float, origin: float, semivariogram: float, strength: float, spread: float
) -> float:
    """The function that is 1 at its origin (their Propositions 4 and 5), from Gaussian values."""
    if not student:
        return spread * (here - origin) - strength * semivariogram
    correlation = 1.0 - semivariogram
    t = correlation + spread * (here - correlation * origin)
    return strength * math.log(t) if t > 0.0 else -np.inf


def draw_fields(
    gaussian: Gaussian,
    strengths: Array,
    rng: np.random.Generator,
    ceiling: Array,
    coarse: Coarse | None = None,
) -> tuple[Array, Array]:
    """Logarithms of unit Frechet fields, (field, site), and which event set each value.

    A field's strength is its degrees of freedom if extremal-t, and else a factor of the
    semivariogram. Only storms that stay under `ceiling` at the first sites count. Those sites get
    its values. `coarse` is that of the Gaussian's factor, for callers that come back often.
    """
    coarse = Coarse.of(gaussian.factor) if coarse is None else coarse
    return _draw_fields(gaussian, coarse, strengths, rng, state_words(rng), ceiling)


@kernel
def _draw_fields(
    gaussian: Gaussian,
    coarse: Coarse,
    strengths: Array,
    rng: np.random.Generator,
    words: Array,
    ceiling: Array,
) -> tuple[Array, Array]:
    """A proposal from site k is refused if it exceeds the field at an earlier site.

    Most are, and nearly always at a close one. So a Gaussian value is computed only at the nearest
    sites, and where its bound does not rule it out.
    """
    factor, gamma, nearest, student = gaussian
    n_sites, rank = factor.shape
    fields, noise = np.full((len(strengths), n_sites), -np.inf), np.zeros(rank)
    events = np.zeros(fields.shape, np.int32)
    rounded, bounds = np.zeros(len(coarse.unit), np.int16), np.empty(len(coarse.unit))
    for t, strength in enumerate(strengths):
        field = fields[t]
        for k in range(len(ceiling)):
            field[k] = ceiling[k]
        for k in range(len(ceiling), n_sites):
            arrival = rng.standard_exponential()
            while -math.log(arrival) > field[k]:
                fill_normal(rng, words, noise, 0, min(k + 1, rank))
                origin = gaussian_value(factor, k, noise)
                spread = math.sqrt(1.0 / rng.chisquare(strength + 1.0) if student else strength)
                storm = student, -math.log(arrival), origin, strength, spread
                refused = _exceeds_near(
                    factor, gamma[k], nearest[k, : min(k, _NEAR)], noise, storm, field
                )
                if not refused and k > _NEAR:
                    fill_bounds(coarse, noise, 0, k, rounded, bounds)
                    refused = _exceeds_any(factor, gamma[k], bounds[:k], noise, storm, field)
                if not refused:
                    fill_normal(rng, words, noise, k + 1, rank)
                    fill_bounds(coarse, noise, k, n_sites, rounded, bounds)
                    _raise_field(factor, gamma[k], bounds, noise, storm, field, events[t], k)
                arrival += rng.standard_exponential()
    return fields, events


@inline
def _height(storm: _Storm, here: float, semivariogram: float) -> float:
    """The storm's log z at a site, which rises with the Gaussian value `here`."""
    student, level, origin, strength, spread = storm
    return level + log_spectral(student, here, origin, semivariogram, strength, spread)


@helper
def _exceeds_near(
    factor: Array, gamma: Array, sites: Array, noise: Array, storm: _Storm, field: Array
) -> bool:
    for n in range(len(sites)):
        i = np.int64(sites[n])
        if _height(storm, gaussian_value(factor, i, noise), gamma[i]) >= field[i]:
            return True
    return False


@helper
def _next_open(gamma: Array, bounds: Array, storm: _Storm, field: Array, first: int) -> int:
    """The first site from `first` on that its bound does not rule out, or else the end."""
    for i in range(max(first, 0), len(bounds)):
        if _height(storm, bounds[i], gamma[i]) >= field[i]:
            return i
    return len(bounds)


@helper
def _exceeds_any(
    factor: Array, gamma: Array, bounds: Array, noise: Array, storm: _Storm, field: Array
) -> bool:
    i = _next_open(gamma, bounds, storm, field, 0)
    while i < len(bounds):
        if _height(storm, gaussian_value(factor, i, noise), gamma[i]) >= field[i]:
            return True
        i = _next_open(gamma, bounds, storm, field, i + 1)
    return False


@helper
def _raise_field(
    factor: Array,
    gamma: Array,
    bounds: Array,
    noise: Array,
    storm: _Storm,
    field: Array,
    events: Array,
    k: int,
) -> None:
    j = _next_open(gamma, bounds[: len(field)], storm, field, k)
    while j < len(field):
        height = _height(storm, gaussian_value(factor, j, noise), gamma[j])
        if height > field[j]:
            field[j], events[j] = height, k
        j = _next_open(gamma, bounds[: len(field)], storm, field, j + 1)
