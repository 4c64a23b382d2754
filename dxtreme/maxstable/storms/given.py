"""One storm's law at some sites, given its values at others.

A storm is described from an anchor site. For a model of Brown-Resnick type its coordinates are
log(z / z_anchor), which are Gaussian. For extremal-t they are (z / z_anchor) ** (1 / dof), which
follow Student's law, and stand for z = 0 where they are negative (Ribatet 2013).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import scipy  # It loads a subpackage on first use, and `stats` is slow to load.
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.special import chdtri, gammaln, log_ndtr, logsumexp, ndtri_exp

from dxtreme.data.selection import describe, locate
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.kernels.maxstable.multiscale import whole_fields
from dxtreme.kernels.maxstable.simulation import draw_fields
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.simulation import MAX_SITES
from dxtreme.maxstable.storms.dependence import check_size, gaussian_field, semivariograms
from dxtreme.maxstable.storms.drawing.tiling import key_of
from dxtreme.maxstable.storms.hierarchy import hierarchy
from dxtreme.maxstable.storms.landscape import Landscape

# Conditioning has left a site no freedom if its variance is this share of what it was.
_DETERMINED = 1e-6


class Remainder(NamedTuple):
    """The law of a storm's coordinates at further sites: mean + spread * root @ normal."""

    mean: np.ndarray
    root: np.ndarray
    #: For Student's law, spread is sqrt(squares / chi-square with `dof`). Otherwise dof is 0.
    squares: float
    dof: float
    #: The logarithm of the density of the coordinates that were given.
    log_density: float

    def spreads(self, uniform: np.ndarray) -> np.ndarray:
        """The random scale of Student's law at each uniform number, or 1 for a Gaussian law."""
        return np.sqrt(self.squares / chdtri(self.dof, uniform)) if self.dof else uniform**0


@dataclass(frozen=True)
class Spectral:
    """The storms of a model at the conditioning sites."""

    #: Their semivariogram, (site, site).
    gamma: np.ndarray
    #: The degrees of freedom of extremal-t, or 0.
    dof: float

    def coordinates(self, log_ratio: np.ndarray) -> np.ndarray:
        """A storm's coordinates, as the module defines them, from log(z / z_anchor)."""
        return np.exp(log_ratio / self.dof) if self.dof else log_ratio

    def log_ratio(self, coordinates: np.ndarray) -> np.ndarray:
        """The inverse of `coordinates`."""
        with np.errstate(divide="ignore"):
            return self.dof * np.log(np.maximum(coordinates, 0)) if self.dof else coordinates

    def moments(self, gamma: np.ndarray, anchor: int) -> tuple[np.ndarray, np.ndarray]:
        """Means at some sites, and covariances with the conditioning ones, from rows of `gamma`."""
        own, theirs = gamma[:, [anchor]], self.gamma[anchor]
        if self.dof:
            return 1 - own[:, 0], 1 - gamma - (1 - own) * (1 - theirs)
        return -own[:, 0], own + theirs - gamma

    def remainder(self, known: list[int], values: np.ndarray, rest: list[int]) -> Remainder:
        """The law at `rest`, given coordinates at `known`, whose first is the anchor."""
        order, k = [*known[1:], *rest], len(known) - 1
        mean, covariance = self.moments(self.gamma[order], known[0])
        root = _root(covariance[:, order])
        scores = (
            solve_triangular(root[:k, :k], values[1:] - mean[:k], lower=True) if k else mean[:0]
        )
        squares, log_root = scores @ scores, np.log(root.diagonal()[:k]).sum()
        log_density = -0.5 * (squares + k * np.log(2 * np.pi)) - log_root
        if dof := self.dof and self.dof + 1 + k:
            log_density = gammaln(dof / 2) - gammaln((dof - k) / 2) - 0.5 * k * np.log(np.pi)
            log_density -= log_root + 0.5 * dof * np.log1p(squares)
        shifted = mean[k:] + root[k:, :k] @ scores
        return Remainder(shifted, root[k:, k:], 1 + squares, dof, log_density)

    def extended(
        self, gamma: np.ndarray, field: np.ndarray, anchor: int, values: np.ndarray, uniform: float
    ) -> np.ndarray:
        """A storm's log ratios at all sites, by kriging from its coordinates at the first ones.

        `gamma` is from all sites to those, and `field` is one draw of the model's Gaussian field.
        """
        others = [k for k in range(len(values)) if k != anchor]
        mean, covariance = self.moments(gamma, anchor)
        law = self.remainder([anchor, *others], values[[anchor, *others]], [])
        free = law.spreads(np.asarray(uniform)) * (
            field - field[anchor] * (mean if self.dof else 1)
        )
        misfit = (values - (mean + free)[: len(values)])[others]
        weights = np.linalg.solve(covariance[np.ix_(others, others)], misfit)
        return self.log_ratio(mean + free + covariance[:, others] @ weights)


