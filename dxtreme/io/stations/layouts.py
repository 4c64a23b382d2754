"""Files of stations that are no plain table under a header, rewritten as one.

These are the files of the KNMI, of GHCN-Daily and of the UK's National River Flow Archive (NRFA),
and tables that have no header at all.
"""

import calendar
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.io.paths import PathLike, public
from dxtreme.io.tables.delimited import Dialect, Table
from dxtreme.io.tables.layout import (
    Layout,
    Rows,
    is_numeric,
    is_timelike,
    layout_from,
    layout_of,
    rows_of,
)
from dxtreme.io.tables.spellings import MONTHS, is_date, without_zero_decimals
from dxtreme.io.tables.text_files import cut_short, decoded

#: The lines that tell one layout from another lie within so many characters of the start.
_OPENING = 100_000

_KNMI_HEADER = re.compile(r'(?im)^"?[# ]*STN"? *[,;\t] *"?YYYYMMDD\b')
_KNMI_STATION = re.compile(
    r"(?m)^# *(\d+):? +(-?\d+\.\d+) +(-?\d+\.\d+) +(-?[\d.]+) +(.*?)[\s,;]*$"
)

_GHCN_ID = r"[A-Z]{2}[A-Z\d][-\w]{8}"
_GHCN_COLUMNS = ["station", "date", "element", "data_value", "m_flag", "q_flag", "s_flag"]
_GHCN_MONTH = re.compile(rf"({_GHCN_ID})(\d{{4}})(0[1-9]|1[012])([A-Z\d*]{{4}})(?=[-\d ]|$)")
_GHCN_STATION = re.compile(rf"({_GHCN_ID}) +(-?\d+\.\d+) +(-?\d+\.\d+) +(-?\d+\.\d)(?: |$)")
# A line of a .dly file has 21 characters, then for each of 31 days a value of 5 and 3 flags.
_DLY_START = 21
_DLY_DAY = 8
_DLY_WIDTH = 269

_NRFA_FACT = re.compile(r'(?i)\W*(file|database|station|dataType|data)\W+(\w+)"? *[,;\t](.*)')
_NRFA_DAY_START = pd.Timedelta("9h")


def read_records(path: PathLike, dialect: Dialect) -> Table:
    """The table of records in a file, with names for its columns."""
    text, doubts = decoded(path, dialect.encoding)
    path = public(path)
    opening = text[:_OPENING].lstrip()
    if _KNMI_HEADER.search(opening):
        return _knmi(path, text, dialect, doubts)
    if _GHCN_MONTH.match(opening):
        return _ghcn_months(path, text, dialect, doubts)
    if re.search(r"(?im)^\W*\[(STATION NUMBER|AM Values)\]", opening):
        return _nrfa_maxima(path, text, dialect, doubts)
    if re.search(r"(?im)^\W*dataType\W+id\b", opening):
        return _nrfa_series(path, text, dialect, doubts)
    table = Table.of(path, text, layout_of(text, path), dialect, doubts)
    return _named(table) if table.heading.empty else table


def read_sites(path: PathLike, dialect: Dialect) -> Table:
    """The table of stations in a file, which may be NOAA's ghcnd-stations.txt."""
    text, doubts = decoded(path, dialect.encoding)
    path = public(path)
    if not _GHCN_STATION.match(text):
        return Table.of(path, text, layout_of(text, path), dialect, doubts)
    body = {}
    for number, line in enumerate(text.split("\n"), 1):
        if found := _GHCN_STATION.match(line):
            body[number] = [*found.groups(), line[41:71].strip()]
        elif line.strip():
            raise InputError(f"{path}, line {number} lacks a station's id, position or height.")
    names = ["station", "lat", "lon", "elevation", "name"]
    return Table.of(path, text, Layout(names, body, [names]), dialect, doubts)


# The KNMI


def _knmi(path: str, text: str, dialect: Dialect, doubts: list[Doubt]) -> Table:
    """Daily or hourly values under a legend. The header is often written as a comment."""
    lines = text.split("\n")
    first = next(k for k, line in enumerate(lines) if _KNMI_HEADER.match(line.lstrip()))
    lines[first] = lines[first].replace("#", "", 1)
    table = Table.of(path, text, layout_from(lines, first, path), dialect, doubts)

    listed = _KNMI_STATION.findall(table.preamble)
    if listed:
        places = pd.DataFrame(listed, columns=["id", "lon", "lat", "elevation", "name"])
        places = places.drop_duplicates("id").set_index("id")
        ids = table.cells[table.find("stn")]
        table = table.with_columns({name: ids.map(places[name]).fillna("") for name in places})
    return table


# GHCN-Daily


