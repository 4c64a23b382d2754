"""Summaries of the draws of a fit by MCMC."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.errors import InputError, check_share
from dxtreme.heatwaves.estimate import DRAWS, HeatwaveEstimate
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.results import SECOND_COEFFICIENT, result_of


def over_draws(estimate: HeatwaveEstimate, statistic: Callable[[HeatwaveEstimate], Any]) -> Any:
    """A statistic of a pairwise fit, or its posterior median.

    That median is not the statistic at the medians of the coefficients.
    """
    if estimate.sample is None:
        return statistic(estimate)
    return statistic(estimate.draws).median(DRAWS, skipna=False, keep_attrs=True)


def deviance(estimate: HeatwaveEstimate) -> xr.DataArray:
    """The posterior mean of -2 log-likelihood, given the random effects."""
    estimate.posterior  # noqa: B018  (raises for a pairwise fit)
    return (-2 * estimate["loglik"]).rename("deviance").assign_attrs(long_name="mean deviance")


def chain_diagnostic(estimate: HeatwaveEstimate, kind: str) -> xr.Dataset:
    """The stored "r_hat" or "ess" of the estimated parameters, laid out like `params`."""
    free = estimate.posterior[[p.variable for p in estimate.parameters.free]]
    names = {f"{name}_{kind}": name for name in free}
    return estimate.variables[list(names)].rename(names)


def intervals(
    estimate: HeatwaveEstimate, confidence: float, statistic: Callable[[Any], Any] | None = None
) -> Any:
    """Central intervals of the parameters, or of a function of the public fit, along ``bound``."""
    check_share("confidence", confidence)
    sample = estimate.posterior if statistic is None else statistic(result_of(estimate.draws))
    if not set(DRAWS) <= set(getattr(sample, "dims", ())):
        raise InputError("The statistic must keep the dimensions 'chain' and 'draw'.")
    # Without interpolation, which an infinite ratio would spoil.
    shares = {"q": 0.5 + confidence * np.array([-0.5, 0.5]), "method": "nearest"}
    ends = xr.apply_ufunc(
        lambda x: np.moveaxis(np.quantile(x, axis=(-2, -1), **shares), 0, -1),
        sample,
        input_core_dims=[DRAWS],
        output_core_dims=[["bound"]],
    )
    return ends.assign_coords(bound=["lower", "upper"])


def limits(estimate: HeatwaveEstimate, confidence: float) -> tuple[xr.Dataset, xr.Dataset]:
    """The lower and the upper ends of the parameters' intervals, each laid out like `params`."""
    found = intervals(estimate, confidence)
    return found.sel(bound="lower", drop=True), found.sel(bound="upper", drop=True)


def covariance(estimate: HeatwaveEstimate) -> xr.DataArray:
    """The covariance of the draws of the estimated `params`."""
    square, draws = (
        (COEFFICIENT, SECOND_COEFFICIENT),
        estimate.parameters.stacked(estimate.posterior),
    )
    centred = draws - draws.mean(DRAWS, skipna=False)
    total = xr.dot(centred, centred.rename({COEFFICIENT: SECOND_COEFFICIENT}), dim=DRAWS)
    found = (total / (draws.sizes["chain"] * draws.sizes["draw"])).transpose(..., *square)
    found = found.assign_coords(dict.fromkeys(square, estimate.parameters.labels))
    return found.drop_attrs(deep=False).rename("covariance")
