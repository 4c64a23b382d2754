"""What dxtreme understands of some data, and how large the work on it would be."""

import contextlib
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from dxtreme.data.axes import find_coordinate, find_time, has_dates
from dxtreme.doubts import collected
from dxtreme.errors import InputError, StorageError
from dxtreme.io.grids import expand, open_dataset, open_parts
from dxtreme.io.indices import read_index
from dxtreme.io.paths import is_url, public
from dxtreme.io.stations.layouts import station_named_by
from dxtreme.io.store import Store
from dxtreme.io.tables.delimited import Dialect, Table, read_text
from dxtreme.study.analyses import analyses_of
from dxtreme.study.analysis import OBSTACLE
from dxtreme.study.inputs import is_table, open_series
from dxtreme.study.output import unfinished
from dxtreme.study.run import open_inputs
from dxtreme.study.settings import Data, Study
from dxtreme.study.spelling import with_spelling

#: Texts by their labels.
Rows = dict[str, str]
_MAX_NAMES = 12
#: Each estimate of the work opens the files anew, so an archive's variables are only described.
_MAX_ESTIMATED = 8


def describe_data(study: Study, cores: int | None) -> str:
    """Describe any file that can be opened, and for each variable the work or what prevents it."""
    data = study.data
    if is_table(data):
        return _aligned(_table_rows(study, cores))
    store = Store(data.path, data.storage_options).current()
    if store.header():
        return _describe_result(store)

    variables = stored_variables(data)
    if data.var and data.var not in variables:
        raise InputError(
            f"There is no variable '{data.var}'. The data has: {', '.join(variables)}."
        )
    names = [str(data.var)] if data.var else list(variables)
    too_many = len(names) > _MAX_ESTIMATED
    paragraphs = []
    for name in names:
        rows = series_rows(variables[name], public(data.path))
        if not too_many:
            rows = _rows_or_obstacle(study.with_keys("data", var=name), cores, rows)
        paragraphs.append(_aligned(rows))
    if too_many:
        paragraphs.append("Choose a variable with --var to see the work.")
    return "\n\n".join(paragraphs) or f"{public(data.path)} has no variables."


def describe_study(study: Study, cores: int | None) -> str:
    """A few aligned lines. If the study cannot be run, the error precedes what was understood."""
    parts = [_describe_variable(each, cores) for each in study.per_variable()]
    return "\n\n".join([*parts, *_output_lines(study)])


def _describe_variable(study: Study, cores: int | None) -> str:
    rows = series_rows(open_series(study.data), public(study.data.path))
    try:
        return _aligned(rows | _work_rows(study, cores))
    except InputError as error:
        error.add_note(_aligned(rows))
        raise


def _output_lines(study: Study) -> list[str]:
    """A line if the local output of a study has been begun and is not whole."""
    if is_url(study.output.path):  # Describing the data must not need the right to see it.
        return []
    try:
        output = Store(study.output.path).current()
        if output.header() is None:
            return []
        output.check_whole(read_chunks=False)
        state = _unfinished_text(output)
    except (InputError, StorageError) as error:  # The data can be described all the same.
        state = str(error)
    return [_aligned({"Output": state})] if state else []


def _describe_result(store: Store) -> str:
    """What a result is, and whether it is whole. Every chunk is read for that."""
    store.check_whole(read_chunks=True)
    state = _unfinished_text(store) or "finished, and nothing is lost"
    return _aligned(result_rows(store) | {"State": state})


def _unfinished_text(store: Store) -> str:
    return " ".join(map(str, unfinished(store)))


def _table_rows(study: Study, cores: int | None) -> Rows:
    """Describe a text table: as records of stations if possible, and else as what it holds."""
    try:
        series = open_series(study.data)
    except InputError as error:
        rows = other_table_rows(study.data)
        if "Index" in rows:
            return rows
        return rows | {OBSTACLE: with_spelling(error)}
    rows = _rows_or_obstacle(study, cores, series_rows(series, public(study.data.path)))

    # A lone series that no header names may as well be an index as a station's record.
    if series["station"].values.ravel().tolist() == [station_named_by(study.data.path)]:
        as_index = other_table_rows(study.data)
        if "Index" in as_index:
            rows |= {label: as_index[label] for label in ("Time", "Index") if label in as_index}
    return rows


def _rows_or_obstacle(study: Study, cores: int | None, rows: Rows) -> Rows:
    """The rows of the selected series and of its work, as far as they can be had."""
    try:
        rows = series_rows(open_series(study.data), public(study.data.path))
        return rows | _work_rows(study, cores)
    except InputError as error:
        return rows | {OBSTACLE: with_spelling(error)}


