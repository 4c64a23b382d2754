"""The table of estimates and the covariance, which all fits give alike."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT

SECOND_COEFFICIENT = "coefficient2"
# A table lists the fits along one of these. Fits along any other dimension make a map.
_LISTED = ("region", "month", "season")


def critical_values(estimate: Estimate, confidence: float) -> xr.DataArray:
    """How many standard errors the limits of each coefficient lie from its estimate."""
    return xr.DataArray(
        np.full(estimate.parameters.size, ndtri(0.5 + confidence / 2)), dims=COEFFICIENT
    )


def normal_limits(estimate: Estimate, confidence: float) -> tuple[xr.Dataset, xr.Dataset]:
    """Lower and upper limits like `params`, formed on each link's scale to stay in its domain."""
    lower, upper, z = xr.Dataset(), xr.Dataset(), ndtri(0.5 + confidence / 2)
    for p in estimate.parameters.free:
        domain, value = REAL if p.design else p.domain, estimate[p.variable]
        with np.errstate(all="ignore"):
            centre, slope = domain.link(value), domain.slopes(value)[0]
            reach = z * estimate[f"{p.variable}_stderr"] / slope
            lower[p.variable] = domain.inverse(centre - reach)
            upper[p.variable] = domain.inverse(centre + reach)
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
    return [*map(str, estimate.params), *(f"{name}_stderr" for name in estimate.stderr), "status"]


def _over_sites(values: xr.Dataset, dims: tuple, quantiles: list[float]) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # If no site has a fit.
        return values.quantile(quantiles, dims)
