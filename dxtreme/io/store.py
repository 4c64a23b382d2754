"""The result store: Zarr groups that count only once they are marked complete.

docs/results.md describes the layout.
"""

import contextlib
import pkgutil
import posixpath
import socket
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Literal

import xarray as xr
import zarr

from dxtreme.data.space.geometries import geometries_from_text
from dxtreme.errors import InputError, OutputExistsError, StorageError
from dxtreme.io.differences import differences
from dxtreme.io.inventory import (
    ARRAYS,
    COMPLETE,
    DENSE,
    FORMAT,
    GROUPS,
    CheckedChunks,
    Inventory,
    Loss,
    consolidated_groups,
    loss_error,
    lost_chunks,
    parsed,
    storable,
    under_own_keys,
    zarr_store,
)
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
    is_storage_fault,
    is_url,
    public,
    reason,
    retried,
    retry_pauses,
)
from dxtreme.io.store_objects import store_object

FORMAT_VERSION = 2
# Where groups wait that are to replace finished ones.
_DRAFTS = "dxtreme_drafts"
_EMPTY_GROUP = b'{"zarr_format": 2}'
_EAGER_BYTES = 2**28
_LEAN_BYTES = 2**22

#: Datasets by group path. A path with a slash belongs to the group before the slash.
Groups = dict[str, xr.Dataset]
#: Lists, in words, how a store differs from the work at hand.
Check = Callable[["Store"], list[str]]


