"""The time axis of a raw series: its steps, its gaps and its months."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from dxtreme.data.axes import has_dates, time_dim
from dxtreme.data.blocks import marked_extreme, month_number, step_in_months
from dxtreme.errors import InputError, check_integer


def is_raw(data: xr.DataArray) -> bool:
    """Whether this is a series with several steps a month, and not its maxima."""
    stamps = data[time_dim(data)]
    return has_dates(stamps) and not marked_extreme(data) and step_in_months(stamps) == 0


def month_set(months: Iterable[int] | int) -> set[int]:
    """Checked numbers of months."""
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
    stamps = data[time_dim(data)]
    if len(stamps) < 2:
        raise InputError("The data has a single time step.")
    if months := step_in_months(stamps):
        return (month_number(stamps) - month_number(stamps)[0]) // months
    gaps = np.diff(stamps.values)
    step = np.sort(gaps)[(len(gaps) - 1) // 2]
    counts = (gaps / step).astype(float)
    if (uneven := (np.abs(counts - np.rint(counts)) > 0.1) | (counts < 0.5)).any():
        k = uneven.argmax()
        raise InputError(
            f"The time step is uneven from {stamps.values[k]} to {stamps.values[k + 1]}. "
            "Bring the series to one step, for example with resample."
        )
    return np.concatenate([[0], np.cumsum(np.rint(counts))]).astype(np.int64)
