"""Zarr stores of data. A chunk that was never written is missing, and any other fault an error."""

import asyncio
import posixpath
import socket
import struct
from collections.abc import Callable
from typing import Any, Self

import fsspec
import xarray as xr
import zarr
from fsspec.implementations.cached import CachingFileSystem
from zarr.abc.store import RangeByteRequest
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dxtreme.errors import StorageError
from dxtreme.io.input_chunks import READS_AT_ONCE
from dxtreme.io.paths import (
    SHARE_ADVICE,
    StorageOptions,
    exists,
    filesystem,
    is_absence,
    is_storage_fault,
    is_url,
    public,
    reason,
    retried_async,
    retry_pauses,
)
from dxtreme.io.store_objects import StoreObject, sendable, threaded_store

ROOT_FILES = (".zgroup", "zarr.json", ".zmetadata")
_METADATA = (*ROOT_FILES, ".zarray", ".zattrs")
# Version, codec version, flags, item size, and the sizes of the values, a block and the chunk.
_BLOSC_HEADER = struct.Struct("<4B3I")


class InputStore(WrapperStore):
    """A store opened for reading, on any machine, that tries again when a request fails.

    Zarr fills a chunk that it does not get with missing values. So this store answers that a chunk
    is absent only if the storage said so, and only while the store itself is in sight.
    """

    def __init__(self, store: Any, name: str, group: str = "", *, is_folder: bool = False) -> None:
        """`is_folder` says that its path or URL leads to the files of the chunks."""
        super().__init__(store)
        self.name = name
        self.is_folder = is_folder
        self._group = group
        self._pauses = retry_pauses()
        #: A file that was found when the store was opened, and that every reader must see.
        self._landmark: str | None = None

    @classmethod
    def at(cls, location: str, options: StorageOptions) -> Self:
        """The store at a path or URL."""
        if not is_url(location):
            return cls(LocalStore(location, read_only=True), location, is_folder=True)
        fs, path = filesystem(location, options)
        if "::" in location or location.startswith("reference://"):
            return cls.on(fs, path, public(location), is_folder=True)
        given = dict(options or {})
        if location.startswith(("s3://", "s3a://")):  # Its client would open ten connections.
            pool = {"max_pool_connections": 4 * READS_AT_ONCE}
            given["config_kwargs"] = pool | given.get("config_kwargs", {})
        store = FsspecStore.from_url(location, given, read_only=True, allowed_exceptions=())
        return cls(store, public(location), is_folder=True)

    @classmethod
    def on(
        cls, fs: fsspec.AbstractFileSystem, path: str, name: str, *, is_folder: bool = False
    ) -> Self:
        """The store at a path of any file system."""
        store = threaded_store(fs, path, read_only=True, allowed_exceptions=())
        return cls(store, name, is_folder=is_folder)

    @classmethod
    def given(cls, held: StoreObject) -> Self:
        """The store that a user holds as an object."""
        return cls(sendable(held), held.name, held.group)

    def dataset(self, **decoding: Any) -> xr.Dataset:
        """The unread Dataset."""
        store: Any = self  # xarray's annotations leave out zarr's stores.
        group = self._group or None
        # Asking for consolidated metadata that is absent costs the user a page of warnings.
        opened = zarr.open_group(store, path=group, mode="r")
        consolidated = not group and opened.metadata.consolidated_metadata is not None
        return xr.open_dataset(
            store, engine="zarr", group=group, consolidated=consolidated, **decoding
        )

    def __str__(self) -> str:
        return self.name

    def close(self) -> None:
        """Leave the store inside open, since it may be the user's."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        async def fetch(name: str, part: Any = None) -> Any:
            return await self._fetch(name, prototype, part)

        found = await fetch(key, byte_range)
        if key.rpartition("/")[2] in _METADATA:
            is_root = key.removeprefix(f"{self._group}/") in ROOT_FILES
            if found is not None and is_root and not str(self._landmark).endswith(".zgroup"):
                self._landmark = key
        elif found is None:
            await self._check_in_sight(fetch)
        elif await _is_cut_short(self._array_of(key), found, byte_range, fetch):
            raise StorageError(f"the chunk '{key}' was cut short. Download or copy it again")
        return found

    def _array_of(self, chunk: str) -> str:
        name = chunk.removeprefix(f"{self._group}/").partition("/")[0]
        return posixpath.join(self._group, name)

    async def _check_in_sight(self, fetch: Callable[..., Any]) -> None:
        if self._landmark and await fetch(self._landmark, RangeByteRequest(0, 1)) is None:
            host = socket.gethostname()
            raise StorageError(f"the machine {host} cannot see the store. {SHARE_ADVICE}")

    async def _fetch(self, key: str, prototype: Any, byte_range: Any) -> Any:
        try:
            return await retried_async(lambda: self._ask(key, prototype, byte_range), self._pauses)
        except Exception as error:
            if is_absence(error):
                return None
            if not is_storage_fault(error):
                raise
            raise StorageError(reason(error)) from None

    async def _ask(self, key: str, prototype: Any, byte_range: Any) -> Any:
        try:
            return await self._store.get(key, prototype, byte_range)
        except FileNotFoundError:
            # fsspec's caches take a server that fails for one that lacks the file.
            cache = getattr(getattr(self._store, "fs", None), "sync_fs", None)
            if not isinstance(cache, CachingFileSystem):
                raise
            if not await asyncio.to_thread(exists, cache.fs, f"{self._store.path}/{key}"):
                raise
            raise ConnectionError(f"the server did not send '{key}'") from None


async def _is_cut_short(array: str, chunk: Any, byte_range: Any, fetch: Callable[..., Any]) -> bool:
    """Whether a chunk is shorter than it says. Other codecs notice that, but Blosc reads on."""
    if isinstance(byte_range, RangeByteRequest):
        return len(chunk) < byte_range.end - byte_range.start
    if len(chunk) == 0:
        return True
    if byte_range is not None:
        return False
    if len(chunk) >= _BLOSC_HEADER.size:
        version, *_, size = _BLOSC_HEADER.unpack(chunk[: _BLOSC_HEADER.size].to_bytes())
        if version != 2 or size <= len(chunk):
            return False
    # Plain values can look like such a header, so the array's metadata must name the codec.
    metadata = await fetch(f"{array}/.zarray") or await fetch(f"{array}/zarr.json")
    return metadata is not None and b'"blosc"' in metadata.to_bytes()
