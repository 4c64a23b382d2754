"""The values above a threshold, picked in the data's own chunks. Arrays are (time, *sites)."""

import math
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef
from scipy import sparse

from dxtreme.data.quantiles import FAN_IN, runs_by_chunk
from dxtreme.data.ragged import Records, split_records
from dxtreme.data.segments import maxima_and_more
from dxtreme.kernels.data.extremes import above_by_site, table_by_site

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
    flat, limits = values.reshape(len(values), -1), threshold.reshape(len(threshold), -1)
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
    name, tasks = f"exceedances-{tokenize(found, shared, skip)}", {}
    for slab, *rest in np.ndindex(skip.numblocks):
        (column, first, _), key = slabs[slab], (name, slab, *rest)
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
    start, whole = first * (skip.size // len(skip)), [piece.item() for piece in pieces]
    if skip.size < whole[0].shape[0]:
        whole = [piece[start : start + skip.size] for piece in whole]
    return _records(whole, labels, skip)


def _records(pieces: list[sparse.csr_array], labels: np.ndarray, skip: np.ndarray) -> np.ndarray:
    joined = sparse.hstack(pieces, format="csr")
    arrays = joined.data, joined.indices.astype(np.int32), joined.indptr.astype(np.int64)
    table, starts = table_by_site(*arrays, np.array(labels, float), np.array(skip).ravel())
    return split_records(table, starts).reshape(skip.shape).view(Records)
