"""The layout of WRF and models like it: time without labels, and positions at every step."""

from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import BLOCK_END, find_time, has_dates
from dxtreme.data.time.members import STAMP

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
