"""The extreme and the count of values in each run of time steps, in the data's own chunks."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.array.utils import meta_from_array

from dxtreme.kernels.data.extremes import extreme_and_count

#: One task combines partial results up to this size, or this many.
_MERGED_BYTES, _MIN_FAN_IN = 2**25, 8


def segment_extremes(
    values: np.ndarray | da.Array,
    segment: np.ndarray,
    minima: bool,
    month: np.ndarray | None = None,
    few_tasks: bool = True,
) -> np.ndarray | da.Array:
    """Reduce the first axis to one entry per run of equal `segment`, ignoring NaN.

    A new second axis holds the extreme, the count, and the set of calendar months that have a value
    as the bits of a number. `month` is that of each step, from 0. Steps whose segment is negative
    are skipped, and chunks that hold only such steps are never read.
    Without `few_tasks`, a chunk of the result holds only a few runs.
    """
    reduction = np.fmin if minima else np.fmax
    steps = 12 * segment + (0 if month is None else month)
    if isinstance(values, np.ndarray):
        return _reduce_chunk(values, steps, reduction)
    labels = _split(steps, values.chunks[0])
    used = [k for k, chunk in enumerate(labels) if (chunk >= 0).any()]
    if len(used) < len(labels):
        values, labels = values.blocks[used], [labels[k] for k in used]
    return _combined(*_each_chunk(_reduce_chunk, values, labels, reduction), reduction, few_tasks)


def maxima_and_more(
    function: Callable[..., Any], values: Any, segment: np.ndarray, month: np.ndarray, other: Any
) -> tuple[Any, Any]:
    """`segment_extremes` of maxima, and `function(chunk, its segments, its chunk of other)`.

    One task gives both, so a chunk never travels. The second result holds an object for each chunk,
    and `other` has as many chunks as `values`, or one, along each axis. No segment is negative.
    """
    steps = 12 * segment + month
    if isinstance(values, np.ndarray):
        return _reduce_chunk(values, steps, np.fmax), function(values, segment, other)
    axes, labels = tuple(range(values.ndim)), da.from_array(steps, (values.chunks[0],))
    both = da.blockwise(
        functools.partial(_reduce_with, function=function),
        *(axes, values, axes, labels, (0,), other, axes),
        align_arrays=False,
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=np.empty((0,) * len(axes), object),
        token="scan",
    )
    kept = _segments_in(_split(steps, values.chunks[0]))
    partial = both.map_blocks(
        _reduced_part,
        chunks=(tuple(map(len, kept)), (3,), *values.chunks[1:]),
        new_axis=1,
        meta=np.empty((0,) * (len(axes) + 1), np.result_type(values.dtype, np.float32)),
    )
    more = both.map_blocks(_further_part, meta=meta_from_array(both))
    return _combined(partial, np.concatenate(kept), np.fmax, True), more


def _reduce_with(values: np.ndarray, labels: np.ndarray, other: Any, function: Any) -> np.ndarray:
    both, more = (np.empty((1,) * values.ndim, object) for _ in range(2))
    only = (0,) * values.ndim
    more[only] = function(values, labels // 12, other)
    both[only] = _reduce_chunk(values, labels, np.fmax), more
    return both


def _reduced_part(both: np.ndarray) -> np.ndarray:
    return both.item()[0]


def _further_part(both: np.ndarray) -> np.ndarray:
    return both.item()[1]


def _combined(
    partial: da.Array, steps: np.ndarray, reduction: np.ufunc, few_tasks: bool
) -> da.Array:
    """Join the results for those runs that lie in several chunks."""
    entry = math.prod(partial.chunksize[1:]) * partial.itemsize
    fan_in = max(_MIN_FAN_IN, few_tasks * _MERGED_BYTES // entry)
    while (np.diff(steps // 12) == 0).any():
        sizes = _regroup(steps // 12, max(fan_in, *partial.chunks[0]), fan_in)
        merged = partial.rechunk({0: sizes}, method="tasks")
        labels = _split(steps, sizes)
        partial, steps = _each_chunk(_combine_chunk, merged, labels, reduction)
    if few_tasks:
        return partial.rechunk({0: max(fan_in, *partial.chunks[0])}, method="tasks")
    return partial


def _split(segment: np.ndarray, sizes: tuple[int, ...]) -> list[np.ndarray]:
    return np.split(segment, np.cumsum(sizes)[:-1])


def _runs(segment: np.ndarray) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(segment)) + 1), len(segment)] if len(segment) else []
    return [slice(a, b) for a, b in itertools.pairwise(edges) if segment[a] >= 0]


def _segments_in(labels: list[np.ndarray]) -> list[np.ndarray]:
    """For each chunk, the label of the first step of each run."""
    return [chunk[[run.start for run in _runs(chunk // 12)]] for chunk in labels]


def _each_chunk(
    function: object, array: da.Array, labels: list[np.ndarray], reduction: np.ufunc
) -> tuple[da.Array, np.ndarray]:
    """Apply a reduction of runs to every chunk, and return the segments of the result too."""
    kept, first_pass = _segments_in(labels), function is _reduce_chunk
    out, dtype = tuple(range(array.ndim + first_pass)), np.result_type(array.dtype, np.float32)
    result = da.blockwise(
        function,
        out,
        array,
        (0, *out[2:]) if first_pass else out,
        da.from_array(np.concatenate(labels), chunks=(array.chunks[0],)),
        (0,),
        reduction=reduction,
        new_axes={1: 3} if first_pass else {},
        adjust_chunks={0: tuple(map(len, kept))},
        meta=np.empty((0,) * len(out), dtype),
        token="block-extremes",
    )
    return result, np.concatenate(kept)


def _regroup(segment: np.ndarray, limit: int, fan_in: int) -> tuple[int, ...]:
    """Chunk sizes that keep runs whole, but cut those longer than `fan_in` into pieces."""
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


def _reduce_chunk(values: np.ndarray, labels: np.ndarray, reduction: np.ufunc) -> np.ndarray:
    """The extreme, the count and the months observed of each run in one chunk.

    The label of a step is 12 times its segment, plus its month.
    """
    runs = _runs(labels // 12)
    out = np.empty((len(runs), 3, *values.shape[1:]), np.result_type(values.dtype, np.float32))
    for k, run in enumerate(runs):
        steps = np.require(values[run], out.dtype, ["C", "W"]).reshape(run.stop - run.start, -1)
        found = out[k].reshape(3, -1)
        extreme_and_count(steps, reduction is np.fmin, found[:2])
        found[2] = _months_observed(steps, labels[run] % 12, found[1])
    return out


def _months_observed(steps: np.ndarray, month: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The set of months in which each site has a value, as the bits of a number.

    Only the sites that lack enough steps to lack a whole month are examined.
    """
    pieces = _runs(month)
    bits = (count > 0) * np.int16(sum({1 << int(month[piece.start]) for piece in pieces}))
    shortest = min(piece.stop - piece.start for piece in pieces)
    if len(sites := np.flatnonzero((count > 0) & (count <= len(steps) - shortest))):
        seen = np.zeros(len(sites), np.int16)
        for piece in pieces:
            present = ~np.isnan(steps[piece].take(sites, axis=1)).all(axis=0)
            seen |= present * np.int16(1 << month[piece.start])
        bits[sites] = seen
    return bits


def _combine_chunk(partial: np.ndarray, labels: np.ndarray, reduction: np.ufunc) -> np.ndarray:
    runs = _runs(labels // 12)
    out = np.empty((len(runs), *partial.shape[1:]), partial.dtype)
    for k, run in enumerate(runs):
        out[k, 0] = reduction.reduce(partial[run, 0], axis=0)
        out[k, 1] = partial[run, 1].sum(axis=0)
        out[k, 2] = np.bitwise_or.reduce(partial[run, 2].astype(np.int16), axis=0)
    return out
