"""Fitting the members of an ensemble as one sample, with the year as the unit of its errors."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import split_like
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.members import Members, Sizes, member_sizes, stacked
from dxtreme.errors import InputError
from dxtreme.inference.estimate import FREEDOM
from dxtreme.inference.optimisation.tabulation import fewest_degrees
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.sitewise import Arrays

_MIN_YEARS = 3


def checked_members(data: xr.DataArray, members: Members | None) -> Sizes:
    """The names and sizes of the dimensions that the argument `members` names, if any."""
    return [] if members is None else member_sizes(data, members)


def check_ensemble(blocks: Blocks, pooled: bool) -> None:
    """Refuse an ensemble whose errors cannot be taken by year."""
    if pooled:
        raise InputError(
            "pooled=True already fits one surface to all dimensions but time, with errors by "
            "block. Leave out members=, or leave out pooled= for a fit at each site.",
            advises=["pooled", "members"],
        )
    if (years := len(set((blocks.start - blocks.start.min()) // 12))) < _MIN_YEARS:
        raise InputError(
            f"With members=, errors rest on how the years differ, and there are only {years}. If "
            "the members are independent runs of one year, select that year, drop the labels of "
            "the members, rename their dimension to 'year', and leave out members=.",
            advises=["members"],
        )


def with_members_in_time(arrays: Mapping[str, xr.DataArray], sizes: Sizes) -> dict[str, Any]:
    """Arrays along time, members and sites, each `stacked` and in the same chunks."""
    if not sizes:
        return dict(arrays)
    first = next(iter(arrays.values()))
    if first.chunks is not None:
        arrays = split_like(arrays, first, (time_dim(first), *(name for name, _ in sizes)))
    return {name: stacked(array, sizes) for name, array in arrays.items()}


def by_year(values: np.ndarray, year: np.ndarray) -> np.ndarray:
    """Sums within each year, from (site, time, coefficient) to (site, year, coefficient)."""
    return (np.unique(year)[:, None] == year).astype(float) @ values


def with_errors_by_year(
    fit_chunk: Callable[..., Arrays], year: np.ndarray, data: Arrays, estimator: Estimator
) -> Arrays:
    """The results of `fit_chunk(data, estimator)`, with a sandwich over years as the covariance.

    Members of one year share its sea temperatures, so their influences are summed before they are
    squared (Liang and Zeger 1986). Each term of the longest formula takes one degree of freedom.
    """
    found, model = fit_chunk(data, estimator), estimator.model
    influence = estimator.influence({**data, "coef": found["coef"], "bread": found["bread"]})
    terms, covariances, freedom = np.bincount(model.owner).max(), [], []
    for group in model.groups:
        sums = by_year(influence[:, group.times], year[group.times])
        years = np.count_nonzero(sums.any(axis=2), axis=1)
        factor = years / np.where(years > terms, years - terms, np.nan)
        covariances.append(sums.mT @ sums * factor[:, None, None])
        freedom.append(fewest_degrees(sums))
    covariance = np.stack(covariances, axis=1) + 0 * found["bread"]
    stderr = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    return {**found, "covariance": covariance, "stderr": stderr, FREEDOM: np.stack(freedom, 1)}
