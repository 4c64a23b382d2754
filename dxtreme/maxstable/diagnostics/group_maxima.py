"""A check of a fit beyond pairs, by the maxima of groups of sites (Shang et al., 6.2)."""

import functools

import numpy as np
import xarray as xr

from dxtreme.errors import InputError, check_share
from dxtreme.inference.draws import check_draws
from dxtreme.inference.resampling.envelopes import qq_envelope
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
)
from dxtreme.maxstable.fitting.data import align, label_numbers
from dxtreme.maxstable.simulation.exact import Simulator
from dxtreme.maxstable.simulation.fitted_field import (
    described_sites,
    natural_by_block,
)


def group_maxima_check(
    estimate: PairwiseEstimate,
    groups: xr.DataArray | None,
    n: int,
    confidence: float,
    seed: int | None,
) -> xr.Dataset:
    """QQ envelopes of each group's maximum, from `n` simulated records with the same gaps."""
    check_draws(n, 20, len(estimate.blocks))
    check_share("confidence", confidence)
    sites, log_z, usable = estimate.sites, estimate.field.log_z, described_sites(estimate)
    given = xr.DataArray("all") if groups is None else align("groups", groups, log_z, sites.dims)
    numbers, labels = label_numbers(sites.flatten(given))
    natural = {
        k: np.repeat(v, n) if np.ndim(v) else v for k, v in natural_by_block(estimate).items()
    }
    checks = []
    for k, label in enumerate(labels.tolist()):
        if not len(chosen := usable[numbers[usable] == k]):
            raise InputError(f"The group {label!r} has no site that the fit uses.")
        total = n * len(estimate.blocks)
        simulator = Simulator.of(estimate.model, natural, sites, chosen, total, seed)
        values = sites.series(log_z, chosen).T
        finish = functools.partial(_group_maximum, present=~np.isnan(values), repeats=n)
        records = simulator.run(finish).reshape(-1, n).T
        checks.append(qq_envelope(np.fmax.reduce(values, axis=1), records, confidence))
    return xr.concat(checks, xr.Variable("group", labels), data_vars="all", join="outer")


def _group_maximum(
    numbers: np.ndarray, log_z: np.ndarray, events: np.ndarray, present: np.ndarray, repeats: int
) -> np.ndarray:
    return np.fmax.reduce(np.where(present[numbers // repeats], log_z, np.nan), axis=1)
