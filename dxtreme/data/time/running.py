"""Running sums and means over a window of time steps, as for the wettest five days of a year."""

import datetime
import numbers
import re
from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.time.blocks import marked_extreme
from dxtreme.data.time.record import Record, duration_text
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_choice, check_integer

#: The dimension along which the maxima of several windows stand. Its labels are in hours.
DURATION = "duration"
#: A length of time such as "3D", or a number of steps.
Length = int | str | datetime.timedelta | np.timedelta64

_LENGTH = re.compile(
    r"(?i)\s*(\d{1,6}(?:\.\d+)?)[ -]*(d(?:ays?)?|h(?:ours?|rs?)?|min(?:utes?)?|w(?:eeks?)?)\s*"
)
_DAYS = {"w": 7.0, "d": 1.0, "h": 1 / 24, "m": 1 / 1440}
# An amount for each step, by the hours in that step. Its sum is a plain amount.
_PER_STEP = {
    24: re.compile(r"\s*(/\s*d(ay)?|[ .]d(ay)?(\^|\*\*)?-1|per day)$"),
    1: re.compile(r"\s*(/\s*h(r|our)?|[ .]h(r|our)?(\^|\*\*)?-1|per hour)$"),
}
# So many values, and their copies, stay in the processor's cache.
_VALUES_AT_ONCE = 2**16
# A season that is cut from the axis loses few windows at its start. A list of wet days loses most.
_MANY_BROKEN = 1 / 3


@dataclass(frozen=True)
class Window:
    """A number of consecutive steps of one record, and whether they are summed or averaged."""

    record: Record
    steps: int
    reduce: str

    @classmethod
    def of(cls, data: xr.DataArray, window: Length, reduce: str) -> Self:
        """Check the window arguments of `block_maxima` against the sorted series."""
        check_choice("reduce", reduce, ("sum", "mean"))
        record = Record.of(data)
        if marked_extreme(data) or record.spacing.length >= 12:
            raise InputError(
                "window needs the raw series, such as daily values, and these are block maxima "
                "or yearly values. Start from the series, or leave out window."
            )
        if not record.spacing.length and len(record.regimes) > 1:
            longest = duration_text(max(step for *_, step in record.regimes))
            raise InputError(
                f"The time step changes, so a window has no one number of steps. Bring the series "
                f"to steps of {longest} with resample, or select one period."
            )
        steps = _count_steps(window, record)
        if steps > len(record.stamps):
            raise InputError(f"window={window!r} is longer than the record. Use a shorter one.")
        return cls(record, steps, reduce)

    @property
    def hours(self) -> float:
        """The length of the window in hours, to the nearest second.

        A month counts as a twelfth of a year.
        """
        days = self.record.spacing.length * 365.25 / 12 or self.record.usual_step
        return round(self.steps * days * 86400) / 3600

    def __str__(self) -> str:
        if months := self.steps * self.record.spacing.length:
            return f"{months} month{'s' * (months > 1)}"
        whole_days = self.hours % 24 == 0 or self.hours < 24
        return duration_text(self.hours / 24) if whole_days else f"{self.hours:g} hours"

    @property
    def unbroken(self) -> np.ndarray:
        """For each step, whether the axis has all steps of the window that ends there."""
        number, reach = self.record.step_numbers(one_step=True), self.steps - 1
        spans = number[reach:] - number[: len(number) - reach]
        return np.r_[np.zeros(reach, bool), spans == reach]

    @property
    def doubts(self) -> list[Doubt]:
        """A doubt if many windows span gaps in the time axis."""
        if (broken := 1 - self.unbroken.mean()) <= _MANY_BROKEN:
            return []
        finding = (
            f"{broken:.0%} of the windows of {self} span steps that the time axis lacks, and were "
            "left out. The maxima of the rest may be too low."
        )
        advice = (
            "If the record lists only wet days, put the others on the axis as zeros, for example "
            "with resample and sum."
        )
        return [Doubt("broken_windows", finding, advice)]

    def apply(self, data: xr.DataArray) -> xr.DataArray:
        """The running values, each dated by its last step and missing if any of its steps is."""
        time, unbroken = time_dim(data), self.unbroken
        series = data.transpose(time, ...)
        divisor = self.steps if self.reduce == "mean" else 1
        if isinstance(series.data, da.Array):
            values = da.map_overlap(
                running_sums,
                series.data,
                depth={0: (self.steps - 1, 0)},
                boundary="none",
                meta=np.empty((0,) * series.ndim, np.result_type(data.dtype, np.float32)),
                steps=self.steps,
                divisor=divisor,
            )
        else:
            values = running_sums(series.values, self.steps, divisor)
        if not unbroken[self.steps - 1 :].all():
            values = np.where(unbroken.reshape(-1, *[1] * (series.ndim - 1)), values, np.nan)
        return series.copy(deep=False, data=values).transpose(*data.dims)

    def described(self, attrs: dict[Any, Any], length: str) -> dict[Any, Any]:
        """The attributes of a series, changed to describe its running values over `length`."""
        attrs = attrs | {"window": length}
        method = f"{self.record.stamps.name}: {self.reduce} (over {length})"
        attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} {method}".strip()
        if "long_name" in attrs:
            attrs["long_name"] = f"{attrs['long_name']}, {self.reduce} over {length}"
        per_step = _PER_STEP.get(round(self.hours / self.steps, 6))  # type: ignore[call-overload]
        if self.reduce == "sum" and per_step and per_step.search(str(attrs.get("units", ""))):
            attrs["units"] = per_step.sub("", attrs["units"])
            attrs.pop("standard_name", None)
        return attrs


