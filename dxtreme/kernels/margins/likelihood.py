"""The log-likelihood of one site under any law, with its gradient and information matrix."""

from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary import exp
from dxtreme.kernels.linear import add_multiple, dot
from dxtreme.kernels.margins.intervals import COUNT, LOWER, UPPER, interval_terms, stand_in
from dxtreme.kernels.margins.laws import Law
from dxtreme.kernels.options import LANES, Array, allocating, helper, inline, kernel, stage

#: The parameters to which a coefficient can belong.
LOCATION, LOG_SCALE, SHAPE, SCALING = range(4)

# A site's scratch space has a column for each time. Its rows first hold the four parameters, and
# from row 3 on are then overwritten:
#   3 to 5    the gradient in location, log scale and shape
#   6 to 11   the lower triangle of the Hessian in those, row by row
#   12        the term itself; or with scaling, in 12 to 15, the Hessian's row for the scaling
#   16        with scaling, the value without its factor, and afterwards the slope in the scaling
SCALING_ROW = 16
WORK_ROWS = SCALING_ROW + 1
# After their own three rows, a site's intervals have scratch space for nine derivatives.
_INTERVAL_ROWS = 12


class Site(NamedTuple):
    """One site's sample and model.

    Parameter j at time t is `fixed[j]`, or where that is NaN the sum of `design[k, t]` times
    coefficient k over all k with `owner[k] == j`. `owner` is ascending. Coefficients that
    belong to `SCALING` give the logarithm of a factor on both location and scale.

    A row counts `weight` times. The GEV's log density also has a part log F, which counts
    `exposure` times instead. A block maximum has both weights. In a point process, an exceedance
    has only `weight` and a threshold only `exposure`. A Pareto excess has only `weight`, with
    location 0.
    """

    y: Array
    weight: Array
    exposure: Array
    design: Array
    #: The coefficients that come nearest to making each parameter 1 at all times.
    design_mean: Array
    owner: Array
    fixed: Array
    #: Whether `design` is all ones, with at most one row for each parameter.
    stationary: bool
    #: Scratch space, (`WORK_ROWS`, time).
    work: Array
    law: Law
    #: None, or the rows that `intervals` names, for the values that are known only so. At those
    #: times `y` has a `stand_in`, without a weight. With None, no code for them is compiled.
    between: Array | None = None


@stage
def site_of_rows(
    law: Law,
    y: Array,
    block: Array,
    density: Array,
    exposure: Array,
    weight: Array,
    design: Array,
    owner: Array,
    fixed: Array,
    between: Array | None,
) -> Site:
    """A site from rows that each belong to a block. `weight` and `design` are by block."""
    used = np.empty(len(y), np.int64)
    size = 0
    for row in range(len(y)):
        if weight[block[row]] * (density[row] + exposure[row] + interval_count(between, row)) > 0.0:
            used[size] = row
            size += 1
    padded = (size + LANES - 1) // LANES * LANES
    rows = np.zeros((3 + WORK_ROWS, padded))
    columns = np.zeros((len(owner), padded))
    for t in range(size):
        row = used[t]
        times = weight[block[used[t]]]
        rows[0, t] = y[row]
        rows[1, t] = times * density[row]
        rows[2, t] = times * exposure[row]
    stationary = True
    constant = np.zeros(len(owner))
    for k in range(len(owner)):
        for t in range(size):
            columns[k, t] = design[k, block[used[t]]]
            stationary &= columns[k, t] == 1.0
        total = square = 0.0
        for value in design[k]:
            total += value
            square += value * value
        constant[k] = total / square
    own = padded_intervals(between, used[:size], block, weight, rows[0])
    return Site(
        rows[0], rows[1], rows[2], columns, constant, owner, fixed, stationary, rows[3:], law, own
    )


@inline
def interval_count(between: Array | None, t: int) -> float:
    """How often the interval at time t counts, which is 0 if there is none."""
    if between is None:
        return 0.0
    return between[COUNT, t]


@allocating
def padded_intervals(
    between: Array | None, used: Array, block: Array, weight: Array, y: Array
) -> Array | None:
    """A site's `between` from the rows that are `used`. Their stand-ins are put into `y`."""
    if between is None:
        return None
    own = np.zeros((_INTERVAL_ROWS, len(y)))
    for t in range(len(used)):
        row = used[t]
        if between[COUNT, row] > 0.0:
            own[LOWER, t] = between[LOWER, row]
            own[UPPER, t] = between[UPPER, row]
            own[COUNT, t] = between[COUNT, row] * weight[block[row]]
            y[t] = stand_in(own[LOWER, t], own[UPPER, t])
    return own


@helper
def add_constant(site: Site, parameter: int, amount: float, coef: Array) -> None:
    """Raise one parameter by `amount` at all times, as nearly as its design allows."""
    for k in range(len(coef)):
        if site.owner[k] == parameter:
            coef[k] += amount * site.design_mean[k]


