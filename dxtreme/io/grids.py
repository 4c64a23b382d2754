"""Opening gridded data lazily."""

import functools
import hashlib
import os
import uuid
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import h5py
import numpy as np
import xarray as xr
from zarr.errors import GroupNotFoundError

from dxtreme.data.axes import find_time
from dxtreme.data.entry import with_plain_axes
from dxtreme.data.missing import Codes, Missing
from dxtreme.data.space.healpix import described_by_coordinates
from dxtreme.data.space.positions import with_points_of_file, with_positions
from dxtreme.data.time.record import with_step_limits
from dxtreme.doubts import announce, carried_by, carrying
from dxtreme.errors import InputError
from dxtreme.io.file_ends import GRIB_START, NETCDF_STARTS, check_netcdf3, cut_short
from dxtreme.io.forecast_files import open_grib, split_by_axis
from dxtreme.io.input_chunks import (
    EVERYTHING,
    RANGE_ATTRIBUTES,
    Mask,
    Origin,
    Packing,
    chunked,
    valid_range,
)
from dxtreme.io.input_stores import InputStore
from dxtreme.io.joining import joined
from dxtreme.io.padding import StoredSeries, without_padding
from dxtreme.io.paths import (
    PathLike,
    StorageOptions,
    filesystem,
    is_url,
    public,
    reason,
    retried,
    retry_pauses,
)
from dxtreme.io.remote_files import RemoteFile, open_remote_netcdf
from dxtreme.io.sources import (
    GRIB_SUFFIXES,
    Location,
    Source,
    locations_of,
    source_at,
    store_of_repository,
)
from dxtreme.io.sources import expand as expand
from dxtreme.io.store_objects import PathOrStore

_CHANGE_MARKS = ("size", "mtime", "ETag", "etag", "generation")


