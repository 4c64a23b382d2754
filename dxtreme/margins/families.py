"""The families of marginal fits: how each is read from a store, and finds its data again.

A store marks a fit by the name of its public class. The rest of a `Family` asks the estimate.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import BLOCK_END, check_data, time_dim
from dxtreme.data.checksum import digest
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.qualifiers import QUALIFIER, has_qualifiers
from dxtreme.data.time.blocking import is_raw
from dxtreme.doubts import Doubt
from dxtreme.inference.estimate import BLOCK
from dxtreme.inference.family import FITTED_SITES, Description, Family, whole_years
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.margins.distributions import DISTRIBUTIONS
from dxtreme.margins.estimate import MARGINS_GROUP, MarginEstimate, block_years
from dxtreme.margins.estimators import FURTHER_DATA, LOWER, OWN_COVARIATES, UPPER, estimator_class
from dxtreme.margins.frechet import at_sites_of, is_fit_of
from dxtreme.margins.interpolation.moving import InterpolatedEstimate
from dxtreme.margins.intervals import from_qualifiers, like_values
from dxtreme.margins.members import with_members_in_time
from dxtreme.margins.own_covariates import side_by_side
from dxtreme.margins.ranking import ranked_at_sites
from dxtreme.margins.results import DistributionFit, GevFit, GpdFit, PointProcessFit, PooledFit
from dxtreme.margins.site_by_site import SiteEstimate
from dxtreme.margins.smoothing.smoother import SmoothedEstimate
from dxtreme.margins.spec import (
    Exceedances,
    Interpolated,
    SiteBySite,
    Smoothed,
    Spec,
    Surface,
    variance_inflation,
)
from dxtreme.margins.surfaces.fit import read_surface
from dxtreme.margins.thresholds.data import ThresholdData

_ESTIMATES_AT_SITES = {
    SiteBySite: SiteEstimate,
    Smoothed: SmoothedEstimate,
    Interpolated: InterpolatedEstimate,
}


def family_of(spec: Spec) -> Family:
    """The family of the fits that have this specification."""
    if isinstance(spec.method, Surface):
        return _POOLED
    return _BY_MODEL.get(spec.model, _OTHER_DISTRIBUTION)


def read_margins(store: Store) -> MarginEstimate:
    """The marginal estimate of a store, whatever its family."""
    kind = store.require(MARGINS_GROUP)["kind"]
    (family,) = (each for each in MARGINS if each.name == kind)
    return family.read(family, store)


def _read_sites(family: Family, store: Store) -> MarginEstimate:
    stored = read_fit(store, family.group)
    spec = Spec.from_settings(stored.settings)
    parameters = Parameters(estimator_class(spec).domains(spec), spec.parameters, stored.table)
    estimate_class = _ESTIMATES_AT_SITES[type(spec.method)]
    return estimate_class(family=family, spec=spec, parameters=parameters, **stored.findings())


# Giving a loaded fit its data.


def with_data(estimate: MarginEstimate, data: xr.DataArray, trusted: bool) -> MarginEstimate | None:
    """A loaded estimate with its input, or None if `data` is not that.

    Data that is `trusted` comes from the same output of the command, and needs no checksums.
    """
    if isinstance(estimate, InterpolatedEstimate):
        return None
    if sample := estimate.spec.thresholds:
        return _with_series(estimate, sample, data, trusted)
    check_data(data, "data")
    if has_qualifiers(data) and estimate.spec.model in DISTRIBUTIONS:
        unmarked = with_data(estimate, data.drop_vars(QUALIFIER), False)
        return unmarked or with_data(estimate, from_qualifiers(data)[0], trusted)
    maxima = _on_own_sites(estimate, data)
    if maxima is None:
        return None
    maxima = whole_in_time(maxima, time_dim(maxima))
    fitted = with_members_in_time({"maxima": maxima}, estimate.spec.members)
    if trusted or is_fit_of(estimate, fitted["maxima"]):
        return estimate.moved(data=fitted | _further_data(estimate, fitted["maxima"]))
    return None


def _further_data(estimate: MarginEstimate, maxima: xr.DataArray) -> dict[str, xr.DataArray]:
    """The inverse of `further_variables`."""
    time = time_dim(maxima)
    found = {}
    for name in FURTHER_DATA:
        if name == OWN_COVARIATES and name in estimate.variables:
            stored = estimate.variables[name].variable
            along_time = xr.Variable((*stored.dims[:-1], time), stored.data)
            each = [along_time[..., k, :] for k in range(along_time.shape[-2])]
            found[name] = side_by_side(each, maxima)
        elif name in estimate.variables:
            stored = estimate.variables[name].variable
            like = maxima if BLOCK in stored.dims else maxima.isel({time: 0}, drop=True)
            dims = [time if dim == BLOCK else dim for dim in stored.dims]
            found[name] = like_values(like, xr.DataArray(stored.data, dims=dims), name)
    return found


def _with_series(
    estimate: MarginEstimate, sample: Exceedances, data: Any, trusted: bool
) -> MarginEstimate | None:
    # An output of the command holds only the maxima, with which such a fit stays as it is.
    if sample.is_list_of_peaks:
        if trusted and BLOCK_END in getattr(data, "coords", ()):
            return estimate
    else:
        check_data(data, "data")
        if not is_raw(data):
            return estimate if trusted else None
        data = _on_own_sites(estimate, data)
        if data is None:
            return None
    fitted = ThresholdData.of_fit(data, sample, estimate.variables).for_fit()
    known = estimate.variables["checksum"].variable
    if trusted or ThresholdData.checksum(fitted).variable.equals(known):
        return estimate.moved(data=fitted | _further_data(estimate, fitted["maxima"]))
    return None


def _on_own_sites(estimate: MarginEstimate, data: xr.DataArray) -> xr.DataArray | None:
    """The data in the order of the fit's sites, or None if its dimensions are not the fit's."""
    sites = estimate.site_labels
    time = time_dim(data)
    members = dict(map(tuple, estimate.spec.members))
    if set(data.dims) != {*sites.dims, *members, time}:
        return None
    if data.size != sites.size * data.sizes[time] * math.prod(members.values()):
        return None
    return at_sites_of(estimate, data, sites)


def _basis_of_comparison(estimate: MarginEstimate) -> dict[str, Any]:
    """What two marginal fits must share for their criteria to be comparable."""
    estimate.check_has_criterion()
    used = estimate["n"].where(estimate.variables["loglik"].notnull(), 0)
    used = used.sum(set(used.dims) - set(estimate.site_dims)).transpose(*estimate.site_dims)
    # The likelihoods of all distributions are densities of the same values.
    kind = estimate.spec.model if estimate.uses_thresholds else "maxima"
    bounds = [
        estimate.variables[name].values for name in (LOWER, UPPER) if name in estimate.variables
    ]
    return {
        "kinds of likelihood": [kind, estimate.spec.minima],
        "intervals": digest(*(np.nan_to_num(bound) for bound in bounds)),
        "treatments of zeros": digest(np.flatnonzero(estimate.zero_probability.values > 0)),
        "data or thresholds": digest(estimate.variables["checksum"].values),
        FITTED_SITES: digest(used.values.astype(int)),
    }


# A family is pickled with its fit, so these are named functions.


def _find_doubts(estimate: MarginEstimate) -> list[Doubt]:
    return estimate.find_doubts()


def _describe(estimate: MarginEstimate) -> Description:
    return estimate.describe()


def _criterion(estimate: MarginEstimate) -> tuple[str, xr.DataArray]:
    return "clic", estimate.clic()


def _for_resampling(estimate: MarginEstimate) -> MarginEstimate:
    return estimate.for_resampling()


def _scheme(estimate: MarginEstimate, block: int | str | None) -> Scheme:
    """Persistent years are resampled in runs by default, of which the record must have several."""
    if block is None and (persistence := estimate.spec.persistence):
        n_years = len(np.unique(block_years(estimate.blocks)))
        block = max(1, min(round(3 * variance_inflation(persistence)), n_years // 6))
    return whole_years(estimate, block)


def _refits(estimates: Sequence[MarginEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    (estimate,) = estimates
    return estimate.refits()


def _perturbations(estimate: MarginEstimate) -> Refits:
    return estimate.perturbations()


def _family(result: type, read: Any = _read_sites) -> Family:
    return Family(
        result=result,
        group=MARGINS_GROUP,
        read=read,
        attach=with_data,
        find_doubts=_find_doubts,
        describe=_describe,
        basis_of_comparison=_basis_of_comparison,
        criterion=_criterion,
        ranked_at_sites=None if result is PooledFit else ranked_at_sites,
        scheme=_scheme,
        for_resampling=_for_resampling,
        refits=_refits,
        interval_methods=("basic", "reflected"),
        perturbations=_perturbations,
    )


_BY_MODEL = {
    "gev": _family(GevFit),
    "point_process": _family(PointProcessFit),
    "gpd": _family(GpdFit),
}
_OTHER_DISTRIBUTION = _family(DistributionFit)
_POOLED = _family(PooledFit, read_surface)
MARGINS = (*_BY_MODEL.values(), _OTHER_DISTRIBUTION, _POOLED)
