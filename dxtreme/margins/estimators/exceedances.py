"""The estimators of a point process and of Pareto excesses."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dxtreme.data.exceedances import joined_records
from dxtreme.defaults import MIN_N
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.optimisation.tabulation import fewest_degrees
from dxtreme.kernels import status
from dxtreme.kernels.margins.thresholds import excess_moments, fit_rows, likelihood_rows
from dxtreme.margins.distributions import zeros
from dxtreme.margins.distributions.base import Rows
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.estimators.base import (
    AsRecorded,
    Bases,
    Errors,
    Estimator,
    SiteFits,
    missing_like,
)
from dxtreme.margins.model import ExcessModel, Group, MarginModel
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.spec import Spec
from dxtreme.margins.thresholds.records import checksums, counts


@dataclass(frozen=True)
class PointProcessEstimator(Estimator):
    """Fits a point process to "records" of exceedances, with blocks' "threshold" and "share"."""

    #: Whether the records hold only the peak of each cluster.
    declustered: bool = False

    summary_names = ("extremal_index", "maxima_ratio")
    comparison_names = ("maxima_ratio",)

    @classmethod
    def of(cls, spec: Spec, model: MarginModel, bases: Bases, zero_rule: zeros.Rule) -> Self:
        return cls(model, bases, spec.min_n, spec.sample.run_length is not None)

    @staticmethod
    def title(spec: Spec) -> str:
        return "point-process"

    def rows(self, data: Arrays) -> Rows:
        threshold = np.array(data["threshold"], float, order="C")
        share = np.array(data["share"], float, order="C")
        return Rows(*likelihood_rows(*joined_records(data["records"]), threshold, share))

    def fit_data(self, data: Arrays, weight: np.ndarray) -> SiteFits:
        return self.fit_rows(self.rows(data), weight)

    def fit_rows(self, rows: Rows, weight: np.ndarray) -> SiteFits:
        """Fit every site to its likelihood terms, whose first rows are the blocks' thresholds."""
        model = self.model
        results = []
        for k, member in enumerate(model.membership):
            own_weight = weight * member
            start = moments(rows, own_weight)
            options = (self.design(k), model.owner, model.fixed, self.min_n)
            found = fit_rows(*rows.of_values, start, own_weight, *options)
            results.append(_too_few_if_observed(found, rows, own_weight))
        return self._in_user_terms(results, 1)

    def fit_record(self, data: Arrays) -> tuple[SiteFits, Errors]:
        """The errors are a sandwich over blocks, which allows for dependence within each."""
        rows = self.rows(data)
        fits = self.fit_rows(rows, np.ones(len(self.model.matrix)))
        influence = self.block_influence(rows, fits.coef, fits.bread)
        by_group = [influence[:, group.times] for group in self.model.groups]
        covariance = np.stack([each.mT @ each for each in by_group], axis=1)
        freedom = np.stack([fewest_degrees(each) for each in by_group], axis=1)
        return fits, Errors(missing_like(covariance, fits.bread), freedom)

    def summarise(self, data: Arrays, coef: np.ndarray, own_fit: bool) -> dict[str, np.ndarray]:
        n = counts(data, self.model.membership).astype(np.int32)
        found = self.compare_with_maxima(data, coef)
        if self.declustered:
            exceedances = counts(data, self.model.membership, whole=True)
            index = n / np.where(exceedances > 0, exceedances, np.nan)
        else:
            index = found["maxima_ratio"]
        _, outside = self.model.log_frechet(data["maxima"], coef)
        return found | {"n": n, "n_outside": outside, "extremal_index": index}

    def compare_with_maxima(self, data: Arrays, coef: np.ndarray) -> dict[str, np.ndarray]:
        """The extremal index that would bring the fit into line with the block maxima.

        Under clustering, 1 / z of a block's maximum is exponential with the index as its rate. The
        fit says nothing below its threshold, so maxima there are censored.
        """
        model = self.model
        y = model.sign * data["maxima"]
        parameters = np.moveaxis(model.block_parameters(coef), 1, 0)
        log_z = model.distribution.log_frechet(np.maximum(y, data["threshold"]), *parameters)
        with np.errstate(all="ignore"):
            expected = np.nan_to_num(data["share"] * np.exp(-log_z)) @ model.membership.T
            observed = (y > data["threshold"]) @ model.membership.T
            return {"maxima_ratio": np.where(expected > 0, observed / expected, np.nan)}

    def checksum(self, data: Arrays) -> np.ndarray:
        return checksums(data)["checksum"]

    def coverage(self, data: Arrays) -> np.ndarray:
        return data["share"]

    def thresholds(self, data: Arrays) -> np.ndarray:
        return data["threshold"]

    def rough_gumbel(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        threshold, mean_excess, _, rate = moments(rows, np.ones(len(self.model.matrix))).T
        return threshold + mean_excess * np.log(rate), mean_excess

    def simulate_and_refit(
        self, site: Arrays, n: int, rng: np.random.Generator, as_recorded: AsRecorded
    ) -> tuple[np.ndarray, np.ndarray]:
        highest, rows = _poisson_process(site, self.model.block_parameters(site["coef"]), n, rng)
        coef = self.fit_rows(rows, np.ones(len(self.model.matrix))).coef
        return as_recorded(self.model.sign * highest), coef


class ParetoEstimator(PointProcessEstimator):
    """Fits a generalised Pareto distribution to the data that `PointProcessEstimator` takes.

    The coefficients are the log of the rate, those of scale and shape, and the threshold.
    """

    in_likelihood = (1, 2)

    @classmethod
    def stationary(cls, n_times: int, sign: float) -> Self:
        """Maximum likelihood for a constant scale and shape."""
        ones = np.ones((n_times, 4))
        group = Group(np.arange(n_times), ones)
        domains = tuple(_PARETO_DOMAINS.values())
        model = ExcessModel([group], np.arange(4), np.full(4, np.nan), sign, domains)
        return cls(model, [(ones, np.eye(4))], MIN_N)

    @staticmethod
    def title(spec: Spec) -> str:
        return "generalised Pareto"

    @staticmethod
    def domains(spec: Spec) -> dict[str, Domain]:
        return dict(_PARETO_DOMAINS)

    @staticmethod
    def model_class(spec: Spec) -> type[MarginModel]:
        return ExcessModel

    def fit_rows(self, rows: Rows, weight: np.ndarray) -> SiteFits:
        # The kernel fits a point process with its location fixed at 0 and no exposure.
        model = self.model
        start = moments(rows, weight)
        threshold = start[:, :1].copy()
        rate = start[:, 3:].copy()
        start[:, 0] = 0.0
        start[:, 3] = 1.0
        excesses = rows.without_exposure()._replace(y=rows.y - threshold)
        fixed = np.r_[0, model.fixed[1:3]]
        options = (self.design(0)[1:-1], model.owner[1:-1], fixed, self.min_n)
        found = fit_rows(*excesses.of_values, start, weight, *options)
        inner_coef, inner_bread, loglik, outcome = _too_few_if_observed(found, rows, weight)

        # The rate and the threshold go on either side. The count behind the rate is Poisson.
        bread = np.pad(inner_bread, ((0, 0), (1, 1), (1, 1)))
        with np.errstate(divide="ignore"):
            bread[:, 0, 0] = 1 / (rows.density * weight[rows.block]).sum(axis=1)
            coef = np.hstack([np.log(rate), inner_coef, threshold])
        coef = missing_like(coef, inner_coef[:, :1])
        bread = missing_like(bread, inner_bread[:, :1, :1])
        return self._in_user_terms([(coef, bread, loglik, outcome)], 1)

    def logliks(self, rows: Rows, coef: np.ndarray) -> np.ndarray:
        return super().logliks(rows.without_exposure(), coef)

    def predictor_scores(self, rows: Rows, coef: np.ndarray) -> np.ndarray:
        return super().predictor_scores(rows.without_exposure(), coef)

    def scores(self, rows: Rows, coef: np.ndarray) -> np.ndarray:
        scores = self.model.scores(self.predictor_scores(rows, coef))
        # The score of the log rate is a block's count of exceedances, less the expected count.
        n_sites, n_times, _ = scores.shape
        cell = rows.block + n_times * np.arange(n_sites)[:, None]
        surplus = rows.density - np.exp(coef[:, :, 0]) * rows.exposure
        scores[..., 0] = np.bincount(cell.ravel(), surplus.ravel()).reshape(n_sites, n_times)
        return np.nan_to_num(scores)


_PARETO_DOMAINS = {"rate": POSITIVE, "scale": POSITIVE, "shape": REAL, "threshold": REAL}


def moments(rows: Rows, weight: np.ndarray) -> np.ndarray:
    """Mean threshold, mean and variance of the excess, and exceedances per block: (site, 4)."""
    return excess_moments(*rows.of_values, np.array(weight, float))


def _too_few_if_observed(found: tuple[np.ndarray, ...], rows: Rows, weight: np.ndarray) -> SiteFits:
    """Change the status from no_data to too_few at sites that were observed but never exceeded."""
    fits = SiteFits(*found)
    observed = rows.exposure[:, : len(weight)] @ weight > 0
    fits.status[observed & (fits.status == status.NO_DATA)] = status.TOO_FEW
    return fits


def _poisson_process(
    site: Arrays, gev: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, Rows]:
    """Simulate the largest points of each block, in `n` records of one site.

    The result is the block maxima, and the likelihood terms of the points over the threshold.
    """
    threshold = site["threshold"]
    share = site["share"] * np.isfinite(threshold + gev[0])
    with np.errstate(all="ignore"):
        rate = np.nan_to_num(np.exp(-GEV.log_frechet(threshold, *gev)), posinf=0).max()
        enough_points = int(rate + 6 * rate**0.5) + 4
        arrivals = rng.exponential(size=(n, enough_points, len(share))).cumsum(axis=1)
        points = GEV.from_log_frechet(np.log(share / arrivals), *gev)
    above = ((points > threshold) & (share > 0)).reshape(n, -1).astype(float)
    shares = np.tile(share, (n, 1))
    y = np.hstack([np.tile(threshold, (n, 1)), points.reshape(n, -1)])
    block = np.tile(np.arange(y.shape[1]) % len(share), (n, 1))
    density = np.hstack([np.zeros_like(shares), above])
    exposure = np.hstack([shares, np.zeros_like(above)])
    return points[:, 0], Rows(y, block, density, exposure)
