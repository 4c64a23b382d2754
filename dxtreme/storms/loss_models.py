"""Writing an event set for the loss models CLIMADA and Oasis, a stretch of years at a time."""

import json
import numbers
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from dxtreme.data.space.cells import Places
from dxtreme.data.space.grid_mappings import degrees_of
from dxtreme.data.time.months import on_day
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError, OutputExistsError
from dxtreme.io.paths import PathLike, absolute, is_url, public
from dxtreme.io.whole_files import replacing
from dxtreme.storms.event_set import EventSet
from dxtreme.storms.margins import StormMargins
from dxtreme.storms.source import Batch
from dxtreme.storms.tables import stretches_in_turn

# The ordinal of 1 January 1970, where that of 1 January of the year 1 is 1.
_ORDINAL_OF_1970 = 719_163
_FOOTPRINTS = "footprint.csv"
_OASIS_FILES = (
    _FOOTPRINTS,
    "events.csv",
    "occurrence.csv",
    "intensity_bin_dict.csv",
    "areaperil_dict.csv",
    "event_set.json",
)
# Bins that are not given reach the level that a typical site passes once in so many years.
_RAREST_BIN = 100_000
_MOST_BINS = 100_000


class _Stretch(NamedTuple):
    """Some storms, and their entries in one variable."""

    event_id: np.ndarray
    #: In the year that follows the simulated one's number, since neither program has a year 0.
    date: np.ndarray
    #: Along the entries: the position of the storm in this stretch, and of the site among those
    #: of the variable that have a model.
    storm: np.ndarray
    centroid: np.ndarray
    value: np.ndarray


def _stretches(events: EventSet, sites: np.ndarray) -> Iterator[_Stretch]:
    """All storms. Those without a value at these sites keep their numbers and their rows."""
    centroid = np.full(events.margins.size, -1, np.int32)
    centroid[sites] = np.arange(len(sites))
    first_id = 1
    for batch in stretches_in_turn(events):
        own = centroid[batch.site] >= 0
        site = batch.site[own]
        event_id = first_id + np.arange(len(batch.year))
        value = events.levels.values(batch.excess[own], site)
        yield _Stretch(event_id, _dates(batch), batch.storm_of_entry[own], centroid[site], value)
        first_id += len(batch.year)


def _dates(batch: Batch) -> np.ndarray:
    """Storms that have no date are put on 1 January."""
    seconds = np.zeros(len(batch.year), np.int64) if batch.date is None else batch.date
    observed = pd.DatetimeIndex(seconds.astype("datetime64[s]"))
    return on_day(batch.year + 1, observed.month.to_numpy(), observed.day.to_numpy())


def _sites_of(margins: StormMargins, variable: str | None) -> tuple[np.ndarray, str]:
    """The numbers of the sites of one variable that have a model, and its units."""
    names = list(margins.variables)
    if not names and variable is None:
        return margins.numbers, margins.units or ""
    if variable not in names:
        choice = (
            f"Choose one of {names} with variable= or --variable."
            if names
            else "These have only one."
        )
        raise InputError(f"A loss model takes one variable of the storms. {choice}")
    is_own = margins.numbers // len(margins.sites) == names.index(variable)
    return margins.numbers[is_own], margins.variables[variable]


def _places(margins: StormMargins) -> Places:
    degrees = degrees_of(margins.site_map)
    if degrees is None:
        raise InputError(
            "Loss models need the latitude and longitude of the sites. Give the data those "
            "coordinates, or a grid mapping, before the fit."
        )
    return Places(*degrees, dict(zip(margins.sites.dims, margins.sites.shape, strict=True)), True)


