"""The file of a study's values at risk: a grid, or a table with a row for each risk."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.doubts import announce
from dxtreme.errors import InputError
from dxtreme.io.grids import open_variable
from dxtreme.io.stations.positions import position_columns, site_coordinates
from dxtreme.io.tables.delimited import Dialect, Table
from dxtreme.io.tables.layout import LATITUDES, LONGITUDES, coordinate_name, plain_name
from dxtreme.study.settings import File

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_VALUE_NAMES = ("value", "exposure", "tiv", "sum_insured", "buildingtiv")
_AXES = (*LATITUDES, *LONGITUDES, "x", "y")


def read_exposure(file: File, name: str | None) -> xr.DataArray:
    """The variable or the column of this name, or else the only one that can be meant."""
    if not file.path.lower().endswith(_TABLE_SUFFIXES):
        return open_variable(file.path, name, None, file.missing).compute()
    table = Table.read(file.path, Dialect(decimal=file.decimal, encoding=file.encoding))
    axes = [column for column in position_columns(table) if coordinate_name(column) in _AXES]
    if not axes:
        raise InputError(
            f"{table.path} needs the columns lat and lon, or x and y. "
            f"It has: {', '.join(table.cells.columns)}."
        )
    column = _value_column(table, axes, name)
    values = table.numbers([column])[:, 0]
    lines = table.cells.index.astype(str).tolist()
    numbered = table.with_columns({"station": pd.Series(lines, table.cells.index)})
    positions = site_coordinates(numbered, lines)
    coords = {key: ("risk", positions[key][1]) for key in map(coordinate_name, axes)}

    is_faulty = ~(values >= 0) | np.isnan([each for _, each in coords.values()]).any(axis=0)
    if is_faulty.any():
        raise InputError(
            f"{table.path}, line {lines[is_faulty.argmax()]}: a risk needs its position, and a "
            f"value of at least 0 in the column '{column}'."
        )
    if len(values) > 3 and values[-1] > 0 and np.isclose(values[-1], values[:-1].sum(), 1e-6):
        raise InputError(f"{table.path}, line {lines[-1]} is the total of the others. Delete it.")
    announce(table.doubts)
    currency = re.search(r"[(\[](.+)[)\]]$", column)
    attrs = {"units": currency[1]} if currency else {}
    return xr.DataArray(values, coords, "risk", "exposure", attrs)


def _value_column(table: Table, axes: list[str], name: str | None) -> str:
    others = [column for column in table.cells if column not in axes]
    found = table.find(*(_VALUE_NAMES if name is None else [plain_name(name)]))
    if found is None and name is None and len(others) == 1:
        return others[0]
    if found is None:
        raise InputError(
            f"Call the column of the values at risk in {table.path} 'value', or name it as the "
            f"exposure's var. The file has: {', '.join(others) or 'only positions'}."
        )
    return found
