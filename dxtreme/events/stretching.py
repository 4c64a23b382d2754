"""What the workers do: fit the regressions, propose and accept events, and fill in their sites.

A simulated year follows one observed year. Each anchor that passed the level of events in a window
of that year proposes the window again, at a new strength. A proposal is kept with the chance 1 over
the number of anchors that it takes above the level, so that an event counts once however wide it is
(Keef, Tawn and Lamb 2013).

A calibration then ranks each site's simulated values, so that the site keeps its fitted levels. It
is a weighted simulation of its own, which depends on neither the seed nor the number of years.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.special import log_ndtr, ndtri

from dxtreme.events.anchors import TileSites
from dxtreme.events.fields import decoded, last_code_below
from dxtreme.events.record import RATE, Windows
from dxtreme.kernels import events as kernels
from dxtreme.kernels.events import KNOT_SPACING, N_BETAS, STEP, Regressions, Stretches

#: The correlation between the normal scores of an anchor's observed and drawn strength. It keeps
#: rare events together in their years, and lends them the footprints of rare ones.
#: validation/event_sets.py shows what other values do.
COUPLING = 0.7

# The standard deviation of an event's shift on the Laplace scale.
_SHIFT = 0.15
# Exceedances in one window belong to one episode if they are among so many nearest anchors.
_LINKED_ANCHORS = 6
# The calibration draws its noise evenly from each of these intervals, and weighs it.
_STRATUM_WIDTH = 0.5
_STRATA = np.arange(-2.5, 4.5, _STRATUM_WIDTH)
# The histograms of a site run from so far below the level of events, in so many bins.
_BELOW_LEVEL = 1.5
_N_BINS = 400
# The last knot is passed once in about 2,700 years.
_N_KNOTS = 19


@dataclass(frozen=True)
class Lending:
    """How much each window lends. In a bootstrap, some years count twice and others not at all."""

    #: Along the windows.
    year: np.ndarray
    weight: np.ndarray
    #: The chance that a simulated year follows each observed one.
    chance: np.ndarray
    #: The highest code under the level of events.
    last_code: int

    @classmethod
    def of(cls, windows: Windows, year_weight: np.ndarray) -> Self:
        """The usable years of a record, with these weights."""
        weight = year_weight * np.isin(np.arange(len(year_weight)), windows.usable_years)
        last_code = last_code_below(windows.level())
        return cls(windows.year, weight[windows.year], weight / weight.sum(), last_code)

    @property
    def level(self) -> float:
        """The level of events on the Laplace scale, midway between two codes."""
        return float(decoded(np.array(self.last_code + 0.5)))

    def exceeding(self, codes: np.ndarray) -> np.ndarray:
        """The windows that lend, of those in which a series is above the level."""
        return np.flatnonzero((codes > self.last_code) & (self.weight > 0))


# The regressions


class AnchorFields(NamedTuple):
    """The anchors that the events of a region reach."""

    #: Their rising numbers, their positions, and their codes along (window, anchor).
    numbers: np.ndarray
    points: np.ndarray
    codes: np.ndarray


def tile_codes(chunk: np.ndarray, sites: TileSites) -> np.ndarray:
    """The codes of a tile along (window, site)."""
    return np.ascontiguousarray(chunk.reshape(-1, chunk.shape[-1])[sites.position].T)


def anchor_codes(chunk: np.ndarray, sites: TileSites) -> np.ndarray:
    """The codes of a tile's anchors along (window, anchor)."""
    return np.maximum.reduceat(tile_codes(chunk, sites), sites.first_site, axis=1)


def anchor_fields(codes: list[np.ndarray], numbers: np.ndarray, points: np.ndarray) -> AnchorFields:
    """The `anchor_codes` of several tiles together."""
    return AnchorFields(numbers, points, np.ascontiguousarray(np.hstack(codes)))


def _regressions(
    of_anchors: np.ndarray, codes: np.ndarray, columns: list[np.ndarray], lending: Lending
) -> Regressions:
    """Regress some columns of `codes` on each series in `of_anchors`, which is (anchor, window)."""
    alphas = []
    betas = []
    for series, own in zip(of_anchors, columns, strict=True):
        rows = lending.exceeding(series)
        y = decoded(codes[rows][:, own])
        alpha, beta = regress(decoded(series[rows]), y, lending.weight[rows])
        alphas.append(alpha.astype(np.float32))
        betas.append(beta.astype(np.uint8))
    first = np.cumsum([0, *map(len, columns)])
    column = np.concatenate(columns).astype(np.int32)
    return Regressions(first, column, np.concatenate(alphas), np.concatenate(betas))


