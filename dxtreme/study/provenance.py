"""Whether an output was made from the values, coordinates and covariates that a study has now.

Equal stamps of the files settle it without reading. Otherwise the values are read and compared.
"""

import hashlib
import os
import re
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.climate.regions import regions_of
from dxtreme.data.axes import find_time, has_dates, time_dim
from dxtreme.data.checksum import digest, site_checksums, weighted_checksum
from dxtreme.data.covariates import covariate_table
from dxtreme.data.time.record import END as STEP_END
from dxtreme.data.time.record import START as STEP_START
from dxtreme.doubts import collected
from dxtreme.errors import InputError
from dxtreme.io.grids import expand, open_file, signature
from dxtreme.io.paths import StorageOptions, absolute, filesystem, is_on_web, is_url
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.study.inputs import Inputs, open_series, source_names

#: The attribute in which an output keeps the result of `source_digest`.
SOURCE = "source_digest"

# An object store changes these with the content. A remote size or date can stay the same.
_CONTENT_MARKS = ("ETag", "etag", "generation")
_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
_DECODING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "fill_value")
_MEANING = ("units", "valid_range", "valid_min", "valid_max")


def source_digest(source: Inputs) -> str | None:
    """A digest that changes whenever the series may have. None if nothing tells but its values."""
    data = source.study.data
    series = source.series
    if series.chunks is None:  # A table is in memory already, so its values are cheap to digest.
        return _text_digest([axes_digest(series), digest(series.values)])
    if data.drop_leap_day or data.region:  # Its dates or sites are no longer those of the files.
        series = open_series(data)
    names = source_names(data, str(series.name))
    stamps = [file_stamps(data.path, name, series, data.storage_options) for name in names]
    if None in stamps:
        return None
    if data.region:
        stamps.append([_region_digest(data.region)])
    return _text_digest([axes_digest(series), stamps])


def _region_digest(path: str) -> str:
    regions = regions_of(path)
    return digest(*(array for each in regions for array in (each.parts.points, each.areas)))


def is_unchanged(source: Inputs, stored: str | None, current: str | None) -> bool:
    """Whether a stored digest of the source shows, without reading, that it is the same."""
    if not (stored and current):
        return False
    return stored == current or stored == _released_digest(source)


def _released_digest(source: Inputs) -> str:
    """The digest that outputs of format 1 hold. It covers the whole of every file."""
    data = source.study.data
    return "".join(
        signature(absolute(path), name, data.storage_options)
        for path in filter(None, (data.path, data.sites))
        for name in source_names(data, str(source.series.name))
    )


def axes_digest(series: xr.DataArray) -> str:
    """A digest of the units, the time stamps and the coordinates of the sites."""
    return _text_digest([list(series.sizes.items()), sorted(_described(series).items())])


def _described(data: xr.DataArray) -> dict[str, Any]:
    """The units, coordinates and time stamps of an array, named as an error would call them."""
    time = time_dim(data)
    parts: dict[str, Any] = {"units": str(data.attrs.get("units"))}
    for name, labels in data.coords.items():
        if is_grid_mapping(labels):  # It has no part in a fit, and format 1 did not keep it.
            continue
        if time not in labels.dims:
            units = str(labels.attrs.get("units"))
            parts[f"coordinates '{name}'"] = labels.dims, units, label_digest(labels.values)
        elif name == time or has_dates(labels):
            parts[f"time stamps '{name}'"] = label_digest(labels.values)
    return parts


def changed_parts(stored: xr.DataArray, fresh: xr.DataArray) -> list[str]:
    """Which of the maxima, their units, coordinates and time stamps differ between two arrays."""
    time = time_dim(fresh)
    if stored.sizes != fresh.sizes or time_dim(stored) != time:
        return ["maxima"]

    before = _described(stored)
    now = _described(fresh)
    changed = []
    for name in before | now:
        # Releases differ in the further dates that they put beside the blocks' starts.
        if name.startswith("time") and not (name in before and name in now):
            continue
        if before.get(name) != now.get(name):
            changed.append(name)

    stored_sums = site_checksums(stored, time).variable.compute()
    fresh_sums = site_checksums(fresh, time).variable.compute()
    if not stored_sums.equals(fresh_sums):
        changed.append("maxima")
    return changed


