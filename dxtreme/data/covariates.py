"""Covariates, matched by date to blocks."""

from collections.abc import Collection
from typing import Any, TypeAlias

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
) -> pd.DataFrame:
    """One row per block: year, month, dayofyear and those of `names` that `covariates` has.

    `others` are further names for an error to list. The table carries a doubt wherever the match
    of a covariate to the blocks rests on an assumption, and the caller announces it.
    """
    table = blocks.table()
    doubts = []
    given = _named_series(covariates)
    for name in sorted(names):
        if name in given and name in table:
            raise InputError(f"The covariate '{name}' always exists. Give yours another name.")
        if name not in given and name not in table:
            known = ", ".join(dict.fromkeys([*table, *given, *map(str, others)]))
            raise InputError(
                f"Unknown covariate '{name}'. There are: {known}. Pass others with covariates=.",
                advises=["covariates"],
            )
        if name in given:
            table[name], assumed = _block_means(name, _checked(name, given[name]), blocks)
            doubts += assumed
    return carrying(table, doubts)


def averaging_doubts(
    blocks: Blocks, covariates: Covariates | None, names: Collection[str]
) -> list[Doubt]:
    """A doubt for each covariate that loses much of its variance when averaged over blocks."""
    doubts = []
    for name, series in _named_series(covariates).items():
        if name in names and (lost := _variance_lost(_checked(name, series), blocks)):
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


def _named_series(covariates: Covariates | None) -> dict[str, xr.DataArray]:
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


def _checked(name: str, series: xr.DataArray) -> xr.DataArray:
    if series.ndim != 1 or series.dtype.kind not in "fiubO":
        raise InputError(
            f"The covariate '{name}' must be numbers along time alone, but it is {series.dtype} "
            f"along {series.dims}. Select or average the rest."
        )
    series = series.astype(float) if series.dtype.kind == "b" else series
    return normalised(series, f"The covariate '{name}'")


def _block_means(name: str, series: xr.DataArray, blocks: Blocks) -> tuple[np.ndarray, list[Doubt]]:
    record = Record.of(series)
    values = pd.Series(series.values.astype(float), month_number(record.stamps))
    values = values.where(np.isfinite(values))
    doubts: list[Doubt] = []
    if record.spacing.length >= 12:
        means, doubts = _yearly(name, values, record, blocks)
    else:
        quarterly = record.spacing.length > 1 or _months_apart(values.index) > 1
        means = _within_blocks(values.groupby(level=0).mean(), blocks, every_month=not quarterly)
        doubts = [_months_guessed(name, blocks)] if blocks.guessed else []
    lacking = [month_label(start) for start in blocks.start[np.isnan(means)]]
    if lacking:
        shown = ", ".join(lacking[:6]) + (f", ... {lacking[-1]}" if len(lacking) > 6 else "")
        raise InputError(
            f"The covariate '{name}' is missing for {len(lacking)} blocks, starting {shown}. "
            "Extend it, or select the period that it covers.",
            advises=["start", "end"],
        )
    return means, doubts


def _months_apart(months: pd.Index) -> int:
    return int(np.gcd.reduce(np.diff(np.unique(months))))


def _yearly(
    name: str, values: pd.Series, record: Record, blocks: Blocks
) -> tuple[np.ndarray, list[Doubt]]:
    """Match a yearly covariate to the blocks.

    The stamps' place in the year decides how, so the match does not depend on where either record
    begins or ends.
    """
    is_slow = _is_slow(values.to_numpy())
    if _dates_name_blocks(record, blocks):
        means = _within_blocks(values, blocks, every_month=False)
        in_doubt = blocks.guessed in (MID_YEAR, WHOLE_YEAR) and not is_slow
        return means, [_months_guessed(name, blocks)] if in_doubt else []
    start = record.spacing.start
    # A whole year names the same year in the maxima as in an index of calendar years.
    by_label = blocks.guessed == WHOLE_YEAR and start[0] % 12 == 0
    anchors = 12 * blocks.year if by_label else blocks.start
    own = start[:, None] + np.arange(record.spacing.length)
    monthly = pd.Series(np.repeat(values.to_numpy(), own.shape[1]), own.ravel())
    firsts = anchors[:, None] + np.arange(0, max(blocks.length, 1), 12)
    by_year = monthly.groupby(level=0).mean().reindex(firsts.ravel()).to_numpy()
    means = by_year.reshape(firsts.shape).mean(axis=1)
    if is_slow or by_label:
        return means, []
    spans_two = (blocks.start - start[0]) % 12 + min(blocks.length, 12) > 12
    if spans_two.any():
        return means, [_year_chosen(name, blocks, spans_two.argmax(), start[0])]
    if blocks.guessed in (MID_YEAR, WHOLE_YEAR):
        return means, [_months_guessed(name, blocks)]
    return means, []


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
    change = np.diff(known := yearly[~np.isnan(yearly)])
    return len(change) > 1 and change.var() + change.mean() ** 2 < _SLOW * known.var()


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


def _within_blocks(monthly: pd.Series, blocks: Blocks, every_month: bool) -> np.ndarray:
    months = blocks.start[:, None] + np.arange(max(blocks.length, 1))
    values = pd.DataFrame(monthly.reindex(months.ravel()).to_numpy().reshape(months.shape))
    return values.mean(axis=1, skipna=not every_month).to_numpy()
