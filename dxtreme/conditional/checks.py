"""A conditional fit against its data (Simpson and Wadsworth, 4.1 to 4.3), and its doubts."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.conditional.data import ConditionalData
from dxtreme.conditional.estimate import ConditionalEstimate, laplace_level
from dxtreme.conditional.model import distance_in, model_chi
from dxtreme.conditional.simulation import (
    EVENT,
    checked_lags,
    event_model,
    neighbourhood,
    on_sites,
)
from dxtreme.data.daily import Daily
from dxtreme.data.selection import Selector
from dxtreme.data.space.sites import offsets
from dxtreme.data.time.coverage import COVERAGE, coverage_doubts
from dxtreme.doubts import Doubt, carried_by
from dxtreme.empirical.checks import (
    MIN_YEARS_OF_RECORD,
    common_trend,
    quantile_on_ties,
    short_record,
    typical_years,
)
from dxtreme.empirical.coefficients import chi
from dxtreme.empirical.sampling import (
    SitePairs,
    distance_classes,
    excerpt_size,
    mean_and_pvalue,
    some_pairs,
    some_sites,
    year_sums,
)
from dxtreme.errors import InputError, check_seed
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.parameters import labelled, specs_of, with_specs
from dxtreme.inference.optimisation.tabulation import converged, search_doubts
from dxtreme.margins.ranks import to_laplace
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.parallel.pairs import PAIR, check_bins

# The quantiles of the pairs' estimates that `check_chi` gives for each bin.
_BAND = [0.025, 0.975]
# A gap in chi that matters. The model's few parameters miss the chi of a Gaussian field by up to
# 0.12, which is as good a fit as it gives.
_MIN_GAP = 0.15
_SIGNIFICANCE = 0.01
# With formulas, the fitted chi is the mean over the covariates of so many days.
_COVARIATE_DAYS = 8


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
    quantile = labelled("quantile", estimate.spec.quantile if quantile is None else quantile)
    to_level = np.vectorize(functools.partial(laplace_level, estimate), [float])
    level = quantile.copy(data=to_level(quantile.values))
    if direction is None:
        direction = -specs_of(model)["angle"]  # The axis that the model does not stretch.
    direction = labelled("direction", direction)
    distance = labelled("distance", distance)
    found = xr.apply_ufunc(
        model_chi,
        distance * np.cos(direction),
        distance * np.sin(direction),
        labelled("lag", lag),
        level,
        kwargs={"model": model},
        keep_attrs=False,
    )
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
    spec = estimate.spec
    model = estimate.model_at(at)
    level = laplace_level(estimate, quantile)
    quantile = quantile or spec.quantile
    lags = np.arange(spec.days) if lags is None else checked_lags(estimate, lags)[0]
    table = chi(
        estimate.data.series,
        quantile,
        lags=np.union1d(lags, -lags),
        max_distance=spec.max_distance,
        metric=spec.metric,
        by=None,
        same_site=True,
        minima=spec.minima,
    )
    # The model is symmetric in time, so each pair counts in both of its orders.
    by_pair = table["chi"].transpose(PAIR, "lag")
    empirical = (by_pair.sel(lag=lags).values + by_pair.sel(lag=-lags).values) / 2
    # The fitted chi is slow, and depends on the model's own distance alone.
    distance = distance_in(model, table.east.values, table.north.values)
    distinct, which = np.unique(distance.astype("f4"), return_inverse=True)
    isotropic = with_specs(model, ratio=1, angle=0)
    fitted = model_chi(distinct[:, None].astype(float), 0.0, lags, level, isotropic)
    result = _binned(distance, empirical, fitted[which], bins)
    result["distance"].attrs = table["distance"].attrs
    return result.assign_coords(lag=lags, quantile=quantile)


def _binned(
    distance: np.ndarray, empirical: np.ndarray, fitted: np.ndarray, bins: Any
) -> xr.Dataset:
    """Means of chi along (pair, lag) in bins of distance. The distance 0 has a bin of its own."""
    edges = np.histogram_bin_edges(distance[distance > 0], bins)
    index = np.where(distance > 0, np.searchsorted(edges[1:-1], distance, side="right"), -1)
    inside = (distance == 0) | ((distance >= edges[0]) & (distance <= edges[-1]))
    inside &= ~np.isnan(empirical).any(axis=1)
    groups = [np.flatnonzero(inside & (index == k)) for k in np.unique(index[inside])]
    band = np.array([np.quantile(empirical[pairs], _BAND, axis=0) for pairs in groups])
    columns = {
        "empirical": [empirical[pairs].mean(axis=0) for pairs in groups],
        "fitted": [fitted[pairs].mean(axis=0) for pairs in groups],
        "lower": band[:, 0],
        "upper": band[:, 1],
    }
    table = xr.Dataset({name: (("distance", "lag"), np.array(v)) for name, v in columns.items()})
    table["n_pairs"] = "distance", [len(pairs) for pairs in groups]
    return table.assign_coords(distance=[distance[pairs].mean() for pairs in groups])


def check_events(
    estimate: ConditionalEstimate,
    origin: Selector,
    n: int | None,
    lags: Iterable[int] | None,
    seed: int | None,
    at: dict[str, Any],
) -> xr.Dataset:
    """Observed and simulated events around an origin, with their residuals."""
    chosen, site = neighbourhood(estimate, origin)
    wanted, drawn = checked_lags(estimate, lags)
    day = int(drawn.searchsorted(0))
    events = event_model(estimate, chosen, drawn, at)
    observed = _observed_events(estimate.data, chosen, site, drawn)
    if n is None:
        n = len(observed)
    check_draws(n, 1, len(drawn), len(chosen))
    rng = np.random.default_rng(check_seed(seed))
    simulated = events.draw(site, day, n, laplace_level(estimate, None), rng)

    def tabulated(fields: np.ndarray) -> xr.Dataset:
        arrays = {"value": fields, "residual": events.residuals(fields, site, day)}
        variables = {
            name: on_sites(estimate, values, chosen, {"lag": drawn}).assign_attrs(long_name=name)
            for name, values in arrays.items()
        }
        return xr.Dataset(variables, {EVENT: np.arange(len(fields))})

    source = xr.Variable("source", ["observed", "simulated"])
    tables = [tabulated(observed), tabulated(simulated)]
    table = xr.concat(tables, source, data_vars="all", join="outer").sel(lag=wanted)
    apart = np.linalg.norm(events.points - events.points[site], axis=1)
    distance = on_sites(estimate, apart[None, None], chosen, {"lag": [0]})[0, 0].variable
    distance.attrs = {"units": estimate.spec.units}
    return table.assign_coords(distance=distance)


def _observed_events(
    source: ConditionalData, chosen: np.ndarray, site: int, lags: np.ndarray
) -> np.ndarray:
    """The observed events around the exceedances at one site, along (event, lag, site).

    They are on the Laplace scale.
    """
    uniform = source.uniform_at(chosen)
    step = source.daily.step
    peaks = step[uniform[site] > source.selection.quantile]
    if not len(peaks):
        raise InputError("The origin has no exceedances. Choose another site.")
    fields = _on_days(to_laplace(uniform), step, peaks[:, None] + lags)
    return np.moveaxis(fields, 0, -1)


def _on_days(values: np.ndarray, step: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Values along (site, time) on the `wanted` day numbers; NaN on days that `step` lacks."""
    position = np.searchsorted(step, wanted).clip(max=len(step) - 1)
    return np.where(step[position] == wanted, values[:, position], np.nan)


