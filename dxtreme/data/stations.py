"""Station records from two CSV files."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_coordinate
from dxtreme.data.dates import MONTHS
from dxtreme.data.locations import PathLike
from dxtreme.data.missing import Codes, Missing
from dxtreme.data.tables import Dialect, Table, plain_name
from dxtreme.errors import InputError

_ID_NAMES = ("station", "station_id", "stationid", "stn", "site", "site_id", "id")
_MAX_CELLS = 200_000_000
_NUMERIC_NAMES = ("lat", "latitude", "lon", "long", "longitude", "x", "y", "elevation", "elev")


def read_stations(
    values_csv: PathLike,
    sites_csv: PathLike,
    *,
    column: str | None = None,
    missing: Missing = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read a table of records and a table of stations, each of up to 256 MiB.

    Parameters
    ----------
    values_csv : str or path
        Wide, with a column for each station under its id, or long, with a column ``station``.
        Times are years, dates, or the columns ``year``, ``month`` and ``day``. Empty cells,
        ``NA`` and codes such as -999 are missing.
    sites_csv : str or path
        One row per station, in any order: its id (in the column ``station``, or else the first),
        ``lat`` and ``lon`` or ``x`` and ``y``, and any further columns.
    column : str, optional
        The values of a long table that has several kinds.
    dayfirst : bool, optional
        Whether 03/04/2001 is in April. Needed only if no date in the column settles it.
    decimal : {".", ","}, optional
        Needed only for numbers such as 1,500, which could be either.
    encoding : str, optional
        The code page of files that are not Unicode, such as "cp1250".

    Returns
    -------
    xarray.DataArray
        Along ``(time, station)``. Ids stay text; the columns of `sites_csv` are coordinates.

    Examples
    --------
    >>> _ = (folder / "rain.csv").write_text("year,007,012\\n2001,31.5,40.2\\n2002,,28.0\\n")
    >>> _ = (folder / "sites.csv").write_text("station,x,y\\n012,5,1\\n007,0,0\\n")
    >>> rain = dx.read_stations(folder / "rain.csv", folder / "sites.csv")
    >>> rain.station.values.tolist(), rain.x.values.tolist()
    (['007', '012'], [0.0, 5.0])
    """
    dialect = Dialect(dayfirst, decimal, encoding, Codes.of(missing))
    records, sites = Table.read(values_csv, dialect), Table.read(sites_csv, dialect)
    id_column = records.find(*_ID_NAMES)
    times, ids, values = (
        _long(records, id_column, column, sites) if id_column else _wide(records, sites)
    )
    result = xr.DataArray(values, {"time": times, **_site_columns(sites, ids)}, ("time", "station"))
    pairs = (("longitude", "latitude"), ("X", "Y"))
    if not any(all(find_coordinate(result, role) for role in pair) for pair in pairs):
        raise InputError(
            f"{sites_csv} needs the columns lat and lon, or x and y. "
            f"It has: {', '.join(sites.cells.columns)}."
        )
    return result.sortby("time")


def _wide(records: Table, sites: Table) -> tuple[np.ndarray, list[str], np.ndarray]:
    columns, times = _times(records)
    _check_once(records, pd.Index(times), columns, "one column per station, or a column 'station'")
    known = set(sites.cells[_id_column(sites)])
    ids = [name for name in records.cells.columns if name not in columns]
    ids = [name for name in ids if name in known or not records.is_remarks(name)]
    return times, ids, records.numbers(ids)


def _long(
    records: Table, id_column: str, column: str | None, sites: Table
) -> tuple[np.ndarray, list[str], np.ndarray]:
    """From a row for each station and time, or for each station with the years across."""
    rest = [
        name for name in records.cells if name != id_column and not sites.find(plain_name(name))
    ]
    station = records.parsed(id_column, lambda cells: cells.where(cells != ""), "a station")
    if rest and all(re.fullmatch(r"\d{4}", name) for name in rest):
        _check_once(records, pd.Index(station), [id_column], "one for each station")
        return np.array(rest, np.int64), list(station), records.numbers(rest).T
    columns, times = _times(records)
    wanted = _value_column(records, [name for name in rest if name not in columns], column)
    (row, stamps), (place, ids) = pd.factorize(times), pd.factorize(station)
    _check_once(records, pd.Index(row * len(ids) + place), [id_column, *columns], "station")
    if len(stamps) * len(ids) > _MAX_CELLS:
        raise InputError(
            f"{records.path} has {len(stamps):,} times at {len(ids):,} stations, over the limit of "
            f"{_MAX_CELLS:,} values. Do the stations share their time stamps?"
        )
    values = np.full((len(stamps), len(ids)), np.nan)
    values[row, place] = records.numbers([wanted])[:, 0]
    return np.asarray(stamps), list(ids), values


