"""A max-stable model with numbers for all its parameters, and its Gaussian field at given sites."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.spatial.distance import cdist
from scipy.special import ellipeinc, ellipkinc, ndtri

from dxtreme.data.space.sites import EARTH_RADIUS_KM, Offset, Sites
from dxtreme.errors import InputError
from dxtreme.inference.formulas.anisotropy import row_batches
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.kernels.maxstable.multiscale import PowerLaw
from dxtreme.kernels.maxstable.simulation import Gaussian
from dxtreme.maxstable.models import BrownResnick, MaxStableModel, Smith, law_of, semivariogram
from dxtreme.maxstable.pair_laws import Student
from dxtreme.maxstable.simulation import MAX_SITES, earlier_sites
from dxtreme.parallel.scheduler import serial_blas

# At smooth = 2 the Gaussian field is a plane, and kriging systems are singular. This limit changes
# the logarithm of a storm by about 1e-4 for each range of distance.
_MAX_SMOOTH = 2 - 1e-8


@dataclass(frozen=True)
class Dependence:
    """A max-stable model with fixed parameters, as a function of Euclidean distance.

    Distances are those between the points that `place` gives, which absorb the anisotropy.
    """

    model: MaxStableModel
    values: dict[str, float]

    @property
    def is_student(self) -> bool:
        """Whether the model is extremal-t, or else of Brown-Resnick type."""
        return law_of(self.model) is Student

    @property
    def strength(self) -> float:
        """The argument of `draw_fields`: the degrees of freedom of extremal-t, and else 1."""
        return float(self.values.get("dof", 1.0))

    @property
    def fades(self) -> bool:
        """Whether a storm falls to nothing with distance."""
        return isinstance(self.model, BrownResnick | Smith)

    @property
    def power_law(self) -> PowerLaw:
        """The semivariogram of a model that `fades`."""
        smooth = min(self.values.get("smooth", 2.0), _MAX_SMOOTH)
        return PowerLaw(float(self.values["range"] ** -smooth), float(smooth))

    def reach(self, chi: float) -> float:
        """The distance at which two sites share this part of their exceedances. May be infinite."""
        if not self.fades:
            return np.inf
        strength, smooth = self.power_law
        with np.errstate(over="ignore"):
            return float((2 * ndtri(chi / 2) ** 2 / strength) ** (1 / smooth))

    def semivariogram(self, distance: Any) -> np.ndarray:
        """The semivariogram at a distance. For extremal-t, it is one minus the correlation."""
        isotropic = self.values | {"ratio": 1.0, "angle": 0.0, "elevation": 0.0}
        natural = {name: Jet(value) for name, value in isotropic.items()}
        with np.errstate(all="ignore"):
            gamma = semivariogram(self.model, natural, Offset(distance, 0.0)).value
        return np.where(distance > 0, gamma, 0.0)

    def place(self, sites: Sites, chosen: np.ndarray) -> np.ndarray:
        """Points for the chosen sites, (site, axis), whose Euclidean distances are the model's."""
        used = np.isin(np.arange(len(sites)), chosen)
        sites.check_located(used)
        points = sites.points[chosen]
        ratio = self.values["ratio"]
        if ratio != 1:
            cos = np.cos(self.values["angle"])
            sin = np.sin(self.values["angle"])
            matrix = np.array([[cos, -sin], [ratio * sin, ratio * cos]])
            points = points @ matrix.T if sites.metric == "planar" else _revolved(points, matrix)
        if self.values["elevation"]:
            height = self.values["elevation"] * sites.elevations(used)[chosen]
            points = np.column_stack([points, height])
        # Rounding to 36 bits makes one point of the cells of a pole, or of longitudes 0 and 360.
        _, exponent = np.frexp(np.abs(points).max())
        step = 2.0**exponent * 2.0**-36
        return np.round(points / step) * step