class Store:
    """A result on disk or in object storage."""

    # Version 2 of Zarr's own format has settled string types, and every reader knows it.
    _zarr_format: Literal[2, 3] = 2

    def __init__(
        self, location: PathLike, storage_options: StorageOptions = None, *, lean: bool = False
    ) -> None:
        """A `lean` store leaves all but small margins unread, and opens them once."""
        location = path_of(location)
        self._lean: dict[str, xr.Dataset] | None = {} if lean else None
        self.location = absolute(location)
        self.name = public(location)
        # Workers and other runs write here too, so a remembered listing may be wrong.
        uncached = {**(storage_options or {}), "use_listings_cache": False}
        self._options = uncached if is_url(location) else None
        self._fs, self._path = filesystem(self.location, self._options)
        self._lock = Lock(self.location, self._options)
        self._swap_flag = f"{self._path}.dxtreme-replacing"
        #: The store that this one lies in, such as that of a study of several variables, or itself.
        self.outermost = self

    @property
    def address(self) -> tuple[str, StorageOptions]:
        """The arguments with which a task opens this store again."""
        return self.location, self._options

    def header(self) -> dict[str, Any] | None:
        """The root attributes, or None if this is no result of dxtreme."""
        attrs = self.attrs("")
        if FORMAT not in attrs:
            return None
        if attrs[FORMAT] > FORMAT_VERSION:
            raise InputError(
                f"{self.name} has format {attrs[FORMAT]}, and this dxtreme reads up to "
                f"{FORMAT_VERSION}. Upgrade dxtreme."
            )
        return attrs

    def current(self) -> "Store":
        """What to read: this store, or its finished replacement if a crash interrupted the swap."""
        swapping = self._exists(self._swap_flag)
        if swapping and (staging := self._staging()).header():
            return staging
        return self

    def is_being_replaced(self) -> bool:
        """Whether a run with `overwrite` has begun a result that is to take this one's place."""
        return self.outermost._staging().header() is not None

    def is_consolidated(self) -> bool:
        """Whether the metadata is in one file, as it is from the end of a run to the next write."""
        return self._exists(f"{self.outermost._path}/.zmetadata")

    def at(self, path: str) -> "Store":
        """A result inside this one, under the same lock."""
        inner = Store(f"{self.location}/{path}", self._options, lean=self._lean is not None)
        inner._lock = self._lock
        inner.outermost = self.outermost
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
        return parsed(self._fetch(posixpath.join(group, ".zattrs"))) or {}

    def has(self, group: str) -> bool:
        """Whether a group was written to its end, and is there.

        To a reader, one that was written and is gone is an error. A writer makes it again.
        """
        if self.attrs(group).get(COMPLETE):
            return True
        if not self._lock.is_held and group in self._record("").get(GROUPS, []):
            raise loss_error(self.name, [f"the group '{group}'"])
        return False

    def require(self, group: str) -> dict[str, Any]:
        """The attributes of a group without which the rest of the result is incomplete."""
        attrs = self.attrs(group)
        if attrs.get(COMPLETE):
            return attrs
        if self.header() is None:
            raise StorageError(
                f"The machine {socket.gethostname()} cannot see {self.name}. {SHARE_ADVICE}"
            )
        raise loss_error(self.name, [f"the group '{group}'"])

    def groups(self) -> list[str]:
        """The groups directly below the root that have been finished, including any lost since."""
        return self._record("").get(GROUPS, [])

    def lost_groups(self) -> list[str]:
        """Those of `groups` that a writer has to make again."""
        return [group for group in self.groups() if not self.attrs(group).get(COMPLETE)]

    def lacking(self, groups: Groups) -> Groups:
        """Those of some groups that a writer has yet to write, with the groups inside them."""
        return {path: groups[path] for path in groups if not self.has(path.partition("/")[0])}

    def check_whole(self, *, read_chunks: bool) -> None:
        """Raise if anything that was finished is lost, or with `read_chunks` is damaged."""
        losses = self._inventory().losses(read_chunks=read_chunks)
        if losses:
            raise loss_error(self.name, [loss.what for loss in losses])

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
        mark = self.require(group)[COMPLETE]
        record = self._record(group)
        for name in record.get(GROUPS, []):
            self.require(f"{group}/{name}")
        arrays = {name: f"{group}/{name}" for name in record.get(ARRAYS, [])}
        chunks = self._chunks(arrays.values(), dense=mark == DENSE)
        with self._reading(group):
            dataset = xr.open_dataset(
                chunks,
                engine="zarr",
                group=self._key(group),
                cache=False,
                consolidated=False,
                zarr_format=self._zarr_format,
                decode_timedelta=False,
            )
            lost = [path for name, path in arrays.items() if name not in dataset.variables]
            if lost:
                raise loss_error(self.name, [f"the array '{path}'" for path in lost])
            for name in (COMPLETE, ARRAYS, GROUPS):
                dataset.attrs.pop(name, None)
            dataset = geometries_from_text(dataset)
            large = dataset.nbytes > eager_bytes
            return (under_own_keys(dataset) if large else dataset.load()).drop_encoding()

    def _chunks(self, arrays: Iterable[str], dense: bool) -> Any:
        """Zarr's store for reading some arrays."""
        return CheckedChunks.at(*self.address, dense=dense, arrays=arrays)

    def _key(self, path: str) -> str:
        """What Zarr's store calls a path of this result."""
        return path

    def _zarr_store(self) -> Any:
        return zarr_store(*self.address)

    def _record(self, group: str) -> dict[str, Any]:
        """Attributes that name what a group holds, if there are any."""
        attrs = self.attrs(group)
        if GROUPS in attrs:
            return attrs
        outermost = self.outermost
        path = f"{self.location}/{group}".removeprefix(outermost.location).strip("/")
        return consolidated_groups(outermost._fetch(".zmetadata")).get(path, {})

    def write(self, groups: Groups) -> None:
        """Write groups, and then mark them complete.

        Finished groups of the same names stay until all the new ones have been written.
        """
        outer = [group for group in groups if posixpath.dirname(group) not in groups]
        if any(map(self.has, outer)):
            self._write_as_drafts(groups, outer)
        else:
            for group in outer:
                self._erase(group)
            for group, dataset in groups.items():
                self._write_arrays(group, dataset, group)
        for group in reversed(groups):  # A parent last, so that it vouches for its children.
            inner = [posixpath.basename(k) for k in groups if posixpath.dirname(k) == group]
            arrays = [str(name) for name in groups[group].variables]
            self.annotate(group, {COMPLETE: DENSE, ARRAYS: arrays, GROUPS: inner})
        self._list_groups(added=outer)

    def _write_as_drafts(self, groups: Groups, outer: list[str]) -> None:
        self._erase(_DRAFTS)
        with self._tidying(f"{self._path}/{_DRAFTS}"):
            for group, dataset in groups.items():
                self._write_arrays(group, dataset, f"{_DRAFTS}/{group}")
            for group in outer:
                self.remove(group)
                with self._writing(group):
                    self._move(f"{self._path}/{_DRAFTS}/{group}", f"{self._path}/{group}")
        self._erase(_DRAFTS)

    def _write_arrays(self, group: str, dataset: xr.Dataset, path: str) -> None:
        even = storable(dataset)
        self._to_zarr(group, even, path)
        self._check_arrival(path, even)

    def _to_zarr(self, group: str, dataset: xr.Dataset, path: str) -> None:
        with self._writing(group):
            dataset.to_zarr(  # type: ignore[call-overload]
                self._zarr_store(),
                group=path,
                mode="w-",  # With "w", Zarr deletes what the URL matches as a pattern.
                write_empty_chunks=True,
                consolidated=False,
                zarr_format=self._zarr_format,
            )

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
            self._zarr_group(group).update_attributes(self.attrs(group) | dict(attrs))

    def remove(self, group: str) -> None:
        """Delete a group that is no longer wanted."""
        self._list_groups(removed=[group])
        self._erase(group)

    def _erase(self, group: str) -> None:
        """Delete the files of a group, its mark first, so that a part never passes for it."""
        with self._writing(group):
            for path in (".zmetadata", f"{group}/.zattrs", group):
                self._delete(f"{self._path}/{path}")

    def _list_groups(self, *, added: Iterable[str] = (), removed: Iterable[str] = ()) -> None:
        """Bring the root's list up to date. It leaves out the many parts and checkpoints."""
        added = {group for group in added if "/" not in group}
        if not (added or removed):
            return
        before = set(self.groups())
        after = (before | added) - set(removed)
        if after != before:
            self.annotate("", {GROUPS: sorted(after)})

    @contextlib.contextmanager
    def creating(self, header: Mapping[str, Any], *, overwrite: bool) -> Iterator["Store"]:
        """Yield an empty store that takes this one's place when all has been written."""
        with self._locked():
            if self._is_occupied() and not overwrite:
                raise OutputExistsError(
                    f"{self.name} exists. Choose another path, or pass overwrite=True."
                )
            # Nothing resumes from such a store, and it may be what has filled the disk.
            with self._staged(header, None) as staging, self._tidying(staging._path):
                yield staging

    @contextlib.contextmanager
    def resuming(
        self, header: Mapping[str, Any], *, overwrite: bool = False, older: Check | None = None
    ) -> Iterator["Store"]:
        """Yield this store with all that it has finished, if it was begun with the same header.

        Groups that are no longer whole count as unfinished, so that they are made again.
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
            with self._continuing(header):
                yield self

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
        with staging._continuing(header):
            yield staging
        with self._writing(""):
            # From here on the new result wins, even if this process dies.
            self._fs.pipe_file(self._swap_flag, b"")
            self._finish_replacing()

    @contextlib.contextmanager
    def _continuing(self, header: Mapping[str, Any]) -> Iterator[None]:
        """Begin or take up the work in this store, and consolidate it at the end."""
        losses = self._unmark_losses() if self.header() else []
        self._begin(header)
        yield
        for loss in losses:
            home = self._home_of(loss)
            if not home.has(loss.group):  # This run had no use for it.
                home.remove(loss.group)
        self._consolidate()

    def _unmark_losses(self) -> list[Loss]:
        """Have each group that is not whole count as unfinished. Its files stay for the present."""
        inventory = self._inventory()
        losses = inventory.losses(read_chunks=True)
        for folder in inventory.folders_named(_DRAFTS):  # A run was killed as it wrote them.
            self._erase(folder)
        with self._writing(""):
            for folder in inventory.bare_folders():
                path = posixpath.join(self._path, folder, ".zgroup")
                self._fs.pipe_file(path, _EMPTY_GROUP)
        # In an older store only the consolidated metadata knows them, and writing deletes that.
        for root, groups in inventory.unlisted_results().items():
            self.annotate(root, {GROUPS: groups})
        for loss in losses:
            home = self._home_of(loss)
            if home.has(loss.group):
                home._unmark(loss.group)
        return losses

    def _unmark(self, group: str) -> None:
        with self._writing(group):
            self._fs.pipe_file(f"{self._path}/{group}/.zgroup", _EMPTY_GROUP)
        self.annotate(group, {COMPLETE: 0})

    def _home_of(self, loss: Loss) -> "Store":
        return self.at(loss.home) if loss.home else self

    def _inventory(self) -> Inventory:
        files = self._asking(self._fs.find, self._path)
        return Inventory((path.removeprefix(f"{self._path}/") for path in files), self._fetch)

    def _finish_replacing(self) -> None:
        """Move a finished staging store into place. Safe to repeat after a crash."""
        staging = self._staging()
        flag = self._swap_flag
        if not self._exists(flag):
            return
        if staging.header() is not None:
            self._delete(f"{self._path}/.zattrs")
            self._delete(self._path)
            self._move(staging._path, self._path)
        self._delete(f"{staging._path}/.zattrs")
        self._delete(staging._path)
        self._delete(flag)

    def _move(self, source: str, target: str) -> None:
        """Rename a folder. Object stores cannot, so there it is copied, and the source stays.

        Its attributes go last, so that a partial copy never passes for a result.
        """
        if not is_url(self.location):
            self._fs.mv(source, target, recursive=True)
            return
        header = f"{source}/.zattrs"
        others = [path for path in self._fs.find(source) if path != header]
        for paths in (others, [header]):
            copy_files(self._fs, {path: target + path.removeprefix(source) for path in paths})

    def _staging(self) -> "Store":
        sibling = Store(
            f"{self.location}.dxtreme-partial", self._options, lean=self._lean is not None
        )
        sibling._lock = self._lock
        return sibling

    def _begin(self, header: Mapping[str, Any]) -> None:
        """Write the header, unless it stands there. That of an older format is replaced."""
        if self.attrs("").get(FORMAT) != FORMAT_VERSION:
            self.annotate("", _root_attrs(header) | {GROUPS: self.groups()})

    def _consolidate(self) -> None:
        with self._writing(""), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About temporary files that a killed run left.
            zarr.consolidate_metadata(self._zarr_group("").store, zarr_format=self._zarr_format)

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
            self._zarr_store(),
            path=group or None,
            mode="a",
            zarr_format=self._zarr_format,
            use_consolidated=False,
        )

    def _delete(self, path: str) -> None:
        if self._exists(path):
            delete(self._fs, path)

    def _fetch(self, file: str) -> bytes | None:
        """The content of a file in this store, or None if it is absent."""

        def fetch() -> bytes | None:
            try:
                return self._fs.cat_file(f"{self._path}/{file}")
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self._asking(fetch)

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
    def _reading(self, group: str) -> Iterator[None]:
        try:
            yield
        except StorageError:
            raise
        except Exception as error:
            # Metadata that is cut short or incomplete gives the last two.
            unreadable = isinstance(error, RuntimeError | ValueError | KeyError)
            if not (unreadable or is_storage_fault(error)):
                raise
            raise StorageError(f"Cannot read '{group}' of {self.name}: {reason(error)}.") from None

    @contextlib.contextmanager
    def _tidying(self, folder: str) -> Iterator[None]:
        """Delete a folder if the work on it fails, unless another run has taken over."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(Exception):
                self._lock.check()
                self._delete(folder)
            raise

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


def path_of(place: Any) -> PathLike:
    """The path or URL of a place. Resuming needs one, for its lock and for workers that write."""
    held = store_object(place)
    if held is None:
        return place
    if held.local_path is None or held.store.read_only:
        raise InputError(
            f"Work that can be resumed needs a path or a URL, and not {held.name}. Give one of "
            "those, or leave out store= and save the result to it with .save."
        )
    return held.local_path


def _root_attrs(header: Mapping[str, Any]) -> dict[str, Any]:
    source = f"dxtreme {pkgutil.resolve_name('dxtreme:__version__')}"
    own = {"Conventions": "CF-1.11", "source": source, FORMAT: FORMAT_VERSION, GROUPS: []}
    return own | dict(header)
