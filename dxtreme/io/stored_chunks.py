"""The chunks of a result. Zarr reads one that it cannot find as missing values, and we must not."""

import asyncio
import json
import re
import socket
import uuid
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from typing import Any, Self

import numcodecs
import xarray as xr
import zarr.abc.store
from zarr.storage import FsspecStore, LocalStore

from dxtreme.errors import StorageError
from dxtreme.io.faults import is_storage_fault, may_pass, reason, retry_pauses
from dxtreme.io.paths import SHARE_ADVICE, StorageOptions, is_url, public

_CHUNK_NAME = re.compile(r"\d+(\.\d+)*")
_FEW_LABELS = 10_000
_COMPRESSION = numcodecs.Blosc("lz4", clevel=5, shuffle=numcodecs.Blosc.SHUFFLE)
_CHECKSUM = numcodecs.CRC32()
_CHECKSUM_BYTES = 4
# Where the header of a chunk that Blosc compressed gives the length of that chunk.
_BLOSC_LENGTH = slice(12, 16)


def zarr_store(location: str, options: StorageOptions, *, read_only: bool = False) -> Any:
    """Zarr's store of a path or URL. Given as text, "run?" or "memory://" mean more to Zarr."""
    if is_url(location):
        return FsspecStore.from_url(location, dict(options or {}), read_only=read_only)
    return LocalStore(location, read_only=read_only)


def loss_error(store: str, lost: Sequence[str]) -> StorageError:
    """The error for a store that has lost some things, such as "the array 'margins/shape'"."""
    listed = ", ".join(lost[:5])
    if len(lost) > 5:
        listed += f" and {len(lost) - 5:,} more"
    return StorageError(
        f"{store} has lost {listed}. Run the same study again, or the same call with store=, "
        "which makes again only what is lost. Where that cannot be done, as for a result that was "
        "saved, restore it from a copy or make it anew with --overwrite (overwrite=True in Python)."
    )


def is_intact(chunk: bytes, compressor: Mapping[str, Any] | None) -> bool:
    """Whether a chunk is as it was written, as far as the last codec of its array can tell."""
    if compressor is None:
        return len(chunk) > 0
    if len(chunk) <= _CHECKSUM_BYTES:
        return False
    # Chunks of earlier releases have no checksum, and Blosc reads past the end of a short one.
    if compressor["id"] == "blosc" and int.from_bytes(chunk[_BLOSC_LENGTH], "little") != len(chunk):
        return False
    try:
        numcodecs.get_codec(dict(compressor)).decode(chunk)
    except (RuntimeError, ValueError, SystemError):
        return False
    return True


