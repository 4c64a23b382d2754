"""The heat-wave model of Reich, Shaby and Cooley at one site: its margins and its random effects.

Equation numbers are the paper's. The margin (2.1) is censored below a threshold, and Pareto above
it. Each day is described by its `level`, log(-log F), which is -log X of the paper. Days depend on
each other through positive-stable random effects (2.2), one at each knot. The knots lie on the
days, and each weighs on the days near it with a weight K (2.4, 2.6).
"""

import math
from typing import NamedTuple

import numpy as np

from dxtreme.kernels.elementary import exp, log
from dxtreme.kernels.linear import add_multiple
from dxtreme.kernels.options import Array, helper, inline, kernel

#: The five parameters. The first is the chance of a day below the threshold.
BELOW, SCALE, SHAPE, ALPHA, GAMMA = range(5)

#: Rows of the array that `fill_margins` fills, which has a column for each day. `LEVEL` is followed
#: by its slopes in the three marginal predictors. `JACOBIAN` is log |d level / d y|, is set for
#: exceedances only, and is followed by its three slopes too.
LEVEL = 0
JACOBIAN = 4
MARGIN_ROWS = 8

#: Outside these limits the likelihood counts as 0. A smaller alpha would underflow, and a wider
#: kernel would span the season. Beyond the other limits of dependence, days are all but
#: independent or all but equal.
ALPHA_LIMITS = (0.05, 0.995)
SHAPE_LIMITS = (-0.95, 2.0)
KERNEL_LIMITS = (0.2, 15.0)
MARKOV_LIMITS = (0.005, 0.995)

#: A Gaussian kernel is cut this many bandwidths from its centre, where it has fallen to 1.5e-8.
REACH = 6.0


class Seasons(NamedTuple):
    """The days of one site, season by season, and the model's design on them."""

    #: Each day's excess over the threshold. Up to 0 is censored, and NaN is missing.
    excess: Array
    #: The positions of the days that exceed.
    hot: Array
    #: The number of days in every season.
    length: int
    #: (coefficient, day). The rows of alpha and gamma are constant within a season.
    design: Array
    #: The parameter to which each coefficient belongs, in rising order.
    owner: Array
    #: For each parameter, the predictor at which it is held, or NaN if it is fitted.
    fixed: Array
    #: Whether the weights are those of the Markov model (2.6), and not a Gaussian kernel (2.4).
    markov: bool


@inline
def predictor(seasons: Seasons, coef: Array, parameter: int, day: int) -> float:
    """The linear predictor of a parameter on one day."""
    total = 0.0 if np.isnan(seasons.fixed[parameter]) else seasons.fixed[parameter]
    for k in range(len(coef)):
        if seasons.owner[k] == parameter:
            total += coef[k] * seasons.design[k, day]
    return total


@helper
def dependence(seasons: Seasons, coef: Array, season: int) -> tuple[float, float]:
    """Alpha and gamma of a season. Alpha is NaN if either is outside its limits."""
    first_day = season * seasons.length
    alpha = 1.0 / (1.0 + math.exp(-predictor(seasons, coef, ALPHA, first_day)))
    gamma = math.exp(predictor(seasons, coef, GAMMA, first_day))
    low, high = KERNEL_LIMITS
    if seasons.markov:
        low, high = MARKOV_LIMITS
        gamma = gamma / (1.0 + gamma)
    if ALPHA_LIMITS[0] <= alpha <= ALPHA_LIMITS[1] and low <= gamma <= high:
        return alpha, gamma
    return np.nan, gamma


