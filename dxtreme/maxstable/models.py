"""Max-stable models."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from scipy.special import ndtr

from dxtreme.errors import InputError
from dxtreme.inference.grammar import check_formula
from dxtreme.inference.jets import Jet
from dxtreme.inference.links import POSITIVE, REAL, Domain
from dxtreme.maxstable.anisotropy import squared_distance

Spec = float | str | None
EXPONENT = Domain(0.0, 2.0, closed=(False, True))


class MaxStableModel(abc.ABC):
    """A family and its parameters: each None (estimated), a number (fixed) or a formula."""

    _domains: ClassVar[dict[str, Domain]]
    range: Spec
    ratio: Spec
    angle: Spec

    def __init__(self, **given: Spec) -> None:
        for name, domain in self._domains.items():
            value = domain.check(name, given[name])
            if isinstance(value, str):
                check_formula(value)
            vars(self)[name] = value
        if self.ratio == 1 and not isinstance(self.angle, float):
            raise InputError("With ratio=1 the angle has no effect. Pass ratio=None as well.")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A model cannot change. Make a new {type(self).__name__}.")

    def __repr__(self) -> str:
        shown = {k: f"{v:.6g}" if isinstance(v, float) else repr(v) for k, v in vars(self).items()}
        return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in shown.items())})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))

    def extremal_coefficient(self, distance: Any, direction: Any = None) -> Any:
        """The extremal coefficient of two sites: 1 is complete dependence, 2 independence.

        Parameters
        ----------
        distance : float, array or DataArray
            In the unit of `range`.
        direction : float, array or DataArray, optional
            Radians anticlockwise from east. By default the axis along which `range` applies,
            which is ``-angle``.

        Returns
        -------
        float, array or DataArray

        Examples
        --------
        >>> round(float(dx.BrownResnick(range=2, smooth=1).extremal_coefficient(4)), 4)
        1.6827
        """
        return self._theta_at(self._fixed_values("extremal_coefficient"), distance, direction)

    def _theta_at(self, values: Mapping[str, Any], distance: Any, direction: Any) -> Any:
        def theta(distance: Any, direction: Any, *natural: Any) -> np.ndarray:
            p = {name: Jet(v) for name, v in zip(self._domains, natural, strict=True)}
            east, north = distance * np.cos(direction), distance * np.sin(direction)
            with np.errstate(divide="ignore"):
                return self._theta(*(s.value for s in self._pair_scalars(p, east, north)))

        distance = distance if isinstance(distance, xr.DataArray) else np.asarray(distance, float)
        if (distance < 0).any():
            raise InputError("distance cannot be negative.")
        direction = -values["angle"] if direction is None else direction
        natural = (values[name] for name in self._domains)
        return xr.apply_ufunc(theta, distance, direction, *natural, keep_attrs=False)

    def _fixed_values(self, action: str) -> dict[str, float]:
        if loose := [name for name in self._domains if not isinstance(vars(self)[name], float)]:
            raise InputError(
                f"{action} needs every parameter fixed. Give a number for {', '.join(loose)}, "
                "or use the .model of a fit."
            )
        return {name: vars(self)[name] for name in self._domains}

    def _replace(self, **changes: Spec) -> Self:
        return type(self)(**(vars(self) | changes))

    def _log_distance(self, p: Mapping[str, Jet], east: np.ndarray, north: np.ndarray) -> Jet:
        """log(d / range)."""
        return 0.5 * squared_distance(east, north, p["ratio"], p["angle"]).log() - p["range"].log()

    @abc.abstractmethod
    def _pair_scalars(
        self, p: Mapping[str, Jet], east: np.ndarray, north: np.ndarray
    ) -> tuple[Jet, ...]:
        """The arguments of the pair's distribution, at given offsets."""

    @abc.abstractmethod
    def _theta(self, *scalars: np.ndarray) -> np.ndarray:
        """The extremal coefficient in terms of those arguments."""


class BrownResnick(MaxStableModel):
    """The Brown-Resnick field with semivariogram ``(d / range) ** smooth``.

    ``d = |A h|`` for the offset ``h = (east, north)`` between two sites, with
    ``A = [[cos(angle), -sin(angle)], [ratio sin(angle), ratio cos(angle)]]``. Each parameter is
    None (estimated), a number (fixed), or a formula on its link scale.

    Parameters
    ----------
    range : None, float or str
        Positive: kilometres on the sphere, coordinate units on the plane.
    smooth : None, float or str
        In (0, 2].
    ratio : None, float or str
        Positive; 1 is isotropic. Under 1, dependence reaches further across the axis at
        ``-angle`` than along it.
    angle : None, float or str
        In radians.

    Examples
    --------
    >>> dx.BrownResnick(smooth=1, ratio=None, angle=None)
    BrownResnick(range=None, smooth=1, ratio=None, angle=None)
    """

    _domains: ClassVar = {"range": POSITIVE, "smooth": EXPONENT, "ratio": POSITIVE, "angle": REAL}
    smooth: Spec

    def __init__(
        self, *, range: Spec = None, smooth: Spec = None, ratio: Spec = 1.0, angle: Spec = 0.0
    ) -> None:
        super().__init__(range=range, smooth=smooth, ratio=ratio, angle=angle)

    def _pair_scalars(
        self, p: Mapping[str, Jet], east: np.ndarray, north: np.ndarray
    ) -> tuple[Jet, ...]:
        """a = sqrt(2 g)."""
        return ((0.5 * (p["smooth"] * self._log_distance(p, east, north) + np.log(2))).exp(),)

    def _theta(self, *scalars: np.ndarray) -> np.ndarray:
        return 2 * ndtr(scalars[0] / 2)


FAMILIES: dict[str, type[MaxStableModel]] = {"BrownResnick": BrownResnick}


def check_model(model: object) -> None:
    """Refuse anything but an instance of a family."""
    if not isinstance(model, MaxStableModel):
        raise InputError(f"model must be a model such as dxtreme.BrownResnick(), not {model!r}.")
