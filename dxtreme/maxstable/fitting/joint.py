"""Fitting margins and dependence together, in one step (Shang et al.'s M1).

The likelihood is the pairwise one on the Frechet scale, plus the Jacobian of the margins. The
search starts from the fit in two steps.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import site_checksums
from dxtreme.errors import InputError
from dxtreme.inference.estimate import (
    BLOCK,
    REPLICATE,
)
from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, Optimum, maximise
from dxtreme.inference.optimisation.tabulation import estimate_row, influence
from dxtreme.inference.resampling.schemes import Refits
from dxtreme.kernels import status
from dxtreme.kernels.maxstable.pair_sums import add_rows
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import MaximaEstimator
from dxtreme.margins.frechet import at_sites_of, model_for
from dxtreme.margins.model import SECOND, MarginModel, Rows
from dxtreme.margins.spec import Smoothed, Spec
from dxtreme.margins.surfaces.design import SurfaceProblem
from dxtreme.margins.surfaces.fit import PooledEstimate
from dxtreme.maxstable.fitting.data import Field, PairwiseData
from dxtreme.maxstable.fitting.godambe import stencils
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.pair_laws import Sample
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan

#: Marks the parameters of the margins among the replicates of a joint fit.
MARGIN_PREFIX = "margin_"
#: The most sites with margins of their own, and with pooled ones. The Hessian is dense, and the
#: work stays in one process.
MAX_SITEWISE = 200
MAX_POOLED = 2000

_TOLERANCE = 1e-4
_REPLICATE_TOLERANCE = 1e-3
_REPLICATES_PER_TASK = 10
# The step of finite differences in log z, and the multiples of it that a pair's two sites take.
_STEP = 1e-4
_SHIFTS = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]
# A step of 1 in the search is this many standard errors of the first estimate.
_REACH = 3.0


def check_joint(request: PairwiseData) -> None:
    """Refuse what the one-step fit cannot do."""
    margins: Any = request.margins
    fitted = not isinstance(margins, str)
    if margins != "gev" and not (fitted and margins.spec.model == "gev"):
        raise InputError(
            "joint=True fits a GEV to the maxima: use margins='gev' or a fit_gev.",
            advises=["fit_gev", "joint", "margins"],
        )
    if fitted and margins.spec.sample.has_intervals:
        raise InputError("joint=True takes no margins with between=.", advises=["joint"])
    if (margins.spec.by if fitted else request.by) or "regions" in request.extras:
        raise InputError(
            "joint=True takes no regions, and no margins by month. Use by=None.",
            advises=[("by", None), "joint"],
        )
    if fitted:
        _check_plain(margins.spec)
    limit = MAX_POOLED if isinstance(margins, SurfaceProblem) else MAX_SITEWISE
    if len(request.sites) > limit:
        raise InputError(
            f"joint=True takes up to {MAX_SITEWISE} sites, or {MAX_POOLED:,} with pooled margins, "
            f"not {len(request.sites):,}. Use the two-step fit.",
            advises=["joint"],
        )


def _check_plain(spec: Spec) -> None:
    """Refuse the options of `fit_gev` that the joint likelihood lacks."""
    options = {
        "members": spec.members,
        "scaling": spec.scaling,
        "smoothing": isinstance(spec.method, Smoothed),
    }
    for name, is_used in options.items():
        if is_used:
            raise InputError(
                f"joint=True does not take margins with {name}=. Use joint=False.",
                advises=["joint"],
            )


class _InLogZ(NamedTuple):
    """Derivatives of the pairwise log-likelihood in the standardised values."""

    #: The first and the second in each log z, along (site, time).
    slope: np.ndarray
    curvature: np.ndarray
    #: In log z and in a coefficient of the dependence, along (site, time, coefficient).
    cross: np.ndarray
    #: In the log z of both sites of a pair, along (pair, time).
    mixed: np.ndarray


@dataclass(frozen=True)
class JointLikelihood:
    """The likelihood of margins and dependence.

    A point of the search holds the coefficients of the dependence, and then the moves of the
    margins from their start, in units that make all directions about equally curved.
    """

    dependence: PairLikelihood
    margins: MarginModel
    pairs: Pairs
    site_weight: np.ndarray
    #: The sites in use, and their signed maxima.
    sites: np.ndarray
    values: np.ndarray
    #: A site's coefficients are start + stretch @ point[index].
    start: np.ndarray
    stretch: np.ndarray
    index: np.ndarray

    @classmethod
    def of(cls, field: Field, plan: Plan, dependence: PairLikelihood) -> Self:
        """The field's margins are the start."""
        fit = field.margins
        assert fit is not None
        sites = plan.sites
        used = np.flatnonzero(plan.neighbours > 0)

        def of_sites(array: xr.DataArray) -> np.ndarray:
            return sites.series(at_sites_of(fit, array, field.maxima), used)

        start = of_sites(fit.site_coefficients())[:, 0]
        covariance = fit.variables["covariance"]
        n_coefficients = start.shape[1]
        index = dependence.layout.size + np.tile(np.arange(n_coefficients), (len(used), 1))
        if isinstance(fit, PooledEstimate):  # All sites share one set of coefficients.
            stretch = of_sites(fit.factor)[:, :, None] * _stretch(covariance.values)
        else:
            stretch = _stretch(of_sites(covariance.transpose(..., COEFFICIENT, "coefficient2")))
            index += n_coefficients * np.arange(len(used))[:, None]
        height = sites.elevations(False)[used] if dependence.model.elevation != 0 else None
        pairs = Pairs.within(sites.points[used], len(used), plan.reach, sites.coincident, height)
        weight = np.ones(len(used)) if field.site_weight is None else field.site_weight[used]
        model = model_for(fit, field.maxima, None)
        is_used = np.isfinite(sites.series(field.log_z, used))
        values = np.where(is_used, model.sign * sites.series(field.maxima, used), np.nan)
        return cls(
            dependence, model, pairs, weight, used, values.astype(float), start, stretch, index
        )

    def widened(self, point: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, Bounds]:
        """The dependence's point and bounds, with the margins added at their start."""
        n_moves = self.index.max() + 1 - len(point)
        unbounded = np.full(n_moves, np.inf)
        lower = np.concatenate([bounds.lower, -unbounded])
        upper = np.concatenate([bounds.upper, unbounded])
        return np.concatenate([point, np.zeros(n_moves)]), Bounds(lower, upper)

    def maximise(
        self, start: np.ndarray, bounds: Bounds, weight: np.ndarray, tolerance: float
    ) -> Optimum:
        """Find the maximum with each block counted `weight` times."""

        def evaluate(points: dict[int, np.ndarray]) -> dict[int, Evaluation]:
            return {0: self.evaluate(points[0], weight)}

        return maximise(evaluate, {0: start}, bounds, tolerance)[0]

    def moves(self, points: np.ndarray) -> np.ndarray:
        """What rows of points add to each site's coefficients, (row, site, coefficient)."""
        return np.einsum("sij,rsj->rsi", self.stretch, points[:, self.index])

    @np.errstate(over="ignore")  # The optimiser steps back from a point that overflows.
    def evaluate(self, point: np.ndarray, weight: np.ndarray) -> Evaluation:
        """The joint log-likelihood with its derivatives and scores.

        Each value adds its Jacobian once for every pair that it is in.
        """
        model = self.margins
        size = self.dependence.layout.size
        n_times = len(weight)
        coef = (self.start + self.moves(point[None])[0])[:, None]
        values = np.where(weight > 0, self.values, np.nan)
        parameters = np.moveaxis(model.block_parameters(coef), 1, 0)
        log_z = model.distribution.log_frechet(values, *parameters)
        # A margin's log density is a first part, less 1 / z. `rows` weighs the first by `density`
        # and the second by `exposure`. The log Jacobian of z is the first part plus 2 log z.
        count = self._partners(~np.isnan(values)) * weight
        rows = Rows.of_maxima(values)
        density, of_density = model.derivatives(
            rows._replace(density=count, exposure=0 * count), coef
        )
        if not np.isfinite(density.sum()) or np.isinf(log_z).any():
            return Evaluation(-np.inf, 0 * point, np.eye(len(point)))
        # The sample keeps the times without weight too, so that its columns are the blocks.
        sample = Sample.of(log_z, np.ones(n_times))
        sample.weight[:n_times] = weight
        own = self.dependence.evaluate(self.pairs, self.site_weight, sample, point[:size], True)
        in_log_z = self._derivatives_in_log_z(sample, point[:size], n_times)

        # The derivatives of log z follow from those of -1 / z, the likelihood's other part.
        of_z = model.derivatives(rows._replace(density=0 * count), coef)[1]
        of_z *= np.exp(np.nan_to_num(log_z))[:, None]
        slope = in_log_z.slope + 2 * count
        of_margins = of_density + slope[:, None] * of_z
        for i, j in zip(*np.tril_indices(3), strict=True):
            of_margins[:, SECOND[i, j]] += (slope + in_log_z.curvature) * of_z[:, i] * of_z[:, j]

        scores = np.zeros((len(point), n_times))
        scores[:size] = np.asarray(own.scores)[:n_times].T
        np.add.at(scores, self.index, (model.scores(of_margins) @ self.stretch).mT)
        hessian = self._hessian(own.hessian, of_margins, of_z, in_log_z)
        value = own.value + density.sum() + 2 * np.nansum(count * log_z)
        return Evaluation(value, scores.sum(axis=1), hessian, scores.T)

    def _hessian(
        self,
        of_dependence: np.ndarray,
        of_margins: np.ndarray,
        of_z: np.ndarray,
        in_log_z: _InLogZ,
    ) -> np.ndarray:
        """Join the blocks of the Hessian.

        `of_margins` and `of_z` are the derivatives of the log-likelihood and of log z in each
        site's parameters, laid out as the margins' `derivatives` gives them.
        """
        index = self.index
        first = self.pairs.first
        second = self.pairs.second
        size = len(of_dependence)
        ones = np.ones(self.values.shape[1])
        jacobian = self.margins.scores(of_z) @ self.stretch
        within_site = self.stretch.mT @ self.margins.hessians(of_margins, ones) @ self.stretch
        between_sites = (jacobian[first] * in_log_z.mixed[..., None]).mT @ jacobian[second]
        # One triangle is filled, and its transpose is added at the end.
        half = np.zeros((index.max() + 1, index.max() + 1))
        np.add.at(half, (index[:, :, None], index[:, None]), within_site / 2)
        np.add.at(half, (index[first, :, None], index[second, None]), between_sites)
        np.add.at(half[:, :size], index, jacobian.mT @ in_log_z.cross)
        hessian = half + half.T
        hessian[:size, :size] = of_dependence
        return hessian

    def _partners(self, present: np.ndarray) -> np.ndarray:
        """The total weight of the pairs that each value is in."""
        first = self.pairs.first
        second = self.pairs.second
        weighted = present * self.site_weight[:, None]
        pair_weight = weighted[first] * weighted[second]
        total = np.zeros(present.shape)
        add_rows(total, first, pair_weight)
        add_rows(total, second, pair_weight)
        return total

    def _derivatives_in_log_z(self, sample: Sample, coef: np.ndarray, n_times: int) -> _InLogZ:
        """By central differences."""
        layout = self.dependence.layout
        slope = np.zeros(sample.log_z.shape)
        curvature = np.zeros(sample.log_z.shape)
        cross = np.zeros((len(layout.slots), *slope.shape))
        mixed = []
        with np.errstate(all="ignore"):
            for each in stencils(
                self.dependence, self.pairs, self.site_weight, sample, coef, _STEP, _SHIFTS
            ):
                loglik = {shift: terms[0] for shift, terms in each.terms.items()}
                bend_first = loglik[1, 0] + loglik[-1, 0] - 2 * loglik[0, 0]
                bend_second = loglik[0, 1] + loglik[0, -1] - 2 * loglik[0, 0]
                bend_both = loglik[1, 1] + loglik[-1, -1] - 2 * loglik[0, 0]
                add_rows(slope, each.first, loglik[1, 0] - loglik[-1, 0])
                add_rows(slope, each.second, loglik[0, 1] - loglik[0, -1])
                add_rows(curvature, each.first, bend_first)
                add_rows(curvature, each.second, bend_second)
                each.add_cross(cross, each.first, each.terms[1, 0], each.terms[-1, 0])
                each.add_cross(cross, each.second, each.terms[0, 1], each.terms[0, -1])
                mixed.append(bend_both - bend_first - bend_second)
        by_coefficient = cross[layout.owner, :, :n_times].transpose(1, 2, 0) * layout.basis
        return _InLogZ(
            slope=slope[:, :n_times] / (2 * _STEP),
            curvature=curvature[:, :n_times] / _STEP**2,
            cross=by_coefficient / (2 * _STEP),
            mixed=np.concatenate(mixed)[:, :n_times] / (2 * _STEP**2),
        )


