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


def source_digest(source: Inputs) -> str | None:
    """A digest that changes whenever the series may have. None if nothing tells but its values."""
    data, series = source.study.data, source.series
    if series.chunks is None:
        return _text_digest([axes_digest(series), digest(series.values)])
    if data.drop_leap_day:  # Its dates are no longer those of the files.
        series = open_series(data)
    names = source_names(data, str(series.name))
    stamps = [file_stamps(data.path, name, series, data.storage_options) for name in names]
    return None if None in stamps else _text_digest([axes_digest(series), stamps])


def is_unchanged(source: Inputs, stored: str | None, current: str | None) -> bool:
    """Whether a stored digest of the source shows, without reading, that it is the same."""
    return bool(stored and current) and (stored == current or stored == _released_digest(source))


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
    if stored.sizes != fresh.sizes or time_dim(stored) != (time := time_dim(fresh)):
        return ["maxima"]
    before, now = _described(stored), _described(fresh)
    # Releases differ in the further dates that they put beside the blocks' starts.
    names = [k for k in before | now if not k.startswith("time") or (k in before and k in now)]
    changed = [name for name in names if before.get(name) != now.get(name)]
    first, second = (site_checksums(each, time).variable.compute() for each in (stored, fresh))
    return changed + ["maxima"] * (not first.equals(second))


def values_checksum(series: xr.DataArray, steps: np.ndarray | None = None) -> xr.DataArray:
    """One lazy number for all values at their positions, whatever the chunks.

    With `steps`, it is the share of those positions in time. The shares add up, modulo 2**64.
    """
    rng = np.random.default_rng(0)
    weights = [
        xr.Variable(dim, 2 * rng.bit_generator.random_raw(size) + 1)
        for dim, size in series.sizes.items()
    ]
    arrays = [series.variable, *weights]
    if steps is not None:
        unbroken = len(steps) and steps[-1] - steps[0] + 1 == len(steps)
        chosen = {time_dim(series): slice(steps[0], steps[-1] + 1) if unbroken else steps}
        arrays = [array.isel(chosen, missing_dims="ignore") for array in arrays]
    values, *along = (array.data for array in arrays)
    if isinstance(values, np.ndarray):
        return xr.DataArray(weighted_checksum(values, *along).sum())
    axes = tuple(range(values.ndim))
    terms = da.blockwise(
        weighted_checksum,
        *(axes, values, axes),
        *(x for k in axes for x in (da.from_array(along[k], (values.chunks[k],)), (k,))),
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=np.empty((0,) * len(axes), np.uint64),
    )
    return xr.DataArray(terms.sum())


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
    covariates, blocks = source.covariates, source.blocks
    if not (
        isinstance(covariates, pd.DataFrame) and isinstance(covariates.index, pd.DatetimeIndex)
    ):
        return covariate_digest(source)
    month = 12 * covariates.index.year + covariates.index.month - 1
    inside = (month >= blocks.start.min()) & (month < blocks.start.max() + blocks.length)
    return digest(np.nan_to_num(covariates[inside].to_numpy(float)))


