"""Profile-likelihood limits at every site, of levels and of what an attribution reports.

This module turns a fit and a question into the arrays that the kernels take, and their answers
back. The kernels work on the scale of the distribution's law.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import xlogy

from dxtreme.inference.estimate import FREEDOM
from dxtreme.inference.limits import critical_value
from dxtreme.inference.optimisation.tabulation import degrees_of_freedom
from dxtreme.kernels import status
from dxtreme.kernels.limits.gev_lanes import easy_limits
from dxtreme.kernels.limits.profile import (
    EDGE_NEAR,
    EDGE_REACH,
    Cases,
    Likelihoods,
    profile_limits,
    quantity_slopes,
)
from dxtreme.kernels.limits.quantities import CHANGE, FACTOR, LEVEL, LOG_RATIO, LOG_Z
from dxtreme.kernels.margins.gev import GEV_LAW
from dxtreme.kernels.margins.lanes import Trend, lane_model
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SCALING, SHAPE
from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.zeros import with_atom, without_atom
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import Estimator, ParetoEstimator
from dxtreme.margins.members import by_year
from dxtreme.margins.site_by_site import map_data, years_of
from dxtreme.margins.sitewise import Arrays, in_groups

#: The dimension of the questions.
CASE = "_case"

# What can be asked for, and the quantity whose limits the kernel finds for it.
_QUANTITIES = {
    "level": LEVEL,
    "return_period": LOG_Z,
    "probability_ratio": LOG_RATIO,
    "change": CHANGE,
    "relative_change": FACTOR,
}
# The shares of the critical deviance that a level's profile gives to the chance of a zero are the
# squares of these sines. Angles 10 degrees apart miss a limit by at most 0.4% of its distance.
_SINES = np.sin(np.radians(np.r_[-89, -80:81:10, 89]))


class Questions(NamedTuple):
    """What limits are wanted of. Each field has one entry, or one row, for each case."""

    #: "level", "return_period", "probability_ratio", "change" or "relative_change".
    names: Sequence[str]
    #: The return period of the event in the factual climate, or NaN if a level defines it.
    period: np.ndarray
    #: The design at the covariates of each climate. A level needs only the factual one.
    factual: np.ndarray
    counterfactual: np.ndarray


def profile_of(
    estimate: MarginEstimate,
    questions: Questions,
    confidence: float,
    small_sample: bool = True,
    of_sites: Mapping[str, xr.DataArray] | None = None,
) -> xr.DataArray:
    """Limits in the user's terms, along the sites, the months or seasons, `CASE` and ``bound``.

    `of_sites` has what differs between sites, and replaces that part of all the questions: the
    event's "level" or its "period", and the "climates" along (..., climate, coefficient).
    """
    inputs = estimate.estimates_by_group()
    inputs["status"] = estimate.by_group(estimate["status"])
    if estimate.has_sandwich or estimate.spec.persistence:
        inputs["covariance"] = estimate.by_group(estimate["covariance"])
    if small_sample and FREEDOM in estimate.variables:
        inputs[FREEDOM] = estimate.by_group(estimate[FREEDOM])
    for name, values in (of_sites or {}).items():
        if name == "level":
            values = estimate.sign * values
        if name != "climates":
            values = _everywhere(estimate, values, inputs["coef"])
        inputs[name] = values
    counts = estimate.by_group(estimate.blocks_per_year(estimate["status"]))
    found = map_data(
        estimate,
        _in_own_climates if "climates" in inputs else _site_limits,
        {"limits": ((GROUP, CASE, "bound"), float)},
        inputs,
        {CASE: len(questions.names), "bound": 2},
        questions=questions,
        counts=counts.values.ravel(),
        confidence=confidence,
        units=_independent_units(estimate) if small_sample and estimate.has_sandwich else None,
    )
    return estimate.label_groups(found["limits"])


def _everywhere(estimate: MarginEstimate, values: xr.DataArray, coef: xr.DataArray) -> xr.DataArray:
    """The values at every site and group, chunked like the fit."""
    by = estimate.spec.by
    every = estimate["status"]
    if by in values.dims:
        values = values.reindex({by: every[by]})
    values = estimate.by_group(values.broadcast_like(every))
    if coef.chunks or values.chunks:
        return values.chunk({dim: coef.chunksizes.get(dim, -1) for dim in values.dims})
    return values


def _independent_units(estimate: MarginEstimate) -> np.ndarray:
    """For each block, the number of the unit that the sandwich takes as independent."""
    if estimate.spec.members:
        return years_of(estimate)
    return np.arange(len(estimate.blocks))


@dataclass(frozen=True)
class _Season:
    """The fits of some sites in one month or season, in the terms of its orthonormal design."""

    distribution: Distribution
    sign: float
    sites: Likelihoods
    #: A row of the user's design, less `centre`, times `to_design` is a row of this design.
    centre: np.ndarray
    to_design: np.ndarray
    #: The rest runs along the sites. Levels are measured from the threshold of a Pareto fit, and
    #: otherwise from 0.
    origin: np.ndarray
    #: The logarithm of the number of blocks, or of Pareto excesses, in a year.
    log_count: np.ndarray
    #: The chance of a zero, and the number of blocks from which it was estimated.
    zero_share: np.ndarray
    n_blocks: np.ndarray
    #: The sandwich covariance, if the fit has one.
    covariance: np.ndarray | None
    #: With the correction for few years: each independent unit's pull on the coefficients, and the
    #: least degrees of freedom among those.
    moves: np.ndarray | None
    freedom: np.ndarray | None

    def at_sites(self, chosen: np.ndarray) -> Self:
        """The same at some of its sites."""
        in_kernel = ["y", "block", "density", "exposure", "estimate", "bread", "prior"]
        if self.sites.between is not None:
            in_kernel.append("between")
        sites = self.sites._replace(**{k: getattr(self.sites, k)[chosen] for k in in_kernel})
        own = ("origin", "log_count", "zero_share", "n_blocks", "covariance", "moves", "freedom")
        arrays = {k: getattr(self, k)[chosen] for k in own if getattr(self, k) is not None}
        return replace(self, sites=sites, **arrays)


def _in_own_climates(data: Arrays, questions: Questions, **arguments: Any) -> Arrays:
    """`_site_limits` for each set of sites that have the same "climates"."""
    climates = data["climates"]
    _, group = np.unique(climates.reshape(len(climates), -1), axis=0, return_inverse=True)

    def of_group(sites: Arrays) -> Arrays:
        factual, counterfactual = np.repeat(sites["climates"][0, :, None], len(questions.names), 1)
        own = questions._replace(factual=factual, counterfactual=counterfactual)
        return _site_limits(sites, questions=own, **arguments)

    return in_groups(of_group, data, group.ravel())


def _site_limits(
    data: Arrays,
    estimator: Estimator,
    questions: Questions,
    counts: np.ndarray,
    confidence: float,
    units: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """The limits of one chunk of sites, along (site, group, case, bound)."""
    groups = []
    for k, season in enumerate(_seasons(data, estimator, counts, units)):
        level = data["level"][:, k] if "level" in data else np.full(len(season.origin), np.nan)
        if "period" in data:
            period = np.tile(data["period"][:, [k]], len(questions.names))
            questions = questions._replace(period=period)
        cases = _cases(season, questions, level)
        limits = _quick_limits(season, cases, confidence)
        is_level = cases.quantity == LEVEL
        has_zeros = season.zero_share > 0
        hard = np.isnan(limits).any(axis=-1) & ~np.outer(has_zeros, is_level)
        hard &= np.isfinite(season.sites.estimate[:, :1])
        if hard.any():
            rest = cases._replace(log_z=np.where(hard, cases.log_z, np.nan))
            general = _general_limits(season, rest, confidence)
            limits = np.where(np.isnan(limits), general, limits)
        if has_zeros.any() and is_level.any():
            widest = _limits_with_zeros(season.at_sites(has_zeros), questions, confidence)
            limits[np.ix_(has_zeros, is_level)] = widest[:, is_level]
        for case, quantity in enumerate(cases.quantity):
            limits[:, case] = _in_users_terms(season, quantity, limits[:, case])
        groups.append(limits)
    return {"limits": np.stack(groups, axis=1)}


def _seasons(
    data: Arrays, estimator: Estimator, counts: np.ndarray, units: np.ndarray | None
) -> Iterator[_Season]:
    """Yield the fits of the sites for each group of blocks, of which a year has `counts`."""
    model = estimator.model
    rows = estimator.rows(data)
    fixed = model.fixed[:3]
    origin = np.zeros(len(rows.y))
    log_rate = np.zeros(len(rows.y))
    if isinstance(estimator, ParetoEstimator):
        # Its likelihood is that of the excesses alone, with location 0.
        log_rate = data["coef"][:, 0, 0]
        origin = data["coef"][:, 0, -1]
        fixed = np.r_[0, fixed[1:]]
        rows = rows.without_exposure()._replace(y=rows.y - origin[:, None])
    own = np.isin(model.owner, estimator.in_likelihood)
    zero_shares = estimator.zero_shares(data, np.ones(len(model.matrix)))
    n_blocks = ~np.isnan(data["maxima"]) @ model.membership.T
    influence = None if units is None else estimator.influence(data)[..., own]

    for k, member in enumerate(model.membership):
        coef, jacobian = estimator.to_working(k, data["coef"][:, k])
        jacobian = jacobian[..., own, :][..., own]
        spread = {
            name: jacobian @ data[name][:, k][:, own][:, :, own] @ jacobian.mT
            for name in ("bread", "covariance")
            if name in data
        }
        n_values = np.maximum((rows.density * member[rows.block]).sum(axis=1), 1)
        prior = (data["status"][:, k] == status.PENALISED) / n_values
        moves = None
        if units is not None and influence is not None:
            times = model.groups[k].times
            moves = by_year(influence[:, times], units[times]) @ jacobian.mT
        sites = Likelihoods(
            *rows.of_values,
            estimate=coef[:, own],
            bread=spread["bread"],
            prior=prior,
            weight=member,
            design=estimator.design(k)[own],
            owner=model.owner[own],
            fixed=fixed,
            between=rows.between,
        )
        yield _Season(
            distribution=model.distribution,
            sign=model.sign,
            sites=sites,
            centre=model.centre(k),
            to_design=estimator.bases[k][1][:, own],
            origin=origin,
            log_count=np.log(counts[k]) + log_rate,
            zero_share=zero_shares[:, k],
            n_blocks=n_blocks[:, k],
            covariance=spread.get("covariance"),
            moves=moves,
            freedom=data[FREEDOM][:, k] if FREEDOM in data else None,
        )


def _cases(season: _Season, questions: Questions, level: np.ndarray) -> Cases:
    """The questions as the kernel takes them. `level` is NaN where periods define the events."""
    of_year = -np.log(-np.log1p(-1 / questions.period))
    of_block = of_year + season.log_count[:, None]
    log_z = without_atom(of_block, season.zero_share[:, None], season.sign)
    no_zeros = np.zeros_like(season.zero_share)
    distribution = season.distribution
    level = distribution.to_law(level - season.origin)
    return Cases(
        quantity=np.array([_QUANTITIES[name] for name in questions.names]),
        factual=(questions.factual - season.centre) @ season.to_design,
        counterfactual=(questions.counterfactual - season.centre) @ season.to_design,
        level=np.broadcast_to(level[:, None], log_z.shape),
        log_z=log_z,
        log_count=season.log_count,
        below=season.zero_share if season.sign > 0 else no_zeros,
        above=season.zero_share if season.sign < 0 else no_zeros,
        origin=season.origin,
        exponent=distribution.sign * distribution.log_base,
    )


def _in_users_terms(season: _Season, quantity: int, limits: np.ndarray) -> np.ndarray:
    """From the kernel's limits of one case, along (site, 2), to those of what was asked for."""
    with np.errstate(all="ignore"):
        if quantity == LOG_RATIO:
            return np.exp(limits)
        if quantity == FACTOR:
            return 100 * (limits - 1)
        if quantity == LOG_Z:
            log_z = with_atom(limits, season.zero_share[:, None], season.sign)
            return -1 / np.expm1(-np.exp(season.log_count[:, None] - log_z))
    if quantity == LEVEL:
        limits = limits + season.origin[:, None]
    if season.sign < 0:
        return 0.0 - limits[:, ::-1]  # Unlike negation, this leaves a zero without a sign.
    return limits


