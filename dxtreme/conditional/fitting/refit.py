"""Bootstrap replicates of a conditional fit (Simpson and Wadsworth, 4.4)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.fitting.likelihood import ConditionalLikelihood
from dxtreme.conditional.fitting.maximiser import Maximiser
from dxtreme.conditional.fitting.start import EmpiricalDependence
from dxtreme.conditional.fitting.tile import ConditionalTile, EventSelection, Sample
from dxtreme.inference.estimate import ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.resampling.schemes import MovingBlocks, Refits, Scheme
from dxtreme.parallel.parts import Partitions

_MAX_BATCH = 10
# Up to this many tiles, every worker holds them all and whole replicates are the tasks.
_FEW_TILES = 4


def refits(
    estimates: Sequence[ConditionalEstimate],
    weights: np.ndarray,
    scheme: Scheme,
    rerank: bool = True,
) -> Refits:
    """How to refit the resamples that `scheme` draws, each from the estimate and its Hessian.

    The paper ranks each resample again. That adds noise of each site's own to values that already
    hold such noise, so the residuals come out rougher than the fit's.
    """
    (estimate,) = estimates
    source, parameters, days = estimate.data, estimate.parameters, estimate.settings["days"]
    parts, to_user = source.tiles(estimate.given), parameters.basis()[1]
    likelihood = ConditionalLikelihood.of(estimate.given, parameters, days)
    refitter = Refitter(
        Maximiser.of(likelihood, parameters, EmpiricalDependence.of(parts, days)),
        np.linalg.solve(to_user, parameters.coefficients(estimate.params).values),
        estimate["hessian"].values,
        source.selection,
        scheme if isinstance(scheme, MovingBlocks) else None,
        rerank,
    )
    label = functools.partial(_labelled, parameters, to_user)
    if len(source.plan.tiles) > _FEW_TILES:
        return Refits(1, functools.partial(refitter.refit, parts), label)
    return Refits(_MAX_BATCH, refitter.refit, label, parts)


def _labelled(parameters: Parameters, to_user: np.ndarray, found: np.ndarray) -> list[xr.Dataset]:
    coef = xr.DataArray(found[:, :-1] @ to_user.T, dims=(REPLICATE, COEFFICIENT))
    loglik = xr.DataArray(found[:, -1], dims=REPLICATE)
    return [parameters.to_dataset(coef, loglik.notnull()).assign({ORIGINAL_LOGLIK: loglik})]


@dataclass(frozen=True)
class Refitter:
    """All that replicates need besides the tiles."""

    maximiser: Maximiser
    #: The fit's coefficients, in the orthonormal basis.
    estimate: np.ndarray
    hessian: np.ndarray
    selection: EventSelection
    #: None for whole years.
    moving: MovingBlocks | None
    rerank: bool

    def refit(self, parts: Partitions, weights: np.ndarray) -> np.ndarray:
        """For each row of weights, the coefficients and the original log-likelihood, or NaN."""
        results = np.full((len(weights), len(self.estimate) + 1), np.nan)
        for row, weight in zip(results, weights, strict=True):
            resampled = parts.extend(_resample, selection=self._selection_of(weight))
            point = self.maximiser.refit(resampled, self.estimate, self.hessian)
            if np.isfinite(point).all():
                row[:] = *point, self.maximiser.likelihood.total(parts, [point], False)[0].value
        return results

    def _selection_of(self, weight: np.ndarray) -> EventSelection:
        days, blocks = self._counts(weight)
        if self.rerank:
            return self.selection._replace(day_weight=days, block_weight=blocks)
        if self.moving:
            # Few stretches hold a season's first and last days, which must count as in the fit.
            usual = self._counts(self.moving.mean_weights())[1]
            blocks = np.divide(blocks, usual, out=np.zeros(len(usual)), where=usual > 0)
        return self.selection._replace(block_weight=blocks)

    def _counts(self, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How often a resample holds each day, and the block that starts on it."""
        days = self.selection.days
        if self.moving is None:
            # Without seasons, a block can run into a year that was not drawn.
            return weight, weight * self.selection.block_weight * (np.roll(weight, 1 - days) > 0)
        day = np.arange(self.moving.length)
        begins = (day % days == 0) & (day + days <= len(day))
        counted, started = (np.convolve(weight, x)[: len(weight)] for x in (day >= 0, begins))
        return counted, started


def _resample(tile: ConditionalTile, original: Sample, selection: EventSelection) -> Sample:
    return tile.sample(selection)
