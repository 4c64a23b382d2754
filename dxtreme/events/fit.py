"""Fitting events to daily fields, and the family of such fits."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.covariates import Covariates
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.blocking import month_set
from dxtreme.data.time.event_windows import VARIABLE, EventRecord
from dxtreme.data.time.running import Length
from dxtreme.doubts import Doubt, announce, carried_by, collected
from dxtreme.errors import InputError, UnsupportedError
from dxtreme.events.description import FIGURES, Hits, event_doubts
from dxtreme.events.estimate import YEAR_WEIGHT, EventEstimate, EventSpec
from dxtreme.events.fields import laplace_fields
from dxtreme.events.readings import site_readings
from dxtreme.events.record import RATE, WINDOW, Peaks, Windows, check_window
from dxtreme.events.result import EventFit
from dxtreme.events.source import EventSource
from dxtreme.inference.estimate import BLOCK, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.inference.results import SECOND_COEFFICIENT
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.kernels import status
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.families import read_margins, with_data
from dxtreme.margins.fit import Request, fit, prepare, with_defaults
from dxtreme.margins.spec import Advice, Smoothing
from dxtreme.margins.thresholds.fit import fit_point_process, specify_exceedances
from dxtreme.parallel.scheduler import in_memory_if_small, is_small, persist
from dxtreme.storms.margins import READINGS, site_sizes

#: The group of such a fit in a store. The checks of the conditional model have "events".
EVENT_MODEL = "event_model"

_SUMS = "yearly_sums"
# Some doubts of the margins advise arguments that only a threshold fit has. They get this instead.
_ADVICE = {
    "clustered_exceedances": Advice(
        "The storms allow for that, but the return levels of .margins do not. A longer window "
        "lessens it.",
        ("window",),
    ),
    "regular_clusters": Advice("Use the return levels of .margins for long periods only.", ()),
    "scattered_gaps": Advice("In that case fill in the other steps, or leave out those sites.", ()),
}


def fit_events(
    daily: xr.DataArray | xr.Dataset,
    *,
    window: Length = "3D",
    months: Iterable[int] | None = None,
    start_month: int | None = None,
    covariates: Covariates | None = None,
    location: float | str | None = None,
    scale: float | str | None = None,
    shape: float | str | None = None,
    smoothing: Smoothing = None,
    minima: bool = False,
    rounding: float | str | None = "auto",
    max_distance: float | None = None,
) -> EventFit:
    """Fit a model of single events to daily or hourly fields, from which event sets are drawn.

    The record is cut into windows around its peaks. An event is each site's most extreme value in
    one window. Simulated events are observed ones that were stretched to another strength, by the
    conditional model of Heffernan and Tawn (2004). So they have the shapes, seasons and clusters of
    the record, and reach levels that it does not have.

    A year lends its events only if, nearly throughout, at least half of the usual number of sites
    were read. The margins use all years. A saved fit holds the ranked fields, at one byte for each
    site and window.

    Parameters
    ----------
    daily : xarray.DataArray or xarray.Dataset
        The series on a grid or at gauges, which may have gaps. The variables of a Dataset are
        simulated together, and results then have the dimension ``variable``.
    window : str or int
        The longest time that counts as one event, such as "3D" or "72h", or a number of steps.
        Values are not added up over it. For that, pass their running totals over the same time.
    months, start_month
        The season, or the month in which a year starts, as in `block_maxima`. Let a year start in
        its calm season, so that no cluster of events is cut in two.
    covariates, location, scale, shape, smoothing, minima, rounding
        The margins, as in `fit_point_process`. They are fitted to the three largest events a year.
        Where they allow for rounded readings, simulated values are rounded in the same way.
    max_distance : float, optional
        How far an event reaches from its anchor, in km or the units of x and y. Storms that are
        farther apart on the same days are separate events. By default it is half as far again as
        sites are hit together.

    Returns
    -------
    EventFit

    Examples
    --------
    >>> model = dx.fit_events(daily, window="3D")
    >>> storms = model.storms(200)
    >>> sorted(set(storms.catalogue) & {"date", "duration", "year"})
    ['date', 'duration', 'year']
    """
    months = None if months is None else sorted(map(int, month_set(months)))
    record, sites = checked_record(daily, window, months, start_month)
    check_max_distance(max_distance)
    options = {
        "months": months,
        "start_month": start_month,
        "covariates": covariates,
        "location": location,
        "scale": scale,
        "shape": shape,
        "smoothing": smoothing,
        "minima": minima,
        "rounding": rounding,
    }
    with collected(warn_again=False):  # Bad arguments are refused before the reading.
        prepare(*margin_request(record, record.series, options)).check_shared_covariates()

    windows = Windows.of(record, sites, -1 if minima else 1)
    peaks = Peaks(*persist("Peaks", *Peaks.of(record, sites, windows, minima)))
    series = in_memory_if_small(peaks.as_series(record, windows, minima))
    margins = _fitted_margins(record, series, options)
    has_model = margins.modelled_sites().compute()
    _check_sites(has_model, sites)
    (fields,) = persist("Fields", laplace_fields(peaks.extreme, margins, sites, windows))
    if series.chunks is None and is_small(fields):
        fields = fields.compute()

    hits = Hits.of(fields, has_model, sites, windows)
    is_missing = (peaks.n_observed.isel({WINDOW: windows.is_usable}) == 0).mean(WINDOW)
    spec = EventSpec(
        window=str(record.window),
        steps=record.window.steps,
        months=months,
        start_month=start_month and int(start_month),
        reach=hits.reach() if max_distance is None else float(max_distance),
        metric=sites.metric,
        filled=round(float(is_missing.compute().where(has_model.variable).mean()), 4),
    )
    sums = hits.yearly_sums(sites.reach(spec.reach), len(margins.blocks))
    variables = _variables(sums, margins)
    if (readings := site_readings(peaks.extreme, margins)) is not None:
        variables[READINGS] = readings
    estimate = EventEstimate(
        family=EVENTS,
        variables=variables,
        settings=spec.as_settings(),
        parameters=_parameters(margins),
        blocks=margins.blocks,
        first_step=margins,
        fields=fields,
        window_table=windows.as_dataset(),
    )
    return EventFit(estimate.announced())


def checked_record(
    daily: Any, window: Length, months: list[int] | None, start_month: int | None
) -> tuple[EventRecord, Sites]:
    """The series with no dimensions but time, the sites' and `VARIABLE`; and its sites."""
    record = EventRecord.of(daily, window, months, start_month)
    check_window(record)
    series = record.series
    sites = Sites.of(series)
    sites.arrange(series.isel({VARIABLE: 0}, missing_dims="ignore"), record.time)  # It refuses.
    kept = (record.time, *site_sizes(series, sites))
    series = series.squeeze([dim for dim in series.dims if dim not in kept]).transpose(*kept)
    return replace(record, series=series), sites


