"""What a study of daily values reads, with every check that needs no computation."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.conditional.fitting.request import Request
from dxtreme.conditional.model import ConditionalModel
from dxtreme.conditional.result import MAX_HALF_WINDOW, ConditionalFit
from dxtreme.data.covariates import Covariates
from dxtreme.data.space.site_lookup import locate
from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError, check_integer
from dxtreme.heatwaves.fit import check_size, prepared
from dxtreme.heatwaves.model import HeatwaveModel, check_days
from dxtreme.heatwaves.result import HeatwaveFit
from dxtreme.heatwaves.sampler import Sampler
from dxtreme.inference.formulas.expressions import stratum_members
from dxtreme.inference.formulas.models import domains_of
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.resampling.driver import folder_name
from dxtreme.inference.resampling.schemes import DEFAULT_MOVING_BLOCK
from dxtreme.parallel.pair_tables import check_bins
from dxtreme.study.reading.series import open_series
from dxtreme.study.reading.source import Source, check_at, make_model, read_covariates
from dxtreme.study.settings import Conditional, DailyModel, Heatwaves, Study


@dataclass(frozen=True)
class DailyInputs(Source):
    """For the conditional model or the heat-wave model of one variable."""

    #: By name; a lone model has the name "".
    models: dict[str, Any]

    @classmethod
    def of(cls, study: Study) -> Self:
        """Open the data, and try each stage's arguments on it."""
        series, covariates = open_series(study.data), read_covariates(study)
        if study.bootstrap.n:
            check_integer("The number of replicates", study.bootstrap.n, 2)
        if study.heatwaves:
            models = _models(study.heatwaves, "heatwaves", HeatwaveModel)
            blocks = _check_heatwaves(study, study.heatwaves, series, covariates, models)
            return cls(study, series, covariates, blocks, HeatwaveFit._group, models)
        if "block" not in study.bootstrap.model_fields_set:
            moving = study.bootstrap.model_copy(update={"block": DEFAULT_MOVING_BLOCK})
            study = study.model_copy(update={"bootstrap": moving})
        assert study.conditional
        models = _models(study.conditional, "conditional", ConditionalModel)
        blocks = _check_conditional(study, study.conditional, series, covariates, models)
        return cls(study, series, covariates, blocks, ConditionalFit._group, models)


def conditional_options(settings: Conditional) -> dict[str, Any]:
    """The arguments of `fit_conditional`, in the order of `Request.check`."""
    names = "days", "quantile", "months", "max_distance", "metric", "minima"
    return {name: getattr(settings, name) for name in names}


def unfitted_heatwaves(
    settings: Heatwaves, series: xr.DataArray, model: HeatwaveModel, covariates: Any
) -> tuple[HeatwaveFit, Sampler]:
    """The fit with nothing computed, and the settings of its chains."""
    options = settings.model_dump(include={"quantile", "minima", "min_n", "max_lag"})
    fit = prepared(series, model, settings.months, covariates, settings.threshold, options)
    sizes = settings.model_dump(include={"chains", "draws", "warmup", "thin"})
    return fit, Sampler.check(fit._parameters, settings.seed, settings.prior, **sizes)


def _models(settings: DailyModel, table: str, kind: Any) -> dict[str, Any]:
    shared: dict[str, Any] = settings.parameters
    if isinstance(settings, Heatwaves) and settings.trends != "none":
        shared = vars(HeatwaveModel.with_trends(seasonal=settings.trends != "year")) | shared
    if not settings.candidates:
        return {"": make_model(kind, shared, f"{table}.parameters")}
    return {
        folder_name(name): make_model(kind, shared | own, f"{table}.candidates.{name}")
        for name, own in settings.candidates.items()
    }


def _check_conditional(
    study: Study,
    settings: Conditional,
    series: xr.DataArray,
    covariates: Covariates | None,
    models: dict[str, ConditionalModel],
) -> Blocks:
    request, used = Request.check(series, **conditional_options(settings)), set()
    for model in models.values():
        parameters = Parameters.for_blocks(
            domains_of(model), vars(model), request.blocks, covariates
        )
        used.update(parameters.variables)
    if study.bootstrap.n:
        request.resampling(study.bootstrap.block)
    checks, spells = settings.checks, settings.spells
    for name, asked in (("checks", checks), ("spells", spells)):
        if asked:
            check_at(f"conditional.{name}.at", asked.at, used)
            _check_quantiles(f"conditional.{name}", asked.quantiles, settings.quantile)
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
    return request.blocks


def _check_heatwaves(
    study: Study,
    settings: Heatwaves,
    series: xr.DataArray,
    covariates: Covariates | None,
    models: dict[str, HeatwaveModel],
) -> Blocks:
    used: set[str] = set()
    for model in models.values():
        fit, sampler = unfitted_heatwaves(settings, series, model, covariates)
        used.update(fit._covariates)
        if settings.method == "mcmc":
            check_size(fit, sampler, settings.max_sites)
    if study.bootstrap.n and settings.method == "mcmc":
        raise InputError("MCMC gives its own intervals, so leave out [bootstrap].")
    if study.bootstrap.n:
        fit._resampling(study.bootstrap.block)
    if checks := settings.checks:
        if checks.at or checks.quantiles:
            check_at("heatwaves.checks.at", checks.at, used)
        if checks.strata:
            stratum_members(checks.strata, fit._blocks, covariates)
    if spells := settings.spells:
        check_days(spells.days)
        check_at("heatwaves.spells.at", spells.at, used - {"year"} if spells.years else used)
        if spells.years and "year" not in used:
            raise InputError("heatwaves.spells.years needs a model with a trend in year.")
        if spells.levels and spells.quantiles:
            raise InputError("Give heatwaves.spells either levels or quantiles, and not both.")
        if settings.threshold is None:
            _check_quantiles("heatwaves.spells", spells.quantiles, settings.quantile)
    return fit._blocks


def _check_quantiles(table: str, quantiles: list[float], fitted: float) -> None:
    if min(quantiles, default=fitted) < fitted:
        raise InputError(f"{table}.quantiles must not be below the fitted quantile, {fitted:g}.")
