"""Running sums and means over a window of time steps, as for the wettest five days of a year."""

import datetime
import numbers
import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import step_bounds, time_dim
from dxtreme.data.entry import with_doubts
from dxtreme.data.history import map_with_history, with_long_chunks
from dxtreme.data.quantity import AMOUNT, QUANTITY, RATE, RUNNING_TOTAL, STATE, Quantity
from dxtreme.data.running_totals import sample_of, without_running_totals
from dxtreme.data.time.blocks import marked_extreme
from dxtreme.data.time.months import in_days
from dxtreme.data.time.record import Record, duration_text
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_choice, check_integer

#: The dimension along which the maxima of several windows stand. Its labels are in hours.
DURATION = "duration"
#: The window that is a whole block, which then has its total or its mean as its value.
WHOLE_BLOCK = "block"
#: A length of time such as "3D", or a number of steps.
Length = int | str | datetime.timedelta | np.timedelta64

_LENGTH = re.compile(
    r"(?i)\s*(\d{1,6}(?:\.\d+)?)[ -]*(d(?:ays?)?|h(?:ours?|rs?)?|min(?:utes?)?|w(?:eeks?)?)\s*"
)
_DAYS = {"w": 7.0, "d": 1.0, "h": 1 / 24, "m": 1 / 1440}
# So many values, and their copies, stay in the processor's cache.
_VALUES_AT_ONCE = 2**16
# A season that is cut from the axis loses few windows at its start. A list of wet days loses most.
_MANY_BROKEN = 1 / 3
#: The steps that were observed stand for a whole window if they are at least this share of it.
WINDOW_COVERAGE = 0.9


class Summing(NamedTuple):
    """How the steps of a window become one value, also where some of them are missing."""

    steps: int
    #: What the sum is divided by, for a mean or for the units of an amount.
    divisor: float
    #: Whether a missing step counts as 0, which gives the least that the total can have been.
    gaps_are_dry: bool
    #: The value of a window whose last step was observed, but too few of the others.
    too_few: float


@dataclass(frozen=True)
class Window:
    """A number of consecutive steps of one record, and whether they are summed or averaged."""

    record: Record
    quantity: Quantity
    steps: int
    #: "sum" or "mean".
    reduce: str

    @classmethod
    def of(cls, data: xr.DataArray, window: Length, reduce: str) -> Self:
        """Check the window arguments of `block_maxima` against the sorted series."""
        check_choice("reduce", reduce, ("auto", "sum", "mean"))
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
            raise InputError(
                f"window={window!r} is longer than the record. Use a shorter one.",
                advises=["window"],
            )
        return cls(record, Quantity.of(data), steps, reduction_of(data, reduce))

    @property
    def hours(self) -> float:
        """The length of the window in hours, to the nearest second.

        A month counts as a twelfth of a year.
        """
        days = self.record.spacing.length * 365.25 / 12 or self.record.usual_step
        return round(self.steps * days * 86400) / 3600

    def __str__(self) -> str:
        if months := self.steps * self.record.spacing.length:
            return f"{months} months" if months > 1 else f"{months} month"
        whole_days = self.hours % 24 == 0 or self.hours < 24
        if whole_days:
            return duration_text(self.hours / 24)
        return f"{self.hours:g} hours"

    @property
    def integrates(self) -> bool:
        """Whether it turns a rate into an amount, by weighing each step with its length."""
        return self.reduce == "sum" and self.quantity.kind == RATE

    @property
    def doubts(self) -> list[Doubt]:
        """A doubt if many windows span gaps in the time axis."""
        number = self.record.step_numbers(one_step=True)
        reach = self.steps - 1
        spans = number[reach:] - number[: len(number) - reach]
        broken = 1 - np.count_nonzero(spans == reach) / len(number)
        if broken <= _MANY_BROKEN:
            return []
        finding = (
            f"{broken:.0%} of the windows of {self} span steps that the time axis lacks. If those "
            "steps had values, the extremes may be understated."
        )
        advice = (
            "If the record lists only wet days, put the others on the axis as zeros, for example "
            "with resample and sum."
        )
        return [Doubt("broken_windows", finding, advice)]

    def apply(self, data: xr.DataArray, minima: bool, too_few: float = np.nan) -> xr.DataArray:
        """The running values, each dated by its last step and missing if that step is.

        A window that lacks other steps is treated as `running_sums` describes.
        """
        series = data.transpose(time_dim(data), ...)
        values = series.data
        divisor = float(self.steps if self.reduce == "mean" else 1)
        if self.integrates:
            factors, _ = self.quantity.per_step(self.record)
            if len(factors) == 1:
                divisor = 1 / factors[0]
            else:
                values = values * factors.reshape(-1, *[1] * (series.ndim - 1))
        adds_up = self.quantity.kind in (AMOUNT, RATE, RUNNING_TOTAL) or (
            self.quantity.kind is None and self.reduce == "sum"
        )
        summing = Summing(self.steps, divisor, adds_up and not minima, too_few)
        number = self.record.step_numbers(one_step=True)
        sums = map_with_history(running_sums, values, number[None], self.steps - 1, summing)
        return series.copy(deep=False, data=sums).transpose(*data.dims)

    def described(self, attrs: dict[Any, Any], length: str) -> dict[Any, Any]:
        """The attributes of a series, changed to describe its running values over `length`."""
        attrs = attrs | {"window": length}
        method = f"{self.record.stamps.name}: {self.reduce} (over {length})"
        attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} {method}".strip()
        if "long_name" in attrs:
            attrs["long_name"] = f"{attrs['long_name']}, {self.reduce} over {length}"
        if self.integrates:
            _, attrs["units"] = self.quantity.per_step(self.record)
            for outdated in ("standard_name", "GRIB_units", QUANTITY):
                attrs.pop(outdated, None)
        return attrs