def _stretch(covariance: np.ndarray) -> np.ndarray:
    """A square root of each covariance matrix, times `_REACH`.

    It is taken of the correlations, since the coefficients differ widely in size.
    """
    error = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
    spread, axes = np.linalg.eigh(covariance / error / error.mT)
    return _REACH * error * axes * np.sqrt(np.maximum(spread, 1e-14))[..., None, :]


def fit_jointly(
    field: Field, plan: Plan, dependence: PairLikelihood, two_step: dict[str, Any], bounds: Bounds
) -> tuple[dict[str, Any], MarginEstimate]:
    """The row of the dependence and the margins, starting from the two-step fit."""
    joint = JointLikelihood.of(field, plan, dependence)
    ones = np.ones(len(field.request.blocks))
    size = dependence.layout.size
    start, limits = joint.widened(two_step["coef"], bounds)
    end = joint.maximise(start, limits, ones, _TOLERANCE)
    point = end.point.copy()
    point[:size] = equivalent(dependence.layout, point[:size], None)
    final = joint.evaluate(point, ones)
    scores = final.scores
    if scores is None:  # The search ended where the likelihood is not finite.
        scores = np.full((len(ones), len(point)), np.nan)
    counts = {"n_pairs": two_step["n_pairs"], "n_terms": two_step["n_terms"]}
    row = estimate_row(point, end.converged, final._replace(scores=scores), limits, **counts)
    moves = influence(final.hessian, scores, limits.touched(point))
    # The row keeps only the part that concerns the dependence.
    for name in ("coef", "on_bound", "unidentified"):
        row[name] = row[name][:size]
    row["covariance"] = row["covariance"][:size, :size]
    row["influence"] = moves[:, :size]
    return row, _margins(field, joint, point, moves)


