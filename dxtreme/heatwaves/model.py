"""The model of Reich, Shaby and Cooley (section 2)."""

import decimal
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.errors import InputError, check_choice, check_integer, check_seed
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.formulas.parameters import Model, Spec, fixed_values
from dxtreme.kernels.heatwave_model import ALPHA_LIMITS, draw_seasons
from dxtreme.margins.distributions.gev import from_log_frechet, log_frechet


class HeatwaveModel(Model):
    """A model of the hot days of a season at one site, for `fit_heatwaves`.

    A day's excess over the threshold is generalised Pareto. Each day also has a hidden random
    effect, which is seldom large and then warms the days around it, so that hot days come in runs.

    Each parameter is None (estimated), a number (fixed) or a formula. Formulas can use the ``year``
    in which the season starts, the ``day`` of the season counted from 1, ``dayofyear`` and
    ``month``. The formulas of `alpha` and `gamma` must be constant within a season.

    Parameters
    ----------
    weights : {"kernel", "markov"}
        How an effect spreads over the days. With "kernel" it follows a Gaussian curve with a width
        of `gamma` days, and with "markov" it fades by the factor `gamma` each day.
    below : None, float or str
        The chance that a day stays at or under the threshold.
    scale, shape : None, float or str
        The scale and the shape of the generalised Pareto distribution.
    alpha : None, float or str
        The strength of the noise, from 0 to 1. Near 0 a day follows the effects closely, and at 1
        the days are independent.
    gamma : None, float or str
        How long an effect lasts. It is positive for "kernel", and from 0 to 1 for "markov".

    Examples
    --------
    >>> model = dx.HeatwaveModel(weights="markov", alpha=0.3, gamma=0.6)
    >>> round(float(model.probability(0.95, 4)), 6)
    0.010682
    """

    weights: str

    def __init__(
        self,
        *,
        weights: str = "kernel",
        below: Spec = None,
        scale: Spec = None,
        shape: Spec = None,
        alpha: Spec = None,
        gamma: Spec = None,
    ) -> None:
        check_choice("weights", weights, ("kernel", "markov"))
        super().__init__(
            weights=weights, below=below, scale=scale, shape=shape, alpha=alpha, gamma=gamma
        )

    @classmethod
    def with_trends(cls, weights: str = "kernel", *, seasonal: bool = True) -> Self:
        """Make a model in which every parameter but the shape has a trend over the years.

        This is equation 3.1 of Reich, Shaby and Cooley (2014).

        Parameters
        ----------
        weights : {"kernel", "markov"}
            How an effect spreads over the days, as in `HeatwaveModel`.
        seasonal : bool
            Whether `below` and `scale` also follow a parabola through the season.

        Returns
        -------
        HeatwaveModel
            Its terms are centred, so an intercept describes the middle of the record.

        Examples
        --------
        >>> dx.HeatwaveModel.with_trends().alpha
        '1 + center(year)'
        """
        trend = "1 + center(year)"
        margin = trend + " + center(day) + I(center(day)**2)" * seasonal
        return cls(weights=weights, below=margin, scale=margin, alpha=trend, gamma=trend)

    def probability(self, tau: Any, days: Any) -> Any:
        """The chance that so many given consecutive days all exceed a level.

        This is equation 2.12 of Reich, Shaby and Cooley (2014). It is accurate to about seven
        digits, however small it is. `alpha` and `gamma` must be numbers.

        Parameters
        ----------
        tau : float, array or DataArray
            The chance that one day stays below the level.
        days : int, array or DataArray
            The number of days, up to 14.

        Returns
        -------
        float, array or DataArray

        Examples
        --------
        >>> dx.HeatwaveModel(alpha=0.5, gamma=2).probability(0.95, [1, 2, 4]).round(3)
        array([0.05 , 0.028, 0.015])
        """
        tau, days = (x if isinstance(x, xr.DataArray) else np.asarray(x) for x in (tau, days))
        check_days(days)
        if ((tau < 0) | (tau > 1)).any():
            raise InputError("tau is a probability, from 0 to 1.")
        known = self._dependence("probability")
        return xr.apply_ufunc(run_probability, 1 - tau, days, kwargs=known)[()]

    def extremal_coefficient(self, lag: Any) -> Any:
        """The extremal coefficient of two days: 1 for complete dependence, and 2 for none.

        This is equation 2.9 of Reich, Shaby and Cooley (2014). `alpha` and `gamma` must be numbers.

        Parameters
        ----------
        lag : float, array or DataArray
            The number of days between the two. A lag of 0 gives the limit for short lags,
            ``2 ** alpha``.

        Returns
        -------
        float, array or DataArray

        Examples
        --------
        >>> round(float(dx.HeatwaveModel(alpha=0.5, gamma=2).extremal_coefficient(1)), 3)
        1.454
        """
        known = self._dependence("extremal_coefficient")
        return xr.apply_ufunc(pair_coefficient, np.abs(lag), kwargs=known)[()]

    def simulate(self, n: int, length: int = 92, *, seed: int | None = None) -> xr.DataArray:
        """Simulate independent seasons on the unit Frechet scale.

        On that scale, a day stays under z with probability ``exp(-1 / z)``. `alpha` and `gamma`
        must be numbers, and `alpha` at least 0.05.

        Parameters
        ----------
        n, length : int
            The number of seasons, and of days in each.
        seed : int, optional
            The same seed gives the same seasons.

        Returns
        -------
        xarray.DataArray
            The values along ``season`` and ``day``.

        Examples
        --------
        >>> dx.HeatwaveModel(alpha=0.5, gamma=2).simulate(10, seed=0).sizes
        Frozen({'season': 10, 'day': 92})
        """
        check_integer("length", length, 1)
        check_draws(n, 1, length)
        known, rng = self._dependence("simulate"), np.random.default_rng(check_seed(seed))
        if known["alpha"] < ALPHA_LIMITS[0]:
            raise InputError(f"A simulation needs alpha of at least {ALPHA_LIMITS[0]}.")
        # The kernel's formulas divide by 0 at independence.
        alpha, gamma = (
            np.full(n, min(known["alpha"], 1 - 1e-9)),
            np.full(n, max(known["gamma"], 1e-12)),
        )
        values = draw_seasons(is_markov(self), alpha, gamma, length, rng)
        return xr.DataArray(
            values, {"day": np.arange(1, length + 1)}, ("season", "day"), "simulated"
        )

    @property
    def _domains(self) -> dict[str, Domain]:
        return {
            **{"below": Domain(0.0, 1.0), "scale": POSITIVE, "shape": REAL},
            "alpha": Domain(0.0, 1.0, closed=(False, True)),
            "gamma": Domain(0.0, 1.0, closed=(True, False)) if is_markov(self) else POSITIVE,
        }

    def _dependence(self, action: str) -> dict[str, Any]:
        return {**fixed_values(self, action, "alpha", "gamma"), "markov": is_markov(self)}


