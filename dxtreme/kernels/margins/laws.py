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
from dxtreme.kernels.elementary import exp
from dxtreme.kernels.options import INLINED, inline, ufunc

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

    #: Optional: a quick approximation of `shape_of_lskewness`, from which fits start.
    start_shape: Any = None
    #: Optional: a faster `_terms_from_density`, without its first argument.
    terms: Any = None
    #: Optional: (shape, ends_abruptly) -> a log prior and its two derivatives. Sites whose
    #: likelihood has no maximum then get a penalised fit; see `site_fit.maximise`.
    log_prior: Any = _no_prior

    def __post_init__(self) -> None:
        self.start_shape = self.start_shape or self.shape_of_lskewness
        self.has_prior = self.log_prior is not _no_prior
        # A law that is defined again, as in a notebook, must not get the code of the first.
        while self.name in _LAWS:
            self.name += "_again"
        _LAWS[self.name] = self

    def parts(self) -> list[Any]:
        return [getattr(self, field.name) for field in fields(self)]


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
    f, f_r, f_shape, f_rr, f_r_shape, f_shape_shape = law.log_density(r, shape)
    inside = 1.0 + law.support_slope * shape * r > 0.0
    allowed = inside & (shape > law.min_shape) & (shape < law.max_shape)
    value = weight * (f - log_scale) if allowed else -np.inf
    stretched = f_r + r * f_rr  # The derivative of r f_r in r.
    return (
        value if used else 0.0,
        -weight * f_r * inv_scale,
        -weight * (1.0 + r * f_r),
        weight * f_shape,
        weight * f_rr * inv_scale * inv_scale,
        weight * stretched * inv_scale,
        weight * stretched * r,
        -weight * f_r_shape * inv_scale,
        -weight * f_r_shape * r,
        weight * f_shape_shape,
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
        return law.log_frechet(r, shape)[item]

    return ufunc(log_frechet, "f8(f8, f8, i8)")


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
        return lambda law, *arguments: function(*arguments)


def _expose_constant(name: str) -> None:
    @overload_attribute(_LawType, name, jit_options=INLINED, strict=False)
    def choose(law: Any) -> Callable[..., Any]:
        value = getattr(law.ingredient, name)
        return lambda law: value


for _name in ("log_density", "log_frechet", "quantile", "terms", "log_prior"):
    _expose_helper(_name)
for _name in ("location_and_scale", "shape_of_lskewness", "start_shape"):
    _expose_helper(_name)
for _name in ("support_slope", "min_shape", "max_shape", "has_prior"):
    _expose_constant(_name)
