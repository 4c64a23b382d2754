"""Limits and draws that follow from the covariance of a marginal fit."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from dxtreme.inference.estimate import REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.margins.estimate import GROUP, SQUARE, MarginEstimate
from dxtreme.margins.model import MarginModel
from dxtreme.margins.smoothing.choice import count_folds

Statistic = Callable[[MarginEstimate], xr.DataArray]
# The step of the differences that give a statistic's slopes, in standard errors.
_STEP = 1e-3


def normal_interval(
    estimate: MarginEstimate, statistic: Statistic, confidence: float
) -> xr.DataArray:
    """Limits of a statistic along ``bound``.

    They are its values at the two points of the confidence ellipsoid where it is most extreme to
    first order. Unlike an estimate plus or minus its error, they lean the way that a level does.
    """
    axes, centre = _principal_axes(estimate), statistic(estimate)
    slopes = (statistic(_moved(estimate, _STEP * axes)) - centre).reset_coords(drop=True)
    length = (slopes**2).sum(REPLICATE, skipna=False) ** 0.5
    step = (axes * slopes / length.where(length != 0, 1)).sum(REPLICATE, skipna=False)
    reach = _critical_value(estimate, 0.5 + confidence / 2)
    ends = statistic(_moved(estimate, step * xr.DataArray([-reach, reach], dims="bound")))
    ends = ends.drop_attrs(deep=False).assign_coords(bound=["lower", "upper"])
    method = "jackknife over years" if estimate.is_smoothed else "delta method"
    return ends.transpose(..., "bound").assign_attrs(method=method)


def normal_draws(estimate: MarginEstimate, n: int) -> MarginEstimate:
    """The model at `n` sets of parameters along ``replicate``, drawn about the estimate."""
    rng, size = np.random.default_rng(0), estimate.parameters.size
    half = rng.standard_normal((n // 2, size))
    # With exactly the unit covariance and in opposite pairs, few draws are enough.
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    widening = _critical_value(estimate, 0.95) / ndtri(0.95)
    weights = xr.DataArray(widening * np.vstack([half, -half]), dims=("_draw", REPLICATE))
    steps = xr.dot(_principal_axes(estimate), weights, dim=REPLICATE)
    return _moved(estimate, steps.rename(_draw=REPLICATE))


def _critical_value(estimate: MarginEstimate, probability: float) -> float:
    """A normal quantile, or Student's for a smoothed fit, whose covariance rests on few folds."""
    if estimate.is_smoothed:
        return float(stdtrit(count_folds(estimate.blocks) - 1, probability))
    return float(ndtri(probability))


def _principal_axes(estimate: MarginEstimate) -> xr.DataArray:
    """Steps of one standard error along ``replicate``, whose squares add up to the covariance.

    Steps in single coefficients would cancel, since an intercept and the slope of an uncentred
    year are almost collinear.
    """
    square = list(SQUARE[1:])
    return xr.apply_ufunc(
        _square_root,
        estimate["covariance"].drop_vars(square, errors="ignore"),
        input_core_dims=[square],
        output_core_dims=[square],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=False,
    ).rename({square[1]: REPLICATE})


def _square_root(covariance: np.ndarray) -> np.ndarray:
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
            functools.partial(_stepped, estimate.model()),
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
