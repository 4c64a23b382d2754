"""A fixed conditional model laid over some sites and days: simulation, and chi."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from dxtreme.conditional import delta_laplace
from dxtreme.conditional.model import (
    ConditionalModel,
    log_alpha_of,
    model_distance,
    space_correlation,
    time_correlation,
)
from dxtreme.data.space.sites import offsets
from dxtreme.inference.formulas.parameters import specs_of
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.kernels.conditional import Window

_NODES = 200


@dataclass(frozen=True)
class EventModel:
    """A model at some points and lags. Its fields are (event, day, site) on the Laplace scale."""

    model: ConditionalModel
    points: np.ndarray
    lags: np.ndarray

    def draw(self, site: Any, day: Any, n: int, level: float, rng: np.random.Generator) -> Any:
        """Events given an extreme at a position, or at one for each event (3.3)."""
        p, (in_time, in_space) = specs_of(self.model), self._roots
        site, day, rows = np.atleast_1d(site), np.atleast_1d(day), np.arange(n)
        peak = (level + rng.standard_exponential(n))[:, None, None]
        normal = rng.standard_normal((n, len(self.lags), len(self.points)))
        z = p["mu"] + p["sigma"] * (in_time @ normal @ in_space.T)
        alpha, rho = self.around(site, day)
        z -= rho * z[rows, day, site][:, None, None]  # Kriging turns Z into Z given Z(w0) = 0.
        if "residual_shape" in p:
            mean, spread = _moments(p, rho)
            score = np.divide(z - mean, spread, out=np.zeros(z.shape), where=spread > 0)
            z = mean + spread * delta_laplace.from_normal(score, p["residual_shape"])
        return peak * alpha + (1 + (peak * alpha) ** p["beta"]) * z

    def residuals(self, fields: np.ndarray, site: int, day: int) -> np.ndarray:
        """The residuals Z of some fields, given their value at one site and day (2)."""
        a = fields[:, day, site, None, None] * self.around(np.array([site]), np.array([day]))[0]
        return (fields - a) / (1 + a ** specs_of(self.model)["beta"])

    def around(self, site: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Around each conditioning point: alpha, and the residual correlation with that point."""
        east, north = offsets(self.points[site, None, None], self.points)
        return _alpha_and_rho(
            self.model, east, north, (self.lags - self.lags[day, None])[..., None]
        )

    def window(self) -> Window:
        """The arrays for the rejection sampler, given an extreme at the first site and day."""
        p, first = specs_of(self.model), np.zeros(1, int)
        (alpha,), (rho,) = self.around(first, first)
        # A QR decomposition makes any root triangular, also that of a singular matrix.
        factors = (np.linalg.qr(root.T).R.T for root in self._roots)
        roots = [np.ascontiguousarray(root * np.sign(root[0, 0])) for root in factors]
        scores = np.linspace(-8, 8, 4001 if "residual_shape" in p else 0)
        residuals = delta_laplace.from_normal(scores, p.get("residual_shape", 2.0))
        tables = alpha, alpha ** p["beta"], *_moments(p, rho)
        return Window(*roots, *tables, p["mu"], p["sigma"], p["beta"], scores, residuals)  # type: ignore[call-arg, arg-type]

    @functools.cached_property
    def _roots(self) -> list[np.ndarray]:
        p = _jets(self.model)
        distance = model_distance(p, *offsets(self.points[:, None], self.points))
        matrices = (
            time_correlation(p, self.lags[:, None] - self.lags),
            space_correlation(p, distance),
        )
        decomposed = (np.linalg.eigh(matrix.value) for matrix in matrices)
        return [axes * np.sqrt(np.maximum(values, 0)) @ axes.T for values, axes in decomposed]


def model_chi(east: Any, north: Any, lag: Any, level: Any, model: ConditionalModel) -> np.ndarray:
    """P(X > level at this offset | X > level at the origin), by quadrature over the latter."""
    p, (alpha, rho) = specs_of(model), _alpha_and_rho(model, east, north, lag)
    (mean, spread), total = _moments(p, rho), 0.0
    for node, weight in zip(*_quadrature(), strict=True):
        a = (level - np.log((node + 1) / 2)) * alpha
        with np.errstate(divide="ignore"):
            y = ((level - a) / (1 + a ** p["beta"]) - mean) / spread
        tail = (
            delta_laplace.upper_tail(y, p["residual_shape"]) if "residual_shape" in p else ndtr(-y)
        )
        total = total + weight / 2 * tail
    return np.minimum(total, 1)


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(_NODES)


def distance_in(model: ConditionalModel, east: Any, north: Any) -> np.ndarray:
    """The model's own distance |A h|."""
    return model_distance(_jets(model), east, north).value


def _alpha_and_rho(model: ConditionalModel, east: Any, north: Any, lag: Any) -> Any:
    p, lag = _jets(model), np.asarray(lag, float)
    distance = model_distance(p, east, north)
    rho = space_correlation(p, distance).value * time_correlation(p, lag).value
    return np.exp(log_alpha_of(model, p, distance, lag).value), rho


def _moments(p: dict[str, float], rho: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of Z given Z(w0) = 0, from (8)."""
    return p["mu"] * (1 - rho), p["sigma"] * np.sqrt(1 - rho * rho)


def _jets(model: ConditionalModel) -> dict[str, Jet]:
    return {name: Jet(value) for name, value in specs_of(model).items()}
