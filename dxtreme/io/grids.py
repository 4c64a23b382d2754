"""Opening gridded data lazily.

In a Zarr store of data, a chunk that was never written is missing, and any other fault is an error.
"""

import asyncio
import functools
import hashlib
import os
import socket
import struct
import uuid
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import h5py
import numpy as np
import xarray as xr
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.cached import CachingFileSystem
from zarr.abc.store import RangeByteRequest
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from dxtreme.data.axes import find_time
from dxtreme.data.entry import with_plain_axes
from dxtreme.data.missing import Codes, Missing
from dxtreme.data.time.record import with_step_limits
from dxtreme.doubts import announce, carried_by, carrying
from dxtreme.errors import InputError, StorageError
from dxtreme.io.file_ends import check_netcdf3, cut_short
from dxtreme.io.forecast_files import open_grib, split_by_axis
from dxtreme.io.input_chunks import (
    EVERYTHING,
    RANGE_ATTRIBUTES,
    READS_AT_ONCE,
    Mask,
    Origin,
    Packing,
    chunked,
    is_store,
    valid_range,
)
from dxtreme.io.joining import joined
from dxtreme.io.padding import StoredSeries, without_padding
from dxtreme.io.paths import (
    SHARE_ADVICE,
    PathLike,
    StorageOptions,
    absolute,
    exists,
    filesystem,
    is_absence,
    is_storage_fault,
    is_url,
    matches,
    public,
    reason,
    retried,
    retried_async,
    retry_pauses,
)

_GRIB_SUFFIXES = (".grib", ".grb", ".grib2", ".grb2")
_CHANGE_MARKS = ("size", "mtime", "ETag", "etag", "generation")


def open_dataset(
    path_url_or_glob: PathLike,
    *,
    variable: str | None = None,
    storage_options: StorageOptions = None,
    missing: Missing = None,
) -> xr.Dataset:
    """Open a Zarr store, a NetCDF or GRIB file, or a glob or folder of them, lazily.

    Time is put in order. A step that occurs twice, as where files overlap, is read at once and
    kept once if the values agree. If they differ, the error names the files. ERA5's dimension
    ``expver`` is merged, with final values before preliminary ones. Forecasts that follow each
    other, as ERA5's rain does in GRIB, become one series along their valid time, with the lead of
    each value in the coordinate ``step``.

    An axis that is padded with a year or more of empty steps is cut to the period that has values.
    To find that, a stored chunk at each end is read. A file that was cut short is refused.

    Values outside ``valid_range``, ``valid_min`` or ``valid_max`` are missing, as are cells that
    NetCDF never wrote. CF time bounds become the coordinates ``step_start`` and ``step_end``.

    Each Dask chunk is a whole number of the store's own chunks, joined along time and then in
    space, up to a quarter of Dask's ``array.chunk-size``, so that small stored chunks do not become
    millions of tasks. Behind a URL it may take the whole of that size, to have up to 32 requests
    under way. A read that fails is tried again, and one on a machine that does not see the
    store is an error.

    Parameters
    ----------
    path_url_or_glob : str or path
        A local path, a pattern such as ``"tas_*.nc"``, or an fsspec URL of a Zarr store.
    variable : str, optional
        The only variable to open. Each of the others would cost time and memory in a large archive.
    storage_options : mapping, optional
        Passed to fsspec, for example ``{"anon": True}``.
    missing : list of float, optional
        Codes for missing values that the files do not declare, such as ``[999.9]``. An empty
        list turns off valid ranges and default fills, and leaves only the declared fill values.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> xr.Dataset({"rain": ("time", [1.0, 4.0])}).to_zarr(folder / "rain.zarr", zarr_format=2)
    <...>
    >>> float(dx.open_dataset(folder / "rain.zarr")["rain"].max())
    4.0
    """
    dataset = _open(path_url_or_glob, storage_options, variable, Codes.of(missing))
    if variable is not None:
        _choose_variable(dataset, variable)  # A wrong name gets the list of the right ones.
    return dataset


def open_variable(
    location: PathLike | list[str],
    name: str | None,
    options: StorageOptions,
    missing: Missing = None,
) -> xr.DataArray:
    """The named variable, or the only one along time. The others of an archive cost nothing."""
    return _choose_variable(_open(location, options, name, Codes.of(missing)), name)


