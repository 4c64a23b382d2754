"""[models]: climate models beside the observations of an attribution, and their synthesis."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field

from dxtreme.climate.evaluation import GRADES, REASONABLE
from dxtreme.climate.event import When
from dxtreme.climate.model_files import HISTORY, locations_of
from dxtreme.climate.models import MAXIMA, blocking_for, open_models
from dxtreme.climate.protocol import Findings, Observation, Protocol, whole_attribution
from dxtreme.climate.statement import statement
from dxtreme.data.maxima import block_maxima
from dxtreme.data.quantity import convert_units
from dxtreme.data.space.sites import Sites
from dxtreme.doubts import Doubt, announce, collected, doubts_among
from dxtreme.errors import InputError
from dxtreme.inference.results import Fit
from dxtreme.io.grids import signature
from dxtreme.io.store import Store
from dxtreme.margins.distribution_fit import fit_distribution
from dxtreme.margins.fit import fit_gev
from dxtreme.parallel.scheduler import in_memory_if_small
from dxtreme.study.analyses.attribution import ATTRIBUTION
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.inputs import Inputs, analysed_series
from dxtreme.study.rounding import rounded_to_limits
from dxtreme.study.settings import Section

MODELS = "models"
SYNTHESIS = "synthesis"
#: The group of the output for each of the `Findings`.
GROUPS = {
    "observations": "attribution_by_dataset",
    "grades": "model_grades",
    "models": "attribution_by_model",
    "synthesis": SYNTHESIS,
    "models_future": "future_by_model",
    "future": "future",
}
# The keys of [margins] that the fits of the models share with that of the observations.
_SHARED_KEYS = {"location", "scale", "shape", "scaling", "min_n", "zeros"}
# Smoothing needs a map of some size.
_FEWEST_SMOOTHED = 25

# The world has had so much warming only lately, so an event that lies so far behind did not.
_RECENT_WARMING = 1.15
_WARMED_SINCE = 0.35

Paths = str | list[str]
_Level = Annotated[float, Field(gt=0, lt=10)]


class Models(Section, arguments_of=[open_models]):
    """The arguments of `open_models`, and what is asked of the models."""

    #: The models' series, and their global temperatures.
    path: Paths
    index: Paths
    var: str | None = None
    index_var: str | None = None
    scenario: str | None
    runs: Annotated[int, Field(ge=1)] | None
    exclude: list[str]
    baseline: Annotated[list[int], Field(min_length=2, max_length=2)]
    index_years: Annotated[int, Field(ge=1)]
    #: The levels of global warming for the future, and the last year that is fitted for them.
    warming: list[_Level] = []
    until: int | None = None
    #: Further data sets of the same quantity, which are read and fitted like [data].
    observations: list[str] = []


@dataclass
class _Prepared:
    protocol: Protocol
    #: The results by group, once the first of them has been asked for.
    groups: dict[str, xr.Dataset | None] = field(default_factory=dict)


def _prepare(inputs: Inputs) -> _Prepared:
    study = inputs.study
    _check_study(inputs)
    settings = study.models
    for source in (settings.path, settings.index):
        locations_of(source)
    margins = inputs.prepared["margins"]
    event = inputs.prepared[ATTRIBUTION]
    (covariate,) = margins.covariates
    warming_now = event["factual"][covariate] - event["counterfactual"][covariate]
    if warming_now <= 0:
        raise InputError("With [models], the counterfactual climate must be the cooler one.")
    if np.isclose(settings.warming, warming_now).any():
        raise InputError(
            f"The warming of {warming_now:g} is the event's own. Ask for other levels."
        )
    named = study.attribution.date or study.attribution.year or int(margins.table["year"].max())
    is_factor = bool(study.margins.scaling or margins.distribution.log_base)
    protocol = Protocol(
        fit=functools.partial(_fit_like, study),
        covariate=covariate,
        event_year=When.of(named).year,
        warming_now=warming_now,
        warming=tuple(sorted(set(settings.warming))),
        until=settings.until,
        # A model's amounts of rain are too low, but its per cent carry over.
        relative=study.attribution.relative or is_factor,
        confidence=study.output.confidence,
    )
    return _Prepared(protocol)


def _check_study(inputs: Inputs) -> None:
    study = inputs.study
    if study.attribution is None:
        raise InputError("[models] goes with [attribution], which names the event.")
    margins = inputs.prepared["margins"]
    if len(margins.covariates) != 1 or margins.covariates[0] not in study.covariates:
        raise InputError(
            "With [models], the margins must follow one covariate, which is the global "
            "temperature in a file. Each model's own takes its place."
        )
    is_yearly = study.maxima.block == "year"
    if study.margins.uses_thresholds or study.margins.pooled or not is_yearly:
        raise InputError("[models] needs a fit to yearly maxima at each site.")


def _fit_like(study: Any, maxima: xr.DataArray, **arguments: Any) -> Fit:
    """Fit other maxima with the model of the study."""
    settings = study.margins
    options = settings.model_dump(include=_SHARED_KEYS) | arguments
    options["minima"] = study.maxima.minima
    if settings.smoothing is not None and _count_sites(maxima) >= _FEWEST_SMOOTHED:
        options["smoothing"] = settings.smoothing
    if settings.distribution:
        return fit_distribution(maxima, settings.distribution, **options)
    return fit_gev(maxima, **options)


def _count_sites(maxima: xr.DataArray) -> int:
    try:
        return len(Sites.of(maxima))
    except InputError:
        return 0


def _group(name: str, run: Run) -> xr.Dataset | None:
    prepared = run.inputs.prepared[MODELS]
    if not prepared.groups:
        findings, scenario = _findings(run, prepared.protocol)
        prepared.groups = _described(findings, prepared.protocol, scenario)
    return prepared.groups[name]


def _findings(run: Run, protocol: Protocol) -> tuple[Findings, str]:
    study = run.study
    settings = study.models
    with collected(warn_again=False) as warned:
        models = open_models(
            settings.path,
            settings.index,
            variable=settings.var,
            index_variable=settings.index_var,
            region=study.data.region,
            units=run.inputs.series.attrs.get("units"),
            **settings.model_dump(
                include={"scenario", "runs", "exclude", "baseline", "index_years"}
            ),
            **study.maxima.model_dump(exclude={"block"}),
        )
    # The protocol finds the runs that jump again, and says that it leaves them out.
    announce(doubt for doubt in doubts_among(warned) if "exclude" not in doubt.advises)
    event = run.inputs.prepared[ATTRIBUTION]
    announce([*_unit_doubts(run.inputs, models), *_warming_doubts(run.inputs, protocol)])
    observations = {_name_of(study.data.path): Observation(run.results["margins"], event)}
    for path in settings.observations:
        name = _name_of(path)
        if name in observations:
            raise InputError(f"Two data sets are called {name}. Rename one of their files.")
        observations[name] = Observation(_other_fit(run, path), event)
    scenario = next(iter(models.values())).attrs["scenario"]
    return whole_attribution(observations, models, protocol), scenario


def _unit_doubts(inputs: Inputs, models: dict[str, xr.Dataset]) -> list[Doubt]:
    stated = [
        each[MAXIMA].attrs["units"] for each in models.values() if "units" in each[MAXIMA].attrs
    ]
    if inputs.series.attrs.get("units") or not stated:
        return []
    finding = f"The observations state no units, and were taken to be in the models' {stated[0]!r}."
    return [Doubt("units_assumed", finding, "Name their units.", advises=["convert_units"])]


def _warming_doubts(inputs: Inputs, protocol: Protocol) -> list[Doubt]:
    """A doubt if an event of long ago is given the warming of today."""
    index = inputs.prepared["margins"].table[protocol.covariate]
    since = index.iloc[-1] - inputs.prepared[ATTRIBUTION]["factual"][protocol.covariate]
    if since < _WARMED_SINCE or protocol.warming_now < _RECENT_WARMING:
        return []
    finding = (
        f"The event was taken to lie at {protocol.warming_now:g} degrees of warming, but the index "
        f"has risen by another {since:.2g} since then."
    )
    advice = "Give the warming at the time of the event as --cooler (attribution.cooler)."
    return [Doubt("earlier_event", finding, advice)]


def _name_of(path: str) -> str:
    return os.path.splitext(os.path.basename(path.rstrip("/\\")))[0]


def _other_fit(run: Run, path: str) -> Fit:
    """The fit to a further data set, in the years that the index has."""
    study = run.study
    own: dict[str, Any] = {
        "path": path,
        "var": None,
        "sites": None,
        "select": {},
        "units": None,
        "derived": {},
    }
    try:
        series = analysed_series(study.data.model_copy(update=own), sample=True)
        units = run.inputs.series.attrs.get("units")
        if units and series.attrs.get("units"):
            series = convert_units(series, units)
        options = blocking_for(series, dict(study.maxima))
        maxima = in_memory_if_small(block_maxima(series, **options))
        return _fit_like(study, maxima, covariates=run.inputs.covariates)
    except InputError as error:
        raise InputError(f"In the data set {_name_of(path)}: {error}") from None


def _described(findings: Findings, protocol: Protocol, scenario: str) -> dict[str, Any]:
    """The findings by group, with the attributes that their wording needs."""
    grades = findings.grades
    flags = {"flag_values": list(range(len(GRADES))), "flag_meanings": " ".join(GRADES)}
    named = {k: v.assign_attrs(flags) for k, v in grades.items() if str(k).endswith("grade")}
    findings = findings._replace(grades=grades.assign(named))
    event = {k: v for k, v in findings.observations.attrs.items() if k.startswith("event_")}
    header = {"warming_now": protocol.warming_now, "scenario": scenario, **event}
    return {
        group: None if (found := getattr(findings, key)) is None else found.assign_attrs(header)
        for key, group in GROUPS.items()
    }


def _digest(run: Run) -> str:
    """What the groups rest on besides their table: the files, and the event."""
    settings = run.study.models
    locations = locations_of([settings.path, settings.index, *settings.observations])
    event = sorted(run.study.attribution.changed_keys().items())
    text = repr([[signature(each, "all variables", None) for each in locations], event])
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def stored_findings(store: Store) -> Findings:
    """The findings in an output. Large maps are lazy."""
    found: dict[str, Any] = {
        key: store.read(group) if store.has(group) else None for key, group in GROUPS.items()
    }
    return Findings(**found)


def grade_table(findings: Findings) -> pd.DataFrame:
    """A row of text for each model. On a map it has medians, and the share of sites passed."""
    grades = findings.grades
    criteria = [name for name in ("scale", "dispersion", "shape") if name in grades]
    is_map = grades["grade"].size > grades.sizes["model"]
    rows = {}
    for name in findings.observations["dataset"].values:
        observed = findings.observations.sel(dataset=name)
        cells = {each: _cell(observed, f"observed_{each}") for each in criteria}
        rows[name] = {"runs": "", **cells, "grade": "observed"}
        rows[name]["change"] = _cell(observed, "change")
    for name in grades["model"].values:
        model = grades.sel(model=name)
        grade = model["grade"].values
        verdict = GRADES[grade.item()] if not is_map else _share_passed(grade)
        cells = {each: _cell(model, each) for each in criteria}
        rows[name] = {"runs": str(int(model["n_runs"])), **cells, "grade": verdict}
        rows[name]["change"] = _cell(findings.models.sel(model=name), "change")
    return pd.DataFrame.from_dict(rows, orient="index")


def _share_passed(grade: np.ndarray) -> str:
    known = grade[grade < len(GRADES) - 1]
    return f"passes at {np.mean(known <= REASONABLE):.0%}" if known.size else GRADES[-1]


def _cell(result: xr.Dataset, name: str) -> str:
    limits = result[f"{name}_limits"]
    maps = result[name], limits.isel(bound=0), limits.isel(bound=1)
    value, lower, upper = (pd.Series(each.values.ravel()).median() for each in maps)
    if np.isnan(value):
        return ""
    return "{} ({} to {})".format(*rounded_to_limits(value, lower, upper))


def with_scenario(findings: Findings) -> str:
    """The words that name the models' scenario, if their files name one."""
    scenario = findings.synthesis.attrs["scenario"]
    return "" if scenario == HISTORY else f" under {scenario}"


def _summary(outcome: Outcome) -> Iterator[str]:
    findings = stored_findings(outcome.store)
    yield f"Climate models{with_scenario(findings)}"
    yield grade_table(findings).to_string()
    for paragraph in statement(findings):
        yield ""
        yield paragraph


def _maker(group: str) -> Callable[[Run], xr.Dataset | None]:
    return functools.partial(_group, group)


ANALYSIS = Analysis(
    MODELS,
    Models,
    prepare=_prepare,
    tables={group: Table(_maker(group), of_files=_digest) for group in GROUPS.values()},
    summary=_summary,
    spellings={name: [f"models.{name}"] for name in ("baseline", "scenario", "exclude")},
)
