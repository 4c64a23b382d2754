"""What the columns of the agencies' tables mean: their stations, times and units.

Annual peaks of rivers also have water years, and the USGS's codes that qualify them.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dxtreme.data.qualifiers import GREATER, HISTORIC, LESS, STRAY
from dxtreme.doubts import Doubt
from dxtreme.io.tables.delimited import Table
from dxtreme.io.tables.layout import id_column, is_flag, plain_name
from dxtreme.io.tables.text_files import cut_short

#: The Bureau of Meteorology's names for the number of days in a reading of rain.
BUREAU_PERIODS = (
    "period_over_which_rainfall_was_measured",
    "accumulated_number_of_days_over_which_the_precipitation_was_measured",
)
#: NOAA's columns of hourly and quarter-hourly rain, and the step that ends at each stamp.
NOAA_RAIN = {"hpcp": "1h", "qpcp": "15min"}

_BOOKKEEPING = re.compile(
    rf"({'|'.join(BUREAU_PERIODS)}|days_of_accumulation).*|souid|product_code|peak_tm|year_last_pk"
    r"|ag_.*|obs_time|ob_day_cnt|ob_hour_count|qn(_\d+)?|rejected_year|md(pr|sf|ev|wm)"
)
_US_ZONES = {"A": 4, "E": 5, "C": 6, "M": 7, "P": 8, "AK": 9, "H": 10}
#: The DWD's sums and gusts, and the step that ends at each of their stamps.
_DWD_STEPS = {
    "r1": "1h",
    "fx_911": "1h",
    "rws_10": "10min",
    "fx_10": "10min",
    "rs_05": "5min",
    "rs_01": "1min",
}
#: Each agency's units, and a pattern for the names of the columns that have them.
_DWD_UNITS = {
    "mm": r"R1|RS|RSK|RWS_10|RS_0[15]|MO_RR|MX_RS|JA_RR",
    "degC": r"T[MXNG]K|TT_TU|T[TDXN]_10|T[MXN]5_10",
    "m/s": r"F|FF|F[XM]|FX_911|F[FXN]_10|FMX_10",
    "cm": r"N?SH_TAG|SHK_TAG",
    "hPa": r"PM?|P0|PP_10|VPM",
    "%": r"UPM|RF_TU|RF_10",
}
_GHCN_UNITS = {
    "0.1 mm": r"PRCP|MDPR|EVAP|MDEV|WESD|WESF",
    "mm": r"SNOW|SNWD",
    "0.1 degC": r"TMAX|TMIN|TAVG|TOBS|MDTX|MDTN|MNPN|MXPN|S[NX]\d\d",
    "0.1 m/s": r"AWND|WSF[125GIM]",
}
_KNMI_UNITS = {
    "0.1 mm": r"RD|RHX?|EV24",
    "0.1 degC": r"T[GNXD]?|T10N?",
    "0.1 m/s": r"F[GHFX]|FH[XN]|FXX|FHVEC",
    "0.1 hPa": r"P[GXN]?",
    "0.1 h": r"SQ|DR",
    "J/cm2": r"Q",
    "%": r"U[GXN]?|SP",
    "cm": r"SX",
}


def is_bookkeeping(name: str) -> bool:
    """Whether a column describes the values of another, as quality codes and sources do."""
    return is_flag(name) or _BOOKKEEPING.fullmatch(plain_name(name)) is not None


def in_common_form(table: Table) -> Table:
    """The table with a column of station ids and times that need no knowledge of the agency."""
    for rewritten in (_ecad, _usgs, _knmi, _dwd, _midas, _canada, _noaa):
        table = rewritten(table)
    return table


def usual_column(table: Table) -> str | None:
    """The values that a file is published for, where it also holds others."""
    if table.find("rejected_year"):
        return table.find("flow")
    return table.find("peak_va", "prcp_amt", *NOAA_RAIN)


def units_of(table: Table, column: str) -> str | None:
    """The units that the header, or else the agency, gives a column."""
    if column in table.units:
        return table.units[column]
    if stated := re.search(rf"(?m)^[\d -]+{re.escape(column)} *:.* in (.+?)\s*$", table.preamble):
        return stated[1].replace("&#176;", "°")
    if re.fullmatch(r"peak_va|(\d+_)?00060(_\d{5})?", column):
        return "ft3/s"
    return None


def are_different_elements(first: str, second: str) -> bool:
    """Whether two names are an agency's codes for different things, as RH and TX are."""
    for patterns in (_KNMI_UNITS, _DWD_UNITS, _GHCN_UNITS):
        units = {_looked_up(first, patterns), _looked_up(second, patterns)}
        if first.isupper() and second.isupper() and None not in units:
            return first != second
    return False