def reduction_of(data: xr.DataArray, reduce: str) -> str:
    """Whether the argument `reduce` stands for the "sum" or the "mean" of this series."""
    if reduce != "auto":
        return reduce
    return "mean" if Quantity.of(data).kind == STATE else "sum"


def ready_for(windows: list[Window], data: xr.DataArray, reduce: str) -> xr.DataArray:
    """The sorted series from which to take windows, carrying the doubts about them.

    `reduce` is the argument as the user gave it.
    """
    longest = windows[-1]
    series = data.transpose(time_dim(data), ...)
    # Windows need such chunks anyway, and running totals show in them more surely.
    series = series.copy(deep=False, data=with_long_chunks(series.data, longest.steps))
    data = without_running_totals(series).transpose(*data.dims)
    doubts = longest.doubts + _skipped_time(data, longest)
    if data.chunks is None:
        doubts += doubts_about_summing(data, reduce)
    return with_doubts(data, doubts)


def _skipped_time(data: xr.DataArray, window: Window) -> list[Doubt]:
    """A doubt if amounts cover only part of their steps, as when every sixth hour was fetched."""
    quantity = Quantity.of(data)
    if quantity.kind != AMOUNT or quantity.is_stated or window.record.spacing.length:
        return []
    step = window.record.usual_step
    if bounds := step_bounds(window.record.stamps):
        covered = np.median(in_days(bounds[1].values - bounds[0].values))
        if not 0 < covered < 0.9 * step:
            return []
        why = f"Their time bounds show that each covers only {duration_text(covered)}."
    elif _may_be_thinned_era5(data, step):
        why = "In ERA5 each is the amount of one hour, whichever hours were downloaded."
    else:
        return []
    finding = (
        f"The amounts are {duration_text(step)} apart. {why} Totals over a window then lack what "
        "fell in between."
    )
    advice = (
        f"Use the series with all its steps. If each value does cover its whole step, set the "
        f"attribute {QUANTITY} to 'amount'."
    )
    return [Doubt("time_skipped", finding, advice)]


def _may_be_thinned_era5(data: xr.DataArray, step: float) -> bool:
    """Whether this is ECMWF's rain at steps of a few hours. Its ensemble has such steps rightly."""
    from_ecmwf = data.attrs.get("GRIB_stepType") == "accum" and data.attrs.get("units") == "m"
    return from_ecmwf and 1.5 < 24 * step < 23 and "number" not in data.dims