def signature(pattern: PathLike, name: str, options: StorageOptions) -> str:
    """A digest of the names, sizes and dates of the files behind a variable.

    While it stays the same, the data need not be read again to know that they do.
    """
    entries = []
    for location in expand(pattern):
        fs, path = filesystem(location, options)
        roots = [path]
        if fs.exists(f"{path}/{name}"):
            coordinates = open_file(location, options, name)[name].coords
            roots = [f"{path}/{array}" for array in (name, *coordinates)]
        for root in roots:
            for file, info in sorted(fs.find(root, detail=True).items()):
                info = fs.info(os.path.realpath(file)) if info.get("islink") else info
                entries.append([file, *(str(info.get(key)) for key in _CHANGE_MARKS)])
    if entries:
        return hashlib.sha256(repr(entries).encode()).hexdigest()[:32]
    return uuid.uuid4().hex


def _open(
    pattern: PathLike | list[str], options: StorageOptions, only: str | None, codes: Codes
) -> xr.Dataset:
    locations = expand(pattern)
    ranges: dict[str, Any] = {}
    files = []
    named = []
    series = []
    for location in locations:
        opened = open_parts(location, options)
        origin = Origin.of(location, options, len(locations))
        for file in opened:
            lazy = file.copy()
            along_time = _series_names(file)
            for values, mask in _masks(file, origin, only, codes, ranges):
                lazy[values.name] = chunked(values, origin, mask)
                if values.name in along_time:
                    series.append(StoredSeries(values, mask, origin, file.attrs))
            files.append(file)
            named.append((public(location), lazy))
    parts = [part for _, part in named]
    dataset = without_padding(joined(named, only), series)
    dataset, doubts = with_step_limits(dataset, [part for part in parts if only in part] or parts)
    for name, values in dataset.data_vars.items():
        if doubts and find_time(dataset) in values.dims:
            dataset.variables[name].attrs = carrying(values, doubts).attrs
    announce(dict.fromkeys(d for values in dataset.data_vars.values() for d in carried_by(values)))
    # A file's packing would clip what is computed from it, and its codecs suit only its own format.
    for variable in dataset.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k == "preferred_chunks"}
    dataset.set_close(functools.partial(_close, files))
    return dataset


def _close(files: list[xr.Dataset]) -> None:
    for file in files:
        file.close()


def expand(pattern: PathLike | list[str]) -> list[str]:
    """The locations that a path, URL or glob stands for, or a list of those."""
    if isinstance(pattern, list):
        return [location for each in pattern for location in expand(each)]
    location = absolute(pattern)
    if os.path.isdir(location):
        names = sorted(os.listdir(location))
        files = [name for name in names if name.lower().endswith((".nc", ".nc4", *_GRIB_SUFFIXES))]
        files = files or [name for name in names if name.startswith("wrfout")]
        if files and not {".zgroup", "zarr.json"} & set(names):
            return [os.path.join(location, name) for name in files]
    if is_url(location) or os.path.exists(location):
        return [location]
    if not (found := matches(location)):
        raise InputError(f"There is no file or store at {pattern}.")
    return found


def _series_names(dataset: xr.Dataset) -> list[str]:
    time = find_time(dataset)
    series = [k for k, v in dataset.variables.items() if time in v.dims and v.dtype.kind in "fiu"]
    return [str(k) for k in series if k in dataset.data_vars and not str(k).endswith("bnds")]


def _choose_variable(dataset: xr.Dataset, name: str | None) -> xr.DataArray:
    names = [str(key) for key in dataset.data_vars]
    series = _series_names(dataset)
    if name is None and len(series or names) == 1:
        return dataset[(series or names)[0]]
    if name not in names:
        problem = "Name a variable" if name is None else f"There is no variable '{name}'"
        raise InputError(f"{problem}. The data has: {', '.join(series or names)}.")
    return dataset[name]


def open_file(location: str, options: StorageOptions, name: str) -> xr.Dataset:
    """The part of a file or store that holds a variable, or else its first part."""
    parts = open_parts(location, options)
    return next((part for part in parts if name in part), parts[0])


def open_parts(location: str, options: StorageOptions) -> list[xr.Dataset]:
    """One file or store, unread and without Dask, as a Dataset for each time axis that it has."""
    try:
        if _is_grib(location):
            return [_with_time_axis(part) for part in open_grib(location)]
        file = _open_with_xarray(location, options)
        parts = split_by_axis(with_plain_axes(_with_grid_mappings(file)))
    except InputError:
        raise
    except Exception as error:
        cause = reason(error).partition("\n")[0]
        if "truncated file" in cause or "PrematureEndOfFile" in cause:  # HDF5 and ecCodes.
            raise cut_short(public(location), cause) from None
        raise InputError(
            f"Cannot open {public(location)} as Zarr, NetCDF or GRIB: {cause}. "
            "For CSV tables use read_stations."
        ) from None
    parts = [_with_time_axis(part) for part in parts]
    for part in parts:
        part.set_close(file.close)
    return parts


