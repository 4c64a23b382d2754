"""Which data a marginal fit was made from, for loading it and for comparing it with others."""

import math
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import BLOCK_END, check_data, time_dim
from dxtreme.data.checksum import digest
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.series import is_raw
from dxtreme.errors import InputError
from dxtreme.margins.ensembles.pooling import with_members_in_time
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import at_sites_of, is_fit_of
from dxtreme.margins.thresholds.data import ThresholdData


def with_data(estimate: MarginEstimate, data: xr.DataArray, trusted: bool) -> MarginEstimate | None:
    """A loaded estimate with its input, or None if `data` is not that."""
    if not estimate.spec.sample.has_true_blocks:
        return _with_peaks(estimate, data, trusted)
    check_data(data, "data")
    sites, time = estimate.variables["checksum"], time_dim(data)
    if estimate.uses_thresholds and not is_raw(data):
        return estimate if trusted else None  # An output of the command holds only the maxima.
    members = dict(map(tuple, estimate.spec.members))
    same_dims = set(data.dims) == {*sites.dims, *members, time}
    if not same_dims or data.size != sites.size * data.sizes[time] * math.prod(members.values()):
        return None
    data = at_sites_of(estimate, data, sites)
    if estimate.uses_thresholds:
        return _with_series(estimate, data, trusted)
    fitted = with_members_in_time({"maxima": whole_in_time(data, time)}, estimate.spec.members)
    same = trusted or is_fit_of(estimate, fitted["maxima"])
    return estimate.moved(data=fitted) if same else None


def _with_peaks(estimate: MarginEstimate, data: Any, trusted: bool) -> MarginEstimate | None:
    if trusted and BLOCK_END in getattr(data, "coords", ()):
        return estimate  # These are the maxima in an output of the command.
    return _with_series(estimate, data, trusted)


def _with_series(estimate: MarginEstimate, data: Any, trusted: bool) -> MarginEstimate | None:
    assert estimate.spec.thresholds is not None
    source = ThresholdData.of_fit(data, estimate.spec.thresholds, estimate.variables)
    fitted, known = source.for_fit(), estimate.variables["checksum"].variable
    same = trusted or ThresholdData.checksum(fitted).variable.equals(known)
    return estimate.moved(data=fitted) if same else None


def basis_of_comparison(estimate: MarginEstimate) -> dict[str, Any]:
    """What two marginal fits must share for their criteria to be comparable."""
    if estimate.spec.estimation != "mle":
        raise InputError(f"A fit by method={estimate.spec.estimation!r} has no criterion.")
    if estimate.is_smoothed:
        raise InputError("A smoothed fit has no criterion. Its .smoothing has its held-out gain.")
    used = estimate["n"].where(estimate.variables["loglik"].notnull(), 0)
    used = used.sum(set(used.dims) - set(estimate.site_dims)).transpose(*estimate.site_dims)
    return {
        "kinds of likelihood": [estimate.spec.model, estimate.spec.minima],
        "treatments of zeros": digest(np.flatnonzero(estimate.zero_probability.values > 0)),
        "data or thresholds": digest(estimate.variables["checksum"].values),
        "sites that have a fit": digest(used.values.astype(int)),
    }


def check_not_joint(estimate: MarginEstimate) -> None:
    """Refuse to resample margins apart from the dependence that was fitted with them."""
    if estimate.spec.estimation == "joint":
        raise InputError("These margins were fitted with the dependence. Resample that fit.")
