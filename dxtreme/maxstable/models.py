"""The max-stable models. Each is its semivariogram, and one of the two laws of a pair of sites."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dxtreme.data.space.sites import Offset, Sites
from dxtreme.errors import InputError, check_choice
from dxtreme.inference.formulas.anisotropy import check_angle, squared_distance
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.formulas.parameters import EXPONENT, Model, Spec, domains_of, fixed_values
from dxtreme.inference.optimisation.jets import Jet, compose
from dxtreme.kernels.maxstable.matern import MAX_ORDER, matern_complement
from dxtreme.maxstable.pair_laws import HuslerReiss, Student, pair_concurrence

#: The parameters of a model by name, each with its derivatives in the coefficients of a fit.
Jets = Mapping[str, Jet]
#: One value for each distance that was given: a number, an array or a DataArray, as that was.
ByDistance = float | np.ndarray | xr.DataArray
#: The parameters that turn the offset between two sites into the model's distance.
GEOMETRY = {"ratio": POSITIVE, "angle": REAL, "elevation": Domain(0.0, closed=(True, False))}


class MaxStableModel(Model):
    """A max-stable model. Each parameter is None (estimated), a number (fixed) or a formula."""

    #: The distribution of a pair, from `pair_laws`.
    _law: ClassVar[Any]
    range: Spec
    ratio: Spec
    angle: Spec
    elevation: Spec

    def __init__(self, **given: Spec) -> None:
        super().__init__(**given)
        check_angle(self.ratio, self.angle)

    def extremal_coefficient(
        self,
        distance: ArrayLike,
        direction: ArrayLike | None = None,
        *,
        height_difference: ArrayLike = 0.0,
    ) -> ByDistance:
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
        self,
        distance: ArrayLike,
        direction: ArrayLike | None = None,
        *,
        height_difference: ArrayLike = 0.0,
    ) -> ByDistance:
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
        """Split the parameters into those of a Gaussian field, and one further number.

        That *strength* is a factor of the semivariogram, or for extremal-t the degrees of freedom.
        Simulated fields that differ only in strength share one factorisation.
        """

    def _start(self, power_law: dict[str, float]) -> dict[str, Any]:
        """Start values, given those of a Brown-Resnick field.

        `range` may be a column of candidates, of which the fit takes the closest to the data.
        """
        return power_law


def check_model(model: object) -> None:
    """Refuse anything but an instance of a family."""
    if not isinstance(model, MaxStableModel):
        raise InputError(f"model must be a model such as dxtreme.BrownResnick(), not {model!r}.")


# A model's hooks are private, so that they are no part of its public interface. All other code
# uses them through the five functions below.


def law_of(model: MaxStableModel) -> Any:
    """The distribution of a pair of sites, from `pair_laws`."""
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
        first, *others = pair_scalars(model, {k: Jet(v) for k, v in values.items()}, offset)
    return first.value * ~offset.is_zero, *(scalar.value for scalar in others)


def heights_for(model: MaxStableModel, sites: Sites) -> np.ndarray:
    """The height of each site, or zeros if the model has no term for elevation."""
    if model.elevation == 0:
        return np.zeros(len(sites))
    return sites.elevations(False)


def theta_of(model: MaxStableModel, *scalars: np.ndarray) -> np.ndarray:
    """The extremal coefficient of a pair with these scalars."""
    with np.errstate(all="ignore"):
        return 2 * law_of(model).share(np.zeros(()), *scalars)


def concurrence_of(model: MaxStableModel, *scalars: np.ndarray) -> np.ndarray:
    """The concurrence probability of a pair with these scalars."""
    return pair_concurrence(law_of(model), *scalars)


def summary_at(
    model: MaxStableModel,
    summary: Callable[..., np.ndarray],
    values: Mapping[str, Any],
    distance: ArrayLike,
    direction: ArrayLike | None,
    up: ArrayLike,
) -> Any:
    """`theta_of` or `concurrence_of` at given offsets, broadcast over arrays or DataArrays."""
    names = list(domains_of(model))

    def apply(distance: Any, direction: Any, up: Any, *parameters: Any) -> np.ndarray:
        offset = Offset(distance * np.cos(direction), distance * np.sin(direction), up)
        scalars = scalars_at(model, dict(zip(names, parameters, strict=True)), offset)
        return summary(model, *scalars)

    if not isinstance(distance, xr.DataArray):
        distance = np.asarray(distance, float)
    if not isinstance(up, xr.DataArray):
        up = np.asarray(up, float)
    if (distance < 0).any():
        raise InputError("distance cannot be negative.")
    if direction is None:
        direction = -values["angle"]
    parameters = [values[name] for name in names]
    return xr.apply_ufunc(apply, distance, direction, up, *parameters, keep_attrs=False)


class _PowerModel(MaxStableModel):
    """A model whose semivariogram is a power of distance. Without `smooth`, that power is 2."""

    _law = HuslerReiss

    def _semivariogram(self, p: Jets, offset: Offset) -> Jet:
        return (self._log_distance(p, offset) * p.get("smooth", 2.0)).exp()

    def _split_strength(self, values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        return values | {"range": 1.0}, values["range"] ** -values.get("smooth", 2.0)


class BrownResnick(_PowerModel):
    """The Brown-Resnick max-stable model, whose dependence fades to nothing with distance.

    This is the model to start with. Each parameter is None (estimated), a number (fixed), or a
    formula. A formula is linear on the link scale, which for `range` is the logarithm.

    Two sites at the distance d have the extremal coefficient ``2 Phi(sqrt(gamma / 2))``, where Phi
    is the normal distribution function and ``gamma = (d / range) ** smooth`` is the semivariogram.
    Storms can be elongated: for the offset ``h = (east, north)`` between the sites, d is the length
    of ``A h``, with ``A = [[cos(angle), -sin(angle)], [ratio sin(angle), ratio cos(angle)]]``.
    A fit that estimates both as constants reports the equivalent form whose `ratio` is at most 1,
    and whose `angle` lies between -pi/2 and pi/2. In results that hold the parameter `elevation`,
    the coordinate of that name is called ``site_elevation``.

    Parameters
    ----------
    range : None, float or str
        How far dependence reaches: the extremal coefficient is 1.52 at this distance. It is in
        kilometres for latitude and longitude, and otherwise in the unit of the coordinates.
    smooth : None, float or str
        How regular the footprints of storms are. It is above 0 and at most 2, the smoothest.
    ratio : None, float or str
        How elongated storms are. It is positive, and 1 for round ones. Under 1, dependence reaches
        further across the direction ``-angle`` than along it.
    angle : None, float or str
        The rotation of the storms' axes, in radians.
    elevation : None, float or str
        The distance that one unit of height is worth: ``d ** 2`` grows by the square of this
        times the sites' difference in the coordinate ``elevation``.

    Examples
    --------
    >>> dx.BrownResnick(smooth=1, ratio=None, angle=None)
    BrownResnick(range=None, smooth=1, ratio=None, angle=None, elevation=0)
    """

    smooth: Spec

    def __init__(
        self,
        *,
        range: Spec = None,
        smooth: Spec = None,
        ratio: Spec = 1.0,
        angle: Spec = 0.0,
        elevation: Spec = 0.0,
    ) -> None:
        super().__init__(range=range, smooth=smooth, ratio=ratio, angle=angle, elevation=elevation)

    @property
    def _domains(self) -> dict[str, Domain]:
        return {"range": POSITIVE, "smooth": EXPONENT, **GEOMETRY}


class Smith(_PowerModel):
    """Smith's max-stable model of bell-shaped storms, which is `BrownResnick` with ``smooth=2``.

    Parameters
    ----------
    range, ratio, angle, elevation : None, float or str
        As in `BrownResnick`. Pass None for `ratio` and `angle` to estimate the whole `covariance`.

    Examples
    --------
    >>> dx.Smith(range=2).covariance.tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    def __init__(
        self, *, range: Spec = None, ratio: Spec = 1.0, angle: Spec = 0.0, elevation: Spec = 0.0
    ) -> None:
        super().__init__(range=range, ratio=ratio, angle=angle, elevation=elevation)

    @property
    def covariance(self) -> np.ndarray:
        """The 2 x 2 covariance matrix of a storm, in the order east, north."""
        p = fixed_values(self, "covariance")
        cos = np.cos(p["angle"])
        sin = np.sin(p["angle"])
        inverse = np.array([[cos, sin / p["ratio"]], [-sin, cos / p["ratio"]]])
        return 0.5 * p["range"] ** 2 * inverse @ inverse.T

    @property
    def _domains(self) -> dict[str, Domain]:
        return {"range": POSITIVE, **GEOMETRY}


