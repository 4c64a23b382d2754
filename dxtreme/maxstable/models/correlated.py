"""The families that are built on a Gaussian field with a correlation function."""

from typing import Any, ClassVar

import numpy as np

from dxtreme.data.space.sites import Offset
from dxtreme.errors import check_choice
from dxtreme.inference.formulas.links import POSITIVE, Domain
from dxtreme.inference.formulas.parameters import EXPONENT, Spec
from dxtreme.inference.optimisation.jets import Jet, compose
from dxtreme.kernels.maxstable.matern import MAX_ORDER, matern_complement
from dxtreme.maxstable.models.base import GEOMETRY, Jets, MaxStableModel
from dxtreme.maxstable.models.laws import HuslerReiss, Student

_SMOOTH = {
    "powexp": EXPONENT,
    "cauchy": POSITIVE,
    "matern": Domain(0.0, MAX_ORDER, closed=(False, True)),
}
_NUGGET = Domain(0.0, 1.0, closed=(True, False))


def _complement(correlation: str, log_u: Jet, smooth: Jet) -> Jet:
    """One minus the correlation at u = d / range, computed accurately even where u is small."""
    if correlation == "matern":
        value, u, n, uu, un, nn = matern_complement(log_u.value, smooth.value)
        return compose(value, (log_u, smooth), (u, n), {(0, 0): uu, (1, 0): un, (1, 1): nn})
    if correlation == "powexp":
        return -(-(smooth * log_u).exp()).expm1()
    return -(-smooth * (2.0 * log_u).exp().log1p()).expm1()


class _CorrelatedModel(MaxStableModel):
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
