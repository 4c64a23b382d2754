"""Monthly climate indices, as NOAA and spreadsheets write them."""

import calendar
import re
from pathlib import Path

import numpy as np
import pandas as pd

from dxtreme.data.dates import MONTHS
from dxtreme.data.locations import PathLike
from dxtreme.data.missing import Codes, Missing
from dxtreme.data.tables import Dialect, Table, read_text
from dxtreme.errors import InputError

_YEAR, _MONTH = ("year", "yr", "yyyy"), ("month", "mon", "mo", "mm", "seas", "season")
_NAMES = [name.lower() for name in calendar.month_name[1:]]
# A season of three initials stands for its middle month.
_SEASONS = {"djfmamjjasondj"[k : k + 3]: k + 1 for k in range(12)}
_MONTHS = MONTHS | _SEASONS


def read_index(
    path: PathLike,
    *,
    column: str | None = None,
    name: str | None = None,
    missing: Missing = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.Series:
    """Read a monthly climate index.

    Takes the text files of NOAA's CPC and PSL, and CSV. A table has a date, or a year
    and a month, before its series; or else a year before twelve months. Three-month seasons
    stand at their middle month. Codes such as -99.99 and -999.9 are missing.

    Parameters
    ----------
    path : str or path
        The file.
    column : str, optional
        Which series or table, if there are several: the error lists them. Letter case and
        punctuation do not count, and a part of the name is enough if it is unique.
    name : str, optional
        What formulas will call it. By default the column's name in lower case, or the file's.
    dayfirst, decimal, encoding
        As in `read_stations`.

    Returns
    -------
    pandas.Series
        Indexed by the first day of each month, from its first value to its last.

    Examples
    --------
    >>> _ = (folder / "index.csv").write_text("date,Nino 3.4,SOI\\n2001-01,-0.7,1.0\\n")
    >>> enso = dx.read_index(folder / "index.csv", column="nino3.4", name="enso")
    >>> enso.name, enso["2001-01-01"].item()
    ('enso', -0.7)
    """
    found = _all_series(path, Dialect(dayfirst, decimal, encoding, Codes.of(missing)))
    label = _choose(path, list(found), column)
    table, months, columns = found[label]
    if (twice := pd.Index(months).duplicated()).any():
        line = table.cells.index[twice.argmax() // len(columns)]
        raise InputError(f"{path}, line {line} repeats a month. An index has one value a month.")
    series = pd.Series(table.numbers(columns, announce=False).ravel(), months).sort_index().dropna()
    if series.empty:
        raise InputError(f"{path} has no values of {label!r}.")
    series = series.reindex(range(series.index[0], series.index[-1] + 1))
    dates = (series.index.to_numpy() - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]")
    default = re.sub(r"\W+", "_", label.lower(), flags=re.ASCII).strip("_")
    name = name or (default if default[:1].isalpha() else f"index_{default}")
    return pd.Series(series.to_numpy(), pd.DatetimeIndex(dates, name="time"), name=name)


def _all_series(path: PathLike, dialect: Dialect) -> dict[str, tuple[Table, np.ndarray, list[str]]]:
    """By name: the table, the month number of each value, and the columns that hold them."""
    lines = read_text(path, dialect.encoding).splitlines()
    numeric = [line for line in lines if re.match(r"\W*(\w+\W+){0,2}\d{4}", line)]
    delimited = sum(bool(re.search(r"[,;|]|\t", line)) for line in numeric) > len(numeric) / 2
    tables = (
        [("", Table.read(path, dialect))] if delimited else _spaced_tables(path, lines, dialect)
    )
    found: dict[str, tuple[Table, np.ndarray, list[str]]] = {}
    for title, table in tables:
        for series, (months, columns) in _series_of(table).items():
            label = " ".join(filter(None, (title if len(tables) > 1 else "", series)))
            label = label or Path(path).name.split(".")[0]
            found[f"{label} {len(found) + 1}" if label in found else label] = table, months, columns
    if not found:
        raise InputError(
            f"{path} holds no index. It needs a header such as 'date, value', 'year, month, "
            "value' or 'year, jan, ..., dec' above its rows."
        )
    return found


def _spaced_tables(path: PathLike, lines: list[str], dialect: Dialect) -> list[tuple[str, Table]]:
    """The tables of a file whose columns are set apart by spaces, each under its title."""
    # A code such as -999.9 fills its column, and runs into the one before.
    split = (re.sub(r"(?<=\d)(?=-\d*\.\d)", " ", line).split() for line in lines)
    rows = {line: row for line, row in enumerate(split, 1) if row and not row[0].startswith("#")}
    if rows and re.fullmatch(r"\d{4} \d{4}", " ".join(rows[min(rows)])):
        return [("", _psl_table(path, rows, dialect))]
    tables: list[tuple[str, list[str], dict[int, list[str]]]] = []
    title = ""
    for line, row in rows.items():
        if len(row) > 1 and row[0].lower() in (*_YEAR, *_MONTH, "date", "time"):
            tables.append((title, _distinct(row), {}))
            title = ""
        elif tables and (row[0][0].isdigit() or row[0].lower() in _MONTHS):
            tables[-1][2][line] = row
        else:
            title = " ".join(row)
    return [
        (title, Table.of(path, header, body, " ", dialect))
        for title, header, body in tables
        if body
    ]


def _psl_table(path: PathLike, rows: dict[int, list[str]], dialect: Dialect) -> Table:
    """The first and last year, a row for each year, the code for missing values, and then text."""
    (_, years), *rest = rows.items()
    count = int(years[1]) - int(years[0]) + 1
    if len(rest) <= count or len(rest[count][1]) != 1:
        raise InputError(f"{path} announces {count} years, but no missing-value code follows them.")
    code = rest[count][1][0]
    body = {line: ["" if _same(c, code) else c for c in row] for line, row in rest[:count]}
    return Table.of(path, ["year", *_NAMES], body, " ", dialect)


def _same(cell: str, code: str) -> bool:
    try:
        return float(cell) == float(code)
    except ValueError:
        return False


def _distinct(header: list[str]) -> list[str]:
    """A name that repeats, such as ANOM, belongs to the column before it."""
    return [f"{header[k - 1]} {n}" if header.count(n) > 1 else n for k, n in enumerate(header)]


def _series_of(table: Table) -> dict[str, tuple[np.ndarray, list[str]]]:
    names = list(table.cells.columns)
    words = {name for name in names if table.is_remarks(name)}
    year, month = (next((n for n in names if n.lower() in kind), None) for kind in (_YEAR, _MONTH))
    rest = [name for name in names if name not in (year, month, *words)]
    if year is None:
        dates = pd.DatetimeIndex(table.dates(table.time_column))
        months = (12 * dates.year + dates.month - 1).to_numpy()
        return {name: (months, [name]) for name in names if name not in (table.time_column, *words)}
    years = table.parsed(
        year, lambda text: pd.to_numeric(text.where(text.str.fullmatch(r"\d{4}"))), "a year"
    )
    if month is not None:
        within = table.parsed(month, lambda text: text.str.lower().map(_MONTHS), "a month")
        return {name: ((12 * years + within - 1).astype(int), [name]) for name in rest}
    across = [name for name in rest if name.lower() in _MONTHS]
    within = np.array([_MONTHS[name.lower()] for name in across], int)
    if sorted(within) != list(range(1, 13)):
        raise InputError(f"{table.path} has years, but neither a month column nor twelve months.")
    return {"": ((12 * years[:, None] + within - 1).astype(int).ravel(), across)}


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
    raise InputError(f"{path} {fault}. Choose with column=: {', '.join(map(repr, labels))}.")
