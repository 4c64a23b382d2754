"""A whole attribution, from the fits of the observations and the models' maxima to the synthesis.

Each model is fitted three times, on its own grid (Philip et al. 2020): to the years of the
observations for its grade, up to the event for the past, and to all its years for the future.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.climate.area_means import area_mean
from dxtreme.climate.attribution import attribute
from dxtreme.climate.evaluation import (
    DATASET,
    at_sites_like,
    criteria_beside,
    criteria_of,
    graded,
)
from dxtreme.climate.models import MAXIMA, broken_runs
from dxtreme.climate.projections import summarise_models
from dxtreme.climate.regridding import MODEL, RUN, has_places, join_models, places_of, sites_at
from dxtreme.climate.synthesis import (
    RATIO,
    SOURCE,
    UNRELIABLE,
    is_pinned_by_period,
    is_relative,
    synthesis_of,
    with_synthesis_doubts,
)
from dxtreme.climate.warming import GMST
from dxtreme.data.space.cells import NOWHERE
from dxtreme.doubts import Doubt, announce, collected, doubts_among
from dxtreme.errors import InputError
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.margins.limits.changes import CHANGE
from dxtreme.margins.limits.methods import BOUNDS
from dxtreme.parallel.scheduler import in_memory_if_small, persist

WARMING = "warming"
_EFFECTS = [CHANGE, "change_limits", RATIO, f"{RATIO}_limits"]
# An observed event that is ordinary, or beyond the fit, goes to the models with such a period.
_PERIODS = 1.05, 10_000.0
# A model needs so many of the observed years, and for the future so many after the event.
_FEWEST_YEARS = 20
# These doubts about a model's fit leave it without a usable result, or with a wrong one.
_GRAVE = ("suspected_missing_code", "outlier", "extrapolation", "impossible_rain")


class Observation(NamedTuple):
    """One data set: its fit, and the arguments of `attribute` that name the event in it."""

    fit: Fit
    event: Mapping[str, Any]


@dataclass(frozen=True)
class Protocol:
    """What is done alike to all models."""

    #: Fits maxima, given `covariates` and `members`.
    fit: Callable[..., Fit]
    #: The name that its formulas have for the global temperature.
    covariate: str
    event_year: int
    #: The global warming at the event, and the further levels.
    warming_now: float
    warming: tuple[float, ...]
    #: The last year of the fit for the future, or None for all.
    until: int | None
    relative: bool
    confidence: float


class Findings(NamedTuple):
    """The results of the protocol, at the sites of the first data set."""

    #: Along `DATASET`.
    observations: xr.Dataset
    #: Along the models.
    grades: xr.Dataset
    models: xr.Dataset
    synthesis: xr.Dataset
    #: Along `WARMING`, for each model and for those that passed together; None without levels.
    models_future: xr.Dataset | None
    future: xr.Dataset | None


def whole_attribution(
    observations: Mapping[str, Observation], models: Mapping[str, xr.Dataset], protocol: Protocol
) -> Findings:
    """Attribute the event in each data set and model, grade the models, and join them."""
    first = estimate_of(next(iter(observations.values())).fit)
    sites = first.site_labels.isel({DATASET: 0}, missing_dims="ignore", drop=True)
    observed, criteria = _of_observations(observations, sites, protocol)
    periods = observed["return_period"].clip(*_PERIODS)
    period = xr.ufuncs.exp(xr.ufuncs.log(periods).mean(DATASET)).compute()

    each = _of_models(models, first, sites, period, protocol)
    grades = graded(join_models({name: own.criteria for name, own in each.items()}), criteria)
    grades["n_runs"] = MODEL, [own.n_runs for own in each.values()]
    (grades,) = persist("Grades", grades)
    of_observed = [name for name in grades if str(name).startswith("observed_")]
    observed = observed.assign(grades[of_observed])
    grades = grades.drop_vars([*of_observed, DATASET])
    past = _joined({name: own.past for name, own in each.items()}, observed)
    # The models were given the observed period, so it stands beside each.
    event = _event_of(observed)[["return_period", "return_period_limits"]]
    with_period = past.assign(event.expand_dims({MODEL: past[MODEL].values}))
    (synthesis,) = persist("Synthesis", synthesis_of(observed, with_period, MODEL, grades))
    synthesis = with_synthesis_doubts(synthesis, now=True)
    with_future = {name: own.future for name, own in each.items() if own.future is not None}
    if not with_future:
        return Findings(observed, grades, past, synthesis, None, None)
    futures = _joined(with_future, observed)
    (future,) = persist("Future", _consensus(futures, grades, event))
    return Findings(observed, grades, past, synthesis, futures, future)


def _joined(results: Mapping[str, xr.Dataset], observed: xr.Dataset) -> xr.Dataset:
    """The models along one dimension. If they state no units, they have the observed ones."""
    joined = join_models(results)
    units = {key: value for key, value in observed[CHANGE].attrs.items() if key == "units"}
    for name in (CHANGE, "change_limits"):
        joined[name].attrs = units | joined[name].attrs
    return joined


def _of_observations(
    observations: Mapping[str, Observation], sites: xr.DataArray, protocol: Protocol
) -> tuple[xr.Dataset, xr.Dataset]:
    """The attribution and the criteria of all data sets, along `DATASET`."""
    results = {}
    criteria = {}
    options: dict[str, Any] = {"relative": protocol.relative, "confidence": protocol.confidence}
    for name, (fit, event) in observations.items():
        result = attribute(fit, **event, **options).drop_vars("level")
        of_fit = criteria_of(estimate_of(fit))
        labels = result[DATASET].values.astype(str) if DATASET in result.dims else [name]
        for k, label in enumerate(labels):
            own = {DATASET: k}
            results[label] = _like(result.isel(own, missing_dims="ignore", drop=True), sites)
            criteria[label] = _like(of_fit.isel(own, missing_dims="ignore", drop=True), sites)
    joined = (join_models(each, dim=DATASET) for each in (results, criteria))
    observed, of_criteria = persist("Observations", *joined)
    return in_memory_if_small(observed), in_memory_if_small(of_criteria)


def _like(result: xr.Dataset, sites: xr.DataArray) -> xr.Dataset:
    """A result with the dimensions and coordinates of the observed sites."""
    result = at_sites_like(result, sites)
    own = {dim: size for dim, size in result[next(iter(result))].sizes.items() if dim != WARMING}
    if own != dict(sites.sizes):
        if sites.size > 1 or np.prod(list(own.values())) > 1:
            raise InputError(
                f"One data set has the sites {dict(sites.sizes)}, and another or a model {own}. "
                "Give all of them positions, or average them over a region.",
                advises=["region"],
            )
        result = result.squeeze(list(own), drop=True).expand_dims(dict(sites.sizes))
    stale = [name for name in result.coords if name not in ("bound", WARMING)]
    return result.drop_vars(stale).assign_coords(sites.coords)


def _event_of(observed: xr.Dataset) -> xr.Dataset:
    """The return period by all data sets together."""
    wanted = observed[[CHANGE, "change_limits", "return_period", "return_period_limits"]]
    # The synthesis takes the period from the observations, whatever stands for the models.
    joined = synthesis_of(wanted, wanted.rename({DATASET: MODEL}), MODEL, None)
    return joined.sel({SOURCE: "observations"}, drop=True)


def _consensus(futures: xr.Dataset, grades: xr.Dataset, event: xr.Dataset) -> xr.Dataset:
    """The synthesis of the models that passed, with their median, range and agreement."""
    joined = synthesis_of(None, futures, MODEL, grades).sel({SOURCE: "synthesis"}, drop=True)
    summary = summarise_models(futures, grades=grades, confidence=futures.attrs["confidence"])
    is_pinned = is_pinned_by_period(joined, event, ahead=True)
    return joined.assign(
        ratio_unreliable=(joined[UNRELIABLE] | is_pinned).assign_attrs(joined[UNRELIABLE].attrs),
        median_change=summary[CHANGE],
        median_change_limits=summary["change_limits"],
        agreement=summary["agreement"],
    )


# One model.


class _OfModel(NamedTuple):
    criteria: xr.Dataset
    past: xr.Dataset
    future: xr.Dataset | None
    n_runs: int


class _Unusable(Exception):
    """Its text says what a model has, for which it is left out."""


def _of_models(
    models: Mapping[str, xr.Dataset],
    reference: Any,
    sites: xr.DataArray,
    period: xr.DataArray,
    protocol: Protocol,
) -> dict[str, _OfModel]:
    """The results of the models that can be used, with a warning about those that cannot."""
    each = {}
    doubts = []
    for name, model in models.items():
        with collected(warn_again=False) as warned:
            try:
                each[name] = _of_model(name, model, reference, sites, period, protocol)
            except _Unusable as why:
                announce([_left_out(name, str(why))])
        doubts += _worth_telling(name, doubts_among(warned))
    doubts = _each_kind_once(doubts)
    announce(doubts)
    if not each:
        raise InputError(f"No model can be used. {' '.join(d.finding for d in doubts[:3])}")
    return each


def _left_out(name: str, why: str) -> Doubt:
    return Doubt("runs_left_out", f"{name} is left out, since it has {why}.")


def _worth_telling(name: str, doubts: list[Doubt]) -> list[Doubt]:
    """Among ninety fits, some always show a slight trend or step. The synthesis allows for that."""
    own = [d for d in doubts if d.code in ("runs_left_out", "broken_model", "models_averaged")]
    grave = {doubt.code: doubt for doubt in doubts if doubt.code in _GRAVE}
    findings = {code: doubt.finding for code, doubt in grave.items()}
    if "extrapolation" in findings:
        findings["extrapolation"] = "A warming level lies far beyond all that its runs reach."
    return own + [Doubt(code, f"In the model {name}: {text}") for code, text in findings.items()]


def _each_kind_once(doubts: list[Doubt]) -> list[Doubt]:
    """The doubts, with one example of each kind that the fits of several models raised."""
    kept = [doubt for doubt in doubts if doubt.code not in _GRAVE]
    for code in _GRAVE:
        alike = [doubt for doubt in doubts if doubt.code == code]
        if alike:
            more = f"So it is in {len(alike) - 1} more of the models." if alike[1:] else ""
            kept.append(Doubt(code, alike[0].finding, more))
    return kept


def _of_model(
    name: str,
    model: xr.Dataset,
    reference: Any,
    sites: xr.DataArray,
    period: xr.DataArray,
    protocol: Protocol,
) -> _OfModel:
    model, period = _where_observed(model, period)
    (model,) = persist(name, model)
    model = _without_broken_runs(name, model)
    years = reference.table["year"][reference.observed_blocks()]
    observed_years = model.sel(time=slice(years.min(), years.max()))
    if observed_years.sizes["time"] < min(_FEWEST_YEARS, years.nunique()):
        raise _Unusable("too few of the observed years")

    criteria = criteria_beside(estimate_of(_fitted(observed_years, protocol)), reference)
    until_event = _fitted(model.sel(time=slice(None, protocol.event_year)), protocol)
    past = _against(until_event, 0.0, period, protocol)
    future = None
    has_future = model[GMST].where(model["time"] > protocol.event_year).count() >= _FEWEST_YEARS
    if protocol.warming and not has_future:
        finding = f"{name} is left out of the future, since no run in use has a scenario."
        announce([Doubt("runs_left_out", finding)])
    elif protocol.warming:
        fit = _fitted(model.sel(time=slice(None, protocol.until)), protocol)
        levels = xr.Variable(WARMING, list(protocol.warming), _WARMING_ATTRS)
        each = [_reversed(_against(fit, level, period, protocol)) for level in protocol.warming]
        future = xr.concat(each, levels, data_vars="all", coords="minimal", compat="override")
        future = _like(future, sites)
    found = persist(name, _like(criteria, sites), _like(past, sites), future)
    return _OfModel(found[0], found[1], found[2], model.sizes[RUN])


_WARMING_ATTRS = {"long_name": "global warming", "units": "K"}


def _where_observed(model: xr.Dataset, period: xr.DataArray) -> tuple[xr.Dataset, xr.DataArray]:
    """The part of a model that holds the observed sites, and the event's period in its cells."""
    maxima = model[MAXIMA]
    if not has_places(maxima) or not places_of(maxima).sizes:
        return model, period.reset_coords(drop=True).squeeze(drop=True)
    places = places_of(maxima)
    if not has_places(period):
        if len(places.points) > 1:
            announce([_AVERAGED])
        mean = xr.Dataset({MAXIMA: area_mean(maxima), GMST: model[GMST]})
        return mean, period.reset_coords(drop=True).squeeze(drop=True)

    observed = places_of(period)
    cell = sites_at(places, observed.points, margin=0.5)
    logs = np.log(period.transpose(*observed.sizes).values.ravel())
    used = (cell != NOWHERE) & ~np.isnan(logs)
    if not used.any():
        raise _Unusable("no cell at the observed sites")
    n_cells = len(places.points)
    with np.errstate(invalid="ignore"):
        mean_log = np.bincount(cell[used], logs[used], n_cells) / np.bincount(
            cell[used], None, n_cells
        )
    shape = tuple(places.sizes.values())
    own = xr.DataArray(np.exp(mean_log).reshape(shape), dims=tuple(places.sizes))
    # A further cell on each side keeps the size of the cells known.
    positions = np.unravel_index(cell[used], shape)
    box = {
        dim: slice(max(index.min() - 1, 0), index.max() + 2)
        for dim, index in zip(places.sizes, positions, strict=True)
    }
    return model.isel(box), own.isel(box)


