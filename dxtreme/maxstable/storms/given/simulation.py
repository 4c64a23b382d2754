"""Storms and maxima that agree with values at some sites."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.selection import describe, locate
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.kernels.maxstable.extremal_functions import draw_fields
from dxtreme.kernels.storms.multiscale import whole_fields
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.simulation.exact import MAX_SITES
from dxtreme.maxstable.storms.drawing.exact import check_size, gaussian_field, semivariograms
from dxtreme.maxstable.storms.drawing.hierarchy import hierarchy
from dxtreme.maxstable.storms.drawing.tiling import key_of
from dxtreme.maxstable.storms.given.partitions import Scenarios
from dxtreme.maxstable.storms.given.spectral import Spectral
from dxtreme.maxstable.storms.landscape import Landscape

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
    for field, blocks in zip(log_z, scenarios.partitions(n), strict=True):
        for anchor, known in map(scenarios.storm, blocks):
            free = gaussian.factor @ rng.standard_normal(len(field))
            storm = given.spectral.extended(given.gamma, free, anchor, known, rng.random())
            np.maximum(field, given.log_z[anchor] + storm, out=field)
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
