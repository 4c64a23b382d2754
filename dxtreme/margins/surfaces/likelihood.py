"""The likelihood of a trend surface, with the sites taken as independent (Shang et al., 4.1).

The sites are divided into tiles, which stay on the workers. Each pass adds up their sums.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import dask
import numpy as np

from dxtreme.errors import InputError
from dxtreme.inference.optimisation.optimiser import (
    Bounds,
    Evaluation,
    Optimum,
    add_up_by_key,
    maximise,
)
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE
from dxtreme.margins.distributions.base import Rows
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.model import MarginModel
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.surfaces.design import SurfaceProblem
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.tiles import Tile, tile_arrays

_TOLERANCE = 1e-5
_TILE_VALUES = 2**17
# A fixed shape may need a wide scale to cover the data. The start tries these multiples.
_WIDENINGS = 2.0 ** np.arange(12)


class SurfaceTile(NamedTuple):
    """What a worker keeps of some sites."""

    rows: Rows
    #: Along (site, coefficient): a site's own coefficients are the surface's times this.
    factor: np.ndarray
    #: Along (site, 2): the location and scale of a rough fit with shape 0.
    guess: np.ndarray

    @classmethod
    def build(cls, data: Arrays, estimator: Estimator) -> "SurfaceTile":
        """Make a tile from the data of some sites."""
        rows = estimator.rows(data)
        with np.errstate(all="ignore"):
            guess = np.column_stack(estimator.rough_gumbel(rows))
        return cls(rows, data["factor"], guess)


@dataclass(frozen=True)
class TileLikelihood:
    """Evaluates one tile. It holds no data, so that it can be sent with every pass."""

    model: MarginModel
    #: From a point of the search to the user's coefficients.
    to_user: np.ndarray

    def __call__(
        self, tile: SurfaceTile, points: Mapping[int, np.ndarray], weights: np.ndarray, scores: bool
    ) -> dict[int, Evaluation]:
        """The tile's sums at each point, under the row of `weights` that has the point's key."""
        return {key: self._at(tile, point, weights[key], scores) for key, point in points.items()}

    def _at(
        self, tile: SurfaceTile, point: np.ndarray, weight: np.ndarray, scores: bool
    ) -> Evaluation:
        rows = tile.rows.weighted(weight)
        coef = tile.factor * (self.to_user @ point)
        value, derivatives = self.model.derivatives(rows, coef[:, None])
        with np.errstate(all="ignore"):
            site_scores = self.model.scores(derivatives)
            by_time = np.einsum("stp,sp->tp", site_scores, tile.factor) @ self.to_user
            site_hessians = self.model.hessians(derivatives, np.ones(len(weight)))
            hessian = np.einsum("sij,si,sj->ij", site_hessians, tile.factor, tile.factor)
            hessian = self.to_user.T @ hessian @ self.to_user
        return Evaluation(value.sum(), by_time.sum(axis=0), hessian, by_time if scores else None)


@dataclass(frozen=True)
class SurfaceLikelihood:
    """The likelihood of all tiles.

    Its points are in a basis where a step of 1 is a long one, whatever the unit of the data.
    """

    tiles: Partitions
    of_tile: TileLikelihood
    #: The `SurfaceTile.factor` and `guess` of all sites that have data.
    factor: np.ndarray
    guess: np.ndarray

    @classmethod
    def of(cls, problem: SurfaceProblem, n_values: int) -> Self:
        """Place the tiles on the workers. `n_values` counts the maxima or exceedances."""
        used = np.flatnonzero(problem.has_data.values.ravel())
        n_tiles = math.ceil((n_values + len(used) * len(problem.blocks)) / _TILE_VALUES)
        pieces = [piece for piece in np.array_split(used, n_tiles) if len(piece)]
        tiling = [Tile(piece.astype(np.int32), len(piece)) for piece in pieces]
        arrays = problem.data_for("The bootstrap") | {"factor": problem.factor}
        estimator = problem.estimator()
        build = dask.delayed(SurfaceTile.build)
        tasks = [
            build(data, estimator) for data in tile_arrays(arrays, problem.has_data.dims, tiling)
        ]
        tiles = Partitions.build(tasks, here=len(tasks) == 1)
        guess = np.concatenate(tiles.collect(lambda tile: tile.guess))
        to_user = problem.parameters.basis()[1] * _units(estimator.model, guess[:, 1])
        factor = problem.factor.values.reshape(-1, problem.parameters.size)[used]
        return cls(tiles, TileLikelihood(estimator.model, to_user), factor, guess)

    @property
    def to_user(self) -> np.ndarray:
        """The matrix that turns a point of the search into the user's coefficients."""
        return self.of_tile.to_user

    def total(
        self, points: Mapping[int, np.ndarray], weights: np.ndarray, scores: bool = False
    ) -> dict[int, Evaluation]:
        """Evaluate all the points in one pass, each under its own row of `weights`."""
        return self.tiles.reduce(
            self.of_tile.__call__, add_up_by_key, points=points, weights=weights, scores=scores
        )

    def maximise(self, start: np.ndarray, weights: np.ndarray) -> dict[int, Optimum]:
        """Find the maximum under each row of `weights`."""
        infinite = np.full(len(start), np.inf)
        starts = dict.fromkeys(range(len(weights)), start)
        bounds = Bounds(-infinite, infinite)
        return maximise(lambda points: self.total(points, weights), starts, bounds, _TOLERANCE)

    def start(self) -> np.ndarray:
        """A point with every value inside the support, if one is found."""
        model = self.of_tile.model
        whole_record = np.ones((1, len(model.matrix)))
        for widening in _WIDENINGS:
            coef = _least_squares_surface(model, self.factor, self.guess, widening)
            point = np.linalg.solve(self.to_user, coef)
            if np.isfinite(self.total({0: point}, whole_record)[0].value):
                break
        return point


