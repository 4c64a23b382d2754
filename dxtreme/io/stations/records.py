"""The values and times of a table of records, along (time, station), however it is laid out.

Stations that are read at different hours get one daily axis.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.io.stations import agencies, marks
from dxtreme.io.stations.positions import (
    ids_of,
    position_columns,
    positions_in_header,
    positions_in_rows,
)
from dxtreme.io.tables.delimited import Table
from dxtreme.io.tables.layout import (
    CALENDAR_NAMES,
    bare_name,
    id_column,
    is_flag,
    is_key,
    is_numeric,
    plain_name,
    split_unit,
)
from dxtreme.io.tables.spellings import MONTHS, decimal_years, parse_years, without_zero_decimals

_MAX_CELLS = 200_000_000
_CHOOSE = "Choose with column= (--var, data.var)"


@dataclass(frozen=True)
class Records:
    """Values along (time, station), and the table that says where the stations are."""

    times: np.ndarray
    ids: list[str]
    values: np.ndarray
    units: str | None
    sites: Table | None
    #: Like the values, the flags of `dxtreme.data.qualifiers`, if any is set.
    qualifiers: np.ndarray | None = None


def records_of(table: Table, sites: Table | None, column: str | None) -> Records:
    """Read a long table if it has a column of station ids, and otherwise a wide one."""
    ids = id_column(table.cells.columns) or _column_of_known_ids(table, sites)
    if ids:
        return _long(table, ids, column, sites)
    return _wide(table, column, sites)


def _column_of_known_ids(table: Table, sites: Table | None) -> str | None:
    """A column of any name that holds ids of the table of stations, and is no station itself."""
    known = set() if sites is None else set(ids_of(sites))
    if not known or known & set(table.cells.columns):
        return None
    names = [name for name in table.cells if bare_name(name) not in ("year", "month", "day")]
    return next((n for n in names if len(names) > 1 and set(table.cells[n]) <= known), None)


def _wide(table: Table, column: str | None, sites: Table | None) -> Records:
    """Read the records of a table that has a column for each station."""
    keys = time_columns(table)
    times = times_of(table)
    layout = "one column per station, or a column 'station' of ids"
    _check_once(table, pd.Index(times), keys, layout)
    known = set() if sites is None else set(ids_of(sites).str.lower())
    labels = table.heading.drop(columns=keys)
    placing = position_columns(table)
    names = [
        name
        for name in labels
        if known & set(labels[name].str.lower())
        or not (table.is_remarks(name) or is_flag(name) or name in placing)
    ]
    if column and (len(labels) > 1 or sites is None):
        names = _matching(table, names, column) or names
    if not names:
        raise InputError(f"{table.path} has times, but no column of values.")
    ids = _header_ids(table, names, known)
    if sites is not None and not known & {name.lower() for name in ids}:
        raise InputError(
            f"No column of station ids was found in {table.path}, and none of its headers, such "
            f"as '{ids[0]}', is a station of {sites.path}, such as '{ids_of(sites).iloc[0]}'. "
            "Name that column 'station', or put each station's id above its values. "
            "Ids are compared as text, so leading zeros count."
        )
    if sites is None and placing and len(ids) == 1:
        sites = positions_in_rows(table.with_columns({"station": ids[0]}), "station")
    sites = sites or positions_in_header(table, names, ids)
    values = marks.screened_values(table, names)
    return Records(times, ids, values, _shared_units(table, names), sites)


def _header_ids(table: Table, names: list[str], known: set[str]) -> list[str]:
    """The row of the header that holds the ids: the one that the table of stations knows best."""
    titles = table.heading[table.time_column]
    rows = [
        (title, [cell if cell.lower() in known else split_unit(cell)[0] for cell in row])
        for title, row in zip(titles, table.heading[names].to_numpy(), strict=True)
    ]

    def merit(titled: tuple[str, list[str]]) -> tuple[int, bool, bool, bool]:
        title, row = titled
        distinct = all(row) and len(set(row)) == len(row)
        listed = sum(cell.lower() in known for cell in row)
        return listed, bool(id_column([title])), distinct, title == table.time_column

    ids = max(rows, key=merit)[1]
    if len(set(ids)) < len(ids):
        kinds = dict.fromkeys(
            cell for _, row in rows if row != ids or not known for cell in row if cell
        )
        raise InputError(
            f"{table.path} has several columns for one station. "
            f"{_CHOOSE}: {', '.join(map(repr, kinds or names))}."
        )
    return ids


def _shared_units(table: Table, names: list[str]) -> str | None:
    units = list(dict.fromkeys(table.units[name] for name in names if name in table.units))
    if len({unit.lower() for unit in units}) > 1:
        finding = f"{table.path}: the stations have different units ({', '.join(units)})."
        advice = "Convert them to one unit before comparing or pooling stations."
        table.doubts.append(Doubt("mixed_units", finding, advice))
        return None
    return next(iter(units), None)


def _long(table: Table, ids: str, column: str | None, sites: Table | None) -> Records:
    """Read a table with a row for each station and time, or a row of years for each station."""
    table, column = _rows_of_one_kind(table, column)
    station = table.parsed(ids, lambda cells: cells.where(cells != ""), "a station")
    placing = position_columns(table)
    rest = [name for name in table.cells if name != ids and name not in placing]
    asked = _matching(table, rest, column, exactly=True) if column else []
    rest = [n for n in rest if n in asked or not (sites and sites.find(plain_name(n)))]
    sites = sites or positions_in_rows(table, ids)
    if (across := _years_across(table, rest)) is not None:
        _check_once(table, pd.Index(station), [ids], "one for each station")
        values = table.numbers(list(across.index)).T
        return Records(across.to_numpy(np.int64), list(station), values, None, sites)
    timed = replace(table, cells=table.cells.drop(columns=[ids, *placing]))
    if timed.cells.empty:
        raise InputError(f"{table.path} lists stations, but neither times nor values.")
    keys = time_columns(timed)
    times = times_of(timed)
    wanted = _value_column(table, [name for name in rest if name not in keys], column)
    row, stamps = pd.factorize(times)
    place, names = pd.factorize(station)
    _check_once(table, pd.Index(row * len(names) + place), [ids, *keys], "station")
    if len(stamps) * len(names) > _MAX_CELLS:
        raise InputError(
            f"{table.path} has {len(stamps):,} times at {len(names):,} stations, over the limit of "
            f"{_MAX_CELLS:,} values. Do the stations share their time stamps?"
        )
    values = np.full((len(stamps), len(names)), np.nan)
    values[row, place] = marks.screened_values(table, [wanted])[:, 0]
    qualifiers = None
    if (flags := agencies.peak_qualifiers(table, wanted)) is not None:
        qualifiers = np.zeros(values.shape, np.int8)
        qualifiers[row, place] = flags
    units = agencies.units_of(table, wanted)
    return Records(np.asarray(stamps), list(names), values, units, sites, qualifiers)


def _years_across(table: Table, names: list[str]) -> pd.Series | None:
    """The year of each column, if all columns of numbers are headed by years or winters."""
    names = [name for name in names if name[:1].isdigit() or not table.is_remarks(name)]
    if not names or not all(name[:4].isdigit() for name in names) or any(map(is_key, names)):
        return None
    years = parse_years(pd.Series(names, names, dtype=object), yearly=True)
    if years is not None and years.notna().all() and years.is_unique:
        return years
    return None


def _rows_of_one_kind(table: Table, column: str | None) -> tuple[Table, str | None]:
    """Where a column says what each row measures, the rows that `column` asks for."""
    kind = table.find("element", "datatype", "variable", "parameter")
    values = table.find("value", "data_value")
    if kind is None or values is None:
        return table, column
    kinds = list(table.cells[kind].unique())
    chosen = [name for name in kinds if column and plain_name(name) == plain_name(column)]
    # The only kind of a plain table may be given any name, but NOAA's elements have theirs.
    absent = column and table.find("data_value") and not table.find(plain_name(column))
    if not chosen and (len(kinds) > 1 or absent):
        fault = "holds several kinds of value" if len(kinds) > 1 else f"has no {column!r}"
        raise InputError(f"{table.path} {fault}. {_CHOOSE}: {', '.join(map(repr, kinds))}.")
    if not chosen:
        table = agencies.with_element_units(table, kinds[0], values)
        return table, column or values

    multiday = marks.MULTIDAY_ELEMENTS.get(plain_name(chosen[0]))
    for name in kinds:
        if plain_name(name) == multiday:
            totals = replace(table, cells=table.cells[table.cells[kind] == name])
            marks.report_multiday_element(table, name, totals.numbers([values])[:, 0])
    table = replace(table, cells=table.cells[table.cells[kind] == chosen[0]])
    return agencies.with_element_units(table, chosen[0], values), values


def _matching(table: Table, names: list[str], column: str, exactly: bool = False) -> list[str]:
    """The columns of this name, or else those that have it as a word of their name."""
    wanted = plain_name(column)
    found = [name for name in names if plain_name(name) == wanted]
    found = found or [
        name for name in names if wanted in map(bare_name, [name, *table.heading.get(name, [])])
    ]
    if found or exactly:
        return found
    measured = [name for name in names if not agencies.is_bookkeeping(name)]
    return [name for name in measured if f"_{wanted}_" in f"_{plain_name(name)}_"]


def _value_column(table: Table, names: list[str], column: str | None) -> str:
    numeric = [name for name in names if not table.is_remarks(name)]
    measured = [name for name in numeric if not agencies.is_bookkeeping(name)] or numeric
    measured = [n for n in measured if any(map(is_numeric, table.cells[n].unique()))] or measured
    if column is None:
        usual = agencies.usual_column(table)
        found = [usual] if usual else measured
    else:
        # The only column of a plain table may be given any name, which the command then uses.
        found = _matching(table, names, column)
        only = len(numeric) == 1 and not agencies.are_different_elements(column, numeric[0])
        if only and not found:
            found = numeric
    if len(found) == 1:
        return found[0]
    if not names:
        raise InputError(f"{table.path} has stations and times, but no column of values.")
    raise InputError(
        f"{table.path} has a row for each station and time, but no single column of values"
        f"{f' named {column!r}' if column else ''}. "
        f"{_CHOOSE}: {', '.join(map(repr, measured or names))}."
    )


def _check_once(table: Table, keys: pd.Index, columns: list[str], layout: str) -> None:
    if (twice := keys.duplicated()).any():
        row = table.cells.iloc[twice.argmax()]
        raise InputError(
            f"{table.path}, line {row.name}: {' '.join(row[columns])!r} occurs twice. "
            f"Give one row per time and {layout}."
        )


_DAY = np.timedelta64(1, "D")


def time_columns(records: Table) -> list[str]:
    """The columns that together give the time, the main one first."""
    found = (records.time_column, *map(records.find, ("time", *CALENDAR_NAMES)))
    return list(dict.fromkeys(name for name in found if name is not None))


def times_of(records: Table) -> np.ndarray:
    """The year or the date of each row."""
    column = records.time_column
    stamps = _stamps(records)
    if (months := decimal_years(stamps)) is not None:
        return months
    return records.with_columns({column: stamps}).times(column)


def _stamps(records: Table) -> pd.Series:
    """The time of each row as one text."""
    year, month, day, hour, minute = map(records.find, CALENDAR_NAMES)
    column = records.time_column
    clock = records.find("time")
    cells = records.cells

    def whole(name: str) -> pd.Series:
        return without_zero_decimals(cells[name])

    # Beside a year and a month, "time" is the clock if it holds no dates.
    is_clock = column == clock and re.fullmatch(r"\d\d?:\d\d.*", cells[column].iloc[0])
    text = cells[column]
    if year and month and (column == year or is_clock):
        number = whole(month).map(lambda name: str(MONTHS.get(name.lower(), name)))
        text = whole(year) + "-" + number + "-" + (whole(day) if day else "1")
    if clock and (clock != column or is_clock):
        return (text + " " + cells[clock]).str.strip()
    if hour and (day or column != year) and ":" not in text.iloc[0]:
        minutes = whole(minute).str.zfill(2) if minute else "00"
        return (
            text
            + " "
            + whole(hour).mask(~whole(hour).str.contains(":"), lambda h: h + ":" + minutes)
        )
    return text


def months_in_rows(records: Table) -> Table:
    """A table with a column for each month's name, rewritten with a row for each month."""
    names = [name for name in records.cells if name.isalpha() and name.lower() in MONTHS]
    if len(names) != 12 or records.time_column != records.find("year"):
        return records
    # A yearly total beside the months would be taken for a second kind of value.
    others = [name for name in records.cells if name not in names]
    others = [name for name in others if name.lower() not in ("annual", "ann", "total", "mean")]
    cells = records.cells.melt(others, names, "month", "value", ignore_index=False)
    heading = pd.DataFrame([cells.columns], columns=cells.columns)
    return replace(records, cells=cells, heading=heading)


