"""Thresholds, and the values above them, in the data's own chunks. Arrays are (time, *sites)."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from scipy import sparse

from dxtreme.kernels.data.extremes import above_by_site, turned

#: How many partial results one task may combine, which bounds its memory.
_FAN_IN = 8
_CHUNK_SIZE = "32MiB"
# The raw values behind one task's exceedances.
_SLAB_VALUES = 2**25
# So many series stay in the cache while they are partitioned.
_SITES_AT_ONCE = 128


def site_quantile(values: Any, quantile: float, count: Any) -> Any:
    """`np.nanquantile` along time, given the count of values. Only the top ones travel."""
    keep = len(values) - int((len(values) - 1) * quantile)
    if isinstance(values, np.ndarray):
        return _from_top(_top(values, keep), count, quantile)
    while True:
        sizes = tuple(min(keep, size) for size in values.chunks[0])
        values = values.map_blocks(
            _top, keep, chunks=(sizes, *values.chunks[1:]), meta=meta_from_array(values)
        )
        if len(sizes) == 1:
            break
        groups = tuple(sum(sizes[k : k + _FAN_IN]) for k in range(0, len(sizes), _FAN_IN))
        values = _regrouped(values, groups)
    axes = tuple(range(values.ndim))
    finish = functools.partial(_from_top, quantile=quantile)
    return da.blockwise(
        finish, axes[1:], values, axes, count, axes[1:], concatenate=True, dtype=float
    )


def block_quantile(values: Any, quantile: float, block: np.ndarray) -> Any:
    """The quantile of each run of equal `block`, (run, *sites)."""
    return per_block(values, block, functools.partial(_run_quantile, quantile=quantile))


def per_block(values: Any, block: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Apply a reduction that needs the whole of each run of equal `block`."""
    lengths = np.unique(block, return_counts=True)[1]
    if isinstance(values, np.ndarray):
        return _each_run(values, block, reduce)
    together = max(1, values.chunksize[0] // lengths.max())
    runs = [lengths[k : k + together] for k in range(0, len(lengths), together)]
    values = _regrouped(values, tuple(int(run.sum()) for run in runs))
    axes, labels = tuple(range(values.ndim)), da.from_array(block, (values.chunks[0],))
    function = functools.partial(_each_run, reduce=reduce)
    sizes = {0: tuple(map(len, runs))}
    return da.blockwise(
        function, axes, values, axes, labels, (0,), adjust_chunks=sizes, dtype=float
    )


def _regrouped(values: da.Array, sizes: tuple[int, ...]) -> da.Array:
    """Longer chunks in time, and where that makes them too large, narrower ones in space."""
    narrow = max(sizes) * np.prod(values.chunksize[1:]) * values.itemsize > 2**26
    others = dict.fromkeys(range(1, values.ndim), "auto") if narrow else {}
    return values.rechunk({0: sizes, **others}, block_size_limit=_CHUNK_SIZE, method="tasks")


def _top(values: np.ndarray, keep: int) -> np.ndarray:
    """The `keep` largest along time, in any order, with -inf for what is missing."""
    # Partitioning is several times faster along a contiguous axis, and without NaN.
    flat = np.require(values, requirements=["C", "W"]).reshape(len(values), -1)
    top = np.empty((min(keep, len(flat)), flat.shape[1]), flat.dtype)
    for first in range(0, flat.shape[1], _SITES_AT_ONCE):
        series = turned(flat, first, min(_SITES_AT_ONCE, flat.shape[1] - first))
        series.partition(len(flat) - len(top))
        top[:, first : first + _SITES_AT_ONCE] = series[:, -len(top) :].T
    return top.reshape(len(top), *values.shape[1:])


def _from_top(top: np.ndarray, count: np.ndarray, quantile: float) -> np.ndarray:
    falling = np.sort(top, axis=0)[::-1].astype(float)
    position = np.maximum(count - 1.0, 0) * (1 - quantile)
    above = np.floor(position + 1e-9).astype(int)
    high, low = (
        np.take_along_axis(falling, np.minimum(k, len(top) - 1)[None], 0)[0]
        for k in (above, np.ceil(position - 1e-9).astype(int))
    )
    with np.errstate(invalid="ignore"):
        return np.where(count > 0, high - (position - above) * (high - low), np.nan)


def _each_run(values: np.ndarray, block: np.ndarray, reduce: Any) -> np.ndarray:
    runs = np.split(values, np.flatnonzero(np.diff(block)) + 1)
    return np.array([reduce(run) for run in runs], float)


def _run_quantile(run: np.ndarray, quantile: float) -> np.ndarray:
    return site_quantile(run, quantile, (run == run).sum(axis=0))


def exceedances(values: Any, threshold: Any, block: np.ndarray) -> Any:
    """For each site, an array (2, exceedance) of values and of their positions in time.

    `threshold` is (block, *sites), or has length 1 for all blocks. The result has dtype object,
    since the number of exceedances differs from site to site.
    """
    block = block * (len(threshold) > 1)
    if isinstance(values, np.ndarray):
        return _records([_extract(values, np.asarray(threshold), block)], values.shape[1:])
    limits = da.asarray(threshold).rechunk((1, *values.chunks[1:]), method="tasks")
    cuts = limits.to_delayed(optimize_graph=False)
    chunks = values.to_delayed(optimize_graph=False)
    blocks = np.split(block, np.cumsum(values.chunks[0])[:-1])
    columns = np.empty(values.numblocks[1:], object)
    for place in np.ndindex(columns.shape):
        pieces = [
            dask.delayed(_extract)(chunk, list(cuts[b[0] : b[-1] + 1, *place]), b - b[0])
            for chunk, b in zip(chunks[:, *place], blocks, strict=True)
        ]
        shape = tuple(sizes[k] for sizes, k in zip(values.chunks[1:], place, strict=True))
        columns[place] = _gathered(pieces, shape, len(values))
    return da.block(columns.tolist())


def _gathered(pieces: list[Any], shape: tuple[int, ...], n_times: int) -> da.Array:
    """Join a column of chunks along time, in slabs of sites where it is large."""
    while len(pieces) > _FAN_IN**2:
        groups = (pieces[k : k + _FAN_IN] for k in range(0, len(pieces), _FAN_IN))
        pieces = [dask.delayed(sparse.hstack)(group, format="csr") for group in groups]
    width = int(np.prod(shape[1:]))
    edges = [*range(0, shape[0], max(1, 8 * _SLAB_VALUES // (width * n_times))), shape[0]]
    slabs = []
    for first, last in itertools.pairwise(edges):
        own = (
            pieces if len(edges) == 2 else [piece[first * width : last * width] for piece in pieces]
        )
        size = (last - first, *shape[1:])
        slabs.append(da.from_delayed(dask.delayed(_records)(own, size), size, object))
    return da.concatenate(slabs)


def _extract(values: np.ndarray, threshold: Any, block: np.ndarray) -> sparse.csr_array:
    """(site, time), with only the exceedances stored."""
    flat = values.reshape(len(values), -1)
    limits = np.reshape(threshold, (-1, flat.shape[1]))
    # Rounded down into the data's own type, so that comparing there gives the same answer.
    rounded = limits.astype(flat.dtype)
    rounded = np.where(rounded > limits, np.nextafter(rounded, -np.inf), rounded)
    arrays = (np.require(array, requirements=["C", "W"]) for array in (flat, rounded))
    return sparse.csr_array(above_by_site(*arrays, block), shape=flat.shape[::-1])


def _records(pieces: list[sparse.csr_array], shape: tuple[int, ...]) -> np.ndarray:
    joined = sparse.hstack(pieces, format="csr")
    return split_records(np.array([joined.data, joined.indices], float), joined.indptr).reshape(
        shape
    )


def split_records(table: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """An object array of the runs of a table's columns."""
    records = np.empty(len(starts) - 1, object)
    for k, (first, last) in enumerate(itertools.pairwise(starts.tolist())):
        records[k] = table[:, first:last]
    return records
