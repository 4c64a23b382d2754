"""Fitting a model in the window around each site of a tile."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, Optimum, add_up, maximise
from dxtreme.inference.optimisation.tabulation import empty_row, estimate_row, stack_rows
from dxtreme.kernels import status
from dxtreme.kernels.maxstable.madogram import madogram_sums
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.fitting.start import BinnedMadogram, start_values
from dxtreme.maxstable.fitting.tile import PairTile, Sample, Standardiser
from dxtreme.parallel.pairs import Pairs

#: A window with fewer pairs gets the status too_few.
MIN_PAIRS = 10
# An evaluation costs this many terms before it has summed any.
_CALL_TERMS = 40_000


class _Visit(NamedTuple):
    """The sum over a window's pairs at some coefficients."""

    inside: np.ndarray
    point: np.ndarray
    sums: Evaluation


@dataclass(frozen=True)
class WindowFitter:
    """The likelihood and settings with which the window around each site is fitted."""

    likelihood: PairLikelihood
    bounds: Bounds
    radius: float
    tolerance: float

    def fit_tile(self, tile: PairTile) -> dict[str, np.ndarray]:
        """Fit the window of each of the tile's own sites, and stack the results."""
        layout, terms = self.likelihood.layout, _terms_per_pair(tile.pairs, tile.original)
        rows = []
        for code, visit, end in self._sweep(tile, tile.original, terms, scores=True):
            if visit is None or end is None:
                rows.append(empty_row(layout.size, code))
                continue
            point, sums = equivalent(layout, end.point, None), visit.sums
            if not np.allclose(point, end.point):
                sums = self._sum(tile, tile.original, visit.inside, point, True)
            size = {"n_pairs": int(visit.inside.sum()), "n_terms": int(terms[visit.inside].sum())}
            rows.append(estimate_row(point, True, sums, self.bounds, **size))
        return stack_rows(rows)

    def refit_tile(
        self, tile: PairTile, standardiser: Standardiser | None, weight: np.ndarray
    ) -> np.ndarray:
        """One replicate: for each own site, its coefficients and the original log-likelihood."""
        sample, terms = (
            tile.resample(standardiser, weight),
            _terms_per_pair(tile.pairs, tile.original),
        )
        results = np.full((tile.n_own, self.likelihood.layout.size + 1), np.nan)
        for k, (_, visit, end) in enumerate(self._sweep(tile, sample, terms, scores=False)):
            if visit is not None and end is not None:
                original = self._sum(tile, tile.original, visit.inside, end.point, False)
                results[k] = [*end.point, original.value]
        return results

    def _sweep(
        self, tile: PairTile, sample: Sample, terms: np.ndarray, scores: bool
    ) -> Iterator[tuple[int, _Visit | None, Optimum | None]]:
        """Visit the own sites in order, each window starting where the one before it ended."""
        last = None
        for centre in tile.points[: tile.n_own]:
            near = ((tile.points - centre) ** 2).sum(axis=1) <= self.radius**2
            inside = near[tile.pairs.first] & near[tile.pairs.second] & (terms > 0)
            if np.count_nonzero(inside) < MIN_PAIRS:
                yield status.TOO_FEW, None, None
                continue
            visit, end = self._climb(tile, sample, inside, last, scores)
            if last is not None and not end.converged:
                visit, end = self._climb(tile, sample, inside, None, scores)
            last = visit if end.converged else None
            yield (status.OK, visit, end) if end.converged else (status.NOT_CONVERGED, None, None)

    def _climb(
        self, tile: PairTile, sample: Sample, inside: np.ndarray, last: _Visit | None, scores: bool
    ) -> tuple[_Visit, Optimum]:
        pairs = tile.pairs.subset(np.flatnonzero(inside))
        visits: list[_Visit] = []

        def evaluate(points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
            sums = (
                None if visits or last is None else self._shift(tile, sample, last, inside, scores)
            )
            sums = sums or self.likelihood.evaluate(
                pairs, tile.site_weight, sample, points[0], scores
            )
            visits.append(_Visit(inside, points[0], sums))
            return {0: sums}

        start = self._cold_start(pairs, tile.original) if last is None else last.point
        end = maximise(evaluate, {0: start}, self.bounds, self.tolerance)[0]
        return visits[-1], end

    def _shift(
        self, tile: PairTile, sample: Sample, last: _Visit, inside: np.ndarray, scores: bool
    ) -> Evaluation | None:
        """The previous window's sums, plus the pairs that enter, less those that leave.

        None if summing afresh is cheaper.
        """
        entering, leaving = inside & ~last.inside, last.inside & ~inside
        spared = np.count_nonzero(inside) - np.count_nonzero(entering | leaving)
        if spared * len(sample.times) < _CALL_TERMS:
            return None
        gained, lost = (self._sum(tile, sample, m, last.point, scores) for m in (entering, leaving))
        negated: Any = (None if part is None else -part for part in lost)
        return add_up([last.sums, gained, Evaluation(*negated)])

    def _sum(
        self, tile: PairTile, sample: Sample, chosen: np.ndarray, point: np.ndarray, scores: bool
    ) -> Evaluation:
        pairs = tile.pairs.subset(np.flatnonzero(chosen))
        return self.likelihood.evaluate(pairs, tile.site_weight, sample, point, scores)

    def _cold_start(self, pairs: Pairs, sample: Sample) -> np.ndarray:
        return start_values(self.likelihood, BinnedMadogram.of(pairs, np.exp(-sample.inv_z)))


def _terms_per_pair(pairs: Pairs, sample: Sample) -> np.ndarray:
    each_alone = np.arange(len(pairs.first) + 1)
    return madogram_sums(sample.log_z, pairs.first, pairs.second, each_alone)[1]
