"""The data of a conditional fit: its checked arguments, and the tiles that workers keep of it.

An event is a value above the threshold, with the block of days and the neighbourhood of sites
around it.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dxtreme.conditional.model import ConditionalModel
from dxtreme.data.checksum import site_checksums
from dxtreme.data.daily import Daily
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.selection import describe
from dxtreme.data.space.sites import Sites, offsets, tangent_plane
from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_integer, check_threshold_quantile
from dxtreme.inference.formulas.anisotropy import check_distortion
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.resampling.schemes import DEFAULT_MOVING_BLOCK, MovingBlocks, Scheme, Years
from dxtreme.kernels.conditional import Events
from dxtreme.margins.ranks import RankEstimator, rankable, to_laplace, uniform_ranks
from dxtreme.parallel.pairs import offset_classes
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan, check_feasible
from dxtreme.parallel.scheduler import persist
from dxtreme.parallel.tiles import Tile, check_distance, neighbour_counts, tile_series

#: The work for one conditioning site grows as the square of this.
MAX_NEIGHBOURHOOD = 400
#: The kernel multiplies the scale factors b of a block's days, and that must not overflow.
MAX_DAYS = 100
# The distortion of the tangent plane is measured between about so many sites.
_DISTORTION_SITES = 500
# A search begins on so many conditioning sites, or on more if each would stand for too many.
_FEW_SITES = 32
_MOST_FOR_ONE = 200
_SITES_PER_SAMPLED_TILE = 16


class Neighbourhood(NamedTuple):
    """Sites that are modelled together, as columns of the tile, in the order of all sites."""

    members: np.ndarray
    #: The places of the members that have exactly these neighbours, and whose events are modelled
    #: here, in the order of their columns.
    conditioning: np.ndarray
    #: (member, member): the class of each pair. Pairs with the same offset share a class.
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
    #: Their numbers, in groups that differ only by a shift and so share one factorisation.
    alike: list[list[int]]
    #: The offset of each class.
    east: np.ndarray
    north: np.ndarray

    @classmethod
    def build(
        cls, raw: np.ndarray, points: np.ndarray, placed: np.ndarray, tile: Tile, reach: float
    ) -> Self:
        """Neighbours are found among `points`, and the model measures between `placed`."""
        # Sites with the same neighbours share one neighbourhood, and so one factorisation.
        sharing: dict[tuple[int, ...], list[int]] = {}
        for site, near in enumerate(KDTree(points).query_ball_point(points[: tile.n_own], reach)):
            in_order = sorted(near, key=tile.sites.__getitem__)
            sharing.setdefault(tuple(in_order), []).append(site)
        all_members = [np.array(near, np.uint32) for near in sharing]

        # Each pair of sites is one number, so that those of all neighbourhoods can be listed once.
        n_sites = len(points)
        all_codes = [near[:, None].astype(np.int64) * n_sites + near for near in all_members]
        pairs = np.unique(np.concatenate([codes.ravel() for codes in all_codes]))
        first, second = np.divmod(pairs, n_sites)
        class_of, example = offset_classes(placed, first, second, np.zeros(n_sites))
        east, north = offsets(placed[first[example]], placed[second[example]])

        neighbourhoods: list[Neighbourhood] = []
        alike: dict[tuple[bytes, bytes], list[int]] = {}
        for members, own, codes in zip(all_members, sharing.values(), all_codes, strict=True):
            classes = class_of[np.searchsorted(pairs, codes)]
            by_column = np.argsort(members)
            places = by_column[np.searchsorted(members[by_column], own)]
            alike.setdefault((classes.tobytes(), places.tobytes()), []).append(len(neighbourhoods))
            neighbourhoods.append(Neighbourhood(members, places, classes))
        return cls(raw, neighbourhoods, list(alike.values()), east, north)

    def sample(self, selection: EventSelection) -> Sample:
        """Rank the days that were drawn, and find the exceedances in their blocks."""
        ranks = RankEstimator([np.arange(self.raw.shape[1])], selection.sign)
        uniform = np.ascontiguousarray(ranks.uniform(self.raw, selection.day_weight).T)
        values = to_laplace(uniform)
        starts = np.flatnonzero(selection.block_weight)
        times = starts[:, None] + np.arange(selection.days)
        events = []
        for neighbourhood in self.neighbourhoods:
            own = neighbourhood.members[neighbourhood.conditioning].astype(int)
            block, day, column = np.nonzero(uniform[:, own][times] > selection.quantile)
            site = own[column]
            start = starts[block]
            peak = values[start + day, site]
            weight = selection.block_weight[start]
            events.append(Events(site, start, np.ascontiguousarray(day), peak, weight))
        return Sample(values, events)


@dataclass(frozen=True)
class ConditionalData:
    """A daily series with its sites, blocks and threshold.

    Making one computes nothing. The values are read once, when they are first needed.
    """

    daily: Daily
    sites: Sites
    selection: EventSelection
    max_distance: float | None
    #: Clusters that have been counted, by their sites, quantile and run length.
    clusters: dict[Any, Any] = field(default_factory=dict)

    @classmethod
    def check(
        cls,
        data: xr.DataArray,
        days: int,
        quantile: float,
        months: Iterable[int] | None,
        max_distance: float | None,
        metric: str | None,
        minima: bool,
    ) -> Self:
        """Check the arguments of `fit_conditional` against the data's coordinates."""
        check_integer("days", days, 1)
        check_threshold_quantile(quantile)
        check_distance("max_distance", max_distance)
        daily = Daily.of(data, months)
        sites = Sites.of(data, metric)
        sites.arrange(daily.series, daily.time)  # It refuses further dimensions.
        starts = daily.block_starts(days)
        check_integer("days", days, 1, MAX_DAYS)
        n_days = len(daily.step)
        if n_days / (n_days + 1) <= quantile:
            raise no_exceedances(quantile)
        if max_distance is not None:
            located = np.isfinite(sites.points).all(axis=1)
            tree = KDTree(sites.points[located], balanced_tree=False)
            counts = neighbour_counts(tree, sites.reach(max_distance), sample=200)
            _check_size(counts, slack=5)  # Four cells in five may yet turn out to be empty.
        check_feasible(sites, np.zeros(len(sites), int), max_distance)
        selection = EventSelection(
            days=int(days),
            quantile=float(quantile),
            sign=-1.0 if minima else 1.0,
            day_weight=np.ones(n_days),
            block_weight=np.bincount(starts, minlength=n_days).astype(float),
        )
        return cls(daily, sites, selection, max_distance)

    @property
    def blocks(self) -> Blocks:
        """The season of each day, to which covariates are matched."""
        return Blocks.of(self.daily.series, any_spacing=True)

    def resampling(self, block: int | str | None) -> Scheme:
        """The bootstrap's scheme for `block`: moving blocks of days, or whole seasons."""
        if block is not None and not isinstance(block, str):
            return Years.of(self.daily.season_blocks(), block)
        moving = MovingBlocks.of(self.daily.step, block or DEFAULT_MOVING_BLOCK)
        days = self.selection.days
        if moving.length < days:
            raise InputError(
                f"block={moving.block!r} is shorter than days={days}. Lengthen it.",
                advises=["bootstrap.block", "days"],
            )
        # Moving blocks start only where a block of the fit does. The paper lets them start on any
        # day, but replicates then hold blocks that the fit never saw, and centre up to two standard
        # errors from its estimate.
        aligned = self.selection.block_weight[moving.starts] > 0
        return replace(moving, starts=moving.starts[aligned])

    @functools.cached_property
    def series(self) -> xr.DataArray:
        """The daily values along (*sites, time), held in memory or on the workers."""
        arranged = self.sites.arrange(self.daily.series, self.daily.time)
        return persist("Reading", whole_in_time(arranged, self.daily.time))[0]

    def uniform_at(self, sites: np.ndarray) -> np.ndarray:
        """The ranks of some sites, by their numbers, as shares along (site, time)."""
        return uniform_ranks(self.selection.sign * self.sites.series(self.series, sites))

    @functools.cached_property
    def inputs(self) -> xr.Dataset:
        """The checksum of each site, whether it is usable, and whether it has any value."""
        series = self.series
        time = self.daily.time
        usable = xr.apply_ufunc(
            rankable, series, input_core_dims=[[time]], dask="parallelized", output_dtypes=[bool]
        )
        found = {
            "checksum": site_checksums(series, time),
            "usable": usable,
            "present": series.notnull().any(time),
        }
        arrays = {name: array.drop_attrs(deep=False).variable for name, array in found.items()}
        return xr.Dataset(arrays, self.sites.coords_of(series)).compute()

    @property
    def doubts(self) -> list[Doubt]:
        """A doubt about the sites that have values but cannot be ranked, if there are any."""
        unused = int(self.inputs["present"].sum() - self.inputs["usable"].sum())
        if not unused:
            return []
        finding = f"{unused:,} sites are too short, constant or infinite, and are left out."
        return [Doubt("sites_left_out", finding, "Check their records, or drop them.")]

    @functools.cached_property
    def plan(self) -> Plan:
        """Tiles of the usable sites, each with whole neighbourhoods."""
        usable = self.inputs["usable"].values.ravel()
        region = np.where(usable, 0, -1)
        plan = Plan.make(self.sites, region, len(self.daily.step), self.max_distance)
        _check_size(plan.neighbours)
        self._check_distinct(np.flatnonzero(usable))
        return plan.with_neighbourhoods()

    def _check_distinct(self, numbers: np.ndarray) -> None:
        """Refuse two of these sites at one place."""
        points = self.sites.points[numbers]
        gaps, nearest = KDTree(points).query(points, 2)  # The nearest of all is the site itself.
        closest = gaps[:, 1].argmin()
        if gaps[closest, 1] <= self.sites.coincident:
            twins = np.sort(numbers[nearest[closest]])
            first, second = (describe(self.series, self.sites, k) for k in twins)
            raise InputError(
                f"The sites {first} and {second} are coincident, which makes the covariance "
                "singular. Drop one of them."
            )

    def few_sites(self, model: ConditionalModel) -> tuple[Partitions, float] | None:
        """Where there are many sites: the tiles of a few, and how many each stands for."""
        n_sites = int(self.inputs["usable"].sum())
        count = max(_FEW_SITES, n_sites // _MOST_FOR_ONE)
        if n_sites < 4 * count:
            return None
        plan = self.plan.sample_of_neighbourhoods(count, count // _SITES_PER_SAMPLED_TILE)
        return self.tiles(model, plan), n_sites / count

    def tiles(self, model: ConditionalModel, plan: Plan | None = None) -> Partitions:
        """Each tile with its sample of the record."""
        plan = plan or self.plan
        points = self.sites.points
        placed = placement(self.sites, self.inputs["usable"].values.ravel(), model)
        build = dask.delayed(ConditionalTile.build)
        tasks = []
        for tile, raw in zip(plan.tiles, tile_series(self.series.data, plan.tiles), strict=True):
            own = dask.delayed(tile, traverse=False)
            tasks.append(build(raw, points[tile.sites], placed[tile.sites], own, plan.reach))
        parts = Partitions.build(tasks)
        return parts.extend(ConditionalTile.sample, selection=self.selection)


def placement(sites: Sites, usable: np.ndarray, model: ConditionalModel) -> np.ndarray:
    """Where the model has each site: on one tangent plane if it is anisotropic on the sphere.

    Refuses a domain too large for that, at the model's anisotropy if it is fixed.
    """
    if sites.metric == "planar" or model.ratio == 1:
        return sites.points
    placed = np.full((len(sites), 2), np.nan)
    placed[usable] = tangent_plane(sites.points[usable])
    shape = {name: vars(model)[name] for name in ("ratio", "angle")}
    known = all(isinstance(value, float) for value in shape.values())
    natural = {name: Jet(value if known else 1.0) for name, value in shape.items()}
    some = np.flatnonzero(usable)[:: math.ceil(usable.sum() / _DISTORTION_SITES)]
    check_distortion(sites.points[some], placed[some], natural)
    return placed


def no_exceedances(quantile: float) -> InputError:
    """The refusal of a threshold that is too high for the record."""
    return InputError(
        f"There are no exceedances of quantile={quantile:g} in the blocks. "
        "Lower it, or use a longer record.",
        advises=["quantile"],
    )


def _check_size(neighbours: np.ndarray, slack: int = 1) -> None:
    """Refuse a neighbourhood of more than `slack` times the limit."""
    largest = neighbours.max() + 1
    if largest > slack * MAX_NEIGHBOURHOOD:
        raise InputError(
            f"A conditioning site would model {largest:,} sites together, and the limit is "
            f"{MAX_NEIGHBOURHOOD}. Pass a smaller max_distance, so that each models only its "
            "neighbourhood, or select fewer sites.",
            advises=["max_distance"],
        )
