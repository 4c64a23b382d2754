"""Each site's exceedances on their way to a fit, as plain arrays.

A site's record is a table with a column for each exceedance, in the order of time. Its rows are
the value, the block and the step, and after declustering the size of the cluster.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import pdtr

from dxtreme.data.checksum import series_checksum
from dxtreme.data.exceedances import joined_records, split_records
from dxtreme.data.maxima import split_like
from dxtreme.data.rounding import (
    MAX_DISTINCT,
    PACKING_NOISE,
    exceeds,
    midway_thresholds,
    spread_over_steps,
)
from dxtreme.data.time.blocking import whole_steps
from dxtreme.data.time.coverage import COVERAGE, site_coverage
from dxtreme.data.time.members import Sizes, count_members
from dxtreme.errors import InputError
from dxtreme.kernels.margins.thresholds import cluster_peaks, may_be_rounded, sums_by_block
from dxtreme.margins.members import with_members_in_time
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.margins.spec import Exceedances

# The rows of a record.
_VALUE = 0
_BLOCK = 1
_STEP = 2
_CLUSTER_SIZE = 3


def joined(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The records of some sites as one table, and the site of each column."""
    table, starts = joined_records(records)
    return table, np.repeat(np.arange(records.size), np.diff(starts))


def for_fitting(data: Arrays, sample: Exceedances, format_1: bool = False) -> dict[str, np.ndarray]:
    """From every value above the "threshold" to the peaks that a fit takes."""
    found = dict(data) if format_1 else beyond_rounding(data, sample.rounding)
    found |= decluster(found, sample.run_length)
    if sample.undated:
        found["records"] = dealt(found["records"], found["threshold"].shape[1])
    if sample.is_list_of_peaks:
        found["maxima"] = sample.sign * largest_by_block(found["records"], found["threshold"])
    return found


def beyond_rounding(data: Arrays, rounding: float | str | None) -> dict[str, np.ndarray]:
    """Records without the values that equal the threshold, and thresholds that allow for rounding.

    ``site_rounding`` is the step where threshold and ties were corrected for it, and else 0.
    """
    threshold = np.array(data["threshold"], float, order="C")
    found = {"records": data["records"].copy(), "threshold": threshold}
    found["site_rounding"] = np.zeros(len(threshold))
    # MAX_DISTINCT counts the gaps between values, and a value at the mean may fall on either side.
    most_distinct = MAX_DISTINCT + 2
    table, starts = joined_records(data["records"])
    chosen = may_be_rounded(table, starts, threshold, PACKING_NOISE, most_distinct)
    chosen |= isinstance(rounding, float)
    if chosen.any():
        corrected = _corrected({name: found[name][chosen] for name in found}, rounding)
        for name, values in corrected.items():
            found[name][chosen] = values
    return found


def _corrected(data: Arrays, rounding: float | str | None) -> dict[str, np.ndarray]:
    """`beyond_rounding` for the sites that a quick look could not clear."""
    table, site = joined(data["records"])
    threshold = data["threshold"]
    # Lay the exceedances out along (site, exceedance), padded with NaN.
    counts = np.bincount(site, minlength=len(threshold))
    present = np.arange(counts.max(initial=1)) < counts[:, None]
    values = np.full(present.shape, np.nan)
    values[present] = table[_VALUE]
    block = np.zeros(present.shape, np.intp)
    block[present] = table[_BLOCK]
    values[~exceeds(values, np.take_along_axis(threshold, block, 1))] = np.nan

    step = np.zeros(len(threshold))
    if rounding is not None:
        threshold, step = _between_steps(values, block, threshold, rounding)
    kept = (values > np.take_along_axis(threshold, block, 1))[present]
    if kept.all() and not step.any():
        return {"records": data["records"], "threshold": threshold, "site_rounding": step}

    table = table[:, kept]
    site = site[kept]
    rounded = step[site] > 0
    base = threshold[site[rounded], table[_BLOCK, rounded].astype(int)]
    size = step[site[rounded]]
    in_steps = (table[_VALUE, rounded] - base) / size
    spread = spread_over_steps(in_steps, site[rounded], table[_STEP, rounded])
    table[_VALUE, rounded] = base + size * spread
    records = split_records(table, np.searchsorted(site, np.arange(len(step) + 1)))[:, None]
    return {"records": records, "threshold": threshold, "site_rounding": step}


