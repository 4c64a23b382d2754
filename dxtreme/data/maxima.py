"""Block maxima and minima."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dxtreme.data.axes import check_data, has_dates, time_dim
from dxtreme.data.blocks import (
    BLOCK_END,
    EXTREME,
    Blocks,
    marked_extreme,
    month_number,
    month_starts,
    step_in_months,
)
from dxtreme.data.daily import first_months
from dxtreme.data.segments import segment_extremes
from dxtreme.data.series import month_set
from dxtreme.errors import InputError, check_choice, check_integer

# They describe the stored series, often in packed units, and readers would mask results by them.
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range")
# Small enough that a grid gives every core several tasks.
_CHUNK_SIZE = "8MiB"


class _Layout(NamedTuple):
    """Blocks start in these months (1 to 12) and last this many."""

    first_months: tuple[int, ...]
    length: int


def block_maxima(
    data: xr.DataArray,
    block: str = "year",
    *,
    start_month: int | None = None,
    months: Iterable[int] | None = None,
    min_coverage: float = 0.9,
    minima: bool = False,
) -> xr.DataArray:
    """Take the maximum of each year, season or month, at every site.

    Lazy on Dask-backed data, in any chunking. Data with one value per block passes through.

    Parameters
    ----------
    data : xarray.DataArray
        A series with a time dimension in any calendar. NaN is missing.
    block : {"year", "season", "month"}
        Seasons are DJF, MAM, JJA and SON.
    start_month : int, optional
        The month in which a year starts; January by default.
    months : iterable of int, optional
        With ``block="year"``, one unbroken run of months in any order, such as
        ``(12, 1, 2, 3)``: one block per run. With ``block="month"``, the months to keep.
    min_coverage : float
        A block with a smaller share of its time steps observed is NaN at that site. Leading and
        trailing blocks that the time axis itself covers less than this are dropped.
    minima : bool
        Take minima. They keep their sign, and functions that model them need ``minima=True``.

    Returns
    -------
    xarray.DataArray
        One value per block, labelled by the block's start. The coordinate ``block_end`` is the
        first instant after the block.

    Examples
    --------
    >>> days = xr.date_range("2000-01-01", "2002-12-31")
    >>> series = xr.DataArray(np.arange(len(days)), {"time": days})
    >>> winters = dx.block_maxima(series, months=(12, 1, 2))
    >>> winters.time.dt.strftime("%Y-%m").values.tolist(), winters.values.tolist()
    (['2000-12', '2001-12'], [424.0, 789.0])
    """
    check_data(data, "data")
    months = list(months) if isinstance(months, Iterable) else months
    layout = _layout(block, start_month, months)
    if not 0 <= min_coverage <= 1:
        raise InputError(f"min_coverage is a share from 0 to 1, not {min_coverage!r}.")
    extreme = "minima" if minima else "maxima"
    if marked_extreme(data) not in (None, extreme):
        raise InputError(
            f"The data are block {marked_extreme(data)}, so their {extreme} are no extremes of "
            f"the record. Pass minima={not minima}, or start from the raw series."
        )
    dim = time_dim(data)
    if not data.get_index(dim).is_monotonic_increasing:
        data = data.sortby(dim)
    if _is_already_blocked(data, dim, block, layout, start_month is None and months is None):
        return data.assign_attrs({EXTREME: extreme})

    blocking = Blocking.of(data, block, start_month, months, min_coverage)
    by_time, segment = data.transpose(dim, ...), blocking.segment
    both, present = (
        segment_extremes(by_time.data, segment, minima),
        np.unique(segment[segment >= 0]),
    )
    needed = min_coverage * blocking.expected[present].reshape(-1, *[1] * (data.ndim - 1))
    extremes = np.where(both[:, 1] >= needed - 1e-9, both[:, 0], np.nan)
    result = blocking.described(blocking.label(extremes, present, by_time.dims, np.nan), minima)
    return whole_in_time(result, dim)


@dataclass(frozen=True)
class Blocking:
    """How the steps of a series fall into blocks."""

    #: Sorted in time.
    data: xr.DataArray
    time: str
    #: The block of each step, or -1 for none.
    segment: np.ndarray
    #: For each block, its month number, and its steps if none is missing.
    starts: np.ndarray
    expected: np.ndarray
    length: int

    @classmethod
    def of(
        cls,
        data: xr.DataArray,
        block: str,
        start_month: int | None,
        months: Iterable[int] | None,
        min_coverage: float,
    ) -> Self:
        """The arguments are those of `block_maxima`."""
        layout, dim = _layout(block, start_month, months), time_dim(data)
        data = data if data.get_index(dim).is_monotonic_increasing else data.sortby(dim)
        first = _block_starts(month_number(data[dim]), layout)
        starts, expected = _covered_blocks(data, dim, first, layout, min_coverage)
        segment = np.where(np.isin(first, starts), np.searchsorted(starts, first), -1)
        return cls(data.drop_encoding(), dim, segment, starts, expected, layout.length)

    def label(self, values: Any, present: np.ndarray, dims: Any, fill: float) -> xr.DataArray:
        """An array along the blocks that are `present` and the sites, for all blocks."""
        data, dim = self.data, self.time
        coords = {name: coord for name, coord in data.coords.items() if dim not in coord.dims}
        result = xr.DataArray(values, coords, dims, data.name)
        if len(present) < len(self.starts):
            every = {dim: np.arange(len(self.starts))}
            result = result.assign_coords({dim: present}).reindex(every, fill_value=fill)
        attrs = {key: value for key, value in data[dim].attrs.items() if key != "bounds"}
        stamps = dim, month_starts(self.starts, data[dim]), attrs
        return result.assign_coords({dim: stamps}).transpose(*data.dims)

    def described(self, extremes: xr.DataArray, minima: bool) -> xr.DataArray:
        """With the ends of the blocks, and attributes that say what was taken."""
        data, dim, extreme = self.data, self.time, "minima" if minima else "maxima"
        ends = month_starts(self.starts + self.length, data[dim])
        marks = {"long_name": "end of block, exclusive", EXTREME: extreme}
        result = extremes.assign_coords({BLOCK_END: (dim, ends, marks)})
        method = f"{data.attrs.get('cell_methods', '')} {dim}: {'minimum' if minima else 'maximum'}"
        kept = {key: value for key, value in data.attrs.items() if key not in _RANGES}
        result.attrs = {**kept, EXTREME: extreme, "cell_methods": method.strip()}
        return result


def split_like(
    arrays: Mapping[str, xr.DataArray], data: xr.DataArray, dim: str, size: str = _CHUNK_SIZE
) -> dict[str, Any]:
    """Arrays in the chunks that `split_by_site` gives the sites of `data`, and else whole."""
    chunks = split_by_site(data, dim, size).chunksizes
    return {k: _chunked(v, {d: chunks.get(d, -1) for d in v.dims}) for k, v in arrays.items()}


def _chunked(data: xr.DataArray, sizes: Mapping[Any, Any]) -> xr.DataArray:
    if data.chunks is not None:  # xarray's own `chunk` looks into arrays of objects.
        return data.copy(data=data.data.rechunk(tuple(sizes.values())))
    # Without a name, Dask does not hash the values.
    return data.copy(data=da.from_array(data.data, tuple(sizes.values()), name=False))


def whole_in_time(data: xr.DataArray, dim: str) -> xr.DataArray:
    """Rechunk Dask-backed data so that each chunk holds whole series."""
    if data.chunks is None or len(data.chunksizes[dim]) == 1:
        return data
    return split_by_site(data, dim)


def split_by_site(data: xr.DataArray, dim: str, size: str = _CHUNK_SIZE) -> xr.DataArray:
    """The data as a Dask array whose chunks hold whole series."""
    sizes = {name: -1 if name == dim else "auto" for name in data.dims}
    # Rechunking by tasks survives the loss of a worker without starting over.
    with dask.config.set({"array.chunk-size": size, "array.rechunk.method": "tasks"}):
        return _chunked(data, sizes)


def _layout(block: str, start_month: int | None, months: Iterable[int] | None) -> _Layout:
    check_choice("block", block, ("year", "season", "month"))
    if start_month is not None:
        check_integer("start_month", start_month, 1, 12)
        if months is not None or block != "year":
            raise InputError("start_month goes only with block='year', and not with months.")
    if months is None:
        if block == "year":
            return _Layout((start_month or 1,), 12)
        return _Layout((3, 6, 9, 12), 3) if block == "season" else _Layout(tuple(range(1, 13)), 1)
    chosen = month_set(months)
    if block == "month":
        return _Layout(tuple(chosen), 1)
    firsts = first_months(chosen)
    if block == "season" or len(firsts) > 1:
        raise InputError(
            f"months={sorted(chosen)} must be one unbroken run, such as (12, 1, 2), "
            "and goes with block='year' or 'month'."
        )
    return _Layout((firsts[0],), len(chosen))


def _is_already_blocked(
    data: xr.DataArray, dim: str, block: str, layout: _Layout, plain: bool
) -> bool:
    """Whether the labels can stay as they are: whole years, or blocks of the same kind."""
    if not has_dates(data[dim]):
        if block != "year":
            raise InputError(f"'{dim}' holds years, so the data has no {block}s. Use block='year'.")
        return True
    if BLOCK_END not in data.coords:
        return False
    blocks = Blocks.of(data)
    if block == "year" and plain and blocks.length > 1 and len(set(blocks.month)) == 1:
        return True
    aligned = np.array_equal(
        _block_starts(blocks.start, layout), _block_starts(blocks.start + blocks.length - 1, layout)
    )
    if not aligned:
        raise InputError(
            "The data are block maxima whose blocks straddle the ones asked for. "
            "Start from the raw series."
        )
    return blocks.length == layout.length and set(blocks.month) <= set(layout.first_months)


def _block_starts(month: np.ndarray, layout: _Layout) -> np.ndarray:
    """The first month of the block that holds each month, or -1 if none does."""
    since_first = (month[:, None] + 1 - np.array(layout.first_months)) % 12
    into_block = since_first.min(axis=1)
    return np.where(into_block < layout.length, month - into_block, -1)


def _covered_blocks(
    data: xr.DataArray, dim: str, block_of_step: np.ndarray, layout: _Layout, min_coverage: float
) -> tuple[np.ndarray, np.ndarray]:
    """The blocks from the first to the last that the axis covers, and the steps in a full one."""
    present, steps = np.unique(block_of_step[block_of_step >= 0], return_counts=True)
    full = _steps_per_block(data, dim, present, layout.length)
    covered = present[steps >= min_coverage * full - 1e-9]
    if len(covered) == 0:
        raise InputError(
            f"'{dim}' covers no block by min_coverage={min_coverage}: it has "
            f"{data.sizes[dim]} steps from {data[dim].values[0]} to {data[dim].values[-1]}. "
            "Name the months that the data has with months=, or lower min_coverage."
        )
    months = np.arange(covered[0], covered[-1] + 1)
    starts = months[np.isin(months % 12, present % 12)]
    return starts, _steps_per_block(data, dim, starts, layout.length)


def _steps_per_block(data: xr.DataArray, dim: str, starts: np.ndarray, length: int) -> np.ndarray:
    stamps = data[dim]
    if len(stamps) < 2:
        raise InputError(f"'{dim}' has a single step. Block maxima need a series.")
    step = Blocks.of(data).length if BLOCK_END in data.coords else step_in_months(stamps)
    if step > length and length <= 3:
        raise InputError(
            f"The data has one value in {step} months, too few for blocks of {length}. "
            "Use block='year' without months."
        )
    if step > 0:
        return np.full(len(starts), max(1, length // step))
    spacing = np.sort(np.diff(stamps.values))[(len(stamps) - 1) // 2]
    duration = month_starts(starts + length, stamps) - month_starts(starts, stamps)
    return np.floor((duration / spacing).astype(float))
