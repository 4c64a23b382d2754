"""[conditional]: the conditional model of a daily series in space and time."""

import functools
import inspect
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import Field
from scipy.spatial import KDTree

from dxtreme.conditional.data import MAX_NEIGHBOURHOOD, ConditionalData
from dxtreme.conditional.fit import fit_conditional
from dxtreme.conditional.model import ConditionalModel
from dxtreme.conditional.result import ConditionalFit
from dxtreme.conditional.simulation import MAX_HALF_WINDOW
from dxtreme.data.selection import locate
from dxtreme.data.space.sites import Sites
from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.formulas.parameters import Parameters, domains_of
from dxtreme.inference.resampling.result import replicates_of
from dxtreme.inference.resampling.schemes import DEFAULT_MOVING_BLOCK
from dxtreme.inference.results import estimate_of, groups_of
from dxtreme.io.store import Store
from dxtreme.parallel.pairs import check_bins
from dxtreme.parallel.tiles import neighbour_counts
from dxtreme.study.analyses.daily import (
    SPELLS,
    DailyModel,
    Spells,
    along,
    check_quantiles,
    daily_models,
    daily_size,
    daily_summary,
    fit_daily,
)
from dxtreme.study.analysis import Analysis, Run, Table, large_gap
from dxtreme.study.cost import conditional_seconds
from dxtreme.study.inputs import Inputs, check_at
from dxtreme.study.settings import At, Positive, Section, Selector, Share

CONDITIONAL, CHI, ONE_SITE = "conditional", "chi", "one site"
# A replicate's Monte Carlo error is small beside the spread of the replicates.
_FEWER_IN_REPLICATES = 10
_LARGE_FACTOR = 2.0


class ConditionalSpells(Spells, arguments_of=[ConditionalFit.spell_return_period]):
    #: Names of groups of sites that must all exceed together.
    joint: dict[str, list[Selector]] = {}
    run_length: Annotated[int, Field(ge=1)]
    n: Annotated[int, Field(ge=1000)]


class ConditionalChecks(Section, arguments_of=[ConditionalFit.check_chi]):
    quantiles: list[Share] = []
    bins: int | list[float]
    #: The site whose events are set against simulated ones.
    origin: Selector | None = None
    at: At = {}


