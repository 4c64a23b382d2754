"""Each site's exceedances on their way to a fit, as plain arrays.

A site's record is a table with a column for each exceedance, in the order of time. Its rows are
the value, the block and the step, and after declustering the size of the cluster.
"""

import numpy as np
from scipy.special import pdtr

from dxtreme.data.checksum import series_checksum
from dxtreme.data.ragged import joined_records, split_records
from dxtreme.data.rounding import (
    MAX_DISTINCT,
    PACKING_NOISE,
    exceeds,
    midway_thresholds,
    spread_over_steps,
)
from dxtreme.kernels.margins.thresholds import cluster_peaks, may_be_rounded, sums_by_block
from dxtreme.margins.sitewise import Arrays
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
    (table, site), threshold = joined(data["records"]), data["threshold"]
    counts = np.bincount(site, minlength=len(threshold))
    present = np.arange(counts.max(initial=1)) < counts[:, None]
    values, block = np.full(present.shape, np.nan), np.zeros(present.shape, np.intp)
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
    table, site = table[:, kept], site[kept]
    tied = step[site] > 0
    base, size = threshold[site[tied], table[1, tied].astype(int)], step[site[tied]]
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
        n, rng = record.shape[1], np.random.default_rng(0)
        cumulative = pdtr(np.arange(2 * n + 10), max(n, 1) / n_blocks)
        counts = np.searchsorted(cumulative, (np.arange(n_blocks) + 0.5) / n_blocks)
        ends = np.cumsum(rng.permutation(counts)) * n / counts.sum()
        block = np.searchsorted(ends, np.arange(n) + 0.5)
        values = rng.permutation(np.sort(record[0]))
        result[s, 0] = np.array([values, block, np.arange(n), np.ones(n)])
    return result


def largest_by_block(records: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """The largest peak of each block, (site, block), or the threshold where it has none."""
    (table, site), largest = joined(records), threshold.copy()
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
