"""The stages and tables of a study of daily values."""

import functools
import json
from collections.abc import Callable
from typing import Any

import xarray as xr

from dxtreme.conditional.fitting.fit import fit_conditional
from dxtreme.conditional.result import ConditionalFit
from dxtreme.data.checksum import digest
from dxtreme.empirical.serial import serial_extremal_coefficient
from dxtreme.heatwaves.core import WITHIN_SEASON
from dxtreme.heatwaves.fit import sample_into
from dxtreme.heatwaves.result import HeatwaveFit
from dxtreme.inference.resampling.driver import CHECKPOINTS
from dxtreme.inference.resampling.replicates import Bootstrap
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.study.analyses.stages import (
    CANDIDATES,
    chosen,
    put_forward_best,
    resample_into,
    resampling_of,
)
from dxtreme.study.analyses.tables import CONFIDENCE, keep_tables
from dxtreme.study.reading.daily_inputs import DailyInputs, conditional_options, unfitted_heatwaves
from dxtreme.study.reading.provenance import SOURCE, axes_digest, is_unchanged, was_fitted_to
from dxtreme.study.settings import Conditional, Heatwaves

CHI, SPELLS, ONE_SITE = "chi", "spells", "one site"
_AXES, _SAMPLED = "axes_digest", "sampled_digest"
# A replicate's Monte Carlo error is small beside the spread of the replicates.
_FEWER_IN_REPLICATES = 10


def run_daily_stages(inputs: DailyInputs, files: str | None, store: Store) -> None:
    """Do whatever the store still lacks. `files` is the digest of the source."""
    study, settings = inputs.study, inputs.study.daily
    assert settings
    _check_source(inputs, files, store)
    if settings.candidates:
        store.annotate(CANDIDATES, {"names": list(inputs.models)})
        homes = {k: store.child(f"{CANDIDATES}/{k}", inputs.group) for k in inputs.models}
        for name, home in homes.items():
            _fit_into(home, inputs, name)
        fits = {k: load_group(home, inputs.group, None, trusted=True) for k, home in homes.items()}
        put_forward_best(fits, list(fits), store)
    else:
        _fit_into(store, inputs, "")
    fit = load_group(store, inputs.group, inputs.series, trusted=True)
    if isinstance(fit, ConditionalFit) and not fit.converged:
        return  # The summary says why.
    if study.bootstrap.n:
        store.annotate("", {"resampling": resampling_of(study.bootstrap)})
        resample_into([fit], study.bootstrap, [store])
    fit, boot = chosen(store, inputs.series, inputs.group)
    makers: dict[str, Any] = _OF_HEATWAVES if study.heatwaves else _OF_CONDITIONAL
    asked = settings.model_dump(include={"checks", "spells"})
    stamp = json.dumps([asked, boot and boot.replicates.sizes["replicate"]])
    findings = {k: functools.partial(f, settings, inputs, fit, boot) for k, f in makers.items()}
    keep_tables(store, findings, stamp)


def _check_source(inputs: DailyInputs, files: str | None, store: Store) -> None:
    """Refuse an output of other data. If the files have changed, the fits' checksums decide."""
    attrs, axes, name = store.attrs(""), axes_digest(inputs.series), inputs.series.name
    if not is_unchanged(inputs, attrs.get(SOURCE), files):
        homes = [store, *(store.at(f"{CANDIDATES}/{key}") for key in inputs.models if key)]
        fitted = [home for home in homes if home.has(inputs.group)]
        sampling = [h for h in homes if not h.has(inputs.group) and h.children(CHECKPOINTS)]
        if (fitted or sampling) and attrs.get(_AXES, axes) != axes:
            raise store.mismatch([f"the coordinates, time stamps or units of '{name}' differ"])
        if any(_SAMPLED not in home.attrs("") for home in sampling):
            raise store.mismatch([f"the files of '{name}' have changed"])
        if fitted and not was_fitted_to(fitted[0], inputs.group, inputs.series):
            raise store.mismatch([f"the values of '{name}' differ"])
    store.annotate("", {SOURCE: files or "", _AXES: axes})


def _check_sampled(pairwise: HeatwaveFit, store: Store) -> None:
    """Refuse to go on with chains that were begun on other values."""
    values = digest(pairwise._inputs["checksum"].values)
    if store.children(CHECKPOINTS) and store.attrs("").get(_SAMPLED, values) != values:
        raise store.mismatch(["its chains were begun on other values"])
    store.annotate("", {_SAMPLED: values})


def _fit_into(store: Store, inputs: DailyInputs, name: str) -> None:
    """Fit one model, unless the store has it."""
    if store.has(inputs.group):
        return
    series, model, settings = inputs.series, inputs.models[name], inputs.study.daily
    if isinstance(settings, Conditional):
        options = conditional_options(settings)
        fit = fit_conditional(series, model, covariates=inputs.covariates, **options)
        store.write(fit._groups())
    elif isinstance(settings, Heatwaves):
        unfitted, sampler = unfitted_heatwaves(settings, series, model, inputs.covariates)
        pairwise = unfitted._estimated(announce=False)._in_memory()
        if settings.method == "mcmc":
            _check_sampled(pairwise, store)
            sample_into(pairwise, sampler, store)
        else:
            store.write(pairwise._groups())


