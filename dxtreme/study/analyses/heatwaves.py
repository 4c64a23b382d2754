"""[heatwaves]: the model of consecutive extreme days at each site."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import Field

from dxtreme.data.checksum import digest
from dxtreme.defaults import CONFIDENCE
from dxtreme.empirical.coefficients import serial_extremal_coefficient
from dxtreme.errors import InputError
from dxtreme.heatwaves.estimate import WITHIN_SEASON, HeatwaveEstimate
from dxtreme.heatwaves.fit import check_size, fit_heatwaves, prepared
from dxtreme.heatwaves.mcmc import Sampler, sample_into
from dxtreme.heatwaves.model import HeatwaveModel, check_days
from dxtreme.heatwaves.pairwise import fit_pairwise
from dxtreme.heatwaves.result import HeatwaveFit
from dxtreme.inference.formulas.grammar import stratum_members
from dxtreme.inference.resampling.replicates import CHECKPOINTS
from dxtreme.inference.results import estimate_of
from dxtreme.inference.stored import fit_groups
from dxtreme.io.store import Store
from dxtreme.study.analyses.daily import (
    SAMPLED,
    SPELLS,
    DailyModel,
    Spells,
    check_quantiles,
    daily_models,
    daily_size,
    daily_summary,
    fit_daily,
)
from dxtreme.study.analysis import Analysis, Run, Table
from dxtreme.study.cost import heatwave_seconds
from dxtreme.study.inputs import Inputs, check_at
from dxtreme.study.settings import At, Limits, Section, Share

HEATWAVES = "heatwaves"


class HeatwaveSpells(Spells):
    #: In the place of quantiles.
    levels: list[float] = []
    #: The two years whose chances are compared.
    years: Limits = None
    #: Simulated seasons for return periods, or 0 for none.
    n: Annotated[int, Field(ge=0)] = 10_000


class HeatwaveChecks(Section, arguments_of=[HeatwaveFit.check_posterior]):
    quantiles: list[Share] = []
    strata: dict[str, str] = {}
    at: At = {}
    #: Simulated records for the Bayesian p-values.
    n: Annotated[int, Field(ge=20)]


class Heatwaves(DailyModel, arguments_of=[fit_heatwaves]):
    trends: Literal["none", "year", "year_and_day"] = "none"
    months: list[int]
    threshold: float | None
    method: Literal["mcmc", "pairwise"]
    min_n: int
    max_lag: int
    chains: int
    draws: int
    warmup: int
    thin: int | None
    prior: dict[str, list[float]] = {}
    seed: Annotated[int, Field(ge=0)] = 0
    max_sites: int
    checks: HeatwaveChecks | None = None
    spells: HeatwaveSpells | None = None


def _prepare(inputs: Inputs) -> dict[str, HeatwaveModel]:
    settings, bootstrap, used = inputs.study.heatwaves, inputs.study.bootstrap, set()
    trends = HeatwaveModel.with_trends(seasonal=settings.trends != "year")
    usual = {} if settings.trends == "none" else vars(trends)
    models = daily_models(settings, HEATWAVES, HeatwaveModel, usual)
    for model in models.values():
        fit, sampler = _unfitted(inputs, model)
        used.update(fit.covariates)
        if settings.method == "mcmc":
            check_size(fit, sampler, settings.max_sites)
    if bootstrap.n and settings.method == "mcmc":
        raise InputError("MCMC gives its own intervals, so leave out [bootstrap].")
    if bootstrap.n:
        fit.family.scheme(fit, bootstrap.block)
    inputs.group = HEATWAVES
    inputs.fitted_blocks.append(fit.blocks)
    _check_tables(inputs, used)
    return models


def _unfitted(inputs: Inputs, model: HeatwaveModel) -> tuple[HeatwaveEstimate, Sampler]:
    """The fit with nothing computed, and the settings of its chains."""
    settings, series, covariates = inputs.study.heatwaves, inputs.series, inputs.covariates
    options = settings.model_dump(include={"quantile", "minima", "min_n", "max_lag"})
    fit = prepared(series, model, settings.months, covariates, settings.threshold, options)
    sizes = settings.model_dump(include={"chains", "draws", "warmup", "thin"})
    return fit, Sampler.check(fit.parameters, settings.seed, settings.prior, **sizes)


def _check_tables(inputs: Inputs, used: set[str]) -> None:
    settings = inputs.study.heatwaves
    if checks := settings.checks:
        if checks.at or checks.quantiles:
            check_at("heatwaves.checks.at", checks.at, used)
        if checks.strata:
            stratum_members(checks.strata, inputs.blocks, inputs.covariates)
    if spells := settings.spells:
        check_days(spells.days)
        check_at("heatwaves.spells.at", spells.at, used - {"year"} if spells.years else used)
        if spells.years and "year" not in used:
            raise InputError("heatwaves.spells.years needs a model with a trend in year.")
        if spells.levels and spells.quantiles:
            raise InputError("Give heatwaves.spells either levels or quantiles, and not both.")
        if settings.threshold is None:
            check_quantiles("heatwaves.spells", spells.quantiles, settings.quantile)


def _seconds(inputs: Inputs, cores: int) -> float:
    size, total = (inputs.n_sites, len(inputs.blocks)), 0.0
    for model in inputs.prepared[HEATWAVES].values():
        fit, sampler = _unfitted(inputs, model)
        if inputs.study.heatwaves.method == "mcmc":
            total += sampler.expected_seconds(*size, cores)
        else:
            seasonal = bool(set(fit.covariates) & set(WITHIN_SEASON))
            total += heatwave_seconds(
                *size, model.weights, seasonal, 1 + inputs.study.bootstrap.n, cores
            )
    return total


def _run(run: Run) -> None:
    def fit_into(store: Store, model: HeatwaveModel) -> None:
        unfitted, sampler = _unfitted(run.inputs, model)
        pairwise = fit_pairwise(unfitted).in_memory
        if run.study.heatwaves.method == "mcmc":
            _check_sampled(pairwise, store)
            sample_into(pairwise, sampler, store)
        else:
            store.write(fit_groups(pairwise.announced()))

    fit_daily(run, run.inputs.prepared[HEATWAVES], fit_into)


def _check_sampled(pairwise: HeatwaveEstimate, store: Store) -> None:
    """Refuse to go on with chains that were begun on other values."""
    values = digest(pairwise.inputs["checksum"].values)
    if store.children(CHECKPOINTS) and store.attrs("").get(SAMPLED, values) != values:
        raise store.mismatch(["its chains were begun on other values"])
    store.annotate("", {SAMPLED: values})


def _spells(run: Run) -> xr.Dataset | None:
    """Chances of heat waves, their change and their periods (Reich et al., section 3.2)."""
    settings, fit, boot = run.study.heatwaves, run.fit, run.bootstrap
    if not (asked := settings.spells):
        return None
    level: dict[str, Any] = {"quantile": asked.quantiles or [settings.quantile]}
    if asked.levels or (settings.threshold is not None and not asked.quantiles):
        level = {"level": asked.levels or [settings.threshold]}
    at = estimate_of(fit).used(asked.at | ({"year": asked.years} if asked.years else {}))
    statistics: dict[str, Callable[[Any], Any]] = {
        "probability": lambda each: each.probability(asked.days, at=at, **level)
    }
    if asked.years and "year" in at:
        years = {"years": asked.years, "at": estimate_of(fit).used(asked.at)}
        statistics["ratio"] = lambda each: each.probability_ratio(asked.days, **years, **level)
    table = xr.Dataset({name: statistic(fit) for name, statistic in statistics.items()})
    for name, statistic in statistics.items():
        if settings.method == "mcmc":
            table[f"{name}_limits"] = fit.intervals(CONFIDENCE, statistic=statistic)
        elif boot:
            table[f"{name}_limits"] = boot.intervals(CONFIDENCE, statistic=statistic, batched=True)
    if asked.n:
        seasonal = {name: value for name, value in at.items() if name not in WITHIN_SEASON}
        period = fit.return_period(asked.days, n=asked.n, seed=0, at=seasonal, **level)
        table["return_period"] = period.drop_vars("stderr")
        table["return_period_stderr"] = period["stderr"].variable
    return table.assign_attrs(years=asked.years or [])


def _serial(run: Run) -> xr.Dataset | None:
    """Empirical extremal coefficients of days some lags apart (Reich et al., Fig. 4)."""
    settings, inputs = run.study.heatwaves, run.inputs
    if not (asked := settings.checks):
        return None
    options = settings.model_dump(include={"quantile", "months", "minima"})
    options |= {"strata": asked.strata or None, "covariates": inputs.covariates}
    return serial_extremal_coefficient(inputs.series, confidence=CONFIDENCE, **options).compute()


def _quantiles(run: Run) -> xr.Dataset | None:
    """Fitted quantiles over the covariates (Reich et al., Fig. 6)."""
    if not ((asked := run.study.heatwaves.checks) and asked.quantiles):
        return None
    return run.fit.quantile(asked.quantiles, estimate_of(run.fit).used(asked.at)).to_dataset()


def _p_values(run: Run) -> xr.Dataset | None:
    if not ((settings := run.study.heatwaves).checks and settings.method == "mcmc"):
        return None
    return run.fit.check_posterior(settings.checks.n, seed=0).to_dataset()


ANALYSIS = Analysis(
    HEATWAVES,
    Heatwaves,
    kind=HEATWAVES,
    prepare=_prepare,
    run=_run,
    tables={
        SPELLS: Table(_spells, uses_fit=True),
        "serial": Table(_serial),
        "quantiles": Table(_quantiles, uses_fit=True),
        "posterior_checks": Table(_p_values, uses_fit=True),
    },
    summary=daily_summary,
    inspect=functools.partial(daily_size, _seconds),
    arguments={"heatwaves.parameters": inspect.signature(HeatwaveModel).parameters},
    spellings={
        "serial_extremal_coefficient": ["[heatwaves.checks]"],
        "model": ["heatwaves.parameters"],
    },
)
