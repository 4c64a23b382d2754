"""The Pearson III distribution, the one of its logarithms, and the gamma distribution."""

import math
from typing import Any

import numpy as np
from scipy.special import poch

from dxtreme.kernels import status
from dxtreme.kernels.margins.laws import Law
from dxtreme.kernels.margins.normal import NORMAL_LAW
from dxtreme.kernels.margins.pearson import GAMMA_LAW, NEGATED_GAMMA_LAW, PEARSON_LAW
from dxtreme.kernels.margins.site_fit import fit_sites
from dxtreme.margins.distributions.base import Distribution, Rows


class Pearson3(Distribution):
    """The location is the mean, the scale is the standard deviation, and the shape is the skew."""

    name = "pearson3"
    title = "Pearson III distribution"
    law = PEARSON_LAW
    has_shape = True


class LogPearson3(Pearson3):
    """A Pearson III of the logarithms to base 10, as in Bulletin 17C."""

    name = "logpearson3"
    title = "log-Pearson III distribution"
    log_base = math.log(10)


class Gamma(Distribution):
    """The location is the logarithm of the mean, and the scale is the coefficient of variation."""

    name = "gamma"
    title = "gamma distribution"
    has_shape = False
    log_base = 1.0

    @property
    def law(self) -> Law:  # type: ignore[override]
        """Unlike the other laws of logarithms, this one changes if it is negated."""
        return GAMMA_LAW if self.sign > 0 else NEGATED_GAMMA_LAW

    def fit_sites(self, y: np.ndarray, *model: Any, **options: Any) -> tuple[np.ndarray, ...]:
        """Its L-moments are those of the values themselves, which a fit of the normal law gives."""
        if not options["use_lmoments"]:
            return super().fit_sites(y, *model, **options)
        weight = model[0]
        values = np.abs(self.from_law(y))
        normal, covariance, _, outcome = fit_sites(NORMAL_LAW, values, *model, **options)
        mean = normal[..., 0]
        variation = _variation_of(np.exp(normal[..., 1]) / mean)
        coef = np.stack([self.sign * np.log(mean), np.log(variation)], axis=-1)

        rows = Rows.of_maxima(y.reshape(-1, y.shape[-1]))
        parameters = np.zeros((len(rows.y), 3, y.shape[-1]))
        parameters[:, 0] = coef[..., 0].reshape(-1, 1)
        parameters[:, 1] = variation.reshape(-1, 1)
        loglik = self.law_derivatives(rows, parameters)[0] @ weight
        loglik = np.where(outcome == status.OK, loglik.reshape(mean.shape), np.nan)
        return coef, covariance, loglik, outcome


def _variation_of(ratio: np.ndarray) -> np.ndarray:
    """The gamma's coefficient of variation whose L-scale over its mean is `ratio` / sqrt(pi).

    For the gamma shape a, the ratio is Gamma(a + 1/2) / Gamma(a + 1). This is solved by bisection.
    """
    low = np.log(ratio)  # The coefficient is larger than the ratio.
    high = low + 16.0
    for _ in range(48):
        middle = 0.5 * (low + high)
        too_low = poch(np.exp(-2 * middle) + 1, -0.5) < ratio
        low = np.where(too_low, middle, low)
        high = np.where(too_low, high, middle)
    return np.exp(0.5 * (low + high))


PEARSON3 = Pearson3()
LOGPEARSON3 = LogPearson3()
GAMMA = Gamma()
