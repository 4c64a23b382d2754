"""High quantiles along time, in the data's own chunks. Arrays are (time, *sites).

A quantile comes with the lowest value and the count of values, as three rows, because one task
can find them all while it holds a chunk.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from dxtreme.kernels.data.extremes import extreme_and_count, few_largest, turned

#: How many partial results one task may combine, which bounds its memory.
FAN_IN = 8
_CHUNK_SIZE, _LARGEST_BYTES = "32MiB", 2**26
# So many series stay in the cache while they are partitioned.
_SITES_AT_ONCE = 128
# Up to so many values are found faster by passing each value down a sorted list.
_FEW = 24


def site_quantile(values: Any, quantile: float) -> Any:
    """`np.nanquantile` along time, the lowest value and the count. Only the top values travel."""
    keep = len(values) - int((len(values) - 1) * quantile)
    if isinstance(values, np.ndarray):
        return _from_top(_summary(values, min(keep, len(values))), quantile)
    size, meta = min(keep, values.chunksize[0]), np.empty((0,) * (values.ndim + 1), values.dtype)
    chunks = (1, size + 2, *values.chunks[1:])
    top = values.map_blocks(_summary, size, chunks=chunks, new_axis=1, meta=meta)
    while len(top) > 1:
        top, size = _regrouped(top, FAN_IN, whole=1), min(keep, FAN_IN * size)
        top = top.map_blocks(_merged, size, chunks=(1, size + 2, *top.chunks[2:]), meta=meta)
    chunks = (3, *top.chunks[2:])
    return top.map_blocks(
        _from_top, quantile, drop_axis=0, chunks=chunks, meta=np.empty(meta.shape[1:])
    )


def block_quantile(values: Any, quantile: float, block: np.ndarray) -> Any:
    """The `site_quantile` of each run of equal `block`, (run, 3, *sites)."""
    return per_block(values, block, functools.partial(site_quantile, quantile=quantile), rows=3)


def per_block(
    values: Any, block: np.ndarray, reduce: Callable[[np.ndarray], np.ndarray], rows: int = 0
) -> Any:
    """Apply a reduction that needs the whole of each run of equal `block`, and may give `rows`."""
    if isinstance(values, np.ndarray):
        return _each_run(values, block, reduce)
    values = in_whole_runs(values, block)
    runs = runs_by_chunk(block, values.chunks[0])
    axes, labels = tuple(range(values.ndim)), da.from_array(block, (values.chunks[0],))
    added = {values.ndim: rows} if rows else {}
    return da.blockwise(
        functools.partial(_each_run, reduce=reduce),
        *((0, *added, *axes[1:]), values, axes, labels, (0,)),
        new_axes=added,
        adjust_chunks={0: tuple(map(len, runs))},
        meta=np.empty((0,) * (len(axes) + len(added))),
    )


def runs_by_chunk(block: np.ndarray, sizes: tuple[int, ...]) -> list[np.ndarray]:
    """The values of `block` that occur in each chunk, given the chunks' lengths in time."""
    return [np.unique(own) for own in np.split(block, np.cumsum(sizes)[:-1])]


def in_whole_runs(values: Any, block: np.ndarray) -> Any:
    """In chunks of about the same length as before, none of which cuts a run of equal `block`."""
    if isinstance(values, np.ndarray):
        return values
    lengths = np.unique(block, return_counts=True)[1]
    if np.isin(np.cumsum(values.chunks[0]), np.cumsum(lengths)).all():
        return _regrouped(values, values.chunks[0])
    together = max(1, round(values.chunksize[0] / lengths.max()))
    sizes = np.add.reduceat(lengths, range(0, len(lengths), together))
    return _regrouped(values, tuple(sizes.tolist()))


def _regrouped(values: da.Array, sizes: tuple[int, ...] | int, whole: int = 0) -> da.Array:
    """Longer chunks in time, and narrower ones in space where that makes them too large.

    The `whole` axes after the first are no axes of space.
    """
    longest = min(np.max(sizes), len(values))
    narrow = longest * math.prod(values.chunksize[1:]) * values.itemsize > _LARGEST_BYTES
    others = dict.fromkeys(range(1 + whole, values.ndim), "auto") if narrow else {}
    return values.rechunk({0: sizes, **others}, block_size_limit=_CHUNK_SIZE, method="tasks")


def _summary(values: np.ndarray, size: int) -> np.ndarray:
    """Along (1, row, *sites): the lowest value, the count, and the `size` largest."""
    flat = np.require(values, requirements=["C", "W"]).reshape(len(values), -1)
    found = np.empty((size + 2, flat.shape[1]), flat.dtype)
    extreme_and_count(flat, True, found[:2])
    _fill_top(flat, found[2:])
    return found.reshape(1, size + 2, *values.shape[1:])


def _merged(summaries: np.ndarray, size: int) -> np.ndarray:
    found = np.empty((1, size + 2, *summaries.shape[2:]), summaries.dtype)
    found[0, 0], found[0, 1] = np.fmin.reduce(summaries[:, 0]), summaries[:, 1].sum(axis=0)
    flat = np.ascontiguousarray(summaries[:, 2:]).reshape(-1, found[0, 0].size)
    _fill_top(flat, found[0, 2:].reshape(size, -1))
    return found


def _fill_top(values: np.ndarray, top: np.ndarray) -> None:
    """The largest values of each column, in any order, with -inf for what is missing."""
    if len(top) <= _FEW:
        few_largest(values, top)
        return
    size, top[len(values) :] = min(len(top), len(values)), -np.inf
    for first in range(0, values.shape[1], _SITES_AT_ONCE):
        series = turned(values, first, min(_SITES_AT_ONCE, values.shape[1] - first))
        series.partition(len(values) - size)
        top[:size, first : first + _SITES_AT_ONCE] = series[:, -size:].T


def _from_top(summary: np.ndarray, quantile: float) -> np.ndarray:
    lowest, count, top = summary[0, 0], summary[0, 1].astype(float), summary[0, 2:]
    falling = np.sort(top, axis=0)[::-1]
    position = np.maximum(count - 1.0, 0) * (1 - quantile)
    above = np.floor(position + 1e-9).astype(int)
    high, low = (
        np.take_along_axis(falling, np.minimum(k, len(top) - 1)[None], 0)[0].astype(float)
        for k in (above, np.ceil(position - 1e-9).astype(int))
    )
    with np.errstate(invalid="ignore"):
        level = np.where(count > 0, high - (position - above) * (high - low), np.nan)
    return np.array([level, lowest, count])


def _each_run(values: np.ndarray, block: np.ndarray, reduce: Any) -> np.ndarray:
    runs = np.split(values, np.flatnonzero(np.diff(block)) + 1)
    return np.array([reduce(run) for run in runs], float)
