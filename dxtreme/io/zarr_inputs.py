"""Zarr stores of data. A chunk never written is missing, and any other fault is an error."""

import asyncio
import socket
import struct
from collections.abc import Callable
from typing import Any, Self

import xarray as xr
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.cached import CachingFileSystem
from zarr.abc.store import RangeByteRequest
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dxtreme.errors import StorageError
from dxtreme.io.faults import is_absence, is_storage_fault, reason, retried_async, retry_pauses
from dxtreme.io.paths import SHARE_ADVICE, StorageOptions, exists, filesystem, is_url

_ROOT_FILES = (".zgroup", "zarr.json", ".zmetadata")
_METADATA = (*_ROOT_FILES, ".zarray", ".zattrs")
# Version, codec version, flags, item size, and the sizes of the values, a block and the chunk.
_BLOSC_HEADER = struct.Struct("<4B3I")


def open_zarr(location: str, options: StorageOptions, **decoding: Any) -> xr.Dataset:
    """Open a store at a path or URL."""
    store = InputStore.at(location, options)
    # Asking for consolidated metadata that is absent costs the user a page of warnings.
    consolidated = zarr.open_group(store, mode="r").metadata.consolidated_metadata is not None
    return xr.open_dataset(store, engine="zarr", consolidated=consolidated, **decoding)


class InputStore(WrapperStore):
    """A store opened for reading, on any machine, that tries again when a request fails.

    Zarr fills a chunk that it does not get with missing values. So this store answers that a chunk
    is absent only if the storage said so, and only while the store itself is in sight.
    """

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self._pauses = retry_pauses()
        #: A file that was found when the store was opened, and that every reader must see.
        self._landmark: str | None = None

    @classmethod
    def at(cls, location: str, options: StorageOptions) -> Self:
        """The store at a path or URL."""
        if not is_url(location):
            return cls(LocalStore(location, read_only=True))
        fs, path = filesystem(location, options)
        if "::" in location or location.startswith("reference://"):
            # Zarr makes only the outermost of several file systems asynchronous, which fails.
            threaded = AsyncFileSystemWrapper(fs, asynchronous=True)
            return cls(FsspecStore(threaded, read_only=True, path=path, allowed_exceptions=()))
        given = dict(options or {})
        return cls(FsspecStore.from_url(location, given, read_only=True, allowed_exceptions=()))

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        async def fetch(name: str, part: Any = None) -> Any:
            return await self._fetch(name, prototype, part)

        found = await fetch(key, byte_range)
        if key.rpartition("/")[2] in _METADATA:
            if found is not None and key in _ROOT_FILES and self._landmark != ".zgroup":
                self._landmark = key
        elif found is None:
            await self._check_in_sight(fetch)
        elif await _is_cut_short(key, found, byte_range, fetch):
            raise StorageError(f"the chunk '{key}' was cut short. Download or copy it again")
        return found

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


async def _is_cut_short(key: str, chunk: Any, byte_range: Any, fetch: Callable[..., Any]) -> bool:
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
    array = key.partition("/")[0]
    metadata = await fetch(f"{array}/.zarray") or await fetch(f"{array}/zarr.json")
    return metadata is not None and b'"blosc"' in metadata.to_bytes()
