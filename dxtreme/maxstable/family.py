"""How a max-stable fit is loaded, matched with its data, described, compared and resampled."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.checksum import digest
from dxtreme.data.time.blocking import is_raw
from dxtreme.inference.estimate import check_converged, stored_clic
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import Parameters, domains_of
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.families import read_margins, with_data
from dxtreme.maxstable.diagnostics.doubts import maxstable_doubts
from dxtreme.maxstable.estimate import DEPENDENCE, PairwiseEstimate, PairwiseSpec
from dxtreme.maxstable.fitting.data import PairwiseData
from dxtreme.maxstable.fitting.replicates import pairwise_perturbations, pairwise_refits
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.maxstable.storms.source import MaxStableSource

# The arguments of a fit that are arrays, and are kept with its inputs.
_EXTRAS = ("where", "weights", "regions")


SANDWICH_CAVEAT = (
    "Standard errors and CLIC take the margins as known. Koh et al. find that such 95% intervals "
    "cover 39% to 61% of the time: use the bootstrap."
)


def read_pairwise(family: Family, store: Store) -> PairwiseEstimate:
    """The estimate in a store, with its margins and without its data."""
    stored = read_fit(store, family.group)
    settings = stored.settings
    if "n_outside" in settings:  # Format 1 kept it among the settings.
        stored.variables["n_outside"] = settings.pop("n_outside")
    spec = PairwiseSpec.from_settings(settings)
    return PairwiseEstimate(
        family=family,
        parameters=Parameters(domains_of(spec.model), vars(spec.model), stored.table),
        site_inputs=store.read(f"{family.group}/inputs"),
        first_step=read_margins(store) if spec.margins in ("gev", "given") else None,
        **stored.fields(),
    )


def with_maxima(
    estimate: PairwiseEstimate, data: xr.DataArray, trusted: bool
) -> PairwiseEstimate | None:
    """A loaded estimate and its margins with their input, or None if `data` is not that."""
    margins = estimate.margins
    if margins and margins.uses_thresholds and is_raw(data):
        margins = with_data(margins, data, trusted)
        if margins is None:
            return None
        data = margins.data_for("This")["maxima"]
    extras = {name: estimate.inputs[name] for name in _EXTRAS if name in estimate.inputs}
    request = with_margins(estimate, margins).on_its_scale(_own_part(estimate, data), **extras)
    if not trusted and not request.matches(estimate.inputs["checksum"], estimate.blocks):
        return None
    if margins and not margins.uses_thresholds:
        # The margins were fitted to the plain maxima, or to a larger set of sites. Those of a joint
        # fit may also have been fitted to the masked maxima.
        candidates = [request.margin_data(), data]
        if estimate.spec.joint:
            candidates.insert(0, request.masked(request.margin_data()))
        margins = _with_first_match(margins, candidates, trusted)
    return with_margins(estimate.moved(source=request), margins)


def _with_first_match(
    margins: MarginEstimate, candidates: list[xr.DataArray], trusted: bool
) -> MarginEstimate:
    """The margins with the first of these that they were fitted to, or as they are."""
    for maxima in candidates:
        attached = with_data(margins, maxima, trusted)
        if attached is not None:
            return attached
    return margins


def with_margins(estimate: PairwiseEstimate, margins: MarginEstimate | None) -> PairwiseEstimate:
    """A loaded estimate with another copy of its own margins, such as one that has its data."""
    source = estimate.source
    if isinstance(source, PairwiseData) and isinstance(source.margins, MarginEstimate) and margins:
        source = replace(source, margins=margins)
    return estimate.moved(first_step=margins, source=source)


def for_resampling(estimate: PairwiseEstimate) -> PairwiseEstimate:
    """Refuse an estimate without data, or whose margins come from other blocks."""
    field = estimate.field
    if not estimate.spec.joint:  # A joint fit made its margins from its own maxima.
        field.check_same_data()
    check_converged(estimate)
    return estimate


def basis_of_comparison(estimate: PairwiseEstimate) -> dict[str, Any]:
    """What two pairwise fits must share for their criteria to be comparable."""
    inputs = estimate.inputs
    spec = estimate.spec

    def as_text(name: str) -> str:
        return repr(inputs[name].values.tolist() if name in inputs else None)

    mask = None
    if "where" in inputs and not inputs["where"].all():
        mask = digest(inputs["where"].values)
    if spec.joint:
        margins = None  # They are part of the model that is compared.
    elif estimate.margins:
        margins = estimate.margins.recipe
    else:
        margins = [spec.margins, spec.by, spec.minima]
    positions = estimate.sites.points.round(6)
    return {
        "masks": mask,
        "data": digest(inputs["checksum"].values, estimate.blocks.start, positions),
        "kinds of likelihood": spec.joint,
        "margins": margins,
        "pairs": [estimate.variables["n_pairs"].values.tolist(), as_text("regions")],
        "weights": as_text("weights"),
    }


def _own_part(estimate: PairwiseEstimate, data: xr.DataArray) -> xr.DataArray:
    """This fit's sites and times, out of larger data to which its margins were fitted."""
    if estimate.spec.margins != "given":
        return data
    coords = estimate.inputs.coords
    labels = {
        dim: coords[dim].variable
        for dim in data.indexes
        if dim in coords and coords[dim].size < data.sizes[dim]
    }
    try:
        return data.sel(labels)
    except KeyError:
        return data