def doubts_without_data(estimate: ConditionalEstimate) -> list[Doubt]:
    """The doubts about the search, for a fit from a store of format 1, which kept none."""
    return search_doubts(estimate.variables)


def conditional_doubts(estimate: ConditionalEstimate) -> list[Doubt]:
    """The doubts of a new fit: about its record, its search, and how well it fits."""
    source = estimate.data
    return [
        *carried_by(source.daily.series),
        *source.doubts,
        *_coverage_doubts(source),
        *search_doubts(estimate.variables),
        *_excerpt_doubts(estimate),
    ]


def _coverage_doubts(source: ConditionalData) -> list[Doubt]:
    function = functools.partial(_coverage, daily=source.daily.calendar())
    outputs = {name: ((), dtype) for name, dtype in COVERAGE.items()}
    found = map_sites(function, {"values": source.series}, source.sites.dims, outputs, {})
    return coverage_doubts(xr.Dataset(found).compute())


def _coverage(data: Arrays, daily: Daily) -> dict[str, np.ndarray]:
    return daily.coverage(~np.isnan(data["values"]))


class _Excerpt(NamedTuple):
    """The ranks of a few sites and of some pairs that they are in, along (site or pair, time)."""

    sites: np.ndarray
    pairs: SitePairs
    first: np.ndarray
    second: np.ndarray


def _excerpt(estimate: ConditionalEstimate) -> _Excerpt:
    source = estimate.data
    chosen = some_sites(estimate.usable, excerpt_size(len(source.daily.step)))
    limits = (source.sites.coincident, source.plan.reach)
    pairs = some_pairs(source.sites.points, np.flatnonzero(estimate.usable), chosen, limits)
    numbers = np.union1d(chosen, pairs.second)
    uniform = source.uniform_at(numbers)
    return _Excerpt(
        sites=uniform[numbers.searchsorted(chosen)],
        pairs=pairs,
        first=uniform[numbers.searchsorted(pairs.first)],
        second=uniform[numbers.searchsorted(pairs.second)],
    )


