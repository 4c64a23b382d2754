"""Cutting a record into windows of an event's length, which are laid around its peaks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import normalised, with_doubts
from dxtreme.data.quantity import AMOUNT, QUANTITY, RATE, STATE, Quantity
from dxtreme.data.running_totals import without_running_totals
from dxtreme.data.time.blocking import Blocking, in_time_order, is_raw
from dxtreme.data.time.running import Length, Window
from dxtreme.defaults import MIN_COVERAGE
from dxtreme.doubts import carried_by
from dxtreme.errors import InputError

#: The dimension along which several variables stand, and the coordinate with their units.
VARIABLE = "variable"
VARIABLE_UNITS = "variable_units"

_FREE = -1
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class EventRecord:
    """A series cut to its whole years or seasons, and the length of an event in it."""

    #: With `VARIABLE` as a dimension, if there are several.
    series: xr.DataArray
    window: Window
    #: For each step: the position of its year or season, and its number on an even axis.
    year: np.ndarray
    step: np.ndarray
    #: The steps that each year has if none is missing.
    expected: np.ndarray

    @classmethod
    def of(
        cls,
        daily: xr.DataArray | xr.Dataset,
        window: Length,
        months: Iterable[int] | None,
        start_month: int | None,
    ) -> Self:
        """Check a user's arguments. Only a sample of the values is read."""
        series = _side_by_side(daily) if isinstance(daily, xr.Dataset) else _raw_series(daily)
        if np.ndim(window):  # type: ignore[arg-type]
            raise InputError("window is one length of time, such as '3D' or '72h'.")
        length = Window.of(series, window, "auto")
        blocking = Blocking.of(series, "year", start_month, months, MIN_COVERAGE, keep_runs=True)
        kept = np.flatnonzero(blocking.segment >= 0)
        step = blocking.record.step_numbers(one_step=True)[kept]
        is_one_run = np.ptp(kept) + 1 == len(kept)
        steps = slice(kept[0], kept[-1] + 1) if is_one_run else kept
        series = blocking.data.isel({blocking.time: steps})
        return cls(series, length, blocking.segment[kept], step, blocking.expected)

    @property
    def time(self) -> str:
        """The name of the time dimension."""
        return time_dim(self.series)

    @property
    def steps_per_year(self) -> float:
        """The steps of a whole year or season."""
        return float(self.expected.mean())

    def windows_around(self, strength: np.ndarray) -> np.ndarray:
        """The first step of each window, given how strong the event of each step is.

        The strongest step gets a window around it, then the strongest that is still free, and so
        on. Windows never overlap or leave their year, so later ones may be shorter. Steps whose
        strength is 0 are cut into windows evenly.
        """
        firsts = np.flatnonzero(np.diff(self.year, prepend=-1))
        starts = []
        for first, end in zip(firsts, [*firsts[1:], len(self.year)], strict=True):
            step = self.step[first:end] - self.step[first]
            on_even_axis = np.zeros(step[-1] + 1)
            on_even_axis[step] = strength[first:end]
            label = _window_labels(on_even_axis, self.window.steps)[step]
            starts.append(first + np.flatnonzero(np.diff(label, prepend=_FREE)))
        return np.concatenate(starts)

    def sample(self, numbers: np.ndarray, sizes: dict[str, int]) -> np.ndarray:
        """The series of some sites, along (site, time). They are numbered along `sizes`."""
        position = np.unravel_index(numbers, tuple(sizes.values()))
        points = {dim: xr.Variable("_site", k) for dim, k in zip(sizes, position, strict=True)}
        return self.series.variable.isel(points).transpose("_site", self.time).values


def evenly_spread(numbers: np.ndarray, most: int) -> np.ndarray:
    """At most so many of some sites. A fixed stride could pick one column of a grid."""
    if len(numbers) <= most:
        return numbers
    within_stride = np.arange(most) * _GOLDEN_RATIO % 1
    return numbers[np.unique(((np.arange(most) + within_stride) * len(numbers) / most).astype(int))]


def _window_labels(strength: np.ndarray, length: int) -> np.ndarray:
    """For each step of one year, a number that only the steps of its window share."""
    label = np.full(len(strength), _FREE)
    for step in np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]:
        if label[step] == _FREE:
            first = step - length // 2
            around = label[max(first, 0) : first + length]
            around[around == _FREE] = step
    position = np.arange(len(label))
    last_taken = np.maximum.accumulate(np.where(label == _FREE, -1, position))
    first_of_quiet_window = position - (position - last_taken - 1) % length
    return np.where(label == _FREE, first_of_quiet_window, label)


def _raw_series(data: xr.DataArray) -> xr.DataArray:
    """A sorted series whose attributes say that it holds no running totals."""
    data = in_time_order(normalised(data))
    if not is_raw(data):
        raise InputError(
            "Events need daily or hourly fields, and these look like block maxima or monthly "
            "values. Pass the raw series."
        )
    data = without_running_totals(data)
    kind = Quantity.of(data).kind
    return data.assign_attrs({QUANTITY: kind if kind in (RATE, STATE) else AMOUNT})


def _side_by_side(daily: xr.Dataset) -> xr.DataArray:
    """The series of a Dataset along `VARIABLE`, or its only one."""
    time = time_dim(daily)
    names = [
        name
        for name, values in daily.items()
        if time in values.dims and values.dtype.kind in "fiu" and not _is_bounds(daily, name)
    ]
    series = [_raw_series(daily[name]) for name in names]
    if len(series) == 1:
        return series[0]
    if len({frozenset(each.dims) for each in series}) != 1:
        raise InputError(
            f"The variables {names} must be series at the same sites. Choose those that are, as "
            'in daily[["wind", "rain"]].'
        )
    labels = xr.Variable(VARIABLE, list(map(str, names)))
    joined = xr.concat(series, labels, coords="minimal", compat="override", join="exact")
    units = [str(each.attrs.get("units", "")) for each in series]
    joined = joined.assign_coords({VARIABLE_UNITS: (VARIABLE, units)}).rename("events")
    joined.attrs = {QUANTITY: STATE}
    return with_doubts(joined, [doubt for each in series for doubt in carried_by(each)])


def _is_bounds(daily: xr.Dataset, name: object) -> bool:
    return any(coord.attrs.get("bounds") == name for coord in daily.coords.values())
