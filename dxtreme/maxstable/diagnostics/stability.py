"""The result of `maxstability_test`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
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
from dxtreme.maxstable.diagnostics.stability_statistics import Verdict, fading_test, run_test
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


class MaxStabilityTest(Result):
    """The tests of max-stability, as `dxtreme.maxstability_test` returns them.

    The results lie along ``window``, and along ``month`` or ``season``, if there are several.
    """

    _group = MAXSTABILITY

    def __init__(
        self, dataset: xr.Dataset, settings: dict[str, Any], doubts: Sequence[Doubt]
    ) -> None:
        self._dataset, self._settings, self._doubts = dataset, settings, tuple(doubts)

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
        rejected, by = self.pvalue <= level, self._settings["by"]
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
        attrs = {"kind": type(self).__name__, "settings": self._settings}
        return result_groups(self._group, self._dataset, self._doubts, **attrs)

    def _describe(self) -> Description:
        title = f"Max-stability test with {self._settings['n']} simulated records"
        if self._settings.get("statistic") == "fading":
            title = "Max-stability test of fading dependence"
        return Description(title, None, [rejections(self), f"Status: {tally(self.status)}"])


def rejections(test: MaxStabilityTest, level: float = SIGNIFICANCE) -> str:
    """How many tests reject at a level, in words; for a single test, its statistic and p-value."""
    if not test.pvalue.ndim:
        return f"Statistic {float(test.statistic):.3g}, p-value {float(test.pvalue):.3g}"
    rejected, tested = int((test.pvalue <= level).sum()), int(test.pvalue.count())
    return f"{rejected:,} of {tested:,} tests reject at the {100 * level:g}% level"


def read_stability_test(store: Store) -> MaxStabilityTest:
    """The tests in a store."""
    variables, settings, doubts = read_result(store, MAXSTABILITY)
    doubts = tuple(stability_doubts(variables)) if doubts is None else doubts
    return MaxStabilityTest(variables, settings, doubts)


def stability_doubts(dataset: xr.Dataset) -> list[Doubt]:
    """The doubts about tests without a p-value, and about those whose p-value ties make too low."""
    counts, total, found = count_statuses(dataset["status"]), dataset["status"].size, []
    reasons = "; ".join(f"{counts[k]:,} {why}" for k, why in _REASONS.items() if k in counts)
    if reasons:
        finding = f"Of {total:,} tests, {reasons}. They have no p-value, and count as retained."
        found.append(
            Doubt(
                "untested_windows",
                finding,
                "Use a smaller window= or lower quantile=.",
                advises=["maxstability_test.window", "maxstability_test.quantile"],
            )
        )
    if "tied" in dataset and (tied := int(dataset["tied"].sum())):
        finding = (
            f"In {tied:,} of {total:,} tests the maxima are heavily tied, as coarse rounding or "
            "many zeros make them. Those tests reject far more often than their level says."
        )
        advice = "Disregard their rejections, or use values with more digits or a longer block=."
        found.append(Doubt("tied_maxima", finding, advice, advises=["block"]))
    return found


#: The constraint has one equation per site, and far more than this are seldom met together.
MAX_WINDOW_SITES = 400
_MIN_STEPS_PER_BLOCK = 5
_STATISTICS = {
    "anderson_darling": "Anderson-Darling",
    "fading": "log ratio of extremal coefficients",
}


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
    settings: dict[str, Any]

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
        time, sites = time_dim(data), Sites.of(data)
        raw = sites.arrange(data, time)
        raw = raw if raw.get_index(time).is_monotonic_increasing else raw.sortby(time)
        if marked_extreme(data) or (isinstance(block, str) and not has_dates(raw[time])):
            raise _not_raw()
        raw = without_running_totals(raw)
        cut = _calendar_blocks if isinstance(block, str) else _counted_blocks
        maxima, by, groups = cut(raw, block, by, minima, options)
        _check_groups(groups)
        windows = _windows(raw, sites, window)
        numbers, labels = label_numbers(sites.flatten(windows))
        tiles = _tiles(numbers, len(labels))
        settings = {"by": by, "n": int(n), "quantile": float(quantile), "seed": check_seed(seed)}
        settings |= {"minima": bool(minima), "windowed": window is not None}
        settings |= {"statistic": statistic}
        return cls(raw, maxima, windows, labels, tiles, groups, settings)

    def run(self) -> MaxStabilityTest:
        """Run the tests, with one task for each window and group of blocks."""
        time, settings = time_dim(self.raw), self.settings
        series = (
            tile_series(whole_in_time(x, time).data, self.tiles) for x in (self.raw, self.maxima)
        )
        times = [dask.delayed(positions, traverse=False) for positions in self.groups.values()]
        tasks = [
            dask.delayed(_test_window)(raw, maxima, positions, settings, (k, m))
            for k, (raw, maxima) in enumerate(zip(*(map(_shared, s) for s in series), strict=True))
            for m, positions in enumerate(times)
        ]
        verdicts = np.array(compute("Max-stability tests", *tasks), float)
        by_field = verdicts.T.reshape(len(Verdict._fields), len(self.tiles), -1)
        columns = dict(zip(Verdict._fields, by_field, strict=True))
        title = _STATISTICS[settings["statistic"]]
        dims = WINDOW, settings["by"] or "_all"
        dataset = xr.Dataset(
            {
                "statistic": (dims, columns["statistic"], {"long_name": title}),
                "pvalue": (dims, columns["pvalue"], {"long_name": "p-value of max-stability"}),
                "status": (dims, columns["status"].astype("i1"), status.FLAGS),
                "n_sites": (dims, columns["n_sites"].astype(int), {"long_name": "sites used"}),
                "tied": (dims, columns["tied"] > 0, {"long_name": "maxima are heavily tied"}),
            },
            {dims[0]: self.labels, dims[1]: list(self.groups)},
        )
        single = [] if settings["windowed"] else [WINDOW]
        dataset = dataset.squeeze(single + ([] if settings["by"] else ["_all"]), drop=True)
        dataset = dataset.assign(windows=self.windows)
        announce(doubts := stability_doubts(dataset))
        carried = dict.fromkeys([*carried_by(self.raw), *carried_by(self.maxima)])
        return MaxStabilityTest(dataset, settings, [*carried, *doubts])


def _shared(values: Any) -> Any:
    """Wrap values so that the tasks of all groups share one copy, which Dask does not hash."""
    return values if dask.is_dask_collection(values) else dask.delayed(values, pure=False)


def _test_window(
    raw: np.ndarray, maxima: np.ndarray, positions: Any, settings: dict[str, Any], place: Any
) -> list[float]:
    sign = -1.0 if settings["minima"] else 1.0
    own = (
        sign * x[:, index].astype(float) for x, index in zip((raw, maxima), positions, strict=True)
    )
    if settings["statistic"] == "fading":
        return list(fading_test(next(own), len(positions[1])))
    seed = [settings["seed"], *place]
    return list(run_test(next(own), next(own), settings["n"], settings["quantile"], seed))


def _not_raw() -> InputError:
    return InputError(
        "These look like block maxima, but the test needs the raw series, with several time steps "
        "in each block. Pass the data from which the maxima were taken."
    )


def _calendar_blocks(
    raw: xr.DataArray, block: Any, by: str | None, minima: bool, options: dict[str, Any]
) -> tuple[xr.DataArray, str | None, dict[Any, Any]]:
    maxima = block_maxima(raw, block, minima=minima, **options)
    blocks, month = Blocks.of(maxima), month_number(raw[time_dim(raw)])
    by, within = blocks.grouping(by), np.arange(blocks.length)
    groups = {
        label: (np.flatnonzero(np.isin(month, blocks.start[index, None] + within)), index)
        for label, index in group_members(blocks.month, by).items()
    }
    return maxima, by, groups


def _counted_blocks(
    raw: xr.DataArray, block: Any, by: str | None, minima: bool, options: dict[str, Any]
) -> tuple[xr.DataArray, str | None, dict[Any, Any]]:
    check_integer("block", block, _MIN_STEPS_PER_BLOCK)
    check_choice("With a number as block, by", by, ("auto", None))
    if options["start_month"] or options["months"]:
        raise InputError("start_month and months go with blocks of the calendar, not a number.")
    time = time_dim(raw)
    count = raw.sizes[time] // block
    values = raw.data[..., : count * block].reshape(*raw.shape[:-1], count, block)
    sign, present = -1.0 if minima else 1.0, ~np.isnan(values)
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
        counts = [max(1, size // side) for size, side in zip(sites.shape, sides, strict=True)]
        row, column = (np.arange(s) * c // s for s, c in zip(sites.shape, counts, strict=True))
        labels = row[:, None] * counts[1] + column + 1
    return xr.DataArray(labels.reshape(sites.shape), sites.coords_of(raw), sites.dims)


def _tiles(numbers: np.ndarray, count: int) -> list[Tile]:
    order = np.argsort(numbers, kind="stable").astype(np.int32)
    members = np.split(order, np.searchsorted(numbers[order], np.arange(count)))[1:]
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
