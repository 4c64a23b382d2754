"""Which data a marginal fit was made from, for loading it and for comparing it with others."""

from typing import Any

import xarray as xr

from dxtreme.data.axes import check_data, time_dim
from dxtreme.data.checksum import digest
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.series import is_raw
from dxtreme.errors import InputError
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import at_sites_of, is_fit_of
from dxtreme.margins.thresholds.data import ThresholdData


def with_data(estimate: MarginEstimate, data: xr.DataArray, trusted: bool) -> MarginEstimate | None:
    """A loaded estimate with its input, or None if `data` is not that."""
    check_data(data, "data")
    sites, time = estimate.variables["checksum"], time_dim(data)
    if estimate.uses_thresholds and not is_raw(data):
        return estimate if trusted else None  # An output of the command holds only the maxima.
    if set(data.dims) != {*sites.dims, time} or data.size != sites.size * data.sizes[time]:
        return None
    data = at_sites_of(estimate, data, sites)
    if estimate.uses_thresholds:
        options = estimate.settings["thresholds"] | {
            "threshold": estimate.variables["threshold_used"]
        }
        evidence = ThresholdData.stored(data, options).evidence()
        same = trusted or ThresholdData.checksum(evidence).variable.equals(sites.variable)
    else:
        evidence, same = {"maxima": whole_in_time(data, time)}, trusted or is_fit_of(estimate, data)
    return estimate.moved(evidence=evidence) if same else None


def basis_of_comparison(estimate: MarginEstimate) -> dict[str, Any]:
    """What two marginal fits must share for their criteria to be comparable."""
    if estimate.settings["method"] != "mle":
        raise InputError(f"A fit by method={estimate.settings['method']!r} has no criterion.")
    used = estimate["n"].where(estimate.variables["loglik"].notnull(), 0)
    used = used.sum(set(used.dims) - set(estimate.site_dims)).transpose(*estimate.site_dims)
    return {
        "kinds of likelihood": [estimate.settings["model"], estimate.settings["minima"]],
        "data or thresholds": digest(estimate.variables["checksum"].values),
        "sites that have a fit": digest(used.values.astype(int)),
    }


def check_not_joint(estimate: MarginEstimate) -> None:
    """Refuse to resample margins apart from the dependence that was fitted with them."""
    if estimate.settings["method"] == "joint":
        raise InputError("These margins were fitted with the dependence. Resample that fit.")
