"""What to distrust in a fit of a max-stable model.

The checks that need data read only an `Excerpt` of the pairs, so their cost has a bound.
"""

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
from dxtreme.maxstable.diagnostics.coefficients import madogram_theta, theta_madogram, tie_doubts
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
)
from dxtreme.maxstable.fitting.data import Field
from dxtreme.maxstable.models import (
    heights_for,
    scalars_at,
    theta_of,
)
from dxtreme.parallel.plan import Plan

# Ranks of fewer maxima than this make independent sites look dependent.
_MIN_RANKED = 15
# Persistence raises a doubt if it makes the standard errors too small by more than this factor.
_MAX_ERROR_GROWTH = 1.25
# The most regions in an excerpt, and the fewest sites that it takes from each.
_MAX_REGIONS = 24
_MIN_PER_REGION = 6
# A gap between the fitted and the empirical extremal coefficient matters beyond this size.
_MIN_GAP = 0.08
# Estimating the margins alone opens a gap of up to this, divided by the size of their sample.
_MARGIN_BIAS = 1.0
# The significance level of each check.
_LEVEL = 0.01
# A grid is in doubt if a tenth of its cells has over this share of the pairs.
_MAX_CROWDING = 0.4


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
        request = field.request
        sites = plan.sites
        region, _ = request.region_numbers()
        share = plan.neighbours * (1 if field.site_weight is None else field.site_weight)
        regions = some_sites(np.bincount(region[share > 0]), _MAX_REGIONS)
        count = max(excerpt_size(len(request.blocks)) // max(len(regions), 1), _MIN_PER_REGION)
        distances = sites.coincident, plan.reach
        by_region = []
        for k in regions:
            own_share = share * (region == k)
            chosen = some_sites(own_share, count)
            by_region.append(some_pairs(sites.points, np.flatnonzero(own_share), chosen, distances))
        pairs = SitePairs(*map(np.concatenate, zip(*by_region, strict=True)))
        numbers, rows = np.unique([pairs.first, pairs.second], return_inverse=True)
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
    doubts = [*search_doubts(fit.variables), *_persistence_doubts(fit)]
    if field and plan:
        doubts += _crowding_doubts(field, plan)
        doubts += data_doubts(fit, field, plan)
    return doubts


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
    found_again = maxstable_doubts(whole)  # These checks are run on the region instead.
    kept = []
    for doubt in whole.own_doubts:
        concerns_region = doubt.sites is None or (doubt.sites.variable & inside).any()
        if concerns_region and doubt not in found_again:
            kept.append(doubt)
    return (*kept, *maxstable_doubts(part))


def data_doubts(fit: PairwiseEstimate, field: Field, plan: Plan) -> list[Doubt]:
    """What an excerpt of the pairs shows about the record, and about the model."""
    excerpt = Excerpt.of(field, plan)
    if not len(excerpt.region):
        return []
    doubts = []
    if not field.margins:
        doubts += _record_doubts(excerpt, ranked=field.request.margins == "ranks")
    # Heavy ties bias the empirical coefficients too, so those cannot judge the model.
    if ties := tie_doubts(field):
        return [*doubts, *ties]
    if worst := _departures(fit, excerpt, plan):
        doubts.append(_misfit_doubt(worst, field))
    return [*doubts, *_fading_doubts(excerpt)]


def _record_doubts(excerpt: Excerpt, ranked: bool) -> list[Doubt]:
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


def _departures(fit: PairwiseEstimate, excerpt: Excerpt, plan: Plan) -> list[Departure]:
    """The worst misfit of each region, if it is large and beyond its sampling error."""
    expected = theta_madogram(_fitted_coefficients(fit, excerpt, plan).astype(np.float32))
    residual = 0.5 * np.abs(excerpt.uniform[0] - excerpt.uniform[1]) - expected
    present = ~np.isnan(residual)
    member = _classes(excerpt)
    by_pair = present, np.where(present, residual, 0), np.where(present, expected, 0)
    by_class = np.array([member @ values for values in by_pair])
    # Each of these runs along (class, year), since years are taken as the independent units.
    n, residual_sums, expected_sums = year_sums(by_class, excerpt.year)
    mean_residual, pvalue = mean_and_pvalue(residual_sums, n)
    with np.errstate(all="ignore"):
        mean_expected = expected_sums.sum(axis=1) / n.sum(axis=1)
        empirical = madogram_theta(mean_expected + mean_residual)
        fitted = madogram_theta(mean_expected)
        gap = np.abs(empirical - fitted)
        n_pairs = member @ present.any(axis=1)
        bias = _MARGIN_BIAS * excerpt.n_groups * n_pairs / n.sum(axis=1)
    departing = np.flatnonzero((gap > _MIN_GAP + bias) & (pvalue < _LEVEL / len(member)))
    worst = {}
    for k in departing[np.argsort(gap[departing])]:  # A region's largest gap comes last, and stays.
        in_class = member[k] > 0
        region = int(excerpt.region[in_class][0])
        distance = float(excerpt.pairs.distance[in_class].mean())
        worst[region] = Departure(region, distance, min(float(empirical[k]), 2.0), float(fitted[k]))
    return [worst[region] for region in sorted(worst)]


def _classes(excerpt: Excerpt) -> np.ndarray:
    """1 where a pair belongs to a class of distance within its region, (class, pair)."""
    rows = []
    for region in np.unique(excerpt.region):
        own = excerpt.region == region
        number = np.full(len(excerpt.region), -1)
        number[own] = distance_classes(excerpt.pairs.distance[own])
        rows += [number == k for k in range(number.max() + 1)]
    return np.array(rows, np.float32)


def _fitted_coefficients(fit: PairwiseEstimate, excerpt: Excerpt, plan: Plan) -> np.ndarray:
    """The fitted extremal coefficients along (pair, time), or (pair, 1) without formulas.

    They are NaN where the fit has no estimate.
    """
    first = excerpt.pairs.first
    second = excerpt.pairs.second
    variables = fit.variables.variables
    codes = variables["status"]
    # A local fit has an estimate at every site, and others have one for each region.
    is_local = codes.dims not in ((), (REGION,))
    estimate_of_pair = first if is_local else excerpt.region
    parameters = {}
    for p in fit.parameters:
        values = variables[p.variable].transpose(*codes.dims, ...).values
        values = values.reshape(codes.size, -1)[estimate_of_pair]
        if p.design:
            values = p.domain.inverse(values @ p.design.fitted_matrix.T)
        parameters[p.name] = values
    east, north = offsets(plan.sites.points[first], plan.sites.points[second])
    height = heights_for(fit.model, plan.sites)
    up = height[second] - height[first]
    offset = Offset(east[:, None], north[:, None], up[:, None])
    theta = theta_of(fit.model, *scalars_at(fit.model, parameters, offset))
    is_fitted = codes.values.ravel()[estimate_of_pair] == status.OK
    return np.where(is_fitted[:, None], theta, np.nan)


def _misfit_doubt(departures: list[Departure], field: Field) -> Doubt:
    """One doubt for all regions whose fit departs from the data. It describes the worst."""
    sites = field.request.sites
    worst = max(departures, key=lambda each: abs(each.empirical - each.fitted))
    apart = f"{worst.distance:.3g} {sites.units}".rstrip()
    verb = "overstates" if worst.fitted < worst.empirical else "understates"
    opening = "The fitted dependence departs from the empirical one"
    detail = (
        f"at a distance of about {apart} the fitted extremal coefficient is {worst.fitted:.2f} and "
        f"that of the data {worst.empirical:.2f}. The fit {verb} joint risk there."
    )
    advice = (
        "Free the parameters that are fixed, try another family, or shorten max_distance= to the "
        "distances that matter. The fit's validate() shows every distance."
    )
    advises = ["model", "validate", "max_distance"]
    region_of_site, labels = field.request.region_numbers()
    if labels is None:
        return Doubt("dependence_misfit", f"{opening}: {detail}", advice, advises=advises)
    regions = [each.region for each in departures]
    named = ", ".join(map(str, labels[regions][:8]))
    finding = (
        f"{opening} in {len(regions)} of {len(labels)} regions ({named}). "
        f"In region {labels[worst.region]}, {detail}"
    )
    flagged = (np.isin(region_of_site, regions) & field.usable).reshape(sites.shape)
    concerned = xr.DataArray(flagged, sites.coords_of(field.maxima), sites.dims)
    return Doubt("dependence_misfit", finding, advice, concerned, advises=advises)


def _fading_doubts(excerpt: Excerpt) -> list[Doubt]:
    """A doubt if the dependence of near neighbours is weaker among their largest maxima."""
    first, second = excerpt.neighbours
    check = fading_of_pairs(first, second, excerpt.year, excerpt.n_groups)
    if not check.found:
        return []
    finding = (
        "Dependence fades in the tail: the extremal coefficient of near neighbours rises from "
        f"{check.middle:.2f} at the median of the maxima to {min(check.tail, 2):.2f} at their top "
        "tenth. A max-stable model then overstates the joint risk of rare events."
    )
    advice = "Use longer blocks, or fit the conditional model to the daily values."
    return [Doubt("dependence_fades", finding, advice, advises=["fit_conditional"])]


def _persistence_doubts(fit: PairwiseEstimate) -> list[Doubt]:
    """A doubt where standard errors take blocks as independent that are not."""
    year = fit.blocks.start // 12
    one_block_a_year = len(set(year)) == len(year)
    if one_block_a_year or not fit.spec.stderr or "influence" not in fit.variables:
        return []
    growth = _error_growth(fit.variables["influence"].values, year)
    if not growth > _MAX_ERROR_GROWTH:
        return []
    finding = (
        "Anomalies persist from one block of a year to the next, and the standard errors take the "
        f"blocks as independent. They are too small, by a factor of up to {growth:.1f}."
    )
    advice = "Take intervals from the bootstrap, which resamples whole years."
    return [Doubt("persistent_blocks", finding, advice, advises=["bootstrap"])]


def _error_growth(influence: np.ndarray, year: np.ndarray) -> float:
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
    is_significant = ndtr(-score) < _LEVEL / max(len(moves), 1)
    return float(np.sqrt(growth[is_significant].max(initial=1)))


def _crowding_doubts(field: Field, plan: Plan) -> list[Doubt]:
    """A doubt where a few cells of an unweighted grid hold many of the pairs."""
    if field.site_weight is not None or plan.sites.metric != "sphere" or len(plan.sites.dims) != 2:
        return []
    counts = np.sort(plan.neighbours[plan.neighbours > 0])
    top_tenth = counts[len(counts) - len(counts) // 10 :]
    share = top_tenth.sum() / max(counts.sum(), 1)
    if share <= _MAX_CROWDING:
        return []
    finding = (
        f"A tenth of the cells has {share:.0%} of the pairs, as happens toward a pole, and "
        "decides the estimate."
    )
    return [Doubt("uneven_pairs", finding, "Pass weights='area'.", advises=["weights"])]
