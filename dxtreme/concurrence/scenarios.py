"""Which time step made each block's maximum: the sample hitting scenario (Dombry et al., 2.1)."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from dxtreme.data.entry import normalised
from dxtreme.data.exceedances import per_block
from dxtreme.data.maxima import Blocking
from dxtreme.data.time.blocking import is_raw
from dxtreme.errors import InputError


def hitting_scenario(
    data: xr.DataArray,
    block: str = "year",
    *,
    start_month: int | None = None,
    months: Iterable[int] | None = None,
    min_coverage: float = 0.9,
    minima: bool = False,
) -> xr.DataArray:
    """Find the time step at which each site had its maximum, in every block.

    Sites that get the same number in a block had their maxima at the same time, like those that
    share an ``event`` in ``simulate(..., events=True)``. If the maximum is tied, the first one
    counts. A block whose values are all equal, such as a month without rain, has no event. The
    result is lazy on Dask-backed data.

    Parameters
    ----------
    data : xarray.DataArray
        The raw series, such as daily values.
    block, start_month, months, min_coverage, minima
        As in `block_maxima`.

    Returns
    -------
    xarray.DataArray
        For each block and site, the position of the maximum in the sorted time axis of `data`. It
        is -1 where the block has no event.

    Examples
    --------
    >>> event = dx.hitting_scenario(daily)
    >>> together = event == event.isel(x=0, y=0)
    >>> bool(0 < together.mean() < 1)
    True
    """
    data = normalised(data)
    if not is_raw(data):
        raise InputError(
            "A hitting scenario needs the raw series, not its maxima. Pass the daily values."
        )
    blocking = Blocking.of(data, block, start_month, months, min_coverage)
    steps = np.flatnonzero(blocking.segment >= 0)
    present, starts, run = np.unique(
        blocking.segment[steps], return_index=True, return_inverse=True
    )
    series = blocking.data.isel({blocking.time: steps}).transpose(blocking.time, ...)
    values, column = (
        -series.data.astype(float) if minima else series.data,
        (-1, *[1] * (data.ndim - 1)),
    )
    position, count = (per_block(values, run, function) for function in (_first_maximum, _count))
    enough = count >= np.maximum(min_coverage * blocking.expected[present] - 1e-9, 1).reshape(
        column
    )
    event = np.where(enough & (position >= 0), position + steps[starts].reshape(column), -1).astype(
        np.int64
    )
    result = blocking.label(event, present, series.dims, -1)
    return result.rename("event").assign_attrs(long_name="time step of the block's extreme")


def _first_maximum(run: np.ndarray) -> np.ndarray:
    """The position of the first maximum in a block, or -1 if it has several values, all equal."""
    flat = (np.fmax.reduce(run, axis=0) == np.fmin.reduce(run, axis=0)) & (_count(run) > 1)
    return np.where(flat, -1, np.where(np.isnan(run), -np.inf, run).argmax(axis=0))


def _count(run: np.ndarray) -> np.ndarray:
    return (~np.isnan(run)).sum(axis=0)