# For each correlation function, the values that `smooth` can take.
_SMOOTH = {
    "powexp": EXPONENT,
    "cauchy": POSITIVE,
    "matern": Domain(0.0, MAX_ORDER, closed=(False, True)),
}
_NUGGET = Domain(0.0, 1.0, closed=(True, False))


def _complement(correlation: str, log_u: Jet, smooth: Jet) -> Jet:
    """One minus the correlation at u = d / range, computed accurately even where u is small."""
    if correlation == "matern":
        # The letters name derivatives: u is that in log u, and n that in the order.
        value, u, n, uu, un, nn = matern_complement(log_u.value, smooth.value)
        return compose(value, (log_u, smooth), (u, n), {(0, 0): uu, (1, 0): un, (1, 1): nn})
    if correlation == "powexp":
        log_correlation = -(smooth * log_u).exp()
    else:
        log_correlation = -smooth * (2.0 * log_u).exp().log1p()
    return -log_correlation.expm1()


class _CorrelatedModel(MaxStableModel):
    """A model that is built on a Gaussian field with a correlation function."""

    #: The family's own parameter, if any, and where its search starts.
    _own: ClassVar[dict[str, float]] = {}
    smooth: Spec
    correlation: str
    nugget: Spec

    def __init__(self, **given: Any) -> None:
        check_choice("correlation", given["correlation"], tuple(_SMOOTH))
        super().__init__(**given)

    @property
    def _domains(self) -> dict[str, Domain]:
        shared = {"range": POSITIVE, "smooth": _SMOOTH[self.correlation], "nugget": _NUGGET}
        return dict.fromkeys(self._own, POSITIVE) | shared | GEOMETRY

    def _semivariogram(self, p: Jets, offset: Offset) -> Jet:
        lack = _complement(self.correlation, self._log_distance(p, offset), p["smooth"])
        return p["nugget"] + (1.0 - p["nugget"]) * lack

    def _start(self, power_law: dict[str, float]) -> dict[str, Any]:
        # Near distance 0, the Matern semivariogram rises with twice its order.
        smooth = power_law["smooth"] / (1 if self.correlation == "powexp" else 2)
        ranges = power_law["range"] * np.geomspace(0.05, 1e4, 50)[:, None]
        return power_law | self._own | {"range": ranges, "smooth": smooth, "nugget": 0.02}