class CheckedChunks(zarr.abc.store.Store):
    """A group opened for reading, on any machine, in which a lost or damaged chunk is an error.

    Unless the group is `dense`, chunks of nothing but missing values were left out. Then a chunk
    is known to be lost only where its whole array is out of sight.

    It is no `WrapperStore`, which hands every way of reading that Zarr gains straight to the
    store inside. Here all reading goes through `get`, whatever the pipeline.
    """

    supports_writes = False
    supports_partial_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, store: Any, name: str, dense: bool, arrays: Iterable[str]) -> None:
        """`arrays` are the paths of those that must be there."""
        super().__init__(read_only=True)
        self._store = store
        self._name = name
        self._dense = dense
        self._arrays = set(arrays)
        self._pauses = retry_pauses()
        # Zarr reads the metadata of an array before its chunks, and workers are sent this with it.
        self._compressors: dict[str, Mapping[str, Any] | None] = {}

    @classmethod
    def at(
        cls, location: str, options: StorageOptions, *, dense: bool, arrays: Iterable[str]
    ) -> Self:
        """Open a path or URL."""
        return cls(zarr_store(location, options, read_only=True), public(location), dense, arrays)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._retried(key, prototype, byte_range)
        array, _, last = key.rpartition("/")
        if found is None and last in (".zarray", ".zattrs") and array in self._arrays:
            raise loss_error(self._name, [f"the array '{array}'"])
        if found is not None and last == ".zarray":
            self._compressors[array] = json.loads(found.to_bytes())["compressor"]
        if not _CHUNK_NAME.fullmatch(last):
            return found
        if found is None:
            await self._check_absent(key, prototype)
        elif byte_range is None and not is_intact(found.to_bytes(), self._compressors[array]):
            raise loss_error(self._name, [f"the content of the chunk '{key}'"])
        return found

    async def _check_absent(self, key: str, prototype: Any) -> None:
        """Raise unless a chunk that is not there may have been left out."""
        array = key.rpartition("/")[0]
        if await self._retried(f"{array}/.zarray", prototype, None) is None:
            raise StorageError(
                f"The machine {socket.gethostname()} cannot see '{array}' of {self._name}. "
                f"{SHARE_ADVICE}"
            )
        if self._dense:
            raise loss_error(self._name, [f"the chunk '{key}'"])

    async def _retried(self, key: str, prototype: Any, byte_range: Any) -> Any:
        pauses = list(self._pauses)
        while True:
            try:
                return await self._store.get(key, prototype, byte_range)
            except Exception as error:
                if not is_storage_fault(error):
                    raise
                if not (pauses and may_pass(error)):
                    text = f"Cannot read '{key}' of {self._name}: {reason(error)}."
                    raise StorageError(text) from None
            await asyncio.sleep(pauses.pop(0))

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await self._store.exists(key)

    async def set(self, key: str, value: Any) -> None:
        raise NotImplementedError

    async def delete(self, key: str) -> None:
        raise NotImplementedError

    def list(self) -> AsyncIterator[str]:
        return self._store.list()

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._store.list_prefix(prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._store.list_dir(prefix)

    def __eq__(self, other: object) -> bool:
        return self is other


def lost_chunks(dataset: xr.Dataset, files: Iterable[str]) -> dict[str, tuple[int, int]]:
    """For each lazy variable that lacks some, how many of how many chunks are not among `files`.

    Their paths start from the dataset's group.
    """
    places = (file.rpartition("/") for file in files)
    found = Counter(array for array, _, last in places if _CHUNK_NAME.fullmatch(last))
    lazy = {str(k): v.data.npartitions for k, v in dataset.variables.items() if v.chunks and v.size}
    return {name: (n - found[name], n) for name, n in lazy.items() if found[name] < n}


def under_own_keys(dataset: xr.Dataset) -> xr.Dataset:
    """Chunk a Dataset like its store, under Dask keys that no other reading has.

    xarray names them after the location alone. A cluster that still held chunks of an earlier
    result at the same URL would answer with those.
    """
    token = uuid.uuid4().hex
    lazy = {
        name: v.chunk(v.encoding.get("preferred_chunks", {}), name=f"stored-{name}-{token}")
        for name, v in dataset.variables.items()
        if name not in dataset.indexes
    }
    coords = {name: lazy.pop(name) for name in dataset.coords if name in lazy}
    # Labels such as the ends of blocks are asked for often, and each time would be a task.
    coords |= {k: dataset.variables[k].load() for k, v in coords.items() if v.size <= _FEW_LABELS}
    return dataset.assign_coords(coords).assign(lazy)


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """Drop inherited packing, ask for checksums, and make chunks even as Zarr needs them."""
    dataset = dataset.drop_encoding()
    for variable in dataset.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        # Compression is a filter, so that the checksum covers the very bytes that are stored.
        variable.encoding["compressors"] = (_CHECKSUM,)
        if variable.dtype.kind not in "OT":  # For text of any length, Zarr chooses the filter.
            variable.encoding["filters"] = (_COMPRESSION,)
        if variable.chunks is not None:
            variable.data = variable.data.rechunk(variable.data.chunksize, method="tasks")
    return dataset
