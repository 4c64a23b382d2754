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
    screen = *joined_records(data["records"]), threshold, PACKING_NOISE, MAX_DISTINCT + 2
    if (chosen := may_be_rounded(*screen) | isinstance(rounding, float)).any():
        corrected = _corrected({name: found[name][chosen] for name in found}, rounding)
        for name, values in corrected.items():
            found[name][chosen] = values
    return found


def _corrected(data: Arrays, rounding: float | str | None) -> dict[str, np.ndarray]:
    table, site = joined(data["records"])
    threshold = data["threshold"]
    counts = np.bincount(site, minlength=len(threshold))
    present = np.arange(counts.max(initial=1)) < counts[:, None]
    values = np.full(present.shape, np.nan)
    block = np.zeros(present.shape, np.intp)
    values[present], block[present] = table[:2]
    values[~exceeds(values, np.take_along_axis(threshold, block, 1))] = np.nan
    step = np.zeros(len(threshold))
    if rounding is not None:
        constant = (threshold == threshold[:, :1]).all(axis=1, where=threshold == threshold).all()
        own = (0 * block, threshold[:, :1]) if constant else (block, threshold)
        moved, step = midway_thresholds(values, *own, rounding)
        threshold = np.where(step[:, None] > 0, moved + 0 * threshold, threshold)
    kept = (values > np.take_along_axis(threshold, block, 1))[present]
    if kept.all() and not step.any():
        return {"records": data["records"], "threshold": threshold, "site_rounding": step}
    table = table[:, kept]
    site = site[kept]
    tied = step[site] > 0
    base = threshold[site[tied], table[1, tied].astype(int)]
    size = step[site[tied]]
    steps = spread_over_steps((table[0, tied] - base) / size, site[tied], table[2, tied])
    table[0, tied] = base + size * steps
    records = split_records(table, np.searchsorted(site, np.arange(len(step) + 1)))[:, None]
    return {"records": records, "threshold": threshold, "site_rounding": step}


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
        values = rng.permutation(np.sort(record[0]))
        result[s, 0] = np.array([values, block, np.arange(n), np.ones(n)])
    return result


def largest_by_block(records: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The largest peak of each block, (site, block), or the threshold where it has none."""
    table, site = joined(records)
    largest = threshold.copy()
    np.fmax.at(largest, (site, table[1].astype(int)), table[0])
    return largest


def counts(data: Arrays, membership: np.ndarray, whole: bool = False) -> np.ndarray:
    """The clusters at each site in each group, or all the exceedances in them if `whole`."""
    table, starts = joined_records(data["records"])
    amount = table[3] if whole else np.ones(table.shape[1])
    return sums_by_block(amount, table[1], starts, membership.shape[1]) @ membership.T


def checksums(data: Arrays) -> dict[str, np.ndarray]:
    """The checksum of each site's exceedances, thresholds and shares."""
    table, starts = joined_records(data["records"])
    sums = sums_by_block(table[0], table[1], starts, data["share"].shape[1])
    return {"checksum": series_checksum(np.hstack([sums, data["threshold"], data["share"]]))}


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
            share[seasonal] = np.minimum(
                count[seasonal] / full, np.bincount(self.host, None, full.shape[1])
            )
        return {name: found[name] for name in COVERAGE} | {
            "share": share,
            "site_years": share.sum(axis=1) / self.per_year,
            "site_rate_bias": self._rate_bias(data["records"], found["season"], found["years"]),
        }

    def _rate_bias(self, records: np.ndarray, season: np.ndarray, years: np.ndarray) -> np.ndarray:
        """The pooled rate over the sum of the rates of the months, each over its own years."""
        table, site = joined(records)
        month = self.month[self._position(table[2].astype(self.step.dtype))]
        counts = np.bincount(12 * site + month, minlength=years.size).reshape(years.shape) * season
        with np.errstate(all="ignore"):
            pooled = counts.sum(axis=1) * season.sum(axis=1) / (years * season).sum(axis=1)
            return pooled / (counts / np.maximum(years, 1)).sum(axis=1)

    def _position(self, step: np.ndarray) -> np.ndarray:
        unbroken = self.step.dtype.kind == "i" and (np.diff(self.step) == 1).all()
        if unbroken:
            return step - self.step[0]
        return np.searchsorted(self.step, step)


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
    shape = [1 if k in axes else size for k, size in enumerate(values.shape)]
    together = np.moveaxis(values, axes, tuple(range(1, len(axes) + 1)))
    sample = together.reshape(len(run) * count, *together.shape[1 + len(axes) :])
    sample = sample[tuple(None if k in axes else slice(None) for k in range(len(shape)))]
    return sample, np.repeat(run, count)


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
    return pooled | {
        k: v.max(names) if k in _BY_MAXIMUM else v.mean(names) for k, v in each.items()
    }


def _merged(data: Arrays, count: int) -> dict[str, np.ndarray]:
    records = data["records"].ravel()
    lengths = [each.shape[1] for each in records]
    table = np.concatenate(list(records), axis=1)
    member = np.arange(len(records)) % count
    member = np.repeat(member, lengths)
    table[1], table[2] = table[1] * count + member, table[2] + _STEPS_APART * member
    return {"records": split_records(table, np.r_[0, np.cumsum(lengths)][::count])[:, None]}