def _margins(
    field: Field, joint: JointLikelihood, point: np.ndarray, moves: np.ndarray
) -> MarginEstimate:
    """The margins at the joint estimate. `moves` is each block's influence on that point."""
    fit = field.margins
    assert fit is not None
    coef = _coefficients(field, joint, point[None], BLOCK).isel({BLOCK: 0})
    of_blocks = _coefficients(field, joint, moves, BLOCK, moved_only=True)
    products = of_blocks * of_blocks.rename({COEFFICIENT: "coefficient2"})
    stderr = xr.ufuncs.sqrt((of_blocks**2).sum(BLOCK, skipna=False))
    params = fit.parameters.to_dataset(coef, coef.notnull().all(COEFFICIENT))
    found = params.assign(fit.parameters.stderr_variables(params, stderr))
    found = found.assign(
        covariance=products.sum(BLOCK, skipna=False),
        influence=of_blocks.transpose(..., BLOCK, COEFFICIENT),
    )
    labels = dict.fromkeys((COEFFICIENT, "coefficient2"), fit.parameters.labels)
    return _jointly_fitted(fit, found.assign_coords(labels), field.request.masked(field.maxima))


def _jointly_fitted(
    estimate: MarginEstimate, found: xr.Dataset, maxima: xr.DataArray
) -> MarginEstimate:
    """New margins from the parameters and errors of a joint fit to these maxima.

    Counts, log-likelihood and status are taken again, at the new parameters.
    """
    if (estimate.zero_probability > 0).any():
        raise InputError(
            "Some sites have many maxima of zero, to which joint=True cannot give a probability. "
            "Use joint=False, or fit them like other values with margins=fit_gev(..., zeros=None).",
            advises=["joint", ("zeros", None)],
        )
    time = time_dim(maxima)
    first_step = estimate.variables.compute()
    maxima = _reindexed(estimate, maxima).compute()
    own = estimate.in_data_units(found).assign(checksum=site_checksums(maxima, time).variable)
    own = own.assign_coords(first_step["checksum"].coords)
    spec = replace(estimate.spec, estimation="joint")
    fit = estimate.with_variables(own, spec=spec, data={"maxima": maxima})
    return fit.with_variables(own.assign(_site_summaries(fit, maxima, first_step)))