def check_max_distance(max_distance: Any) -> None:
    """Refuse a reach that is no positive number."""
    is_distance = isinstance(max_distance, numbers.Real) and float(max_distance) > 0
    if max_distance is not None and not is_distance:
        raise InputError(f"max_distance is a positive number or None, not {max_distance!r}.")


def margin_request(record: EventRecord, series: xr.DataArray, options: dict[str, Any]) -> Request:
    """The threshold fit to `RATE` values a year of a series."""
    quantile = 1 - RATE / round(np.median(record.expected))
    options = with_defaults(fit_point_process, options | {"quantile": quantile})
    if series is record.series and series.chunks is None:
        series = series.chunk()  # Only the arguments are to be checked.
    return specify_exceedances("point_process", series, **options)


def _fitted_margins(
    record: EventRecord, series: xr.DataArray, options: dict[str, Any]
) -> MarginEstimate:
    with collected(warn_again=False):
        margins = fit(*margin_request(record, series, options)).persisted_with()[0]
        doubts = tuple(map(_with_own_advice, margins.own_doubts))
    announce(doubt for doubt in doubts if doubt not in carried_by(series))
    return replace(margins, checked=doubts, warned=set(doubts))


def _with_own_advice(doubt: Doubt) -> Doubt:
    if doubt.code in _ADVICE:
        advice = _ADVICE[doubt.code]
        return replace(doubt, advice=advice.text, advises=advice.advises)
    return doubt


def _check_sites(has_model: xr.DataArray, sites: Sites) -> None:
    anywhere = has_model.any(VARIABLE) if VARIABLE in has_model.dims else has_model
    sites.check_located(sites.flatten(anywhere))
    if has_model.sum() < 2:
        raise InputError(
            f"Events need margins at two sites or more, and {int(has_model.sum())} could be "
            "fitted. For one site, use fit_point_process.",
            advises=["fit_point_process"],
        )


def _parameters(margins: MarginEstimate) -> Parameters:
    return Parameters(dict.fromkeys(FIGURES, REAL), dict.fromkeys(FIGURES), margins.table)


