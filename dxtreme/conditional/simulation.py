"""What follows from a conditional fit by simulation: events, means over them, and spells.

These are sections 3.3, 3.4 and 4.6 of Simpson and Wadsworth. An array `chosen` has the numbers of
the sites that a simulation covers.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.conditional.data import ConditionalData, placement
from dxtreme.conditional.estimate import LAPLACE, ConditionalEstimate, indexed, laplace_level
from dxtreme.conditional.model import EventModel
from dxtreme.data.daily import Daily
from dxtreme.data.selection import Selector, locate
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.empirical.checks import MIN_YEARS_OF_RECORD
from dxtreme.empirical.sampling import mean_and_pvalue, year_sums
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.kernels.conditional import Window, draw_spells, longest_spells
from dxtreme.margins.ranks import uniform_ranks
from dxtreme.parallel.scheduler import compute
from dxtreme.parallel.tiles import Tile, tile_series

EVENT = "event"
#: One simulation factorises the correlations of so many sites, at most.
MAX_SITES = 3000
#: A simulated cluster is followed this many days on each side of its peak, at most.
MAX_HALF_WINDOW = 120
_BATCH_VALUES = 2**20
# The mean size of events matters if it is off by this factor.
_MIN_SIZE_RATIO = 1.25
# Rejection sampling is stopped if it accepts a smaller share of its first proposals.
_MIN_ACCEPTANCE = 1e-3
_FIRST_PROPOSALS = 200_000
_UNLIMITED = 2**62
# The share of clusters that may outlast the season without a doubt.
_MAX_ENDLESS = 0.05
_ENDLESS = Doubt(
    "endless_spells",
    "Many simulated spells outlast the season: the fit is too persistent for this.",
    "Trust the empirical periods more, or fit anomalies in longer blocks, with days=.",
    advises=["days"],
)


def checked_lags(
    estimate: ConditionalEstimate, lags: Iterable[int] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The lags that were asked for, and the same sorted and with lag 0 among them."""
    days = estimate.spec.days
    wanted = np.arange(1 - days, days) if lags is None else np.array(list(lags))
    if wanted.dtype.kind not in "iu" or wanted.ndim != 1:
        raise InputError(f"lags are whole numbers of days, such as (0, 1, 2), not {lags!r}.")
    return wanted, np.union1d(wanted, 0)


def _located(estimate: ConditionalEstimate, sites: Sequence[Selector] | Selector) -> np.ndarray:
    """The numbers of the usable sites that some selectors name."""
    selectors = [sites] if isinstance(sites, Mapping) else list(sites)
    found = [locate(estimate.inputs, estimate.sites, each, estimate.usable) for each in selectors]
    if not found or len(set(found)) < len(found):
        raise InputError("sites must list one site or more, and none twice.")
    return np.array(found)


def neighbourhood(estimate: ConditionalEstimate, origin: Selector) -> tuple[np.ndarray, int]:
    """The numbers of the sites within `max_distance` of an origin, and its place among them."""
    sites = estimate.sites
    (number,) = _located(estimate, [origin])
    distance = np.linalg.norm(sites.points - sites.points[number], axis=1)
    chosen = np.flatnonzero(estimate.usable & (distance <= sites.reach(estimate.spec.max_distance)))
    return chosen, int(np.searchsorted(chosen, number))


def _distance_doubts(estimate: ConditionalEstimate, chosen: np.ndarray) -> list[Doubt]:
    """A doubt if these sites are further apart than any that the fit saw together."""
    points = estimate.sites.points[chosen]
    widest = max(np.linalg.norm(points - point, axis=1).max() for point in points)
    max_distance = estimate.spec.max_distance
    if widest <= estimate.sites.reach(max_distance):
        return []
    finding = (
        f"These sites are up to {widest:.4g} apart, so the fit is extrapolated beyond its "
        f"max_distance of {max_distance:.4g}."
    )
    advice = "Fit again with a longer max_distance=."
    return [Doubt("beyond_max_distance", finding, advice, advises=["max_distance"])]


def event_model(
    estimate: ConditionalEstimate, chosen: np.ndarray, lags: np.ndarray, at: dict[str, Any]
) -> EventModel:
    """The fitted model at given covariates, laid over some sites and lags."""
    if len(chosen) > MAX_SITES:
        raise InputError(f"A simulation takes up to {MAX_SITES:,} sites. Choose some with sites=.")
    points = placement(estimate.sites, estimate.usable, estimate.spec.model)[chosen]
    return EventModel(estimate.model_at(at), points, lags)


