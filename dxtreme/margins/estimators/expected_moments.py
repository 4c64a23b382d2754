"""The estimator of Bulletin 17C, which screens for low floods and fits expected moments."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from dxtreme.kernels import status
from dxtreme.margins.bulletin import uncertainty
from dxtreme.margins.bulletin.low_floods import low_flood_threshold
from dxtreme.margins.bulletin.moments import Sample
from dxtreme.margins.distributions import zeros
from dxtreme.margins.distributions.base import Rows
from dxtreme.margins.estimators.base import (
    LOW_THRESHOLD,
    N_LOW,
    REGIONAL_ERROR,
    REGIONAL_SKEW,
    Bases,
    Known,
    SiteFits,
)
from dxtreme.margins.estimators.maxima import MaximaEstimator, with_status
from dxtreme.margins.model import MarginModel
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.spec import Spec


@dataclass(frozen=True)
class MomentEstimator(MaximaEstimator):
    """Fits a Pearson III by the expected moments of Bulletin 17C."""

    #: As in the specification of the sample.
    low_floods: str | float | None = None

    summary_names = (zeros.ZERO_PROBABILITY, N_LOW, LOW_THRESHOLD)

    @classmethod
    def of(cls, spec: Spec, model: MarginModel, bases: Bases, zero_rule: zeros.Rule) -> Self:
        return cls(model, bases, spec.min_n, False, spec.sample.low_floods, zero_rule=zero_rule)

    @property
    def keeps_values_inside(self) -> bool:
        return False

    def known(self, data: Arrays) -> Known:
        return self._screened(data, np.ones(len(self.model.matrix)))[0]

    def _screened(self, data: Arrays, weight: np.ndarray) -> tuple[Known, np.ndarray]:
        """The record with its low floods as intervals, and their threshold along (site, group)."""
        values, bounds = super().known(data)
        thresholds = np.zeros((len(values), len(self.model.groups)))
        if self.low_floods is None:
            return Known(values, bounds), thresholds
        values = zeros.with_exact_zeros(values)
        for k, (times, _) in enumerate(self.model.groups):
            if self.low_floods == "auto":
                drawn = np.repeat(times, weight[times].astype(int))
                thresholds[:, k] = low_flood_threshold(values[:, drawn])
            else:
                thresholds[:, k] = self.low_floods
        threshold = thresholds[:, self.model.group_of_time]
        # A negative flow is no low flood, but a fault that the status reports.
        has_no_logarithm = (values < 0) & bool(self.model.distribution.log_base)
        is_low = (values < threshold) & ~has_no_logarithm
        if bounds is None:
            bounds = np.full((2, *values.shape), np.nan)
        is_low |= (bounds[1] < threshold) & (threshold > 0)
        bounds = np.where(is_low, [np.full(values.shape, -np.inf), threshold], bounds)
        return Known(np.where(is_low, np.nan, values), bounds), thresholds

    def solved(
        self, data: Arrays, weight: np.ndarray
    ) -> Iterator[tuple[np.ndarray, uncertainty.Equations, Rows]]:
        """For each group: the parameters, the equations that they solve, and the rows."""
        rows = Rows.of_maxima(*self._screened(data, weight)[0].on_law_scale(self.model))
        unknown = np.full(len(rows.y), np.nan)
        regional = self.model.sign * data.get(REGIONAL_SKEW, unknown)
        for member in self.model.membership:
            sample = Sample.of(rows.y, rows.between, weight * member)
            found = uncertainty.fitted(sample, regional, data.get(REGIONAL_ERROR, unknown))
            yield *found, rows.weighted(weight * member)

    def fit_data(self, data: Arrays, weight: np.ndarray) -> SiteFits:
        with np.errstate(all="ignore"):
            groups = [self._fits(*each) for each in self.solved(data, weight)]
        return self._in_user_terms(groups, 1)

    def _fits(self, coef: np.ndarray, equations: uncertainty.Equations, rows: Rows) -> SiteFits:
        sample = equations.sample
        parameters = np.repeat(coef[..., None], rows.y.shape[1], axis=-1)
        parameters[:, 1] = np.exp(parameters[:, 1])
        loglik = self.model.distribution.loglik_derivatives(rows, parameters)[0].sum(axis=1)
        fine = np.full(len(coef), status.OK)
        fits = SiteFits(coef, equations.covariance(coef), np.fmax(loglik, -np.inf), fine)
        counted = np.where(rows.density > 0, rows.y, np.nan)
        is_constant = np.fmax.reduce(counted, axis=1) == np.fmin.reduce(counted, axis=1)
        # Each reason overrides those before it.
        fits = with_status(fits, ~np.isfinite(coef).all(axis=1), status.NOT_CONVERGED)
        fits = with_status(fits, is_constant, status.CONSTANT)
        fits = with_status(fits, (sample.n < self.min_n) | (sample.n_exact < 3), status.TOO_FEW)
        fits = with_status(fits, sample.n == 0, status.NO_DATA)
        return self._without_impossible(fits, counted, rows.between)

    def summarise(self, data: Arrays, coef: np.ndarray, own_fit: bool) -> dict[str, np.ndarray]:
        known, thresholds = self._screened(data, np.ones(len(self.model.matrix)))
        is_low = np.isnan(known.exact) & ~np.isnan(self.sample(data))
        screening = {N_LOW: is_low @ self.model.membership.T, LOW_THRESHOLD: thresholds}
        return super().summarise(data, coef, own_fit) | screening
