"""What the fit itself found: sites without a plain estimate, and values outside the support."""

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import SiteMaps
from dxtreme.margins.spec import Advice

_EXPLANATIONS = {
    status.TOO_FEW: "too few values, NaN",
    status.CONSTANT: "all values equal, NaN",
    status.PENALISED: (
        "the likelihood has no maximum, so a prior holds the shape, and return levels lean on it"
    ),
    status.NOT_CONVERGED: "infinite values, or no maximum was found, NaN",
    status.IMPOSSIBLE: "a value without a logarithm, or an interval that is empty, NaN",
}
# Up to these shares of the sites and of the maxima, a fit only says so in its summary.
_FEW_PENALISED = 0.05
_FEW_OUTSIDE = 0.004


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
    if faults:
        return f"Of {total:,} fits: {'; '.join(faults)}. See .status."
    return None


def irregular_status(maps: SiteMaps) -> list[Doubt]:
    """Sites that have data and no plain estimate."""
    counts = count_statuses(maps.dataset["status"])
    if set(counts) == {status.NO_DATA} and maps.share < 1:  # A part of a map may well be all sea.
        return []
    if _has_few_penalised(counts):
        counts[status.OK] += counts.pop(status.PENALISED)
    sample = maps.spec.sample
    note = status_note(counts, {status.TOO_FEW: sample.too_few})
    if not note:
        return []
    if set(counts) == {status.NO_DATA}:
        return [Doubt("no_data", note)]
    cures = []
    if status.TOO_FEW in counts:
        cures.append(sample.if_too_few)
    if status.PENALISED in counts:
        cures.append(Advice("A fixed shape= needs no prior.", ("shape",)))
    advice = " ".join(cure.text for cure in cures)
    advises = [".status", *(name for cure in cures for name in cure.advises)]
    flagged = np.isin(maps["status"], list(set(counts) - {status.OK, status.NO_DATA}))
    return [Doubt("site_status", note, advice, maps.sites(flagged, "site_status"), advises)]


def _has_few_penalised(counts: dict[int, int]) -> bool:
    """Whether a prior holds the shape at no more sites than is usual on a map of short records.

    Their limits allow for the prior, and other checks name any whose levels are absurd.
    """
    return 0 < counts.get(status.PENALISED, 0) <= _FEW_PENALISED * counts.get(status.OK, 0)


def own_values_outside(maps: SiteMaps) -> list[Doubt]:
    """Sites whose fit by moments or L-moments calls some of their own maxima impossible."""
    if maps.spec.estimation not in ("lmoments", "moments"):  # A likelihood keeps them inside.
        return []
    sites = maps.sites(maps["n_outside"] > 0, "outside_support")
    cure = 'A fit with method="mle" keeps them inside.'
    return [
        Doubt(doubt.code, doubt.finding, f"{doubt.advice} {cure}", sites, advises=["method"])
        for doubt in outside_support(int(maps["n_outside"].sum()), int(maps["n"].sum()))
    ]


def outside_support(count: int, n_maxima: int) -> list[Doubt]:
    """A doubt that counts the maxima outside their fitted support, if they are more than a few."""
    finding = f"{count:,} maxima lie outside the support of their fitted margin."
    advice = "On the Frechet scale they take the place of their site's most extreme rank."
    if count > _FEW_OUTSIDE * n_maxima:
        return [Doubt("outside_support", finding, advice)]
    return []
