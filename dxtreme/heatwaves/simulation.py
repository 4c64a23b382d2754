"""Whole seasons drawn from a heat-wave fit, the heat waves in them, and predictive checks."""

import calendar
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit

from dxtreme.data.time.coverage import month_flags
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.heatwaves.estimate import DRAWS, WITHIN_SEASON, HeatwaveEstimate
from dxtreme.heatwaves.model import excess_at
from dxtreme.heatwaves.pairwise import in_chunks, site_dims
from dxtreme.heatwaves.probabilities import described, excess_over_threshold, in_data_units
from dxtreme.heatwaves.site_model import SiteModel
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.formulas.parameters import COEFFICIENT, labelled
from dxtreme.kernels.heatwave_model import ALPHA, BELOW, GAMMA, SCALE, SHAPE, draw_seasons
from dxtreme.margins.sitewise import Arrays, Outputs, map_sites, site_numbers

# The draws of all chains as one dimension. A pairwise fit has a single entry along it.
_SAMPLE = "_sample"
# The lengths of run that were asked for, as one dimension.
_CASE = "_case"
_STATISTICS = ["largest", "second_largest", "exceedances", "consecutive_pairs"]


class _SeasonParameters(NamedTuple):
    """The parameters of some seasons at one site."""

    #: Along (season, day).
    below: np.ndarray
    scale: np.ndarray
    shape: np.ndarray
    #: Along season.
    alpha: np.ndarray
    gamma: np.ndarray


def _draw_excess(p: _SeasonParameters, markov: bool, rng: np.random.Generator) -> np.ndarray:
    """Simulate excesses along (season, day), with 0 on days that do not exceed."""
    # The copies are contiguous, so that the kernel is compiled only once.
    frechet = draw_seasons(markov, p.alpha.copy(), p.gamma.copy(), p.below.shape[1], rng)
    tail = -np.expm1(-1 / frechet)
    return np.maximum(excess_at(tail, p.below, p.scale, p.shape), 0)


def simulate(
    estimate: HeatwaveEstimate, n: int, seed: int | None, at: dict[str, Any]
) -> xr.DataArray:
    """`n` seasons at each site, on the scale of the data."""
    estimate = estimate.in_memory.announced()
    # Each site, and each entry of a list of covariates, has a random stream of its own.
    lists = [labelled(name, value) for name, value in at.items() if np.ndim(value)]
    streams = site_numbers(xr.broadcast(estimate["checksum"], *lists)[0])
    n_days = estimate.table["day"].nunique()
    check_draws(n, 1, n_days, streams.size)
    function = functools.partial(
        _simulate_sites, n=n, markov=estimate.spec.markov, seed=check_seed(seed_at(seed, at))
    )
    outputs = {"excess": (("season", "day"), float)}
    found = _map_seasons(estimate, at, function, outputs, stream=streams)
    excess = found["excess"].assign_coords(day=np.arange(n_days) + 1)
    return in_data_units(estimate, excess, "simulated")


def heatwaves_per_season(
    estimate: HeatwaveEstimate,
    days: Any,
    level: Any,
    quantile: Any,
    n: int,
    seed: int | None,
    at: dict[str, Any],
) -> xr.DataArray:
    """The mean number of long enough runs in `n` simulated seasons, with its standard error."""
    estimate = estimate.in_memory.announced()
    lengths = labelled("days", days)
    for length in lengths.values.ravel().tolist():
        check_integer("days", length, 1, int(estimate.table["day"].max()))
    excess = excess_over_threshold(estimate, level, quantile)
    check_draws(n, 1, estimate.table["day"].nunique())
    function = functools.partial(
        _count_runs,
        lengths=lengths.values.ravel(),
        n=n,
        markov=estimate.spec.markov,
        seed=check_seed(seed),
    )
    outputs = {"count": ((_CASE,), float), "stderr": ((_CASE,), float)}
    # All levels and covariates of a site share a stream, so that their differences are precise.
    streams = site_numbers(estimate["checksum"])
    found = _map_seasons(estimate, at, function, outputs, stream=streams, excess=excess)
    like_lengths = {_CASE: lengths.copy(data=site_numbers(lengths).values)}
    count = described(found["count"].isel(like_lengths), "heatwaves", "heat waves per season")
    return count.assign_coords(stderr=found["stderr"].isel(like_lengths).variable)


