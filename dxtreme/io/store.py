"""The result store: Zarr groups that count only once they are marked complete.

docs/results.md describes the layout.
"""

import contextlib
import importlib.metadata
import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Final

import xarray as xr
import zarr

from dxtreme.errors import InputError, OutputExistsError, StorageError
from dxtreme.io.differences import differences
from dxtreme.io.faults import is_storage_fault, reason, retried, retry_pauses
from dxtreme.io.locking import Lock
from dxtreme.io.paths import (
    SHARE_ADVICE,
    PathLike,
    StorageOptions,
    absolute,
    copy_files,
    delete,
    exists,
    filesystem,
    is_url,
    public,
)
from dxtreme.io.stored_chunks import CheckedChunks, lost_chunks, storable, under_own_keys

FORMAT_VERSION = 2
# Version 2 of Zarr's own format has settled string types, and every reader knows it.
_ZARR_FORMAT: Final = 2
_COMPLETE = "dxtreme_complete"
# The value of that mark for a group that stores every chunk. Format 1 left empty ones out.
_DENSE = 2
_EAGER_BYTES, _LEAN_BYTES = 2**28, 2**22

#: Datasets by group path. A path with a slash belongs to the group before the slash.
Groups = dict[str, xr.Dataset]
#: Lists, in words, how a store differs from the work at hand.
Check = Callable[["Store"], list[str]]