def _work_rows(study: Study, cores: int | None) -> Rows:
    """What each analysis says of its work, up to the first that sees an obstacle."""
    inputs = open_inputs(study, sample=False)
    rows: Rows = {}
    for analysis in analyses_of(inputs.study):
        if OBSTACLE not in rows:
            rows |= dict(analysis.inspect(inputs, cores or _study_cores(study)))
    return rows


def _study_cores(study: Study) -> int:
    cluster = study.cluster
    if cluster.slurm:
        return cluster.slurm.jobs * cluster.slurm.cores
    if cluster.workers:
        return cluster.workers * cluster.threads
    return CPU_COUNT


def _aligned(rows: Rows) -> str:
    return "\n".join(f"{label:<16}{text}" for label, text in rows.items())


def stored_variables(data: Data) -> dict[str, xr.DataArray]:
    """The variables of gridded files, but for bounds and grid mappings if there are others."""
    try:
        with collected(warn_again=False):  # Each variable that is fitted raises its own doubts.
            files = [open_dataset(data.path, storage_options=data.storage_options)]
    except InputError as error:  # The files may not fit together, or have unreadable dates.
        files = [
            part
            for each in expand(data.path, data.storage_options)
            for part in _as_it_is(each, data, error)
        ]
    variables = {str(name): file[name] for file in reversed(files) for name in file.data_vars}
    bounds = {c.attrs.get("bounds") for file in files for c in file.coords.values()}
    fields = {
        name: values
        for name, values in variables.items()
        if name == data.var or (values.ndim and name not in bounds and not name.endswith("bnds"))
    }
    return fields or variables


def _as_it_is(location: str, data: Data, error: InputError) -> list[xr.Dataset]:
    """Open one file with as little decoding as it needs. If that fails too, raise `error`."""
    with contextlib.suppress(InputError):
        return open_parts(location, data.storage_options)
    if not is_url(location):
        options: dict[str, Any] = {}
        if os.path.isdir(location):
            options = {"engine": "zarr", "consolidated": False}
        with contextlib.suppress(Exception):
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
    time = find_time(series)
    if time is None or time not in series.coords:
        return "no time axis"
    stamps = series[time].dropna(time)
    if not stamps.size:
        return "no time steps"
    ends = np.sort(stamps.values)[[0, -1]]
    first, last = (str(value)[:16].replace("T", " ") for value in ends)  # To the minute.
    span = f"one step, {first}" if stamps.size == 1 else f"{first} to {last}"
    if has_dates(stamps):
        return f"{span}, {stamps.dt.calendar} calendar"
    return f"{span}, {stamps.attrs.get('units') or 'numbers without dates'}"


def _positions(series: xr.DataArray) -> str:
    for roles in (("latitude", "longitude"), ("X", "Y")):
        spans = []
        for role in roles:
            name = find_coordinate(series, role)
            if not name:
                continue
            values = pd.to_numeric(np.ravel(series[name]), errors="coerce")
            if np.isfinite(values).any():
                spans.append(f"{name} {np.nanmin(values):g} to {np.nanmax(values):g}")
        if len(spans) == 2:
            return ", ".join(spans)
    return "none"


def other_table_rows(data: Data) -> Rows:
    """A text file that holds no records of stations: an index, another table, or just lines."""
    text = read_text(data.path, data.encoding)
    rows = {"File": public(data.path)}
    if as_index := _index_rows(data):
        return rows | as_index
    try:
        cells = Table.read(data.path, Dialect(encoding=data.encoding)).cells
    except InputError:
        return rows | {"Size": f"{len(text.splitlines()):,} lines of text"}
    names = ", ".join(cells.columns[:_MAX_NAMES])
    if cells.shape[1] > _MAX_NAMES:
        names += ", ..."
    return rows | {"Size": f"{len(cells):,} rows x {cells.shape[1]:,} columns", "Columns": names}


def _index_rows(data: Data) -> Rows:
    """Describe a file as an index. Empty if it is none."""
    try:
        index = read_index(data.path, column=data.var, **data.dialect)  # type: ignore[arg-type]
    except InputError as error:
        if "read_index.column" in error.advises:
            return {"Index": f"{error} The option for that is --var."}
        return {}
    first, last = (str(stamp)[:7] for stamp in index.index[[0, -1]])  # To the month.
    kind = "monthly" if isinstance(index.index, pd.DatetimeIndex) else "yearly"
    return {
        "Index": f"{index.name}, from {index.min():g} to {index.max():g}; for --trend",
        "Time": f"{first} to {last}, {index.count():,} {kind} values",
    }


def result_rows(store: Store) -> Rows:
    """Describe a result of dxtreme that was given in place of data, and say how to see it."""
    header = store.attrs("")
    return {
        "Result": f"{store.name}, made by {header['source']}",
        "Holds": str(header["dxtreme_result"]),
        "To see it": f"dxtreme report {store.name}",
    }
