"""From a raw series to what threshold methods need of it."""

import functools
from dataclasses import dataclass
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from dxtreme.data.axes import check_data
from dxtreme.data.checksum import series_checksum
from dxtreme.data.exceedances import block_quantile, exceedances, site_quantile, split_records
from dxtreme.data.maxima import Blocking, whole_in_time
from dxtreme.data.segments import segment_extremes
from dxtreme.data.series import is_raw, step_numbers
from dxtreme.errors import InputError, check_integer, check_threshold_quantile
from dxtreme.margins.sitewise import Arrays, map_sites

RECORD = "_record"
#: Blocks with a smaller share of their steps have no maximum. Their exceedances still count.
MIN_COVERAGE = 0.9
# A site is given up if more of its blocks than this have a quantile on their lowest value.
_DRY_SHARE = 0.1


@dataclass(frozen=True)
class ThresholdData:
    """The checked arguments of a threshold method. Making one computes nothing."""

    blocking: Blocking
    #: Along the sites, and on the data's own scale; None for a quantile.
    threshold: xr.DataArray | None
    #: All else, as it is stored with a fit.
    settings: dict[str, Any]

    @classmethod
    def check(cls, data: xr.DataArray, threshold: Any, **settings: Any) -> Self:
        """`settings` has quantile, per_block, run_length, minima, block, start_month and months."""
        check_data(data, "data")
        if not is_raw(data):
            raise InputError(
                "Thresholds need the raw series, such as daily values, not its maxima."
            )
        if (threshold is None) == (settings["quantile"] is None):
            raise InputError("Give either threshold or quantile, and not both.")
        if threshold is None:
            check_threshold_quantile(settings["quantile"])
        elif settings["per_block"]:
            raise InputError("per_block goes with quantile, not with threshold.")
        if settings["run_length"] is not None:
            check_integer("run_length", settings["run_length"], 1)
        layout = (settings[key] for key in ("block", "start_month", "months"))
        blocking = Blocking.of(data, *layout, MIN_COVERAGE)  # type: ignore[call-arg]
        months = settings["months"] and sorted(map(int, np.ravel(list(settings["months"]))))
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
        levels = (
            None if threshold is None else threshold_map(threshold, blocking.data, blocking.time)
        )
        return cls(blocking, levels, plain | {"months": months})

    @classmethod
    def stored(cls, data: xr.DataArray, options: dict[str, Any]) -> Self:
        """From a fit's settings, with its thresholds under "threshold"."""
        options = dict(options)
        threshold = options.pop("threshold")
        return cls.check(data, None if options["quantile"] else threshold, **options)

    def evidence(self) -> dict[str, xr.DataArray]:
        """Maxima, and for the negated data of minima: threshold, share and records.

        A record has rows for the value, the block, the step and the size of the cluster.
        """
        found = self.unclustered()
        sites = tuple(dim for dim in found["maxima"].dims if dim != self.blocking.time)
        outputs = {"records": ((RECORD,), object)}
        function = functools.partial(decluster, run_length=self.settings["run_length"])
        return found | map_sites(function, {"records": found["records"]}, sites, outputs, {})

    def unclustered(self) -> dict[str, xr.DataArray]:
        """Like `evidence`, with every exceedance and without the last row of the records."""
        blocking, time = self.blocking, self.blocking.time
        series, block, step = self._inside_blocks()
        present, run = np.unique(block, return_inverse=True)
        values = series.data if series.ndim > 1 else series.data[:, None]
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        values = -values if self.settings["minima"] else values
        both = segment_extremes(values, run, minima=False)
        threshold, dry, again = self._thresholds(values, run, both[:, 1], series)
        records = exceedances(again, np.where(dry, np.inf, threshold), run)

        def labelled(array: Any, fill: float) -> xr.DataArray:
            array = np.broadcast_to(array, both[:, 0].shape).reshape(
                len(present), *series.shape[1:]
            )
            return whole_in_time(blocking.label(array, present, series.dims, fill), time)

        share = labelled(both[:, 1].astype(float), 0.0) / xr.Variable(time, blocking.expected)
        sign = -1 if self.settings["minima"] else 1
        maxima = sign * labelled(both[:, 0], np.nan).where(share >= MIN_COVERAGE - 1e-9)
        found = {
            "maxima": blocking.described(maxima, self.settings["minima"]),
            "share": share,
            "threshold": labelled(threshold, np.nan),
        }
        sites = {k: c.variable for k, c in share.coords.items() if time not in c.dims}
        raw = xr.DataArray(records.reshape(*series.shape[1:], 1), sites, (*series.dims[1:], RECORD))
        place = np.array([block, step], float)
        outputs = {"records": ((RECORD,), object)}
        return found | map_sites(_Placed(place), {"records": raw}, series.dims[1:], outputs, {})

    def _inside_blocks(self) -> tuple[xr.DataArray, np.ndarray, np.ndarray]:
        """The series along (time, *sites) without steps outside the blocks; block and step."""
        data, time, inside = self.blocking.data, self.blocking.time, self.blocking.segment >= 0
        index = np.flatnonzero(inside)
        keep = slice(index[0], index[-1] + 1) if np.ptp(index) + 1 == len(index) else index
        series = data.isel({time: keep}).transpose(time, ...)
        return series, self.blocking.segment[inside], step_numbers(data)[inside]

    def _thresholds(
        self, values: Any, run: np.ndarray, counts: Any, series: xr.DataArray
    ) -> tuple[Any, Any, Any]:
        """Along (run or 1, *sites); where they land on the lowest value; the values to cut."""
        quantile, sign = self.settings["quantile"], -1.0 if self.settings["minima"] else 1.0
        if self.threshold is not None:
            given = self.threshold.variable.set_dims(dict(series[0].sizes)).values
            return sign * given.reshape(1, *values.shape[1:]), False, values
        if self.settings["per_block"]:
            threshold = block_quantile(values, quantile, run)
            lowest = segment_extremes(values, run, minima=True)[:, 0]
            dry = (threshold <= lowest).sum(axis=0) > _DRY_SHARE * (counts > 0).sum(axis=0)
        else:
            threshold = site_quantile(values, quantile, counts.sum(axis=0, dtype=float))[None]
            dry = threshold <= segment_extremes(values, 0 * run, minima=True)[:, 0]
        if dask.is_dask_collection(values) and values.numblocks[0] > 1:
            # A second reading, after the first. Otherwise every chunk would wait in memory.
            values = bind(values, da.isnan(threshold).any(), assume_layers=False)
        return threshold, dry, values

    @staticmethod
    def checksum(evidence: dict[str, xr.DataArray]) -> xr.DataArray:
        """Of each site's exceedances, thresholds and shares."""
        sites = tuple(dim for dim in evidence["records"].dims if dim != RECORD)
        order = tuple(dim for dim in evidence["maxima"].dims if dim in sites)
        return map_sites(checksums, evidence, order, {"checksum": ((), np.int64)}, {})["checksum"]


