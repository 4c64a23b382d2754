"""Running totals, such as the rain since midnight: telling them by their values, and undoing them.

ERA5-Land's totals have the same name, units and attributes as ERA5's hourly amounts, and a series
keeps its attributes when its owner takes differences. So only the values can tell. Amounts fall
about as often as they rise. Running totals rise or stay level, and fall only where they are reset.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dxtreme.data.axes import has_dates, time_dim
from dxtreme.data.entry import normalised, with_doubts
from dxtreme.data.history import map_with_history
from dxtreme.data.quantity import AMOUNT, QUANTITY, RANGES, RUNNING_TOTAL, Quantity
from dxtreme.data.time.blocking import in_time_order
from dxtreme.data.time.blocks import marked_extreme
from dxtreme.data.time.forecasts import Forecasts
from dxtreme.data.time.record import Record
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError

#: So many steps in a row are needed to tell running totals from amounts.
MIN_STEPS = 24

# The rows of a clock, which has a column for each step.
_NUMBER, _MINUTE_OF_DAY, _MINUTE_OF_MONTH = range(3)
# The cycles after which totals may be reset, as a row of the clock and a length in minutes.
_CYCLES = [(_MINUTE_OF_DAY, 60 * hours) for hours in (24, 12, 6, 3, 2, 1)]
_CYCLES.append((_MINUTE_OF_MONTH, 31 * 24 * 60))
# A sample has stretches of time at these shares of the record, each in another part of the map.
_PLACES = (0.5, 0.25, 0.75, 0.05, 0.95)
_SHORTEST_STRETCH = 2 * MIN_STEPS + 2
_LONGEST_STRETCH = 4000
_VALUES_READ = 2**22
_VALUES_JUDGED = 2**15
# A change under this share of a large rise is the noise of packing.
_NOISE = 1e-3
# What is left of a zero after unpacking, in any unit that totals come in.
_RESIDUE = 1e-12

_NO_TOTALS = (
    "The values fall about as often as they rise, so they are no running totals of amounts. If "
    "they are the amounts of their steps already, leave out deaccumulate."
)
_AS_THEY_STAND = f"If they are not, set the attribute {QUANTITY} to 'amount' or 'state'."


class Resets(NamedTuple):
    """The steps that begin a new total: those at one minute of a cycle."""

    row: int
    cycle: int
    minute: int

    def among(self, clock: np.ndarray) -> np.ndarray:
        """True for each step of a clock that is one of them."""
        return clock[self.row] % self.cycle == self.minute

    def __str__(self) -> str:
        if self.row == _MINUTE_OF_MONTH:
            return "each month"
        hours = self.cycle // 60
        return {24: "each day", 1: "each hour"}.get(hours, f"every {hours} hours")


@dataclass(frozen=True)
class Changes:
    """For each step of a sample, at how many sites the value rose, fell or stayed above zero."""

    clock: np.ndarray
    rises: np.ndarray
    falls: np.ndarray
    holds: np.ndarray
    #: Whether the rises differ much in size, unlike those of a ramp.
    is_uneven: bool

    @classmethod
    def of(cls, values: np.ndarray, clock: np.ndarray) -> "Changes":
        """Count the changes of values along (time, *sites), at some of the sites that have data."""
        series = _some_sites(values)
        change = np.diff(series, axis=0)
        change[np.diff(clock[_NUMBER]) != 1] = np.nan
        usual, large = _sizes_of_rises(change)
        noise = _NOISE * large
        return cls(
            clock[:, 1:],
            rises=(change > noise).sum(axis=1),
            falls=(change < -noise).sum(axis=1),
            holds=((np.abs(change) <= noise) & (series[:-1] > 10 * noise)).sum(axis=1),
            is_uneven=large > 2 * usual,
        )

    @classmethod
    def joined(cls, *parts: "Changes") -> "Changes":
        """The changes of several samples as one."""
        return cls(
            np.hstack([part.clock for part in parts]),
            rises=np.hstack([part.rises for part in parts]),
            falls=np.hstack([part.falls for part in parts]),
            holds=np.hstack([part.holds for part in parts]),
            is_uneven=any(part.is_uneven for part in parts),
        )

    @property
    def resets(self) -> Resets | None:
        """The steps of a cycle that have nearly all the falls, and at which totals seldom hold."""
        if not self.falls.any():
            return None
        for row, cycle in _CYCLES:
            minutes = self.clock[row] % cycle
            resets = Resets(row, cycle, int(np.bincount(minutes, self.falls).argmax()))
            chosen = resets.among(self.clock)
            falls = self.falls[chosen].sum()
            has_the_falls = falls >= 0.8 * self.falls.sum()
            is_regular = falls > self.holds[chosen].sum() and falls > 0.1 * self.rises[chosen].sum()
            if has_the_falls and is_regular and not chosen.all():
                return resets
        return None

    def _between_resets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        resets = self.resets
        kept = slice(None) if resets is None else ~resets.among(self.clock)
        return self.rises[kept], self.falls[kept], self.holds[kept]

    @property
    def rule_out_totals(self) -> bool:
        """Whether the values fall too often, and at too many times, to be running totals."""
        rises, falls, _ = self._between_resets()
        return bool(np.count_nonzero(falls) >= 10 and falls.sum() > 0.4 * rises.sum())

    def show_totals(self, of_amounts: bool) -> bool:
        """Whether the values can only be running totals.

        A smooth series can also rise for a long time. What marks a total is that it stays level
        above zero in dry weather. One that never does must be of amounts, and rise for far longer.
        """
        rises, falls, holds = self._between_resets()
        rising_steps = np.count_nonzero(rises)
        needed = MIN_STEPS // 2 if of_amounts else 2 * MIN_STEPS
        if rising_steps < needed or falls.sum() > 0.1 * rises.sum():
            return False
        if holds.sum() >= 0.1 * rises.sum() and rises.sum() >= 50:
            return True
        rises_long = rising_steps >= 200 and rises.sum() >= 20 * self.falls.sum()
        return bool(of_amounts and self.is_uneven and rises_long)


def _some_sites(values: np.ndarray) -> np.ndarray:
    """Evenly spread sites that have data, along (time, site). They are few, so judging is quick."""
    has_data = ~(np.isnan(values[0]) & np.isnan(values[len(values) // 2]) & np.isnan(values[-1]))
    sites = np.flatnonzero(has_data) if has_data.any() else np.arange(has_data.size)
    stride = math.ceil(len(sites) * len(values) / _VALUES_JUDGED)
    if values.ndim == 1:
        return values[:, None].astype(float)
    chosen = np.unravel_index(sites[min(stride, len(sites)) // 2 :: stride], values.shape[1:])
    series = np.moveaxis(values, 0, -1)[chosen].T.astype(float)
    return np.where(np.isfinite(series), series, np.nan)


def _sizes_of_rises(change: np.ndarray) -> tuple[float, float]:
    """The median rise and a large one. The very largest may be to a code for a missing value."""
    rises = change[change > 0]
    if not len(rises):
        return 0.0, 0.0
    usual, large = np.quantile(rises, [0.5, 0.99], method="lower")
    return float(usual), float(large)


def _clock(data: xr.DataArray) -> np.ndarray:
    """For each step of a sorted series: its number, and its minute of the day and of the month."""
    record = Record.of(data)
    index = record.stamps.to_index()
    minute_of_day = 60 * np.asarray(index.hour) + np.asarray(index.minute)
    minute_of_month = 24 * 60 * (np.asarray(index.day) - 1) + minute_of_day
    return np.array([record.step_numbers(), minute_of_day, minute_of_month], np.int32)


def _stretches(values: Any, clock: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
    """Samples of values along (time, *sites), with their clocks."""
    is_lazy = isinstance(values, da.Array)
    sites_at_once = math.prod(values.chunksize[1:]) if is_lazy else 1
    length = int(np.clip(_VALUES_READ // sites_at_once, _SHORTEST_STRETCH, _LONGEST_STRETCH))
    taken = []
    for share in _PLACES:
        first = int(share * max(len(values) - length, 0))
        steps = slice(first, first + length)
        sites = _sites_of_one_chunk(values, share, length) if is_lazy else ()
        if (steps, sites) not in taken:
            taken.append((steps, sites))
            yield values[(steps, *sites)], clock[:, steps]


def sample_of(data: xr.DataArray) -> np.ndarray:
    """Read a stretch from the middle of a series at some of its sites, along (time, *sites)."""
    values = data.transpose(time_dim(data), ...).data
    stretch, _ = next(_stretches(values, np.empty((0, len(values)))))
    return np.asarray(stretch)


def _sites_of_one_chunk(values: da.Array, share: float, steps: int) -> tuple[slice, ...]:
    """Slices of the chunk at this share of each axis, thinned so that a stretch of it is small."""
    along_each = max(8, (4 * _VALUES_JUDGED / steps) ** (1 / max(values.ndim - 1, 1)))
    slices = []
    for sizes in values.chunks[1:]:
        chunk = int(share * len(sizes))
        start = sum(sizes[:chunk])
        slices.append(slice(start, start + sizes[chunk], math.ceil(sizes[chunk] / along_each)))
    return tuple(slices)


def _changes_in(stretch: Any, clock: np.ndarray) -> Any:
    """The changes of one stretch; a delayed value if that is lazy."""
    if isinstance(stretch, da.Array):
        return dask.delayed(Changes.of, pure=True)(stretch, clock)
    return Changes.of(stretch, clock)


def _sampled(values: Any, clock: np.ndarray) -> Changes:
    """Read stretches of the series until they rule out running totals, or there are no more."""
    parts: list[Changes] = []
    for stretch in _stretches(values, clock):
        parts += dask.compute(_changes_in(*stretch), traverse=False)
        if Changes.joined(*parts).rule_out_totals:
            break
    return Changes.joined(*parts)


def deaccumulate(data: xr.DataArray) -> xr.DataArray:
    """Turn running totals into the amount in each time step. Lazy on Dask-backed data.

    ERA5-Land gives the rain since midnight, and WRF the rain since the start of its run. The steps
    at which totals are reset are found from the values. They may come at fixed hours, once a month,
    at odd times or never. Forecasts that overlap are taken as totals since their start.

    Packing makes totals waver, so a small fall gives an amount of 0. An amount is missing if the
    total before it is, unless its step begins a new total. Values that fall as often as they rise
    are refused. So are totals of something that can be negative, such as evaporation.

    Parameters
    ----------
    data : xarray.DataArray
        Running totals, each stamped with the time at which it was reached.

    Returns
    -------
    xarray.DataArray
        The amounts, with the same units and time stamps.

    Examples
    --------
    >>> hours = xr.date_range("2000-01-01 22:00", periods=6, freq="h")
    >>> since_midnight = xr.DataArray([0.0, 2, 5, 1, 1, 4], {"time": hours})
    >>> dx.deaccumulate(since_midnight).values.tolist()
    [0.0, 2.0, 3.0, 1.0, 0.0, 3.0]
    """
    data = in_time_order(normalised(data))
    time = time_dim(data)
    if marked_extreme(data) or not has_dates(data[time]):
        raise InputError("Running totals are a raw series with dates, and these are block maxima.")
    forecasts = Forecasts.of(data)
    if forecasts is not None and forecasts.lead in data.dims:
        return _undone_along_leads(data, forecasts)
    values = data.transpose(time, ...).data
    clock = _clock(data)
    if not isinstance(values, da.Array):
        return _undone(data, clock, _checked_resets(_sampled(values, clock)))
    # The resets are found by a few tasks, on which all the others depend.
    parts = [_changes_in(*stretch) for stretch in _stretches(values, clock)]
    changes = dask.delayed(Changes.joined, pure=True)(*parts)
    return _undone(data, clock, dask.delayed(_checked_resets, pure=True)(changes))


def _checked_resets(changes: Changes) -> Resets | None:
    if changes.rule_out_totals:
        raise InputError(_NO_TOTALS)
    return changes.resets


def _undone(data: xr.DataArray, clock: np.ndarray, resets: Any) -> xr.DataArray:
    series = data.transpose(time_dim(data), ...)
    values = map_with_history(_amounts, series.data, clock, 1, resets)
    return _described(series.copy(deep=False, data=values), data)


def _undone_along_leads(data: xr.DataArray, forecasts: Forecasts) -> xr.DataArray:
    """The amounts of forecasts that overlap, and so keep their dimension of leads."""
    leads = np.sort(forecasts.leads)
    # The first total is the amount of one step only if the leads before it were not cut off.
    from_start = len(leads) > 1 and leads[0] <= leads[1] - leads[0]
    amounts = xr.apply_ufunc(
        _amounts_of_forecasts,
        data.sortby(forecasts.lead),
        kwargs={"from_start": from_start},
        input_core_dims=[[forecasts.lead]],
        output_core_dims=[[forecasts.lead]],
        dask="parallelized",
        output_dtypes=[np.result_type(data.dtype, np.float32)],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return _described(amounts, data)


def _amounts_of_forecasts(totals: np.ndarray, from_start: bool) -> np.ndarray:
    totals = totals.astype(np.result_type(totals.dtype, np.float32), copy=False)
    before = totals.dtype.type(0 if from_start else np.nan)
    amounts = np.diff(totals, axis=-1, prepend=before)
    fallen = -amounts[amounts < 0].sum()
    if fallen > 0.4 * amounts[amounts > 0].sum() and np.count_nonzero(amounts < 0) >= 10:
        raise InputError(_NO_TOTALS)
    amounts[amounts < _RESIDUE] = 0
    return amounts


def _described(amounts: xr.DataArray, data: xr.DataArray) -> xr.DataArray:
    """Amounts with the order of dimensions of their totals, and attributes that tell them apart."""
    amounts = amounts.transpose(*data.dims)
    attrs = {key: value for key, value in data.attrs.items() if key not in RANGES}
    method = f"{attrs.get('cell_methods', '')} {time_dim(data)}: sum (from running totals)"
    amounts.attrs = attrs | {QUANTITY: AMOUNT, "cell_methods": method.strip()}
    amounts.encoding = {k: v for k, v in data.encoding.items() if k == "preferred_chunks"}
    return amounts


def _amounts(totals: np.ndarray, clock: np.ndarray, resets: Resets | None) -> np.ndarray:
    """The amount in each step, from totals along (time, *sites)."""
    totals = totals.astype(np.result_type(totals.dtype, np.float32), copy=False)
    before = np.roll(totals, 1, axis=0)
    before[np.r_[True, np.diff(clock[_NUMBER]) != 1]] = np.nan
    if resets is None and len(totals) >= MIN_STEPS:
        # The sample may have met only sea, or only dry weather.
        own = Changes.of(totals, clock)
        resets = own.resets if own.show_totals(of_amounts=True) else None
    # Where the times of the resets are known, any other fall is more likely to be noise.
    begins_anew = totals < (0.9 if resets is None else 0.5) * before
    if resets is not None:
        begins_anew[resets.among(clock)] = True
    amounts = np.where(begins_anew, totals, totals - before)
    amounts[(amounts < _RESIDUE) | (np.abs(totals) < _RESIDUE)] = 0
    return amounts


def without_running_totals(data: xr.DataArray, *, sample_now: bool = False) -> xr.DataArray:
    """A sorted raw series, which is turned into amounts if it consists of running totals.

    Lazy data cannot be judged without reading it. So unless `sample_now` allows that, each chunk is
    judged when it is read, and running totals are then refused.
    """
    quantity = Quantity.of(data)
    if quantity.kind == RUNNING_TOTAL:
        return deaccumulate(data)
    if quantity.is_stated or quantity.kind not in (AMOUNT, None):
        return data
    time = time_dim(data)
    if marked_extreme(data) or not has_dates(data[time]) or data.sizes[time] < MIN_STEPS:
        return data
    try:
        clock = _clock(data)
    except InputError:  # A list of events has no steps.
        return data
    series = data.transpose(time, ...)
    if series.chunks is not None and not sample_now:
        return _with_guard(series, clock, quantity.kind == AMOUNT).transpose(*data.dims)
    changes = _sampled(series.data, clock)
    if not changes.show_totals(quantity.kind == AMOUNT):
        return data
    finding = f"{_finding(data.name, changes)} They were turned into the amount in each step."
    advice = f"Call dxtreme.deaccumulate to confirm that they are. {_AS_THEY_STAND}"
    amounts = _undone(data, clock, changes.resets)
    return with_doubts(
        amounts,
        [Doubt("running_totals", finding, advice, advises=["deaccumulate", "dxtreme_quantity"])],
    )


def _finding(name: Any, changes: Changes) -> str:
    values = "The values" if name is None else f"The values of '{name}'"
    resets = changes.resets
    when = "hardly ever fall" if resets is None else f"fall only at a reset {resets}"
    return f"{values} {when}, so they are accumulated: each is a running total."


def _with_guard(series: xr.DataArray, clock: np.ndarray, of_amounts: bool) -> xr.DataArray:
    if max(series.data.chunks[0]) < MIN_STEPS:
        return series
    guarded = map_with_history(
        _refuse_totals, series.data, clock, 0, series.name, of_amounts, dtype=series.dtype
    )
    return series.copy(deep=False, data=guarded)


def _refuse_totals(values: np.ndarray, clock: np.ndarray, name: Any, of_amounts: bool) -> Any:
    if len(values) < MIN_STEPS or not values.size:
        return values
    steps = slice(_LONGEST_STRETCH)
    changes = Changes.of(values[steps], clock[:, steps])
    if changes.show_totals(of_amounts):
        raise InputError(
            f"{_finding(name, changes)} Turn them into amounts with dxtreme.deaccumulate first. "
            + _AS_THEY_STAND,
            advises=["deaccumulate", "dxtreme_quantity"],
        )
    return values
