"""The margins that a one-step fit found, as an estimate of their own."""

from dataclasses import replace

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import site_checksums
from dxtreme.errors import InputError
from dxtreme.kernels import status
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.estimators import MaximaEstimator


def jointly_fitted(
    estimate: MarginEstimate, found: xr.Dataset, maxima: xr.DataArray
) -> MarginEstimate:
    """New margins from the parameters and errors of a joint fit to these maxima.

    Counts, log-likelihood and status are taken again, at the new parameters.
    """
    if (estimate.zero_probability > 0).any():
        raise InputError(
            "Some sites have many maxima of zero, to which joint=True cannot give a probability. "
            "Use joint=False, or fit them like other values with margins=fit_gev(..., zeros=None).",
            advises=["joint", ("zeros", None)],
        )
    time, first_step = time_dim(maxima), estimate.variables.compute()
    maxima = _reindexed(estimate, maxima).compute()
    own = estimate.in_data_units(found).assign(checksum=site_checksums(maxima, time).variable)
    own = own.assign_coords(first_step["checksum"].coords)
    spec = replace(estimate.spec, estimation="joint")
    fit = estimate.with_variables(own, spec=spec, data={"maxima": maxima})
    model, coef = fit.model(), fit.site_coefficients().transpose(*estimate.site_dims, ...).values
    values = maxima.values.reshape(-1, len(estimate.blocks))
    coef = coef.reshape(len(values), 1, -1)
    estimator = MaximaEstimator(model, [], estimate.spec.min_n)
    per_site = {
        "loglik": estimator.logliks(estimator.rows({"maxima": values}), coef),
        "n": (values == values).sum(axis=-1, dtype=np.int32),
        "n_outside": model.log_frechet(values, coef)[1],
    }
    like = first_step["n"]
    maps = {k: like.copy(data=v.reshape(like.shape)) for k, v in per_site.items()}
    if first_step["loglik"].ndim < like.ndim:  # One surface, which has no criterion now.
        maps |= {"loglik": maps["loglik"].sum(), "clic": xr.DataArray(np.nan)}
    maps = {k: v.drop_attrs(deep=False).assign_attrs(first_step[k].attrs) for k, v in maps.items()}
    left_out = first_step["status"].where(first_step["loglik"].isnull(), status.NO_DATA)
    maps["status"] = left_out.where(maps["loglik"].isnull(), status.OK).astype(np.int8)
    return fit.with_variables(own.assign(maps))


def _reindexed(estimate: MarginEstimate, maxima: xr.DataArray) -> xr.DataArray:
    """Maxima at some of this fit's sites, laid out on all of them along (*sites, time)."""
    sites = estimate.variables["checksum"]
    maxima = maxima.expand_dims([dim for dim in sites.dims if dim not in maxima.dims])
    return maxima.reindex(sites.indexes).transpose(*sites.dims, ...)
