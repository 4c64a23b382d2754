"""The Dask chunks in which a file is read: how large they are, and how each read is checked.

Each read also masks the values that are missing although xarray decodes them.
"""

import contextlib
import functools
import math
import os
import re
import uuid
from dataclasses import dataclass, field
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
import zarr
from dask.utils import parse_bytes

from dxtreme.data.axes import find_time
from dxtreme.data.missing import PRECISION, Codes
from dxtreme.doubts import Doubt
from dxtreme.errors import StorageError
from dxtreme.io.paths import StorageOptions, is_url, public, reason, retried, retry_pauses

RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")
Range = tuple[float, float]
EVERYTHING: Range = (-np.inf, np.inf)

#: What NetCDF leaves in cells that were never written. Bytes have no such value.
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_INTEGER_FILLS |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
_FLOAT_FILL = 9.969209968386869e36
_SAMPLE_SIZE = 2**16
_AS_THEY_STAND = "pass missing=[] (--missing none) to take every number as it stands"


@dataclass(frozen=True)
class Packing:
    """How the numbers in a file become the values that xarray gives."""

    dtype: np.dtype
    scale: float
    offset: float

    @classmethod
    def of(cls, values: xr.DataArray) -> Self:
        """Read the packing from the encoding of a variable that was just opened."""
        encoding = values.encoding
        dtype = np.dtype(encoding.get("dtype", values.dtype))
        if dtype.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale = encoding.get("scale_factor", 1)
        offset = encoding.get("add_offset", 0)
        return cls(dtype, float(np.ravel(scale)[0]), float(np.ravel(offset)[0]))

    @property
    def is_packed(self) -> bool:
        """Whether stored and decoded numbers differ."""
        return (self.scale, self.offset) != (1, 0)

    def widened(self, low: float, high: float) -> Range:
        """Decoded limits with room for rounding, so that a value on a limit lies inside."""
        step = abs(self.scale) / 2 if self.is_packed and self.dtype.kind in "iu" else 0
        return low - (step or PRECISION * abs(low)), high + (step or PRECISION * abs(high))

    def decoded(self, low: float, high: float) -> Range:
        """The decoded values between two stored numbers."""
        low, high = sorted(limit * self.scale + self.offset for limit in (low, high))
        return self.widened(low, high)

    def named(self, code: float) -> Range:
        """The values that a user's code means: decoded ones, unless only a stored one can be it."""
        if self.is_packed and self.dtype.kind in "iu":
            limits = np.iinfo(self.dtype)
            low, high = self.decoded(limits.min, limits.max)
            if not low <= code <= high:
                return self.decoded(code, code)
        if abs(code) > 1e18:  # People cite a fill value by its first digits.
            return code - 1e-3 * abs(code), code + 1e-3 * abs(code)
        return self.widened(code, code)


@dataclass(frozen=True)
class Mask:
    """A function that puts NaN outside the valid range and inside the ranges of codes."""

    valid: Range
    codes: tuple[Range, ...]

    @classmethod
    def of(cls, values: xr.DataArray, valid: Range, codes: Codes, netcdf: bool) -> Self | None:
        """The mask of a variable that was just opened, or None if nothing can be missing."""
        packing = Packing.of(values)
        ranges = [packing.named(code) for code in codes.numbers]
        fill = _INTEGER_FILLS.get(packing.dtype.str[1:])
        if codes.guess and packing.dtype.kind == "f":
            # Copies of a NetCDF file keep this one, whatever fill value they declare.
            ranges.append(packing.decoded(_FLOAT_FILL, _FLOAT_FILL))
        elif codes.guess and netcdf and fill and "_FillValue" not in values.encoding:
            ranges.append(packing.decoded(fill, fill))
        if ranges or valid != EVERYTHING:
            return cls(valid, tuple(ranges))
        return None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not values.size:
            return values
        # Most chunks hold nothing to mask, which their largest value often shows on its own.
        top = float(np.fmax.reduce(values, axis=None))
        codes = [code for code in self.codes if code[0] <= top]
        if not codes and self.valid == EVERYTHING:
            return values
        gone = _outside(values, self.valid)
        for code in codes:
            gone |= ~_outside(values, code)
        if gone.any():
            return np.where(gone, np.nan, values)
        return values


def _outside(values: np.ndarray, limits: Range) -> np.ndarray:
    return (values < np.float64(limits[0])) | (values > np.float64(limits[1]))


def valid_range(values: xr.DataArray, place: str) -> tuple[Range, list[Doubt]]:
    """The decoded limits that the attributes declare, if the first values bear them out.

    CF wants the limits of packed data in stored numbers. Producers also write them decoded, or
    leave them behind after changing units, and trusting those would wipe out real values.
    """
    readings = _readings(values.attrs, Packing.of(values))
    if not readings:
        return EVERYTHING, []
    sample = _first_values(values)
    outside = [sample[_outside(sample, limits)] for limits in readings]
    # Codes are a few numbers that repeat. Many different numbers are measurements.
    varied = [len(np.unique(beyond)) for beyond in outside]
    wrong = [
        n > 4 or (n > 1 and len(o) > len(sample) / 2) for n, o in zip(varied, outside, strict=True)
    ]
    if not all(wrong):
        return readings[wrong.index(False)], []
    best = int(np.argmin([len(beyond) for beyond in outside]))
    declared = ", ".join(f"{k} {values.attrs[k]}" for k in RANGE_ATTRIBUTES if k in values.attrs)
    finding = (
        f"Of the first {len(sample):,} values of {place}, {len(outside[best]):,} lie outside its "
        f"{declared}."
    )
    if len(outside[best]) > len(sample) / 2:
        advice = f"Name any codes with missing= (--missing), or {_AS_THEY_STAND}."
        return EVERYTHING, [
            Doubt(
                "valid_range_ignored",
                f"{finding} The range was ignored.",
                advice,
                advises=["missing"],
            )
        ]
    finding += " All values outside it count as missing."
    advice = f"If they are real, {_AS_THEY_STAND}."
    return readings[best], [Doubt("outside_valid_range", finding, advice, advises=["missing"])]


