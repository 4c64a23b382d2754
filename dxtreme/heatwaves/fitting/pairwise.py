"""The censored pairwise fit at every site, and its bootstrap replicates."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.maxima import split_like
from dxtreme.heatwaves.estimate import LEVEL_QUANTILE, HeatwaveEstimate
from dxtreme.heatwaves.fitting.checks import CHECKED, fit_and_check
from dxtreme.heatwaves.fitting.sites import SiteModel, refit_chunk
from dxtreme.inference.estimate import FREEDOM, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.inference.results import SECOND_COEFFICIENT
from dxtreme.kernels import status
from dxtreme.margins.sitewise import map_sites
from dxtreme.parallel.scheduler import persist

_SQUARE = (COEFFICIENT, SECOND_COEFFICIENT)
# A replicate takes about 10 ms a site.
_BATCH_FITS, _MAX_BATCH, _SITES_PER_TASK = 20_000, 100, 100
_LONG_NAMES = {
    "covariance": "covariance of the link-scale coefficients",
    "loglik": "censored pairwise log-likelihood",
    "clic": "composite likelihood information criterion",
    FREEDOM: "effective number of seasons behind the errors",
    "n": "number of exceedances",
    "levels": "empirical quantiles",
}


def fit_pairwise(estimate: HeatwaveEstimate) -> HeatwaveEstimate:
    """The fit at every site, lazy if the data is. It starts from what `prepared` returns."""
    given = {str(name): values for name, values in estimate.variables.items()}
    quantile, size = estimate.settings["quantile"], estimate.parameters.size
    grid = np.arange(500, 1001) / 1000
    quantiles = grid if given else np.r_[quantile, grid[grid > quantile + 1e-9]]
    outputs: dict[str, Any] = dict.fromkeys(("coef", "stderr"), ((COEFFICIENT,), float))
    outputs |= dict.fromkeys(("loglik", "clic", "threshold", FREEDOM), ((), float))
    outputs |= {"covariance": (_SQUARE, float), "levels": ((LEVEL_QUANTILE,), float)}
    outputs |= {"status": ((), np.int8), "n": ((), np.int32), "checksum": ((), np.int64)}
    outputs |= {name: ((), dtype) for name, dtype in CHECKED.items()}
    sizes = dict.fromkeys(_SQUARE, size) | {LEVEL_QUANTILE: len(quantiles)}
    function = functools.partial(fit_and_check, model=estimate.site_model, quantiles=quantiles)
    found = map_sites(function, in_chunks(estimate, **given), estimate.site_dims, outputs, sizes)
    dataset = labelled_coefficients(
        estimate.parameters, found.pop("coef"), found["loglik"].notnull(), found.pop("stderr")
    )
    for name, values in found.items():
        text = {"long_name": _LONG_NAMES.get(name, name)}
        dataset[name] = values.assign_attrs(status.FLAGS if name == "status" else text)
    for name in ("threshold", "levels", "scale") * bool(estimate.settings["units"]):
        if name in dataset:
            dataset[name].attrs["units"] = estimate.settings["units"]
    labels = dict.fromkeys(_SQUARE, estimate.parameters.labels) | {LEVEL_QUANTILE: quantiles}
    return estimate.with_variables(dataset.assign_coords(labels))


def refits(estimates: Sequence[HeatwaveEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    """How to refit resampled seasons, from each site's estimate and with its threshold."""
    (estimate,) = estimates
    coef = estimate.parameters.coefficients(estimate.params, linked=True)
    inputs = in_chunks(estimate, threshold=estimate["threshold"], coef=coef)
    inputs = dict(zip(inputs, persist("Reading", *inputs.values()), strict=True))
    return Refits(
        min(_BATCH_FITS // estimate["status"].size, _MAX_BATCH),
        functools.partial(_refit, estimate, estimate.site_model, inputs),
        functools.partial(_labelled_refits, estimate.parameters),
    )


def _refit(
    estimate: HeatwaveEstimate,
    model: SiteModel,
    inputs: dict[str, xr.DataArray],
    weights: np.ndarray,
) -> dict[str, xr.DataArray]:
    by_season = estimate.daily.by_season(weights, 0.0).max(axis=-1)
    function = functools.partial(refit_chunk, model=model, weights=by_season)
    outputs = {"coef": ((REPLICATE, COEFFICIENT), float), "loglik": ((REPLICATE,), float)}
    return map_sites(function, inputs, estimate.site_dims, outputs, {REPLICATE: len(weights)})


def _labelled_refits(parameters: Parameters, found: dict[str, xr.DataArray]) -> list[xr.Dataset]:
    batch = labelled_coefficients(parameters, found["coef"], found["loglik"].notnull())
    batch = batch.assign({ORIGINAL_LOGLIK: found["loglik"]}).transpose(REPLICATE, ...)
    return [persist("Refits", batch)[0].compute()]


def in_chunks(estimate: HeatwaveEstimate, **more: xr.DataArray) -> dict[str, xr.DataArray]:
    """The series and some maps, in chunks of few enough sites for short tasks."""
    series, time = estimate.daily.series, estimate.daily.time
    size = f"{_SITES_PER_TASK * series.sizes[time] * series.dtype.itemsize}B"
    maps = {name: array.broadcast_like(series, exclude=[time]) for name, array in more.items()}
    return split_like({"values": series, **maps}, series, time, size)


def labelled_coefficients(
    parameters: Parameters, coef: xr.DataArray, fitted: xr.DataArray, stderr: Any = None
) -> xr.Dataset:
    """Lay out link-scale coefficients like `params`, with their standard errors if given."""
    dataset = parameters.to_dataset(coef, fitted, linked=True)
    if stderr is not None:
        dataset = dataset.assign(parameters.stderr_variables(dataset, stderr, linked=True))
    return dataset.assign_coords({name: c.variable for name, c in fitted.coords.items()})