def _site_summaries(
    fit: MarginEstimate, maxima: xr.DataArray, first_step: xr.Dataset
) -> dict[str, xr.DataArray]:
    """The counts, log-likelihood and status of joint margins, laid out like the first step's."""
    model = fit.model()
    coef = fit.site_coefficients().transpose(*fit.site_dims, ...).values
    values = maxima.values.reshape(-1, len(fit.blocks))
    coef = coef.reshape(len(values), 1, -1)
    estimator = MaximaEstimator(model, [], fit.spec.min_n)
    per_site = {
        "loglik": estimator.logliks(estimator.rows({"maxima": values}), coef),
        "n": (~np.isnan(values)).sum(axis=-1, dtype=np.int32),
        "n_outside": model.log_frechet(values, coef)[1],
    }
    like = first_step["n"]
    maps = {k: like.copy(data=v.reshape(like.shape)) for k, v in per_site.items()}
    if first_step["loglik"].ndim < like.ndim:  # One surface, which has no criterion now.
        maps |= {"loglik": maps["loglik"].sum(), "clic": xr.DataArray(np.nan)}
    maps = {k: v.drop_attrs(deep=False).assign_attrs(first_step[k].attrs) for k, v in maps.items()}
    # A site that the joint fit left out keeps its earlier failure, or else counts as without data.
    left_out = first_step["status"].where(first_step["loglik"].isnull(), status.NO_DATA)
    maps["status"] = left_out.where(maps["loglik"].isnull(), status.OK).astype(np.int8)
    return maps


