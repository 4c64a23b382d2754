"""Limits that follow from the covariance of a marginal fit."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from dxtreme.inference.estimate import FREEDOM, REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.limits import critical_value
from dxtreme.margins.estimate import GROUP, SQUARE, MarginEstimate
from dxtreme.margins.model import MarginModel
from dxtreme.margins.smoothing.choice import count_folds

# The step of the differences that give a statistic's slopes, in standard errors.
_STEP = 1e-3
# The dimension that says which month or season a step moves.
_MOVED = "_moved"


def normal_limits(
    estimate: MarginEstimate,
    statistic: Callable[[MarginEstimate], xr.DataArray],
    value: xr.DataArray,
    confidence: float,
    small_sample: bool = True,
    biased: bool = False,
) -> xr.DataArray:
    """Limits along ``bound`` of the `value` that a statistic has at the estimate.

    They are its values at the two points of the confidence ellipsoid where it is most extreme to
    first order. Unlike an estimate plus or minus its error, they lean the way that a level does.
    With `biased`, the limit on the side of the truth moves out by the bias that the statistic's
    curvature implies. The other stays, so that the two still hold the value.
    """
    by = estimate.spec.by
    axes = _principal_axes(estimate)
    if by and by not in value.coords:
        axes = _one_season_at_a_time(axes, by)
    along = [dim for dim in (REPLICATE, _MOVED) if dim in axes.dims]

    def rise(step: xr.DataArray) -> xr.DataArray:
        return (statistic(_moved(estimate, step)) - value).reset_coords(drop=True)

    slopes = rise(_STEP * axes) / _STEP
    error = (slopes**2).sum(along, skipna=False) ** 0.5
    error = error.where(error != 0, 1)
    direction = (axes * slopes / error).sum(along, skipna=False)

    freedom = freedom_of(estimate, small_sample)
    if _MOVED in along and by in freedom.dims:
        freedom = _combined_freedom(freedom.rename({by: _MOVED}), slopes)
    distance = _reach(confidence, freedom) * xr.DataArray([-1.0, 1.0], dims="bound")
    if biased:
        bias = (rise(axes) + rise(-axes)).sum(along, skipna=False) / 2
        shift = -bias / error
        distance = distance + shift.where(shift * distance > 0, 0)
    return statistic(_moved(estimate, direction * distance))


def _reach(confidence: float, freedom: xr.DataArray) -> xr.DataArray:
    """How many standard errors away the limits lie."""
    at_confidence = functools.partial(critical_value, confidence)
    return xr.apply_ufunc(at_confidence, freedom, dask="parallelized", output_dtypes=[float])


def freedom_of(estimate: MarginEstimate, small_sample: bool = True) -> xr.DataArray:
    """The degrees of freedom of the covariance. That of a smoothed fit rests on a few folds."""
    if estimate.is_smoothed:
        return xr.DataArray(count_folds(estimate.blocks) - 1)
    if small_sample and FREEDOM in estimate.variables:
        return estimate[FREEDOM].reset_coords(drop=True)
    return xr.DataArray(np.inf)


def _combined_freedom(freedom: xr.DataArray, slopes: xr.DataArray) -> xr.DataArray:
    """Satterthwaite's degrees of freedom, for a variance that sums those of the seasons."""
    variances = (slopes**2).sum(REPLICATE)
    total = variances.sum(_MOVED)
    shares = variances / total.where(total > 0)
    return 1 / (shares**2 / freedom).sum(_MOVED, min_count=1)


def _one_season_at_a_time(axes: xr.DataArray, by: str) -> xr.DataArray:
    """Steps that each move one month or season, since the errors of those are independent."""
    labels = axes[by].values
    is_moved = xr.DataArray(np.eye(len(labels)), {by: labels, _MOVED: labels}, (by, _MOVED))
    return axes * is_moved


def _principal_axes(estimate: MarginEstimate) -> xr.DataArray:
    """Steps of one standard error along ``replicate``, whose squares add up to the covariance.

    Steps in single coefficients would cancel, since an intercept and the slope of an uncentred
    year are almost collinear.
    """
    square = list(SQUARE[1:])
    return xr.apply_ufunc(
        square_root,
        estimate["covariance"].drop_vars(square, errors="ignore"),
        input_core_dims=[square],
        output_core_dims=[square],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=False,
    ).rename({square[1]: REPLICATE})


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Matrices A with A A' equal to the covariance. NaN where that is unknown."""
    known = np.isfinite(covariance).all(axis=(-2, -1), keepdims=True)
    covariance = np.where(known, covariance, 0)
    errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))[..., None]
    scaled = np.where(errors > 0, errors, 1)
    values, vectors = np.linalg.eigh(covariance / scaled / scaled.mT)
    # The symmetric root does not depend on the signs or the order of the eigenvectors.
    root = vectors * np.sqrt(values.clip(0))[..., None, :] @ vectors.mT
    return np.where(known, errors * root, np.nan)


def _moved(estimate: MarginEstimate, step: xr.DataArray) -> MarginEstimate:
    """The model after steps in its coefficients, as a replicate with the steps' dimensions."""
    coef = estimate.parameters.coefficients(estimate.params)
    if estimate.spec.scaling:
        step = step.reindex({dim: coef[dim] for dim in coef.indexes})
        coef = xr.apply_ufunc(
            functools.partial(_stepped, estimate.typical_model()),
            *map(estimate.by_group, (coef, step)),
            input_core_dims=[[GROUP, COEFFICIENT]] * 2,
            output_core_dims=[[GROUP, COEFFICIENT]],
            dask="parallelized",
            output_dtypes=[float],
        )
        coef = estimate.label_groups(coef)
    else:
        coef = coef + step
    params = estimate.parameters.to_dataset(coef, coef.isel({COEFFICIENT: 0}).notnull())
    return estimate.as_replicate(params, xr.Dataset)


def _stepped(model: MarginModel, coef: np.ndarray, step: np.ndarray) -> np.ndarray:
    each = [model.stepped(k, coef[..., k, :], step[..., k, :]) for k in range(len(model.groups))]
    return np.stack(each, axis=-2)
