"""The heat-wave model of Reich, Shaby and Cooley (section 2), and its closed forms on arrays."""

import decimal
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dxtreme.errors import InputError, check_choice, check_integer, check_seed
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.links import POSITIVE, REAL, Domain
from dxtreme.inference.formulas.parameters import Model, Spec, fixed_values
from dxtreme.kernels.heatwave_model import ALPHA_LIMITS, draw_seasons
from dxtreme.margins.distributions.gev import GEV

#: The longest run whose chance has a closed form here, since (2.12) has 2 ** days terms.
MAX_DAYS = 14
# Knots further than this many bandwidths from every day weigh under 1e-14.
_REACH = 8.0
_BATCH_TERMS = 2**20
# Where rounding could move a probability by more than this share, it is summed in decimals.
_ACCURACY = 1e-7


class _Dependence(NamedTuple):
    alpha: float
    gamma: float
    markov: bool


class HeatwaveModel(Model):
    """A model of the hot days of a season at one site, for `fit_heatwaves`.

    A day's excess over the threshold is generalised Pareto. Each day also has a hidden random
    effect, which is seldom large and then warms the days around it, so that hot days come in runs.

    Each parameter is None (estimated), a number (fixed) or a formula. Formulas can use the ``year``
    in which the season starts, the ``day`` of the season counted from 1, ``dayofyear`` and
    ``month``. The formulas of `alpha` and `gamma` must be constant within a season.

    On the unit Frechet scale, day t has the value ``U(t) A(t) ** alpha``, where U is noise and
    A(t) is the sum of ``K(l, t) ** (1 / alpha) B(l)`` over the days l. K are the weights, and the
    effects B are positive-stable. A fit keeps `alpha` from 0.05 to 0.995, and the width of a kernel
    from 0.2 to 15 days.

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
        margin = trend
        if seasonal:
            margin += " + center(day) + I(center(day)**2)"
        return cls(weights=weights, below=margin, scale=margin, alpha=trend, gamma=trend)

    def probability(self, tau: ArrayLike, days: ArrayLike) -> float | np.ndarray | xr.DataArray:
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
        below = _as_array(tau)
        lengths = _as_array(days)
        check_days(lengths)
        if ((below < 0) | (below > 1)).any():
            raise InputError("tau is a probability, from 0 to 1.")
        dependence = self._dependence("probability")
        # The empty index turns an array without dimensions into a number.
        return xr.apply_ufunc(run_probability, 1 - below, lengths, kwargs=dependence._asdict())[()]

    def extremal_coefficient(self, lag: ArrayLike) -> float | np.ndarray | xr.DataArray:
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
        dependence = self._dependence("extremal_coefficient")
        return xr.apply_ufunc(pair_coefficient, np.abs(lag), kwargs=dependence._asdict())[()]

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
        dependence = self._dependence("simulate")
        rng = np.random.default_rng(check_seed(seed))
        if dependence.alpha < ALPHA_LIMITS[0]:
            raise InputError(f"A simulation needs alpha of at least {ALPHA_LIMITS[0]}.")
        # The kernel's formulas divide by 0 at independence.
        alpha = np.full(n, min(dependence.alpha, 1 - 1e-9))
        gamma = np.full(n, max(dependence.gamma, 1e-12))
        values = draw_seasons(dependence.markov, alpha, gamma, length, rng)
        days = np.arange(1, length + 1)
        return xr.DataArray(values, {"day": days}, ("season", "day"), name="simulated")

    @property
    def _domains(self) -> dict[str, Domain]:
        return {
            "below": Domain(0.0, 1.0),
            "scale": POSITIVE,
            "shape": REAL,
            "alpha": Domain(0.0, 1.0, closed=(False, True)),
            "gamma": Domain(0.0, 1.0, closed=(True, False)) if is_markov(self) else POSITIVE,
        }

    def _dependence(self, action: str) -> _Dependence:
        """The parameters of dependence. `action` is refused unless they are numbers."""
        known = fixed_values(self, action, "alpha", "gamma")
        return _Dependence(known["alpha"], known["gamma"], is_markov(self))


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


def _as_array(values: ArrayLike) -> np.ndarray | xr.DataArray:
    if isinstance(values, xr.DataArray):
        return values
    return np.asarray(values)


def tail_probability(excess: Any, below: Any, scale: Any, shape: Any) -> np.ndarray:
    """The chance that a day lies more than `excess` above the threshold (2.1)."""
    return (1 - below) * np.exp(-GEV.log_frechet(excess, np.zeros(()), scale, shape))


def excess_at(tail: Any, below: Any, scale: Any, shape: Any) -> np.ndarray:
    """The inverse of `tail_probability`. It is negative where the model says nothing."""
    return GEV.from_log_frechet(np.log((1 - below) / tail), np.zeros(()), scale, shape)


def pair_coefficient(lag: Any, alpha: Any, gamma: Any, markov: bool) -> np.ndarray:
    """The extremal coefficient of two days (Reich et al., equation 2.9, or 2.10 if `markov`).

    At lag 0 it is the limit for short lags, 2 ** alpha.
    """
    if markov:
        return (gamma ** (lag / alpha) + 1) ** alpha + 1 - gamma**lag
    reach = _reach(np.nanmax(gamma, initial=0), markov)
    total = 0.0
    total_weight = 0.0
    for knot in range(-reach, reach + int(np.max(lag)) + 1):
        log_first = -0.5 * (knot / gamma) ** 2
        log_second = -0.5 * ((knot - lag) / gamma) ** 2
        with np.errstate(invalid="ignore"):
            total = total + np.exp(alpha * np.logaddexp(log_first / alpha, log_second / alpha))
        total_weight = total_weight + np.exp(log_first)
    return np.asarray(total / total_weight)


def run_probability(tail: Any, days: Any, alpha: Any, gamma: Any, markov: bool) -> np.ndarray:
    """The chance that so many given days all exceed a level that each exceeds with `tail`.

    Equation 2.12 finds it by inclusion and exclusion, from the chance that each subset of the days
    stays below the level.
    """
    arrays = np.broadcast_arrays(tail, days, alpha, gamma)
    tail, days, alpha, gamma = (array.ravel() for array in arrays)
    # A tail of 0 or 1 is its own answer, except at a site without a fit.
    result = np.where(np.isnan(alpha), np.nan, tail).astype(float)
    wanted = (tail > 0) & (tail < 1) & np.isfinite(alpha + gamma)
    for length in np.unique(days[wanted]).tolist():
        cases = np.flatnonzero(wanted & (days == length))
        # A batch has the knots of its widest kernel, so similar widths go together.
        cases = cases[np.argsort(gamma[cases])]
        n_knots = length + 2 * _reach(gamma[cases[-1]], markov)
        n_terms = len(cases) * n_knots * 2**length
        n_batches = min(len(cases), n_terms // _BATCH_TERMS + 1)
        for batch in np.array_split(cases, n_batches):
            result[batch] = _sum_in_floats(tail[batch], length, alpha[batch], gamma[batch], markov)
    return result.reshape(arrays[0].shape)


def _reach(gamma: float, markov: bool) -> int:
    """How many knots before the first day and after the last have any weight."""
    return 0 if markov else int(_REACH * gamma) + 1


def _subset_factors(days: int) -> np.ndarray:
    """The factor in (2.12) of each subset of the days that holds day 0.

    A shifted subset has the same chance, so the factor is the subset's sign times the number of
    its shifts within the run. Bit k of a subset's position says whether it holds day k + 1.
    """
    factors = []
    for subset in range(2 ** (days - 1)):
        sign = 1 if subset.bit_count() % 2 else -1
        factors.append(sign * (days - subset.bit_length()))
    return np.array(factors)


def _weights(gamma: np.ndarray, days: int, reach: int, markov: bool) -> np.ndarray:
    """The weight K of each random effect on each day, along (day, case, knot).

    `gamma` is along the cases, and may hold floats or decimals.
    """
    knots = np.arange(-reach, days + reach)
    lag = (np.arange(days)[:, None, None] - knots).astype(gamma.dtype)
    gamma = gamma[:, None]
    if markov:
        # Decimals refuse 0 ** 0. The knot of the first day stands for all earlier ones too.
        carried = np.where(lag == 0, 1, gamma ** np.maximum(lag, 1))
        fresh = np.where(knots == 0, 1, 1 - gamma)
        return np.where(lag >= 0, carried * fresh, 0 * gamma)
    height = np.exp(-((lag / gamma) ** 2) / 2) * (np.abs(lag) <= reach)
    return height / height.sum(axis=-1, keepdims=True)


def _sum_in_floats(
    tail: np.ndarray, days: int, alpha: np.ndarray, gamma: np.ndarray, markov: bool
) -> np.ndarray:
    """The chance of a run for a batch of cases. Those that rounding spoils go to decimals."""
    weights = _weights(gamma, days, _reach(gamma.max(), markov), markov)
    with np.errstate(divide="ignore"):
        log_powers = np.log(weights) / alpha[:, None]
    # Each further day doubles the subsets: those without it, and then those with it.
    log_sums = log_powers[:1]
    for of_day in log_powers[1:]:
        log_sums = np.concatenate([log_sums, np.logaddexp(log_sums, of_day)])
    exponent = np.exp(alpha[:, None] * log_sums).sum(axis=-1)  # G of (2.12).
    terms = _subset_factors(days)[:, None] * np.expm1(exponent * np.log1p(-tail))
    result = terms.sum(axis=0)
    rounding = 4e-16 * np.linalg.norm(terms, axis=0)
    for k in np.flatnonzero(rounding > _ACCURACY * result):
        result[k] = _sum_in_decimals(tail[k], days, alpha[k], gamma[k], markov)
    return result


def _sum_in_decimals(tail: float, days: int, alpha: float, gamma: float, markov: bool) -> float:
    """The chance of a run of exceedances in decimal arithmetic, with as many digits as needed.

    The days are positively associated, so the result is at least tail ** days. That bounds the
    digits which the alternating sum can lose.
    """
    with decimal.localcontext(prec=16 + int(-days * np.log10(tail))) as context:
        rate = context.create_decimal(float(tail))
        power = context.create_decimal(float(alpha))
        width = context.create_decimal(float(gamma))
        weights = _weights(np.array([width]), days, _reach(gamma, markov), markov)
        powers = weights[:, 0] ** (1 / power)
        sums = powers[:1]
        for of_day in powers[1:]:
            sums = np.concatenate([sums, sums + of_day])
        all_below = (1 - rate) ** (sums**power).sum(axis=-1)
        return float((_subset_factors(days).astype(object) * (all_below - 1)).sum())