def _between_steps(
    values: np.ndarray, block: np.ndarray, threshold: np.ndarray, rounding: float | str
) -> tuple[np.ndarray, np.ndarray]:
    """The thresholds, moved midway between two steps at rounded sites; and each site's step."""
    known = ~np.isnan(threshold)
    if (threshold == threshold[:, :1]).all(where=known):
        moved, step = midway_thresholds(values, np.zeros_like(block), threshold[:, :1], rounding)
    else:
        moved, step = midway_thresholds(values, block, threshold, rounding)
    return np.where((step[:, None] > 0) & known, moved, threshold), step


def decluster(data: Arrays, run_length: int | None) -> dict[str, np.ndarray]:
    """Keep the peak of each run of exceedances that `run_length` steps below would end."""
    peaks = cluster_peaks(*joined_records(data["records"]), run_length or 0)
    return {"records": split_records(*peaks)[:, None]}


def dealt(records: np.ndarray, n_blocks: int) -> np.ndarray:
    """Peaks without dates, dealt into blocks as a Poisson process would fill them.

    Errors, limits and the bootstrap all rest on the variation between blocks. So the counts follow
    the Poisson quantiles, and the values are shuffled in a way that ignores the order of the list.
    """
    result = np.empty((len(records), 1), object)
    for s, record in enumerate(records.ravel()):
        n = record.shape[1]
        rng = np.random.default_rng(0)
        cumulative = pdtr(np.arange(2 * n + 10), max(n, 1) / n_blocks)
        counts = np.searchsorted(cumulative, (np.arange(n_blocks) + 0.5) / n_blocks)
        ends = np.cumsum(rng.permutation(counts)) * n / counts.sum()
        block = np.searchsorted(ends, np.arange(n) + 0.5)
        values = rng.permutation(np.sort(record[_VALUE]))
        result[s, 0] = np.array([values, block, np.arange(n), np.ones(n)])
    return result


