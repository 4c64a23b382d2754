"""Results in a store that the user holds as an object, such as an Icechunk session.

Workers cannot write to a store in another process's memory, nor to a session. So the result is
first written to a temporary folder, one group at a time, and the store is touched only then.
"""

# A store works on its draft and its replacement, which are stores too.
# ruff: noqa: SLF001

import asyncio
import contextlib
import functools
import posixpath
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from typing import Any

import xarray as xr
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import LocalStore

from dxtreme.errors import InputError, OutputExistsError
from dxtreme.io.input_stores import InputStore
from dxtreme.io.inventory import CheckedChunks, parsed, storable
from dxtreme.io.locking import Lock
from dxtreme.io.paths import StorageOptions
from dxtreme.io.store import Store
from dxtreme.io.store_objects import StoreObject, opened_for_reading, sendable, store_object

# Where a result waits that is to replace another, and the mark that it has arrived whole.
_REPLACEMENT = "dxtreme_replacement"
_READY = f"{_REPLACEMENT}/.ready"
_METADATA = (".zgroup", ".zarray", ".zattrs", "zarr.json")
_KEYS_AT_ONCE = 16


def store_at(place: Any, options: StorageOptions) -> Store:
    """The result at a path or URL, or in a store object."""
    held = store_object(place)
    if held is None:
        return Store(place, options)
    if held.local_path and not held.store.read_only:
        return Store(held.local_path)
    return GivenStore(held)


