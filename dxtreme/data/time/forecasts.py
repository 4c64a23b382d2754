"""Forecasts, which have a start and a lead, as one series along the time for which they are valid.

Reanalyses publish their rain so. ERA5 starts a forecast at 06 and at 18 UTC, and runs each for
twelve hourly steps.
"""

from dataclasses import dataclass
from typing import Any, Self

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import BLOCK_END, Labelled, find_time, has_dates
from dxtreme.doubts import CARRIED, Doubt, carried_by, to_json
from dxtreme.errors import InputError

#: The coordinate along the time of a series that holds each value's lead, as timedelta64.
LEAD = "step"

_LEAD_NAMES = (LEAD, "forecast_period", "lead_time", "leadtime", "lead", "prediction_timedelta")
_REFERENCE = "forecast_reference_time"
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    "milliseconds": 1e-3,
    "microseconds": 1e-6,
    "nanoseconds": 1e-9,
}
_MONTH = np.timedelta64(27, "D")
_NO_LEAD = np.timedelta64(0, "s")


@dataclass(frozen=True)
class Forecasts:
    """The starts and the leads of some forecasts."""

    #: The names of the two coordinates. Each is a dimension or a scalar.
    start: str
    lead: str
    starts: np.ndarray
    leads: np.ndarray

    @classmethod
    def of(cls, data: Labelled) -> Self | None:
        """The forecasts in some data, or None if its time is already that of its values."""
        lead = _find_lead(data)
        if lead is None or BLOCK_END in data.coords:
            return None
        start = _find_start(data)
        if start is None or data[start].isnull().any():
            return None
        leads = _lead_times(data, start, lead)
        if leads is None or np.isnat(leads).any():
            return None
        forecasts = cls(start, lead, np.ravel(data[start].values), leads)
        if lead not in data.dims and not forecasts._is_dated_by_start(data):
            return None
        if forecasts._holds_statistics():
            return None
        return forecasts

    @property
    def valid(self) -> np.ndarray:
        """The valid times, along (start, lead)."""
        leads = self.leads
        if self.starts.dtype.kind != "M":
            leads = leads.astype("timedelta64[us]").astype(object)
        return self.starts[:, None] + leads

    def _is_dated_by_start(self, data: Labelled) -> bool:
        """Whether the stamps of values with one lead are their starts, and the lead moves them."""
        if self.start in data.dims and self.leads[0] == _NO_LEAD:
            return False
        if (valid := _find_valid(data, self.start)) is not None:
            return np.array_equal(np.ravel(data[valid].values), self.valid.ravel())
        role = data[self.start].attrs.get("standard_name")
        return role == _REFERENCE or (role is None and self.lead == LEAD)

    def _holds_statistics(self) -> bool:
        """Whether each value stands for a month or more, as the maxima of each lead do."""
        leads = np.unique(self.leads)
        if len(leads) > 1 and np.diff(leads).min() >= _MONTH:
            return True
        gaps = np.diff(np.unique(self.starts)).astype("timedelta64[s]")
        return bool(len(gaps) and gaps.min() >= _MONTH and np.ptp(leads) < _MONTH)

    def in_order(self, present: np.ndarray, attrs: dict[Any, Any]) -> np.ndarray | None:
        """The positions in `valid.ravel()` that make up one series, or None if forecasts overlap.

        `present` says along (start, lead) which steps exist. `attrs` are those of the values.
        """
        choices = [present]
        if attrs.get("GRIB_stepType", "instant") != "instant":
            # A total or an extreme at lead 0 covers no time, and yields to the forecast before it.
            choices.append(present & (self.leads != _NO_LEAD))
        for kept in choices:
            positions = np.flatnonzero(kept)
            times = pd.Index(self.valid.ravel()[positions])
            if times.is_unique:
                return positions[times.argsort()]
        return None

    def coordinates(self, data: Labelled, positions: np.ndarray) -> dict[Any, xr.Variable]:
        """The coordinates of the series that is made of these positions."""
        rows, columns = np.divmod(positions, len(self.leads))
        chosen = {self.start: xr.Variable("time", rows), self.lead: xr.Variable("time", columns)}
        replaced = {self.start, self.lead, _find_valid(data, self.start)}
        coords = {
            name: coordinate.variable.to_base_variable().isel(chosen, missing_dims="ignore")
            for name, coordinate in data.coords.items()
            if name not in replaced
        }
        time_attrs = {"standard_name": "time", "long_name": "time"}
        lead_attrs = {"standard_name": "forecast_period", "long_name": "time since forecast start"}
        coords["time"] = xr.Variable("time", self.valid.ravel()[positions], time_attrs)
        coords[LEAD] = xr.Variable("time", self.leads[columns], lead_attrs)
        return coords

    def overlap(self) -> Doubt:
        """The doubt about forecasts that give several values for one time."""
        finding = (
            f"The forecasts overlap: several leads along '{self.lead}' are valid at the same time. "
            f"So each lead was kept as a series of its own, dated by the start in '{self.start}'. "
            "Its windows and maxima see none of the steps between two starts."
        )
        advice = (
            f"For one series, select leads that follow each other up to the next start, as in "
            f"data.isel({self.lead}=slice(0, {self._leads_between_starts()})). If the leads are "
            f"samples of one climate, fit them with members='{self.lead}'."
        )
        return Doubt("forecasts_overlap", finding, advice, advises=["sel", "members"])

    def _leads_between_starts(self) -> int:
        gaps = np.diff(np.unique(self.starts)).astype("timedelta64[s]")
        if not len(gaps):
            return 1
        return int(np.count_nonzero(self.leads < self.leads.min() + gaps.min()))