def open_dataset(
    path_url_or_glob: PathOrStore | Iterable[PathOrStore],
    *,
    variable: str | None = None,
    storage_options: StorageOptions = None,
    missing: Missing = None,
) -> xr.Dataset:
    """Open a Zarr store, a NetCDF or GRIB file, or a list, glob or folder of them, lazily.

    Time is put in order. A step that occurs twice, as where files overlap, is read at once and
    kept once if the values agree. If they differ, the error names the files. ERA5's dimension
    ``expver`` is merged, with final values before preliminary ones. Forecasts that follow each
    other, as ERA5's rain does in GRIB, become one series along their valid time, with the lead of
    each value in the coordinate ``step``.

    An axis that is padded with a year or more of empty steps is cut to the period that has values.
    With `variable`, only that variable counts. The search starts from the attributes
    ``valid_time_start`` and ``valid_time_stop`` where a store has them, and skips Zarr chunks that
    were never written. Otherwise it reads inward from each end, and leaves the axis as it is if
    that would take more than 2 GiB. A file that was cut short is refused.

    The leads of forecasts may be time spans or numbers with units, and a single one may be a
    scalar. GRIB variables with different times or levels are all opened, on the union of their
    times. A name that occurs on several kinds of level or step gets the kind added, as in
    ``t_isobaricInhPa``. A label that differs between variables, such as the heights of temperature
    and wind, is kept only if `variable` names one of them.

    In files of WRF, ``Time`` gets its dates from ``Times`` or ``XTIME``. ``XLAT`` and ``XLONG``
    lose their time dimension, and a staggered variable keeps its own, such as ``XLAT_U``.
    HEALPix cells get the coordinates ``lon`` and ``lat``.

    The Dataset has none of its files' packing, codecs or valid ranges, so ``to_netcdf`` and
    ``to_zarr`` write whatever is computed from it in full.

    Values outside ``valid_range``, ``valid_min`` or ``valid_max`` are missing, as are cells that
    NetCDF never wrote. CF time bounds become the coordinates ``step_start`` and ``step_end``.

    Each Dask chunk is a whole number of the store's own chunks, joined along time and then in
    space, up to a quarter of Dask's ``array.chunk-size``, so that small stored chunks do not become
    millions of tasks. Behind a URL it may take the whole of that size, to have up to 32 requests
    under way. A read that fails is tried again, and one on a machine that does not see the
    store is an error.

    Parameters
    ----------
    path_url_or_glob : str, path, store or list
        A path, an fsspec URL or a pattern such as ``"tas_*.nc"``. It may also lead to a zip file,
        a table of references from kerchunk or an Icechunk repository. In its place you can give a
        Zarr store or group, an Icechunk session or repository, a mapper or open file of fsspec, a
        dictionary of references, or a list of any of these. URLs may be chained, as in
        ``simplecache::https://...``, and ``reference://::`` marks a table of references whose name
        does not end in .json or .parquet.
    variable : str, optional
        The only variable to open. Each of the others would cost time and memory in a large archive.
    storage_options : mapping, optional
        Passed to fsspec, for example ``{"anon": True}``. With references they serve both the table
        and the files that it names, unless you give ``target_options`` and ``remote_options``.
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
    for location in expand(pattern, options):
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


def _open(given: Any, options: StorageOptions, only: str | None, codes: Codes) -> xr.Dataset:
    locations = locations_of(given, options)
    ranges: dict[str, Any] = {}
    files = []
    named = []
    series = []
    for location in locations:
        source, opened = _opened(location, options)
        origin = _origin(location, source, options, len(locations))
        for file in opened:
            lazy = file.copy()
            along_time = _series_names(file)
            for values, mask in _masks(file, origin, only, codes, ranges):
                lazy[values.name] = chunked(values, origin, mask)
                if values.name in along_time:
                    series.append(StoredSeries(values, mask, origin, file.attrs))
            files.append(file)
            named.append((public(str(location)), lazy))
    parts = [part for _, part in named]
    dataset = with_positions(without_padding(joined(named, only), series))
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
    return _opened(location, options)[1]


def _opened(location: Location, options: StorageOptions) -> tuple[Source, list[xr.Dataset]]:
    name = public(str(location))
    try:
        source = retried(lambda: source_at(location, options), retry_pauses())
        try:
            return source, _parts_of(source)
        except GroupNotFoundError:
            # Only now, so that the many stores that are plain Zarr cost no further request.
            repository = (
                store_of_repository(location, options) if isinstance(location, str) else None
            )
            if repository is None:
                raise
            return repository, _parts_of(repository)
    except InputError:
        raise
    except Exception as error:
        cause = reason(error).partition("\n")[0]
        if "truncated file" in cause or "PrematureEndOfFile" in cause:  # HDF5 and ecCodes.
            raise cut_short(name, cause) from None
        advice = "For CSV tables use read_stations."
        if isinstance(error, GroupNotFoundError) and is_url(name):
            advice = "For the files in a folder, give a pattern such as /*.nc."
        raise InputError(f"Cannot open {name} as Zarr, NetCDF or GRIB: {cause}. {advice}") from None


def _parts_of(source: Source) -> list[xr.Dataset]:
    if not isinstance(source, InputStore) and _is_grib(source):
        return [_with_time_axis(part) for part in open_grib(source)]
    file = _open_with_xarray(source)
    placed = _with_grid_mappings(described_by_coordinates(with_points_of_file(file)))
    parts = [_with_time_axis(part) for part in split_by_axis(with_plain_axes(placed))]
    for part in parts:
        part.set_close(file.close)
    return parts


def _is_grib(file: str | RemoteFile) -> bool:
    """Whether a file is GRIB, by its name or, since many have no suffix, by its first bytes."""
    if isinstance(file, RemoteFile):
        start = file.start
    else:
        with open(file, "rb") as stream:
            start = stream.read(len(GRIB_START))
    if start.startswith(NETCDF_STARTS):
        return False
    return start.startswith(GRIB_START) or str(file).lower().endswith(GRIB_SUFFIXES)


def _open_with_xarray(source: Source) -> xr.Dataset:
    options: dict[str, Any] = {"chunks": None, "cache": False, "decode_timedelta": False}
    with warnings.catch_warnings():
        # Both are about falling back to cftime dates, which serve as well.
        warnings.filterwarnings("ignore", "Unable to decode time axis into full|this date/calendar")
        if isinstance(source, InputStore):
            return retried(lambda: source.dataset(**options), retry_pauses())
        try:
            return open_netcdf(source, **options)
        except ValueError as error:
            if "since simulation start" not in str(error):
                raise
        # Older versions of WRF give XTIME no epoch. Their dates are in the variable Times.
        return open_netcdf(source, decode_times={"XTIME": False}, **options)


def open_netcdf(file: str | RemoteFile, **decoding: Any) -> xr.Dataset:
    """A NetCDF file as xarray opens it, unless it was cut short."""
    if isinstance(file, RemoteFile):
        return retried(lambda: open_remote_netcdf(file, **decoding), retry_pauses())
    check_netcdf3(file)
    return xr.open_dataset(file, engine=_netcdf_engine(file), **decoding)


def _origin(location: Location, source: Source, options: StorageOptions, files: int) -> Origin:
    name = str(location)
    if isinstance(source, InputStore):
        return Origin(name, options, files, is_zarr=True, is_folder=source.is_folder)
    size = os.path.getsize(source) if isinstance(source, str) else None
    return Origin(name, options, files, size=size)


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
