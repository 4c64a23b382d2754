"""How each kind of sample is fitted: block maxima, a point process, and Pareto excesses.

An estimator works on the plain arrays of some sites, and is all that a worker knows of a fit.
"""

import abc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dxtreme.data.checksum import series_checksum
from dxtreme.data.exceedances import joined_records
from dxtreme.defaults import MIN_N
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.optimisation.tabulation import fewest_degrees
from dxtreme.kernels import status
from dxtreme.kernels.margins.influence import moves_through_margins
from dxtreme.kernels.margins.thresholds import excess_moments, fit_rows, likelihood_rows
from dxtreme.margins.bulletin import uncertainty
from dxtreme.margins.bulletin.low_floods import low_flood_threshold
from dxtreme.margins.bulletin.moments import Sample
from dxtreme.margins.distributions import zeros
from dxtreme.margins.distributions.base import Rows
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.model import ExcessModel, Group, MarginModel, ScaledModel
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.spec import Spec
from dxtreme.margins.thresholds.records import checksums, counts

#: For each group, the orthonormal design and the map from its coefficients to the user's.
Bases = list[tuple[np.ndarray, np.ndarray]]
#: Makes simulated maxima like a site's own readings, with their rounding and their gaps.
AsRecorded = Callable[[np.ndarray], np.ndarray]
#: Arrays that the data of block maxima may have beside "maxima". The first two bound the blocks
#: that are known only within an interval, with infinite open ends, and are NaN in all others.
LOWER, UPPER = "lower_bound", "upper_bound"
REGIONAL_SKEW, REGIONAL_ERROR = "regional_skew", "regional_skew_error"
FURTHER_DATA = (LOWER, UPPER, REGIONAL_SKEW, REGIONAL_ERROR)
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