def _with_units(table: Table, patterns: dict[str, str]) -> Table:
    """The table with an agency's units for the columns whose header states none."""
    known = {name: units for name in table.cells if (units := _looked_up(name, patterns))}
    return replace(table, units=known | table.units)


def with_element_units(table: Table, element: str, column: str) -> Table:
    """A table of one element of GHCN-Daily with its units, if it has NOAA's own columns.

    Climate Data Online and other services convert the values, and do not say to what.
    """
    units = _looked_up(element, _GHCN_UNITS)
    if units is None or not (table.find("element") and table.find("data_value")):
        return table
    return replace(table, units={column: units} | table.units)


def _looked_up(name: str, patterns: dict[str, str]) -> str | None:
    for units, pattern in patterns.items():
        if re.fullmatch(pattern, name.upper()):
            return units
    return None


def _ecad(table: Table) -> Table:
    source = table.find("souid")
    if not source or id_column(table.cells.columns):
        return table
    named = re.search(r"STAID: *(\d+)", table.preamble)
    return table.with_columns({"STAID": named[1] if named else table.cells[source]})


def _usgs(table: Table) -> Table:
    if (zone := table.find("tz_cd")) and (stamp := table.find("datetime")):
        offsets = {f"{k}ST": f"-{hours:02d}:00" for k, hours in _US_ZONES.items()}
        offsets |= {f"{k}DT": f"-{hours - 1:02d}:00" for k, hours in _US_ZONES.items()}
        offset = table.cells[zone].map(lambda name: offsets.get(name, ""))
        table = table.with_columns({stamp: table.cells[stamp] + offset})
    if peak := table.find("peak_dt"):
        table = table.with_columns({peak: table.cells[peak].map(start_of_water_year)})
    return table


def _knmi(table: Table) -> Table:
    stamp = table.find("yyyymmdd")
    if not stamp or not table.find("stn"):
        return table
    if hour := table.find("hh", "h"):
        # Hour 5 runs from 04:00 to 05:00.
        table = replace(table.renamed({hour: "hour"}), step=pd.Timedelta("1h"))

    # An amount of -1 is too small to measure, and a snow depth over 996 is a code for patchy snow.
    if -1 not in table.dialect.missing.numbers:
        for name in filter(None, map(table.find, ("rh", "rhx", "rd", "sq"))):
            table = table.with_columns({name: table.cells[name].replace(["-1", "-1.0"], "0")})
    if snow := table.find("sx"):
        table = table.with_columns({snow: table.cells[snow].replace(["997", "998", "999"], "")})
    return _with_units(table, _KNMI_UNITS).renamed({stamp: "date"})


def _dwd(table: Table) -> Table:
    """The DWD writes -999 for a missing value, and "eor" at the end of each record."""
    stamp = table.find("mess_datum", "mess_datum_beginn")
    if not stamp:
        return table
    if end := table.find("eor"):
        closed = table.cells[end].str.lower() == "eor"
        if closed.any() and not closed.iloc[-1]:
            raise cut_short(table.path, f"its last line, {closed.index[-1]}, lacks the mark 'eor'")
    if (summed := table.find(*_DWD_STEPS)) and table.find("mess_datum"):
        table = replace(table, step=pd.Timedelta(_DWD_STEPS[plain_name(summed)]))
    blanked = {
        name: cells.mask(cells.isin(["-999", "-999.0", "-999.00", "-999,0"]), "")
        for name, cells in table.cells.items()
    }
    return _with_units(table.with_columns(blanked), _DWD_UNITS).renamed({stamp: "date"})


