"""What to distrust in a fit of a max-stable model."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import ndtr

from dxtreme.data.space.sites import Offset, offsets
from dxtreme.data.time.blocks import group_members
from dxtreme.doubts import Doubt
from dxtreme.empirical.checks import (
    MIN_YEARS_OF_RECORD,
    common_trend,
    fading_of_pairs,
    short_record,
    typical_years,
)
from dxtreme.empirical.sampling import (
    SitePairs,
    distance_classes,
    excerpt_size,
    mean_and_pvalue,
    some_pairs,
    some_sites,
    year_sums,
)
from dxtreme.errors import InputError
from dxtreme.inference.optimisation.tabulation import REGION, search_doubts
from dxtreme.kernels import status
from dxtreme.maxstable.diagnostics.coefficients import madogram_theta, tie_doubts
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
)
from dxtreme.maxstable.fitting.data import Field
from dxtreme.maxstable.models import (
    scalars_at,
    theta_of,
)
from dxtreme.parallel.plan import Plan

# Ranks of fewer maxima than this make independent sites look dependent.
_MIN_RANKED = 15
_MAX_ERROR_GROWTH = 1.25


_MAX_REGIONS, _MIN_PER_REGION = 24, 6


# A gap in the extremal coefficient matters beyond the first number. Estimated margins alone open
# one of up to the second, divided by the number of values from which each was estimated.
_MIN_GAP, _MARGIN_BIAS = 0.08, 1.0


_LEVEL = 0.01


@dataclass(frozen=True)
class Excerpt:
    """A sample of a fit's pairs, which does not depend on how the data is chunked."""

    pairs: SitePairs
    #: The number of each pair's region.
    region: np.ndarray
    #: The values of the pairs on the uniform scale, (2, pair, time).
    uniform: np.ndarray
    year: np.ndarray
    #: How many months or seasons have margins of their own.
    n_groups: int

    @classmethod
    def of(cls, field: Field, plan: Plan) -> Self:
        """Sample the pairs of sites chosen in proportion to their weight times their neighbours."""
        request, sites = field.request, plan.sites
        region = request.region_numbers()[0]
        share = plan.neighbours * (1 if field.site_weight is None else field.site_weight)
        regions = some_sites(np.bincount(region[share > 0]), _MAX_REGIONS)
        count = max(excerpt_size(len(request.blocks)) // max(len(regions), 1), _MIN_PER_REGION)
        found = []
        for k in regions:
            own = share * (region == k)
            chosen, limits = some_sites(own, count), (sites.coincident, plan.reach)
            found.append(some_pairs(sites.points, np.flatnonzero(own), chosen, limits))
        pairs = SitePairs(*map(np.concatenate, zip(*found, strict=True)))
        numbers, rows = np.unique(pairs[:2], return_inverse=True)
        # Single precision is ample for a check, and its exponential is several times faster.
        log_z = sites.series(field.log_z, numbers).astype(np.float32).clip(-50)
        uniform = np.exp(-np.exp(-log_z))[rows.reshape(2, -1)]
        by = None if request.margins == "frechet" else request.by
        n_groups = len(group_members(request.blocks.month, by))
        return cls(pairs, region[pairs.first], uniform, request.blocks.start // 12, n_groups)

    @property
    def neighbours(self) -> np.ndarray:
        """The values of each chosen site and of its nearest neighbour, (2, site, time)."""
        return self.uniform[:, self.pairs.nearest].astype(float)


class Departure(NamedTuple):
    """The class of distances at which a region's fit is furthest from the F-madogram."""

    region: int
    distance: float
    empirical: float
    fitted: float


def maxstable_doubts(
    fit: PairwiseEstimate, field: Field | None = None, plan: Plan | None = None
) -> list[Doubt]:
    """The doubts of a `MaxStableFit`, besides those of its margins and of its field.

    `field` and `plan` are given when the fit is made. A fit from a store of format 1, or one
    region of a fit, is checked without them.
    """
    found = [*search_doubts(fit.variables), *_persistent(fit)]
    return (
        [*found, *_lopsided(field, plan), *data_doubts(fit, field, plan)]
        if field and plan
        else found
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


def data_doubts(fit: PairwiseEstimate, field: Field, plan: Plan) -> list[Doubt]:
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


def departures(fit: PairwiseEstimate, excerpt: Excerpt, plan: Plan) -> list[Departure]:
    """The worst misfit of each region, if it is large and beyond its sampling error."""
    theta = _fitted_coefficients(fit, excerpt, plan).astype(np.float32)
    expected = (theta - 1) / (2 * theta + 2)
    residual = 0.5 * np.abs(excerpt.uniform[0] - excerpt.uniform[1]) - expected
    present = ~np.isnan(residual)
    terms = present, np.where(present, residual, 0), np.where(present, expected, 0)
    member = _classes(excerpt)
    n, residuals, fitted = year_sums(np.array([member @ x for x in terms]), excerpt.year)
    gap, pvalue = mean_and_pvalue(residuals, n)
    with np.errstate(all="ignore"):
        mean = fitted.sum(axis=1) / n.sum(axis=1)
        empirical, model = madogram_theta(mean + gap), madogram_theta(mean)
        size = np.abs(empirical - model)
        bias = _MARGIN_BIAS * excerpt.n_groups * (member @ present.any(axis=1)) / n.sum(axis=1)
    departs = np.flatnonzero((size > _MIN_GAP + bias) & (pvalue < _LEVEL / len(member)))
    worst = {}
    for k in departs[np.argsort(size[departs])]:
        own = member[k] > 0
        region, distance = int(excerpt.region[own][0]), float(excerpt.pairs.distance[own].mean())
        worst[region] = Departure(region, distance, min(float(empirical[k]), 2.0), float(model[k]))
    return [worst[region] for region in sorted(worst)]


def _classes(excerpt: Excerpt) -> np.ndarray:
    """1 where a pair belongs to a class of distance within its region, (class, pair)."""
    rows = []
    for region in np.unique(excerpt.region):
        own, number = excerpt.region == region, np.full(len(excerpt.region), -1)
        number[own] = distance_classes(excerpt.pairs.distance[own])
        rows += [number == k for k in range(number.max() + 1)]
    return np.array(rows, np.float32)


def _fitted_coefficients(fit: PairwiseEstimate, excerpt: Excerpt, plan: Plan) -> np.ndarray:
    """The fitted extremal coefficients along (pair, time), or (pair, 1) without formulas.

    They are NaN where the fit has no estimate.
    """
    (first, second, *_), sites, model = excerpt.pairs, plan.sites, fit.model
    variables = fit.variables.variables
    dims = variables["status"].dims
    # A local fit has an estimate at every site, and others have one for each region.
    own = first if dims and dims != (REGION,) else excerpt.region
    natural = {}
    for p in fit.parameters:
        values = variables[p.variable].transpose(*dims, ...).values
        values = values.reshape(variables["status"].size, -1)[own]
        natural[p.name] = (
            p.domain.inverse(values @ p.design.fitted_matrix.T) if p.design else values
        )
    height = sites.elevations(False) if model.elevation != 0 else np.zeros(len(sites))
    parts = *offsets(sites.points[first], sites.points[second]), height[second] - height[first]
    theta = theta_of(model, *scalars_at(model, natural, Offset(*(x[:, None] for x in parts))))
    return np.where(variables["status"].values.ravel()[own, None] == status.OK, theta, np.nan)


def persistence(influence: np.ndarray, year: np.ndarray) -> float:
    """By what factor standard errors grow if years, and not blocks, are the independent units.

    `influence` is (..., block, coefficient). The result is 1 unless the growth is beyond chance.
    """
    moves = np.nan_to_num(np.moveaxis(influence, -2, -1).reshape(-1, len(year)))
    sums, squares, fourths = year_sums(np.array([moves, moves**2, moves**4]), year)
    with np.errstate(all="ignore"):
        growth = (sums**2).sum(axis=1) / squares.sum(axis=1)
        # If blocks are independent, the products of those of one year have mean 0 and this error.
        error = np.sqrt(2 * (squares**2 - fourths).sum(axis=1)) / squares.sum(axis=1)
        # The growth is then nearly a scaled chi-square, whose cube root is nearly normal.
        score = (np.cbrt(growth) - 1 + error**2 / 9) / (error / 3)
    return float(np.sqrt(growth[ndtr(-score) < _LEVEL / max(len(moves), 1)].max(initial=1)))
