"""The exact factorisation of a model's Gaussian field, for up to some thousands of sites."""

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.spatial.distance import cdist

from dxtreme.errors import InputError
from dxtreme.inference.formulas.anisotropy import row_batches
from dxtreme.kernels.maxstable.extremal_functions import Gaussian
from dxtreme.maxstable.simulation.exact import MAX_SITES
from dxtreme.maxstable.storms.drawing.dependence import Dependence
from dxtreme.parallel.scheduler import serial_blas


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


def covariances(dependence: Dependence, gamma: np.ndarray) -> np.ndarray:
    """The covariances of the Gaussian field that has the semivariogram `gamma`.

    The columns of `gamma` are the first few sites of its rows. A field of Brown-Resnick type is
    taken to be 0 at the first site.
    """
    return 1 - gamma if dependence.is_student else gamma[:, :1] + gamma[0] - gamma


def gaussian_field(dependence: Dependence, points: np.ndarray) -> Gaussian:
    """Factorise the covariance of the Gaussian field at these points.

    The sites stay in the order given, so that the factor changes smoothly with the parameters.
    """
    gamma = semivariograms(dependence, points, points)
    nearest = np.zeros(gamma.shape, np.uint16)
    for k in range(len(points)):
        nearest[k, :k] = np.argsort(gamma[k, :k], kind="stable")
    root = _root(covariances(dependence, gamma))
    return Gaussian(root, gamma, nearest, dependence.is_student)


def _root(covariance: np.ndarray) -> np.ndarray:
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
