"""Whole seasons drawn from a heat-wave fit, and the heat waves counted in them."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.time.coverage import month_flags
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.heatwaves import seasons
from dxtreme.heatwaves.estimate import DRAWS, WITHIN_SEASON, HeatwaveEstimate
from dxtreme.heatwaves.model import is_markov
from dxtreme.heatwaves.probabilities import described, excess_over_threshold, in_data_units
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.margins.sitewise import map_sites, site_numbers


def simulate(
    estimate: HeatwaveEstimate, n: int, seed: int | None, at: dict[str, Any]
) -> xr.DataArray:
    """`n` seasons at each site, on the scale of the data."""
    estimate = estimate.in_memory.announced()
    outputs = {"excess": (("season", "day"), float)}
    streams = _streams(estimate, at)
    check_draws(n, 1, estimate.table["day"].nunique(), streams.size)
    more = {"number": streams}
    found = _simulated(estimate, seasons.simulate_sites, outputs, more, n, seed_at(seed, at), at)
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
    count = functools.partial(seasons.count_runs, days=lengths.values.ravel())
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
