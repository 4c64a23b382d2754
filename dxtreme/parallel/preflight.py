"""Checks that workers can do the job: those that are there, and each that joins later."""

import pkgutil
from collections.abc import Callable
from typing import Any

import dask

from dxtreme.errors import InputError
from dxtreme.io.paths import SHARE_ADVICE, StorageOptions, exists, filesystem, public
from dxtreme.parallel.progress import progress

_VERSION = "dxtreme:__version__"


class WorkerWatch:
    """Prepares every worker of a client, now and as it joins, and hears of those that are unfit.

    A worker reports before it takes its first task, so the report arrives before any of its
    results. Waits for a worker if none has arrived.
    """

    def __init__(self, client: Any) -> None:
        own = pkgutil.resolve_name(_VERSION)
        name, faults = f"dxtreme-{own}", dict[str, str]()
        client.subscribe_topic(name, lambda event: faults.update(event[1]))
        allocator = bool(dask.config.get("dxtreme.tune-allocator", True))
        client.register_plugin(_plugin(_VERSION, own, name, allocator), name=name)
        # A function of the standard library, since a worker might be unable to load one of ours.
        for worker, answer in _ask(client, pkgutil.resolve_name, _VERSION).items():
            if isinstance(answer, Exception):
                faults[worker] = f"cannot import it ({answer})"
            elif answer != own:
                faults[worker] = f"has {answer}"
        self._own, self._faults = own, faults

    def check(self) -> None:
        """Refuse to go on if a worker lacks this version of dxtreme."""
        for worker, found in self._faults.copy().items():
            raise InputError(
                f"This is dxtreme {self._own}, but worker {worker} {found}. "
                "Install the same version on all workers."
            )


def _plugin(version: str, own: str, topic: str, allocator: bool) -> Any:
    from distributed import WorkerPlugin

    # Defined here, and using nothing of this module, so that it is sent as code and not by name.
    class Preparation(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            import ctypes
            import platform

            if allocator and platform.libc_ver()[0] == "glibc":
                # Dask has each freed array go back to the system, and the next one faults it in.
                trim_threshold, mmap_threshold = -1, -3  # As numbered in malloc.h.
                ctypes.CDLL(None).mallopt(trim_threshold, 2**28)
                ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)
            try:
                if (found := pkgutil.resolve_name(version)) != own:
                    worker.log_event(topic, {worker.address: f"has {found}"})
            except Exception as error:
                worker.log_event(topic, {worker.address: f"cannot import it ({error})"})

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
    return exists(*filesystem(location, options))