@dataclass(frozen=True)
class _Placed:
    """Replaces the position of each exceedance in the cut series by its block and its step."""

    place: np.ndarray

    def __call__(self, data: Arrays) -> dict[str, np.ndarray]:
        records = data["records"].ravel()
        value, position = np.concatenate(list(records), axis=1)
        edges = np.cumsum([0, *(record.shape[1] for record in records)])
        table = np.vstack([value, self.place[:, position.astype(int)]])
        return {"records": split_records(table, edges)[:, None]}


def decluster(data: Arrays, run_length: int | None) -> dict[str, np.ndarray]:
    """Keep the peak of each run of exceedances that `run_length` steps below would end."""
    records = data["records"].ravel()
    table = np.concatenate(list(records), axis=1)
    site = np.repeat(np.arange(len(records)), [record.shape[1] for record in records])
    begins = np.diff(table[2], prepend=-np.inf) > (run_length or 0)
    starts = np.flatnonzero(begins | (np.diff(site, prepend=-1) > 0))
    sizes = np.diff(starts, append=len(site))
    if len(starts) < len(site):
        peaks = np.flatnonzero(table[0] == np.repeat(np.maximum.reduceat(table[0], starts), sizes))
        table = table[:, peaks[np.searchsorted(peaks, starts)]]
    edges = np.searchsorted(site[starts], np.arange(len(records) + 1))
    return {"records": split_records(np.vstack([table[:3], sizes]), edges)[:, None]}


def checksums(data: Arrays) -> dict[str, np.ndarray]:
    """The function behind `ThresholdData.checksum`."""
    n_times = data["share"].shape[1]
    sums = [np.bincount(r[1].astype(int), r[0], n_times) for r in data["records"].ravel()]
    return {"checksum": series_checksum(np.hstack([sums, data["threshold"], data["share"]]))}


def threshold_map(threshold: Any, data: xr.DataArray, time: str) -> xr.DataArray:
    """A number or a map of levels, checked against the sites of the data."""
    levels = threshold if isinstance(threshold, xr.DataArray) else xr.DataArray(threshold)
    numeric = levels.dtype.kind in "fiu" and (levels.ndim or np.isfinite(levels))
    if not numeric or not set(levels.dims) <= set(data.dims) - {time}:
        raise InputError("threshold must be a number, or a DataArray over the sites of the data.")
    for dim in levels.dims:
        indexed = dim in levels.indexes and dim in data.indexes
        if not (
            data.indexes[dim].isin(levels.indexes[dim]).all()
            if indexed
            else levels.sizes[dim] == data.sizes[dim]
        ):
            raise InputError(
                f"The threshold map is on other sites: '{dim}' does not match the data."
            )
        levels = levels.sel({dim: data[dim].variable}) if indexed else levels
    return levels.astype(float)
