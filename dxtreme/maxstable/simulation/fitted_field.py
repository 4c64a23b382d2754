"""Simulating a fitted max-stable field at its own sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.errors import InputError
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.margins.distributions.zeros import from_log_frechet
from dxtreme.margins.estimate import LAW, MarginEstimate
from dxtreme.margins.frechet import at_sites_of, to_data_scale
from dxtreme.maxstable.estimate import PairwiseEstimate, check_one_region
from dxtreme.maxstable.simulation.exact import Simulator, keep_fields


def simulate_fit(
    estimate: PairwiseEstimate, n: int | None, seed: int | None, frechet: bool, at: dict[str, Any]
) -> xr.DataArray:
    """`n` fields at given covariates, or without `n` a record like the fitted one."""
    margins = (
        None if frechet or estimate.settings["margins"] == "frechet" else fitted_margins(estimate)
    )
    if n is None:
        if at:
            raise InputError(
                "A record has its own covariates. To simulate at other values, also give n."
            )
        log_z = _draw(estimate, natural_by_block(estimate), len(estimate.blocks), seed)
        time = time_dim(estimate.inputs)
        stamps = {k: c.variable for k, c in estimate.inputs.coords.items() if time in c.dims}
        log_z = log_z.drop_vars("time").rename(time=time).assign_coords(stamps)
        result = to_data_scale(margins, log_z) if margins else xr.ufuncs.exp(log_z)
    else:
        check_draws(n, 1, len(estimate.sites))
        if any(np.ndim(value) for value in at.values()):
            raise InputError("Give one value for each covariate here, not a list.")
        natural, gev = both_at(estimate, at, margins)
        parameters = {str(name): value.values for name, value in natural.items()}
        log_z = _draw(estimate, parameters, n, seed_at(seed, at))
        result = xr.ufuncs.exp(log_z)
        if margins:
            result = margins.sign * xr.apply_ufunc(from_log_frechet, log_z, *gev, margins.sign)
            result = result.assign_coords(log_z.coords)
    units = margins.spec.units if margins else "1"
    attrs = {"long_name": "simulated from a fit"} | ({"units": units} if units else {})
    return result.rename("simulated").drop_attrs(deep=False).assign_attrs(attrs)


def described_sites(estimate: PairwiseEstimate) -> np.ndarray:
    """The numbers of the sites that the one model of a fit or of a region describes."""
    check_one_region(estimate)
    if (
        estimate.parameters.coefficients(estimate.params).isnull().all()
        and estimate.parameters.size
    ):
        raise InputError("This region has no pairs, and so no model.")
    usable = estimate.inputs["usable"]
    if REGION in estimate.variables.coords:
        usable = usable & (estimate.inputs["regions"] == estimate.variables[REGION].item())
    return np.flatnonzero(estimate.sites.flatten(usable))


def fitted_margins(estimate: PairwiseEstimate) -> MarginEstimate:
    """The marginal estimate, or an error that says how to get one."""
    if estimate.margins is None:
        raise InputError(
            "This fit has no marginal model, so it knows only the Frechet scale. "
            "Fit it with margins='gev', or for simulation pass frechet=True."
        )
    return estimate.margins


def natural_by_block(
    estimate: PairwiseEstimate, table: pd.DataFrame | None = None
) -> dict[str, np.ndarray]:
    """The dependence parameters in each block: the fit's own, or the rows of `table`."""
    check_one_region(estimate)
    table = estimate.parameters.table if table is None else table
    at = {k: xr.DataArray(table[k].to_numpy(), dims="block") for k in estimate.parameters.variables}
    return {str(name): value.values for name, value in estimate.at(at).items()}


def both_at(
    estimate: PairwiseEstimate, at: dict[str, Any], margins: MarginEstimate | None
) -> tuple[xr.Dataset, list[xr.DataArray]]:
    """The dependence parameters, and the `LAW` of each site, at given covariates."""
    check_one_region(estimate)
    own, theirs = set(estimate.covariates), set()
    if estimate.margins:
        theirs = {*estimate.margins.covariates, estimate.margins.spec.by} - {None}
    natural = estimate.at({k: v for k, v in at.items() if k in own or k not in theirs})
    if margins is None:
        return natural, []
    if (by := margins.spec.by) and by not in at:
        raise InputError(f"The margins differ by {by}. Pass {by}= as well.")
    gev = margins.law_at({k: v for k, v in at.items() if k in theirs}).compute()
    here = estimate.inputs["checksum"]
    maps = (at_sites_of(margins, gev[k], here).reset_coords(drop=True) for k in LAW)
    return natural, [values.broadcast_like(here) for values in maps]


def _draw(
    estimate: PairwiseEstimate, natural: Mapping[str, Any], n: int, seed: int | None
) -> xr.DataArray:
    sites, chosen = estimate.sites, described_sites(estimate)
    simulator = Simulator.of(estimate.model, natural, sites, chosen, n, seed)
    log_z = np.full((n, len(sites)), np.nan)
    log_z[:, chosen] = simulator.run(keep_fields)
    coords = {**estimate.inputs["checksum"].coords, "time": np.arange(n)}
    return xr.DataArray(log_z.reshape(n, *sites.shape), coords, ("time", *sites.dims))