def on_sites(
    estimate: ConditionalEstimate, fields: np.ndarray, chosen: np.ndarray, days: dict[str, Any]
) -> xr.DataArray:
    """Label fields along (event, day, site), in the smallest box of the grid that holds the sites.

    `days` has the name of the second dimension, with its labels.
    """
    sites = estimate.sites
    grid = estimate.inputs["usable"].transpose(*sites.dims)
    position = list(np.unravel_index(chosen, sites.shape))
    if len(chosen) < estimate.usable.sum():
        grid = indexed(grid, sites.dims)
        for axis, dim in enumerate(sites.dims):
            kept, position[axis] = np.unique(position[axis], return_inverse=True)
            grid = grid.isel({dim: kept})
    values = np.full((*fields.shape[:2], *grid.shape), np.nan)
    values[:, :, *position] = fields  # type: ignore[index]
    coords = {**sites.coords_of(grid), **days}
    return xr.DataArray(values, coords, (EVENT, *days, *sites.dims), attrs=LAPLACE)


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
    simulated = on_sites(estimate, np.concatenate(fields), chosen, {"lag": drawn})
    return simulated.sel(lag=wanted).rename("simulated")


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
    if days is None:
        days = estimate.spec.days
    check_draws(n, 2)
    check_integer("days", days, 1)
    level = laplace_level(estimate, quantile)
    rng = np.random.default_rng(check_seed(seed))
    chosen = np.flatnonzero(estimate.usable) if sites is None else _located(estimate, sites)
    events = event_model(estimate, chosen, np.arange(days), at)

    # Each event is drawn given an extreme at a random point. One with k extreme points can arise
    # in k ways, so it gets the weight 1 / k.
    outcomes = []
    weights = []
    for size in _batches(n, events):
        site = rng.integers(len(chosen), size=size)
        day = rng.integers(days, size=size)
        fields = events.draw(site, day, size, level, rng)
        weights.append(1 / np.maximum((fields > level).sum(axis=(1, 2)), 1))
        labelled_fields = on_sites(estimate, fields, chosen, {"day": events.lags})
        outcomes.append(_apply(g, labelled_fields, batched))
    outcome = xr.concat(outcomes, EVENT)
    weight = xr.DataArray(np.concatenate(weights), dims=EVENT)
    share = weight / weight.sum()
    mean = (outcome * share).sum(EVENT, skipna=False)
    error = ((share * (outcome - mean)) ** 2).sum(EVENT, skipna=False) ** 0.5
    mean_weight = float(weight.mean())
    chance = min(len(chosen) * days * (1 - quantile) * mean_weight, 1.0)

    doubts = _distance_doubts(estimate, chosen)
    if estimate.source is not None and not estimate.covariates:
        doubts += _event_size_doubts(estimate.data, chosen, days, quantile, 1 / mean_weight)
    announce(doubts)
    mean = mean.assign_coords(stderr=error.variable, probability=chance)
    return carrying(mean.drop_attrs(deep=False).rename("expectation"), doubts)