_AVERAGED = Doubt(
    "models_averaged",
    "The observations have no position, so the maxima of each model were averaged over all the "
    "cells of its files.",
    "If those cover more than the event's region, name that region.",
    advises=["region"],
)


def _without_broken_runs(name: str, model: xr.Dataset) -> xr.Dataset:
    runs, doubts = broken_runs(name, model)
    announce(Doubt(d.code, d.finding, "Such runs were left out.") for d in doubts)
    if len(runs) == model.sizes[RUN]:
        raise _Unusable("no sound run")
    return model.drop_sel({RUN: runs})


def _fitted(model: xr.Dataset, protocol: Protocol) -> Fit:
    """The fit to some years. Runs that have none of them are no members of it."""
    model = model.sel({RUN: model[GMST].notnull().any("time")})
    if not model.sizes[RUN]:
        raise _Unusable("no years up to the event")
    years = model["time"][model[GMST].notnull().any(RUN)].values
    model = model.sel(time=slice(years.min(), years.max()))
    members = RUN if model.sizes[RUN] > 1 else None
    if members is None:
        model = model.squeeze(RUN, drop=True).dropna("time", subset=[GMST])
    warming = model[GMST].rename(protocol.covariate)
    fit: Any = protocol.fit(model[MAXIMA], covariates=warming, members=members)
    return fit.persist()


def _against(fit: Fit, warming: float, period: xr.DataArray, protocol: Protocol) -> xr.Dataset:
    """The event in its own climate, against the same event at another warming."""
    result = attribute(
        fit,
        factual={protocol.covariate: protocol.warming_now},
        counterfactual={protocol.covariate: warming},
        period=period,
        relative=protocol.relative,
        confidence=protocol.confidence,
    )
    header = {"confidence": protocol.confidence, "minima": result.attrs["minima"]}
    return result[_EFFECTS].drop_attrs(deep=False).assign_attrs(header)


def _reversed(result: xr.Dataset) -> xr.Dataset:
    """Turn the event against the future into the future against it. Per cent are the event's."""
    other_way = result.isel(bound=[1, 0]).assign_coords(bound=BOUNDS)
    relative = is_relative(result[CHANGE])
    found = {}
    for name, values in other_way.items():
        with np.errstate(divide="ignore"):
            if str(name).startswith(RATIO):
                flipped = 1 / values
            else:
                flipped = 100 * (100 / (100 + values) - 1) if relative else -values
        title = "probability ratio" if str(name).startswith(RATIO) else "change"
        found[name] = flipped.assign_attrs(values.attrs, long_name=f"further {title}")
    return other_way.assign(found)
