"""Which scheduler is active, and keeping Dask collections in its memory."""

import contextlib
import functools
import itertools
import sys
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import dask
import numpy as np
from dask.array.utils import meta_from_array
from dask.system import CPU_COUNT
from dask.utils import funcname, parse_bytes

from dxtreme.errors import InputError
from dxtreme.parallel.preflight import WorkerWatch
from dxtreme.parallel.progress import progress

_EAGER_BYTES = "100MB"
_WATCHES: weakref.WeakKeyDictionary[Any, WorkerWatch] = weakref.WeakKeyDictionary()


def _inside_task() -> bool:
    """Whether this thread is running a task of a cluster, as under `client.map`."""
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "execution_state")


def scheduler_for(*collections: Any) -> str | None:
    """What to pass to Dask as `scheduler`. None leaves the choice to Dask.

    A task works in its own thread. If it waited for further tasks, there might be no thread left
    to run them. Only what already lives on the cluster is computed there.
    """
    if not _inside_task():
        return None
    if sys.modules["distributed"].futures_of(list(collections)):
        return None
    return "sync"


def active_client() -> Any:
    """The `distributed.Client` that Dask would use now, if any. A task has none."""
    if "distributed" not in sys.modules:  # Then there is none, and importing it takes a while.
        return None
    if _inside_task():
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    if isinstance(owner, sys.modules["distributed"].Client):
        return owner
    return None


def thread_count() -> int:
    """How many tasks can run at once."""
    if (client := active_client()) is not None:
        return max(1, sum(client.nthreads().values()))
    if _inside_task():
        return 1
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def checked_client() -> Any:
    """The active client, whose workers are checked before their first heavy work."""
    if (client := active_client()) is not None:
        check_workers(client)
    return client


def check_workers(client: Any) -> None:
    """Raise if an unfit worker has joined. It costs nothing after the first call.

    Call it before using results, which that worker may have computed.
    """
    if client not in _WATCHES:
        _WATCHES[client] = WorkerWatch(client)
    _check(client, _WATCHES[client])


def check_present_workers() -> None:
    """Check the active cluster as lazy work is set up, unless that would wait for a worker.

    Users compute such work themselves, and then none of our code runs on the client.
    """
    client = active_client()
    if client is not None and (client in _WATCHES or client.nthreads()):
        check_workers(client)


@contextlib.contextmanager
def awaiting(client: Any, futures: list[Any]) -> Iterator[None]:
    """A context in which waiting for these futures ends with an error if an unfit worker joins."""
    check_workers(client)
    watch = _WATCHES[client]
    with watch.cancelling(futures):
        try:
            watch.check()
            yield
        finally:  # An unfit worker also explains an error.
            _check(client, watch)


def _check(client: Any, watch: WorkerWatch) -> None:
    try:
        watch.check()
    except InputError:
        _WATCHES.pop(client, None)  # The next run asks again, since the worker may be gone by then.
        raise


@contextlib.contextmanager
def large_graphs() -> Iterator[None]:
    """Silence Dask's advice to scatter: data in a graph survives a lost worker, scattered not."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def persist(label: str | None, *collections: Any) -> tuple[Any, ...]:
    """Compute collections together, keep them where they were computed, and wait."""
    if not any(map(dask.is_dask_collection, collections)):
        return collections
    if _inside_task():
        return dask.persist(*collections, scheduler=scheduler_for(*collections))
    with progress(label) as advance:
        if (client := checked_client()) is None:
            # Passed and not entered as a context, which would act on every thread's computations.
            start, after = (lambda graph, _: advance(0, len(graph))), (lambda *_: advance())
            return dask.persist(*collections, callbacks=[(None, start, None, after, None)])
        from distributed import as_completed, futures_of

        with large_graphs():
            held = dask.persist(*collections)
        futures = futures_of(list(held))
        advance(0, len(futures))
        with awaiting(client, futures):
            for future in as_completed(futures):
                if future.status == "error":
                    future.result()
                advance()
        return held


def compute(label: str | None, *collections: Any) -> tuple[Any, ...]:
    """Like `persist`, and bring the results here."""
    held = persist(label, *collections)
    return dask.compute(*held, scheduler=scheduler_for(*held))


def on_a_worker(function: Callable[..., Any], *collections: Any) -> Any:
    """A small result of large arrays, which never come here if there is a cluster.

    `function` gets the collections computed. Other arguments are bound to it beforehand.
    """
    if (client := checked_client()) is None:
        return function(*dask.compute(*collections, scheduler=scheduler_for(*collections)))
    try:
        with large_graphs():
            return dask.delayed(function, pure=False)(*collections).compute()
    finally:
        check_workers(client)


def delayed_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`dask.delayed(function)(*arguments)`, where some arguments are lists of Dask values.

    Given such a list, Dask would copy the graphs behind it, and let go of its persisted values.
    """
    lengths = [len(each) if isinstance(each, list) else None for each in arguments]
    spread = []
    for each in arguments:
        spread += each if isinstance(each, list) else [each]
    regrouping = functools.partial(_with_lists, function, lengths)
    return dask.delayed(regrouping, name=funcname(function).strip("_"))(*spread)


def _with_lists(function: Callable[..., Any], lengths: list[int | None], *spread: Any) -> Any:
    waiting = iter(spread)
    arguments = [
        next(waiting) if n is None else list(itertools.islice(waiting, n)) for n in lengths
    ]
    return function(*arguments)


def worker_budget() -> int:
    """How many bytes one worker may be asked to hold for a job."""
    return parse_bytes(dask.config.get("dxtreme.worker-budget", "1GiB"))


def is_small(*results: Any) -> bool:
    """Whether some arrays would be no burden to this process."""
    limit = parse_bytes(dask.config.get("dxtreme.eager-bytes", _EAGER_BYTES))
    return sum(result.nbytes for result in results) <= limit


def in_memory_if_small(result: Any, label: str | None = None) -> Any:
    """A DataArray or Dataset, which is computed if it `is_small`."""
    if is_small(result):
        return compute(label, result)[0]
    return result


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


def as_final_results(dataset: Any) -> Any:
    """A Dataset in which no lazy variable is also a step on the way to another.

    `dask.compute` may fuse such a step away, and then miss it among the results.
    """
    return dataset.assign({name: under_new_keys(each) for name, each in dataset.items()})


def serial_blas() -> Any:
    """A context in which matrix products use one thread, since Dask owns the others."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
