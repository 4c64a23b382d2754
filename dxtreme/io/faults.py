"""Errors of disks and object stores: telling them from others, trying again, and quoting them."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import dask
from fsspec.implementations.reference import ReferenceNotReachable

from dxtreme.errors import StorageError

_T = TypeVar("_T")
#: Their errors come from computing. Clients of object stores each have classes of their own.
_COMPUTING = re.compile(r"builtins|dxtreme|dask|distributed|numba|numpy|pandas|scipy|xarray|zarr")
_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
_LASTING = (StorageError, PermissionError, *_ABSENT)
# Request Timeout and Too Many Requests.
_BUSY_STATUSES = (408, 429)
_FIRST_PAUSE = 0.25


def is_storage_fault(error: Exception) -> bool:
    """Whether an error comes from a file system or an object store, and so is no bug."""
    computing = _COMPUTING.fullmatch(type(error).__module__.partition(".")[0])
    return isinstance(error, OSError) or not (computing or isinstance(error, Warning))


def may_pass(error: Exception) -> bool:
    """Whether trying again could help."""
    error = _behind(error)
    status = _http_status(error)
    if status is not None:
        return status >= 500 or status in _BUSY_STATUSES
    return is_storage_fault(error) and not isinstance(error, _LASTING)


def is_absence(error: Exception) -> bool:
    """Whether an error means that the storage answered, and has no such file."""
    return isinstance(error, _ABSENT) and not may_pass(error)


def _behind(error: Exception) -> Exception:
    """The error of the web client, which fsspec reports as a missing file or reference."""
    cause = error.__cause__
    if not isinstance(cause, Exception):
        return error
    if isinstance(error, ReferenceNotReachable):
        return _behind(cause)
    from_web = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
    return cause if isinstance(error, FileNotFoundError) and from_web else error


def _http_status(error: Exception) -> int | None:
    if type(error).__module__.startswith("aiohttp"):
        return getattr(error, "status", None)
    return None


def retry_pauses() -> tuple[float, ...]:
    """The seconds to wait before each further try. Workers are sent the client's setting."""
    retries = int(dask.config.get("dxtreme.read-retries", 4))
    return tuple(min(_FIRST_PAUSE * 3**k, 60) for k in range(retries))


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


async def retried_async(read: Callable[[], Awaitable[_T]], pauses: Sequence[float]) -> _T:
    """Like `retried`, for a coroutine."""
    for pause in pauses:
        try:
            return await read()
        except Exception as error:
            if not may_pass(error):
                raise
        await asyncio.sleep(pause)
    return await read()


def reason(error: Exception) -> str:
    """What an error says, without the passwords and signed queries of the URLs in it."""
    if isinstance(error, FileNotFoundError):
        error = _behind(error)
    text = getattr(error, "strerror", None) or str(error)
    if not isinstance(error, OSError):
        text = f"{type(error).__name__}: {text}"
    return re.sub(r"(?<=://)[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*", "", text).rstrip(".")
