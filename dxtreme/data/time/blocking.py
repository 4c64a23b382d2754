"""How the steps of a series fall into years, seasons or months, and where it has gaps."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import BLOCK_END, has_dates, time_dim
from dxtreme.data.entry import normalised, with_doubts
from dxtreme.data.qualifiers import QUALIFIER
from dxtreme.data.quantity import RANGES
from dxtreme.data.time.blocks import EXTREME, marked_extreme
from dxtreme.data.time.months import (
    first_months,
    in_order,
    month_label,
    month_names,
    month_number,
    month_starts,
)
from dxtreme.data.time.record import SELECTED_ADVICE, Record
from dxtreme.data.time.spacing import EVENT_DATE, GUESSED, are_event_dates
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_choice, check_integer

#: The attribute of maxima that lists the blocks dropped from the two ends of the record.
DROPPED = "dropped_blocks"


class Layout(NamedTuple):
    """The calendar months (1 to 12) in which blocks start, and their length in months."""

    first_months: tuple[int, ...]
    length: int

    @classmethod
    def of(cls, block: str, start_month: int | None, months: Iterable[int] | None) -> Self:
        """Check the arguments of `block_maxima`, and return the layout that they describe."""
        check_choice("block", block, ("year", "season", "month"))
        if start_month is not None:
            check_integer("start_month", start_month, 1, 12)
            if months is not None or block != "year":
                raise InputError(
                    "start_month goes only with block='year', and not with months.",
                    advises=["start_month", "block"],
                )
        if months is None:
            if block == "year":
                return cls((start_month or 1,), 12)
            if block == "season":
                return cls((3, 6, 9, 12), 3)
            return cls(tuple(range(1, 13)), 1)
        chosen = month_set(months)
        if block == "month":
            return cls(tuple(chosen), 1)
        firsts = first_months(chosen)
        if block == "season" or len(firsts) > 1:
            raise InputError(
                f"months={sorted(chosen)} must be one unbroken run, such as (12, 1, 2), "
                "and goes with block='year' or 'month'.",
                advises=["months", "block"],
            )
        return cls((firsts[0],), len(chosen))

    def block_starts(self, month: np.ndarray) -> np.ndarray:
        """The first month of the block that holds each month, or -1 if none does."""
        since_first = (month[:, None] + 1 - np.array(self.first_months)) % 12
        into_block = since_first.min(axis=1)
        return np.where(into_block < self.length, month - into_block, -1)


@dataclass(frozen=True)
class Blocking:
    """The blocks of a series, from the first to the last that its time axis covers."""

    #: Sorted in time, and carrying the doubts about its axis.
    data: xr.DataArray
    record: Record
    #: For each step, the month number in which its block starts, or -1 if it lies in none.
    block_of_step: np.ndarray
    #: The month numbers of the blocks that are kept, and their length in months.
    starts: np.ndarray
    length: int
    #: Along (block, calendar month), the steps of a complete record.
    steps: np.ndarray
    #: Why the months of the blocks are a guess, if they were read from the stamps of maxima.
    guessed: str = ""

    @classmethod
    def of(
        cls,
        data: xr.DataArray,
        block: str,
        start_month: int | None,
        months: Iterable[int] | None,
        min_coverage: float,
        *,
        keep_runs: bool = False,
    ) -> Self:
        """Divide a series into blocks. The arguments are those of `block_maxima`.

        With `keep_runs`, an end of the record loses a block only if it is the only incomplete one.
        """
        data = in_time_order(normalised(data))
        layout = Layout.of(block, start_month, months)
        record = Record.of(data)
        doubts = record.doubts if min_coverage else []
        if block == "year" and months is None and record.spacing.length < 12 and min_coverage:
            layout, seasonal = _fitted_to_season(layout, record, start_month is None)
            doubts += seasonal
        first = layout.block_starts(month_number(record.stamps))
        _check_spacing(record, layout, first)
        starts, dropped = _covered_blocks(record, first, layout.length, min_coverage, keep_runs)
        data = with_doubts(data.drop_encoding(), doubts + dropped)
        steps = record.steps_by_month(starts, layout.length)
        return cls(data, record, first, starts, layout.length, steps)

    @property
    def time(self) -> str:
        """The name of the time dimension."""
        return str(self.record.stamps.name)

    @property
    def segment(self) -> np.ndarray:
        """The position of each step's block among those kept, or -1."""
        first = self.block_of_step
        return np.where(np.isin(first, self.starts), np.searchsorted(self.starts, first), -1)

    @property
    def month(self) -> np.ndarray:
        """The calendar month of each step, from 0."""
        return month_number(self.record.stamps) % 12

    @property
    def per_year(self) -> int:
        """How many blocks a year has."""
        return len(set(self.starts % 12))

    @property
    def expected(self) -> np.ndarray:
        """The number of steps that each block has if none is missing."""
        return whole_steps(self.steps.sum(axis=1))

    @property
    def dropped(self) -> np.ndarray:
        """The month numbers of the blocks that have steps but are not kept."""
        return np.setdiff1d(self.block_of_step, [-1, *self.starts])

    def label(self, values: Any, present: np.ndarray, dims: Any, fill: float) -> xr.DataArray:
        """An array along the blocks that are `present` and the sites, for all blocks."""
        data = self.data
        dim = self.time
        coords = {name: coord for name, coord in data.coords.items() if dim not in coord.dims}
        result = xr.DataArray(values, coords, dims, data.name)
        if len(present) < len(self.starts):
            every = {dim: np.arange(len(self.starts))}
            result = result.assign_coords({dim: present}).reindex(every, fill_value=fill)
        attrs = {key: value for key, value in data[dim].attrs.items() if key != "bounds"}
        labels = month_starts(self.starts, data[dim]) if has_dates(data[dim]) else self.starts // 12
        return result.assign_coords({dim: (dim, labels, attrs)}).transpose(*data.dims)

    def described(self, extremes: xr.DataArray, minima: bool) -> xr.DataArray:
        """Label the extremes with the blocks' ends, their kind and the blocks that were dropped."""
        data = self.data
        dim = self.time
        extreme = "minima" if minima else "maxima"
        result = extremes.copy(deep=False)
        if has_dates(data[dim]):
            ends = month_starts(self.starts + self.length, data[dim])
            marks = {"long_name": "end of block, exclusive", EXTREME: extreme}
            if self.guessed:
                marks[GUESSED] = self.guessed
            result = result.assign_coords({BLOCK_END: (dim, ends, marks)} | self._event_dates())
        if QUALIFIER in data.coords and self.record.spacing.length >= 12:
            result = result.assign_coords({QUALIFIER: self._qualifiers()})
        method = f"{data.attrs.get('cell_methods', '')} {dim}: {'minimum' if minima else 'maximum'}"
        kept = {key: value for key, value in data.attrs.items() if key not in RANGES}
        result.attrs = {**kept, EXTREME: extreme, "cell_methods": method.strip()}
        if len(self.dropped):
            result.attrs[DROPPED] = " ".join(map(month_label, self.dropped))
        return result

    def _qualifiers(self) -> xr.Variable:
        """The marks of a record with one value for each block, and none where it has no value."""
        marks = self.data[QUALIFIER].variable.transpose(self.time, ...)
        kept = self.segment >= 0
        flags = np.zeros((len(self.starts), *marks.shape[1:]), np.int8)
        flags[self.segment[kept]] = np.nan_to_num(marks.values[kept])
        return xr.Variable(marks.dims, flags, marks.attrs)

    def _event_dates(self) -> dict[str, xr.Variable]:
        """The date of each block's value as a coordinate, if the stamps are those of the events."""
        stamps = self.record.stamps
        if self.record.spacing.length < 12 or stamps.dtype.kind != "M":
            return {}
        if not are_event_dates(stamps):
            return {}
        kept = self.segment >= 0
        dates = np.full(len(self.starts), "NaT", stamps.dtype)
        dates[self.segment[kept]] = stamps.values[kept]
        return {EVENT_DATE: xr.Variable(self.time, dates, {"long_name": "date of the extreme"})}


