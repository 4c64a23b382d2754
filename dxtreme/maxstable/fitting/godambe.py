"""Standard errors that allow for the margins having been estimated first (Shang et al., 4).

A block moves each site's margins by its influence, and those move the total score. Adding that
to the block's own score turns the sandwich into the Godambe covariance, without any matrix over
the parameters of all sites.

This needs the derivatives of the likelihood in the standardised values, and so does the joint fit.
`stencils` gives them for any law, by running its kernel on shifted copies of log z.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import Layout
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.optimisation.optimiser import Evaluation, add_up, add_up_by_key
from dxtreme.kernels.maxstable.pair_sums import add_rows
from dxtreme.maxstable.fitting.data import PairwiseData
from dxtreme.maxstable.fitting.likelihood import FitKey, PairLikelihood, PairTile
from dxtreme.maxstable.models import Jets, law_of, pair_scalars
from dxtreme.maxstable.pair_laws import Cross, HuslerReiss, Sample
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.parts import Partitions

# The shift of log z in a finite difference.
_STEP = 1e-6
# The values in one array of a batch, which then stays in the cache.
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


class Scored(NamedTuple):
    """A likelihood at one point, with its scores."""

    evaluation: Evaluation
    #: What the estimation of the margins adds to the scores, (time, coefficient); or 0.
    from_margins: Any


def scored(
    parts: Partitions,
    likelihood: PairLikelihood,
    first_step: Any,
    points: dict[FitKey, Any],
    rough: bool = False,
) -> dict[FitKey, Scored]:
    """All that standard errors need, in one pass. Without a `first_step` the margins are known."""
    if first_step is None or not likelihood.layout.size:
        totals = likelihood.total(parts, points, scores=True, rough=rough)
        return {key: Scored(total, 0.0) for key, total in totals.items()}
    if not points:
        return {}
    combine = functools.partial(add_up_by_key, add=_add_scored)
    shared = {"likelihood": likelihood, "first_step": first_step, "points": points}
    sums = parts.reduce(_tile_scores, combine, rough=rough, **shared)
    return {key: sums[key] for key in points}


def _add_scored(shares: list[Scored]) -> Scored:
    evaluations, corrections = zip(*shares, strict=True)
    return Scored(add_up(evaluations), sum(corrections))


def _tile_scores(
    tile: PairTile,
    likelihood: PairLikelihood,
    first_step: Any,
    points: dict[FitKey, Any],
    rough: bool,
) -> dict[FitKey, Scored]:
    """This tile's share, if its region has a fit."""
    key = FitKey(tile.region)
    if key not in points:
        return {}
    layout = likelihood.layout
    arguments = tile.pairs, tile.site_weight, tile.original, points[key]
    if law_of(likelihood.model) is HuslerReiss:  # Its kernel has them in closed form.
        free = np.unique(layout.owner)
        cross = Cross(free, np.zeros((len(free), *tile.original.log_z.shape)))
        evaluation = likelihood.evaluate(*arguments, scores=True, cross=cross, rough=rough)
    else:
        evaluation = likelihood.evaluate(*arguments, scores=True)
        cross = _by_differences(likelihood, *arguments)
    return {key: Scored(evaluation, _through_margins(tile, layout, first_step, cross))}