@helper
def set_shape(site: Site, shape: float, coef: Array) -> None:
    """Give the shape one value at all times."""
    for k in range(len(coef)):
        if site.owner[k] == SHAPE:
            coef[k] = shape * site.design_mean[k]


@inline
def _hessian_row(i: int, j: int) -> int:
    """Where entry (i, j), i >= j, stands among the derivatives: after three of the gradient."""
    return 3 + i * (i + 1) // 2 + j


@helper
def loglik(site: Site, coef: Array, prior_weight: float, gradient: Array, info: Array) -> float:
    """Return the log-likelihood, and fill its gradient and the lower triangle of `info`.

    Each observation adds `prior_weight` times the log prior of its shape. A negative weight
    counts by its size, and selects the prior for tails that end abruptly.
    """
    if site.stationary and prior_weight == 0.0 and not _has_intervals(site.between):
        return _stationary_loglik(site, coef, gradient, info)
    _fill_parameters(site, coef)
    design = site.design
    owner = site.owner
    work = site.work
    y = site.y
    total = 0.0
    scaled = owner[-1] == SCALING
    if scaled:
        y = work[SCALING_ROW]
        total = _descale(site.y, site.weight, work[SCALING], y)
    total += _fill_derivatives(site.law, y, site.weight, site.exposure, work)
    if scaled:
        _fill_scaling_derivatives(site.weight, work)
    total += _add_intervals(site, site.between, coef)
    if prior_weight != 0.0:
        total += _add_prior(site, prior_weight)
    for k in range(len(coef)):
        row = SCALING_ROW if owner[k] == SCALING else 3 + owner[k]
        slope = 0.0
        for t in range(len(site.y)):
            slope += design[k, t] * work[row, t]
        gradient[k] = slope
        for m in range(k + 1):
            info[k, m] = -dot(design[k], design[m], work[3 + _hessian_row(owner[k], owner[m])])
    return total


@inline
def _stationary_loglik(site: Site, coef: Array, gradient: Array, info: Array) -> float:
    """The common case, faster because its sums never leave the registers."""
    y = site.y
    weight = site.weight
    exposure = site.exposure
    owner = site.owner
    work = site.work
    for j in range(3):
        work[j, 0] = site.fixed[j]
    for k in range(len(coef)):
        work[owner[k], 0] = coef[k]
    location = work[LOCATION, 0]
    log_scale = work[LOG_SCALE, 0]
    shape = work[SHAPE, 0]
    total = g0 = g1 = g2 = h00 = h10 = h11 = h20 = h21 = h22 = 0.0
    for t in range(len(y)):
        d = site.law.terms(y[t], weight[t], exposure[t], location, log_scale, shape)
        total += d[0]
        g0 += d[1]
        g1 += d[2]
        g2 += d[3]
        h00 += d[4]
        h10 += d[5]
        h11 += d[6]
        h20 += d[7]
        h21 += d[8]
        h22 += d[9]
    sums = (g0, g1, g2, h00, h10, h11, h20, h21, h22)
    for k in range(len(coef)):
        gradient[k] = sums[owner[k]]
        for m in range(k + 1):
            info[k, m] = -sums[_hessian_row(owner[k], owner[m])]
    return total


@inline
def _fill_parameters(site: Site, coef: Array) -> None:
    """Rows 0 to 3 of the scratch space get the parameters at each time."""
    work = site.work
    design = site.design
    for j in range(4):
        base = 0.0 if j == SCALING or np.isnan(site.fixed[j]) else site.fixed[j]
        for t in range(len(site.y)):
            work[j, t] = base
    for k in range(len(coef)):
        add_multiple(work[site.owner[k]], coef[k], design[k])


@inline
def _fill_derivatives(law: Law, y: Array, weight: Array, exposure: Array, work: Array) -> float:
    """Rows 3 to 11 get the derivatives at each time, and row 12 the terms. Returns their sum."""
    total = 0.0
    for t in range(len(y)):
        location = work[LOCATION, t]
        log_scale = work[LOG_SCALE, t]
        shape = work[SHAPE, t]
        d = law.terms(y[t], weight[t], exposure[t], location, log_scale, shape)
        total += d[0]
        work[12, t] = d[0]
        work[3, t] = d[1]
        work[4, t] = d[2]
        work[5, t] = d[3]
        work[6, t] = d[4]
        work[7, t] = d[5]
        work[8, t] = d[6]
        work[9, t] = d[7]
        work[10, t] = d[8]
        work[11, t] = d[9]
    return total


@inline
def _has_intervals(between: Array | None) -> bool:
    return between is not None


