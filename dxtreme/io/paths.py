"""Paths and URLs."""

import glob
import os
import re
from collections.abc import Mapping
from typing import Any

import fsspec
from fsspec.implementations.reference import ReferenceFileSystem

from dxtreme.errors import InputError
from dxtreme.io.faults import is_absence, reason, retried, retry_pauses

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
SHARE_ADVICE = (
    "Use a file system that all machines share, or object storage, and check the workers' "
    "credentials."
)


def is_url(location: PathLike) -> bool:
    """Whether a location is reached through a protocol and not the local file system."""
    text = os.fspath(location)
    protocol, chained, _ = text.partition("::")
    if chained and protocol in fsspec.available_protocols():  # As in zip::rain.zip.
        return True
    return "://" in text and not text.startswith("file://")


def is_on_web(location: str) -> bool:
    """Whether a web server holds a location. It need not list its files, nor date them."""
    return bool(re.search(r"(^|::)https?://", location))


def absolute(location: PathLike) -> str:
    """A location that means the same on workers with another working directory."""
    text = os.fspath(location)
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
    text = os.fspath(location)
    return re.sub(r"(?<=://)[^/]*@|\?[^/]*=.*$", "", text) if is_url(text) else text


def filesystem(location: str, options: StorageOptions) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a location, and the path within it."""
    try:
        fs, path = fsspec.url_to_fs(location, **_blocking(options or {}))
    except ImportError as error:
        raise InputError(
            f"{public(location)} needs a package that is missing: {error}. "
            "For S3 and Google Cloud Storage, run: pip install s3fs gcsfs"
        ) from None
    except ValueError as error:
        raise InputError(f"Cannot use {public(location)}: {error}.") from None
    fs.invalidate_cache()  # Another process may have written since the last listing.
    return fs, path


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
