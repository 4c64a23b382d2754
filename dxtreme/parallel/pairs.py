"""The pairs of a tile in classes that share an offset, and statistics of all pairs by tiles."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from dxtreme.data.space.sites import Offset, Sites, offsets
from dxtreme.errors import InputError, check_integer
from dxtreme.kernels.pairs import class_numbers, pairs_in_windows, sort_by_class
from dxtreme.parallel.plan import Plan
from dxtreme.parallel.scheduler import compute
from dxtreme.parallel.tiles import tile_series

# Room is made for so many pairs at first. A tile seldom has more.
_USUAL_PAIRS = 2**20


@dataclass(frozen=True)
class Pairs:
    """Pairs as rows of the tile. On a grid, classes are few, so work per class is nearly free."""

    first: np.ndarray
    second: np.ndarray
    #: Class c has the pairs from class_start[c] up to class_start[c + 1].
    class_start: np.ndarray
    east: np.ndarray
    north: np.ndarray
    up: np.ndarray

    @classmethod
    def within(
        cls,
        points: np.ndarray,
        n_own: int,
        reach: float,
        coincident: float,
        height: np.ndarray | None = None,
    ) -> "Pairs":
        """All pairs within reach that have one of the first `n_own` sites."""
        pairs = close_pairs(points, n_own, reach)
        height = np.zeros(len(points)) if height is None else height
        label, example = offset_classes(points, pairs[0], pairs[1], height)
        first, second = pairs[:, example]
        east, north = offsets(points[first], points[second])
        class_start = np.concatenate([[0], np.cumsum(np.bincount(label))]).astype(np.int64)
        by_class = np.empty(pairs.shape, np.uint32)
        sort_by_class(label, class_start, pairs, by_class)
        up = np.abs(height[first] - height[second])
        found = cls(by_class[0], by_class[1], class_start, east, north, up)
        apart = np.hypot(east, north) > coincident
        if apart.all():
            return found
        return found.subset(np.flatnonzero(np.repeat(apart, np.diff(class_start))))

    @property
    def offset(self) -> Offset:
        """The offset of each class of pairs, as columns that broadcast against time."""
        return Offset(self.east[:, None], self.north[:, None], self.up[:, None])

    @property
    def nbytes(self) -> int:
        """The memory that the pairs take."""
        return sum(array.nbytes for array in vars(self).values())

    def subset(self, chosen: np.ndarray) -> "Pairs":
        """The pairs at these ascending positions."""
        starts = np.searchsorted(chosen, self.class_start)
        used = np.flatnonzero(np.diff(starts))
        class_start = np.append(starts[used], len(chosen))
        rows = self.first[chosen], self.second[chosen]
        return Pairs(*rows, class_start, self.east[used], self.north[used], self.up[used])

    def batches(self, n_classes: int) -> Iterator["Pairs"]:
        """The same pairs, at most `n_classes` classes at a time."""
        for k in range(0, len(self.east), n_classes):
            span = slice(k, k + n_classes)
            starts = self.class_start[k : k + n_classes + 1]
            offset = self.east[span], self.north[span], self.up[span]
            yield Pairs(self.first, self.second, starts, *offset)


def close_pairs(points: np.ndarray, n_own: int, reach: float) -> np.ndarray:
    """The rows of the pairs within reach that have one of the first `n_own` sites, (2, pair).

    The sites are sorted along their widest extent, so that each looks only at a band of the others.
    """
    along = points[:, np.ptp(points, axis=0).argmax()]
    rows = np.argsort(along, kind="stable")
    axes = np.zeros((3, len(points)))
    axes[: points.shape[1]] = points[rows].T
    places = np.argsort(rows)[:n_own]
    margin = 1.001 * reach
    windows = np.searchsorted(along[rows], along[:n_own] + np.array([[-margin], [margin]]), "right")
    room = min(int(np.diff(windows, axis=0).sum()), _USUAL_PAIRS) + 1
    while True:
        pairs = np.empty((2, room), np.int32)
        count = pairs_in_windows(axes, rows, places, windows, float(reach), pairs)
        if count < room:
            return np.ascontiguousarray(pairs[:, :count])
        room = count + 1


def offset_classes(
    points: np.ndarray, first: np.ndarray, second: np.ndarray, height: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The number of each pair's class, and the position of the first pair of each class."""
    positions = (np.array(values, float, order="C") for values in (points, height))
    rows = (np.require(values, np.int32, ["C", "W"]) for values in (first, second))
    return class_numbers(*positions, *rows)


#: A table comes to the client, at about 150 bytes a row.
MAX_ROWS = 20_000_000
PAIR = "pair"


class TilePairs(NamedTuple):
    """The pairs of one tile, as rows of its arrays."""

    #: (site, time).
    values: np.ndarray
    first: np.ndarray
    second: np.ndarray
    points: np.ndarray
    #: The number of each row among all sites.
    sites: np.ndarray


#: Gives an array along the tile's pairs.
Statistic = Callable[[TilePairs], np.ndarray]