def _is_grib(location: str) -> bool:
    """Whether a file is GRIB, by its name or, since many have no suffix, by its first bytes."""
    if is_store(location):
        return False
    with open(location, "rb") as file:
        start = file.read(4)
    if start.startswith((b"CDF", b"\x89HDF")):
        return False
    return start == b"GRIB" or location.lower().endswith(_GRIB_SUFFIXES)


def _open_with_xarray(location: str, storage_options: StorageOptions) -> xr.Dataset:
    options: dict[str, Any] = {"chunks": None, "cache": False, "decode_timedelta": False}
    with warnings.catch_warnings():
        # Both are about falling back to cftime dates, which serve as well.
        warnings.filterwarnings("ignore", "Unable to decode time axis into full|this date/calendar")
        if is_store(location):
            return retried(lambda: open_zarr(location, storage_options, **options), retry_pauses())
        check_netcdf3(location)
        options["engine"] = _netcdf_engine(location)
        try:
            return xr.open_dataset(location, **options)
        except ValueError as error:
            if "since simulation start" not in str(error):
                raise
        # Older versions of WRF give XTIME no epoch. Their dates are in the variable Times.
        return xr.open_dataset(location, decode_times={"XTIME": False}, **options)


def _with_time_axis(dataset: xr.Dataset) -> xr.Dataset:
    """A file of one step may have its time as a scalar."""
    if find_time(dataset) is None:
        stamps = [name for name in ("valid_time", "time") if name in dataset.coords]
        if stamps and dataset[stamps[0]].ndim == 0:
            return dataset.expand_dims(stamps[0])
    return dataset


def _with_grid_mappings(dataset: xr.Dataset) -> xr.Dataset:
    """Make the grid mappings coordinates, so that they stay with whatever is computed.

    Only their attributes are kept, since their values mean nothing.
    """
    fields = dataset.data_vars.values()
    words = {word for v in fields for word in str(v.attrs.get("grid_mapping", "")).split()}
    named = [dataset.get(word.removesuffix(":")) for word in sorted(words)]
    found = [mapping for mapping in named if mapping is not None and mapping.size == 1]
    return dataset.assign_coords(
        {m.name: ((), np.int32(0), m.attrs) for m in found if m.name not in dataset.dims}
    )


def _masks(
    dataset: xr.Dataset, origin: Origin, only: str | None, codes: Codes, ranges: dict[str, Any]
) -> Iterator[tuple[xr.DataArray, Mask | None]]:
    """The numeric variables of a file, each with what masks its missing values.

    Checking a valid range reads a few values, so `ranges` keeps the outcome for the next files.
    """
    time = find_time(dataset)
    for name, values in dataset.data_vars.items():
        is_numeric = values.ndim > 0 and values.size > 0 and values.dtype.kind in "fiub"
        if only not in (None, name) or not is_numeric:
            continue
        # Whole numbers that do not change with time are labels, and stay whole.
        if values.dtype.kind == "b" or (values.dtype.kind != "f" and time not in values.dims):
            yield values, None
            continue
        declared = [values.attrs.get(key) for key in RANGE_ATTRIBUTES]
        if (key := repr((name, declared, Packing.of(values)))) not in ranges:
            place = f"'{name}' of {public(origin.location)}"
            ranges[key] = valid_range(values, place) if codes.guess else (EVERYTHING, [])
        valid, doubts = ranges[key]
        yield carrying(values, doubts), Mask.of(values, valid, codes, netcdf=not origin.is_zarr)


def _netcdf_engine(path: str) -> str:
    """Choose h5netcdf for a file with strings, such as ERA5's expver, and otherwise netcdf4.

    netCDF-C can crash if such a file is open twice (Unidata/netcdf-c#2510). For other files it is
    faster, and knows more filters.
    """
    if not h5py.is_hdf5(path):
        return "netcdf4"
    with h5py.File(path) as file:
        strings = any(isinstance(v, h5py.Dataset) and v.dtype.kind == "O" for v in file.values())
    return "h5netcdf" if strings else "netcdf4"


_ROOT_FILES = (".zgroup", "zarr.json", ".zmetadata")
_METADATA = (*_ROOT_FILES, ".zarray", ".zattrs")
# Version, codec version, flags, item size, and the sizes of the values, a block and the chunk.
_BLOSC_HEADER = struct.Struct("<4B3I")