class GivenStore(Store):
    """A result that is saved whole and read, but not resumed. Nothing locks it."""

    def __init__(self, held: StoreObject, *, zarr_format: Any = None) -> None:
        self._held = held
        self._zarr_format = zarr_format or (3 if held.is_icechunk else 2)  # Icechunk has only 3.
        self._lean = None
        self._path = ""
        self.location = self.name = held.name
        self._lock = Lock(self.name, None)
        self.outermost = self

    @property
    def address(self) -> tuple[Any, StorageOptions]:
        return StoreObject(sendable(self._held), self._held.group), None

    @functools.cached_property
    def _reader(self) -> Any:
        return opened_for_reading(self._held.store)

    def current(self) -> Store:
        return self.at(_REPLACEMENT) if self._is_replacement_ready() else self

    def at(self, path: str) -> "GivenStore":
        return GivenStore(self._held._replace(group=self._key(path)), zarr_format=self._zarr_format)

    def attrs(self, group: str) -> dict[str, Any]:
        if self._zarr_format == 2:
            return super().attrs(group)
        metadata = parsed(self._fetch(posixpath.join(group, "zarr.json"))) or {}
        return metadata.get("attributes", {})

    @contextlib.contextmanager
    def creating(self, header: Mapping[str, Any], *, overwrite: bool) -> Iterator[Store]:
        self._check_free(overwrite)
        with tempfile.TemporaryDirectory(prefix="dxtreme-") as folder:
            draft = GivenStore(StoreObject(LocalStore(folder)), zarr_format=self._zarr_format)
            draft._begin(header)
            yield draft
            if self._zarr_format == 2:
                draft._consolidate()
            with self._writing(""):
                self._take(draft)

    def _check_free(self, overwrite: bool) -> None:
        store = self._held.store
        if store.read_only:
            raise InputError(
                f"Cannot save to {self.name}, which is read-only. Give one that can be written, "
                "such as a writable session of Icechunk."
            )
        sync(store._ensure_open())
        if not self._is_occupied():
            return
        if self.current().header() is None:
            raise self._foreign()
        if not overwrite:
            raise OutputExistsError(
                f"There is a result in {self.name}. Choose another store, or pass overwrite=True."
            )
        if not store.supports_deletes:
            raise OutputExistsError(f"Nothing can be deleted from {self.name}. Choose another.")

    def _take(self, draft: "GivenStore") -> None:
        """Put a finished result here. At any moment, either it or an earlier one is whole."""
        self._finish_replacing()
        if self._held.is_icechunk:  # It keeps its last commit, whatever happens to the session.
            sync(self._held.store.delete_dir(self._held.group))
            self._copy_from(draft)
        elif not self._is_occupied():
            self._delete_keys(self._keys())  # An empty group may be of the other Zarr format.
            self._copy_from(draft)
        else:
            self._replace_by(draft)

    def _replace_by(self, draft: "GivenStore") -> None:
        replacement = self.at(_REPLACEMENT)
        replacement._delete_keys(replacement._keys())
        replacement._copy_from(draft)
        empty = default_buffer_prototype().buffer.from_bytes(b"")
        sync(self._held.store.set(self._key(_READY), empty))
        self._finish_replacing()

    def _finish_replacing(self) -> None:
        if not self._is_replacement_ready():
            return
        replacement = self.at(_REPLACEMENT)
        self._delete_keys(key for key in self._keys() if not key.startswith(f"{_REPLACEMENT}/"))
        self._copy_from(replacement)
        self._delete_keys([_READY])
        replacement._delete_keys(replacement._keys())

    def _is_replacement_ready(self) -> bool:
        return self._fetch(_READY) is not None

    def _copy_from(self, source: "GivenStore") -> None:
        """Metadata goes first and from the top, since Icechunk takes no chunk without its array."""

        async def copy(key: str) -> None:
            content = await source._held.store.get(source._key(key), default_buffer_prototype())
            assert content is not None
            await self._held.store.set(self._key(key), content)

        keys = set(source._keys()) - {posixpath.basename(_READY)}
        metadata = {key for key in keys if posixpath.basename(key) in _METADATA}
        for depth in sorted({key.count("/") for key in metadata}):
            _for_each(copy, [key for key in metadata if key.count("/") == depth])
        _for_each(copy, keys - metadata)

    def _delete_keys(self, keys: Iterable[str]) -> None:
        for key in list(keys):
            sync(self._held.store.delete(self._key(key)))

    def _is_occupied(self) -> bool:
        """Whether anything is here, besides an empty group."""
        return bool(self.attrs("") or set(self._keys()) - {*_METADATA, ".zmetadata"})

    def _key(self, path: str) -> str:
        return f"{self._held.group}/{path.strip('/')}".strip("/")

    def _keys(self) -> list[str]:
        """The files of this result, from its root."""
        prefix = f"{self._held.group}/".lstrip("/")
        keys = self._asking(lambda: _listed(self._reader.list_prefix(prefix)))
        return [key.removeprefix(prefix) for key in keys if key.startswith(prefix)]

    def _fetch(self, file: str) -> bytes | None:
        if self._zarr_format == 3 and posixpath.basename(file) != "zarr.json":
            return None
        store = self._reader
        found = self._asking(lambda: sync(store.get(self._key(file), default_buffer_prototype())))
        return None if found is None else found.to_bytes()

    def _exists(self, path: str) -> bool:
        return bool(self._names_in(path))

    def _names_in(self, folder: str) -> list[str]:
        return self._asking(lambda: _listed(self._reader.list_dir(self._key(folder))))

    def _delete(self, path: str) -> None:
        sync(self._held.store.delete(self._key(path)))  # In a draft, this takes a folder too.

    def _chunks(self, arrays: Iterable[str], dense: bool) -> Any:
        store = sendable(self._held)
        if self._zarr_format == 3:  # Icechunk itself reports a chunk that it has lost.
            return InputStore(store, self.name, self._held.group)
        return CheckedChunks(store, self.name, dense, map(self._key, arrays))

    def _write_arrays(self, group: str, dataset: xr.Dataset, path: str) -> None:
        even = storable(dataset, self._zarr_format)
        for variable in even.variables.values():
            if variable.chunks and variable.size:
                variable.encoding["chunks"] = variable.data.chunksize
        self._to_zarr(group, even.compute(), path)

    def _zarr_store(self) -> Any:
        return self._held.store


def _listed(keys: AsyncIterator[str]) -> list[str]:
    async def collect() -> list[str]:
        return [key async for key in keys]

    return sync(collect())


def _for_each(action: Callable[[str], Awaitable[None]], keys: Iterable[str]) -> None:
    """Act on some keys at a time. After a fault, no request is still under way."""

    async def act(batch: list[str]) -> None:
        for outcome in await asyncio.gather(*map(action, batch), return_exceptions=True):
            if outcome is not None:
                raise outcome

    ordered = sorted(keys)
    for start in range(0, len(ordered), _KEYS_AT_ONCE):
        sync(act(ordered[start : start + _KEYS_AT_ONCE]))
