"""How estimating the margins first moves the dependence's scores (Shang et al., 4).

A block moves each site's margins by its influence, and those move the total score. Adding that
to the block's own score turns the sandwich into the Godambe covariance, without any matrix over
the parameters of all sites.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dxtreme.errors import InputError
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.optimisation.optimiser import add_up_by_key
from dxtreme.kernels.maxstable.husler_reiss import add_cross_terms
from dxtreme.kernels.maxstable.pair_sums import add_rows
from dxtreme.maxstable.fitting.data import PairwiseData
from dxtreme.maxstable.fitting.likelihood import FitKey, PairLikelihood, PairTile
from dxtreme.maxstable.models import law_of, pair_scalars
from dxtreme.maxstable.pair_laws import HuslerReiss, Sample
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.parts import Partitions

_STEP = 1e-6
_BATCH_ELEMENTS = 2**15


def allows_godambe(request: PairwiseData, required: bool) -> bool:
    """Whether the margins are a likelihood fit that still has its data."""
    margins: Any = request.margins
    if isinstance(margins, str):
        possible = margins == "gev"
    else:
        has_data = margins.data is not None or not margins.uses_thresholds
        possible = margins.spec.estimation == "mle" and has_data and not margins.is_smoothed
    if required and not possible:
        raise InputError(
            "stderr='godambe' needs unsmoothed margins from a likelihood, and for thresholds "
            "their data. Use the bootstrap, or stderr='sandwich'.",
            advises=["bootstrap", "stderr"],
        )
    return possible


def corrections(
    parts: Partitions,
    likelihood: PairLikelihood,
    first_step: Any,
    points: dict[FitKey, Any],
) -> dict[FitKey, Any]:
    """What to add to the scores of each region, (time, coefficient)."""
    options = {"likelihood": likelihood, "first_step": first_step, "points": points}
    return parts.reduce(_tile_correction, functools.partial(add_up_by_key, add=sum), **options)


def _tile_correction(
    tile: PairTile, likelihood: PairLikelihood, first_step: Any, points: dict[FitKey, Any]
) -> dict[FitKey, np.ndarray]:
    """This tile's share, (time, coefficient), if its region has a fit."""
    if (key := FitKey(tile.region)) not in points:
        return {}
    layout, sample, model = likelihood.layout, tile.original, first_step.model
    cross = np.zeros((len(layout.slots), *sample.log_z.shape))
    add_cross = _add_exactly if law_of(likelihood.model) is HuslerReiss else _add_by_differences
    with np.errstate(all="ignore"):
        add_cross(cross, tile, likelihood, points[key])
    n_times = len(layout.basis)
    size, correction = max(1, _BATCH_ELEMENTS // n_times), np.zeros(layout.basis.shape)
    for rows in (slice(k, k + size) for k in range(0, cross.shape[1], size)):
        by_value = cross[layout.owner, rows, :n_times].transpose(1, 0, 2) * layout.basis.T
        data = {name: values[rows] for name, values in tile.data.items()}
        slopes, moves = first_step.log_frechet_slopes(data), first_step.influence(data)
        for times in (group.times for group in model.groups):
            by_margin = by_value[..., times] @ slopes[:, times]
            correction[times] += np.tensordot(moves[:, times], by_margin, ([0, 2], [0, 2]))
    return {key: correction}


def _add_exactly(
    cross: np.ndarray, tile: PairTile, likelihood: PairLikelihood, coef: np.ndarray
) -> None:
    """Fill `cross`: the derivative of each parameter's score in log z, (parameter, site, time)."""
    layout, sample = likelihood.layout, tile.original
    varies = any(slot.varies for slot in layout.slots.values())
    natural = layout.jets(layout.basis[sample.times if varies else [0]], coef)
    if not len(free := np.unique(layout.owner)):
        return
    found = np.zeros((len(free), *sample.log_z.shape))
    for batch in tile.pairs.batches(max(1, _BATCH_ELEMENTS // len(sample.times))):
        (a,) = pair_scalars(likelihood.model, natural, batch.offset)
        ones = np.ones((len(batch.east), len(sample.times)))
        chain = np.stack([a.first.get(k, 0.0) * ones for k in free], axis=1)
        rows = batch.first, batch.second, batch.class_start, tile.site_weight
        add_cross_terms(sample.log_z, sample.inv_z, *rows, a.value * ones, chain, found)
    cross[free] = found


def _add_by_differences(
    cross: np.ndarray, tile: PairTile, likelihood: PairLikelihood, coef: np.ndarray
) -> None:
    """Add the cross derivatives by finite differences, for any law at three times the cost."""
    shifts = [(0, 0), (1, 0), (0, 1)]
    terms = tile.pairs, tile.site_weight, tile.original
    for each in stencils(likelihood, *terms, coef, _STEP, shifts):
        for side, shift in enumerate(shifts[1:]):
            each.add_cross(cross, side, each.terms[shift], each.terms[0, 0])
    cross /= _STEP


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