def is_markov(model: HeatwaveModel) -> bool:
    """Whether an effect fades day by day, in place of spreading as a Gaussian kernel."""
    return model.weights == "markov"


def check_days(days: Any) -> None:
    """Refuse a run that is too long for the closed form."""
    for length in np.unique(days).tolist():
        check_integer("days", length, 1)
        if length > MAX_DAYS:
            raise InputError(
                f"days={length} is past the limit of {MAX_DAYS}, since the formula "
                "has 2 ** days terms. For longer runs use a fit's heatwaves_per_season."
            )


#: (2.12) has 2 ** days terms.
MAX_DAYS = 14
# Knots further than this many bandwidths from every day weigh under 1e-14.
_REACH = 8.0
_BATCH_TERMS = 2**20
# Where rounding could move a probability by more than this share, it is summed in decimals.
_ACCURACY = 1e-7


def pair_coefficient(lag: Any, alpha: Any, gamma: Any, markov: bool) -> np.ndarray:
    """The extremal coefficient of two days (Reich et al., equation 2.9, or 2.10 if `markov`).

    At lag 0 it is the limit for short lags, 2 ** alpha.
    """
    if markov:
        return (gamma ** (lag / alpha) + 1) ** alpha + 1 - gamma**lag
    reach, total, norm = int(_REACH * np.nanmax(gamma, initial=0)) + 1, 0.0, 0.0
    for knot in range(-reach, reach + int(np.max(lag)) + 1):
        first, second = (-0.5 * ((knot - day) / gamma) ** 2 for day in (0, lag))
        with np.errstate(invalid="ignore"):
            total = total + np.exp(alpha * np.logaddexp(first / alpha, second / alpha))
        norm = norm + np.exp(first)
    return np.asarray(total / norm)


