"""Testing max-stability in every window of a grid, and the result of those tests."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from dxtreme.data.axes import has_dates, time_dim
from dxtreme.data.entry import normalised
from dxtreme.data.maxima import block_maxima, whole_in_time
from dxtreme.data.running_totals import without_running_totals
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocks import (
    Blocks,
    group_labels,
    group_members,
    marked_extreme,
    month_number,
)
from dxtreme.defaults import MIN_COVERAGE, MIN_N, SIGNIFICANCE
from dxtreme.doubts import Doubt, announce, carried_by
from dxtreme.errors import InputError, check_choice, check_integer, check_seed, check_share
from dxtreme.inference.draws import check_draws
from dxtreme.inference.family import Description
from dxtreme.inference.results import Result
from dxtreme.inference.stored import read_result, result_groups
from dxtreme.io.store import Groups, Store
from dxtreme.kernels import status
from dxtreme.margins.checks.statuses import count_statuses, tally
from dxtreme.maxstable.diagnostics.stability_statistics import Verdict, fading_test, gumbel_test
from dxtreme.maxstable.fitting.data import align, label_numbers
from dxtreme.parallel.scheduler import compute
from dxtreme.parallel.tiles import Tile, tile_series

#: The group that holds such tests in a store.
MAXSTABILITY = "maxstability"
WINDOW = "window"
_REASONS = {
    status.TOO_FEW: "have under two usable sites, or fewer extreme times than sites",
    status.NOT_CONVERGED: "have no angular measure that meets the constraint",
}


#: The weights of a window's events must meet one equation for each site. With far more sites than
#: this, such weights seldom exist.
MAX_WINDOW_SITES = 400


_MIN_STEPS_PER_BLOCK = 5


_STATISTICS = {
    "anderson_darling": "Anderson-Darling",
    "fading": "log ratio of extremal coefficients",
}


@dataclass(frozen=True, kw_only=True)
class StabilitySpec:
    """The arguments of `maxstability_test` that are kept with its result."""

    by: str | None
    n: int
    quantile: float
    seed: int
    minima: bool
    #: False if all the sites form one window.
    windowed: bool
    #: Stores of format 1 do not name their statistic, and all have this one.
    statistic: str = "anderson_darling"


class MaxStabilityTest(Result):
    """The tests of max-stability, as `dxtreme.maxstability_test` returns them.

    The results lie along ``window``, and along ``month`` or ``season``, if there are several.
    """

    _group = MAXSTABILITY

    def __init__(self, dataset: xr.Dataset, spec: StabilitySpec, doubts: Sequence[Doubt]) -> None:
        self._dataset = dataset
        self._spec = spec
        self._doubts = tuple(doubts)

    @property
    def doubts(self) -> list[Doubt]:
        """What to distrust in these tests."""
        return list(self._doubts)

    @property
    def statistic(self) -> xr.DataArray:
        """The statistic of each test."""
        return self._dataset["statistic"]

    @property
    def pvalue(self) -> xr.DataArray:
        """The chance of a statistic at least as extreme, if the field is max-stable."""
        return self._dataset["pvalue"]

    @property
    def status(self) -> xr.DataArray:
        """A code for each test that says whether it could be done.

        0 means that it was done, 1 that there is no data, and 2 that there is too little. 5 means
        that no weights of the largest events give every site the same mean, as the simulation
        requires.
        """
        return self._dataset["status"]

    @property
    def n_sites(self) -> xr.DataArray:
        """How many sites each test used."""
        return self._dataset["n_sites"]

    @property
    def windows(self) -> xr.DataArray:
        """The window of each site."""
        return self._dataset["windows"]

    def retained(self, maxima: xr.DataArray, level: float = SIGNIFICANCE) -> xr.DataArray:
        """Make a mask of the maxima for which max-stability was not rejected.

        Pass it to `fit_maxstable` as `where`, and its complement to the fit's `validate`. A window
        without a p-value was not rejected, and so is retained.

        Parameters
        ----------
        maxima : xarray.DataArray
            Block maxima at the sites that were tested.
        level : float
            The significance level. A test rejects if its p-value is at most this.

        Returns
        -------
        xarray.DataArray
            True or false, along the dimensions of `maxima`.

        Examples
        --------
        >>> series = dx.simulate(dx.BrownResnick(range=3, smooth=1), maxima, 1200, seed=1)
        >>> test = dx.maxstability_test(series, block=40, window=3, n=50, seed=1)
        >>> dx.fit_maxstable(maxima, dx.BrownResnick(), where=test.retained(maxima)).converged
        True
        """
        maxima = normalised(maxima, "maxima")
        check_share("level", level)
        rejected = self.pvalue <= level
        by = self._spec.by
        windows = align("The test", self.windows, maxima, maxima.dims)
        if WINDOW in rejected.dims:
            position = rejected.get_index(WINDOW).get_indexer(windows.values.ravel())
            index = windows.copy(data=position.reshape(windows.shape))
            rejected = rejected.drop_vars(WINDOW).isel({WINDOW: index}) & (index >= 0)
        if by:
            blocks = Blocks.of(maxima)
            labels = xr.DataArray(
                group_labels(blocks.month, blocks.grouping(by)), dims=time_dim(maxima)
            )
            if not np.isin(labels, rejected[by]).all():
                raise InputError(f"The maxima have a {by} that was not tested.")
            rejected = rejected.sel({by: labels})
        mask = (~rejected).variable.set_dims(dict(maxima.sizes)).values
        return xr.DataArray(mask.copy(), maxima.coords, maxima.dims, "retained")

    def _own_groups(self) -> Groups:
        attrs = {"kind": type(self).__name__, "settings": asdict(self._spec)}
        return result_groups(self._group, self._dataset, self._doubts, **attrs)

    def _describe(self) -> Description:
        title = f"Max-stability test with {self._spec.n} simulated records"
        if self._spec.statistic == "fading":
            title = "Max-stability test of fading dependence"
        return Description(title, None, [rejections(self), f"Status: {tally(self.status)}"])


def rejections(test: MaxStabilityTest, level: float = SIGNIFICANCE) -> str:
    """How many tests reject at a level, in words; for a single test, its statistic and p-value."""
    if not test.pvalue.ndim:
        return f"Statistic {float(test.statistic):.3g}, p-value {float(test.pvalue):.3g}"
    rejected = int((test.pvalue <= level).sum())
    tested = int(test.pvalue.count())
    return f"{rejected:,} of {tested:,} tests reject at the {100 * level:g}% level"


def read_stability_test(store: Store) -> MaxStabilityTest:
    """The tests in a store."""
    variables, settings, doubts = read_result(store, MAXSTABILITY)
    doubts = tuple(stability_doubts(variables)) if doubts is None else doubts
    return MaxStabilityTest(variables, StabilitySpec(**settings), doubts)


def stability_doubts(dataset: xr.Dataset) -> list[Doubt]:
    """The doubts about tests without a p-value, and about those whose p-value ties make too low."""
    counts = count_statuses(dataset["status"])
    total = dataset["status"].size
    doubts = []
    reasons = "; ".join(f"{counts[k]:,} {why}" for k, why in _REASONS.items() if k in counts)
    if reasons:
        finding = f"Of {total:,} tests, {reasons}. They have no p-value, and count as retained."
        advice = "Use a smaller window= or lower quantile=."
        advises = ["maxstability_test.window", "maxstability_test.quantile"]
        doubts.append(Doubt("untested_windows", finding, advice, advises=advises))
    n_tied = int(dataset["tied"].sum()) if "tied" in dataset else 0
    if n_tied:
        finding = (
            f"In {n_tied:,} of {total:,} tests the maxima are heavily tied, as coarse rounding or "
            "many zeros make them. Those tests reject far more often than their level says."
        )
        advice = "Disregard their rejections, or use values with more digits or a longer block=."
        doubts.append(Doubt("tied_maxima", finding, advice, advises=["block"]))
    return doubts


def maxstability_test(
    data: xr.DataArray,
    *,
    block: str | int = "month",
    by: str | None = "auto",
    window: int | Sequence[int] | xr.DataArray | None = None,
    n: int = 200,
    quantile: float = 0.9,
    seed: int | None = None,
    start_month: int | None = None,
    months: Iterable[int] | None = None,
    min_coverage: float = MIN_COVERAGE,
    minima: bool = False,
    statistic: str = "anderson_darling",
) -> MaxStabilityTest:
    """Test whether a max-stable model suits the data, before any such model is fitted.

    A max-stable model assumes that dependence is the same at every level. The test checks that in
    windows of neighbouring sites, and a small p-value speaks against it.

    The default statistic is that of Koh et al. (2022, section 3.2). If every site's maxima are
    moved to the Gumbel scale, their maximum over a window should be Gumbel too. The
    Anderson-Darling statistic measures how far it is from that, and is compared with simulated
    max-stable records, whose margins are refitted each time. They are built from the angular
    measure of the raw series, which is the way in which its largest events are shared among the
    sites.

    Parameters
    ----------
    data : xarray.DataArray
        The raw series, such as daily values, and not its maxima.
    block : {"month", "season", "year"} or int
        The stretch that gives one maximum, as in `block_maxima`, or a number of time steps.
    by : {"auto", "month", "season", None}
        Whether to test each month or season separately. "auto" does so if those are the blocks.
    window : int, pair of int or xarray.DataArray, optional
        The least number of cells along each side of a window on a grid, or a label for each site
        that names its window. By default, all sites form one window. A window may have up to 400
        sites.
    n : int
        The number of simulated records.
    quantile : float
        The angular measure comes from the times when the sum over sites is above this quantile.
    seed : int, optional
        The same seed gives the same p-values on any cluster.
    start_month, months, min_coverage, minima
        As in `block_maxima`.
    statistic : {"anderson_darling", "fading"}
        "anderson_darling" is the paper's statistic, and has little power. "fading" compares the
        window's extremal coefficient at the levels that a site passes once and four times in a
        block, by the logarithm of their ratio. It is far better at finding dependence that weakens
        as events get rarer. It simulates nothing, and so ignores `n`, `quantile` and `seed`. It
        also rejects raw values that become max-stable only beyond those levels.

    Returns
    -------
    MaxStabilityTest

    Examples
    --------
    >>> series = dx.simulate(dx.BrownResnick(range=3, smooth=1), maxima, 1200, seed=1)
    >>> test = dx.maxstability_test(series, block=40, window=3, n=50, seed=1)
    >>> test.pvalue.sizes, int(test.status.max())
    (Frozen({'window': 4}), 0)
    """
    options = {"start_month": start_month, "months": months, "min_coverage": min_coverage}
    return WindowTests.check(
        data, block, by, window, n, quantile, seed, minima, options, statistic
    ).run()


@dataclass(frozen=True)
class WindowTests:
    """The checked arguments of the test. Making one computes nothing."""

    #: Both along (*sites, time).
    raw: xr.DataArray
    maxima: xr.DataArray
    windows: xr.DataArray
    labels: np.ndarray
    tiles: list[Tile]
    #: For each month or season, or for all times: its steps and its blocks.
    groups: dict[Any, tuple[np.ndarray, np.ndarray]]
    spec: StabilitySpec

    @classmethod
    def check(
        cls,
        data: xr.DataArray,
        block: str | int,
        by: str | None,
        window: Any,
        n: int,
        quantile: float,
        seed: int | None,
        minima: bool,
        options: dict[str, Any],
        statistic: str,
    ) -> Self:
        """Refuse what cannot work."""
        check_choice("statistic", statistic, tuple(_STATISTICS))
        data = normalised(data)
        check_draws(n, 19)
        check_share("quantile", quantile)
        time = time_dim(data)
        sites = Sites.of(data)
        raw = sites.arrange(data, time)
        if not raw.get_index(time).is_monotonic_increasing:
            raw = raw.sortby(time)
        if marked_extreme(data) or (isinstance(block, str) and not has_dates(raw[time])):
            raise _not_raw()
        raw = without_running_totals(raw)
        cut = _calendar_blocks if isinstance(block, str) else _counted_blocks
        maxima, by, groups = cut(raw, block, by, minima, options)
        _check_groups(groups)
        windows = _windows(raw, sites, window)
        numbers, labels = label_numbers(sites.flatten(windows))
        tiles = _tiles(numbers, len(labels))
        spec = StabilitySpec(
            by=by,
            n=int(n),
            quantile=float(quantile),
            seed=check_seed(seed),
            minima=bool(minima),
            windowed=window is not None,
            statistic=statistic,
        )
        return cls(raw, maxima, windows, labels, tiles, groups, spec)

    def run(self) -> MaxStabilityTest:
        """Run the tests, with one task for each window and group of blocks."""
        time = time_dim(self.raw)
        raw_series = tile_series(whole_in_time(self.raw, time).data, self.tiles)
        maxima_series = tile_series(whole_in_time(self.maxima, time).data, self.tiles)
        groups = [dask.delayed(positions, traverse=False) for positions in self.groups.values()]
        tasks = []
        for k in range(len(self.tiles)):
            raw = _shared(raw_series[k])
            maxima = _shared(maxima_series[k])
            for m, positions in enumerate(groups):
                test = dask.delayed(_test_window)(raw, maxima, positions, self.spec, (k, m))
                tasks.append(test)
        dataset = self._labelled(np.array(compute("Max-stability tests", *tasks), float))
        doubts = stability_doubts(dataset)
        announce(doubts)
        carried = dict.fromkeys([*carried_by(self.raw), *carried_by(self.maxima)])
        return MaxStabilityTest(dataset, self.spec, [*carried, *doubts])

    def _labelled(self, verdicts: np.ndarray) -> xr.Dataset:
        """Turn a row for each `Verdict` into variables along the windows and the groups."""
        by_field = verdicts.T.reshape(len(Verdict._fields), len(self.tiles), len(self.groups))
        columns = dict(zip(Verdict._fields, by_field, strict=True))
        title = _STATISTICS[self.spec.statistic]
        group_dim = self.spec.by or "_all"
        dims = WINDOW, group_dim
        dataset = xr.Dataset(
            {
                "statistic": (dims, columns["statistic"], {"long_name": title}),
                "pvalue": (dims, columns["pvalue"], {"long_name": "p-value of max-stability"}),
                "status": (dims, columns["status"].astype("i1"), status.FLAGS),
                "n_sites": (dims, columns["n_sites"].astype(int), {"long_name": "sites used"}),
                "tied": (dims, columns["tied"] > 0, {"long_name": "maxima are heavily tied"}),
            },
            {WINDOW: self.labels, group_dim: list(self.groups)},
        )
        if not self.spec.windowed:
            dataset = dataset.squeeze(WINDOW, drop=True)
        if not self.spec.by:
            dataset = dataset.squeeze(group_dim, drop=True)
        return dataset.assign(windows=self.windows)


def _shared(values: Any) -> Any:
    """Wrap values so that the tasks of all groups share one copy, which Dask does not hash."""
    if dask.is_dask_collection(values):
        return values
    return dask.delayed(values, pure=False)


def _test_window(
    raw: np.ndarray, maxima: np.ndarray, positions: Any, spec: StabilitySpec, place: Any
) -> list[float]:
    """The `Verdict` of one window and group. `place` numbers both, and sets the random stream."""
    steps, blocks = positions
    sign = -1.0 if spec.minima else 1.0
    raw = sign * raw[:, steps].astype(float)
    if spec.statistic == "fading":
        return list(fading_test(raw, len(blocks)))
    maxima = sign * maxima[:, blocks].astype(float)
    seed = [spec.seed, *place]
    return list(gumbel_test(raw, maxima, spec.n, spec.quantile, seed))


def _not_raw() -> InputError:
    return InputError(
        "These look like block maxima, but the test needs the raw series, with several time steps "
        "in each block. Pass the data from which the maxima were taken."
    )


def _calendar_blocks(
    raw: xr.DataArray, block: Any, by: str | None, minima: bool, options: dict[str, Any]
) -> tuple[xr.DataArray, str | None, dict[Any, Any]]:
    """The maxima of months, seasons or years, the settled `by`, and `WindowTests.groups`."""
    maxima = block_maxima(raw, block, minima=minima, **options)
    blocks = Blocks.of(maxima)
    by = blocks.grouping(by)
    month_of_step = month_number(raw[time_dim(raw)])
    groups = {}
    for label, members in group_members(blocks.month, by).items():
        months = blocks.start[members, None] + np.arange(blocks.length)
        groups[label] = np.flatnonzero(np.isin(month_of_step, months)), members
    return maxima, by, groups


def _counted_blocks(
    raw: xr.DataArray, block: Any, by: str | None, minima: bool, options: dict[str, Any]
) -> tuple[xr.DataArray, str | None, dict[Any, Any]]:
    """Like `_calendar_blocks`, for blocks of a given number of steps."""
    check_integer("block", block, _MIN_STEPS_PER_BLOCK)
    check_choice("With a number as block, by", by, ("auto", None))
    if options["start_month"] or options["months"]:
        raise InputError("start_month and months go with blocks of the calendar, not a number.")
    time = time_dim(raw)
    count = raw.sizes[time] // block
    values = raw.data[..., : count * block].reshape(*raw.shape[:-1], count, block)
    sign = -1.0 if minima else 1.0
    present = ~np.isnan(values)
    extremes = sign * np.where(present, sign * values, -np.inf).max(axis=-1)
    covered = present.sum(axis=-1) >= max(1, options["min_coverage"] * block)
    maxima = xr.DataArray(np.where(covered, extremes, np.nan), dims=raw.dims)
    return maxima, None, {0: (np.arange(count * block), np.arange(count))}


def _check_groups(groups: dict[Any, tuple[np.ndarray, np.ndarray]]) -> None:
    for steps, blocks in groups.values():
        if len(steps) < _MIN_STEPS_PER_BLOCK * len(blocks):
            raise _not_raw()
        if len(blocks) < MIN_N:
            raise InputError(
                f"A test would have {len(blocks)} blocks, too few to fit margins: it takes "
                f"{MIN_N}. Use a longer record, shorter blocks, or by=None.",
                advises=[("maxstability_test.by", None)],
            )


def _windows(raw: xr.DataArray, sites: Sites, window: Any) -> xr.DataArray:
    """The label of each site's window. Rectangles count from 1, in the order of the data."""
    if isinstance(window, xr.DataArray):
        labels = sites.flatten(align("window", window, raw, sites.dims))
    elif window is None:
        labels = np.ones(len(sites), int)
    else:
        if len(sites.dims) != 2 or np.shape(window) not in ((), (2,)):
            raise InputError(
                "window is a number of cells on a grid, a pair of such numbers, or a label for "
                "each site."
            )
        sides = np.broadcast_to(window, 2).tolist()
        for side in sides:
            check_integer("window", side, 1)
        row = _strip_numbers(sites.shape[0], sides[0])
        column = _strip_numbers(sites.shape[1], sides[1])
        labels = row[:, None] * (column.max() + 1) + column + 1
    return xr.DataArray(labels.reshape(sites.shape), sites.coords_of(raw), sites.dims)


def _strip_numbers(size: int, least_width: int) -> np.ndarray:
    """Cut an axis into strips of nearly equal widths, and give each cell the number of its own."""
    n_strips = max(1, size // least_width)
    return np.arange(size) * n_strips // size


def _tiles(numbers: np.ndarray, count: int) -> list[Tile]:
    """A tile for each of `count` windows, given the number of each site's window or -1."""
    order = np.argsort(numbers, kind="stable").astype(np.int32)
    starts = np.searchsorted(numbers[order], np.arange(count))
    _, *members = np.split(order, starts)  # The first piece holds the sites without a window.
    largest = max(map(len, members), default=0)
    if largest < 2:
        raise InputError("A window of one site has no dependence to test. Use larger windows.")
    if largest > MAX_WINDOW_SITES:
        raise InputError(
            f"A window has {largest:,} sites, and the test takes up to {MAX_WINDOW_SITES}. "
            "Pass a smaller window=, such as 5.",
            advises=["maxstability_test.window"],
        )
    return [Tile(sites, len(sites)) for sites in members]
