"""A GEV model as plain arrays, which is all that a worker needs to apply it."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.formulas.parameters import Given
from dxtreme.kernels.margins.gev import GEV_LAW
from dxtreme.kernels.margins.likelihood import LOCATION, LOG_SCALE, SCALING, block_derivatives
from dxtreme.margins.distributions import gev as distribution

DOMAINS = {"location": REAL, "scale": POSITIVE, "shape": REAL}
#: Where the second derivative in predictors i and j stands among the nine derivatives.
SECOND = np.array([[3, 4, 6], [4, 5, 7], [6, 7, 8]])


class Group(NamedTuple):
    """The blocks of one month or season, or all of them."""

    times: np.ndarray
    #: (time, coefficient), in the user's terms.
    matrix: np.ndarray


class Rows(NamedTuple):
    """The terms of a likelihood along (site, row), weighted as in `likelihood.Site`."""

    y: np.ndarray
    block: np.ndarray
    density: np.ndarray
    exposure: np.ndarray

    @classmethod
    def of_maxima(cls, values: np.ndarray) -> "Rows":
        """The likelihood terms of block maxima, with one row for each block."""
        present, block = ~np.isnan(values) * 1.0, np.indices(values.shape)[-1]
        return cls(np.ascontiguousarray(values, float), block, present.copy(), present.copy())


@dataclass(frozen=True)
class MarginModel:
    """The designs and fixed parameters of a GEV model, as plain arrays.

    Its methods take values along (*sites, time), and coefficients along (*sites, group, p).
    """

    groups: list[Group]
    owner: np.ndarray
    #: On the link scale; NaN where a parameter is estimated.
    fixed: np.ndarray
    #: -1 for minima.
    sign: float
    domains: tuple[Domain, ...] = tuple(DOMAINS.values())

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """The design at all times."""
        order = np.argsort(np.concatenate([group.times for group in self.groups]))
        return np.concatenate([group.matrix for group in self.groups])[order]

    @functools.cached_property
    def membership(self) -> np.ndarray:
        """An array along (group, time) that is 1 where the time belongs to the group."""
        return np.array([np.isin(range(len(self.matrix)), g.times) for g in self.groups], float)

    def log_frechet(
        self, values: np.ndarray, coef: np.ndarray, weight: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values as log z on the Frechet scale, and how many lay outside the support.

        Those are pulled inside by `pull_inside`. Times whose `weight` is 0 are NaN.
        """
        weight = np.ones(values.shape[-1]) if weight is None else weight
        log_z = np.full(np.broadcast_shapes(values.shape, (*coef.shape[:-2], 1)), np.nan)
        outside = np.zeros((*log_z.shape[:-1], len(self.groups)), np.int32)
        for k, whole in enumerate(self.groups):
            drawn = weight[whole.times] > 0
            if drawn.any():
                group = Group(whole.times[drawn], whole.matrix[drawn])
                y = self.sign * values.take(group.times, axis=-1)
                exact = distribution.log_frechet(y, *self._gev(group, coef[..., k, :]))
                log_z[..., group.times] = distribution.pull_inside(exact, weight[group.times])
                outside[..., k] = np.isinf(exact).sum(axis=-1)
        return log_z, outside

    def block_parameters(self, coef: np.ndarray) -> np.ndarray:
        """Location, scale and shape of each block's maximum, (*sites, 3, time)."""
        result = np.empty((*coef.shape[:-2], 3, len(self.matrix)))
        for k, group in enumerate(self.groups):
            for j, values in enumerate(self._gev(group, coef[..., k, :])):
                result[..., j, group.times] = values
        return result

    def group_parameters(self, k: int, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        """Location, scale and shape in group k along (*sites, time). Constants have one time."""
        return self._gev(self.groups[k], coef[..., k, :])

    def on_times(self, k: int, chosen: np.ndarray) -> Self:
        """The model of group k alone, on some of its times."""
        matrix = self.groups[k].matrix[chosen]
        return replace(self, groups=[Group(np.arange(len(matrix)), matrix)])

    def derivatives(self, rows: Rows, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each block, and its derivatives in predictors, (site, 9, time)."""
        natural = self._of_rows(coef)
        scale = natural[:, 1].copy()
        with np.errstate(all="ignore"):
            natural[:, 1] = np.log(scale)
            value, d = block_derivatives(GEV_LAW, *rows, natural)
            if self.domains[1] == REAL:  # From the logarithm of the scale to the scale.
                d[:, 5] -= d[:, 1]
                d[:, [1, 4, 7]] /= scale[:, None]
                d[:, 5] /= scale**2
        return np.where(np.isnan(natural).any(axis=1), np.nan, value), d

    def scores(self, derivatives: np.ndarray) -> np.ndarray:
        """The gradient's share from each block, (site, time, coefficient)."""
        return derivatives[:, self.owner].transpose(0, 2, 1) * self.matrix

    def hessians(self, derivatives: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The Hessian at each site, counting each block `weight` times."""
        x, size = self.matrix, len(self.owner)
        result = np.empty((len(derivatives), size, size))
        for i, j in zip(*np.tril_indices(size), strict=True):
            second = derivatives[:, SECOND[self.owner[i], self.owner[j]]]
            result[:, i, j] = result[:, j, i] = second @ (weight * x[:, i] * x[:, j])
        return result

    def log_frechet_slopes(self, values: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """d log z / d coefficient, (site, time, coefficient); 0 outside the support."""
        rows = Rows.of_maxima(self.sign * values)
        # Without its density, the log-likelihood is -1 / z.
        d = self.derivatives(rows._replace(density=0 * rows.density), coef)[1]
        log_z = distribution.log_frechet(rows.y, *np.moveaxis(self.block_parameters(coef), 1, 0))
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.scores(d) * np.exp(log_z)[..., None], posinf=0, neginf=0)

    def recentred(self, k: int, coef: np.ndarray, sign: float) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients of group k for centred designs, or with sign -1 back; and the Jacobian.

        Only a model with scaling centres a design.
        """
        return coef, np.eye(len(self.owner))

    def centre(self, k: int) -> np.ndarray:
        """What is taken off each column of group k's design to centre it."""
        return np.zeros(len(self.owner))

    def reflected(self, centre: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Coefficients of all groups mirrored about a centre, where the model is nearest linear."""
        each = []
        for k in range(len(self.groups)):
            middle, own = (self.recentred(k, x[..., k, :], 1)[0] for x in (centre, coef))
            each.append(self.recentred(k, 2 * middle - own, -1)[0])
        return np.stack(each, axis=-2)

    def stepped(self, k: int, coef: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Coefficients of group k after a step, taken where the model is nearest to linear."""
        return coef + step

    def _of_rows(self, coef: np.ndarray) -> np.ndarray:
        """The parameters that the likelihood's rows take."""
        return self.block_parameters(coef)

    def _gev(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        natural = []
        for j, domain in enumerate(self.domains):
            columns = group.matrix[:, self.owner == j]
            if columns.shape[1] == 1 and (columns == 1).all():
                eta = coef[..., np.argmax(self.owner == j), None]
            else:
                rows = columns if columns.size else columns[:1]
                eta = np.einsum("...k,tk->...t", coef[..., self.owner == j], rows)
            natural.append(domain.inverse(eta + (0 if np.isnan(self.fixed[j]) else self.fixed[j])))
        return tuple(natural)


class ExcessModel(MarginModel):
    """Rate, scale, shape and threshold of Pareto excesses, which imply a GEV for the maximum."""

    def _gev(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        return distribution.gev_of_excesses(*super()._gev(group, coef))

    def _of_rows(self, coef: np.ndarray) -> np.ndarray:
        _, scale, shape, threshold = super()._gev(self.groups[0], coef[:, 0])
        return np.stack(np.broadcast_arrays(threshold + 0 * self.matrix[:, 0], scale, shape), 1)

    def scores(self, derivatives: np.ndarray) -> np.ndarray:
        """Each block's share of the gradient, with 0 for rate and threshold.

        The likelihood of the excesses does not involve those two.
        """
        inside = np.isin(self.owner, (1, 2))
        return derivatives[:, self.owner * inside].transpose(0, 2, 1) * self.matrix * inside

    def log_frechet_slopes(self, values: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The derivatives of log z, which here is the reduced excess minus the log of the rate."""
        rate = np.exp(coef[:, :, :1])
        slopes = super().log_frechet_slopes(values, coef) * rate
        slopes[..., 0] = -1
        return slopes


SCALED_DOMAINS = DOMAINS | {"scaling": Domain(intercept=False)}


class ScaledModel(MarginModel):
    """Location, scale, shape, and the logarithm of a factor on the first two.

    The user's location and scale hold where the covariates of the factor are 0. That can be far
    from the data, as for the year, so the fit works with those at their mean instead.
    """

    def centre(self, k: int) -> np.ndarray:
        return self.groups[k].matrix.mean(axis=0) * (self.owner == SCALING)

    def recentred(self, k: int, coef: np.ndarray, sign: float) -> tuple[np.ndarray, np.ndarray]:
        matrix, location = self.groups[k].matrix, self.owner == LOCATION
        centre = sign * self.centre(k)
        unit = _unit_coefficients(matrix * (self.owner == LOG_SCALE))
        shift = (coef @ centre)[..., None]
        stretch = np.exp(shift * location)
        moved = coef * stretch + shift * unit
        slopes = (moved * location + unit)[..., None] * centre
        return moved, stretch[..., None] * np.eye(len(unit)) + slopes

    def stepped(self, k: int, coef: np.ndarray, step: np.ndarray) -> np.ndarray:
        centred, jacobian = self.recentred(k, coef, 1)
        return self.recentred(k, centred + (jacobian @ step[..., None])[..., 0], -1)[0]

    def derivatives(self, rows: Rows, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each block, and only its first derivatives, (site, 4, time)."""
        value, d = super().derivatives(rows, coef)
        factor = np.empty(value.shape)
        for k, group in enumerate(self.groups):
            factor[:, group.times] = np.exp(super()._gev(group, coef[:, k])[SCALING])
        by_scaling = d[:, 0] * self.block_parameters(coef)[:, LOCATION] + d[:, 1]
        return value, np.stack([d[:, 0] * factor, d[:, 1], d[:, 2], by_scaling], axis=1)

    def _gev(self, group: Group, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        location, scale, shape, scaling = super()._gev(group, coef)
        factor = np.exp(scaling)
        return location * factor, scale * factor, shape


def scaling_settings(scaling: Any, given: Given, method: str, pooled: bool) -> dict[str, str]:
    """Check the argument `scaling` of `fit_gev`, and return the settings to store.

    They are empty for the default.
    """
    if scaling is None:
        return {}
    if not isinstance(scaling, str) or not check_formula(scaling):
        raise InputError(f"scaling is a formula in covariates, such as 'gmst', not {scaling!r}.")
    if "1" in (term.strip() for term in scaling.split("+")):
        raise InputError(
            f"scaling takes no intercept, since location and scale hold it. Remove the 1 from "
            f"{scaling!r}."
        )
    if pooled or method != "mle":
        raise InputError(
            "scaling needs method='mle' and pooled=False.", advises=["method", "pooled"]
        )
    for name in ("location", "scale"):
        if isinstance(given[name], float):
            raise InputError(f"With scaling, the {name} cannot be fixed. Leave out {name}=.")
    return {"scaling": scaling}


def apply_scaling(natural: xr.Dataset) -> xr.Dataset:
    """Parameters at some covariates, with the factor multiplied into location and scale."""
    factor = xr.ufuncs.exp(natural["scaling"])
    scaled: Mapping[str, xr.DataArray] = {
        name: (natural[name] * factor).assign_attrs(natural[name].attrs)
        for name in ("location", "scale")
    }
    return natural.drop_vars("scaling").assign(scaled)


def _unit_coefficients(design: np.ndarray) -> np.ndarray:
    """The coefficients that give 1 at all times."""
    if (ones := (design == 1).all(axis=0)).any():
        return ones * 1.0
    unit = np.linalg.lstsq(design, np.ones(len(design)))[0]
    if not np.allclose(design @ unit, 1):
        raise InputError("With scaling, the formula of scale needs an intercept. Add '1 +' to it.")
    return unit
