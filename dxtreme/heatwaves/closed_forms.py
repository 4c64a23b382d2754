"""The extremal coefficient (2.9) and the chance of a run of exceedances (2.12), on plain arrays."""

import decimal
from typing import Any

import numpy as np

#: (2.12) has 2 ** days terms.
MAX_DAYS = 14
# Knots further than this many bandwidths from every day weigh under 1e-14.
_REACH = 8.0
_BATCH_TERMS = 2**20
# Where rounding could move a probability by more than this share, it is summed in decimals.
_ACCURACY = 1e-7


def extremal_coefficient(lag: Any, alpha: Any, gamma: Any, markov: bool) -> np.ndarray:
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
