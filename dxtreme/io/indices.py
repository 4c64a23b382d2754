"""Monthly and yearly climate indices, as NOAA, NASA, KNMI and spreadsheets write them."""

import calendar
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dxtreme.data.missing import Codes, Missing
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError
from dxtreme.io.netcdf_indices import is_netcdf, series_in_netcdf
from dxtreme.io.paths import PathLike, StorageOptions, public
from dxtreme.io.tables.delimited import Dialect, Table, without_codes
from dxtreme.io.tables.layout import (
    Layout,
    Rows,
    headless,
    is_comment,
    is_numeric,
    is_timelike,
    layout_of,
)
from dxtreme.io.tables.spellings import MONTHS, decimal_years, without_zero_decimals
from dxtreme.io.tables.text_files import check_stated_end, decoded


@dataclass(frozen=True)
class _Source:
    """Where one series stands in a table."""

    table: Table
    columns: list[str]
    #: For each cell, row by row: its year, or its month counted from January of year 0.
    steps: np.ndarray
    yearly: bool = False
    #: Whether it only sums up the months beside it, and so is read only if it is asked for.
    summary: bool = False


def read_index(
    path: PathLike,
    *,
    column: str | None = None,
    name: str | None = None,
    missing: Missing = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    storage_options: StorageOptions = None,
) -> pd.Series:
    """Read a monthly or yearly climate index, for use as a covariate.

    It reads CSV files, and the text files of NOAA's CPC and PSL, GISTEMP and the KNMI Climate
    Explorer. Each row has either a time followed by one or more series, or a year followed by
    twelve months. The time is a date, a year, or a year and a month. A three-month season is dated
    by its middle month. Codes such as -99.99 and -999.9 count as missing.

    GISTEMP's columns ``J-D`` and ``DJF`` are yearly series that `column` can choose.

    It also reads NetCDF files. Each variable that changes only with time is a series there, and the
    time may be counted in months or years, as the KNMI Climate Explorer does.

    Parameters
    ----------
    path : str or path
        The file to read, as a local path or an fsspec URL.
    column : str, optional
        The series, table or variable to read, if the file has several. The error lists them.
        Letter case and punctuation are ignored, and a part of the name is enough if it is unique.
    name : str, optional
        The name by which formulas refer to the index. By default, it is the name of the column in
        lower case, or else that of the file.
    missing, dayfirst, decimal, encoding
        As in `read_stations`.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    pandas.Series
        The index from its first value to its last. It is labelled by the first day of each month,
        or by whole years if it is yearly.

    Examples
    --------
    >>> _ = (folder / "index.csv").write_text("date,Nino 3.4,SOI\\n2001-01,-0.7,1.0\\n")
    >>> enso = dx.read_index(folder / "index.csv", column="nino3.4", name="enso")
    >>> enso.name, enso["2001-01-01"].item()
    ('enso', -0.7)
    """
    dialect = Dialect(dayfirst, decimal, encoding, Codes.of(missing))
    doubts: list[Doubt] = []
    text = ""
    if is_netcdf(path, storage_options):
        found = _netcdf_series(path, storage_options, dialect, doubts)
    else:
        text, doubts = decoded(path, encoding, options=storage_options)
        found = _all_series(text, public(path), dialect, doubts)
    path = public(path)
    if len({id(source.table) for source in found.values()}) == 1:
        # Daily records are no index, whichever of their columns is chosen.
        _check_once(next(iter(found.values())))
    main = [label for label, source in found.items() if not source.summary]
    label = _choose(path, main if column is None else list(found), column)
    series = _series(found[label])
    if series.empty:
        raise InputError(f"{path} has no values of {label!r}.")
    if re.search(r"Divide by 100 to get changes in degrees", text):  # GISTEMP's text files.
        series = series / 100
    default = re.sub(r"\W+", "_", label.lower(), flags=re.ASCII).strip("_")
    name = name or (default if default[:1].isalpha() else f"index_{default}")
    announce(doubts)
    return carrying(series.rename(name), doubts)


def _netcdf_series(
    path: PathLike, options: StorageOptions, dialect: Dialect, doubts: list[Doubt]
) -> dict[str, _Source]:
    """Every series of a NetCDF file, as a table, so that codes are judged as in any other."""
    values, yearly = series_in_netcdf(path, options)
    cells = values.astype(str).where(values.notna(), "").astype(object)
    table = Table(public(path), cells, cells[:0], {}, "", replace(dialect, decimal="."), doubts)
    return {name: _Source(table, [name], values.index.to_numpy(), yearly) for name in cells}


