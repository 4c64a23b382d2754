"""The blocks that values a month or more apart stand for, read from their stamps.

- One stamp a year from 1 June to 3 July, as CDO writes them, stands for a calendar year.
- The first day of a month starts its block, and the last day ends it. On 1 July and 30 June, that
  holds only while the index has the frequency that `resample` gave it.
- Another day that is the same in every block stands for its calendar year, season or month.
- The days of events stand for the longest blocks that hold one each.
- First or last days that are several years apart stand for that many years, and whole years that
  are several years apart for single years. Both raise a doubt.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import BLOCK_END, has_dates, step_bounds
from dxtreme.data.time.months import month_number
from dxtreme.doubts import Doubt

# The months in which a year of peaks may begin, the usual ones of hydrology first.
_YEAR_STARTS = (1, 10, 7, 4, 9, 11, 6, 8, 12, 5, 3, 2)
# Dated events that fill fewer of their blocks than this may be peaks over a threshold.
_MIN_FILLED = 0.7
# Fewer values than this can be an equal number of years apart by chance.
_MIN_EVEN = 5
# The middle of a year is stamped from 1 June to 3 July, here as 100 * month + day. Leap years and
# the hour move it by up to so many days within one record.
_MID_YEAR_DAYS = (601, 703)
_MID_YEAR_SPREAD = 3

#: Why the months of a block are a guess: its stamp would fit other months as well, it lies in the
#: middle of a year, or it is a whole year and the block spans two.
OTHER_MONTHS, MID_YEAR, WHOLE_YEAR = "other months", "mid-year", "whole year"
#: The attribute of `block_end` that hands such a guess on to the fits.
GUESSED = "dxtreme_guessed"
#: The attribute that stands for the yearly frequency of an index, where stamps are repeated.
RESAMPLED = "dxtreme_resampled"
#: The coordinates along whole years that give the first month and the length of their blocks.
FIRST_MONTH, BLOCK_MONTHS = "block_first_month", "block_months"
#: The coordinate in which `block_maxima` keeps the dates of maxima that were stamped with them.
EVENT_DATE = "event_date"


class Spacing(NamedTuple):
    """The months that each value stands for."""

    #: The month number in which each value's interval starts.
    start: np.ndarray
    #: In months; 0 for values that are closer together than a month, or at no regular spacing.
    length: int
    #: Why the months are a guess, or "" if they are known. That matters only to covariates.
    guessed: str = ""
    doubts: tuple[Doubt, ...] = ()


def spacing_of(stamps: xr.DataArray) -> Spacing:
    """Find the months that each value stands for, from block ends, time bounds or else dates."""
    month = month_number(stamps)
    apart = int(np.gcd.reduce(np.diff(np.sort(month)))) if len(month) > 1 else 12
    if not has_dates(stamps):
        return _from_years(stamps, month, apart)
    if BLOCK_END in stamps.coords:
        ends = stamps[BLOCK_END]
        return Spacing(month, int(month_number(ends)[0] - month[0]), ends.attrs.get(GUESSED, ""))
    if bounded := _from_bounds(stamps):
        return bounded
    if len(np.unique(month)) < len(month):
        return Spacing(month, 0)
    if _in_mid_year(stamps, month):
        return Spacing(month - month % 12, 12, MID_YEAR)
    day = stamps.dt.day.values
    if (day == 1).all():
        return _from_edges(month, apart, at_end=False)
    if (day >= stamps.dt.days_in_month.values - (stamps.dt.month.values == 2)).all():
        return _from_edges(month, apart, at_end=True)
    if np.ptp(day) <= 3:
        return _from_middles(month, apart)
    return _from_events(month)


def _from_years(stamps: xr.DataArray, january: np.ndarray, apart: int) -> Spacing:
    """The spacing of whole years: calendar years, unless `block_maxima` was given their months.

    A label names the year that holds most of its block, or the first of two equal halves.
    """
    if FIRST_MONTH not in stamps.coords:
        skips = apart > 12 and len(january) >= _MIN_EVEN
        return Spacing(january, 12, doubts=(_years_apart(apart // 12),) if skips else ())
    offset = int(stamps[FIRST_MONTH].values[0]) - 1
    length = int(stamps[BLOCK_MONTHS].values[0])
    in_first_year = 12 - offset
    if length <= in_first_year:
        return Spacing(january + offset, length)
    if 2 * in_first_year < length:
        offset -= 12
    return Spacing(january + offset, length, WHOLE_YEAR)


def _in_mid_year(stamps: xr.DataArray, month: np.ndarray) -> bool:
    """Whether each value is stamped in the middle of its calendar year, as CDO does it."""
    first, last = _MID_YEAR_DAYS
    if not np.isin(month % 12, (5, 6)).all():
        return False
    day = 100 * stamps.dt.month.values + stamps.dt.day.values
    if day.min() < first or day.max() > last:
        return False
    if np.ptp(stamps.dt.dayofyear.values) > _MID_YEAR_SPREAD:
        return False
    years_apart = np.diff(np.sort(month // 12))
    if (years_apart == 0).any():
        return False
    if len(month) >= _MIN_EVEN and np.gcd.reduce(years_apart) > 1:
        return False
    return not names_its_years(stamps)


def names_its_years(stamps: xr.DataArray) -> bool:
    """Whether the index has a frequency such as YS-JUL or YE-JUN, as `resample` leaves it."""
    if stamps.attrs.get(RESAMPLED):
        return True
    index = stamps.to_index()
    yearly = pd.offsets.YearBegin | pd.offsets.YearEnd
    # An index of cftime dates only infers its frequency from the stamps.
    return isinstance(index, pd.DatetimeIndex) and isinstance(index.freq, yearly)


def _from_bounds(stamps: xr.DataArray) -> Spacing | None:
    """The spacing that the time bounds give, or None.

    The bounds must enclose whole months, and equally many at every step but the first and last.
    """
    if (bounds := step_bounds(stamps)) is None:
        return None
    days = [(edge.dt.day.values, edge.dt.days_in_month.values) for edge in bounds]
    if not all(((day <= 2) | (day >= last))[1:-1].all() for day, last in days):
        return None
    start, end = (month_number(edge) + (edge.dt.day.values > 15) for edge in bounds)
    length = int(np.median(end - start))
    if length < 1 or (end - start != length)[1:-1].any():
        return None
    # The first block may have begun before the record did.
    first = start.argmin()
    start[first] = end[first] - length
    return Spacing(start, length)


def _from_edges(month: np.ndarray, apart: int, at_end: bool) -> Spacing:
    """The spacing of stamps on the first or last day of their blocks, as `resample` gives."""
    long = apart > 12 and apart % 12 == 0 and len(month) >= _MIN_EVEN
    length = apart if long else _usual_length(apart)
    start = month - (length - 1) * at_end
    if long:
        return Spacing(start, length, doubts=(_long_blocks(length // 12),))
    # One value a year from the start of a season may as well be the maximum of that season, and
    # one from 1 July that of the calendar year whose middle it is.
    unclear = start[0] % 12 in (2, 5, 8, 11) or (start[0] % 12 == 6 and not at_end)
    return Spacing(start, length, _guess(unclear if length == 12 else length != apart))


def _from_middles(month: np.ndarray, apart: int) -> Spacing:
    """The spacing of stamps that share a day of the month, somewhere in their year or season."""
    length = _usual_length(apart)
    start = month - {12: month % 12, 3: (month + 1) % 3}.get(length, 0)
    skips = length == 12 and apart > 12 and len(month) >= _MIN_EVEN
    guessed = month[0] % 12 not in (5, 6) if length == 12 else length != apart
    return Spacing(start, length, _guess(guessed), (_years_apart(apart // 12),) if skips else ())


def _guess(unclear: bool) -> str:
    return OTHER_MONTHS if unclear else ""


def _usual_length(apart: int) -> int:
    if apart % 12 == 0:
        return 12
    return 3 if apart == 3 else 1


def _from_events(month: np.ndarray) -> Spacing:
    """The spacing of peaks dated by their day: the longest blocks that hold one peak each."""
    for length, first in (*((12, first) for first in _YEAR_STARTS), (3, 12), (3, 1), (1, 1)):
        start = month - (month + 1 - first) % length
        if len(np.unique(start)) < len(start):
            continue
        filled = len(start) / (len(set(start % 12)) * (np.ptp(start) // 12 + 1))
        if filled >= _MIN_FILLED:
            return Spacing(start, length, _guess(length == 12 and first != 1))
        if length == 12:
            return Spacing(start, 12, _guess(first != 1), (_few_years(len(start), filled),))
    return Spacing(month, 0)


def are_event_dates(stamps: xr.DataArray) -> bool:
    """Whether the stamps of maxima are the days on which they happened, and not mere labels."""
    if not has_dates(stamps) or BLOCK_END in stamps.coords or step_bounds(stamps):
        return False
    day = stamps.dt.day.values
    days_to_edge = np.minimum(day - 1, stamps.dt.days_in_month.values - day)
    return bool(np.ptp(day) > 3 and days_to_edge.max() > 2)


def _long_blocks(years: int) -> Doubt:
    return Doubt(
        "blocks_assumed",
        f"The values are {years} years apart, and were taken as the maxima of blocks of {years} "
        "years. Return periods are in years all the same.",
        "If each is the maximum of a single year, give block_maxima their start_month=.",
        advises=["start_month"],
    )


def _years_apart(years: int) -> Doubt:
    return Doubt(
        "blocks_assumed",
        f"The values are {years} years apart, and each was taken as the maximum of a single year. "
        f"If they are maxima of blocks of {years} years, return levels are too high.",
        "In that case label each by the date on which its block starts.",
    )


def _few_years(count: int, filled: float) -> Doubt:
    return Doubt(
        "blocks_assumed",
        f"The {count} dated values were taken as annual maxima, though only {filled:.0%} of the "
        "years have one. If the other years had no large value, return levels are too high.",
        "For peaks over a threshold, use fit_gpd with years=, the length of the record.",
        advises=["fit_gpd", "years"],
    )