def _readings(attrs: dict[Any, Any], packing: Packing) -> list[Range]:
    """The decoded ranges that the attributes could mean, with the likelier one first."""
    both, lower, upper = (_numbers(attrs.get(name)) for name in RANGE_ATTRIBUTES)
    if len(both) == 2:
        lower = both[:1]
        upper = both[1:]
    given = [limit for limit in (lower, upper) if len(limit)]
    if not given:
        return []
    low = float(lower[0]) if len(lower) else EVERYTHING[0]
    high = float(upper[0]) if len(upper) else EVERYTHING[1]
    whole = all(limit.dtype.kind in "iu" for limit in given)
    if packing.dtype.kind == "u" and whole and high < 0:  # NetCDF 3 has no unsigned attributes.
        high += 2 ** (8 * packing.dtype.itemsize)
    low, high = sorted((low, high))
    from_packing = whole and packing.dtype.kind == "f" and 32000 <= high <= 32767
    if low == high or from_packing:
        return []
    stored = packing.decoded(low, high)
    as_written = packing.widened(low, high)
    if whole or packing.dtype.kind == "f":
        return [stored, as_written]
    return [as_written, stored]


def _numbers(attribute: Any) -> np.ndarray:
    """The numbers of an attribute, which some producers write as text."""
    if isinstance(attribute, str):
        return np.array(re.findall(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", attribute), float)
    found = np.ravel(attribute)
    if found.dtype.kind in "fiu" and not np.isnan(found).any():
        return found
    return np.empty(0)


def _first_values(values: xr.DataArray) -> np.ndarray:
    """Some values from the first steps, out of one stored chunk in the middle of the grid."""
    stored = values.encoding.get("preferred_chunks") or {}
    room = _SAMPLE_SIZE
    index = {}
    for dim in reversed(values.dims):
        chunk = stored.get(dim, values.sizes[dim])
        start = 0 if dim == values.dims[0] else values.sizes[dim] // 2 // chunk * chunk
        length = max(1, min(room, values.sizes[dim] if values.ndim == 1 else chunk))
        index[dim] = slice(start, start + length)
        room = room // length
    try:
        sample = values.variable.isel(index).values.ravel()
    except Exception:  # A damaged chunk is named when it is read for a result.
        return np.empty(0)
    return sample[np.isfinite(sample)]


#: The most requests that a task has under way to a server, and Zarr's own default for that.
READS_AT_ONCE = 32
_ZARRS_READS_AT_ONCE = 10
#: Chunks are joined in space down to one task a MiB, but a cluster needs enough and not too many.
_TASK_BYTES, _FEWEST_TASKS, _MOST_TASKS = 2**20, 64, 1024


@dataclass(frozen=True)
class Origin:
    """A file or store, as a task needs to know it on any machine."""

    location: str
    options: StorageOptions = field(repr=False)
    #: How many files make up the dataset.
    files: int
    #: In bytes, when it was opened. Only a local file has one.
    size: int | None = None
    is_zarr: bool = False
    #: Whether the location leads to a folder in which each chunk is a file.
    is_folder: bool = False
    pauses: tuple[float, ...] = field(default_factory=retry_pauses)

    def check_whole(self) -> None:
        """Raise if a file has shrunk, since NetCDF 3 would read what it has lost as zeros."""
        with contextlib.suppress(FileNotFoundError):  # An open file outlives its name.
            if self.size is not None and os.path.getsize(self.location) < self.size:
                raise StorageError("the file was cut short after it was opened")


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
        _chunk_sizes(values, origin.files, is_url(origin.location)),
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


def _chunk_sizes(values: xr.DataArray, files: int, is_remote: bool) -> dict[Any, int]:
    """Whole numbers of stored chunks: joined along time, and in space if they are still many."""
    budget = parse_bytes(dask.config.get("array.chunk-size")) // values.dtype.itemsize
    stored = values.encoding.get("preferred_chunks") or {}
    time = find_time(values) or values.dims[0]
    shape = values.sizes
    sizes = {dim: stored.get(dim, 1 if dim == time else n) for dim, n in shape.items()}
    largest = budget // 4
    if is_remote:  # A task waits for all its stored chunks at once, so it should have many.
        largest = int(np.clip(READS_AT_ONCE * math.prod(sizes.values()), largest, budget))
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
    # Zarr has this setting only for the whole process. One that the user has changed is kept.
    if is_url(origin.location) and zarr.config.get("async.concurrency") == _ZARRS_READS_AT_ONCE:
        zarr.config.set({"async.concurrency": READS_AT_ONCE})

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
