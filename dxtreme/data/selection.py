"""Choosing a region, a period, a level or one site, whatever conventions the data follows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import Labelled, find_coordinate, has_dates, time_dim
from dxtreme.data.space.sites import Sites, in_degrees, is_in_radians
from dxtreme.data.time.forecasts import LEAD, has_leads
from dxtreme.data.time.record import END, START
from dxtreme.errors import InputError

_ROLES = {"lat": "latitude", "lon": "longitude", "x": "X", "y": "Y"}


def select_labels(data: xr.DataArray, labels: Mapping[str, Any]) -> xr.DataArray:
    """Pick one label along each of some dimensions, such as a level or a member."""
    for dim, label in labels.items():
        if dim == LEAD and has_leads(data):
            data = _one_lead(data, label)
            continue
        if dim not in data.dims:
            raise InputError(f"Cannot select '{dim}': the dimensions are {data.dims}.")
        try:
            numeric = isinstance(label, str) and data[dim].dtype.kind in "fiu"
            data = data.sel({dim: data[dim].dtype.type(label) if numeric else label})
        except (KeyError, IndexError, TypeError, ValueError):
            raise InputError(f"'{dim}' has no {label!r}; it has {data[dim].values}.") from None
    return data


def _one_lead(series: xr.DataArray, hours: Any) -> xr.DataArray:
    """The steps of a series of forecasts that have one lead, given in hours."""
    leads = series[LEAD].values / np.timedelta64(1, "h")
    chosen = leads == pd.to_numeric(hours, errors="coerce")
    if not chosen.any():
        raise InputError(f"'{LEAD}' has no {hours!r}; in hours it has {np.unique(leads)}.")
    return series.isel({time_dim(series): chosen})


def select_period(data: xr.DataArray, start: str | None, end: str | None) -> xr.DataArray:
    """Keep the times from `start` to `end`, both whole: "2020" runs to the end of that year.

    A step with bounds lies where its middle does, wherever it is stamped.
    """
    if start is None and end is None:
        return data
    dim = time_dim(data)
    data = data if data.get_index(dim).is_monotonic_increasing else data.sortby(dim)
    try:
        limits = [x if x is None or has_dates(data[dim]) else int(x) for x in (start, end)]
        chosen = data.isel({dim: _middles(data, dim).slice_indexer(*limits)})
    except (KeyError, TypeError, ValueError):
        chosen = data.isel({dim: []})
    if chosen.sizes[dim] == 0:
        first, last = data[dim].values[[0, -1]]
        raise InputError(
            f"No time lies from {start} to {end}; the data runs from {first} to {last}."
        )
    return chosen


def _middles(data: xr.DataArray, dim: str) -> pd.Index:
    """The middle of each step, or its stamp if it has no bounds."""
    if not has_dates(data[dim]) or not {START, END} <= set(data.coords):
        return data.get_index(dim)
    start = data[START].values
    end = data[END].values
    return xr.Variable(dim, start + (end - start) / 2).to_index()


def select_region(data: xr.DataArray, limits: Mapping[str, tuple[float, float]]) -> xr.DataArray:
    """Keep the sites inside a box. Longitudes run eastward from the first limit to the second."""
    for axis, (first, second) in limits.items():
        if (name := find_coordinate(data, _ROLES[axis])) is None:
            raise InputError(f"Cannot select by {axis}: the coordinates are {list(data.coords)}.")
        values = in_degrees(data, name).compute()
        margin = 1e-6 * max(abs(first), abs(second))  # For float32 coordinates on the edge.
        if axis == "lon" and second - first < 360:
            inside = (values - first + margin) % 360 <= (second - first) % 360 + 2 * margin
        elif axis == "lon":
            inside = values.notnull()
        else:
            inside = (values >= min(first, second) - margin) & (
                values <= max(first, second) + margin
            )
        if not inside.any():
            raise InputError(
                f"No site has {axis} from {first:g} to {second:g}; '{name}' runs from "
                f"{float(values.min()):g} to {float(values.max()):g}."
            )
        keep = {dim: _indexer(inside.any(set(inside.dims) - {dim}).values) for dim in inside.dims}
        data = data.isel(keep)
        if inside.ndim > 1:
            data = data.where(inside.isel(keep)).assign_attrs(data.attrs)
    return data


def _indexer(keep: np.ndarray) -> slice | np.ndarray:
    """A slice where possible, since that keeps chunks whole."""
    index = np.flatnonzero(keep)
    if np.ptp(index) + 1 == len(index):
        return slice(index[0], index[-1] + 1)
    return index


Selector = Mapping[str, Any]
_SHORT = {"longitude": "lon", "long": "lon", "latitude": "lat"}


def locate(
    data: Labelled, sites: Sites, selector: Selector, usable: np.ndarray | None = None
) -> int:
    """The number of one site. A position takes the nearest, and any other label must match."""
    if not (isinstance(selector, Mapping) and selector):
        raise InputError(f"A site is chosen like {describe(data, sites, 0)}, not {selector!r}.")
    located = np.isfinite(sites.points).all(axis=1)
    usable = located if usable is None else usable & located
    short = {_SHORT.get(key.lower(), key.lower()): value for key, value in selector.items()}
    names = [_SHORT.get(name.lower(), name.lower()) for name in sites.names]
    angles = sites.metric == "sphere" or is_in_radians(data, sites.names[0])
    if angles and set(short) == {"lon", "lat"}:
        names = ["lon", "lat"]
    if set(short) == set(names):
        # lat and lon are always in degrees. Other names, such as clat, are in their own units.
        radians = names != ["lon", "lat"] and is_in_radians(data, sites.names[0])
        target = _position(sites, short[names[0]], short[names[1]], radians=radians)
        number = _nearest(sites, target, located)
        fault = "lies outside the domain"
        gaps = np.linalg.norm(sites.points[located] - sites.points[number], axis=1)
        spacing = np.sort(gaps[gaps > sites.coincident])[:4].max(initial=0)
        found = np.linalg.norm(sites.points[number] - target) <= 1.5 * spacing + sites.coincident
    else:
        number, found = _by_labels(data, sites, selector)
        target = sites.points[number]
        fault = "is unknown"
    if found and usable[number]:
        return number
    if not usable.any():
        raise InputError("No site has enough data.")
    nearest = describe(data, sites, _nearest(sites, target, usable))
    fault = "has no usable data" if found else fault
    raise InputError(f"The site {dict(selector)} {fault}. The nearest valid one is {nearest}.")


def describe(data: Labelled, sites: Sites, number: int) -> dict[str, Any]:
    """A selector that names the site with this number, such as {"station": "013816"}."""
    labelled = len(sites.dims) == 1 and sites.dims[0] in data.coords
    if not labelled and is_in_radians(data, sites.names[0]):
        places = (sites.flatten(xr.DataArray(in_degrees(data, name))) for name in sites.names)
        return {key: float(v[number]) for key, v in zip(("lon", "lat"), places, strict=True)}
    values = {
        name: sites.flatten(data[name])[number]
        for name in (sites.dims if labelled else sites.names)
    }
    return {
        name: value.item() if hasattr(value, "item") else value for name, value in values.items()
    }


def _position(sites: Sites, east: Any, north: Any, radians: bool) -> np.ndarray:
    names = ("lon", "lat") if sites.metric == "sphere" else ("x", "y")
    try:
        values = np.array([[float(east)], [float(north)]]) * (np.degrees(1) if radians else 1)
    except (TypeError, ValueError):
        raise InputError(
            f"{' and '.join(sites.names)} of a site must each be one number."
        ) from None
    place = {name: ("site", value) for name, value in zip(names, values, strict=True)}
    return Sites.of(xr.Dataset(coords=place)).points[0]


def _nearest(sites: Sites, target: np.ndarray, among: np.ndarray) -> int:
    distance = np.linalg.norm(sites.points[among] - target, axis=1)
    return int(np.flatnonzero(among)[distance.argmin()])


def _by_labels(data: Labelled, sites: Sites, selector: Selector) -> tuple[int, bool]:
    """The site with these labels, or else the one whose labels read most alike."""
    import difflib

    columns = []
    for name in selector:
        if (name not in data.coords and name not in sites.dims) or not set(data[name].dims) <= set(
            sites.dims
        ):
            raise InputError(
                f"The sites have no {name!r}. Choose one like {describe(data, sites, 0)}."
            )
        columns.append(sites.flatten(data[name]))
    hits = np.flatnonzero(
        np.all([c == v for c, v in zip(columns, selector.values(), strict=True)], 0)
    )
    if len(hits) > 1:
        raise InputError(
            f"{dict(selector)} fits {len(hits)} sites, such as {describe(data, sites, hits[0])}."
        )
    if len(hits):
        return int(hits[0]), True
    wanted = str(next(iter(selector.values())))
    texts = columns[0][:20_000].astype(str).tolist()
    return texts.index(difflib.get_close_matches(wanted, texts, 1, 0)[0]), False
