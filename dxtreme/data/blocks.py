"""The calendar of block maxima: when each block starts, how long it is, and its group."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import has_dates, time_dim
from dxtreme.errors import InputError, check_choice, check_integer

BLOCK_END = "block_end"
#: The attribute by which `block_maxima` records what it took: "maxima" or "minima".
EXTREME = "dxtreme_extreme"
SEASONS = ("DJF", "MAM", "JJA", "SON")


def month_number(stamps: xr.DataArray) -> np.ndarray:
    """Months since January of year 0, which count alike in every calendar."""
    if not has_dates(stamps):
        return 12 * stamps.values.astype(np.int64)
    return 12 * stamps.dt.year.values.astype(np.int64) + stamps.dt.month.values - 1


def month_label(number: int) -> str:
    """A month number as YYYY-MM."""
    return f"{number // 12:04d}-{number % 12 + 1:02d}"


def month_starts(numbers: np.ndarray, like: xr.DataArray) -> np.ndarray:
    """The first instant of each month, in the calendar of `like`."""
    if like.dtype.kind == "M":
        return (numbers - 12 * 1970).astype("datetime64[M]").astype(like.dtype)
    midnight = like.values[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in numbers.tolist()])


def step_in_months(stamps: xr.DataArray) -> int:
    """The spacing of the stamps in whole months, or 0 if they are closer than a month."""
    months = np.sort(month_number(stamps))
    return int(np.gcd.reduce(np.diff(months))) if len(set(months)) == len(months) else 0


def marked_extreme(data: xr.DataArray) -> str | None:
    """What `block_maxima` took. The mark stands twice, since xarray can drop either place."""
    on_coordinate = data[BLOCK_END].attrs.get(EXTREME) if BLOCK_END in data.coords else None
    return on_coordinate or data.attrs.get(EXTREME)


def resolve_minima(data: xr.DataArray, minima: bool | None) -> bool:
    """Minima are never inferred: data marked as minima needs an explicit choice."""
    if minima is None and marked_extreme(data) == "minima":
        raise InputError(
            "These are block minima. Pass minima=True to model their lower tail, "
            "or minima=False if you have already negated them."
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

    @classmethod
    def of(cls, maxima: xr.DataArray, *, any_spacing: bool = False) -> Self:
        """Read the blocks that `block_maxima` recorded, or else infer them from the spacing."""
        stamps = maxima[time_dim(maxima)]
        start = month_number(stamps)
        if not has_dates(stamps):
            return cls(start, 12, np.ones_like(start))
        if BLOCK_END in maxima.coords:
            length = int(month_number(maxima[BLOCK_END])[0] - start[0])
            return cls(start, length, stamps.dt.dayofyear.values)
        step = step_in_months(stamps) if len(start) > 1 else 12
        if step == 0 and not any_spacing:
            raise InputError(
                "The values are less than a month apart, so this is a raw series and not block "
                "maxima. Call block_maxima first."
            )
        length = 0 if step == 0 else 12 if step % 12 == 0 else 3 if step == 3 else 1
        # A stamp may stand anywhere in its calendar year or season.
        start = start - {12: start % 12, 3: (start + 1) % 3}.get(length, 0)
        first_days = xr.DataArray(month_starts(start, stamps)) if length else stamps
        return cls(start, length, first_days.dt.dayofyear.values)

    def __len__(self) -> int:
        return len(self.start)

    @property
    def month(self) -> np.ndarray:
        """The month in which each block starts, 1 to 12."""
        return self.start % 12 + 1

    def table(self) -> pd.DataFrame:
        """The covariates that always exist, indexed by the blocks' month numbers."""
        columns = {"year": self.start // 12, "month": self.month, "dayofyear": self.dayofyear}
        return pd.DataFrame(columns, index=self.start, dtype=float)

    def grouping(self, by: str | None) -> str | None:
        """Resolve `by` to "month", "season" or None."""
        check_choice("by", by, ("auto", "month", "season", None))
        several_a_year = self.length > 0 and len(set(self.month)) > 1
        if by == "auto":
            return ("month" if self.length == 1 else "season") if several_a_year else None
        if by is not None and self.length not in ((1,) if by == "month" else (1, 3)):
            raise InputError(
                f"by={by!r} needs blocks that lie within one {by}, but these are "
                f"{self.length} months long. Use block_maxima(data, {by!r}), or by=None."
            )
        return by

    def resampling_units(self, years: int) -> np.ndarray:
        """For each block, the run of `years` years that holds it, counted from the first block."""
        check_integer("block, the number of years resampled together,", years, 1)
        units = np.unique((self.start - self.start.min()) // (12 * years), return_inverse=True)[1]
        if units.max() < 2:
            raise InputError(
                f"block={years} years cuts the record into {units.max() + 1} pieces, too few to "
                "resample. Use a shorter block or a longer record."
            )
        return units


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
