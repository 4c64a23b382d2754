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

CONDITIONAL = "conditional"
CHI = "chi"
ONE_SITE = "one site"
# A replicate simulates so many times fewer spells than the fit. Its Monte Carlo error is still
# small beside the spread of the replicates.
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
    settings = inputs.study.conditional
    used = set()
    models = daily_models(settings, CONDITIONAL, ConditionalModel)
    request = ConditionalData.check(inputs.series, **settings.options)
    for model in models.values():
        parameters = Parameters.for_blocks(
            domains_of(model), vars(model), request.blocks, inputs.covariates
        )
        used.update(parameters.variables)
    if inputs.study.bootstrap.n:
        request.resampling(inputs.study.bootstrap.block)
    _check_tables(settings, inputs.series, request, used)
    inputs.group = CONDITIONAL
    inputs.fitted_blocks.append(request.blocks)
    return models


def _check_tables(
    settings: Conditional, series: xr.DataArray, request: ConditionalData, used: set[str]
) -> None:
    """Check [conditional.checks] and [conditional.spells]."""
    checks = settings.checks
    spells = settings.spells
    for name, asked in (("checks", checks), ("spells", spells)):
        if asked:
            check_at(f"conditional.{name}.at", asked.at, used)
            check_quantiles(f"conditional.{name}", asked.quantiles, settings.quantile)
            if any(np.ndim(value) for value in asked.at.values()):
                raise InputError(f"conditional.{name}.at takes one value for each covariate.")

    selectors = []
    if checks:
        check_bins(checks.bins)
        if checks.origin:
            selectors.append(checks.origin)
    if spells:
        longest = min(int(request.daily.days_per_year), MAX_HALF_WINDOW + 1)
        check_integer("Each of conditional.spells.days", max(spells.days), 1, longest)
        selectors += [selector for group in spells.joint.values() for selector in group]
    for selector in selectors:
        locate(series, request.sites, selector)


def _seconds(inputs: Inputs, cores: int) -> float:
    """The rough time of the fits, from the mean size of a site's neighbourhood."""
    settings = inputs.study.conditional
    sites = Sites.of(inputs.series, settings.metric)
    placed = np.isfinite(sites.points).all(axis=1)
    tree = KDTree(sites.points[placed], balanced_tree=False)
    neighbours = neighbour_counts(tree, sites.reach(settings.max_distance), sample=200).mean()
    each_model = conditional_seconds(
        sites=tree.n,
        days=len(inputs.blocks),
        neighbourhood=min(1 + neighbours, MAX_NEIGHBOURHOOD),
        quantile=settings.quantile,
        replicates=inputs.study.bootstrap.n,
        cores=cores,
    )
    return each_model * len(inputs.prepared[CONDITIONAL])


def _run(run: Run) -> None:
    inputs = run.inputs
    options = run.study.conditional.options

    def fit_into(store: Store, model: ConditionalModel) -> None:
        fit = fit_conditional(inputs.series, model, covariates=inputs.covariates, **options)
        store.write(groups_of(fit))

    fit_daily(run, inputs.prepared[CONDITIONAL], fit_into)
    run.converged = bool(run.fit.converged)


def _chi(run: Run) -> xr.Dataset | None:
    """Fitted and empirical chi against distance (Simpson and Wadsworth, Figs. 2 and 3)."""
    settings = run.study.conditional
    asked = settings.checks
    if not asked:
        return None
    at = estimate_of(run.fit).used(asked.at)
    tables = {}
    for quantile in asked.quantiles or [settings.quantile]:
        table = run.fit.check_chi(quantile, bins=asked.bins, at=at)
        tables[quantile] = table.drop_vars("quantile")
    return along("quantile", tables)


def _events(run: Run) -> xr.Dataset | None:
    """Observed events at one site beside simulated ones (Simpson and Wadsworth, Figs. 4 and 5)."""
    asked = run.study.conditional.checks
    if not (asked and asked.origin):
        return None
    return run.fit.check_events(asked.origin, seed=0, at=estimate_of(run.fit).used(asked.at))


def _spells(run: Run) -> xr.Dataset | None:
    """Return periods of long spells (Simpson and Wadsworth, section 4.6)."""
    settings = run.study.conditional
    if not settings.spells:
        return None
    quantiles = settings.spells.quantiles or [settings.quantile]
    tables = {}
    for name, sites in {ONE_SITE: None, **settings.spells.joint}.items():
        by_quantile = {quantile: _spell_periods(run, quantile, sites) for quantile in quantiles}
        tables[name] = along("quantile", by_quantile)
    return along("sites", tables)


def _spell_periods(run: Run, quantile: float, sites: list[Selector] | None) -> xr.Dataset:
    """The periods at one quantile and one group of sites, with limits if there is a bootstrap."""
    asked = run.study.conditional.spells
    at = estimate_of(run.fit).used(asked.at)

    def period(fit: Any, n: int) -> xr.DataArray:
        return fit.spell_return_period(
            asked.days,
            quantile=quantile,
            sites=sites,
            run_length=asked.run_length,
            n=n,
            seed=0,
            at=at,
        )

    table = period(run.fit, asked.n).reset_coords().rename(stderr="return_period_stderr")
    if run.bootstrap:
        kept_ranks = replicates_of(run.bootstrap).spec.method == "reweight"
        limits = run.bootstrap.intervals(
            run.confidence,
            statistic=lambda fit: period(fit, asked.n // _FEWER_IN_REPLICATES),
            method="auto" if kept_ranks else "percentile",
        )
        table["return_period_limits"] = limits.reset_coords(drop=True)
    return table


def _doubts(store: Store) -> Iterator[Doubt]:
    yield from large_gap(store, CHI, "chi_gap", "chi")
    if not (store.has(CONDITIONAL) and store.has(SPELLS)):
        return
    table = store.read(SPELLS)

    observed = table.where(np.isfinite(table["empirical"]))
    ratio = (observed["return_period"] / observed["empirical"]).fillna(1)
    factor = float(max(ratio.max(), 1 / ratio.min()))
    if factor > _LARGE_FACTOR:
        yield Doubt(
            "spell_periods_differ",
            f"Fitted and observed periods of spells differ by a factor of up to {factor:.2g}.",
            "Where the record has many such spells, prefer its period to the fitted one.",
        )

    days = store.attrs(CONDITIONAL)["settings"]["days"]
    longest = int(table["days"].max())
    if longest > days:
        yield Doubt(
            "spells_beyond_blocks",
            f"Spells of over {days} days are longer than the blocks that the model was fitted to.",
            f"Fit with days={longest}.",
            advises=[("days", longest)],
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
