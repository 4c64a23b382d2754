"""What to distrust in a fit of a max-stable model."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.empirical.fading import fading_of_pairs
from dxtreme.empirical.records import MIN_YEARS_OF_RECORD, common_trend, short_record, typical_years
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.tabulation import REGION, search_doubts
from dxtreme.kernels import status
from dxtreme.margins.checks.statuses import count_statuses
from dxtreme.maxstable.diagnostics.coefficients import tie_doubts
from dxtreme.maxstable.diagnostics.departures import Departure, Excerpt, departures, persistence
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
)
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.local.windows import MIN_PAIRS
from dxtreme.parallel.plan import Plan

# Ranks of fewer maxima than this make independent sites look dependent.
_MIN_RANKED = 15
_MAX_ERROR_GROWTH = 1.25


def maxstable_doubts(
    fit: PairwiseEstimate, field: Field | None = None, plan: Plan | None = None
) -> list[Doubt]:
    """The doubts of a `MaxStableFit`, besides those of its margins and of its field.

    `field` and `plan` are given when the fit is made. A fit from a store of format 1, or one
    region of a fit, is checked without them.
    """
    found = [*search_doubts(fit.variables), *_persistent(fit)]
    return (
        [*found, *_lopsided(field, plan), *_of_data(fit, field, plan)] if field and plan else found
    )


def one_region(whole: PairwiseEstimate, region: Any) -> PairwiseEstimate:
    """The estimate of one region, with the doubts that concern it."""
    labels = whole[REGION].values.tolist() if REGION in whole.variables.dims else []
    if region not in labels:
        raise InputError(f"There is no region {region!r}. This fit has: {labels}.")
    part = whole.with_variables(whole.variables.sel({REGION: region}))
    return replace(part, checked=() if whole.is_replicate else _region_doubts(whole, part))


def _region_doubts(whole: PairwiseEstimate, part: PairwiseEstimate) -> tuple[Doubt, ...]:
    """The doubts of one region of a fit: its own, and those of the whole that concern it."""
    inside = whole.inputs["regions"].variable == part.variables[REGION].item()
    redone = maxstable_doubts(whole)
    kept = [
        doubt
        for doubt in whole.own_doubts
        if doubt not in redone and (doubt.sites is None or (doubt.sites.variable & inside).any())
    ]
    return (*kept, *maxstable_doubts(part))


def local_doubts(
    fit: PairwiseEstimate, field: Field | None = None, plan: Plan | None = None
) -> list[Doubt]:
    """The doubts of a `LocalFit`. The arguments are those of `maxstable_doubts`."""
    counts = count_statuses(fit["status"])
    faults = {
        f"have under {MIN_PAIRS} pairs (NaN; raise radius)": counts.get(status.TOO_FEW),
        "did not converge (NaN)": counts.get(status.NOT_CONVERGED),
        "ended on a bound": int(fit["on_bound"].any(COEFFICIENT).sum()),
    }
    found = "; ".join(f"{count:,} {fault}" for fault, count in faults.items() if count)
    total = fit["status"].size - counts.get(status.NO_DATA, 0)
    finding = f"Of {total:,} windows, {found}."
    windows = (
        [Doubt("windows", finding, "See .status and .on_bound.", advises=[".status", ".on_bound"])]
        if found
        else []
    )
    return [*windows, *(_of_data(fit, field, plan) if field and plan else [])]


def _of_data(fit: PairwiseEstimate, field: Field, plan: Plan) -> list[Doubt]:
    """What an excerpt of the pairs shows about the record, and about the model."""
    if not len((excerpt := Excerpt.of(field, plan)).region):
        return []
    found = [] if field.margins else _of_ranks(excerpt, field.request.margins == "ranks")
    # Heavy ties bias the empirical coefficients too, so those cannot judge the model.
    if ties := tie_doubts(field):
        return [*found, *ties]
    if worst := departures(fit, excerpt, plan):
        found.append(_departing(worst, field))
    return [*found, *_fading(excerpt)]


def _of_ranks(excerpt: Excerpt, ranked: bool) -> list[Doubt]:
    """The checks of the record that a marginal fit would otherwise make."""
    uniform = excerpt.neighbours[0]
    advice = (
        'Pass a marginal fit with a trend as margins=, such as fit_gev with location="1 + year".'
    )
    found = common_trend(uniform, excerpt.year, advice, advises=[("location", "1 + year")])
    present = ~np.isnan(uniform)
    years = typical_years(present, excerpt.year)
    together = np.median(present.sum(axis=1)) / excerpt.n_groups
    if ranked and (years < MIN_YEARS_OF_RECORD or together < _MIN_RANKED):
        found += short_record(years, "ranks are coarse and overstate weak dependence")
    return found


def _departing(found: list[Departure], field: Field) -> Doubt:
    sites, (numbers, labels) = field.request.sites, field.request.region_numbers()
    worst = max(found, key=lambda each: abs(each.empirical - each.fitted))
    apart = f"{worst.distance:.3g} {sites.units}".rstrip()
    finding = (
        f"at a distance of about {apart} the fitted extremal coefficient is {worst.fitted:.2f} and "
        f"that of the data {worst.empirical:.2f}. The fit "
        f"{'overstates' if worst.fitted < worst.empirical else 'understates'} joint risk there."
    )
    advice = (
        "Free the parameters that are fixed, try another family, or shorten max_distance= to the "
        "distances that matter. The fit's validate() shows every distance."
    )
    opening = "The fitted dependence departs from the empirical one"
    if labels is None:
        return Doubt(
            "dependence_misfit",
            f"{opening}: {finding}",
            advice,
            advises=["model", "validate", "max_distance"],
        )
    regions = [each.region for each in found]
    where = f"in {len(found)} of {len(labels)} regions ({', '.join(map(str, labels[regions][:8]))})"
    flagged = (np.isin(numbers, regions) & field.usable).reshape(sites.shape)
    concerned = xr.DataArray(flagged, sites.coords_of(field.maxima), sites.dims)
    finding = f"{opening} {where}. In region {labels[worst.region]}, {finding}"
    return Doubt(
        "dependence_misfit",
        finding,
        advice,
        concerned,
        advises=["model", "validate", "max_distance"],
    )


def _fading(excerpt: Excerpt) -> list[Doubt]:
    first, second = excerpt.neighbours
    check = fading_of_pairs(first, second, excerpt.year, excerpt.n_groups)
    finding = (
        "Dependence fades in the tail: the extremal coefficient of near neighbours rises from "
        f"{check.middle:.2f} at the median of the maxima to {min(check.tail, 2):.2f} at their top "
        "tenth. A max-stable model then overstates the joint risk of rare events."
    )
    advice = "Use longer blocks, or fit the conditional model to the daily values."
    return (
        [Doubt("dependence_fades", finding, advice, advises=["fit_conditional"])]
        if check.found
        else []
    )


def _persistent(fit: PairwiseEstimate) -> list[Doubt]:
    """A doubt where standard errors take blocks as independent that are not."""
    year = fit.blocks.start // 12
    if (
        not fit.settings["stderr"]
        or "influence" not in fit.variables
        or len(set(year)) == len(year)
    ):
        return []
    growth = persistence(fit.variables["influence"].values, year)
    finding = (
        "Anomalies persist from one block of a year to the next, and the standard errors take the "
        f"blocks as independent. They are too small, by a factor of up to {growth:.1f}."
    )
    advice = "Take intervals from the bootstrap, which resamples whole years."
    return (
        [Doubt("persistent_blocks", finding, advice, advises=["bootstrap"])]
        if growth > _MAX_ERROR_GROWTH
        else []
    )


def _lopsided(field: Field, plan: Plan) -> list[Doubt]:
    """A doubt where a few cells of an unweighted grid hold many of the pairs."""
    if field.site_weight is not None or plan.sites.metric != "sphere" or len(plan.sites.dims) != 2:
        return []
    counts = np.sort(plan.neighbours[plan.neighbours > 0])
    crowded = counts[len(counts) - len(counts) // 10 :].sum() / max(counts.sum(), 1)
    finding = (
        f"A tenth of the cells has {crowded:.0%} of the pairs, as happens toward a pole, and "
        "decides the estimate."
    )
    return (
        [Doubt("uneven_pairs", finding, "Pass weights='area'.", advises=["weights"])]
        if crowded > 0.4
        else []
    )
