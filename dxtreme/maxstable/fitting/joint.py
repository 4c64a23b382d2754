"""The one-step likelihood, in margins and dependence together (Shang et al.'s M1)."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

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

#: The Hessian is dense, and the work stays in one process.
MAX_SITEWISE, MAX_POOLED = 200, 2000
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


@dataclass(frozen=True)
class JointLikelihood:
    """Points hold the dependence's coefficients, and then moves of the margins from their start."""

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
    def of(cls, field: Field, plan: Any, dependence: PairLikelihood) -> Self:
        """The field's margins are the start."""
        fit, places, used = field.margins, plan.sites, np.flatnonzero(plan.neighbours > 0)
        assert fit is not None

        def of_sites(array: Any) -> np.ndarray:
            return places.series(at_sites_of(fit, array, field.maxima), used)

        start, covariance = of_sites(fit.site_coefficients())[:, 0], fit.variables["covariance"]
        index = dependence.layout.size + np.indices(start.shape)[1]
        if isinstance(fit, PooledEstimate):
            stretch = of_sites(fit.factor)[:, :, None] * _root(covariance.values)
        else:
            stretch = _root(of_sites(covariance.transpose(..., COEFFICIENT, "coefficient2")))
            index += start.shape[1] * np.arange(len(used))[:, None]
        height = places.elevations(False)[used] if dependence.model.elevation != 0 else None
        pairs = Pairs.within(places.points[used], len(used), plan.reach, places.coincident, height)
        weight = np.ones(len(used)) if field.site_weight is None else field.site_weight[used]
        model, masked = model_for(fit, field.maxima, None), 0 * places.series(field.log_z, used)
        values = model.sign * places.series(field.maxima, used) + masked
        return cls(dependence, model, pairs, weight, used, values, start, stretch, index)

    def widened(self, point: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, Bounds]:
        """The dependence's point and bounds, with the margins added at their start."""
        free = np.full(self.index.max() + 1 - len(point), np.inf)
        return np.r_[point, np.zeros(len(free))], Bounds(
            np.r_[bounds.lower, -free], np.r_[bounds.upper, free]
        )

    def maximise(
        self, start: np.ndarray, bounds: Bounds, weight: np.ndarray, tolerance: float
    ) -> Optimum:
        """Find the maximum with each block counted `weight` times."""
        return maximise(lambda p: {0: self.evaluate(p[0], weight)}, {0: start}, bounds, tolerance)[
            0
        ]

    def moves(self, points: np.ndarray) -> np.ndarray:
        """What rows of points add to each site's coefficients, (row, site, coefficient)."""
        return np.einsum("sij,rsj->rsi", self.stretch, points[:, self.index])

    @np.errstate(over="ignore")  # The optimiser steps back from a point that overflows.
    def evaluate(self, point: np.ndarray, weight: np.ndarray) -> Evaluation:
        """The joint log-likelihood with its derivatives and scores.

        Each value adds its Jacobian once for every pair that it is in.
        """
        model, size = self.margins, self.dependence.layout.size
        coef, values = (
            (self.start + self.moves(point[None])[0])[:, None],
            np.where(weight > 0, self.values, np.nan),
        )
        parameters = np.moveaxis(model.block_parameters(coef), 1, 0)
        log_z = model.distribution.log_frechet(values, *parameters)
        count = self._partners(~np.isnan(values)) * weight
        rows = Rows.of_maxima(values)
        density, of_density = model.derivatives(
            rows._replace(density=count, exposure=0 * count), coef
        )
        if not np.isfinite(density.sum()) or np.isinf(log_z).any():
            return Evaluation(-np.inf, 0 * point, np.eye(len(point)))
        sample = Sample.of(log_z, np.ones(len(weight)))
        sample.weight[: len(weight)] = weight
        own = self.dependence.evaluate(self.pairs, self.site_weight, sample, point[:size], True)
        slope, curvature, cross, mixed = self._in_values(sample, point[:size], len(weight))

        # The derivatives of log z follow from those of -1 / z, the likelihood's other part.
        of_z = model.derivatives(rows._replace(density=0 * count), coef)[1]
        of_z *= np.exp(np.nan_to_num(log_z))[:, None]
        d = of_density + (slope + 2 * count)[:, None] * of_z
        for i, j in zip(*np.tril_indices(3), strict=True):
            d[:, SECOND[i, j]] += (slope + 2 * count + curvature) * of_z[:, i] * of_z[:, j]
        jacobian = model.scores(of_z) @ self.stretch

        scores, hessian = np.zeros((len(point), len(weight))), np.zeros((len(point), len(point)))
        scores[:size], hessian[:size, :size] = own.scores[: len(weight)].T, own.hessian  # type: ignore[index]
        np.add.at(scores, self.index, (model.scores(d) @ self.stretch).mT)
        alone = self.stretch.mT @ model.hessians(d, np.ones(len(weight))) @ self.stretch
        first, second, side = self.pairs.first, self.pairs.second, np.zeros_like(hessian)
        np.add.at(side, (self.index[:, :, None], self.index[:, None]), alone / 2)
        between = (jacobian[first] * mixed[..., None]).mT @ jacobian[second]
        np.add.at(side, (self.index[first, :, None], self.index[second, None]), between)
        np.add.at(side[:, :size], self.index, jacobian.mT @ cross)
        value = own.value + density.sum() + 2 * np.nansum(count * log_z)
        return Evaluation(value, scores.sum(axis=1), hessian + side + side.T, scores.T)

    def _partners(self, present: np.ndarray) -> np.ndarray:
        """The total weight of the pairs that each value is in."""
        first, second, total = self.pairs.first, self.pairs.second, np.zeros(present.shape)
        weighted = present * self.site_weight[:, None]
        for rows in (first, second):
            add_rows(total, rows, weighted[first] * weighted[second])
        return total

    def _in_values(self, sample: Sample, coef: np.ndarray, n_times: int) -> tuple[np.ndarray, ...]:
        """Derivatives in log z: first, second, with the dependence, and with the partner's."""
        layout, mixed = self.dependence.layout, []
        slope, curvature = np.zeros((2, *sample.log_z.shape))
        cross = np.zeros((len(layout.slots), *slope.shape))
        with np.errstate(all="ignore"):
            for each in stencils(
                self.dependence, self.pairs, self.site_weight, sample, coef, _STEP, _SHIFTS
            ):
                centre, *around = (each.terms[shift] for shift in _SHIFTS)
                bends = [around[k][0] + around[k + 1][0] - 2 * centre[0] for k in (0, 2, 4)]
                for side, rows in enumerate((each.first, each.second)):
                    ahead, behind = around[2 * side], around[2 * side + 1]
                    add_rows(slope, rows, ahead[0] - behind[0])
                    add_rows(curvature, rows, bends[side])
                    each.add_cross(cross, side, ahead, behind)
                mixed.append(bends[2] - bends[0] - bends[1])
        by_coef = cross[layout.owner, :, :n_times].transpose(1, 2, 0) * layout.basis
        results = (
            slope / (2 * _STEP),
            curvature / _STEP**2,
            by_coef / (2 * _STEP),
            np.concatenate(mixed) / (2 * _STEP**2),
        )
        return tuple(result[:, :n_times] for result in results)