def _ghcn_months(path: str, text: str, dialect: Dialect, doubts: list[Doubt]) -> Table:
    """A .dly file, which has a line of fixed width for each month and element."""
    lines = text.split("\n")
    numbers = []
    rows = []
    for number, line in enumerate(lines, 1):
        if line.strip():
            _check_month(path, line, number, unfinished=number == len(lines))
            days = _days_of_month(line)
            rows += days
            numbers += [number] * len(days)
    cells = pd.DataFrame(rows, numbers, _GHCN_COLUMNS, dtype=object)
    heading = pd.DataFrame([_GHCN_COLUMNS], columns=_GHCN_COLUMNS)
    return Table(path, cells, heading, {}, "", dialect, doubts)


def _check_month(path: str, line: str, number: int, unfinished: bool) -> None:
    # Editors strip blank flags from the end of a line, but a value always has a flag of its source.
    shortest = _DLY_WIDTH
    if line.rstrip().endswith("-9999") or not unfinished:
        shortest -= 3
    if len(line) < shortest:
        raise cut_short(path, f"line {number} has {len(line)} of its {_DLY_WIDTH} characters")
    if not _GHCN_MONTH.match(line) or len(line.rstrip()) > _DLY_WIDTH:
        raise InputError(f"{path}, line {number} is not a month of GHCN-Daily, as the first is.")


def _days_of_month(line: str) -> list[list[str]]:
    station = line[:11]
    month = line[11:17]
    element = line[17:_DLY_START]
    _, length = calendar.monthrange(int(month[:4]), int(month[4:]))
    days = []
    for day in range(length):
        start = _DLY_START + day * _DLY_DAY
        field = line[start : start + _DLY_DAY].ljust(_DLY_DAY)
        value = field[:5].strip().replace("-9999", "")
        flags = [flag.strip() for flag in field[5:]]
        days.append([station, f"{month}{day + 1:02d}", element, value, *flags])
    return days


def _is_ghcn(cells: pd.DataFrame) -> bool:
    """Whether a table without a header is one of NOAA's files by station or by year."""
    start = ",".join(cells.iloc[0, :3])
    matches = re.fullmatch(rf"{_GHCN_ID},[-\d]{{8,10}},[A-Z\d*]{{4}}", start)
    return matches is not None and 4 <= cells.shape[1] <= 8


# The NRFA


def _nrfa_series(path: str, text: str, dialect: Dialect, doubts: list[Doubt]) -> Table:
    """Lines of facts such as "station,id,39001", then rows of a date, a value and maybe a flag."""
    lines = text.split("\n")
    facts = {}
    first = 0
    for number, line in enumerate(lines, 1):
        if fact := _NRFA_FACT.match(line):
            facts[f"{fact[1]} {fact[2]}".lower()] = fact[3].strip('",;\t ')
            first = number
    rows = rows_of([""] * first + lines[first:], path)
    if not rows:
        raise cut_short(path, "no values follow its header")
    names = ["date", facts.get("datatype id", "value")]
    body = {number: row[:2] for number, row in rows.items()}
    units = ["", facts.get("datatype units", "")]
    layout = Layout(names, body, [names], units, "\n".join(lines[:first]))
    table = Table.of(path, text, layout, dialect, doubts)
    return table.with_columns({"station": facts.get("station id", station_named_by(path))})


def _nrfa_maxima(path: str, text: str, dialect: Dialect, doubts: list[Doubt]) -> Table:
    """A file .AM of annual maxima, each of which is dated at the start of its water year."""
    sections = _sections(path, text)
    values = sections.get("am values")
    if "pot values" in sections:
        raise InputError(f"{path} holds peaks over a threshold. Give the station's .AM file.")
    if values is None:
        raise cut_short(path, "it has no section [AM Values]")
    if not values:
        raise InputError(f"{path} lists no annual maxima.")
    names = ["date", "flow", "stage"]
    body = {number: [*row, "", ""][: max(3, len(row))] for number, row in values.items()}
    table = Table.of(path, text, Layout(names, body, [names], ["", "m3/s", "m"]), dialect, doubts)

    details = [cell.lower() for row in sections.get("am details", {}).values() for cell in row]
    usual = 1 if "calendar year" in details else 10
    month = next((MONTHS[cell] for cell in details if cell in MONTHS), usual)
    years = _water_years(table, month)
    rejected = np.isin(years, _rejected_years(path, sections.get("am rejected", {})))
    numbered = list(sections.get("station number", {}).values())
    index = table.cells.index
    flow = table.cells["flow"]
    return table.with_columns(
        {
            "station": numbered[0][0] if numbered else station_named_by(path),
            "date": pd.Series([f"{year}-{month:02d}-01" for year in years], index),
            "flow": flow.mask(flow.str.startswith("-"), ""),
            "rejected_year": pd.Series(years.astype(str), index).where(rejected, ""),
        }
    )