def windows_of(data: xr.DataArray, window: Any, reduce: str) -> list[Window]:
    """The checked windows of one length or a list of them, from the shortest to the longest."""
    if not np.ndim(window):
        return [Window.of(data, window, reduce)]
    if DURATION in (*data.dims, *data.coords):
        raise InputError(f"The data already has a '{DURATION}'. Rename it, or take one window.")
    windows = sorted((Window.of(data, each, reduce) for each in window), key=lambda w: w.steps)
    if not windows or len({w.steps for w in windows}) < len(windows):
        raise InputError(f"A list of windows has each length once, unlike {list(window)!r}.")
    return windows


def durations(windows: list[Window]) -> xr.DataArray:
    """The coordinate ``duration``, with the length of each window in hours."""
    # xarray would decode the units "hours" as time differences when a result is opened again.
    attrs = {"long_name": "duration", "units": "h", "reduce": windows[0].reduce}
    return xr.DataArray([w.hours for w in windows], dims=DURATION, name=DURATION, attrs=attrs)


def running_sums(values: np.ndarray, steps: int, divisor: int = 1) -> np.ndarray:
    """Sums of `steps` values along the first axis, over `divisor`. The first few are NaN."""
    result = np.full(values.shape, np.nan, np.result_type(values.dtype, np.float32))
    if len(values) < steps or not values.size:
        return result
    series, sums = values.reshape(len(values), -1), result.reshape(len(values), -1)
    width = max(16, _VALUES_AT_ONCE // len(values))
    for first in range(0, series.shape[1], width):
        sites = slice(first, first + width)
        sums[steps - 1 :, sites] = (
            _sums_by_doubling(series[:, sites].astype(float), steps) / divisor
        )
    return result


def _sums_by_doubling(partial: np.ndarray, steps: int) -> np.ndarray:
    """The sum over every complete window, built from sums of 1, 2, 4, ... values.

    Unlike differences of a cumulative sum, each result is made of its own values alone, in one
    order. So it does not depend on the chunks, and a dry window is exactly 0.
    """
    total = np.zeros((len(partial) - steps + 1, partial.shape[1]))
    done, size = 0, 1
    with np.errstate(invalid="ignore"):
        while done < steps:
            if steps & size:
                total += partial[done : done + len(total)]
                done += size
            if done < steps:
                partial, size = partial[:-size] + partial[size:], 2 * size
    return total


def _count_steps(window: Any, record: Record) -> int:
    if isinstance(window, numbers.Number) and not isinstance(window, np.timedelta64):
        check_integer("window, as a number of steps,", window, 1)
        return int(window)  # type: ignore[call-overload]
    days = _in_days(window)
    if record.spacing.length:
        raise InputError(
            "The steps are months, which differ in length. Give window as a number of steps."
        )
    count = days / record.usual_step
    if not (count > 0.5 and abs(count - round(count)) < 0.01):
        raise InputError(
            f"window={window!r} must be a whole number of the record's steps, which are "
            f"{duration_text(record.usual_step)} long."
        )
    return round(count)


def _in_days(window: Any) -> float:
    if isinstance(window, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(window) / pd.Timedelta(days=1))
    if isinstance(window, str) and (match := _LENGTH.fullmatch(window)):
        return float(match[1]) * _DAYS[match[2][0].lower()]
    raise InputError(
        f"window is a length such as '3D', '6h' or '30min', or a number of steps, not {window!r}."
    )
