"""How a conditional fit is loaded, described, compared and resampled."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.conditional.doubts import doubts_without_data
from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.fitting.data import ConditionalData
from dxtreme.conditional.fitting.refit import refits
from dxtreme.conditional.model import ConditionalModel
from dxtreme.conditional.result import ConditionalFit
from dxtreme.data.checksum import digest
from dxtreme.inference.estimate import check_converged, stored_clic
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import Parameters, domains_of
from dxtreme.inference.resampling.schemes import Scheme
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store

# The settings that say which events were fitted, in the order of `ConditionalData.check`.
_ARGUMENTS = ("days", "quantile", "months", "max_distance", "metric", "minima")


def _read(family: Family, store: Store) -> ConditionalEstimate:
    stored = read_fit(store, family.group)
    model = ConditionalModel(**stored.settings["model"])
    return ConditionalEstimate(
        family=family,
        parameters=Parameters(domains_of(model), vars(model), stored.table),
        site_inputs=store.read(f"{family.group}/inputs"),
        **stored.fields(),
    )


def _attach(
    estimate: ConditionalEstimate, data: xr.DataArray, trusted: bool
) -> ConditionalEstimate | None:
    arguments: Any = estimate.settings | {"max_distance": estimate.max_distance}
    source = ConditionalData.check(data, *(arguments[name] for name in _ARGUMENTS))
    same = trusted or (
        np.array_equal(source.blocks.start, estimate.blocks.start)
        and source.inputs["checksum"].variable.equals(estimate.inputs["checksum"].variable)
        and np.allclose(source.sites.points, estimate.sites.points, equal_nan=True)
    )
    return replace(estimate, source=source) if same else None


def _describe(estimate: ConditionalEstimate) -> Description:
    settings = estimate.settings
    reach = f", within {estimate.max_distance:.4g} {settings['units']}".rstrip()
    n_events, loglik, clic = (estimate[name].item() for name in ("n_events", "loglik", "clic"))
    title = (
        f"Conditional fit: {n_events:,} exceedances of the {settings['quantile']:g} "
        f"quantile at {estimate.usable.sum():,} sites, blocks of {settings['days']} days"
        f"{reach if np.isfinite(estimate.max_distance) else ''}"
    )
    table = estimate.parameters.tabulate({"estimate": estimate.params, "stderr": estimate.stderr})
    caveat = "Sandwich standard errors, which take the ranks as known. The bootstrap does not."
    criteria = f"Log-likelihood {loglik:.2f}, CLIC {clic:.2f}"
    return Description(title, table, [criteria, caveat])


def _basis_of_comparison(estimate: ConditionalEstimate) -> dict[str, Any]:
    arrays = (
        estimate.inputs["checksum"].values,
        estimate.blocks.start,
        estimate.sites.points.round(6),
    )
    events = [estimate.settings[name] for name in _ARGUMENTS]
    return {"data": digest(*arrays), "blocks, thresholds or neighbourhoods": events}


def _scheme(estimate: ConditionalEstimate, block: int | str | None) -> Scheme:
    return estimate.data.resampling(block)


def _for_resampling(estimate: ConditionalEstimate) -> ConditionalEstimate:
    check_converged(estimate)
    return estimate


CONDITIONAL = Family(
    result=ConditionalFit,
    group="conditional",
    read=_read,
    attach=_attach,
    find_doubts=doubts_without_data,
    describe=_describe,
    basis_of_comparison=_basis_of_comparison,
    criterion=stored_clic,
    scheme=_scheme,
    for_resampling=_for_resampling,
    refits=refits,
    reweights=partial(refits, rerank=False),
)
