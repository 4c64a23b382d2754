"""The members of an ensemble as one sample, with the year as the unit of its errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import split_like
from dxtreme.data.time.members import Members, Sizes, member_sizes, stacked
from dxtreme.errors import InputError

_MIN_YEARS = 3


def checked_members(data: xr.DataArray, members: Members | None) -> Sizes:
    """The names and sizes of the dimensions that the argument `members` names, if any."""
    if members is None:
        return []
    return member_sizes(data, members)


def check_enough_years(year: np.ndarray) -> None:
    """Refuse an ensemble whose errors cannot be taken by year, given the year of each block."""
    n_years = len(np.unique(year))
    if n_years < _MIN_YEARS:
        raise InputError(
            f"With members=, errors rest on how the years differ, and there are only {n_years}. If "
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
