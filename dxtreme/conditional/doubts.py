"""What to distrust in a fit of the conditional model."""

import functools

import numpy as np
import xarray as xr

from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.fitting.data import ConditionalData
from dxtreme.conditional.simulation.events import model_chi
from dxtreme.data.daily import Daily
from dxtreme.data.space.sites import offsets
from dxtreme.data.time.coverage import COVERAGE, coverage_doubts
from dxtreme.doubts import Doubt, carried_by
from dxtreme.empirical.excerpt import (
    SitePairs,
    distance_classes,
    excerpt_size,
    some_pairs,
    some_sites,
)
from dxtreme.empirical.records import MIN_YEARS_OF_RECORD, common_trend, short_record, typical_years
from dxtreme.empirical.ties import quantile_on_ties
from dxtreme.empirical.years import mean_and_pvalue, year_sums
from dxtreme.inference.optimisation.tabulation import converged, search_doubts
from dxtreme.margins.ranks import to_laplace, uniform_ranks
from dxtreme.margins.sitewise import Arrays, map_sites

# The model's few parameters miss the chi of a Gaussian field by up to 0.12, which is as good a
# fit as it gives.
_MIN_GAP, _LEVEL = 0.15, 0.01
# With formulas, the fitted chi is the mean over the covariates of so many days.
_COVARIATE_DAYS = 8
# The mean size of events matters if it is off by this factor.
_MIN_SIZE_RATIO = 1.25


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
    for lag, chi in zip(lags, fitted[len(east) :], strict=True):
        position = daily.step.searchsorted(daily.step + lag).clip(max=len(daily.step) - 1)
        later = np.where(daily.step[position] == daily.step + lag, own[:, position], np.nan)
        cases[f"a lag of {lag} day{'s' * (lag > 1)}"] = own, later, chi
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