def _positions(places: Places, sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitudes from -180 to 180, and latitudes."""
    lon, lat = (axis.set_dims(places.sizes).values.ravel() for axis in (places.east, places.north))
    lon = lon[sites % len(lon)].astype(float)
    return np.where(lon > 180, lon - 360, lon), lat[sites % len(lat)].astype(float)


def _check_free(path: PathLike, files: list[Path], overwrite: bool) -> None:
    if is_url(path):
        raise InputError(f"{public(path)} must be on a local disk.")
    for file in files:
        if file.is_dir() or (file.exists() and not overwrite):
            advice = "" if file.is_dir() else ", or replace it with overwrite=True or --overwrite"
            raise OutputExistsError(f"{file} exists. Choose another name{advice}.")


# CLIMADA


def write_climada(
    events: EventSet,
    path: PathLike,
    hazard_type: str,
    variable: str | None,
    baseline: float | None,
    overwrite: bool,
) -> None:
    """Write the file that CLIMADA's ``Hazard.from_hdf5`` reads."""
    if not isinstance(hazard_type, str) or not hazard_type:
        raise InputError("hazard_type is CLIMADA's short name of the peril, such as 'WS'.")
    margins = events.margins
    sites, units = _sites_of(margins, variable)
    lon, lat = _positions(_places(margins), sites)
    _check_baseline(events, sites, baseline)
    _check_free(path, [Path(absolute(path))], overwrite)
    events.warn(of_single_storms=True)
    if baseline is not None:
        units = f"{units} {'below' if margins.minima else 'above'} {baseline:g}".strip()

    text = h5py.string_dtype()
    with replacing(path) as draft, h5py.File(draft, "w") as file:
        for name, value in {
            "haz_type": hazard_type,
            "units": units,
            "frequency_unit": "1/year",
        }.items():
            file.create_dataset(name, data=[value], dtype=text)
        file["centroids/lat"] = lat
        file["centroids/lon"] = lon
        file.create_dataset("centroids/crs", data=["EPSG:4326"], dtype=text)
        _append(file, "intensity/indptr", np.zeros(1, np.int64))
        for stretch in _stretches(events, sites):
            n_storms = len(stretch.event_id)
            ends = np.cumsum(np.bincount(stretch.storm, minlength=n_storms))
            columns = {
                "event_id": stretch.event_id,
                "event_name": np.array([f"storm {k}" for k in stretch.event_id], text),
                "date": stretch.date.astype(np.int64) + _ORDINAL_OF_1970,
                "orig": np.zeros(n_storms, bool),
                "frequency": np.full(n_storms, 1 / events.years),
                "intensity/data": margins.laws.sign * (stretch.value - (baseline or 0)),
                "intensity/indices": stretch.centroid,
                "intensity/indptr": file["intensity/indptr"][-1] + ends,
            }
            for name, values in columns.items():
                _append(file, name, values)
        n_events = len(file["event_id"])
        # An empty fraction stands for 1 everywhere.
        file["fraction/data"] = np.empty(0)
        file["fraction/indices"] = np.empty(0, np.int32)
        file["fraction/indptr"] = np.zeros(n_events + 1, np.int32)
        for matrix in ("intensity", "fraction"):
            file[matrix].attrs["shape"] = n_events, len(sites)


def _check_baseline(events: EventSet, sites: np.ndarray, baseline: Any) -> None:
    """CLIMADA takes a site without a value to have 0, so 0 must be milder than every value."""
    minima = events.margins.minima
    sign = events.levels.laws.sign
    mildest = sign * np.min(sign * events.levels.values(0.0, sites))
    if baseline is None and not minima and mildest >= 0:
        return
    if isinstance(baseline, numbers.Real) and sign * (mildest - float(baseline)) >= 0:
        return
    side, beyond = ("least", "below") if minima else ("most", "above")
    raise InputError(
        "CLIMADA takes a site that a storm misses to have the intensity 0, which is no harmless "
        f"value here. Give a baseline= or --baseline of at {side} {mildest:.4g}. The intensity is "
        f"then how far a value lies {beyond} that."
    )


def _append(file: h5py.File, name: str, values: np.ndarray) -> None:
    if name not in file:
        file.create_dataset(name, (0,), values.dtype, maxshape=(None,), chunks=(2**14,))
    length = len(file[name])
    file[name].resize((length + len(values),))
    file[name][length:] = values


# Oasis


def write_oasis(
    events: EventSet, folder: PathLike, bins: int | ArrayLike, variable: str | None, overwrite: bool
) -> None:
    """Write the hazard files of an Oasis model, and the tables that explain their numbers."""
    margins = events.margins
    sites, units = _sites_of(margins, variable)
    areas = _areas(margins, sites)
    edges = _edges(events, sites, bins)
    place = Path(absolute(folder))
    _check_free(folder, [place / name for name in _OASIS_FILES], overwrite)
    if place.exists() and not place.is_dir():
        raise OutputExistsError(f"{folder} exists and is no folder. Choose another name.")
    events.warn(of_single_storms=True)

    place.mkdir(parents=True, exist_ok=True)
    n_events = n_entries = n_beyond = 0
    with replacing(place / _FOOTPRINTS) as draft:
        for k, stretch in enumerate(_stretches(events, sites)):
            tables, beyond = _oasis_rows(stretch, edges, margins.minima)
            for name, table in tables.items():
                table.to_csv(draft.with_name(name), mode="a", header=k == 0, index=False)
            n_events += len(stretch.event_id)
            n_entries += len(stretch.value)
            n_beyond += beyond
        areas.to_csv(draft.with_name("areaperil_dict.csv"), index=False)
        _bin_table(edges).to_csv(draft.with_name("intensity_bin_dict.csv"), index=False)
        facts = {
            "number_of_periods": events.years,
            "number_of_events": n_events,
            "number_of_intensity_bins": len(edges) - 1,
            "units": units,
            "source": f"simulated {events.source.name} storms",
        }
        draft.with_name("event_set.json").write_text(json.dumps(facts, indent=2), "utf-8")
    if n_beyond and np.ndim(bins):
        finding = (
            f"{n_beyond:,} of {n_entries:,} values lie beyond the bins, and were put in the most "
            "extreme one."
        )
        announce([Doubt("beyond_bins", finding, "Add bins, if damage still grows there.")])


def _oasis_rows(
    stretch: _Stretch, edges: np.ndarray, minima: bool
) -> tuple[dict[str, pd.DataFrame], int]:
    """The rows of three files, and how many values were more extreme than every bin."""
    n_bins = len(edges) - 1
    number = np.searchsorted(edges, stretch.value, "right")
    is_mild, is_beyond = number == 0, number > n_bins
    if minima:
        is_mild, is_beyond = is_beyond, is_mild
    footprints = {
        "event_id": stretch.event_id[stretch.storm],
        "areaperil_id": stretch.centroid + 1,
        "intensity_bin_id": number.clip(1, n_bins),
        "probability": 1,
    }
    month = stretch.date.astype("datetime64[M]")
    year = month.astype(np.int64) // 12 + 1970
    occurrences = {
        "event_id": stretch.event_id,
        "period_no": year,
        "occ_year": year,
        "occ_month": month.astype(np.int64) % 12 + 1,
        "occ_day": (stretch.date - month).astype(np.int64) + 1,
    }
    tables = {
        _FOOTPRINTS: pd.DataFrame(footprints)[~is_mild],
        "events.csv": pd.DataFrame({"event_id": stretch.event_id}),
        "occurrence.csv": pd.DataFrame(occurrences),
    }
    return tables, int(is_beyond.sum())


def _edges(events: EventSet, sites: np.ndarray, bins: Any) -> np.ndarray:
    if isinstance(bins, numbers.Integral) and 1 < int(bins) <= _MOST_BINS:
        mildest = events.levels.values(0.0, sites)
        rare = events.levels.values(np.log(events.source.rate * _RAREST_BIN), sites)
        # A few sites with wild tails must not make the bins coarse for all.
        ends = np.append(mildest, np.quantile(rare, [0.25, 0.75]))
        return np.linspace(ends.min(), ends.max(), int(bins) + 1)
    edges = np.asarray(bins)
    is_list = edges.ndim == 1 and len(edges) > 1 and edges.dtype.kind in "fiu"
    if not (is_list and np.isfinite(edges).all() and (np.diff(edges.astype(float)) > 0).all()):
        raise InputError(
            f"bins is a number of bins from 2 to {_MOST_BINS:,}, or their rising edges in the "
            "units of the data."
        )
    return edges.astype(float)


def _bin_table(edges: np.ndarray) -> pd.DataFrame:
    columns = {
        "bin_index": np.arange(1, len(edges)),
        "bin_from": edges[:-1],
        "bin_to": edges[1:],
        "interpolation": (edges[:-1] + edges[1:]) / 2,
    }
    return pd.DataFrame(columns)


def _areas(margins: StormMargins, sites: np.ndarray) -> pd.DataFrame:
    """The position of each area, and its bounds if the sites are cells between parallels."""
    places = _places(margins)
    lon, lat = _positions(places, sites)
    table = pd.DataFrame({"areaperil_id": np.arange(1, len(sites) + 1), "lon": lon, "lat": lat})
    if places.axes is None:
        return table
    place = sites % len(margins.sites)
    for name, axis, centre in zip(
        ("lon", "lat"), places.axes, (places.east, places.north), strict=True
    ):
        own = xr.Variable(centre.dims, centre.values).set_dims(places.sizes).values.ravel()[place]
        for end, edge in zip(("min", "max"), axis.edges(places.sizes), strict=True):
            # Offsets from the centre hold in any convention of longitude.
            table[f"{name}_{end}"] = table[name] + (edge[place] - own + 180) % 360 - 180
    return table
