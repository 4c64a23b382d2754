"""Covariates, matched by date to blocks."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import BLOCK_END, find_time, has_dates, step_bounds, time_dim
from dxtreme.data.entry import normalised
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.months import month_label, month_number
from dxtreme.data.time.record import Record, with_step_limits
from dxtreme.data.time.spacing import MID_YEAR, WHOLE_YEAR
from dxtreme.doubts import Doubt, carrying
from dxtreme.errors import InputError

# Averaging is in doubt where it removes more than this share of a covariate's variance, or where
# the second share of it lies within months. Indices of ENSO lose about a half to calendar years.
_WITHIN_BLOCKS = 0.75
_WITHIN_MONTHS = 0.25
# A slow index changes from one year to the next by under this share of its variance.
_SLOW = 0.05

Covariates: TypeAlias = pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset


def covariate_table(
    blocks: Blocks,
    covariates: Covariates | None,
    names: Collection[str],
    others: Collection[Any] = (),
    matched: Mapping[str, tuple[np.ndarray, list[Doubt]]] | None = None,
) -> pd.DataFrame:
    """One row per block: year, month, dayofyear and those of `names` that `covariates` has.

    `others` are further names for an error to list. The table carries a doubt wherever the match
    of a covariate to the blocks rests on an assumption, and the caller announces it. `matched`
    has the columns and doubts of covariates that the caller has matched itself.
    """
    table = blocks.table()
    doubts = []
    given = named_series(covariates)
    for name in sorted(names):
        if name in given and name in table:
            raise InputError(f"The covariate '{name}' always exists. Give yours another name.")
        if name not in given and name not in table:
            known = ", ".join(dict.fromkeys([*table, *given, *map(str, others)]))
            raise InputError(
                f"Unknown covariate '{name}'. There are: {known}. Pass others with covariates=.",
                advises=["covariates"],
            )
        if matched and name in matched:
            table[name], assumed = matched[name]
            doubts += assumed
        elif name in given:
            table[name], assumed = _block_means(name, _one_series(name, given[name]), blocks)
            doubts += assumed
    return carrying(table, doubts)


def averaging_doubts(
    blocks: Blocks, covariates: Covariates | None, names: Collection[str]
) -> list[Doubt]:
    """A doubt for each covariate that loses much of its variance when averaged over blocks."""
    doubts = []
    for name, series in named_series(covariates).items():
        if name not in names:
            continue
        series = checked_covariate(name, series)
        first = series.isel({dim: 0 for dim in series.dims if dim != time_dim(series)}, drop=True)
        if lost := _variance_lost(first, blocks):
            finding = (
                f"The covariate '{name}' was averaged over each block, which removes {lost:.0%} of "
                "its variance. Its coefficient is the effect of that mean, and not of its value on "
                "the day of an exceedance."
            )
            advice = (
                "Use a covariate that changes slowly. For one that changes from month to month, "
                "use fit_point_process with block='month'."
            )
            doubts.append(
                Doubt("covariate_averaged", finding, advice, advises=["fit_point_process", "block"])
            )
    return doubts


def _variance_lost(series: xr.DataArray, blocks: Blocks) -> float:
    """The share of the variance that lies within blocks, or 0 if that is usual for a slow index."""
    if Record.of(series).spacing.length >= max(blocks.length, 1):
        return 0.0
    starts = np.unique(blocks.start)
    month = month_number(series[time_dim(series)])
    block = np.searchsorted(starts, month, "right") - 1
    used = (block >= 0) & (month < starts[block] + blocks.length) & np.isfinite(series.values)
    values = pd.Series(series.values[used].astype(float))
    if not values.var() > 0:
        return 0.0
    in_blocks = _share_within(values, block[used])
    in_months = _share_within(values, month[used])
    if in_blocks > _WITHIN_BLOCKS or in_months > _WITHIN_MONTHS:
        return in_blocks
    return 0.0


def _share_within(values: pd.Series, groups: np.ndarray) -> float:
    """The share of the variance that lies within groups, and not between their means."""
    anomalies = values - values.groupby(groups).transform("mean")
    return anomalies.var() / values.var()


def named_series(covariates: Covariates | None) -> dict[str, xr.DataArray]:
    """Any form of the argument `covariates`, as arrays by name."""
    if covariates is None:
        return {}
    if isinstance(covariates, pd.Series | xr.DataArray):
        if covariates.name is None:
            raise InputError("The covariate has no name for formulas to use. Call rename on it.")
        is_series = isinstance(covariates, pd.Series)
        covariates = covariates.to_frame() if is_series else covariates.to_dataset()
    if isinstance(covariates, pd.DataFrame):
        stamps = {"time": covariates.index.to_flat_index().rename("time")}
        columns = {name: ("time", column.to_numpy()) for name, column in covariates.items()}
        covariates = xr.Dataset(columns, stamps)
    if not isinstance(covariates, xr.Dataset):
        raise InputError(
            "covariates must be a Series, DataFrame, DataArray or Dataset indexed by date, "
            f"not {type(covariates).__name__}."
        )
    if find_time(covariates) in covariates.indexes:
        covariates = with_step_limits(covariates, [covariates])[0]
    return {str(name): series for name, series in covariates.data_vars.items()}


def checked_covariate(name: str, series: xr.DataArray) -> xr.DataArray:
    """A covariate with plain numbers and dates."""
    if series.dtype.kind not in "fiubO":
        raise InputError(f"The covariate '{name}' must be numbers, but it is {series.dtype}.")
    series = series.astype(float) if series.dtype.kind == "b" else series
    return normalised(series, f"The covariate '{name}'")


def _one_series(name: str, series: xr.DataArray) -> xr.DataArray:
    if series.ndim != 1:
        raise InputError(
            f"Here the covariate '{name}' must be numbers along time alone, but it lies along "
            f"{series.dims}. Select or average the rest. Only margins that are fitted site by "
            "site take further dimensions."
        )
    return checked_covariate(name, series)


class Matching(NamedTuple):
    """Which steps of a covariate each block gets the mean of."""

    #: Positions along the covariate's time, and the month that each stands for.
    steps: np.ndarray
    months: np.ndarray
    #: Along (block, any): the months of which a block takes the mean, and whether it needs all.
    wanted: np.ndarray
    needs_all: bool
    doubts: list[Doubt]

    def means(self, values: np.ndarray) -> np.ndarray:
        """From series along (..., time) to their means along (..., block). NaN if unknown."""
        columns = values.reshape(-1, values.shape[-1]).T.astype(float)[self.steps]
        by_step = pd.DataFrame(np.where(np.isfinite(columns), columns, np.nan), self.months)
        by_month = by_step.groupby(level=0).mean().reindex(self.wanted.ravel())
        rows = pd.DataFrame(by_month.to_numpy().T.reshape(-1, self.wanted.shape[1]))
        means = rows.mean(axis=1, skipna=not self.needs_all).to_numpy()
        return means.reshape(*values.shape[:-1], len(self.wanted))


def matching_of(name: str, series: xr.DataArray, blocks: Blocks) -> Matching:
    """How a covariate with the dates of this one series is matched to the blocks."""
    record = Record.of(series)
    if record.spacing.length >= 12:
        return _yearly(name, series.values.astype(float), record, blocks)
    quarterly = record.spacing.length > 1 or _months_apart(month_number(record.stamps)) > 1
    doubts = [_months_guessed(name, blocks)] if blocks.guessed else []
    return _within_blocks(record, blocks, not quarterly, doubts)


def _block_means(name: str, series: xr.DataArray, blocks: Blocks) -> tuple[np.ndarray, list[Doubt]]:
    matching = matching_of(name, series, blocks)
    means = matching.means(series.values)
    lacking = [month_label(start) for start in blocks.start[np.isnan(means)]]
    if lacking:
        shown = ", ".join(lacking[:6]) + (f", ... {lacking[-1]}" if len(lacking) > 6 else "")
        raise InputError(
            f"The covariate '{name}' is missing for {len(lacking)} blocks, starting {shown}. "
            "Extend it, or select the period that it covers.",
            advises=["start", "end"],
        )
    return means, matching.doubts


def _months_apart(months: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(np.unique(months))))


def _yearly(name: str, values: np.ndarray, record: Record, blocks: Blocks) -> Matching:
    """Match a yearly covariate to the blocks.

    The stamps' place in the year decides how, so the match does not depend on where either record
    begins or ends.
    """
    is_slow = _is_slow(values[np.isfinite(values)])
    guessed = [_months_guessed(name, blocks)] if blocks.guessed in (MID_YEAR, WHOLE_YEAR) else []
    if _dates_name_blocks(record, blocks):
        return _within_blocks(record, blocks, False, [] if is_slow else guessed)
    start = record.spacing.start
    # A whole year names the same year in the maxima as in an index of calendar years.
    by_label = blocks.guessed == WHOLE_YEAR and start[0] % 12 == 0
    spans_two = (blocks.start - start[0]) % 12 + min(blocks.length, 12) > 12
    if is_slow or by_label:
        doubts = []
    elif spans_two.any():
        doubts = [_year_chosen(name, blocks, spans_two.argmax(), start[0])]
    else:
        doubts = guessed

    own_months = start[:, None] + np.arange(record.spacing.length)
    steps = np.repeat(np.arange(len(start)), record.spacing.length)
    anchors = 12 * blocks.year if by_label else blocks.start
    firsts = anchors[:, None] + np.arange(0, max(blocks.length, 1), 12)
    return Matching(steps, own_months.ravel(), firsts, True, doubts)


def _dates_name_blocks(record: Record, blocks: Blocks) -> bool:
    """Whether each value of a yearly covariate belongs to the block that holds its date.

    Otherwise it stands for a year of its own, and goes to the blocks that start in that year.
    """
    stamps = record.stamps
    if not has_dates(stamps) or BLOCK_END in stamps.coords or step_bounds(stamps):
        return False
    days = set((100 * stamps.dt.month + stamps.dt.day).values.tolist())
    if days <= {101, 1231}:
        return False
    month = month_number(stamps)
    if record.spacing.guessed == MID_YEAR:
        on_first_day = days <= {601, 701} and month[0] % 12 + 1 == blocks.month[0]
        on_last_day = days == {630} and (blocks.start[0] + blocks.length) % 12 == 6
        if not (on_first_day or on_last_day):
            return False
    into_block = (np.unique(month % 12)[:, None] - np.unique(blocks.start % 12)) % 12
    years = (month - blocks.start[0]) // 12
    return bool((into_block < max(blocks.length, 1)).all()) and pd.Index(years).is_unique


def _is_slow(yearly: np.ndarray) -> bool:
    """Whether an index changes so little in a year that either year serves, as warming does."""
    change = np.diff(yearly)
    return len(change) > 1 and change.var() + change.mean() ** 2 < _SLOW * yearly.var()


def _year_chosen(name: str, blocks: Blocks, example: int, first_month: int) -> Doubt:
    first = blocks.start[example]
    year = (first - first_month % 12) // 12
    return Doubt(
        "covariate_year",
        f"The covariate '{name}' has one value a year, and blocks span two of its years. Each got "
        f"the value of the year in which it starts, so the block from {month_label(first)} to "
        f"{month_label(first + blocks.length - 1)} got that of {year}.",
        "If it is labelled by the year in which a block ends, as water years are, move its labels "
        "back by one year. A value that is dated by the first day of its block leaves no doubt.",
    )


def _months_guessed(name: str, blocks: Blocks) -> Doubt:
    first = month_label(blocks.start[0])
    last = month_label(blocks.start[0] + blocks.length - 1)
    advises = ["start_month", "months"]
    if blocks.guessed == MID_YEAR:
        finding = (
            "The maxima are stamped in the middle of the year, and were taken as those of calendar "
            f"years. The covariate '{name}' was matched to those, such as {first} to {last}."
        )
        advice = (
            "Pass the maxima through block_maxima with start_month=1 to confirm that, with "
            "start_month=7 if their years run from July to June, or with months= for a season."
        )
    elif blocks.guessed == WHOLE_YEAR:
        edge = "starts"
        other = "ends"
        move = "subtract 1 from"
        if blocks.named_by_end:
            edge = "ends"
            other = "starts"
            move = "add 1 to"
        finding = (
            "The maxima are labelled by whole years, and by start_month or months each block spans "
            f"two. A label was taken as the year in which its block {edge}, so for "
            f"{blocks.year[0]} the covariate '{name}' is that of {first} to {last}."
        )
        advice = (
            f"If it is the year in which the block {other}, {move} the labels. A value that is "
            "dated by the first day of its block leaves no doubt."
        )
        advises = []
    else:
        finding = (
            f"The maxima do not say which months their blocks cover. The covariate '{name}' was "
            f"averaged over {blocks.length} months for each, such as {first} to {last}."
        )
        advice = (
            "To name the months, pass the maxima through block_maxima with months= or start_month=."
        )
    return Doubt("covariate_months", finding, advice, advises=advises)


def _within_blocks(
    record: Record, blocks: Blocks, needs_all: bool, doubts: list[Doubt]
) -> Matching:
    """Each block gets the steps that are dated within it."""
    months = month_number(record.stamps)
    wanted = blocks.start[:, None] + np.arange(max(blocks.length, 1))
    return Matching(np.arange(len(months)), months, wanted, needs_all, doubts)
