"""Values that carry their first and second derivatives.

A model writes its formula once, in ordinary arithmetic, and the chain rule follows exactly.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Jet:
    """An array with its derivatives in numbered variables. Those that are zero are left out."""

    value: Any
    first: dict[int, Any] = field(default_factory=dict)
    #: Keyed by (i, j) with i >= j. None spares the work, here and in all that follows.
    second: Any = field(default_factory=dict)

    # Makes NumPy arrays defer to the reflected operators below.
    __array_ufunc__ = None

    def __add__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        return Jet(
            self.value + other.value,
            _merged(self.first, other.first),
            _merged(self.second, other.second),
        )

    def __mul__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, _scaled(self.first, other), _scaled(self.second, other))
        slopes = (other.value, self.value)
        return compose(self.value * other.value, (self, other), slopes, {(1, 0): 1.0})

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def through(self, value: Any, slope: Any, curvature: Any) -> "Jet":
        """f(self), given f and its two derivatives at `self.value`."""
        return compose(value, (self,), (slope,), {(0, 0): curvature})

    def exp(self) -> "Jet":
        value = np.exp(self.value)
        return self.through(value, value, value)

    def log(self) -> "Jet":
        if not self.first:
            return Jet(np.log(self.value))
        slope = 1 / self.value
        return self.through(np.log(self.value), slope, -slope * slope)

    def expm1(self) -> "Jet":
        slope = np.exp(self.value)
        return self.through(np.expm1(self.value), slope, slope)

    def log1p(self) -> "Jet":
        slope = 1 / (1 + self.value)
        return self.through(np.log1p(self.value), slope, -slope * slope)

    def sqrt(self) -> "Jet":
        root = np.sqrt(self.value)
        return self.through(root, 0.5 / root, -0.25 / (root * self.value))

    def arcsin(self) -> "Jet":
        slope = 1 / np.sqrt(1 - self.value**2)
        return self.through(np.arcsin(self.value), slope, self.value * slope**3)

    def sin(self) -> "Jet":
        return self.through(np.sin(self.value), np.cos(self.value), -np.sin(self.value))

    def cos(self) -> "Jet":
        return self.through(np.cos(self.value), -np.sin(self.value), -np.cos(self.value))


def compose(
    value: Any, inner: tuple[Jet, ...], slopes: Any, curvatures: dict[tuple[int, int], Any]
) -> Jet:
    """The chain rule for f(*inner), given the gradient of f and its Hessian's lower triangle."""
    first: dict[int, Any] = {}
    second: Any = {}
    for jet, slope in zip(inner, slopes, strict=True):
        first = _merged(first, _scaled(jet.first, slope))
        second = _merged(second, _scaled(jet.second, slope))
    for (k, m), curvature in curvatures.items() if second is not None else ():
        for left, right in {(k, m), (m, k)}:
            for i, outer in _scaled(inner[left].first, curvature).items():
                products = {(i, j): outer * d for j, d in inner[right].first.items() if i >= j}
                second = _merged(second, products)
    return Jet(value, first, second)


def _scaled(terms: dict[Any, Any] | None, factor: Any) -> Any:
    if terms is None:
        return None
    return {key: term * factor for key, term in terms.items()}


def _merged(a: dict[Any, Any] | None, b: dict[Any, Any] | None) -> Any:
    if a is None or b is None:
        return None
    return a | {key: a[key] + term if key in a else term for key, term in b.items()}
