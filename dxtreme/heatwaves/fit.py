"""`fit_heatwaves`, and the family through which such a fit is loaded, compared and resampled."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.checksum import digest, site_checksums
from dxtreme.data.covariates import Covariates, averaging_doubts, covariate_table
from dxtreme.data.daily import Daily, first_months
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.blocks import Blocks
from dxtreme.defaults import DAILY_QUANTILE, SUMMER
from dxtreme.doubts import announce, carrying
from dxtreme.errors import (
    InputError,
    UnsupportedError,
    check_choice,
    check_integer,
    check_seed,
    check_threshold_quantile,
)
from dxtreme.heatwaves.doubts import heatwave_doubts
from dxtreme.heatwaves.estimate import (
    WITHIN_SEASON,
    HeatwaveEstimate,
    chain_diagnostic,
    mean_deviance,
)
from dxtreme.heatwaves.mcmc import Sampler, sample_into, sample_posterior
from dxtreme.heatwaves.model import HeatwaveModel, is_markov
from dxtreme.heatwaves.pairwise import pairwise_variables, refits
from dxtreme.heatwaves.result import HeatwaveFit
from dxtreme.heatwaves.site_model import HeatwaveSpec
from dxtreme.inference.estimate import stored_clic
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.parameters import Parameters, domains_of, specs_of
from dxtreme.inference.results import spread_over_sites
from dxtreme.inference.stored import read_fit
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.io.store import Store
from dxtreme.kernels.heatwave_model import ALPHA_LIMITS, KERNEL_LIMITS, MARKOV_LIMITS, SHAPE_LIMITS
from dxtreme.margins.checks.statuses import tally
from dxtreme.margins.thresholds.data import threshold_map
from dxtreme.parallel.scheduler import thread_count


def fit_heatwaves(
    data: xr.DataArray,
    model: HeatwaveModel,
    *,
    quantile: float = DAILY_QUANTILE,
    months: Iterable[int] | None = SUMMER,
    covariates: Covariates | None = None,
    method: str = "mcmc",
    seed: int | None = None,
    threshold: float | xr.DataArray | None = None,
    minima: bool = False,
    min_n: int = 20,
    max_lag: int = 3,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    thin: int | None = None,
    prior: Mapping[str, tuple[float, float]] | None = None,
    max_sites: int = 100,
    store: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> HeatwaveFit:
    """Fit a model of runs of hot days at every site (Reich, Shaby and Cooley 2014).

    The model describes the days above a high threshold, and how they cluster in time. Of a day at
    or below the threshold, it uses only the fact that it did not exceed. Missing days are left out.
    A site that cannot be fitted gets a `status` that says why, and raises no error.

    Parameters
    ----------
    data : xarray.DataArray
        A daily series. Each entry of the dimensions other than time is fitted separately.
    model : HeatwaveModel
        The model to fit. Its parameters that are None or formulas are estimated.
    quantile : float
        The threshold is this quantile of each site's days in the season.
    months : iterable of int or None
        The months of the season, which must follow each other and may span the new year. None takes
        the whole year. Seasons count as independent.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        The series that the formulas use. They are averaged over each season.
    method : {"mcmc", "pairwise"}
        "mcmc" is the Bayesian fit, by Markov chain Monte Carlo. "pairwise" maximises the likelihood
        of pairs of days. It is fast enough for whole grids, is lazy on Dask-backed data, and takes
        its intervals from `bootstrap`.
    seed : int, optional
        The random seed of MCMC. A chain depends only on the seed, its site and its own number.
    threshold : float or xarray.DataArray, optional
        The threshold as a level, or a map of levels. It replaces `quantile`.
    minima : bool
        Whether to model cold spells instead.
    min_n : int
        Sites with fewer exceedances get the status ``too_few``.
    max_lag : int
        The pairwise likelihood uses the pairs that are up to this many days apart.
    chains, draws, warmup : int
        The number of Markov chains at each site, the draws that each keeps, and the draws that it
        first spends on tuning its steps.
    thin : int, optional
        The number of steps between two kept draws. By default, it starts at four for each
        coefficient. It then doubles at each site until `r_hat` is at most 1.01 and `ess` at least
        400, or until it is 16 times as large. It doubles only if the chains keep at least 800 draws
        together.
    prior : mapping, optional
        The mean and standard deviation of a normal prior, by name of the parameter. They apply to
        the parameter's overall level on its link scale, such as the logarithm of `scale`. The
        standard deviation also applies to each standardised term of its formula. The default is the
        paper's, ``(0, 10)``.
    max_sites : int
        MCMC is refused for more sites than this, and the error says how long it would take.
    store, overwrite, storage_options
        As in `bootstrap`. Each site is kept as its chains finish, and the same call resumes.

    Returns
    -------
    HeatwaveFit

    Examples
    --------
    >>> fit = dx.fit_heatwaves(heat, dx.HeatwaveModel(weights="markov"), method="pairwise")
    >>> round(float(fit.probability(4, quantile=0.95)), 3)
    0.004
    """
    check_choice("method", method, ("mcmc", "pairwise"))
    request = check_request(
        data,
        model,
        months=months,
        covariates=covariates,
        threshold=threshold,
        quantile=quantile,
        minima=minima,
        min_n=min_n,
        max_lag=max_lag,
    )
    if method == "pairwise":
        if store is not None:
            raise InputError("store goes with method='mcmc'. Use .save() for a pairwise fit.")
        estimate = fit_pairwise(request)
        if request.daily.series.chunks is None:
            estimate = estimate.in_memory.announced()
        return HeatwaveFit(estimate)

    target = None if store is None else Store(store, storage_options)
    if seed is None and target and not overwrite:
        seed = _stored_seed(target)
    sampler = Sampler.check(
        request.parameters,
        check_seed(seed),
        prior,
        chains=chains,
        draws=draws,
        warmup=warmup,
        thin=thin,
    )
    check_size(request, sampler, max_sites)
    pairwise = fit_pairwise(request).in_memory
    if target is None:
        return HeatwaveFit(sample_posterior(pairwise, sampler, None).announced())
    return HeatwaveFit(_sample_in_store(target, pairwise, sampler, overwrite).announced())


@dataclasses.dataclass(frozen=True, kw_only=True)
class HeatwaveRequest:
    """The checked arguments of a fit, with its data. Making one computes nothing."""

    spec: HeatwaveSpec
    daily: Daily
    #: The season of each day.
    blocks: Blocks
    parameters: Parameters
    #: A map, if the threshold was given as a level.
    threshold: xr.DataArray | None


def check_request(
    data: xr.DataArray,
    model: HeatwaveModel,
    *,
    months: Iterable[int] | None,
    covariates: Covariates | None,
    threshold: float | xr.DataArray | None,
    quantile: float,
    minima: bool,
    min_n: int,
    max_lag: int,
) -> HeatwaveRequest:
    """Check the arguments of `fit_heatwaves` against the data's coordinates."""
    _check_model(model)
    check_threshold_quantile(quantile)
    daily = Daily.of(data, months)
    if daily.months and len(first_months(daily.months)) > 1:
        raise InputError(
            f"months={daily.months} must be one unbroken run, such as (12, 1, 2).",
            advises=["months"],
        )
    check_integer("min_n", min_n, 3)
    check_integer("max_lag", max_lag, 1, int(daily.day.max()))
    spec = HeatwaveSpec(
        model=model,
        months=daily.months,
        quantile=quantile,
        minima=bool(minima),
        min_n=min_n,
        max_lag=max_lag,
        units=data.attrs.get("units"),
    )
    blocks = daily.season_blocks()
    parameters = _parameters(model, daily, blocks, covariates)
    announce(parameters.doubts)
    levels = None if threshold is None else threshold_map(threshold, daily.series, daily.time)
    return HeatwaveRequest(
        spec=spec, daily=daily, blocks=blocks, parameters=parameters, threshold=levels
    )