@helper
def _add_intervals(site: Site, between: Array | None, coef: Array) -> float:
    """Add the derivatives of the intervals' terms to the scratch space, and return their sum."""
    if between is None:
        return 0.0
    work = site.work
    scaled = site.owner[-1] == SCALING
    d = between[COUNT + 1 :, 0]
    total = 0.0
    term = 0.0
    last = (np.nan, np.nan, np.nan, np.nan, np.nan)
    for t in range(len(site.y)):
        count = between[COUNT, t]
        if count == 0.0:
            continue
        eta = 0.0
        for k in range(len(coef)):
            if site.owner[k] == SCALING:
                eta += site.design[k, t] * coef[k]
        lower = between[LOWER, t] * exp(-eta)
        upper = between[UPPER, t] * exp(-eta)
        case = (lower, upper, work[LOCATION, t], work[LOG_SCALE, t], work[SHAPE, t])
        if case != last:  # The years under one threshold share their term.
            term = interval_terms(site.law, *case, d)
            last = case
        total += count * term
        for j in range(9):
            work[3 + j, t] += count * d[j]
        if scaled:
            _add_interval_scaling(d, count, work, t)
    return total


@inline
def _add_interval_scaling(d: Array, count: float, work: Array, t: int) -> None:
    """The derivative in eta is the location times that in the location, plus that in log scale."""
    location = work[LOCATION, t]
    with_location = d[0] + location * d[3] + d[4]
    with_log_scale = location * d[4] + d[5]
    work[12, t] += count * with_location
    work[13, t] += count * with_log_scale
    work[14, t] += count * (location * d[6] + d[7])
    work[15, t] += count * (location * with_location + with_log_scale)
    work[SCALING_ROW, t] += count * (location * d[0] + d[1])


@inline
def _add_prior(site: Site, prior_weight: float) -> float:
    total = 0.0
    for t in range(len(site.y)):
        if site.weight[t] > 0.0:
            value, slope, curvature = site.law.log_prior(site.work[SHAPE, t], prior_weight < 0.0)
            share = abs(prior_weight) * site.weight[t]
            total += share * value
            site.work[3 + SHAPE, t] += share * slope
            site.work[3 + _hessian_row(SHAPE, SHAPE), t] += share * curvature
    return total


@inline
def _descale(y: Array, weight: Array, eta: Array, u: Array) -> float:
    """Fill `u` with y exp(-eta), and return the logarithm of the Jacobian.

    If location and scale are both multiplied by exp(eta), then u has the law without that factor
    (Philip et al. 2020). So the log density is that of u, less eta.
    """
    total = 0.0
    for t in range(len(y)):
        u[t] = y[t] * exp(-eta[t])
        total -= weight[t] * eta[t]
    return total


@inline
def _fill_scaling_derivatives(weight: Array, work: Array) -> None:
    """Add the derivatives in eta, which follow from those of u in the location."""
    for t in range(len(weight)):
        u = work[SCALING_ROW, t]
        by_location = work[3, t]
        work[12, t] = u * work[6, t]
        work[13, t] = u * work[7, t]
        work[14, t] = u * work[9, t]
        work[15, t] = u * (u * work[6, t] - by_location)
        work[SCALING_ROW, t] = u * by_location - weight[t]


@kernel
def block_derivatives(
    law: Law, y: Array, block: Array, density: Array, exposure: Array, predictors: Array
) -> tuple[Array, Array]:
    """The log-likelihood along (site, block), and its nine derivatives along (site, 9, block).

    Rows are (site, row), and `predictors` is (site, 3, block): location, log scale and shape.
    """
    n_sites, n_rows = y.shape
    sums = np.zeros((n_sites, predictors.shape[2], 10))
    work = np.zeros((13, n_rows))
    for s in range(n_sites):
        for j in range(3):
            for t in range(n_rows):
                work[LOCATION + j, t] = predictors[s, j, block[s, t]]
        _fill_derivatives(law, y[s], density[s], exposure[s], work)
        for t in range(n_rows):
            own = sums[s, block[s, t]]
            for j in range(10):
                own[j] += work[3 + j, t]
    return sums[:, :, 9], sums[:, :, :9].transpose(0, 2, 1)


@kernel
def interval_derivatives(law: Law, between: Array, predictors: Array) -> tuple[Array, Array]:
    """`block_derivatives` for intervals along (site, 3, block)."""
    n_sites, _, n_blocks = between.shape
    values = np.zeros((n_sites, n_blocks))
    derivatives = np.zeros((n_sites, 9, n_blocks))
    for s in range(n_sites):
        for t in range(n_blocks):
            lower, upper, count = between[s, :, t]
            if count > 0.0:
                location, log_scale, shape = predictors[s, :, t]
                own = derivatives[s, :, t]
                term = interval_terms(law, lower, upper, location, log_scale, shape, own)
                values[s, t] = count * term
                for j in range(9):
                    own[j] *= count
    return values, derivatives