# The two solvers.


def _quick_limits(season: _Season, cases: Cases, confidence: float) -> np.ndarray:
    """Limits along (site, case, 2) where a GEV makes them easy to find, and NaN elsewhere."""
    sites = season.sites
    limits = np.full((*cases.log_z.shape, 2), np.nan)
    times = np.flatnonzero(sites.weight)
    if season.distribution.law is not GEV_LAW or season.covariance is not None:
        return limits
    if sites.between is not None:
        return limits
    model = lane_model(sites.design[:, times], sites.owner)
    plain = (sites.prior == 0) & (season.zero_share == 0) & np.isfinite(sites.estimate[:, 0])
    if model is None or not plain.any():
        return limits
    order, trend = model
    y = np.ascontiguousarray(sites.y.T[times][:, plain])
    coef = sites.estimate[plain][:, order]
    reach = float(critical_value(confidence))
    shape_error = np.sqrt(sites.bread[plain, order[SHAPE], order[SHAPE]])
    room = coef[:, SHAPE] - season.distribution.law.min_shape
    is_near_edge = room < np.maximum(EDGE_REACH * reach * shape_error, EDGE_NEAR)
    levels = np.flatnonzero(cases.quantity == LEVEL)
    climates, climate_of = np.unique(cases.factual[levels], axis=0, return_inverse=True)
    for k, climate in enumerate(climates):
        own = levels[climate_of.ravel() == k]
        log_z = np.array(
            cases.log_z[plain.argmax(), own]
        )  # Without zeros, all sites have the same.
        moved = _with_origin_at(trend, coef, climate[order[3:]])
        limits[np.ix_(plain, own)] = easy_limits(y, *moved, is_near_edge, log_z, reach**2 / 2)
    return limits


