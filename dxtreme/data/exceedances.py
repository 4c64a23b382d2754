"""High quantiles along time and the values above them, found in the data's own chunks.

Arrays are (time, *sites). A quantile comes with the lowest value and the count of values, as three
rows, because one task can find them all while it holds a chunk. The exceedances of each site are
kept as a table with a column for each.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.sizeof import sizeof
from dask.task_spec import List, Task, TaskRef
from scipy import sparse

from dxtreme.data.maxima import maxima_and_more
from dxtreme.kernels.raw_values import (
    above_by_site,
    extreme_and_count,
    few_largest,
    table_by_site,
    transpose_sites,
)

#: How many partial results one task may combine, which bounds its memory.
FAN_IN = 8
_CHUNK_SIZE = "32MiB"
_LARGEST_BYTES = 2**26
# So many series stay in the cache while they are partitioned.
_SITES_AT_ONCE = 128
# Up to so many values are found faster by passing each value down a sorted list.
_FEW = 24


def site_quantile(values: Any, quantile: float) -> Any:
    """`np.nanquantile` along time, the lowest value and the count. Only the top values travel."""
    if isinstance(values, np.ndarray):
        keep = min(_count_needed(len(values), quantile), len(values))
        return _from_top(_summary(values, keep), quantile)
    return quantile_of_largest(largest_values(values, quantile, len(values)), quantile)


def _count_needed(n_steps: int, quantile: float) -> int:
    return n_steps - int((n_steps - 1) * quantile)


def largest_values(
    values: da.Array, quantile: float, n_steps: int, earlier: da.Array | None = None
) -> da.Array:
    """What a quantile of so many steps needs of these, together with what it needs of `earlier`.

    It is along (1, row, *sites): the lowest value, the count, and the largest values.
    """
    keep = _count_needed(n_steps, quantile)
    size = min(keep, values.chunksize[0])
    meta = np.empty((0,) * (values.ndim + 1), values.dtype)
    chunks = (1, size + 2, *values.chunks[1:])
    top = values.map_blocks(_summary, size, chunks=chunks, new_axis=1, meta=meta)
    while len(top) > 1:
        top = _regrouped(top, FAN_IN, whole=1)
        size = min(keep, FAN_IN * size)
        top = top.map_blocks(_merged, size, chunks=(1, size + 2, *top.chunks[2:]), meta=meta)
    if earlier is None:
        return top
    size = min(keep, size + earlier.shape[1] - 2)
    earlier = earlier.rechunk((1, -1, *top.chunks[2:]), method="tasks")
    chunks = (1, size + 2, *top.chunks[2:])
    return da.map_blocks(_merged_pair, top, earlier, size, chunks=chunks, meta=meta)


def quantile_of_largest(top: da.Array, quantile: float) -> da.Array:
    """The result of `site_quantile`, from the `largest_values` of the whole series."""
    chunks = (3, *top.chunks[2:])
    meta = np.empty((0,) * (top.ndim - 1))
    return top.map_blocks(_from_top, quantile, drop_axis=0, chunks=chunks, meta=meta)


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
    axes = tuple(range(values.ndim))
    labels = da.from_array(block, (values.chunks[0],))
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


def _merged_pair(one: np.ndarray, other: np.ndarray, size: int) -> np.ndarray:
    both = np.full((2, max(one.shape[1], other.shape[1]), *one.shape[2:]), -np.inf, one.dtype)
    both[0, : one.shape[1]] = one[0]
    both[1, : other.shape[1]] = other[0]
    return _merged(both, size)


def _fill_top(values: np.ndarray, top: np.ndarray) -> None:
    """The largest values of each column, in any order, with -inf for what is missing."""
    if len(top) <= _FEW:
        few_largest(values, top)
        return
    size = min(len(top), len(values))
    top[len(values) :] = -np.inf
    for first in range(0, values.shape[1], _SITES_AT_ONCE):
        series = transpose_sites(values, first, min(_SITES_AT_ONCE, values.shape[1] - first))
        series.partition(len(values) - size)
        top[:size, first : first + _SITES_AT_ONCE] = series[:, -size:].T


def _from_top(summary: np.ndarray, quantile: float) -> np.ndarray:
    lowest = summary[0, 0]
    count = summary[0, 1].astype(float)
    top = summary[0, 2:]
    falling = np.sort(top, axis=0)[::-1]
    position = np.maximum(count - 1.0, 0) * (1 - quantile)
    above = np.floor(position + 1e-9).astype(int)
    below = np.ceil(position - 1e-9).astype(int)
    high = _at_rank(falling, above)
    low = _at_rank(falling, below)
    with np.errstate(invalid="ignore"):
        level = np.where(count > 0, high - (position - above) * (high - low), np.nan)
    return np.array([level, lowest, count])


def _at_rank(falling: np.ndarray, rank: np.ndarray) -> np.ndarray:
    """Each site's value at its own rank from the top, or its last where too few were kept."""
    rows = np.minimum(rank, len(falling) - 1)
    return np.take_along_axis(falling, rows[None], axis=0)[0].astype(float)


