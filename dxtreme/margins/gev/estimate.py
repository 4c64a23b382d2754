"""Estimating a GEV from the maxima of every site."""

import numpy as np
import xarray as xr

from dxtreme.data.checksum import series_checksum
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.estimators import Estimator, GevEstimator
from dxtreme.margins.per_site.estimation import (
    fit_every_site,
    site_results,
)
from dxtreme.margins.sitewise import Arrays


class GevEstimate(MarginEstimate):
    """A GEV at every site."""

    title = "GEV"

    def estimator(self) -> Estimator:
        use_lmoments = self.settings["method"] == "lmoments"
        return GevEstimator(self.model(), self.bases(), self.settings["min_n"], use_lmoments)

    def fitted_variables(self) -> xr.Dataset:
        return fit_every_site(self, _fit_chunk, {})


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