def in_time_order(data: xr.DataArray) -> xr.DataArray:
    """The data sorted along its time dimension."""
    dim = time_dim(data)
    if data.get_index(dim).is_monotonic_increasing:
        return data
    return data.sortby(dim)


def whole_steps(steps: np.ndarray) -> np.ndarray:
    """Round numbers of steps down, allowing for floating-point error, to at least 1."""
    return np.maximum(np.floor(steps + 1e-6), 1)


def _fitted_to_season(layout: Layout, record: Record, free: bool) -> tuple[Layout, list[Doubt]]:
    """Shorten the blocks to the observed season, if the axis lacks some months in every year."""
    months = record.months
    # With one month missing, whole years are covered well enough.
    if len(months) > 10 or len(first_months(months)) > 1:
        return layout, []
    season = Layout.of("year", None, months)
    ends = layout.block_starts(12 + season.first_months[0] - 1 + np.array([0, len(months) - 1]))
    if not free and ends[0] != ends[1]:
        return layout, []
    finding = (
        f"The record observes only the months {month_names(months)}, so each block is that season. "
        "Maxima, rates and return periods leave out whatever happens in the rest of the year."
    )
    advice = f"Pass months={in_order(months)} to say that this is meant."
    return season, [Doubt("seasonal_record", finding, advice, advises=["months"])]