def _units(model: MarginModel, scales: np.ndarray) -> np.ndarray:
    """For each coefficient, a typical scale of the sites if it has the data's units, or else 1."""
    unit = np.sqrt(np.nanmean(np.r_[scales, 0] ** 2))
    if not np.isfinite(unit) or unit == 0:
        raise InputError("The values are infinite, or constant at every site.")
    in_data_units = np.array([True, model.has_linear_scale, False])[model.owner]
    return np.where(in_data_units, unit, 1)


def _least_squares_surface(
    model: MarginModel, factor: np.ndarray, guess: np.ndarray, widening: float
) -> np.ndarray:
    """The coefficients of a surface through the sites' locations, with one scale and shape 0."""
    usable = np.isfinite(guess).all(axis=1)
    factor = factor[usable]
    location, scale = guess[usable].T
    # Normal equations over sites and times, so that what changes with time starts at no effect.
    gram = (factor.T @ factor) * (model.matrix.T @ model.matrix)
    summed_design = factor * model.matrix.sum(axis=0)
    coef = np.zeros(len(model.owner))

    def regress(predictor: int, target: np.ndarray) -> np.ndarray:
        """Fill in the coefficients of one predictor, and return its mean at each site."""
        own = model.owner == predictor
        size = np.sqrt(np.diag(gram)[own])
        scaled_gram = gram[own][:, own] / np.outer(size, size)
        scaled_sums = target @ summed_design[:, own] / size
        coef[own] = np.linalg.lstsq(scaled_gram, scaled_sums, rcond=1e-15)[0] / size
        fixed = np.nan_to_num(model.fixed[predictor])
        return summed_design[:, own] @ coef[own] / len(model.matrix) + fixed

    misfit = location - regress(LOCATION, location)
    common_scale = widening * np.sqrt(np.mean(scale**2 + misfit**2))
    linked = common_scale if model.has_linear_scale else np.log(common_scale)
    regress(LOG_SCALE, np.full(len(factor), linked))
    return coef