def _through_margins(tile: PairTile, layout: Layout, first_step: Any, cross: Cross) -> np.ndarray:
    """How each block moves the tile's score by way of the margins, (time, coefficient)."""
    owner = np.searchsorted(cross.parameters, layout.owner)
    n_times = len(layout.basis)
    sites_per_batch = max(1, _BATCH_ELEMENTS // n_times)
    correction = np.zeros(layout.basis.shape)
    for first in range(0, len(tile.points), sites_per_batch):
        rows = slice(first, first + sites_per_batch)
        data = {name: values[rows] for name, values in tile.data.items()}
        by_log_z = cross.values[owner, rows, :n_times] * layout.basis.T[:, None]
        correction += first_step.moves_of_sums(data, by_log_z)
    return correction


def _by_differences(
    likelihood: PairLikelihood,
    pairs: Pairs,
    site_weight: np.ndarray,
    sample: Sample,
    coef: np.ndarray,
) -> Cross:
    """The cross derivatives by finite differences, for any law at three times the cost."""
    cross = np.zeros((len(likelihood.layout.slots), *sample.log_z.shape))
    shifts = [(0, 0), (1, 0), (0, 1)]
    with np.errstate(all="ignore"):
        for each in stencils(likelihood, pairs, site_weight, sample, coef, _STEP, shifts):
            each.add_cross(cross, each.first, each.terms[1, 0], each.terms[0, 0])
            each.add_cross(cross, each.second, each.terms[0, 1], each.terms[0, 0])
    return Cross(np.arange(len(cross)), cross / _STEP)


def _parameters_at(likelihood: PairLikelihood, sample: Sample, coef: np.ndarray) -> Jets:
    """The model's parameters at each time of a sample, or once if none follows a formula."""
    layout = likelihood.layout
    varies = any(slot.varies for slot in layout.slots.values())
    return layout.jets(layout.basis[sample.times if varies else [0]], coef)


class Stencil(NamedTuple):
    """The terms of some pairs, with each site's log z shifted by 0, +step or -step."""

    #: The two sites of each pair.
    first: np.ndarray
    second: np.ndarray
    #: For each pair of shifts, the kernel's results along (result, pair, time). The first result is
    #: the log-likelihood, and its slopes in the law's scalars follow.
    terms: Mapping[tuple[int, int], np.ndarray]
    #: For each of the law's scalars, its derivative in each parameter's predictor.
    chains: list[dict[int, np.ndarray]]

    def add_cross(
        self, cross: np.ndarray, sites: np.ndarray, ahead: np.ndarray, behind: np.ndarray
    ) -> None:
        """Add to `cross`, (parameter, site, time), how the scores differ between two `terms`.

        `sites` is `first` or `second`, whichever was shifted.
        """
        for result, chain in enumerate(self.chains, start=1):
            change = ahead[result] - behind[result]
            for parameter, slope in chain.items():
                add_rows(cross[parameter], sites, change * slope)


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
    law = law_of(likelihood.model)
    parameters = _parameters_at(likelihood, sample, coef)
    # The shifted copies are stacked as further sites, so a shift only renumbers a pair's sites.
    levels = sorted({level for shift in shifts for level in shift})
    first_row = {level: np.uint32(k * len(sample.log_z)) for k, level in enumerate(levels)}
    log_z = np.concatenate([sample.log_z + level * step for level in levels])
    shifted = Sample(log_z, np.exp(-log_z), sample.weight, sample.times)
    weight = np.tile(site_weight, len(levels))
    size = max(1, _BATCH_ELEMENTS // len(sample.times))
    for classes in pairs.batches(size):
        scalars = pair_scalars(likelihood.model, parameters, classes.offset)
        end = classes.class_start[-1]
        for start in range(classes.class_start[0], end, size):
            chosen = np.arange(start, min(start + size, end))
            class_of = np.searchsorted(classes.class_start, chosen, side="right") - 1
            first = pairs.first[chosen]
            second = pairs.second[chosen]
            values = [_of_pairs(scalar.value, class_of) for scalar in scalars]
            one_class_each = np.arange(len(chosen) + 1)
            terms = {}
            for one, other in shifts:
                rows = first + first_row[one], second + first_row[other], one_class_each
                terms[one, other] = law.sums(values, rows, weight, shifted, by_time=True)
            yield Stencil(first, second, terms, [_chain(scalar, class_of) for scalar in scalars])


def _of_pairs(values: np.ndarray, class_of: np.ndarray) -> np.ndarray:
    """Values along (class, time) for each pair. Those that all classes share stay as they are."""
    return values[class_of] if np.ndim(values) == 2 else values


def _chain(scalar: Jet, class_of: np.ndarray) -> dict[int, np.ndarray]:
    return {parameter: _of_pairs(slope, class_of) for parameter, slope in scalar.first.items()}
