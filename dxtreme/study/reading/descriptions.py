"""Labelled lines about what a file holds, whether or not it can be fitted."""

import contextlib
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from dxtreme.data.axes import find_coordinate, find_time, has_dates
from dxtreme.errors import InputError
from dxtreme.io.grids import expand, open_dataset, open_parts
from dxtreme.io.indices import read_index
from dxtreme.io.paths import is_url, public
from dxtreme.io.store import Store
from dxtreme.io.tables.delimited import Dialect, Table, read_text
from dxtreme.study.collecting import collected
from dxtreme.study.settings import Data

#: Texts by their labels.
Rows = dict[str, str]
#: The label of the line that says what prevents a fit.
OBSTACLE = "Cannot fit"
_MAX_NAMES = 12


def stored_variables(data: Data) -> dict[str, xr.DataArray]:
    """The variables of gridded files, but for bounds and grid mappings if there are others."""
    try:
        with collected(warn_again=False):  # Each variable that is fitted raises its own doubts.
            files = [open_dataset(data.path, storage_options=data.storage_options)]
    except InputError as error:  # The files may not fit together, or have unreadable dates.
        files = [part for each in expand(data.path) for part in _as_it_is(each, data, error)]
    variables = {str(name): file[name] for file in reversed(files) for name in file.data_vars}
    bounds = {c.attrs.get("bounds") for file in files for c in file.coords.values()}
    fields = {
        name: values
        for name, values in variables.items()
        if name == data.var or (values.ndim and name not in bounds and not name.endswith("bnds"))
    }
    return fields or variables


def _as_it_is(location: str, data: Data, error: InputError) -> list[xr.Dataset]:
    with contextlib.suppress(InputError):
        return open_parts(location, data.storage_options)
    if not is_url(location):
        zarr: dict[str, Any] = {"engine": "zarr", "consolidated": False}
        with contextlib.suppress(Exception):
            options = zarr if os.path.isdir(location) else {}
            return [xr.open_dataset(location, decode_times=False, **options)]
    raise error


def series_rows(series: xr.DataArray, path: str) -> Rows:
    """The name, size, times and positions of a variable. None of its values is read."""
    sizes = " x ".join(f"{size:,} {dim}" for dim, size in series.sizes.items()) or "one value"
    units = f" [{series.attrs['units']}]" if "units" in series.attrs else ""
    rows = {"Variable": f"{series.name}{units} of {path}"}
    if long_name := series.attrs.get("long_name"):
        rows["Long name"] = str(long_name)
    rows["Size"] = f"{sizes}, {format_bytes(series.nbytes)}"
    if stored := series.encoding.get("preferred_chunks"):
        rows["Stored chunks"] = " x ".join(f"{size} {dim}" for dim, size in stored.items())
    return rows | {"Time": _times(series), "Positions": _positions(series)}


def _times(series: xr.DataArray) -> str:
    if (time := find_time(series)) is None or time not in series.coords:
        return "no time axis"
    stamps = series[time].dropna(time)
    if not stamps.size:
        return "no time steps"
    first, last = (str(value)[:16].replace("T", " ") for value in np.sort(stamps.values)[[0, -1]])
    kind = f"{stamps.dt.calendar} calendar" if has_dates(stamps) else stamps.attrs.get("units")
    span = f"one step, {first}" if stamps.size == 1 else f"{first} to {last}"
    return f"{span}, {kind or 'numbers without dates'}"


def _positions(series: xr.DataArray) -> str:
    for roles in (("latitude", "longitude"), ("X", "Y")):
        names = [name for role in roles if (name := find_coordinate(series, role))]
        spans = {name: pd.to_numeric(np.ravel(series[name]), errors="coerce") for name in names}
        if len(names) == 2 and all(np.isfinite(values).any() for values in spans.values()):
            return ", ".join(f"{k} {np.nanmin(v):g} to {np.nanmax(v):g}" for k, v in spans.items())
    return "none"


def other_table_rows(data: Data) -> Rows:
    """A text file that holds no records of stations: an index, another table, or just lines."""
    text, rows = read_text(data.path, data.encoding), {"File": public(data.path)}
    try:
        index = read_index(data.path, column=data.var, **data.dialect)  # type: ignore[arg-type]
    except InputError as error:
        if "column=" in str(error):
            series = str(error).partition("column=: ")[2]
            return rows | {"Index": f"several series: {series} Choose one with --var."}
    else:
        dated = isinstance(index.index, pd.DatetimeIndex)
        first, last = (str(stamp)[:7] for stamp in index.index[[0, -1]])
        kind = "monthly" if dated else "yearly"
        return rows | {
            "Index": f"{index.name}, from {index.min():g} to {index.max():g}; for --trend",
            "Time": f"{first} to {last}, {index.count():,} {kind} values",
        }
    try:
        cells = Table.read(data.path, Dialect(encoding=data.encoding)).cells
    except InputError:
        return rows | {"Size": f"{len(text.splitlines()):,} lines of text"}
    names = ", ".join(cells.columns[:_MAX_NAMES]) + ", ..." * (cells.shape[1] > _MAX_NAMES)
    return rows | {"Size": f"{len(cells):,} rows x {cells.shape[1]:,} columns", "Columns": names}


def result_rows(store: Store) -> Rows:
    """Describe a result of dxtreme that was given in place of data, and say how to see it."""
    header = store.attrs("")
    return {
        "Result": f"{store.name}, made by {header['source']}",
        "Holds": str(header["dxtreme_result"]),
        "To see it": f"dxtreme report {store.name}",
    }