def on_daily_axis(
    times: np.ndarray, values: np.ndarray, records: Table
) -> tuple[np.ndarray, np.ndarray]:
    """Drop the clock, if every station is read once a day but not always at the same hour.

    `times` are sorted, and `values` lie along (time, station). Other records stay as they are.
    """
    if times.dtype.kind != "M" or records.step is not None:
        return times, values
    days = times.astype("datetime64[D]").astype(times.dtype)
    clocks = times - days
    # A reading at 24:00 belongs to the day that it is written under.
    closing = np.isin(times, _closing_times(records))
    if len(np.unique(clocks)) == 1 and not closing.any():
        return times, values
    days = np.where(closing, days - _DAY, days)
    read = np.isfinite(values)
    if not all(_is_daily(times[own], days[own]) for own in read.T) or read.sum(axis=0).max() < 2:
        return times, values
    daily = pd.DataFrame(values).groupby(days).max()
    if twice := int(read.sum() - daily.notna().to_numpy().sum()):
        finding = (
            f"{records.path}: the stations are read once a day, but {twice:,} readings share "
            "their day with another. The larger of each pair was kept."
        )
        advice = "If they are parts of one total, add them up in the file."
        records.doubts.append(Doubt("two_readings_in_a_day", finding, advice))
    return daily.index.to_numpy(), daily.to_numpy()


def _closing_times(records: Table) -> np.ndarray:
    """The times that the table writes as 24:00."""
    closing = _stamps(records).str.contains(r"[ Tt]24:00").to_numpy(bool)
    if closing.any():
        return times_of(records)[closing]
    return np.array([], "datetime64[s]")


def _is_daily(times: np.ndarray, days: np.ndarray) -> bool:
    """Whether one station's readings are a day apart, or at one hour on scattered days."""
    if len(times) < 2:
        return True
    gaps = np.diff(times) / _DAY
    doubled = int((np.diff(days) == np.timedelta64(0)).sum())
    if doubled > max(len(times) // 100, len(times) >= 10) or np.median(gaps) < 0.5 + 1e-9:
        return False
    return bool(np.median(gaps) <= 1.5 or (gaps % 1 == 0).mean() >= 0.9)
