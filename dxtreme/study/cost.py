"""How long a study takes, and how much memory, from its size alone.

benchmarks/cost_model.py describes the model and fits its rates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dxtreme.data.time.blocks import group_members
from dxtreme.maxstable.fitting.likelihood import MIN_TERMS
from dxtreme.maxstable.fitting.replicates import RefitSize
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.tiles import tile_terms
from dxtreme.study.inputs import Inputs

#: Seconds per unit of each kind of work in `Workload.amounts`.
SECONDS = {
    "start": 4.1,
    "task": 6.7e-04,
    "serial site": 2.8e-06,
    "byte read": 2e-09,
    "maximum": 3.2e-07,
    "term": 7.8e-09,
    "replicate maximum": 1.4e-08,
    "replicate term": 9.9e-09,
}
#: The least and the most that a chunk of stored maxima holds.
CHUNK_BYTES = 2**21, 2**24

# What a worker takes with its libraries and one task under way, and the factor on each byte that it
# keeps. Together they bound the peak memory of every run to which the rates are fitted.
_WORKER_BYTES = 1e9
_PEAK_FACTOR = 1.5
# After a search on a sample of the pairs, a replicate takes 1.4 passes in place of 5.5.
_THINNED_SHARE = 0.25
# The scheduler's tasks for a chunk of maxima, for a tile in a fit, and for a batch of its refits.
_CHUNK_TASKS = 200
_TILE_TASKS = 11
_REFIT_TASKS = 9

# Core-seconds of the conditional model for each site and day, at the 0.95 quantile and in
# neighbourhoods of `_NEIGHBOURHOOD` sites.
_CONDITIONAL_DAY = 7e-6
_NEIGHBOURHOOD = 54
# The share of that time which a replicate takes.
_CONDITIONAL_REPLICATE = 0.2

# Core-seconds of a pairwise heat-wave fit for each site and day, by its weights.
_HEATWAVE_DAY = {"kernel": 3.5e-6, "markov": 1.2e-6}
# The factor on that for margins that change within a season.
_WITHIN_SEASON = 10


@dataclass(frozen=True)
class Workload:
    """The size of a study, if every site has data."""

    input_bytes: int
    input_chunks: int
    sites: int
    #: Sites in all tiles, where a halo counts again.
    tile_sites: int
    times: int
    #: Marginal fits at each site.
    groups: int
    pairs: int
    tiles: int
    replicates: int
    models: int = 1

    @classmethod
    def of(cls, inputs: Inputs, plan: Plan) -> Self:
        """Measure a study by its coordinates."""
        dependence = inputs.prepared["dependence"]
        series = inputs.series
        request = dependence.request
        return cls(
            input_bytes=series.nbytes,
            input_chunks=series.data.npartitions if series.chunks else 1,
            sites=len(plan.sites),
            tile_sites=sum(len(tile.sites) for tile in plan.tiles),
            times=len(request.blocks),
            groups=len(group_members(request.blocks.month, request.by)),
            pairs=int(plan.neighbours.sum() // 2),
            tiles=len(plan.tiles),
            replicates=inputs.study.bootstrap.n,
            models=len(dependence.models),
        )

    def amounts(self, cores: int) -> dict[str, float]:
        """The work of each kind that falls to the busiest core. None grows with the cores."""
        tile_share = np.ceil(self.tiles / cores) / self.tiles
        maxima = self.sites * self.times
        # A term is one pair of sites at one time.
        terms_of_model = self.pairs * self.times
        terms = terms_of_model * self.models
        thinning = _THINNED_SHARE if terms_of_model >= MIN_TERMS else 1
        replicates, refit_tasks = self._refits(cores, tile_share)

        # A maximum takes four bytes.
        smallest_chunk, largest_chunk = CHUNK_BYTES
        fewest_chunks = np.ceil(4 * maxima / largest_chunk)
        most_chunks = np.ceil(4 * maxima / smallest_chunk)
        fit_tasks = _CHUNK_TASKS * fewest_chunks + _TILE_TASKS * self.tiles * self.models
        return {
            "start": 1,
            "task": fit_tasks + refit_tasks,
            "serial site": self.sites * self.groups,
            "byte read": self.input_bytes / min(cores, self.input_chunks),
            "maximum": maxima / min(cores, most_chunks),
            "term": terms * tile_share,
            "replicate maximum": replicates * self.tile_sites * self.times,
            "replicate term": replicates * terms * thinning,
        }

    def _refits(self, cores: int, tile_share: float) -> tuple[float, float]:
        """The replicates that fall to the busiest core, and the tasks of all."""
        size = RefitSize(self.pairs, self.tile_sites, self.times, self.models)
        if size.fits_each_worker:
            # A replicate is one task, but handling its result costs the client as much as five.
            return np.ceil(self.replicates / cores), 5 * self.replicates
        batch_size = max(1, int(size.together(min(cores, self.tiles))))
        batches = np.ceil(self.replicates / batch_size)
        return self.replicates * tile_share, _REFIT_TASKS * self.tiles * self.models * batches

    def seconds(self, cores: int) -> float:
        """The expected time of the whole command, with kernels already compiled."""
        return sum(SECONDS[kind] * amount for kind, amount in self.amounts(cores).items())

    def resident_bytes(self) -> float:
        """What the workers keep between them: maxima, margins, the Frechet field and the tiles."""
        per_tile_value = 16
        if self.replicates:
            per_tile_value += 18  # The tiles keep more in order to refit their margins.
        field = self.sites * (16 * self.times + 150 * self.groups)
        tiles = per_tile_value * self.tile_sites * self.times
        return field + tiles + 8 * self.pairs

    def worker_bytes(self, workers: int) -> float:
        """The least memory that each of so many workers should have."""
        return _WORKER_BYTES + _PEAK_FACTOR * self.resident_bytes() / min(workers, self.tiles)


def conditional_seconds(
    sites: int, days: int, neighbourhood: float, quantile: float, replicates: int, cores: int
) -> float:
    """The rough time of a fit of the conditional model and its bootstrap."""
    # The work grows with the square of a neighbourhood, and with the number of exceedances.
    relative_size = max(0.3, (neighbourhood / _NEIGHBOURHOOD) ** 2 * (1 - quantile) / 0.05)
    fit = _CONDITIONAL_DAY * sites * days * relative_size
    tiles = sites * neighbourhood / 2 * days / tile_terms()
    refits = _CONDITIONAL_REPLICATE * fit * np.ceil(replicates / cores)
    return fit / min(cores, np.ceil(tiles)) + refits


def heatwave_seconds(
    sites: int, days: int, weights: str, within_season: bool, fits: int, cores: int
) -> float:
    """The rough time of so many pairwise `fits` of the heat-wave model."""
    each = _HEATWAVE_DAY[weights] * days * (_WITHIN_SEASON if within_season else 1)
    return each * np.ceil(sites * fits / cores)


def predicted_times(
    seconds: Callable[[int], float], cores: int, replicates: int
) -> tuple[str, str]:
    """The line of `inspect`, for these cores and for two large clusters."""
    times = (f"{_duration(seconds(n))} on {n:,} cores" for n in sorted({cores, 100, 1000}))
    return "Predicted time", f"{', '.join(times)}, with {replicates} replicates"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
