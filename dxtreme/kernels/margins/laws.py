"""What the kernels need to know of a distribution, and how they call it.

Every law has a location, a scale and at most one shape. Its helpers take the reduced value
r = (y - location) / scale, or log z, where z = -1 / log F is on the unit Frechet scale.

A `Law` has a numba type of its own. A function that takes one is therefore compiled once for each
law, and a call such as `law.quantile(log_z, shape)` is inlined and costs nothing.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numba import types
from numba.core import imputils
from numba.extending import (
    NativeValue,
    models,
    overload_attribute,
    overload_method,
    register_model,
    typeof_impl,
    unbox,
)

from dxtreme.kernels.cache import Ingredient
from dxtreme.kernels.elementary import exp, log
from dxtreme.kernels.options import INLINED, helper, inline, ufunc

#: A function f(a, shape) with its derivatives: f, f_a, f_shape, f_aa, f_a_shape, f_shape_shape.
Curve = tuple[float, float, float, float, float, float]

_LAWS: dict[str, "Law"] = {}


@inline
def _no_shape(l_skewness: float) -> float:
    return 0.0


@inline
def _no_prior(shape: float, ends_abruptly: bool) -> tuple[float, float, float]:
    return 0.0, 0.0, 0.0


@dataclass(eq=False, kw_only=True)
class Law(Ingredient):
    """The numba helpers of one distribution. A law without a shape is always given shape 0."""

    name: str
    #: (r, shape) -> `Curve`: the log density of r. It need be right only inside the support.
    log_density: Any
    #: (r, shape) -> `Curve`: log z. Outside the support it is infinite, with derivatives of 0.
    log_frechet: Any
    #: (log z, shape) -> `Curve`: the inverse of `log_frechet`. Its argument may be infinite.
    quantile: Any
    #: (mean, L-scale, shape) -> the location and scale that give those two L-moments.
    location_and_scale: Any
    #: (L-skewness) -> the shape that gives it, or NaN if none does.
    shape_of_lskewness: Any = _no_shape

    #: The support is where 1 + support_slope * shape * r is positive.
    support_slope: float = 0.0
    #: A fit keeps the shape between these.
    min_shape: float = -math.inf
    max_shape: float = math.inf
    #: If this is not 0, the shape is no parameter of its own, but this times the scale.
    shape_per_scale: float = 0.0

    #: Optional: (r, shape) -> log z, where that is much faster than its whole `Curve`.
    log_frechet_alone: Any = None
    #: Optional: a quick approximation of `shape_of_lskewness`, from which fits start.
    start_shape: Any = None
    #: Optional: a faster `_terms_from_density`, without its first argument.
    terms: Any = None
    #: Optional: (shape, ends_abruptly) -> a log prior and its two derivatives. Sites whose
    #: likelihood has no maximum then get a penalised fit; see `site_fit.maximise`.
    log_prior: Any = _no_prior
    #: A shape that runs below this has a prior of its own, for tails that end abruptly.
    abrupt_shape: float = -math.inf

    def __post_init__(self) -> None:
        self.start_shape = self.start_shape or self.shape_of_lskewness
        self.has_prior = self.log_prior is not _no_prior
        # A law that is defined again, as in a notebook, must not get the code of the first.
        while self.name in _LAWS:
            self.name += "_again"
        _LAWS[self.name] = self

    def parts(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]


# Parts from which laws are put together.


@inline
def composed(outer: Curve, inner: Curve) -> Curve:
    """The curve of f(u(a, shape), shape), from that of f at u and that of u."""
    f, f_u, f_s, f_uu, f_us, f_ss = outer
    _, u_a, u_s, u_aa, u_as, u_ss = inner
    slope_by_shape = f_uu * u_s + f_us
    return (
        f,
        f_u * u_a,
        f_u * u_s + f_s,
        f_uu * u_a * u_a + f_u * u_aa,
        slope_by_shape * u_a + f_u * u_as,
        (slope_by_shape + f_us) * u_s + f_ss + f_u * u_ss,
    )


@inline
def inverted(a: float, curve: Curve) -> Curve:
    """The curve of the inverse function, from that of f at a."""
    _, f_a, f_s, f_aa, f_as, f_ss = curve
    slope = 1.0 / f_a
    a_s = -f_s * slope
    slope_by_shape = f_aa * a_s + f_as
    a_ss = -((slope_by_shape + f_as) * a_s + f_ss) * slope
    return a, slope, a_s, -f_aa * slope**3, -slope_by_shape * slope**2, a_ss


@helper
def from_tail(
    log_density: float, log_density_slope: float, mills: float, is_upper: bool
) -> tuple[float, float, float]:
    """log z and its two derivatives in the value, from the ratio of one tail to the density.

    That is Mills' ratio. Taken for the nearer tail, it keeps the digits of both.
    """
    log_tail = log_density + math.log(mills)
    if is_upper:
        tail = math.exp(log_tail)
        rate_over_tail = -math.log1p(-tail) / tail if tail > 1e-17 else 1.0
        log_z = -log_tail - math.log(rate_over_tail)
        density_over_cdf = tail / (mills * (1.0 - tail))
        slope = 1.0 / (mills * (1.0 - tail) * rate_over_tail)
    else:
        log_z = -math.log(-log_tail)
        density_over_cdf = 1.0 / mills
        slope = density_over_cdf / -log_tail
    return log_z, slope, slope * (slope + log_density_slope - density_over_cdf)


@inline
def barrier(shape: float, bound: float) -> tuple[float, float, float]:
    """The log of a Beta(2, 2) prior on (-bound, bound), and its two derivatives."""
    below = bound + shape
    above = bound - shape
    return (
        log(below * above) if abs(shape) < bound else -np.inf,
        1.0 / below - 1.0 / above,
        -1.0 / (below * below) - 1.0 / (above * above),
    )


# From a law to the terms of a likelihood.


@inline
def shape_at(law: Law, log_scale: float, shape: float) -> float:
    """The shape that the law's helpers take, which for some laws follows from the scale."""
    return law.shape_per_scale * exp(log_scale) if law.shape_per_scale != 0.0 else shape


