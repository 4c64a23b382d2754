"""Block maxima and minima, which are found in the data's own chunks."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.array.utils import meta_from_array
from dask.utils import parse_bytes

from dxtreme.data.axes import BLOCK_END, has_dates, time_dim
from dxtreme.data.entry import normalised, with_doubts
from dxtreme.data.running_totals import without_running_totals
from dxtreme.data.time.blocking import Blocking as Blocking
from dxtreme.data.time.blocking import Layout, in_time_order
from dxtreme.data.time.blocks import EXTREME, Blocks, marked_extreme, with_months
from dxtreme.data.time.coverage import blanked, coverage_doubts, lost_blocks
from dxtreme.data.time.record import Record
from dxtreme.data.time.running import (
    WHOLE_BLOCK,
    WINDOW_COVERAGE,
    Length,
    Window,
    durations,
    ready_for,
    windows_of,
)
from dxtreme.defaults import MIN_COVERAGE
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.kernels.raw_values import extreme_and_count

# Small enough that a grid gives every core several tasks.
_CHUNK_SIZE = "8MiB"
# Whole numbers in this range are calendar years. Others may count days or months.
_CALENDAR_YEARS = 500, 3000
# The attribute "window" of totals and means.
_EACH_BLOCK = "each block"


def block_maxima(
    data: xr.DataArray,
    block: str = "year",
    *,
    start_month: int | None = None,
    months: Iterable[int] | None = None,
    min_coverage: float = MIN_COVERAGE,
    minima: bool = False,
    window: Length | Sequence[Length] | None = None,
    reduce: str = "auto",
) -> xr.DataArray:
    """Take the maximum of each year, season or month, at every site.

    The year, season or month is called the block. The result is lazy on Dask-backed data, however
    that is chunked. Data that already has one value for each block passes through, even if each
    value has the date of its event. If the time axis has only some months of the year, that season
    becomes the block, with a warning.

    Parameters
    ----------
    data : xarray.DataArray
        A series with a time dimension in any calendar. NaN is missing. Running totals are turned
        into amounts with a warning, or refused if they are lazy; see `deaccumulate`.
    block : {"year", "season", "month"}
        The stretch of time that gives one maximum. The seasons are DJF, MAM, JJA and SON.
    start_month : int, optional
        The month in which a year starts; January by default. With maxima that are labelled by whole
        years, a label is the year that holds most of its block: the last for October, as in water
        years, and the first for July. The same goes for `months`.
    months : iterable of int, optional
        With ``block="year"``, take each year's maximum from these months alone. They must follow
        each other, and may span the new year, as ``(12, 1, 2, 3)`` does. With ``block="month"``,
        these are the months to keep.
    min_coverage : float
        A block with a smaller share of its time steps observed is NaN at that site. Leading and
        trailing blocks that the time axis itself covers less than this are dropped, and listed in
        the attribute ``dropped_blocks``. Use 0 for a record that lists only wet days or peaks.
    minima : bool
        Whether to take minima instead. They keep their sign, and the functions that model them need
        ``minima=True`` too.
    window : str, int or a list of them, optional
        Take the extremes of running values over this length, such as ``"5D"``, ``"6h"`` or a
        number of steps. A running value is dated by its last step, and may start before its block.
        For the maxima of amounts, a missing step within it counts as 0. Otherwise it needs 90% of
        its steps. A list adds the dimension ``duration``, in hours.
        ``"block"`` gives the total or the mean of each whole block, as for a drought or a hot
        summer. The block then needs 90% of its steps, and they stand for the missing ones.
    reduce : {"auto", "sum", "mean"}
        Whether the running value is the sum or the mean over the `window`. "auto" takes the mean
        of heat, wind, flow and other states, and otherwise the sum. The sum of a rate, such as rain
        in mm/hr, is the amount that fell, and has the units of an amount.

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
    >>> dx.block_maxima(series, months=(12, 1, 2), window="3D", reduce="mean").values.tolist()
    [423.0, 788.0]
    """
    options = block, start_month, months, min_coverage, minima, window, reduce
    return _maxima(data, *options, whole=True)


def maxima_by_period(data: xr.DataArray, **options: Any) -> xr.DataArray:
    """`block_maxima` with all its options, in chunks of time that each read only their period."""
    return _maxima(data, **options, whole=False)


def _maxima(
    data: xr.DataArray,
    block: str,
    start_month: int | None,
    months: Iterable[int] | None,
    min_coverage: float,
    minima: bool,
    window: Any,
    reduce: str,
    *,
    whole: bool,
) -> xr.DataArray:
    data = normalised(data)
    months = list(months) if isinstance(months, Iterable) else months
    layout = Layout.of(block, start_month, months)
    if not 0 <= min_coverage <= 1:
        raise InputError(
            f"min_coverage is a share from 0 to 1, not {min_coverage!r}.", advises=["min_coverage"]
        )
    extreme = "minima" if minima else "maxima"
    if marked_extreme(data) not in (None, extreme):
        raise InputError(
            f"The data are block {marked_extreme(data)}, so their {extreme} are no extremes of "
            f"the record. Pass minima={not minima}, or start from the raw series.",
            advises=["minima"],
        )
    data, dim = in_time_order(data), time_dim(data)
    if isinstance(window, str) and window == WHOLE_BLOCK:
        coverage = min_coverage and max(min_coverage, WINDOW_COVERAGE)
        step = Window.of(data, 1, reduce)
        blocking = Blocking.of(
            ready_for([step], data, reduce), block, start_month, months, coverage
        )
        return _finished(_block_totals(blocking, step, coverage, minima, whole), dim, whole)
    windows = windows_of(data, window, reduce)
    plain = start_month is None and months is None
    if _is_already_blocked(data, dim, block, layout, plain):
        if not plain:
            data = with_months(data, layout.first_months[0], layout.length)
        return with_doubts(data, _doubts_about_years(data, dim)).assign_attrs({EXTREME: extreme})
    data = ready_for(windows, data, reduce) if windows else without_running_totals(data)
    record = Record.of(data)
    if plain and block == "year" and record.spacing.length >= 12 and data.sizes[dim] > 1:
        blocking = _one_value_each(data, record)
    else:
        blocking = Blocking.of(data, block, start_month, months, min_coverage)
    if windows:
        listed = np.asarray(window, object).ndim > 0
        maxima = _running_extremes(blocking, windows, listed, min_coverage, minima, whole)
    else:
        maxima = _extremes(blocking, min_coverage, minima, whole)
    return _finished(maxima, dim, whole)


def _finished(maxima: xr.DataArray, dim: str, whole: bool) -> xr.DataArray:
    maxima = whole_in_time(maxima, dim) if whole else maxima
    # Lazy maxima take their losses with them, and the fit reports them.
    if maxima.chunks:
        return maxima
    return with_doubts(maxima, coverage_doubts(lost_blocks(maxima)))


def _extremes(blocking: Blocking, min_coverage: float, minima: bool, whole: bool) -> xr.DataArray:
    finish = functools.partial(_where_covered, min_coverage=min_coverage, minima=minima)
    return blocking.described(
        _by_block(blocking, np.fmin if minima else np.fmax, finish, whole), minima
    )


def _block_totals(
    blocking: Blocking, step: Window, min_coverage: float, minima: bool, whole: bool
) -> xr.DataArray:
    """The sum or the mean of each block. `step` is the window of one step."""
    data = step.apply(blocking.data, minima) if step.integrates else blocking.data.copy(deep=False)
    data.attrs = step.described(data.attrs, _EACH_BLOCK)
    blocking = replace(blocking, data=data)
    finish = functools.partial(_total, min_coverage=min_coverage, is_mean=step.reduce == "mean")
    totals = blocking.described(_by_block(blocking, np.add, finish, whole), minima)
    return totals.assign_attrs(cell_methods=data.attrs["cell_methods"])


def block_statistic(values: xr.DataArray) -> str | None:
    """The word "total" or "mean" if the values are those of whole blocks, and otherwise None."""
    if values.attrs.get("window") != _EACH_BLOCK:
        return None
    is_mean = values.attrs.get("cell_methods", "").endswith(f"mean (over {_EACH_BLOCK})")
    return "mean" if is_mean else "total"


def _by_block(
    blocking: Blocking, reduction: np.ufunc, finish: Callable[..., np.ndarray], whole: bool
) -> xr.DataArray:
    """Reduce each block. `finish` gets the three results, and the steps of complete blocks."""
    by_time = blocking.data.transpose(blocking.time, ...)
    segment = blocking.segment
    found = _reduce_segments(by_time.data, segment, reduction, blocking.month, whole)
    present = np.unique(segment[segment >= 0])
    site_axes = (1,) * (by_time.ndim - 1)
    expected = blocking.expected[present].reshape(-1, 1, *site_axes)
    if isinstance(found, da.Array):
        meta = np.empty((0,) * by_time.ndim, found.dtype)
        expected = da.from_array(expected, (found.chunks[0], 1, *site_axes))
        values = found.map_blocks(finish, expected, drop_axis=1, meta=meta)
    else:
        values = finish(found, expected)
    return blocking.label(values, present, by_time.dims, np.nan)


def _total(
    found: np.ndarray, expected: np.ndarray, min_coverage: float, is_mean: bool
) -> np.ndarray:
    """Without a least coverage, the record lists only wet days, and a sum stays as it is."""
    total, count, months = found.swapaxes(0, 1)
    steps = np.maximum(expected[:, 0], count) if min_coverage else count
    enough = (count >= min_coverage * expected[:, 0] - 1e-9) & (count > 0)
    factor = (1 if is_mean else steps) / np.maximum(count, 1)
    return blanked((total * factor).astype(found.dtype), enough, months)


def _where_covered(
    found: np.ndarray, expected: np.ndarray, min_coverage: float, minima: bool
) -> np.ndarray:
    extreme, count, months = found.swapaxes(0, 1)
    enough = (count >= min_coverage * expected[:, 0] - 1e-9) & (extreme != _no_value(minima))
    return blanked(extreme, enough, months)


def _no_value(minima: bool) -> float:
    """A running value that counts as an observed step, but is never a block's extreme."""
    return np.inf if minima else -np.inf


