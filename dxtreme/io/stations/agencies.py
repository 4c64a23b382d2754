"""What the columns and codes of ECA&D, the USGS, NOAA and the Bureau of Meteorology mean."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.io.tables.delimited import Table
from dxtreme.io.tables.headers import id_column, is_flag, plain_name

_PERIOD = "period_over_which_rainfall_was_measured"
_BOOKKEEPING = re.compile(
    rf"souid|product_code|({_PERIOD}|days_of_accumulation).*|peak_tm|year_last_pk|ag_.*|obs_time"
)
#: What the USGS writes in place of a value, such as "Ice" and "Eqp" for a failure of equipment.
_USGS_WORDS = ("ice", "eqp", "ssn", "bkw", "dis", "dry", "fld", "mnt", "pr", "rat", "tst", "zfl")
_US_ZONES = {"A": 4, "E": 5, "C": 6, "M": 7, "P": 8, "AK": 9, "H": 10}
_KEEP = "To keep them, pass missing=[] (--missing none)."


def is_bookkeeping(name: str) -> bool:
    """Whether a column describes the values of another, as quality codes and sources do."""
    return is_flag(name) or _BOOKKEEPING.fullmatch(plain_name(name)) is not None


def in_common_form(table: Table) -> Table:
    """The table with a column of station ids and times that need no knowledge of the agency."""
    if (source := table.find("souid")) and not id_column(table.cells.columns):
        named = re.search(r"STAID: *(\d+)", table.preamble)
        table = table.with_columns({"STAID": named[1] if named else table.cells[source]})
    if (zone := table.find("tz_cd")) and (stamp := table.find("datetime")):
        offsets = {f"{k}ST": f"-{hours:02d}:00" for k, hours in _US_ZONES.items()}
        offsets |= {f"{k}DT": f"-{hours - 1:02d}:00" for k, hours in _US_ZONES.items()}
        offset = table.cells[zone].map(lambda name: offsets.get(name, ""))
        table = table.with_columns({stamp: table.cells[stamp] + offset})
    if peak := table.find("peak_dt"):
        table = table.with_columns({peak: table.cells[peak].map(_start_of_water_year)})
    return table


def _start_of_water_year(date: str) -> str:
    """The USGS gives one peak for each year from October, and 00 for an unknown month or day."""
    match = re.fullmatch(r"(\d{4})(?:-(0\d|1[012])(?:-\d\d)?)?", date)
    return f"{int(match[1]) - (int(match[2] or 0) < 10)}-10-01" if match else date


def usual_column(table: Table) -> str | None:
    """The values that a file is published for, where it also holds others."""
    return table.find("peak_va")


def units_of(table: Table, column: str) -> str | None:
    """The units that the header, or else the agency, gives a column."""
    stated = re.search(rf"(?m)^[\d -]+{re.escape(column)} *:.* in (.+?)\s*$", table.preamble)
    discharge = re.fullmatch(r"peak_va|(\d+_)?00060(_\d{5})?", column)
    implied = stated[1].replace("&#176;", "°") if stated else "ft3/s" if discharge else None
    return table.units.get(column, implied)


def screened_values(table: Table, column: str) -> np.ndarray:
    """A column's numbers, with NaN where the agency's own marks say that there is no value."""
    if table.find("agency_cd", "site_no"):
        table = _without_usgs_words(table, column)
    values = table.numbers([column])[:, 0]
    for screen in (_ecad_quality, _noaa_quality, _accumulations, _historic_peaks):
        values[screen(table, column, values)] = np.nan
    return values


def _marks(table: Table, *names: str) -> pd.Series:
    """The first of these columns that is there, or else empty cells."""
    found = table.find(*names)
    return table.cells[found] if found else pd.Series("", table.cells.index, dtype=object)


def _without_usgs_words(table: Table, column: str) -> Table:
    cells = table.cells[column]
    lower = cells.str.lower()
    worded = lower.isin(_USGS_WORDS) & ~lower.isin(table.dialect.missing.texts)
    if worded.any():
        words = sorted(set(cells[worded]))
        finding = (
            f"{table.path}: {worded.sum():,} values are words ({', '.join(words)}), and count as "
            "missing. Gaps from ice, floods or a dry bed are not random, and may hide extremes."
        )
        advice = f"Confirm them as gaps with missing={words} (--missing)."
        table.doubts.append(Doubt("values_withheld", finding, advice))
    return replace(table, cells=table.cells.assign(**{column: cells.mask(worded, "")}))


def _report(table: Table, code: str, values: np.ndarray, finding: str, advice: str) -> None:
    """Raise a doubt about these values, if there are any."""
    if len(values):
        opening = f"{table.path}: {len(values):,} values, of up to {values.max():g},"
        table.doubts.append(Doubt(code, f"{opening} {finding}", advice))


def _ecad_quality(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """A mask of the values that ECA&D's quality code 9 marks as missing.

    Code 1 marks suspect values. True extremes often have it, so by default they are kept, with a
    doubt.
    """
    nothing = np.zeros(len(values), bool)
    if not table.find("staid", "souid"):
        return nothing
    quality, codes = _marks(table, f"q_{plain_name(column)}").to_numpy(), table.dialect.missing
    gone = (quality == "9") | (values == -9999)
    suspect = (quality == "1") & ~gone & np.isfinite(values)
    if "suspect" in codes.texts:
        return gone | suspect
    advice = (
        "To leave them out, pass missing=['suspect'] (--missing suspect). "
        "If they are real, pass missing=[] (--missing none)."
    )
    finding = "are marked as suspect, and were kept."
    _report(table, "suspect_values", values[suspect & codes.guess], finding, advice)
    return gone


def _noaa_quality(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """A mask of the values of GHCN-Daily that failed a quality check, as their attributes say."""
    attributes = _marks(table, f"{plain_name(column)}_attributes", "attributes")
    failed = attributes.str.match(r"[A-Z ]?,[A-Z],").to_numpy(bool, copy=True)
    if table.find("element"):
        failed |= _marks(table, "q_flag", "qflag").str.fullmatch("[A-Z]").to_numpy(bool)
    # Monthly and yearly summaries order their attributes differently.
    daily = len(table.cells[table.time_column].iloc[0]) > len("2001-01")
    failed &= np.isfinite(values) & daily & table.dialect.missing.guess
    finding = "failed one of NOAA's quality checks, and count as missing."
    _report(table, "failed_quality_check", values[failed], finding, _KEEP)
    return failed


def _accumulations(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """A mask of the totals of several days without a reading, which are not daily values."""
    days = pd.to_numeric(_marks(table, _PERIOD), errors="coerce").to_numpy(float)
    several = (days > 1) & (values > 0) & ("rain" in column.lower()) & table.dialect.missing.guess
    finding = "are totals over several days, and count as missing. They may hide a daily extreme."
    _report(table, "accumulated_values", values[several], finding, _KEEP)
    return several


def _historic_peaks(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """A mask of the floods from outside the gauged years, if the user asks to leave them out.

    Otherwise they raise a doubt. They were recorded because they were large, and so bias a sample.
    """
    historic = _marks(table, "peak_cd").str.contains(r"\b7\b").to_numpy(bool) & np.isfinite(values)
    if "historic" in table.dialect.missing.texts:
        return historic
    finding = "are historic peaks, which were recorded for their size and raise return levels."
    advice = "To fit the gauged years alone, pass missing=['historic'] (--missing historic)."
    _report(
        table, "historic_peaks", values[historic & table.dialect.missing.guess], finding, advice
    )
    return np.zeros(len(values), bool)