def open_zarr(location: str, options: StorageOptions, **decoding: Any) -> xr.Dataset:
    """Open a store at a path or URL."""
    store: Any = InputStore.at(location, options)  # xarray's annotations leave out zarr's stores.
    # Asking for consolidated metadata that is absent costs the user a page of warnings.
    consolidated = zarr.open_group(store, mode="r").metadata.consolidated_metadata is not None
    return xr.open_dataset(store, engine="zarr", consolidated=consolidated, **decoding)


class InputStore(WrapperStore):
    """A store opened for reading, on any machine, that tries again when a request fails.

    Zarr fills a chunk that it does not get with missing values. So this store answers that a chunk
    is absent only if the storage said so, and only while the store itself is in sight.
    """

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self._pauses = retry_pauses()
        #: A file that was found when the store was opened, and that every reader must see.
        self._landmark: str | None = None

    @classmethod
    def at(cls, location: str, options: StorageOptions) -> Self:
        """The store at a path or URL."""
        if not is_url(location):
            return cls(LocalStore(location, read_only=True))
        fs, path = filesystem(location, options)
        if "::" in location or location.startswith("reference://"):
            # Zarr makes only the outermost of several file systems asynchronous, which fails.
            threaded = AsyncFileSystemWrapper(fs, asynchronous=True)
            return cls(FsspecStore(threaded, read_only=True, path=path, allowed_exceptions=()))
        given = dict(options or {})
        if location.startswith(("s3://", "s3a://")):  # Its client would open ten connections.
            pool = {"max_pool_connections": 4 * READS_AT_ONCE}
            given["config_kwargs"] = pool | given.get("config_kwargs", {})
        return cls(FsspecStore.from_url(location, given, read_only=True, allowed_exceptions=()))

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        async def fetch(name: str, part: Any = None) -> Any:
            return await self._fetch(name, prototype, part)

        found = await fetch(key, byte_range)
        if key.rpartition("/")[2] in _METADATA:
            if found is not None and key in _ROOT_FILES and self._landmark != ".zgroup":
                self._landmark = key
        elif found is None:
            await self._check_in_sight(fetch)
        elif await _is_cut_short(key, found, byte_range, fetch):
            raise StorageError(f"the chunk '{key}' was cut short. Download or copy it again")
        return found

    async def _check_in_sight(self, fetch: Callable[..., Any]) -> None:
        if self._landmark and await fetch(self._landmark, RangeByteRequest(0, 1)) is None:
            host = socket.gethostname()
            raise StorageError(f"the machine {host} cannot see the store. {SHARE_ADVICE}")

    async def _fetch(self, key: str, prototype: Any, byte_range: Any) -> Any:
        try:
            return await retried_async(lambda: self._ask(key, prototype, byte_range), self._pauses)
        except Exception as error:
            if is_absence(error):
                return None
            if not is_storage_fault(error):
                raise
            raise StorageError(reason(error)) from None

    async def _ask(self, key: str, prototype: Any, byte_range: Any) -> Any:
        try:
            return await self._store.get(key, prototype, byte_range)
        except FileNotFoundError:
            # fsspec's caches take a server that fails for one that lacks the file.
            cache = getattr(getattr(self._store, "fs", None), "sync_fs", None)
            if not isinstance(cache, CachingFileSystem):
                raise
            if not await asyncio.to_thread(exists, cache.fs, f"{self._store.path}/{key}"):
                raise
            raise ConnectionError(f"the server did not send '{key}'") from None


async def _is_cut_short(key: str, chunk: Any, byte_range: Any, fetch: Callable[..., Any]) -> bool:
    """Whether a chunk is shorter than it says. Other codecs notice that, but Blosc reads on."""
    if isinstance(byte_range, RangeByteRequest):
        return len(chunk) < byte_range.end - byte_range.start
    if len(chunk) == 0:
        return True
    if byte_range is not None:
        return False
    if len(chunk) >= _BLOSC_HEADER.size:
        version, *_, size = _BLOSC_HEADER.unpack(chunk[: _BLOSC_HEADER.size].to_bytes())
        if version != 2 or size <= len(chunk):
            return False
    # Plain values can look like such a header, so the array's metadata must name the codec.
    array = key.partition("/")[0]
    metadata = await fetch(f"{array}/.zarray") or await fetch(f"{array}/zarr.json")
    return metadata is not None and b'"blosc"' in metadata.to_bytes()