def _revolved(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Move points of the sphere so that a short step (east, north) gets the length |matrix step|.

    This is how storms are elongated on the globe. Stretching each pair's own offset would give no
    valid variogram, and one tangent plane cannot hold a continent. But the squared length
    a east^2 + 2 b east north + c north^2 is that on a surface of revolution, once longitude is
    sheared by b / a times Mercator's latitude. Straight lines between points of that surface give
    a valid variogram, as they do for the sphere.
    """
    (a, b), (_, c) = matrix.T @ matrix
    # After the shear, squared lengths grow by `a` along a parallel, and by this along a meridian.
    meridian = c - b * b / a
    lat = np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))
    lon = np.arctan2(points[:, 1], points[:, 0]) + b / a * np.arcsinh(np.tan(lat))
    # A parallel's radius cannot change faster than one moves along the meridian. Near a pole that
    # leaves room for only this much of `a`. The parallel gets the rest of its length from a second,
    # smaller circle in two more dimensions, around which it is wound several times.
    room = min(a, meridian / max(np.sin(lat).max() ** 2, np.sin(lat).min() ** 2, 1e-12))
    turns = max(2, np.ceil(np.sqrt(2 * a / room - 1)))
    wound = (a - room) / (turns**2 - 1)
    axes = [np.sqrt(meridian) * _meridian_height(lat, room / meridian)]
    axes += _on_circle(np.sqrt(room - wound) * np.cos(lat), lon)
    if wound > 0:
        axes += _on_circle(np.sqrt(wound) * np.cos(lat), turns * lon)
    return EARTH_RADIUS_KM * np.column_stack(axes)


def _on_circle(radius: np.ndarray, angle: np.ndarray) -> list[np.ndarray]:
    return [radius * np.cos(angle), radius * np.sin(angle)]


def _meridian_height(lat: np.ndarray, m: float) -> np.ndarray:
    """The integral of sqrt(1 - m sin^2) from 0 to `lat`, also for m > 1, which SciPy lacks."""
    if m <= 1:
        return ellipeinc(lat, m)
    amplitude = np.arcsin(np.clip(np.sqrt(m) * np.sin(lat), -1, 1))
    first = ellipkinc(amplitude, 1 / m)
    second = ellipeinc(amplitude, 1 / m)
    return np.sqrt(m) * second - (m - 1) / np.sqrt(m) * first


def check_size(dependence: Dependence, n_sites: int) -> None:
    """Refuse more sites than a family without fading storms can take."""
    if n_sites > MAX_SITES and not dependence.fades:
        raise InputError(
            f"The storms of {type(dependence.model).__name__} never fade, so they are drawn at up "
            f"to {MAX_SITES:,} sites, not {n_sites:,}. Fit BrownResnick or Smith, or a region."
        )


def semivariograms(dependence: Dependence, points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The semivariogram between each of `points` (rows) and each of `others` (columns)."""
    gamma = np.empty((len(points), len(others)))
    for rows in row_batches(points):
        gamma[rows] = dependence.semivariogram(cdist(points[rows], others))
    return gamma


def gaussian_field(dependence: Dependence, points: np.ndarray) -> Gaussian:
    """Factorise the covariance of the Gaussian field at these points.

    The sites stay in the order given, so that the factor changes smoothly with the parameters.
    """
    gamma = semivariograms(dependence, points, points)
    # For Brown-Resnick only increments matter, so its field is taken to be 0 at the first site.
    covariance = 1 - gamma if dependence.is_student else gamma[:, :1] + gamma[0] - gamma
    return Gaussian(_cholesky(covariance), gamma, earlier_sites(gamma), dependence.is_student)


def _cholesky(covariance: np.ndarray) -> np.ndarray:
    """The Cholesky factor. The covariance may be singular, so it gets the least nugget it needs."""
    diagonal = covariance.diagonal().copy()
    for share in (1e-13, 1e-11, 1e-9, 1e-7):
        np.fill_diagonal(covariance, diagonal + share * (diagonal.max() or 1.0))
        try:
            with serial_blas():
                return np.ascontiguousarray(cholesky(covariance, lower=True, check_finite=False))
        except LinAlgError:
            continue
    raise InputError("The model's covariance at these sites is not positive definite.")