def _with_origin_at(
    trend: Trend | None, coef: np.ndarray, origin: np.ndarray
) -> tuple[Trend | None, np.ndarray]:
    """The same model and coefficients, with the design measured from these values of it."""
    moved = np.array(coef, order="C")
    if trend is None:
        return None, moved
    rise = coef[:, 3:] * origin
    for predictor in (LOCATION, LOG_SCALE):
        moved[:, predictor] += rise[:, trend.owner == predictor].sum(axis=1)
    log_factor = rise[:, trend.owner == SCALING].sum(axis=1)
    moved[:, LOG_SCALE] += log_factor
    moved[:, np.r_[True, False, False, trend.owner == LOCATION]] *= np.exp(log_factor)[:, None]
    return Trend(trend.design - origin[:, None], trend.owner), moved


def _general_limits(
    season: _Season, cases: Cases, confidence: float, share: float = 1.0
) -> np.ndarray:
    """Limits along (site, case, 2), where the profile has lost a `share` of the usual deviance."""
    drop = share * _critical_deviance(season, cases, confidence) / 2
    limits = profile_limits(season.distribution.law, season.sites, cases, drop)
    is_level = cases.quantity == LEVEL
    limits[:, is_level] = season.distribution.from_law(limits[:, is_level])
    return limits


