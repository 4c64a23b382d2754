"""The coordinates of stations, from a table of their own or from the table of records."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dxtreme.data.missing import is_customary
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.io.tables.delimited import Table
from dxtreme.io.tables.layout import (
    LATITUDES,
    LONGITUDES,
    POSITION_NAMES,
    TIME_NAMES,
    coordinate_name,
    id_column,
)
from dxtreme.io.tables.spellings import MISSING_WORDS, angle

_STATION_NAMES = ("name", "station_name", "staname", "station_nm")


def ids_of(sites: Table) -> pd.Series:
    """The column of station ids: the one with a usual name, or else the first."""
    return sites.cells[id_column(sites.cells.columns) or sites.cells.columns[0]]


def position_columns(table: Table) -> list[str]:
    """The columns that place and name stations. There are none unless a position is complete."""
    found = {coordinate_name(name) for name in table.cells.columns}
    if not ({"x", "y"} <= found or (found & set(LATITUDES) and found & set(LONGITUDES))):
        return []
    return [n for n in table.cells if coordinate_name(n) in (*POSITION_NAMES, *_STATION_NAMES)]


def one_row_each(sites: Table) -> Table:
    """A table of stations as it is, or the positions in it if it is itself a table of records."""
    if ids_of(sites).is_unique or not sites.find(*TIME_NAMES):
        return sites
    return positions_in_rows(sites, str(ids_of(sites).name)) or sites


def positions_in_rows(records: Table, ids: str) -> Table | None:
    """The stations of a table that repeats their positions in each row, at their last position."""
    if not (columns := position_columns(records)):
        return None
    cells = records.cells[[ids, *columns]].drop_duplicates(keep="last")
    distinct = replace(records, cells=cells)
    axes = [n for n in columns if coordinate_name(n) in (*LATITUDES, *LONGITUDES, "x", "y")]
    places = pd.DataFrame({n: _column(distinct, n) for n in axes}).groupby(cells[ids].to_numpy())
    # Less than this is a position that was rounded anew, about a kilometre in degrees.
    if (moved := ((places.max() - places.min()) > 0.011).any(axis=1)).any():
        finding = (
            f"{records.path}: {moved.sum():,} stations, such as '{moved.idxmax()}', have more "
            "than one position. The last in the file was taken."
        )
        advice = "To choose the positions, give a table of stations as sites_csv (--sites)."
        records.doubts.append(Doubt("station_moved", finding, advice, advises=["sites_csv"]))
    last = cells.mask(cells == "").groupby(ids, sort=False, as_index=False).last()
    last.index = cells.index[: len(last)]
    return replace(records, cells=last.fillna("").astype(object).rename(columns={ids: "station"}))


def positions_in_header(records: Table, columns: list[str], ids: list[str]) -> Table | None:
    """The stations of a wide table whose header has rows such as "lat" and "lon"."""
    titles = records.heading[records.time_column]
    rows = {t: records.heading[columns].iloc[k].tolist() for k, t in enumerate(titles)}
    table = replace(records, cells=pd.DataFrame(rows, dtype=object))
    kept = position_columns(table)
    if kept:
        return replace(table, cells=table.cells[kept].assign(station=ids))
    return None


def site_coordinates(sites: Table, ids: list[str]) -> dict[str, tuple[str, np.ndarray]]:
    """The coordinates of the stations in the records' order, with ids as `sites` spells them."""
    known = pd.Index(ids_of(sites))
    if not known.is_unique:
        raise InputError(f"{sites.path} lists station '{known[known.duplicated()][0]}' twice.")
    rows = known.get_indexer(ids)
    lower = known.str.lower()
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
        coordinate_name(name): ("station", _column(sites, name)[rows])
        for name in sites.cells.columns
        if name and name != known.name and name.lower() not in ("time", "station")
    }
    return {"station": ("station", known.to_numpy(str)[rows]), **others}


def _column(sites: Table, name: str) -> np.ndarray:
    """A column as numbers, if it is a position or holds nothing else, and otherwise as text."""
    text = sites.cells[name]
    role = coordinate_name(name)
    if role not in POSITION_NAMES and not text.str.fullmatch(r"(-?(0|[1-9]\d*)([.,]\d+)?)?").all():
        return text.to_numpy(str)
    degrees = np.full(len(text), np.nan)
    if role in (*LATITUDES, *LONGITUDES):
        plain = text.str.fullmatch(r"[-+\u2212]?[\d.,]+") | text.str.lower().isin(MISSING_WORDS)
        sides = "ns" if role in LATITUDES else "ew"
        degrees = np.array([angle(cell, sides) for cell in text.mask(plain, "")], float)
        sites = sites.with_columns({name: text.mask(np.isfinite(degrees), "")})
    values = np.where(np.isfinite(degrees), degrees, sites.numbers([name])[:, 0])
    # A longitude or a height of -99.9 is a place, and on a plane every number is.
    limit = -90 if role in LATITUDES else -500
    if role in ("x", "y"):
        limit = min(limit, 2 * values[~is_customary(values) & np.isfinite(values)].min(initial=0))
    return np.where(is_customary(values) & (values < limit), np.nan, values)