def _running_extremes(
    blocking: Blocking,
    windows: list[Window],
    several: bool,
    min_coverage: float,
    minima: bool,
    whole: bool,
) -> xr.DataArray:
    longest = windows[-1]
    data = blocking.data.copy(deep=False)
    data.attrs = longest.described(data.attrs, "each duration" if several else str(longest))
    each = []
    for window in windows:
        running = window.apply(data, minima, too_few=_no_value(minima))
        each.append(_extremes(replace(blocking, data=running), min_coverage, minima, whole))
    if not several:
        return each[0]
    return xr.concat(each, durations(windows), coords="minimal", compat="override", join="exact")


def _one_value_each(data: xr.DataArray, record: Record) -> Blocking:
    """Values that stand for a year or more each keep the blocks that their stamps imply."""
    start, length, guessed, doubts = record.spacing
    starts = np.union1d(np.arange(start[0], start[-1] + 1, length), start)
    steps = np.full((len(starts), 12), 1 / 12)
    data = with_doubts(data.drop_encoding(), doubts)
    return Blocking(data, record, start, starts, length, steps, guessed)


def _doubts_about_years(data: xr.DataArray, dim: str) -> list[Doubt]:
    """Whole numbers are taken as years, which is safe only if they look like it or say so."""
    stamps = data[dim]
    earliest, latest = _CALENDAR_YEARS
    named = "year" in f"{dim} {stamps.attrs.get('units', '')}".lower() or marked_extreme(data)
    if has_dates(stamps) or named or earliest <= stamps.min() <= stamps.max() <= latest:
        return []
    finding = (
        f"'{dim}' has no dates, but runs from {stamps.values[0]:.0f} to {stamps.values[-1]:.0f}. "
        f"Its {len(stamps):,} values were taken as the maxima of as many years."
    )
    advice = (
        f"If they are days or months, assign dates to '{dim}'. If they are years, name the "
        "dimension 'year'."
    )
    return [Doubt("numbers_as_years", finding, advice)]