def _batches(n: int, events: EventModel) -> Iterator[int]:
    """The sizes of the batches in which `n` events are drawn."""
    size = max(1, _BATCH_VALUES // (len(events.lags) * len(events.points)))
    return (min(size, n - done) for done in range(0, n, size))


def _apply(g: Callable[[xr.DataArray], Any], fields: xr.DataArray, batched: bool) -> xr.DataArray:
    """The user's function of each event, along ``event``."""
    if batched:
        found = g(fields)
        if EVENT not in getattr(found, "dims", ()):
            raise InputError("With batched=True, g must keep the dimension 'event'.")
        return found.astype(float)
    # Reusing the labels of one event is far faster than selecting each.
    first = fields[0]
    found = [g(first.copy(deep=False, data=field)) for field in fields.values]
    like = xr.DataArray(found[0]).expand_dims({EVENT: len(found)})
    return like.copy(data=np.array(found, float))


def _event_size_doubts(
    source: ConditionalData, chosen: np.ndarray, days: int, quantile: float, fitted: float
) -> list[Doubt]:
    """Whether an observed event at these sites and days has as many exceedances as `fitted`."""
    uniform = source.uniform_at(chosen)
    by_day = np.where(np.isnan(uniform).any(axis=0), np.nan, (uniform > quantile).sum(axis=0))
    # Every unbroken run of so many days is a window. One with a missing value counts as no event.
    step = source.daily.step
    last_days = step[days - 1 :]
    starts = np.flatnonzero(last_days - step[: len(last_days)] == days - 1)
    size = np.nan_to_num(by_day[starts[:, None] + np.arange(days)].sum(axis=1))
    is_event = size > 0
    season = source.daily.season_number[starts]
    if len(np.unique(season[is_event])) < MIN_YEARS_OF_RECORD:
        return []
    surplus, n_events = year_sums(np.array([size - fitted * is_event, is_event]), season)
    gap, pvalue = mean_and_pvalue(surplus, n_events)
    observed = fitted + gap
    # The fit follows the record's chance errors, so this p-value is already too large.
    if not pvalue < 0.05 or abs(np.log(observed / fitted)) < np.log(_MIN_SIZE_RATIO):
        return []
    finding = (
        f"In the model, {fitted:.3g} points exceed in an average event, and in the record "
        f"{observed:.3g}. The model has too {'few' if gap < 0 else 'many'} small, isolated "
        "events, so means over all events and their probability are off."
    )
    advice = "Prefer results that are given an extreme at one site, as simulate() and chi() are."
    return [Doubt("event_size_misfit", finding, advice)]


def spell_return_period(
    estimate: ConditionalEstimate,
    days: Any,
    quantile: float,
    sites: Sequence[Selector] | None,
    run_length: int,
    n: int,
    seed: int | None,
    at: dict[str, Any],
) -> xr.DataArray:
    """One over the observed rate of clusters times the simulated share with a long enough run."""
    lengths = labelled("days", days)
    level = laplace_level(estimate, quantile)
    half = min(int(estimate.spec.days_per_year) - 1, MAX_HALF_WINDOW)
    for length in lengths.values.ravel().tolist():
        check_integer("days", length, 1, half + 1)
    check_integer("run_length", run_length, 1)
    check_draws(n, 100)
    joint = None if sites is None else _located(estimate, sites)
    # The model is the same at every site, so one stands for all.
    chosen = np.flatnonzero(estimate.usable)[:1] if joint is None else joint
    window = event_model(estimate, chosen, _outward_lags(half), at).window()
    longest, years = _observed_clusters(estimate.data, joint, quantile, run_length)
    counts = _simulated_clusters(window, level, run_length, n, check_seed(seed))

    doubts = _distance_doubts(estimate, chosen)
    if counts[half + 1 :].sum() > _MAX_ENDLESS * n:
        doubts.append(_ENDLESS)
    announce(doubts)

    at_least = np.cumsum(counts[::-1])[::-1]
    share = lengths.copy(data=at_least[lengths.values] / n)
    n_observed = lengths.copy(data=(longest >= lengths.values[..., None]).sum(axis=-1))
    with np.errstate(divide="ignore"):
        period = years / (len(longest) * share)
        stderr = period * np.sqrt((1 - share) / (n * share))
        empirical = years / n_observed
    period = period.assign_coords(
        stderr=stderr, empirical=empirical, clusters_per_year=len(longest) / years
    )
    period = period.rename("return_period").assign_attrs(long_name="return period", units="year")
    return carrying(period, doubts)


def _outward_lags(half: int) -> np.ndarray:
    """The lags 0, 1, -1, 2, -2, ... up to `half`, which is the order in which days are drawn."""
    lags = [0]
    for lag in range(1, half + 1):
        lags += [lag, -lag]
    return np.array(lags)


def _simulated_clusters(
    window: Window, level: float, run_length: int, n: int, seed: int
) -> np.ndarray:
    """How many of `n` simulated clusters have a longest run of each length."""
    rng = np.random.default_rng(seed)
    counts, proposed = draw_spells(window, level, run_length, n, _FIRST_PROPOSALS, rng)
    accepted = counts.sum()
    if accepted < _MIN_ACCEPTANCE * proposed:
        raise InputError(
            f"Rejection sampling accepted {accepted} of {proposed:,} proposals, so it was stopped. "
            "These sites hardly ever exceed together: choose fewer, or closer ones."
        )
    rest, _ = draw_spells(window, level, run_length, n - accepted, _UNLIMITED, rng)
    return counts + rest


def _observed_clusters(
    source: ConditionalData, joint: np.ndarray | None, quantile: float, run_length: int
) -> tuple[np.ndarray, float]:
    """The longest run of each observed cluster, and the years watched.

    On an extreme day all the `joint` sites exceed. Without those, each site has its own clusters,
    and the years are summed over the sites.
    """
    key = (None if joint is None else tuple(joint), quantile, run_length)
    if key not in source.clusters:  # Every replicate asks for the same.
        groups = [tile.own for tile in source.plan.tiles] if joint is None else [joint]
        series = tile_series(source.series.data, [Tile(sites, len(sites)) for sites in groups])
        find = functools.partial(
            _find_clusters,
            sign=source.selection.sign,
            daily=source.daily.calendar(),
            quantile=quantile,
            run_length=run_length,
            jointly=joint is not None,
        )
        task = dask.delayed(find)
        runs, watched = zip(*compute("Clusters", *(task(raw) for raw in series)), strict=True)
        source.clusters[key] = np.concatenate(runs), sum(watched)
    longest, years = source.clusters[key]
    if not len(longest):
        raise InputError(
            f"The record has no exceedances of quantile={quantile:g} at these sites together, so "
            "the rate of clusters is unknown. Lower it, or choose fewer sites."
        )
    return longest, years


def _find_clusters(
    raw: np.ndarray, sign: float, daily: Daily, quantile: float, run_length: int, jointly: bool
) -> tuple[np.ndarray, float]:
    uniform = uniform_ranks(sign * raw)
    if jointly:
        uniform = uniform.min(axis=0, keepdims=True)
    above = np.ascontiguousarray(uniform > quantile)
    years = daily.years_observed(~np.isnan(uniform)).sum()
    return longest_spells(above, daily.step, run_length), float(years)
