"""[heatwaves]: the model of consecutive extreme days at each site."""

import functools
import inspect
from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import Field

from dxtreme.data.checksum import digest
from dxtreme.empirical.coefficients import serial_extremal_coefficient
from dxtreme.errors import InputError
from dxtreme.heatwaves.estimate import WITHIN_SEASON, HeatwaveEstimate
from dxtreme.heatwaves.fit import (
    HeatwaveRequest,
    check_request,
    check_size,
    fit_heatwaves,
    fit_pairwise,
)
from dxtreme.heatwaves.mcmc import Sampler, sample_into
from dxtreme.heatwaves.model import HeatwaveModel, check_days
from dxtreme.heatwaves.result import HeatwaveFit
from dxtreme.inference.family import whole_years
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
    settings = inputs.study.heatwaves
    bootstrap = inputs.study.bootstrap
    used = set()
    trends = HeatwaveModel.with_trends(seasonal=settings.trends != "year")
    usual = {} if settings.trends == "none" else vars(trends)
    models = daily_models(settings, HEATWAVES, HeatwaveModel, usual)
    for model in models.values():
        request, sampler = _request(inputs, model)
        used.update(request.parameters.variables)
        if settings.method == "mcmc":
            check_size(request, sampler, settings.max_sites)
    if bootstrap.n and settings.method == "mcmc":
        raise InputError("MCMC gives its own intervals, so leave out [bootstrap].")
    if bootstrap.n:
        whole_years(request, bootstrap.block)
    inputs.group = HEATWAVES
    inputs.fitted_blocks.append(request.blocks)
    _check_tables(inputs, used)
    return models


def _request(inputs: Inputs, model: HeatwaveModel) -> tuple[HeatwaveRequest, Sampler]:
    """The checked arguments of the fit, and the settings of its chains."""
    settings = inputs.study.heatwaves
    options = settings.model_dump(
        include={"months", "threshold", "quantile", "minima", "min_n", "max_lag"}
    )
    request = check_request(inputs.series, model, covariates=inputs.covariates, **options)
    sizes = settings.model_dump(include={"chains", "draws", "warmup", "thin"})
    return request, Sampler.check(request.parameters, settings.seed, settings.prior, **sizes)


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
    """The rough time of the fits of all models."""
    days = len(inputs.blocks)
    total = 0.0
    for model in inputs.prepared[HEATWAVES].values():
        request, sampler = _request(inputs, model)
        if inputs.study.heatwaves.method == "mcmc":
            total += sampler.expected_seconds(inputs.n_sites, days, cores)
        else:
            within_season = any(name in WITHIN_SEASON for name in request.parameters.variables)
            fits = 1 + inputs.study.bootstrap.n
            total += heatwave_seconds(
                inputs.n_sites, days, model.weights, within_season, fits, cores
            )
    return total


def _run(run: Run) -> None:
    def fit_into(store: Store, model: HeatwaveModel) -> None:
        request, sampler = _request(run.inputs, model)
        pairwise = fit_pairwise(request).in_memory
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
    settings = run.study.heatwaves
    asked = settings.spells
    if not asked:
        return None
    fit = run.fit
    level = _spell_level(settings, asked)
    years = {"year": asked.years} if asked.years else {}
    at = estimate_of(fit).used(asked.at | years)

    def probability(each: Any) -> xr.DataArray:
        return each.probability(asked.days, at=at, **level)

    def ratio(each: Any) -> xr.DataArray:
        others = estimate_of(fit).used(asked.at)
        return each.probability_ratio(asked.days, years=asked.years, at=others, **level)

    statistics = {"probability": probability}
    if asked.years and "year" in at:
        statistics["ratio"] = ratio
    table = xr.Dataset({name: statistic(fit) for name, statistic in statistics.items()})
    for name, statistic in statistics.items():
        if settings.method == "mcmc":
            table[f"{name}_limits"] = fit.intervals(run.confidence, statistic=statistic)
        elif run.bootstrap:
            limits = run.bootstrap.intervals(run.confidence, statistic=statistic, batched=True)
            table[f"{name}_limits"] = limits

    if asked.n:
        # Whole seasons are simulated, so covariates that change within one take all their values.
        of_season = {name: value for name, value in at.items() if name not in WITHIN_SEASON}
        period = fit.return_period(asked.days, n=asked.n, seed=0, at=of_season, **level)
        table["return_period"] = period.drop_vars("stderr")
        table["return_period_stderr"] = period["stderr"].variable
    return table.assign_attrs(years=asked.years or [])


def _spell_level(settings: Heatwaves, asked: HeatwaveSpells) -> dict[str, Any]:
    """The argument that says how hot the days of a spell are: by default, as in the fit."""
    if asked.levels:
        return {"level": asked.levels}
    if asked.quantiles:
        return {"quantile": asked.quantiles}
    if settings.threshold is not None:
        return {"level": [settings.threshold]}
    return {"quantile": [settings.quantile]}


def _serial(run: Run) -> xr.Dataset | None:
    """Empirical extremal coefficients of days some lags apart (Reich et al., Fig. 4)."""
    settings = run.study.heatwaves
    if not settings.checks:
        return None
    table = serial_extremal_coefficient(
        run.inputs.series,
        quantile=settings.quantile,
        months=settings.months,
        minima=settings.minima,
        strata=settings.checks.strata or None,
        covariates=run.inputs.covariates,
        confidence=run.confidence,
    )
    return table.compute()


def _quantiles(run: Run) -> xr.Dataset | None:
    """Fitted quantiles over the covariates (Reich et al., Fig. 6)."""
    asked = run.study.heatwaves.checks
    if not (asked and asked.quantiles):
        return None
    return run.fit.quantile(asked.quantiles, estimate_of(run.fit).used(asked.at)).to_dataset()


def _p_values(run: Run) -> xr.Dataset | None:
    """The Bayesian p-values of a fit by MCMC."""
    settings = run.study.heatwaves
    if not (settings.checks and settings.method == "mcmc"):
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
