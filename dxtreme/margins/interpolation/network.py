"""The fits of a network of gauges, in the form in which they are kriged.

Coefficients are those of orthonormal designs, so that a mean and a trend are kriged apart. For a
positive quantity they become the logarithm of the mean location, and the scale and the trends as
shares of it, so that no place can get a negative one.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import eval_hermitenorm

from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.interpolation.kriging import Kriging, Neighbourhoods, SharedError
from dxtreme.margins.smoothing.choice import map_order

#: With fewer gauges, the field cannot be told from the regression.
FEWEST_GAUGES = 5
# A place is far if its nearest gauge is this many times as far as nine in ten gauges' are.
_FAR = 2.5
# A place is beyond the gauges in a map if it is outside their range by this share of it.
_BEYOND = 0.05
# The position enters the regression only with so many gauges for each slope.
_GAUGES_PER_SLOPE = 5
# A gauge's own variance is noisy, so it counts only where it is this many times the usual one.
_ERRATIC = 3.0
# The error of a location follows the years' residuals, that of a scale their squares, and that of a
# shape their cubes. These are the degrees of Hermite's polynomials, and any other parameter has 1.
_DEGREES = {"scale": 2, "shape": 3}
# In a skewed law each error also follows the residuals themselves, with about this weight.
_LINEAR_PART = 0.6
_PAIRED_GAUGES = 400
_FEWEST_SHARED_YEARS = 8


class Gauges(NamedTuple):
    """One month, season or layer of a fit, at the gauges that have an estimate."""

    points: np.ndarray
    #: The user's maps, (gauge, map).
    maps: np.ndarray
    coef: np.ndarray
    covariance: np.ndarray
    #: The number of years behind each estimate.
    years: np.ndarray
    zero_share: np.ndarray
    #: The residual of each year, (gauge, year), or None if all gauges may share their error.
    residuals: np.ndarray | None


@dataclass(frozen=True)
class Form:
    """The conversion between the orthonormal coefficients and those that are kriged."""

    #: Which coefficients have the data's units.
    has_units: np.ndarray
    #: The positions of the mean location or the threshold, and of the mean log scale.
    centre: int | None
    scale: int | None
    #: The sign that the centre has everywhere, or 0 if it may have either.
    sign: float
    #: For each coefficient, the entry of `_DEGREES`.
    degrees: tuple[int, ...]

    @classmethod
    def of(cls, parameters: Parameters, sign: float) -> Self:
        """Find the coefficients by their parameters."""
        is_constant = np.ptp(parameters.matrix(), axis=0) == 0
        has_units = np.zeros(parameters.size, bool)
        means = {}
        degrees: list[int] = []
        for parameter in parameters.free:
            has_units[parameter.span] = parameter.name in ("location", "threshold")
            degrees += [_DEGREES.get(parameter.name, 1)] * len(has_units[parameter.span])
            if is_constant[parameter.span.start]:
                means[parameter.name] = parameter.span.start
        centre = means.get("location", means.get("threshold"))
        sign = 0.0 if centre is None else sign
        return cls(has_units, centre, means.get("scale"), sign, tuple(degrees))

    def to_kriged(self, coef: np.ndarray) -> np.ndarray:
        """Convert coefficients along (site, coefficient)."""
        if not self.sign:
            return coef
        size = self.sign * coef[:, self.centre]
        kriged = np.where(self.has_units, coef / size[:, None], coef)
        kriged[:, self.centre] = np.log(size)
        if self.scale is not None:
            kriged[:, self.scale] -= np.log(size)
        return kriged

    def from_kriged(self, kriged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_kriged`, and its Jacobian."""
        identity = np.eye(kriged.shape[1])
        if not self.sign:
            return kriged, np.broadcast_to(identity, (len(kriged), *identity.shape))
        log_size = kriged[:, self.centre]
        factor = np.where(self.has_units, np.exp(log_size)[:, None], 1.0)
        coef = factor * kriged
        coef[:, self.centre] = self.sign * np.exp(log_size)
        jacobian = factor[..., None] * identity
        jacobian[..., self.centre] = self.has_units * coef
        if self.scale is not None:
            coef[:, self.scale] += log_size
            jacobian[:, self.scale, self.centre] = 1.0
        return coef, jacobian


