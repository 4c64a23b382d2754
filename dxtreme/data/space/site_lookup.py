"""Finding the site that a selector such as {"station": "013816"} or {"lat": 5, "lon": 9} names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.data.space.sites import Sites, in_degrees, is_in_radians
from dxtreme.errors import InputError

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
        number, fault = _nearest(sites, target, located), "lies outside the domain"
        gaps = np.linalg.norm(sites.points[located] - sites.points[number], axis=1)
        spacing = np.sort(gaps[gaps > sites.coincident])[:4].max(initial=0)
        found = np.linalg.norm(sites.points[number] - target) <= 1.5 * spacing + sites.coincident
    else:
        number, found = _by_labels(data, sites, selector)
        target, fault = sites.points[number], "is unknown"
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
    wanted, texts = str(next(iter(selector.values()))), columns[0][:20_000].astype(str).tolist()
    return texts.index(difflib.get_close_matches(wanted, texts, 1, 0)[0]), False