def values_checksum(series: xr.DataArray, steps: np.ndarray | None = None) -> xr.DataArray:
    """One lazy number for all values at their positions, whatever the chunks.

    With `steps`, it is the share of those positions in time. The shares add up, modulo 2**64.
    """
    # Each position along each dimension has a random odd weight, so a value that moves is noticed.
    rng = np.random.default_rng(0)
    weights = [
        xr.Variable(dim, 2 * rng.bit_generator.random_raw(size) + 1)
        for dim, size in series.sizes.items()
    ]
    values = series.variable
    if steps is not None:
        unbroken = len(steps) and steps[-1] - steps[0] + 1 == len(steps)
        chosen = {time_dim(series): slice(steps[0], steps[-1] + 1) if unbroken else steps}
        values = values.isel(chosen)
        weights = [each.isel(chosen, missing_dims="ignore") for each in weights]
    if isinstance(values.data, np.ndarray):
        return xr.DataArray(weighted_checksum(values.data, *(each.data for each in weights)).sum())

    # blockwise takes each array followed by its axes.
    axes = tuple(range(values.ndim))
    operands: list[Any] = [values.data, axes]
    for axis in axes:
        chunked = da.from_array(weights[axis].data, (values.data.chunks[axis],))
        operands += [chunked, (axis,)]
    of_chunks = da.blockwise(
        weighted_checksum,
        axes,
        *operands,
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=np.empty((0,) * len(axes), np.uint64),
    )
    return xr.DataArray(of_chunks.sum())


def was_fitted_to(store: Store, group: str, series: xr.DataArray) -> bool:
    """Whether the checksums of a stored fit are those of this series, which is read for it."""
    try:
        load_group(store, group, series, trusted=False)
    except InputError:
        return False
    return True


def covariate_digest(source: Inputs) -> str | None:
    """A digest of each covariate's value in each block. Index files may grow beyond them."""
    if source.covariates is None:
        return None
    columns: list[str | None] = []
    for name in sorted(source.study.covariates):
        for blocks in source.fitted_blocks:
            try:
                with collected(warn_again=False):  # The fits that use it raise its doubts.
                    table = covariate_table(blocks, source.covariates, [name])
                columns.append(label_digest(table[name].to_numpy()))
            except InputError:  # A fit that used it would have been refused.
                columns.append(None)
    return _text_digest(columns)


def released_covariate_digest(source: Inputs) -> str | None:
    """The digest that outputs of format 1 hold: of the monthly values within the blocks."""
    covariates = source.covariates
    if not isinstance(covariates, pd.DataFrame):
        return covariate_digest(source)
    if not isinstance(covariates.index, pd.DatetimeIndex):
        return covariate_digest(source)
    blocks = source.blocks
    month = 12 * covariates.index.year + covariates.index.month - 1
    inside = (month >= blocks.start.min()) & (month < blocks.start.max() + blocks.length)
    return digest(np.nan_to_num(covariates[inside].to_numpy(float)))