def split_like(
    arrays: Mapping[str, xr.DataArray],
    data: xr.DataArray,
    dim: str | tuple[str, ...],
    size: str = _CHUNK_SIZE,
) -> dict[str, Any]:
    """Arrays in the chunks that `split_by_site` gives the sites of `data`, and else whole."""
    chunks = split_by_site(data, dim, size).chunksizes
    return {k: chunked(v, {d: chunks.get(d, -1) for d in v.dims}) for k, v in arrays.items()}


def chunked(data: xr.DataArray, sizes: Mapping[Any, Any]) -> xr.DataArray:
    """The data in chunks of these sizes, which name all its dimensions in their order."""
    if data.chunks is not None:  # xarray's own `chunk` looks into arrays of objects.
        # Rechunking by tasks survives the loss of a worker without starting over.
        return data.copy(data=data.data.rechunk(tuple(sizes.values()), method="tasks"))
    # Without a name, Dask does not hash the values.
    return data.copy(data=da.from_array(data.data, tuple(sizes.values()), name=False))


def whole_in_time(data: xr.DataArray, dim: str) -> xr.DataArray:
    """Rechunk Dask-backed data so that each chunk holds whole series."""
    if data.chunks is None or len(data.chunksizes[dim]) == 1:
        return data
    return split_by_site(data, dim)


