"""Storms and maxima that agree with given values at some sites.

A storm is described from an anchor site. For a model of Brown-Resnick type its *coordinates* are
log(z / z_anchor), which are Gaussian. For extremal-t they are (z / z_anchor) ** (1 / dof), which
follow Student's law, and stand for z = 0 where they are negative (Ribatet 2013). Either way, the
rest of a storm follows from its values at some sites by kriging.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import scipy  # It loads a subpackage on first use, and `stats` is slow to load.
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.special import chdtri, gammaln, log_ndtr, logsumexp, ndtri_exp

from dxtreme.data.selection import Selector, describe, locate
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.kernels.maxstable.multiscale import whole_fields
from dxtreme.kernels.maxstable.simulation import draw_fields
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.simulation import MAX_SITES
from dxtreme.maxstable.storms.dependence import (
    Dependence,
    check_size,
    gaussian_field,
    semivariograms,
)
from dxtreme.maxstable.storms.hierarchy import Hierarchy, hierarchy
from dxtreme.maxstable.storms.source import in_one_climate
from dxtreme.maxstable.storms.tiling import key_of
from dxtreme.parallel.scheduler import in_memory_if_small, on_a_worker
from dxtreme.storms.margins import StormMargins

#: A map that is NaN where nothing is known, values at points, or pairs of a site and a value.
GivenValues = xr.DataArray | Sequence[tuple[Selector, float]]
# The given sites whose maxima come from one storm.
_Block = frozenset[int]

# The most sites at which one storm can be given, and at which maxima can.
_MAX_STORM_SITES = 1000
_MAX_MAXIMA_SITES = 60
# Up to so many sites, a storm's Gaussian field comes from one dense factorisation.
_DENSE_SITES = 2500
# The most values in a chunk of footprints, and in an array on the way to it.
_CHUNK_VALUES = 2_000_000
# Conditioning has left a site no freedom if its variance is this share of what it was.
_DETERMINED = 1e-6
# The quasi-random points that estimate a storm's chance of staying under the other maxima.
_POINTS = 256
# The candidates among which such a storm is chosen.
_PROPOSALS = 512
# The sweeps of the Gibbs sampler before the first partition, and between two.
_WARMUP = 30
_THIN = 3

_FORMS = "a DataArray over the sites with NaN where unknown, or a list of (site, value) pairs"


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
        if not self.dof:
            return np.ones_like(uniform)
        return np.sqrt(self.squares / chdtri(self.dof, uniform))


@dataclass(frozen=True)
class Spectral:
    """The storms of a model at the conditioning sites."""

    #: Their semivariogram, (site, site).
    gamma: np.ndarray
    #: The degrees of freedom of extremal-t, or 0.
    dof: float

    def coordinates(self, log_ratio: np.ndarray) -> np.ndarray:
        """A storm's coordinates, as the module defines them, from log(z / z_anchor)."""
        if self.dof:
            return np.exp(log_ratio / self.dof)
        return log_ratio

    def log_ratio(self, coordinates: np.ndarray) -> np.ndarray:
        """The inverse of `coordinates`."""
        with np.errstate(divide="ignore"):
            if self.dof:
                return self.dof * np.log(np.maximum(coordinates, 0))
            return coordinates

    def moments(self, gamma: np.ndarray, anchor: int) -> tuple[np.ndarray, np.ndarray]:
        """Means at some sites, and covariances with the conditioning ones, from rows of `gamma`."""
        to_anchor = gamma[:, [anchor]]
        given_to_anchor = self.gamma[anchor]
        if self.dof:
            correlation = 1 - to_anchor
            return correlation[:, 0], 1 - gamma - correlation * (1 - given_to_anchor)
        return -to_anchor[:, 0], to_anchor + given_to_anchor - gamma

    def remainder(self, known: list[int], values: np.ndarray, rest: list[int]) -> Remainder:
        """The law at `rest`, given coordinates at `known`, whose first is the anchor."""
        anchor, *others = known
        k = len(others)
        order = [*others, *rest]
        mean, covariance = self.moments(self.gamma[order], anchor)
        root = _cholesky(covariance[:, order])
        # The independent standard normal numbers that give the known values.
        scores = np.empty(0)
        if others:
            scores = solve_triangular(root[:k, :k], values[1:] - mean[:k], lower=True)
        squares = float(scores @ scores)
        log_root = np.log(root.diagonal()[:k]).sum()
        if self.dof:
            dof = self.dof + 1 + k
            log_density = gammaln(dof / 2) - gammaln((dof - k) / 2) - 0.5 * k * np.log(np.pi)
            log_density -= log_root + 0.5 * dof * np.log1p(squares)
        else:
            dof = 0.0
            log_density = -0.5 * (squares + k * np.log(2 * np.pi)) - log_root
        mean_of_rest = mean[k:] + root[k:, :k] @ scores
        return Remainder(mean_of_rest, root[k:, k:], 1 + squares, dof, log_density)

    def extended(
        self,
        gamma: Callable[[slice], np.ndarray],
        fields: np.ndarray,
        anchor: int,
        values: np.ndarray,
        uniform: np.ndarray,
    ) -> np.ndarray:
        """Storms' log(z / z_anchor) along (draw, site), given their coordinates at the first few.

        `gamma` gives the semivariogram from some sites to those, and `fields` has draws of the
        model's Gaussian field. Each gives an unconditional storm, whose misfit kriging removes.
        """
        others = [k for k in range(len(values)) if k != anchor]
        law = self.remainder([anchor, *others], values[[anchor, *others]], [])
        spread = law.spreads(uniform)[:, None]

        def unconditional(sites: slice) -> tuple[np.ndarray, np.ndarray]:
            mean, covariance = self.moments(gamma(sites), anchor)
            # The part of the field that is independent of its value at the anchor.
            slope = mean if self.dof else 1
            residual = fields[:, sites] - fields[:, [anchor]] * slope
            return mean + spread * residual, covariance[:, others]

        at_given, covariance = unconditional(slice(len(values)))
        misfit = values[others] - at_given[:, others]
        weights = np.linalg.solve(covariance[others], misfit.T)
        coordinates = np.empty(fields.shape)
        step = _CHUNK_VALUES // len(values)
        for first in range(0, fields.shape[1], step):
            sites = slice(first, first + step)
            storms, covariance = unconditional(sites)
            coordinates[:, sites] = storms + (covariance @ weights).T
        return self.log_ratio(coordinates)


