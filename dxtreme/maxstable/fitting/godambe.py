"""How estimating the margins first moves the dependence's scores (Shang et al., 4).

A block moves each site's margins by its influence, and those move the total score. Adding that
to the block's own score turns the sandwich into the Godambe covariance, without any matrix over
the parameters of all sites.
"""

from typing import Any

import numpy as np

from dxtreme.errors import InputError
from dxtreme.maxstable.fitting.data import PairwiseData
from dxtreme.maxstable.fitting.joint.stencil import stencils
from dxtreme.maxstable.fitting.likelihood import FitKey, PairLikelihood
from dxtreme.maxstable.fitting.tile import PairTile
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan

_STEP = 1e-6


def allows_godambe(request: PairwiseData, required: bool) -> bool:
    """Whether the margins are a likelihood fit that still has its data."""
    margins: Any = request.margins
    if isinstance(margins, str):
        possible = margins == "gev"
    else:
        has_data = margins.evidence is not None or not margins.uses_thresholds
        possible = margins.settings["method"] == "mle" and has_data and not margins.is_smoothed
    if required and not possible:
        raise InputError(
            "stderr='godambe' needs unsmoothed margins from a likelihood, and for thresholds "
            "their data. Use the bootstrap, or stderr='sandwich'."
        )
    return possible


def corrections(
    parts: Partitions,
    plan: Plan,
    likelihood: PairLikelihood,
    first_step: Any,
    points: dict[FitKey, Any],
) -> dict[FitKey, Any]:
    """What to add to the scores of each region, (time, coefficient)."""
    regions = {key.region: point for key, point in points.items()}
    shares = parts.collect(
        _tile_correction, likelihood=likelihood, first_step=first_step, points=regions
    )
    pairs = list(zip(plan.regions, shares, strict=True))
    return {key: sum(share for region, share in pairs if region == key.region) for key in points}


def _tile_correction(
    tile: PairTile, likelihood: PairLikelihood, first_step: Any, points: dict[int, np.ndarray]
) -> np.ndarray | None:
    """This tile's share, (time, coefficient), or None if its region has no fit."""
    if tile.region not in points:
        return None
    layout, sample, model = likelihood.layout, tile.original, first_step.model
    cross = np.zeros((len(layout.slots), *sample.log_z.shape))
    shifts = [(0, 0), (1, 0), (0, 1)]
    with np.errstate(all="ignore"):
        for each in stencils(
            likelihood, tile.pairs, tile.site_weight, sample, points[tile.region], _STEP, shifts
        ):
            for side, shift in enumerate(shifts[1:]):
                each.add_cross(cross, side, each.terms[shift], each.terms[0, 0])
    n_times = len(layout.basis)
    by_value = cross[layout.owner, :, :n_times].transpose(1, 0, 2) * layout.basis.T / _STEP
    slopes = first_step.log_frechet_slopes(tile.data)
    moves, correction = first_step.influence(tile.data), np.zeros(layout.basis.shape)
    for group in model.groups:
        by_margin = by_value[..., group.times] @ slopes[:, group.times]
        correction[group.times] = np.tensordot(moves[:, group.times], by_margin, ([0, 2], [0, 2]))
    return correction
