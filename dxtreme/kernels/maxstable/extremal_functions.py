"""Exact simulation of max-stable fields (Dombry, Engelke and Oesting 2016, Algorithm 1)."""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.options import Array, helper, kernel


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


@helper
def log_spectral(
    student: bool, here: float, origin: float, semivariogram: float, strength: float, spread: float
) -> float:
    """The function that is 1 at its origin (their Propositions 4 and 5), from Gaussian values."""
    if not student:
        return spread * (here - origin) - strength * semivariogram
    correlation = 1.0 - semivariogram
    t = correlation + spread * (here - correlation * origin)
    return strength * math.log(t) if t > 0.0 else -np.inf


@kernel
def draw_fields(
    gaussian: Gaussian, strengths: Array, rng: np.random.Generator, ceiling: Array
) -> tuple[Array, Array]:
    """Logarithms of unit Frechet fields, (field, site), and which event set each value.

    A field's strength is its degrees of freedom if extremal-t, and else a factor of the
    semivariogram. A proposal from site k is refused if it exceeds the field at an earlier site.
    Most are, and nearly always at a close one, so each Gaussian value is computed only when it
    is needed.

    Only storms that stay under `ceiling` at the first sites count. Those sites get its values.
    """
    factor, gamma, nearest, student = gaussian
    n_sites, rank = factor.shape
    fields, noise = np.full((len(strengths), n_sites), -np.inf), np.zeros(rank)
    events = np.zeros(fields.shape, np.int32)
    for t, strength in enumerate(strengths):
        field = fields[t]
        for k in range(len(ceiling)):
            field[k] = ceiling[k]
        for k in range(len(ceiling), n_sites):
            arrival = rng.standard_exponential()
            while -math.log(arrival) > field[k]:
                level = -math.log(arrival)
                for m in range(min(k + 1, rank)):
                    noise[m] = rng.standard_normal()
                origin = gaussian_value(factor, k, noise)
                spread = math.sqrt(1.0 / rng.chisquare(strength + 1.0) if student else strength)
                for i in nearest[k, :k]:
                    here = gaussian_value(factor, np.int64(i), noise)
                    rise = log_spectral(student, here, origin, gamma[k, i], strength, spread)
                    if level + rise >= field[i]:
                        break
                else:
                    for m in range(k + 1, rank):
                        noise[m] = rng.standard_normal()
                    for j in range(k, n_sites):
                        here = gaussian_value(factor, j, noise)
                        rise = log_spectral(student, here, origin, gamma[k, j], strength, spread)
                        if level + rise > field[j]:
                            field[j], events[t, j] = level + rise, k
                arrival += rng.standard_exponential()
    return fields, events
