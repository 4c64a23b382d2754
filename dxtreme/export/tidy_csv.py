"""CSV with one row for each site and case, whose text a spreadsheet cannot take for a formula."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_coordinate
from dxtreme.data.space.grid_mappings import mapping_names
from dxtreme.export.layout import as_one_table, placed

_CASES = ("period", "year", "month", "season")
_ONLY_ROW = "_row"
_ROWS_AT_ONCE = 250_000
_CONSTANTS = ("units", "confidence", "method")
# No estimate is known to more significant digits, and single precision holds no more.
_DIGITS = 7
# These many place a site within a millimetre, and outlast the cancelling of a formula's terms.
_EXACT_DIGITS = 12
_OF_FORMULA = re.compile("_coef|covariance|hessian|information")


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    """Write a group. Rows without any value, such as those of land cells, are left out."""
    dataset = placed(dataset).dataset
    table = as_one_table(dataset.drop_vars(mapping_names(dataset)))
    for name, values in table.items():
        if dim := values.attrs.get("along"):  # A change stands in the row at which it ends.
            table[name] = values.where(table[dim] == table[dim][-1])
    cases = [dim for dim in _CASES if dim in table.dims]
    dims = [*(dim for dim in table.dims if dim not in cases), *cases]
    if not dims:
        table = table.expand_dims(_ONLY_ROW)
        dims = [_ONLY_ROW]
    first = table.sizes[dims[0]]
    total = np.prod(list(table.sizes.values()))
    step = max(1, int(_ROWS_AT_ONCE * first // total))
    table = table.assign_coords(
        {d: pd.RangeIndex(table.sizes[d]) for d in dims if d not in table.coords}
    )
    with open(path, "w", encoding=_encoding(table), newline="") as file:
        for start in range(0, first, step):
            rows = _rows(table.isel({dims[0]: slice(start, start + step)}).compute(), dims)
            rows.to_csv(file, index=False, header=not start, lineterminator="\r\n")


def _rows(table: xr.Dataset, dims: list[Any]) -> pd.DataFrame:
    rows = table.to_dataframe(dims).reset_index().dropna(how="all", subset=list(table))
    rows = rows[[*dims, *(name for name in table.coords if name not in dims), *table]]
    rows = rows.assign(**{k: v for k, v in _constants(table).items() if k not in rows})
    exact = _exact_columns(table)
    for name in rows.select_dtypes(np.float64):
        rows[name] = _shortened(rows[name].to_numpy(), _EXACT_DIGITS if name in exact else _DIGITS)
    for name, column in rows.items():
        if column.dtype.kind not in "fiubM" or (column == -np.inf).any():
            rows[name] = column.map(_inert)
    return rows.drop(columns=_ONLY_ROW, errors="ignore").rename(columns=_inert)


def _exact_columns(table: xr.Dataset) -> set[Any]:
    """The coordinates, any positions among the variables, and what goes with coefficients."""
    everything = table.set_coords(list(table))
    positions = [find_coordinate(everything, role) for role in ("longitude", "latitude", "X", "Y")]
    return {*table.coords, *positions, *(name for name in table if _OF_FORMULA.search(str(name)))}


def _shortened(values: np.ndarray, digits: int) -> np.ndarray:
    """The values to so many significant digits, though with all of those before the point."""
    short = np.array([float(f"{value:.{digits}g}") for value in values.tolist()])
    return np.where(np.abs(values) < 10.0**digits, short, values.round())


def _constants(table: xr.Dataset) -> dict[str, Any]:
    """Units, confidence and method as columns: one if all variables agree, or else one each."""
    columns: dict[str, Any] = {}
    for key in _CONSTANTS:
        found = {
            re.sub("_(lower|upper)$", "", str(name)): values.attrs[key]
            for name, values in table.items()
            if key in values.attrs
        }
        # Variables without units must not seem to have those of the others.
        shared = len(set(found.values())) == 1
        shared &= key != "units" or all(key in values.attrs for values in table.values())
        columns |= {key if shared else f"{name}_{key}": value for name, value in found.items()}
    return columns


def _inert(cell: Any) -> Any:
    """Put an apostrophe before a cell that a spreadsheet would take for a formula, even -inf."""
    cell = cell.decode(errors="replace") if isinstance(cell, bytes) else cell
    text = "-inf" if isinstance(cell, float) and cell == -np.inf else cell
    if isinstance(text, str) and re.match(
        r"[\t\r\n]|\s*[-=+@]", unicodedata.normalize("NFKC", text)
    ):
        return f"'{text}"
    return cell


def _encoding(table: xr.Dataset) -> str:
    """UTF-8, with the byte order mark that Excel needs if any text is not ASCII."""
    labels = (c.values.ravel() for c in table.coords.values() if c.dtype.kind in "OUT")
    texts = [*table.variables, *_constants(table).values(), *(x for each in labels for x in each)]
    if all(str(text).isascii() for text in texts):
        return "utf-8"
    return "utf-8-sig"