def doubts_about_summing(data: xr.DataArray, reduce: str) -> list[Doubt]:
    """A doubt if a series is summed for want of a description, but a sample behaves like a state.

    Amounts such as rain are often at or near zero. Heat and water levels are not, or else they
    pass smoothly through it.
    """
    if reduce != "auto" or Quantity.of(data).kind is not None:
        return []
    values = sample_of(data)
    series = values.reshape(len(values), -1)
    series = series[:, :: max(1, series.size // _VALUES_AT_ONCE)].astype(float)
    known = series[np.isfinite(series)]
    changes = np.diff(series, axis=0)
    changes = changes[np.isfinite(changes)]
    if len(changes) < 100 or not known.std():
        return []
    size = np.abs(known)
    far_from_zero = np.quantile(size, 0.01) > 0.3 * np.median(size)
    is_smooth = changes.var() < 0.5 * known.var() and np.mean(changes == 0) < 0.2
    if not (far_from_zero or is_smooth):
        return []
    finding = (
        "The window summed the values, since their attributes do not say what they are. But they "
        "behave like heat, wind or a water level, which have no meaningful sum."
    )
    advice = "Pass reduce='mean' for their mean, or reduce='sum' to confirm the sum."
    return [Doubt("state_summed", finding, advice, advises=["reduce"])]


def windows_of(data: xr.DataArray, window: Any, reduce: str) -> list[Window]:
    """The checked windows of no length, one or a list, from the shortest to the longest."""
    if window is None:
        if reduce not in ("auto", "sum"):
            raise InputError(
                f"reduce={reduce!r} goes with a window, as in window='3D', reduce='mean'.",
                advises=["reduce", "window"],
            )
        return []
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


def running_sums(values: np.ndarray, labels: np.ndarray, summing: Summing) -> np.ndarray:
    """The running values along the first axis. The one row of `labels` numbers the steps.

    The largest total of rain is at least what was measured, so there a missing step counts as 0.
    A gap beside a storm then cannot make three days drier than one. In all other cases the
    observed steps stand for the missing ones, if the missing ones are few.
    """
    result = np.empty(values.shape, np.result_type(values.dtype, np.float32))
    if not values.size:
        return result
    steps = summing.steps
    number = labels[0]
    # Each step's row on an axis that has the gaps too, as far as a window reaches into them.
    row = steps - 1 + np.r_[0, np.cumsum(np.minimum(np.diff(number), steps))]
    has_gaps = row[-1] - row[0] >= len(row)
    own_rows = row if has_gaps else slice(steps - 1, None)
    own_windows = row - (steps - 1) if has_gaps else slice(None)
    series = values.reshape(len(values), -1)
    sums = result.reshape(len(values), -1)
    width = max(16, _VALUES_AT_ONCE // len(values))
    for first in range(0, series.shape[1], width):
        sites = slice(first, first + width)
        even = np.full((row[-1] + 1, series[:, sites].shape[1]), np.nan)
        even[own_rows] = series[:, sites]
        totals = _sums_by_doubling(even, steps)
        _mend_broken(totals, even, summing, before_record=max(steps - 1 - number[0], 0))
        sums[:, sites] = totals[own_windows] / summing.divisor
    return result


def _mend_broken(
    totals: np.ndarray, even: np.ndarray, summing: Summing, before_record: int
) -> None:
    """Fill in the totals of windows whose last step was observed, but not all the others.

    The first `before_record` windows begin before the record does.
    """
    steps = summing.steps
    broken = np.isnan(totals) & ~np.isnan(even[steps - 1 :])
    rows = np.flatnonzero(broken.any(axis=1))
    if not len(rows):
        return
    span = slice(rows[0], rows[-1] + 1)
    part = even[span.start : span.stop + steps - 1]
    observed = ~np.isnan(part)
    readings = np.where(observed, part, 0.0)
    total = _sums_by_doubling(readings, steps)
    count = _sums_by_doubling(observed.astype(float), steps)
    enough = count >= WINDOW_COVERAGE * steps - 1e-9
    enough[: max(before_record - span.start, 0)] = False
    estimate = np.where(enough, total * steps / np.maximum(count, 1), summing.too_few)
    if summing.gaps_are_dry:
        # A water balance can be negative, so its gaps set no bound. Packed rain is so by a hair.
        negative = -_sums_by_doubling(np.minimum(readings, 0), steps)
        estimate = np.where(negative <= 1e-3 * total, total, estimate)
    totals[span] = np.where(broken[span], estimate, totals[span])


def _sums_by_doubling(partial: np.ndarray, steps: int) -> np.ndarray:
    """The sum over every complete window, built from sums of 1, 2, 4, ... values.

    Unlike differences of a cumulative sum, each result is made of its own values alone, in one
    order. So it does not depend on the chunks, and a dry window is exactly 0.
    """
    total = np.zeros((len(partial) - steps + 1, partial.shape[1]))
    done = 0
    size = 1
    with np.errstate(invalid="ignore"):
        while done < steps:
            if steps & size:
                total += partial[done : done + len(total)]
                done += size
            if done < steps:
                partial = partial[:-size] + partial[size:]
                size = 2 * size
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
            f"{duration_text(record.usual_step)} long.",
            advises=["window"],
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
