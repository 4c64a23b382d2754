"""Lists of peaks or other selected values, whose record has a length that the user states."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time, has_dates, time_dim
from dxtreme.data.entry import normalised
from dxtreme.data.time.blocking import Blocking, Layout, in_time_order
from dxtreme.data.time.months import month_number
from dxtreme.data.time.record import Record
from dxtreme.errors import InputError

# Peaks without dates are dealt into at least so many blocks, or their errors would be too noisy.
_MIN_BLOCKS = 50


def as_peaks(data: Any) -> xr.DataArray:
    """A list, array, Series or DataArray of peaks, along dates or else along their positions."""
    if isinstance(data, pd.Series):
        data = xr.DataArray(data.to_numpy(), {"time": data.index.rename("time")}, name=data.name)
    elif isinstance(data, list | tuple | np.ndarray):
        if np.ndim(data) != 1:
            raise InputError(
                "For peaks at several sites, pass a DataArray with a dimension 'time'."
            )
        data = xr.DataArray(np.ma.filled(np.ma.asarray(data, float), np.nan), dims="time")
    elif isinstance(data, xr.DataArray) and data.ndim == 1 and find_time(data) is None:
        dated = [name for name, c in data.coords.items() if c.ndim and has_dates(c)]
        data = (
            data.swap_dims({data.dims[0]: dated[0]})
            if dated
            else data.rename({data.dims[0]: "time"})
        )
    data = normalised(data)
    dim = find_time(data) or time_dim(data)
    if has_dates(data[dim]):
        return _distinct_stamps(data, dim)
    return data.drop_vars([name for name, c in data.coords.items() if dim in c.dims])


def _distinct_stamps(data: xr.DataArray, dim: str) -> xr.DataArray:
    """Two peaks of one day are two peaks, so a repeated stamp moves on by a second."""
    index = data.get_index(dim)
    if index.is_unique or index.hasnans or not isinstance(index, pd.DatetimeIndex):
        return data
    repeat = index.to_series().groupby(level=0).cumcount().to_numpy()
    return data.assign_coords({dim: index + pd.to_timedelta(repeat, "s")})


def peak_blocking(
    data: xr.DataArray, years: float, start_month: int | None, months: Iterable[int] | None
) -> Blocking:
    """The years from the first peak to the last. Without dates, as many blocks as are needed."""
    data, layout = in_time_order(data).drop_encoding(), Layout.of("year", start_month, months)
    record = Record.of(data)
    if has_dates(record.stamps):
        first = layout.block_starts(month_number(record.stamps))
        if not len(inside := first[first >= 0]):
            raise InputError(f"No peak lies in months={sorted(months or ())}.")
        if (seen := len(np.unique(inside))) > 2 * years + 2:
            raise InputError(f"years={years:g} is too short: the values lie in {seen} years.")
        starts = np.arange(inside[0], inside[-1] + 1, 12)
    else:
        starts = 12 * np.arange(1, max(math.ceil(years), _MIN_BLOCKS) + 1)
        first = np.full(len(record.stamps), starts[0])
    return Blocking(data, record, first, starts, layout.length, np.full((len(starts), 12), 1 / 12))


def peak_steps(record: Record) -> np.ndarray:
    """Step numbers for `run_length`: in days, or in the step of a regular series that is finer."""
    if not has_dates(record.stamps) or len(record.stamps) < 2:
        return np.arange(len(record.stamps))
    step = 1.0 if record.is_list or record.spacing.length else min(record.usual_step, 1.0)
    return np.r_[0, np.cumsum(np.maximum(np.rint(record.gaps / step), 1))]
