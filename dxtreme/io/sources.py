"""From what a user gives as data to the files and stores that it stands for."""

import os
import posixpath
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import fsspec
import xarray as xr
from fsspec.core import OpenFile
from fsspec.implementations.zip import ZipFileSystem

from dxtreme.errors import InputError
from dxtreme.io.file_ends import GRID_STARTS, ZIP_START, cut_short
from dxtreme.io.input_stores import ROOT_FILES, InputStore
from dxtreme.io.paths import (
    REFERENCES,
    PathLike,
    StorageOptions,
    absolute,
    exists,
    filesystem,
    is_storage_fault,
    is_url,
    matches,
    public,
    reason,
)
from dxtreme.io.remote_files import RemoteFile
from dxtreme.io.store_objects import icechunk_at, store_object

GRIB_SUFFIXES = (".grib", ".grb", ".grib2", ".grb2")
_FILE_SUFFIXES = (".nc", ".nc4", *GRIB_SUFFIXES)
_REFERENCE_SUFFIXES = (".json", ".parq", ".parquet")

#: The path of a local file, a file elsewhere, or a Zarr store.
Source = str | RemoteFile | InputStore
#: A path or URL, or what an object that was given in place of one stands for.
Location = str | RemoteFile | InputStore


def locations_of(given: Any, options: StorageOptions) -> list[Location]:
    """Each file or store of anything that `open_dataset` takes."""
    if isinstance(given, str | os.PathLike) and not isinstance(given, OpenFile):
        return list(expand(given, options))
    if (held := store_object(given)) is not None:
        return [held.local_path or InputStore.given(held)]
    if isinstance(given, Mapping) and {"refs", *ROOT_FILES} & set(given):
        fs, _ = filesystem("reference://", {**(options or {}), "fo": dict(given)})
        return [InputStore.on(fs, "", "the table of references")]
    if isinstance(getattr(given, "fs", None), fsspec.AbstractFileSystem) and hasattr(given, "path"):
        return [_open_file_of_fsspec(given.fs, given.path)]
    if isinstance(given, xr.Dataset | xr.DataArray):
        raise InputError("The data is open already. Pass it to the fit as it is.")
    if (
        not isinstance(given, Iterable)
        or isinstance(given, Mapping | bytes)
        or hasattr(given, "read")
    ):
        raise InputError(
            f"Cannot open a {type(given).__name__}. Give a path, a pattern, a URL, a Zarr store, "
            "an Icechunk session, a table of references, a file of fsspec, or a list of those."
        )
    found = [location for each in given for location in locations_of(each, options)]
    if not found:
        raise InputError("The list of files is empty. Check the pattern that made it.")
    return found


def _open_file_of_fsspec(fs: fsspec.AbstractFileSystem, path: str) -> Location:
    if "file" in fs.protocol:
        return path
    return _remote_file(fs, path, public(fs.unstrip_protocol(path)))


def expand(pattern: PathLike | list[str], options: StorageOptions = None) -> list[str]:
    """The locations that a path, URL or glob stands for, or a list of those."""
    if isinstance(pattern, list):
        return [location for each in pattern for location in expand(each, options)]
    location = absolute(pattern)
    if is_url(location):
        found = _matching_urls(location, options) if "*" in public(location) else [location]
    elif os.path.exists(location):
        found = _files_in(location) or [location]
    else:
        found = matches(location)
    if not found:
        raise InputError(f"There is no file or store at {public(pattern)}.")
    return [_as_references(each) for each in found]


def _as_references(location: str) -> str:
    """The URL of the store that a table of references describes. Others stay as they are."""
    is_table = public(location).lower().endswith(_REFERENCE_SUFFIXES)
    if is_table and not location.startswith("reference:"):
        return f"{REFERENCES}{location}"
    return location


def _matching_urls(pattern: str, options: StorageOptions) -> list[str]:
    fs, path = filesystem(pattern, options)
    try:
        found = sorted(fs.glob(path))
    except Exception as error:
        if not is_storage_fault(error):
            raise
        raise InputError(f"Cannot list {public(pattern)}: {reason(error)}.") from None
    if path in found:  # The asterisk is part of a name.
        return [pattern]
    return [pattern.replace(path.lstrip("/"), each.lstrip("/"), 1) for each in found]


