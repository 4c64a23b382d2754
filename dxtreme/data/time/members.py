"""The members of an ensemble, laid along the time axis as further samples of each block.

A stacked array has a dimension "time" without labels of its own. Along it each block stands once
for every member, and the coordinate `STAMP` repeats the block's label.

Members may date the same blocks on different days: one model stamps its year 31 December, another
30 December and a third 1 January. Joined by their labels, they have an axis with several stamps a
year, and each member has a value at one of them. Those stamps are merged first.
"""

import functools
import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import BLOCK_END, find_coordinate, time_dim
from dxtreme.data.time.forecasts import attrs_as_members
from dxtreme.data.time.months import first_months, month_number, month_starts
from dxtreme.data.time.spacing import RESAMPLED, Spacing, names_its_years, spacing_of
from dxtreme.errors import InputError

STAMP = "block_of_member"
#: One dimension, or several.
Members = Hashable | Iterable[Hashable]
#: The name and the size of each, in the order in which they are stacked.
Sizes = list[list[Any]]


def member_sizes(data: xr.DataArray, members: Members) -> Sizes:
    """The checked dimensions in the order of their names, as they are stored with a fit."""
    several = isinstance(members, Iterable) and not isinstance(members, str)
    names: list[Any] = list(members) if several else [members]  # type: ignore[arg-type]
    others = [dim for dim in data.dims if dim != time_dim(data)]
    if not names or any(not isinstance(name, str) or name not in others for name in names):
        raise InputError(
            f"members names dimensions of the data other than time, and {members!r} does not. "
            f"There are: {', '.join(map(str, others)) or 'none'}."
        )
    return [[name, data.sizes[name]] for name in sorted(set(names))]


def count_members(sizes: Sizes) -> int:
    """The samples that each block has; 1 without members."""
    return math.prod(size for _, size in sizes)


def stacked(data: xr.DataArray, sizes: Sizes) -> xr.DataArray:
    """The data along ("time", *sites). Dask-backed data should be whole in time and members."""
    time = time_dim(data)
    names = [name for name, _ in sizes]
    count = count_members(sizes)
    ordered = data.transpose(time, *names, ...)
    sites = ordered.dims[1 + len(names) :]
    values = ordered.data.reshape(data.sizes[time] * count, *ordered.shape[1 + len(names) :])
    coords = {k: c.variable for k, c in data.coords.items() if set(c.dims) <= set(sites)}
    coords.pop("time", None)
    labels = {k: c for k, c in data.coords.items() if c.dims == (time,) and k != time}
    stamps = data[time]
    if names_its_years(stamps):
        stamps = stamps.assign_attrs({RESAMPLED: 1})
    for name, label in (labels | {STAMP: stamps}).items():
        if name != "time":
            coords[name] = xr.Variable("time", np.repeat(label.values, count), label.attrs)
    return xr.DataArray(values, coords, ("time", *sites), data.name, attrs_as_members(data, names))


def first_member(data: xr.DataArray) -> tuple[xr.DataArray, int]:
    """One member of stacked data on a plain time axis, and how many members there are."""
    stamps = data[STAMP].values
    count = int(np.count_nonzero(stamps == stamps[0]))
    one = data.isel(time=slice(None, None, count))
    return one.assign_coords(time=one[STAMP].variable).drop_vars(STAMP), count


def unstacked(data: xr.DataArray, sizes: Sizes) -> xr.DataArray:
    """The inverse of `stacked`, without labels for the members."""
    one = first_member(data.transpose("time", ...))[0]
    shape = len(one), *(size for _, size in sizes), *one.shape[1:]
    dims = "time", *(name for name, _ in sizes), *one.dims[1:]
    values = data.transpose("time", ...).data.reshape(shape)
    return xr.DataArray(values, one.coords, dims, data.name, data.attrs)


# More stamps than this in a month are those of a raw series.
_MOST_IN_MONTH = 5
# With fewer values, a member's stamps do not show their blocks.
_FEWEST_VALUES = 3


