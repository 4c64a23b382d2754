"""NetCDF and GRIB files that fsspec reaches, opened so that any process can open them again.

NetCDF 4 has an index of its chunks, and is read in parts. NetCDF 3 and GRIB spread their time
stamps through the whole file, so each process that reads one copies it to its temporary folder.
"""

import atexit
import functools
import gc
import io
import os
import sys
import tempfile
import threading
import uuid
import weakref
from dataclasses import dataclass, field
from typing import Any, Literal, Self

import fsspec
import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore, NetCDF4DataStore

from dxtreme.errors import StorageError
from dxtreme.io.file_ends import HDF5_START, check_netcdf3
from dxtreme.io.paths import retried, retry_pauses

_START_BYTES = 8
# What a request brings beyond the bytes that were asked for.
_READ_AHEAD = 2**18
# What file systems say of a file that changes when it is written.
_VERSION_MARKS = ("ETag", "etag", "generation", "Last-Modified", "mtime", "created", "CRC")

_COPIES: dict["RemoteFile", str] = {}
_LOCKS: dict["RemoteFile", threading.Lock] = {}
_OPEN_STREAMS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class RemoteFile:
    """One version of a file. As a path, it stands for a copy that is made when it is needed."""

    #: Its location, without secrets.
    name: str
    version: str
    fs: fsspec.AbstractFileSystem = field(compare=False, repr=False)
    path: str = field(repr=False)
    #: Its first bytes.
    start: bytes = field(repr=False)
    size: int | None

    @classmethod
    def at(cls, fs: fsspec.AbstractFileSystem, path: str, name: str) -> Self:
        """Look at a file. It raises the error of the file system if there is none."""

        def look() -> tuple[dict[str, Any], bytes]:
            info = fs.info(path)
            if info["type"] == "directory":
                raise IsADirectoryError(name)
            with fs.open(path, "rb", cache_type="none") as file:
                return info, file.read(_START_BYTES)

        info, start = retried(look, retry_pauses())
        marks = [str(info[key]) for key in _VERSION_MARKS if info.get(key)]
        return cls(name, " ".join(marks) or uuid.uuid4().hex, fs, path, start, info.get("size"))

    def __fspath__(self) -> str:
        with _LOCKS.setdefault(self, threading.Lock()):
            if not os.path.exists(_COPIES.get(self, "")):
                _COPIES[self] = retried(self._copied, retry_pauses())
        return _COPIES[self]

    def __str__(self) -> str:
        return self.name

    def _copied(self) -> str:
        target = os.path.join(_folder_of_copies(), uuid.uuid4().hex)
        self.fs.get_file(self.path, target)
        size = os.path.getsize(target)
        if self.size and size != self.size:
            os.remove(target)
            raise StorageError(f"it had {self.size:,} bytes when it was opened, and {size:,} came")
        return target

    def can_be_read_in_parts(self) -> bool:
        """Whether it is NetCDF 4, in a place that gives any range of bytes."""
        if not self.start.startswith(HDF5_START) or "zip" in self.fs.protocol:
            return False  # To go back in a packed file means to unpack it again.
        try:
            with self.fs.open(self.path, "rb", cache_type="none") as file:
                file.seek(1)
                return bool(file.read(1) == self.start[1:2])
        except ValueError:  # This is how fsspec says that a web server sends only whole files.
            return False


def open_remote_netcdf(file: RemoteFile, **decoding: Any) -> xr.Dataset:
    """The unread Dataset of a file."""
    store: Any
    if file.can_be_read_in_parts():
        store = H5NetCDFStore(CachingFileManager(_hdf5_in_parts, file, mode="r"), mode="r")
    elif file.start.startswith(HDF5_START):
        store = H5NetCDFStore(CachingFileManager(_hdf5_copy, file, mode="r"), mode="r")
    else:
        store = NetCDF4DataStore(CachingFileManager(_netcdf3_copy, file, mode="r"), mode="r")
    return xr.open_dataset(store, **decoding)


def _hdf5_in_parts(file: RemoteFile, mode: str) -> Any:
    stream = file.fs.open(file.path, "rb", block_size=_READ_AHEAD, cache_type="readahead")
    opened = _hdf5(_Uncollected(stream), mode)
    _OPEN_STREAMS[id(opened)] = opened
    return opened


@atexit.register
def _close_streams() -> None:
    """HDF5 would close them after Python has ended, and crash as it calls into it."""
    for file in list(_OPEN_STREAMS.values()):
        file.close()


def _hdf5_copy(file: RemoteFile, mode: str) -> Any:
    return _hdf5(os.fspath(file), mode)


def _hdf5(source: Any, mode: str) -> Any:
    import h5netcdf

    return h5netcdf.File(source, mode, decode_vlen_strings=True, phony_dims="access")


def _netcdf3_copy(file: RemoteFile, mode: Literal["r"]) -> Any:
    import netCDF4

    check_netcdf3(file)
    return netCDF4.Dataset(os.fspath(file), mode)


class _Uncollected(io.RawIOBase):
    """A file during whose reads Python collects no garbage.

    h5py holds its lock while it waits for fsspec's thread. If that thread collected an object of
    h5py just then, each would wait for the other for ever.
    """

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def readinto(self, buffer: Any) -> int:
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return self._stream.readinto(buffer)
        finally:
            if was_collecting:
                gc.enable()


def _folder_of_copies() -> str:
    """On a worker its own folder, which Dask removes even after a kill, and else one of ours."""
    if distributed := sys.modules.get("distributed"):
        try:
            return str(distributed.get_worker().local_directory)
        except ValueError:
            pass
    return _own_folder().name


@functools.cache
def _own_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="dxtreme-", ignore_cleanup_errors=True)
