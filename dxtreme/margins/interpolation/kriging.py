"""Kriging one quantity that is known at gauges with errors, which nearby gauges share.

A gauge's value is a regression on maps such as the height, plus a smooth field, plus a nugget of
its own, plus the error of its fit. The first three are the truth, and are what is predicted.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize, nnls
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

#: A place is predicted from so many of the nearest gauges.
NEIGHBOURS = 30
# The likelihood is a product over groups of nearby gauges, of which a large network gives a sample.
_GROUP_SIZE = 220
_MOST_GROUPS = 8
# The variance at a place follows how well its gauges predict each other. That evidence counts
# half when it rests on so many gauges.
_PRIOR_GAUGES = 25
_LARGEST_SQUARE = 12.0
_JITTER = 1e-9


class SharedError(NamedTuple):
    """The correlation of the errors at two gauges: `far` + `near` exp(-distance / `reach`)."""

    far: float
    near: float
    reach: float

    @classmethod
    def fitted(cls, distance: np.ndarray, correlation: np.ndarray) -> Self:
        """The curve that is nearest to some correlations, in the sense of least squares."""
        best = math.inf
        found = cls(0.0, 0.0, 1.0)
        for reach in np.geomspace(distance.min() / 2, 2 * distance.max(), 25):
            columns = np.column_stack([np.ones_like(distance), np.exp(-distance / reach)])
            weights, misfit = nnls(columns, correlation)
            if misfit < best:
                best = misfit
                far, near = weights / max(1.0, weights.sum() / 0.98)
                found = cls(float(far), float(near), float(reach))
        return found

    def correlation(self, distance: np.ndarray) -> np.ndarray:
        """Between two different gauges."""
        return self.far + self.near * np.exp(distance * (-1 / self.reach))

    def covariance(self, distance: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The covariance of gauges that lie so far apart, and have these standard errors."""
        correlation = self.correlation(distance)
        _diagonal(correlation)[:] = 1.0
        return correlation * error[..., None] * error[..., None, :]


class Field(NamedTuple):
    """The covariance of the truth about its regression, by Matern's formula."""

    variance: float
    reach: float
    nugget: float
    #: Whether the field has slopes (Matern's 3/2), or is rough (the exponential).
    is_smooth: bool

    def covariance(self, distance: np.ndarray) -> np.ndarray:
        """Between two different places."""
        scaled = distance * (1 / self.reach)
        covariance = self.variance * np.exp(-scaled)
        if self.is_smooth:
            covariance *= 1 + scaled
        return covariance


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    """A view of the diagonals, which can be written to."""
    return np.einsum("...ii->...i", matrices)


class Neighbourhoods(NamedTuple):
    """The nearest gauges of some places. Arrays run along (place, neighbour)."""

    gauge: np.ndarray
    distance: np.ndarray
    #: Between the gauges, along (place, neighbour, neighbour).
    between: np.ndarray
    #: It falls to 0 for a gauge that is about to give way to another, so that maps have no steps.
    taper: np.ndarray

    @classmethod
    def of(cls, tree: KDTree, places: np.ndarray, without_nearest: bool = False) -> Self:
        """With `without_nearest`, the places are gauges, and each is left out of its own."""
        count = min(NEIGHBOURS + 1 + without_nearest, tree.n)
        distance, gauge = tree.query(places, range(1 + without_nearest, count + 1))
        taper = np.ones(distance.shape)
        if count < tree.n:
            share = distance[:, :-1] / np.maximum(distance[:, -1:], 1e-300)
            taper = np.maximum(1 - share**4, 1e-6)
            distance = distance[:, :-1]
            gauge = gauge[:, :-1]
        offsets = tree.data[gauge] - places[:, None]
        squares = (offsets**2).sum(axis=-1)
        between = squares[..., None] + squares[:, None] - 2 * offsets @ offsets.mT
        return cls(gauge, distance, np.sqrt(np.maximum(between, 0)), taper)