def as_return_period(count: xr.DataArray) -> xr.DataArray:
    """One over a number of heat waves per season, with its standard error."""
    period = (1 / count).assign_coords(stderr=(count["stderr"] / count**2).variable)
    return described(period, "return_period", "return period").assign_attrs(units="year")


def _map_seasons(
    estimate: HeatwaveEstimate,
    at: dict[str, Any],
    function: Callable[[Arrays], dict[str, np.ndarray]],
    outputs: Outputs,
    **maps: xr.DataArray,
) -> dict[str, xr.DataArray]:
    """Apply a function to the parameters, along (site, draw, day), and to some further maps.

    To the function, each combination of a site with the entries of lists is a site of its own.
    """
    natural = _daily_parameters(estimate, at)
    inner = {_SAMPLE: natural.sizes[_SAMPLE], "day": natural.sizes["day"]}
    arrays = {str(name): values for name, values in natural.items()} | maps
    inputs = dict(zip(arrays, xr.broadcast(*arrays.values(), exclude=list(inner)), strict=True))
    sites = inputs["stream"]
    for name in map(str, natural):
        expanded = inputs[name].variable.set_dims(dict(sites.sizes) | inner)
        inputs[name] = xr.DataArray(expanded, inputs[name].coords)
    return map_sites(function, inputs, sites.dims, outputs, {})


def _daily_parameters(estimate: HeatwaveEstimate, at: dict[str, Any]) -> xr.Dataset:
    """The parameters on each day of a season, for each draw. An unobserved day has no scale."""
    if clash := sorted(set(at) & set(WITHIN_SEASON)):
        raise InputError(f"A season runs through all its days, so leave out {clash[0]}.")
    season = estimate.table.drop_duplicates("day").sort_values("day")
    at = at | {
        name: xr.DataArray(season[name].to_numpy(), dims="day")
        for name in estimate.daily_covariates
    }
    if estimate.sample is None:
        natural = estimate.at(at).expand_dims(_SAMPLE)
    else:
        natural = estimate.draws.at(at).drop_vars(DRAWS)
        natural = natural.stack({_SAMPLE: DRAWS}, create_index=False)
    observed = _observed_days(estimate, season["month"].to_numpy())
    return natural.assign(scale=natural["scale"].where(observed))


def _observed_days(estimate: HeatwaveEstimate, month: np.ndarray) -> xr.DataArray:
    """Along the sites and ``day``: whether a site observes the month of each day."""
    bits = estimate.variables.variables.get("site_months", xr.Variable((), 0))
    # No bit is set at a site that observes the whole season.
    flags = month_flags(bits.values) | (bits.values == 0)[..., None]
    return xr.DataArray(flags[..., month.astype(int) - 1], dims=(*bits.dims, "day"))


def _simulate_sites(data: Arrays, n: int, markov: bool, seed: int) -> dict[str, np.ndarray]:
    """The excesses of `n` seasons at each site, along (site, season, day).

    The seasons are spread evenly over the draws of the parameters.
    """
    n_sites, n_draws, n_days = data["below"].shape
    excess = np.full((n_sites, n, n_days), np.nan)
    draw = np.linspace(0, n_draws - 1, n).round().astype(int)
    fitted = np.isfinite(data["below"] + data["alpha"]).all(axis=(1, 2))
    for site in np.flatnonzero(fitted):
        parameters = _SeasonParameters(
            below=data["below"][site, draw],
            scale=data["scale"][site, draw],
            shape=data["shape"][site, draw],
            alpha=data["alpha"][site, draw, 0],
            gamma=data["gamma"][site, draw, 0],
        )
        rng = np.random.default_rng([seed, data["stream"][site]])
        excess[site] = _draw_excess(parameters, markov, rng)
    return {"excess": excess}


def _count_runs(
    data: Arrays, lengths: np.ndarray, n: int, markov: bool, seed: int
) -> dict[str, np.ndarray]:
    """The mean number of runs above "excess" that last at least each length, with its error."""
    mean = np.full((len(data["stream"]), len(lengths)), np.nan)
    stderr = mean.copy()
    # One site at a time, since the seasons of all would not fit in memory.
    for site in np.flatnonzero(np.isfinite(data["excess"] + data["below"][:, 0, 0])):
        alone = {name: values[site : site + 1] for name, values in data.items()}
        hot = _simulate_sites(alone, n, markov, seed)["excess"][0] > data["excess"][site]
        # The days on which `hot` changes are, in turn, the start of a run and its end.
        season, change = np.nonzero(np.diff(hot, prepend=False, append=False))
        duration = change[1::2] - change[::2]
        counts = np.array([np.bincount(season[::2], duration >= days, n) for days in lengths])
        mean[site] = counts.mean(axis=1)
        stderr[site] = counts.std(axis=1) / n**0.5
    return {"count": mean, "stderr": stderr}


