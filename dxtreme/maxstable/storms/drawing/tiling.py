"""Cutting an event set into parts: the storms that peak in one tile, in a run of years.

A storm is drawn once, by the tile of its peak, over a window that reaches beyond that tile. The
cut depends on the sites and the model alone, so the cluster does not change the storms.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import numpy as np

from dxtreme.errors import InputError
from dxtreme.kernels.maxstable.multiscale import PowerLaw
from dxtreme.kernels.maxstable.simulation import Gaussian
from dxtreme.kernels.maxstable.storms import Proposals, exact_storms, fading_storms
from dxtreme.maxstable.storms.dependence import Dependence, check_size, gaussian_field
from dxtreme.maxstable.storms.drawing.batch import Batch
from dxtreme.maxstable.storms.hierarchy import Hierarchy, hierarchy, nearest_sites
from dxtreme.parallel.tiles import split_sites

#: Up to this many sites, exact storms take no longer than multiscale ones.
EXACT_SITES = 600
TILE_SITES = 32_768
#: The size of a part, which then takes a few seconds and a few tens of megabytes.
PART_SITE_YEARS = 2_000_000
#: So many parts hold about a terabyte, and take minutes just to list.
MAX_PARTS = 250_000
#: A window ends where two sites share this part of their exceedances.
CUT_OFF = 1e-4
#: The sites around a proposed peak that are drawn exactly, before any others.
N_NEAR = 32


class Part(NamedTuple):
    """The storms that peak in one tile, in some years."""

    tile: int
    years: range


class Tile(NamedTuple):
    """A tile's own sites, and the wider window over which its storms are drawn.

    Both are sorted row numbers of the points.
    """

    own: np.ndarray
    window: np.ndarray


@dataclass(frozen=True)
class Tiling:
    """All storms over a threshold, which each site exceeds `rate` times a year."""

    dependence: Dependence
    #: The numbers of the sites, and their points as `Dependence.place` gives them.
    numbers: np.ndarray
    points: np.ndarray
    rate: float
    years: int
    seed: int

    def __post_init__(self) -> None:
        check_size(self.dependence, len(self.points))

    @property
    def is_exact(self) -> bool:
        """Whether storms come from one dense factorisation, without any approximation."""
        return not self.dependence.fades or len(self.points) <= EXACT_SITES

    @functools.cached_property
    def tiles(self) -> list[Tile]:
        """A window that would hold most of the sites takes all, and is then shared."""
        points, everywhere = self.points, np.arange(len(self.points), dtype=np.int32)
        if self.is_exact:
            return [Tile(everywhere, everywhere)]
        reach, tiles = self.dependence.reach(CUT_OFF), []
        for own in split_sites(points, np.ones(len(points)), len(points) / TILE_SITES):
            gap = points - points.clip(points[own].min(axis=0), points[own].max(axis=0))
            inside = np.linalg.norm(gap, axis=1) <= reach
            tiles.append(Tile(own, everywhere if inside.mean() > 0.5 else everywhere[inside]))
        return tiles

    @property
    def runs(self) -> list[range]:
        """The runs of years into which the storms of every tile are divided."""
        n = len(self.points)
        # Refusing an exact proposal takes time in proportion to the number of sites.
        work = n * max(1, n // EXACT_SITES) if self.is_exact else len(self.tiles[0].own)
        step = max(1, PART_SITE_YEARS // work)
        most_years = step * (MAX_PARTS // len(self.tiles))
        if self.years > most_years:
            raise InputError(
                f"An event set at these {n:,} sites can have up to {most_years:,} years, not "
                f"{self.years:,}. Lower years, or draw several sets with different seeds."
            )
        return [range(k, min(k + step, self.years)) for k in range(0, self.years, step)]

    @property
    def parts(self) -> list[Part]:
        """All the parts, ordered by tile and then by years."""
        return [Part(tile, run) for tile in range(len(self.tiles)) for run in self.runs]

    def delayed(self, part: Part) -> Any:
        """The `Batch` of a part, as a Dask task."""
        draw = _draw_exact if self.is_exact else _draw_fading
        proposals = self.seed, self.rate, part.years.start, part.years.stop - 1
        return dask.delayed(draw, pure=True)(self._samplers[part.tile], *proposals)

    @functools.cached_property
    def _samplers(self) -> list[Any]:
        points, numbers = dask.delayed(self.points), dask.delayed(self.numbers)
        if self.is_exact:
            dependence = dask.delayed(self.dependence, traverse=False)
            return [dask.delayed(_exact_sampler)(dependence, points, numbers)]
        law = tuple(self.dependence.power_law)
        build = functools.partial(dask.delayed(_window), law, points)
        whole = build(slice(None))
        windows = [
            whole if len(tile.window) == len(self.points) else build(tile.window)
            for tile in self.tiles
        ]
        return [
            dask.delayed(_fading_sampler)(law, window, tile.own, numbers)
            for tile, window in zip(self.tiles, windows, strict=True)
        ]


def key_of(seed: int, *stream: int) -> np.uint64:
    """The key of `kernels.storms.keys` from which all of a seed's random numbers follow."""
    return np.random.SeedSequence([seed, *stream]).generate_state(1, np.uint64)[0]


class _ExactSampler(NamedTuple):
    gaussian: Gaussian
    strength: float
    numbers: np.ndarray


class _FadingSampler(NamedTuple):
    law: PowerLaw
    window: Hierarchy
    #: For each of the tile's own sites, itself and its nearest ones, as positions in the window.
    nearest: np.ndarray
    #: The number of each site of the window.
    numbers: np.ndarray


def _exact_sampler(dependence: Dependence, points: np.ndarray, numbers: np.ndarray) -> Any:
    return _ExactSampler(gaussian_field(dependence, points), dependence.strength, numbers)


def _window(law: tuple[float, float], points: np.ndarray, rows: Any) -> Hierarchy:
    found = hierarchy(PowerLaw(*law), points[rows])
    return found._replace(order=np.arange(len(points))[rows][found.order])


def _fading_sampler(
    law: tuple[float, float], window: Hierarchy, own: np.ndarray, numbers: np.ndarray
) -> _FadingSampler:
    by_row = np.argsort(window.order)
    centres = by_row[np.searchsorted(window.order[by_row], own)]
    count = min(N_NEAR, len(window.points))
    nearest = nearest_sites(window.points, window.points[centres], count)
    nearest[:, 0] = centres  # Another site in the same place may have come first.
    return _FadingSampler(PowerLaw(*law), window, nearest, numbers[window.order])


def _draw_exact(sampler: _ExactSampler, seed: int, rate: float, first: int, last: int) -> Batch:
    proposals = Proposals(key_of(seed), rate, first, last)
    storms, entries = exact_storms(sampler.gaussian, sampler.strength, proposals)
    return Batch.of(storms, entries, sampler.numbers)


def _draw_fading(sampler: _FadingSampler, seed: int, rate: float, first: int, last: int) -> Batch:
    law, (_, points, field, tree), nearest, numbers = sampler
    proposals, labels = Proposals(key_of(seed), rate, first, last), numbers[nearest[:, 0]]
    storms, entries = fading_storms(law, points, field, tree, nearest, labels, proposals)
    return Batch.of(storms, entries, numbers)
