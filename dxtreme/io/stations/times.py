"""The times of a table of records, and one daily axis for stations read at different hours."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.io.tables.dates import MONTHS, decimal_years, without_zero_decimals
from dxtreme.io.tables.delimited import Table
from dxtreme.io.tables.headers import CALENDAR_NAMES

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
    column, clock, cells = records.time_column, records.find("time"), records.cells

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
    return times_of(records)[closing] if closing.any() else np.array([], "datetime64[s]")


def _is_daily(times: np.ndarray, days: np.ndarray) -> bool:
    """Whether one station's readings are a day apart, or at one hour on scattered days."""
    if len(times) < 2:
        return True
    gaps = np.diff(times) / _DAY
    doubled = int((np.diff(days) == np.timedelta64(0)).sum())
    if doubled > max(len(times) // 100, len(times) >= 10) or np.median(gaps) < 0.5 + 1e-9:
        return False
    return bool(np.median(gaps) <= 1.5 or (gaps % 1 == 0).mean() >= 0.9)