def _check_spacing(record: Record, layout: Layout, first: np.ndarray) -> None:
    """Refuse values that each stand for more time than one of the blocks holds."""
    apart = record.spacing.length
    one_a_year = len(layout.first_months) == 1 and (first >= 0).all()
    if apart > layout.length and layout.length <= 3 and not one_a_year:
        raise InputError(
            f"The data has one value in {apart} months, too few for blocks of {layout.length}. "
            "Use block='year' without months.",
            advises=["block"],
        )
    if apart >= 12 and len(np.unique(first[first >= 0])) < (first >= 0).sum():
        raise InputError(
            f"The data has one value for each year from month {record.spacing.start[0] % 12 + 1}, "
            "and some of the blocks asked for would hold two. Leave out start_month and months.",
            advises=["start_month", "months"],
        )


def _covered_blocks(
    record: Record, first: np.ndarray, length: int, min_coverage: float, keep_runs: bool
) -> tuple[np.ndarray, list[Doubt]]:
    """The blocks from the first to the last that the axis covers, and a doubt if many are left."""
    present, steps = np.unique(first[first >= 0], return_counts=True)
    full = whole_steps(record.steps_by_month(present, length).sum(axis=1))
    covered = np.flatnonzero(steps >= min_coverage * full - 1e-9)
    if len(covered) == 0 or (min_coverage and record.is_list):
        stamps = record.stamps
        raise InputError(
            f"'{stamps.name}' covers no block by {min_coverage:.0%} of its steps: it has "
            f"{len(stamps)} from {stamps.values[0]} to {stamps.values[-1]}. If it has only some "
            f"months, name them with months=. {SELECTED_ADVICE} If values are absent at random, "
            "put them on the axis as NaN, for example with resample.",
            advises=["months", "fit_gpd", "years", "min_coverage", "resample"],
        )
    before = covered[0]
    after = len(present) - 1 - covered[-1]
    if keep_runs:
        before = before * (before == 1)
        after = after * (after == 1)
    months = np.arange(present[before], present[-1 - after] + 1)
    starts = months[np.isin(months % 12, present % 12)]
    if max(before, after) <= len(set(present % 12)):
        return starts, []
    finding = (
        f"{before} blocks at the start of the record and {after} at its end were dropped, because "
        f"the time axis has less than {min_coverage:.0%} of their steps. The blocks now run from "
        f"{month_label(starts[0])} to {month_label(starts[-1] + length - 1)}."
    )
    advice = "Lower min_coverage= to keep them, or name the months that they have with months=."
    return starts, [Doubt("years_left_out", finding, advice, advises=["min_coverage", "months"])]


def is_raw(data: xr.DataArray) -> bool:
    """Whether this is a series with several steps a month, and not its maxima."""
    return Record.of(data).spacing.length == 0 and not marked_extreme(data)


def month_set(months: Iterable[int] | int) -> set[int]:
    """Check that the months are numbers from 1 to 12, and return them as a set."""
    chosen = set(months) if isinstance(months, Iterable) else {months}
    for month in chosen or [None]:
        check_integer("Each of months", month, 1, 12)
    return chosen


def in_months(data: xr.DataArray, months: Iterable[int] | None) -> xr.DataArray:
    """The time steps in some months; all of them for None."""
    if months is None:
        return data
    time = time_dim(data)
    chosen = sorted(month_set(months))
    if not has_dates(data[time]):
        raise InputError(f"'{time}' holds years, so the data has no months. Leave out months.")
    if not (keep := np.isin(data[time].dt.month, chosen)).any():
        raise InputError(f"No time step lies in months={chosen}.", advises=["months"])
    return data.isel({time: keep})


def step_numbers(data: xr.DataArray) -> np.ndarray:
    """Where each stamp of a sorted axis stands on an even one, so that gaps are skipped numbers."""
    if data.sizes[time_dim(data)] < 2:
        raise InputError("The data has a single time step.")
    return Record.of(data).step_numbers(one_step=True)
