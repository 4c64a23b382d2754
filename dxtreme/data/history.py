"""Applying a function to each chunk of a series together with the steps that come before it."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap


def with_long_chunks(values: Any, steps: int) -> Any:
    """An array along (time, *sites) whose chunks, if it has any, span at least so many steps."""
    if not isinstance(values, da.Array):
        return values
    sizes = ensure_minimum_chunksize(min(steps, len(values)), values.chunks[0])
    return values.rechunk({0: sizes}, method="tasks")


def map_with_history(
    function: Callable[..., np.ndarray],
    values: Any,
    labels: np.ndarray,
    depth: int,
    *arguments: Any,
    dtype: Any = None,
) -> Any:
    """`function(values, labels, *arguments)` for values along (time, *sites), lazy or not.

    `labels` is along (row, time). Each chunk comes with the `depth` steps before it, whose results
    are dropped. The result has floats, unless `dtype` says otherwise.
    """
    if not isinstance(values, da.Array):
        return function(values, labels, *arguments)
    values = with_long_chunks(values, depth)
    sizes = values.chunks[0]
    ends = np.cumsum(sizes)
    borrowed = [0] + [depth] * (len(sizes) - 1)
    pieces = [
        # The last row says how many steps are borrowed.
        np.vstack([labels[:, end - size - extra : end], np.full(size + extra, extra, labels.dtype)])
        for end, size, extra in zip(ends, sizes, borrowed, strict=True)
    ]
    if depth:
        values = overlap(values, {0: (depth, 0)}, "none")
    axes = tuple(range(values.ndim))
    return da.blockwise(
        _own_steps,
        axes,
        *(values, axes),
        *(da.from_array(np.hstack(pieces), (-1, values.chunks[0])), (values.ndim, 0)),
        *(each for argument in (function, *arguments) for each in (argument, None)),
        concatenate=True,
        adjust_chunks={0: sizes},
        meta=np.empty((0,) * values.ndim, dtype or np.result_type(values.dtype, np.float32)),
        token=function.__name__.strip("_").replace("_", "-"),
    )


def _own_steps(values: np.ndarray, labels: np.ndarray, function: Any, *arguments: Any) -> Any:
    borrowed = int(labels[-1, 0])
    return function(values, labels[:-1], *arguments)[borrowed:]
