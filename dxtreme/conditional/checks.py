"""Setting a conditional fit against its data (Simpson and Wadsworth, 4.1 to 4.3)."""

import functools
from collections.abc import Iterable
from typing import Any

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
from dxtreme.margins.ranks import to_laplace, uniform_ranks
from dxtreme.margins.sitewise import Arrays, map_sites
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


# The model's few parameters miss the chi of a Gaussian field by up to 0.12, which is as good a
# fit as it gives.
_MIN_GAP, _LEVEL = 0.15, 0.01
# With formulas, the fitted chi is the mean over the covariates of so many days.
_COVARIATE_DAYS = 8


def doubts_without_data(estimate: ConditionalEstimate) -> list[Doubt]:
    """The doubts about the search, for a fit from a store of format 1, which kept none."""
    return search_doubts(estimate.variables)


def conditional_doubts(estimate: ConditionalEstimate) -> list[Doubt]:
    """The doubts of a new fit: about its record, its search, and how well it fits."""
    source = estimate.data
    of_input = [*carried_by(source.daily.series), *source.doubts, *_of_coverage(source)]
    return [*of_input, *search_doubts(estimate.variables), *_of_excerpt(estimate, source)]


def _of_coverage(source: ConditionalData) -> list[Doubt]:
    function = functools.partial(_coverage, daily=source.daily.calendar())
    outputs = {name: ((), dtype) for name, dtype in COVERAGE.items()}
    found = map_sites(function, {"values": source.series}, source.sites.dims, outputs, {})
    return coverage_doubts(xr.Dataset(found).compute())


def _coverage(data: Arrays, daily: Daily) -> dict[str, np.ndarray]:
    return daily.coverage(~np.isnan(data["values"]))


def _of_excerpt(estimate: ConditionalEstimate, source: ConditionalData) -> list[Doubt]:
    """What a few sites and their neighbours show about the record, and about the model."""
    sites, season, selection = source.sites, source.daily.season_number, source.selection
    chosen = some_sites(estimate.usable, excerpt_size(len(season)))
    limits = sites.coincident, source.plan.reach
    pairs = some_pairs(sites.points, np.flatnonzero(estimate.usable), chosen, limits)
    numbers = np.union1d(chosen, pairs.second)
    uniform = uniform_ranks(selection.sign * sites.series(source.series, numbers))
    own, first, second = (uniform[numbers.searchsorted(k)] for k in (chosen, *pairs[:2]))
    advice = "Remove the trend from the data first, and read the results as those of anomalies."
    found, present = common_trend(own, source.daily.season // 12, advice), ~np.isnan(own)
    if (years := typical_years(present, season)) < MIN_YEARS_OF_RECORD:
        found += short_record(years, "rates of spells and standard errors are unreliable")
    counts = (own > selection.quantile).sum(axis=1), present.sum(axis=1, keepdims=True)
    # A level that ties have moved biases the empirical chi too, so that cannot judge the model.
    if ties := quantile_on_ties(*counts, selection.quantile):
        return [*found, *ties]
    return [
        *found,
        *(_departing(estimate, source, pairs, own, first, second) if converged(estimate) else []),
    ]


def _departing(
    estimate: ConditionalEstimate,
    source: ConditionalData,
    pairs: SitePairs,
    own: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
) -> list[Doubt]:
    """Fitted against empirical chi: by distance on one day, and by lag at one site.

    `own` has the ranks of the chosen sites, and `first` and `second` those of the pairs.
    """
    selection, daily, points = source.selection, source.daily, source.sites.points
    lags = sorted({1, selection.days - 1}) if selection.days > 1 else []
    east, north = offsets(points[pairs.first], points[pairs.second])
    places = np.c_[[east, north, 0 * east], np.outer([0, 0, 1], lags)]
    fitted = _mean_chi(estimate, places, float(to_laplace(selection.quantile)))
    cases, classes = {}, distance_classes(pairs.distance) if len(east) else np.zeros(0, int)
    for k in np.unique(classes):
        rows = np.flatnonzero(classes == k)
        apart = f"{pairs.distance[rows].mean():.3g} {source.sites.units}".rstrip()
        cases[f"a distance of about {apart}"] = first[rows], second[rows], fitted[rows, None]
    for lag, at_lag in zip(lags, fitted[len(east) :], strict=True):
        position = daily.step.searchsorted(daily.step + lag).clip(max=len(daily.step) - 1)
        later = np.where(daily.step[position] == daily.step + lag, own[:, position], np.nan)
        cases[f"a lag of {lag} day{'s' * (lag > 1)}"] = own, later, at_lag
    if not cases:
        return []
    terms = np.array([_chi_terms(*case, selection.quantile) for case in cases.values()])
    n, both, expected = np.moveaxis(year_sums(terms, daily.season_number), 1, 0)
    gap, pvalue = mean_and_pvalue(both - expected, n)
    size = np.where(pvalue < _LEVEL / len(cases), np.abs(gap), 0)
    if size[k := size.argmax()] <= _MIN_GAP:
        return []
    finding = (
        f"The fitted dependence departs from the empirical one: at {list(cases)[k]} the fitted chi "
        f"is {expected[k].sum() / n[k].sum():.2f} and that of the data "
        f"{both[k].sum() / n[k].sum():.2f}. The fit "
        f"{'understates' if gap[k] > 0 else 'overstates'} joint risk there."
    )
    advice = (
        "Free the parameters that are fixed, raise quantile=, or keep one season with months=. "
        "The fit's check_chi() shows every distance and lag."
    )
    return [
        Doubt(
            "dependence_misfit",
            finding,
            advice,
            advises=["check_chi", "model", "quantile", "months"],
        )
    ]


def _chi_terms(
    first: np.ndarray, second: np.ndarray, fitted: np.ndarray, quantile: float
) -> list[np.ndarray]:
    """By day: exceedances at the first sites, those that the second share, and the fit's share."""
    given = (first > quantile) & ~np.isnan(second)
    return [x.sum(axis=0) for x in (given, given & (second > quantile), given * fitted)]


def _mean_chi(estimate: ConditionalEstimate, places: np.ndarray, level: float) -> np.ndarray:
    """The fitted chi at each column of east, north and lag."""
    table = estimate.table[estimate.covariates]
    days = table.iloc[some_sites(np.ones(len(table)), _COVARIATE_DAYS)].to_dict("records")
    models = (estimate.model_at(at) for at in days or [{}])
    east, north, lag = places
    return np.mean([model_chi(east, north, lag, level, model) for model in models], axis=0)
