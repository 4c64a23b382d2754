"""The families whose semivariogram is a power of distance."""

from typing import Any

import numpy as np

from dxtreme.data.space.sites import Offset
from dxtreme.inference.formulas.links import POSITIVE, Domain
from dxtreme.inference.formulas.models import EXPONENT, Spec, fixed_values
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.maxstable.models.base import GEOMETRY, Jets, MaxStableModel
from dxtreme.maxstable.models.laws import HuslerReiss


class _PowerModel(MaxStableModel):
    _law = HuslerReiss

    def _semivariogram(self, p: Jets, offset: Offset) -> Jet:
        return (self._log_distance(p, offset) * p.get("smooth", 2.0)).exp()

    def _split_strength(self, values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        return values | {"range": 1.0}, values["range"] ** -values.get("smooth", 2.0)


class BrownResnick(_PowerModel):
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
    """Smith's Gaussian storms, which are the Brown-Resnick field with ``smooth=2``.

    Parameters
    ----------
    range, ratio, angle, elevation : None, float or str
        As in `BrownResnick`. Leave `ratio` and `angle` to be estimated for a full covariance.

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
        cos, sin = np.cos(p["angle"]), np.sin(p["angle"])
        inverse = np.array([[cos, sin / p["ratio"]], [-sin, cos / p["ratio"]]])
        return 0.5 * p["range"] ** 2 * inverse @ inverse.T

    @property
    def _domains(self) -> dict[str, Domain]:
        return {"range": POSITIVE, **GEOMETRY}