@dataclass(frozen=True)
class Kriging:
    """One quantity at the gauges, and the model by which it is predicted elsewhere."""

    values: np.ndarray
    #: The standard errors of the values.
    error: np.ndarray
    shared: SharedError
    #: The maps of the regression at the gauges, (gauge, map), of which the first is constant.
    design: np.ndarray
    field: Field
    slopes: np.ndarray
    slope_covariance: np.ndarray
    #: The error with which each gauge is predicted from the others, over its standard deviation.
    surprise: np.ndarray

    @classmethod
    def fitted(
        cls,
        tree: KDTree,
        values: np.ndarray,
        error: np.ndarray,
        shared: SharedError,
        design: np.ndarray,
    ) -> Self:
        """Choose the field by restricted likelihood, and check it on each gauge in turn."""
        groups = []
        for rows in _groups(tree.data, np.arange(tree.n), _MOST_GROUPS):
            distance = cdist(tree.data[rows], tree.data[rows])
            columns = np.column_stack([design[rows], values[rows]])
            groups.append(_Group(distance, shared.covariance(distance, error[rows]), columns))
        field = _likeliest_field(groups)
        _, slopes, slope_covariance = _regression(groups, field)
        unchecked = cls(values, error, shared, design, field, slopes, slope_covariance, values)
        pieces = np.array_split(np.arange(tree.n), math.ceil(tree.n / 2000))
        surprises = [unchecked._left_out(tree, rows) for rows in pieces]
        return replace(unchecked, surprise=np.concatenate(surprises))

    def predict(self, near: Neighbourhoods, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The truth at some places, and the variance of its error."""
        to_place = self.field.covariance(near.distance)
        to_place[:, 0] += self.field.nugget * (near.distance[:, 0] <= 1e-9 * self.field.reach)
        own = self.field.variance + self.field.nugget
        value, variance = self._solved(near, design, to_place, own)
        squares = np.minimum(self.surprise**2, _LARGEST_SQUARE)[near.gauge]
        evidence = (near.taper * squares).sum(axis=1) + _PRIOR_GAUGES
        return value, variance * evidence / (near.taper.sum(axis=1) + _PRIOR_GAUGES)

    def _left_out(self, tree: KDTree, rows: np.ndarray) -> np.ndarray:
        """The `surprise` of some gauges. It is their values that are predicted, errors and all."""
        near = Neighbourhoods.of(tree, tree.data[rows], without_nearest=True)
        # Of two gauges at one place, the tree may have left out the other.
        near.taper[near.gauge == rows[:, None]] = 1e-12
        error = self.error[rows]
        correlation = self.shared.correlation(near.distance)
        to_place = self.field.covariance(near.distance)
        to_place += correlation * error[:, None] * self.error[near.gauge]
        own = self.field.variance + self.field.nugget + error**2
        value, variance = self._solved(near, self.design[rows], to_place, own)
        return (self.values[rows] - value) / np.sqrt(variance)

    def _solved(
        self,
        near: Neighbourhoods,
        design: np.ndarray,
        to_place: np.ndarray,
        own: np.ndarray | float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Ordinary kriging of the regression's residuals, with weights that add up to 1."""
        covariance = self.field.covariance(near.between)
        covariance += self.shared.covariance(near.between, self.error[near.gauge])
        diagonal = _diagonal(covariance)
        diagonal += self.field.nugget
        faded = diagonal * (1 / near.taper - 1)
        diagonal += faded
        solved = np.linalg.solve(covariance, np.stack([to_place, np.ones_like(to_place)], axis=-1))
        simple, of_mean = np.moveaxis(solved, -1, 0)
        lacking = (1 - simple.sum(axis=1)) / of_mean.sum(axis=1)
        weight = simple + lacking[:, None] * of_mean

        # The fading is no real error, so its part is taken off the variance again.
        variance = own - (weight * to_place).sum(axis=1) + lacking - (weight**2 * faded).sum(axis=1)
        beyond = design - np.einsum("pg,pgm->pm", weight, self.design[near.gauge])
        variance += np.einsum("pm,mk,pk->p", beyond, self.slope_covariance, beyond)
        value = (weight * self.values[near.gauge]).sum(axis=1) + beyond @ self.slopes
        return value, np.maximum(variance, _JITTER * self.field.nugget)


class _Group(NamedTuple):
    """Some gauges that lie together."""

    distance: np.ndarray
    error_covariance: np.ndarray
    #: The design, followed by the values.
    columns: np.ndarray


def _groups(points: np.ndarray, rows: np.ndarray, most: int) -> list[np.ndarray]:
    """Halve the network along its longest side until its parts are small, and keep `most`."""
    if len(rows) <= _GROUP_SIZE:
        return [rows]
    own = points[rows]
    # Sorting by all axes makes the halves independent of the order of the gauges.
    order = np.lexsort(own.T[np.argsort(np.ptp(own, axis=0))])
    halves = np.array_split(rows[order], 2)
    if most == 1:
        return _groups(points, halves[len(rows) % 2], 1)
    return [group for half in halves for group in _groups(points, half, most // 2)]


def _regression(groups: list[_Group], field: Field) -> tuple[float, np.ndarray, np.ndarray]:
    """Minus the restricted log-likelihood, and the slopes with their covariance."""
    products = np.zeros((groups[0].columns.shape[1],) * 2)
    log_determinant = 0.0
    for group in groups:
        covariance = field.covariance(group.distance) + group.error_covariance
        _diagonal(covariance)[:] += field.nugget
        factor = np.linalg.cholesky(covariance)
        whitened = solve_triangular(factor, group.columns, lower=True, check_finite=False)
        products += whitened.T @ whitened
        log_determinant += 2 * np.log(np.diagonal(factor)).sum()
    information = products[:-1, :-1]
    information += _JITTER * np.trace(information) * np.eye(len(information))
    slope_covariance = np.linalg.inv(information)
    slopes = slope_covariance @ products[:-1, -1]
    misfit = products[-1, -1] - slopes @ products[:-1, -1]
    deviance = log_determinant + np.linalg.slogdet(information)[1] + misfit
    return deviance / 2, slopes, slope_covariance


def _likeliest_field(groups: list[_Group]) -> Field:
    """Search from a rough field and from a smooth one, and take the likelier."""
    columns = np.vstack([group.columns for group in groups])
    design = columns[:, :-1]
    residuals = columns[:, -1] - design @ np.linalg.lstsq(design, columns[:, -1])[0]
    errors = np.concatenate([np.diagonal(group.error_covariance) for group in groups])
    total = max(residuals.var(), errors.mean(), 1e-16 * max(1.0, columns[0, -1] ** 2))
    extent = max(group.distance.max() for group in groups)
    units = np.array([total, extent, total])
    bounds = np.log([(1e-4, 100), (2e-3, 2), (1e-4, 2)])

    def objective(logs: np.ndarray, is_smooth: bool) -> float:
        variance, reach, nugget = units * np.exp(logs)
        return _regression(groups, Field(variance, reach, nugget, is_smooth))[0]

    ends = []
    for is_smooth, reach in ((False, 0.2), (True, 0.08)):
        start = np.log([0.4, reach, 0.1])
        options = {"ftol": 1e-7, "eps": 1e-4, "maxfun": 150}
        end = minimize(objective, start, (is_smooth,), "L-BFGS-B", bounds=bounds, options=options)
        variance, reach, nugget = units * np.exp(end.x)
        ends.append((end.fun, Field(variance, reach, nugget, is_smooth)))
    return min(ends)[1]