@inline
def in_predictors(curve: Curve, r: float, inv_scale: float) -> tuple[float, ...]:
    """The gradient of f(r, shape) in location, log scale and shape, and its Hessian's triangle."""
    _, f_r, f_shape, f_rr, f_r_shape, f_shape_shape = curve
    stretched = f_r + r * f_rr  # The derivative of r f_r in r.
    return (
        -f_r * inv_scale,
        -r * f_r,
        f_shape,
        f_rr * inv_scale * inv_scale,
        stretched * inv_scale,
        stretched * r,
        -f_r_shape * inv_scale,
        -f_r_shape * r,
        f_shape_shape,
    )


@inline
def tied(law: Law, d: tuple[float, ...], shape: float) -> tuple[float, ...]:
    """The results of `in_predictors`, for a shape that moves with the scale if the law's does."""
    if law.shape_per_scale == 0.0:
        return d
    twice = d[5] + shape * (d[2] + 2.0 * d[7] + shape * d[8])
    return d[0], d[1] + shape * d[2], 0.0, d[3], d[4] + shape * d[6], twice, 0.0, 0.0, 0.0


@inline
def _terms_from_density(
    law: Law,
    y: float,
    weight: float,
    exposure: float,
    location: float,
    log_scale: float,
    shape: float,
) -> tuple[float, ...]:
    """`weight` times the log density of y, its gradient, and its Hessian's lower triangle.

    The derivatives are in location, log scale and shape, and the triangle runs row by row.
    `exposure` matters only to the GEV, which alone is fitted to exceedances.
    """
    inv_scale = exp(-log_scale)
    used = weight > 0.0
    r = (y - location) * inv_scale if used else 0.0
    shape = shape_at(law, log_scale, shape)
    curve = law.log_density(r, shape)
    d = tied(law, in_predictors(curve, r, inv_scale), shape)
    inside = 1.0 + law.support_slope * shape * r > 0.0
    allowed = inside & (shape > law.min_shape) & (shape < law.max_shape)
    value = weight * (curve[0] - log_scale) if allowed else -np.inf
    return (
        value if used else 0.0,
        weight * d[0],
        weight * (d[1] - 1.0),
        weight * d[2],
        weight * d[3],
        weight * d[4],
        weight * d[5],
        weight * d[6],
        weight * d[7],
        weight * d[8],
    )


@functools.cache
def quantile_ufunc(law: Law) -> Any:
    """The reduced value for arrays of log z and shape."""

    def quantile(log_z: float, shape: float) -> float:
        return law.quantile(log_z, shape)[0]

    return ufunc(quantile, "f8(f8, f8)")


@functools.cache
def log_frechet_ufunc(law: Law) -> Any:
    """One item of the `Curve` of log z, for arrays of reduced value and shape."""

    def log_frechet(r: float, shape: float, item: int) -> float:
        if item == 0:
            return law.log_frechet_alone(r, shape)
        return law.log_frechet(r, shape)[item]

    return ufunc(log_frechet, "f8(f8, f8, i8)")


@functools.cache
def log_density_ufunc(law: Law) -> Any:
    """The log density for arrays of shape and of reduced values inside the support."""

    def log_density(r: float, shape: float) -> float:
        return law.log_density(r, shape)[0]

    return ufunc(log_density, "f8(f8, f8)")


# The rest teaches numba about laws. The type says which law it is, and the value holds nothing.


class _LawType(types.Dummy):
    @property
    def ingredient(self) -> Law:
        return _LAWS[self.name]


register_model(_LawType)(models.OpaqueModel)


@typeof_impl.register(Law)
def _type_of(law: Law, context: Any) -> _LawType:
    return _LawType(law.name)


@unbox(_LawType)
def _from_python(kind: _LawType, law: Any, unboxing: Any) -> Any:
    return NativeValue(unboxing.context.get_dummy_value())


@imputils.lower_constant(_LawType)
def _from_constant(context: Any, builder: Any, kind: _LawType, law: Law) -> Any:
    return context.get_dummy_value()


def _expose_helper(name: str) -> None:
    @overload_method(_LawType, name, jit_options=INLINED, strict=False)
    def choose(law: Any, *arguments: Any) -> Callable[..., Any]:
        function = getattr(law.ingredient, name)
        if name == "terms" and function is None:
            return lambda law, *arguments: _terms_from_density(law, *arguments)
        if name == "log_frechet_alone" and function is None:
            return lambda law, *arguments: law.log_frechet(*arguments)[0]
        return lambda law, *arguments: function(*arguments)


def _expose_constant(name: str) -> None:
    @overload_attribute(_LawType, name, jit_options=INLINED, strict=False)
    def choose(law: Any) -> Callable[..., Any]:
        value = getattr(law.ingredient, name)
        return lambda law: value


for _name in ("log_density", "log_frechet", "log_frechet_alone", "quantile", "terms", "log_prior"):
    _expose_helper(_name)
for _name in ("location_and_scale", "shape_of_lskewness", "start_shape"):
    _expose_helper(_name)
for _name in ("support_slope", "min_shape", "max_shape", "has_prior"):
    _expose_constant(_name)
for _name in ("shape_per_scale", "abrupt_shape"):
    _expose_constant(_name)