def _root(covariance: np.ndarray) -> np.ndarray:
    error = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))[..., None]
    spread, axes = np.linalg.eigh(covariance / error / error.mT)
    return _REACH * error * axes * np.sqrt(np.maximum(spread, 1e-14))[..., None, :]


#: Marks the replicates of the margins among those of a one-step fit.
MARGIN_PREFIX = "margin_"
_TOLERANCE, _REPLICATE_TOLERANCE, _BATCH = 1e-4, 1e-3, 10


def fit_jointly(
    field: Field, plan: Plan, dependence: PairLikelihood, two_step: dict[str, Any], bounds: Bounds
) -> tuple[dict[str, Any], MarginEstimate]:
    """The row of the dependence and the margins, starting from the two-step fit."""
    joint, ones = JointLikelihood.of(field, plan, dependence), np.ones(len(field.request.blocks))
    size, (start, limits) = len(two_step["coef"]), joint.widened(two_step["coef"], bounds)
    end = joint.maximise(start, limits, ones, _TOLERANCE)
    point = np.r_[equivalent(dependence.layout, end.point[:size], None), end.point[size:]]
    final = joint.evaluate(point, ones)
    if final.scores is None:
        final = final._replace(scores=np.full((len(ones), len(point)), np.nan))
    assert final.scores is not None
    counts = {name: two_step[name] for name in ("n_pairs", "n_terms")}
    row = estimate_row(point, end.converged, final, limits, **counts)
    moves = influence(final.hessian, final.scores, limits.touched(point))
    own = {name: row[name][:size] for name in ("coef", "on_bound", "unidentified")}
    own |= {"covariance": row["covariance"][:size, :size], "influence": moves[:, :size]}
    return row | own, _margins(field, joint, point, moves)


