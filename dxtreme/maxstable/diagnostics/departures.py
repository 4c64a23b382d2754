"""Setting a max-stable fit against an excerpt of its own data, at a cost that has a bound."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from dxtreme.data.space.sites import Offset, offsets
from dxtreme.data.time.blocks import group_members
from dxtreme.empirical.excerpt import (
    SitePairs,
    distance_classes,
    excerpt_size,
    some_pairs,
    some_sites,
)
from dxtreme.empirical.years import mean_and_pvalue, year_sums
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.kernels import status
from dxtreme.maxstable.diagnostics.coefficients import madogram_theta
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
)
from dxtreme.maxstable.fitting.field import Field
from dxtreme.maxstable.models.base import (
    scalars_at,
    theta_of,
)
from dxtreme.parallel.plan import Plan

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
