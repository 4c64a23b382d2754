"""The members of an ensemble, laid along the time axis as further samples of each block.

A stacked array has a dimension "time" without labels of its own. Along it each block stands once
for every member, and the coordinate `STAMP` repeats the block's label.
"""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.time.forecasts import attrs_as_members
from dxtreme.data.time.spacing import RESAMPLED, names_its_years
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
    time, names, count = time_dim(data), [name for name, _ in sizes], count_members(sizes)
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
