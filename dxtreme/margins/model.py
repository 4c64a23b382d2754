"""A marginal model as plain arrays, which is all that a worker needs to apply it.

A model turns coefficients into the parameters of each block's distribution. A predictor is one
parameter on its link scale, which is the sum of its coefficients times their columns of the design.
"""

import functools
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.kernels.margins.laws import Law
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SCALING, SHAPE
from dxtreme.margins.distributions.base import Distribution, Rows
from dxtreme.margins.distributions.gev import GEV, gev_of_excesses
from dxtreme.margins.distributions.zeros import WithZeros, with_atom, with_exact_zeros

#: Where the second derivative in predictors i and j stands among the nine derivatives.
SECOND = np.array([[3, 4, 6], [4, 5, 7], [6, 7, 8]])


class Group(NamedTuple):
    """The blocks of one month or season, or all of them."""

    times: np.ndarray
    #: The design along (time, coefficient), in the user's terms.
    matrix: np.ndarray


@dataclass(frozen=True)
class MarginModel:
    """A distribution, with the designs of its parameters and the values of the fixed ones.

    Its methods take values along (*sites, time), and coefficients along (*sites, group, p).
    """

    groups: list[Group]
    #: For each coefficient, the position of its predictor.
    owner: np.ndarray
    #: The value of each predictor that is fixed, and NaN for one that is estimated.
    fixed: np.ndarray
    #: -1 for minima.
    sign: float
    domains: tuple[Domain, ...] = (REAL, POSITIVE, REAL)
    distribution: Distribution = GEV

    #: The names of the predictors, in the order of the kernels.
    predictors: ClassVar[tuple[str, ...]] = ("location", "scale", "shape")

    @property
    def law(self) -> Law:
        """The distribution as the kernels take it."""
        return self.distribution.law

    @property
    def with_zeros(self) -> WithZeros:
        """The distribution of a block's extreme, when that may be zero."""
        return WithZeros(self.distribution, self.sign)

    @property
    def has_linear_scale(self) -> bool:
        """Whether the predictor of the scale is the scale itself, and not its logarithm."""
        return self.domains[LOG_SCALE] == REAL

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """The design at all times."""
        order = np.argsort(np.concatenate([group.times for group in self.groups]))
        return np.concatenate([group.matrix for group in self.groups])[order]

    @functools.cached_property
    def membership(self) -> np.ndarray:
        """An array along (group, time) that is 1 where the time belongs to the group."""
        times = np.arange(len(self.matrix))
        return np.array([np.isin(times, group.times) for group in self.groups], float)

    @property
    def group_of_time(self) -> np.ndarray:
        """The position of the group to which each time belongs."""
        return self.membership.argmax(axis=0)

    def on_times(self, k: int, chosen: np.ndarray) -> Self:
        """The model of group k alone, on some of its times."""
        matrix = self.groups[k].matrix[chosen]
        return replace(self, groups=[Group(np.arange(len(matrix)), matrix)])

    # From coefficients to parameters.

    def block_parameters(self, coef: np.ndarray) -> np.ndarray:
        """Location, scale and shape of each block's maximum, along (*sites, 3, time)."""
        result = np.empty((*coef.shape[:-2], 3, len(self.matrix)))
        for k, group in enumerate(self.groups):
            for j, values in enumerate(self.group_parameters(k, coef)):
                result[..., j, group.times] = values
        return result

    def group_parameters(self, k: int, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        """Location, scale and shape in group k along (*sites, time). Constants have one time."""
        return self._parameters(self.groups[k], coef[..., k, :])

    def mean_scale(self, coef: np.ndarray) -> np.ndarray:
        """The scale averaged over the record, along (*sites, group)."""
        scales = [self.group_parameters(k, coef)[1] for k in range(len(self.groups))]
        return np.stack([scale.mean(axis=-1) for scale in scales], axis=-1)

    @staticmethod
    def of_maximum(natural: xr.Dataset) -> xr.Dataset:
        """The parameters of a block's maximum, from labelled values of the model's own."""
        return natural

    def _parameters(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        return self._natural(group, coef)

    def _natural(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        """Every predictor at the times of one group, taken back through its link."""
        natural = []
        for j, domain in enumerate(self.domains):
            own = self.owner == j
            columns = group.matrix[:, own]
            if not own.any():
                predictor = np.full((*coef.shape[:-1], 1), self.fixed[j])
            elif columns.shape[1] == 1 and (columns == 1).all():
                predictor = coef[..., own]
            else:
                predictor = np.einsum("...k,tk->...t", coef[..., own], columns)
            natural.append(domain.inverse(predictor))
        return tuple(natural)

    # Between the scale of the data and the Frechet scale.

    def log_frechet(
        self, values: np.ndarray, coef: np.ndarray, weight: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values as log z, and how many in each group lay outside the support.

        Those are moved inside by `_pull_inside`. Times whose `weight` is 0 are NaN.
        """
        if weight is None:
            weight = np.ones(values.shape[-1])
        log_z = np.full(np.broadcast_shapes(values.shape, (*coef.shape[:-2], 1)), np.nan)
        outside = np.zeros((*log_z.shape[:-1], len(self.groups)), np.int32)
        for k, whole in enumerate(self.groups):
            drawn = weight[whole.times] > 0
            if not drawn.any():
                continue
            group = Group(whole.times[drawn], whole.matrix[drawn])
            y = self.sign * values.take(group.times, axis=-1)
            exact = self.distribution.log_frechet(y, *self._parameters(group, coef[..., k, :]))
            log_z[..., group.times] = _pull_inside(exact, weight[group.times])
            outside[..., k] = np.isinf(exact).sum(axis=-1)
        return log_z, outside

    def standardise(
        self, values: np.ndarray, coef: np.ndarray, p: np.ndarray, weight: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `log_frechet`, where a block of each group is zero with probability `p`."""
        if not (p > 0).any():
            return self.log_frechet(values, coef, weight)
        p = p[..., self.group_of_time]
        fitted = np.isfinite(coef).all(axis=-1)[..., self.group_of_time]
        is_zero = (with_exact_zeros(values) <= 0) & (p > 0) & fitted
        if weight is not None:
            is_zero &= weight > 0
        log_z, outside = self.log_frechet(np.where(is_zero, np.nan, values), coef, weight)
        log_z = with_atom(log_z, p, self.sign)
        return np.where(is_zero, self.with_zeros.log_frechet_of_zero(p), log_z), outside

    def unstandardise(self, log_z: np.ndarray, coef: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The inverse of `standardise`: values on the scale of the data."""
        location, scale, shape = np.moveaxis(self.block_parameters(coef), -2, 0)
        p = p[..., self.group_of_time]
        signed = self.with_zeros.from_log_frechet(log_z, location, scale, shape, p)
        return self.sign * signed + 0.0  # Adding 0 turns -0 into 0.

    # Derivatives in the predictors and the coefficients.

    def derivatives(self, rows: Rows, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each block, and its derivatives in predictors, (site, 9, time)."""
        parameters = self._row_parameters(coef)
        value, derivatives = self.distribution.loglik_derivatives(rows, parameters)
        with np.errstate(all="ignore"):
            if self.has_linear_scale:
                _curvature_in_scale(derivatives, parameters[:, LOG_SCALE])
            derivatives = self._slopes_in_predictors(derivatives, parameters, coef)
        no_model = np.isnan(parameters).any(axis=1) | (parameters[:, LOG_SCALE] < 0)
        return np.where(no_model, np.nan, value), derivatives

    def scores(self, derivatives: np.ndarray) -> np.ndarray:
        """Each block's share of the gradient, along (site, time, coefficient)."""
        return derivatives[:, self.owner].transpose(0, 2, 1) * self.matrix

    def hessians(self, derivatives: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The Hessian at each site, counting each block `weight` times."""
        design = self.matrix
        size = len(self.owner)
        result = np.empty((len(derivatives), size, size))
        for i, j in zip(*np.tril_indices(size), strict=True):
            second = derivatives[:, SECOND[self.owner[i], self.owner[j]]]
            result[:, i, j] = second @ (weight * design[:, i] * design[:, j])
            result[:, j, i] = result[:, i, j]
        return result

    def log_frechet_slopes(self, values: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """d log z / d coefficient, along (site, time, coefficient). It is 0 outside the support."""
        parameters = self._row_parameters(coef)
        slopes = self.distribution.log_frechet_slopes(self.sign * values, parameters)
        with np.errstate(all="ignore"):
            slopes = self.scores(self._slopes_in_predictors(slopes, parameters, coef))
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def _row_parameters(self, coef: np.ndarray) -> np.ndarray:
        """The location, scale and shape under which the rows of the likelihood are evaluated."""
        return self.block_parameters(coef)

    def _slopes_in_predictors(
        self, derivatives: np.ndarray, parameters: np.ndarray, coef: np.ndarray
    ) -> np.ndarray:
        """Convert first derivatives in location, log scale and shape to those in the predictors."""
        if self.has_linear_scale:
            derivatives[:, LOG_SCALE] /= parameters[:, LOG_SCALE]
        return derivatives

    # Steps in the coefficients. Only a model with scaling centres a design, and so needs care.

    def centre(self, k: int) -> np.ndarray:
        """What is taken off each column of group k's design to centre it."""
        return np.zeros(len(self.owner))

    def recentred(self, k: int, coef: np.ndarray, sign: float) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients of group k for centred designs, or with sign -1 back; and the Jacobian."""
        return coef, np.eye(len(self.owner))

    def stepped(self, k: int, coef: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Coefficients of group k after a step, taken where the model is nearest to linear."""
        return coef + step

    def reflected(self, centre: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Coefficients of all groups mirrored about a centre, where the model is nearest linear."""
        mirrored = []
        for k in range(len(self.groups)):
            middle, _ = self.recentred(k, centre[..., k, :], 1)
            own, _ = self.recentred(k, coef[..., k, :], 1)
            mirrored.append(self.recentred(k, 2 * middle - own, -1)[0])
        return np.stack(mirrored, axis=-2)


class ScaledModel(MarginModel):
    """Any distribution whose location and scale share one exponential factor, as for rain.

    The user's location and scale hold where the covariates of the factor are 0. That can be far
    from the data, as for the year, so the fit works with those at their mean instead.
    """

    predictors = ("location", "scale", "shape", "scaling")

    def centre(self, k: int) -> np.ndarray:
        return np.where(self.owner == SCALING, self.groups[k].matrix.mean(axis=0), 0.0)

    def recentred(self, k: int, coef: np.ndarray, sign: float) -> tuple[np.ndarray, np.ndarray]:
        # The factor at the centre multiplies the coefficients of the location, and its logarithm
        # is added to the predictor of the scale.
        is_location = self.owner == LOCATION
        centre = sign * self.centre(k)
        unit_of_scale = _unit_coefficients(self.groups[k].matrix * (self.owner == LOG_SCALE))
        log_factor = (coef @ centre)[..., None]
        stretch = np.exp(log_factor * is_location)
        moved = coef * stretch + log_factor * unit_of_scale
        through_factor = (moved * is_location + unit_of_scale)[..., None] * centre
        return moved, stretch[..., None] * np.eye(len(self.owner)) + through_factor

    def stepped(self, k: int, coef: np.ndarray, step: np.ndarray) -> np.ndarray:
        centred, jacobian = self.recentred(k, coef, 1)
        centred_step = (jacobian @ step[..., None])[..., 0]
        return self.recentred(k, centred + centred_step, -1)[0]

    def _parameters(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        location, scale, shape, log_factor = self._natural(group, coef)
        factor = np.exp(log_factor)
        return location * factor, scale * factor, shape

    def _slopes_in_predictors(
        self, derivatives: np.ndarray, parameters: np.ndarray, coef: np.ndarray
    ) -> np.ndarray:
        """The four first derivatives. The second ones are dropped, since only kernels need them."""
        by_location = derivatives[:, LOCATION]
        by_log_scale = derivatives[:, LOG_SCALE]
        factor = np.empty(by_location.shape)
        for k, group in enumerate(self.groups):
            factor[:, group.times] = np.exp(self._natural(group, coef[:, k])[SCALING])
        by_scaling = by_location * parameters[:, LOCATION] + by_log_scale
        slopes = [by_location * factor, by_log_scale, derivatives[:, SHAPE], by_scaling]
        return np.stack(slopes, axis=1)


class ExcessModel(MarginModel):
    """Rate, scale, shape and threshold of Pareto excesses, which imply a GEV for the maximum."""

    predictors = ("rate", "scale", "shape", "threshold")

    @staticmethod
    def of_maximum(natural: xr.Dataset) -> xr.Dataset:
        location, scale, shape = gev_of_excesses(*natural.values())
        return xr.Dataset({"location": location, "scale": scale, "shape": shape})

    def scores(self, derivatives: np.ndarray) -> np.ndarray:
        """Each block's share of the gradient, with 0 for rate and threshold.

        The likelihood of the excesses does not involve those two.
        """
        involved = np.isin(self.owner, (LOG_SCALE, SHAPE))
        row = np.where(involved, self.owner, 0)
        return derivatives[:, row].transpose(0, 2, 1) * self.matrix * involved

    def log_frechet_slopes(self, values: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The derivatives of log z, which here is that of the excess minus the log of the rate."""
        slopes = super().log_frechet_slopes(values, coef)
        slopes[..., 0] = -1
        return slopes

    def _parameters(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        return gev_of_excesses(*self._natural(group, coef))

    def _row_parameters(self, coef: np.ndarray) -> np.ndarray:
        _, scale, shape, threshold = self._natural(self.groups[0], coef[:, 0])
        at_all_times = np.broadcast_to(threshold, (len(coef), len(self.matrix)))
        return np.stack(np.broadcast_arrays(at_all_times, scale, shape), axis=1)


def _pull_inside(log_z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Replace the infinite log z of values outside the support, in series along the last axis.

    One above it gets the probability n / (n + 1) of the largest rank, or that of the largest
    value inside if this is higher, so that order is kept. Likewise below. Each time counts
    `weight` times.
    """
    outside = np.isinf(log_z)
    if not outside.any():
        return log_z
    n = np.maximum((~np.isnan(log_z) * weight).sum(axis=-1, keepdims=True), 1)
    inside = np.where(outside, np.nan, log_z)
    top = np.fmax(-np.log(np.log1p(1 / n)), np.fmax.reduce(inside, axis=-1, keepdims=True))
    bottom = np.fmin(-np.log(np.log1p(n)), np.fmin.reduce(inside, axis=-1, keepdims=True))
    return np.clip(log_z, bottom, top)


def _curvature_in_scale(derivatives: np.ndarray, scale: np.ndarray) -> None:
    """Convert the second derivatives from the logarithm of the scale to the scale, in place."""
    own = SECOND[LOG_SCALE, LOG_SCALE]
    mixed = [SECOND[LOG_SCALE, LOCATION], SECOND[LOG_SCALE, SHAPE]]
    derivatives[:, own] -= derivatives[:, LOG_SCALE]
    derivatives[:, own] /= scale**2
    derivatives[:, mixed] /= scale[:, None]


def _unit_coefficients(design: np.ndarray) -> np.ndarray:
    """The coefficients that give 1 at all times."""
    is_intercept = (design == 1).all(axis=0)
    if is_intercept.any():
        return is_intercept.astype(float)
    unit = np.linalg.lstsq(design, np.ones(len(design)))[0]
    if not np.allclose(design @ unit, 1):
        raise InputError("With scaling, the formula of scale needs an intercept. Add '1 +' to it.")
    return unit
