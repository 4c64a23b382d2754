"""A user's array in the one form that the rest of the package reads.

This includes the layout of WRF and models like it, whose time has no labels and whose positions are
repeated at every step.
"""

import datetime
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import (
    BLOCK_END,
    STEP_END,
    STEP_START,
    check_data,
    find_time,
    has_dates,
    step_bounds,
)
from dxtreme.data.space.positions import with_positions
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.forecasts import as_one_series
from dxtreme.data.time.members import STAMP, on_shared_stamps
from dxtreme.data.units import without_pint
from dxtreme.doubts import Doubt, announce, carried_by, carrying

# Dates written as numbers, by their count of digits.
_DIGITS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
_DAY = np.timedelta64(1, "D")


def normalised(data: Any, argument: str = "data", *, forecasts: bool = True) -> xr.DataArray:
    """The checked data, with NumPy numbers and with plain dates that lie inside their steps.

    It converts pint units, the nullable numbers of pandas, time zones (to local time), periods,
    date objects, ISO strings and numbers such as 19800131. With `forecasts`, starts and leads
    become one series. Members that date their blocks differently get one stamp for each. Points
    and HEALPix cells get plain positions. It computes no values of a raw series, and can be called
    twice.
    """
    if isinstance(data, xr.DataArray):
        data = _plain_numbers(without_pint(data))
    check_data(data, argument)
    data = with_plain_axes(with_positions(data))
    if forecasts:
        data = with_doubts(*as_one_series(data))
    dim = find_time(data)
    if dim is None or dim not in data.indexes:
        return data
    data = _plain_dates(data, dim)
    if not has_dates(data[dim]):  # Bounds of the dates that whole years replaced are of no use.
        return data.drop_vars([STEP_START, STEP_END], errors="ignore")
    if data[dim].isnull().any():
        return data
    data = on_shared_stamps(data, dim)
    if step_bounds(data[dim]) is None:
        return with_doubts(data, _lost_bounds(data[dim]))
    return _stamped_inside(data, dim)


def as_maxima(data: Any, argument: str = "maxima") -> xr.DataArray:
    """Like `normalised`, for block maxima. It warns of what had to be assumed about the blocks."""
    data = normalised(data, argument, forecasts=False)
    return with_doubts(data, Blocks.of(data, any_spacing=True).doubts)


def with_doubts(data: xr.DataArray, doubts: Iterable[Doubt]) -> xr.DataArray:
    """The data carrying these doubts, with a warning for each that it did not carry before."""
    new = [doubt for doubt in doubts if doubt not in carried_by(data)]
    announce(new)
    return carrying(data, new)


def _plain_numbers(data: xr.DataArray) -> xr.DataArray:
    if data.chunks is not None or (isinstance(data.dtype, np.dtype) and data.dtype != object):
        return data
    flat = pd.Series(np.asarray(data.values, object).ravel())
    kind = pd.api.types.infer_dtype(flat.dropna())
    if kind not in ("integer", "floating", "mixed-integer-float", "decimal"):
        return data
    return data.copy(data=flat.where(flat.notna(), np.nan).to_numpy(float).reshape(data.shape))


def _plain_dates(data: xr.DataArray, dim: str) -> xr.DataArray:
    index = data.indexes[dim]
    attrs = data[dim].attrs
    if isinstance(index, pd.PeriodIndex):
        start = index.to_timestamp().to_numpy()
        end = (index + 1).to_timestamp().to_numpy()
        return data.assign_coords({dim: start, STEP_START: (dim, start), STEP_END: (dim, end)})
    stamps = None if isinstance(index, xr.CFTimeIndex) else _converted(index, attrs)
    if stamps is None:
        return data
    return data.assign_coords({dim: (dim, stamps.to_numpy(), attrs)})


def _converted(index: pd.Index, attrs: dict[Any, Any]) -> pd.Index | None:
    """The labels as dates without a time zone or as plain numbers; None if they need no change."""
    if isinstance(index, pd.DatetimeIndex):
        return None if index.tz is None else _local_time(index)
    if index.dtype.kind in "fiu":
        if index.hasnans or " since " in str(attrs.get("units", "")):
            return None
        if _in_middle_of_years(index.to_numpy(float)):
            return pd.Index(np.floor(index.to_numpy(float)).astype(np.int64))
        numbers = pd.Index(index.tolist()) if not isinstance(index.dtype, np.dtype) else None
        dates = _from_digits(index.to_numpy(float))
        return numbers if dates is None else dates
    if isinstance(index[0], datetime.date):
        zone = getattr(index[0], "tzinfo", None)
        dates = pd.to_datetime(index, utc=zone is not None)
        if zone is None:
            return dates
        return _local_time(dates.tz_convert(zone))
    if isinstance(index[0], str) and "-" in index[0]:
        dates = pd.to_datetime(index, format="ISO8601", errors="coerce")
        return None if dates.hasnans else dates.tz_localize(None)
    return None


def _in_middle_of_years(numbers: np.ndarray) -> bool:
    """Whether these are decimal years such as 1950.5, from the start of June to that of July."""
    year, part = np.divmod(numbers, 1)
    return bool(((part > 0.41) & (part < 0.51) & (year >= 1000) & (year < 3000)).all())


