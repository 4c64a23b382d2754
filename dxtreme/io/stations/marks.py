"""The flags and codes by which agencies say that a value is no plain reading."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.io.stations.agencies import (
    BUREAU_PERIODS,
    NOAA_RAIN,
    is_bookkeeping,
    unwanted_peaks,
    water_years,
)
from dxtreme.io.tables.delimited import Table
from dxtreme.io.tables.layout import plain_name

#: What the USGS writes in place of a value, such as "Ice" and "Eqp" for a failure of equipment.
_USGS_WORDS = ("ice", "eqp", "ssn", "bkw", "dis", "dry", "fld", "mnt", "pr", "rat", "tst", "zfl")
#: NOAA's code in hourly rain: in hundredths of an inch, in inches, and converted to millimetres.
_NOAA_GAPS = (99999, 999.99, 25399.75)
#: The elements of GHCN-Daily that hold the totals of several days of another element.
MULTIDAY_ELEMENTS = {"prcp": "mdpr", "snow": "mdsf", "evap": "mdev", "wdmv": "mdwm"}
_KEEP = "To keep them, pass missing=[] (--missing none)."


def screened_values(table: Table, columns: list[str]) -> np.ndarray:
    """Numbers along (row, column), with NaN where the agency's marks say that there is no value."""
    if table.find("agency_cd", "site_no"):
        for column in columns:
            table = _without_usgs_words(table, column)
    numbers = table.numbers(columns)
    flagged = any(is_bookkeeping(name) or "flag" in name.lower() for name in table.cells)
    if not flagged and not table.find("staid", *NOAA_RAIN):
        return numbers

    screens = (
        _ecad_quality,
        _noaa_hourly_quality,
        _noaa_daily_quality,
        _accumulations,
        _rejected_years,
        unwanted_peaks,
    )
    for column, values in zip(columns, numbers.T, strict=True):
        for screen in screens:
            values[screen(table, column, values)] = np.nan
    return numbers


def _marks(table: Table, *names: str) -> pd.Series:
    """The first of these columns that is there, or else empty cells."""
    found = table.find(*names)
    if found:
        return table.cells[found]
    return pd.Series("", table.cells.index, dtype=object)


def _report(table: Table, code: str, values: np.ndarray, finding: str, advice: str) -> None:
    """Raise a doubt about these values, if there are any."""
    if len(values):
        opening = f"{table.path}: {len(values):,} values, of up to {values.max():g},"
        table.doubts.append(Doubt(code, f"{opening} {finding}", advice, advises=["missing"]))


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
        table.doubts.append(Doubt("values_withheld", finding, advice, advises=["missing"]))
    return replace(table, cells=table.cells.assign(**{column: cells.mask(worded, "")}))


# Checks of quality