def has_leads(data: Labelled) -> bool:
    """Whether this is a series that was made of forecasts."""
    if LEAD not in data.coords:
        return False
    return data[LEAD].dtype.kind == "m" and data[LEAD].dims == (find_time(data),)


def _find_lead(data: Labelled) -> str | None:
    for name, coordinate in data.coords.variables.items():
        marked = coordinate.attrs.get("standard_name") == "forecast_period"
        if (marked or name in _LEAD_NAMES) and coordinate.dims in ((), (name,)):
            return str(name)
    return LEAD if LEAD in data.dims else None


def _find_start(data: Labelled) -> str | None:
    marked = [k for k, v in data.coords.items() if v.attrs.get("standard_name") == _REFERENCE]
    name = find_time(data) or next(iter(marked), "time")
    if name == "valid_time" or name not in data.coords:
        return None
    if data[name].dims not in ((), (name,)) or not has_dates(data[name]):
        return None
    return str(name)


def _find_valid(data: Labelled, start: str) -> str | None:
    for name, coordinate in data.coords.items():
        marked = name == "valid_time" or coordinate.attrs.get("standard_name") == "time"
        if marked and name != start and has_dates(coordinate):
            return str(name)
    return None


def _lead_times(data: Labelled, start: str, lead: str) -> np.ndarray | None:
    """The leads as timedelta64, or None if nothing says what their numbers count."""
    numbers = np.ravel(data[lead].values)
    if numbers.dtype.kind == "m":
        return numbers.astype("timedelta64[ns]")
    if numbers.dtype.kind not in "fiu":
        return None
    units = str(data[lead].attrs.get("units", "")).strip().lower()
    if units in _SECONDS:
        return _from_seconds(numbers.astype(float) * _SECONDS[units])
    valid = _find_valid(data, start)
    if valid is not None and lead in data[valid].dims:
        elapsed = (data[valid] - data[start]).isel({start: 0}, missing_dims="ignore")
        return np.ravel(elapsed.values).astype("timedelta64[ns]")
    if units or lead != LEAD or lead not in data.coords:
        return None
    # Bare numbers are hours if, as hours, they just fill the time from one start to the next.
    hours = _from_seconds(numbers * 3600.0)
    gaps = np.diff(np.ravel(data[start].values)).astype("timedelta64[ns]")
    if len(hours) > 1 and len(gaps) and np.median(gaps) == len(hours) * (hours[1] - hours[0]):
        return hours
    return None


def _from_seconds(seconds: np.ndarray) -> np.ndarray:
    return pd.to_timedelta(np.rint(seconds), "s").to_numpy("timedelta64[ns]")


