"""The table of estimates and the covariance, which all fits give alike."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtrit

from dxtreme.inference.estimate import BLOCK, FREEDOM, Estimate
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT

SECOND_COEFFICIENT = "coefficient2"
# A table lists the fits along one of these. Fits along any other dimension make a map.
_LISTED = ("region", "month", "season")


def limit_steps(estimate: Estimate, confidence: float) -> tuple[xr.DataArray, xr.DataArray]:
    """The lower and the upper limit of each coefficient, in standard errors from its estimate."""
    reach, shift = _critical_values(estimate, confidence), _skew_shift(estimate, confidence)
    return shift - reach, shift + reach


def _critical_values(estimate: Estimate, confidence: float) -> xr.DataArray:
    """How many standard errors the limits of each coefficient lie from their middle.

    In extremes a few blocks make most of a sandwich variance, which is then far less certain than
    their number suggests. Student's law gets Satterthwaite's degrees of freedom for that sum.
    A fit at every site keeps one such number for all its coefficients.
    """
    if (moves := _relative_influence(estimate)) is None:
        freedom = estimate.variables.get(FREEDOM, xr.DataArray(np.inf)).drop_attrs(deep=False)
        reach = xr.apply_ufunc(stdtrit, freedom, 0.5 + confidence / 2, dask="allowed")
        return reach * xr.DataArray(np.ones(estimate.parameters.size), dims=COEFFICIENT)
    n = (moves != 0).sum(BLOCK).clip(min=2)
    freedom = 1 / (moves**4).sum(BLOCK, skipna=False)
    return xr.apply_ufunc(stdtrit, freedom, 0.5 + confidence / 2) * (n / (n - 1)) ** 0.5


def _skew_shift(estimate: Estimate, confidence: float) -> xr.DataArray | float:
    """How far the middle of the limits lies above the estimate, in standard errors (Johnson 1978).

    A record that lacks the rare, influential blocks has both a low estimate and a low error.
    """
    if (moves := _relative_influence(estimate)) is None:
        return 0.0
    return (moves**3).sum(BLOCK, skipna=False) * (2 * ndtri(0.5 + confidence / 2) ** 2 + 1) / 6


def _relative_influence(estimate: Estimate) -> xr.DataArray | None:
    """Each block's pull on the coefficients, in standard errors, if the fit has kept it."""
    if "influence" not in estimate.variables:
        return None
    moves = estimate["influence"].drop_attrs(deep=False).drop_vars(COEFFICIENT, errors="ignore")
    variance = (moves**2).sum(BLOCK)
    return moves / variance.where(variance > 0) ** 0.5


def normal_limits(estimate: Estimate, confidence: float) -> tuple[xr.Dataset, xr.Dataset]:
    """Lower and upper limits like `params`, formed on each link's scale to stay in its domain."""
    lower, upper, both = xr.Dataset(), xr.Dataset(), limit_steps(estimate, confidence)
    for p in estimate.parameters.free:
        domain, value = REAL if p.design else p.domain, estimate[p.variable]
        own = {COEFFICIENT: p.span if p.design else p.span.start}
        with np.errstate(all="ignore"):
            centre, error = (
                domain.link(value),
                estimate[f"{p.variable}_stderr"] / domain.slopes(value)[0],
            )
            for limits, steps in zip((lower, upper), both, strict=True):
                steps = steps.isel(own).rename({COEFFICIENT: f"{p.name}_term"} if p.design else {})
                limits[p.variable] = domain.inverse(centre + steps * error)
    return lower, upper


def summary_table(
    estimate: Estimate,
    confidence: float,
    limits: Callable[[Any, float], tuple[xr.Dataset, xr.Dataset]] = normal_limits,
) -> pd.DataFrame:
    """Estimates, standard errors and limits; for a map, their quantiles over the sites."""
    estimate = estimate.moved(variables=estimate.variables[_tabulated(estimate)].compute())
    dims, parameters = estimate["status"].dims, estimate.parameters
    if len(dims) > 1 or (dims and dims[0] not in _LISTED):
        errors = _over_sites(estimate.stderr, dims, [0.5]).isel(quantile=0)
        return spread_over_sites(estimate).join(parameters.tabulate({"median stderr": errors}))
    lower, upper = limits(estimate, confidence)
    columns = {"estimate": estimate.params, "stderr": estimate.stderr}
    columns |= {"lower": lower, "upper": upper}
    if not dims:
        return parameters.tabulate(columns)
    tables = {
        label: parameters.tabulate({k: v.sel({dims[0]: label}) for k, v in columns.items()})
        for label in estimate[str(dims[0])].values.tolist()
    }
    return pd.concat(tables, names=[dims[0], None])


def spread_over_sites(estimate: Estimate) -> pd.DataFrame:
    """Quantiles of each coefficient over the sites."""
    titles = ["5% of sites", "median", "95% of sites"]
    spread = _over_sites(estimate.params.compute(), estimate["status"].dims, [0.05, 0.5, 0.95])
    return estimate.parameters.tabulate({t: spread.isel(quantile=k) for k, t in enumerate(titles)})


def natural_covariance(estimate: Estimate) -> xr.DataArray:
    """The covariance on the scale of `params`, from the stored one on the scale of the links."""
    parameters, square = estimate.parameters, (COEFFICIENT, SECOND_COEFFICIENT)
    stored = estimate["covariance"].drop_vars(square, errors="ignore")
    diagonal = xr.Variable(COEFFICIENT, np.arange(parameters.size))
    variance = stored.isel(dict.fromkeys(square, diagonal))
    # By the delta method, each link's slope is the ratio of the two standard errors.
    slope = (parameters.stacked(estimate.stderr) / np.sqrt(variance.where(variance > 0))).fillna(1)
    natural = stored * slope * slope.rename({COEFFICIENT: SECOND_COEFFICIENT})
    natural = natural.transpose(..., *square).assign_coords(
        dict.fromkeys(square, parameters.labels)
    )
    return natural.drop_attrs(deep=False).rename("covariance")


def _tabulated(estimate: Estimate) -> list[str]:
    errors = [f"{name}_stderr" for name in estimate.stderr]
    kept = [name for name in ("status", "influence", FREEDOM) if name in estimate.variables]
    return [*map(str, estimate.params), *errors, *kept]


def _over_sites(values: xr.Dataset, dims: tuple, quantiles: list[float]) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # If no site has a fit.
        return values.quantile(quantiles, dims)
