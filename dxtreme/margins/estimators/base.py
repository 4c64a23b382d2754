"""What all estimators share: their designs, zeros, likelihoods and influences."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dxtreme.inference.formulas.links import Domain
from dxtreme.margins.distributions import zeros
from dxtreme.margins.distributions.base import Rows
from dxtreme.margins.model import MarginModel, ScaledModel
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.spec import Spec

#: For each group, the orthonormal design and the map from its coefficients to the user's.
Bases = list[tuple[np.ndarray, np.ndarray]]
#: Makes simulated maxima like a site's own readings, with their rounding and their gaps.
AsRecorded = Callable[[np.ndarray], np.ndarray]
#: Arrays that the data of block maxima may have beside "maxima". The first two bound the blocks
#: that are known only within an interval, with infinite open ends, and are NaN in all others.
LOWER, UPPER = "lower_bound", "upper_bound"
REGIONAL_SKEW, REGIONAL_ERROR = "regional_skew", "regional_skew_error"
#: The covariates that differ between sites. Any kind of sample may have them.
OWN_COVARIATES = "own_covariates"
FURTHER_DATA = (LOWER, UPPER, REGIONAL_SKEW, REGIONAL_ERROR, OWN_COVARIATES)
#: What a fit by moments keeps of its screening.
N_LOW, LOW_THRESHOLD = "n_low_floods", "low_flood_threshold"


class Known(NamedTuple):
    """What the distribution is fitted to, along (*sites, time), on the scale of the data."""

    exact: np.ndarray
    #: The lower and the upper bounds along a first axis, as in `LOWER`; or None.
    bounds: np.ndarray | None = None

    def on_law_scale(self, model: MarginModel) -> tuple[np.ndarray, np.ndarray | None]:
        """The values and the intervals, as `Rows` has them."""
        to_law = model.distribution.to_law
        y = to_law(np.multiply(model.sign, self.exact, dtype=float))
        if self.bounds is None:
            return y, None
        lower, upper = to_law(model.sign * self.bounds)[:: int(model.sign)]
        has_interval = ~np.isnan(lower)
        rows = np.where(has_interval, [lower, upper, has_interval], 0.0)
        return y, np.ascontiguousarray(np.moveaxis(rows, 0, -2))


class SiteFits(NamedTuple):
    """Results along (*sites, group), followed by coefficients where they have them."""

    coef: np.ndarray
    #: The inverse of the information.
    bread: np.ndarray
    loglik: np.ndarray
    status: np.ndarray


class Errors(NamedTuple):
    """The covariance of the coefficients along (site, group, p, p)."""

    covariance: np.ndarray
    #: The degrees of freedom of a sandwich, and None for any other covariance.
    freedom: np.ndarray | None = None


@dataclass(frozen=True)
class Estimator(abc.ABC):
    """A model, and how to fit it. Each time of a resample counts `weight` times."""

    model: MarginModel
    bases: Bases
    min_n: int
    #: Which zeros among the maxima get a probability of their own, and are left out of the fit.
    zero_rule: zeros.Rule = field(default=None, kw_only=True)

    #: The predictors, by position, that its likelihood holds.
    in_likelihood: ClassVar[tuple[int, ...]] = (0, 1, 2, 3)
    #: What `summarise` gives for each group besides "n" and "n_outside".
    summary_names: ClassVar[tuple[str, ...]]
    #: What `compare_with_maxima` gives.
    comparison_names: ClassVar[tuple[str, ...]] = ()

    # What follows from a specification.

    @classmethod
    @abc.abstractmethod
    def of(cls, spec: Spec, model: MarginModel, bases: Bases, zero_rule: zeros.Rule) -> Self:
        """The estimator with the options that `spec` asks for."""

    @staticmethod
    @abc.abstractmethod
    def title(spec: Spec) -> str:
        """The name of the model, to stand before the word "fit"."""

    @staticmethod
    def domains(spec: Spec) -> dict[str, Domain]:
        """The parameters that users see, and the values that each can take."""
        domains = spec.distribution.domains
        if spec.scaling:
            domains["scaling"] = Domain(intercept=False)
        return domains

    @staticmethod
    def model_class(spec: Spec) -> type[MarginModel]:
        """What turns those parameters into the distribution of a block's maximum."""
        return ScaledModel if spec.scaling else MarginModel

    # What each kind of sample supplies.

    @abc.abstractmethod
    def rows(self, data: Arrays) -> Rows:
        """The terms of the likelihood."""

    @abc.abstractmethod
    def fit_data(self, data: Arrays, weight: np.ndarray) -> SiteFits:
        """Fit every site."""

    @abc.abstractmethod
    def fit_record(self, data: Arrays) -> tuple[SiteFits, Errors]:
        """Fit every site to its whole record, with the errors that suit this kind of sample."""

    @abc.abstractmethod
    def summarise(self, data: Arrays, coef: np.ndarray, own_fit: bool) -> dict[str, np.ndarray]:
        """Counts and the like along (site, group). `own_fit` says that `fit_record` gave `coef`."""

    @abc.abstractmethod
    def checksum(self, data: Arrays) -> np.ndarray:
        """A number for each site by which its data is recognised."""

    @abc.abstractmethod
    def coverage(self, data: Arrays) -> np.ndarray:
        """How much of each block enters the fit, from 0 to 1, along (site, time)."""

    @abc.abstractmethod
    def rough_gumbel(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """A location and a scale for each site, from which a search can start at shape 0."""

    @abc.abstractmethod
    def simulate_and_refit(
        self, site: Arrays, n: int, rng: np.random.Generator, as_recorded: AsRecorded
    ) -> tuple[np.ndarray, np.ndarray]:
        """The maxima of `n` records drawn at one site's "coef", and the coefficients of each."""

    def thresholds(self, data: Arrays) -> np.ndarray | None:
        """The level in each block under which the fit says nothing, if there is one."""
        return None

    def compare_with_maxima(self, data: Arrays, coef: np.ndarray) -> dict[str, np.ndarray]:
        """For a fit to other values than the block maxima, how well it agrees with those."""
        return {}

    # The orthonormal designs in which the kernels work.

    def design(self, group: int) -> np.ndarray:
        """A group's orthonormal design along (coefficient, time), and 0 at other times."""
        basis, _ = self.bases[group]
        design = np.zeros(self.model.matrix.shape[::-1])
        design[:, self.model.groups[group].times] = basis.T
        return design

    def to_working(self, group: int, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's coefficients as those of a group's orthonormal `design`; and the Jacobian."""
        _, to_user = self.bases[group]
        from_user = np.linalg.inv(to_user)
        centred, jacobian = self.model.recentred(group, coef, 1)
        return np.einsum("ij,...j->...i", from_user, centred), from_user @ jacobian

    def from_working(self, group: int, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `to_working`, and its Jacobian."""
        _, to_user = self.bases[group]
        centred = np.einsum("ij,...j->...i", to_user, coef)
        coef, jacobian = self.model.recentred(group, centred, -1)
        return coef, jacobian @ to_user

    def _in_user_terms(self, results: Sequence[tuple[np.ndarray, ...]], axis: int) -> SiteFits:
        """Convert the kernel's results for each group, and stack the groups along `axis`."""
        converted = []
        for k, (coef, bread, loglik, outcome) in enumerate(results):
            if not (self.model.groups[k].matrix == 1).all():
                coef, jacobian = self.from_working(k, coef)
                bread = jacobian @ bread @ jacobian.mT
            converted.append((coef, bread, loglik, outcome))
        return SiteFits(*(np.stack(column, axis) for column in zip(*converted, strict=True)))

    # Zeros, and the Frechet scale.

    def sample(self, data: Arrays) -> np.ndarray:
        """The maxima that the distribution describes, with NaN for zeros that are set apart."""
        return zeros.without_zeros(data["maxima"], self.model.membership, self.zero_rule)

    def known(self, data: Arrays) -> Known:
        """The `sample`, and the intervals of other blocks."""
        bounds = np.array([data[LOWER], data[UPPER]]) if LOWER in data else None
        return Known(self.sample(data), bounds)

    def zero_shares(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """The probability of a zero along (site, group), which is 0 where none is set apart."""
        sample = self.sample(data)
        if sample is data["maxima"]:
            return np.zeros((*sample.shape[:-1], len(self.model.groups)))
        shares = zeros.zero_shares(data["maxima"], sample, self.model.membership, weight)
        return np.nan_to_num(shares)

    def restandardise(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """log z of the maxima under margins refitted to a resample, at the times drawn."""
        coef = self.fit_data(data, weight).coef
        p = self.zero_shares(data, weight)
        return self.model.standardise(data["maxima"], coef, p, weight)[0]

    def log_frechet_slopes(self, data: Arrays) -> np.ndarray:
        """d log z / d coefficient of the maxima at "coef", with the chance of a zero held fixed."""
        model = self.model
        sample = self.sample(data)
        slopes = model.log_frechet_slopes(sample, data["coef"])
        if sample is data["maxima"]:
            return slopes
        parameters = np.moveaxis(model.block_parameters(data["coef"]), 1, 0)
        p = self.zero_shares(data, np.ones(sample.shape[-1])) @ model.membership
        log_z = model.distribution.log_frechet(model.sign * sample, *parameters)
        return slopes * zeros.atom_slope(log_z, p, model.sign)[..., None]

    def simulate(self, coef: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        """`n` records of maxima from the coefficients of one site, on the scale of the data."""
        model = self.model
        log_z = rng.gumbel(size=(n, len(model.matrix)))
        parameters = model.block_parameters(coef)
        return model.sign * model.distribution.from_log_frechet(log_z, *parameters)

    # The likelihood at given coefficients.

    def logliks(self, rows: Rows, coef: np.ndarray) -> np.ndarray:
        """The log-likelihood along (site, group). It is NaN where there are no coefficients."""
        known = np.isfinite(coef).all(axis=-1)
        by_block, _ = self.model.derivatives(rows, np.where(known[..., None], coef, 0))
        totals = [by_block[:, group.times].sum(axis=1) for group in self.model.groups]
        return np.where(known, np.stack(totals, axis=-1), np.nan)

    def scores(self, rows: Rows, coef: np.ndarray) -> np.ndarray:
        """The share of each block in the equations that the estimate solves, (site, time, p)."""
        return np.nan_to_num(self.model.scores(self.predictor_scores(rows, coef)))

    def predictor_scores(self, rows: Rows, coef: np.ndarray) -> np.ndarray:
        """The derivatives of each block's log-likelihood, along (site, predictor, time)."""
        return self.model.derivatives(rows, coef)[1]

    def influence(self, data: Arrays) -> np.ndarray:
        """`block_influence` for data that was sent together with its "coef" and "bread"."""
        return self.block_influence(self.rows(data), data["coef"], data["bread"])

    def moves_of_sums(self, data: Arrays, by_log_z: np.ndarray) -> np.ndarray:
        """`moves_by_chain_rule`, for data that was sent with its "coef" and "bread"."""
        return moves_by_chain_rule(self, data, by_log_z)

    def block_influence(self, rows: Rows, coef: np.ndarray, bread: np.ndarray) -> np.ndarray:
        """How far each block moves the coefficients of its group, along (site, time, p)."""
        influence = self.scores(rows, coef)
        bread = np.nan_to_num(bread)
        for k, group in enumerate(self.model.groups):
            influence[:, group.times] = influence[:, group.times] @ bread[:, k]
        return influence


def moves_by_chain_rule(first_step: Any, data: Arrays, by_log_z: np.ndarray) -> np.ndarray:
    """How each block moves some sums over all sites by way of the margins, along (time, sum).

    A block moves the margins, they move log z, and that moves the sums. `by_log_z` has the last of
    those derivatives along (sum, site, time).
    """
    margins_by_block = first_step.influence(data)
    log_z_by_margins = first_step.log_frechet_slopes(data)
    moves = np.zeros((by_log_z.shape[2], len(by_log_z)))
    for times, _ in first_step.model.groups:
        by_margins = by_log_z.transpose(1, 0, 2)[..., times] @ log_z_by_margins[:, times]
        # The sum runs over the sites and over the coefficients of their margins.
        moves[times] = np.tensordot(margins_by_block[:, times], by_margins, axes=([0, 2], [0, 2]))
    return moves


def missing_like(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`values` broadcast against `other`, with NaN wherever that is not finite."""
    return np.where(np.isfinite(other), values, np.nan)
