"""The results of `fit_point_process` and `fit_gpd`."""

from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.inference.formulas.links import POSITIVE, REAL
from dxtreme.margins.estimators import Estimator, ParetoEstimator, PointProcessEstimator
from dxtreme.margins.gev.distribution import gev_of_excesses, log_frechet
from dxtreme.margins.gev.model import DOMAINS, ExcessModel
from dxtreme.margins.margin_fit import GROUP, Evidence
from dxtreme.margins.site_fit import BREAD, SQUARE, site_results
from dxtreme.margins.site_inference import SiteInference
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.thresholds.data import checksums


class PointProcessFit(SiteInference):
    """A point process at every site, as `dxtreme.fit_point_process` returns it."""

    _title = "Point-process"

    @property
    def threshold(self) -> xr.DataArray:
        """At each site, and with ``per_block=True`` in each block, on the scale of the data."""
        return self._dataset["threshold_used"].rename("threshold")

    @property
    def extremal_index(self) -> xr.DataArray:
        """One over the mean size of a cluster of exceedances.

        With ``run_length`` it is the runs estimate. Without, it is the value that would bring
        the fit into line with the observed block maxima.
        """
        return self._estimate["extremal_index"]

    def _estimator(self) -> Estimator:
        return PointProcessEstimator(self._model(), self._bases(), self._settings["min_n"])

    def _estimated_from(self, evidence: Evidence) -> Self:
        self._evidence = evidence
        more = {
            BREAD: (SQUARE, float),
            **dict.fromkeys(("extremal_index", "maxima_ratio"), ((GROUP,), float)),
        }
        declustered = self._settings["thresholds"]["run_length"] is not None
        fit = self._estimated(_fit_runs if declustered else _fit_all, more)
        used = used_thresholds(evidence, self._settings)
        return fit._with(fit._dataset.assign(threshold_used=used))


class GpdFit(PointProcessFit):
    """Pareto excesses at every site, as `dxtreme.fit_gpd` returns them.

    `params` has ``rate``, the exceedances or clusters a year, ``scale``, ``shape`` and the
    ``threshold``, which for minima is that of the negated data.
    """

    _title = "Generalised Pareto"
    _domains: ClassVar = {"rate": POSITIVE, "scale": POSITIVE, "shape": REAL, "threshold": REAL}
    _model_class = ExcessModel

    def _estimator(self) -> Estimator:
        return ParetoEstimator(self._model(), self._bases(), self._settings["min_n"])

    def _gev_at(self, at: dict[str, Any]) -> xr.Dataset:
        natural = self.at(at)
        return xr.Dataset(dict(zip(DOMAINS, gev_of_excesses(*natural.values()), strict=True)))


def used_thresholds(evidence: Evidence, settings: dict[str, Any]) -> xr.DataArray:
    """On the scale of the data, and without time where they do not change."""
    threshold = evidence["threshold"]
    if not settings["thresholds"]["per_block"]:
        threshold = threshold.isel({time_dim(threshold): 0}, drop=True)
    units = {"units": settings["units"]} if settings["units"] else {}
    return ((-1 if settings["minima"] else 1) * threshold).assign_attrs(
        units, long_name="threshold"
    )


def implied_index(data: Arrays, estimator: Estimator, coef: np.ndarray) -> np.ndarray:
    """Under clustering, 1 / z of a block's maximum is exponential with the index as its rate.

    The fit says nothing below its threshold, so maxima there are censored.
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
    model, ones = estimator.model, np.ones(data["share"].shape[1])
    fits = estimator.fit_data(data, ones)
    influence = estimator.influence({**data, "coef": fits.coef, "bread": fits.bread})
    parts = (influence[:, group.times] for group in model.groups)
    covariance = np.stack([part.mT @ part for part in parts], axis=1) + 0 * fits.bread
    return site_results(fits, covariance) | {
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


def counts(data: Arrays, membership: np.ndarray, whole: bool = False) -> np.ndarray:
    """The clusters at each site in each group, or all the exceedances in them if `whole`."""
    records, n_times = data["records"].ravel(), membership.shape[1]
    by_block = [np.bincount(r[1].astype(int), r[3] if whole else None, n_times) for r in records]
    return np.array(by_block) @ membership.T
