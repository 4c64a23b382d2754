"""The sites and days that a simulation covers, and the labels of its fields."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.fitting.data import placement
from dxtreme.conditional.scales import LAPLACE, indexed
from dxtreme.conditional.simulation.events import EventModel
from dxtreme.data.selection import Selector, locate
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError

EVENT = "event"
#: One simulation factorises the correlations of so many sites.
MAX_SITES = 3000


def checked_lags(
    estimate: ConditionalEstimate, lags: Iterable[int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The lags that were asked for, and the same sorted and with lag 0 among them."""
    days = estimate.settings["days"]
    wanted = np.arange(1 - days, days) if lags is None else np.array(list(lags))
    if wanted.dtype.kind not in "iu" or wanted.ndim != 1:
        raise InputError(f"lags are whole numbers of days, such as (0, 1, 2), not {lags!r}.")
    return wanted, np.union1d(wanted, 0)


def located(estimate: ConditionalEstimate, sites: Sequence[Selector] | Selector) -> np.ndarray:
    """The numbers of the usable sites that some selectors name."""
    selectors = [sites] if isinstance(sites, Mapping) else list(sites)
    found = [locate(estimate.inputs, estimate.sites, each, estimate.usable) for each in selectors]
    if not found or len(set(found)) < len(found):
        raise InputError("sites must list one site or more, and none twice.")
    return np.array(found)


def neighbourhood(estimate: ConditionalEstimate, origin: Selector) -> tuple[np.ndarray, int]:
    """The numbers of the sites within `max_distance` of an origin, and its place among them."""
    sites, (number,) = estimate.sites, located(estimate, [origin])
    apart = np.linalg.norm(sites.points - sites.points[number], axis=1)
    chosen = np.flatnonzero(estimate.usable & (apart <= sites.reach(estimate.max_distance)))
    return chosen, int(np.searchsorted(chosen, number))


def extrapolation_doubts(estimate: ConditionalEstimate, chosen: np.ndarray) -> list[Doubt]:
    """A doubt if these sites are further apart than any that the fit saw together."""
    points = estimate.sites.points[chosen]
    widest = max(np.linalg.norm(points - point, axis=1).max() for point in points)
    finding = (
        f"These sites are up to {widest:.4g} apart, so the fit is extrapolated beyond its "
        f"max_distance of {estimate.max_distance:.4g}."
    )
    doubt = Doubt(
        "beyond_max_distance",
        finding,
        "Fit again with a longer max_distance=.",
        advises=["max_distance"],
    )
    return [doubt] if widest > estimate.sites.reach(estimate.max_distance) else []


def event_model(
    estimate: ConditionalEstimate, chosen: np.ndarray, lags: np.ndarray, at: dict[str, Any]
) -> EventModel:
    """The fitted model at given covariates, laid over some sites and lags."""
    if len(chosen) > MAX_SITES:
        raise InputError(f"A simulation takes up to {MAX_SITES:,} sites. Choose some with sites=.")
    points = placement(estimate.sites, estimate.usable, estimate.given)[chosen]
    return EventModel(estimate.model_at(at), points, lags)


def on_sites(
    estimate: ConditionalEstimate, fields: np.ndarray, chosen: np.ndarray, days: dict[str, Any]
) -> xr.DataArray:
    """Label (event, day, site), in the smallest box of the grid that holds the sites."""
    sites, usable = estimate.sites, estimate.inputs["usable"]
    position, box = np.unravel_index(chosen, sites.shape), {}
    if len(chosen) < estimate.usable.sum():
        cuts = [np.unique(index, return_inverse=True) for index in position]
        box = {dim: cut[0] for dim, cut in zip(sites.dims, cuts, strict=True)}
        position, usable = tuple(cut[1] for cut in cuts), indexed(usable, sites.dims)
    grid = usable.transpose(*sites.dims).isel(box)
    values = np.full((*fields.shape[:2], *grid.shape), np.nan)
    values[:, :, *position] = fields  # type: ignore[index]
    coords = {**sites.coords_of(grid), **days}
    return xr.DataArray(values, coords, (EVENT, *days, *sites.dims), attrs=LAPLACE)
