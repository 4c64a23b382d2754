"""Warnings from a lazy fit, raised when something that rests on it is computed.

Each chunk of a result waits for a small task that checks the sites of that chunk. So a few sites
of a large grid never make the whole grid compute.
"""

import collections
import math
import sys
import threading
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import DxtremeWarning

#: From the variables of a fit at some sites, and their share of all its sites, to their doubts.
FindDoubts = Callable[[xr.Dataset, float], list[Doubt]]

_LOCK = threading.Lock()
# A worker gets a new copy of a check with every task, so it remembers here what it has said.
_RECENT: collections.deque[tuple[str, str]] = collections.deque(maxlen=1000)


def warning_when_computed(
    result: xr.DataArray,
    variables: xr.Dataset,
    sites: Sequence[Hashable],
    find: FindDoubts,
    warned: set[Doubt],
) -> xr.DataArray:
    """The same lazy result, whose computation raises the doubts of the chunks that it needs.

    Parameters
    ----------
    result : xarray.DataArray
        Floating-point values along the dimensions `sites`, and any others.
    variables : xarray.Dataset
        What `find` needs of the fit. It gets no coordinates along the sites.
    sites : sequence
        The dimensions of the sites.
    find : callable
        Runs in a task, so it must not hold the fit or its data.
    warned : set
        The doubts that the fit has raised. Their codes are not raised again, and new ones join it.
    """
    if result.chunks is None or not variables.chunks:
        return result
    axes = {dim: k for k, dim in enumerate(variables.dims)}
    arrays = {name: values.variable for name, values in variables.data_vars.items()}
    indexed: list[Any] = []
    for values in arrays.values():
        indexed += [values.chunk().data, tuple(axes[dim] for dim in values.dims)]
    check = _ChunkCheck(
        {name: values.dims for name, values in arrays.items()},
        {dim: variables[dim].values for dim in variables.indexes if dim not in sites},
        {dim: variables.sizes[dim] for dim in sites},
        find,
        warned,
    )
    zeros = da.blockwise(
        check,
        tuple(axes[dim] for dim in sites),
        *indexed,
        name=f"doubts-{check.token}",
        concatenate=True,
        meta=np.empty((0,) * len(sites), np.int8),
    )
    # Adding the zeros changes no value, and makes each chunk of the result wait for its check.
    return result.copy(data=(result.variable + xr.Variable(sites, zeros)).data)


@dataclass(frozen=True, eq=False)
class _ChunkCheck:
    """Warns of the doubts of one chunk, and returns zeros along its sites."""

    dims: dict[Hashable, tuple[Hashable, ...]]
    coords: dict[Hashable, np.ndarray]
    site_sizes: dict[Hashable, int]
    find: FindDoubts
    warned: set[Doubt]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        named = zip(self.dims.items(), arrays, strict=True)
        part = xr.Dataset({name: (dims, values) for (name, dims), values in named}, self.coords)
        zeros = np.zeros([part.sizes[dim] for dim in self.site_sizes], np.int8)
        share = zeros.size / max(math.prod(self.site_sizes.values()), 1)
        doubts = self.find(part, share) if zeros.size else []
        if share < 1:
            doubts = [_of_part(doubt) for doubt in doubts]
        _tell_user(self._not_yet_raised(doubts))
        return zeros

    def _not_yet_raised(self, doubts: list[Doubt]) -> list[Doubt]:
        with _LOCK:
            told = {doubt.code for doubt in tuple(self.warned)}
            fresh = [
                d for d in doubts if d.code not in told and (self.token, d.code) not in _RECENT
            ]
            self.warned.update(fresh)
            _RECENT.extend((self.token, doubt.code) for doubt in fresh)
        return fresh


def _of_part(doubt: Doubt) -> Doubt:
    return replace(
        doubt,
        finding=f"In one part of the map: {doubt.finding}",
        advice=f"{doubt.advice} The fit's .doubts cover the whole map.".strip(),
        sites=None,
    )


def _tell_user(doubts: list[Doubt]) -> None:
    """Warn here, or from a worker of a cluster in the process of its client."""
    if not doubts or (distributed := _cluster_of_task()) is None:
        announce(doubts)
        return
    for doubt in doubts:
        distributed.warn(str(doubt), DxtremeWarning)


def _cluster_of_task() -> Any:
    """The module `distributed` if this task runs on one of its workers, and else None."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        distributed.get_worker()
    except ValueError:
        return None
    return distributed
