"""All that the package knows of a distribution. Plain arrays go in and come out.

Probabilities travel as log z, where z = -1 / log F is the value on the unit Frechet scale. Unlike
F itself, log z keeps its digits far into both tails.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dxtreme.errors import InputError
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.kernels.margins.laws import Law, log_frechet_ufunc, quantile_ufunc
from dxtreme.kernels.margins.likelihood import block_derivatives
from dxtreme.kernels.margins.site_fit import fit_sites

#: The parameters that the methods of every distribution take, in this order.
PARAMETERS = ("location", "scale", "shape")

# Positions in a kernel's `Curve`.
_VALUE = 0
_SLOPE_IN_R = 1
_SLOPE_IN_SHAPE = 2


class Rows(NamedTuple):
    """The terms of a likelihood along (site, row). The kernels' `Site` explains the two weights."""

    y: np.ndarray
    block: np.ndarray
    density: np.ndarray
    exposure: np.ndarray

    @classmethod
    def of_maxima(cls, values: np.ndarray) -> "Rows":
        """The likelihood terms of block maxima, with one row for each block."""
        present = (~np.isnan(values)).astype(float)
        block = np.indices(values.shape)[-1]
        return cls(np.ascontiguousarray(values, float), block, present, present.copy())

    def without_exposure(self) -> "Rows":
        """The terms of the excesses over a threshold alone, whatever their rate."""
        return self._replace(exposure=0 * self.exposure)


@dataclass(frozen=True)
class Distribution:
    """A family with a location, a scale and at most one shape.

    A subclass sets the four class variables. The methods follow from the formulas in its `law`,
    and it overrides one only to be faster. A family without a shape is always given shape 0.
    """

    #: Marks the distribution in a store, and so can never change.
    name: ClassVar[str]
    #: Its name within a sentence.
    title: ClassVar[str]
    #: Its density, quantile and start values, as the kernels take them.
    law: ClassVar[Law]
    has_shape: ClassVar[bool]

    @property
    def domains(self) -> dict[str, Domain]:
        """The parameters that users see, and the values that each can take."""
        domains = {"location": REAL, "scale": POSITIVE}
        if self.has_shape:
            domains["shape"] = REAL
        return domains

    def check_fixed_shape(self, shape: float, by_lmoments: bool = False) -> None:
        """Refuse a shape with which the family cannot be fitted."""
        lowest = self.law.min_shape
        highest = self.law.max_shape
        if not lowest < shape < highest:
            raise InputError(
                f"A fixed shape must lie between {lowest:g} and {highest:g}, not {shape:g}."
            )

    def tail_index(self, shape: np.ndarray) -> np.ndarray:
        """The shape of the GEV that the upper tail approaches, by which the checks judge it."""
        return np.zeros_like(shape)

    def log_frechet(self, y: Any, location: Any, scale: Any, shape: Any) -> np.ndarray:
        """log z of the values `y`. It is -inf below the support, and inf above it."""
        return self._log_frechet_curve(y, location, scale, shape, _VALUE)

    def from_log_frechet(self, log_z: Any, location: Any, scale: Any, shape: Any) -> np.ndarray:
        """The quantile function, which is the inverse of `log_frechet`."""
        with np.errstate(all="ignore"):
            reduced = quantile_ufunc(self.law)(log_z, shape)
            unknown = np.isnan(log_z) | np.isnan(shape)
            return location + scale * np.where(unknown, np.nan, reduced)

    def probabilities(
        self, y: np.ndarray, location: np.ndarray, scale: np.ndarray, shape: np.ndarray
    ) -> np.ndarray:
        """The distribution function along (block, site), in single precision, for the checks."""
        log_z = self.log_frechet(y, location, scale, shape)
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(-log_z)).astype(np.float32, order="C")

    def loglik_derivatives(
        self, rows: Rows, parameters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood along (site, block), and its derivatives along (site, 9, block).

        `parameters` runs along (site, 3, block). The derivatives are in location, log scale and
        shape: first the gradient, and then the lower triangle of the Hessian row by row.
        """
        predictors = parameters.copy()
        with np.errstate(all="ignore"):
            predictors[:, 1] = np.log(parameters[:, 1])
            return block_derivatives(self.law, *rows, predictors)

    def log_frechet_slopes(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The derivatives of log z in location, log scale and shape, along (site, 3, block)."""
        location, scale, shape = np.moveaxis(parameters, 1, 0)
        in_r = self._log_frechet_curve(y, location, scale, shape, _SLOPE_IN_R)
        in_shape = self._log_frechet_curve(y, location, scale, shape, _SLOPE_IN_SHAPE)
        with np.errstate(all="ignore"):
            reduced = (y - location) / scale
            return np.stack([-in_r / scale, -in_r * reduced, in_shape], axis=1)

    def fit_sites(self, y: np.ndarray, *model: Any) -> tuple[np.ndarray, ...]:
        """Fit every series along the last axis. The arguments are those of `site_fit.fit_sites`."""
        return fit_sites(self.law, y, *model)

    def _log_frechet_curve(
        self, y: Any, location: Any, scale: Any, shape: Any, item: int
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            reduced = np.subtract(y, location, dtype=float) / scale
            found = log_frechet_ufunc(self.law)(reduced, shape, item)
        return np.where(np.isnan(reduced) | np.isnan(shape), np.nan, found)