def below(law: Remainder, limits: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws that stay under the limits, and the logarithms of their weights (Genz 1992).

    The mean weight is the chance of staying under. `uniform` is (1 + site, draw).
    """
    spread, noise = law.spreads(uniform[0]), np.zeros((len(limits), uniform.shape[1]))
    room, log_weight = (limits - law.mean)[:, None] / spread, np.zeros(uniform.shape[1])
    for k, row in enumerate(law.root):
        log_chance = log_ndtr((room[k] - row[:k] @ noise[:k]) / row[k])
        noise[k] = ndtri_exp(log_chance + np.log(uniform[1 + k]))
        log_weight += log_chance
    return law.mean[:, None] + spread * (law.root @ noise), log_weight


def _root(covariance: np.ndarray) -> np.ndarray:
    try:
        root = np.linalg.cholesky(covariance)
        if (root.diagonal() ** 2 > _DETERMINED * covariance.diagonal()).all():
            return root
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        "In this model the values at some of these sites fix those at the others, as when two are "
        "in one place, or a Smith storm is given at over three. Give fewer, or use a rougher model."
    )


Block = frozenset[int]
# The points that estimate a chance of staying under the other maxima, and that propose a draw.
_POINTS, _PROPOSALS = 256, 512
# The sweeps of the Gibbs sampler before the first partition, and between two.
_WARMUP, _THIN = 30, 3


@dataclass
class Scenarios:
    """The distribution of the storms that caused the given maxima."""

    spectral: Spectral
    log_z: np.ndarray
    rng: np.random.Generator
    _weights: dict[Block, float] = field(default_factory=lambda: {frozenset(): 0.0})

    def __post_init__(self) -> None:
        # One set of points for all blocks, so that the sampler has one fixed target.
        points = scipy.stats.qmc.Sobol(len(self.log_z) + 1, rng=self.rng).random(_POINTS).T
        self._points = points.clip(1e-12, 1 - 1e-12)

    def partitions(self, n: int) -> list[list[Block]]:
        """Draw `n` groupings of the sites by storm, with the Gibbs sampler of Dombry et al.

        Each step moves one site from its block to another.
        """
        blocks, kept = [frozenset([k]) for k in range(len(self.log_z))], []
        for sweep in range(_WARMUP + _THIN * n):
            for site in range(len(self.log_z)):
                others = [*filter(None, (block - {site} for block in blocks)), frozenset()]
                gains = [self._weight(block | {site}) - self._weight(block) for block in others]
                chosen = np.argmax(gains + self.rng.gumbel(size=len(gains)))
                others[chosen] |= {site}
                blocks = list(filter(None, others))
            if sweep >= _WARMUP and (sweep - _WARMUP) % _THIN == 0:
                kept.append(blocks)
        return kept

    def storm(self, block: Block) -> tuple[int, np.ndarray]:
        """Draw the storm of one block of sites, and return its anchor and its coordinates.

        It equals the maxima at the block's sites, and stays under those at all the others.
        """
        known, rest, values, law = self._law(block)
        uniform = self.rng.random((len(rest) + 1, _PROPOSALS)).clip(1e-300)
        draws, log_weight = below(law, values[rest], uniform)
        values[rest] = draws[:, np.argmax(log_weight + self.rng.gumbel(size=_PROPOSALS))]
        return known[0], values

    def _law(self, block: Block) -> tuple[list[int], list[int], np.ndarray, Remainder]:
        known = sorted(block)
        values = self.spectral.coordinates(self.log_z - self.log_z[known[0]])
        # The sites most likely to be passed come first, which steadies the weights.
        order = np.argsort(self.spectral.gamma[known].min(axis=0) + self.log_z)
        rest = [k for k in order.tolist() if k not in block]
        return known, rest, values, self.spectral.remainder(known, values[known], rest)

    def _weight(self, block: Block) -> float:
        """log of a block's intensity times its chance of staying under the other maxima.

        The factor 1 / z of every site is left out, since all partitions have it.
        """
        if block not in self._weights:
            known, rest, values, law = self._law(block)
            chance = logsumexp(below(law, values[rest], self._points)[1]) - np.log(_POINTS)
            dof = self.spectral.dof
            jacobian = np.log(values[known[1:]] / dof).sum() if dof else 0.0
            self._weights[block] = law.log_density + jacobian - self.log_z[known[0]] + chance
        return self._weights[block]


# One storm can be given at so many sites, and maxima at so many.
_MAX_GIVEN, _MAX_MAXIMA = 1000, 60
# Up to so many sites, a storm's Gaussian field comes from one dense factorisation.
_DENSE_SITES = 2500
_FORMS = "a DataArray over the sites with NaN where unknown, or a list of (site, value) pairs"


@dataclass(frozen=True)
class Conditions:
    """The sites of a fit with the given ones first, and what is known there."""

    landscape: Landscape
    numbers: np.ndarray
    points: np.ndarray
    log_z: np.ndarray
    #: The semivariogram from all sites to the given ones.
    gamma: np.ndarray
    spectral: Spectral

    @classmethod
    def of(cls, landscape: Landscape, values: Any, most: int) -> Self:
        """Refuse values that are too many, or that the margins find impossible."""
        given, known = _given(landscape, values)
        if not 0 < len(given) <= most or len(set(given)) < len(given):
            raise InputError(f"Give values at 1 to {most} different sites, not at {len(given):,}.")
        log_z, sites = landscape.margins.log_frechet(known, given), landscape.sites
        for k in np.flatnonzero(~np.isfinite(log_z)):
            raise InputError(
                f"The value {known[k]:g} at {describe(landscape.laws, sites, given[k])} is "
                "impossible under its margin, or is a zero that says too little. Leave it out."
            )
        numbers, dependence = (
            np.r_[given, np.setdiff1d(landscape.numbers, given)],
            landscape.dependence,
        )
        check_size(dependence, len(numbers))
        points = dependence.place(sites, numbers)
        gamma = semivariograms(dependence, points, points[: len(given)])
        spectral = Spectral(gamma[: len(given)], dependence.strength * dependence.is_student)
        return cls(landscape, numbers, points, log_z, gamma, spectral)

    def on_data_scale(self, log_z: np.ndarray) -> xr.DataArray:
        """Turn draws of log z along (draw, site) into maps in the units of the data."""
        values = np.full((len(log_z), len(self.landscape.sites)), np.nan)
        values[:, self.numbers] = self.landscape.margins.values(log_z, self.numbers)
        return self.landscape.as_maps(np.where(np.isinf(values), np.nan, values), "draw")


def storms_given(
    estimate: PairwiseEstimate, values: Any, n: int, seed: int, at: dict[str, Any]
) -> xr.DataArray:
    """Footprints of one storm that has the given values."""
    landscape = Landscape.of(estimate, at)
    _check_counts(landscape, n, seed)
    seed = seed_at(seed, at)
    given, rng = Conditions.of(landscape, values, _MAX_GIVEN), np.random.default_rng([seed, 1])
    known, anchor = given.spectral.coordinates(given.log_z - given.log_z[0]), given.log_z[0]
    draws = [
        anchor + given.spectral.extended(given.gamma, field, 0, known, rng.random())
        for field in _gaussian_fields(given, n, seed)
    ]
    return given.on_data_scale(np.array(draws))


def maxima_given(
    estimate: PairwiseEstimate, values: Any, n: int, seed: int, at: dict[str, Any]
) -> xr.DataArray:
    """Fields of maxima that have the given values (Dombry, Eyi-Minko and Ribatet 2013)."""
    landscape = Landscape.of(estimate, at)
    _check_counts(landscape, n, seed)
    seed = seed_at(seed, at)
    if len(landscape.numbers) > MAX_SITES:
        raise InputError(f"Maxima are simulated at up to {MAX_SITES:,} sites. Fit a region.")
    given, rng = Conditions.of(landscape, values, _MAX_MAXIMA), np.random.default_rng([seed, 2])
    scenarios, dependence = Scenarios(given.spectral, given.log_z, rng), landscape.dependence
    gaussian = gaussian_field(dependence, given.points)
    # First the storms that set none of the given maxima, and then those that do.
    log_z = draw_fields(gaussian, np.full(n, dependence.strength), rng, given.log_z)[0]
    for maxima, blocks in zip(log_z, scenarios.partitions(n), strict=True):
        for anchor, known in map(scenarios.storm, blocks):
            free = gaussian.factor @ rng.standard_normal(len(maxima))
            storm = given.spectral.extended(given.gamma, free, anchor, known, rng.random())
            np.maximum(maxima, given.log_z[anchor] + storm, out=maxima)
    return given.on_data_scale(log_z)


def _check_counts(landscape: Landscape, n: int, seed: int) -> None:
    check_draws(n, 1, len(landscape.sites))
    check_integer("seed", seed, 0)


def _gaussian_fields(given: Conditions, n: int, seed: int) -> Iterator[np.ndarray]:
    dependence = given.landscape.dependence
    if len(given.points) > _DENSE_SITES and dependence.fades:
        levels = hierarchy(dependence.power_law, given.points)
        yield from whole_fields(levels.field, key_of(seed, 1), n)[:, np.argsort(levels.order)]
        return
    root, rng = gaussian_field(dependence, given.points).factor, np.random.default_rng([seed, 0])
    yield from rng.standard_normal((n, len(root))) @ root.T


def _given(landscape: Landscape, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the sites that have a value, and those values."""
    sites, like = landscape.sites, landscape.laws["shape"]
    usable = np.isin(range(len(sites)), landscape.numbers)
    if isinstance(values, xr.DataArray):
        values = _pairs_of(values, landscape)
    pairs: list[Any] = list(values) if isinstance(values, list | tuple) else [None]
    if not all(
        isinstance(p, list | tuple) and len(p) == 2 and isinstance(p[0], Mapping) for p in pairs
    ):
        raise InputError(f"values is {_FORMS}, such as [({describe(like, sites, 0)}, 80.0)].")
    given = np.array([locate(like, sites, site, usable) for site, _ in pairs], int)
    return given, np.array([value for _, value in pairs], float)


def _pairs_of(values: xr.DataArray, landscape: Landscape) -> list[tuple[dict[str, Any], float]]:
    """A map, a part of one, or values at points with coordinates of their own."""
    sites, values = landscape.sites, values.compute()
    names = next((k for k in (sites.names, sites.dims) if set(k) <= set(values.coords)), None)
    if names is None or not set(values.dims) <= {d for k in names for d in values[k].dims}:
        raise InputError(
            f"values is {_FORMS}. It needs the coordinates {sites.names}, and no time."
        )
    if (count := int(values.count())) > _MAX_GIVEN:
        raise InputError(f"Give values at up to {_MAX_GIVEN:,} sites, not at {count:,}.")
    known = values.notnull().values.ravel()
    *places, flat = (
        x.values.ravel()[known].tolist()
        for x in xr.broadcast(values, *(values[k] for k in names))[::-1]
    )
    rows = zip(*places[::-1], strict=True)
    return [(dict(zip(names, row, strict=True)), v) for row, v in zip(rows, flat, strict=True)]
