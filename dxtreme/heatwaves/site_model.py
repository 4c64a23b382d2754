"""What a heat-wave fit is asked to do, and the same as plain arrays for the work at each site."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from dxtreme.data.daily import Daily
from dxtreme.data.rounding import exceeds
from dxtreme.heatwaves.model import HeatwaveModel, is_markov
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.kernels import status
from dxtreme.kernels.heatwave_model import ALPHA, BELOW, GAMMA, SCALE, SHAPE, Seasons
from dxtreme.kernels.heatwave_pairs import fit_pairs

# The standard deviation of the penalty on each parameter, on its link scale. Only shape, alpha and
# gamma have one.
_PENALTY = np.array([np.inf, np.inf, 0.3, 1.0, 1.0])
# The logarithm of a Gaussian kernel's usual width in days.
_USUAL_LOG_WIDTH = 0.4


@dataclass(frozen=True, kw_only=True)
class HeatwaveSpec:
    """The arguments of `fit_heatwaves` that determine a pairwise fit."""

    model: HeatwaveModel
    months: list[int] | None
    quantile: float
    minima: bool
    min_n: int
    max_lag: int
    #: Those of the data.
    units: str | None

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """Read what `as_settings` wrote."""
        values = {field.name: settings[field.name] for field in dataclasses.fields(cls)}
        values["model"] = HeatwaveModel(**values["model"])
        return cls(**values)

    def as_settings(self) -> dict[str, Any]:
        """The plain JSON values that a store and a recipe hold for a pairwise fit."""
        settings = {
            "quantile": self.quantile,
            "minima": self.minima,
            "min_n": self.min_n,
            "max_lag": self.max_lag,
            "model": dict(vars(self.model)),
            "months": self.months,
            "method": "pairwise",
            "units": self.units,
        }
        return {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in settings.items()
        }

    @property
    def sign(self) -> float:
        """-1 for cold spells, and otherwise 1."""
        return -1.0 if self.minima else 1.0

    @property
    def markov(self) -> bool:
        """Whether the model has Markov weights."""
        return is_markov(self.model)


class PairFits(NamedTuple):
    """The pairwise fits of some sites, which lie along the first axis.

    Coefficients are in the orthonormal basis, and are NaN at a site without an estimate.
    """

    coef: np.ndarray
    information: np.ndarray
    #: (site, season, coefficient): each season's part of the gradient.
    scores: np.ndarray
    loglik: np.ndarray
    status: np.ndarray

    def influence(self) -> np.ndarray:
        """How far each season moves the coefficients, (site, season, coefficient)."""
        known = np.isfinite(self.coef).all(axis=1)
        moves = np.full(self.scores.shape, np.nan)
        moves[known] = np.linalg.solve(self.information[known], self.scores[known].mT).mT
        return moves


@dataclass(frozen=True, kw_only=True)
class SiteModel:
    """The heat-wave model as plain arrays: all that a worker needs besides the values.

    Its own coefficients are those of an orthonormal basis, in which searches and chains do better
    than in the user's terms. Arrays of days run season by season, padded to equal lengths.
    """

    daily: Daily
    #: (coefficient, season x day), orthonormal over the days of the record.
    design: np.ndarray
    #: The coefficients that give a predictor of 1.
    constant: np.ndarray
    #: The parameter to which each coefficient belongs.
    owner: np.ndarray
    #: For each parameter, the predictor at which it is held, or NaN if it is fitted.
    fixed: np.ndarray
    #: The matrix from its own coefficients to the user's. Both are on the link scale.
    to_user: np.ndarray
    markov: bool
    #: -1 for minima.
    sign: float
    max_lag: int
    min_n: int

    @classmethod
    def of(cls, daily: Daily, parameters: Parameters, spec: HeatwaveSpec) -> Self:
        """Build the arrays for a fit's days and parameters."""
        basis, to_user = parameters.basis()
        owner = parameters.owner
        design = daily.by_season(basis.T, 0.0)
        # The kernels read alpha and gamma on a season's first day, which the record may lack. So
        # every day of a season gets their value.
        n_days = daily.by_season(np.ones(len(basis)), 0.0).sum(-1, keepdims=True)
        of_dependence = owner >= ALPHA
        design[of_dependence] = design[of_dependence].sum(-1, keepdims=True) / n_days
        fixed = [np.nan if p.fixed is None else p.domain.link(p.fixed) for p in parameters]
        return cls(
            daily=daily.calendar(),
            design=design.reshape(len(owner), -1),
            constant=basis.mean(axis=0),
            owner=owner,
            fixed=np.array(fixed),
            to_user=to_user,
            markov=spec.markov,
            sign=spec.sign,
            max_lag=spec.max_lag,
            min_n=spec.min_n,
        )

    @property
    def length(self) -> int:
        """The days in a season."""
        return int(self.daily.day.max()) + 1

    @property
    def n_seasons(self) -> int:
        """The seasons in the record."""
        return self.design.shape[1] // self.length

    def from_user(self, coef: np.ndarray) -> np.ndarray:
        """Its own coefficients, from the user's along the last axis."""
        return coef @ np.linalg.inv(self.to_user).T

    def gamma_from(self, predictor: np.ndarray) -> np.ndarray:
        """Gamma on its natural scale. Its link depends on the weights."""
        if self.markov:
            return expit(predictor)
        return np.exp(predictor)

    def excess(self, values: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        """The values minus their threshold, along (site, season x day).

        A value that equals the threshold up to rounding gets 0, and so does not exceed.
        """
        excess = self.sign * (values.astype(float) - threshold[:, None])
        clearly_above = exceeds(self.sign * values, self.sign * threshold[:, None])
        excess[(excess > 0) & ~clearly_above] = 0.0
        return self.daily.by_season(excess, np.nan).reshape(len(values), -1)

    def seasons(self, excess: np.ndarray) -> Seasons:
        """The excesses of one site together with the model, in the form that the kernels take."""
        hot = np.flatnonzero(excess > 0)
        return Seasons(excess, hot, self.length, self.design, self.owner, self.fixed, self.markov)

    def usual(self) -> np.ndarray:
        """Coefficients of moderate dependence. Searches start there, and penalties pull there."""
        predictors = np.zeros(len(self.fixed))
        if not self.markov:
            predictors[GAMMA] = _USUAL_LOG_WIDTH
        return predictors[self.owner] * self.constant

    def start(self, excess: np.ndarray) -> np.ndarray:
        """Start values that are constant in time, and under which every exceedance is possible."""
        above = np.where(excess > 0, excess, 0)
        n_above = (above > 0).sum(axis=1)
        n_present = (~np.isnan(excess)).sum(axis=1)
        shape = np.nan_to_num(self.fixed[SHAPE])
        # A negative shape bounds the excess at -scale / shape, which must lie beyond the largest.
        least_scale = -1.2 * shape * above.max(axis=1)
        predictors = np.zeros((len(excess), len(self.fixed)))
        with np.errstate(all="ignore"):
            predictors[:, BELOW] = -logit(n_above / (n_present + 1))
            predictors[:, SCALE] = np.log(np.maximum(above.sum(axis=1) / n_above, least_scale))
            return predictors[:, self.owner] * self.constant + self.usual()

    def fit(
        self, excess: np.ndarray, weight: np.ndarray | None = None, start: np.ndarray | None = None
    ) -> PairFits:
        """Maximise the pairwise likelihood at each site, counting each season `weight` times."""
        if weight is None:
            weight = np.ones(self.n_seasons)
        if start is None:
            start = self.start(excess)
        code = self.status(excess, weight)
        usable = (code == status.OK) & np.isfinite(start).all(axis=1)
        # Each day is in about 2 max_lag pairs, so the penalty counts as often.
        precision = 2 * self.max_lag / _PENALTY[self.owner] ** 2
        found = PairFits(
            *fit_pairs(
                excess[usable],
                start[usable],
                self.usual(),
                precision,
                weight,
                self.design,
                self.owner,
                self.fixed,
                self.markov,
                self.max_lag,
            )
        )
        code[usable] = found.status

        def at_all_sites(values: np.ndarray) -> np.ndarray:
            spread = np.full((len(excess), *values.shape[1:]), np.nan)
            spread[usable] = values
            spread[code == status.NOT_CONVERGED] = np.nan
            return spread

        return PairFits(
            coef=at_all_sites(found.coef),
            information=at_all_sites(found.information),
            scores=at_all_sites(found.scores),
            loglik=at_all_sites(found.loglik),
            status=code,
        )

    def status(self, excess: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Why each site cannot be fitted, or OK. Each season counts `weight` times."""
        day_weight = np.ones(excess.shape[1]) if weight is None else np.repeat(weight, self.length)
        exceedances = np.where((excess > 0) & (day_weight > 0), excess, np.nan)
        n_exceedances = (exceedances > 0) @ day_weight
        faults = {
            status.NO_DATA: np.isnan(excess).all(axis=1),
            status.NOT_CONVERGED: np.isinf(excess).any(axis=1),
            status.CONSTANT: _all_equal(excess),
            status.TOO_FEW: (n_exceedances < self.min_n) | _all_equal(exceedances),
        }
        return np.select(list(faults.values()), list(faults), status.OK).astype(np.int8)


def _all_equal(rows: np.ndarray) -> np.ndarray:
    """Whether the values of each row are all the same, apart from the missing ones."""
    return np.fmax.reduce(rows, axis=1) == np.fmin.reduce(rows, axis=1)
