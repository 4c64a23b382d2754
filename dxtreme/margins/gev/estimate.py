"""Estimating a GEV from the maxima of every site."""

import numpy as np
import xarray as xr

from dxtreme.data.checksum import series_checksum
from dxtreme.data.time.coverage import lost_blocks
from dxtreme.doubts import carried_by
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import Estimator, GevEstimator
from dxtreme.margins.gev import zeros
from dxtreme.margins.per_site.estimation import fit_every_site, site_results, whole_record_fits
from dxtreme.margins.sitewise import Arrays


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
        return GevEstimator(self.model(), self.bases(), *options, zero_rule=self.zero_rule)

    def fitted_variables(self) -> xr.Dataset:
        found = fit_every_site(self, _fit_chunk, {zeros.ZERO_PROBABILITY: ((GROUP,), float)})
        maxima = self.data_for("A fit")["maxima"]
        # Maxima in memory carry the doubt about their lost blocks already.
        told = "years_left_out" in {doubt.code for doubt in carried_by(maxima)}
        lost = {} if told or self.spec.members or maxima.chunks is None else lost_blocks(maxima)
        return found.assign({name: values.variable for name, values in lost.items()})


def _fit_chunk(data: Arrays, estimator: GevEstimator) -> dict[str, np.ndarray]:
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
