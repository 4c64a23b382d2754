"""Exceedances of a threshold: passes over their tables, and their fit at one site.

A table has a column for each exceedance, site after site and in the order of time. Its rows are the
value, the block and the step. `starts` says where each site's columns begin, and the last end.

The point process and the generalised Pareto distribution (Shang et al., 4.1) both have the GEV's
likelihood with its two parts weighted apart; see `likelihood.Site`.
"""

import functools
import math
from typing import Any

import numpy as np

from dxtreme.kernels import status
from dxtreme.kernels.margins.gev import GEV_LAW
from dxtreme.kernels.margins.likelihood import SHAPE, Site, site_of_rows
from dxtreme.kernels.margins.site_fit import begin_at, count_values, maximise, report
from dxtreme.kernels.newton import Search, new_search
from dxtreme.kernels.options import Array, gufunc, helper, kernel


@kernel
def may_be_rounded(table: Array, starts: Array, threshold: Array, noise: float, many: int) -> Array:
    """Whether each site's exceedances need the slower test for rounded values.

    They do not if every excess is more than `noise` times the largest absolute value, and at
    least `many` different values have less than the mean excess.
    """
    doubtful = np.zeros(len(threshold), np.bool_)
    seen = np.empty(many)
    for s in range(len(threshold)):
        values = table[0, starts[s] : starts[s + 1]]
        block = table[1, starts[s] : starts[s + 1]]
        total = 0.0
        least = np.inf
        size = 0.0
        for k in range(len(values)):
            excess = values[k] - threshold[s, int(block[k])]
            total += excess
            least = min(least, excess)
            size = max(size, abs(values[k]))
        clear = least > noise * size and total < np.inf
        varied = _has_enough_values(seen, values, block, threshold[s], total / len(values))
        doubtful[s] = len(values) > 0 and not (clear and varied)
    return doubtful


@helper
def _has_enough_values(
    seen: Array, values: Array, block: Array, threshold: Array, mean: float
) -> bool:
    """Whether there are enough different values with less than the `mean` excess to fill `seen`."""
    count = 0
    for k in range(len(values)):
        if values[k] - threshold[int(block[k])] < mean:
            same = 0
            for m in range(count):
                same += seen[m] == values[k]
            seen[count] = values[k]
            count += same == 0
            if count == len(seen):
                return True
    return False


@kernel
def cluster_peaks(table: Array, starts: Array, run_length: int) -> tuple[Array, Array]:
    """The first peak of each cluster with the cluster's size as a fourth row, and new `starts`."""
    peaks = np.empty((4, table.shape[1]))
    ends = np.zeros_like(starts)
    n = 0
    for s in range(len(starts) - 1):
        for k in range(starts[s], starts[s + 1]):
            begins = k == starts[s] or table[2, k] - table[2, k - 1] > run_length
            n += begins
            peaks[3, n - 1] = 1.0 if begins else peaks[3, n - 1] + 1.0
            if begins or table[0, k] > peaks[0, n - 1]:
                for row in range(3):
                    peaks[row, n - 1] = table[row, k]
        ends[s + 1] = n
    return peaks[:, :n], ends


@kernel
def sums_by_block(amount: Array, block: Array, starts: Array, n_blocks: int) -> Array:
    """The sum of an amount for each exceedance, along (site, block), added in order."""
    sums = np.zeros((len(starts) - 1, n_blocks))
    for s in range(len(sums)):
        for k in range(starts[s], starts[s + 1]):
            sums[s, int(block[k])] += amount[k]
    return sums


@kernel
def likelihood_rows(
    table: Array, starts: Array, threshold: Array, share: Array
) -> tuple[Array, Array, Array, Array]:
    """The `Rows` of a point process: the thresholds of the blocks, and then the exceedances."""
    (n_sites, n_blocks) = threshold.shape
    longest = 0
    for s in range(n_sites):
        longest = max(longest, starts[s + 1] - starts[s])
    shape = n_sites, n_blocks + longest
    y = np.zeros(shape)
    density = np.zeros(shape)
    exposure = np.zeros(shape)
    block = np.zeros(shape, np.int64)
    for s in range(n_sites):
        for b in range(n_blocks):
            y[s, b] = threshold[s, b]
            block[s, b] = b
            exposure[s, b] = share[s, b] if y[s, b] == y[s, b] else 0.0
        for k in range(starts[s], starts[s + 1]):
            row = n_blocks + k - starts[s]
            y[s, row] = table[0, k]
            block[s, row] = table[1, k]
            density[s, row] = 1.0
    return y, block, density, exposure


@kernel
def excess_moments(y: Array, block: Array, density: Array, exposure: Array, weight: Array) -> Array:
    """Mean threshold, mean and variance of the excess, and exceedances per block: (site, 4).

    The arrays are `likelihood_rows`, and each block counts `weight` times.
    """
    found = np.empty((len(y), 4))
    for s in range(len(y)):
        blocks = centre = count = total = square = 0.0
        for b in range(len(weight)):
            blocks += exposure[s, b] * weight[b]
            centre += exposure[s, b] * weight[b] * (y[s, b] if y[s, b] == y[s, b] else 0.0)
        # Padding would change the order of the sums, and so tie the last digits to the chunk.
        end = y.shape[1]
        while end > len(weight) and density[s, end - 1] == 0.0:
            end -= 1
        for row in range(len(weight), end):
            times = density[s, row] * weight[block[s, row]]
            if times > 0.0:
                excess = y[s, row] - y[s, block[s, row]]
                count += times
                total += times * excess
                square += times * excess * excess
        found[s, 0] = centre / blocks
        found[s, 1] = total / count
        found[s, 2] = square / count - found[s, 1] ** 2
        found[s, 3] = count / blocks
    return found


@helper
def _from_moments(site: Site, hint: Array, shape_limit: float, search: Search) -> None:
    """Start at the Pareto law with the moments in `hint`, which is a row of `excess_moments`."""
    threshold = hint[0]
    mean = hint[1]
    variance = hint[2]
    rate = hint[3]
    shape = site.fixed[SHAPE]
    if math.isnan(shape):
        limit = min(shape_limit, 0.4)
        shape = max(-limit, min(limit, 0.5 - 0.5 * mean**2 / variance))
    scale = mean * (1.0 - min(shape, 0.9))
    if shape < 0.0:  # Bring the end point beyond every value, without changing the rate.
        for t in range(len(site.y)):
            if site.weight[t] > 0.0:
                scale = max(scale, -1.15 * shape * (site.y[t] - threshold))
    log_rate = math.log(rate)
    growth = math.expm1(shape * log_rate) / shape if shape != 0.0 else log_rate
    for k in range(len(search.coef)):
        search.coef[k] = 0.0
    location = threshold + scale * growth
    scale = scale * (1.0 + shape * growth)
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
    site = site_of_rows(GEV_LAW, y, block, density, exposure, weight, design, owner, fixed, None)
    search = new_search(len(owner))
    value = np.nan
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