def _value_column(records: Table, names: list[str], column: str | None) -> str:
    matches = [name for name in names if column and plain_name(name) == plain_name(column)]
    if len(found := matches or [name for name in names if not records.is_remarks(name)]) != 1:
        raise InputError(
            f"{records.path} has a row for each station and time, but no single column of values. "
            f"Choose with column= (--var, data.var): {', '.join(map(repr, names))}."
        )
    return found[0]


def _times(records: Table) -> tuple[list[str], np.ndarray]:
    """The columns that give the time, and its years or dates."""
    year, month, day = (records.find(name) for name in ("year", "month", "day"))
    column, clock = records.time_column, records.find("time")
    if column == year and month:
        parts = records.cells[month].str.lower().map(MONTHS).astype("Int64").astype(str)
        text = records.cells[year] + "-" + parts + "-" + (records.cells[day] if day else "1")
        records = replace(records, cells=records.cells.assign(**{column: text}))
    elif clock and clock != column:
        text = records.cells[column] + " " + records.cells[clock]
        records = replace(records, cells=records.cells.assign(**{column: text}))
    columns = list(dict.fromkeys(filter(None, (column, clock, year, month, day))))
    if not (is_year := records.cells[column].str.fullmatch(r"\d{1,4}([.,]0+)?")).iloc[0]:
        return columns, records.dates(column)

    def years(cells: pd.Series) -> pd.Series:
        return pd.to_numeric(cells.where(is_year).str.replace(",", "."))

    return columns, records.parsed(column, years, "a year").astype(np.int64)


def _check_once(records: Table, keys: pd.Index, columns: list[str], layout: str) -> None:
    if (twice := keys.duplicated()).any():
        row = records.cells.iloc[twice.argmax()]
        raise InputError(
            f"{records.path}, line {row.name}: {' '.join(row[columns])!r} occurs twice. "
            f"Give one row per time and {layout}."
        )


def _id_column(sites: Table) -> str:
    return sites.find(*_ID_NAMES) or sites.cells.columns[0]


def _site_columns(sites: Table, ids: list[str]) -> dict[str, tuple[str, np.ndarray]]:
    """The coordinates of the stations in the records' order, with ids as `sites` spells them."""
    id_column = _id_column(sites)
    known = pd.Index(sites.cells[id_column])
    if not known.is_unique:
        raise InputError(f"{sites.path} lists station '{known[known.duplicated()][0]}' twice.")
    rows, lower = known.get_indexer(ids), known.str.lower()
    if (rows < 0).any() and lower.is_unique:
        rows = lower.get_indexer([name.lower() for name in ids])
    if (rows < 0).any():
        raise InputError(
            f"{sites.path} lacks {(rows < 0).sum()} stations of the records, such as "
            f"'{ids[np.argmin(rows)]}'; its ids look like '{known[0]}'. "
            "Ids are compared as text, so leading zeros count."
        )
    if (twice := pd.Index(rows).duplicated()).any():
        raise InputError(f"The records spell station '{ids[twice.argmax()]}' in two ways.")
    others = {
        plain_name(name): ("station", _column(sites, name)[rows])
        for name in sites.cells.columns
        if name and name != id_column and name.lower() not in ("time", "station")
    }
    return {"station": ("station", known.to_numpy(str)[rows]), **others}


def _column(sites: Table, name: str) -> np.ndarray:
    text = sites.cells[name]
    if (
        name.lower() not in _NUMERIC_NAMES
        and not text.str.fullmatch(r"(-?(0|[1-9]\d*)([.,]\d+)?)?").all()
    ):
        return text.to_numpy(str)
    return sites.numbers([name])[:, 0]
