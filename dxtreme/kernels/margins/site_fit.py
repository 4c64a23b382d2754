"""Fit any law at one site, by likelihood or by L-moments, and do so at all sites."""

import functools
import math
from typing import Any

import numpy as np

from dxtreme.kernels import status
from dxtreme.kernels.linear import add_multiple, copy, dot, factorise, solve
from dxtreme.kernels.margins.laws import Law
from dxtreme.kernels.margins.likelihood import (
    LOCATION,
    LOG_SCALE,
    SHAPE,
    WORK_ROWS,
    Site,
    add_constant,
    interval_count,
    loglik,
    padded_intervals,
    set_shape,
)
from dxtreme.kernels.newton import Search, climber, new_search
from dxtreme.kernels.options import LANES, Array, gufunc, helper, stage

_climb = climber(loglik)

# The usual prior gives way where a shape under -0.5 makes the data this many times as likely.
_LOG_ODDS = math.log(20.0)
# In longer samples the bounded prior grows with the sample, which keeps the shape clear of -1.
_LONG = 50.0
# Series up to this length are sorted by counting.
_SHORT = 128


@helper
def count_values(site: Site, min_n: int) -> tuple[float, int]:
    """The size of the sample, and whether it can be fitted."""
    n = 0.0
    low = np.inf
    high = -np.inf
    for t in range(len(site.y)):
        if site.weight[t] > 0.0:
            n += site.weight[t]
            low = min(low, site.y[t])
            high = max(high, site.y[t])
    if n == 0.0:
        return n, status.NO_DATA
    if math.isinf(low) or math.isinf(high):
        return n, status.NOT_CONVERGED
    if n < min_n:
        return n, status.TOO_FEW
    return n, status.CONSTANT if low == high else status.OK


@helper
def _sample_lmoments(values: Array, multiplicity: Array, ordered: Array) -> tuple[float, ...]:
    """Mean, L-scale and L-skewness of a sample that repeats each value a whole number of times.

    `ordered` is scratch space as long as that sample.
    """
    _sort_with_repeats(values, multiplicity, ordered)
    n = len(ordered)
    b0 = 0.0
    b1 = 0.0
    b2 = 0.0
    for rank in range(n):
        excess = ordered[rank] - ordered[0]  # A large offset would cost digits.
        b0 += excess
        b1 += excess * rank
        b2 += excess * rank * (rank - 1.0)
    b0 = b0 / n
    b1 = b1 / (n * (n - 1.0))
    b2 = b2 / (n * (n - 1.0) * (n - 2.0))
    l_scale = 2.0 * b1 - b0
    return ordered[0] + b0, l_scale, (6.0 * b2 - 6.0 * b1 + b0) / l_scale


@helper
def _sort_with_repeats(values: Array, multiplicity: Array, ordered: Array) -> None:
    """Sort. A short series is placed by counting, which vectorises and mispredicts no branch."""
    if len(values) > _SHORT:
        n = 0
        for t in range(len(values)):
            for _ in range(int(multiplicity[t])):
                ordered[n] = values[t]
                n += 1
        _shell_sort(ordered)
        return
    for rank in range(len(ordered)):
        ordered[rank] = -np.inf
    for t in range(len(values)):
        value = values[t]
        below = 0.0
        for s in range(len(values)):
            count = multiplicity[s]
            below += count if values[s] < value else 0.0
        if multiplicity[t] > 0.0:
            ordered[int(below)] = value
    for rank in range(1, len(ordered)):  # Ties and repeats have left gaps.
        ordered[rank] = max(ordered[rank], ordered[rank - 1])


@helper
def _shell_sort(values: Array) -> None:
    # numba's own sort takes seconds to compile and is slower on a few dozen values.
    gap = 1
    while gap < len(values) // 9:
        gap = 3 * gap + 1
    while gap > 0:
        for i in range(gap, len(values)):
            value = values[i]
            j = i
            while j >= gap and values[j - gap] > value:
                values[j] = values[j - gap]
                j -= gap
            values[j] = value
        gap //= 3


