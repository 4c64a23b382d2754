"""The chances and levels that follow from a heat-wave fit in closed form."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError
from dxtreme.heatwaves.estimate import LEVEL_QUANTILE, HeatwaveEstimate, over_draws
from dxtreme.heatwaves.model import (
    check_days,
    excess_at,
    is_markov,
    pair_coefficient,
    run_probability,
    tail_probability,
)
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.kernels import status

_MARGINS = ("below", "scale", "shape")


def probability(
    estimate: HeatwaveEstimate, days: Any, level: Any, quantile: Any, at: dict[str, Any]
) -> xr.DataArray:
    """The chance that so many given consecutive days all exceed a level (2.12)."""
    estimate, lengths = estimate.in_memory.announced(), labelled("days", days)
    check_days(lengths)
    excess = excess_over_threshold(estimate, level, quantile)
    found = over_draws(estimate, lambda each: _probability(each, lengths, excess, at))
    return described(found, "probability", "chance of a run of exceedances")


def probability_ratio(
    estimate: HeatwaveEstimate,
    days: Any,
    years: Sequence[float],
    level: Any,
    quantile: Any,
    at: dict[str, Any],
) -> xr.DataArray:
    """The `probability` in the second of two years, divided by that in the first."""
    if np.shape(years) != (2,):
        raise InputError(f"years is a pair such as (1979, 2010), not {years!r}.")
    estimate, lengths = estimate.in_memory.announced(), labelled("days", days)
    check_days(lengths)
    excess = excess_over_threshold(estimate, level, quantile)

    def ratio(each: HeatwaveEstimate) -> xr.DataArray:
        first, last = (_probability(each, lengths, excess, at | {"year": y}) for y in years)
        return (last / first).where(last != first, 1.0)

    return described(
        over_draws(estimate, ratio), "ratio", f"chance in {years[1]:g} over that in {years[0]:g}"
    )


def extremal_coefficient(estimate: HeatwaveEstimate, lag: Any, at: dict[str, Any]) -> xr.DataArray:
    """The extremal coefficient of two days that are `lag` apart (2.9)."""
    at = {name: estimate.table[name].iloc[0] for name in estimate.daily_covariates} | at

    def theta(each: HeatwaveEstimate) -> xr.DataArray:
        natural, options = each.at(at), {"markov": is_markov(estimate.given)}
        arguments = abs(labelled("lag", lag)), natural["alpha"], natural["gamma"]
        return xr.apply_ufunc(pair_coefficient, *arguments, kwargs=options)

    return described(
        over_draws(estimate.in_memory.announced(), theta).clip(1, 2),
        "theta",
        "extremal coefficient",
    )


def level_at(estimate: HeatwaveEstimate, quantile: Any, at: dict[str, Any]) -> xr.DataArray:
    """The fitted quantile of one day, on the scale of the data."""
    estimate, tail = estimate.in_memory.announced(), 1 - labelled("quantile", quantile)
    if not ((tail > 0) & (tail < 1)).all():
        raise InputError("quantile lies between 0 and 1, such as 0.99.")

    def excess(each: HeatwaveEstimate) -> xr.DataArray:
        natural = each.at(at)
        return xr.apply_ufunc(excess_at, tail, *(natural[name] for name in _MARGINS))

    found = over_draws(estimate, excess)
    return in_data_units(estimate, found.where(found >= 0), "level")


def excess_over_threshold(estimate: HeatwaveEstimate, level: Any, quantile: Any) -> xr.DataArray:
    """How far a level, or an empirical quantile, lies above each site's threshold."""
    if (level is None) == (quantile is None):
        raise InputError("Give either level or quantile, and not both.")
    given = (
        labelled("level", level)
        if quantile is None
        else _level_of(estimate, labelled("quantile", quantile))
    )
    try:
        given, threshold = xr.align(given, estimate["threshold"], join="exact")
    except ValueError as error:
        raise InputError(f"level is not on the sites of the fit: {error}") from None
    excess = estimate.sign * (given - threshold)
    sites, fitted = (
        estimate["checksum"].dims,
        estimate["status"].isin((status.OK, status.PENALISED)),
    )
    fitted = fitted.any(set(fitted.dims) - set(sites))  # In any replicate.
    low = (excess < -1e-6 * abs(threshold)) & fitted
    if (low | ~fitted).all(sites).any() and low.any():
        raise InputError(
            f"The level is below the threshold, which is {float(threshold.min()):.6g} or more, "
            "and the model says nothing there. Raise it, or fit with a lower quantile."
        )
    if low.any():
        finding = f"The level is below the threshold in {int(low.sum()):,} cases, which are NaN."
        advice = "Raise it, or fit with a lower quantile=."
        announce([Doubt("level_below_threshold", finding, advice, low, advises=["quantile"])])
    return excess.clip(min=0).where(~low)


def in_data_units(estimate: HeatwaveEstimate, excess: xr.DataArray, name: str) -> xr.DataArray:
    """Turn excesses over the threshold into values in the units of the data."""
    units = {"units": estimate.settings["units"]} if estimate.settings["units"] else {}
    return described(estimate.sign * excess + estimate["threshold"], name, name).assign_attrs(units)


def described(values: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
    """Values under a new name, without the attributes of what they were computed from."""
    return values.drop_attrs(deep=False).rename(name).assign_attrs(long_name=long_name)


def _probability(
    estimate: HeatwaveEstimate, days: xr.DataArray, excess: xr.DataArray, at: dict[str, Any]
) -> Any:
    natural, options = estimate.at(at), {"markov": is_markov(estimate.given)}
    tail = xr.apply_ufunc(tail_probability, excess, *(natural[k] for k in _MARGINS))
    arguments = tail, days, natural["alpha"], natural["gamma"]
    return xr.apply_ufunc(run_probability, *arguments, kwargs=options)


def _level_of(estimate: HeatwaveEstimate, quantile: xr.DataArray) -> xr.DataArray:
    """Each site's empirical quantile, interpolated between those that the fit keeps."""
    known = estimate[LEVEL_QUANTILE].values
    if not ((quantile >= known[0]) & (quantile <= 1)).all():
        raise InputError(f"quantile is below the threshold. It runs from {known[0]:g} to 1.")
    position = quantile.copy(data=np.interp(quantile, known, np.arange(len(known))).round(9))
    levels = estimate["levels"].drop_vars(LEVEL_QUANTILE)
    low, high = (
        levels.isel({LEVEL_QUANTILE: f(position).astype(int)}) for f in (np.floor, np.ceil)
    )
    return low + position % 1 * (high - low)