def regress(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Alpha and the number of beta in ``y = alpha x + x^beta z``, for each column of `y`.

    For a given beta this is the straight line of ``y x^-beta`` on ``x^(1 - beta)``. The best beta
    has the highest profile likelihood, with normal residuals as the working assumption.
    """
    if len(np.unique(x)) < 3:
        return np.zeros(y.shape[1]), np.zeros(y.shape[1], int)
    share = weight / weight.sum()
    beta = np.arange(N_BETAS)[:, None] / N_BETAS
    damping = x**-beta
    regressor = x * damping
    regressor -= (regressor @ share)[:, None]
    regressor_variance = (regressor**2 @ share)[:, None]
    mean = (share * damping) @ y
    covariance = (share * damping * regressor) @ y
    variance = (share * damping**2) @ y**2 - mean**2
    alpha = np.clip(covariance / regressor_variance, 0, 1)
    left = variance - 2 * alpha * covariance + alpha**2 * regressor_variance
    profile = -np.log(np.maximum(left, 1e-10)) / 2 - beta * (share @ np.log(x))
    best = profile.argmax(axis=0)
    return alpha[best, np.arange(y.shape[1])], best


# Proposing events


class Seeds(NamedTuple):
    """Accepted events, before their sites are filled in. Anchors have their numbers among all."""

    events: Stretches
    #: The simulated year of each.
    year: np.ndarray
    #: For the calibration: how many events a year each stands for.
    rate: np.ndarray


@dataclass(frozen=True)
class Proposals:
    """All exceedances of a region's anchors, in the order of their windows."""

    #: With `drawn` and `shift` still to be replaced.
    exceedances: Stretches
    #: For each exceedance: the normal score of its rank at its anchor, and its episode.
    score: np.ndarray
    episode: np.ndarray
    #: Where the exceedances of each observed year begin, and where the last one's end.
    first_of_year: np.ndarray
    #: For each of the region's anchors: its number among all, and its mean excess.
    numbers: np.ndarray
    mean_excess: np.ndarray
    #: Of all anchors in reach.
    codes: np.ndarray
    fits: Regressions
    lending: Lending

    @classmethod
    def of(cls, near: AnchorFields, numbers: np.ndarray, reach: float, lending: Lending) -> Self:
        """The proposals of the anchors with these numbers."""
        own = np.searchsorted(near.numbers, numbers)
        own = own[KDTree(near.points[own], leafsize=1).indices]  # Neighbours follow each other.
        of_anchors = np.ascontiguousarray(near.codes[:, own].T)
        reached = KDTree(near.points).query_ball_point(near.points[own], reach, return_sorted=True)
        fits = _regressions(of_anchors, near.codes, list(map(np.array, reached)), lending)

        window, anchor = np.nonzero(((of_anchors > lending.last_code) & (lending.weight > 0)).T)
        code = of_anchors[anchor, window]
        counts = np.zeros((len(own), 256))
        np.add.at(counts, (anchor, code), lending.weight[window])
        total = np.maximum(counts.sum(axis=1), 1)
        rank = (counts.cumsum(axis=1) - counts / 2) / total[:, None]
        observed = decoded(code)
        anchor = np.ascontiguousarray(anchor)
        window = np.ascontiguousarray(window)
        return cls(
            exceedances=Stretches(window, anchor, observed, observed, observed),
            score=ndtri(rank[anchor, code]),
            episode=_episodes(window, anchor, near.points[own], lending.year),
            first_of_year=np.searchsorted(lending.year[window], np.arange(len(lending.chance) + 1)),
            numbers=near.numbers[own],
            mean_excess=counts @ (decoded(np.arange(256)) - lending.level) / total,
            codes=near.codes,
            fits=fits,
            lending=lending,
        )

    def of_years(self, years: range, seed: int, region: int) -> Seeds:
        """The events of some simulated years. Each depends on the seed and its own number alone."""
        up_to = np.cumsum(self.lending.chance)
        found = []
        for year in years:
            # All regions follow the same observed year.
            followed = up_to.searchsorted(np.random.default_rng([seed, year]).random() * up_to[-1])
            rng = np.random.default_rng([seed, year, region + 1])
            rows, episode = self._of_observed(followed)
            noise = rng.standard_normal(episode.max(initial=0) + 1)[episode]
            events, _ = self._accepted(rows, noise, rng)
            found.append(Seeds(events, np.full(len(events.window), year, np.int32), np.empty(0)))
        return _joined(found)

    def for_calibration(self, repeats: int, region: int) -> Seeds:
        """Weighted events that cover all observed years evenly, and rare strengths densely."""
        found = []
        for followed in np.flatnonzero(self.lending.chance).tolist():
            rng = np.random.default_rng([followed, region])
            rows, episode = self._of_observed(followed)
            for start in np.repeat(_STRATA, repeats):
                noise = start + _STRATUM_WIDTH * rng.random(episode.max(initial=0) + 1)[episode]
                events, kept = self._accepted(rows, noise, rng)
                density = np.exp(-(noise[kept] ** 2) / 2) / np.sqrt(2 * np.pi)
                rate = self.lending.chance[followed] * density * _STRATUM_WIDTH / repeats
                found.append(Seeds(events, np.empty(0, np.int32), rate))
        return _joined(found)

    def _of_observed(self, year: int) -> tuple[slice, np.ndarray]:
        """The exceedances of an observed year, and their episodes counted from 0."""
        rows = slice(self.first_of_year[year], self.first_of_year[year + 1])
        episode = self.episode[rows]
        return rows, episode - episode[:1]

    def _accepted(
        self, rows: slice, noise: np.ndarray, rng: np.random.Generator
    ) -> tuple[Stretches, np.ndarray]:
        """Give some exceedances a new strength. Return those that are kept, and their positions."""
        level = self.lending.level
        proposed = Stretches(*(values[rows] for values in self.exceedances))
        score = COUPLING * self.score[rows] + np.sqrt(1 - COUPLING**2) * noise
        drawn = level - self.mean_excess[proposed.anchor] * log_ndtr(-score)
        proposed = proposed._replace(drawn=drawn)
        chance = 1 / kernels.count_above(proposed, self.codes, self.fits, level).clip(1)
        # Systematic sampling: each proposal keeps its chance, and a wide event is kept about once.
        # Independent choices would lose some events and double others.
        passed = np.floor(rng.random() + np.cumsum(chance))
        kept = np.flatnonzero(np.diff(passed, prepend=0))
        shift = _SHIFT * rng.standard_normal(len(kept))
        anchor = self.numbers[proposed.anchor[kept]]
        events = Stretches(
            proposed.window[kept], anchor, proposed.observed[kept], drawn[kept], shift
        )
        return events, kept


def _episodes(
    window: np.ndarray, anchor: np.ndarray, points: np.ndarray, year_of_window: np.ndarray
) -> np.ndarray:
    """Number the groups of exceedances that touch in space or time, in the order of their first.

    A heat wave of several windows is one episode. Its windows get stronger or weaker together.
    """
    if not len(window):
        return window
    key = window * len(points) + anchor
    ranks = list(range(1, min(_LINKED_ANCHORS + 1, len(points)) + 1))
    _, nearest = KDTree(points).query(points, ranks)
    goes_on = np.append(np.diff(year_of_window) == 0, False)[window]
    partners = [key + goes_on * len(points), *(key - anchor + near[anchor] for near in nearest.T)]
    sources = []
    targets = []
    for partner in partners:
        position = np.searchsorted(key, partner).clip(max=len(key) - 1)
        linked = np.flatnonzero(key[position] == partner)
        sources.append(linked)
        targets.append(position[linked])
    links = np.concatenate(sources), np.concatenate(targets)
    graph = sparse.coo_array((np.ones(len(links[0]), bool), links), (len(key), len(key)))
    _, label = connected_components(graph, directed=False)
    _, first = np.unique(label, return_index=True)
    return np.argsort(np.argsort(first))[label]


def _joined(found: list[Seeds]) -> Seeds:
    events = Stretches(*map(np.concatenate, zip(*(each.events for each in found), strict=True)))
    year = np.concatenate([each.year for each in found])
    return Seeds(events, year, np.concatenate([each.rate for each in found]))


# Filling in the sites


class Entries(NamedTuple):
    """Values above the threshold: the position of each one's event, its site, and its excess."""

    event: np.ndarray
    site: np.ndarray
    excess: np.ndarray


@dataclass(frozen=True)
class TileModel:
    """All that it takes to fill in the sites of one tile."""

    numbers: np.ndarray
    codes: np.ndarray
    #: The rising numbers of the anchors that reach the tile, and its regressions on them.
    anchors: np.ndarray
    fits: Regressions
    #: Along (site, knot): the simulated values that are passed ``RATE exp(-excess)`` times a year.
    knots: np.ndarray

    @classmethod
    def of(
        cls,
        chunk: np.ndarray,
        sites: TileSites,
        near: AnchorFields,
        pilots: list[Seeds],
        reach: float,
        lending: Lending,
    ) -> Self:
        """Fit the regressions of a tile, and calibrate it on the events of all regions in reach."""
        codes = tile_codes(chunk, sites)
        own = KDTree(near.points[np.searchsorted(near.numbers, sites.anchors)])
        reached = own.query_ball_point(near.points, reach, return_sorted=True)
        reaching = np.flatnonzero([len(cells) for cells in reached])
        sizes = np.diff(sites.first_site, append=len(sites.numbers))
        cell_of_site = np.repeat(np.arange(len(sizes)), sizes)
        columns = [np.flatnonzero(np.isin(cell_of_site, reached[k])) for k in reaching]
        fits = _regressions(
            np.ascontiguousarray(near.codes[:, reaching].T), codes, columns, lending
        )
        model = cls(sites.numbers, codes, near.numbers[reaching], fits, np.empty((0, 0)))
        return replace(model, knots=model._calibration(pilots, lending.level - _BELOW_LEVEL))

    def _reaching(self, events: Stretches) -> tuple[Stretches, np.ndarray]:
        """The events that reach this tile, as the kernels take them, and their positions."""
        anchor = np.searchsorted(self.anchors, events.anchor).clip(max=len(self.anchors) - 1)
        rows = np.flatnonzero(self.anchors[anchor] == events.anchor)
        return Stretches(*(values[rows] for values in events._replace(anchor=anchor))), rows

    def _calibration(self, pilots: list[Seeds], lowest: float) -> np.ndarray:
        """The knots. Stretched fields do not keep the margins, so each site is ranked again."""
        histograms = np.zeros((len(self.numbers), _N_BINS))
        for pilot in pilots:
            events, rows = self._reaching(pilot.events)
            rate = pilot.rate[rows]
            kernels.add_to_histograms(events, rate, self.codes, self.fits, lowest, histograms)
        rate_above = np.cumsum(histograms[:, ::-1], axis=1)[:, ::-1]
        excess_of_edge = np.log(RATE / np.maximum(rate_above, 1e-12))
        edges = lowest + STEP * np.arange(_N_BINS)
        wanted = KNOT_SPACING * np.arange(_N_KNOTS)
        knots = np.array([np.interp(wanted, excess, edges) for excess in excess_of_edge])
        return knots + 1e-6 * wanted  # They must rise strictly.

    def entries(self, seeds: Seeds, least_excess: float) -> Entries:
        """The values of some events that pass this excess, which is then taken off."""
        events, rows = self._reaching(seeds.events)
        below = min(int(least_excess / KNOT_SPACING), _N_KNOTS - 2)
        beyond = least_excess / KNOT_SPACING - below
        threshold = (1 - beyond) * self.knots[:, below] + beyond * self.knots[:, below + 1]
        # A first guess of the room. If it is too small, the kernel says how much it needs.
        years = np.ptp(seeds.year) + 1 if len(seeds.year) else 0
        room = int(1.5 * RATE * np.exp(-least_excess) * years * len(self.numbers))
        while True:
            found: list[np.ndarray] = [np.empty(room, kind) for kind in ("i4", "i4", "f4")]
            count = kernels.exceedances(
                events, self.codes, self.fits, self.knots, threshold, *found
            )
            if count <= room:
                break
            room = count
        event, column, excess = (values[:count] for values in found)
        excess = np.maximum(excess - np.float32(least_excess), 0)
        return Entries(rows.astype(np.int32)[event], self.numbers.astype(np.int32)[column], excess)
