"""What a result should hold, and which of its groups, arrays and chunks it has lost.

Each group names its arrays and the groups inside it, and the root of a result names its groups.
Earlier releases wrote no such lists, but the consolidated metadata of a finished run has the same.
Zarr reads a chunk that it cannot find as missing values, so the chunks are checked here too.
"""

import asyncio
import functools
import itertools
import json
import math
import posixpath
import re
import socket
import uuid
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import numcodecs
import xarray as xr
import zarr.abc.store
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import FsspecStore, LocalStore

from dxtreme.data.space.geometries import geometries_as_text
from dxtreme.errors import StorageError
from dxtreme.io.paths import (
    SHARE_ADVICE,
    StorageOptions,
    is_storage_fault,
    is_url,
    may_pass,
    public,
    reason,
    retry_pauses,
)

#: The attribute that marks a group as written to its end.
COMPLETE = "dxtreme_complete"
#: The value of that mark for a group that stores every chunk. Format 1 left empty ones out.
DENSE = 2
#: The attributes that name what a group holds.
ARRAYS = "dxtreme_arrays"
GROUPS = "dxtreme_groups"
#: The attribute that marks the root of a result, which may lie inside another.
FORMAT = "dxtreme_format"
# Each thread holds one chunk at a time.
_THREADS = 4

Attrs = dict[str, Any]


class Loss(NamedTuple):
    """Something that a finished group lacks."""

    #: The path of the result that the group belongs to. It is empty for the outermost one.
    home: str
    #: The group that has to be made again, as a path within that result.
    group: str
    #: In words, as in "the array 'margins/shape'".
    what: str


def parsed(content: bytes | None) -> Attrs | None:
    """A file of Zarr's metadata, or None if it is absent or unreadable."""
    try:
        found = json.loads(content or b"")
    except ValueError:
        return None
    return found if isinstance(found, dict) else None


@functools.lru_cache(maxsize=1)  # A worker asks once for each part of an event set.
def consolidated_groups(content: bytes | None) -> dict[str, Attrs]:
    """By path, the attributes of each group in consolidated metadata, with what it holds."""
    metadata = (parsed(content) or {}).get("metadata", {})
    groups: dict[str, Attrs] = {}
    for path in _folders_with(".zgroup", metadata):
        attrs = metadata.get(posixpath.join(path, ".zattrs"), {})
        groups[path] = attrs | {ARRAYS: [], GROUPS: []}
    for path in _folders_with(".zarray", metadata):
        parent, name = posixpath.split(path)
        if parent in groups:
            groups[parent][ARRAYS].append(name)
    for path, attrs in groups.items():
        parent, name = posixpath.split(path)
        if attrs.get(COMPLETE) and parent in groups:
            groups[parent][GROUPS].append(name)
    return groups


