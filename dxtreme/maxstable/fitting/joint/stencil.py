"""Derivatives of the pairwise likelihood in the standardised values, by finite differences.

The kernels differentiate only in the parameters. Here they run on shifted copies of log z.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dxtreme.inference.optimisation.jets import Jet
from dxtreme.kernels.maxstable.scatter import add_rows
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.fitting.tile import Sample
from dxtreme.maxstable.models.base import (
    law_of,
    pair_scalars,
)
from dxtreme.parallel.pairs import Pairs

# Pairs times blocks in a batch, which then stays in the cache.
_BATCH_TERMS = 2**15


class Stencil(NamedTuple):
    """The terms of some pairs, with each site's log z shifted by 0, +step or -step."""

    first: np.ndarray
    second: np.ndarray
    #: By the two shifts: the kernel's results along (result, pair, time).
    terms: Mapping[tuple[int, int], np.ndarray]
    #: For each of the law's scalars, its derivative in each parameter's predictor.
    chains: list[dict[int, np.ndarray]]

    def add_cross(
        self, cross: np.ndarray, side: int, ahead: np.ndarray, behind: np.ndarray
    ) -> None:
        """Add a difference of the slopes to `cross`, which is (parameter, site, time)."""
        rows = (self.first, self.second)[side]
        for m, chain in enumerate(self.chains, 1):
            change = ahead[m] - behind[m]
            for k, factor in chain.items():
                add_rows(cross[k], rows, change * factor)


def stencils(
    likelihood: PairLikelihood,
    pairs: Pairs,
    site_weight: np.ndarray,
    sample: Sample,
    coef: np.ndarray,
    step: float,
    shifts: list[tuple[int, int]],
) -> Iterator[Stencil]:
    """Yield a `Stencil` for each batch of pairs. A shift is 0, 1 or -1 for each of its sites."""
    model, layout, n_sites = likelihood.model, likelihood.layout, len(sample.log_z)
    levels = sorted({level for shift in shifts for level in shift})
    log_z = np.concatenate([sample.log_z + level * step for level in levels])
    shifted = Sample(log_z, np.exp(-log_z), sample.weight, sample.times)
    weight, varies = np.tile(site_weight, len(levels)), any(s.varies for s in layout.slots.values())
    natural = layout.jets(layout.basis[sample.times if varies else [0]], coef)
    size = max(1, _BATCH_TERMS // len(sample.times))
    for group in pairs.batches(size):
        scalars = pair_scalars(model, natural, group.offset)
        for start in range(group.class_start[0], group.class_start[-1], size):
            chosen = np.arange(start, min(start + size, group.class_start[-1]))
            kind = np.searchsorted(group.class_start, chosen, side="right") - 1
            first, second = pairs.first[chosen], pairs.second[chosen]
            values, terms = [_of_pairs(scalar.value, kind) for scalar in scalars], {}
            for shift in shifts:
                rows = (
                    r + np.uint32(n_sites * levels.index(k))
                    for r, k in zip((first, second), shift, strict=True)
                )
                terms[shift] = law_of(model).sums(
                    values, (*rows, np.arange(len(kind) + 1)), weight, shifted, True
                )
            yield Stencil(first, second, terms, [_chain(scalar, kind) for scalar in scalars])


def _of_pairs(values: np.ndarray, kind: np.ndarray) -> np.ndarray:
    return values[kind] if np.ndim(values) == 2 else values


def _chain(scalar: Jet, kind: np.ndarray) -> dict[int, np.ndarray]:
    return {k: _of_pairs(slope, kind) for k, slope in scalar.first.items()}
