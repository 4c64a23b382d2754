"""Bootstrap replicates of a conditional fit (Simpson and Wadsworth, 4.4)."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from dxtreme.conditional.fitting.search import Search
from dxtreme.conditional.fitting.tile import ConditionalTile, Record, Sample
from dxtreme.parallel.parts import Parts
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.scheduler import serial_blas, thread_count

_MAX_BATCH = 10
# Up to this many tiles, every worker holds them all and whole replicates are the tasks.
_FEW_TILES = 4


@dataclass(frozen=True)
class Refitter:
    """All that replicates need besides the tiles."""

    search: Search
    estimate: np.ndarray
    hessian: np.ndarray
    record: Record
    #: The length of moving blocks, or None for whole years.
    stretch: int | None

    def run(
        self, parts: Parts, plan: Plan, weights: np.ndarray
    ) -> Generator[tuple[np.ndarray, np.ndarray]]:
        """Yield row numbers, and for each row its coefficients and the original log-likelihood."""
        with serial_blas():
            if len(plan.tiles) > _FEW_TILES:
                for row in range(len(weights)):
                    yield np.array([row]), self.refit(parts, weights[row : row + 1])
                return
            count = min(len(weights), max(4 * thread_count(), len(weights) // _MAX_BATCH))
            batches = np.array_split(np.arange(len(weights)), count)
            for k, found in parts.run_whole(self.refit, [weights[rows] for rows in batches]):
                yield batches[k], found

    def refit(self, parts: Parts, weights: np.ndarray) -> np.ndarray:
        """Margins are ranked again in each resample. NaN where the refit fails."""
        results = np.full((len(weights), len(self.estimate) + 1), np.nan)
        for row, weight in zip(results, weights, strict=True):
            resampled = parts.extend(_resample, record=self._record_of(weight))
            point = self.search.refit(resampled, self.estimate, self.hessian)
            if np.isfinite(point).all():
                row[:] = *point, self.search.likelihood.total(parts, [point], False)[0].value
        return results

    def _record_of(self, weight: np.ndarray) -> Record:
        if self.stretch is None:
            blocks = weight * self.record.block_weight
            # Without seasons, a block can run into a year that was not drawn.
            blocks *= np.roll(weight, 1 - self.record.days) > 0
            return self.record._replace(day_weight=weight, block_weight=blocks)
        day, days = np.arange(self.stretch), self.record.days
        begins = (day % days == 0) & (day + days <= self.stretch)
        counted, started = (np.convolve(weight, x)[: len(weight)] for x in (day >= 0, begins))
        return self.record._replace(day_weight=counted, block_weight=started)


def _resample(tile: ConditionalTile, original: Sample, record: Record) -> Sample:
    return tile.sample(record)
