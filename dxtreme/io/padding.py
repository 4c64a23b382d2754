"""The empty years at the ends of a time axis, which stores that are still being filled have.

The search reads from each end inward until it meets a value. That is one stored chunk for an axis
without padding. It never skips a step that could hold a value, and gives up where it would have to
read too much.
"""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time, has_dates
from dxtreme.data.time.forecasts import has_leads
from dxtreme.io.input_chunks import Mask, Origin
from dxtreme.io.paths import filesystem, is_on_web

_YEAR = pd.Timedelta(days=365).to_pytimedelta()
# What the search reads at once, and from one end at most.
_PIECE_BYTES = 2**22
_MOST_BYTES = 2**31
# However little they bring, a chunk of Zarr and a read take as long as so many bytes.
_REQUEST_BYTES = 2**16
_READ_BYTES = 2**20
# The attributes of ARCO-ERA5. Its preliminary values follow the final ones.
_STATED_FIRST = ("valid_time_start",)
_STATED_LAST = ("valid_time_stop_era5t", "valid_time_stop")


@dataclass(frozen=True)
class StoredSeries:
    """A variable along time, as it lies in one file."""

    values: xr.DataArray
    mask: Mask | None
    origin: Origin
    #: Those of the whole file.
    attrs: dict[Any, Any] = field(repr=False)


def without_padding(dataset: xr.Dataset, series: list[StoredSeries]) -> xr.Dataset:
    """The joined files from their first value to their last, if their axis is padded.

    It is if a year or more at one end is empty, if the files state their period, or if they hold
    forecasts, the first and last of which are padded to their full length.
    """
    time = find_time(dataset)
    if time is None or not series or not all(map(_is_dated_in_order, series)):
        return dataset
    stamps = dataset.get_index(time)
    if not stamps.is_monotonic_increasing:
        return dataset
    searches = [
        _Search(series, stamps[0], forward=True),
        _Search(series, stamps[-1], forward=False),
    ]
    is_padded = has_leads(dataset) or any(key in dataset.attrs for key in _STATED_FIRST)
    try:
        if not is_padded and all(search.meets_value_within(_YEAR) for search in searches):
            return dataset
        first, last = (search.outermost_value() for search in searches)
    except (OSError, ValueError, RuntimeError):
        return dataset  # A damaged chunk is named when it is read for a result.
    if first is None or last is None:
        return dataset
    return dataset.isel(
        {time: slice(stamps.searchsorted(first), stamps.searchsorted(last, "right"))}
    )


def _is_dated_in_order(series: StoredSeries) -> bool:
    time = find_time(series.values)
    if time not in series.values.indexes or not has_dates(series.values[time]):
        return False
    return bool(series.values.get_index(time).is_monotonic_increasing)


class _TooMuchError(Exception):
    """The search has read as much as it may."""


class _Search:
    """The search of all variables and files from one end of the time axis."""

    def __init__(self, series: list[StoredSeries], edge: Any, forward: bool) -> None:
        self.edge = edge
        self.ends = [_End(each, forward) for each in series]
        self.ends.sort(key=lambda end: (self._depth(end.outermost()), end.values.ndim))
        self.bytes_read = 0

    def _depth(self, stamp: Any) -> Any:
        return abs(stamp - self.edge)

    def meets_value_within(self, reach: Any) -> bool:
        """Whether any value lies less than this far from the end of the axis."""
        for end in self.ends:
            stop = int(np.count_nonzero(self._depth(end.stamps) < reach))
            try:
                if any(True for _ in self._steps_with_values(end, stop)):
                    return True
            except _TooMuchError:
                return True
        return False

    def outermost_value(self) -> Any:
        """The stamp outside which there is no value, or None if there is none at all."""
        found = None
        for end in self.ends:
            stop = len(end.stamps)
            if found is not None:
                stop = int(np.count_nonzero(self._depth(end.stamps) < self._depth(found)))
            try:
                step = min(self._steps_with_values(end, stop), default=None)
            except _TooMuchError:
                return min((each.outermost() for each in self.ends), key=self._depth)
            if step is not None:
                found = end.stamps[step]
        return found

    def _steps_with_values(self, end: "_End", stop: int) -> Iterator[int]:
        """Steps before `stop` that have a value, each further out than the one before."""
        if end.empty < stop:
            end.skip_what_is_known()
        while end.empty < stop:
            first = end.empty
            last = min(end.next_edge(first), stop)
            for tile in end.tiles():
                self.bytes_read += end.cost(last - first) + _READ_BYTES
                if self.bytes_read > _MOST_BYTES:
                    raise _TooMuchError
                filled = np.flatnonzero(end.has_values(first, last, tile))
                if len(filled):
                    last = first + int(filled[0])
                    stop = last
                    yield last
                if last == first:
                    return
            end.empty = last


