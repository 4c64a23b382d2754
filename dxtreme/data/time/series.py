"""The time axis of a raw series: its steps, its gaps and its months."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from dxtreme.data.axes import has_dates, time_dim
from dxtreme.data.time.blocks import marked_extreme
from dxtreme.data.time.record import Record
from dxtreme.errors import InputError, check_integer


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
    time, chosen = time_dim(data), sorted(month_set(months))
    if not has_dates(data[time]):
        raise InputError(f"'{time}' holds years, so the data has no months. Leave out months.")
    if not (keep := np.isin(data[time].dt.month, chosen)).any():
        raise InputError(f"No time step lies in months={chosen}.")
    return data.isel({time: keep})


def step_numbers(data: xr.DataArray) -> np.ndarray:
    """Where each stamp of a sorted axis stands on an even one, so that gaps are skipped numbers."""
    if data.sizes[time_dim(data)] < 2:
        raise InputError("The data has a single time step.")
    return Record.of(data).step_numbers(one_step=True)