@dataclass(frozen=True)
class Regressors:
    """The maps of the regression: a constant, the position, and the user's maps."""

    centre: np.ndarray
    #: The main axes of the network, each divided by the gauges' spread along it.
    axes: np.ndarray
    #: The least and the greatest of the gauges, along those axes and then in the user's maps.
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, maps: np.ndarray) -> Self:
        """Choose the axes that the gauges spread along, as far as there are enough of them."""
        centre = points.mean(axis=0)
        _, spread, axes = np.linalg.svd(points - centre, full_matrices=False)
        n_axes = max(0, len(points) // _GAUGES_PER_SLOPE - 1 - maps.shape[1])
        kept = np.flatnonzero(spread > 0.15 * spread[0])[:n_axes]
        scaled = axes[kept].T / spread[kept]
        columns = np.hstack([(points - centre) @ scaled, maps])
        return cls(centre, scaled, columns.min(axis=0), columns.max(axis=0))

    def shares(self, points: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """Where places lie in the range of the gauges, from 0 to 1, along (place, column).

        A slope across the network says little of what lies outside, so it stops at the last gauge.
        """
        columns = np.hstack([(points - self.centre) @ self.axes, maps])
        width = self.high - self.low
        shares = (columns - self.low) / np.where(width > 0, width, 1.0)
        positions = slice(self.axes.shape[1])
        shares[:, positions] = shares[:, positions].clip(0, 1)
        return shares

    def design(self, points: np.ndarray, maps: np.ndarray) -> np.ndarray:
        """The columns of the regression. A map in which all gauges agree has none."""
        varies = self.high > self.low
        return np.column_stack([np.ones(len(points)), self.shares(points, maps)[:, varies] - 0.5])


class Predicted(NamedTuple):
    """The user's coefficients at some places."""

    coef: np.ndarray
    covariance: np.ndarray
    zero_share: np.ndarray
    is_extrapolated: np.ndarray


@dataclass(frozen=True)
class Network:
    """Everything that predicts one month, season or layer. It is small enough to send anywhere."""

    estimator: Estimator
    group: int
    form: Form
    tree: KDTree
    regressors: Regressors
    krigings: list[Kriging]
    #: Between the errors of the coefficients, as gauges that are left out show it.
    correlation: np.ndarray
    #: The variance that stands for the bias of short records, which no averaging removes.
    bias_variance: np.ndarray
    zero_share: np.ndarray
    far: float

    @classmethod
    def fitted(cls, gauges: Gauges, estimator: Estimator, group: int, form: Form) -> Self:
        """Fit a kriging to each coefficient."""
        working, to_working = estimator.to_working(group, gauges.coef)
        values = form.to_kriged(working)
        jacobian = np.linalg.inv(form.from_kriged(values)[1]) @ to_working
        own_variance = np.einsum("...ij,...jk,...ik->...i", jacobian, gauges.covariance, jacobian)

        # An error is about inversely proportional to the root of the years, in units of the scale.
        scale = estimator.model.group_parameters(group, _as_groups(gauges.coef, estimator))[1]
        unit = scale.mean(axis=-1) / (np.abs(working[:, form.centre]) if form.sign else 1.0)
        usual = np.where(form.has_units, unit[:, None] ** 2, 1.0) / gauges.years[:, None]
        usual *= np.nanmedian(own_variance / usual, axis=0)
        variance = np.fmax(usual, own_variance / _ERRATIC)

        tree = KDTree(gauges.points)
        regressors = Regressors.of(gauges.points, gauges.maps)
        design = regressors.design(gauges.points, gauges.maps)
        shared = {k: _shared_error(tree, gauges.residuals, k) for k in set(form.degrees)}
        krigings = []
        for k, degree in enumerate(form.degrees):
            error = np.sqrt(variance[:, k])
            krigings.append(Kriging.fitted(tree, values[:, k], error, shared[degree], design))
        return cls(
            estimator=estimator,
            group=group,
            form=form,
            tree=tree,
            regressors=regressors,
            krigings=krigings,
            correlation=_correlation(np.array([each.surprise for each in krigings])),
            bias_variance=np.median(usual / gauges.years[:, None], axis=0),
            zero_share=gauges.zero_share,
            far=far_distance(tree),
        )

    def predict(self, points: np.ndarray, maps: np.ndarray) -> Predicted:
        """Krige every coefficient at some places."""
        near = Neighbourhoods.of(self.tree, points)
        design = self.regressors.design(points, maps)
        kriged = np.empty((len(points), len(self.krigings)))
        variance = np.empty(kriged.shape)
        for k, kriging in enumerate(self.krigings):
            kriged[:, k], variance[:, k] = kriging.predict(near, design)
            if k != self.form.centre:  # Only the location may well go on rising with the height.
                kriged[:, k] = kriged[:, k].clip(kriging.values.min(), kriging.values.max())
        error = np.sqrt(variance + self.bias_variance)
        working, to_working = self.form.from_kriged(kriged)
        coef, to_user = self.estimator.from_working(self.group, working)
        slopes = to_user @ to_working * error[:, None]

        closeness = near.taper / np.maximum(near.distance, 1e-3 * self.far) ** 2
        zero_share = (closeness * self.zero_share[near.gauge]).sum(axis=1) / closeness.sum(axis=1)
        is_beyond = is_beyond_range(self.regressors.shares(points, maps))
        is_extrapolated = is_beyond | (near.distance[:, 0] > self.far)
        return Predicted(coef, slopes @ self.correlation @ slopes.mT, zero_share, is_extrapolated)


def far_distance(tree: KDTree) -> float:
    """The distance from the nearest gauge beyond which a place lies outside the network."""
    places = np.unique(tree.data, axis=0)
    nearest, _ = KDTree(places).query(places, [2])
    return _FAR * float(np.quantile(nearest, 0.9))


def is_beyond_range(shares: np.ndarray) -> np.ndarray:
    """Whether any share of the gauges' range, along the last axis, is well outside 0 to 1."""
    return (np.abs(shares - 0.5) > 0.5 + _BEYOND).any(axis=-1)


def _as_groups(coef: np.ndarray, estimator: Estimator) -> np.ndarray:
    """The coefficients of one group, repeated in the layout that has all groups."""
    return np.broadcast_to(coef[:, None], (len(coef), len(estimator.model.groups), coef.shape[1]))


def _correlation(surprises: np.ndarray) -> np.ndarray:
    """Of rows about 0. A few gauges say little of it, so it is drawn towards none."""
    bounded = surprises.clip(-4, 4)
    products = bounded @ bounded.T + FEWEST_GAUGES * np.eye(len(bounded))
    size = np.sqrt(np.diagonal(products))
    return products / size / size[:, None]


def _shared_error(tree: KDTree, residuals: np.ndarray | None, degree: int) -> SharedError:
    """How far gauges share an error that follows this polynomial of their yearly residuals."""
    wholly = SharedError(0.98, 0.0, 1.0)
    if residuals is None:
        return wholly
    # The residuals of a year with several blocks are means, and so have a smaller spread.
    standard = residuals / max(float(np.sqrt(np.nanmean(residuals**2))), 1e-6)
    polynomial = eval_hermitenorm(degree, standard.clip(-3, 3)) / math.sqrt(math.factorial(degree))
    residuals = polynomial + _LINEAR_PART * standard
    # Each gauge of an even sample is paired with its neighbours, and with others of the sample.
    sample = map_order(tree.data)[:: math.ceil(tree.n / _PAIRED_GAUGES)]
    _, near = tree.query(tree.data[sample], range(2, min(tree.n, 16) + 1))
    shifts = np.linspace(1, len(sample) - 1, 15).astype(int)
    others = np.hstack([near, np.array([np.roll(sample, shift) for shift in shifts]).T])
    first = np.repeat(sample, others.shape[1])
    second = others.ravel()

    distance = np.linalg.norm(tree.data[first] - tree.data[second], axis=1)
    together = ~np.isnan(residuals[first] + residuals[second])
    one, other = (np.where(together, residuals[rows], 0.0) for rows in (first, second))
    length = np.sqrt((one**2).sum(axis=1) * (other**2).sum(axis=1))
    known = (together.sum(axis=1) >= _FEWEST_SHARED_YEARS) & (length > 0) & (distance > 0)
    if known.sum() < FEWEST_GAUGES:
        return wholly
    products = (one * other).sum(axis=1)[known]
    length = length[known]
    distance = distance[known]
    bins = np.array_split(np.argsort(distance), min(20, len(distance) // FEWEST_GAUGES))
    mean_distance = np.array([distance[rows].mean() for rows in bins])
    correlation = np.array([products[rows].sum() / length[rows].sum() for rows in bins])
    return SharedError.fitted(mean_distance, correlation)
