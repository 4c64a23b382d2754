"""Fit a point process or a generalised Pareto distribution at one site (Shang et al., 4.1).

Both are the GEV likelihood with its two parts weighted apart; see `Site`.
"""

import functools
import math
from typing import Any

import numpy as np

from dxtreme.kernels import status
from dxtreme.kernels.margins.gev_fit import begin_at, count_values, maximise, report
from dxtreme.kernels.margins.gev_likelihood import (
    LOCATION,
    SHAPE,
    WORK_ROWS,
    Site,
    fill_derivatives,
)
from dxtreme.kernels.newton import Search, new_search
from dxtreme.kernels.options import LANES, Array, gufunc, helper, kernel, stage


@stage
def site_of_rows(
    y: Array,
    block: Array,
    density: Array,
    exposure: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
) -> Site:
    """A site from rows that each belong to a block. `weight` and `design` are by block."""
    used, size = np.empty(len(y), np.int64), 0
    for row in range(len(y)):
        if weight[block[row]] * (density[row] + exposure[row]) > 0.0:
            used[size], size = row, size + 1
    padded = (size + LANES - 1) // LANES * LANES
    rows, columns = np.zeros((3 + WORK_ROWS, padded)), np.zeros((len(owner), padded))
    for t in range(size):
        row, times = used[t], weight[block[used[t]]]
        rows[0, t], rows[1, t], rows[2, t] = y[row], times * density[row], times * exposure[row]
    stationary, constant = True, np.zeros(len(owner))
    for k in range(len(owner)):
        for t in range(size):
            columns[k, t] = design[k, block[used[t]]]
            stationary &= columns[k, t] == 1.0
        total = square = 0.0
        for value in design[k]:
            total, square = total + value, square + value * value
        constant[k] = total / square
    return Site(rows[0], rows[1], rows[2], columns, constant, owner, fixed, stationary, rows[3:])


@helper
def _from_moments(site: Site, hint: Array, shape_limit: float, search: Search) -> None:
    """`hint` has the mean threshold, mean and variance of the excess, and exceedances per block."""
    shape = site.fixed[SHAPE]
    if math.isnan(shape):
        limit = min(shape_limit, 0.4)
        shape = max(-limit, min(limit, 0.5 - 0.5 * hint[1] ** 2 / hint[2]))
    scale = hint[1] * (1.0 - min(shape, 0.9))
    if shape < 0.0:  # Bring the end point beyond every value, without changing the rate.
        for t in range(len(site.y)):
            if site.weight[t] > 0.0:
                scale = max(scale, -1.15 * shape * (site.y[t] - hint[0]))
    log_rate = math.log(hint[3])
    growth = math.expm1(shape * log_rate) / shape if shape != 0.0 else log_rate
    for k in range(len(search.coef)):
        search.coef[k] = 0.0
    location, scale = hint[0] + scale * growth, scale * (1.0 + shape * growth)
    begin_at(site, site.y, location, scale, shape, search.coef)


def _fit_site(
    y: Array,
    block: Array,
    density: Array,
    exposure: Array,
    hint: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    min_n: int,
    coef_out: Array,
    covariance_out: Array,
    loglik_out: Array,
    status_out: Array,
) -> None:
    site = site_of_rows(y, block, density, exposure, weight, design, owner, fixed)
    search, value = new_search(len(owner)), np.nan
    n, outcome = count_values(site, min_n)
    if outcome == status.OK:
        outcome, value = maximise(site, n, search, _from_moments, hint)
    report(site, search, outcome, value, coef_out, covariance_out, loglik_out, status_out)


@functools.cache
def _gufunc() -> Any:
    return gufunc(
        _fit_site,
        "void(f8[:], i8[:], f8[:], f8[:], f8[:], f8[:], f8[:, :], i8[:], f8[:], i8, "
        "f8[:], f8[:, :], f8[:], i1[:])",
        "(n),(n),(n),(n),(h),(b),(p,b),(p),(j),()->(p),(p,p),(),()",
    )


def fit_rows(*arguments: Any) -> tuple[Array, Array, Array, Array]:
    """Coefficients, inverse information, loglik and status, from the inputs of `_fit_site`."""
    with np.errstate(all="ignore"):
        return _gufunc()(*arguments)


@kernel
def block_derivatives(
    y: Array, block: Array, density: Array, exposure: Array, predictors: Array
) -> tuple[Array, Array]:
    """The log-likelihood along (site, block), and its nine derivatives along (site, 9, block).

    Rows are (site, row), and `predictors` is (site, 3, block): location, log scale and shape.
    """
    n_sites, n_rows = y.shape
    sums, work = np.zeros((n_sites, predictors.shape[2], 10)), np.zeros((13, n_rows))
    for s in range(n_sites):
        for j in range(3):
            for t in range(n_rows):
                work[LOCATION + j, t] = predictors[s, j, block[s, t]]
        fill_derivatives(y[s], density[s], exposure[s], work)
        for t in range(n_rows):
            own = sums[s, block[s, t]]
            for j in range(10):
                own[j] += work[3 + j, t]
    return sums[:, :, 9], sums[:, :, :9].transpose(0, 2, 1)