@helper
def _detrend(site: Site, search: Search, residual: Array) -> None:
    """Put least-squares coefficients of the location into the search, and subtract that fit."""
    coef = search.coef
    normal = search.info
    design = site.design
    for k in range(len(coef)):
        used = site.owner[k] == LOCATION
        coef[k] = dot(site.weight, design[k], residual) if used else 0.0
        for m in range(k + 1):
            if used:
                normal[k, m] = dot(site.weight, design[k], design[m])
            else:
                normal[k, m] = 1.0 if k == m else 0.0
    if factorise(normal, 0.0, search.factor):
        solve(search.factor, coef)
        for k in range(len(coef)):
            add_multiple(residual, -coef[k], design[k])


@helper
def _from_lmoments(site: Site, ordered: Array, shape_limit: float, search: Search) -> None:
    """Put the estimate by L-moments into the search. `ordered` is scratch space.

    With a finite `shape_limit` it is only a start: the shape is rough and no larger than the limit
    in size, and every value lies inside the support.
    """
    coef = search.coef
    residual = site.work[0]
    exact = math.isinf(shape_limit)
    copy(residual, site.y)
    for k in range(len(coef)):
        coef[k] = 0.0
    if not site.stationary:
        _detrend(site, search, residual)
    mean, l_scale, l_skewness = _sample_lmoments(residual, site.weight, ordered)
    shape = site.fixed[SHAPE]
    if math.isnan(shape) and exact:
        shape = site.law.shape_of_lskewness(l_skewness)
    elif math.isnan(shape):
        shape = max(-shape_limit, min(shape_limit, site.law.start_shape(l_skewness)))
    # A fixed shape may be so large that the law has no mean.
    moderate_shape = shape if exact else min(shape, 0.9)
    location, scale = site.law.location_and_scale(mean, l_scale, moderate_shape)
    n_to_cover = 0 if exact else len(residual)
    begin_at(site, residual[:n_to_cover], location, scale, shape, coef)


@helper
def begin_at(
    site: Site, cover: Array, location: float, scale: float, shape: float, coef: Array
) -> None:
    """Add constant parameters to `coef`, changed if need be to bring `cover` inside the support."""
    location, scale, shape = _cover_sample(site, cover, location, scale, shape)
    add_constant(site, LOCATION, location, coef)
    add_constant(site, LOG_SCALE, math.log(scale), coef)
    add_constant(site, SHAPE, shape, coef)


@helper
def _cover_sample(
    site: Site, values: Array, location: float, scale: float, shape: float
) -> tuple[float, float, float]:
    """Move one free parameter until every value is well inside the support."""
    if not math.isnan(site.fixed[LOCATION]):
        location = site.fixed[LOCATION]
    if not math.isnan(site.fixed[LOG_SCALE]):
        scale = math.exp(site.fixed[LOG_SCALE])
    slope = site.law.support_slope * shape
    reach = 0.0  # 1 at the end point of the support.
    for t in range(len(values)):
        if site.weight[t] + interval_count(site.between, t) > 0.0:
            reach = max(reach, -slope * (values[t] - location) / scale)
    if reach < 0.9:
        return location, scale, shape
    if math.isnan(site.fixed[SHAPE]):
        return location, scale, shape * 0.9 / reach
    if math.isnan(site.fixed[LOG_SCALE]):
        return location, scale * reach / 0.9, shape
    return location - (reach - 0.9) * scale / slope, scale, shape


@helper
def _mean_shape(site: Site, coef: Array) -> float:
    total = length = 0.0
    for k in range(len(coef)):
        if site.owner[k] == SHAPE:
            total += coef[k] * site.design_mean[k]
            length += site.design_mean[k] ** 2
    return total / length