def _check_model(model: HeatwaveModel) -> None:
    if not isinstance(model, HeatwaveModel):
        raise InputError(f"model must be a dxtreme.HeatwaveModel(), not {model!r}.")
    specs = specs_of(model)
    if all(isinstance(spec, float) for spec in specs.values()):
        raise InputError("Every parameter is fixed, so there is nothing to fit. Leave one as None.")
    limits = {
        "shape": SHAPE_LIMITS,
        "alpha": ALPHA_LIMITS,
        "gamma": MARKOV_LIMITS if is_markov(model) else KERNEL_LIMITS,
    }
    for name, (low, high) in limits.items():
        if isinstance(specs[name], float) and not low < specs[name] < high:
            raise InputError(f"In a fit, a fixed {name} must lie between {low} and {high}.")
        if name != "shape" and isinstance(specs[name], str):
            daily = sorted(check_formula(specs[name]) & set(WITHIN_SEASON))
            if daily:
                raise InputError(f"{name} cannot change within a season, so leave out {daily[0]}.")


def _parameters(
    model: HeatwaveModel, daily: Daily, blocks: Blocks, covariates: Covariates | None
) -> Parameters:
    """The model's parameters, on a table that has the covariates of each day."""
    names: set[str] = set()
    for formula in specs_of(model).values():
        if isinstance(formula, str):
            names |= check_formula(formula)
    table = covariate_table(blocks, covariates, names - {"day"}, ["day"])
    month = daily.series[daily.time].dt.month.values
    table = table.assign(day=daily.day + 1.0, month=month.astype(float))
    table = carrying(table, averaging_doubts(blocks, covariates, names))
    return Parameters(domains_of(model), vars(model), table)


