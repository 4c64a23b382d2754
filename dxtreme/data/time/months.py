"""Months as whole numbers, which count alike in every calendar, and sets of calendar months."""

import calendar
from collections.abc import Iterable

import numpy as np
import xarray as xr

from dxtreme.data.axes import has_dates

# A month with readings in fewer of the years than this lies outside the season of a record.
_STRAY_SHARE = 0.1


def month_number(stamps: xr.DataArray) -> np.ndarray:
    """Months since January of year 0."""
    if not has_dates(stamps):
        return 12 * stamps.values.astype(np.int64)
    dates = stamps.values
    if dates.dtype.kind == "M":
        return dates.astype("datetime64[M]").astype(np.int64) + 12 * 1970
    numbers = [12 * date.year + date.month - 1 for date in dates.flat]
    return np.array(numbers, np.int64).reshape(dates.shape)


def month_label(number: int) -> str:
    """A month number as YYYY-MM."""
    return f"{number // 12:04d}-{number % 12 + 1:02d}"


def month_starts(numbers: np.ndarray, like: xr.DataArray) -> np.ndarray:
    """The first instant of each month, in the calendar of `like`."""
    if like.dtype.kind == "M":
        return (numbers - 12 * 1970).astype("datetime64[M]").astype(like.dtype)
    midnight = like.values[0].replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array([midnight.replace(year=n // 12, month=n % 12 + 1) for n in numbers.tolist()])


def in_days(durations: np.ndarray) -> np.ndarray:
    """Differences between dates of any calendar, in days."""
    return durations.astype("timedelta64[us]") / np.timedelta64(1, "D")


def first_months(months: Iterable[int]) -> list[int]:
    """The months in which an unbroken run begins; January for the whole year."""
    chosen = set(months)
    return sorted(month for month in chosen if (month - 2) % 12 + 1 not in chosen) or [1]


def in_order(months: Iterable[int]) -> tuple[int, ...]:
    """Calendar months from the start of their season, such as (12, 1, 2)."""
    chosen = set(map(int, months))
    first = first_months(chosen)[0]
    return tuple(sorted(chosen, key=lambda month: (month - first) % 12))


def month_names(months: Iterable[int]) -> str:
    """Calendar months in words: "June to August", or a list if they are no unbroken run."""
    ordered = in_order(months)
    names = [calendar.month_name[month] for month in ordered]
    if len(names) > 1 and len(first_months(ordered)) == 1:
        return f"{names[0]} to {names[-1]}"
    return ", ".join(names)


def usual_months(years: np.ndarray) -> np.ndarray:
    """Which months a record observes, given in how many years it has each of them, (..., 12).

    A record that has no month twice is too short to tell, and is taken to observe them all.
    """
    most = years.max(axis=-1, keepdims=True)
    return (years > _STRAY_SHARE * most) | (most < 2)


def on_day(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Gregorian dates. A day that its month lacks becomes the last that it has."""
    first = (12 * (year.astype(np.int64) - 1970) + month - 1).astype("datetime64[M]")
    last_day = (first + 1).astype("datetime64[D]") - 1
    return np.minimum(first.astype("datetime64[D]") + (day - 1), last_day)
