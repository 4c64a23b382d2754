"""Estimating a point process or Pareto excesses from the exceedances of every site."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.inference.estimate import FREEDOM
from dxtreme.inference.formulas.links import POSITIVE, REAL
from dxtreme.inference.optimisation.sandwich import fewest_degrees
from dxtreme.margins.estimate import BREAD, GROUP, SQUARE, MarginEstimate, Observations
from dxtreme.margins.estimators import Estimator, ParetoEstimator, PointProcessEstimator
from dxtreme.margins.gev.distribution import gev_of_excesses, log_frechet
from dxtreme.margins.gev.model import DOMAINS, ExcessModel
from dxtreme.margins.per_site.estimation import (
    fit_every_site,
    site_results,
    whole_record_fits,
)
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.spec import Spec
from dxtreme.margins.thresholds.exceedance_records import checksums, counts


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
    y, gev = model.sign * data["maxima"], np.moveaxis(model.gev(coef), 1, 0)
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
