"""The independence likelihood of a trend surface (Shang et al., 4.1), as a sum over tiles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.optimisation.optimiser import (
    Bounds,
    Evaluation,
    Optimum,
    add_up_by_key,
    maximise,
)
from dxtreme.margins.estimators import Estimator, PointProcessEstimator, moments
from dxtreme.margins.model import MarginModel, Rows
from dxtreme.margins.sitewise import Arrays
from dxtreme.parallel.parts import Partitions

_TOLERANCE = 1e-5


class SurfaceTile(NamedTuple):
    """What a worker keeps of some sites."""

    rows: Rows
    #: (site, coefficient): a site's own coefficients are the surface's times this.
    factor: np.ndarray
    #: (site, 3): the number of values, and the location and scale of a Gumbel fit.
    guess: np.ndarray

    @classmethod
    def build(cls, data: Arrays, estimator: Estimator) -> "SurfaceTile":
        """Make a tile from the data of some sites, with a rough Gumbel fit at each."""
        rows = estimator.rows(data)
        n = rows.density.sum(axis=1)
        with np.errstate(all="ignore"):
            if isinstance(estimator, PointProcessEstimator):
                threshold, scale, _, rate = moments(rows, np.ones(data["share"].shape[1])).T
                location = threshold + scale * np.log(rate)
            else:
                mean = np.nansum(rows.y, axis=1) / n
                scale = 0.78 * np.sqrt(np.nansum((rows.y - mean[:, None]) ** 2, axis=1) / n)
                location = mean - np.euler_gamma * scale
        return cls(rows, data["factor"], np.column_stack([n, location, scale]))


@dataclass(frozen=True)
class SurfaceLikelihood:
    """The likelihood of a trend surface, with the sites taken as independent.

    Its points are in a basis where a step of 1 is a long one, whatever the unit of the data.
    """

    model: MarginModel
    to_user: np.ndarray

    def total(
        self,
        parts: Partitions,
        points: Mapping[int, np.ndarray],
        weights: np.ndarray,
        scores: bool = False,
    ) -> dict[int, Evaluation]:
        """Evaluate all the points in one pass, each under its own row of `weights`."""
        options = {"points": points, "weights": weights, "scores": scores}
        return parts.reduce(self._tile_sums, add_up_by_key, **options)

    def maximise(
        self, parts: Partitions, start: np.ndarray, weights: np.ndarray
    ) -> dict[int, Optimum]:
        """Find the maximum under each row of `weights`."""
        free, starts = np.full(len(start), np.inf), dict.fromkeys(range(len(weights)), start)
        return maximise(
            lambda p: self.total(parts, p, weights), starts, Bounds(-free, free), _TOLERANCE
        )

    def _tile_sums(self, tile: SurfaceTile, points: Any, weights: np.ndarray, scores: bool) -> Any:
        return {key: self._evaluate(tile, p, weights[key], scores) for key, p in points.items()}

    def _evaluate(
        self, tile: SurfaceTile, point: np.ndarray, weight: np.ndarray, scores: bool
    ) -> Evaluation:
        rows, factor, model, counted = tile.rows, tile.factor, self.model, weight[tile.rows.block]
        rows = rows._replace(density=rows.density * counted, exposure=rows.exposure * counted)
        value, d = model.derivatives(rows, (factor * (self.to_user @ point))[:, None])
        with np.errstate(all="ignore"):
            by_time = np.einsum("stp,sp->tp", model.scores(d), factor) @ self.to_user
            each = model.hessians(d, np.ones(len(weight)))
            hessian = (
                self.to_user.T @ np.einsum("sij,si,sj->ij", each, factor, factor) @ self.to_user
            )
        return Evaluation(value.sum(), by_time.sum(axis=0), hessian, by_time if scores else None)


def start_values(
    model: MarginModel, factor: np.ndarray, guess: np.ndarray, widen: float
) -> np.ndarray:
    """A least-squares surface through the sites' Gumbel locations, with one scale and shape 0."""
    usable = np.isfinite(guess).all(axis=1)
    factor, (_, location, scale) = factor[usable], guess[usable].T
    # Normal equations over sites and times, so that what changes with time starts at no effect.
    gram = (factor.T @ factor) * (model.matrix.T @ model.matrix)
    coef, mean_design = np.zeros(len(model.owner)), factor * model.matrix.sum(axis=0)

    def fit(parameter: int, target: np.ndarray) -> np.ndarray:
        own = model.owner == parameter
        size = np.sqrt(np.diag(gram)[own])
        scaled = gram[own][:, own] / np.outer(size, size)
        coef[own] = (
            np.linalg.lstsq(scaled, target @ mean_design[:, own] / size, rcond=1e-15)[0] / size
        )
        fixed = np.nan_to_num(model.fixed[parameter])
        return mean_design[:, own] @ coef[own] / len(model.matrix) + fixed

    misfit = location - fit(0, location)
    common = widen * np.sqrt(np.mean(scale**2 + misfit**2))
    fit(1, np.full(len(factor), common if model.domains[1] == REAL else np.log(common)))
    return coef


@dataclass(frozen=True)
class SurfaceStep:
    """A trend surface as the first step of a two-step fit, in the place of an `Estimator`."""

    model: MarginModel
    #: (time, coefficient).
    moves: np.ndarray
    #: The surface refitted to each resample, by the bytes of its weights.
    refits: dict[bytes, np.ndarray]

    def restandardise(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """The maxima as log z under the surface that was refitted to this resample."""
        coef = (data["factor"] * self.refits[weight.tobytes()])[:, None]
        return self.model.log_frechet(data["maxima"], coef, weight)[0]

    def log_frechet_slopes(self, data: Arrays) -> np.ndarray:
        """The derivatives of log z in each site's own coefficients."""
        return self.model.log_frechet_slopes(data["maxima"], data["coef"])

    def influence(self, data: Arrays) -> np.ndarray:
        """How far each block moves each site's own coefficients."""
        return np.nan_to_num(data["factor"])[:, None] * self.moves