def _local_time(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The time on the clock, or standard time where summer time would make the steps uneven."""
    clock = index.tz_localize(None)
    universal = index.tz_convert(None)
    steps_by_clock = set(np.diff(clock.to_numpy()))
    steps_by_sun = set(np.diff(universal.to_numpy()))
    if clock.is_unique and len(steps_by_clock) <= len(steps_by_sun):
        return clock
    return universal + (clock - universal).min()


def _from_digits(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    digits = len(str(int(numbers.max())))
    if digits not in _DIGITS or (numbers % 1).any():
        return None
    if (
        not 1500
        <= numbers.min() // 10 ** (digits - 4)
        <= numbers.max() // 10 ** (digits - 4)
        < 2500
    ):
        return None
    texts = numbers.astype(np.int64).astype(str)
    dates = pd.to_datetime(texts, format=_DIGITS[digits], errors="coerce")
    return None if dates.hasnans else dates


def _stamped_inside(data: xr.DataArray, dim: str) -> xr.DataArray:
    """Move time stamps into their intervals, if any lies in another month than its interval."""
    stamps = data[dim]
    start = data[STEP_START].values
    end = data[STEP_END].values
    middle = xr.DataArray(start + (end - start) / 2, dims=dim)
    if ((end - start).astype("timedelta64[s]") > 27 * _DAY).any():
        misplaced = (stamps.values >= end).any() and stamps.dt.day.min() == 1
        inside = start
    else:
        misplaced = (middle.dt.month.values != stamps.dt.month.values).any()
        inside = middle.values
    if misplaced:
        return data.assign_coords({dim: (dim, inside, stamps.attrs)})
    return data


def _lost_bounds(stamps: xr.DataArray) -> list[Doubt]:
    """A doubt if the file's bounds are gone, and the stamps look like the ends of their steps."""
    name = stamps.attrs.get("bounds") or stamps.encoding.get("bounds")
    # An axis without the units of a file was made anew, as by resample, and its stamps are starts.
    if not name or "units" not in stamps.encoding or len(stamps) < 2:
        return []
    index = stamps.to_index().sort_values()
    on_edge = (index.day == 1) & (index.hour == 0) & (index.minute == 0)
    if on_edge.all():
        could_be_ends = (index[0].month, index[-1].month) != (1, 12)
    else:
        before = index[0] - (index[1] - index[0])
        could_be_ends = on_edge[-1] and (before.day, before.hour, before.minute) == (1, 0, 0)
    finding = (
        f"'{stamps.name}' names the time bounds '{name}', but the array no longer has them. Each "
        "stamp was taken as the start of its step. If it is the end, values count in the wrong "
        "month or year."
    )
    advice = "Open the file with dxtreme.open_dataset, which keeps the bounds."
    if could_be_ends:
        return [Doubt("bounds_lost", finding, advice)]
    return []


_Data = TypeVar("_Data", xr.DataArray, xr.Dataset)
_POSITION_NAMES = ("xlat", "xlong", "lat", "lon", "latitude", "longitude")


def with_plain_axes(data: _Data) -> _Data:
    """The data with dates on its time dimension, and with positions that do not move given once."""
    time = find_time(data)
    if time is None or STAMP in data.coords or BLOCK_END in data.coords:
        return data
    if time not in data.coords and (dates := _dates_along(data, time)) is not None:
        data = data.assign_coords({time: dates})
    if isinstance(data, xr.Dataset):
        named = [name for name in data.data_vars if str(name).startswith(("XLAT", "XLONG"))]
        data = data.set_coords(named)
    fixed = {}
    for name, labels in data.coords.variables.items():
        repeated = time in labels.dims and labels.ndim > 1 and _is_position(str(name), labels)
        if repeated and (first := _unmoved(labels, time)) is not None:
            fixed[name] = first
    return data.assign_coords(fixed) if fixed else data


def _dates_along(data: xr.DataArray | xr.Dataset, time: str) -> np.ndarray | None:
    """The dates in WRF's text `Times`, or else in the one coordinate along time that has any."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    text = variables.get("Times")
    if text is not None and text.dims == (time,) and text.dtype.kind in "SUO":
        dates = _parsed(text.values.astype(str))
        if dates is not None:
            return dates
    candidates = [name for name in variables if name in data.coords or name == "XTIME"]
    dated = [k for k in candidates if variables[k].dims == (time,) and has_dates(data[k])]
    if "XTIME" in dated:
        # It counts minutes in single precision, so midnight can fall just short of its day.
        stamps = data["XTIME"].compute()
        gaps = np.diff(stamps.values).astype("timedelta64[s]")
        return stamps.dt.round("min" if (gaps >= np.timedelta64(5, "m")).all() else "s").values
    return data[dated[0]].values if len(dated) == 1 else None


def _parsed(texts: np.ndarray) -> np.ndarray | None:
    dates = pd.to_datetime(texts, format="%Y-%m-%d_%H:%M:%S", errors="coerce")
    return None if dates.hasnans else dates.to_numpy()


def _is_position(name: str, labels: xr.Variable) -> bool:
    in_degrees = str(labels.attrs.get("units", "")).startswith("degree")
    return in_degrees or name.lower().partition("_")[0] in _POSITION_NAMES


def _unmoved(labels: xr.Variable, time: str) -> xr.Variable | None:
    """The positions of the first step, unless they move, as those of a nest that follows a storm.

    Three steps are compared, since all of them are as large as the data.
    """
    size = labels.sizes[time]
    if size == 0:
        return None
    first, *later = (labels.isel({time: k}).compute() for k in (0, size // 2, size - 1))
    same = all(np.allclose(first, each, rtol=1e-6, atol=0, equal_nan=True) for each in later)
    return first if same else None
