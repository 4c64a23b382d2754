"""The families whose semivariogram is a power of distance."""

from typing import Any

import numpy as np

from dxtreme.data.space.sites import Offset
from dxtreme.inference.formulas.links import POSITIVE, Domain
from dxtreme.inference.formulas.parameters import EXPONENT, Spec, fixed_values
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
    """The Brown-Resnick max-stable model, whose dependence fades to nothing with distance.

    This is the model to start with. Each parameter is None (estimated), a number (fixed), or a
    formula. A formula is linear on the link scale, which for `range` is the logarithm.

    Two sites at the distance d have the extremal coefficient ``2 Phi(sqrt(gamma / 2))``, where Phi
    is the normal distribution function and ``gamma = (d / range) ** smooth`` is the semivariogram.
    Storms can be elongated: for the offset ``h = (east, north)`` between the sites, d is the length
    of ``A h``, with ``A = [[cos(angle), -sin(angle)], [ratio sin(angle), ratio cos(angle)]]``.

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
        cos, sin = np.cos(p["angle"]), np.sin(p["angle"])
        inverse = np.array([[cos, sin / p["ratio"]], [-sin, cos / p["ratio"]]])
        return 0.5 * p["range"] ** 2 * inverse @ inverse.T

    @property
    def _domains(self) -> dict[str, Domain]:
        return {"range": POSITIVE, **GEOMETRY}
