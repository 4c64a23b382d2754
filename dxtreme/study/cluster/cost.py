"""How long a study takes, and how much memory, from its size alone.

docs/scale.md derives the model. benchmarks/cost_model.py fits its rates.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dxtreme.data.time.blocks import group_members
from dxtreme.maxstable.fitting.thinning import MIN_TERMS
from dxtreme.parallel.plan import Plan
from dxtreme.study.reading.inputs import Inputs

#: Seconds per unit of each kind of work in `Workload.amounts`.
SECONDS = {
    "start": 16.0,
    "client site": 5.7e-05,
    "client replicate": 0.47,
    "byte read": 1.7e-09,
    "maximum": 0.0,  # The runs cannot tell it apart from "client site".
    "pair": 2.1e-06,
    "term": 1.3e-07,
    "replicate maximum": 1.9e-07,
    "replicate term": 6.3e-08,
}
#: A worker with its libraries and one task under way, and the peak for each byte that it keeps.
#: Together they bound the peak of every run to which the rates are fitted.
_WORKER_BYTES, _PEAK_FACTOR = 1e9, 1.5
#: After a search on a sample of the pairs, a replicate takes 1.4 passes in place of 5.5.
_THINNED_SHARE = 0.25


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
        dependence, series = inputs.prepared["dependence"], inputs.series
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
        """The work of each kind that falls to the busiest core."""
        tile_share = np.ceil(self.tiles / cores) / self.tiles
        replicates = np.ceil(self.replicates / cores)
        if self.tiles >= cores:  # Then replicates can share out their tiles as well.
            replicates = min(replicates, self.replicates * tile_share)
        maxima, terms = self.sites * self.times, self.pairs * self.times
        share, terms = _THINNED_SHARE if terms >= MIN_TERMS else 1, terms * self.models
        return {
            "start": 1,
            "client site": self.sites * self.groups,
            "client replicate": min(self.replicates, 4 * cores),
            "byte read": self.input_bytes / min(cores, self.input_chunks),
            "maximum": maxima / min(cores, max(1, maxima // 2**20)),
            "pair": self.pairs * tile_share,
            "term": terms * tile_share,
            "replicate maximum": replicates * self.tile_sites * self.times,
            "replicate term": replicates * terms * share,
        }

    def seconds(self, cores: int) -> float:
        """The expected time of the whole command, with kernels already compiled."""
        return sum(SECONDS[kind] * amount for kind, amount in self.amounts(cores).items())

    def resident_bytes(self) -> float:
        """What the workers keep between them: maxima, margins, the Frechet field and the tiles."""
        per_tile_value = 16 + (8 + 10) * bool(self.replicates)
        field = self.sites * (16 * self.times + 150 * self.groups)
        return field + per_tile_value * self.tile_sites * self.times + 8 * self.pairs

    def worker_bytes(self, workers: int) -> float:
        """The least memory that each of so many workers should have."""
        return _WORKER_BYTES + _PEAK_FACTOR * self.resident_bytes() / min(workers, self.tiles)