@helper
def _bounded_fit(site: Site, n: float, search: Search) -> float:
    """Move from the fit in the search to one with a shape in (-1, -0.5); its loglik, or NaN."""
    coef = search.coef
    gradient = search.gradient
    info = search.info
    set_shape(site, -0.7, coef)
    for _ in range(60):  # Push the end point beyond every value.
        covered = math.isfinite(loglik(site, coef, 0.0, gradient, info))
        if math.isnan(site.fixed[LOG_SCALE]):
            add_constant(site, LOG_SCALE, 0.1, coef)
        else:
            add_constant(site, LOCATION, 0.1 * math.exp(site.fixed[LOG_SCALE]), coef)
        if covered:
            break
    # A stronger prior first, since Newton's steps are short next to the end point.
    _climb(site, -8.0 / min(n, _LONG), search)
    if math.isnan(_climb(site, -1.0 / min(n, _LONG), search)):
        return np.nan
    return loglik(site, coef, 0.0, gradient, info)


@stage
def maximise(site: Site, n: float, search: Search, start: Any, hint: Array) -> tuple[int, float]:
    """The local maximum near a start, or else the penalised fit. Returns status and loglik.

    `start(site, hint, shape_limit, search)` puts the start into the search.

    Only a law with a prior has a penalised fit. The shape of a GEV is then inside (-0.5, 0.5),
    unless it ran to -1 and the data reject that range: a tail that ends abruptly would then get
    levels beyond all its values.
    """
    start(site, hint, 0.9, search)
    value = _climb(site, 0.0, search)
    if not math.isnan(value):
        return status.OK, value
    if not math.isnan(site.fixed[SHAPE]) or not site.law.has_prior:
        return status.NOT_CONVERGED, np.nan
    ends_abruptly = False
    # Each round begins with the usual penalised fit. It is a loop so that this is compiled once.
    # Round 0 climbs on without the prior, in case the first climb missed a shallow maximum.
    # Round 1 tries the prior for tails that end abruptly, and round 2 undoes that if it lost.
    for attempt in range(3):
        start(site, hint, 0.3, search)
        if math.isnan(_climb(site, 1.0 / n, search)):
            return status.NOT_CONVERGED, np.nan
        if attempt == 0:
            value = _climb(site, 0.0, search)
            if not math.isnan(value):
                return status.OK, value
            ends_abruptly = _mean_shape(site, search.coef) < site.law.abrupt_shape
        elif attempt == 1 and ends_abruptly:
            usual = loglik(site, search.coef, 0.0, search.gradient, search.info)
            value = _bounded_fit(site, n, search)
            if value > usual + _LOG_ODDS:
                return status.PENALISED, value
        else:
            break
    return status.PENALISED, np.nan


@helper
def report(
    site: Site,
    search: Search,
    outcome: int,
    value: float,
    coef_out: Array,
    bread_out: Array,
    loglik_out: Array,
    status_out: Array,
) -> None:
    """Fill a gufunc's outputs. `value` is the log-likelihood, or NaN if that is not yet known."""
    fitted = outcome == status.OK or outcome == status.PENALISED
    column = search.step
    for k in range(len(column)):
        coef_out[k] = search.coef[k] if fitted else np.nan
        for m in range(len(column)):
            column[m] = 1.0 if m == k else 0.0
        solve(search.factor, column)
        for m in range(len(column)):
            bread_out[k, m] = column[m] if fitted else np.nan
    if fitted and math.isnan(value):
        value = loglik(site, search.coef, 0.0, search.gradient, search.info)
    loglik_out[0] = value
    status_out[0] = outcome