def fit_pairwise(request: HeatwaveRequest) -> HeatwaveEstimate:
    """The pairwise fit at every site, which is lazy if the data is."""
    variables = pairwise_variables(
        request.daily, request.parameters, request.spec, request.threshold
    )
    return HeatwaveEstimate(
        family=HEATWAVES,
        variables=variables,
        settings=request.spec.as_settings(),
        parameters=request.parameters,
        blocks=request.blocks,
        source=request.daily,
    )


def check_size(request: HeatwaveRequest, sampler: Sampler, max_sites: int) -> None:
    """Refuse MCMC at more than `max_sites` sites, and say how long it would take."""
    check_integer("max_sites", max_sites, 1)
    n_days = len(request.blocks)
    n_sites = request.daily.series.size // n_days
    if n_sites <= max_sites:
        return
    minutes = sampler.expected_seconds(n_sites, n_days, thread_count()) / 60
    expected = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:,.0f} hours"
    raise InputError(
        f"MCMC of {n_sites:,} sites would take about {expected} on the cores at hand. "
        "method='pairwise' takes milliseconds a site. To sample all the same, pass "
        f"max_sites={n_sites}.",
        advises=["method", "max_sites"],
    )


def _stored_seed(store: Store) -> int | None:
    """The seed of the chains in a store, so that a call without one resumes them."""
    settings = (store.header() or {}).get("settings", {})
    return settings.get("sampler", {}).get("seed")


def _sample_in_store(
    store: Store, pairwise: HeatwaveEstimate, sampler: Sampler, overwrite: bool
) -> HeatwaveEstimate:
    """Sample the posterior into a new or unfinished store, and return it."""
    header = {
        "dxtreme_result": HEATWAVES.group,
        "settings": {"sampler": dataclasses.asdict(sampler)},
        "recipe": pairwise.recipe.as_header(),
    }
    older_header = _format_1_header(pairwise, sampler)
    with store.resuming(
        header, overwrite=overwrite, older=lambda found: found.differences(older_header)
    ) as out:
        sample_into(pairwise, sampler, out)
    # A store holds the doubts, but this call has yet to raise them.
    stored = _read(HEATWAVES, store)
    return dataclasses.replace(stored, source=pairwise.source, warned=pairwise.warned)


