"""Objects that are built once, stay on their workers, and answer many calls."""

import abc
import concurrent.futures
import functools
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import funcname

from dxtreme.parallel.scheduler import (
    awaiting,
    check_workers,
    checked_client,
    large_graphs,
    scheduler_for,
    thread_count,
)

# So many results meet in one node of a reduction.
_FAN_IN = 32
# So many parts go to the scheduler at a time, since their inputs are copied twice on the way.
_WAVE = 64


class Partitions(abc.ABC):
    """A fixed sequence of parts. Results come back in that order, so sums over them repeat."""

    @staticmethod
    def build(tasks: Iterable[Any], *, here: bool = False) -> "Partitions":
        """Run `dask.delayed` tasks on the active scheduler; bring the results `here` if asked."""
        client = checked_client()
        with large_graphs():
            if client is None or here:
                tasks = list(tasks)
                built = dask.compute(*tasks, scheduler=scheduler_for(*tasks))
                checked_client()
                return LocalPartitions([(part,) for part in built], thread_count())
            waiting = iter(tasks)
            futures = []
            while wave := list(itertools.islice(waiting, _WAVE)):
                futures += client.compute(wave)
            return _ClusterPartitions(client, [futures])

    @property
    def threads_per_part(self) -> int:
        """How many threads a call on one part may use, without crowding those on the others."""
        return 1

    @abc.abstractmethod
    def collect(self, function: Callable[..., Any], **arguments: Any) -> list[Any]:
        """Call `function(*part, **arguments)` where each part lives, and return the results."""

    @abc.abstractmethod
    def reduce(
        self, function: Callable[..., Any], combine: Callable[[list[Any]], Any], **arguments: Any
    ) -> Any:
        """Like `collect`, with the results joined by `combine` in a tree of a fixed shape.

        Only the results of its top level come here.
        """

    @abc.abstractmethod
    def stream(self, function: Callable[..., Any], **arguments: Any) -> Iterator[tuple[int, Any]]:
        """Like `collect`, but yield part numbers and results as they finish."""

    @abc.abstractmethod
    def extend(self, function: Callable[..., Any], **arguments: Any) -> "Partitions":
        """Like `collect`, but each result stays there, as a further member of its part."""

    @abc.abstractmethod
    def run_whole(
        self, function: Callable[..., Any], jobs: Sequence[Any], **arguments: Any
    ) -> Iterator[tuple[int, Any]]:
        """Run `function(all parts, job, **arguments)` as one task per job.

        Every worker gets a copy of all parts. Yields job numbers and results as they finish.
        """


class LocalPartitions(Partitions):
    """Partitions in this process."""

    def __init__(self, parts: list[tuple[Any, ...]], threads: int = 1) -> None:
        self._parts = parts
        self._threads = threads

    @property
    def threads_per_part(self) -> int:
        return max(1, min(self._threads, CPU_COUNT) // max(1, len(self._parts)))

    def collect(self, function: Callable[..., Any], **arguments: Any) -> list[Any]:
        results = dict(self.stream(function, **arguments))
        return [results[k] for k in range(len(results))]

    def reduce(
        self, function: Callable[..., Any], combine: Callable[[list[Any]], Any], **arguments: Any
    ) -> Any:
        level = self.collect(function, **arguments)
        while len(level) > _FAN_IN:
            level = list(map(combine, _nodes(level)))
        return combine(level)

    def stream(self, function: Callable[..., Any], **arguments: Any) -> Iterator[tuple[int, Any]]:
        return self._finish([functools.partial(function, *p, **arguments) for p in self._parts])

    def extend(self, function: Callable[..., Any], **arguments: Any) -> Partitions:
        added = zip(self._parts, self.collect(function, **arguments), strict=True)
        return LocalPartitions([(*part, more) for part, more in added], self._threads)

    def run_whole(
        self, function: Callable[..., Any], jobs: Sequence[Any], **arguments: Any
    ) -> Iterator[tuple[int, Any]]:
        serial = LocalPartitions(self._parts)
        return self._finish([functools.partial(function, serial, job, **arguments) for job in jobs])

    def _finish(self, calls: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        if min(self._threads, len(calls)) <= 1:
            yield from enumerate(call() for call in calls)
            return
        pool = concurrent.futures.ThreadPoolExecutor(self._threads)
        try:
            numbers = {pool.submit(call): k for k, call in enumerate(calls)}
            for future in concurrent.futures.as_completed(numbers):
                yield numbers[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)


class _ClusterPartitions(Partitions):
    """Futures, whose recipes the scheduler keeps so that it can rebuild them."""

    def __init__(self, client: Any, members: list[list[Any]]) -> None:
        self._client = client
        self._members = members

    def collect(self, function: Callable[..., Any], **arguments: Any) -> list[Any]:
        return self._gather(self._map(function, arguments))

    def reduce(
        self, function: Callable[..., Any], combine: Callable[[list[Any]], Any], **arguments: Any
    ) -> Any:
        level = self._map(function, arguments)
        while len(level) > _FAN_IN:
            nodes = _nodes(level)
            level = self._client.map(combine, nodes, key=_keys(combine, len(nodes)))
        return combine(self._gather(level))

    def _gather(self, futures: list[Any]) -> list[Any]:
        with awaiting(self._client, futures):
            return self._client.gather(futures)

    def stream(self, function: Callable[..., Any], **arguments: Any) -> Iterator[tuple[int, Any]]:
        return self._finish(self._map(function, arguments))

    def extend(self, function: Callable[..., Any], **arguments: Any) -> Partitions:
        return _ClusterPartitions(self._client, [*self._members, self._map(function, arguments)])

    def run_whole(
        self, function: Callable[..., Any], jobs: Sequence[Any], **arguments: Any
    ) -> Iterator[tuple[int, Any]]:
        whole = self._client.submit(_join, *self._members, pure=False)
        call = functools.partial(function, **arguments)
        futures = self._client.map(call, [whole] * len(jobs), jobs, key=_keys(function, len(jobs)))
        return self._finish(futures)

    def _finish(self, futures: list[Any]) -> Iterator[tuple[int, Any]]:
        from distributed import as_completed

        numbers = {future.key: k for k, future in enumerate(futures)}
        try:
            with awaiting(self._client, futures):
                for future in as_completed(futures):
                    check_workers(self._client)
                    yield numbers[future.key], future.result()
        finally:
            self._client.cancel(futures)

    def _map(self, function: Callable[..., Any], arguments: dict[str, Any]) -> list[Any]:
        keys = _keys(function, len(self._members[0]))
        return self._client.map(functools.partial(function, **arguments), *self._members, key=keys)


def _nodes(level: list[Any]) -> list[list[Any]]:
    return [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]


def _join(*members: list[Any]) -> LocalPartitions:
    return LocalPartitions(list(zip(*members, strict=True)))


def _keys(function: Callable[..., Any], count: int) -> list[tuple[str, int]]:
    name = f"{funcname(function).strip('_')}-{uuid.uuid4().hex}"
    return [(name, k) for k in range(count)]