def _figures(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The `FIGURES` along the last axis, for weights of the years."""
    numerator, denominator = sums
    return weights @ numerator.T / np.maximum(weights @ denominator.T, 1)


def _variables(sums: np.ndarray, margins: MarginEstimate) -> xr.Dataset:
    """The `FIGURES`, with errors from how the years differ."""
    numerator, denominator = sums
    weights = np.ones(len(margins.blocks))
    values = _figures(sums, weights)
    total = np.maximum(denominator.sum(axis=1, keepdims=True), 1)
    influence = (numerator - values[:, None] * denominator) / total
    covariance = influence @ influence.T
    square = COEFFICIENT, SECOND_COEFFICIENT
    variables = xr.Dataset(coords={dim: list(FIGURES) for dim in square})
    for k, (name, title) in enumerate(FIGURES.items()):
        variables[name] = (), values[k], {"long_name": title}
        variables[f"{name}_stderr"] = np.sqrt(covariance[k, k])
    variables["covariance"] = square, covariance
    variables["status"] = (), np.int8(status.OK), status.FLAGS
    variables["loglik"] = (), float(margins["loglik"].sum()), {"long_name": "of the margins"}
    variables[YEAR_WEIGHT] = BLOCK, weights
    variables[_SUMS] = ("fraction", COEFFICIENT, BLOCK), sums
    return variables


# The family


def _read(family: Family, store: Store) -> EventEstimate:
    margins = read_margins(store)
    stored = read_fit(store, family.group)
    return EventEstimate(
        family=family,
        parameters=_parameters(margins),
        first_step=margins,
        fields=store.read(f"{family.group}/fields")["fields"],
        window_table=store.read(f"{family.group}/windows").compute(),
        **stored.fields(),
    )


def _attach(estimate: EventEstimate, data: Any, trusted: bool) -> EventEstimate | None:
    spec = estimate.spec
    record, sites = checked_record(data, spec.steps, spec.months, spec.start_month)
    windows = estimate.windows
    has_same_sites = site_sizes(record.series, sites) == site_sizes(estimate.fields, estimate.sites)
    if not has_same_sites or not 0 < len(record.step) - windows.start[-1] <= spec.steps:
        return None
    minima = estimate.margins.spec.minima
    series = Peaks.of(record, sites, windows, minima).as_series(record, windows, minima)
    margins = with_data(
        estimate.margins, series if trusted else in_memory_if_small(series), trusted
    )
    return None if margins is None else estimate.moved(first_step=margins)


def _describe(estimate: EventEstimate) -> Description:
    spec = estimate.spec
    title = (
        f"Events of up to {spec.window} at {int(estimate.has_model.sum()):,} sites, from "
        f"{len(estimate.windows.usable_years)} years"
    )
    table = estimate.parameters.tabulate({"estimate": estimate.params, "stderr": estimate.stderr})
    reach = f"{spec.reach:g} {estimate.sites.units}".strip()
    notes = [f"An event can reach {reach if np.isfinite(spec.reach) else 'the whole map'}."]
    if spec.filled:
        notes.append(f"{max(spec.filled, 0.001):.1%} of the fields were simulated to fill gaps.")
    return Description(title, table, notes)


def _no_criterion(estimate: EventEstimate) -> Any:
    raise UnsupportedError("Fits of events have no criterion. Judge their storms by check_events.")


def _basis_of_comparison(estimate: EventEstimate) -> dict[str, Any]:
    return {"data": estimate.margins.recipe.digests["input"]}


def _for_resampling(estimate: EventEstimate) -> EventEstimate:
    return estimate.moved(first_step=estimate.margins.for_resampling())


def _scheme(estimate: EventEstimate, block: int | str | None) -> Scheme:
    return estimate.margins.family.scheme(estimate.margins, block)


def _refits(estimates: Sequence[EventEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    """A replicate keeps its weights. Its margins and regressions are fitted when they are used."""
    (estimate,) = estimates
    sums = estimate[_SUMS].values

    def label(rows: np.ndarray) -> list[xr.Dataset]:
        columns = zip(FIGURES, _figures(sums, rows).T, strict=True)
        batch = xr.Dataset({k: (REPLICATE, values, estimate[k].attrs) for k, values in columns})
        batch[YEAR_WEIGHT] = (REPLICATE, BLOCK), rows
        # Its only use here is to mark a replicate that drew none of the usable years as failed.
        has_events = rows[:, estimate.windows.usable_years].any(axis=1)
        batch[ORIGINAL_LOGLIK] = REPLICATE, np.where(has_events, estimate["loglik"].item(), np.nan)
        return [batch]

    return Refits(np.inf, np.asarray, label)


EVENTS = Family(
    result=EventFit,
    group=EVENT_MODEL,
    read=_read,
    attach=_attach,
    find_doubts=event_doubts,
    describe=_describe,
    basis_of_comparison=_basis_of_comparison,
    criterion=_no_criterion,
    has_criterion=False,
    scheme=_scheme,
    for_resampling=_for_resampling,
    refits=_refits,
    storm_source=EventSource,
)