def pair_table(
    plan: Plan,
    series: xr.DataArray,
    statistic: Statistic,
    dims: tuple[str, ...],
    *,
    bins: Any = None,
    same_site: bool = False,
    numbered: bool = False,
) -> xr.DataArray:
    """The statistic along `pair` and `dims`, for a series along (*sites, time).

    The first site of a pair comes before the second in the data. With `bins`, the statistic is
    summed along `distance`, and no table of pairs is ever whole. If `numbered`, the numbers of
    the sites are the coordinates site_1 and site_2.
    """
    edges = bin_edges(bins, plan)
    if edges is None and (rows := plan.neighbours.sum() // 2) > MAX_ROWS:
        raise InputError(
            f"That is a table of about {rows:,} pairs, and the limit is {MAX_ROWS:,}. "
            "Lower max_distance, or ask for a summary such as bins=."
        )
    options = {"statistic": statistic, "reach": plan.reach, "edges": edges, "same_site": same_site}
    tasks = [
        dask.delayed(_tile_table)(values, plan.sites.points[t.sites], t.sites, t.n_own, **options)
        for t, values in zip(plan.tiles, tile_series(series.data, plan.tiles), strict=True)
    ]
    columns = list(zip(*compute("Pairs", *tasks), strict=True))
    units = {"units": plan.sites.units} if plan.sites.units else {}
    if edges is not None:
        count, distance, sums = (np.sum(column, axis=0) for column in columns)
        return _label_bins(count, distance, sums, edges, dims, units)
    first, second, values = map(np.concatenate, columns)
    order = np.lexsort((second, first))
    coords = pair_coords(series, plan.sites, first[order], second[order], units)
    if numbered:
        coords |= {"site_1": (PAIR, first[order]), "site_2": (PAIR, second[order])}
    return xr.DataArray(values[order], coords, (PAIR, *dims))


def check_bins(bins: Any) -> None:
    """Refuse anything but a number of bins or their rising edges."""
    if np.ndim(bins) == 0 and bins is not None:
        check_integer("bins", bins, 1)
    elif bins is not None and not (len(bins) > 1 and (np.diff(bins) > 0).all()):
        raise InputError("bins must be a number of bins, or their edges in rising order.")


def bin_edges(bins: Any, plan: Plan) -> np.ndarray | None:
    """A number of bins divides the distances evenly."""
    if bins is None or np.ndim(bins):
        return None if bins is None else np.asarray(bins, float)
    used = plan.sites.points[np.concatenate([tile.own for tile in plan.tiles])]
    return np.linspace(0, min(plan.reach, float(np.linalg.norm(np.ptp(used, axis=0)))), bins + 1)


def pair_coords(
    data: xr.DataArray, sites: Sites, first: np.ndarray, second: np.ndarray, units: Mapping
) -> dict[str, Any]:
    """The offset within each pair, and each coordinate of its sites with _1 and _2 added."""
    east, north = offsets(sites.points[first], sites.points[second])
    lengths = {"distance": np.hypot(east, north), "east": east, "north": north}
    coords = {name: (PAIR, values, dict(units)) for name, values in lengths.items()}
    for name in dict.fromkeys([*sites.dims, *data.coords]):
        if data[name].ndim and set(data[name].dims) <= set(sites.dims):
            values = sites.flatten(data[name])
            coords |= {f"{name}_{k}": (PAIR, values[i], {}) for k, i in ((1, first), (2, second))}
    return coords


def ordered_pairs(
    points: np.ndarray, numbers: np.ndarray, n_own: int, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """A tile's pairs as rows, each in the order of the sites' numbers."""
    pairs = close_pairs(points, n_own, reach)
    one = pairs[0]
    other = pairs[1]
    forward = numbers[one] < numbers[other]
    return np.where(forward, one, other), np.where(forward, other, one)


def _tile_table(
    values: np.ndarray,
    points: np.ndarray,
    numbers: np.ndarray,
    n_own: int,
    statistic: Statistic,
    reach: float,
    edges: np.ndarray | None,
    same_site: bool,
) -> tuple[np.ndarray, ...]:
    own = np.arange(n_own * same_site)
    first, second = ordered_pairs(points, numbers, n_own, reach)
    first = np.append(first, own)
    second = np.append(second, own)
    results = statistic(TilePairs(np.ascontiguousarray(values), first, second, points, numbers))
    if edges is None:
        return numbers[first], numbers[second], results
    distance = np.linalg.norm(points[first] - points[second], axis=1)
    # Each bin holds its lower edge, and the last its upper one too, whatever the rounding.
    index = np.searchsorted(edges[1:-1], distance * (1 + 1e-9), side="right")
    inside = (distance * (1 + 1e-9) >= edges[0]) & (distance * (1 - 1e-9) <= edges[-1])
    sums = np.zeros((len(edges) - 1, *results.shape[1:]))
    np.add.at(sums, index[inside], results[inside])
    totals = (np.bincount(index[inside], w, len(sums)) for w in (None, distance[inside]))
    return *totals, sums


def _label_bins(
    count: np.ndarray,
    distance: np.ndarray,
    sums: np.ndarray,
    edges: np.ndarray,
    dims: tuple[str, ...],
    units: dict[str, str],
) -> xr.DataArray:
    if not (used := count > 0).any():
        raise InputError(f"No pair lies in the bins, from {edges[0]:g} to {edges[-1]:g}.")
    coords = {
        "distance": ("distance", distance[used] / count[used], units),
        "distance_lower": ("distance", edges[:-1][used]),
        "distance_upper": ("distance", edges[1:][used]),
        "n_pairs": ("distance", count[used]),
    }
    return xr.DataArray(sums[used], coords, ("distance", *dims))
