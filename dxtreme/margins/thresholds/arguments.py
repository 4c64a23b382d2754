"""The checks of a threshold method's arguments, and which steps of the series it counts."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time, has_dates, time_dim
from dxtreme.data.entry import normalised
from dxtreme.data.rounding import checked_rounding
from dxtreme.data.running_totals import without_running_totals
from dxtreme.data.space.positions import with_positions
from dxtreme.data.time.blocking import Blocking, Layout, in_time_order, is_raw, whole_steps
from dxtreme.data.time.months import month_label, month_number
from dxtreme.data.time.record import Record
from dxtreme.data.time.running import ready_for, windows_of
from dxtreme.defaults import MIN_COVERAGE
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_integer, check_threshold_quantile
from dxtreme.margins.spec import Exceedances

_PEAKS = "For a list of peaks, pass the length of the record as years=."


def checked_sample(threshold: Any, sample: Exceedances) -> Exceedances:
    """The sample with its arguments checked, and turned into plain Python values."""
    if (threshold is None) == (sample.quantile is None):
        raise InputError("Give either threshold or quantile, and not both.")
    if threshold is None:
        check_threshold_quantile(sample.quantile)
    elif sample.per_block:
        raise InputError("per_block goes with quantile, not with threshold.", advises=["per_block"])
    if sample.run_length is not None:
        check_integer("run_length", sample.run_length, 1)
    scalars = {k: v.item() for k, v in vars(sample).items() if isinstance(v, np.generic)}
    sample = replace(sample, **scalars)
    if sample.months is not None:
        months = sample.months if np.isscalar(sample.months) else list(sample.months)
        sample = replace(sample, months=sorted(np.ravel(months).tolist()))
    if sample.years is not None:
        years = _positive(sample.years, "years is the length of the record, a positive number")
        sample = replace(sample, years=years)
        if sample.block != "year" or sample.per_block:
            raise InputError(
                "years goes with block='year', and not with per_block.",
                advises=["years", "block", "per_block"],
            )
    sample = replace(sample, rounding=checked_rounding(sample.rounding))
    if sample.window is not None and sample.is_list_of_peaks:
        raise InputError("A window needs the whole series, so it does not go with years.")
    return sample


def with_window(data: Any, sample: Exceedances) -> tuple[Any, Exceedances]:
    """The series whose exceedances count, and the sample with any window as a number of steps.

    Running values that share a step exceed together, so by default they form one cluster.
    """
    without_window = replace(sample, window=None, reduce="auto")
    if sample.is_list_of_peaks:
        return data, without_window
    data = in_time_order(_raw_series(data))
    if np.ndim(sample.window):  # type: ignore[arg-type]
        raise InputError("A threshold fit takes one window, and no list of them.")
    windows = windows_of(data, sample.window, sample.reduce)
    if not windows:
        return without_running_totals(data), without_window
    window = windows[0]
    running = window.apply(ready_for(windows, data, sample.reduce), sample.minima)
    running.attrs = window.described(running.attrs, str(window))
    run_length = sample.run_length or window.steps
    sample = replace(sample, window=window.steps, reduce=window.reduce, run_length=run_length)
    return running, sample


def _positive(value: Any, rule: str) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 0 < value < math.inf:
        raise InputError(f"{rule}, not {value!r}.")
    return float(value)


def blocking_for(data: Any, sample: Exceedances, *, keep_runs: bool = True) -> Blocking:
    """The blocks of a raw series, or of a list of peaks."""
    months = sample.months
    if sample.years is None:
        series = _raw_series(data)
        return Blocking.of(
            series, sample.block, sample.start_month, months, MIN_COVERAGE, keep_runs=keep_runs
        )
    blocking = peak_blocking(as_peaks(data), sample.years, sample.start_month, months)
    if not has_dates(blocking.record.stamps) and (months or sample.run_length):
        raise InputError(
            "The peaks have no dates, so leave out months and run_length.",
            advises=["months", "run_length"],
        )
    return blocking


def _raw_series(data: Any) -> xr.DataArray:
    if isinstance(data, list | tuple | np.ndarray | pd.Series):
        raise InputError(
            f"data must be an xarray.DataArray with a time dimension, not {type(data).__name__}. "
            + _PEAKS,
            advises=["years"],
        )
    if not is_raw(data := normalised(data)):
        raise InputError(
            f"Thresholds need the raw series, such as daily values, not its maxima. {_PEAKS}",
            advises=["years"],
        )
    return data


def hosts(blocking: Blocking, stationary: bool) -> tuple[np.ndarray, list[Doubt]]:
    """For each step the position of the block that takes its value, or -1; and what is left out.

    An incomplete year at an end of the record is counted with its neighbour. It is no block of its
    own, so that the blocks stay those of `block_maxima` and a dependence fit can resample both.
    """
    host = blocking.segment
    partial = _partial_years(blocking)
    if not len(partial):
        return host, []
    if stationary:
        nearest = np.where(blocking.block_of_step < blocking.starts[0], 0, len(blocking.starts) - 1)
        return np.where(np.isin(blocking.block_of_step, partial), nearest, host), []
    which = " and of that from ".join(map(month_label, partial))
    finding = (
        f"The record covers only part of the year from {which}. "
        "A fit with formulas or with per_block leaves those values out."
    )
    advice = "To count them, extend the time axis to whole years with NaN, as reindex does."
    return host, [Doubt("years_left_out", finding, advice)]


def _partial_years(blocking: Blocking) -> np.ndarray:
    """The incomplete years at the ends of the record that are worth counting.

    Those have more than a few steps, and are not just what the calendar cuts off a season.

    Whole calendar years always begin and end inside a winter or a water year. Those two stubs hold
    different parts of the season, and are left out as they are from block maxima.
    """
    dropped = blocking.dropped
    record = blocking.record
    if not len(dropped) or blocking.per_year > 1:
        return dropped[:0]
    steps = (blocking.block_of_step == dropped[:, None]).sum(axis=1)
    full = whole_steps(record.steps_by_month(dropped, blocking.length).sum(axis=1))
    first, last = month_number(record.stamps)[[0, -1]] % 12
    at_new_year = np.where(dropped < blocking.starts[0], first == 0, last == 11)
    spans_new_year = dropped % 12 + blocking.length > 12
    return dropped[(steps > (1 - MIN_COVERAGE) * full) & ~(at_new_year & spans_new_year)]


def threshold_map(threshold: Any, data: xr.DataArray, time: str) -> xr.DataArray:
    """A number or a map of levels, checked against the sites of the data."""
    levels = threshold if isinstance(threshold, xr.DataArray) else xr.DataArray(threshold)
    numeric = levels.dtype.kind in "fiu" and (levels.ndim or np.isfinite(levels))
    if not numeric or not set(levels.dims) <= set(data.dims) - {time}:
        raise InputError("threshold must be a number, or a DataArray over the sites of the data.")
    levels = with_positions(levels)
    for dim in levels.dims:
        indexed = dim in levels.indexes and dim in data.indexes
        if indexed:
            matches = data.indexes[dim].isin(levels.indexes[dim]).all()
        else:
            matches = levels.sizes[dim] == data.sizes[dim]
        if not matches:
            raise InputError(
                f"The threshold map is on other sites: '{dim}' does not match the data."
            )
        if indexed:
            levels = levels.sel({dim: data[dim].variable})
    return levels.astype(float)


# Lists of peaks or other selected values, whose record has a length that the user states.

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
        (own,) = data.dims
        data = data.swap_dims({own: dated[0]}) if dated else data.rename({own: "time"})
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
    data = in_time_order(data).drop_encoding()
    layout = Layout.of("year", start_month, months)
    record = Record.of(data)
    if has_dates(record.stamps):
        first = layout.block_starts(month_number(record.stamps))
        if not len(inside := first[first >= 0]):
            raise InputError(f"No peak lies in months={sorted(months or ())}.", advises=["months"])
        if (seen := len(np.unique(inside))) > 2 * years + 2:
            raise InputError(
                f"years={years:g} is too short: the values lie in {seen} years.", advises=["years"]
            )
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