class Conditional(DailyModel, arguments_of=[fit_conditional]):
    days: int
    months: list[int] | None
    max_distance: Positive
    metric: Literal["sphere", "planar"] | None
    checks: ConditionalChecks | None = None
    spells: ConditionalSpells | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit_conditional`."""
        names = "days", "quantile", "months", "max_distance", "metric", "minima"
        return {name: getattr(self, name) for name in names}


def _prepare(inputs: Inputs) -> dict[str, ConditionalModel]:
    if "block" not in inputs.study.bootstrap.model_fields_set:
        inputs.study = inputs.study.with_keys("bootstrap", block=DEFAULT_MOVING_BLOCK)
    settings, used = inputs.study.conditional, set()
    models = daily_models(settings, CONDITIONAL, ConditionalModel)
    request = ConditionalData.check(inputs.series, **settings.options)
    for model in models.values():
        given = domains_of(model), vars(model), request.blocks, inputs.covariates
        used.update(Parameters.for_blocks(*given).variables)
    if inputs.study.bootstrap.n:
        request.resampling(inputs.study.bootstrap.block)
    _check_tables(settings, inputs.series, request, used)
    inputs.group = CONDITIONAL
    inputs.fitted_blocks.append(request.blocks)
    return models


def _check_tables(
    settings: Conditional, series: xr.DataArray, request: ConditionalData, used: set[str]
) -> None:
    checks, spells = settings.checks, settings.spells
    for name, asked in (("checks", checks), ("spells", spells)):
        if asked:
            check_at(f"conditional.{name}.at", asked.at, used)
            check_quantiles(f"conditional.{name}", asked.quantiles, settings.quantile)
            if any(np.ndim(value) for value in asked.at.values()):
                raise InputError(f"conditional.{name}.at takes one value for each covariate.")
    selectors = [checks.origin] if checks and checks.origin else []
    if checks:
        check_bins(checks.bins)
    if spells:
        longest = min(int(request.daily.days_per_year), MAX_HALF_WINDOW + 1)
        check_integer("Each of conditional.spells.days", max(spells.days), 1, longest)
        selectors += [selector for group in spells.joint.values() for selector in group]
    for selector in selectors:
        locate(series, request.sites, selector)


def _seconds(inputs: Inputs, cores: int) -> float:
    settings, sites = (
        inputs.study.conditional,
        Sites.of(inputs.series, inputs.study.conditional.metric),
    )
    tree = KDTree(sites.points[np.isfinite(sites.points).all(axis=1)], balanced_tree=False)
    near = 1 + neighbour_counts(tree, sites.reach(settings.max_distance), sample=200).mean()
    size = tree.n, len(inputs.blocks), min(near, MAX_NEIGHBOURHOOD), settings.quantile
    each = conditional_seconds(*size, inputs.study.bootstrap.n, cores)
    return each * len(inputs.prepared[CONDITIONAL])


def _run(run: Run) -> None:
    inputs, options = run.inputs, run.study.conditional.options

    def fit_into(store: Store, model: ConditionalModel) -> None:
        fit = fit_conditional(inputs.series, model, covariates=inputs.covariates, **options)
        store.write(groups_of(fit))

    fit_daily(run, inputs.prepared[CONDITIONAL], fit_into)
    run.converged = bool(run.fit.converged)


def _chi(run: Run) -> xr.Dataset | None:
    """Fitted and empirical chi against distance (Simpson and Wadsworth, Figs. 2 and 3)."""
    settings, fit = run.study.conditional, run.fit
    if not (asked := settings.checks):
        return None
    tables = {
        q: fit.check_chi(q, bins=asked.bins, at=estimate_of(fit).used(asked.at)).drop_vars(
            "quantile"
        )
        for q in asked.quantiles or [settings.quantile]
    }
    return along("quantile", tables)


def _events(run: Run) -> xr.Dataset | None:
    """Observed events at one site beside simulated ones (Simpson and Wadsworth, Figs. 4 and 5)."""
    if not ((asked := run.study.conditional.checks) and asked.origin):
        return None
    return run.fit.check_events(asked.origin, seed=0, at=estimate_of(run.fit).used(asked.at))


def _spells(run: Run) -> xr.Dataset | None:
    """Return periods of long spells (Simpson and Wadsworth, section 4.6)."""
    settings, fit, boot = run.study.conditional, run.fit, run.bootstrap
    if not (asked := settings.spells):
        return None

    def table(quantile: float, sites: Any) -> xr.Dataset:
        options = {"quantile": quantile, "sites": sites, "run_length": asked.run_length, "seed": 0}

        def period(each: Any, n: int = asked.n // _FEWER_IN_REPLICATES) -> xr.DataArray:
            return each.spell_return_period(
                asked.days, n=n, at=estimate_of(fit).used(asked.at), **options
            )

        found = period(fit, asked.n).reset_coords().rename(stderr="return_period_stderr")
        if boot:
            kept_ranks = replicates_of(boot).settings.get("method") == "reweight"
            method = "auto" if kept_ranks else "percentile"
            limits = boot.intervals(CONFIDENCE, statistic=period, method=method)
            found["return_period_limits"] = limits.reset_coords(drop=True)
        return found

    groups, quantiles = {ONE_SITE: None, **asked.joint}, asked.quantiles or [settings.quantile]
    each = {k: along("quantile", {q: table(q, s) for q in quantiles}) for k, s in groups.items()}
    return along("sites", each)


def _doubts(store: Store) -> Iterator[Doubt]:
    yield from large_gap(store, CHI, "chi_gap", "chi")
    if not (store.has(CONDITIONAL) and store.has(SPELLS)):
        return
    table, days = store.read(SPELLS), store.attrs(CONDITIONAL)["settings"]["days"]
    seen = table.where(np.isfinite(table["empirical"]))
    ratio = (seen["return_period"] / seen["empirical"]).fillna(1)
    if (factor := float(max(ratio.max(), 1 / ratio.min()))) > _LARGE_FACTOR:
        yield Doubt(
            "spell_periods_differ",
            f"Fitted and observed periods of spells differ by a factor of up to {factor:.2g}.",
            "Where the record has many such spells, prefer its period to the fitted one.",
        )
    if (longest := int(table["days"].max())) > days:
        yield Doubt(
            "spells_beyond_blocks",
            f"Spells of over {days} days are longer than the blocks that the model was fitted to.",
            f"Fit with days={longest}.",
            advises=["days"],
        )


ANALYSIS = Analysis(
    CONDITIONAL,
    Conditional,
    kind=CONDITIONAL,
    prepare=_prepare,
    run=_run,
    tables={
        CHI: Table(_chi, uses_fit=True),
        "events": Table(_events, uses_fit=True),
        SPELLS: Table(_spells, uses_fit=True),
    },
    summary=daily_summary,
    inspect=functools.partial(daily_size, _seconds),
    doubts=_doubts,
    arguments={"conditional.parameters": inspect.signature(ConditionalModel).parameters},
    spellings={"check_chi": ["[conditional.checks]"], "model": ["conditional.parameters"]},
)