def _excerpt_doubts(estimate: ConditionalEstimate) -> list[Doubt]:
    """What a few sites and their neighbours show about the record, and about the model."""
    daily = estimate.data.daily
    quantile = estimate.spec.quantile
    excerpt = _excerpt(estimate)
    advice = "Remove the trend from the data first, and read the results as those of anomalies."
    found = common_trend(excerpt.sites, daily.season // 12, advice)

    present = ~np.isnan(excerpt.sites)
    years = typical_years(present, daily.season_number)
    if years < MIN_YEARS_OF_RECORD:
        found += short_record(years, "rates of spells and standard errors are unreliable")

    n_exceeding = (excerpt.sites > quantile).sum(axis=1)
    ties = quantile_on_ties(n_exceeding, present.sum(axis=1, keepdims=True), quantile)
    found += ties
    # A level that ties have moved biases the empirical chi too, so that cannot judge the model.
    if not ties and converged(estimate):
        found += _dependence_misfit(estimate, excerpt)
    return found


def _dependence_misfit(estimate: ConditionalEstimate, excerpt: _Excerpt) -> list[Doubt]:
    """The doubt about the largest clear gap between the fitted and the empirical chi."""
    cases = _terms_by_distance(estimate, excerpt) | _terms_by_lag(estimate, excerpt)
    if not cases:
        return []
    by_year = year_sums(np.array(list(cases.values())), estimate.data.daily.season_number)
    n, both, expected = np.moveaxis(by_year, 1, 0)
    gap, pvalue = mean_and_pvalue(both - expected, n)
    clear_gap = np.where(pvalue < _SIGNIFICANCE / len(cases), np.abs(gap), 0)
    worst = clear_gap.argmax()
    if clear_gap[worst] <= _MIN_GAP:
        return []
    fitted = expected[worst].sum() / n[worst].sum()
    empirical = both[worst].sum() / n[worst].sum()
    finding = (
        f"The fitted dependence departs from the empirical one: at {list(cases)[worst]} the fitted "
        f"chi is {fitted:.2f} and that of the data {empirical:.2f}. The fit "
        f"{'understates' if gap[worst] > 0 else 'overstates'} joint risk there."
    )
    advice = (
        "Free the parameters that are fixed, raise quantile=, or keep one season with months=. "
        "The fit's check_chi() shows every distance and lag."
    )
    advises = ["check_chi", "model", "quantile", "months"]
    return [Doubt("dependence_misfit", finding, advice, advises=advises)]


def _terms_by_distance(estimate: ConditionalEstimate, excerpt: _Excerpt) -> dict[str, np.ndarray]:
    """The `_chi_terms` of two sites on one day, for a few classes of distance in words."""
    pairs = excerpt.pairs
    if not len(pairs.first):
        return {}
    sites = estimate.data.sites
    east, north = offsets(sites.points[pairs.first], sites.points[pairs.second])
    fitted = _mean_chi(estimate, east, north, np.zeros(len(east)))
    classes = distance_classes(pairs.distance)
    terms = {}
    for k in np.unique(classes):
        rows = np.flatnonzero(classes == k)
        apart = f"{pairs.distance[rows].mean():.3g} {sites.units}".rstrip()
        terms[f"a distance of about {apart}"] = _chi_terms(
            excerpt.first[rows], excerpt.second[rows], fitted[rows, None], estimate.spec.quantile
        )
    return terms


def _terms_by_lag(estimate: ConditionalEstimate, excerpt: _Excerpt) -> dict[str, np.ndarray]:
    """The `_chi_terms` of two days at one site, for a block's shortest and longest lag in words."""
    days = estimate.spec.days
    if days == 1:
        return {}
    lags = sorted({1, days - 1})
    no_offset = np.zeros(len(lags))
    fitted = _mean_chi(estimate, no_offset, no_offset, np.array(lags))
    step = estimate.data.daily.step
    terms = {}
    for lag, at_lag in zip(lags, fitted, strict=True):
        name = "a lag of 1 day" if lag == 1 else f"a lag of {lag} days"
        later = _on_days(excerpt.sites, step, step + lag)
        terms[name] = _chi_terms(excerpt.sites, later, at_lag, estimate.spec.quantile)
    return terms


def _chi_terms(
    first: np.ndarray, second: np.ndarray, fitted: np.ndarray, quantile: float
) -> np.ndarray:
    """Three counts along time: exceedances of `first`, joint ones, and the joint ones expected."""
    given = (first > quantile) & ~np.isnan(second)
    both = given & (second > quantile)
    return np.array([given.sum(axis=0), both.sum(axis=0), (given * fitted).sum(axis=0)])


def _mean_chi(
    estimate: ConditionalEstimate, east: np.ndarray, north: np.ndarray, lag: np.ndarray
) -> np.ndarray:
    """The fitted chi at the fit's own quantile, as a mean over the covariates of a few days."""
    table = estimate.table[estimate.covariates]
    days = table.iloc[some_sites(np.ones(len(table)), _COVARIATE_DAYS)].to_dict("records")
    level = laplace_level(estimate, None)
    found = [model_chi(east, north, lag, level, estimate.model_at(at)) for at in days or [{}]]
    return np.mean(found, axis=0)
