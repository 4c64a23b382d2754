"""Applying a function of plain arrays to every site."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from dxtreme.data.axes import clear_of, unencoded
from dxtreme.data.exceedances import Records
from dxtreme.parallel.parts import LocalPartitions
from dxtreme.parallel.scheduler import check_present_workers, serial_blas, thread_count

# Coordinates with these names give way to the results. A table of stations may well have a column
# "location".
_PARAMETERS = ("location", "scale", "shape", "rate", "threshold")
# Exceedances are copied several times on the way to a kernel, and so many stay in the cache.
_RECORDS_AT_ONCE = 256
# Below this many values, starting threads costs more than it saves.
_SERIAL_SIZE = 200_000
_VALUES_PER_CALL = 2**19

#: Arrays by name, each with the sites flattened along its first axis.
Arrays = Mapping[str, np.ndarray]
#: By name, the dimensions that a result adds, and its dtype.
Outputs = Mapping[str, tuple[tuple[str, ...], Any]]


def map_sites(
    function: Callable[[Arrays], Mapping[str, np.ndarray]],
    inputs: Mapping[str, xr.DataArray],
    sites: tuple[Any, ...],
    outputs: Outputs,
    sizes: Mapping[str, int],
    at_once: int | None = None,
) -> dict[str, xr.DataArray]:
    """Apply a function of plain arrays to every site, lazily if the inputs are Dask-backed.

    The first input has all the dimensions `sites`, and the others are repeated along any that they
    lack. Each is in one chunk along its other dimensions. A function that needs much memory for
    each site gets only so many `at_once`.
    """
    first = next(iter(inputs.values()))
    variables = [_sites_first(array.variable, sites) for array in inputs.values()]
    is_lazy = any(variable.chunks is not None for variable in variables)
    threads = 1 if is_lazy else min(thread_count(), CPU_COUNT)
    if at_once is not None:
        function = functools.partial(_in_pieces, function, size=at_once, threads=threads)
    else:
        function = functools.partial(in_batches, function)
        if not is_lazy and max(variable.size for variable in variables) > _SERIAL_SIZE:
            function = functools.partial(_on_threads, function, threads)
    on_blocks = functools.partial(
        _flattened, function=function, names=[*inputs], wanted=[*outputs], axes=len(sites)
    )
    if is_lazy:
        check_present_workers()
        results = _lazily(on_blocks, variables, len(sites), outputs, sizes)
    else:
        results = list(on_blocks(*(variable.values for variable in variables)))
    coords = unencoded({k: c for k, c in first.coords.items() if set(c.dims) <= set(sites)})
    labels = xr.Dataset(coords=clear_of(coords, [*outputs, *_PARAMETERS])).coords
    return {
        name: xr.DataArray(xr.Variable((*sites, *dims), values)).assign_coords(labels)
        for (name, (dims, _)), values in zip(outputs.items(), results, strict=True)
    }


def _sites_first(variable: xr.Variable, sites: tuple[Any, ...]) -> xr.Variable:
    """The variable with the site dimensions first. Those that it lacks have length 1."""
    lacking = [dim for dim in sites if dim not in variable.dims]
    if lacking:
        variable = variable.set_dims([*lacking, *variable.dims])
    return variable.transpose(*sites, ...)


def _lazily(
    function: Callable[..., tuple[np.ndarray, ...]],
    variables: list[xr.Variable],
    axes: int,
    outputs: Outputs,
    sizes: Mapping[str, int],
) -> list[da.Array]:
    """One task for each chunk of sites, and one for each of its outputs.

    `xarray.apply_ufunc` would add two more for each input and output, to transpose them.
    """
    site_axes = tuple(f"site axis {k}" for k in range(axes))
    lengths = dict(sizes)
    indexed: list[Any] = []
    for k, variable in enumerate(variables):
        values = variable.data
        if variable.chunks is None:
            values = da.from_array(variable.values, -1)
        inner_dims = variable.dims[axes:]
        lengths |= {str(dim): variable.sizes[dim] for dim in inner_dims}
        # Each input's inner axes get names of their own, so that Dask does not align them.
        indexed += [values, (*site_axes, *(f"{k} {dim}" for dim in inner_dims))]
    meta = np.empty((0,) * axes, object)
    whole = da.blockwise(function, site_axes, *indexed, concatenate=True, meta=meta, token="sites")
    results = []
    for k, (name, (dims, dtype)) in enumerate(outputs.items()):
        one_output = da.blockwise(
            operator.itemgetter(k),
            (*site_axes, *dims),
            whole,
            site_axes,
            new_axes={dim: lengths[dim] for dim in dims},
            meta=np.empty((0,) * (axes + len(dims)), dtype),
            name=f"{name}-{whole.name}",
        )
        results.append(one_output)
    return results


def site_numbers(like: xr.DataArray) -> xr.DataArray:
    """Positions along the sites, from which each takes its own seed."""
    return xr.DataArray(np.arange(like.size).reshape(like.shape), dims=like.dims)


def in_batches(function: Callable[[Arrays], Arrays], data: Arrays) -> Arrays:
    """`function(data)`, which is called on a few sites at a time if they have exceedances."""
    n = len(next(iter(data.values())))
    if n <= _RECORDS_AT_ONCE or all(array.dtype != object for array in data.values()):
        return function(data)
    return _in_pieces(function, data, _RECORDS_AT_ONCE, 1)


def in_groups(function: Callable[[Arrays], Arrays], data: Arrays, group: np.ndarray) -> Arrays:
    """Call `function` on the sites of each group in turn, from group 0, and join the results."""
    if not group.any():
        return function(data)
    order = np.argsort(group, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    parts = [function({name: array[own] for name, array in data.items()}) for own in members]
    back = np.argsort(order)
    return {name: np.concatenate([part[name] for part in parts])[back] for name in parts[0]}


def _on_threads(function: Callable[[Arrays], Arrays], threads: int, data: Arrays) -> Arrays:
    largest = max(data.values(), key=np.size)
    pieces = threads * math.ceil(largest.size / _VALUES_PER_CALL / threads)
    with serial_blas():
        return _in_pieces(function, data, math.ceil(len(largest) / pieces), threads)


def _in_pieces(
    function: Callable[[Arrays], Arrays], data: Arrays, size: int, threads: int
) -> Arrays:
    """Call `function` on `size` sites at a time, and join the results."""
    starts = range(0, len(next(iter(data.values()))), size)
    pieces = [({name: array[k : k + size] for name, array in data.items()},) for k in starts]
    parts = LocalPartitions(pieces, threads).collect(function)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _flattened(
    *arrays: np.ndarray, function: Any, names: list[str], wanted: list[str], axes: int
) -> tuple[np.ndarray, ...]:
    """Call `function` with the first `axes` axes as one, and restore those in its results."""
    shape = arrays[0].shape[:axes]
    flat = []
    for array in arrays:
        inner = array.shape[axes:]
        if array.shape[:axes] != shape:
            array = np.broadcast_to(array, shape + inner)
        flat.append(array.reshape(math.prod(shape), *inner))
    found = function(dict(zip(names, flat, strict=True)))
    results = (found[name].reshape(shape + found[name].shape[1:]) for name in wanted)
    return tuple(x.view(Records) if x.dtype == object else x for x in results)
