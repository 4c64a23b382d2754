"""Whole seasons drawn from a heat-wave fit, and the heat waves counted in them."""

import calendar
import functools
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from dxtreme.data.time.coverage import month_flags
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.heatwaves.estimate import DRAWS, WITHIN_SEASON, HeatwaveEstimate
from dxtreme.heatwaves.model import excess_at, is_markov
from dxtreme.heatwaves.pairwise import in_chunks
from dxtreme.heatwaves.probabilities import described, excess_over_threshold, in_data_units
from dxtreme.heatwaves.site_model import SiteModel
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.formulas.parameters import COEFFICIENT, labelled
from dxtreme.kernels.heatwave_model import draw_seasons
from dxtreme.margins.sitewise import Arrays, map_sites, site_numbers


def simulate(
    estimate: HeatwaveEstimate, n: int, seed: int | None, at: dict[str, Any]
) -> xr.DataArray:
    """`n` seasons at each site, on the scale of the data."""
    estimate = estimate.in_memory.announced()
    outputs = {"excess": (("season", "day"), float)}
    streams = _streams(estimate, at)
    check_draws(n, 1, estimate.table["day"].nunique(), streams.size)
    more = {"number": streams}
    found = _simulated(estimate, simulate_sites, outputs, more, n, seed_at(seed, at), at)
    excess = found["excess"].assign_coords(day=np.arange(found["excess"].sizes["day"]) + 1)
    return in_data_units(estimate, excess, "simulated")


def _streams(estimate: HeatwaveEstimate, at: dict[str, Any]) -> xr.DataArray:
    """The number of a random stream for each site and each entry of a list of covariates."""
    lists = [labelled(name, value) for name, value in at.items() if np.ndim(value)]
    return site_numbers(xr.broadcast(estimate["checksum"], *lists)[0])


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
    estimate, lengths = estimate.in_memory.announced(), labelled("days", days)
    for length in lengths.values.ravel().tolist():
        check_integer("days", length, 1, int(estimate.table["day"].max()))
    count = functools.partial(count_runs, days=lengths.values.ravel())
    outputs, more = (
        dict.fromkeys(("count", "stderr"), (("_case",), float)),
        {"excess": excess_over_threshold(estimate, level, quantile)},
    )
    found = _simulated(estimate, count, outputs, more, n, seed, at)
    mean, error = (
        x.isel(_case=lengths.copy(data=site_numbers(lengths).values)) for x in found.values()
    )
    return described(mean, "heatwaves", "heat waves per season").assign_coords(
        stderr=error.variable
    )


def as_return_period(count: xr.DataArray) -> xr.DataArray:
    """One over a number of heat waves per season, with its standard error."""
    period = (1 / count).assign_coords(stderr=(count["stderr"] / count**2).variable)
    return described(period, "return_period", "return period").assign_attrs(units="year")


def _simulated(
    estimate: HeatwaveEstimate,
    function: Any,
    outputs: Any,
    more: dict[str, Any],
    n: int,
    seed: Any,
    at: dict[str, Any],
) -> dict[str, xr.DataArray]:
    """Apply a function of `seasons` to the parameters of every day of a season."""
    check_draws(n, 1, estimate.table["day"].nunique())
    if clash := sorted(set(at) & set(WITHIN_SEASON)):
        raise InputError(f"A season runs through all its days, so leave out {clash[0]}.")
    season = estimate.table.drop_duplicates("day").sort_values("day")
    through = {k: xr.DataArray(season[k].to_numpy(), dims="day") for k in WITHIN_SEASON}
    natural = (estimate if estimate.sample is None else estimate.draws).at(
        at | {k: through[k] for k in estimate.daily_covariates}
    )
    if estimate.sample is None:
        natural = natural.expand_dims("_sample")
    else:
        natural = natural.drop_vars(DRAWS).stack(_sample=DRAWS, create_index=False)
    observed = _observes(estimate, season["month"].to_numpy())
    natural = natural.assign(scale=natural["scale"].where(observed))
    arrays = (
        {str(k): v for k, v in natural.items()}
        | {"number": site_numbers(estimate["checksum"])}
        | more
    )
    core = {"_sample": natural.sizes["_sample"], "day": len(season)}
    inputs = dict(zip(arrays, xr.broadcast(*arrays.values(), exclude=list(core)), strict=True))
    sites = inputs["number"].dims
    for name in natural:
        sizes = dict(inputs["number"].sizes) | core
        inputs[str(name)] = xr.DataArray(
            inputs[str(name)].variable.set_dims(sizes), inputs[str(name)].coords
        )
    options = {"n": n, "markov": is_markov(estimate.given), "seed": check_seed(seed)}
    return map_sites(functools.partial(function, **options), inputs, sites, outputs, {})


def _observes(estimate: HeatwaveEstimate, month: np.ndarray) -> xr.DataArray:
    """Along the sites and ``day``: whether a site observes the month of each day."""
    bits = estimate.variables.variables.get("site_months", xr.Variable((), 0))
    # No bit is set at a site that observes the whole season.
    flags = month_flags(bits.values) | (bits.values == 0)[..., None]
    return xr.DataArray(flags[..., month.astype(int) - 1], dims=(*bits.dims, "day"))


_NAMES = ("below", "scale", "shape", "alpha", "gamma")


