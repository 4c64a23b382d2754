"""The errors of expected moments, and what rests on them: a regional skew's weight, and limits.

The method solves three equations. With r a value's distance from the mean in standard deviations,
they set the sums of r, (r^2 - 1) / 2 and r^3 - skew to 0, with expectations in place of the years
that have only an interval. The covariance is their sandwich (Cohn et al. 2001).
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtrit

from dxtreme.margins.bulletin.moments import Sample, expected_moments, truncated_moments
from dxtreme.margins.distributions.pearson import PEARSON3

# The factors of r, r^2 and r^3 in the equations.
_FACTORS = np.array([1.0, 0.5, 1.0])
_STEP = 1e-5
# Under this skew PeakFQ does not allow for the pull of the intervals on a weighted skew.
_NEARLY_SYMMETRIC = 0.04
# PeakFQ's guards of the limits: the fewest degrees of freedom, and the most that a limit is moved.
_FEWEST_DEGREES = 5.0
_MOST_STRETCH = 2.0


class Equations(NamedTuple):
    """The three equations of some sites, with the mean in standard deviations."""

    sample: Sample
    #: For each interval, the number of years in which a value within it would not have been exact.
    exposed: np.ndarray
    #: Along the sites: how many years the regional skew is worth, and its mean square error.
    years: np.ndarray
    regional_variance: np.ndarray

    @classmethod
    def of(
        cls, sample: Sample, parameters: np.ndarray, years: np.ndarray, error: np.ndarray
    ) -> Self:
        """The thresholds of the exact years are not known, so their number is estimated."""
        probability, _ = truncated_moments(*sample.reduced(parameters), order=0)
        at_most = sample.n_years + sample.n_exact[sample.site]
        exposed = np.minimum(sample.n_years / probability, at_most)
        # A year has one threshold from below and one from above, so several must share the years.
        for is_open in (np.isinf(sample.lower), np.isinf(sample.upper)):
            further = (exposed - sample.n_years) * is_open
            kept = np.fmin(sample.n_exact / sample.summed(further), 1.0)
            exposed = exposed - further * (1 - kept[sample.site])
        return cls(sample, exposed, years, np.nan_to_num(error) ** 2)

    def slopes_and_variance(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the expected derivatives of the equations, and their variance, (site, 3, 3)."""
        sample = self.sample
        skew = parameters[:, 2]
        whole_line = np.full(len(skew), np.inf)
        n = sample.n[:, None, None]
        slopes = np.tile(np.eye(3), (len(skew), 1, 1))
        slopes[:, 2, 0] = 3
        slopes[:, 2, 1] = 3 * skew
        variance = _covariance_of_terms(truncated_moments(-whole_line, whole_line, skew, 6)[1])

        # A year with an interval lacks whatever varies within that interval.
        ends = sample.reduced(parameters)
        probability, moments = truncated_moments(*ends, order=6)
        expected_years = (self.exposed * probability)[:, None, None]
        slopes = n * slopes - sample.summed(expected_years * _slopes_within(*ends, moments))
        variance = n * variance - sample.summed(expected_years * _covariance_of_terms(moments))
        slopes[:, 2, 2] += self.years
        variance[:, 2, 2] += self.years**2 * self.regional_variance
        return slopes, variance

    def covariance(self, parameters: np.ndarray) -> np.ndarray:
        """The covariance of the parameters, if these were the true ones."""
        slopes, variance = self.slopes_and_variance(parameters)
        is_regular = np.abs(np.linalg.det(slopes))[:, None, None] > 0
        inverse = np.linalg.inv(np.where(is_regular, slopes, np.eye(3)))
        inverse[:, 0] *= np.exp(parameters[:, 1:2])
        return np.where(is_regular, inverse @ variance @ inverse.mT, np.nan)


def _covariance_of_terms(moments: list[np.ndarray]) -> np.ndarray:
    """The covariance of one year's three terms, from the moments of r up to the sixth."""
    rows = [[moments[i + j] - moments[i] * moments[j] for j in (1, 2, 3)] for i in (1, 2, 3)]
    return np.moveaxis(np.array(rows), -1, 0) * np.outer(_FACTORS, _FACTORS)