def on_shared_stamps(data: xr.DataArray, time: str) -> xr.DataArray:
    """The members with one stamp for each block. Other data stays as it is.

    Only where the axis looks like such a mixture are the values read, to see whose stamp is which.
    """
    dims = _member_dims(data, time)
    if not dims or BLOCK_END in data.coords or not _could_be_mixed(data[time]):
        return data
    stamps = data[time].reset_coords(drop=True)
    present = data.variable.notnull().any([d for d in data.dims if d not in (time, *dims)])
    patterns = np.unique(present.transpose(..., time).values.reshape(-1, len(stamps)), axis=0)
    patterns = patterns[patterns.sum(axis=1) >= _FEWEST_VALUES]
    if len(patterns) < 2 or not all(_is_even(stamps[own]) for own in patterns):
        return data
    spacings = [spacing_of(stamps[own]) for own in patterns]
    if len({spacing.length for spacing in spacings}) > 1:
        return data
    block = _block_of_stamp(stamps, patterns, spacings)
    if block is None:
        firsts = dict.fromkeys(str(stamps.values[own][0])[:10] for own in patterns)
        raise InputError(
            f"The members along {', '.join(map(repr, dims))} have different time stamps, which "
            f"begin {' and '.join(list(firsts)[:4])} and do not stand for the same blocks. Give "
            "every member the same stamps, such as whole years, before you join them."
        )
    if (present.values[(slice(None),) * present.get_axis_num(time) + (block < 0,)]).any():
        return data
    return _merged(data, time, block, spacings[0].length)


def _member_dims(data: xr.DataArray, time: str) -> list[Any]:
    """The dimensions that neither count time nor place the sites."""
    names = [find_coordinate(data, role) for role in ("latitude", "longitude", "X", "Y")]
    placing = {dim for name in names if name for dim in data[name].dims}
    return [dim for dim, size in data.sizes.items() if size > 1 and dim not in (time, *placing)]


def _could_be_mixed(stamps: xr.DataArray) -> bool:
    """Whether the stamps are too few for a raw series, and too uneven for one series of blocks."""
    first, last = month_number(stamps[[0, -1]])
    if not 2 * _FEWEST_VALUES <= len(stamps) <= _MOST_IN_MONTH * (abs(last - first) + 1):
        return False
    month = month_number(stamps)
    if np.unique(month, return_counts=True)[1].max() > _MOST_IN_MONTH:
        return False
    if len(np.unique(np.diff(stamps.values))) == 1:
        return False
    if not _is_even(stamps):
        return spacing_of(stamps).length < 12
    calendar_months = set((month % 12 + 1).tolist())
    is_one_season = len(calendar_months) == 12 or len(first_months(calendar_months)) == 1
    is_quarterly = len(calendar_months) == 4 and len(set(month % 3)) == 1
    return not (is_one_season or is_quarterly)


def _is_even(stamps: xr.DataArray) -> bool:
    """Whether the stamps lie in different months, all near the same day of them."""
    month = month_number(stamps)
    return len(np.unique(month)) == len(month) and np.ptp(stamps.dt.day.values) <= 3


def _block_of_stamp(
    stamps: xr.DataArray, patterns: np.ndarray, spacings: list[Spacing]
) -> np.ndarray | None:
    """The month in which each stamp's block starts, or -1. None if the members' blocks differ."""
    length = spacings[0].length
    starts = [spacing.start for spacing in spacings]
    if length == 12 and len({start[0] % 12 for start in starts}) > 1:
        # A stamp in mid-year, beside stamps of the calendar year, is the middle of that year.
        months = [month_number(stamps[own]) for own in patterns]
        for k, month in enumerate(months):
            if spacings[k].guessed and month[0] % 12 in (5, 6):
                starts[k] = month - month % 12
    if len({start[0] % length for start in starts}) > 1:
        return None
    block = np.full(len(stamps), -1)
    for own, start in zip(patterns, starts, strict=True):
        block[own] = start
    return block


def _merged(data: xr.DataArray, time: str, block: np.ndarray, length: int) -> xr.DataArray:
    """One step for each block, with whichever of its stamps each member has a value at."""
    starts, counts = np.unique(block[block >= 0], return_counts=True)
    if counts.max() == 1:
        return data
    positions = [np.flatnonzero(block == start) for start in starts]
    layers = []
    for k in range(counts.max()):
        # The k-th stamp of each block. A block with fewer stamps repeats its last.
        steps = [own[min(k, len(own) - 1)] for own in positions]
        layers.append(data.variable.isel({time: steps}))
    coords = {name: labels for name, labels in data.coords.items() if time not in labels.dims}
    coords[time] = xr.DataArray(month_starts(starts, data[time]), dims=time)
    coords[BLOCK_END] = xr.DataArray(month_starts(starts + length, data[time]), dims=time)
    values = functools.reduce(xr.Variable.fillna, layers)
    return xr.DataArray(values, coords, name=data.name, attrs=data.attrs)