def _sections(path: str, text: str) -> dict[str, Rows]:
    """The rows between each title in square brackets and its [END]."""
    sections: dict[str, Rows] = {}
    title = None
    for number, row in rows_of(text.split("\n"), path).items():
        named = re.fullmatch(r"\[(.+)\]", row[0].lower())
        if named and named[1] == "end":
            title = None
        elif named and named[1] in sections:
            raise InputError(f"{path}, line {number} repeats {row[0]}. Give one station's file.")
        elif named:
            title = named[1]
            sections[title] = {}
        elif title:
            sections[title][number] = row
    if title:
        raise cut_short(path, "its last section lacks its [END]")
    return sections


def _water_years(table: Table, month: int) -> np.ndarray:
    """The year in which each peak's water year begins, which it does at 09:00."""
    times = table.times("date")
    if times.dtype.kind != "M":
        return times
    dates = pd.DatetimeIndex(times)
    if (dates != dates.normalize()).any():
        dates -= _NRFA_DAY_START
        return (dates.year - (dates.month < month)).to_numpy()
    years = (dates.year - (dates.month < month)).to_numpy()
    # Without a clock, a peak on the first day came before 09:00 if its year has another peak.
    first_day = (dates.month == month) & (dates.day == 1)
    shared = pd.Index(years).duplicated(keep=False)
    return years - (first_day & shared)


def _rejected_years(path: str, rows: Rows) -> list[int]:
    """The years in rows of "first,last"."""
    years: list[int] = []
    for number, row in rows.items():
        cells = list(filter(None, row))
        if not all(re.fullmatch(r"\d{4}", cell) for cell in cells):
            raise InputError(f"{path}, line {number}: rejected years are written as 1971,1973.")
        for start in range(0, len(cells), 2):
            pair = cells[start : start + 2]
            years += range(int(pair[0]), int(pair[-1]) + 1)
    return years


# Tables without a header


def _named(table: Table) -> Table:
    """Name the columns of a table without a header, if they can mean only one thing."""
    columns = list(table.cells.columns)
    if _is_ghcn(table.cells):
        return _under_header(table, dict(zip(columns, [*_GHCN_COLUMNS, "obs_time"], strict=False)))

    names = {}
    first_row = table.cells.iloc[0]
    if len(columns) > 2 and _holds_ids(table, columns[0], columns[1]):
        names[columns.pop(0)] = "station"
    # Letters beside the values are flags, whose meaning nothing in the file gives.
    columns = [name for name in columns if not table.is_remarks(name) and table.cells[name].any()]
    keys = ["date"]
    if len(columns) > 2 and re.fullmatch(r"\d\d?:\d\d.*", first_row[columns[1]]):
        keys = ["date", "time"]
    elif _is_calendar(table, columns[:-1]):
        keys = ["year", "month", "day"][: len(columns) - 1]

    dated = columns and (is_timelike(first_row[columns[0]]) or is_date(first_row[columns[0]]))
    if not dated or len(columns) != len(keys) + 1:
        raise InputError(
            f"{table.path} has no header. Add a first row with 'date' and the station ids."
        )
    values = "value" if names else station_named_by(table.path)
    names |= dict(zip(columns, [*keys, values], strict=True))
    return _under_header(table, names)


def _holds_ids(table: Table, column: str, following: str) -> bool:
    """Whether a column holds the ids of stations, as it does if it stands before the time."""
    cell = table.cells[column].iloc[0]
    time = table.cells[following].iloc[0]
    if not is_numeric(cell) and not is_date(cell):
        return True
    if is_date(cell) and not re.fullmatch(r"\d{4}", cell):
        return False
    # Row numbers stand there too, but never repeat.
    repeats = not table.cells[column].is_unique
    return repeats and (is_date(time) or is_timelike(time))


def _is_calendar(table: Table, columns: list[str]) -> bool:
    """Whether these columns are a year and a month, and perhaps a day."""
    if len(columns) not in (2, 3):
        return False
    years, months = (without_zero_decimals(table.cells[name]) for name in columns[:2])
    # With one row for each year, the second column is a station's.
    if years.is_unique or not years.str.fullmatch(r"\d{4}").all():
        return False
    return bool(months.str.lower().isin(MONTHS).all())


def _under_header(table: Table, names: dict[str, str]) -> Table:
    """The columns that `names` lists, under their new names."""
    cells = table.cells[list(names)].rename(columns=names)
    heading = pd.DataFrame([cells.columns], columns=cells.columns)
    return replace(table, cells=cells, heading=heading)


def station_named_by(path: str) -> str:
    """The id of a station that its file does not name: the name of that file."""
    return Path(path).name.partition(".")[0] or "value"
