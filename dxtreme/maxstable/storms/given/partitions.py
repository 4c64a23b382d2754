"""Which of the given maxima share a storm (Dombry, Eyi-Minko and Ribatet 2013, section 3)."""

from dataclasses import dataclass, field

import numpy as np
import scipy  # It loads a subpackage on first use, and `stats` is slow to load.
from scipy.special import logsumexp

from dxtreme.maxstable.storms.given.spectral import Remainder, Spectral, below

Block = frozenset[int]
# The points that estimate a chance of staying under the other maxima, and that propose a draw.
_POINTS, _PROPOSALS = 256, 512
# The sweeps of the Gibbs sampler before the first partition, and between two.
_WARMUP, _THIN = 30, 3


@dataclass
class Scenarios:
    """The distribution of the storms that caused the given maxima."""

    spectral: Spectral
    log_z: np.ndarray
    rng: np.random.Generator
    _weights: dict[Block, float] = field(default_factory=lambda: {frozenset(): 0.0})

    def __post_init__(self) -> None:
        # One set of points for all blocks, so that the sampler has one fixed target.
        points = scipy.stats.qmc.Sobol(len(self.log_z) + 1, rng=self.rng).random(_POINTS).T
        self._points = points.clip(1e-12, 1 - 1e-12)

    def partitions(self, n: int) -> list[list[Block]]:
        """Draw `n` groupings of the sites by storm, with the Gibbs sampler of Dombry et al.

        Each step moves one site from its block to another.
        """
        blocks, kept = [frozenset([k]) for k in range(len(self.log_z))], []
        for sweep in range(_WARMUP + _THIN * n):
            for site in range(len(self.log_z)):
                others = [*filter(None, (block - {site} for block in blocks)), frozenset()]
                gains = [self._weight(block | {site}) - self._weight(block) for block in others]
                chosen = np.argmax(gains + self.rng.gumbel(size=len(gains)))
                others[chosen] |= {site}
                blocks = list(filter(None, others))
            if sweep >= _WARMUP and (sweep - _WARMUP) % _THIN == 0:
                kept.append(blocks)
        return kept

    def storm(self, block: Block) -> tuple[int, np.ndarray]:
        """Draw the storm of one block of sites, and return its anchor and its coordinates.

        It equals the maxima at the block's sites, and stays under those at all the others.
        """
        known, rest, values, law = self._law(block)
        uniform = self.rng.random((len(rest) + 1, _PROPOSALS)).clip(1e-300)
        draws, log_weight = below(law, values[rest], uniform)
        values[rest] = draws[:, np.argmax(log_weight + self.rng.gumbel(size=_PROPOSALS))]
        return known[0], values

    def _law(self, block: Block) -> tuple[list[int], list[int], np.ndarray, Remainder]:
        known = sorted(block)
        values = self.spectral.coordinates(self.log_z - self.log_z[known[0]])
        # The sites most likely to be passed come first, which steadies the weights.
        order = np.argsort(self.spectral.gamma[known].min(axis=0) + self.log_z)
        rest = [k for k in order.tolist() if k not in block]
        return known, rest, values, self.spectral.remainder(known, values[known], rest)

    def _weight(self, block: Block) -> float:
        """log of a block's intensity times its chance of staying under the other maxima.

        The factor 1 / z of every site is left out, since all partitions have it.
        """
        if block not in self._weights:
            known, rest, values, law = self._law(block)
            chance = logsumexp(below(law, values[rest], self._points)[1]) - np.log(_POINTS)
            dof = self.spectral.dof
            jacobian = np.log(values[known[1:]] / dof).sum() if dof else 0.0
            self._weights[block] = law.log_density + jacobian - self.log_z[known[0]] + chance
        return self._weights[block]
