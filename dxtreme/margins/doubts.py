"""What to distrust in a marginal fit."""

from typing import Any

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt, carried_by
from dxtreme.kernels import status
from dxtreme.margins.site_status import FOR_THRESHOLDS, count_statuses, status_note

# A site disagrees with its block maxima if their ratio lies outside these limits, and this many
# standard errors from 1. More than this share of such sites earns a doubt.
_AGREEMENT, _SIGNIFICANT, _MANY = (0.5, 1.5), 3.0, 0.1


def site_doubts(fit: Any) -> list[Doubt]:
    """The doubts of a fit at every site, whose estimates have been computed."""
    found = carried_by(fit._evidence["maxima"]) if fit._evidence else []
    explained = FOR_THRESHOLDS if fit._uses_thresholds else {}
    if note := status_note(count_statuses(fit.status), explained):
        found.append(Doubt("status", note))
    if fit._settings["method"] == "lmoments":
        found += outside_support(int(fit.n_outside.sum()))
    if "maxima_ratio" in fit._dataset:
        n_blocks = len(fit._blocks) / len(fit._members)
        found += _disagreements(fit._dataset["maxima_ratio"], n_blocks)
    return found


def pooled_doubts(fit: Any) -> list[Doubt]:
    """The doubts of a trend surface."""
    found = carried_by(fit._evidence["maxima"]) if fit._evidence else []
    if fit.status != status.OK:
        failure = "The pooled fit found no maximum, so it is NaN."
        return [*found, Doubt("not_converged", failure, "Simplify its formulas.")]
    if fit._uses_thresholds and fit._evidence:
        also = " Or the surface may not follow the sites."
        found += _disagreements(fit._implied_index(), len(fit._blocks), also)
    return found


def outside_support(count: int) -> list[Doubt]:
    """A doubt that counts the maxima outside their fitted support, if there are any."""
    finding = f"{count:,} maxima lie outside the support of their fitted margin."
    advice = "On the Frechet scale they take the place of their site's most extreme rank."
    return [Doubt("outside_support", finding, advice)] if count else []


def _disagreements(ratio: xr.DataArray, n_blocks: float, also: str = "") -> list[Doubt]:
    """Doubts, if a fit to exceedances does not describe the observed block maxima."""
    values, chance = ratio.values[np.isfinite(ratio.values)], np.exp(_SIGNIFICANT / n_blocks**0.5)
    faults = {
        "below what the fit implies: exceedances come in clusters, and return levels are too high. "
        "Pass run_length= to decluster.": values < min(_AGREEMENT[0], 1 / chance),
        "above what the fit implies: clusters come too regularly, such as once every summer, and "
        "levels of short periods are too low. Raise the threshold, or use fit_gev.": values
        > max(_AGREEMENT[1], chance),
    }
    where = "At {:,} of {:,} sites the block maxima are well {}{}"
    return [
        Doubt("clustered", where.format(sites.sum(), len(values), fault, also))
        for fault, sites in faults.items()
        if sites.sum() > _MANY * len(values)
    ]