def stderr_note(estimate: PairwiseEstimate) -> str:
    """A sentence on how the standard errors were computed, and what they leave out."""
    if estimate.spec.stderr is None:
        return "No standard errors were asked for."
    if estimate.spec.stderr == "godambe":
        return "Godambe standard errors, which allow for the margins. CLIC takes them as known."
    if estimate.errors_allow_for_margins:
        return "Sandwich standard errors."
    return SANDWICH_CAVEAT


def _title(estimate: PairwiseEstimate) -> str:
    spec = estimate.spec
    n_pairs = int(estimate.variables["n_pairs"].sum())
    reach = "(all)"
    if np.isfinite(estimate.max_distance):
        reach = f"within {estimate.max_distance:.4g} {spec.units}".rstrip()
    margins = estimate.margins.spec.model if estimate.margins else spec.margins
    title = (
        f"{spec.model_name} fit: {n_pairs:,} pairs {reach}, {len(estimate.blocks)} times, "
        f"margins {margins}"
    )
    if spec.joint:
        return f"{title}, fitted jointly"
    return title


def _describe(estimate: PairwiseEstimate) -> Description:
    if REGION in estimate.variables.dims:
        labels = estimate.variables[REGION].values
        by_region = {str(label): estimate.params.sel({REGION: label}) for label in labels}
        table = estimate.parameters.tabulate(by_region).T.rename_axis(REGION)
        return Description(_title(estimate), table, [])
    columns = {"estimate": estimate.params}
    if estimate.spec.stderr:
        columns["stderr"] = estimate.stderr
    table = estimate.parameters.tabulate(columns)
    criteria = f"Log-likelihood {float(estimate['loglik']):.2f}, CLIC {float(estimate['clic']):.2f}"
    return Description(_title(estimate), table, [criteria, stderr_note(estimate)])


def _shares_margins(estimate: PairwiseEstimate) -> bool:
    return not estimate.spec.joint


MAXSTABLE = Family(
    result=MaxStableFit,
    group=DEPENDENCE,
    read=read_pairwise,
    attach=with_maxima,
    find_doubts=maxstable_doubts,
    describe=_describe,
    basis_of_comparison=basis_of_comparison,
    criterion=stored_clic,
    for_resampling=for_resampling,
    refits=pairwise_refits,
    share_refits=_shares_margins,
    perturbations=pairwise_perturbations,
    storm_source=MaxStableSource,
)
