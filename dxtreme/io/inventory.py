"""What a result should hold, and what of that it has lost.

Each group names its arrays and the groups inside it, and the root of a result names its groups.
Earlier releases wrote no such lists, but the consolidated metadata of a finished run has the same.
"""

import functools
import itertools
import json
import math
import posixpath
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from dxtreme.io.stored_chunks import is_intact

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
