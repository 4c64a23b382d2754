"""What a worker keeps of some conditioning sites: their neighbourhoods and their events."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from dxtreme.data.space.sites import offsets
from dxtreme.kernels.conditional import Events
from dxtreme.margins.ranks import RankEstimator, to_laplace
from dxtreme.parallel.pairs import offset_classes


class Neighbourhood(NamedTuple):
    """Sites that are modelled together."""

    #: Both are columns of the tile, in rising order.
    members: np.ndarray
    conditioning: np.ndarray
    #: (member, member): the class of each pair's offset.
    classes: np.ndarray


class Sample(NamedTuple):
    """The record or a resample of it."""

    #: (time, site) on the Laplace scale.
    values: np.ndarray
    #: For each neighbourhood, in the order of time.
    events: list[Events]


class EventSelection(NamedTuple):
    """Which values are events, and how often each day and block counts in the likelihood."""

    days: int
    quantile: float
    #: -1 for minima.
    sign: float
    #: Along time: the multiplicity of the day, and that of the block that starts on it.
    day_weight: np.ndarray
    block_weight: np.ndarray


@dataclass(frozen=True)
class ConditionalTile:
    """The daily values and the neighbourhoods of one tile, whose own sites come first."""

    #: (site, time).
    raw: np.ndarray
    neighbourhoods: list[Neighbourhood]
    #: The offset of each class.
    east: np.ndarray
    north: np.ndarray

    @classmethod
    def build(
        cls, raw: np.ndarray, points: np.ndarray, placed: np.ndarray, n_own: int, reach: float
    ) -> Self:
        """Neighbours are found among `points`, and the model measures between `placed`."""
        sharing: dict[tuple[int, ...], list[int]] = {}
        for site, near in enumerate(KDTree(points).query_ball_point(points[:n_own], reach)):
            sharing.setdefault(tuple(sorted(near)), []).append(site)
        members = [np.array(near, np.uint32) for near in sharing]
        codes = [near[:, None].astype(np.int64) * len(points) + near for near in members]
        pairs = np.unique(np.concatenate([code.ravel() for code in codes]))
        east, north = offsets(*(placed[index] for index in np.divmod(pairs, len(points))))
        label = offset_classes(east, north, np.hypot(east, north)).astype(np.int32)
        example = np.unique(label, return_index=True)[1]
        neighbourhoods = [
            Neighbourhood(near, np.array(own), label[np.searchsorted(pairs, code)])
            for near, own, code in zip(members, sharing.values(), codes, strict=True)
        ]
        return cls(raw, neighbourhoods, east[example], north[example])

    def sample(self, selection: EventSelection) -> Sample:
        """Rank the days that were drawn, and find the exceedances in their blocks."""
        ranks = RankEstimator([np.arange(self.raw.shape[1])], selection.sign)
        uniform = np.ascontiguousarray(ranks.uniform(self.raw, selection.day_weight).T)
        values, starts = to_laplace(uniform), np.flatnonzero(selection.block_weight)
        times, events = starts[:, None] + np.arange(selection.days), []
        for own in (each.conditioning for each in self.neighbourhoods):
            block, day, k = np.nonzero(uniform[:, own][times] > selection.quantile)
            start = starts[block]
            peak, weight = values[start + day, own[k]], selection.block_weight[start]
            events.append(Events(own[k], start, np.ascontiguousarray(day), peak, weight))
        return Sample(values, events)
