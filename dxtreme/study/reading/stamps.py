"""Telling from the file system alone whether the values that a study reads have changed."""

import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time
from dxtreme.data.checksum import digest
from dxtreme.data.time.bounds import END as STEP_END
from dxtreme.data.time.bounds import START as STEP_START
from dxtreme.io.grids import expand, open_file
from dxtreme.io.paths import StorageOptions, filesystem, is_on_web, is_url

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
