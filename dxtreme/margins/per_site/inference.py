"""Intervals and tests at every site of a marginal fit."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from dxtreme.errors import InputError, check_integer, check_seed, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.formulas.parameters import COEFFICIENT, labelled
from dxtreme.kernels import status
from dxtreme.kernels.margins.profile import profile_limits
from dxtreme.margins.doubts import watched
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import Estimator, ParetoEstimator
from dxtreme.margins.goodness import goodness_table, site_tests
from dxtreme.margins.per_site.estimation import map_evidence
from dxtreme.margins.return_levels import levels_of
from dxtreme.margins.sitewise import Arrays, site_numbers

_CASE = "_case"


def profile_interval(
    estimate: MarginEstimate, period: Any, at: dict[str, Any], confidence: float
) -> xr.DataArray:
    """Profile-likelihood limits of a return level, along ``bound``."""
    check_share("confidence", confidence)
    at, by = dict(at), estimate.settings["by"]
    level, (first, second, *_) = levels_of(estimate, period, at), estimate.parameters
    if estimate.settings["method"] != "mle" or None not in (first.fixed, second.fixed):
        raise InputError("A profile needs method='mle', and a free location or scale.")
    chosen = {by: at.pop(by)} if by in at else {}
    log_z = -xr.ufuncs.log(-xr.ufuncs.log1p(-1 / labelled("period", period)))
    log_z, design = xr.broadcast(log_z, estimate.parameters.design_at(at), exclude=[COEFFICIENT])
    if set(log_z.dims) & set(estimate.site_dims):
        raise InputError("period and the covariates cannot change from site to site here.")
    counts = estimate.by_group(estimate.blocks_per_year(estimate["status"])).values.ravel()
    more = {k: estimate.by_group(estimate.variables[k]) for k in ("covariance", "status")}
    limits = map_evidence(
        estimate,
        _limits,
        {"limits": ((GROUP, _CASE, "bound"), float)},
        estimate.estimates_by_group() | more,
        {_CASE: log_z.size, "bound": 2},
        design=design.transpose(*log_z.dims, ...).values.reshape(log_z.size, -1),
        log_z=log_z.values.ravel() + np.log(counts)[:, None],
        critical=ndtri(0.5 + confidence / 2) ** 2,
    )["limits"]
    cases = xr.DataArray(np.arange(log_z.size).reshape(log_z.shape), log_z.coords, log_z.dims)
    limits = estimate.label_groups(limits).sel(chosen).isel({_CASE: cases})
    limits = -limits.isel(bound=[1, 0]) if estimate.settings["minima"] else limits
    limits = limits.transpose(*level.dims, "bound").assign_coords(bound=["lower", "upper"])
    return watched(limits, estimate).rename(level.name).assign_attrs(level.attrs)


def site_goodness(estimate: MarginEstimate, n: int, level: float, seed: int | None) -> xr.Dataset:
    """Kolmogorov-Smirnov tests against `n` simulated records at each site, each refitted."""
    check_integer("n", n, 19)
    check_share("level", level)
    sites = estimate.variables["checksum"]
    numbers = site_numbers(sites)
    outputs = dict.fromkeys(("statistic", "pvalue"), ((GROUP,), float))
    more = {"coef": estimate.site_coefficients(), "number": numbers}
    found = map_evidence(
        estimate, site_tests, outputs, more, n=n, seed=check_seed(seed), refit=True
    )
    return goodness_table(estimate.label_groups(xr.Dataset(found)), level)


def term_significance(
    estimate: MarginEstimate, parameter: str, term: str, level: float
) -> xr.Dataset:
    """Wald tests of one coefficient at every site, with control of false discoveries."""
    if f"{parameter}: {term}" not in estimate.parameters.labels:
        terms = ", ".join(label for label in estimate.parameters.labels if ": " in label)
        raise InputError(f"{parameter} has no term {term!r}. The fit has: {terms or 'none'}.")
    value, error = (
        each[f"{parameter}_coef"].sel({f"{parameter}_term": term}, drop=True)
        for each in (estimate.params, estimate.stderr)
    )
    table = xr.Dataset({"estimate": value, "z": value / error}).compute()
    table["pvalue"] = table["z"].copy(data=2 * ndtr(-np.abs(table["z"].values)))
    return table.assign(false_discovery(table["pvalue"], level).data_vars)


def _limits(
    data: Arrays, estimator: Estimator, design: np.ndarray, log_z: np.ndarray, critical: float
) -> dict[str, np.ndarray]:
    model, rows, results = estimator.model, estimator.rows(data), []
    own, fixed, offset = (
        np.isin(model.owner, estimator.in_likelihood),
        model.fixed[:3],
        np.zeros(()),
    )
    if isinstance(estimator, ParetoEstimator):
        log_z, offset = log_z[:, None] + data["coef"][:, :, 0], data["coef"][:, :, -1]
        rows, fixed = (
            rows._replace(y=rows.y - offset, exposure=0 * rows.exposure),
            np.r_[0, fixed[1:]],
        )
    for k, member in enumerate(model.membership):
        to_user = estimator.bases[k][1][own][:, own]
        back = np.linalg.inv(to_user)
        spreads = (
            back @ data[name][:, k][:, own][:, :, own] @ back.T for name in ("bread", "covariance")
        )
        count = np.maximum((rows.density * member[rows.block]).sum(axis=1), 1)
        prior = (data["status"][:, k] == status.PENALISED) / count
        sites = *rows, data["coef"][:, k, own] @ back.T, *spreads, prior
        shared = member, estimator.design(k)[own], model.owner[own], fixed, critical
        limits = profile_limits(
            *(x[:, None] for x in sites), design[:, own] @ to_user, log_z[k], *shared
        )
        results.append(np.stack([limit + offset for limit in limits], axis=-1))
    return {"limits": np.stack(results, axis=1)}
