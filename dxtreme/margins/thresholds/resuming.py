"""Reading a long series for a threshold fit, so that a stopped run goes on where it was.

Each period is stored as a copy in which all values that the fit ignores are the same. That takes a
few per cent of the room, and stands in for the series from then on.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import dask.array as da
import numpy as np

from dxtreme.data.exceedances import largest_values, only_extremes, quantile_of_largest
from dxtreme.io.periods import Shelf, count_periods, period_edges
from dxtreme.parallel.progress import progress

_WHOLE = "whole"
_SHELF: ContextVar[Shelf | None] = ContextVar("shelf", default=None)


@contextlib.contextmanager
def resuming_on(shelf: Shelf | None) -> Iterator[None]:
    """A context in which a threshold fit reads a long series at once, and keeps its periods."""
    token = _SHELF.set(shelf)
    try:
        yield
    finally:
        _SHELF.reset(token)


def shelf_for(values: Any) -> Shelf | None:
    """Where the periods of these values are to be kept, if anywhere."""
    is_long = isinstance(values, da.Array) and count_periods(values.nbytes) > 1
    return _SHELF.get() if is_long else None


def is_read(shelf: Shelf) -> bool:
    """Whether all periods are there."""
    return shelf.has(_WHOLE)


def _periods(values: da.Array) -> list[slice]:
    edges = period_edges(values.chunks[0], count_periods(values.nbytes))
    return [slice(*ends) for ends in itertools.pairwise(edges)]


def kept_site_quantile(shelf: Shelf, values: da.Array, quantile: float) -> da.Array:
    """`site_quantile`. After each period, the largest values up to its end are kept."""
    periods = _periods(values)
    names = [f"largest-{period.stop}" for period in periods]

    def up_to(k: int) -> dict[str, da.Array]:
        earlier = shelf.kept(names[k - 1], dict)["top"] if k else None
        return {"top": largest_values(values[periods[k]], quantile, len(values), earlier)}

    def finished() -> dict[str, da.Array]:
        last_done = max((k for k, name in enumerate(names) if shelf.has(name)), default=-1)
        with progress("Quantiles", len(periods) - last_done - 1) as advance:
            for k in range(last_done + 1, len(periods)):
                shelf.kept(names[k], functools.partial(up_to, k))
                if k:
                    shelf.remove(names[k - 1])
                advance()
        return {"found": quantile_of_largest(shelf.kept(names[-1], dict)["top"], quantile)}

    return shelf.kept("quantile", finished)["found"]


def kept_extremes(
    shelf: Shelf, values: da.Array, run: np.ndarray, levels: Any
) -> tuple[da.Array, Any]:
    """The values that a fit needs, and the `levels`, as they are stored.

    `levels` is along (run or 1, row, *sites), with the thresholds in its first row. Where each run
    has its own, no run spans two chunks, and they are found in the same reading.
    """
    extremes = only_extremes(values, levels[:, 0], run)
    by_run = len(levels) > 1

    def of_period(steps: slice) -> dict[str, da.Array]:
        arrays = {"values": extremes[steps]}
        if by_run:
            arrays["levels"] = levels[run[steps][0] : run[steps][-1] + 1]
        return arrays

    periods = _periods(values)
    pieces = []
    with progress("Exceedances", len(periods)) as advance:
        for steps in periods:
            name = f"steps-{steps.start}-{steps.stop}"
            pieces.append(shelf.kept(name, functools.partial(of_period, steps)))
            advance()
    shelf.kept(_WHOLE, dict)
    if by_run:
        levels = da.concatenate([piece["levels"] for piece in pieces])
    return da.concatenate([piece["values"] for piece in pieces]), levels