def _files_in(location: str) -> list[str]:
    """The NetCDF or GRIB files of a local folder or zip file, unless that is a Zarr store."""
    if os.path.isdir(location):
        names = os.listdir(location)
        return [os.path.join(location, name) for name in _gridded(names)]
    if location.lower().endswith(".zip") and zipfile.is_zipfile(location):
        with zipfile.ZipFile(location) as archive:
            return [f"zip://{name}::{location}" for name in _gridded(_members(archive))]
    return []


def _gridded(names: list[str]) -> list[str]:
    if any(posixpath.basename(name) in ROOT_FILES for name in names):
        return []
    files = [name for name in names if name.lower().endswith(_FILE_SUFFIXES)]
    return sorted(files or [name for name in names if name.startswith("wrfout")])


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.startswith("__MACOSX")]


def source_at(location: Location, options: StorageOptions) -> Source:
    """What lies at a location. Files are told apart by their first bytes."""
    if not isinstance(location, str):
        return location
    if is_url(location):
        return _remote_source(location, options)
    if os.path.isdir(location):
        return InputStore.at(location, options)
    with open(location, "rb") as file:
        is_zip = file.read(len(ZIP_START)) == ZIP_START
    if is_zip:
        return _zipped_store(OpenFile(fsspec.filesystem("file"), location), location)
    return location


def _remote_source(location: str, options: StorageOptions) -> Source:
    name = public(location)
    if location.startswith("reference:") or name.endswith(".zarr"):
        return InputStore.at(location, options)
    fs, path = filesystem(location, options)
    if not path.strip("/"):
        return InputStore.at(location, options)
    try:
        file = _remote_file(fs, path, name)
    except InputError:
        if _is_meant_as_file(fs, path, name):
            raise
        return InputStore.at(location, options)  # A server need not answer for a store's folder.
    if file.start.startswith(ZIP_START):
        return _zipped_store(OpenFile(fs, path), name)
    if file.start.startswith(GRID_STARTS) or _is_meant_as_file(fs, path, name):
        return file
    return InputStore.at(location, options)


def _is_meant_as_file(fs: fsspec.AbstractFileSystem, path: str, name: str) -> bool:
    """Whether it has the name of a file, and is no store that kept that name when it was made."""
    if not name.partition("::")[0].lower().endswith((*_FILE_SUFFIXES, ".zip")):
        return False
    return "?" in path or not any(exists(fs, f"{path}/{root}") for root in ROOT_FILES)


def _remote_file(fs: fsspec.AbstractFileSystem, path: str, name: str) -> RemoteFile:
    try:
        return RemoteFile.at(fs, path, name)
    except Exception as error:
        if not is_storage_fault(error):
            raise
        if type(error) is FileNotFoundError and error.__cause__ is None:
            raise InputError(f"There is no file or store at {name}.") from None
        raise InputError(f"Cannot open {name}: {reason(error)}.") from None


def store_of_repository(location: str, options: StorageOptions) -> InputStore | None:
    """The store of the Icechunk repository at a location, if there is one."""
    fs, path = filesystem(location, options)
    # Version 1 of its format names the branches in a folder, and version 2 in one file.
    if not any(exists(fs, f"{path}/{name}") for name in ("refs/branch.main/ref.json", "repo")):
        return None
    return InputStore(icechunk_at(location, options), public(location))


def _zipped_store(file: OpenFile, name: str) -> InputStore:
    """The store in a zip file, which holds either its contents or its folder."""
    try:
        fs = ZipFileSystem(file)
    except zipfile.BadZipFile:
        raise cut_short(name, "it lacks the list of contents that ends a zip file") from None
    paths = (posixpath.split(member) for member in _members(fs.zip))
    groups = {folder for folder, last in paths if last in ROOT_FILES}
    roots = sorted(group for group in groups if not group or posixpath.dirname(group) not in groups)
    if len(roots) != 1:
        raise InputError(
            f"{name} holds {len(roots) or 'no'} Zarr stores. Say which of its contents to open, "
            f"as in zip://rain.zarr::{name} or zip://*.nc::{name}."
        )
    return InputStore.on(fs, roots[0], name)