def _margins(
    field: Field, joint: JointLikelihood, point: np.ndarray, moves: np.ndarray
) -> MarginEstimate:
    fit: Any = field.margins
    coef = _coefficients(field, joint, point[None], BLOCK).isel({BLOCK: 0})
    spread = _coefficients(field, joint, moves, BLOCK, moved_only=True)
    covariance = (spread * spread.rename({COEFFICIENT: "coefficient2"})).sum(BLOCK, skipna=False)
    stderr, fitted = np.sqrt((spread**2).sum(BLOCK, skipna=False)), coef.notnull().all(COEFFICIENT)
    params = fit.parameters.to_dataset(coef, fitted)
    found = params.assign(fit.parameters.stderr_variables(params, stderr))
    found = found.assign(covariance=covariance, influence=spread.transpose(..., BLOCK, COEFFICIENT))
    labels = dict.fromkeys((COEFFICIENT, "coefficient2"), fit.parameters.labels)
    return jointly_fitted(fit, found.assign_coords(labels), field.request.masked(field.maxima))


def _coefficients(
    field: Field, joint: JointLikelihood, points: np.ndarray, dim: str, moved_only: bool = False
) -> xr.DataArray:
    """The margins' coefficients for each row of points, laid out as the margins have them."""
    fit, sites = field.margins, field.request.sites
    coef = joint.moves(points) + (0 if moved_only else joint.start)
    if isinstance(fit, PooledEstimate):
        factor = sites.series(at_sites_of(fit, fit.factor, field.maxima), joint.sites)
        return xr.DataArray(
            (coef * factor).sum(1) / (factor * factor).sum(0), dims=(dim, COEFFICIENT)
        )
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
        own = label_dependence(np.delete(found, slice(len(centre), -1), axis=1)[:, None])
        return [own.assign({f"{MARGIN_PREFIX}{name}": values for name, values in params.items()})]

    return Refits(_BATCH, functools.partial(_refit, start=start, limits=limits), label, parts)


def _held(joint: JointLikelihood) -> JointLikelihood:
    return joint


def _refit(parts: Partitions, weights: np.ndarray, start: np.ndarray, limits: Bounds) -> np.ndarray:
    (joint,), results = parts.collect(_held), np.full((len(weights), len(start) + 1), np.nan)
    for row, weight in zip(results, weights, strict=True):
        if (end := joint.maximise(start, limits, weight, _REPLICATE_TOLERANCE)).converged:
            row[:] = *end.point, joint.evaluate(end.point, np.ones(len(weight))).value
    return results


def jointly_fitted(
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
    time, first_step = time_dim(maxima), estimate.variables.compute()
    maxima = _reindexed(estimate, maxima).compute()
    own = estimate.in_data_units(found).assign(checksum=site_checksums(maxima, time).variable)
    own = own.assign_coords(first_step["checksum"].coords)
    spec = replace(estimate.spec, estimation="joint")
    fit = estimate.with_variables(own, spec=spec, data={"maxima": maxima})
    model, coef = fit.model(), fit.site_coefficients().transpose(*estimate.site_dims, ...).values
    values = maxima.values.reshape(-1, len(estimate.blocks))
    coef = coef.reshape(len(values), 1, -1)
    estimator = MaximaEstimator(model, [], estimate.spec.min_n)
    per_site = {
        "loglik": estimator.logliks(estimator.rows({"maxima": values}), coef),
        "n": (values == values).sum(axis=-1, dtype=np.int32),
        "n_outside": model.log_frechet(values, coef)[1],
    }
    like = first_step["n"]
    maps = {k: like.copy(data=v.reshape(like.shape)) for k, v in per_site.items()}
    if first_step["loglik"].ndim < like.ndim:  # One surface, which has no criterion now.
        maps |= {"loglik": maps["loglik"].sum(), "clic": xr.DataArray(np.nan)}
    maps = {k: v.drop_attrs(deep=False).assign_attrs(first_step[k].attrs) for k, v in maps.items()}
    left_out = first_step["status"].where(first_step["loglik"].isnull(), status.NO_DATA)
    maps["status"] = left_out.where(maps["loglik"].isnull(), status.OK).astype(np.int8)
    return fit.with_variables(own.assign(maps))


def _reindexed(estimate: MarginEstimate, maxima: xr.DataArray) -> xr.DataArray:
    """Maxima at some of this fit's sites, laid out on all of them along (*sites, time)."""
    sites = estimate.variables["checksum"]
    maxima = maxima.expand_dims([dim for dim in sites.dims if dim not in maxima.dims])
    return maxima.reindex(sites.indexes).transpose(*sites.dims, ...)
