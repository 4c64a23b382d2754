"""Running an estimator at every site, and labelling what it finds."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import series_checksum
from dxtreme.data.maxima import split_like
from dxtreme.data.time.coverage import lost_blocks
from dxtreme.doubts import carried_by
from dxtreme.errors import InputError
from dxtreme.inference.estimate import BLOCK, FREEDOM, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.links import POSITIVE, REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.tabulation import fewest_degrees
from dxtreme.inference.resampling.schemes import Refits, split_rows
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import CHECK, CHECKS, STATISTICS, with_statistics
from dxtreme.margins.distributions import zeros
from dxtreme.margins.distributions.gev import gev_of_excesses, log_frechet
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY, perturbed_shares
from dxtreme.margins.estimate import BREAD, EACH, GROUP, SQUARE, MarginEstimate, Observations
from dxtreme.margins.estimators import (
    Estimator,
    MaximaEstimator,
    ParetoEstimator,
    PointProcessEstimator,
    SiteFits,
)
from dxtreme.margins.members import by_year, with_errors_by_year
from dxtreme.margins.model import DOMAINS, ExcessModel
from dxtreme.margins.sitewise import Arrays, Outputs, map_sites
from dxtreme.margins.spec import Spec
from dxtreme.margins.thresholds.records import checksums, counts
from dxtreme.parallel.scheduler import persist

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


class GevEstimate(MarginEstimate):
    """A GEV at every site."""

    title = "GEV"

    @property
    def zero_rule(self) -> zeros.Rule:
        """Which zeros are set apart. None are in a fit of format 1, or in a joint one."""
        knows_zeros = zeros.ZERO_PROBABILITY in self.variables or not self.variables
        return self.spec.sample.zeros if knows_zeros else None

    def estimator(self) -> Estimator:
        options = self.spec.min_n, self.spec.estimation == "lmoments"
        return MaximaEstimator(self.model(), self.bases(), *options, zero_rule=self.zero_rule)

    def fitted_variables(self) -> xr.Dataset:
        found = fit_every_site(self, _fit_chunk, {zeros.ZERO_PROBABILITY: ((GROUP,), float)})
        maxima = self.data_for("A fit")["maxima"]
        # Maxima in memory carry the doubt about their lost blocks already.
        told = "years_left_out" in {doubt.code for doubt in carried_by(maxima)}
        lost = {} if told or self.spec.members or maxima.chunks is None else lost_blocks(maxima)
        return found.assign({name: values.variable for name, values in lost.items()})


def _fit_chunk(data: Arrays, estimator: MaximaEstimator) -> dict[str, np.ndarray]:
    values, model = data["maxima"], estimator.model
    fits, present = whole_record_fits(data, estimator), ~np.isnan(values)
    counts = [present[:, group.times].sum(axis=-1, dtype=np.int32) for group in model.groups]
    # A site's own likelihood keeps its data inside the support.
    outside = np.zeros(fits.status.shape, np.int32)
    if estimator.use_lmoments or "coef" in data:
        outside = model.log_frechet(estimator.sample(data), fits.coef)[1]
    own = {"n": np.stack(counts, axis=-1), "n_outside": outside}
    own[zeros.ZERO_PROBABILITY] = estimator.zero_shares(data, np.ones(values.shape[-1]))
    return site_results(fits, fits.bread) | own | {"checksum": series_checksum(values)}


class PointProcessEstimate(MarginEstimate):
    """A point process at every site."""

    title = "Point-process"

    def estimator(self) -> Estimator:
        return PointProcessEstimator(self.model(), self.bases(), self.spec.min_n)

    def fitted_variables(self) -> xr.Dataset:
        return _fit_exceedances(self)


class GpdEstimate(MarginEstimate):
    """A rate of exceedances and their Pareto excesses at every site."""

    title = "Generalised Pareto"
    domains: ClassVar = {"rate": POSITIVE, "scale": POSITIVE, "shape": REAL, "threshold": REAL}
    model_class = ExcessModel

    def estimator(self) -> Estimator:
        return ParetoEstimator(self.model(), self.bases(), self.spec.min_n)

    def fitted_variables(self) -> xr.Dataset:
        return _fit_exceedances(self)

    def gev_at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        natural = self.at(covariates)
        return xr.Dataset(dict(zip(DOMAINS, gev_of_excesses(*natural.values()), strict=True)))


def _fit_exceedances(estimate: MarginEstimate) -> xr.Dataset:
    more = {
        BREAD: (SQUARE, float),
        **dict.fromkeys(("extremal_index", "maxima_ratio"), ((GROUP,), float)),
    }
    assert estimate.spec.thresholds is not None
    declustered = estimate.spec.thresholds.run_length is not None
    found = fit_every_site(estimate, _fit_runs if declustered else _fit_all, more)
    data = estimate.data_for("A fit")
    found = found.assign(threshold_used=used_thresholds(data, estimate.spec))
    return found.assign(record_variables(data))


def record_variables(data: Observations) -> dict[str, xr.Variable]:
    """What a fit keeps of each site's record, for its doubts and for finding its data again."""
    return {name: values.variable for name, values in data.items() if name.startswith("site_")}