def _text_digest(parts: list[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def is_grid_mapping(values: xr.DataArray) -> bool:
    """Whether a coordinate only holds, in its attributes, the description of a projection.

    Stored digests depend on this test. It must stay as it is, even when the readers of grids learn
    to recognise other grid mappings.
    """
    return not values.ndim and bool({"grid_mapping_name", "crs_wkt"} & set(values.attrs))


def file_stamps(
    pattern: str, name: str, selection: xr.DataArray, options: StorageOptions
) -> list[Any] | None:
    """The stamps of the files and Zarr chunks that hold a selection of the variable `name`.

    A stamp is what the file system says of a file, and changes when the file is written.
    Files and chunks outside the selection are left out, so that an archive may grow. None means
    that the stamps cannot be trusted, and only the values themselves can tell.
    """
    locations = expand(pattern, options)
    if any(map(is_on_web, locations)):
        return None  # A web server need not list its files, nor date them.
    files = {location: open_file(location, options, name) for location in locations}
    parts = {location: file[name] for location, file in files.items() if name in file}
    keys = _shared_labels(selection, list(parts.values()))

    stamps = []
    for location, part in parts.items():
        used = _positions(part, selection, keys)
        if not all(len(positions) for positions in used.values()):
            continue
        found = dict(_stamps(location, part, used, options))
        if not found or None in found.values():
            return None
        stamps.append([sorted(found.items()), _layout(part, used, keys)])
    return stamps or None


def label_digest(values: np.ndarray) -> str:
    """A digest of numbers, dates or texts that does not depend on how they are stored."""
    flat = np.ravel(values)
    if flat.dtype.kind in "fiub":
        flat = flat.astype("float64")
    elif flat.dtype.kind == "M":
        flat = flat.astype("datetime64[s]")
    elif flat.dtype.kind == "m":
        flat = flat.astype("timedelta64[s]")
    else:
        flat = flat.astype(str).astype(object)
    return digest(pd.util.hash_array(flat))


def _labels(data: xr.DataArray, key: Any) -> pd.Index:
    return pd.Index(np.ravel(data[key].values))


def _shared_labels(selection: xr.DataArray, parts: list[xr.DataArray]) -> list[Any]:
    """The coordinates whose selected labels all stand in the files, and so tell what is read."""
    if not parts:
        return []
    keys = []
    for key, coordinate in selection.coords.items():
        in_every_file = all(key in part.coords and part[key].ndim == 1 for part in parts)
        if coordinate.ndim > 1 or not in_every_file:
            continue
        stored = _labels(parts[0], key).append([_labels(part, key) for part in parts[1:]])
        if _labels(selection, key).isin(stored).all():
            keys.append(key)
    return sorted(keys, key=str)


def _positions(part: xr.DataArray, selection: xr.DataArray, keys: list[Any]) -> dict[Any, Any]:
    """Along each dimension of a file, the positions that the selection may come from."""
    used = {dim: np.ones(size, bool) for dim, size in part.sizes.items()}
    if STEP_START in selection.coords and (time := find_time(part)) in part.indexes:
        # Reading may have moved the time stamps, but the file's own lie within the same steps.
        first = selection[STEP_START].values.min()
        last = selection[STEP_END].values.max()
        used[time] = (part[time].values >= first) & (part[time].values <= last)
        keys = [key for key in keys if key != time]
    for key in keys:
        used[part[key].dims[0]] &= _labels(part, key).isin(_labels(selection, key))
    return {dim: np.flatnonzero(flags) for dim, flags in used.items()}


def _layout(part: xr.DataArray, used: dict[Any, Any], keys: list[Any]) -> list[Any]:
    """The positions, labels and encoding that decide which series a file's bytes stand for.

    The shape of a store is left out, so that an archive may grow.
    """
    positions = [(dim, digest(along_dim)) for dim, along_dim in used.items()]
    labels = []
    for key in sorted({*part.indexes, *keys}, key=str):
        coordinate = part[key]
        labels.append(label_digest(coordinate.values[used[coordinate.dims[0]]]))
    encoding = [str(part.encoding.get(key)) for key in ("chunks", "shards", *_DECODING)]
    meaning = [str(part.attrs.get(key)) for key in _MEANING]
    return [positions, labels, encoding, meaning]


def _stamps(
    location: str, part: xr.DataArray, used: dict[Any, Any], options: StorageOptions
) -> Iterator[tuple[str, Any]]:
    """The name and stamp of a file, or of the chunks of a Zarr array at the positions in use."""
    if not (is_url(location) or os.path.isdir(location)):
        yield os.path.basename(location), _local_stamp(location)
        return
    fs, path = filesystem(location, options)
    root = f"{path}/{part.name}"
    wanted = _chunks_in_use(part, used)
    for file, info in fs.find(root, detail=True).items():
        key = file.removeprefix(f"{root}/")
        is_metadata = key.rpartition("/")[2].startswith(".z") or key == "zarr.json"
        if is_metadata or not _is_among(key, wanted):
            continue
        yield key, _remote_stamp(info) if is_url(location) else _local_stamp(file)


def _chunks_in_use(part: xr.DataArray, used: dict[Any, Any]) -> list[set[int]]:
    """Along each dimension, the numbers of the chunks that are read. Empty if all of them count."""
    sizes = part.encoding.get("shards") or part.encoding.get("chunks")
    # Reading gives a store of one time step a further dimension, which its chunks do not have.
    if not sizes or len(sizes) != part.ndim:
        return []
    pairs = zip(used.values(), sizes, strict=True)
    return [set((positions // size).tolist()) for positions, size in pairs]


def _is_among(key: str, wanted: list[set[int]]) -> bool:
    """Whether a file of a Zarr array is one of these chunks. A file of any other name counts."""
    match = _CHUNK_KEY.fullmatch(key)
    if match is None:
        return True
    index = [int(number) for number in re.split("[./]", match[1])]
    return all(number in numbers for number, numbers in zip(index, wanted, strict=False))


def _local_stamp(path: str) -> tuple[int, ...] | None:
    """The size and the two times of a local file, or None if they cannot be trusted.

    Copying tools can set the time of modification, but not that of the last change of status.
    """
    status = os.stat(path)
    dated = status.st_mtime > 1 or status.st_ctime > 1
    trusted = dated and not os.path.isdir(path)  # A linked folder of chunks is not listed.
    if trusted:
        return (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return None


def _remote_stamp(info: dict[str, Any]) -> tuple[str, ...] | None:
    return tuple(str(info[key]) for key in _CONTENT_MARKS if info.get(key)) or None
