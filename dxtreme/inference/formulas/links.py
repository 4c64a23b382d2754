"""The domain of a parameter, and the link that maps it to the whole line."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from dxtreme.errors import InputError


@dataclass(frozen=True)
class Domain:
    """An interval. Its link is the identity, a log, or a scaled logit."""

    lower: float = -np.inf
    upper: float = np.inf
    #: Whether each end is itself a valid value.
    closed: tuple[bool, bool] = (False, False)
    #: Whether a constant is searched for on its natural scale although only one end is finite.
    direct: bool = False
    #: False where other parameters hold the constant, so that a formula has none.
    intercept: bool = True

    @property
    def bounded(self) -> bool:
        """Whether both ends are finite."""
        return bool(np.isfinite(self.upper))

    @property
    def link_name(self) -> str:
        """The link, for people to read."""
        if self.bounded:
            return f"logit on ({self.lower:g}, {self.upper:g})"
        return "log" if np.isfinite(self.lower) else "identity"

    def link(self, value: Any) -> Any:
        """From the natural scale to the link scale; infinite at the ends."""
        if np.isinf(self.lower):
            return value
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(value - self.lower) - (np.log(self.upper - value) if self.bounded else 0)

    def inverse(self, eta: Any) -> Any:
        """From the link scale to the natural scale."""
        if self.bounded:
            return self.lower + (self.upper - self.lower) * 0.5 * (1 + np.tanh(0.5 * eta))
        with np.errstate(over="ignore"):
            if np.isfinite(self.lower):
                return self.lower + np.exp(eta)
            return eta

    def slopes(self, value: Any) -> tuple[np.ndarray, np.ndarray]:
        """The first two derivatives of `inverse`, where it equals `value`."""
        if self.bounded:
            width = self.upper - self.lower
            slope = (value - self.lower) * (self.upper - value) / width
            return slope, slope * (self.upper + self.lower - 2 * value) / width
        if np.isfinite(self.lower):
            return value - self.lower, value - self.lower
        return np.ones_like(value), np.zeros_like(value)

    def check(self, name: str, given: object) -> float | str | None:
        """A parameter as users give it: None, a number inside the domain, or a formula."""
        if given is None or isinstance(given, str):
            return given
        if getattr(given, "shape", None) == ():
            given = given.item()  # type: ignore[attr-defined]
        if isinstance(given, bool) or not isinstance(given, numbers.Real):
            raise InputError(
                f"{name} must be None (estimated), a number (fixed) or a formula, "
                f"not {type(given).__name__}."
            )
        value = float(given)
        on_end = (self.closed[0] and value == self.lower) or (
            self.closed[1] and value == self.upper
        )
        if not (self.lower < value < self.upper or on_end):
            left = "[" if self.closed[0] else "("
            right = "]" if self.closed[1] else ")"
            raise InputError(
                f"{name} must lie in {left}{self.lower:g}, {self.upper:g}{right}, not {value:g}."
            )
        return value


REAL = Domain()
POSITIVE = Domain(0.0)
