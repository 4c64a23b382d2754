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
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.months import month_number
from dxtreme.io.store import Store
from dxtreme.parallel.scheduler import persist
from dxtreme.study.reading.provenance import values_checksum

#: The group that holds the finished periods, until the maxima are whole.
PERIODS = "maxima_by_period"
_PERIOD_BYTES, _MOST_PERIODS = "20GB", 50


def in_periods(
    series: xr.DataArray, options: dict[str, Any], store: Store, source: str, summed: bool
) -> tuple[da.Array, int] | None:
    """The values of the maxima, lazily from their stored periods; None if the series is short.

    `source` is a digest of the input. Periods from another are made again. If `summed`, the second
    result is the series' `values_checksum`, of which each period keeps its share.
    """
    size = parse_bytes(dask.config.get("dxtreme.period-bytes", _PERIOD_BYTES))
    if series.chunks is None or (count := min(series.nbytes // size, _MOST_PERIODS)) < 2:
        return None
    maxima = maxima_by_period(series, **options)
    time, pieces, checksum = time_dim(maxima), [], 0
    edges = _edges(maxima.chunksizes[time], count)
    # Steps outside all blocks count too, with the period before them or else with the first.
    period = np.searchsorted(
        Blocks.of(maxima).start[edges[1:-1]], month_number(series[time]), "right"
    )
    for k, (first, last) in enumerate(itertools.pairwise(edges)):
        group, blocks = (
            f"{PERIODS}/{first}-{last}",
            maxima.variable.isel({time: slice(first, last)}),
        )
        attrs = store.attrs(group) if store.has(group) else {}
        if attrs.get("source") != source or (summed and "checksum" not in attrs):
            share = values_checksum(series, np.flatnonzero(period == k)) if summed else None
            attrs = _keep(store, group, blocks, share, source)
        pieces.append(store.read(group, lazy=True)["values"].data)
        checksum += int(attrs.get("checksum", "0"), 16)
    return da.concatenate(pieces, maxima.get_axis_num(time)), checksum % 2**64


def _keep(
    store: Store, group: str, maxima: xr.Variable, checksum: xr.DataArray | None, source: str
) -> dict[str, str]:
    """Compute one period and store it. Returns its attributes."""
    values, checksum = persist("Block maxima", maxima, checksum)
    attrs = {"source": source}
    if checksum is not None:
        attrs["checksum"] = f"{checksum.values.item():x}"
    store.write({group: xr.Dataset({"values": (values.dims, values.data)}, attrs=attrs)})
    return attrs


def _edges(chunks: tuple[int, ...], count: int) -> list[int]:
    """About `count` periods of whole chunks."""
    ends = np.cumsum(chunks)
    return [
        0,
        *np.unique(
            ends[np.searchsorted(ends, ends[-1] * np.arange(1, count + 1) / count)]
        ).tolist(),
    ]