def _critical_deviance(season: _Season, cases: Cases, confidence: float) -> np.ndarray:
    """Twice the fall of the log-likelihood at the limits, along (site, case).

    A likelihood that takes dependent values as independent falls too fast, by the ratio of the
    quantity's sandwich variance to its naive one.
    """
    if season.covariance is None:
        return np.full(cases.log_z.shape, critical_value(confidence) ** 2)
    slopes = quantity_slopes(season.distribution.law, season.sites, cases)
    with np.errstate(all="ignore"):
        naive = (slopes @ season.sites.bread * slopes).sum(axis=-1)
        robust = (slopes @ season.covariance * slopes).sum(axis=-1)
        inflation = np.where(naive > 0, robust / naive, 1.0)
        freedom = _freedom(season, cases, slopes)
    return inflation * critical_value(confidence, freedom) ** 2


def _freedom(season: _Season, cases: Cases, slopes: np.ndarray) -> np.ndarray:
    """The effective number of years behind each sandwich variance, along (site, case).

    A long level hangs on the few years with the largest values, and a short one on many, so each
    level has its own number. The parts of an attribution share the least of the coefficients'.
    """
    freedom = np.full(cases.log_z.shape, np.inf)
    if season.freedom is not None:
        freedom[:] = season.freedom[:, None]
    if season.moves is not None:
        is_level = cases.quantity == LEVEL
        freedom[:, is_level] = degrees_of_freedom(season.moves @ slopes[:, is_level].mT)
    return freedom


# Levels at sites where some blocks are zero.


def _limits_with_zeros(season: _Season, questions: Questions, confidence: float) -> np.ndarray:
    """Limits of levels along (site, case, 2), over both the law and the chance of a zero.

    The likelihood is that of the law times a binomial one for the zeros. So the limits are the
    furthest that the law reaches with whatever part of the deviance the zeros leave to it.
    """
    no_level = np.full(len(season.origin), np.nan)
    each = []
    for sine in _SINES:
        root = sine * float(critical_value(confidence))
        zero_share = _binomial_limit(season.zero_share, season.n_blocks, root)
        cases = _cases(replace(season, zero_share=zero_share), questions, no_level)
        limits = _general_limits(season, cases, confidence, share=1 - sine**2)
        is_zero = np.isinf(cases.log_z)[..., None] | (season.sign * limits < 0)
        each.append(np.where(is_zero, 0.0, limits))
    found = np.array(each)
    widest = np.stack([np.fmin.reduce(found[..., 0]), np.fmax.reduce(found[..., 1])], axis=-1)
    at_estimated_share = found[len(found) // 2]
    return np.where(np.isnan(at_estimated_share), np.nan, widest)


def _binomial_limit(p: np.ndarray, n: np.ndarray, root: float) -> np.ndarray:
    """The probability at which the binomial deviance has this signed root, by bisection."""
    inside = p
    outside = np.full(p.shape, float(root > 0))
    for _ in range(40):
        middle = 0.5 * (inside + outside)
        deviance = 2 * n * (xlogy(p, p / middle) + xlogy(1 - p, (1 - p) / (1 - middle)))
        is_inside = deviance < root**2
        inside = np.where(is_inside, middle, inside)
        outside = np.where(is_inside, outside, middle)
    return inside