def _suspect(table: Table, values: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """A mask of the suspect values, if the user asks to leave them out.

    True extremes are often marked so. By default they are therefore kept, with a doubt.
    """
    codes = table.dialect.missing
    suspect = marked & np.isfinite(values)
    if "suspect" in codes.texts:
        return suspect
    advice = (
        "To leave them out, pass missing=['suspect'] (--missing suspect). "
        "If they are real, pass missing=[] (--missing none)."
    )
    finding = "are marked as suspect, and were kept."
    _report(table, "suspect_values", values[suspect & codes.guess], finding, advice)
    return np.zeros(len(values), bool)


def _failed(table: Table, values: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """A mask of the values that failed one of NOAA's checks, unless the user keeps them."""
    failed = marked & np.isfinite(values) & table.dialect.missing.guess
    finding = "failed one of NOAA's quality checks, and count as missing."
    _report(table, "failed_quality_check", values[failed], finding, _KEEP)
    return failed


def _ecad_quality(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """ECA&D's quality code is 9 for missing values, and 1 for suspect ones."""
    if not table.find("staid", "souid"):
        return np.zeros(len(values), bool)
    quality = _marks(table, f"q_{plain_name(column)}").to_numpy()
    gone = (quality == "9") | (values == -9999)
    return gone | _suspect(table, values, (quality == "1") & ~gone)


def _noaa_flags(table: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """NOAA's flags of measurement and of quality, from "attributes" or from their own columns."""
    name = plain_name(column)
    measurement = quality = _marks(table)
    # Monthly and yearly summaries order their attributes differently.
    summary = len(table.cells[table.time_column].iloc[0]) <= len("2001-01")
    if summary:
        return measurement.to_numpy(str), quality.to_numpy(str)

    if attributes := table.find(f"{name}_attributes", "attributes"):
        listed = table.cells[attributes].str.extract(r"^([^,]?),([^,]?)(?:,|$)").fillna("")
        measurement = listed[0]
        quality = listed[1]
    elif table.find("element"):
        measurement = _marks(table, "m_flag", "mflag")
        quality = _marks(table, "q_flag", "qflag")
    elif name in NOAA_RAIN:
        measurement = _marks(table, f"{name}_measurement_flag", "measurement_flag")
        quality = _marks(table, f"{name}_quality_flag", "quality_flag")
    return measurement.to_numpy(str), quality.to_numpy(str)


def _noaa_daily_quality(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """In GHCN-Daily, each letter of the quality flag names a check that the value failed."""
    if plain_name(column) in NOAA_RAIN:
        return np.zeros(len(values), bool)
    _, quality = _noaa_flags(table, column)
    return _failed(table, values, np.char.isupper(quality) & (np.char.str_len(quality) == 1))


def _noaa_hourly_quality(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """In NOAA's hourly rain, R failed a check, and Q and X lie over the state's 100-year level."""
    if plain_name(column) not in NOAA_RAIN:
        return np.zeros(len(values), bool)
    _, quality = _noaa_flags(table, column)
    gone = np.isclose(values[:, None], _NOAA_GAPS, rtol=1e-5).any(axis=1)
    failed = _failed(table, values, (quality == "R") & ~gone)
    return gone | failed | _suspect(table, values, np.isin(quality, ["Q", "X"]) & ~gone)


def _rejected_years(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """A mask of the annual maxima that the NRFA holds to be unfit for estimating floods."""
    years = _marks(table, "rejected_year").to_numpy()
    rejected = (years != "") & np.isfinite(values) & table.dialect.missing.guess
    if rejected.any():
        named = water_years(years[rejected].astype(int))
        finding = f"are rejected by the NRFA, and count as missing: {named}."
        _report(table, "rejected_years", values[rejected], finding, _KEEP)
    return rejected


# Totals of several steps


def _accumulations(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """A mask of the totals of several steps, and of the steps whose rain went into a later one."""
    # If nothing fell in several steps, nothing fell in the last of them.
    several = _is_total(table, column) & (values > 0)
    several |= _is_part_of_total(table, column) & np.isfinite(values)
    several &= table.dialect.missing.guess
    finding = (
        "are totals over several days or hours, or belong to one, and count as missing. "
        "They may hide an extreme."
    )
    _report(table, "accumulated_values", values[several], finding, _KEEP)

    element = MULTIDAY_ELEMENTS.get(plain_name(column))
    if element and (beside := table.find(element)):
        report_multiday_element(table, beside, table.numbers([beside])[:, 0])
    return several


def report_multiday_element(table: Table, element: str, totals: np.ndarray) -> None:
    """Raise a doubt about totals that GHCN-Daily keeps apart from the daily values."""
    finding = (
        f"are totals over several days ({element}), and are not among the daily values. "
        "They may hide an extreme."
    )
    advice = (
        f"Read them with column={element!r} (--var), or accept the gaps with missing=[] "
        "(--missing none)."
    )
    wet = (totals > 0) & table.dialect.missing.guess
    _report(table, "accumulated_values", totals[wet], finding, advice)


def _is_total(table: Table, column: str) -> np.ndarray:
    """The rows whose value an agency marks as the sum of more than one step."""
    name = plain_name(column)
    measurement, quality = _noaa_flags(table, column)
    total = measurement == "A"
    total |= np.isin(_canadian_flags(table, column), ["A", "F"])
    if name in NOAA_RAIN:
        total |= quality == "A"
    if re.search("rain|precip|prcp", name) and not is_bookkeeping(column):
        total |= _counts(table, "ob_day_cnt", *BUREAU_PERIODS) > 1
        # MIDAS also has gauges that report every 12 hours, and at no shorter step.
        hours = _counts(table, "ob_hour_count")
        total |= hours > hours[hours > 0].min(initial=24)
    return total


def _is_part_of_total(table: Table, column: str) -> np.ndarray:
    """The rows whose value only holds a place, since their rain was measured later."""
    measurement, _ = _noaa_flags(table, column)
    return (measurement == "a") | np.isin(_canadian_flags(table, column), ["C", "L"])


def _canadian_flags(table: Table, column: str) -> np.ndarray:
    """Environment Canada's flags of rain and snow. Elsewhere, an A may well mean "approved"."""
    # R and other programs rewrite "Total Precip (mm)" as Total.Precip..mm. or total_precip_mm.
    if kind := re.match(r"(?i)total[\W_]*(precipitation|precip|rain|snow)", column):
        for name in table.cells:
            if re.fullmatch(rf"(?i)total[\W_]*{kind[1]}[\W_]*flag", name):
                return table.cells[name].to_numpy(str)
    return _marks(table).to_numpy(str)


def _counts(table: Table, *names: str) -> np.ndarray:
    return pd.to_numeric(_marks(table, *names), errors="coerce").to_numpy(float)
