"""Annual peaks of rivers: their water years, and what the USGS's codes say of them."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.io.tables.delimited import Table
from dxtreme.io.tables.headers import id_column

_MAX_LISTED = 5


class Meaning(NamedTuple):
    """What a code in the column `peak_cd` says of a peak."""

    kind: str
    text: str


#: The codes that bear on a fit. Others, such as 2 for an estimate, leave a peak a plain reading.
PEAK_CODES = {
    "4": Meaning("bound", "the flow was less than the value"),
    "8": Meaning("bound", "the flow was greater than the value"),
    "1": Meaning("bound", "the value is a daily mean, so the peak was greater"),
    "3": Meaning("altered", "a dam failed"),
    "5": Meaning("altered", "regulation or diversion had an unknown effect"),
    "6": Meaning("altered", "the flow was regulated or diverted"),
    "C": Meaning("altered", "towns, mines, farming or channels had changed the basin"),
    "7": Meaning("historic", "the peak is historic"),
    "O": Meaning("historic", "the peak was measured outside the systematic record"),
}


def start_of_water_year(date: str) -> str:
    """The USGS gives one peak for each year from October, and 00 for an unknown month or day."""
    match = re.fullmatch(r"(\d{4})(?:-(0\d|1[012])(?:-\d\d)?)?", date)
    return f"{int(match[1]) - (int(match[2] or 0) < 10)}-10-01" if match else date


def codes_in(cell: str) -> set[str]:
    """The codes in a cell such as "2,6", "6C" or "7,Bd"."""
    # pandas writes a column of single codes and gaps as 6.0.
    cell = cell.removesuffix(".0")
    return set(re.findall(r"B[dm]?|[1-9A-Z]", cell))


def coded_rows(table: Table) -> pd.DataFrame:
    """For each row and each of `PEAK_CODES`, whether the row has that code."""
    cells = table.cells[table.find("peak_cd")]
    found = [codes_in(cell) for cell in cells]
    return pd.DataFrame({code: [code in codes for codes in found] for code in PEAK_CODES})


def unwanted_peaks(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """A mask of the kinds of peak that `missing` names. Those that are kept raise doubts."""
    unwanted = np.zeros(len(values), bool)
    if not table.find("peak_cd"):
        return unwanted
    coded = coded_rows(table)
    if column != table.find("peak_va"):  # A bound on the flow is none on the gauge height.
        coded[_codes_of("bound")] = False
    for kind in ("historic", "altered"):
        if kind in table.dialect.missing.texts:
            unwanted |= coded[_codes_of(kind)].any(axis=1).to_numpy()

    if table.dialect.missing.guess:
        coded[unwanted | ~np.isfinite(values)] = False
        table.doubts.extend(_doubts(table, coded))
    return unwanted


def _codes_of(kind: str) -> list[str]:
    return [code for code, meaning in PEAK_CODES.items() if meaning.kind == kind]


def _doubts(table: Table, coded: pd.DataFrame) -> list[Doubt]:
    doubts = []
    for kind, code, consequence, advice in (
        (
            "historic",
            "historic_peaks",
            "They were recorded for their size, and raise return levels.",
            "To fit the gauged years alone, pass missing=['historic'] (--missing historic).",
        ),
        (
            "bound",
            "peaks_are_bounds",
            "These values are bounds, but a fit takes them for readings.",
            "Levels come out too low where large peaks were greater than their value, and leaving "
            "those years out lowers them further. To accept that, pass missing=[] "
            "(--missing none).",
        ),
        (
            "altered",
            "river_altered",
            "Such peaks need not follow the law of the natural river.",
            "Fit a period in which the river stayed the same, or leave them out with "
            "missing=['altered'] (--missing altered). To keep them, pass missing=[] "
            "(--missing none).",
        ),
    ):
        if found := _described(table, coded, kind):
            doubts.append(Doubt(code, f"{table.path}: {found} {consequence}", advice))
    return doubts


def _described(table: Table, coded: pd.DataFrame, kind: str) -> str | None:
    """Sentences that say how many peaks have codes of this kind, and which they are."""
    codes = [code for code in _codes_of(kind) if coded[code].any()]
    if not codes:
        return None
    count = coded[codes].any(axis=1).sum()
    sentences = [f"the USGS marks {count:,} of {len(coded):,} peaks."]
    for code in codes:
        rows = coded[code].to_numpy()
        text = PEAK_CODES[code].text
        sentences.append(f"In {rows.sum():,}, {text} (code {code}): {_when(table, rows)}.")
    return " ".join(sentences)


def _when(table: Table, rows: np.ndarray) -> str:
    """The water years of some rows, numbered as the USGS does: by the year in which they end."""
    times = table.times(table.time_column)[rows]
    if times.dtype.kind == "M":
        dates = pd.DatetimeIndex(times)
        times = (dates.year + (dates.month >= 10)).to_numpy()
    ids = id_column(table.cells.columns)
    if ids is None or table.cells[ids].nunique() == 1:
        return water_years(times)
    by_station = pd.Series(times).groupby(table.cells[ids].to_numpy()[rows])
    parts = [f"{water_years(years.to_numpy())} at {station}" for station, years in by_station]
    if len(parts) > _MAX_LISTED:
        parts[_MAX_LISTED:] = [f"and others at {len(parts) - _MAX_LISTED:,} more stations"]
    return "; ".join(parts)


def water_years(years: np.ndarray) -> str:
    """Years as text, such as "water years 1951, 1976 to 2009"."""
    years = np.unique(years)
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    parts = []
    for run in runs:
        if len(run) > 2:
            parts.append(f"{run[0]} to {run[-1]}")
        else:
            parts.extend(map(str, run))
    label = "water years" if len(years) > 1 else "water year"
    return f"{label} {', '.join(parts)}"