@helper
def fill_margins(seasons: Seasons, coef: Array, weight: Array, margins: Array) -> bool:
    """Fill the rows of `margins`. False if an exceedance lies outside the support.

    The exceedances of a season without a positive `weight` are passed over.
    """
    level = margins[LEVEL]
    slope = margins[LEVEL + 1 + BELOW]
    # The row of levels first holds the log odds of a day below the threshold.
    base = 0.0 if np.isnan(seasons.fixed[BELOW]) else seasons.fixed[BELOW]
    for t in range(len(level)):
        level[t] = base
    for k in range(len(coef)):
        if seasons.owner[k] == BELOW:
            add_multiple(level, coef[k], seasons.design[k])
    # Every day gets the level of the threshold, and the exceedances then get their own.
    for t in range(len(level)):
        odds = exp(-level[t])
        rate = odds * (1.0 - 0.5 * odds) if odds < 1e-6 else log(1.0 + odds)  # -log F.
        level[t] = log(rate)
        slope[t] = -odds / ((1.0 + odds) * rate)
    for t in seasons.hot:
        if weight[t // seasons.length] > 0.0 and not _fill_exceedance(seasons, coef, t, margins):
            return False
    return True


@helper
def _fill_exceedance(seasons: Seasons, coef: Array, t: int, margins: Array) -> bool:
    """Fill the column of an exceedance, by (4.2). False if it lies outside the support.

    With r the excess in units of the scale and h = log1p(shape r) / shape, the chance of a higher
    value is (1 - below) exp(-h).
    """
    below = 1.0 / (1.0 + math.exp(-predictor(seasons, coef, BELOW, t)))
    log_scale = predictor(seasons, coef, SCALE, t)
    shape = predictor(seasons, coef, SHAPE, t)
    r = seasons.excess[t] * math.exp(-log_scale)
    x = shape * r
    if not (x > -1.0 and SHAPE_LIMITS[0] <= shape <= SHAPE_LIMITS[1]):
        return False

    # Near a shape of 0 the closed forms cancel, and their series serve.
    h = r * (1.0 - x * (0.5 - x / 3.0))
    h_by_shape = r * r * (x * (2.0 / 3.0 - 0.75 * x) - 0.5)
    if abs(x) > 1e-4:
        h = math.log1p(x) / shape
        h_by_shape = (r / (1.0 + x) - h) / shape
    h_by_scale = -r / (1.0 + x)

    tail = (1.0 - below) * math.exp(-h)
    rate = -math.log1p(-tail)
    stretch = tail / ((1.0 - tail) * rate)  # d level / d log(tail).
    bend = 1.0 / (1.0 - tail) - stretch  # d log(stretch) / d log(tail).
    log_rate = math.log(rate)
    jacobian = math.log(stretch) - log_scale - shape * h
    margins[LEVEL, t] = log_rate
    margins[JACOBIAN, t] = jacobian
    for j, log_tail_slope in enumerate((-below, -h_by_scale, -h_by_shape)):
        margins[LEVEL + 1 + j, t] = stretch * log_tail_slope
        margins[JACOBIAN + 1 + j, t] = bend * log_tail_slope
    margins[JACOBIAN + 1 + SCALE, t] -= 1.0 + shape * h_by_scale
    margins[JACOBIAN + 1 + SHAPE, t] -= h + shape * h_by_shape
    return tail > 1e-12


class Weights(NamedTuple):
    """The weights K ** (1 / alpha) of one season, as a function of the lag from knot to day."""

    #: A knot weighs on the days from `ahead` before it to `behind` after it.
    ahead: int
    behind: int
    #: The logarithm of a weight is `peak + lag * (slope + lag * bend)`.
    peak: float
    slope: float
    bend: float
    #: What is added for the knot of day 0, which in the Markov model stands for all the past.
    first: float


@helper
def weights_of(markov: bool, alpha: float, gamma: float, length: int) -> Weights:
    """The weights by (2.6), or by (2.4) with a Gaussian kernel and a knot on every day."""
    if markov:
        peak = math.log1p(-gamma) / alpha
        return Weights(0, length - 1, peak, math.log(gamma) / alpha, 0.0, -peak)
    reach = int(REACH * gamma)
    total = 1.0
    for lag in range(1, reach + 1):
        total += 2.0 * exp(-0.5 * (lag / gamma) ** 2)
    return Weights(reach, reach, -math.log(total) / alpha, 0.0, -0.5 / (gamma**2 * alpha), 0.0)


@inline
def log_weight(w: Weights, knot: int, day: int) -> float:
    """The logarithm of a knot's weight on a day, which is -inf beyond its reach."""
    lag = day - knot
    value = w.peak + lag * (w.slope + lag * w.bend) + (w.first if knot == 0 else 0.0)
    return value if -w.ahead <= lag <= w.behind else -np.inf


@inline
def knots_of(w: Weights, day: int) -> tuple[int, int]:
    """The first knot that weighs on a day, and the one after the last."""
    return max(day - w.behind, -w.ahead), day + w.ahead + 1


@helper
def fill_weight_table(w: Weights, table: Array) -> None:
    """The weight at each lag from `-ahead` to `behind`."""
    for k in range(w.ahead + w.behind + 1):
        lag = k - w.ahead
        table[k] = exp(w.peak + lag * (w.slope + lag * w.bend))


@inline
def weight_on(w: Weights, knot: int, day: int, table: Array) -> float:
    """A knot's weight on a day, looked up in the table of `fill_weight_table`."""
    return table[day - knot + w.ahead] if knot else exp(log_weight(w, 0, day))


@kernel
def draw_stable(alpha: float, rng: np.random.Generator) -> float:
    """A draw with Laplace transform exp(-t ** alpha), by Kanter's formula."""
    u = math.pi * (1.0 - rng.random())
    log_rest = (1.0 - alpha) * math.log(math.sin((1.0 - alpha) * u) / rng.standard_exponential())
    return exp((log_rest - math.log(math.sin(u))) / alpha) * math.sin(alpha * u)


@kernel
def draw_seasons(
    markov: bool, alpha: Array, gamma: Array, length: int, rng: np.random.Generator
) -> Array:
    """Unit Frechet values by (2.2), for one season with each alpha and gamma."""
    values = np.empty((len(alpha), length))
    for season in range(len(alpha)):
        w = weights_of(markov, alpha[season], gamma[season], length)
        table = np.empty(w.ahead + w.behind + 1)
        fill_weight_table(w, table)
        effects = np.empty(length + 2 * w.ahead)
        for k in range(len(effects)):
            effects[k] = draw_stable(alpha[season], rng)
        for day in range(length):
            first, end = knots_of(w, day)
            total = 0.0
            for knot in range(first, end):
                total += weight_on(w, knot, day, table) * effects[knot + w.ahead]
            values[season, day] = (total / rng.standard_exponential()) ** alpha[season]
    return values