class Store:
    """A result on disk or in object storage."""

    def __init__(
        self, location: PathLike, storage_options: StorageOptions = None, *, lean: bool = False
    ) -> None:
        """A `lean` store leaves all but small margins unread, and opens them once."""
        self._lean: dict[str, xr.Dataset] | None = {} if lean else None
        self.location = absolute(location)
        self.name = public(location)
        # Workers and other runs write here too, so a remembered listing may be wrong.
        uncached = {**(storage_options or {}), "use_listings_cache": False}
        self._options = uncached if is_url(location) else None
        self._fs, self._path = filesystem(self.location, self._options)
        self._lock = Lock(self.location, self._options)
        self._swap_flag = f"{self._path}.dxtreme-replacing"

    @property
    def address(self) -> tuple[str, StorageOptions]:
        """The arguments with which a task opens this store again."""
        return self.location, self._options

    def header(self) -> dict[str, Any] | None:
        """The root attributes, or None if this is no result of dxtreme."""
        attrs = self.attrs("")
        if "dxtreme_format" not in attrs:
            return None
        if attrs["dxtreme_format"] > FORMAT_VERSION:
            raise InputError(
                f"{self.name} has format {attrs['dxtreme_format']}, and this dxtreme reads up to "
                f"{FORMAT_VERSION}. Upgrade dxtreme."
            )
        return attrs

    def current(self) -> "Store":
        """What to read: this store, or its finished replacement if a crash interrupted the swap."""
        swapping = self._exists(self._swap_flag)
        return staging if swapping and (staging := self._staging()).header() else self

    def at(self, path: str) -> "Store":
        """A result inside this one, under the same lock."""
        inner = Store(f"{self.location}/{path}", self._options, lean=self._lean is not None)
        inner._lock = self._lock
        return inner

    def child(self, path: str, result: str) -> "Store":
        """Like `at`, for writing. `result` names the group that it will put forward."""
        with self._writing(path):
            self._delete(f"{self._path}/.zmetadata")
        if (inner := self.at(path)).header() is None:
            self.annotate(path, _root_attrs({"dxtreme_result": result}))
        return inner

    def attrs(self, group: str) -> dict[str, Any]:
        """The attributes of a group; empty if there is none."""
        path = "/".join(filter(None, (self._path, group, ".zattrs")))

        def fetch() -> dict[str, Any]:
            try:
                return json.loads(self._fs.cat_file(path))
            except (FileNotFoundError, NotADirectoryError, ValueError):
                return {}

        return self._asking(fetch)

    def has(self, group: str) -> bool:
        """Whether a group was written to its end."""
        return bool(self.attrs(group).get(_COMPLETE))

    def children(self, group: str) -> list[str]:
        """The paths of the complete groups directly below `group`."""
        if not self._exists(f"{self._path}/{group}"):
            return []
        names = self._names_in(f"{self._path}/{group}")
        paths = (f"{group}/{name}" for name in sorted(names) if not name.startswith("."))
        return [path for path in paths if self.has(path)]

    def read(self, group: str, *, lazy: bool = False) -> xr.Dataset:
        """One group: in memory, unless it is large or `lazy`."""
        if self._lean is None or group != "margins" or lazy:
            return self._read(group, -1 if lazy else _EAGER_BYTES)
        if group not in self._lean:
            self._lean[group] = self._read(group, _LEAN_BYTES)
        return self._lean[group].copy()

    def _read(self, group: str, eager_bytes: int) -> xr.Dataset:
        dense = self.attrs(group).get(_COMPLETE) == _DENSE
        try:
            dataset = xr.open_dataset(
                CheckedChunks.at(self.location, self._options, dense=dense),  # type: ignore[arg-type]
                engine="zarr",
                group=group,
                cache=False,
                consolidated=False,
                zarr_format=_ZARR_FORMAT,
                decode_timedelta=False,
            )
            dataset.attrs.pop(_COMPLETE, None)
            large = dataset.nbytes > eager_bytes
            return (under_own_keys(dataset) if large else dataset.load()).drop_encoding()
        except StorageError:
            raise
        except Exception as error:
            if not (isinstance(error, RuntimeError | ValueError) or is_storage_fault(error)):
                raise
            raise StorageError(f"Cannot read '{group}' of {self.name}: {reason(error)}.") from None

    def write(self, groups: Groups) -> None:
        """Write groups in place of any of the same names, and then mark them complete."""
        for group in groups:
            self.remove(group)
        for group, dataset in groups.items():
            with self._writing(group):
                (even := storable(dataset)).to_zarr(  # type: ignore[call-overload]
                    self.location,
                    group=group,
                    mode="w-",  # With "w", Zarr deletes what the URL matches as a pattern.
                    write_empty_chunks=True,
                    consolidated=False,
                    zarr_format=_ZARR_FORMAT,
                    storage_options=self._options,
                )
            self._check_arrival(group, even)
        for group in reversed(groups):  # A parent last, so that it vouches for its children.
            self.annotate(group, {_COMPLETE: _DENSE})

    def _check_arrival(self, group: str, dataset: xr.Dataset) -> None:
        """Raise if chunks that workers wrote are not in this store.

        A worker that does not share this folder writes to its own disk, without an error.
        """
        if not any(variable.chunks for variable in dataset.variables.values()):
            return
        folder = f"{self._path}/{group}"
        files = (path.removeprefix(f"{folder}/") for path in self._asking(self._fs.find, folder))
        for name, (lost, total) in lost_chunks(dataset, files).items():
            raise StorageError(
                f"{lost:,} of the {total:,} chunks of '{group}/{name}' did not arrive in "
                f"{self.name}, so the workers that wrote them do not see it. {SHARE_ADVICE} "
                "A fit can also be brought here with .compute(), and then saved."
            )

    def annotate(self, group: str, attrs: Mapping[str, Any]) -> None:
        """Update the attributes of a group in one atomic write."""
        with self._writing(group):
            self._zarr_group(group).attrs.update(attrs)

    def remove(self, group: str) -> None:
        """Delete a group, its mark first, so that a part of it never passes for the whole."""
        with self._writing(group):
            for path in (".zmetadata", f"{group}/.zattrs", group):
                self._delete(f"{self._path}/{path}")

    @contextlib.contextmanager
    def creating(self, header: Mapping[str, Any], *, overwrite: bool) -> Iterator["Store"]:
        """Yield an empty store that takes this one's place when all has been written."""
        with self._locked():
            if self._is_occupied() and not overwrite:
                raise OutputExistsError(
                    f"{self.name} exists. Choose another path, or pass overwrite=True."
                )
            with self._staged(header, None) as staging:
                yield staging

    @contextlib.contextmanager
    def resuming(
        self, header: Mapping[str, Any], *, overwrite: bool = False, older: Check | None = None
    ) -> Iterator["Store"]:
        """Yield this store with all that it has finished, if it was begun with the same header.

        With `overwrite`, work goes to a store beside it that replaces it at the end. `older`
        takes the place of comparing headers for a store of format 1, which has no recipe.
        """

        def differing(store: Store) -> list[str]:
            if older is not None and "recipe" not in store.attrs(""):
                return older(store)
            return store.differences(header)

        with self._locked():
            if overwrite and self._is_occupied():
                with self._staged(header, differing) as staging:
                    yield staging
                return
            if self._is_occupied() and self.header() is None:
                raise self._foreign()
            if self._is_occupied() and (found := differing(self)):
                raise self.mismatch(found)
            self._begin(header)
            yield self
            self._consolidate()

    def differences(self, header: Mapping[str, Any]) -> list[str]:
        """In words, the entries of a header that this store's does not share."""
        return differences(self.attrs(""), header)

    def mismatch(self, differing: list[str]) -> OutputExistsError:
        """The refusal to mix this store with work of another origin."""
        return OutputExistsError(
            f"{self.name} was made from other data or settings: {'; '.join(differing)}. "
            "Choose another path, or replace it with --overwrite (overwrite=True in Python)."
        )

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            with self._writing(""):
                stack.enter_context(self._lock.held())
                self._finish_replacing()
            yield

    @contextlib.contextmanager
    def _staged(self, header: Mapping[str, Any], differing: Check | None) -> Iterator["Store"]:
        """Yield a store beside this one, which replaces it at the end.

        Work that was begun there is kept if `differing` finds no difference in it.
        """
        if self._is_occupied() and self.header() is None:
            raise self._foreign()
        staging = self._staging()
        if differing is None or staging.header() is None or differing(staging):
            with self._writing(""):
                self._delete(staging._path)
        staging._begin(header)
        yield staging
        staging._consolidate()
        with self._writing(""):
            # From here on the new result wins, even if this process dies.
            self._fs.pipe_file(self._swap_flag, b"")
            self._finish_replacing()

    def _finish_replacing(self) -> None:
        """Move a finished staging store into place. Safe to repeat after a crash."""
        staging, flag = self._staging(), self._swap_flag
        if not self._exists(flag):
            return
        if staging.header() is not None:
            self._delete(f"{self._path}/.zattrs")
            self._delete(self._path)
            if is_url(self.location):
                self._copy_objects(staging)
            else:
                self._fs.mv(staging._path, self._path, recursive=True)
        self._delete(f"{staging._path}/.zattrs")
        self._delete(staging._path)
        self._delete(flag)

    def _copy_objects(self, source: "Store") -> None:
        """Copy another store here, since object stores cannot rename.

        The header goes last, so that a partial copy never passes for a result.
        """
        header = f"{source._path}/.zattrs"
        for paths in ([path for path in self._fs.find(source._path) if path != header], [header]):
            copy_files(self._fs, {p: self._path + p.removeprefix(source._path) for p in paths})

    def _staging(self) -> "Store":
        sibling = Store(
            f"{self.location}.dxtreme-partial", self._options, lean=self._lean is not None
        )
        sibling._lock = self._lock
        return sibling

    def _begin(self, header: Mapping[str, Any]) -> None:
        """Write the header, unless it stands there. That of an older format is replaced."""
        if self.attrs("").get("dxtreme_format") != FORMAT_VERSION:
            self.annotate("", _root_attrs(header))

    def _consolidate(self) -> None:
        with self._writing(""), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About temporary files that a killed run left.
            zarr.consolidate_metadata(self._zarr_group("").store, zarr_format=_ZARR_FORMAT)

    def _is_occupied(self) -> bool:
        """Whether anything is here, besides an empty group that a killed run had just begun."""
        if not self._exists(self._path):
            return False
        if self._asking(self._fs.info, self._path)["type"] != "directory":
            return True
        names = self._names_in(self._path)
        return bool(self.attrs("")) or not all(name.startswith(".z") for name in names)

    def _foreign(self) -> OutputExistsError:
        return OutputExistsError(
            f"{self.name} exists and is no result of dxtreme, so it is never replaced. "
            "Choose another path."
        )

    def _zarr_group(self, group: str) -> zarr.Group:
        return zarr.open_group(
            self.location,
            path=group or None,
            mode="a",
            zarr_format=_ZARR_FORMAT,
            use_consolidated=False,
            storage_options=self._options,
        )

    def _delete(self, path: str) -> None:
        if self._exists(path):
            delete(self._fs, path)

    def _exists(self, path: str) -> bool:
        return self._asking(exists, self._fs, path)

    def _names_in(self, folder: str) -> list[str]:
        return [path.rsplit("/", 1)[-1] for path in self._asking(self._fs.ls, folder, False)]

    def _asking(self, question: Callable[..., Any], *arguments: Any) -> Any:
        """Query the file system with retries. A failure raises, and never passes for absence."""
        try:
            return retried(lambda: question(*arguments), retry_pauses())
        except Exception as error:
            if not is_storage_fault(error):
                raise
            raise StorageError(f"Cannot read {self.name}: {reason(error)}.") from None

    @contextlib.contextmanager
    def _writing(self, group: str) -> Iterator[None]:
        self._lock.check()
        if self._lean and group in ("", *self._lean):
            self._lean.clear()
        try:
            yield
        except (InputError, StorageError):
            raise
        except Exception as error:
            if not is_storage_fault(error):
                raise
            place = f"'{group}' of {self.name}" if group else self.name
            raise StorageError(
                f"Cannot write {place}: {reason(error)}. What was finished is kept."
            ) from None


def _root_attrs(header: Mapping[str, Any]) -> dict[str, Any]:
    source = f"dxtreme {importlib.metadata.version('dxtreme')}"
    return {"Conventions": "CF-1.11", "source": source, "dxtreme_format": FORMAT_VERSION, **header}
