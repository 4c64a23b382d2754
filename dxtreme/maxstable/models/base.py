"""What all max-stable models share."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from dxtreme.data.space.sites import Offset
from dxtreme.errors import InputError
from dxtreme.inference.formulas.anisotropy import check_angle, squared_distance
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.formulas.parameters import Model, Spec, domains_of, fixed_values
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.maxstable.models.laws import pair_concurrence

Jets = Mapping[str, Jet]
GEOMETRY = {"ratio": POSITIVE, "angle": REAL, "elevation": Domain(0.0, closed=(True, False))}


class MaxStableModel(Model):
    """A max-stable model. Each parameter is None (estimated), a number (fixed) or a formula."""

    #: The distribution of a pair, from `laws`.
    _law: ClassVar[Any]
    range: Spec
    ratio: Spec
    angle: Spec
    elevation: Spec

    def __init__(self, **given: Spec) -> None:
        super().__init__(**given)
        check_angle(self.ratio, self.angle)

    def extremal_coefficient(
        self, distance: Any, direction: Any = None, *, height_difference: Any = 0.0
    ) -> Any:
        """The extremal coefficient of two sites: 1 is complete dependence, 2 independence.

        Every parameter of the model must be a number.

        Parameters
        ----------
        distance : float, array or DataArray
            The distance between the sites, in the unit of `range`.
        direction : float, array or DataArray, optional
            The direction from one site to the other, in radians anticlockwise from east. By default
            it is ``-angle``, the direction in which `range` applies.
        height_difference : float, array or DataArray
            The difference between the sites' heights, for a model with an `elevation` term.

        Returns
        -------
        float, array or DataArray

        Examples
        --------
        >>> round(float(dx.BrownResnick(range=2, smooth=1).extremal_coefficient(4)), 4)
        1.6827
        """
        values = fixed_values(self, "extremal_coefficient")
        return summary_at(self, theta_of, values, distance, direction, height_difference)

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
        values = fixed_values(self, "concurrence")
        return summary_at(self, concurrence_of, values, distance, direction, height_difference)

    def _log_distance(self, p: Jets, offset: Offset) -> Jet:
        """The logarithm of the model's distance divided by its range."""
        return 0.5 * squared_distance(offset, p).log() - p["range"].log()

    @abc.abstractmethod
    def _semivariogram(self, p: Jets, offset: Offset) -> Jet:
        """The semivariogram of the Gaussian field from which the model is built."""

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


# A model's hooks are private, so that they are no part of its public interface. All other code
# uses them through the five functions below.


def law_of(model: MaxStableModel) -> Any:
    """The distribution of a pair of sites, from `laws`."""
    return model._law  # noqa: SLF001


def pair_scalars(model: MaxStableModel, p: Jets, offset: Offset) -> tuple[Jet, ...]:
    """The arguments of the pair's law, with their derivatives in the parameters."""
    return model._pair_scalars(p, offset)  # noqa: SLF001


def semivariogram(model: MaxStableModel, p: Jets, offset: Offset) -> Jet:
    """The semivariogram of the Gaussian field from which the model is built."""
    return model._semivariogram(p, offset)  # noqa: SLF001


def split_strength(model: MaxStableModel, values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    """The parameters of the Gaussian field, and the strength that `draw_fields` takes."""
    return model._split_strength(values)  # noqa: SLF001


def start_guess(model: MaxStableModel, power_law: dict[str, float]) -> dict[str, Any]:
    """Start values for the model, given those of a Brown-Resnick field."""
    return model._start(power_law)  # noqa: SLF001


def scalars_at(
    model: MaxStableModel, values: Mapping[str, Any], offset: Offset
) -> tuple[np.ndarray, ...]:
    """The arguments of a pair's distribution, without derivatives.

    At an offset of 0 the nugget is shared, so a site depends completely on itself.
    """
    with np.errstate(all="ignore"):
        scalars = pair_scalars(model, {k: Jet(v) for k, v in values.items()}, offset)
    return scalars[0].value * ~offset.is_zero, *(s.value for s in scalars[1:])


def theta_of(model: MaxStableModel, *scalars: np.ndarray) -> np.ndarray:
    """The extremal coefficient of a pair with these scalars."""
    with np.errstate(all="ignore"):
        return 2 * law_of(model).share(np.zeros(()), *scalars)


def concurrence_of(model: MaxStableModel, *scalars: np.ndarray) -> np.ndarray:
    """The concurrence probability of a pair with these scalars."""
    return pair_concurrence(law_of(model), *scalars)


def summary_at(
    model: MaxStableModel,
    summary: Any,
    values: Mapping[str, Any],
    distance: Any,
    direction: Any,
    up: Any,
) -> Any:
    """`theta_of` or `concurrence_of` at given offsets, broadcast over arrays or DataArrays."""

    def apply(distance: Any, direction: Any, up: Any, *natural: Any) -> np.ndarray:
        offset = Offset(distance * np.cos(direction), distance * np.sin(direction), up)
        scalars = scalars_at(model, dict(zip(domains_of(model), natural, strict=True)), offset)
        return summary(model, *scalars)

    distance = distance if isinstance(distance, xr.DataArray) else np.asarray(distance, float)
    if (distance < 0).any():
        raise InputError("distance cannot be negative.")
    direction = -values["angle"] if direction is None else direction
    up = up if isinstance(up, xr.DataArray) else np.asarray(up, float)
    natural = (values[name] for name in domains_of(model))
    return xr.apply_ufunc(apply, distance, direction, up, *natural, keep_attrs=False)
