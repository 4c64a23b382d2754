"""What all fits at every site give the shared machinery."""

import functools
from collections.abc import Sequence

import numpy as np
import xarray as xr

from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.resampling.batches import Refits
from dxtreme.inference.resampling.schemes import Scheme
from dxtreme.inference.stored import read_fit
from dxtreme.inference.summaries import spread_over_sites
from dxtreme.io.store import Store
from dxtreme.margins.doubts import site_doubts
from dxtreme.margins.estimate import BREAD, MARGINS_GROUP, MarginEstimate
from dxtreme.margins.identity import basis_of_comparison, check_not_joint, with_data
from dxtreme.margins.per_site.estimation import site_clic
from dxtreme.margins.per_site.refits import site_perturbations, site_refits
from dxtreme.margins.site_status import tally
from dxtreme.margins.smoothing.refits import smoothed_refits
from dxtreme.margins.smoothing.settings import smoothing_note
from dxtreme.margins.spec import Spec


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
