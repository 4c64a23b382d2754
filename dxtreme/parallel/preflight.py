"""Checks that workers can do the job, before any of it is sent."""

import pkgutil
from collections.abc import Callable
from typing import Any

from dxtreme.errors import InputError
from dxtreme.io.paths import StorageOptions, filesystem, public
from dxtreme.parallel.progress import progress

_VERSION = "dxtreme:__version__"


def check_versions(client: Any) -> None:
    """Refuse workers that lack this version of dxtreme. Waits for one if none has arrived."""
    # A function of the standard library, since a worker might be unable to load one of ours.
    own = pkgutil.resolve_name(_VERSION)
    for worker, answer in _ask(client, pkgutil.resolve_name, _VERSION).items():
        if answer != own:
            found = (
                f"cannot import it ({answer})" if isinstance(answer, Exception) else f"has {answer}"
            )
            raise InputError(
                f"This is dxtreme {own}, but worker {worker} {found}. "
                "Install the same version on all workers."
            )


def check_reachable(client: Any, location: str, options: StorageOptions) -> None:
    """Refuse workers that do not see a path or URL."""
    for worker, answer in _ask(client, _exists, location, options).items():
        if answer is not True:
            # Only the kind of an error: its text can hold credentials.
            reason = f" ({type(answer).__name__})" if isinstance(answer, Exception) else ""
            raise InputError(
                f"Worker {worker} cannot reach {public(location)}{reason}. Use a shared file "
                "system or object storage, and check the workers' credentials."
            )


def _ask(client: Any, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    if not client.nthreads():
        with progress("Waiting for a worker"):
            client.wait_for_workers(1)
    answers = client.run(function, *arguments, on_error="return")
    present = client.nthreads()  # One that has just left says nothing about the others.
    return {worker: answer for worker, answer in answers.items() if worker in present}


def _exists(location: str, options: StorageOptions) -> bool:
    fs, path = filesystem(location, options)
    return bool(fs.exists(path))