def as_one_series(data: xr.DataArray) -> tuple[xr.DataArray, list[Doubt]]:
    """Forecasts along their valid time, lazily. Other data stays as it is."""
    forecasts = Forecasts.of(data)
    if forecasts is None:
        return data, []
    # Overlap is a matter of the leads alone, so a start that two files share counts once.
    _, firsts = np.unique(forecasts.starts, return_index=True)
    present = np.zeros((len(forecasts.starts), len(forecasts.leads)), bool)
    present[firsts] = True
    if 2 * len(firsts) <= len(forecasts.starts):  # Members laid end to end, which are refused.
        return data, []
    positions = forecasts.in_order(present, data.attrs)
    if positions is None:
        return data, [forecasts.overlap()]
    values = _end_to_end(data.variable, forecasts)
    series = _taken(values, positions)
    if not present.all():
        series = _completed(series, _taken(values, _last_copies(forecasts, positions)))
    coords = forecasts.coordinates(data, positions)
    dims = series_dims(data.dims, forecasts)
    attrs = _without_overlap(data)
    return xr.DataArray(series.transpose(*dims), coords, name=data.name, attrs=attrs), []


def attrs_as_members(data: xr.DataArray, members: list[Any]) -> dict[Any, Any]:
    """The attributes of data whose `members` are pooled. Pooled leads are free to overlap."""
    if _find_lead(data) in members:
        return _without_overlap(data)
    return data.attrs


def _without_overlap(data: xr.DataArray) -> dict[Any, Any]:
    """The attributes without the doubt about overlap, once its advice has been taken."""
    attrs = {key: value for key, value in data.attrs.items() if key != CARRIED}
    if others := [doubt for doubt in carried_by(data) if doubt.code != "forecasts_overlap"]:
        attrs[CARRIED] = to_json(others)
    return attrs


def series_dims(dims: tuple[Any, ...], forecasts: Forecasts) -> tuple[Any, ...]:
    """The dimensions of the series, with time where the start or the lead was."""
    renamed = ["time" if dim in (forecasts.start, forecasts.lead) else dim for dim in dims]
    if "time" not in renamed:
        renamed.insert(0, "time")
    return tuple(dict.fromkeys(renamed))


def _end_to_end(variable: xr.Variable, forecasts: Forecasts) -> xr.Variable:
    """One forecast after the other along the first axis, with one task for each chunk."""
    sites = [dim for dim in variable.dims if dim not in (forecasts.start, forecasts.lead)]
    values = variable.set_dims([forecasts.start, forecasts.lead, *sites]).data
    if not isinstance(values, da.Array):
        return xr.Variable(("time", *sites), _merge_first_axes(values))
    if len(values.chunks[1]) > 1:
        values = values.rechunk({0: "auto", 1: -1})
    lengths = tuple(size * values.shape[1] for size in values.chunks[0])
    merged = values.map_blocks(
        _merge_first_axes,
        drop_axis=1,
        chunks=(lengths, *values.chunks[2:]),
        meta=np.empty((0,) * (values.ndim - 1), values.dtype),
    )
    return xr.Variable(("time", *sites), merged)


def _merge_first_axes(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _taken(values: xr.Variable, positions: np.ndarray) -> xr.Variable:
    if np.array_equal(positions, np.arange(len(values))):
        return values
    return values.isel(time=positions)


def _last_copies(forecasts: Forecasts, positions: np.ndarray) -> np.ndarray:
    """The same steps, in the last forecast that has their start."""
    rows, columns = np.divmod(positions, len(forecasts.leads))
    last_row = {start: row for row, start in enumerate(forecasts.starts)}
    last_rows = np.array([last_row[start] for start in forecasts.starts])
    return last_rows[rows] * len(forecasts.leads) + columns


def _completed(first: xr.Variable, second: xr.Variable) -> xr.Variable:
    """Where one file ends and the next begins within a forecast, each has a part of its steps."""
    return xr.apply_ufunc(_either, first, second, dask="parallelized", output_dtypes=[first.dtype])


def _either(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if (np.abs(first - second) > 1e-3 * np.abs(first)).any():
        raise InputError(
            f"A forecast start occurs twice, with different values at the same '{LEAD}'. "
            "Remove the version that you do not want, for example with drop_duplicates.",
            advises=["drop_duplicates"],
        )
    return np.where(np.isnan(first), second, first)