def _each_run(values: np.ndarray, block: np.ndarray, reduce: Any) -> np.ndarray:
    runs = np.split(values, np.flatnonzero(np.diff(block)) + 1)
    return np.array([reduce(run) for run in runs], float)


# The raw values behind one task's exceedances.
_SLAB_VALUES = 2**28


def maxima_and_exceedances(
    values: Any, threshold: Any, run: np.ndarray, month: np.ndarray, labels: np.ndarray, skip: Any
) -> tuple[Any, Any]:
    """The `segment_extremes` of the runs, and each site's exceedances, from one reading.

    `run` counts from 0, and `threshold` is (run, *sites), or has length 1 for all runs. A site gets
    an array (row, exceedance), with the values in the first row and the `labels` of their steps in
    the others. It is empty where `skip` is true. Since the lengths differ, their dtype is object.
    """
    if isinstance(values, np.ndarray):
        reduced, found = maxima_and_more(_extract, values, run, month, np.asarray(threshold))
        return reduced, _records([found], labels, np.broadcast_to(skip, values.shape[1:]))
    limits = _by_chunk(threshold, run, values.chunks)
    reduced, found = maxima_and_more(_extract, values, run, month, limits)
    return reduced, _gathered(found, labels, skip, values.chunks)


def only_extremes(values: da.Array, threshold: Any, run: np.ndarray) -> da.Array:
    """The values, with one low number for all that `maxima_and_exceedances` merely counts."""
    axes = tuple(range(values.ndim))
    labels = da.from_array(run, (values.chunks[0],))
    limits = _by_chunk(threshold, run, values.chunks)
    arrays = (values, axes, labels, (0,), limits, axes)
    return da.blockwise(
        _only_extremes, axes, *arrays, align_arrays=False, meta=meta_from_array(values)
    )


