"""The exceedances of all members of an ensemble over one threshold, as one record."""

import functools
import math
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.maxima import split_like
from dxtreme.data.ragged import split_records
from dxtreme.data.time.members import Sizes, count_members
from dxtreme.errors import InputError
from dxtreme.margins.ensembles.pooling import with_members_in_time
from dxtreme.margins.sitewise import Arrays, map_sites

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
    maxima, each = pooled["maxima"], {k: v for k, v in found.items() if k not in _ALONG_TIME}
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
    table, member = np.concatenate(list(records), axis=1), np.arange(len(records)) % count
    member = np.repeat(member, lengths)
    table[1], table[2] = table[1] * count + member, table[2] + _STEPS_APART * member
    return {"records": split_records(table, np.r_[0, np.cumsum(lengths)][::count])[:, None]}
