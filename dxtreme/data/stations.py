"""Station records from two CSV files."""

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_coordinate
from dxtreme.data.locations import PathLike
from dxtreme.data.tables import Table
from dxtreme.errors import InputError

_ID_NAMES = ("station", "station_id", "id", "site")
_NUMERIC_NAMES = ("lat", "latitude", "lon", "long", "longitude", "x", "y", "elevation", "elev")


def read_stations(values_csv: PathLike, sites_csv: PathLike) -> xr.DataArray:
    """Read a table of records and a table of stations.

    Parameters
    ----------
    values_csv : str or path
        Years or year-first dates in the first column, then one column per station, headed by
        its id. Empty cells, ``NA`` and codes such as -999 are missing.
    sites_csv : str or path
        One row per station, in any order: its id (in the column ``station``, or else the first),
        ``lat`` and ``lon`` or ``x`` and ``y``, and any further columns.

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
    records, sites = Table.read(values_csv), Table.read(sites_csv)
    ids = [name for name in records.cells.columns if name != records.time_column]
    result = xr.DataArray(
        records.numbers(ids),
        {"time": _times(records), "station": np.array(ids), **_site_columns(sites, ids)},
        ("time", "station"),
    )
    pairs = (("longitude", "latitude"), ("X", "Y"))
    if not any(all(find_coordinate(result, role) for role in pair) for pair in pairs):
        raise InputError(
            f"{sites_csv} needs the columns lat and lon, or x and y. "
            f"It has: {', '.join(sites.cells.columns)}."
        )
    return result.sortby("time")


def _times(records: Table) -> np.ndarray:
    column = records.time_column
    text = records.cells[column]
    if (is_year := text.str.fullmatch(r"\d{1,4}(\.0+)?")).iloc[0]:
        years = records.parsed(column, lambda cells: pd.to_numeric(cells.where(is_year)), "a year")
        times = years.astype(np.int64)
    else:
        times = records.dates(column)
    if (twice := pd.Index(times).duplicated()).any():
        line = text.index[twice.argmax()]
        raise InputError(
            f"{records.path}, line {line}: {text[line]!r} occurs twice; give one row per time and "
            "one column per station."
        )
    return times


def _site_columns(sites: Table, ids: list[str]) -> dict[str, tuple[str, np.ndarray]]:
    columns = list(sites.cells.columns)
    id_column = next((name for name in columns if name.lower() in _ID_NAMES), columns[0])
    known = pd.Index(sites.cells[id_column])
    if not known.is_unique:
        raise InputError(f"{sites.path} lists station '{known[known.duplicated()][0]}' twice.")
    rows = known.get_indexer(ids)
    if (rows < 0).any():
        raise InputError(
            f"{sites.path} lacks {(rows < 0).sum()} stations of the records, such as "
            f"'{ids[np.argmin(rows)]}'; its ids look like '{known[0]}'. "
            "Ids are compared as text, so leading zeros count."
        )
    return {
        name.lower(): ("station", _column(sites, name)[rows])
        for name in columns
        if name and name != id_column and name.lower() not in ("time", "station")
    }


def _column(sites: Table, name: str) -> np.ndarray:
    text = sites.cells[name]
    if (
        name.lower() not in _NUMERIC_NAMES
        and not text.str.fullmatch(r"(-?(0|[1-9]\d*)([.,]\d+)?)?").all()
    ):
        return text.to_numpy(str)
    return sites.numbers([name])[:, 0]
