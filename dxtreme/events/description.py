"""What a sample of the fields says of the events: their reach, three figures, and doubts."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from dxtreme.data.space.sites import Sites
from dxtreme.data.time.event_windows import evenly_spread
from dxtreme.doubts import Doubt
from dxtreme.events.estimate import EventEstimate
from dxtreme.events.fields import last_code_below
from dxtreme.events.record import WINDOW, Windows
from dxtreme.storms.margins import site_sizes

#: The figures, each of which is a ratio of two sums over the years.
FIGURES = {
    "extent": "share of the other sites in reach that an event hits, given that it hits one",
    "continuation": "share of a site's events that follow one in the window before",
    "dispersion": "variance over mean of a site's yearly number of events",
}

_SAMPLED_SITES = 1000
_SAMPLED_VALUES = 10_000_000
# Dependence has faded where chi is less than this above what far sites have by chance.
_FADED = 0.02
# So much chi of far sites may come from slow changes of the climate, and not from events.
_FROM_CLIMATE = 0.03
_FEWEST_PAIRS = 30
# An event reaches so many times as far as its dependence, since its anchor may be at its edge.
_REACH_FACTOR = 1.5
# The window is too short if more events than this share go on from the last one.
_MOST_CONTINUATION = 0.3
_MOST_FILLED = 0.5


@dataclass(frozen=True)
class Hits:
    """The usable windows in which some sites pass the level of events."""

    #: Along (site, window).
    is_hit: np.ndarray
    distance: np.ndarray
    #: Of each window.
    year: np.ndarray
    month: np.ndarray

    @classmethod
    def of(
        cls, fields: xr.DataArray, has_model: xr.DataArray, sites: Sites, windows: Windows
    ) -> Self:
        """The hits of an even sample of the sites."""
        sizes = site_sizes(fields, sites)
        most = int(np.clip(_SAMPLED_VALUES // len(windows), 100, _SAMPLED_SITES))
        numbers = evenly_spread(np.flatnonzero(has_model.transpose(*sizes).values), most)
        position = np.unravel_index(numbers, tuple(sizes.values()))
        index = {dim: xr.Variable("_site", k) for dim, k in zip(sizes, position, strict=True)}
        codes = fields.variable.isel(index).transpose("_site", WINDOW).values
        is_hit = codes[:, windows.is_usable] > last_code_below(windows.level())
        points = sites.points[numbers % len(sites)]
        month = windows.dates[windows.is_usable].astype("datetime64[M]").astype(int) % 12
        return cls(
            is_hit.astype(np.float32), cdist(points, points), windows.year[windows.is_usable], month
        )

    def reach(self) -> float:
        """How far an event reaches from its anchor. It is infinite if that is most of the map."""
        in_month = (self.month[:, None] == np.arange(12)).astype(np.float32)
        by_month = self.is_hit @ in_month
        # Sites that share only their season are hit together too.
        by_chance = by_month / in_month.sum(axis=0).clip(1) @ by_month.T
        beyond_chance = self.is_hit @ self.is_hit.T - by_chance
        chi = beyond_chance / self.is_hit.sum(axis=1).mean()

        pairs = np.triu_indices(len(chi), 1)
        order = np.argsort(self.distance[pairs], kind="stable")
        distance = self.distance[pairs][order]
        chi = chi[pairs][order]
        floor = np.clip(chi[len(chi) // 2 :].mean(), 0, _FROM_CLIMATE)
        first = 0
        while first + _FEWEST_PAIRS <= len(chi):
            farthest = max(1.2 * distance[first], distance[first + _FEWEST_PAIRS - 1])
            end = np.searchsorted(distance, farthest * (1 + 1e-6), "right")
            if chi[first:end].mean() < floor + _FADED and farthest > 0:
                reach = float(f"{_REACH_FACTOR * farthest:.3g}")
                return reach if reach < np.quantile(distance, 0.9) else np.inf
            first = int(end)
        return np.inf

    def yearly_sums(self, reach: float, n_years: int) -> np.ndarray:
        """The numerator and the denominator of the `FIGURES`, along (2, figure, year)."""
        in_reach = (self.distance <= reach).astype(np.float32)
        np.fill_diagonal(in_reach, 0)
        in_year = (self.year[:, None] == np.arange(n_years)).astype(np.float32)
        counts = (self.is_hit @ in_year).astype(float)
        total = counts.sum(axis=0)

        together = (self.is_hit * (in_reach @ self.is_hit)).sum(axis=0, dtype=float)
        possible = in_reach.sum(axis=1) @ counts
        continued = (self.is_hit[:, 1:] * self.is_hit[:, :-1]).sum(axis=0) * (
            np.diff(self.year) == 0
        )
        is_usable = in_year.any(axis=0)
        anomaly = (counts - counts[:, is_usable].mean(axis=1, keepdims=True)) * is_usable
        numerators = [together @ in_year, continued @ in_year[1:], (anomaly**2).sum(axis=0)]
        return np.array([numerators, [possible, total, total]], float)


def event_doubts(estimate: EventEstimate) -> list[Doubt]:
    """The doubts about the windows and the gaps."""
    doubts = []
    spec = estimate.spec
    continuation = estimate["continuation"].item()
    if continuation > _MOST_CONTINUATION:
        finding = (
            f"The events outlast the window of {spec.window}: {continuation:.0%} of a site's "
            f"events go on from the window before, so one episode counts as "
            f"{1 / (1 - continuation):.1f} events. Losses of single events are then too low for "
            "whole episodes, and yearly totals count the same damage several times."
        )
        advice = "Use a longer window, unless your contracts define an event by this one."
        doubts.append(Doubt("short_window", finding, advice, advises=["window"]))
    if spec.filled > _MOST_FILLED:
        finding = (
            f"{spec.filled:.0%} of the fields were not observed, and were simulated from the "
            "nearest sites. The footprints there rest on that simulation."
        )
        advice = "Leave out the sites with short records, or the years with few sites."
        doubts.append(Doubt("fields_filled", finding, advice, advises=["sel"]))
    return doubts