def _check_once(source: _Source) -> None:
    unit = "year" if source.yearly else "month"
    if (twice := pd.Index(source.steps).duplicated()).any():
        line = source.table.cells.index[twice.argmax() // len(source.columns)]
        raise InputError(
            f"{source.table.path}, line {line} repeats a {unit}. An index has one value a {unit}."
        )


def _series(source: _Source) -> pd.Series:
    """The values from the first to the last, with NaN for the steps that are missing between."""
    _check_once(source)
    table = source.table
    # GISTEMP fills the months that are still to come with asterisks.
    table = table.with_columns(
        {n: table.cells[n].str.replace(r"^\*+$", "", regex=True) for n in source.columns}
    )
    values = without_codes(table.numbers(source.columns).reshape(-1, 1), table, expected=True)
    series = pd.Series(values.ravel(), source.steps).sort_index().dropna()
    if series.empty:
        return series
    series = series.reindex(np.arange(series.index[0], series.index[-1] + 1))
    if source.yearly:
        return series.rename_axis("year")
    dates = (series.index.to_numpy() - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]")
    return series.set_axis(pd.DatetimeIndex(dates, name="time"))


def _all_series(text: str, path: str, dialect: Dialect, doubts: list[Doubt]) -> dict[str, _Source]:
    """Every series of a file, by name."""
    lines = text.split("\n")
    dated = r"\W*(\w+\W+){0,2}\d{4}|.*[,;|\t]\W?\d{4}\b"
    numeric = [line for line in lines if re.match(dated, line) and not is_comment(line)]
    delimited = sum(bool(re.search(r"[,;|]|\t", line)) for line in numeric) > len(numeric) / 2
    layouts = [("", layout_of(text, path))] if delimited else spaced_tables(lines, path)
    found: dict[str, _Source] = {}
    for title, layout in layouts:
        table = Table.of(path, text, layout, dialect, doubts)
        for series, source in _series_of(_named(table) if table.heading.empty else table).items():
            label = " ".join(filter(None, (title if len(layouts) > 1 else "", series)))
            label = label or Path(path).name.split(".")[0]
            found[f"{label} {len(found) + 1}" if label in found else label] = source
    if not found:
        raise InputError(
            f"{path} holds no index. It needs a header such as 'year, value', 'date, value', "
            "'year, month, value' or 'year, jan, ..., dec' above its rows."
        )
    return found


def _named(table: Table) -> Table:
    """Give names to the columns of a table without a header, as far as its shape settles them."""
    flags = [
        name
        for name, cells in table.cells.items()
        if table.is_remarks(name) and _month_numbers(cells).isna().any()
    ]
    table = replace(table, cells=table.cells.drop(columns=flags))
    first, *rest = table.cells.columns
    if len(rest) in (12, 13) and table.cells[first].is_unique:
        names = ["year", *TWELVE_MONTHS, "annual"][: len(rest) + 1]
    else:
        monthly = len(rest) > 1 and _month_numbers(table.cells[rest[0]]).notna().all()
        keys = ["year", "month"] if monthly else ["time"]
        others = list(table.cells.columns[len(keys) :])
        names = [*keys, *(others if len(others) > 1 else [""])]
    return replace(table, cells=table.cells.set_axis(names, axis=1))


def _series_of(table: Table) -> dict[str, _Source]:
    year = table.find(*YEAR_NAMES)
    month = table.find(*MONTH_NAMES)
    dated = table.find("date", "time")
    time = year or table.time_column
    if year and dated and not month and not table.cells[year].is_unique:
        time = dated
    rest = [n for n in table.cells if n not in (time, year, month) and not table.is_remarks(n)]
    times = decimal_years(table.cells[time]) if month is None else None
    times = table.times(time) if times is None else times
    if times.dtype.kind == "M":
        check_stated_end(table.path, table.preamble, times)
        dates = pd.DatetimeIndex(times)
        yearly = len(dates) > 1 and dates.month.nunique() == 1 and dates.year.is_unique
        steps = np.asarray(dates.year if yearly else 12 * dates.year + dates.month - 1, np.int64)
        return {name: _Source(table, [name], steps, yearly) for name in rest}
    years = table.parsed(time, lambda _: pd.Series(times).where(times > 99), "a whole year")
    if month is not None and month != time:
        within = table.parsed(month, _month_numbers, "a month")
        return {n: _Source(table, [n], (12 * years + within - 1).astype(int)) for n in rest}
    for spellings in (MONTHS, MONTH_NUMBERS):
        across = [name for name in rest if name.lower() in spellings]
        within = np.array([spellings[name.lower()] for name in across], int)
        if sorted(within) == list(range(1, 13)):
            months = _Source(table, across, (12 * years[:, None] + within - 1).ravel())
            others = [name for name in rest if name not in across]
            return {"": months} | {n: _Source(table, [n], years, True, True) for n in others}
    return {name: _Source(table, [name], years, yearly=True) for name in rest}


def _month_numbers(text: pd.Series) -> pd.Series:
    return without_zero_decimals(text).str.lower().map(MONTH_NUMBERS)


def _choose(path: PathLike, labels: list[str], column: str | None) -> str:
    def plain(text: object) -> str:
        return re.sub(r"[\W_]", "", str(text).lower())

    matches = labels
    if column is not None:
        matches = [label for label in labels if label == column]
        matches = matches or [label for label in labels if plain(label) == plain(column)]
        matches = matches or [label for label in labels if plain(column) in plain(label)]
    if len(matches) == 1:
        return matches[0]
    fault = "holds several series" if column is None else f"has no single series {column!r}"
    raise InputError(
        f"{path} {fault}. Choose with column=: {', '.join(map(repr, labels))}.",
        advises=["read_index.column"],
    )


YEAR_NAMES = ("year", "yr", "yyyy")
MONTH_NAMES = ("month", "mon", "mo", "mm", "seas", "season")
TWELVE_MONTHS = [name.lower() for name in calendar.month_name[1:]]
#: The number of each month. A season of three initials stands for its middle month.
MONTH_NUMBERS = MONTHS | {"djfmamjjasondj"[k : k + 3]: k + 1 for k in range(12)}


def spaced_tables(lines: list[str], path: str) -> list[tuple[str, Layout]]:
    """Each table of a file under its title."""
    # A code such as -999.9 fills its column, and runs into the one before.
    split = (re.sub(r"(?<=\d)(?=-\d*\.\d|\*)", " ", line).split() for line in lines)
    rows = {line: row for line, row in enumerate(split, 1) if row and not row[0].startswith("#")}
    first, second = [*rows.values(), [], []][:2]
    if re.fullmatch(r"\d{4} \d{4}", " ".join(first)) and len(second) != 2:
        return [("", _psl_table(rows, path))]
    tables = _titled_tables(rows)
    dated = {k: row for k, row in rows.items() if is_timelike(row[0])}
    body = {k: row for k, row in dated.items() if row[1:] and _is_value(row[1])}
    return tables or ([("", headless(body))] if body else [])


def _is_value(cell: str) -> bool:
    return is_numeric(cell) or cell.lower() in ("na", "nan") or set(cell) == {"*"}


def _titled_tables(rows: Rows) -> list[tuple[str, Layout]]:
    tables: list[tuple[str, Layout]] = []
    title = ""
    for line, row in rows.items():
        if len(row) > 1 and row[0].lower() in (*YEAR_NAMES, *MONTH_NAMES, "date", "time"):
            names = _distinct(row)
            # GISTEMP repeats its header every twenty years, with no title between.
            if title or not tables or tables[-1][1].names != names:
                tables.append((title, Layout(names, {}, [names])))
            title = ""
        elif tables and (row[0][0].isdigit() or row[0].lower() in MONTH_NUMBERS):
            tables[-1][1].body[line] = row
        else:
            title = " ".join(row)
    return [(title, layout) for title, layout in tables if layout.body]


def _psl_table(rows: Rows, path: str) -> Layout:
    """The first and last year, a row for each year, the code for missing values, and then text."""
    (_, years), *rest = rows.items()
    count = int(years[1]) - int(years[0]) + 1
    if len(rest) <= count or len(rest[count][1]) != 1:
        raise InputError(f"{path} announces {count} years, but no missing-value code follows them.")
    code = rest[count][1][0]
    body = {line: ["" if _same(c, code) else c for c in row] for line, row in rest[:count]}
    names = ["year", *TWELVE_MONTHS]
    return Layout(names, body, [names])


def _same(cell: str, code: str) -> bool:
    try:
        return float(cell) == float(code)
    except ValueError:
        return False


def _distinct(header: list[str]) -> list[str]:
    """A name that repeats, such as ANOM, belongs to the column before it."""
    names = list(header)
    for k in range(1, len(header)):
        if header.count(header[k]) > 1:
            names[k] = f"{header[k - 1]} {header[k]}"
    return names
