"""Running an estimator at every site, and labelling what it finds."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.inference.estimate import FREEDOM
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import CHECK, CHECKS, STATISTICS, with_statistics
from dxtreme.margins.ensembles.pooling import by_year, with_errors_by_year
from dxtreme.margins.estimate import BREAD, EACH, GROUP, SQUARE, MarginEstimate, Observations
from dxtreme.margins.estimators import Estimator, SiteFits
from dxtreme.margins.sitewise import Arrays, Outputs, map_sites

_LONG_NAMES = {
    "loglik": "log-likelihood",
    "n": "number of values",
    "n_outside": "number of maxima outside the fitted support",
    "covariance": "covariance of the link-scale coefficients",
    "zero_probability": "probability that a block's extreme is zero",
    CHECKS: "statistics from which the doubts are found",
    FREEDOM: "effective number of blocks or years behind the errors",
    BREAD: "the same if all values were independent",
}


def map_data(
    estimate: MarginEstimate,
    function: Callable[..., Mapping[str, np.ndarray]],
    outputs: Outputs,
    more: Observations | None = None,
    sizes: Mapping[str, int] | None = None,
    **arguments: Any,
) -> dict[str, xr.DataArray]:
    """Call `function(arrays, estimator, **arguments)` on the data of every site."""
    inputs, size = estimate.data_for("This") | (more or {}), estimate.parameters.size
    known = dict(zip(SQUARE, (len(estimate.seasons), size, size), strict=True))
    wanted = {dim for dims, _ in outputs.values() for dim in dims}
    given = {dim for array in inputs.values() for dim in array.dims}
    new = {k: v for k, v in (known | dict(sizes or {})).items() if k in wanted - given}
    call = functools.partial(function, estimator=estimate.estimator(), **arguments)
    sites = tuple(dim for dim in inputs["maxima"].dims if dim != time_dim(inputs["maxima"]))
    return map_sites(call, inputs, sites, outputs, new)


def fit_every_site(
    estimate: MarginEstimate, function: Callable[..., Any], more: Outputs
) -> xr.Dataset:
    """The variables of a fit. On each chunk, `function` gives `site_results` and `more`."""
    per_group = {"loglik": float, "status": np.int8, "n": np.int32, "n_outside": np.int32}
    outputs: dict[str, Any] = {name: ((GROUP,), dtype) for name, dtype in per_group.items()}
    outputs |= {"coef": (EACH, float), "stderr": (EACH, float), "covariance": (SQUARE, float)}
    outputs |= {"checksum": ((), np.int64), CHECKS: ((GROUP, CHECK), np.float32)}
    if estimate.is_smoothed:
        function = functools.partial(_with_given_errors, function)
    elif estimate.spec.members and estimate.spec.estimation == "mle":
        function = functools.partial(with_errors_by_year, function, years_of(estimate))
        outputs[BREAD] = SQUARE, float
    if estimate.has_sandwich:
        outputs[FREEDOM] = (GROUP,), float
    checked = functools.partial(with_statistics, function, estimate.blocks)
    found = map_data(estimate, checked, outputs | dict(more), sizes={CHECK: len(STATISTICS)})
    dataset = _parameter_variables(
        estimate, found.pop("coef"), found.pop("stderr"), found["loglik"]
    )
    for name, values in found.items():
        text = {"long_name": _LONG_NAMES.get(name, name.replace("_", " "))}
        dataset[name] = values.assign_attrs(status.FLAGS if name == "status" else text)
    labels = dict.fromkeys(SQUARE[1:], estimate.parameters.labels) | {CHECK: list(STATISTICS)}
    return estimate.label_groups(dataset.assign_coords(labels))


def whole_record_fits(data: Arrays, estimator: Estimator) -> SiteFits:
    """Each site's own fit, unless `data` brings smoothed coefficients in its place."""
    if "coef" not in data:
        return estimator.fit_data(data, np.ones(data["maxima"].shape[-1]))
    loglik = estimator.logliks(estimator.rows(data), data["coef"])
    # A smoothed fit can leave a value outside its support, and so have no finite likelihood.
    loglik = np.where(np.isnan(loglik) & np.isfinite(data["coef"]).all(axis=-1), -np.inf, loglik)
    return SiteFits(data["coef"], data["covariance"], loglik, data["status"].astype(np.int8))


def years_of(estimate: MarginEstimate) -> np.ndarray:
    """The year of each block, counted from the first."""
    return (estimate.blocks.start - estimate.blocks.start.min()) // 12


def _with_given_errors(fit_chunk: Callable[..., Any], data: Arrays, estimator: Estimator) -> Arrays:
    found = fit_chunk(data, estimator)
    stderr = np.sqrt(np.diagonal(data["covariance"], axis1=-2, axis2=-1))
    return {**found, "covariance": data["covariance"], "stderr": stderr}


def site_results(fits: SiteFits, covariance: np.ndarray) -> dict[str, np.ndarray]:
    """The outputs that every kind of fit has."""
    stderr = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    return fits._asdict() | {"covariance": covariance, "stderr": stderr, BREAD: fits.bread}


def site_clic(estimate: MarginEstimate) -> xr.DataArray:
    """``-2 loglik + 2 trace(J inv(H))`` at each site, with J over blocks. Needs the data."""
    if estimate.spec.estimation == "joint" or estimate.is_smoothed:
        # They are no maximum of this likelihood.
        return (np.nan * estimate["loglik"]).rename("clic")
    unit = years_of(estimate) if estimate.spec.members else None
    trace = map_data(
        estimate, _trace, {"trace": ((GROUP,), float)}, estimate.estimates_by_group(), unit=unit
    )["trace"]
    return (2 * estimate.label_groups(trace) - 2 * estimate["loglik"]).rename("clic")


def _parameter_variables(
    estimate: MarginEstimate, coef: xr.DataArray, stderr: xr.DataArray, loglik: xr.DataArray
) -> xr.Dataset:
    params = estimate.parameters.to_dataset(coef, loglik.notnull())
    dataset = params.assign(estimate.parameters.stderr_variables(params, stderr))
    dataset = estimate.in_data_units(dataset)
    # xarray's arithmetic can drop the attributes of coordinates, and CF axes are found by them.
    return dataset.assign_coords({name: c.variable for name, c in loglik.coords.items()})


def _trace(data: Arrays, estimator: Estimator, unit: np.ndarray | None) -> dict[str, np.ndarray]:
    scores = estimator.scores(data, data["coef"])
    if unit is not None:  # Each block meets the scores of all in its unit and group.
        group = estimator.model.membership.argmax(axis=0)
        cell = np.unique(unit * (group.max() + 1) + group, return_inverse=True)[1]
        scores = by_year(scores, cell)[:, cell]
    products = estimator.influence(data) * scores
    inside = np.isin(estimator.model.owner, estimator.in_likelihood)
    return {"trace": products @ inside @ estimator.model.membership.T}
