"""Paths and URLs, and the errors of the disks and object stores behind them."""

import asyncio
import glob
import inspect
import os
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

import dask
import fsspec
from fsspec.implementations.reference import ReferenceFileSystem, ReferenceNotReachable

from dxtreme.errors import InputError, StorageError

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
#: What makes the location of a table of references the URL of the store that it describes.
REFERENCES = "reference://::"
SHARE_ADVICE = (
    "Use a file system that all machines share, or object storage, and check the workers' "
    "credentials."
)


def _as_text(location: PathLike) -> str:
    if not isinstance(location, str | os.PathLike):
        raise InputError(f"A path or a URL is needed here, not a {type(location).__name__}.")
    return os.fspath(location)


def is_url(location: PathLike) -> bool:
    """Whether a location is reached through a protocol and not the local file system."""
    text = _as_text(location)
    protocol, chained, _ = text.partition("::")
    if chained and protocol in fsspec.available_protocols():  # As in zip::rain.zip.
        return True
    return "://" in text and not text.startswith("file://")


def is_on_web(location: str) -> bool:
    """Whether a web server holds a location. It need not list its files, nor date them."""
    return bool(re.search(r"(^|::)https?://", location))


def absolute(location: PathLike) -> str:
    """A location that means the same on workers with another working directory."""
    text = _as_text(location)
    if not is_url(text):
        return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))
    if text.endswith("://"):  # A protocol alone, as in reference://.
        return text
    outer, chained, inner = text.rpartition("::")
    if chained and not is_url(inner) and "[" not in outer:  # Brackets hold an IPv6 address.
        protocol = "file://" if inner.startswith("file://") else ""
        return f"{outer}::{protocol}{absolute(inner)}"
    return text.rstrip("/")


def public(location: PathLike) -> str:
    """A location without the password or signed query that a URL may carry."""
    text = _as_text(location)
    if is_url(text):
        return re.sub(r"(?<=://)[^/]*@|\?[^/]*=.*$", "", text)
    return text


def filesystem(location: str, options: StorageOptions) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a location, and the path within it."""
    given = _blocking(options or {})
    if location.startswith(REFERENCES):
        given = _for_references(location.removeprefix(REFERENCES), given)
        location_of_store = "reference://"
    else:
        location_of_store = location
    try:
        fs, path = fsspec.url_to_fs(location_of_store, **given)
    except ImportError as error:
        raise InputError(
            f"{public(location)} needs a package that is missing: {error}. "
            "For web servers, S3 and Google Cloud Storage, run: pip install s3fs gcsfs"
        ) from None
    except ValueError as error:
        raise InputError(f"Cannot use {public(location)}: {error}.") from None
    fs.invalidate_cache()  # Another process may have written since the last listing.
    return fs, path


def _for_references(table: str, options: dict[str, Any]) -> dict[str, Any]:
    """Options that are not about references, such as keys, serve the table and its targets."""
    own = set(inspect.signature(ReferenceFileSystem).parameters)
    protocol = fsspec.utils.get_protocol(table)
    options = options | options.get("reference", {})
    ignored = {*own, "reference", protocol, "use_listings_cache"}
    access = {key: value for key, value in options.items() if key not in ignored}
    defaults = {
        "fo": table,
        "target_options": options.get(protocol, access if is_url(table) else {}),
        "remote_options": access,
    }
    return defaults | {key: value for key, value in options.items() if key in own}


def _blocking(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options without `asynchronous`, which Zarr's examples of references set."""
    kept = {key: value for key, value in options.items() if key != "asynchronous"}
    if isinstance(kept.get("remote_options"), Mapping):
        kept["remote_options"] = _blocking(kept["remote_options"])
    return kept


def exists(fs: fsspec.AbstractFileSystem, path: str) -> bool:
    """Whether a path exists. Unlike fsspec's method, this raises if the storage fails."""
    if isinstance(fs, ReferenceFileSystem):  # Its `info` takes any unknown path for a folder.
        return not path.strip("/") or bool(fs.exists(path.lstrip("/")))
    # The clients of object stores try again by themselves, and that of web servers does not.
    pauses = retry_pauses() if "http" in fs.protocol else ()
    try:
        retried(lambda: fs.info(path), pauses)
    except OSError as error:
        if is_absence(error):
            return False
        if isinstance(error, FileNotFoundError):  # Callers would take it for an absence.
            raise ConnectionError(reason(error)) from None
        raise
    return True


def delete(fs: fsspec.AbstractFileSystem, path: str) -> None:
    """Delete a file or a folder. Away from the local disk, fsspec takes [ ] * ? as a pattern."""
    if "file" in fs.protocol or not glob.has_magic(path):
        fs.rm(path, recursive=True)
        return
    for file in fs.find(path):
        fs.rm_file(file)


def copy_files(fs: fsspec.AbstractFileSystem, targets: Mapping[str, str]) -> None:
    """Copy each file to its target: all at once, unless a name could be taken for a pattern."""
    if not any(map(glob.has_magic, targets)):
        fs.copy(list(targets), list(targets.values()))
        return
    for source, target in targets.items():
        fs.cp_file(source, target)


def matches(pattern: str) -> list[str]:
    """The local paths that an absolute pattern stands for. Folders that exist are no pattern."""
    folder = pattern
    while not os.path.isdir(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return sorted(glob.glob(glob.escape(folder) + pattern.removeprefix(folder)))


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
    if isinstance(error, FileNotFoundError) and from_web:
        return cause
    return error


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
