"""How estimating the margins first moves the dependence's scores (Shang et al., 4).

A block moves each site's margins by its influence, and those move the total score. Adding that
to the block's own score turns the sandwich into the Godambe covariance, without any matrix over
the parameters of all sites.
"""

import functools
from typing import Any

import numpy as np

from dxtreme.errors import InputError
from dxtreme.inference.optimisation.optimiser import add_up_by_key
from dxtreme.kernels.maxstable.husler_reiss import add_cross_terms
from dxtreme.maxstable.fitting.data import PairwiseData
from dxtreme.maxstable.fitting.joint.stencil import stencils
from dxtreme.maxstable.fitting.likelihood import FitKey, PairLikelihood
from dxtreme.maxstable.fitting.tile import PairTile
from dxtreme.maxstable.models.base import law_of, pair_scalars
from dxtreme.maxstable.models.laws import HuslerReiss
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