def predictive_pvalues(estimate: HeatwaveEstimate, n: int, seed: int | None) -> xr.DataArray:
    """The share of `n` simulated records whose statistic is above the observed one (section 5)."""
    check_draws(n, 20)
    coef = estimate.parameters.coefficients(estimate.posterior, linked=True)
    coef = coef.stack({_SAMPLE: DRAWS}, create_index=False)
    coef = coef.isel({_SAMPLE: np.linspace(0, coef.sizes[_SAMPLE] - 1, n).astype(int)})
    daily = estimate.daily
    inputs = in_chunks(
        daily,
        threshold=estimate["threshold"],
        coef=coef.transpose(..., COEFFICIENT),
        stream=site_numbers(estimate["status"]),
    )
    periods = _periods(estimate)
    masks = daily.by_season(np.array(list(periods.values())), False)
    function = functools.partial(
        _site_pvalues, model=estimate.site_model, masks=masks, seed=check_seed(seed)
    )
    labels = {"period": list(periods), "statistic": _STATISTICS}
    sizes = {dim: len(names) for dim, names in labels.items()}
    outputs = {"pvalue": (tuple(labels), float)}
    found = map_sites(function, inputs, site_dims(daily), outputs, sizes)
    return found["pvalue"].compute().assign_coords(labels).rename("pvalue")


def _periods(estimate: HeatwaveEstimate) -> dict[str, np.ndarray]:
    """Masks along time: the whole record, each half of its years, and each month."""
    year = estimate.table["year"].to_numpy(int)
    month = estimate.table["month"].to_numpy(int)
    periods = {"all": np.ones(len(year), bool)}
    early = year <= (year[0] + year[-1] - 1) // 2
    for half in (early, ~early):
        if half.any():
            periods[f"{year[half][0]}-{year[half][-1]}"] = half
    for number in dict.fromkeys(month.tolist()):
        periods[calendar.month_abbr[number]] = month == number
    return periods


def _site_pvalues(
    data: Arrays, model: SiteModel, masks: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    """The p-values along (site, period, statistic), from one record for each draw in "coef"."""
    observed = model.excess(data["values"], data["threshold"]).reshape(-1, *masks.shape[1:])
    pvalues = np.full((len(observed), len(masks), len(_STATISTICS)), np.nan)
    for site in np.flatnonzero(np.isfinite(data["coef"]).all(axis=(1, 2))):
        rng = np.random.default_rng([seed, data["stream"][site]])
        gaps = np.isnan(observed[site])
        simulated = []
        for coef in model.from_user(data["coef"][site]):
            record = _draw_excess(_record_parameters(model, coef), model.markov, rng)
            record[gaps] = np.nan
            simulated.append(_statistics(record, masks))
        pvalues[site] = (np.array(simulated) > _statistics(observed[site], masks)).mean(axis=0)
    return {"pvalue": pvalues}


def _record_parameters(model: SiteModel, coef: np.ndarray) -> _SeasonParameters:
    """The parameters of every season of the record, at one set of the model's own coefficients."""
    n_parameters = len(model.fixed)
    by_parameter = np.where(model.owner == np.arange(n_parameters)[:, None], coef, 0)
    predictor = by_parameter @ model.design + np.nan_to_num(model.fixed)[:, None]
    predictor = predictor.reshape(n_parameters, model.n_seasons, model.length)
    return _SeasonParameters(
        below=expit(predictor[BELOW]),
        scale=np.exp(predictor[SCALE]),
        shape=predictor[SHAPE],
        alpha=expit(predictor[ALPHA, :, 0]),
        gamma=model.gamma_from(predictor[GAMMA, :, 0]),
    )


def _statistics(excess: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Each of `_STATISTICS` of one record, along (period, statistic)."""
    hot = (excess > 0) & masks
    top = np.partition(np.where(hot, excess, 0).reshape(len(masks), -1), -2)
    n_hot = hot.sum(axis=(1, 2))
    n_pairs = (hot[..., 1:] & hot[..., :-1]).sum(axis=(1, 2))
    return np.column_stack([top[:, -1], top[:, -2], n_hot, n_pairs])
