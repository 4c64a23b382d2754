"""Tests at every site of a marginal fit."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from dxtreme.data.rounding import checked_rounding
from dxtreme.errors import InputError, check_seed, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.draws import check_draws
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.goodness import OUTPUTS, goodness_table, site_tests
from dxtreme.margins.per_site.estimation import map_data
from dxtreme.margins.sitewise import site_numbers


def site_goodness(
    estimate: MarginEstimate, n: int, level: float, seed: int | None, rounding: float | str | None
) -> xr.Dataset:
    """Kolmogorov-Smirnov tests against `n` simulated records at each site, each refitted."""
    check_draws(n, 19)
    check_share("level", level)
    sites = estimate.variables["checksum"]
    numbers = site_numbers(sites)
    outputs = dict.fromkeys(OUTPUTS, ((GROUP,), float))
    more = {"coef": estimate.site_coefficients(), "number": numbers}
    found = map_data(
        estimate,
        site_tests,
        outputs,
        more,
        n=n,
        seed=check_seed(seed),
        refit=not estimate.is_smoothed,
        rounding=checked_rounding(rounding),
    )
    return goodness_table(estimate.label_groups(xr.Dataset(found)), level, rounding)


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
