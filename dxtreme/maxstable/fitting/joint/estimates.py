"""From the one-step likelihood to results and replicates."""

import functools
from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.inference.estimate import (
    BLOCK,
    REPLICATE,
)
from dxtreme.inference.formulas.anisotropy import equivalent
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.optimiser import Bounds
from dxtreme.inference.optimisation.tabulation import estimate_row, influence
from dxtreme.inference.resampling.schemes import Refits
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.frechet import at_sites_of
from dxtreme.margins.surfaces.estimate import PooledEstimate
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.fitting.joint.likelihood import JointLikelihood
from dxtreme.maxstable.fitting.joint.margins import jointly_fitted
from dxtreme.maxstable.fitting.likelihood import PairLikelihood
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan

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