def _format_1_header(pairwise: HeatwaveEstimate, sampler: Sampler) -> dict[str, Any]:
    """What identifies these chains in a store of format 1, which has no recipe."""
    chains = dataclasses.asdict(sampler)
    del chains["max_thin"]  # Chains had a fixed length then.
    input_digest = digest(
        pairwise["checksum"].values, pairwise["threshold"].values, pairwise.table.to_numpy()
    )
    settings = {"sampler": chains, HEATWAVES.group: pairwise.settings, "input_digest": input_digest}
    return {"dxtreme_result": HEATWAVES.group, "settings": settings}


def _read(family: Family, store: Store) -> HeatwaveEstimate:
    stored = read_fit(store, family.group)
    model = HeatwaveSpec.from_settings(stored.settings).model
    sample = None
    if stored.settings["method"] == "mcmc":
        sample = store.read(f"{family.group}/posterior").compute()
    return HeatwaveEstimate(
        family=family,
        parameters=Parameters(domains_of(model), vars(model), stored.table),
        sample=sample,
        **stored.fields(),
    )


def _attach(
    estimate: HeatwaveEstimate, data: xr.DataArray, trusted: bool
) -> HeatwaveEstimate | None:
    daily = Daily.of(data, estimate.spec.months)
    if not trusted:
        if not np.array_equal(daily.season, estimate.blocks.start):
            return None
        checksums = site_checksums(whole_in_time(daily.series, daily.time), daily.time)
        if not checksums.variable.equals(estimate["checksum"].variable):
            return None
    return dataclasses.replace(estimate, source=daily)


def _describe(estimate: HeatwaveEstimate) -> Description:
    code = estimate["status"]
    title = (
        f"Heat-wave fit ({estimate.method}, {estimate.spec.model.weights} weights) to "
        f"{len(set(estimate.blocks.start))} seasons"
    )
    if code.ndim:
        sizes = ", ".join(f"{dim}: {n}" for dim, n in code.sizes.items())
        title += f" at ({sizes})"
    if estimate.is_lazy:
        return Description(title, None, ["Lazy: call .compute() to see the estimates."])
    notes = [f"Status: {tally(code)}"]
    if code.ndim:
        return Description(title, spread_over_sites(estimate), notes)
    columns = {"estimate": estimate.params, "stderr": estimate.stderr}
    if estimate.sample is not None:
        columns["r_hat"] = chain_diagnostic(estimate, "r_hat")
        columns["ess"] = chain_diagnostic(estimate, "ess")
        deviance = float(mean_deviance(estimate))
        notes.append(f"Posterior medians and deviations. Mean deviance {deviance:.1f}")
    return Description(title, estimate.parameters.tabulate(columns), notes)


def _basis_of_comparison(estimate: HeatwaveEstimate) -> dict[str, Any]:
    fitted = estimate.in_memory.variables
    # With MCMC, the lags matter only for where the chains start.
    max_lag = None if estimate.method == "mcmc" else estimate.spec.max_lag
    return {
        "methods": [estimate.method, estimate.spec.minima, max_lag],
        "data or thresholds": digest(fitted["checksum"].values, fitted["threshold"].values),
        "sites that have a fit": digest(fitted["loglik"].notnull().values),
    }


def _criterion(estimate: HeatwaveEstimate) -> tuple[str, Any]:
    if estimate.sample is None:
        return stored_clic(estimate)
    return "deviance", mean_deviance(estimate)


def _for_resampling(estimate: HeatwaveEstimate) -> HeatwaveEstimate:
    if estimate.method == "mcmc":
        raise UnsupportedError("A fit by MCMC has its own uncertainty: use its .intervals().")
    estimate.daily  # noqa: B018  (raises if the data is absent)
    return estimate.in_memory.announced()


HEATWAVES = Family(
    result=HeatwaveFit,
    group="heatwaves",
    read=_read,
    attach=_attach,
    find_doubts=heatwave_doubts,
    describe=_describe,
    basis_of_comparison=_basis_of_comparison,
    criterion=_criterion,
    for_resampling=_for_resampling,
    refits=refits,
    interval_methods=("reflected", "reflected"),
    counts=("heatwaves",),
)
