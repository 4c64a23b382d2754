"""Cutting replicates into batches, and running those here or on the workers."""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.scheduler import serial_blas, thread_count

# So many batches for each thread leave few threads idle at the end.
_BATCHES_PER_THREAD = 4


class Refits(NamedTuple):
    """How a family makes replicates."""

    #: The most replicates in one batch. Without `parts` it may be a function, which is asked again
    #: for each batch, since workers come and go.
    batch_size: float | Callable[[], float]
    #: Refits one batch, given its rows of weights. With `parts`, it gets those first.
    refit: Callable[..., Any]
    #: From what `refit` returns to a Dataset for each estimate. That is laid out like `params`
    #: along ``replicate``, has NaN where a refit failed, and also holds ``original_loglik``.
    label: Callable[[Any], list[xr.Dataset]]
    #: The data, if it is so small that every worker can hold all of it. Whole batches then run
    #: side by side as tasks. Otherwise they run in turn, and each spreads over the workers.
    parts: Partitions | None = None


def split_rows(n: int, most: float) -> list[np.ndarray]:
    """The numbers below `n`, in nearly equal runs of at least one and at most `most`."""
    return np.array_split(np.arange(n), -(-n // max(1, int(min(most, n)))))


def run_batches(
    refits: Refits, weights: np.ndarray
) -> Generator[tuple[np.ndarray, list[xr.Dataset]]]:
    """Yield the row numbers and the results of each batch as it finishes."""
    n, size = len(weights), refits.batch_size
    with serial_blas():
        if refits.parts is None:
            done = 0
            while done < n:
                rows = done + split_rows(n - done, size() if callable(size) else size)[0]
                yield rows, refits.label(refits.refit(weights[rows]))
                done += len(rows)
            return
        assert not callable(size)
        batches = split_rows(n, min(size, n / (_BATCHES_PER_THREAD * thread_count())))
        for k, found in refits.parts.run_whole(refits.refit, [weights[rows] for rows in batches]):
            yield batches[k], refits.label(found)