def _draw_below(
    law: Remainder, limits: np.ndarray, uniform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws that stay under the limits, and the logarithms of their weights (Genz 1992).

    The mean weight is the chance of staying under. `uniform` is (1 + site, draw).
    """
    n_draws = uniform.shape[1]
    spread = law.spreads(uniform[0])
    room = (limits - law.mean)[:, None] / spread
    noise = np.zeros((len(limits), n_draws))
    log_weight = np.zeros(n_draws)
    for k, row in enumerate(law.root):
        log_chance = log_ndtr((room[k] - row[:k] @ noise[:k]) / row[k])
        noise[k] = ndtri_exp(log_chance + np.log(uniform[1 + k]))
        log_weight += log_chance
    return law.mean[:, None] + spread * (law.root @ noise), log_weight


def _cholesky(covariance: np.ndarray) -> np.ndarray:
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


class Scenarios:
    """Which of the given maxima share a storm, and what those storms are.

    This is section 3 of Dombry, Eyi-Minko and Ribatet (2013).
    """

    def __init__(self, spectral: Spectral, log_z: np.ndarray, rng: np.random.Generator) -> None:
        self.spectral = spectral
        self.log_z = log_z
        self.rng = rng
        self._log_weights: dict[_Block, float] = {frozenset(): 0.0}
        # One set of points serves all blocks, so that the sampler has one fixed target.
        points = scipy.stats.qmc.Sobol(len(log_z) + 1, rng=rng).random(_POINTS).T
        self._points = points.clip(1e-12, 1 - 1e-12)

    def partitions(self, n: int) -> list[list[_Block]]:
        """Draw `n` groupings of the sites by storm, with a Gibbs sampler."""
        sites = range(len(self.log_z))
        blocks = [frozenset([site]) for site in sites]
        kept = []
        for sweep in range(_WARMUP + _THIN * n):
            for site in sites:
                blocks = self._reassign(blocks, site)
            if sweep >= _WARMUP and (sweep - _WARMUP) % _THIN == 0:
                kept.append(blocks)
        return kept

    def storm(self, block: _Block) -> tuple[int, np.ndarray]:
        """Draw the storm of one block of sites, and return its anchor and its coordinates.

        It equals the maxima at the block's sites, and stays under those at all the others.
        """
        known, rest, values, law = self._law(block)
        uniform = self.rng.random((len(rest) + 1, _PROPOSALS)).clip(1e-300)
        draws, log_weight = _draw_below(law, values[rest], uniform)
        values[rest] = draws[:, self._choose(log_weight)]
        return known[0], values

    def _reassign(self, blocks: list[_Block], site: int) -> list[_Block]:
        """One step of the sampler: move a site to any block, or to a new one of its own."""
        without_site = [block - {site} for block in blocks]
        choices = [block for block in without_site if block]
        choices.append(frozenset())
        gains = [self._log_weight(block | {site}) - self._log_weight(block) for block in choices]
        choices[self._choose(np.array(gains))] |= {site}
        return [block for block in choices if block]

    def _choose(self, log_weights: np.ndarray) -> int:
        """A position, drawn in proportion to its weight by adding Gumbel noise."""
        return int(np.argmax(log_weights + self.rng.gumbel(size=len(log_weights))))

    def _law(self, block: _Block) -> tuple[list[int], list[int], np.ndarray, Remainder]:
        """The block's sites, the others, the coordinates of all maxima, and the others' law."""
        known = sorted(block)
        values = self.spectral.coordinates(self.log_z - self.log_z[known[0]])
        # The sites most likely to be passed come first, which steadies the weights.
        order = np.argsort(self.spectral.gamma[known].min(axis=0) + self.log_z)
        rest = [k for k in order.tolist() if k not in block]
        return known, rest, values, self.spectral.remainder(known, values[known], rest)

    def _log_weight(self, block: _Block) -> float:
        """log of a block's intensity times its chance of staying under the other maxima.

        The factor 1 / z of every site is left out, since all partitions have it.
        """
        if block not in self._log_weights:
            known, rest, values, law = self._law(block)
            _, log_weights = _draw_below(law, values[rest], self._points)
            log_chance = logsumexp(log_weights) - np.log(_POINTS)
            dof = self.spectral.dof
            log_jacobian = np.log(values[known[1:]] / dof).sum() if dof else 0.0
            log_intensity = law.log_density + log_jacobian - self.log_z[known[0]]
            self._log_weights[block] = log_intensity + log_chance
        return self._log_weights[block]


@dataclass(frozen=True)
class Conditions:
    """The sites of a fit with the given ones first, and what is known there."""

    margins: StormMargins
    dependence: Dependence
    numbers: np.ndarray
    points: np.ndarray
    #: The given values, on the logarithm of the unit Frechet scale.
    log_z: np.ndarray
    spectral: Spectral

    @classmethod
    def of(
        cls, margins: StormMargins, dependence: Dependence, values: GivenValues, most: int
    ) -> Self:
        """Refuse values that are too many, or that the margins find impossible."""
        given, known = _sites_and_values(margins, values)
        if not 0 < len(given) <= most or len(set(given)) < len(given):
            raise InputError(f"Give values at 1 to {most} different sites, not at {len(given):,}.")
        log_z = margins.laws.log_frechet(known, given)
        if not np.isfinite(log_z).all():
            k = np.flatnonzero(~np.isfinite(log_z))[0]
            raise InputError(
                f"The value {known[k]:g} at {describe(margins.maps, margins.sites, given[k])} is "
                "impossible under its margin, or is a zero that says too little. Leave it out."
            )
        numbers = np.concatenate([given, np.setdiff1d(margins.numbers, given)])
        check_size(dependence, len(numbers))
        points = dependence.place(margins.sites, numbers)
        gamma = semivariograms(dependence, points[: len(given)], points[: len(given)])
        dof = dependence.strength if dependence.is_student else 0.0
        return cls(margins, dependence, numbers, points, log_z, Spectral(gamma, dof))

    def gamma(self, sites: slice) -> np.ndarray:
        """The semivariogram from some sites to the given ones."""
        return semivariograms(self.dependence, self.points[sites], self.points[: len(self.log_z)])

    def on_data_scale(self, log_z: np.ndarray) -> np.ndarray:
        """Turn draws of log z along (draw, site) into values in the order of all sites."""
        values = np.full((len(log_z), len(self.margins.sites)), np.nan)
        values[:, self.numbers] = self.margins.laws.values(log_z, self.numbers)
        values[np.isinf(values)] = np.nan
        return values


def storms_given(
    estimate: PairwiseEstimate, values: GivenValues, n: int, seed: int, at: dict[str, Any]
) -> xr.DataArray:
    """Footprints of one storm that has the given values. Each task draws a few of them."""
    margins, dependence = in_one_climate(estimate, at)
    seed = _checked_seed(n, 1, seed, at)
    given = Conditions.of(margins, dependence, values, _MAX_STORM_SITES)
    everywhere = list(range(len(given.log_z)))
    given.spectral.remainder(everywhere, given.log_z, [])  # It refuses sites that fix others.
    uniform = np.random.default_rng([seed, 1]).random(n)
    shared = dask.delayed(given, traverse=False)
    field = dask.delayed(_field_of)(shared)
    n_sites = len(margins.sites)
    draws_per_task = max(1, _CHUNK_VALUES // n_sites)
    chunks = []
    for first in range(0, n, draws_per_task):
        own = uniform[first : first + draws_per_task]
        task = dask.delayed(_draw_storms)(shared, field, seed, first, own)
        chunks.append(da.from_delayed(task, (len(own), n_sites), float))
    return in_memory_if_small(margins.as_maps(da.concatenate(chunks), "draw"), "Storms")


def _field_of(given: Conditions) -> Hierarchy | np.ndarray:
    """The model's Gaussian field, in levels or as the root of its covariance."""
    dependence = given.dependence
    if len(given.points) > _DENSE_SITES and dependence.fades:
        return hierarchy(dependence.power_law, given.points)
    return gaussian_field(dependence, given.points).factor


def _draw_storms(
    given: Conditions, field: Hierarchy | np.ndarray, seed: int, first: int, uniform: np.ndarray
) -> np.ndarray:
    """The draws with the numbers from `first` on, one for each of `uniform`."""
    if isinstance(field, Hierarchy):
        fields = whole_fields(field.field, key_of(seed, 1), first, len(uniform))
        fields = fields[:, np.argsort(field.order)]
    else:
        rng = np.random.default_rng([seed, 0, first] if first else [seed, 0])
        fields = rng.standard_normal((len(uniform), len(field))) @ field.T
    anchor = 0
    coordinates = given.spectral.coordinates(given.log_z - given.log_z[anchor])
    log_ratio = given.spectral.extended(given.gamma, fields, anchor, coordinates, uniform)
    return given.on_data_scale(given.log_z[anchor] + log_ratio)


def maxima_given(
    estimate: PairwiseEstimate, values: GivenValues, n: int, seed: int, at: dict[str, Any]
) -> xr.DataArray:
    """Fields of maxima that have the given values (Dombry, Eyi-Minko and Ribatet 2013)."""
    margins, dependence = in_one_climate(estimate, at)
    seed = _checked_seed(n, len(margins.sites), seed, at)
    if len(margins.numbers) > MAX_SITES:
        raise InputError(f"Maxima are simulated at up to {MAX_SITES:,} sites. Fit a region.")
    given = Conditions.of(margins, dependence, values, _MAX_MAXIMA_SITES)
    return margins.as_maps(on_a_worker(functools.partial(_draw_maxima, given, n, seed)), "draw")


def _draw_maxima(given: Conditions, n: int, seed: int) -> np.ndarray:
    dependence = given.dependence
    rng = np.random.default_rng([seed, 2])
    scenarios = Scenarios(given.spectral, given.log_z, rng)
    gaussian = gaussian_field(dependence, given.points)
    gamma = gaussian.semivariogram[:, : len(given.log_z)].__getitem__
    # First the storms that set none of the given maxima, and then those that do.
    log_z, _ = draw_fields(gaussian, np.full(n, dependence.strength), rng, given.log_z)
    for maxima, blocks in zip(log_z, scenarios.partitions(n), strict=True):
        for block in blocks:
            anchor, known = scenarios.storm(block)
            field = gaussian.factor @ rng.standard_normal(len(maxima))
            (log_ratio,) = given.spectral.extended(gamma, field[None], anchor, known, rng.random(1))
            np.maximum(maxima, given.log_z[anchor] + log_ratio, out=maxima)
    return given.on_data_scale(log_z)


def _checked_seed(n: int, n_kept: int, seed: int, at: dict[str, Any]) -> int:
    """The seed for these covariates. `n_kept` values of each draw come to this process."""
    check_draws(n, 1, n_kept)
    check_integer("seed", seed, 0)
    return seed_at(seed, at)


def _sites_and_values(margins: StormMargins, values: GivenValues) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the sites that have a value, and those values."""
    like = margins.site_map
    pairs = _as_pairs(values, margins) if isinstance(values, xr.DataArray) else values
    if not isinstance(pairs, list | tuple) or not all(map(_is_site_and_value, pairs)):
        example = describe(like, margins.sites, 0)
        raise InputError(f"values is {_FORMS}, such as [({example}, 80.0)].")
    numbers = [locate(like, margins.sites, site, margins.has_model) for site, _ in pairs]
    return np.array(numbers, int), np.array([value for _, value in pairs], float)


def _is_site_and_value(pair: object) -> bool:
    return isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], Mapping)


def _as_pairs(values: xr.DataArray, margins: StormMargins) -> list[tuple[Selector, float]]:
    """The known values of a map, of a part of one, or of points with coordinates of their own."""
    sites = margins.sites
    values = values.compute()
    names = sites.names if set(sites.names) <= set(values.coords) else sites.dims
    located_dims = {dim for name in names if name in values.coords for dim in values[name].dims}
    if not set(names) <= set(values.coords) or not set(values.dims) <= located_dims:
        raise InputError(
            f"values is {_FORMS}. It needs the coordinates {sites.names}, and no time."
        )
    count = int(values.count())
    if count > _MAX_STORM_SITES:
        raise InputError(f"Give values at up to {_MAX_STORM_SITES:,} sites, not at {count:,}.")
    is_known = values.notnull().values
    columns = {}
    for name in names:
        everywhere = values[name].broadcast_like(values).transpose(*values.dims)
        columns[name] = everywhere.values[is_known].tolist()
    return [
        ({name: column[k] for name, column in columns.items()}, value)
        for k, value in enumerate(values.values[is_known].tolist())
    ]