def used_thresholds(data: Observations, spec: Spec) -> xr.DataArray:
    """The thresholds in the units of the data, along time only if they differ by block."""
    assert spec.thresholds is not None
    threshold = data["threshold"]
    if not spec.thresholds.per_block:
        threshold = threshold.isel({time_dim(threshold): 0}, drop=True)
    units = {"units": spec.units} if spec.units else {}
    return (spec.thresholds.sign * threshold).assign_attrs(units, long_name="threshold")


def implied_index(data: Arrays, estimator: Estimator, coef: np.ndarray) -> np.ndarray:
    """The extremal index that would bring a threshold fit into line with the block maxima.

    Under clustering, 1 / z of a block's maximum is exponential with the index as its rate. The fit
    says nothing below its threshold, so maxima there are censored.
    """
    model = estimator.model
    y, gev = model.sign * data["maxima"], np.moveaxis(model.block_parameters(coef), 1, 0)
    with np.errstate(all="ignore"):
        rate = np.nan_to_num(
            data["share"] * np.exp(-log_frechet(np.maximum(y, data["threshold"]), *gev))
        )
        total = rate @ model.membership.T
        return np.where(total > 0, (y > data["threshold"]) @ model.membership.T / total, np.nan)


def _fit_all(data: Arrays, estimator: Estimator) -> dict[str, np.ndarray]:
    data = {**data, "rows": estimator.rows(data)}  # type: ignore[dict-item]
    model, fits = estimator.model, whole_record_fits(data, estimator)
    influence = estimator.influence({**data, "coef": fits.coef, "bread": fits.bread})
    parts = [influence[:, group.times] for group in model.groups]
    covariance = np.stack([part.mT @ part for part in parts], axis=1) + 0 * fits.bread
    return site_results(fits, covariance) | {
        FREEDOM: np.stack([fewest_degrees(part) for part in parts], axis=1),
        "n": counts(data, model.membership).astype(np.int32),
        "n_outside": model.log_frechet(data["maxima"], fits.coef)[1],
        **dict.fromkeys(
            ("extremal_index", "maxima_ratio"), implied_index(data, estimator, fits.coef)
        ),
        **checksums(data),
    }


def _fit_runs(data: Arrays, estimator: Estimator) -> dict[str, np.ndarray]:
    found, total = _fit_all(data, estimator), counts(data, estimator.model.membership, whole=True)
    return found | {"extremal_index": found["n"] / np.where(total > 0, total, np.nan)}


# The replicates in one checkpoint, and in one task.
_BATCH, _TASK = 25, 5
# A draw from the normal law is so much cheaper than a refit.
_NORMAL_GAIN = 20
#: What a refit gives for each site.
OUTPUTS: Outputs = {
    "coef": ((REPLICATE, *EACH), float),
    ORIGINAL_LOGLIK: ((REPLICATE, GROUP), float),
    ZERO_PROBABILITY: ((REPLICATE, GROUP), float),
}


