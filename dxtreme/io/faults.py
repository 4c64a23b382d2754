"""Errors of disks and object stores: telling them from others, trying again, and quoting them."""

import re
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import dask

from dxtreme.errors import StorageError

_T = TypeVar("_T")
#: Their errors come from computing. Clients of object stores each have classes of their own.
_COMPUTING = re.compile(r"builtins|dxtreme|dask|distributed|numba|numpy|pandas|scipy|xarray|zarr")
_LASTING = (StorageError, FileNotFoundError, NotADirectoryError, PermissionError)


def is_storage_fault(error: Exception) -> bool:
    """Whether an error comes from a file system or an object store, and so is no bug."""
    computing = _COMPUTING.fullmatch(type(error).__module__.partition(".")[0])
    return isinstance(error, OSError) or not (computing or isinstance(error, Warning))


def may_pass(error: Exception) -> bool:
    """Whether trying again could help."""
    return is_storage_fault(error) and not isinstance(error, _LASTING)


def retry_pauses() -> tuple[float, ...]:
    """The seconds to wait before each further try. Workers are sent the client's setting."""
    retries = int(dask.config.get("dxtreme.read-retries", 4))
    return tuple(min(0.25 * 3**k, 60) for k in range(retries))


def retried(read: Callable[[], _T], pauses: Sequence[float]) -> _T:
    """The result of `read`, which is tried again after each pause while its error may pass."""
    for pause in pauses:
        try:
            return read()
        except Exception as error:
            if not may_pass(error):
                raise
        time.sleep(pause)
    return read()


def reason(error: Exception) -> str:
    """What an error says, without the passwords and signed queries of the URLs in it."""
    text = getattr(error, "strerror", None) or str(error)
    if not isinstance(error, OSError):
        text = f"{type(error).__name__}: {text}"
    return re.sub(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*", "", text).rstrip(".")
