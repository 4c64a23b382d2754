"""The calendar of block maxima: when each block starts, how long it is, and its group."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import BLOCK_END as BLOCK_END
from dxtreme.data.axes import STEP_END, STEP_START, find_time, has_dates, time_dim
from dxtreme.data.time.members import STAMP, first_member
from dxtreme.data.time.months import month_label as month_label
from dxtreme.data.time.months import month_number as month_number
from dxtreme.data.time.months import month_starts
from dxtreme.data.time.record import Record
from dxtreme.data.time.spacing import BLOCK_MONTHS, FIRST_MONTH, GUESSED
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_choice, check_integer

#: The attribute by which `block_maxima` records what it took: "maxima" or "minima".
EXTREME = "dxtreme_extreme"
SEASONS = ("DJF", "MAM", "JJA", "SON")


def marked_extreme(data: xr.DataArray) -> str | None:
    """Whether `block_maxima` marked the data as "maxima" or "minima"; None without a mark.

    The mark is on both the array and a coordinate, since xarray can drop either.
    """
    on_coordinate = data[BLOCK_END].attrs.get(EXTREME) if BLOCK_END in data.coords else None
    return on_coordinate or data.attrs.get(EXTREME)


def resolve_minima(data: xr.DataArray, minima: bool | None) -> bool:
    """The argument `minima` as a boolean. Data marked as minima is refused without it."""
    if minima is None and marked_extreme(data) == "minima":
        raise InputError(
            "These are block minima. Pass minima=True to model their lower tail, "
            "or minima=False if you have already negated them.",
            advises=["minima"],
        )
    return bool(minima)


@dataclass(frozen=True)
class Blocks:
    """The blocks along the time dimension of some maxima, in the order given."""

    #: Month numbers.
    start: np.ndarray
    #: In months; 0 for values closer together than a month.
    length: int
    dayofyear: np.ndarray
    #: Why the months are a guess, as in `Spacing`, and what else had to be assumed.
    guessed: str = ""
    doubts: tuple[Doubt, ...] = ()
    #: Whether whole years label the blocks by their end, as they do water years.
    named_by_end: bool = False

    @classmethod
    def of(cls, maxima: xr.DataArray, *, any_spacing: bool = False) -> Self:
        """The blocks that `block_maxima` recorded, or else those that the record implies."""
        if STAMP in maxima.coords:
            one, count = first_member(maxima)
            return cls.of(one, any_spacing=any_spacing).repeated(count)
        record = Record.of(maxima)
        stamps = record.stamps
        start, length, guessed, doubts = record.spacing
        if not has_dates(stamps):
            named_by_end = bool(start[0] // 12 < stamps.values[0])
            return cls(start, length, np.ones_like(start), guessed, doubts, named_by_end)
        if length == 0 and not any_spacing:
            raise InputError(
                "The values are less than a month apart or unevenly spaced, so this is a raw "
                "series and not block maxima. Call block_maxima first. For a list of peaks over "
                "a threshold, use fit_gpd with years=, the length of the record.",
                advises=["fit_gpd", "years"],
            )
        first_days = xr.DataArray(month_starts(start, stamps)) if length else stamps
        return cls(start, length, first_days.dt.dayofyear.values, guessed, doubts)

    @property
    def years_each(self) -> float:
        """The years that one block spans, or 1 for blocks that come at least once a year."""
        return max(self.length / 12, 1.0)

    @property
    def per_year(self) -> float:
        """How many blocks a year has: 12 for months, and 0.2 for blocks of five years."""
        if self.length > 12:
            return 1 / self.years_each
        return float(len(set(self.month)))

    def repeated(self, times: int) -> Self:
        """Repeat each block in place, once for each member of an ensemble."""
        start = np.repeat(self.start, times)
        day = np.repeat(self.dayofyear, times)
        return replace(self, start=start, dayofyear=day)

    def matches(self, stored: "Blocks") -> bool:
        """Whether these are the blocks of a stored fit.

        Releases differ in the months that they read from a stamp, so each block need only overlap
        its counterpart.
        """
        if len(self) != len(stored):
            return False
        shift = stored.start - self.start
        return bool(((shift == 0) | ((-stored.length < shift) & (shift < self.length))).all())

    def __len__(self) -> int:
        return len(self.start)

    @property
    def month(self) -> np.ndarray:
        """The month in which each block starts, 1 to 12."""
        return self.start % 12 + 1

    @property
    def year(self) -> np.ndarray:
        """The year that names each block: its label if that is a whole year, or else its first."""
        return self.start // 12 + int(self.named_by_end)

    def table(self) -> pd.DataFrame:
        """The covariates that always exist, indexed by the blocks' month numbers."""
        columns = {"year": self.year, "month": self.month, "dayofyear": self.dayofyear}
        return pd.DataFrame(columns, index=self.start, dtype=float)

    def grouping(self, by: str | None) -> str | None:
        """Resolve `by` to "month", "season" or None."""
        check_choice("by", by, ("auto", "month", "season", None))
        several_a_year = self.length > 0 and len(set(self.month)) > 1
        if by == "auto":
            if several_a_year:
                return "month" if self.length == 1 else "season"
            return None
        if by is not None and self.length not in ((1,) if by == "month" else (1, 3)):
            raise InputError(
                f"by={by!r} needs blocks that lie within one {by}, but these are "
                f"{self.length} months long. Use block_maxima(data, {by!r}), or by=None.",
                advises=["block", ("by", None)],
            )
        return by

    def resampling_units(self, years: int) -> np.ndarray:
        """For each block, the run of `years` years that holds it, counted from the first block."""
        check_integer("block, the number of years resampled together,", years, 1)
        units = np.unique((self.start - self.start.min()) // (12 * years), return_inverse=True)[1]
        if units.max() < 2:
            raise InputError(
                f"block={years} years cuts the record into {units.max() + 1} pieces, too few to "
                "resample. Use a shorter block or a longer record.",
                advises=["bootstrap.block"],
            )
        return units


def with_months(maxima: xr.DataArray, first_month: int, length: int) -> xr.DataArray:
    """Record which months the blocks of maxima cover, where their labels stay as they are."""
    dim = time_dim(maxima)
    if has_dates(maxima[dim]):
        ends = maxima[BLOCK_END].copy()
        ends.attrs.pop(GUESSED, None)
        return maxima.assign_coords({BLOCK_END: ends.variable})
    plain = maxima.drop_vars([FIRST_MONTH, BLOCK_MONTHS], errors="ignore")
    if (first_month, length) == (1, 12):
        return plain
    count = maxima.sizes[dim]
    firsts = xr.Variable(dim, np.full(count, first_month), {"long_name": "first month of block"})
    lengths = xr.Variable(dim, np.full(count, length), {"long_name": "months in block"})
    return plain.assign_coords({FIRST_MONTH: firsts, BLOCK_MONTHS: lengths})


def as_stored(data: xr.DataArray, stored: Blocks) -> xr.DataArray:
    """Maxima with the blocks of a stored fit, if a release read other months from their stamps.

    Any other data comes back as it is.
    """
    dim = time_dim(data)
    starts = stored.start[np.sort(np.unique(stored.start, return_index=True)[1])]
    if data.sizes[dim] != len(starts):
        return data
    own = Blocks.of(data, any_spacing=True)
    same = np.array_equal(own.start, starts) and own.length == stored.length
    if same or not own.length or not own.matches(replace(stored, start=starts)):
        return data
    if not has_dates(data[dim]):
        return with_months(data, int(stored.month[0]), stored.length)
    if BLOCK_END in data.coords and own.length != stored.length:
        return data
    attrs = data[BLOCK_END].attrs if BLOCK_END in data.coords else {}
    firsts = xr.Variable(dim, month_starts(starts, data[dim]), data[dim].attrs)
    ends = xr.Variable(dim, month_starts(starts + stored.length, data[dim]), attrs)
    unbounded = data.drop_vars([STEP_START, STEP_END], errors="ignore")
    return unbounded.assign_coords({dim: firsts, BLOCK_END: ends})


def within_record(maxima: xr.DataArray, blocks: Blocks) -> np.ndarray:
    """Which blocks lie from the first that has a value at any site to the last that has one.

    Lazy maxima are computed, though their first chunk alone settles it for most.
    """
    time = find_time(maxima)
    sites = [dim for dim in maxima.dims if dim != time]
    some = {dim: slice(maxima.chunksizes[dim][0] if maxima.chunks else 1) for dim in sites}
    inside = np.ones(len(blocks), bool)
    for values in (maxima.variable.isel(some), maxima.variable):
        filled = blocks.start[values.notnull().any(sites).values]
        if len(filled):
            inside = (filled.min() <= blocks.start) & (blocks.start <= filled.max())
            if inside.all():
                break
    return inside


def group_labels(month: np.ndarray, by: str | None) -> np.ndarray:
    """The label of the group in which blocks starting in these months fall."""
    if by == "season":
        return np.array(SEASONS)[month % 12 // 3]
    return month if by == "month" else np.zeros_like(month)


def group_members(month: np.ndarray, by: str | None) -> dict[Any, np.ndarray]:
    """The positions of each group's blocks, with the groups in calendar order."""
    labels = group_labels(month, by)
    order = SEASONS if by == "season" else range(13)
    return {label: np.flatnonzero(labels == label) for label in order if (labels == label).any()}