def site_refits(estimate: MarginEstimate) -> Refits:
    """Refit every site under each row of weights."""
    return _on_chunks(estimate, _refit, {})


def site_perturbations(estimate: MarginEstimate) -> Refits:
    """Add each block's influence, times its weight, to the estimate at every site."""
    if estimate.spec.estimation == "lmoments":
        raise InputError("A fit by L-moments has no covariance. Use method='resample'.")
    if estimate.is_smoothed:
        raise InputError("A smoothed fit takes only method='resample'.")
    more = estimate.estimates_by_group() | {"loglik": estimate.by_group(estimate["loglik"])}
    if "influence" in estimate.variables:
        more["influence"] = estimate.variables["influence"].transpose(..., BLOCK, COEFFICIENT)
    return _on_chunks(estimate, _perturb, more, _NORMAL_GAIN)


def _on_chunks(
    estimate: MarginEstimate, function: Callable[..., Any], more: Observations, factor: int = 1
) -> Refits:
    data = estimate.data_for("The bootstrap")
    maxima = data["maxima"]
    inputs = split_like(data | more, maxima, time_dim(maxima))
    # Few sites make short tasks, and then a batch can hold more replicates.
    factor *= max(1, min(10, 100_000 // maxima.size))

    def refit(weights: np.ndarray) -> list[dict[str, xr.DataArray]]:
        parts = (weights[rows] for rows in split_rows(len(weights), _TASK * factor))
        return [
            map_data(estimate, function, OUTPUTS, inputs, {REPLICATE: len(w)}, weights=w)
            for w in parts
        ]

    return Refits(_BATCH * factor, refit, functools.partial(labelled_refits, estimate))


def labelled_refits(
    estimate: MarginEstimate, found: list[dict[str, xr.DataArray]]
) -> list[xr.Dataset]:
    """Run refits that have the `OUTPUTS`, and lay them out as one batch of replicates."""
    coef, loglik, p = (
        xr.concat([f[k] for f in found], REPLICATE, coords="minimal", compat="override")
        for k in OUTPUTS
    )
    batch = estimate.parameters.to_dataset(coef, loglik.notnull()).assign({ORIGINAL_LOGLIK: loglik})
    if (estimate.zero_probability > 0).any():
        batch[ZERO_PROBABILITY] = p
    batch = estimate.label_groups(batch).transpose(REPLICATE, ...)
    batch = batch.assign_coords(estimate.params.coords)
    lazy = estimate.data_for("The bootstrap")["maxima"].chunks is not None
    return [persist("Refits", batch)[0] if lazy else batch.compute()]


def _refit(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    coef = np.stack([estimator.fit_data(data, w).coef for w in weights], axis=1)
    return refit_results({**data, "refits": coef}, estimator, weights)


def refit_results(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The `OUTPUTS`, given the coefficients as "refits" along (site, replicate, group, p)."""
    rows, coef = estimator.rows(data), data["refits"]
    logliks = [estimator.logliks(rows, coef[:, b]) for b in range(len(weights))]
    shares = np.stack([estimator.zero_shares(data, w) for w in weights], axis=1)
    return {"coef": coef, ORIGINAL_LOGLIK: np.stack(logliks, axis=1), ZERO_PROBABILITY: shares}


def _perturb(data: Arrays, estimator: Estimator, weights: np.ndarray) -> dict[str, np.ndarray]:
    influence = data["influence"] if "influence" in data else estimator.influence(data)
    moves = [(weights * member) @ influence for member in estimator.model.membership]
    logliks = np.repeat(data["loglik"][:, None], len(weights), axis=1)
    model, sample = estimator.model, estimator.sample(data)
    moved = [model.stepped(k, data["coef"][:, None, k], move) for k, move in enumerate(moves)]
    shares = np.zeros(logliks.shape)
    if sample is not data["maxima"]:
        shares = perturbed_shares(data["maxima"], sample, model, weights)
    return {"coef": np.stack(moved, axis=2), ORIGINAL_LOGLIK: logliks, ZERO_PROBABILITY: shares}
