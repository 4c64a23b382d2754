"""The result of `fit_gev`."""

from typing import Self

import numpy as np

from dxtreme.data.checksum import series_checksum
from dxtreme.margins.estimators import Estimator, GevEstimator
from dxtreme.margins.margin_fit import Evidence
from dxtreme.margins.site_fit import site_results
from dxtreme.margins.site_inference import SiteInference
from dxtreme.margins.sitewise import Arrays


class GevFit(SiteInference):
    """A GEV at every site, as `dxtreme.fit_gev` returns it."""

    _title = "GEV"

    def _estimator(self) -> Estimator:
        use_lmoments = self._settings["method"] == "lmoments"
        return GevEstimator(self._model(), self._bases(), self._settings["min_n"], use_lmoments)

    def _estimated_from(self, evidence: Evidence) -> Self:
        self._evidence = evidence
        return self._estimated(_fit_chunk, {})


def _fit_chunk(data: Arrays, estimator: GevEstimator) -> dict[str, np.ndarray]:
    values, model = data["maxima"], estimator.model
    fits, present = estimator.fit_data(data, np.ones(values.shape[-1])), ~np.isnan(values)
    counts = [present[:, group.times].sum(axis=-1, dtype=np.int32) for group in model.groups]
    # A likelihood keeps its own data inside the support.
    outside = np.zeros(fits.status.shape, np.int32)
    if estimator.use_lmoments:
        outside = model.log_frechet(values, fits.coef)[1]
    own = {"n": np.stack(counts, axis=-1), "n_outside": outside}
    return site_results(fits, fits.bread) | own | {"checksum": series_checksum(values)}
