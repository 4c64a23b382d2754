"""[dependence]: a max-stable field, or the best of several."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

from dxtreme.data.axes import find_coordinate, time_dim
from dxtreme.data.units import percent
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.resampling.driver import folder_name
from dxtreme.inference.results import (
    description_of,
    estimate_of,
    groups_of,
    normal_limits,
    result_of,
)
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.maxstable.family import stderr_note, with_margins
from dxtreme.maxstable.fitting.data import PairwiseData
from dxtreme.maxstable.fitting.fit import fit_maxstable, free_parameters
from dxtreme.maxstable.fitting.godambe import allows_godambe
from dxtreme.maxstable.fitting.joint import check_joint
from dxtreme.maxstable.models import MODELS, BrownResnick, MaxStableModel
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.parallel.plan import Plan
from dxtreme.study.analyses.bootstrap import (
    BOOTSTRAP,
    COMPARISON,
    ESTIMATES,
    candidate_stores,
    chosen,
    comparison_lines,
    put_forward_best,
    resample,
)
from dxtreme.study.analyses.stability import retained
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.cost import Workload, predicted_times
from dxtreme.study.inputs import Inputs, make_model
from dxtreme.study.settings import Estimated, Section
from dxtreme.study.shown_climate import ShownClimate
from dxtreme.study.text import as_text, counted
from dxtreme.study.trends import Trends

DEPENDENCE = "dependence"


class Dependence(Section, arguments_of=[fit_maxstable]):
    """A family of max-stable fields, and the arguments of `fit_maxstable`."""

    decides_fits = True

    #: "none" fits the margins alone.
    model: str = "BrownResnick"
    #: The model's own keyword arguments.
    parameters: dict[str, Estimated] = {}
    #: Models to choose among: by name, what each changes in `model` and `parameters`.
    candidates: dict[str, dict[str, Estimated]] = {}
    #: "gev" stands for the study's own marginal model, whatever its kind.
    margins: Literal["gev", "ranks"]
    joint: bool
    stderr: Literal["auto", "godambe", "sandwich"]
    max_distance: float | None
    metric: Literal["sphere", "planar"] | None
    weights: Literal["area"] | None

    def uses_of_dependence(self) -> list[str]:
        keys = self.model_dump(exclude_defaults=True, exclude={"model", "metric"})
        return [f"dependence.{key}" for key in keys]


class Prepared(NamedTuple):
    """The checked models and arguments of the dependence fits."""

    #: By name; a lone model has the name "". Empty for the margins alone.
    models: dict[str, MaxStableModel]
    request: Any = None
    #: The covariates that the formulas use.
    covariates: frozenset[str] = frozenset()
    #: Why the data allows no dependence fit, if that is why there is none.
    obstacle: str | None = None


def _prepare(inputs: Inputs) -> Prepared:
    study = inputs.study
    settings = study.dependence
    asked = study.uses_of_dependence()
    if settings.model == "none":
        if asked:
            raise InputError(
                f"{asked[0]} does not go with --no-dependence "
                '(dependence.model = "none"). Leave out one of them.'
            )
        return Prepared({})

    obstacle: str | None
    if study.margins.members:
        if asked:
            raise InputError(f"{asked[0]} needs a fit of the dependence, which takes no members.")
        obstacle = "an ensemble's members are no single field"
    else:
        obstacle = _obstacle(inputs.maxima)
    if obstacle is None:
        inputs.group = DEPENDENCE
        return _checked(inputs, _models(settings))

    # The margins are fitted alone, unless the user has asked for the dependence in some way.
    if "model" in settings.model_fields_set:
        asked.insert(0, "dependence.model")
    if asked:
        raise InputError(
            f"{asked[0]} needs a fit of the dependence, but {obstacle}. Leave it out to fit "
            "the margins alone, or give positions with --sites (data.sites)."
        )
    inputs.study = study.with_keys(DEPENDENCE, model="none")
    return Prepared({}, obstacle=obstacle)


def _checked(inputs: Inputs, models: dict[str, MaxStableModel]) -> Prepared:
    """Make the checks of `fit_maxstable` for each model, without computing anything."""
    study = inputs.study
    settings = study.dependence
    request = PairwiseData.check(
        inputs.maxima,
        settings.margins,
        study.margins.by,
        study.maxima.minima,
        settings.metric,
        weights=settings.weights,
    )
    margins = inputs.prepared["margins"] if settings.margins == "gev" else "ranks"
    if settings.joint:
        check_joint(replace(request, margins=margins))
    if settings.stderr == "godambe":
        allows_godambe(replace(request, margins=margins), True)
    covariates: set[str] = set()
    for model in models.values():
        covariates.update(free_parameters(model, request, inputs.covariates).variables)
    request.check_reach(settings.max_distance)
    return Prepared(models, request, frozenset(covariates))


def _obstacle(maxima: xr.DataArray) -> str | None:
    """Why the data has no pair of sites at known places, or None if it has."""
    for roles in (("longitude", "latitude"), ("X", "Y")):
        east, north = (find_coordinate(maxima, role) for role in roles)
        if east and north:
            placed = maxima[east].variable.notnull() & maxima[north].variable.notnull()
            if placed.sum() > 1:
                return None
    single = maxima.size == maxima.sizes[time_dim(maxima)]
    if single:
        return "there is only one site"
    return "the data has no two sites with positions"


def _models(dependence: Dependence) -> dict[str, MaxStableModel]:
    if not dependence.candidates:
        return {"": _model(dependence.model, dependence.parameters, "dependence.parameters")}
    models = {}
    for name, own in dependence.candidates.items():
        changes = dependence.parameters | own
        family = str(changes.pop("model", dependence.model))
        models[folder_name(name)] = _model(family, changes, f"dependence.candidates.{name}")
    return models


def _model(name: str, parameters: dict[str, float | str | None], table: str) -> MaxStableModel:
    if name not in MODELS:
        raise InputError(f"There is no model '{name}'. Use {', '.join(MODELS)}.")
    return make_model(MODELS[name], parameters, table)


def _run(run: Run) -> None:
    study = run.study
    settings = study.dependence
    models = run.inputs.prepared[DEPENDENCE].models
    if not models:
        return
    maxima = run.results["maxima"]
    where = retained(run)
    if where is not None and not (where & maxima.notnull()).any():
        raise InputError(
            "The test rejects max-stability everywhere, so its mask leaves nothing to fit. "
            "To fit all the same, set test.mask = false."
        )
    options = settings.model_dump(exclude={"model", "parameters", "candidates"})
    options |= {"by": study.margins.by, "minima": study.maxima.minima, "where": where}
    if settings.margins == "gev":
        options["margins"] = run.results["margins"]

    def fit(name: str) -> MaxStableFit:
        return fit_maxstable(maxima, models[name], covariates=run.inputs.covariates, **options)

    made = None
    if settings.candidates:
        _choose_among(run, list(models), fit)
    elif _needs_fit(run, run.store):
        made = fit("")
        run.store.write(groups_of(made, earlier=settings.joint))
    if made and not settings.joint:
        run.fit = made  # Its field is still on the workers, which saves the bootstrap some work.
    else:
        run.fit = _stored_fit(run, run.store)
    run.converged = bool(run.fit.converged)


def _needs_fit(run: Run, store: Store) -> bool:
    """Whether a store lacks the dependence, or the margins that were fitted jointly with it."""
    lacks_margins = run.study.dependence.joint and not store.has("margins")
    return lacks_margins or not store.has(DEPENDENCE)


def _stored_fit(run: Run, store: Store) -> MaxStableFit:
    """A stored fit, with the maxima and the exceedances that its bootstrap needs."""
    fit = load_group(store, DEPENDENCE, run.results["maxima"], trusted=True)
    estimate = estimate_of(fit)
    if estimate.margins is None or not estimate.margins.uses_thresholds:
        return fit
    margins = estimate.margins.moved(data=estimate_of(run.results["margins"]).data)
    return result_of(with_margins(estimate, margins))


def _choose_among(run: Run, names: list[str], fit: Callable[[str], MaxStableFit]) -> None:
    """Fit and resample each candidate, and copy the best to the usual groups."""
    stores = candidate_stores(run, names)
    for name, store in stores.items():
        if _needs_fit(run, store):
            store.write(store.lacking(groups_of(fit(name))))
        elif "margins" in store.lost_groups():
            store.write(groups_of(run.results["margins"]))

    fits = {name: _stored_fit(run, store) for name, store in stores.items()}
    converged = [name for name in names if fits[name].converged]
    if not converged:
        raise InputError(
            "No candidate converged. Fix a parameter, or change max_distance.",
            advises=["model", "max_distance"],
        )
    resample(run, [fits[name] for name in converged], [stores[name] for name in converged])

    results = {}
    for name in converged:
        stored_fit, replicates = chosen(stores[name], DEPENDENCE)
        results[name] = replicates or stored_fit
    # In two steps, all candidates have the margins that the output holds already.
    shared = () if run.study.dependence.joint else ("margins",)
    put_forward_best(results, names, run.store, shared)


def _estimates(run: Run) -> xr.Dataset | None:
    """The constant parameters with their bootstrap limits (Koh et al., Table 3)."""
    if not ((run.study.diagnostics or run.study.dependence.candidates) and run.bootstrap):
        return None
    constants = [name for name in run.fit.params if not name.endswith("_coef")]
    summary = run.bootstrap.summary(run.confidence)
    assert isinstance(summary, xr.Dataset), "That of the parameters has a variable for each."
    return summary[constants]


def _summary(outcome: Outcome) -> Iterator[str]:
    prepared = outcome.inputs.prepared[DEPENDENCE]
    fit = outcome.fit
    if prepared.obstacle:
        yield f"No dependence is fitted, since {prepared.obstacle}."
    if not prepared.models:
        return
    yield from comparison_lines(outcome.store)
    yield description_of(fit).title
    yield as_text(dependence_table(outcome))
    yield f"Log-likelihood {fit.loglik:.2f}, CLIC {fit.clic:.2f}"
    confidence = percent(outcome.confidence)
    if boot := outcome.bootstrap:
        criterion = f" Criterion {boot.clic:.2f}" if np.isfinite(boot.clic) else ""
        yield (
            f"{confidence} basic bootstrap intervals from {boot.replicates.sizes['replicate']} "
            f"replicates with margins refitted, {boot.failed} failed.{criterion}"
        )
    else:
        yield f"{confidence} intervals from standard errors. {stderr_note(estimate_of(fit))}"


def dependence_table(outcome: Outcome) -> pd.DataFrame:
    """Each coefficient with its interval."""
    fit = outcome.fit
    if outcome.bootstrap:
        limits = outcome.bootstrap.intervals(outcome.confidence)
        lower = limits.isel(bound=0)
        upper = limits.isel(bound=1)
    else:
        lower, upper = normal_limits(estimate_of(fit), outcome.confidence)
    columns = {"estimate": fit.params, "lower": lower, "upper": upper}
    table = estimate_of(fit).parameters.tabulate(columns)
    trends = Trends(fit, ShownClimate.of(outcome.store))
    return trends.table(table, outcome.bootstrap, outcome.confidence)


def workload(inputs: Inputs) -> tuple[Workload, Plan]:
    """The size of the work and its tiles, if every site with coordinates has data."""
    request = inputs.prepared[DEPENDENCE].request
    region = np.where(np.isfinite(request.sites.points).all(axis=1), 0, -1)
    distance = inputs.study.dependence.max_distance
    plan = Plan.make(request.sites, region, len(request.blocks), distance)
    return Workload.of(inputs, plan), plan


def _inspect(inputs: Inputs, cores: int) -> Iterator[tuple[str, str]]:
    prepared = inputs.prepared[DEPENDENCE]
    if not prepared.models:
        reason = f", since {prepared.obstacle}" if prepared.obstacle else ""
        yield "Sites", f"{inputs.n_sites:,}"
        yield "Pairs", f"none: the margins alone are fitted{reason}"
        return

    work, plan = workload(inputs)
    placed = f"placed by {' and '.join(plan.sites.names)}, metric {plan.sites.metric}"
    yield "Sites", f"{work.sites:,}, {placed}"

    reach = f"within {plan.max_distance:.4g} {plan.sites.units}".rstrip()
    tiles = f"in {counted(work.tiles, 'tile')}; fewer if sites are empty"
    yield "Pairs", f"about {work.pairs:,} {reach}, {tiles}"

    total = format_bytes(int(work.resident_bytes()))
    each = format_bytes(int(work.worker_bytes(cores)))
    yield "Memory", f"{total} on the workers in all; at least {each} for each of {cores}"
    yield predicted_times(work.seconds, cores, work.replicates)


def _doubts(store: Store) -> Iterator[Doubt]:
    if store.has(COMPARISON) and store.has(DEPENDENCE) and not store.has(BOOTSTRAP):
        finding = "The model was chosen by CLIC, which favours large ones."
        yield Doubt(
            "chosen_by_clic",
            finding,
            "Add a bootstrap, whose criterion does not.",
            advises=["bootstrap"],
        )


ANALYSIS = Analysis(
    DEPENDENCE,
    Dependence,
    always=True,
    prepare=_prepare,
    run=_run,
    is_idle=lambda study: study.dependence.model == "none",
    tables={ESTIMATES: Table(_estimates, uses_fit=True)},
    summary=_summary,
    inspect=_inspect,
    doubts=_doubts,
    arguments={"dependence.parameters": inspect.signature(BrownResnick).parameters},
    spellings={
        "model": ["dependence.parameters", "dependence.model"],
        "fit_conditional": ["[conditional]"],
    },
)
