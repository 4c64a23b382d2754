"""What the fit itself found: no plain estimate, or values outside its support."""

import numpy as np

from dxtreme.doubts import Doubt
from dxtreme.kernels import status
from dxtreme.margins.checks.maps import SiteMaps
from dxtreme.margins.site_status import FOR_THRESHOLDS, count_statuses, status_note


def irregular_status(maps: SiteMaps) -> list[Doubt]:
    """Sites that have data and no plain estimate."""
    counts = count_statuses(maps.dataset["status"])
    if set(counts) == {status.NO_DATA} and maps.share < 1:  # A part of a map may well be all sea.
        return []
    if not (note := status_note(counts, FOR_THRESHOLDS if maps.uses_thresholds else {})):
        return []
    if set(counts) == {status.NO_DATA}:
        return [Doubt("no_data", note)]
    cures = {
        status.TOO_FEW: "A lower threshold gives more exceedances."
        if maps.uses_thresholds
        else "A lower min_n= fits shorter records.",
        status.PENALISED: "A fixed shape= needs no prior.",
    }
    advice = " ".join(cure for code, cure in cures.items() if code in counts)
    flagged = ~np.isin(maps["status"], (status.OK, status.NO_DATA))
    return [Doubt("site_status", note, advice, maps.sites(flagged, "site_status"))]


def own_values_outside(maps: SiteMaps) -> list[Doubt]:
    """Sites whose L-moment fit calls some of their own maxima impossible."""
    if maps.spec.estimation != "lmoments":  # A likelihood keeps its values inside.
        return []
    sites = maps.sites(maps["n_outside"] > 0, "outside_support")
    cure = 'A fit with method="mle" keeps them inside.'
    return [
        Doubt(doubt.code, doubt.finding, f"{doubt.advice} {cure}", sites)
        for doubt in outside_support(int(maps["n_outside"].sum()))
    ]


def outside_support(count: int) -> list[Doubt]:
    """A doubt that counts the maxima outside their fitted support, if there are any."""
    finding = f"{count:,} maxima lie outside the support of their fitted margin."
    advice = "On the Frechet scale they take the place of their site's most extreme rank."
    return [Doubt("outside_support", finding, advice)] if count else []
