"""Simulated fields around an extreme, and means over them (Simpson and Wadsworth, 3.3, 3.4)."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.doubts import event_size_doubts
from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.scales import laplace_level
from dxtreme.conditional.simulation.domain import (
    EVENT,
    checked_lags,
    event_model,
    extrapolation_doubts,
    located,
    neighbourhood,
    on_sites,
)
from dxtreme.conditional.simulation.events import EventModel
from dxtreme.data.selection import Selector
from dxtreme.doubts import announce, carrying
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.inference.draws import check_draws, seed_at

_BATCH_VALUES = 2**20


def simulate(
    estimate: ConditionalEstimate,
    n: int,
    origin: Selector,
    quantile: float | None,
    seed: int | None,
    lags: Iterable[int] | None,
    at: dict[str, Any],
) -> xr.DataArray:
    """Events on the Laplace scale, given that the origin exceeds a quantile at lag 0."""
    level = laplace_level(estimate, quantile)
    rng = np.random.default_rng(seed_at(seed, at))
    chosen, site = neighbourhood(estimate, origin)
    wanted, drawn = checked_lags(estimate, lags)
    check_draws(n, 1, len(drawn), len(chosen))
    events = event_model(estimate, chosen, drawn, at)
    day = np.searchsorted(drawn, 0)
    fields = [events.draw(site, day, size, level, rng) for size in _batches(n, events)]
    labelled = on_sites(estimate, np.concatenate(fields), chosen, {"lag": drawn})
    return labelled.sel(lag=wanted).rename("simulated")


def expectation(
    estimate: ConditionalEstimate,
    g: Callable[[xr.DataArray], Any],
    quantile: float,
    n: int,
    seed: int | None,
    sites: Sequence[Selector] | None,
    days: int | None,
    batched: bool,
    at: dict[str, Any],
) -> xr.DataArray:
    """The mean of `g` given an extreme anywhere in a domain, by importance sampling."""
    days = estimate.settings["days"] if days is None else days
    check_draws(n, 2)
    check_integer("days", days, 1)
    level, rng = laplace_level(estimate, quantile), np.random.default_rng(check_seed(seed))
    chosen = np.flatnonzero(estimate.usable) if sites is None else located(estimate, sites)
    events = event_model(estimate, chosen, np.arange(days), at)
    found, weights = [], []
    for size in _batches(n, events):
        origins = rng.integers(len(chosen), size=size), rng.integers(days, size=size)
        fields = events.draw(*origins, size, level, rng)
        weights.append(1 / np.maximum((fields > level).sum(axis=(1, 2)), 1))
        found.append(_applied(g, on_sites(estimate, fields, chosen, {"day": events.lags}), batched))
    outcome, weight = xr.concat(found, EVENT), xr.DataArray(np.concatenate(weights), dims=EVENT)
    share = weight / weight.sum()
    mean = (outcome * share).sum(EVENT, skipna=False)
    error = ((share * (outcome - mean)) ** 2).sum(EVENT, skipna=False) ** 0.5
    chance = min(len(chosen) * days * (1 - quantile) * float(weight.mean()), 1.0)
    doubts = extrapolation_doubts(estimate, chosen)
    if estimate.source is not None and not estimate.covariates:
        doubts += event_size_doubts(estimate.data, chosen, days, quantile, 1 / float(weight.mean()))
    announce(doubts)
    mean = mean.assign_coords(stderr=error.variable, probability=chance)
    return carrying(mean.drop_attrs(deep=False).rename("expectation"), doubts)


def _batches(n: int, events: EventModel) -> Iterator[int]:
    size = max(1, _BATCH_VALUES // (len(events.lags) * len(events.points)))
    return (min(size, n - done) for done in range(0, n, size))


def _applied(g: Any, fields: xr.DataArray, batched: bool) -> xr.DataArray:
    if batched:
        if EVENT not in getattr(found := g(fields), "dims", ()):
            raise InputError("With batched=True, g must keep the dimension 'event'.")
        return found.astype(float)
    first = fields[0]
    found = [g(first.copy(deep=False, data=field)) for field in fields.values]
    like = xr.DataArray(found[0]).expand_dims({EVENT: len(found)})
    return like.copy(data=np.array(found, float))