def _midas(table: Table) -> Table:
    """The Met Office's MIDAS, whose open files describe the station above the table."""
    stamp = table.find("ob_date", "ob_end_time", "ob_time")
    if not stamp:
        return table
    if not id_column(table.cells.columns) and (source := table.find("src_id")):
        table = table.renamed({source: "station"})
    table = _without_superseded_rows(table, stamp)

    if place := re.search(
        r"(?m)^\W*location\W+G\W+?(-?\d+\.\d+)\W+?(-?\d+\.\d+)\W*$", table.preamble
    ):
        table = table.with_columns({"lat": place[1], "lon": place[2]})
    described = re.findall(r"(?m)^long_name,(\w+),.*,([^,\n]+),*$", table.preamble)
    stated = {name: units for name, units in described if units != "1"}
    table = replace(table, units=stated | table.units)
    counts = table.find("ob_hour_count")
    if counts and table.find("prcp_amt") and table.cells[counts].isin(["1", "1.0"]).any():
        table = replace(table, step=pd.Timedelta("1h"))
    return _with_units(table, {"mm": "PRCP_AMT"}).renamed({stamp: "date"})


def _without_superseded_rows(table: Table, stamp: str) -> Table:
    """MIDAS may list a time twice: before and after its checks, or for one hour and for twelve."""
    cells = table.cells
    ids = id_column(cells.columns)
    keys = [cells[name] for name in (ids, stamp) if name]
    kept = pd.Series(True, cells.index)
    if table.find("prcp_amt") and (counts := table.find("ob_hour_count", "ob_day_cnt")):
        steps = pd.to_numeric(cells[counts], errors="coerce")
        kept &= ~(steps > steps.groupby(keys).transform("min"))
    if version := table.find("version_num"):
        checked = kept & cells[version].isin(["1", "1.0"])
        kept &= checked | ~checked.groupby(keys).transform("any")
    return replace(table, cells=cells[kept])


def _canada(table: Table) -> Table:
    """Environment Canada's downloads, of one station or of several."""
    if (stamp := table.find("local_date")) and (ids := table.find("climate_identifier")):
        return table.renamed({stamp: "date", ids: "station"})
    ids = table.find("climate_id")
    if ids and not id_column(table.cells.columns) and table.cells[ids].nunique() > 1:
        return table.renamed({ids: "station"})
    return table


def _noaa(table: Table) -> Table:
    if rain := table.find(*NOAA_RAIN):
        return replace(table, step=pd.Timedelta(NOAA_RAIN[plain_name(rain).partition("_")[0]]))
    return table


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
    if match:
        return f"{int(match[1]) - (int(match[2] or 0) < 10)}-10-01"
    return date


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


def peak_qualifiers(table: Table, column: str) -> np.ndarray | None:
    """The flags of `qualifiers` for each row, or None if all are plain or taken to be so.

    A daily mean stays a reading, since it lies near its peak and is no threshold that was passed.
    """
    if not (table.find("peak_cd") and column == table.find("peak_va")):
        return None
    coded = coded_rows(table)
    flags = LESS * coded["4"] + GREATER * coded["8"]
    if "historic" not in table.dialect.missing.texts:
        flags += HISTORIC * coded["7"] + STRAY * coded["O"]
    return flags.to_numpy(np.int8) if flags.any() and table.dialect.missing.guess else None


def _codes_of(kind: str) -> list[str]:
    return [code for code, meaning in PEAK_CODES.items() if meaning.kind == kind]


def _doubts(table: Table, coded: pd.DataFrame) -> list[Doubt]:
    doubts = []
    for kind, code, consequence, advice in (
        (
            "historic",
            "historic_peaks",
            "They were recorded for their size. fit_distribution takes the years that are not "
            "listed around them to have stayed under the smallest, and leaves out those of code O. "
            "fit_gev takes them for ordinary years, which raises return levels.",
            "To fit the gauged years alone, pass missing=['historic'] (--missing historic).",
        ),
        (
            "bound",
            "peaks_are_bounds",
            "These values are bounds. fit_gev takes them for readings, and its levels come out too "
            "low where large peaks were greater than their value.",
            "Use fit_distribution (--distribution), which takes codes 4 and 8 as intervals. To "
            "take them as readings, pass missing=[] (--missing none).",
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
            doubts.append(
                Doubt(code, f"{table.path}: {found} {consequence}", advice, advises=["missing"])
            )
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
