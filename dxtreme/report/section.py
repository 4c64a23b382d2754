"""What a section of the page is, and the one site or case that it shows of many."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.selection import describe
from dxtreme.data.space.sites import Sites
from dxtreme.defaults import MIN_N
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.study.shown_climate import ShownClimate

#: A title, the table if there is one, and notes.
Listing = tuple[str, pd.DataFrame | None, list[str]]

#: So many origins, classes or quantiles get a figure each.
MAX_NAMED = 4
# What the report computes from the maxima, it computes at so many central sites.
_MAX_SITES = 2500


class Sketch(NamedTuple):
    """A figure that is yet to be drawn."""

    caption: str
    #: Takes `ax`, or for several panels `axes`.
    draw: Callable[..., Any]
    panels: int = 0
    #: In inches, for a single panel that needs another size than the usual one.
    size: tuple[float, float] | None = None


def sketch(caption: str, function: Any, *arguments: Any, panels: int = 0, **more: Any) -> Sketch:
    """A figure that a function of `dxtreme.plot` will draw from these arguments."""
    return Sketch(caption, functools.partial(function, *arguments, **more), panels)


def _nothing(_: Contents) -> Any:
    return ()


@dataclass(frozen=True)
class Section:
    """The sentences, figures and tables about one kind of result."""

    #: The page has the section if the store has one of these groups.
    groups: tuple[str, ...]
    findings: Callable[[Contents], Iterable[str]] = _nothing
    figures: Callable[[Contents], Iterable[Sketch]] = _nothing
    tables: Callable[[Contents], Iterable[Listing]] = _nothing
    #: With a heading, it is an answer that opens the page, before the doubts.
    heading: str = ""


def has_positions(values: xr.DataArray) -> bool:
    """Whether an array over the sites can be drawn as a map."""
    try:
        sites = Sites.of(values)
    except InputError:
        return False
    placed = np.isfinite(sites.points).all(axis=1)
    return 1 < len(sites) == values.size and bool(placed.any())


def site_of(fit: Any) -> dict[str, Any] | None:
    """A selector of the fitted site nearest to the middle; None for a single series."""
    variables = estimate_of(fit).variables
    sites = variables["checksum"]  # It has the dimensions of the sites, and no others.
    fitted = variables["loglik"].notnull()
    fitted = fitted.all([dim for dim in fitted.dims if dim not in sites.dims])
    fitted = fitted.broadcast_like(sites).transpose(*sites.dims)
    usable = sites.copy(data=fitted.data).compute()
    if usable.size == 1:
        return None

    if not has_positions(usable):  # There is no middle, so the first fitted site is taken.
        first = np.unravel_index(usable.values.argmax(), usable.shape)
        position = zip(usable.dims, first, strict=True)
        return {str(dim): usable[dim].values[index].item() for dim, index in position}
    places = Sites.of(usable)
    middle = _central(places, places.flatten(usable))[0]
    return describe(usable, places, int(middle))


def central_excerpt(maxima: xr.DataArray) -> xr.DataArray:
    """The maxima at the central sites that have enough of them, along ``site``."""
    sites = Sites.of(maxima)
    time = time_dim(maxima)
    arranged = sites.arrange(maxima, time)
    usable = (arranged.count(time) >= MIN_N) & (arranged.max(time) > arranged.min(time))
    numbers = _central(sites, usable.values.ravel())[:_MAX_SITES]
    position = np.unravel_index(numbers, sites.shape)
    index = {dim: xr.Variable("site", k) for dim, k in zip(sites.dims, position, strict=True)}
    return arranged.isel(index).compute()


def _central(sites: Sites, usable: np.ndarray) -> np.ndarray:
    """The numbers of the usable sites, from the middle outward."""
    numbers = np.flatnonzero(usable & np.isfinite(sites.points).all(axis=1))
    if not len(numbers):
        raise InputError("No site has an estimate.")
    points = sites.points[numbers]
    from_mean = np.linalg.norm(points - points.mean(axis=0), axis=1)
    from_middle = np.linalg.norm(points - points[from_mean.argmin()], axis=1)
    return numbers[from_middle.argsort(kind="stable")]


def climate_of(found: Contents) -> ShownClimate:
    """The values of the covariates that all figures and tables of the page have."""
    return ShownClimate.of(found.store)


def last_case(values: Any, keep: Any) -> Any:
    """The last entry along every dimension but those to keep, such as the longest period."""
    return values.isel({dim: -1 for dim in values.dims if dim not in keep})
