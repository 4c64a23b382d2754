"""The extreme and the count of values in each run of time steps, in the data's own chunks."""

import itertools
import math

import dask.array as da
import numpy as np

from dxtreme.kernels.extremes import extreme_and_count

#: One task combines partial results up to this size, or this many.
_MERGED_BYTES, _MIN_FAN_IN = 2**25, 8


def segment_extremes(
    values: np.ndarray | da.Array, segment: np.ndarray, minima: bool
) -> np.ndarray | da.Array:
    """Reduce the first axis to one entry per run of equal `segment`, ignoring NaN.

    A new second axis holds the extreme and the count. Steps whose segment is negative are
    skipped, and chunks that hold only such steps are never read.
    """
    reduction = np.fmin if minima else np.fmax
    if isinstance(values, np.ndarray):
        return _reduce_chunk(values, segment, reduction)
    dtype = np.result_type(values.dtype, np.float32)
    labels = _split(segment, values.chunks[0])
    used = [k for k, chunk in enumerate(labels) if (chunk >= 0).any()]
    if len(used) < len(labels):
        values, labels = values.blocks[used], [labels[k] for k in used]
    spans = values.chunks[1:]
    partial, segment = _each_chunk(_reduce_chunk, values, labels, reduction, spans, dtype)
    entry = math.prod(partial.chunksize[1:]) * dtype.itemsize
    fan_in = max(_MIN_FAN_IN, _MERGED_BYTES // entry)
    while (np.diff(segment) == 0).any():
        sizes = _regroup(segment, max(fan_in, *partial.chunks[0]), fan_in)
        merged = partial.rechunk({0: sizes}, method="tasks")
        labels = _split(segment, sizes)
        partial, segment = _each_chunk(_combine_chunk, merged, labels, reduction, spans, dtype)
    return partial


def _split(segment: np.ndarray, sizes: tuple[int, ...]) -> list[np.ndarray]:
    return np.split(segment, np.cumsum(sizes)[:-1])


def _runs(segment: np.ndarray) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(segment)) + 1), len(segment)] if len(segment) else []
    return [slice(a, b) for a, b in itertools.pairwise(edges) if segment[a] >= 0]


def _each_chunk(
    function: object,
    array: da.Array,
    labels: list[np.ndarray],
    reduction: np.ufunc,
    spans: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
) -> tuple[da.Array, np.ndarray]:
    """Apply a reduction of runs to every chunk, and return the segments of the result too."""
    kept = [[chunk[run.start] for run in _runs(chunk)] for chunk in labels]
    out = tuple(range(len(spans) + 2))
    first_pass = array.ndim < len(out)
    result = da.blockwise(
        function,
        out,
        array,
        (0, *out[2:]) if first_pass else out,
        da.from_array(np.concatenate(labels), chunks=(array.chunks[0],)),
        (0,),
        reduction=reduction,
        new_axes={1: 2} if first_pass else {},
        adjust_chunks={0: tuple(map(len, kept))},
        meta=np.empty((0,) * len(out), dtype),
        token="block-extremes",
    )
    return result, np.concatenate(kept)


def _regroup(segment: np.ndarray, limit: int, fan_in: int) -> tuple[int, ...]:
    """Chunk sizes that hold whole runs where they can, and else `fan_in` pieces of one."""
    sizes: list[int] = []
    for run in _runs(segment):
        length = run.stop - run.start
        if length > fan_in:
            sizes += [min(fan_in, length - done) for done in range(0, length, fan_in)]
        elif sizes and sizes[-1] + length <= limit:
            sizes[-1] += length
        else:
            sizes.append(length)
    return tuple(sizes)


def _reduce_chunk(values: np.ndarray, segment: np.ndarray, reduction: np.ufunc) -> np.ndarray:
    runs = _runs(segment)
    out = np.empty((len(runs), 2, *values.shape[1:]), np.result_type(values.dtype, np.float32))
    for k, run in enumerate(runs):
        steps = np.require(values[run], out.dtype, ["C", "W"]).reshape(run.stop - run.start, -1)
        extreme_and_count(steps, reduction is np.fmin, out[k].reshape(2, -1))
    return out


def _combine_chunk(partial: np.ndarray, segment: np.ndarray, reduction: np.ufunc) -> np.ndarray:
    runs = _runs(segment)
    out = np.empty((len(runs), *partial.shape[1:]), partial.dtype)
    for k, run in enumerate(runs):
        out[k, 0] = reduction.reduce(partial[run, 0], axis=0)
        out[k, 1] = partial[run, 1].sum(axis=0)
    return out
