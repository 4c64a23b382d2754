"""The Dask chunks in which a file is read: how large they are, and how each read is checked."""

import contextlib
import functools
import math
import os
import uuid
from dataclasses import dataclass, field
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from dxtreme.data.axes import find_time
from dxtreme.errors import StorageError
from dxtreme.io.faults import reason, retried, retry_pauses
from dxtreme.io.paths import StorageOptions, is_url, public
from dxtreme.io.valid_values import RANGE_ATTRIBUTES, Mask

#: Chunks are joined in space down to one task a MiB, but a cluster needs enough and not too many.
_TASK_BYTES, _FEWEST_TASKS, _MOST_TASKS = 2**20, 64, 1024


@dataclass(frozen=True)
class Origin:
    """A file or store, as a task needs to know it on any machine."""

    location: str
    options: StorageOptions = field(repr=False)
    #: In bytes, when it was opened. A Zarr store has none.
    size: int | None
    #: How many files make up the dataset.
    files: int
    pauses: tuple[float, ...]

    @classmethod
    def of(cls, location: str, options: StorageOptions, files: int) -> Self:
        """Describe a location that has just been opened."""
        size = None if is_store(location) else os.path.getsize(location)
        return cls(location, options, size, files, retry_pauses())

    @property
    def is_zarr(self) -> bool:
        """Whether this is a Zarr store, and not a file."""
        return self.size is None

    def check_whole(self) -> None:
        """Raise if a file has shrunk, since NetCDF 3 would read what it has lost as zeros."""
        with contextlib.suppress(FileNotFoundError):  # An open file outlives its name.
            if self.size is not None and os.path.getsize(self.location) < self.size:
                raise StorageError("the file was cut short after it was opened")


def is_store(location: str) -> bool:
    """Whether a location is read as a Zarr store."""
    return is_url(location) or os.path.isdir(location)


def chunked(values: xr.DataArray, origin: Origin, mask: Mask | None) -> xr.Variable:
    """A variable that was just opened, in Dask chunks that are masked as they are read."""
    floats = values.dtype.kind == "f"
    reader = functools.partial(
        _read_chunk,
        name=values.name,
        dims=values.dims,
        origin=origin,
        mask=mask if floats else None,
    )
    lazy = values.variable.chunk(
        _chunk_sizes(values, origin.files),
        # A name of its own, or a cluster could answer with values from before the file changed.
        name=f"read-{uuid.uuid4().hex}",
        from_array_kwargs={"getitem": reader},
    )
    if mask and not floats:
        dtype = np.result_type(values.dtype, np.float32)
        lazy = lazy.copy(data=lazy.data.astype(dtype).map_blocks(mask, dtype=dtype))
    if mask:  # In a copy without the packing, the range would mean other values.
        lazy.attrs = {k: v for k, v in lazy.attrs.items() if k not in RANGE_ATTRIBUTES}
    return lazy


def _chunk_sizes(values: xr.DataArray, files: int) -> dict[Any, int]:
    """Whole numbers of stored chunks: joined along time, and in space if they are still many."""
    largest = parse_bytes(dask.config.get("array.chunk-size")) // 4 // values.dtype.itemsize
    stored = values.encoding.get("preferred_chunks") or {}
    time, shape = find_time(values) or values.dims[0], values.sizes
    sizes = {dim: stored.get(dim, 1 if dim == time else n) for dim, n in shape.items()}
    sizes[time] = min(shape[time], sizes[time] * max(1, largest // math.prod(sizes.values())))
    wanted = np.clip(files * values.nbytes // _TASK_BYTES, _FEWEST_TASKS, _MOST_TASKS)
    # By doubling, so that the chunks of a leap year's file nest with those of the others.
    for dim in reversed([dim for dim in values.dims if dim != time]):
        while (
            sizes[dim] < shape[dim]
            and 2 * math.prod(sizes.values()) <= largest
            and files * math.prod(math.ceil(shape[d] / sizes[d]) for d in shape) > wanted
        ):
            sizes[dim] = min(shape[dim], 2 * sizes[dim])
    return sizes


def _read_chunk(
    source: Any,
    index: tuple[slice, ...],
    *_: Any,
    name: Any,
    dims: tuple[Any, ...],
    origin: Origin,
    mask: Mask | None,
    **__: Any,
) -> np.ndarray:
    def read() -> np.ndarray:
        values = np.asarray(source[index])
        origin.check_whole()
        return values

    try:
        values = retried(read, origin.pauses)
    except MemoryError:
        raise
    except Exception as error:
        spans = (f"{dim} {part.start}:{part.stop}" for dim, part in zip(dims, index, strict=False))
        raise StorageError(
            f"Cannot read '{name}' of {public(origin.location)} at positions {', '.join(spans)}: "
            f"{reason(error)}."
        ) from None
    return mask(values) if mask else values
