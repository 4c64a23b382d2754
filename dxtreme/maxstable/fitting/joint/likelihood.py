"""The one-step likelihood, in margins and dependence together (Shang et al.'s M1)."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.optimiser import Bounds, Evaluation, Optimum, maximise
from dxtreme.kernels.maxstable.scatter import add_rows
from dxtreme.margins.distributions.gev import log_frechet
from dxtreme.margins.frechet import at_sites_of, model_for
from dxtreme.margins.model import SECOND, MarginModel, Rows
from dxtreme.margins.spec import Smoothed, Spec
from dxtreme.margins.surfaces.estimate import PooledEstimate
from dxtreme.maxstable.fitting.data import PairwiseData
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.fitting.joint.stencil import stencils
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.maxstable.fitting.tile import Sample
from dxtreme.parallel.pairs import Pairs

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
    limit = MAX_POOLED if isinstance(margins, PooledEstimate) else MAX_SITEWISE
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
        log_z = log_frechet(values, *np.moveaxis(model.block_parameters(coef), 1, 0))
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