def _along(dim: str, tables: dict[Any, Any]) -> Any:
    labels = xr.Variable(dim, list(tables))
    return xr.concat(tables.values(), labels, data_vars="all", coords="minimal", join="outer")


def _chi(settings: Conditional, _: Any, fit: ConditionalFit, __: Any) -> xr.Dataset | None:
    """Figs. 2 and 3 of Simpson and Wadsworth."""
    if not (asked := settings.checks):
        return None
    tables = {
        q: fit.check_chi(q, bins=asked.bins, at=fit._used(asked.at)).drop_vars("quantile")
        for q in asked.quantiles or [settings.quantile]
    }
    return _along("quantile", tables)


def _events(settings: Conditional, _: Any, fit: ConditionalFit, __: Any) -> xr.Dataset | None:
    """Their Figs. 4 and 5."""
    if not ((asked := settings.checks) and asked.origin):
        return None
    return fit.check_events(asked.origin, seed=0, at=fit._used(asked.at))


def _conditional_spells(
    settings: Conditional, _: Any, fit: ConditionalFit, boot: Bootstrap | None
) -> xr.Dataset | None:
    """Their section 4.6."""
    if not (asked := settings.spells):
        return None

    def table(quantile: float, sites: Any) -> xr.Dataset:
        options = {"quantile": quantile, "sites": sites, "run_length": asked.run_length, "seed": 0}

        def period(each: Any, n: int = asked.n // _FEWER_IN_REPLICATES) -> xr.DataArray:
            return each.spell_return_period(asked.days, n=n, at=fit._used(asked.at), **options)

        found = period(fit, asked.n).reset_coords().rename(stderr="return_period_stderr")
        if boot:
            limits = boot.intervals(CONFIDENCE, statistic=period, method="percentile")
            found["return_period_limits"] = limits.reset_coords(drop=True)
        return found

    groups, quantiles = {ONE_SITE: None, **asked.joint}, asked.quantiles or [settings.quantile]
    each = {k: _along("quantile", {q: table(q, s) for q in quantiles}) for k, s in groups.items()}
    return _along("sites", each)


def _heatwave_spells(
    settings: Heatwaves, _: Any, fit: HeatwaveFit, boot: Bootstrap | None
) -> xr.Dataset | None:
    """Section 3.2 of Reich, Shaby and Cooley, and return periods."""
    if not (asked := settings.spells):
        return None
    level: dict[str, Any] = {"quantile": asked.quantiles or [settings.quantile]}
    if asked.levels or (settings.threshold is not None and not asked.quantiles):
        level = {"level": asked.levels or [settings.threshold]}
    at = fit._used(asked.at | ({"year": asked.years} if asked.years else {}))
    statistics: dict[str, Callable[[Any], Any]] = {
        "probability": lambda each: each.probability(asked.days, at=at, **level)
    }
    if asked.years and "year" in at:
        years = {"years": asked.years, "at": fit._used(asked.at)}
        statistics["ratio"] = lambda each: each.probability_ratio(asked.days, **years, **level)
    table = xr.Dataset({name: statistic(fit) for name, statistic in statistics.items()})
    for name, statistic in statistics.items():
        if settings.method == "mcmc":
            table[f"{name}_limits"] = fit.intervals(CONFIDENCE, statistic=statistic)
        elif boot:
            options: dict[str, Any] = {"method": "percentile", "batched": True}
            table[f"{name}_limits"] = boot.intervals(CONFIDENCE, statistic=statistic, **options)
    if asked.n:
        seasonal = {name: value for name, value in at.items() if name not in WITHIN_SEASON}
        period = fit.return_period(asked.days, n=asked.n, seed=0, at=seasonal, **level)
        table["return_period"] = period.drop_vars("stderr")
        table["return_period_stderr"] = period["stderr"].variable
    return table.assign_attrs(years=asked.years or [])


def _serial(settings: Heatwaves, inputs: DailyInputs, *_: Any) -> xr.Dataset | None:
    """Their Fig. 4."""
    if not (asked := settings.checks):
        return None
    options = settings.model_dump(include={"quantile", "months", "minima"})
    options |= {"strata": asked.strata or None, "covariates": inputs.covariates}
    return serial_extremal_coefficient(inputs.series, confidence=CONFIDENCE, **options).compute()


def _quantiles(settings: Heatwaves, _: Any, fit: HeatwaveFit, __: Any) -> xr.Dataset | None:
    """Their Fig. 6."""
    if not ((asked := settings.checks) and asked.quantiles):
        return None
    return fit.quantile(asked.quantiles, fit._used(asked.at)).to_dataset()


def _p_values(settings: Heatwaves, _: Any, fit: HeatwaveFit, __: Any) -> xr.Dataset | None:
    if not (settings.checks and settings.method == "mcmc"):
        return None
    return fit.check_posterior(settings.checks.n, seed=0).to_dataset()


_OF_CONDITIONAL = {CHI: _chi, "events": _events, SPELLS: _conditional_spells}
_OF_HEATWAVES = {
    SPELLS: _heatwave_spells,
    "serial": _serial,
    "quantiles": _quantiles,
    "posterior_checks": _p_values,
}
#: The groups that these tables can take.
DAILY_TABLES = tuple(_OF_CONDITIONAL | _OF_HEATWAVES)
