"""Checks that a cluster can do the job: its scheduler, its workers, and each that joins later."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import dask

from dxtreme.errors import InputError
from dxtreme.io.paths import SHARE_ADVICE, StorageOptions, exists, filesystem, public
from dxtreme.parallel.progress import progress


class WorkerWatch:
    """Prepares every worker of a client, now and as it joins, and hears of those that are unfit.

    A worker reports before it takes its first task, so the report arrives before any of its
    results. Waits for a worker if none has arrived.
    """

    def __init__(self, client: Any) -> None:
        identify = _identifier()
        self._own = identify()
        #: What each unfit member of the cluster has, by its name in a message.
        self._faults: dict[str, str] = {}
        self._awaited: dict[object, list[Any]] = {}
        self._note("the scheduler", client.run_on_scheduler(identify), client.scheduler.address)
        self.check()
        self._listen(client, identify)
        for worker, answer in _ask(client, identify).items():
            self._note("worker", answer, worker)

    def check(self) -> None:
        """Refuse to go on if a member of the cluster lacks this very code."""
        for member, found in self._faults.copy().items():
            raise InputError(
                f"This is dxtreme {self._own}, but {member} has {found}. Install the same code "
                "everywhere, and restart whatever was running while it changed."
            )

    @contextlib.contextmanager
    def cancelling(self, futures: list[Any]) -> Iterator[None]:
        """Cancel these futures if an unfit worker joins, which might never finish them."""
        key = object()
        self._awaited[key] = futures
        try:
            yield
        finally:
            del self._awaited[key]

    def _note(self, role: str, answer: object, address: str) -> None:
        if answer != self._own:
            self._faults[f"{role} {public(address)}"] = str(answer)

    def _listen(self, client: Any, identify: Callable[[], str]) -> None:
        # A strong reference would keep the client alive through its own watch.
        owner = weakref.ref(client)

        async def hear(event: tuple[float, dict[str, str]]) -> None:
            for worker, answer in event[1].items():
                self._note("worker", answer, worker)
            awaited = [future for futures in self._awaited.copy().values() for future in futures]
            if awaited and (alive := owner()) is not None:
                await alive.cancel(awaited, asynchronous=True)

        name = f"dxtreme {self._own}"
        allocator = bool(dask.config.get("dxtreme.tune-allocator", True))
        client.subscribe_topic(name, hear)
        client.register_plugin(_plugin(identify, self._own, name, allocator), name=name)


def _identifier() -> Callable[[], str]:
    """A function that says which dxtreme its process has, as in "0.2.0 (sources 5e0c41b7a9d2)"."""

    # Defined here, and using nothing of this module, so that it is sent as code and not by name.
    def identify() -> str:
        import hashlib
        import importlib
        import importlib.resources

        def sources(folder: Any, prefix: str) -> Any:
            for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
                if entry.name.startswith((".", "__pycache__")):
                    continue
                if entry.is_dir():
                    yield from sources(entry, f"{prefix}{entry.name}/")
                elif entry.name.endswith(".py"):
                    lines = entry.read_bytes().splitlines()  # Git may have changed their endings.
                    yield b"\n".join([f"{prefix}{entry.name}".encode(), *lines, b"\0"])

        try:
            package = vars(importlib.import_module("dxtreme"))
            version = package["__version__"]
            # Kept, since a process goes on with the code that it has when the files change.
            if "_sources_digest" not in package:
                digest = hashlib.sha256()
                if "__path__" in package:
                    digest.update(b"".join(sources(importlib.resources.files("dxtreme"), "")))
                package["_sources_digest"] = digest.hexdigest()[:12]
        except Exception as error:
            return f"none that it can import ({type(error).__name__}: {error})"
        return f"{version} (sources {package['_sources_digest']})"

    return identify


def _plugin(identify: Callable[[], str], own: str, topic: str, allocator: bool) -> Any:
    from distributed import WorkerPlugin

    # Like `identify`, it is sent as code.
    class Preparation(WorkerPlugin):
        trimming: Any = None

        def tune_allocator(self, memory_limit: int | None) -> None:
            import ctypes

            import psutil
            from tornado.ioloop import PeriodicCallback

            # Dask has each freed array go back to the system, and the next one faults it in.
            libc = ctypes.CDLL(None)
            trim_threshold, mmap_threshold = -1, -3  # As numbered in malloc.h.
            libc.mallopt(trim_threshold, 2**28)
            libc.mallopt(mmap_threshold, 2**25)

            # Arrays that were spilled then leave holes in the heap. Dask counts those as used, and
            # would pause the worker for good.
            def give_back_holes() -> None:
                if memory_limit and psutil.Process().memory_info().rss > memory_limit / 2:
                    libc.malloc_trim(0)

            self.trimming = PeriodicCallback(give_back_holes, 500)
            self.trimming.start()

        def teardown(self, worker: Any) -> None:
            if self.trimming:
                self.trimming.stop()

        async def setup(self, worker: Any) -> None:
            import platform

            if allocator and platform.libc_ver()[0] == "glibc":
                self.tune_allocator(worker.memory_manager.memory_limit)
            found = identify()
            if found != own:
                # `worker.log_event` would only queue the report, and a worker without dxtreme
                # dies on its first task, before the queue is sent.
                await worker.scheduler.log_event(topic=topic, msg={worker.address: found})

    return Preparation()


def check_reachable(client: Any, location: str, options: StorageOptions) -> None:
    """Refuse workers that do not see a path or URL."""
    for worker, answer in _ask(client, _exists, location, options).items():
        if answer is not True:
            # Only the kind of an error: its text can hold credentials.
            reason = f" ({type(answer).__name__})" if isinstance(answer, Exception) else ""
            raise InputError(
                f"Worker {worker} cannot reach {public(location)}{reason}. {SHARE_ADVICE}"
            )


def _ask(client: Any, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    if not client.nthreads():
        with progress("Waiting for a worker"):
            # An adaptive cluster starts a worker only when it has a task for one.
            client.submit(abs, 0, pure=False).exception()
    answers = client.run(function, *arguments, on_error="return")
    present = client.nthreads()  # One that has just left says nothing about the others.
    return {worker: answer for worker, answer in answers.items() if worker in present}


def _exists(location: str, options: StorageOptions) -> bool:
    fs, path = filesystem(location, options)
    # A web server need not answer for the folder of a store.
    return any(exists(fs, path + name) for name in ("", "/.zgroup", "/zarr.json"))
