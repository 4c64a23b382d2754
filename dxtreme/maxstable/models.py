"""What all max-stable models share."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from dxtreme.data.sites import Offset
from dxtreme.errors import InputError
from dxtreme.inference.grammar import check_formula
from dxtreme.inference.jets import Jet
from dxtreme.inference.links import POSITIVE, REAL, Domain
from dxtreme.maxstable.anisotropy import squared_distance
from dxtreme.maxstable.laws import pair_concurrence

Spec = float | str | None
Jets = Mapping[str, Jet]
EXPONENT = Domain(0.0, 2.0, closed=(False, True))
GEOMETRY = {"ratio": POSITIVE, "angle": REAL, "elevation": Domain(0.0, closed=(True, False))}


class MaxStableModel(abc.ABC):
    """A family and its parameters: each None (estimated), a number (fixed) or a formula."""

    #: The distribution of a pair, from `laws`.
    _law: ClassVar[Any]
    range: Spec
    ratio: Spec
    angle: Spec
    elevation: Spec

    def __init__(self, **given: Spec) -> None:
        vars(self).update(given)
        for name, domain in self._domains.items():
            value = vars(self)[name] = domain.check(name, given[name])
            if isinstance(value, str):
                check_formula(value)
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

    def extremal_coefficient(
        self, distance: Any, direction: Any = None, *, height_difference: Any = 0.0
    ) -> Any:
        """The extremal coefficient of two sites: 1 is complete dependence, 2 independence.

        Parameters
        ----------
        distance : float, array or DataArray
            In the unit of `range`.
        direction : float, array or DataArray, optional
            Radians anticlockwise from east. By default the axis along which `range` applies,
            which is ``-angle``.
        height_difference : float, array or DataArray
            Between the sites, for a model with an elevation term.

        Returns
        -------
        float, array or DataArray

        Examples
        --------
        >>> round(float(dx.BrownResnick(range=2, smooth=1).extremal_coefficient(4)), 4)
        1.6827
        """
        values = self._fixed_values("extremal_coefficient")
        return self._summary_at(self._theta, values, distance, direction, height_difference)

    def concurrence(
        self, distance: Any, direction: Any = None, *, height_difference: Any = 0.0
    ) -> Any:
        """The chance that one event makes the maxima of two sites.

        Parameters
        ----------
        distance, direction, height_difference : float, array or DataArray
            As in `extremal_coefficient`.

        Returns
        -------
        float, array or DataArray

        Examples
        --------
        >>> round(float(dx.BrownResnick(range=1, smooth=1).concurrence(1)), 4)
        0.4023
        """
        values = self._fixed_values("concurrence")
        return self._summary_at(self._concurrence, values, distance, direction, height_difference)

    def _concurrence(self, *scalars: np.ndarray) -> np.ndarray:
        return pair_concurrence(self._law, *scalars)

    def _summary_at(
        self, summary: Any, values: Mapping[str, Any], distance: Any, direction: Any, up: Any
    ) -> Any:
        """A function of the pair's scalars, broadcast over arrays or DataArrays."""

        def apply(distance: Any, direction: Any, up: Any, *natural: Any) -> np.ndarray:
            offset = Offset(distance * np.cos(direction), distance * np.sin(direction), up)
            scalars = self._scalars_at(dict(zip(self._domains, natural, strict=True)), offset)
            return summary(*scalars)

        distance = distance if isinstance(distance, xr.DataArray) else np.asarray(distance, float)
        if (distance < 0).any():
            raise InputError("distance cannot be negative.")
        direction = -values["angle"] if direction is None else direction
        up = up if isinstance(up, xr.DataArray) else np.asarray(up, float)
        natural = (values[name] for name in self._domains)
        return xr.apply_ufunc(apply, distance, direction, up, *natural, keep_attrs=False)

    def _scalars_at(self, values: Mapping[str, Any], offset: Offset) -> tuple[np.ndarray, ...]:
        """The pair's scalars without derivatives. A site shares its nugget with itself."""
        with np.errstate(all="ignore"):
            scalars = self._pair_scalars({k: Jet(v) for k, v in values.items()}, offset)
        return scalars[0].value * ~offset.is_zero, *(s.value for s in scalars[1:])

    def _theta(self, *scalars: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return 2 * self._law.share(np.zeros(()), *scalars)

    def _fixed_values(self, action: str) -> dict[str, float]:
        if loose := [name for name, spec in self._specs.items() if not isinstance(spec, float)]:
            raise InputError(
                f"{action} needs every parameter fixed. Give a number for {', '.join(loose)}, "
                "or use the .model of a fit."
            )
        return self._specs

    @property
    def _specs(self) -> dict[str, Any]:
        """The parameters, without options such as the kind of correlation."""
        return {name: vars(self)[name] for name in self._domains}

    def _replace(self, **changes: Spec) -> Self:
        return type(self)(**(vars(self) | changes))

    def _log_distance(self, p: Jets, offset: Offset) -> Jet:
        """log(d / range)."""
        return 0.5 * squared_distance(offset, p).log() - p["range"].log()

    @property
    @abc.abstractmethod
    def _domains(self) -> dict[str, Domain]:
        """Of each parameter, in the order of the fit's coefficients."""

    @abc.abstractmethod
    def _semivariogram(self, p: Jets, offset: Offset) -> Jet:
        """Of the Gaussian field from which this one is built."""

    def _pair_scalars(self, p: Jets, offset: Offset) -> tuple[Jet, ...]:
        """The arguments of the pair's law."""
        return ((2.0 * self._semivariogram(p, offset)).sqrt(),)

    @abc.abstractmethod
    def _split_strength(self, values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        """Parameters of the Gaussian field, and the strength that `draw_fields` takes.

        Times that differ only in strength share one factorisation.
        """

    def _start(self, power_law: dict[str, float]) -> dict[str, Any]:
        """Start values, given those of a Brown-Resnick field. `range` may be a column to try."""
        return power_law


def check_model(model: object) -> None:
    """Refuse anything but an instance of a family."""
    if not isinstance(model, MaxStableModel):
        raise InputError(f"model must be a model such as dxtreme.BrownResnick(), not {model!r}.")
