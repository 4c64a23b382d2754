"""All that the package knows of a distribution. Plain arrays go in and come out.

Probabilities travel as log z, where z = -1 / log F is the value on the unit Frechet scale. Unlike
F itself, log z keeps its digits far into both tails.

Values come in and go out negated for minima. The kernels get them on the scale of the law, which
for some distributions is that of their logarithms.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dxtreme.errors import InputError
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.kernels.margins.laws import Law, log_frechet_ufunc, quantile_ufunc
from dxtreme.kernels.margins.likelihood import block_derivatives, interval_derivatives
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
    #: For maxima, any intervals along (site, 3, block): the two ends, and a count of 1 or 0.
    between: np.ndarray | None = None

    @classmethod
    def of_maxima(cls, values: np.ndarray, between: np.ndarray | None = None) -> "Rows":
        """The likelihood terms of block maxima, with one row for each block."""
        present = (~np.isnan(values)).astype(float)
        block = np.indices(values.shape)[-1]
        return cls(np.ascontiguousarray(values, float), block, present, present.copy(), between)

    @property
    def of_values(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The four arrays that are not about intervals."""
        return self.y, self.block, self.density, self.exposure

    def weighted(self, weight: np.ndarray) -> "Rows":
        """The same terms, with each block counting `weight` times."""
        counted = weight[self.block]
        between = self.between
        if between is not None:
            between = between * np.stack([np.ones(len(weight)), np.ones(len(weight)), weight])
        return Rows(self.y, self.block, self.density * counted, self.exposure * counted, between)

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
    #: Whether the shape is that of the GEV which the upper tail approaches.
    shape_is_tail_index: ClassVar[bool] = False
    #: If the law is that of the values' logarithms, the natural logarithm of their base.
    log_base: ClassVar[float] = 0.0

    #: -1 if the law is that of the negated logarithms, as it is for minima.
    sign: float = 1.0

    def for_sign(self, sign: float) -> Self:
        """The distribution for maxima, or with -1 for minima."""
        return replace(self, sign=sign) if self.log_base else self

    def to_law(self, y: Any) -> Any:
        """Values on the scale of the law. One that has no logarithm becomes infinite."""
        if not self.log_base:
            return y
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(self.sign * y, 0), dtype=float) * (self.sign / self.log_base)

    def from_law(self, y: Any) -> Any:
        """The inverse of `to_law`."""
        if not self.log_base:
            return y
        with np.errstate(over="ignore"):
            return self.sign * np.exp(self.sign * self.log_base * y)

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        """What turns the law's log density into that of the values, for `y` on the law's scale."""
        finite = np.isfinite(y)
        return np.where(finite, -self.sign * self.log_base * y - np.log(self.log_base), 0.0)

    def law_shape(self, scale: Any, shape: Any) -> Any:
        """The shape that the law takes, which for some follows from the scale."""
        return self.law.shape_per_scale * scale if self.law.shape_per_scale else shape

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

    def tail_index(self, scale: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """The shape of a GEV with a like upper tail, by which the checks judge it."""
        if self.shape_is_tail_index:
            return shape
        if not self.log_base:
            return np.zeros_like(shape)
        # From the 10- to the 1000-year level, each tenfold period adds 10 ** index times as much.
        low, middle, high = (
            self.from_log_frechet(np.log(10.0**k), 0, scale, shape) for k in (1, 2, 3)
        )
        return np.log10((high - middle) / (middle - low))

    def log_frechet(self, y: Any, location: Any, scale: Any, shape: Any) -> np.ndarray:
        """log z of the values `y`. It is -inf below the support, and inf above it."""
        return self._log_frechet_curve(y, location, scale, shape, _VALUE)

    def from_log_frechet(self, log_z: Any, location: Any, scale: Any, shape: Any) -> np.ndarray:
        """The quantile function, which is the inverse of `log_frechet`."""
        shape = self.law_shape(scale, shape)
        with np.errstate(all="ignore"):
            reduced = quantile_ufunc(self.law)(log_z, shape)
            unknown = np.isnan(log_z) | np.isnan(shape)
            return self.from_law(location + scale * np.where(unknown, np.nan, reduced))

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
        loglik, derivatives = self.law_derivatives(rows, parameters)
        if self.log_base:
            loglik = loglik + rows.density * self.log_jacobian(rows.y)
        return loglik, derivatives

    def law_derivatives(self, rows: Rows, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`loglik_derivatives` for the values on the scale of the law."""
        predictors = parameters.copy()
        with np.errstate(all="ignore"):
            predictors[:, 1] = np.log(parameters[:, 1])
            loglik, derivatives = block_derivatives(self.law, *rows.of_values, predictors)
            if rows.between is None:
                return loglik, derivatives
            of_intervals = interval_derivatives(self.law, rows.between, predictors)
            return loglik + of_intervals[0], derivatives + of_intervals[1]

    def log_frechet_slopes(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """The derivatives of log z in location, log scale and shape, along (site, 3, block)."""
        location, scale, shape = np.moveaxis(parameters, 1, 0)
        in_r = self._log_frechet_curve(y, location, scale, shape, _SLOPE_IN_R)
        in_shape = self._log_frechet_curve(y, location, scale, shape, _SLOPE_IN_SHAPE)
        with np.errstate(all="ignore"):
            in_log_scale = -in_r * (self.to_law(y) - location) / scale
            if self.law.shape_per_scale:
                in_log_scale += in_shape * self.law_shape(scale, shape)
            return np.stack([-in_r / scale, in_log_scale, in_shape], axis=1)

    def fit_sites(self, y: np.ndarray, *model: Any, **options: Any) -> tuple[np.ndarray, ...]:
        """Fit every series along the last axis, on the law's scale, by `site_fit.fit_sites`."""
        return fit_sites(self.law, y, *model, **options)

    def _log_frechet_curve(
        self, y: Any, location: Any, scale: Any, shape: Any, item: int
    ) -> np.ndarray:
        shape = self.law_shape(scale, shape)
        with np.errstate(all="ignore"):
            reduced = np.subtract(self.to_law(y), location, dtype=float) / scale
            found = log_frechet_ufunc(self.law)(reduced, shape, item)
        return np.where(np.isnan(reduced) | np.isnan(shape), np.nan, found)