def _reindexed(estimate: MarginEstimate, maxima: xr.DataArray) -> xr.DataArray:
    """Maxima at some of this fit's sites, laid out on all of them along (*sites, time)."""
    sites = estimate.variables["checksum"]
    maxima = maxima.expand_dims([dim for dim in sites.dims if dim not in maxima.dims])
    return maxima.reindex(sites.indexes).transpose(*sites.dims, ...)


def _coefficients(
    field: Field, joint: JointLikelihood, points: np.ndarray, dim: str, moved_only: bool = False
) -> xr.DataArray:
    """The margins' coefficients for each row of points, laid out as the margins have them."""
    fit = field.margins
    sites = field.request.sites
    coef = joint.moves(points) + (0 if moved_only else joint.start)
    if isinstance(fit, PooledEstimate):
        factor = sites.series(at_sites_of(fit, fit.factor, field.maxima), joint.sites)
        # Each site has the shared coefficients times its factor, which least squares undoes.
        shared = (coef * factor).sum(axis=1) / (factor * factor).sum(axis=0)
        return xr.DataArray(shared, dims=(dim, COEFFICIENT))
    assert fit is not None
    everywhere = np.full((len(points), len(sites), coef.shape[-1]), np.nan)
    everywhere[:, joint.sites] = coef
    shaped = everywhere.reshape(len(points), *sites.shape, -1)
    found = xr.DataArray(shaped, sites.coords_of(field.maxima), (dim, *sites.dims, COEFFICIENT))
    like = fit.site_coefficients().isel({GROUP: 0, COEFFICIENT: 0})
    return found.reindex_like(like).transpose(dim, *like.dims, COEFFICIENT)


def joint_refits(
    field: Field,
    plan: Plan,
    dependence: PairLikelihood,
    centre: np.ndarray,
    bounds: Bounds,
    label_dependence: Callable[[np.ndarray], xr.Dataset],
) -> Refits:
    """Refit margins and dependence in one step. A replicate holds the parameters of both."""
    joint = JointLikelihood.of(field, plan, dependence)
    start, limits = joint.widened(centre, bounds)
    parts = Partitions.build([dask.delayed(_held)(dask.delayed(joint, traverse=False))])

    def label(found: np.ndarray) -> list[xr.Dataset]:
        coef = _coefficients(field, joint, found[:, :-1], REPLICATE)
        assert field.margins is not None
        params = field.margins.parameters.to_dataset(coef, coef.notnull().all(COEFFICIENT))
        params = params.reset_coords(drop=True)
        without_margins = np.delete(found, slice(len(centre), -1), axis=1)
        own = label_dependence(without_margins[:, None])
        return [own.assign({f"{MARGIN_PREFIX}{name}": values for name, values in params.items()})]

    return Refits(
        _REPLICATES_PER_TASK, functools.partial(_refit, start=start, limits=limits), label, parts
    )


def _held(joint: JointLikelihood) -> JointLikelihood:
    """The likelihood itself. As a task, this keeps it on a worker, and hands it to `_refit`."""
    return joint


def _refit(parts: Partitions, weights: np.ndarray, start: np.ndarray, limits: Bounds) -> np.ndarray:
    """For each row of weights, the refitted point and its log-likelihood on the original data."""
    (joint,) = parts.collect(_held)
    results = np.full((len(weights), len(start) + 1), np.nan)
    for row, weight in zip(results, weights, strict=True):
        end = joint.maximise(start, limits, weight, _REPLICATE_TOLERANCE)
        if end.converged:
            row[:-1] = end.point
            row[-1] = joint.evaluate(end.point, np.ones(len(weight))).value
    return results
