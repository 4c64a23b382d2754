"""A heat-wave model as plain arrays, and its pairwise fit to the series of some sites."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logit

from dxtreme.data.checksum import series_checksum
from dxtreme.data.daily import Daily
from dxtreme.data.rounding import exceeds
from dxtreme.inference.estimate import FREEDOM
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.kernels import status
from dxtreme.kernels.heatwave_model import ALPHA, Seasons
from dxtreme.kernels.heatwave_pairs import fit_pairs
from dxtreme.margins.sitewise import Arrays

# The standard deviations of the penalty on shape, alpha and gamma, on their link scales.
_PENALTY = np.array([np.inf, np.inf, 0.3, 1.0, 1.0])


class PairFits(NamedTuple):
    """The pairwise fits of some sites, which lie along the first axis.

    Coefficients are in the orthonormal basis, and are NaN at a site without an estimate.
    """

    coef: np.ndarray
    information: np.ndarray
    scores: np.ndarray
    loglik: np.ndarray
    status: np.ndarray

    def influence(self) -> np.ndarray:
        """How far each season moves the coefficients, (site, season, coefficient)."""
        known = np.isfinite(self.coef).all(axis=1)
        moves = np.full(self.scores.shape, np.nan)
        moves[known] = np.linalg.solve(self.information[known], self.scores[known].mT).mT
        return moves


@dataclass(frozen=True)
class SiteModel:
    """The heat-wave model as plain arrays: all that a worker needs besides the values."""

    daily: Daily
    #: (coefficient, season x day), orthonormal over the days of the record.
    design: np.ndarray
    #: The coefficients that give a predictor of 1.
    constant: np.ndarray
    owner: np.ndarray
    fixed: np.ndarray
    #: From its coefficients to the user's, where a constant is on the link scale too.
    to_user: np.ndarray
    markov: bool
    #: -1 for minima.
    sign: float
    max_lag: int
    min_n: int

    @classmethod
    def of(cls, daily: Daily, parameters: Parameters, settings: dict[str, Any]) -> Self:
        """Build the arrays from a fit's days, parameters and settings."""
        (basis, to_user), owner = parameters.basis(), parameters.owner
        design, seen = daily.by_season(basis.T, 0.0), daily.by_season(np.ones(len(basis)), 0.0)
        design[owner >= ALPHA] = (
            design[owner >= ALPHA].sum(-1, keepdims=True) / seen.sum(-1)[:, None]
        )
        fixed = np.array(
            [np.nan if p.fixed is None else p.domain.link(p.fixed) for p in parameters]
        )
        arrays = design.reshape(len(owner), -1), basis.mean(axis=0), owner, fixed, to_user
        kind = settings["model"]["weights"] == "markov", -1.0 if settings["minima"] else 1.0
        return cls(daily.calendar(), *arrays, *kind, settings["max_lag"], settings["min_n"])

    @property
    def length(self) -> int:
        """The days in a season."""
        return int(self.daily.day.max()) + 1

    def excess(self, values: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        """The values minus their threshold, along (site, season x day).

        A value that equals the threshold up to rounding gets 0, and so does not exceed.
        """
        excess = self.sign * (values.astype(float) - threshold[:, None])
        excess[(excess > 0) & ~exceeds(self.sign * values, self.sign * threshold[:, None])] = 0.0
        return self.daily.by_season(excess, np.nan).reshape(len(values), -1)

    def seasons(self, excess: np.ndarray) -> Seasons:
        """The excesses of one site together with the model, in the form that the kernels take."""
        model = self.design, self.owner, self.fixed, self.markov
        return Seasons(excess, np.flatnonzero(excess > 0), self.length, *model)

    def usual(self) -> np.ndarray:
        """Coefficients of moderate dependence. Searches start there, and penalties pull there."""
        return np.array([0, 0, 0, 0, 0 if self.markov else 0.4])[self.owner] * self.constant

    def start(self, excess: np.ndarray) -> np.ndarray:
        """Start values that are constant in time, and under which every exceedance is possible."""
        hot, levels = np.where(excess > 0, excess, 0), np.zeros((len(excess), 5))
        with np.errstate(all="ignore"):
            count, shape = (hot > 0).sum(axis=1), np.nan_to_num(self.fixed[2])
            levels[:, 0] = -logit(count / ((excess == excess).sum(axis=1) + 1))
            levels[:, 1] = np.log(
                np.maximum(hot.sum(axis=1) / count, -1.2 * shape * hot.max(axis=1))
            )
            return levels[:, self.owner] * self.constant + self.usual()

    def fit(self, excess: np.ndarray, weight: Any = None, start: Any = None) -> PairFits:
        """Maximise the pairwise likelihood at each site, counting each season `weight` times."""
        weight = np.ones(excess.shape[1] // self.length) if weight is None else weight
        start, code = self.start(excess) if start is None else start, self.status(excess, weight)
        rows, size = (code == status.OK) & np.isfinite(start).all(axis=1), len(self.owner)
        shapes = (size,), (size, size), (len(weight), size), ()
        found = [np.full((len(excess), *shape), np.nan) for shape in shapes]
        # Each day is in about 2 max_lag pairs, so the penalty counts as often.
        penalty = self.usual(), 2 * self.max_lag / _PENALTY[self.owner] ** 2
        model = self.design, self.owner, self.fixed, self.markov, self.max_lag
        *results, code[rows] = fit_pairs(excess[rows], start[rows], *penalty, weight, *model)
        for column, result in zip(found, results, strict=True):
            column[rows] = result
            column[code == status.NOT_CONVERGED] = np.nan
        return PairFits(*found, code)  # type: ignore[call-arg]

    def status(self, excess: np.ndarray, weight: Any = None) -> np.ndarray:
        """Why a site cannot be fitted, or OK."""
        counted = np.ones(excess.shape[1]) if weight is None else np.repeat(weight, self.length)
        hot = np.where((excess > 0) & (counted > 0), excess, np.nan)
        faults = {
            status.NO_DATA: np.isnan(excess).all(axis=1),
            status.NOT_CONVERGED: np.isinf(excess).any(axis=1),
            status.CONSTANT: np.fmax.reduce(excess, axis=1) == np.fmin.reduce(excess, axis=1),
            status.TOO_FEW: ((hot > 0) @ counted < self.min_n)
            | (np.fmax.reduce(hot, axis=1) == np.fmin.reduce(hot, axis=1)),
        }
        return np.select(list(faults.values()), list(faults), status.OK).astype(np.int8)


def fit_chunk(data: Arrays, model: SiteModel, quantiles: np.ndarray) -> dict[str, np.ndarray]:
    """Fit the sites of one chunk.

    The threshold is the first of the `quantiles`, unless the data holds one.
    """
    values = data["values"]
    levels = model.sign * _quantiles(model.sign * values.astype(float), quantiles)
    threshold = data.get("threshold", levels[:, 0]).astype(float)
    excess = model.excess(values, threshold)
    fits = model.fit(excess)
    moves = fits.influence()
    covariance = model.to_user @ (moves.mT @ moves) @ model.to_user.T
    return {
        "coef": fits.coef @ model.to_user.T,
        "covariance": covariance,
        "stderr": np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)),
        "loglik": fits.loglik,
        FREEDOM: _effective_seasons(moves),
        "clic": 2 * (moves * fits.scores).sum(axis=(1, 2)) - 2 * fits.loglik,
        "status": fits.status,
        "n": (excess > 0).sum(axis=1, dtype=np.int32),
        "threshold": threshold,
        "levels": levels,
        "checksum": series_checksum(values),
    }


def _effective_seasons(moves: np.ndarray) -> np.ndarray:
    """Satterthwaite's degrees of freedom of a sandwich variance, pooled over the coefficients."""
    with np.errstate(invalid="ignore"):
        shares = moves**2 / (moves**2).sum(axis=1, keepdims=True)
    return 1 / (shares**2).sum(axis=1).mean(axis=1)


def refit_chunk(data: Arrays, model: SiteModel, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Refit the sites of one chunk to each resample, keeping the original thresholds."""
    excess = model.excess(data["values"], data["threshold"])
    start = data["coef"] @ np.linalg.inv(model.to_user).T
    fits = [model.fit(excess, weight, start) for weight in weights]
    coef = np.stack([fit.coef for fit in fits], axis=1) @ model.to_user.T
    return {"coef": coef, "loglik": np.stack([fit.loglik for fit in fits], axis=1)}


def _quantiles(values: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """`np.nanquantile` of each row."""
    ordered, last = np.sort(values, axis=1), np.maximum((values == values).sum(axis=1) - 1, 0)
    position = np.round(last[:, None] * quantiles, 9)
    low, high = (
        np.take_along_axis(ordered, f(position).astype(int), 1) for f in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):
        return low + position % 1 * (high - low)