def split_by_site(
    data: xr.DataArray, dim: str | tuple[str, ...], size: str = _CHUNK_SIZE
) -> xr.DataArray:
    """The data as a Dask array whose chunks are whole along one dimension, or several."""
    whole = (dim,) if isinstance(dim, str) else dim
    wanted = tuple(-1 if name in whole else "auto" for name in data.dims)
    limit = parse_bytes(size)
    previous = data.chunks
    sizes = normalize_chunks(wanted, data.shape, limit, data.dtype, previous)
    return chunked(data, dict(zip(data.dims, sizes, strict=True)))


def _is_already_blocked(
    data: xr.DataArray, dim: str, block: str, layout: Layout, plain: bool
) -> bool:
    """Whether the labels can stay as they are: whole years, or blocks of the same kind."""
    if not has_dates(data[dim]):
        if block != "year":
            raise InputError(
                f"'{dim}' holds years, so the data has no {block}s. Use block='year'.",
                advises=["block"],
            )
        return True
    if BLOCK_END not in data.coords:
        return False
    blocks = Blocks.of(data)
    if block == "year" and plain and blocks.length > 1 and len(set(blocks.month)) == 1:
        return True
    aligned = np.array_equal(
        layout.block_starts(blocks.start), layout.block_starts(blocks.start + blocks.length - 1)
    )
    if not aligned:
        raise InputError(
            "The data are block maxima whose blocks straddle the ones asked for. "
            "Start from the raw series."
        )
    return blocks.length == layout.length and set(blocks.month) <= set(layout.first_months)


#: One task combines partial results up to this size, or this many.
_MERGED_BYTES, _MIN_FAN_IN = 2**25, 8


def segment_extremes(
    values: np.ndarray | da.Array,
    segment: np.ndarray,
    minima: bool,
    month: np.ndarray | None = None,
    few_tasks: bool = True,
) -> np.ndarray | da.Array:
    """Reduce the first axis to one entry per run of equal `segment`, ignoring NaN.

    A new second axis holds the extreme, the count, and the set of calendar months that have a value
    as the bits of a number. `month` is that of each step, from 0. Steps whose segment is negative
    are skipped, and chunks that hold only such steps are never read.
    Without `few_tasks`, a chunk of the result holds only a few runs.
    """
    return _reduce_segments(values, segment, np.fmin if minima else np.fmax, month, few_tasks)