@dataclass(frozen=True)
class MaximaEstimator(Estimator):
    """Fits any distribution to the array "maxima"."""

    use_lmoments: bool = False

    summary_names: ClassVar[tuple[str, ...]] = (zeros.ZERO_PROBABILITY,)

    @classmethod
    def of(cls, spec: Spec, model: MarginModel, bases: Bases, zero_rule: zeros.Rule) -> Self:
        use_lmoments = spec.estimation == "lmoments"
        return cls(model, bases, spec.min_n, use_lmoments, zero_rule=zero_rule)

    @classmethod
    def stationary(cls, n_times: int) -> Self:
        """Maximum likelihood for a GEV with constant parameters."""
        ones = np.ones((n_times, 3))
        group = Group(np.arange(n_times), ones)
        model = MarginModel([group], np.arange(3), np.full(3, np.nan), 1.0, distribution=GEV)
        return cls(model, [(ones, np.eye(3))], MIN_N)

    @property
    def keeps_values_inside(self) -> bool:
        """Whether a site's own values always lie inside its support, as under a likelihood."""
        return not self.use_lmoments

    @staticmethod
    def title(spec: Spec) -> str:
        return spec.distribution.title

    def rows(self, data: Arrays) -> Rows:
        return Rows.of_maxima(*self.known(data).on_law_scale(self.model))

    def fit_data(self, data: Arrays, weight: np.ndarray) -> SiteFits:
        model = self.model
        distribution = model.distribution
        values, intervals = self.known(data).on_law_scale(model)
        results = []
        for group, (basis, _) in zip(model.groups, self.bases, strict=True):
            drawn = weight[group.times] > 0
            times = group.times[drawn]
            design = np.ascontiguousarray(basis[drawn].T)
            # Indexing would copy all the values, so it is avoided where it chooses all.
            y = values if len(times) == values.shape[-1] else values[..., times]
            options: dict[str, Any] = {"use_lmoments": self.use_lmoments}
            if intervals is not None:
                options["between"] = intervals[..., times]
            coef, bread, loglik, outcome = distribution.fit_sites(
                y, weight[times], design, model.owner, model.fixed, self.min_n, **options
            )
            if distribution.log_base:
                loglik = loglik + distribution.log_jacobian(y) @ weight[times]
            fits = SiteFits(coef, bread, loglik, outcome)
            results.append(self._without_impossible(fits, y, options.get("between")))
        return self._in_user_terms(results, values.ndim - 1)

    def _without_impossible(
        self, fits: SiteFits, y: np.ndarray, between: np.ndarray | None
    ) -> SiteFits:
        """Mark the sites with a value that has no logarithm, or with an interval that is empty."""
        distribution = self.model.distribution
        if not distribution.log_base and between is None:
            return fits
        impossible = (y == -distribution.sign * np.inf) & bool(distribution.log_base)
        if between is not None:
            lower, upper, count = np.moveaxis(between, -2, 0)
            impossible |= (count > 0) & (lower >= upper)
        return _with_status(fits, impossible.any(axis=-1), status.IMPOSSIBLE)

    def fit_record(self, data: Arrays) -> tuple[SiteFits, Errors]:
        fits = self.fit_data(data, np.ones(len(self.model.matrix)))
        return fits, Errors(fits.bread)

    def moves_of_sums(self, data: Arrays, by_log_z: np.ndarray) -> np.ndarray:
        model = self.model
        is_plain = type(model) is MarginModel and not model.has_linear_scale
        is_plain &= not model.distribution.log_base and LOWER not in data
        if not is_plain or self.sample(data) is not data["maxima"]:
            return super().moves_of_sums(data, by_log_z)
        moves = np.zeros(model.matrix.shape[:1] + by_log_z.shape[:1])
        for k, (times, matrix) in enumerate(model.groups):
            own = times if len(model.groups) > 1 else slice(None)  # A slice copies nothing.
            y = model.sign * data["maxima"][:, own]
            arrays = y, data["coef"][:, k], data["bread"][:, k], matrix.T, by_log_z[..., own]
            *fitted, pulls = (np.require(array, float, ["C", "W"]) for array in arrays)
            moves[own] = moves_through_margins(
                model.law, *fitted, model.owner, model.fixed, pulls
            ).T
        return moves

    def summarise(self, data: Arrays, coef: np.ndarray, own_fit: bool) -> dict[str, np.ndarray]:
        present = ~np.isnan(data["maxima"])
        n = [present[:, group.times].sum(axis=-1, dtype=np.int32) for group in self.model.groups]
        if own_fit and self.keeps_values_inside:
            outside = np.zeros(coef.shape[:-1], np.int32)
        else:
            _, outside = self.model.log_frechet(self.known(data).exact, coef)
        return {
            "n": np.stack(n, axis=-1),
            "n_outside": outside,
            zeros.ZERO_PROBABILITY: self.zero_shares(data, np.ones(present.shape[-1])),
        }

    def checksum(self, data: Arrays) -> np.ndarray:
        return series_checksum(data["maxima"])

    def coverage(self, data: Arrays) -> np.ndarray:
        present = ~np.isnan(self.sample(data))
        return present | ~np.isnan(data[LOWER]) if LOWER in data else present

    def rough_gumbel(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        n = rows.density.sum(axis=1)
        mean = np.nansum(rows.y, axis=1) / n
        variance = np.nansum((rows.y - mean[:, None]) ** 2, axis=1) / n
        scale = 0.78 * np.sqrt(variance)  # By the Gumbel distribution's moments.
        return mean - np.euler_gamma * scale, scale

    def simulate_and_refit(
        self, site: Arrays, n: int, rng: np.random.Generator, as_recorded: AsRecorded
    ) -> tuple[np.ndarray, np.ndarray]:
        maxima = self.sample({"maxima": as_recorded(self.simulate(site["coef"], n, rng))})
        return maxima, self.fit_data({"maxima": maxima}, np.ones(maxima.shape[1])).coef


def _with_status(fits: SiteFits, where: np.ndarray, code: int) -> SiteFits:
    """Take the estimates of some sites away, and give them this status."""
    return SiteFits(
        np.where(where[..., None], np.nan, fits.coef),
        np.where(where[..., None, None], np.nan, fits.bread),
        np.where(where, np.nan, fits.loglik),
        np.where(where, code, fits.status).astype(np.int8),
    )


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
        fits = _with_status(fits, ~np.isfinite(coef).all(axis=1), status.NOT_CONVERGED)
        fits = _with_status(fits, is_constant, status.CONSTANT)
        fits = _with_status(fits, (sample.n < self.min_n) | (sample.n_exact < 3), status.TOO_FEW)
        fits = _with_status(fits, sample.n == 0, status.NO_DATA)
        return self._without_impossible(fits, counted, rows.between)

    def summarise(self, data: Arrays, coef: np.ndarray, own_fit: bool) -> dict[str, np.ndarray]:
        known, thresholds = self._screened(data, np.ones(len(self.model.matrix)))
        is_low = np.isnan(known.exact) & ~np.isnan(self.sample(data))
        screening = {N_LOW: is_low @ self.model.membership.T, LOW_THRESHOLD: thresholds}
        return super().summarise(data, coef, own_fit) | screening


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
_OF_EXCEEDANCES = {"point_process": PointProcessEstimator, "gpd": ParetoEstimator}


def estimator_class(spec: Spec) -> type[Estimator]:
    """The kind of estimator that a specification asks for."""
    if spec.estimation == "moments":
        return MomentEstimator
    return _OF_EXCEEDANCES.get(spec.model, MaximaEstimator)


def missing_like(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`values` broadcast against `other`, with NaN wherever that is not finite."""
    return np.where(np.isfinite(other), values, np.nan)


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
