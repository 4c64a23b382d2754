"""Telling users which sites have no plain estimate."""

import numpy as np
import xarray as xr

from dxtreme.kernels import status

_EXPLANATIONS = {
    status.TOO_FEW: "too few values, NaN",
    status.CONSTANT: "all values equal, NaN",
    status.PENALISED: (
        "the likelihood has no maximum, so a prior holds the shape, and return levels lean on it"
    ),
    status.NOT_CONVERGED: "infinite values, or no maximum was found, NaN",
}
FOR_THRESHOLDS = {
    status.TOO_FEW: "too few exceedances, or a quantile on the lowest value, as of dry days; NaN"
}


def count_statuses(codes: xr.DataArray) -> dict[int, int]:
    """How often each status occurs, leaving out those that do not."""
    counts = np.bincount(codes.values.ravel())
    return {code: int(count) for code, count in enumerate(counts) if count}


def tally(codes: xr.DataArray) -> str:
    """The number of sites with each status, as text such as "77 ok, 2 too_few"."""
    return ", ".join(f"{n:,} {status.MEANINGS[code]}" for code, n in count_statuses(codes).items())


def status_note(counts: dict[int, int], explained: dict[int, str]) -> str | None:
    """A warning about the statuses that users would not expect. Empty sites are expected."""
    if set(counts) == {status.NO_DATA}:
        return "No site has any data. Check the selection and the coverage of the blocks."
    explanations = _EXPLANATIONS | explained
    faults = [
        f"{counts[code]:,} {status.MEANINGS[code]} ({meaning})"
        for code, meaning in explanations.items()
        if code in counts
    ]
    total = sum(counts.values()) - counts.get(status.NO_DATA, 0)
    return f"Of {total:,} fits: {'; '.join(faults)}. See .status." if faults else None