def _reduce_segments(
    values: np.ndarray | da.Array,
    segment: np.ndarray,
    reduction: np.ufunc,
    month: np.ndarray | None,
    few_tasks: bool,
) -> np.ndarray | da.Array:
    """`segment_extremes`, which with the reduction `np.add` gives sums."""
    steps = 12 * segment + (0 if month is None else month)
    if isinstance(values, np.ndarray):
        return _reduce_chunk(values, steps, reduction)
    labels = _split(steps, values.chunks[0])
    used = [k for k, chunk in enumerate(labels) if (chunk >= 0).any()]
    if len(used) < len(labels):
        values = values.blocks[used]
        labels = [labels[k] for k in used]
    return _combined(*_each_chunk(_reduce_chunk, values, labels, reduction), reduction, few_tasks)


def maxima_and_more(
    function: Callable[..., Any], values: Any, segment: np.ndarray, month: np.ndarray, other: Any
) -> tuple[Any, Any]:
    """`segment_extremes` of maxima, and `function(chunk, its segments, its chunk of other)`.

    One task gives both, so a chunk never travels. The second result holds an object for each chunk,
    and `other` has as many chunks as `values`, or one, along each axis. No segment is negative.
    """
    steps = 12 * segment + month
    if isinstance(values, np.ndarray):
        return _reduce_chunk(values, steps, np.fmax), function(values, segment, other)
    axes = tuple(range(values.ndim))
    labels = da.from_array(steps, (values.chunks[0],))
    both = da.blockwise(
        functools.partial(_reduce_with, function=function),
        *(axes, values, axes, labels, (0,), other, axes),
        align_arrays=False,
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=np.empty((0,) * len(axes), object),
        token="scan",
    )
    kept = _segments_in(_split(steps, values.chunks[0]))
    partial = both.map_blocks(
        _reduced_part,
        chunks=(tuple(map(len, kept)), (3,), *values.chunks[1:]),
        new_axis=1,
        meta=np.empty((0,) * (len(axes) + 1), np.result_type(values.dtype, np.float32)),
    )
    more = both.map_blocks(_further_part, meta=meta_from_array(both))
    return _combined(partial, np.concatenate(kept), np.fmax, True), more


