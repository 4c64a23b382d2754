"""Cutting an event set into parts: the storms that peak in one tile, in a run of years.

A storm is drawn once, by the tile of its peak, over a window that reaches beyond that tile. The
cut depends on the sites and the model alone, so the cluster does not change the storms.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed

from dxtreme.errors import InputError
from dxtreme.kernels.maxstable.multiscale import PowerLaw
from dxtreme.kernels.maxstable.simulation import Gaussian
from dxtreme.kernels.maxstable.storms import Proposals, exact_storms, fading_storms
from dxtreme.maxstable.storms.dependence import Dependence, check_size, gaussian_field
from dxtreme.maxstable.storms.hierarchy import Hierarchy, hierarchy, nearest_sites
from dxtreme.parallel.tiles import split_sites
from dxtreme.storms.source import Batch, Part

#: Up to this many sites, exact storms take no longer than multiscale ones.
EXACT_SITES = 600
#: The most sites that a tile owns.
TILE_SITES = 32_768
#: The size of a part, which then takes a few seconds and a few tens of megabytes.
PART_SITE_YEARS = 2_000_000
#: So many parts hold about a terabyte, and take minutes just to list.
MAX_PARTS = 250_000
#: A window ends where two sites share this part of their exceedances.
CUT_OFF = 1e-4
#: The sites around a proposed peak that are drawn exactly, before any others.
N_NEAR = 32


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
        """The tiles. A window that would hold most sites takes all, so that tiles can share it."""
        points = self.points
        everywhere = np.arange(len(points), dtype=np.int32)
        if self.is_exact:
            return [Tile(everywhere, everywhere)]
        reach = self.dependence.reach(CUT_OFF)
        tiles = []
        for own in split_sites(points, np.ones(len(points)), len(points) / TILE_SITES):
            nearest_in_box = points.clip(points[own].min(axis=0), points[own].max(axis=0))
            in_reach = np.linalg.norm(points - nearest_in_box, axis=1) <= reach
            window = everywhere if in_reach.mean() > 0.5 else everywhere[in_reach]
            tiles.append(Tile(own, window))
        return tiles

    @property
    def runs(self) -> list[range]:
        """The runs of years into which the storms of every tile are divided."""
        n_sites = len(self.points)
        if self.is_exact:
            # Refusing an exact proposal takes time in proportion to the number of sites.
            work_per_year = n_sites * max(1, n_sites // EXACT_SITES)
        else:
            work_per_year = len(self.tiles[0].own)
        length = max(1, PART_SITE_YEARS // work_per_year)
        most_years = length * (MAX_PARTS // len(self.tiles))
        if self.years > most_years:
            raise InputError(
                f"An event set at these {n_sites:,} sites can have up to {most_years:,} years, not "
                f"{self.years:,}. Lower years, or draw several sets with different seeds."
            )
        all_years = range(self.years)
        return [all_years[first : first + length] for first in range(0, self.years, length)]

    @property
    def parts(self) -> list[Part]:
        """All the parts, ordered by tile and then by years."""
        return [Part(tile, run) for tile in range(len(self.tiles)) for run in self.runs]

    def task(self, part: Part) -> Delayed:
        """The `Batch` of a part, as a Dask task."""
        draw = dask.delayed(_draw_exact if self.is_exact else _draw_fading, pure=True)
        sampler = self._samplers[part.tile]
        return draw(sampler, self.seed, self.rate, part.years.start, part.years.stop - 1)

    @functools.cached_property
    def _samplers(self) -> list[Delayed]:
        """For each tile, a task that prepares what all its runs of years need."""
        points = dask.delayed(self.points)
        numbers = dask.delayed(self.numbers)
        if self.is_exact:
            dependence = dask.delayed(self.dependence, traverse=False)
            return [dask.delayed(_exact_sampler)(dependence, points, numbers)]
        law = dask.delayed(self.dependence.power_law, traverse=False)
        whole_domain = dask.delayed(_window)(law, points, slice(None))
        samplers = []
        for tile in self.tiles:
            if len(tile.window) == len(self.points):
                window = whole_domain
            else:
                window = dask.delayed(_window)(law, points, tile.window)
            samplers.append(dask.delayed(_fading_sampler)(law, window, tile.own, numbers))
        return samplers


def key_of(seed: int, *stream: int) -> np.uint64:
    """The key of `kernels.keyed_random` from which all of a seed's random numbers follow."""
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


def _exact_sampler(
    dependence: Dependence, points: np.ndarray, numbers: np.ndarray
) -> _ExactSampler:
    return _ExactSampler(gaussian_field(dependence, points), dependence.strength, numbers)


def _window(law: PowerLaw, points: np.ndarray, rows: np.ndarray | slice) -> Hierarchy:
    """The hierarchy of some of the points. Its `order` holds their rows among all the points."""
    found = hierarchy(law, points[rows])
    row_numbers = np.arange(len(points))[rows]
    return found._replace(order=row_numbers[found.order])


def _fading_sampler(
    law: PowerLaw, window: Hierarchy, own: np.ndarray, numbers: np.ndarray
) -> _FadingSampler:
    by_row = np.argsort(window.order)
    own_in_window = by_row[np.searchsorted(window.order[by_row], own)]
    count = min(N_NEAR, len(window.points))
    nearest = nearest_sites(window.points, window.points[own_in_window], count)
    nearest[:, 0] = own_in_window  # Another site in the same place may have come first.
    return _FadingSampler(law, window, nearest, numbers[window.order])


def _draw_exact(sampler: _ExactSampler, seed: int, rate: float, first: int, last: int) -> Batch:
    proposals = Proposals(key_of(seed), rate, first, last)
    storms, entries = exact_storms(sampler.gaussian, sampler.strength, proposals)
    return _as_batch(storms, entries, sampler.numbers)


def _draw_fading(sampler: _FadingSampler, seed: int, rate: float, first: int, last: int) -> Batch:
    law, window, nearest, numbers = sampler
    proposals = Proposals(key_of(seed), rate, first, last)
    own_numbers = numbers[nearest[:, 0]]
    storms, entries = fading_storms(
        law, window.points, window.field, window.tree, nearest, own_numbers, proposals
    )
    return _as_batch(storms, entries, numbers)


def _as_batch(storms: np.ndarray, entries: np.ndarray, numbers: np.ndarray) -> Batch:
    """The storms as the kernels return them, whose sites are positions in `numbers`."""
    year, count = storms.T
    position, excess = entries.T
    storm = np.repeat(np.arange(len(year)), count)
    return Batch.of(year, storm, numbers[position.astype(np.int64)], excess)