class _End:
    """One series as seen from one end of its axis. Steps are counted from that end."""

    def __init__(self, series: StoredSeries, forward: bool) -> None:
        self.series = series
        self.values = series.values
        self.forward = forward
        self.time = str(find_time(self.values))
        index = self.values.get_index(self.time)
        self.stamps = index if forward else index[::-1]
        stored = self.values.encoding.get("preferred_chunks") or {}
        self.chunks = {dim: stored.get(dim, size) for dim, size in self.values.sizes.items()}
        self.chunks[self.time] = stored.get(self.time, 1)
        self.chunk_bytes = math.prod(self.chunks.values()) * self.values.dtype.itemsize
        #: So many steps at this end are taken to be empty.
        self.empty = self._stated_padding()
        #: What the store gives where it was never written, if that is a number.
        self.blank: float | None = None
        self.is_checked = False

    def outermost(self) -> Any:
        """The stamp of the first step that may have a value."""
        return self.stamps[min(self.empty, len(self.stamps) - 1)]

    def _stated_padding(self) -> int:
        keys = _STATED_FIRST if self.forward else _STATED_LAST
        texts = [str(self.series.attrs[key]) for key in keys if key in self.series.attrs]
        if not texts:
            return 0
        index = self.values.get_index(self.time)
        try:
            if self.forward:
                return int(index.slice_indexer(min(texts), None).start)
            return len(index) - int(index.slice_indexer(None, max(texts)).stop)
        except (KeyError, TypeError, ValueError):
            return 0

    def skip_what_is_known(self) -> None:
        """Check what the attributes state. Without them, skip the chunks never written."""
        if self.is_checked:
            return
        self.is_checked = True
        if self.empty:
            outside = (self.has_values(self.empty - 1, self.empty, tile) for tile in self.tiles())
            if not any(outside):
                return
            self.empty = 0  # The store has grown since its attributes were written.
        if not self.series.origin.is_zarr:
            return
        edge = self._read(0, 1, next(self.tiles()))
        if np.isnan(edge).all():
            self.empty = self._unwritten_steps()
        elif (edge == self._decoded_fill()).all():
            # Zarr does not write a chunk that holds only its fill value, which can be a reading.
            unwritten = self._unwritten_steps()
            years = 10 if self._decoded_fill() == 0 else 1
            if unwritten and abs(self.stamps[unwritten - 1] - self.stamps[0]) >= years * _YEAR:
                self.empty = unwritten
                self.blank = self._decoded_fill()

    def _decoded_fill(self) -> float:
        encoding = self.values.encoding
        fill = encoding.get("fill_value") or 0
        decoded = fill * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)
        return float(np.asarray(decoded, np.result_type(self.values.dtype, np.float32)))

    def _unwritten_steps(self) -> int:
        """How many steps at this end lie in chunks that the listing of a store lacks."""
        origin = self.series.origin
        sizes = self.values.encoding.get("shards") or self.values.encoding.get("chunks") or ()
        if len(sizes) != self.values.ndim or not origin.is_folder or is_on_web(origin.location):
            return 0
        fs, path = filesystem(origin.location, origin.options)
        root = f"{path}/{self.values.name}"
        keys = [file.lstrip("/").removeprefix(root.lstrip("/")) for file in fs.find(root)]
        if not keys:  # Not even its metadata, so the store cannot be listed.
            return 0
        numbers = (re.findall(r"\d+", key) for key in keys)
        axis = self.values.dims.index(self.time)
        written = [int(each[axis]) for each in numbers if len(each) == len(sizes)]
        if not written:
            return len(self.stamps)
        if self.forward:
            return min(min(written) * sizes[axis], len(self.stamps) - 1)
        return max(len(self.stamps) - (max(written) + 1) * sizes[axis], 0)

    def next_edge(self, first: int) -> int:
        """Where the piece that begins at a step ends. Pieces grow as the search goes on."""
        length = self.chunks[self.time]
        count = min(first // length + 1, max(1, _PIECE_BYTES // self.cost(length)))
        offset = 0 if self.forward else -len(self.stamps) % length
        return ((first + offset) // length + count) * length - offset

    def cost(self, steps: int) -> int:
        """The bytes that so many steps of one tile count as."""
        least = _REQUEST_BYTES if self.series.origin.is_zarr else 1
        return math.ceil(steps / self.chunks[self.time]) * max(self.chunk_bytes, least)

    def tiles(self) -> Iterator[dict[Any, slice]]:
        """The stored chunks of the sites, from the middle on, since corners are often masked."""
        dims = [dim for dim in self.values.dims if dim != self.time]
        by_dim = []
        for dim in dims:
            size = self.chunks[dim]
            slices = [
                slice(start, start + size) for start in range(0, self.values.sizes[dim], size)
            ]
            middle = len(slices) // 2
            by_dim.append(slices[middle:] + slices[:middle])
        return (dict(zip(dims, tile, strict=True)) for tile in itertools.product(*by_dim))

    def has_values(self, first: int, last: int, tile: dict[Any, slice]) -> np.ndarray:
        """For each of some steps, whether a site of the tile has a value."""
        values = self._read(first, last, tile)
        present = ~np.isnan(values)
        if self.blank is not None:
            present &= values != self.blank
        return present.any(axis=1)

    def _read(self, first: int, last: int, tile: dict[Any, slice]) -> np.ndarray:
        """Some steps of a tile, along (step, site)."""
        size = len(self.stamps)
        steps = slice(first, last) if self.forward else slice(size - last, size - first)
        piece = self.values.variable.isel({self.time: steps, **tile}).compute()
        values = piece.transpose(self.time, ...).values.reshape(last - first, -1)
        if self.series.mask:
            values = self.series.mask(values)
        return values if self.forward else values[::-1]