def _only_extremes(values: np.ndarray, run: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    kept = np.empty_like(values)
    for k, number in enumerate(np.unique(run)):
        steps = slice(*np.searchsorted(run, [number, number + 1]))
        own = values[steps]
        is_ignored = (own <= threshold[k % len(threshold)]) & (own < np.fmax.reduce(own))
        kept[steps] = np.where(is_ignored, np.finfo(values.dtype).min, own)
    return kept


def _by_chunk(threshold: Any, run: np.ndarray, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """For each chunk of the values, the thresholds of its runs."""
    limits = da.asarray(threshold)
    if len(limits) == 1:
        return limits.rechunk((1, *chunks[1:]), method="tasks")
    runs = runs_by_chunk(run, chunks[0])
    if len(repeated := np.concatenate(runs)) > len(limits):
        limits = limits[repeated]
    return limits.rechunk((tuple(map(len, runs)), *chunks[1:]), method="tasks")


def _extract(values: np.ndarray, run: np.ndarray, threshold: np.ndarray) -> sparse.csr_array:
    """The exceedances of one chunk, as a sparse array along (site, time)."""
    flat = values.reshape(len(values), -1)
    limits = threshold.reshape(len(threshold), -1)
    # Rounded down into the data's own type, so that comparing there gives the same answer.
    rounded = limits.astype(flat.dtype)
    rounded = np.where(rounded > limits, np.nextafter(rounded, -np.inf), rounded)
    arrays = (np.require(array, requirements=["C", "W"]) for array in (flat, rounded))
    found = above_by_site(*arrays, (run - run[0]) * (len(limits) > 1))
    return sparse.csr_array(found, shape=flat.shape[::-1])


def _gathered(
    found: da.Array, labels: np.ndarray, skip: Any, chunks: tuple[tuple[int, ...], ...]
) -> da.Array:
    """Join each column of chunks along time, in slabs of sites where it is large."""
    while len(found) > FAN_IN**2:
        found = found.rechunk({0: FAN_IN}, method="tasks")
        found = found.map_blocks(_in_line, chunks=(1, *found.chunks[1:]), dtype=object)
    width = math.prod(map(max, chunks[2:]))
    rows = max(1, _SLAB_VALUES // (width * sum(chunks[0])))
    slabs = [
        (k, first, min(first + rows, size))
        for k, size in enumerate(chunks[1])
        for first in range(0, size, rows)
    ]
    sizes = (tuple(last - first for _, first, last in slabs), *chunks[2:])
    skip = da.broadcast_to(skip, tuple(map(sum, sizes))).rechunk(sizes, method="tasks")
    shared = da.from_array(labels, -1)
    name = f"exceedances-{tokenize(found, shared, skip)}"
    tasks = {}
    for slab, *rest in np.ndindex(skip.numblocks):
        column, first, _ = slabs[slab]
        key = (name, slab, *rest)
        pieces = List(*(TaskRef((found.name, k, column, *rest)) for k in range(len(found))))
        inputs = TaskRef((shared.name, 0, 0)), TaskRef((skip.name, slab, *rest))
        tasks[key] = Task(key, _slab_records, pieces, first, *inputs)
    graph = HighLevelGraph.from_collections(name, tasks, [found, shared, skip])
    return da.Array(graph, name, sizes, meta=np.empty((0,) * len(sizes), object))


def _in_line(pieces: np.ndarray) -> np.ndarray:
    whole = np.empty((1,) * pieces.ndim, object)
    whole[(0,) * pieces.ndim] = sparse.hstack(list(pieces.ravel()), format="csr")
    return whole


def _slab_records(
    pieces: list[np.ndarray], first: int, labels: np.ndarray, skip: np.ndarray
) -> np.ndarray:
    start = first * (skip.size // len(skip))
    whole = [piece.item() for piece in pieces]
    if skip.size < whole[0].shape[0]:
        whole = [piece[start : start + skip.size] for piece in whole]
    return _records(whole, labels, skip)


def _records(pieces: list[sparse.csr_array], labels: np.ndarray, skip: np.ndarray) -> np.ndarray:
    joined = sparse.hstack(pieces, format="csr")
    arrays = joined.data, joined.indices.astype(np.int32), joined.indptr.astype(np.int64)
    table, starts = table_by_site(*arrays, np.array(labels, float), np.array(skip).ravel())
    return split_records(table, starts).reshape(skip.shape).view(Records)


class Records(np.ndarray):
    """Such an array, marked so that Dask knows its size.

    Dask counts only the pointers of an array of objects. It would then move these between workers
    as if that cost nothing, and overlook the memory that they take.
    """


@sizeof.register(Records)
def _bytes_of(records: Records) -> int:
    return sum(getattr(record, "nbytes", 0) for record in records.ravel().tolist())


def split_records(table: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """An object array of the runs of a table's columns."""
    records = np.empty(len(starts) - 1, object)
    for k, (first, last) in enumerate(itertools.pairwise(starts.tolist())):
        records[k] = table[:, first:last]
    return records


def joined_records(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `split_records`."""
    each = records.ravel().tolist()
    table = np.ascontiguousarray(np.concatenate(each, axis=1))
    return table, np.cumsum([0, *(record.shape[1] for record in each)])
