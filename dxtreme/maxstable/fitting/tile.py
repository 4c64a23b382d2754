"""What a worker keeps for pairwise work: one tile's pairs and values."""

import functools
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from dxtreme.kernels.options import LANES
from dxtreme.margins.sitewise import Arrays
from dxtreme.parallel.pairs import Pairs

# A prime, so that the sample does not follow the columns of a grid.
_THINNING = 23


class Standardiser(Protocol):
    """Estimates margins from a resample, and applies them."""

    def restandardise(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """log z along (site, time), with each time counted `weight` times."""


@dataclass(frozen=True)
class Sample:
    """Unit Frechet values along (site, time), padded with NaN to whole vectors."""

    log_z: np.ndarray
    inv_z: np.ndarray
    #: The multiplicity of each column, and its position in the record.
    weight: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, log_z: np.ndarray, weight: np.ndarray) -> Self:
        """Keep only the times that have weight, so that the others cost nothing."""
        drawn = np.flatnonzero(weight)
        padding = -len(drawn) % LANES
        times = np.concatenate([drawn, np.zeros(padding, int)])
        padded = log_z.take(times, axis=1)
        padded[:, len(drawn) :] = np.nan
        return cls(
            padded, np.exp(-padded), np.concatenate([weight[drawn], np.zeros(padding)]), times
        )

    def __sizeof__(self) -> int:
        return 2 * self.log_z.nbytes


@dataclass(frozen=True)
class PairTile:
    """A tile with its halo."""

    region: int
    points: np.ndarray
    n_own: int
    pairs: Pairs
    site_weight: np.ndarray
    original: Sample
    #: What the margins need, where they are refitted or their influence is wanted.
    data: Arrays

    @classmethod
    def build(
        cls,
        arrays: Arrays,
        points: np.ndarray,
        site_weight: np.ndarray | None,
        height: np.ndarray | None,
        *,
        n_own: int,
        region: int,
        reach: float,
        coincident: float,
        all_pairs: bool,
    ) -> Self:
        """Find the pairs, on the worker that will use them. `arrays` has "log_z" and the `data`."""
        log_z, data = arrays["log_z"], {k: v for k, v in arrays.items() if k != "log_z"}
        pairs = Pairs.within(points, len(points) if all_pairs else n_own, reach, coincident, height)
        weight = np.ones(len(points)) if site_weight is None else np.array(site_weight)
        original = Sample.of(log_z, np.ones(log_z.shape[1]))
        return cls(region, points, n_own, pairs, weight, original, data)

    @functools.cached_property
    def thin(self) -> tuple[Pairs, np.ndarray]:
        """A sample of the pairs, with site weights that make it stand for all of them."""
        chosen = np.arange(0, len(self.pairs.first), _THINNING)
        factor = len(self.pairs.first) / max(len(chosen), 1)
        return self.pairs.subset(chosen), self.site_weight * factor**0.5

    def resample(self, standardiser: Standardiser | None, weight: np.ndarray) -> Sample:
        """One replicate. The halo's margins are refitted here too, so workers exchange nothing."""
        log_z = self.original.log_z[:, : len(weight)]
        if standardiser is not None:
            log_z = np.where(np.isnan(log_z), np.nan, standardiser.restandardise(self.data, weight))
        return Sample.of(log_z, weight)

    def __sizeof__(self) -> int:
        """The bytes of the tile, by which Dask decides whether moving it is worthwhile."""
        raw = sum(array.nbytes for array in self.data.values())
        return self.pairs.nbytes + self.original.__sizeof__() + raw
