"""Choosing a region, a period and a level, whatever conventions the data follows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_coordinate, has_dates, time_dim
from dxtreme.data.space.sites import in_degrees
from dxtreme.data.time.bounds import END, START
from dxtreme.data.time.forecasts import LEAD, has_leads
from dxtreme.errors import InputError

_ROLES = {"lat": "latitude", "lon": "longitude", "x": "X", "y": "Y"}


def select_labels(data: xr.DataArray, labels: Mapping[str, Any]) -> xr.DataArray:
    """Pick one label along each of some dimensions, such as a level or a member."""
    for dim, label in labels.items():
        if dim == LEAD and has_leads(data):
            data = _one_lead(data, label)
            continue
        if dim not in data.dims:
            raise InputError(f"Cannot select '{dim}': the dimensions are {data.dims}.")
        try:
            numeric = isinstance(label, str) and data[dim].dtype.kind in "fiu"
            data = data.sel({dim: data[dim].dtype.type(label) if numeric else label})
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(f"'{dim}' has no {label!r}; it has {data[dim].values}.") from None
    return data


def _one_lead(series: xr.DataArray, hours: Any) -> xr.DataArray:
    """The steps of a series of forecasts that have one lead, given in hours."""
    leads = series[LEAD].values / np.timedelta64(1, "h")
    chosen = leads == pd.to_numeric(hours, errors="coerce")
    if not chosen.any():
        raise InputError(f"'{LEAD}' has no {hours!r}; in hours it has {np.unique(leads)}.")
    return series.isel({time_dim(series): chosen})


def select_period(data: xr.DataArray, start: str | None, end: str | None) -> xr.DataArray:
    """Keep the times from `start` to `end`, both whole: "2020" runs to the end of that year.

    A step with bounds lies where its middle does, wherever it is stamped.
    """
    if start is None and end is None:
        return data
    dim = time_dim(data)
    data = data if data.get_index(dim).is_monotonic_increasing else data.sortby(dim)
    try:
        limits = [x if x is None or has_dates(data[dim]) else int(x) for x in (start, end)]
        chosen = data.isel({dim: _middles(data, dim).slice_indexer(*limits)})
    except (KeyError, TypeError, ValueError):
        chosen = data.isel({dim: []})
    if chosen.sizes[dim] == 0:
        first, last = data[dim].values[[0, -1]]
        raise InputError(
            f"No time lies from {start} to {end}; the data runs from {first} to {last}."
        )
    return chosen


def _middles(data: xr.DataArray, dim: str) -> pd.Index:
    """The middle of each step, or its stamp if it has no bounds."""
    if not has_dates(data[dim]) or not {START, END} <= set(data.coords):
        return data.get_index(dim)
    start, end = data[START].values, data[END].values
    return xr.Variable(dim, start + (end - start) / 2).to_index()


def select_region(data: xr.DataArray, limits: Mapping[str, tuple[float, float]]) -> xr.DataArray:
    """Keep the sites inside a box. Longitudes run eastward from the first limit to the second."""
    for axis, (first, second) in limits.items():
        if (name := find_coordinate(data, _ROLES[axis])) is None:
            raise InputError(f"Cannot select by {axis}: the coordinates are {list(data.coords)}.")
        values = in_degrees(data, name).compute()
        margin = 1e-6 * max(abs(first), abs(second))  # For float32 coordinates on the edge.
        if axis == "lon" and second - first < 360:
            inside = (values - first + margin) % 360 <= (second - first) % 360 + 2 * margin
        elif axis == "lon":
            inside = values.notnull()
        else:
            inside = (values >= min(first, second) - margin) & (
                values <= max(first, second) + margin
            )
        if not inside.any():
            raise InputError(
                f"No site has {axis} from {first:g} to {second:g}; '{name}' runs from "
                f"{float(values.min()):g} to {float(values.max()):g}."
            )
        keep = {dim: _indexer(inside.any(set(inside.dims) - {dim}).values) for dim in inside.dims}
        data = data.isel(keep)
        if inside.ndim > 1:
            data = data.where(inside.isel(keep)).assign_attrs(data.attrs)
    return data


def _indexer(keep: np.ndarray) -> slice | np.ndarray:
    """A slice where possible, since that keeps chunks whole."""
    index = np.flatnonzero(keep)
    return slice(index[0], index[-1] + 1) if np.ptp(index) + 1 == len(index) else index
