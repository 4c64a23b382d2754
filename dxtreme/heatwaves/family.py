"""How a heat-wave fit is loaded, described, compared and resampled."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.checksum import digest, site_checksums
from dxtreme.data.daily import Daily
from dxtreme.data.maxima import whole_in_time
from dxtreme.errors import InputError
from dxtreme.heatwaves.doubts import heatwave_doubts
from dxtreme.heatwaves.estimate import HeatwaveEstimate
from dxtreme.heatwaves.fitting.pairwise import refits
from dxtreme.heatwaves.model import HeatwaveModel
from dxtreme.heatwaves.posterior import chain_diagnostic, deviance
from dxtreme.heatwaves.result import HeatwaveFit
from dxtreme.inference.estimate import stored_clic
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import Parameters, domains_of
from dxtreme.inference.results import spread_over_sites
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.margins.checks.statuses import tally


def _read(family: Family, store: Store) -> HeatwaveEstimate:
    stored = read_fit(store, family.group)
    model, sampled = HeatwaveModel(**stored.settings["model"]), stored.settings["method"] == "mcmc"
    return HeatwaveEstimate(
        family=family,
        parameters=Parameters(domains_of(model), vars(model), stored.table),
        sample=store.read(f"{family.group}/posterior").compute() if sampled else None,
        **stored.fields(),
    )


def _attach(
    estimate: HeatwaveEstimate, data: xr.DataArray, trusted: bool
) -> HeatwaveEstimate | None:
    daily, known = Daily.of(data, estimate.settings["months"]), estimate["checksum"]
    same = trusted or (
        np.array_equal(daily.season, estimate.blocks.start)
        and site_checksums(whole_in_time(daily.series, daily.time), daily.time).variable.equals(
            known.variable
        )
    )
    return dataclasses.replace(estimate, source=daily) if same else None


def _describe(estimate: HeatwaveEstimate) -> Description:
    settings, code = estimate.settings, estimate["status"]
    sizes = ", ".join(f"{dim}: {n}" for dim, n in code.sizes.items())
    title = (
        f"Heat-wave fit ({settings['method']}, {settings['model']['weights']} weights) to "
        f"{len(set(estimate.blocks.start))} seasons{f' at ({sizes})' if sizes else ''}"
    )
    if estimate.is_lazy:
        return Description(title, None, ["Lazy: call .compute() to see the estimates."])
    notes = [f"Status: {tally(code)}"]
    if code.ndim:
        return Description(title, spread_over_sites(estimate), notes)
    columns = {"estimate": estimate.params, "stderr": estimate.stderr}
    if estimate.sample is not None:
        columns |= {kind: chain_diagnostic(estimate, kind) for kind in ("r_hat", "ess")}
        notes.append(
            f"Posterior medians and deviations. Mean deviance {float(deviance(estimate)):.1f}"
        )
    return Description(title, estimate.parameters.tabulate(columns), notes)


def _basis_of_comparison(estimate: HeatwaveEstimate) -> dict[str, Any]:
    fitted, method = estimate.in_memory.variables, estimate.settings["method"]
    return {
        "methods": [
            method,
            estimate.settings["minima"],
            method == "mcmc" or estimate.settings["max_lag"],
        ],
        "data or thresholds": digest(fitted["checksum"].values, fitted["threshold"].values),
        "sites that have a fit": digest(fitted["loglik"].notnull().values),
    }


def _criterion(estimate: HeatwaveEstimate) -> tuple[str, Any]:
    return stored_clic(estimate) if estimate.sample is None else ("deviance", deviance(estimate))


def _for_resampling(estimate: HeatwaveEstimate) -> HeatwaveEstimate:
    if estimate.settings["method"] == "mcmc":
        raise InputError("A fit by MCMC has its own uncertainty: use its .intervals().")
    estimate.daily  # noqa: B018  (raises if the data is absent)
    return estimate.in_memory.announced()


HEATWAVES = Family(
    result=HeatwaveFit,
    group="heatwaves",
    read=_read,
    attach=_attach,
    find_doubts=heatwave_doubts,
    describe=_describe,
    basis_of_comparison=_basis_of_comparison,
    criterion=_criterion,
    for_resampling=_for_resampling,
    refits=refits,
    interval_methods=("reflected", "reflected"),
)
