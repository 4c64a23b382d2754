"""One storm's law at some sites, given its values at others.

A storm is described from an anchor site. For a model of Brown-Resnick type its coordinates are
log(z / z_anchor), which are Gaussian. For extremal-t they are (z / z_anchor) ** (1 / dof), which
follow Student's law, and stand for z = 0 where they are negative (Ribatet 2013).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri, gammaln, log_ndtr, ndtri_exp

from dxtreme.errors import InputError

# Conditioning has left a site no freedom if its variance is this share of what it was.
_DETERMINED = 1e-6


class Remainder(NamedTuple):
    """The law of a storm's coordinates at further sites: mean + spread * root @ normal."""

    mean: np.ndarray
    root: np.ndarray
    #: For Student's law, spread is sqrt(squares / chi-square with `dof`). Otherwise dof is 0.
    squares: float
    dof: float
    #: The logarithm of the density of the coordinates that were given.
    log_density: float

    def spreads(self, uniform: np.ndarray) -> np.ndarray:
        """The random scale of Student's law at each uniform number, or 1 for a Gaussian law."""
        return np.sqrt(self.squares / chdtri(self.dof, uniform)) if self.dof else uniform**0


@dataclass(frozen=True)
class Spectral:
    """The storms of a model at the conditioning sites."""

    #: Their semivariogram, (site, site).
    gamma: np.ndarray
    #: The degrees of freedom of extremal-t, or 0.
    dof: float

    def coordinates(self, log_ratio: np.ndarray) -> np.ndarray:
        """A storm's coordinates, as the module defines them, from log(z / z_anchor)."""
        return np.exp(log_ratio / self.dof) if self.dof else log_ratio

    def log_ratio(self, coordinates: np.ndarray) -> np.ndarray:
        """The inverse of `coordinates`."""
        with np.errstate(divide="ignore"):
            return self.dof * np.log(np.maximum(coordinates, 0)) if self.dof else coordinates

    def moments(self, gamma: np.ndarray, anchor: int) -> tuple[np.ndarray, np.ndarray]:
        """Means at some sites, and covariances with the conditioning ones, from rows of `gamma`."""
        own, theirs = gamma[:, [anchor]], self.gamma[anchor]
        if self.dof:
            return 1 - own[:, 0], 1 - gamma - (1 - own) * (1 - theirs)
        return -own[:, 0], own + theirs - gamma

    def remainder(self, known: list[int], values: np.ndarray, rest: list[int]) -> Remainder:
        """The law at `rest`, given coordinates at `known`, whose first is the anchor."""
        order, k = [*known[1:], *rest], len(known) - 1
        mean, covariance = self.moments(self.gamma[order], known[0])
        root = _root(covariance[:, order])
        scores = (
            solve_triangular(root[:k, :k], values[1:] - mean[:k], lower=True) if k else mean[:0]
        )
        squares, log_root = scores @ scores, np.log(root.diagonal()[:k]).sum()
        log_density = -0.5 * (squares + k * np.log(2 * np.pi)) - log_root
        if dof := self.dof and self.dof + 1 + k:
            log_density = gammaln(dof / 2) - gammaln((dof - k) / 2) - 0.5 * k * np.log(np.pi)
            log_density -= log_root + 0.5 * dof * np.log1p(squares)
        shifted = mean[k:] + root[k:, :k] @ scores
        return Remainder(shifted, root[k:, k:], 1 + squares, dof, log_density)

    def extended(
        self, gamma: np.ndarray, field: np.ndarray, anchor: int, values: np.ndarray, uniform: float
    ) -> np.ndarray:
        """A storm's log ratios at all sites, by kriging from its coordinates at the first ones.

        `gamma` is from all sites to those, and `field` is one draw of the model's Gaussian field.
        """
        others = [k for k in range(len(values)) if k != anchor]
        mean, covariance = self.moments(gamma, anchor)
        law = self.remainder([anchor, *others], values[[anchor, *others]], [])
        free = law.spreads(np.asarray(uniform)) * (
            field - field[anchor] * (mean if self.dof else 1)
        )
        misfit = (values - (mean + free)[: len(values)])[others]
        weights = np.linalg.solve(covariance[np.ix_(others, others)], misfit)
        return self.log_ratio(mean + free + covariance[:, others] @ weights)


def below(law: Remainder, limits: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws that stay under the limits, and the logarithms of their weights (Genz 1992).

    The mean weight is the chance of staying under. `uniform` is (1 + site, draw).
    """
    spread, noise = law.spreads(uniform[0]), np.zeros((len(limits), uniform.shape[1]))
    room, log_weight = (limits - law.mean)[:, None] / spread, np.zeros(uniform.shape[1])
    for k, row in enumerate(law.root):
        log_chance = log_ndtr((room[k] - row[:k] @ noise[:k]) / row[k])
        noise[k] = ndtri_exp(log_chance + np.log(uniform[1 + k]))
        log_weight += log_chance
    return law.mean[:, None] + spread * (law.root @ noise), log_weight


def _root(covariance: np.ndarray) -> np.ndarray:
    try:
        root = np.linalg.cholesky(covariance)
        if (root.diagonal() ** 2 > _DETERMINED * covariance.diagonal()).all():
            return root
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        "In this model the values at some of these sites fix those at the others, as when two are "
        "in one place, or a Smith storm is given at over three. Give fewer, or use a rougher model."
    )
