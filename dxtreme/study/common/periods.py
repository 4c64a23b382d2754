"""Block maxima of a long archive, stored period by period so that a stopped run resumes."""

import itertools
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from dxtreme.data.axes import time_dim
from dxtreme.data.maxima import maxima_by_period
from dxtreme.io.store import Store
from dxtreme.parallel.scheduler import persist

#: The group that holds the finished periods, until the maxima are whole.
PERIODS = "maxima_by_period"
_PERIOD_BYTES, _MOST_PERIODS = "20GB", 50


def in_periods(series: xr.DataArray, options: dict[str, Any], store: Store, source: str) -> Any:
    """The values of the maxima, lazily from their stored periods; None if the series is short.

    `source` is a digest of the input. Periods from another are made again.
    """
    size = parse_bytes(dask.config.get("dxtreme.period-bytes", _PERIOD_BYTES))
    if series.chunks is None or (count := min(series.nbytes // size, _MOST_PERIODS)) < 2:
        return None
    maxima = maxima_by_period(series, **options)
    time, pieces = time_dim(maxima), []
    for first, last in itertools.pairwise(_edges(maxima.chunksizes[time], count)):
        group = f"{PERIODS}/{first}-{last}"
        if not (store.has(group) and store.attrs(group).get("source") == source):
            (values,) = persist("Block maxima", maxima.variable.isel({time: slice(first, last)}))
            store.write(
                {
                    group: xr.Dataset(
                        {"values": (values.dims, values.data)}, attrs={"source": source}
                    )
                }
            )
        pieces.append(store.read(group, lazy=True)["values"].data)
    return da.concatenate(pieces, maxima.get_axis_num(time))


def _edges(chunks: tuple[int, ...], count: int) -> list[int]:
    """About `count` periods of whole chunks."""
    ends = np.cumsum(chunks)
    return [
        0,
        *np.unique(
            ends[np.searchsorted(ends, ends[-1] * np.arange(1, count + 1) / count)]
        ).tolist(),
    ]
