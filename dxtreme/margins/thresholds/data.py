"""From a raw series to what threshold methods need of it.

The series is read in runs of steps. A run is a block, or an incomplete block at an end of the
record. The values of such a run count with a neighbouring block, which is called their host.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from dxtreme.data.axes import has_dates, unencoded
from dxtreme.data.entry import with_doubts
from dxtreme.data.exceedances import (
    block_quantile,
    in_whole_runs,
    maxima_and_exceedances,
    site_quantile,
)
from dxtreme.data.maxima import segment_extremes, whole_in_time
from dxtreme.data.time.blocking import Blocking
from dxtreme.data.time.members import Members
from dxtreme.defaults import MIN_COVERAGE
from dxtreme.margins.members import checked_members
from dxtreme.margins.sitewise import Outputs, map_sites
from dxtreme.margins.spec import Exceedances
from dxtreme.margins.thresholds.arguments import (
    blocking_for,
    checked_sample,
    hosts,
    peak_steps,
    with_window,
)
from dxtreme.margins.thresholds.arguments import threshold_map as threshold_map
from dxtreme.margins.thresholds.records import (
    EXPOSURE,
    Exposure,
    check_common_threshold,
    checksums,
    for_fitting,
    pooled_exceedances,
    pooled_steps,
)
from dxtreme.margins.thresholds.resuming import kept_extremes, kept_site_quantile, shelf_for

RECORD = "_record"
_RECORDS: Outputs = {"records": ((RECORD,), object)}
_RUN = "_run"
# The rows of the summary that `maxima_and_exceedances` gives for each run.
_LARGEST = 0
_COUNT = 1
_MONTHS = 2
# A site is given up if more of its blocks than this have a quantile on their lowest value.
_DRY_SHARE = 0.1
# Dry steps that unpacking left at 1e-17 or so differ by less than this, in any unit.
_RESIDUE = 1e-15


@dataclass(frozen=True)
class ThresholdData:
    """The checked arguments of a threshold method. Making one computes nothing."""

    blocking: Blocking
    #: Along the sites, and on the data's own scale; None for a quantile.
    threshold: xr.DataArray | None
    sample: Exceedances
    #: For each step, the position of the block that takes its value, or -1.
    host: np.ndarray
    #: Follow the rules by which fits of format 1 were made, so that they keep their numbers.
    format_1: bool = False

    @classmethod
    def check(
        cls,
        data: Any,
        threshold: Any,
        sample: Exceedances,
        members: Members | None = None,
        stationary: bool = True,
    ) -> Self:
        """Check a user's arguments. `stationary` says that the model has no formula."""
        data, sample = with_window(data, checked_sample(threshold, sample))
        blocking = blocking_for(data, sample)
        sample = replace(
            sample,
            members=checked_members(blocking.data, members),
            undated=not has_dates(blocking.record.stamps),
        )
        host, doubts = hosts(blocking, stationary and not sample.per_block)
        blocking = replace(blocking, data=with_doubts(blocking.data, doubts))
        if threshold is not None:
            threshold = threshold_map(threshold, blocking.data, blocking.time)
            check_common_threshold(threshold, sample.members)
        return cls(blocking, threshold, sample, host)

    @classmethod
    def of_fit(cls, data: Any, sample: Exceedances, dataset: xr.Dataset) -> Self:
        """The source of a stored fit, from its sample and its variables."""
        format_1 = "site_rounding" not in dataset
        data, _ = with_window(data, sample)
        blocking = blocking_for(data, sample, keep_runs=not format_1)
        has_formulas = any(str(name).endswith("_coef") for name in dataset)
        host, _ = hosts(blocking, stationary=not (format_1 or has_formulas or sample.per_block))
        threshold = None
        if not sample.quantile:
            given = dataset["threshold_used" if format_1 else "site_given_threshold"]
            threshold = threshold_map(given, blocking.data, blocking.time)
        return cls(blocking, threshold, sample, host, format_1)

    def for_fit(self) -> dict[str, xr.DataArray]:
        """The "maxima", "threshold", "share" and "records".

        For minima, the thresholds and the records are those of the negated data.

        A record has rows for the value, the block, the step and the size of the cluster. Entries
        whose names start with ``site_`` have no time dimension, and are what `record_doubts` reads.
        """
        found = self.unclustered()
        time = self.blocking.time
        del found["site_count"]
        sites = self._sites
        if sizes := self.sample.members:
            found = pooled_exceedances(found, sizes, RECORD)
            time, *sites = found["maxima"].dims  # type: ignore[assignment]
        outputs = dict(_RECORDS)
        if not self.format_1:
            outputs |= {"threshold": ((time,), float), "site_rounding": ((), float)}
            if self.sample.is_list_of_peaks:
                outputs["maxima"] = ((time,), float)
        function = functools.partial(for_fitting, sample=self.sample, format_1=self.format_1)
        inputs = {name: found[name] for name in ("records", "threshold")}
        done = map_sites(function, inputs, tuple(sites), outputs, {})
        for name in {"threshold", "maxima"} & set(done):
            done[name] = _with_values(found[name], done[name])
        if self.threshold is not None and not self.format_1:
            given = self._sign * found["threshold"].variable.isel({time: 0})
            done["site_given_threshold"] = _with_values(done["site_rounding"], given)
        return found | done

    def unclustered(self) -> dict[str, xr.DataArray]:
        """Like `for_fit`, with every value above the threshold as given, and ``site_count``."""
        blocking = self.blocking
        inside = self.host >= 0
        values = self._values(inside)
        block = self.host[inside]
        starts, first_step, run = np.unique(
            blocking.block_of_step[inside], return_index=True, return_inverse=True
        )
        host_of_run = block[first_step]
        threshold, dry, values = self._thresholds(values, run)
        labels = np.array([block, self._steps[inside]], float)
        month = blocking.month[inside]
        reduced, records = maxima_and_exceedances(values, threshold, run, month, labels, dry)

        whole_runs = np.flatnonzero(np.isin(starts, blocking.starts))
        largest = self._by_block(reduced[whole_runs, _LARGEST], host_of_run[whole_runs])
        count = self._by_block(reduced[whole_runs, _COUNT], host_of_run[whole_runs])
        share = count.fillna(0).astype(float) / xr.Variable(blocking.time, blocking.expected)
        maxima = self._sign * largest.where(share >= MIN_COVERAGE - 1e-9)
        covered = np.unique(block)
        if self.sample.is_list_of_peaks:  # A year without a peak was still observed.
            covered = np.arange(len(blocking.starts))
        in_every_block = np.broadcast_to(threshold, (len(covered), *values.shape[1:]))
        found = {
            "maxima": blocking.described(maxima, self.sample.minima),
            "share": share,
            "threshold": self._by_block(in_every_block, covered),
            "records": self._by_site(records[..., None], RECORD),
            "site_count": self._by_site(reduced[:, _COUNT].sum(axis=0, dtype=float)),
        }
        if self.format_1:
            return found
        if self.sample.years is not None:
            # The stated length of the record is shared evenly among the blocks.
            years = self.sample.years * (found["site_count"] > 0)
            each = xr.zeros_like(share.variable) + years.variable / len(blocking.starts)
            return found | {"share": _with_values(share, each), "site_years": years}
        exposure = self._exposure(found["records"], reduced, starts, host_of_run)
        exposure["share"] = _with_values(share, exposure["share"])
        return found | exposure | self._left_out(reduced[:, _LARGEST], threshold)

    @property
    def _sign(self) -> int:
        return self.sample.sign

    @property
    def _sites(self) -> tuple[Any, ...]:
        return tuple(dim for dim in self.blocking.data.dims if dim != self.blocking.time)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self.blocking.data.sizes[dim] for dim in self._sites)

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        record = self.blocking.record
        if self.sample.is_list_of_peaks:
            return peak_steps(record)
        return record.step_numbers()

    def _values(self, chosen: np.ndarray) -> Any:
        """Some steps along (time, *sites) as floats, negated for minima. One series is one site."""
        index = np.flatnonzero(chosen)
        time = self.blocking.time
        keep = slice(index[0], index[-1] + 1) if np.ptp(index) + 1 == len(index) else index
        series = self.blocking.data.isel({time: keep}).transpose(time, ...)
        values = series.data if series.ndim > 1 else series.data[:, None]
        values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
        return -values if self.sample.minima else values

    def _by_block(self, array: Any, present: np.ndarray) -> xr.DataArray:
        """Label an array along (block, *sites) that has only the blocks at positions `present`."""
        time = self.blocking.time
        array = array.reshape(len(present), *self._shape)
        return whole_in_time(
            self.blocking.label(array, present, (time, *self._sites), np.nan), time
        )

    def _by_site(self, array: Any, *more: str) -> xr.DataArray:
        """Label an array along (*sites, *more) with the indexes of the sites."""
        data = self.blocking.data
        coords = {dim: data[dim] for dim in self._sites if dim in data.indexes}
        shape = (*self._shape, *array.shape[array.ndim - len(more) :])
        return xr.DataArray(array.reshape(shape), unencoded(coords), (*self._sites, *more))

    def _exposure(
        self, records: xr.DataArray, reduced: Any, starts: np.ndarray, host: np.ndarray
    ) -> dict[str, xr.DataArray]:
        """The observed share of each block, and the `EXPOSURE` of each site."""
        blocking = self.blocking
        time = self.blocking.time
        exposure = Exposure(
            steps=blocking.steps,
            counted_steps=blocking.record.steps_by_month(starts, blocking.length),
            host=host,
            per_year=blocking.per_year,
            step=self._steps,
            month=blocking.month,
        )
        inputs = {"records": records}
        for name, row in (("count", _COUNT), ("months", _MONTHS)):
            by_run = self._by_site(np.moveaxis(reduced[:, row], 0, -1), _RUN)
            inputs[name] = whole_in_time(by_run, _RUN)
        outputs: dict[str, Any] = {name: ((), dtype) for name, dtype in EXPOSURE.items()}
        outputs["share"] = (time,), float
        return map_sites(exposure, inputs, self._sites, outputs, {time: len(blocking.starts)})

    def _left_out(self, largest: Any, threshold: Any) -> dict[str, xr.DataArray]:
        """The largest excess in the dropped ends of the record, over the largest that is fitted."""
        left_out = (self.host < 0) & (self.blocking.block_of_step >= 0)
        if not left_out.any():
            return {}
        one_segment = np.zeros(left_out.sum(), int)
        beyond = segment_extremes(self._values(left_out), one_segment, False)[0, 0]
        level = np.where(np.isnan(threshold), -np.inf, threshold).max(axis=0)
        top = np.where(np.isnan(largest), -np.inf, largest).max(axis=0)
        usable = (top > level) & (beyond > top) & np.isfinite(level)
        # Other sites get 0 / 1, without any arithmetic on their infinite values.
        level = np.where(usable, level, 0)
        ratio = (np.where(usable, beyond, 0) - level) / (np.where(usable, top, 1) - level)
        return {"site_left_out": self._by_site(ratio)}

    def _thresholds(self, values: Any, run: np.ndarray) -> tuple[Any, Any, Any]:
        """The thresholds, a mask of sites where they land on the lowest value, and the values.

        The thresholds are along (run or 1, *sites). The values are those from which to take the
        exceedances.
        """
        shelf = shelf_for(values)
        if self.threshold is not None:
            sizes = dict(zip(self._sites, self._shape, strict=True))
            given = self.threshold.variable.set_dims(sizes).values
            threshold = self._sign * given.reshape(1, *values.shape[1:])
            if shelf is not None:
                values, _ = kept_extremes(shelf, values, run, threshold[:, None])
            return threshold, False, values
        quantile = self.sample.quantile
        assert quantile is not None, "A sample has a threshold or a quantile."
        names = [name for name, _ in self.sample.members]
        axes = tuple(1 + self._sites.index(name) for name in names)
        if per_block := self.sample.per_block:  # A chunk then waits for no other.
            values = in_whole_runs(values, run)
        sample, run_of_sample = pooled_steps(values, run, axes)
        if per_block:
            found = block_quantile(sample, quantile, run_of_sample)
        elif shelf is not None:
            found = kept_site_quantile(shelf, sample, quantile)[None]
        else:
            found = site_quantile(sample, quantile)[None]
        if shelf is not None:
            found = np.broadcast_to(found, (*found.shape[:2], *values.shape[1:]))
            values, found = kept_extremes(shelf, values, run, found)
        threshold = found[:, 0]
        lowest = found[:, 1]
        count = found[:, 2]
        on_lowest = threshold <= lowest + _RESIDUE
        dry = on_lowest.sum(axis=0) > _DRY_SHARE * (count > 0).sum(axis=0)
        if axes:
            threshold = np.broadcast_to(threshold, (len(threshold), *values.shape[1:]))
        is_read_again = dask.is_dask_collection(values) and not per_block and shelf is None
        if is_read_again and values.numblocks[0] > 1:
            # A second reading, after the first. Otherwise every chunk would wait in memory.
            values = bind(values, da.isnan(threshold).any(), assume_layers=False)
        return threshold, dry, values

    @staticmethod
    def checksum(data: dict[str, xr.DataArray]) -> xr.DataArray:
        """A checksum of each site's exceedances, thresholds and shares of observed steps."""
        sites = tuple(dim for dim in data["records"].dims if dim != RECORD)
        order = tuple(dim for dim in data["maxima"].dims if dim in sites)
        return map_sites(checksums, data, order, {"checksum": ((), np.int64)}, {})["checksum"]


def _with_values(labelled: xr.DataArray, values: xr.DataArray | xr.Variable) -> xr.DataArray:
    """Other values under the labels and attributes of an array."""
    return labelled.copy(deep=False, data=values.transpose(*labelled.dims).data)
