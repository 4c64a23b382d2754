"""The chunks of a result. Zarr reads one that it cannot find as missing values, and we must not."""

import asyncio
import re
import socket
import uuid
from collections import Counter
from collections.abc import Iterable
from typing import Any, Self

import xarray as xr
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dxtreme.errors import StorageError
from dxtreme.io.faults import is_storage_fault, may_pass, reason, retry_pauses
from dxtreme.io.paths import SHARE_ADVICE, StorageOptions, is_url, public

_CHUNK_NAME = re.compile(r"\d+(\.\d+)*")
_FEW_LABELS = 10_000


class CheckedChunks(WrapperStore):
    """A result opened for reading, on any machine, in which a lost chunk is an error.

    Unless the group is `dense`, chunks of nothing but missing values were left out. Then a chunk
    is known to be lost only where its whole array is out of sight.
    """

    def __init__(self, store: Any, name: str, dense: bool) -> None:
        super().__init__(store)
        self._name, self._dense, self._pauses = name, dense, retry_pauses()

    @classmethod
    def at(cls, location: str, options: StorageOptions, *, dense: bool) -> Self:
        """Open a path or URL."""
        if not is_url(location):
            return cls(LocalStore(location, read_only=True), location, dense)
        store = FsspecStore.from_url(location, dict(options or {}), read_only=True)
        return cls(store, public(location), dense)

    def _with_store(self, store: Any) -> Self:
        return type(self)(store, self._name, self._dense)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._retried(key, prototype, byte_range)
        array, _, last = key.rpartition("/")
        if found is not None or not _CHUNK_NAME.fullmatch(last):
            return found
        if await self._retried(f"{array}/.zarray", prototype, None) is None:
            raise StorageError(
                f"The machine {socket.gethostname()} cannot see '{array}' of {self._name}. "
                f"{SHARE_ADVICE}"
            )
        if self._dense:
            raise StorageError(
                f"{self._name} has lost the chunk '{key}'. Restore it from a copy, or make the "
                "result again with --overwrite (overwrite=True in Python)."
            )
        return None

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
    """Drop inherited packing, and make chunks even as Zarr needs them."""
    dataset = dataset.drop_encoding()
    for variable in dataset.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        if variable.chunks is not None:
            variable.data = variable.data.rechunk(variable.data.chunksize, method="tasks")
    return dataset