def largest_by_block(records: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The largest peak of each block, (site, block), or the threshold where it has none."""
    table, site = joined(records)
    largest = threshold.copy()
    np.fmax.at(largest, (site, table[_BLOCK].astype(int)), table[_VALUE])
    return largest


def counts(data: Arrays, membership: np.ndarray, whole: bool = False) -> np.ndarray:
    """The clusters at each site in each group, or all the exceedances in them if `whole`."""
    table, starts = joined_records(data["records"])
    amount = table[_CLUSTER_SIZE] if whole else np.ones(table.shape[1])
    return sums_by_block(amount, table[_BLOCK], starts, membership.shape[1]) @ membership.T


def checksums(data: Arrays) -> dict[str, np.ndarray]:
    """The checksum of each site's exceedances, thresholds and shares."""
    table, starts = joined_records(data["records"])
    sums = sums_by_block(table[_VALUE], table[_BLOCK], starts, data["share"].shape[1])
    return {"checksum": series_checksum(np.hstack([sums, data["threshold"], data["share"]]))}


# How much of each block a site observed, which turns a count of exceedances into a rate.

#: The per-site results of `Exposure`, beside the share of each block.
EXPOSURE = COVERAGE | {"site_years": float, "site_rate_bias": float}


@dataclass(frozen=True)
class Exposure:
    """Finds each block's share from the arrays "count", "months" and "records" of some sites."""

    #: Along (block, calendar month), the steps of a complete record.
    steps: np.ndarray
    #: The same for the blocks that were counted, which include incomplete ones at the ends.
    counted_steps: np.ndarray
    #: For each of those, the position of the block that takes its values.
    host: np.ndarray
    per_year: int
    #: The number and the calendar month of each step.
    step: np.ndarray
    month: np.ndarray

    def __call__(self, data: Arrays) -> dict[str, np.ndarray]:
        found = site_coverage(data["count"], data["months"], self.counted_steps)
        n_sites = len(data["count"])
        n_blocks = len(self.steps)
        cell = (n_blocks * np.arange(n_sites)[:, None] + self.host).ravel()
        count = np.bincount(cell, data["count"].ravel(), n_sites * n_blocks).reshape(-1, n_blocks)
        share = count / whole_steps(self.steps.sum(axis=1))
        # A site's year consists of the months that it observes. The others are no gaps.
        if self.per_year == 1 and (seasonal := found["site_months"] > 0).any():
            full = whole_steps(found["season"][seasonal] @ self.steps.T)
            runs_in_block = np.bincount(self.host, minlength=n_blocks)
            share[seasonal] = np.minimum(count[seasonal] / full, runs_in_block)
        return {name: found[name] for name in COVERAGE} | {
            "share": share,
            "site_years": share.sum(axis=1) / self.per_year,
            "site_rate_bias": self._rate_bias(data["records"], found["season"], found["years"]),
        }

    def _rate_bias(self, records: np.ndarray, season: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The pooled rate over the sum of the rates of the months, each over its own years."""
        table, site = joined(records)
        month = self.month[self._position(table[_STEP].astype(self.step.dtype))]
        counts = np.bincount(12 * site + month, minlength=years.size).reshape(years.shape) * season
        with np.errstate(all="ignore"):
            pooled = counts.sum(axis=1) * season.sum(axis=1) / (years * season).sum(axis=1)
            return pooled / (counts / np.maximum(years, 1)).sum(axis=1)

    def _position(self, step: np.ndarray) -> np.ndarray:
        """Where the steps with these numbers stand in the series."""
        unbroken = self.step.dtype.kind == "i" and (np.diff(self.step) == 1).all()
        if unbroken:
            return step - self.step[0]
        return np.searchsorted(self.step, step)


# The exceedances of all members of an ensemble, as one record.

_ALONG_TIME = ("maxima", "share", "threshold")
# Of these the worst member counts. The other variables of a site are means over its members.
_BY_MAXIMUM = ("site_months", "site_scattered_gaps", "site_years")
# The steps of each member start this far after the last one's, so that no cluster spans two.
_STEPS_APART = 2.0**32


def check_common_threshold(threshold: xr.DataArray, sizes: Sizes) -> None:
    """Refuse a threshold that differs by member."""
    if own := [name for name, _ in sizes if name in threshold.dims]:
        raise InputError(
            f"Members share one threshold, so it cannot have the dimension '{own[0]}'."
        )


def pooled_steps(values: Any, run: np.ndarray, axes: tuple[int, ...]) -> tuple:
    """Steps along (time, *sites) with the members' `axes` moved into time, and their runs.

    Those axes keep the length 1, so that a quantile of the result broadcasts against the values.
    """
    if not axes:
        return values, run
    count = math.prod(values.shape[k] for k in axes)
    after_time = tuple(range(1, len(axes) + 1))
    together = np.moveaxis(values, axes, after_time)
    sample = together.reshape(len(run) * count, *together.shape[1 + len(axes) :])
    with_member_axes = tuple(None if k in axes else slice(None) for k in range(values.ndim))
    return sample[with_member_axes], np.repeat(run, count)


def pooled_exceedances(
    found: dict[str, xr.DataArray], sizes: Sizes, record: str
) -> dict[str, xr.DataArray]:
    """From the exceedances of each member to those of each site, along the stacked blocks."""
    names = [name for name, _ in sizes]
    pooled = with_members_in_time({name: found[name] for name in _ALONG_TIME}, sizes)
    maxima = pooled["maxima"]
    each = {k: v for k, v in found.items() if k not in _ALONG_TIME}
    if maxima.chunks is not None:
        each = split_like(each, maxima, "time")
    sites = maxima.dims[1:]
    records = {"records": each.pop("records").transpose(*sites, *names, record)}
    merge = functools.partial(_merged, count=count_members(sizes))
    pooled |= map_sites(merge, records, sites, {"records": ((record,), object)}, {})
    for name, values in each.items():
        pooled[name] = values.max(names) if name in _BY_MAXIMUM else values.mean(names)
    return pooled


def _merged(data: Arrays, count: int) -> dict[str, np.ndarray]:
    """Join the records of each site's `count` members, with the blocks as they are stacked."""
    records = data["records"].ravel()
    lengths = [record.shape[1] for record in records]
    table = np.concatenate(list(records), axis=1)
    member = np.repeat(np.arange(len(records)) % count, lengths)
    table[_BLOCK] = table[_BLOCK] * count + member
    table[_STEP] += _STEPS_APART * member
    site_starts = np.r_[0, np.cumsum(lengths)][::count]
    return {"records": split_records(table, site_starts)[:, None]}
