"""The sites and days that a simulation covers, and the labels of its fields."""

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


def event_size_doubts(
    source: ConditionalData, chosen: np.ndarray, days: int, quantile: float, fitted: float
) -> list[Doubt]:
    """Whether an observed event at these sites and days has as many exceedances as `fitted`."""
    uniform = uniform_ranks(source.selection.sign * source.sites.series(source.series, chosen))
    by_day = np.where(np.isnan(uniform).any(axis=0), np.nan, (uniform > quantile).sum(axis=0))
    step = source.daily.step
    starts = np.flatnonzero(step[days - 1 :] - step[: max(len(step) - days + 1, 0)] == days - 1)
    counts = np.nan_to_num(by_day[starts[:, None] + np.arange(days)].sum(axis=1))
    if len(np.unique(source.daily.season_number[starts[counts > 0]])) < MIN_YEARS_OF_RECORD:
        return []
    terms = np.array([counts - fitted * (counts > 0), counts > 0])
    gap, pvalue = mean_and_pvalue(*year_sums(terms, source.daily.season_number[starts]))
    # The fit follows the record's chance errors, so this p-value is already too large.
    if not pvalue < 0.05 or abs(np.log((fitted + gap) / fitted)) < np.log(_MIN_SIZE_RATIO):
        return []
    finding = (
        f"In the model, {fitted:.3g} points exceed in an average event, and in the record "
        f"{fitted + gap:.3g}. The model has too {'few' if gap < 0 else 'many'} small, isolated "
        "events, so means over all events and their probability are off."
    )
    advice = "Prefer results that are given an extreme at one site, as simulate() and chi() are."
    return [Doubt("event_size_misfit", finding, advice)]


# The mean size of events matters if it is off by this factor.
_MIN_SIZE_RATIO = 1.25


#: A simulated cluster is followed this many days on each side of its peak, at most.
MAX_HALF_WINDOW = 120
_MIN_ACCEPTANCE, _FIRST_PROPOSALS = 1e-3, 200_000
# The share of clusters that may outlast the season without a doubt.
_MAX_ENDLESS = 0.05
_ENDLESS = Doubt(
    "endless_spells",
    "Many simulated spells outlast the season: the fit is too persistent for this.",
    "Trust the empirical periods more, or fit anomalies in longer blocks, with days=.",
    advises=["days"],
)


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
    lengths, level = labelled("days", days), laplace_level(estimate, quantile)
    half = min(int(estimate.settings["days_per_year"]) - 1, MAX_HALF_WINDOW)
    for length in lengths.values.ravel().tolist():
        check_integer("days", length, 1, half + 1)
    check_integer("run_length", run_length, 1)
    check_draws(n, 100)
    chosen = np.flatnonzero(estimate.usable)[:1] if sites is None else located(estimate, sites)
    doubts = extrapolation_doubts(estimate, chosen)
    lags = np.arange(1, 2 * half + 2) // 2 * (-1) ** np.arange(1, 2 * half + 2)
    window = event_model(estimate, chosen, lags, at).window()
    longest, years = _observed(
        estimate.data, None if sites is None else chosen, quantile, run_length
    )
    counts = _simulated(window, level, run_length, n, check_seed(seed))
    share = lengths.copy(data=np.cumsum(counts[::-1])[::-1][lengths.values] / n)
    seen = lengths.copy(data=(longest >= lengths.values[..., None]).sum(axis=-1))
    if counts[half + 1 :].sum() > _MAX_ENDLESS * n:
        doubts.append(_ENDLESS)
    announce(doubts)
    with np.errstate(divide="ignore"):
        period = years / (len(longest) * share)
        coords = {
            "stderr": period * np.sqrt((1 - share) / (n * share)),
            "empirical": years / seen,
        }
    period = period.assign_coords(coords).assign_coords(clusters_per_year=len(longest) / years)
    period = period.rename("return_period").assign_attrs(long_name="return period", units="year")
    return carrying(period, doubts)


def _simulated(window: Window, level: float, run_length: int, n: int, seed: int) -> np.ndarray:
    """How many of `n` simulated clusters have a longest run of each length."""
    rng = np.random.default_rng(seed)
    counts, proposed = draw_spells(window, level, run_length, n, _FIRST_PROPOSALS, rng)
    if (accepted := counts.sum()) < _MIN_ACCEPTANCE * proposed:
        raise InputError(
            f"Rejection sampling accepted {accepted} of {proposed:,} proposals, so it was stopped. "
            "These sites hardly ever exceed together: choose fewer, or closer ones."
        )
    return counts + draw_spells(window, level, run_length, n - accepted, 2**62, rng)[0]


def _observed(
    source: ConditionalData, joint: np.ndarray | None, quantile: float, run_length: int
) -> tuple[np.ndarray, float]:
    """The longest run of each cluster, and the years watched: at each site, or at some jointly."""
    key = None if joint is None else tuple(joint), quantile, run_length
    if key not in source.clusters:  # Every replicate asks for the same.
        own = [tile.own for tile in source.plan.tiles] if joint is None else [joint]
        rule = (
            source.selection.sign,
            source.daily.calendar(),
            quantile,
            run_length,
            joint is not None,
        )
        task = dask.delayed(functools.partial(_clusters, *rule))
        series = tile_series(source.series.data, [Tile(sites, len(sites)) for sites in own])
        found = compute("Clusters", *(task(raw) for raw in series))
        longest, watched = zip(*found, strict=True)
        source.clusters[key] = np.concatenate(longest), sum(watched)
    if not len(source.clusters[key][0]):
        raise InputError(
            f"The record has no exceedances of quantile={quantile:g} at these sites together, so "
            "the rate of clusters is unknown. Lower it, or choose fewer sites."
        )
    return source.clusters[key]


def _clusters(
    sign: float, daily: Daily, quantile: float, run_length: int, joint: bool, raw: np.ndarray
) -> tuple[np.ndarray, float]:
    uniform = uniform_ranks(sign * raw)
    uniform = uniform.min(axis=0, keepdims=True) if joint else uniform
    above = np.ascontiguousarray(uniform > quantile)
    years = daily.years_observed(~np.isnan(uniform)).sum()
    return longest_spells(above, daily.step, run_length), float(years)