def _slopes_within(
    lower: np.ndarray, upper: np.ndarray, skew: np.ndarray, moments: list[np.ndarray]
) -> np.ndarray:
    """How the expected terms of an interval follow the distribution that they are taken under."""
    columns = []
    for shift, log_stretch, more_skew in _STEP * np.eye(3):
        stretch = np.exp(log_stretch)
        ends = (lower - shift) / stretch, (upper - shift) / stretch
        _, (_, m1, m2, m3) = truncated_moments(*ends, skew + more_skew, order=3)
        # These are the moments of shift + stretch r, to first order in the shift.
        moved = [stretch * m1 + shift, stretch**2 * m2 + 2 * shift * m1]
        moved.append(stretch**3 * m3 + 3 * shift * m2)
        columns.append((np.array(moved) - moments[1:4]).T * _FACTORS / _STEP)
    return np.stack(columns, axis=-1)


def fitted(sample: Sample, regional: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, Equations]:
    """The parameters with the skew weighted, where there is a `regional` one; and the equations."""
    years = np.zeros(len(sample.n))
    parameters = expected_moments(sample, years, years)
    has_regional = np.isfinite(regional + error)
    if has_regional.any():
        own = _weighted_variance(Equations.of(sample, parameters, years, error), parameters)
        years = np.where(has_regional, sample.n * own / error**2, 0.0)
        parameters = expected_moments(sample, np.nan_to_num(regional), years)
    return parameters, Equations.of(sample, parameters, years, error)


def _weighted_variance(equations: Equations, parameters: np.ndarray) -> np.ndarray:
    """The mean square error of a site's own skew, as it enters the weight of a regional one.

    Bulletin 17B's formula for a whole record is raised by the factor by which the intervals raise
    the asymptotic variance. The expectations in the intervals then follow the weighted skew, which
    would count the regional one twice. So the error is lowered to the share that does not follow.
    """
    n = equations.sample.n
    skew = parameters[:, 2]
    size = np.abs(skew)
    a = np.where(size <= 0.9, -0.33 + 0.08 * size, -0.52 + 0.30 * size)
    b = np.where(size <= 1.5, 0.94 - 0.26 * size, 0.55)
    of_whole_record = 10 ** (a - b * np.log10(n / 10))
    asymptotic = 6 / n * (1 + 1.5 * skew**2 + 5 / 16 * skew**4)
    raised = equations.covariance(parameters)[:, 2, 2] / asymptotic
    slopes, _ = equations.slopes_and_variance(parameters)
    own_share = np.linalg.det(slopes) / np.linalg.det(slopes[:, :2, :2]) / n
    return of_whole_record * raised * np.where(size < _NEARLY_SYMMETRIC, 1.0, own_share)


def level_limits(
    equations: Equations,
    parameters: np.ndarray,
    axes: np.ndarray,
    log_z: np.ndarray,
    confidence: float,
) -> np.ndarray:
    """Limits along (site, level, 2), for `log_z` along (site, level).

    A level that comes out high also gets a large standard error. The limits allow for that, and for
    the noise in the error (Cohn et al. 2001, section 4). Both are read off steps of one standard
    error, which are the columns of `axes`.
    """
    level, error = _level_and_error(equations, parameters, log_z)
    moves = []
    for step in np.moveaxis(axes, -1, 0):
        above = _level_and_error(equations, parameters + step, log_z)
        below = _level_and_error(equations, parameters - step, log_z)
        moves.append((above - below) / 2)
    of_level, of_error = np.stack(moves, axis=1)
    slope = (of_level * of_error).sum(axis=0) / (of_level**2).sum(axis=0)
    noise = ((of_error - slope * of_level) ** 2).sum(axis=0)
    freedom = np.clip(0.5 * error**2 / noise, _FEWEST_DEGREES, 1e6)
    t = stdtrit(freedom, 0.5 + confidence / 2)[..., None] * np.array([-1, 1])
    stretch = 1 / np.maximum(1 - slope[..., None] * t, 1 / _MOST_STRETCH)
    return level[..., None] + error[..., None] * t * stretch


def _level_and_error(equations: Equations, parameters: np.ndarray, log_z: np.ndarray) -> np.ndarray:
    mean, log_deviation, skew = parameters.T[..., None]
    deviation = np.exp(log_deviation)
    excess = PEARSON3.from_log_frechet(log_z, 0.0, deviation, skew)
    by_skew = (PEARSON3.from_log_frechet(log_z, 0.0, deviation, skew + _STEP) - excess) / _STEP
    slopes = np.stack([np.ones(excess.shape), excess, by_skew], axis=-1)
    variance = (slopes @ equations.covariance(parameters) * slopes).sum(axis=-1)
    return np.array([mean + excess, np.sqrt(variance)])
