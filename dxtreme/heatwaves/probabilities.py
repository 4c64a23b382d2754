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
    pair_coefficient,
    run_probability,
    tail_probability,
)
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.kernels import status


def probability(
    estimate: HeatwaveEstimate, days: Any, level: Any, quantile: Any, at: dict[str, Any]
) -> xr.DataArray:
    """The chance that so many given consecutive days all exceed a level (2.12)."""
    estimate = estimate.in_memory.announced()
    lengths = labelled("days", days)
    check_days(lengths)
    excess = excess_over_threshold(estimate, level, quantile)
    found = over_draws(estimate, lambda draws: _chance_of_run(draws, lengths, excess, at))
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
    first_year, last_year = years
    estimate = estimate.in_memory.announced()
    lengths = labelled("days", days)
    check_days(lengths)
    excess = excess_over_threshold(estimate, level, quantile)

    def ratio(draws: HeatwaveEstimate) -> xr.DataArray:
        first = _chance_of_run(draws, lengths, excess, at | {"year": first_year})
        last = _chance_of_run(draws, lengths, excess, at | {"year": last_year})
        return (last / first).where(last != first, 1.0)  # That includes 0 / 0.

    long_name = f"chance in {last_year:g} over that in {first_year:g}"
    return described(over_draws(estimate, ratio), "ratio", long_name)


def extremal_coefficient(estimate: HeatwaveEstimate, lag: Any, at: dict[str, Any]) -> xr.DataArray:
    """The extremal coefficient of two days that are `lag` apart (2.9)."""
    # Alpha and gamma do not change within a season, so any day serves.
    at = {name: estimate.table[name].iloc[0] for name in estimate.daily_covariates} | at
    lags = abs(labelled("lag", lag))
    options = {"markov": estimate.spec.markov}

    def theta(draws: HeatwaveEstimate) -> xr.DataArray:
        p = draws.at(at)
        return xr.apply_ufunc(pair_coefficient, lags, p["alpha"], p["gamma"], kwargs=options)

    found = over_draws(estimate.in_memory.announced(), theta)
    return described(found.clip(1, 2), "theta", "extremal coefficient")


def level_at(estimate: HeatwaveEstimate, quantile: Any, at: dict[str, Any]) -> xr.DataArray:
    """The fitted quantile of one day, on the scale of the data."""
    estimate = estimate.in_memory.announced()
    tail = 1 - labelled("quantile", quantile)
    if not ((tail > 0) & (tail < 1)).all():
        raise InputError("quantile lies between 0 and 1, such as 0.99.")

    def excess(draws: HeatwaveEstimate) -> xr.DataArray:
        p = draws.at(at)
        return xr.apply_ufunc(excess_at, tail, p["below"], p["scale"], p["shape"])

    found = over_draws(estimate, excess)
    return in_data_units(estimate, found.where(found >= 0), "level")


def excess_over_threshold(estimate: HeatwaveEstimate, level: Any, quantile: Any) -> xr.DataArray:
    """How far a level, or an empirical quantile, lies above each site's threshold."""
    if (level is None) == (quantile is None):
        raise InputError("Give either level or quantile, and not both.")
    if quantile is None:
        level = labelled("level", level)
    else:
        level = _empirical_level(estimate, labelled("quantile", quantile))
    try:
        level, threshold = xr.align(level, estimate["threshold"], join="exact")
    except ValueError as error:
        raise InputError(f"level is not on the sites of the fit: {error}") from None
    excess = estimate.spec.sign * (level - threshold)

    site_dims = estimate["checksum"].dims
    fitted = estimate["status"].isin((status.OK, status.PENALISED))
    fitted = fitted.any(set(fitted.dims) - set(site_dims))  # In any replicate.
    too_low = (excess < -1e-6 * abs(threshold)) & fitted
    if too_low.any():
        if (too_low | ~fitted).all(site_dims).any():  # Some level has an answer at no site.
            raise InputError(
                f"The level is below the threshold, which is {float(threshold.min()):.6g} or more, "
                "and the model says nothing there. Raise it, or fit with a lower quantile."
            )
        finding = (
            f"The level is below the threshold in {int(too_low.sum()):,} cases, which are NaN."
        )
        advice = "Raise it, or fit with a lower quantile=."
        announce([Doubt("level_below_threshold", finding, advice, too_low, advises=["quantile"])])
    return excess.clip(min=0).where(~too_low)


def in_data_units(estimate: HeatwaveEstimate, excess: xr.DataArray, name: str) -> xr.DataArray:
    """Turn excesses over the threshold into values in the units of the data."""
    values = described(estimate.spec.sign * excess + estimate["threshold"], name, name)
    if estimate.spec.units:
        values.attrs["units"] = estimate.spec.units
    return values


def described(values: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
    """Values under a new name, without the attributes of what they were computed from."""
    return values.drop_attrs(deep=False).rename(name).assign_attrs(long_name=long_name)


def _chance_of_run(
    estimate: HeatwaveEstimate, days: xr.DataArray, excess: xr.DataArray, at: dict[str, Any]
) -> xr.DataArray:
    p = estimate.at(at)
    tail = xr.apply_ufunc(tail_probability, excess, p["below"], p["scale"], p["shape"])
    options = {"markov": estimate.spec.markov}
    return xr.apply_ufunc(run_probability, tail, days, p["alpha"], p["gamma"], kwargs=options)


def _empirical_level(estimate: HeatwaveEstimate, quantile: xr.DataArray) -> xr.DataArray:
    """Each site's empirical quantile, interpolated between those that the fit keeps."""
    known = estimate[LEVEL_QUANTILE].values
    if not ((quantile >= known[0]) & (quantile <= 1)).all():
        raise InputError(f"quantile is below the threshold. It runs from {known[0]:g} to 1.")
    position = quantile.copy(data=np.interp(quantile, known, np.arange(len(known))).round(9))
    levels = estimate["levels"].drop_vars(LEVEL_QUANTILE)
    low = levels.isel({LEVEL_QUANTILE: np.floor(position).astype(int)})
    high = levels.isel({LEVEL_QUANTILE: np.ceil(position).astype(int)})
    return low + (position % 1) * (high - low)
