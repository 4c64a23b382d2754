"""How a trend surface is loaded, described, compared and resampled."""

from dxtreme.inference.estimate import check_converged, stored_clic
from dxtreme.inference.family import Description, Family
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.margins.estimate import MARGINS_GROUP
from dxtreme.margins.identity import basis_of_comparison, check_not_joint, with_data
from dxtreme.margins.pooling.checks import pooled_doubts
from dxtreme.margins.pooling.estimate import PLACES, PooledEstimate
from dxtreme.margins.pooling.refits import surface_perturbations, surface_refits
from dxtreme.margins.pooling.result import PooledFit
from dxtreme.margins.spec import Spec


def _read(family: Family, store: Store) -> PooledEstimate:
    stored = read_fit(store, family.group)
    places = stored.variables["n"] > 0
    spec = Spec.from_settings(stored.settings)
    estimate = PooledEstimate.on(places, stored.table, spec, family=family, **stored.findings())
    if store.has(moved := f"{family.group}/{PLACES}"):
        estimate = estimate.moved(places=store.read(moved)[PLACES].compute().rename(None))
    return estimate.moved(variables=estimate.in_data_units(stored.variables))  # Format 1 has none.


def _for_resampling(estimate: PooledEstimate) -> PooledEstimate:
    check_converged(estimate)
    check_not_joint(estimate)
    return estimate


def _describe(estimate: PooledEstimate) -> Description:
    kind, sites = "point-process" if estimate.uses_thresholds else "GEV", estimate.has_data.sum()
    title = f"Pooled {kind} fit to {len(estimate.blocks)} blocks at {int(sites):,} sites"
    table = estimate.parameters.tabulate({"estimate": estimate.params, "stderr": estimate.stderr})
    criteria = f"Log-likelihood {float(estimate['loglik']):.2f}, CLIC {float(estimate['clic']):.2f}"
    errors = "Standard errors are sandwich estimates over blocks."
    return Description(title, table, [criteria, errors])


POOLED = Family(
    result=PooledFit,
    group=MARGINS_GROUP,
    read=_read,
    attach=with_data,
    find_doubts=pooled_doubts,
    describe=_describe,
    basis_of_comparison=basis_of_comparison,
    criterion=stored_clic,
    for_resampling=_for_resampling,
    refits=surface_refits,
    interval_methods=("basic", "reflected"),
    perturbations=surface_perturbations,
)