def _text_digest(parts: list[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def is_grid_mapping(values: xr.DataArray) -> bool:
    """Whether a coordinate only holds, in its attributes, the description of a projection.

    Digests of stored inputs depend on this test, so it cannot grow as `mapping_names` may.
    """
    return not values.ndim and bool({"grid_mapping_name", "crs_wkt"} & set(values.attrs))


# An object store changes these with the content. A remote size or date can stay the same.
_CONTENT_MARKS = ("ETag", "etag", "generation")
_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
_DECODING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "fill_value")
_MEANING = ("units", "valid_range", "valid_min", "valid_max")


def file_stamps(
    pattern: str, name: str, selection: xr.DataArray, options: StorageOptions
) -> list[Any] | None:
    """The stamps of the files and Zarr chunks that hold a selection of the variable `name`.

    Files and chunks outside the selection are left out, so that an archive may grow. None means
    that the stamps cannot be trusted, and only the values themselves can tell.
    """
    locations = expand(pattern)
    if any(map(is_on_web, locations)):
        return None  # A web server need not list its files, nor date them.
    files = {location: open_file(location, options, name) for location in locations}
    parts = {location: file[name] for location, file in files.items() if name in file}
    keys, stamps = _shared_labels(selection, list(parts.values())), []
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
    plain = {"M": "datetime64[s]", "m": "timedelta64[s]"} | dict.fromkeys("fiub", "float64")
    if flat.dtype.kind not in plain:
        flat = flat.astype(str).astype(object)
    return digest(pd.util.hash_array(flat.astype(plain.get(flat.dtype.kind, "object"))))


def _labels(data: xr.DataArray, key: Any) -> pd.Index:
    return pd.Index(np.ravel(data[key].values))


def _shared_labels(selection: xr.DataArray, parts: list[xr.DataArray]) -> list[Any]:
    """The coordinates whose selected labels all stand in the files, and so tell what is read."""
    keys = []
    for key, coordinate in selection.coords.items():
        if (
            parts
            and coordinate.ndim <= 1
            and all(key in p.coords and p[key].ndim == 1 for p in parts)
        ):
            stored = _labels(parts[0], key).append([_labels(part, key) for part in parts[1:]])
            keys += [key] * bool(_labels(selection, key).isin(stored).all())
    return sorted(keys, key=str)


def _positions(part: xr.DataArray, selection: xr.DataArray, keys: list[Any]) -> dict[Any, Any]:
    """Along each dimension of a file, the positions that the selection may come from."""
    used = {dim: np.ones(size, bool) for dim, size in part.sizes.items()}
    if STEP_START in selection.coords and (time := find_time(part)) in part.indexes:
        # The series may have moved its stamps, but the file's lie within the same steps.
        first, last = selection[STEP_START].values.min(), selection[STEP_END].values.max()
        used[time] = (part[time].values >= first) & (part[time].values <= last)
        keys = [key for key in keys if key != time]
    for key in keys:
        used[part[key].dims[0]] &= _labels(part, key).isin(_labels(selection, key))
    return {dim: np.flatnonzero(flags) for dim, flags in used.items()}


def _layout(part: xr.DataArray, used: dict[Any, Any], keys: list[Any]) -> list[Any]:
    """The positions, labels and encoding that decide which series a file's bytes stand for.

    The shape of a store is left out, so that an archive may grow.
    """
    labelled = sorted({*part.indexes, *keys}, key=str)
    return [
        [(dim, digest(positions)) for dim, positions in used.items()],
        [label_digest(part[k].values[used[part[k].dims[0]]]) for k in labelled],
        [str(part.encoding.get(key)) for key in ("chunks", "shards", *_DECODING)],
        [str(part.attrs.get(key)) for key in _MEANING],
    ]


def _stamps(
    location: str, part: xr.DataArray, used: dict[Any, Any], options: StorageOptions
) -> Iterator[tuple[str, Any]]:
    """The name and stamp of a file, or of the chunks of a Zarr array at the positions in use."""
    if not (is_url(location) or os.path.isdir(location)):
        yield os.path.basename(location), _local_stamp(location)
        return
    fs, path = filesystem(location, options)
    root, sizes = f"{path}/{part.name}", part.encoding.get("shards") or part.encoding.get("chunks")
    # A store of one time step has gained a dimension, and then all its chunks count.
    along = zip(used.values(), sizes, strict=True) if sizes and len(sizes) == part.ndim else ()
    wanted = [set((positions // size).tolist()) for positions, size in along]
    for file, info in fs.find(root, detail=True).items():
        key = file.removeprefix(f"{root}/")
        if key.rpartition("/")[2].startswith(".z") or key == "zarr.json":
            continue
        match = _CHUNK_KEY.fullmatch(key)
        index = map(int, re.split("[./]", match[1])) if match else ()
        if all(number in numbers for number, numbers in zip(index, wanted, strict=False)):
            yield key, _remote_stamp(info) if is_url(location) else _local_stamp(file)


def _local_stamp(path: str) -> tuple[int, ...] | None:
    """The size and the two times of a local file, or None if they cannot be trusted.

    Copying tools can set the time of modification, but not that of the last change of status.
    """
    status = os.stat(path)
    dated = status.st_mtime > 1 or status.st_ctime > 1
    trusted = dated and not os.path.isdir(path)  # A linked folder of chunks is not listed.
    return (status.st_size, status.st_mtime_ns, status.st_ctime_ns) if trusted else None


def _remote_stamp(info: dict[str, Any]) -> tuple[str, ...] | None:
    return tuple(str(info[key]) for key in _CONTENT_MARKS if info.get(key)) or None
