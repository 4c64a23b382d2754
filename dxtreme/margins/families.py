"""Which data a marginal fit was made from, for loading it and for comparing it with others."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import BLOCK_END, check_data, time_dim
from dxtreme.data.checksum import digest
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.blocking import is_raw
from dxtreme.errors import InputError
from dxtreme.inference.estimate import check_converged, stored_clic
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.inference.results import spread_over_sites
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.margins.checks.doubts import site_doubts
from dxtreme.margins.checks.statuses import tally
from dxtreme.margins.estimate import BREAD, MARGINS_GROUP, MarginEstimate, Observations
from dxtreme.margins.frechet import at_sites_of, is_fit_of
from dxtreme.margins.members import with_members_in_time
from dxtreme.margins.results import GevFit, GpdFit, PointProcessFit, PooledFit
from dxtreme.margins.site_by_site import (
    GevEstimate,
    GpdEstimate,
    PointProcessEstimate,
    site_clic,
    site_perturbations,
    site_refits,
)
from dxtreme.margins.smoothing.choice import smoothing_note
from dxtreme.margins.smoothing.smoother import smoothed_refits, smoothed_step
from dxtreme.margins.spec import Spec
from dxtreme.margins.surfaces.estimate import PLACES, PooledEstimate
from dxtreme.margins.surfaces.fit import (
    pooled_doubts,
    refitted_coefficients,
    surface_perturbations,
    surface_refits,
)
from dxtreme.margins.surfaces.likelihood import SurfaceStep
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


def site_family(result: type, kind: type[MarginEstimate]) -> Family:
    """The family whose public class is `result`, and whose estimates are of this `kind`."""
    return Family(
        result=result,
        group=MARGINS_GROUP,
        read=functools.partial(_read, kind),
        attach=with_data,
        find_doubts=site_doubts,
        describe=_describe,
        basis_of_comparison=basis_of_comparison,
        criterion=_criterion,
        for_resampling=_for_resampling,
        refits=_refits,
        interval_methods=("basic", "reflected"),
        perturbations=site_perturbations,
    )


def _read(kind: type[MarginEstimate], family: Family, store: Store) -> MarginEstimate:
    stored = read_fit(store, family.group)
    spec = Spec.from_settings(stored.settings)
    parameters = Parameters(kind.domains_for(spec), spec.parameters, stored.table)
    return kind(family=family, spec=spec, parameters=parameters, **stored.findings())


def _criterion(estimate: MarginEstimate) -> tuple[str, xr.DataArray]:
    return "clic", site_clic(estimate)


def _refits(estimates: Sequence[MarginEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    return smoothed_refits(estimates[0]) if estimates[0].is_smoothed else site_refits(estimates[0])


def _for_resampling(estimate: MarginEstimate) -> MarginEstimate:
    estimate.data_for("The bootstrap")
    check_not_joint(estimate)
    return estimate.persisted_with()[0].announced()


def _describe(estimate: MarginEstimate) -> Description:
    what = "blocks" if estimate.uses_thresholds else "maxima"
    what += " (negated, for minima)" if estimate.spec.minima else ""
    sizes = ", ".join(f"{dim}: {size}" for dim, size in estimate["status"].sizes.items())
    count = estimate.observed_blocks().sum()
    title = f"{estimate.title} fit ({estimate.spec.estimation}) to {count} {what}"
    title += f" at ({sizes})" if sizes else ""
    if estimate["status"].chunks is not None:
        return Description(title, None, ["Lazy: call .compute() to see the estimates."])
    notes = [f"Status: {tally(estimate['status'])}"]
    if estimate.is_smoothed:
        notes.append(smoothing_note(estimate))
    elif BREAD in estimate.variables:
        unit = "years" if estimate.spec.members else "blocks"
        notes.append(f"Standard errors are sandwich estimates over {unit}.")
    if estimate["status"].ndim:
        return Description(title, spread_over_sites(estimate), notes)
    columns = {"estimate": estimate.params, "stderr": estimate.stderr}
    return Description(title, estimate.parameters.tabulate(columns), notes)


def _read_surface(family: Family, store: Store) -> PooledEstimate:
    stored = read_fit(store, family.group)
    places = stored.variables["n"] > 0
    spec = Spec.from_settings(stored.settings)
    estimate = PooledEstimate.on(places, stored.table, spec, family=family, **stored.findings())
    if store.has(moved := f"{family.group}/{PLACES}"):
        estimate = estimate.moved(places=store.read(moved)[PLACES].compute().rename(None))
    return estimate.moved(variables=estimate.in_data_units(stored.variables))  # Format 1 has none.


def _for_resampling_surface(estimate: PooledEstimate) -> PooledEstimate:
    check_converged(estimate)
    check_not_joint(estimate)
    return estimate


def _describe_surface(estimate: PooledEstimate) -> Description:
    kind, sites = "point-process" if estimate.uses_thresholds else "GEV", estimate.has_data.sum()
    title = f"Pooled {kind} fit to {len(estimate.blocks)} blocks at {int(sites):,} sites"
    table = estimate.parameters.tabulate({"estimate": estimate.params, "stderr": estimate.stderr})
    criteria = f"Log-likelihood {float(estimate['loglik']):.2f}, CLIC {float(estimate['clic']):.2f}"
    errors = "Standard errors are sandwich estimates over blocks."
    return Description(title, table, [criteria, errors])


POOLED = Family(
    result=PooledFit,
    group=MARGINS_GROUP,
    read=_read_surface,
    attach=with_data,
    find_doubts=pooled_doubts,
    describe=_describe_surface,
    basis_of_comparison=basis_of_comparison,
    criterion=stored_clic,
    for_resampling=_for_resampling_surface,
    refits=surface_refits,
    interval_methods=("basic", "reflected"),
    perturbations=surface_perturbations,
)


GEV = site_family(GevFit, GevEstimate)
POINT_PROCESS = site_family(PointProcessFit, PointProcessEstimate)
GPD = site_family(GpdFit, GpdEstimate)
MARGINS = (GEV, POINT_PROCESS, GPD, POOLED)


def read_margins(store: Store) -> MarginEstimate:
    """The marginal estimate of a store, whatever its family."""
    kind = store.require(MARGINS_GROUP)["kind"]
    (family,) = (each for each in MARGINS if each.name == kind)
    return family.read(family, store)


def first_step(margins: MarginEstimate, weights: np.ndarray | None) -> tuple[Any, Observations]:
    """The `Estimator` that a fit of dependence rests on, and what it needs at each site.

    With `weights` it will refit those resamples, and without it will give its influence.
    """
    if isinstance(margins, PooledEstimate):
        refits = {} if weights is None else refitted_coefficients(margins, weights)
        step = SurfaceStep(margins.model(), margins["influence"].values, refits)
        return step, {"factor": margins.factor, "coef": margins.site_coefficients()}
    if margins.is_smoothed:
        assert weights is not None
        return smoothed_step(margins, weights)
    known = margins.estimates_by_group() if weights is None else {}
    # A GEV needs only the maxima, which the dependence brings itself.
    exceedances = margins.data_for("This") if margins.uses_thresholds else {}
    return margins.estimator(), exceedances | known