def _reduce_with(values: np.ndarray, labels: np.ndarray, other: Any, function: Any) -> np.ndarray:
    # A task of Dask returns one array, so the two results travel in an array of one object.
    both = np.empty((1,) * values.ndim, object)
    more = np.empty((1,) * values.ndim, object)
    only = (0,) * values.ndim
    more[only] = function(values, labels // 12, other)
    both[only] = _reduce_chunk(values, labels, np.fmax), more
    return both


def _reduced_part(both: np.ndarray) -> np.ndarray:
    return both.item()[0]


def _further_part(both: np.ndarray) -> np.ndarray:
    return both.item()[1]


def _combined(
    partial: da.Array, steps: np.ndarray, reduction: np.ufunc, few_tasks: bool
) -> da.Array:
    """Join the results for those runs that lie in several chunks."""
    entry = math.prod(partial.chunksize[1:]) * partial.itemsize
    fan_in = max(_MIN_FAN_IN, few_tasks * _MERGED_BYTES // entry)
    while (np.diff(steps // 12) == 0).any():
        sizes = _regroup(steps // 12, max(fan_in, *partial.chunks[0]), fan_in)
        merged = partial.rechunk({0: sizes}, method="tasks")
        labels = _split(steps, sizes)
        partial, steps = _each_chunk(_combine_chunk, merged, labels, reduction)
    if few_tasks:
        return partial.rechunk({0: max(fan_in, *partial.chunks[0])}, method="tasks")
    return partial


def _split(segment: np.ndarray, sizes: tuple[int, ...]) -> list[np.ndarray]:
    return np.split(segment, np.cumsum(sizes)[:-1])


def _runs(segment: np.ndarray) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(segment)) + 1), len(segment)] if len(segment) else []
    return [slice(a, b) for a, b in itertools.pairwise(edges) if segment[a] >= 0]


def _segments_in(labels: list[np.ndarray]) -> list[np.ndarray]:
    """For each chunk, the label of the first step of each run."""
    return [chunk[[run.start for run in _runs(chunk // 12)]] for chunk in labels]


def _each_chunk(
    function: object, array: da.Array, labels: list[np.ndarray], reduction: np.ufunc
) -> tuple[da.Array, np.ndarray]:
    """Apply a reduction of runs to every chunk, and return the segments of the result too."""
    kept = _segments_in(labels)
    first_pass = function is _reduce_chunk
    out = tuple(range(array.ndim + first_pass))
    dtype = np.result_type(array.dtype, np.float32)
    result = da.blockwise(
        function,
        out,
        array,
        (0, *out[2:]) if first_pass else out,
        da.from_array(np.concatenate(labels), chunks=(array.chunks[0],)),
        (0,),
        reduction=reduction,
        new_axes={1: 3} if first_pass else {},
        adjust_chunks={0: tuple(map(len, kept))},
        meta=np.empty((0,) * len(out), dtype),
        token="block-extremes",
    )
    return result, np.concatenate(kept)


def _regroup(segment: np.ndarray, limit: int, fan_in: int) -> tuple[int, ...]:
    """Chunk sizes that keep runs whole, but cut those longer than `fan_in` into pieces."""
    sizes: list[int] = []
    for run in _runs(segment):
        length = run.stop - run.start
        if length > fan_in:
            sizes += [min(fan_in, length - done) for done in range(0, length, fan_in)]
        elif sizes and sizes[-1] + length <= limit:
            sizes[-1] += length
        else:
            sizes.append(length)
    return tuple(sizes)


def _reduce_chunk(values: np.ndarray, labels: np.ndarray, reduction: np.ufunc) -> np.ndarray:
    """The extreme, the count and the months observed of each run in one chunk.

    The label of a step is 12 times its segment, plus its month.
    """
    runs = _runs(labels // 12)
    out = np.empty((len(runs), 3, *values.shape[1:]), np.result_type(values.dtype, np.float32))
    for k, run in enumerate(runs):
        steps = np.require(values[run], out.dtype, ["C", "W"]).reshape(run.stop - run.start, -1)
        found = out[k].reshape(3, -1)
        extreme_and_count(steps, reduction is np.fmin, found[:2])
        if reduction is np.add:
            found[0] = np.nansum(steps, axis=0, dtype=float)
        found[2] = _months_observed(steps, labels[run] % 12, found[1])
    return out


def _months_observed(steps: np.ndarray, month: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The set of months in which each site has a value, as the bits of a number.

    Only the sites that lack enough steps to lack a whole month are examined.
    """
    pieces = _runs(month)
    bits = (count > 0) * np.int16(sum({1 << int(month[piece.start]) for piece in pieces}))
    shortest = min(piece.stop - piece.start for piece in pieces)
    if len(sites := np.flatnonzero((count > 0) & (count <= len(steps) - shortest))):
        seen = np.zeros(len(sites), np.int16)
        for piece in pieces:
            present = ~np.isnan(steps[piece].take(sites, axis=1)).all(axis=0)
            seen |= present * np.int16(1 << month[piece.start])
        bits[sites] = seen
    return bits


def _combine_chunk(partial: np.ndarray, labels: np.ndarray, reduction: np.ufunc) -> np.ndarray:
    runs = _runs(labels // 12)
    out = np.empty((len(runs), *partial.shape[1:]), partial.dtype)
    for k, run in enumerate(runs):
        out[k, 0] = reduction.reduce(partial[run, 0], axis=0)
        out[k, 1] = partial[run, 1].sum(axis=0)
        out[k, 2] = np.bitwise_or.reduce(partial[run, 2].astype(np.int16), axis=0)
    return out