class _StudentModel(_CorrelatedModel):
    """An extremal-t model. Without `dof`, it has one degree of freedom."""

    _law = Student

    def _pair_scalars(self, p: Jets, offset: Offset) -> tuple[Jet, ...]:
        alpha = 2.0 * (0.5 * self._semivariogram(p, offset)).sqrt().arcsin()
        return alpha, p.get("dof", Jet(1.0))

    def _split_strength(self, values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        return {k: v for k, v in values.items() if k != "dof"}, values.get("dof", 1.0)


class Schlather(_StudentModel):
    """Schlather's max-stable model, which is `ExtremalT` with ``dof=1``.

    Its extremal coefficient stays under 1.707 at any distance. With ``u = d / range`` and ``d``
    as in `BrownResnick`, the correlation is ``1 - nugget`` times

    - "powexp": ``exp(-u ** smooth)``, for `smooth` in (0, 2];
    - "cauchy": ``(1 + u ** 2) ** -smooth``, for positive `smooth`;
    - "matern": ``2 ** (1 - smooth) / Gamma(smooth) u ** smooth K_smooth(u)``, up to 20.

    Parameters
    ----------
    range, smooth : None, float or str
        The distance over which the correlation fades, and the shape of its curve. Each is None
        (estimated), a number (fixed) or a formula.
    correlation : {"powexp", "cauchy", "matern"}
        The correlation function.
    nugget : None, float or str
        The share of the variance that even the closest sites do not have in common. It is at least
        0 and under 1.
    ratio, angle, elevation : None, float or str
        As in `BrownResnick`.

    Examples
    --------
    >>> round(float(dx.Schlather(range=1, smooth=1).extremal_coefficient(100)), 4)
    1.7071
    """

    def __init__(
        self,
        *,
        range: Spec = None,
        smooth: Spec = None,
        correlation: str = "powexp",
        nugget: Spec = 0.0,
        ratio: Spec = 1.0,
        angle: Spec = 0.0,
        elevation: Spec = 0.0,
    ) -> None:
        shape = {"range": range, "smooth": smooth, "correlation": correlation, "nugget": nugget}
        super().__init__(**shape, ratio=ratio, angle=angle, elevation=elevation)


class ExtremalT(_StudentModel):
    """The extremal-t max-stable model of Opitz (2013).

    Some dependence remains at any distance, and less the larger `dof` is. As `dof` and `range` grow
    together, the model approaches `BrownResnick`.

    Parameters
    ----------
    dof : None, float or str
        The degrees of freedom, which must be positive.
    range, smooth, correlation, nugget, ratio, angle, elevation
        As in `Schlather`.

    Examples
    --------
    >>> round(float(dx.ExtremalT(dof=4, range=1, smooth=1).extremal_coefficient(100)), 4)
    1.9244
    """

    _own: ClassVar = {"dof": 4.0}
    dof: Spec

    def __init__(
        self,
        *,
        dof: Spec = None,
        range: Spec = None,
        smooth: Spec = None,
        correlation: str = "powexp",
        nugget: Spec = 0.0,
        ratio: Spec = 1.0,
        angle: Spec = 0.0,
        elevation: Spec = 0.0,
    ) -> None:
        shape = {"range": range, "smooth": smooth, "correlation": correlation, "nugget": nugget}
        super().__init__(dof=dof, **shape, ratio=ratio, angle=angle, elevation=elevation)


class GeometricGaussian(_CorrelatedModel):
    """The geometric Gaussian max-stable model, in which some dependence remains at any distance.

    It is `BrownResnick` with the bounded semivariogram ``variance * (1 - correlation)``.

    Parameters
    ----------
    variance : None, float or str
        The variance of the underlying Gaussian field. The larger it is, the nearer distant sites
        are to independence. Data can seldom tell it apart from `range`, so it is fixed by default.
    range, smooth, correlation, nugget, ratio, angle, elevation
        As in `Schlather`.

    Examples
    --------
    >>> round(float(dx.GeometricGaussian(range=1, smooth=1).extremal_coefficient(100)), 4)
    1.9661
    """

    _law = HuslerReiss
    _own: ClassVar = {"variance": 9.0}
    variance: Spec

    def __init__(
        self,
        *,
        variance: Spec = 9.0,
        range: Spec = None,
        smooth: Spec = None,
        correlation: str = "powexp",
        nugget: Spec = 0.0,
        ratio: Spec = 1.0,
        angle: Spec = 0.0,
        elevation: Spec = 0.0,
    ) -> None:
        shape = {"range": range, "smooth": smooth, "correlation": correlation, "nugget": nugget}
        super().__init__(variance=variance, **shape, ratio=ratio, angle=angle, elevation=elevation)

    def _semivariogram(self, p: Jets, offset: Offset) -> Jet:
        return p["variance"] * super()._semivariogram(p, offset)

    def _split_strength(self, values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        return values | {"variance": 1.0}, values["variance"]


#: The models by the names that study files and stored results give them.
MODELS: dict[str, type[MaxStableModel]] = {
    family.__name__: family
    for family in (BrownResnick, Smith, Schlather, ExtremalT, GeometricGaussian)
}