def run_probability(tail: Any, days: Any, alpha: Any, gamma: Any, markov: bool) -> np.ndarray:
    """The chance that so many given days all exceed a level that each exceeds with `tail`."""
    shape = np.broadcast_shapes(*map(np.shape, (tail, days, alpha, gamma)))
    tail, days, alpha, gamma = (
        np.broadcast_to(x, shape).ravel() for x in (tail, days, alpha, gamma)
    )
    result = tail + 0.0 * alpha
    wanted = (tail > 0) & (tail < 1) & np.isfinite(alpha + gamma)
    for length in np.unique(days[wanted]).tolist():
        index = np.flatnonzero(wanted & (days == length))
        index = index[np.argsort(gamma[index])]  # A batch has the knots of its widest kernel.
        knots = length + 2 * _reach(gamma[index[-1]], markov)
        for rows in np.array_split(
            index, min(len(index), len(index) * (knots << length) // _BATCH_TERMS + 1)
        ):
            result[rows] = _in_floats(tail[rows], length, alpha[rows], gamma[rows], markov)
    return result.reshape(shape)


def _reach(gamma: float, markov: bool) -> int:
    return 0 if markov else int(_REACH * gamma) + 1


def _subsets(days: int) -> np.ndarray:
    """The sign of each subset that holds day 0, times the number of its shifts within the run.

    Bit k of a subset's position says whether it holds day k + 1.
    """
    positions = range(2 ** (days - 1))
    return np.array([-((-1) ** s.bit_count()) * (days - s.bit_length()) for s in positions])


def _weights(gamma: Any, days: int, reach: int, markov: bool) -> np.ndarray:
    """The weight K of each random effect on each day, along (day, *gamma's axes, knot).

    `gamma` may hold floats or decimals.
    """
    lag = (np.arange(days)[:, None] - np.arange(-reach, days + reach))[:, None].astype(gamma.dtype)
    gamma = gamma[:, None]
    if markov:  # Knots before the first day act as one with its own.
        carried = np.where(lag == 0, 1, gamma ** np.maximum(lag, 1))
        return (lag >= 0) * carried * np.where(np.arange(days) == 0, 1, 1 - gamma)
    height = np.exp(-((lag / gamma) ** 2) / 2) * (np.abs(lag) <= reach)
    return height / height.sum(axis=-1, keepdims=True)


def _in_floats(tail: Any, days: int, alpha: Any, gamma: Any, markov: bool) -> np.ndarray:
    with np.errstate(divide="ignore"):
        logs = np.log(_weights(gamma, days, _reach(gamma.max(), markov), markov)) / alpha[:, None]
    sums = logs[:1]
    for day in logs[1:]:
        sums = np.concatenate([sums, np.logaddexp(sums, day)])
    exponent = np.exp(alpha[:, None] * sums).sum(axis=-1)  # G of (2.12).
    terms = _subsets(days)[:, None] * np.expm1(exponent * np.log1p(-tail))
    result, noise = terms.sum(axis=0), 4e-16 * np.linalg.norm(terms, axis=0)
    for k in np.flatnonzero(noise > _ACCURACY * result):
        result[k] = _in_decimals(tail[k], days, alpha[k], gamma[k], markov)
    return result


def _in_decimals(tail: float, days: int, alpha: float, gamma: float, markov: bool) -> float:
    """The chance of a run of exceedances in decimal arithmetic, with as many digits as needed.

    The days are positively associated, so the result is at least tail ** days. That bounds the
    digits which the alternating sum can lose.
    """
    with decimal.localcontext(prec=16 + int(-days * np.log10(tail))):
        rate, power, width = (+decimal.Decimal(float(x)) for x in (tail, alpha, gamma))
        powers = _weights(np.array([width]), days, _reach(gamma, markov), markov)[:, 0] ** (
            1 / power
        )
        sums = powers[:1]
        for day in powers[1:]:
            sums = np.concatenate([sums, sums + day])
        below = (1 - rate) ** (sums**power).sum(axis=-1)
        return float((_subsets(days).astype(object) * (below - 1)).sum())


def tail_probability(excess: Any, below: Any, scale: Any, shape: Any) -> np.ndarray:
    """The chance that a day lies more than this above the threshold."""
    return (1 - below) * np.exp(-log_frechet(excess, np.zeros(()), scale, shape))


def excess_at(tail: Any, below: Any, scale: Any, shape: Any) -> np.ndarray:
    """The inverse of `tail_probability`. It is negative where the model says nothing."""
    return from_log_frechet(np.log((1 - below) / tail), np.zeros(()), scale, shape)