@stage
def _padded_site(
    law: Law,
    y: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    between: Array | None,
) -> Site:
    size = (len(y) + LANES - 1) // LANES * LANES
    space = np.zeros((2 + len(owner) + WORK_ROWS, size))
    values = space[0]
    weights = space[1]
    rows = space[2:-WORK_ROWS]
    work = space[-WORK_ROWS:]
    for t in range(len(y)):
        if weight[t] > 0.0 and not math.isnan(y[t]):
            values[t] = y[t]
            weights[t] = weight[t]
    stationary = True
    means = np.zeros(len(owner))
    for k in range(len(owner)):
        total = 0.0
        for t in range(len(y)):
            rows[k, t] = design[k, t]
            total += design[k, t]
            stationary &= design[k, t] == 1.0
        means[k] = total / len(y)
    times = np.arange(len(y))
    own = padded_intervals(between, times, times, weight, values)
    return Site(values, weights, weights, rows, means, owner, fixed, stationary, work, law, own)


@stage
def _estimate(site: Site, search: Search, min_n: int, use_lmoments: bool) -> tuple[int, float]:
    """Put the estimate into the search. Returns the status, and the loglik if it is known."""
    n, outcome = count_values(site, min_n)
    ordered = np.empty(int(n))
    value = np.nan
    if outcome == status.OK and use_lmoments:
        _from_lmoments(site, ordered, np.inf, search)
        for k in range(len(search.coef)):
            if not math.isfinite(search.coef[k]):
                outcome = status.NOT_CONVERGED
            search.factor[k, k] = np.nan  # L-moments give no covariance.
    elif outcome == status.OK:
        outcome, value = maximise(site, n, search, _from_lmoments, ordered)
    return outcome, value


@functools.cache
def _gufunc(law: Law) -> Any:
    def fit_site(
        y: Array,
        weight: Array,
        design: Array,
        owner: Array,
        fixed: Array,
        min_n: int,
        use_lmoments: bool,
        coef_out: Array,
        covariance_out: Array,
        loglik_out: Array,
        status_out: Array,
    ) -> None:
        site = _padded_site(law, y, weight, design, owner, fixed, None)
        search = new_search(len(owner))
        outcome, value = _estimate(site, search, min_n, use_lmoments)
        report(site, search, outcome, value, coef_out, covariance_out, loglik_out, status_out)

    return gufunc(
        fit_site,
        "void(f8[:], f8[:], f8[:, :], i8[:], f8[:], i8, b1, f8[:], f8[:, :], f8[:], i1[:])",
        "(t),(t),(p,t),(p),(j),(),()->(p),(p,p),(),()",
    )


@functools.cache
def _gufunc_with_intervals(law: Law) -> Any:
    def fit_site_with_intervals(
        y: Array,
        weight: Array,
        design: Array,
        owner: Array,
        fixed: Array,
        min_n: int,
        between: Array,
        coef_out: Array,
        covariance_out: Array,
        loglik_out: Array,
        status_out: Array,
    ) -> None:
        site = _padded_site(law, y, weight, design, owner, fixed, between)
        search = new_search(len(owner))
        outcome, value = _estimate(site, search, min_n, False)
        report(site, search, outcome, value, coef_out, covariance_out, loglik_out, status_out)

    return gufunc(
        fit_site_with_intervals,
        "void(f8[:], f8[:], f8[:, :], i8[:], f8[:], i8, f8[:, :], f8[:], f8[:, :], f8[:], i1[:])",
        "(t),(t),(p,t),(p),(j),(),(k,t)->(p),(p,p),(),()",
    )


def fit_sites(
    law: Law,
    y: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    min_n: int,
    use_lmoments: bool,
    between: Array | None = None,
) -> tuple[Array, Array, Array, Array]:
    """Fit every series along the last axis of `y`: coefficients, covariance, loglik, status.

    `weight` holds whole multiplicities. `design`, `owner` and `fixed` are as in `Site`, and the
    rows of `design` that share an owner are orthogonal with mean square 1. `between` has intervals
    along (*sites, 3, time), which only the likelihood can use.
    """
    model = weight, design, owner, fixed, min_n
    # Vector lanes whose results are discarded still raise floating-point flags.
    with np.errstate(all="ignore"):
        if between is None:
            return _gufunc(law)(y, *model, use_lmoments)
        return _gufunc_with_intervals(law)(y, *model, between)
