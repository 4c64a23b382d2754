"""Paths and URLs."""

import os
import re
from collections.abc import Mapping
from typing import Any

import fsspec

from dxtreme.errors import InputError

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None


def is_url(location: PathLike) -> bool:
    """Whether a location is reached through a protocol and not the local file system."""
    return "://" in os.fspath(location) and not os.fspath(location).startswith("file://")


def absolute(location: PathLike) -> str:
    """A location that means the same on workers with another working directory."""
    text = os.fspath(location)
    if is_url(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))


def public(location: PathLike) -> str:
    """A location without the password or signed query that a URL may carry."""
    text = os.fspath(location)
    return re.sub(r"(?<=://)[^/]*@|\?[^/]*=.*$", "", text) if is_url(text) else text


def filesystem(location: str, options: StorageOptions) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a location, and the path within it."""
    try:
        fs, path = fsspec.url_to_fs(location, **(options or {}))
    except ImportError as error:
        raise InputError(
            f"{public(location)} needs a package that is missing: {error}. "
            "For S3 and Google Cloud Storage, run: pip install s3fs gcsfs"
        ) from None
    except ValueError as error:
        raise InputError(f"Cannot use {public(location)}: {error}.") from None
    fs.invalidate_cache()  # Another process may have written since the last listing.
    return fs, path