def draw_excess(
    below: Any,
    scale: Any,
    shape: Any,
    alpha: Any,
    gamma: Any,
    markov: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate excesses along (season, day), with 0 on days that do not exceed.

    The marginal parameters are along (season, day), and `alpha` and `gamma` along season.
    """
    frechet = draw_seasons(markov, np.array(alpha), np.array(gamma), below.shape[1], rng)
    return np.maximum(excess_at(-np.expm1(-1 / frechet), below, scale, shape), 0)


def simulate_sites(data: Arrays, n: int, markov: bool, seed: int) -> dict[str, np.ndarray]:
    """Simulate the excesses of `n` seasons at each site, along (site, season, day).

    The parameters are along (site, draw, day), and the seasons are spread evenly over the draws.
    """
    result = np.full((len(data["number"]), n, data["below"].shape[-1]), np.nan)
    draw = np.linspace(0, data["below"].shape[1] - 1, n).round().astype(int)
    for s in np.flatnonzero(np.isfinite(data["below"] + data["alpha"]).all(axis=(1, 2))):
        *margins, alpha, gamma = (data[name][s, draw] for name in _NAMES)
        rng = np.random.default_rng([seed, data["number"][s]])
        result[s] = draw_excess(*margins, alpha[:, 0], gamma[:, 0], markov, rng)  # type: ignore[call-arg]
    return {"excess": result}


def count_runs(data: Arrays, days: np.ndarray, **options: Any) -> dict[str, np.ndarray]:
    """The mean number of runs above "excess" that last at least so many days, with its error."""
    found = np.full((2, len(data["number"]), len(days)), np.nan)
    for s in np.flatnonzero(np.isfinite(data["excess"] + data["below"][:, 0, 0])):
        site = {name: values[s : s + 1] for name, values in data.items()}
        hot = simulate_sites(site, **options)["excess"][0] > data["excess"][s]
        season, edge = np.nonzero(np.diff(hot, prepend=False, append=False))
        counts = np.array(
            [np.bincount(season[::2], np.diff(edge)[::2] >= d, len(hot)) for d in days]
        )
        found[:, s] = counts.mean(axis=1), counts.std(axis=1) / len(hot) ** 0.5
    return {"count": found[0], "stderr": found[1]}


_STATISTICS = ["largest", "second_largest", "exceedances", "consecutive_pairs"]


def predictive_pvalues(estimate: HeatwaveEstimate, n: int, seed: int | None) -> xr.DataArray:
    """The share of `n` simulated records whose statistic is above the observed one."""
    check_draws(n, 20)
    coef = estimate.parameters.coefficients(estimate.posterior, linked=True).stack(
        _sample=DRAWS, create_index=False
    )
    coef = coef.isel(_sample=np.linspace(0, coef.sizes["_sample"] - 1, n).astype(int))
    periods, model = _periods(estimate), estimate.site_model
    masks = estimate.daily.by_season(np.array(list(periods.values())), False)
    inputs = in_chunks(
        estimate,
        threshold=estimate["threshold"],
        coef=coef.transpose(..., COEFFICIENT),
        number=site_numbers(estimate["status"]),
    )
    function = functools.partial(_p_values, model=model, masks=masks, seed=check_seed(seed))
    labels = {"period": list(periods), "statistic": _STATISTICS}
    sizes = {dim: len(names) for dim, names in labels.items()}
    found = map_sites(
        function, inputs, estimate.site_dims, {"pvalue": (tuple(labels), float)}, sizes
    )
    return found["pvalue"].compute().assign_coords(labels).rename("pvalue")


def _periods(estimate: HeatwaveEstimate) -> dict[str, np.ndarray]:
    """Masks along time: the whole record, each half of its years, and each month."""
    year, month = (estimate.table[name].to_numpy(int) for name in ("year", "month"))
    early = year <= (year[0] + year[-1] - 1) // 2
    halves = {f"{year[own][0]}-{year[own][-1]}": own for own in (early, ~early) if own.any()}
    months = {calendar.month_abbr[m]: month == m for m in dict.fromkeys(month.tolist())}
    return {"all": year == year, **halves, **months}


def _p_values(
    data: Arrays, model: SiteModel, masks: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    observed = model.excess(data["values"], data["threshold"]).reshape(-1, *masks.shape[1:])
    result = np.full((len(observed), len(masks), len(_STATISTICS)), np.nan)
    for s in np.flatnonzero(np.isfinite(data["coef"]).all(axis=(1, 2))):
        rng, found = np.random.default_rng([seed, data["number"][s]]), []
        for coef in data["coef"][s] @ np.linalg.inv(model.to_user).T:
            eta = (model.owner == np.arange(5)[:, None]) * coef @ model.design
            eta = (eta + np.nan_to_num(model.fixed)[:, None]).reshape(5, *masks.shape[1:])
            gamma = expit(eta[4, :, 0]) if model.markov else np.exp(eta[4, :, 0])
            natural = expit(eta[0]), np.exp(eta[1]), eta[2], expit(eta[3, :, 0]), gamma
            found.append(
                _statistics(draw_excess(*natural, model.markov, rng) + 0 * observed[s], masks)
            )
        result[s] = (np.array(found) > _statistics(observed[s], masks)).mean(axis=0)
    return {"pvalue": result}


def _statistics(excess: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Each of `_STATISTICS` of one record, along (period, statistic)."""
    hot = (excess > 0) & masks
    top = np.partition(np.where(hot, excess, 0).reshape(len(masks), -1), -2)
    counts = (x.sum(axis=(1, 2)) for x in (hot, hot[..., 1:] & hot[..., :-1]))
    return np.column_stack([top[:, -1], top[:, -2], *counts])
