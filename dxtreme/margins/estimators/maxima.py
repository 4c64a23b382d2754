"""The estimator of block maxima, by likelihood or by L-moments."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from dxtreme.data.checksum import series_checksum
from dxtreme.defaults import MIN_N
from dxtreme.kernels import status
from dxtreme.kernels.margins.influence import moves_through_margins
from dxtreme.margins.distributions import zeros
from dxtreme.margins.distributions.base import Rows
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.estimators.base import LOWER, AsRecorded, Bases, Errors, Estimator, SiteFits
from dxtreme.margins.model import Group, MarginModel
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.spec import Spec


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
        return with_status(fits, impossible.any(axis=-1), status.IMPOSSIBLE)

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


def with_status(fits: SiteFits, where: np.ndarray, code: int) -> SiteFits:
    """Take the estimates of some sites away, and give them this status."""
    return SiteFits(
        np.where(where[..., None], np.nan, fits.coef),
        np.where(where[..., None, None], np.nan, fits.bread),
        np.where(where, np.nan, fits.loglik),
        np.where(where, code, fits.status).astype(np.int8),
    )
