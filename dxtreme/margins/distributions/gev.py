"""The generalised extreme value distribution, and the Gumbel one, which is its case of shape 0."""

from typing import Any

import numpy as np
from scipy.special import exprel

from dxtreme.errors import InputError
from dxtreme.kernels.margins.gev import GEV_LAW, log_frechet_rows, log_frechet_ufunc, probabilities
from dxtreme.kernels.margins.gev_lanes import fit_gev_sites
from dxtreme.kernels.options import LANES
from dxtreme.margins.distributions.base import Distribution, Rows


class Gev(Distribution):
    """A positive shape is heavy-tailed. Most methods here only call a faster, tuned kernel."""

    name = "gev"
    title = "GEV"
    law = GEV_LAW
    has_shape = True
    shape_is_tail_index = True

    def check_fixed_shape(self, shape: float, by_lmoments: bool = False) -> None:
        super().check_fixed_shape(shape)
        if by_lmoments and shape >= 1:  # Such a GEV has no mean.
            raise InputError(
                f"method='lmoments' needs a shape between -1 and 1, not {shape:g}.",
                advises=["shape"],
            )

    def log_frechet(self, y: Any, location: Any, scale: Any, shape: Any) -> np.ndarray:
        parameters = (location, scale, shape)
        if _constant_along_rows(y, parameters):
            rows = np.require(y.reshape(-1, y.shape[-1]), float, ["C", "W"])
            by_row = [np.array(values, float).ravel() for values in parameters]
            return log_frechet_rows(rows, *by_row).reshape(y.shape)
        with np.errstate(all="ignore"):
            return log_frechet_ufunc()(y, location, scale, shape)

    def from_log_frechet(self, log_z: Any, location: Any, scale: Any, shape: Any) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            reduced = np.where(shape == 0, log_z, np.expm1(shape * log_z) / shape)
            return location + scale * reduced

    def probabilities(
        self, y: np.ndarray, location: np.ndarray, scale: np.ndarray, shape: np.ndarray
    ) -> np.ndarray:
        return probabilities(y, location, scale, shape)

    def log_frechet_slopes(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        # With no weight on the density, the kernel's log-likelihood is -1 / z. Its derivatives
        # times z are those of log z.
        rows = Rows.of_maxima(y)
        rows = rows._replace(density=np.zeros_like(rows.density))
        gradient = self.loglik_derivatives(rows, parameters)[1][:, :3]
        log_z = self.log_frechet(rows.y, *np.moveaxis(parameters, 1, 0))
        with np.errstate(all="ignore"):
            return gradient * np.exp(log_z)[:, None]

    def fit_sites(self, y: np.ndarray, *model: Any, **options: Any) -> tuple[np.ndarray, ...]:
        if "between" in options:
            return super().fit_sites(y, *model, **options)
        return fit_gev_sites(y, *model, **options)


class Gumbel(Gev):
    """The GEV with shape 0."""

    name = "gumbel"
    title = "Gumbel distribution"
    has_shape = False


GEV = Gev()
GUMBEL = Gumbel()


def gev_of_excesses(rate: Any, scale: Any, shape: Any, threshold: Any) -> tuple[Any, Any, Any]:
    """The GEV of the largest of Pareto excesses that arrive at `rate` a block. Takes DataArrays."""
    rise = scale * np.log(rate) * exprel(shape * np.log(rate))
    return threshold + rise, scale + shape * rise, shape


def _constant_along_rows(y: Any, parameters: tuple[Any, ...]) -> bool:
    """Whether `y` is a plain array of series, each with constant parameters."""
    if not all(isinstance(x, np.ndarray) for x in (y, *parameters)) or y.ndim < 2:
        return False
    return y.shape[-1] >= LANES and all(x.shape == (*y.shape[:-1], 1) for x in parameters)
