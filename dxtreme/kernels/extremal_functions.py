"""Exact simulation of max-stable fields (Dombry, Engelke and Oesting 2016, Algorithm 1)."""

import math

import numpy as np

from dxtreme.kernels.options import Array, helper, kernel


@helper
def _gaussian(factor: Array, site: int, noise: Array) -> float:
    total = 0.0
    for k in range(min(site + 1, factor.shape[1])):
        total += factor[site, k] * noise[k]
    return total


@kernel
def brown_resnick_field(
    factor: Array, semivariogram: Array, nearest: Array, rng: np.random.Generator
) -> Array:
    """The logarithm of one unit Frechet field.

    `factor` is a lower-triangular root of the Gaussian covariance, (site, rank), and row k of
    `nearest` lists the sites before k, nearest first. A proposal from site k is refused if it
    exceeds the field at an earlier site. Most are, and nearly always at a close one, so each
    Gaussian value is computed only when it is needed.
    """
    n_sites, rank = factor.shape
    field, noise = np.full(n_sites, -np.inf), np.zeros(rank)
    for k in range(n_sites):
        arrival = rng.standard_exponential()
        while -math.log(arrival) > field[k]:
            for m in range(min(k + 1, rank)):
                noise[m] = rng.standard_normal()
            level = -math.log(arrival) - _gaussian(factor, k, noise)
            for i in nearest[k, :k]:
                if level + _gaussian(factor, np.int64(i), noise) - semivariogram[k, i] >= field[i]:
                    break
            else:
                for m in range(k + 1, rank):
                    noise[m] = rng.standard_normal()
                for j in range(k, n_sites):
                    value = level + _gaussian(factor, j, noise) - semivariogram[k, j]
                    field[j] = max(field[j], value)
            arrival += rng.standard_exponential()
    return field
