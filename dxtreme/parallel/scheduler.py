"""Which scheduler is active, and keeping Dask collections in its memory."""

import contextlib
import functools
import sys
import uuid
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
from dask.array.utils import meta_from_array
from dask.system import CPU_COUNT

from dxtreme.parallel.preflight import check_versions
from dxtreme.parallel.progress import progress

_CHECKED: weakref.WeakSet[Any] = weakref.WeakSet()


def active_client() -> Any:
    """The `distributed.Client` that Dask would use now, if any."""
    if "distributed" not in sys.modules:  # Then there is none, and importing it takes a while.
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def thread_count() -> int:
    """How many tasks can run at once."""
    if (client := active_client()) is not None:
        return max(1, sum(client.nthreads().values()))
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def checked_client() -> Any:
    """The active client, whose workers have been checked once, before their first heavy work."""
    client = active_client()
    if client is not None and client not in _CHECKED:
        check_versions(client)
        _CHECKED.add(client)
    return client


@contextlib.contextmanager
def large_graphs() -> Iterator[None]:
    """Silence Dask's advice to scatter: data in a graph survives a lost worker, scattered not."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def persist(label: str, *collections: Any) -> tuple[Any, ...]:
    """Compute collections together, keep them where they were computed, and wait."""
    if not any(map(dask.is_dask_collection, collections)):
        return collections
    with progress(label) as advance:
        if checked_client() is None:
            # Passed and not entered as a context, which would act on every thread's computations.
            start, after = (lambda graph, _: advance(0, len(graph))), (lambda *_: advance())
            return dask.persist(*collections, callbacks=[(None, start, None, after, None)])
        from distributed import as_completed, futures_of

        with large_graphs():
            held = dask.persist(*collections)
        futures = futures_of(list(held))
        advance(0, len(futures))
        for future in as_completed(futures):
            if future.status == "error":
                future.result()
            advance()
        return held


def compute(label: str, *collections: Any) -> tuple[Any, ...]:
    """Like `persist`, and bring the results here."""
    return dask.compute(*persist(label, *collections))


def under_new_keys(values: Any) -> Any:
    """A DataArray whose further tasks share no key with those of an earlier graph.

    Tiles take their graphs unfused, and the scheduler warns of a key that it has seen fused.
    """
    if values.chunks is None:
        return values
    name = f"same-{uuid.uuid4().hex}"
    return values.copy(
        data=values.data.map_blocks(np.asarray, name=name, meta=meta_from_array(values.data))
    )


def serial_blas() -> Any:
    """A context in which matrix products use one thread, since Dask owns the others."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
