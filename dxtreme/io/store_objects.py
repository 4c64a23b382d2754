"""The objects by which people hold a Zarr store, and the repositories of Icechunk."""

import os
import pickle
import sys
from typing import Any, NamedTuple, Self

import fsspec
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store as ZarrStore
from zarr.core.sync import sync
from zarr.storage import (
    FsspecStore,
    LocalStore,
    MemoryStore,
    ObjectStore,
    StorePath,
    WrapperStore,
    ZipStore,
)

from dxtreme.errors import InputError, StorageError, require
from dxtreme.io.paths import PathLike, StorageOptions, is_url, public

#: A path or URL, or one of the objects that `store_object` knows, which share no base class.
PathOrStore = PathLike | ZarrStore | Any


class StoreObject(NamedTuple):
    """One of Zarr's stores, and the path of a group in it."""

    store: ZarrStore
    group: str = ""

    @property
    def name(self) -> str:
        """What to call it in a message. Its own text may hold credentials."""
        kind = f"the {type(_inside(self.store)).__name__}"
        return f"'{self.group}' of {kind}" if self.group else kind

    @property
    def is_icechunk(self) -> bool:
        """Whether it is the store of an Icechunk session."""
        return _is_instance(_inside(self.store), "icechunk", "IcechunkStore")

    @property
    def local_path(self) -> str | None:
        """The folder, if it is nothing but one."""
        if type(self.store) is LocalStore:
            return os.path.abspath(self.store.root / self.group)
        return None


def store_object(given: Any) -> StoreObject | None:
    """The store that an object is or has. None for anything else, such as a path."""
    if isinstance(given, StoreObject):
        return given
    if isinstance(given, ZarrStore):
        return StoreObject(given)
    if isinstance(given, zarr.Group | StorePath):
        return StoreObject(given.store, given.path)
    if isinstance(given, fsspec.FSMap):
        return StoreObject(threaded_store(given.fs, given.root, read_only=False))
    if _is_instance(given, "icechunk", "Repository"):
        return StoreObject(given.readonly_session("main").store)
    if _is_instance(given, "icechunk", "Session"):
        return StoreObject(given.store)
    if type(given).__module__.startswith("obstore"):
        return StoreObject(ObjectStore(given))
    return None


def _inside(store: ZarrStore) -> Any:
    return store.inner if isinstance(store, _Sendable) else store


def _is_instance(given: Any, package: str, kind: str) -> bool:
    """Like `isinstance`, without importing a package that the user has not imported."""
    return package in sys.modules and isinstance(given, getattr(sys.modules[package], kind))


def threaded_store(fs: fsspec.AbstractFileSystem, path: str, **options: Any) -> FsspecStore:
    """Zarr's store on any file system. Zarr itself makes only the outermost one asynchronous."""
    return FsspecStore(AsyncFileSystemWrapper(fs, asynchronous=True), path=path, **options)


def opened_for_reading(store: ZarrStore) -> Any:
    """The open store. A closed zip file is opened anew, since its mode may say to empty it."""
    if isinstance(store, ZipStore) and not store._is_open:  # noqa: SLF001
        store = ZipStore(store.path, mode="r")
    sync(store._ensure_open())  # noqa: SLF001
    return store


def sendable(given: StoreObject) -> ZarrStore:
    """A store for reading the same contents, in a form that Dask can send to its workers."""
    store = opened_for_reading(_inside(given.store))
    if given.is_icechunk and not (store.session.read_only or store.session.has_uncommitted_changes):
        store = store.session.fork().store  # Icechunk sends a writable session only as a fork.
    return _Sendable(store)


class _Sendable(WrapperStore):
    """A read-only view of a store. If the store cannot be pickled, a worker says so as it reads."""

    def __init__(self, store: ZarrStore) -> None:
        super().__init__(store)
        self.inner = store

    @property
    def read_only(self) -> bool:
        return True

    async def _open(self) -> None:
        """The store inside is open already."""

    def close(self) -> None:
        """Leave the user's store open."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        store = self.inner
        if isinstance(store, ZipStore):  # Opened again for writing, it would empty its file.
            store = ZipStore(os.path.abspath(store.path), mode="r")
        try:
            return _received, (pickle.dumps(store),)
        except (TypeError, ValueError, AttributeError, NotImplementedError, pickle.PicklingError):
            return _LeftBehind, ()


def _received(pickled: bytes) -> ZarrStore:
    return _Sendable(pickle.loads(pickled))


class _LeftBehind(MemoryStore):
    """What a worker gets in place of a store that could not be sent."""

    def __init__(self) -> None:
        super().__init__(read_only=True)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        raise StorageError(
            "the store cannot be sent to the workers of a cluster. If it is an Icechunk session, "
            "commit it and open it again. Otherwise keep it on a disk or in object storage"
        )


# fsspec's options for S3, with the names that Icechunk has for them.
_S3_OPTIONS = {
    "anon": "anonymous",
    "key": "access_key_id",
    "secret": "secret_access_key",
    "token": "session_token",
    "endpoint_url": "endpoint_url",
    "region_name": "region",
}


def icechunk_at(location: str, options: StorageOptions) -> ZarrStore:
    """The branch "main" of the repository in a folder or on S3, as it is now."""
    require("icechunk", "icechunk", "Reading an Icechunk repository")
    import icechunk

    if not is_url(location):
        storage = icechunk.local_filesystem_storage(location)
    elif location.startswith("s3://"):
        bucket, _, prefix = location.removeprefix("s3://").partition("/")
        storage = icechunk.s3_storage(bucket=bucket, prefix=prefix, **_s3_settings(options))
    else:
        raise InputError(
            f"{public(location)} is an Icechunk repository, and only those in a folder or on S3 "
            "are opened by their location. Open it with icechunk, and pass the session."
        )
    return icechunk.Repository.open(storage).readonly_session("main").store


def _s3_settings(options: StorageOptions) -> dict[str, Any]:
    given = dict(options or {})
    given |= given.get("client_kwargs", {})
    settings = {name: given[key] for key, name in _S3_OPTIONS.items() if given.get(key)}
    if not {"anonymous", "access_key_id"} & set(settings):
        settings["from_env"] = True
    if "endpoint_url" in settings:
        settings["allow_http"] = settings["endpoint_url"].startswith("http://")
        settings["force_path_style"] = True
        settings.setdefault("region", "us-east-1")  # It would ask AWS about another's server.
    return settings
