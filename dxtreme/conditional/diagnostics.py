"""Setting a conditional fit against its data (Simpson and Wadsworth, 4.1 to 4.3)."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.fitting.data import ConditionalData
from dxtreme.conditional.scales import laplace_level
from dxtreme.conditional.simulation.domain import (
    EVENT,
    checked_lags,
    event_model,
    neighbourhood,
    on_sites,
)
from dxtreme.conditional.simulation.events import distance_in, model_chi
from dxtreme.data.selection import Selector
from dxtreme.empirical.chi import chi
from dxtreme.errors import InputError, check_seed
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.parameters import labelled, specs_of, with_specs
from dxtreme.margins.ranks import to_laplace, uniform_ranks
from dxtreme.parallel.pairs import PAIR, check_bins

_BAND = [0.025, 0.975]


def fitted_chi(
    estimate: ConditionalEstimate,
    distance: Any,
    lag: Any,
    quantile: Any,
    direction: Any,
    at: dict[str, Any],
) -> xr.DataArray:
    """The fitted chance of an exceedance, given one a distance and some days away."""
    model = estimate.model_at(at)
    quantile = labelled("quantile", estimate.settings["quantile"] if quantile is None else quantile)
    level = quantile.copy(
        data=np.vectorize(functools.partial(laplace_level, estimate), [float])(quantile.values)
    )
    bearing = labelled("direction", -specs_of(model)["angle"] if direction is None else direction)
    east, north = (labelled("distance", distance) * f(bearing) for f in (np.cos, np.sin))
    place = east, north, labelled("lag", lag), level
    found = xr.apply_ufunc(model_chi, *place, kwargs={"model": model}, keep_attrs=False)
    return found.rename("chi").assign_attrs(long_name="chi")


def check_chi(
    estimate: ConditionalEstimate,
    quantile: float | None,
    lags: Iterable[int] | None,
    bins: Any,
    at: dict[str, Any],
) -> xr.Dataset:
    """Empirical and fitted chi, as means over the pairs in each bin of distance."""
    check_bins(bins)
    settings, model = estimate.settings, estimate.model_at(at)
    level, quantile = laplace_level(estimate, quantile), quantile or settings["quantile"]
    lags = np.arange(settings["days"]) if lags is None else checked_lags(estimate, lags)[0]
    options = {name: settings[name] for name in ("metric", "minima")}
    options |= {"max_distance": estimate.max_distance, "same_site": True, "by": None}
    table = chi(estimate.data.series, quantile, lags=np.union1d(lags, -lags), **options)
    # The model is symmetric in time, so each pair counts in both of its orders.
    both = [table["chi"].sel(lag=sign * lags).transpose(PAIR, "lag").values for sign in (1, -1)]
    empirical, distance = (
        np.mean(both, axis=0),
        distance_in(model, table.east.values, table.north.values),
    )
    distinct, which = np.unique(distance.astype("f4"), return_inverse=True)
    fitted = model_chi(
        distinct[:, None].astype(float), 0.0, lags, level, with_specs(model, ratio=1, angle=0)
    )
    result = _binned(distance, empirical, fitted[which], bins)
    result["distance"].attrs = table["distance"].attrs
    return result.assign_coords(lag=lags, quantile=quantile)


def check_events(
    estimate: ConditionalEstimate,
    origin: Selector,
    n: int | None,
    lags: Iterable[int] | None,
    seed: int | None,
    at: dict[str, Any],
) -> xr.Dataset:
    """Observed and simulated events around an origin, with their residuals."""
    (chosen, site), (wanted, lags) = neighbourhood(estimate, origin), checked_lags(estimate, lags)
    events, day = (
        event_model(estimate, chosen, lags, at),
        int(lags.searchsorted(0)),
    )
    observed = _observed_events(estimate.data, chosen, site, lags)
    n = len(observed) if n is None else n
    check_draws(n, 1, len(lags), len(chosen))
    rng = np.random.default_rng(check_seed(seed))
    tables = [
        xr.Dataset(
            {
                name: on_sites(estimate, x, chosen, {"lag": lags}).assign_attrs(long_name=name)
                for name, x in (
                    ("value", fields),
                    ("residual", events.residuals(fields, site, day)),
                )
            },
            {EVENT: np.arange(len(fields))},
        )
        for fields in (observed, events.draw(site, day, n, laplace_level(estimate, None), rng))
    ]
    source = xr.Variable("source", ["observed", "simulated"])
    table = xr.concat(tables, source, data_vars="all", join="outer").sel(lag=wanted)
    apart = np.linalg.norm(events.points - events.points[site], axis=1)
    distance = on_sites(estimate, apart[None, None], chosen, {"lag": [0]})[0, 0].variable
    distance.attrs = {"units": estimate.settings["units"]}
    return table.assign_coords(distance=distance)


def _observed_events(
    source: ConditionalData, chosen: np.ndarray, site: int, lags: np.ndarray
) -> np.ndarray:
    """The observed events around the exceedances at one site, along (event, lag, site).

    They are on the Laplace scale.
    """
    uniform = uniform_ranks(source.selection.sign * source.sites.series(source.series, chosen))
    step = source.daily.step
    wanted = step[uniform[site] > source.selection.quantile, None] + lags
    if not len(wanted):
        raise InputError("The origin has no exceedances. Choose another site.")
    time = np.searchsorted(step, wanted).clip(max=len(step) - 1)
    return np.where((step[time] == wanted)[..., None], to_laplace(uniform).T[time], np.nan)


def _binned(
    distance: np.ndarray, empirical: np.ndarray, fitted: np.ndarray, bins: Any
) -> xr.Dataset:
    edges = np.histogram_bin_edges(distance[distance > 0], bins)
    index = np.where(distance > 0, np.searchsorted(edges[1:-1], distance, side="right"), -1)
    inside = (distance == 0) | ((distance >= edges[0]) & (distance <= edges[-1]))
    inside &= ~np.isnan(empirical).any(axis=1)
    groups = [np.flatnonzero(inside & (index == k)) for k in np.unique(index[inside])]
    band = np.array([np.quantile(empirical[own], _BAND, axis=0) for own in groups])
    columns = {
        "empirical": [empirical[own].mean(axis=0) for own in groups],
        "fitted": [fitted[own].mean(axis=0) for own in groups],
        "lower": band[:, 0],
        "upper": band[:, 1],
    }
    table = xr.Dataset({name: (("distance", "lag"), np.array(v)) for name, v in columns.items()})
    table["n_pairs"] = "distance", [len(own) for own in groups]
    return table.assign_coords(distance=[distance[own].mean() for own in groups])