class Inventory:
    """The files of a store, set against all that the store says it should hold."""

    def __init__(self, files: Iterable[str], fetch: Callable[[str], bytes | None]) -> None:
        """Paths start from the root of the store. `fetch` gives None for a file that is absent."""
        self._files = set(files)
        self._fetch = fetch
        arrays = set(_folders_with(".zarray", self._files))
        folders = [path for path in _folders_with(".zattrs", self._files) if path not in arrays]
        self._present = {path: self._metadata(path, ".zattrs") or {} for path in folders}
        self._known = dict(consolidated_groups(fetch(".zmetadata")))
        for path, attrs in self._present.items():
            self._known[path] = self._known.get(path, {}) | attrs
        self._expected = self._expected_groups()

    def losses(self, *, read_chunks: bool) -> list[Loss]:
        """One loss for each group that is not whole. Without `read_chunks` they are only listed."""
        found: dict[str, Loss] = {}
        for path in sorted(self._expected):
            whole = self._outermost(path)
            if whole in found:
                continue
            what = next(self._lacking(path, read_chunks), None)
            if what is not None:
                home = self._home(whole)
                found[whole] = Loss(home, whole.removeprefix(f"{home}/"), what)
        return list(found.values())

    def unlisted_results(self) -> dict[str, list[str]]:
        """For each result that does not name its groups, by path, those that it should name."""
        paths = [posixpath.split(path) for path in sorted(self._expected)]
        return {
            home: [name for parent, name in paths if parent == home]
            for home, attrs in self._present.items()
            if FORMAT in attrs and GROUPS not in attrs
        }

    def bare_folders(self) -> set[str]:
        """The folders above finished groups that have lost the file which makes them groups."""
        above = {folder for path in self._expected & set(self._present) for folder in _above(path)}
        bare = above - set(_folders_with(".zgroup", self._files))
        return bare - self._expected

    def folders_named(self, name: str) -> list[str]:
        """The groups that have this name, wherever they lie."""
        groups = _folders_with(".zgroup", self._files)
        return [path for path in groups if posixpath.basename(path) == name]

    def _expected_groups(self) -> set[str]:
        expected = {path for path, attrs in self._known.items() if attrs.get(COMPLETE)}
        for path, attrs in self._known.items():
            if attrs.get(COMPLETE) or FORMAT in attrs:
                expected.update(posixpath.join(path, name) for name in attrs.get(GROUPS, []))
        return expected

    def _outermost(self, path: str) -> str:
        """A group such as "margins/blocks" is only ever written with the one around it."""
        while posixpath.dirname(path) in self._expected:
            path = posixpath.dirname(path)
        return path

    def _home(self, path: str) -> str:
        homes = (folder for folder in _above(path) if FORMAT in self._known.get(folder, {}))
        return next(homes, "")

    def _lacking(self, group: str, read_chunks: bool) -> Iterator[str]:
        mark = self._present.get(group, {}).get(COMPLETE)
        if not mark or self._metadata(group, ".zgroup") is None:
            yield f"the group '{group}'"
            return
        for name in self._known[group].get(ARRAYS, self._arrays_in(group)):
            array = f"{group}/{name}"
            layout = self._metadata(array, ".zarray")
            if layout is None or not self._metadata(array, ".zattrs"):
                yield f"the array '{array}'"
                continue
            chunks = [f"{array}/{chunk}" for chunk in _chunk_names(layout)]
            if mark == DENSE:
                yield from (f"the chunk '{key}'" for key in chunks if key not in self._files)
            if read_chunks:
                yield from self._damaged(chunks, layout["compressor"])

    def _arrays_in(self, group: str) -> Iterator[str]:
        """For a group of which nothing says what it held: the arrays that are there."""
        for array in _folders_with(".zarray", self._files):
            parent, name = posixpath.split(array)
            if parent == group:
                yield name

    def _damaged(self, chunks: list[str], compressor: Attrs | None) -> Iterator[str]:
        def is_damaged(key: str) -> bool:
            return key in self._files and not is_intact(self._fetch(key) or b"", compressor)

        with ThreadPoolExecutor(_THREADS) as pool:
            damaged = list(itertools.compress(chunks, pool.map(is_damaged, chunks)))
        for key in damaged:
            yield f"the content of the chunk '{key}'"

    def _metadata(self, folder: str, name: str) -> Attrs | None:
        return parsed(self._fetch(posixpath.join(folder, name)))


def _folders_with(name: str, files: Iterable[str]) -> list[str]:
    return sorted(posixpath.dirname(file) for file in files if posixpath.basename(file) == name)


def _above(path: str) -> Iterator[str]:
    """The folders that hold a path, from the nearest to the root."""
    while path:
        path = posixpath.dirname(path)
        yield path


def _chunk_names(layout: Attrs) -> Iterator[str]:
    counts = [
        math.ceil(length / max(size, 1))
        for length, size in zip(layout["shape"], layout["chunks"], strict=True)
    ]
    for index in itertools.product(*map(range, counts)):
        yield ".".join(map(str, index)) or "0"  # A scalar has one chunk.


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


def storable(dataset: xr.Dataset, zarr_format: int = 2) -> xr.Dataset:
    """Drop inherited packing, ask for checksums, and make chunks even as Zarr needs them."""
    dataset = geometries_as_text(dataset).drop_encoding()
    if zarr_format == 3:  # It has no settled type for text of a fixed length.
        texts = {k: v.astype(object) for k, v in dataset.variables.items() if v.dtype.kind == "U"}
        coords = {name: texts.pop(name) for name in dataset.coords if name in texts}
        dataset = dataset.assign_coords(coords).assign(texts)
    for variable in dataset.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        variable.encoding |= _codecs(variable, zarr_format)
        if variable.chunks is not None:
            variable.data = variable.data.rechunk(variable.data.chunksize, method="tasks")
    return dataset


def _codecs(variable: xr.Variable, zarr_format: int) -> dict[str, Any]:
    if zarr_format == 3:
        return {"compressors": (ZstdCodec(), Crc32cCodec())}
    if variable.dtype.kind in "OT":  # For text of any length, Zarr chooses the filter.
        return {"compressors": (_CHECKSUM,)}
    # Compression is a filter, so that the checksum covers the very bytes that are stored.
    return {"compressors": (_CHECKSUM,), "filters": (_COMPRESSION,)}
