"""Rounded readings: the step of their grid, and which of them exceed a threshold."""

import numbers
from typing import Any

import numpy as np

from dxtreme.errors import InputError

# Values this close, relative to their size, are one reading that float32 has stored in two ways.
_NOISE = 2.0**-22
# An offset, as between kelvin and Celsius, adds noise that is larger than the last bit of a value.
PACKING_NOISE = 2.0**-19
# Noise is told from a small excess by the next excess, which is at least so many times larger.
_CLEAR = 8
# Whole degrees Fahrenheit, converted and rounded again to 0.1 C, lie within 0.09 steps of a grid.
_ON_GRID = 0.15
# The rest may be values that were filled in or estimated.
_MIN_SHARE_ON_GRID = 0.9
# One value counts at most so often, or dry days alone would vouch for any grid through zero.
_MAX_REPEATS = 5
# A grid is fitted to ever more steps on either side, so that no reading is counted a step off.
_REACHES = (2, 6, 30, np.inf)
# A threshold that is off by this share of the mean excess moves the shape by about 0.03.
_MIN_SHIFT = 0.03
# A step of this share of the mean excess lowers the shape by 0.04 wherever the threshold lies.
_COARSE = 0.6
# Such a shift needs at most 17 steps below the mean excess. The rest allows for stray values.
MAX_DISTINCT = 30
_GOLDEN = (5**0.5 - 1) / 2


def exceeds(values: np.ndarray, threshold: np.ndarray) -> np.ndarray:
    """Which values lie above the threshold, along the last axis. One that equals it does not.

    A reading of 1.2 is not 1.2 once it has been stored as float32 or packed into integers. So a
    value also counts as equal if it is the threshold in single precision, or if it is off by no
    more than such noise in a series of rounded readings whose next value is much further away.
    `threshold` broadcasts against `values`, and NaN never exceeds.

    Examples
    --------
    >>> exceeds(np.float32([1.1, 1.2, 1.3]), np.array(1.2)).tolist()
    [False, False, True]
    """
    threshold = np.asarray(threshold, float)
    with np.errstate(invalid="ignore", over="ignore"):
        above = (values > threshold) & (values != threshold.astype(np.float32))
        excess = np.where(above, values - threshold, np.inf)
    size = np.max(np.abs(values), axis=-1, where=np.isfinite(excess), initial=0, keepdims=True)
    noise = PACKING_NOISE * size
    if not (near := excess <= noise).any():
        return above
    apart = np.where(near, np.inf, excess).min(axis=-1, keepdims=True) > _CLEAR * noise
    ordered = np.sort(np.where(above, values, np.nan))
    rounded = (ordered[..., 1:] == ordered[..., :-1]).any(axis=-1, keepdims=True)
    return above & ~(near & apart & (rounded | (excess <= _NOISE * np.abs(threshold))))


def rounding_step(values: np.ndarray) -> np.ndarray:
    """The spacing of the even grid on which the values lie, along the last axis.

    The grid may have any spacing and origin, as tenths of an inch have in millimetres, or whole
    degrees Fahrenheit in kelvin. NaN is missing. The result is 0 where there is no such grid, and
    where it is so fine that no two values are tied.

    Examples
    --------
    >>> rounding_step(2.54 * np.array([3, 4, 4, 5, 5, 6, 9])).round(6).item()
    2.54
    """
    return rounding_grid(values)[0]


def rounding_grid(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `rounding_step`, and one point of the grid. Both are 0 where there is none."""
    values = np.asarray(values, float)
    grid = np.zeros((2, int(np.prod(values.shape[:-1]))))
    if values.shape[-1] > 2 and values.size:
        finite = np.where(np.isfinite(values), values, np.nan)
        ordered = np.sort(finite.reshape(-1, values.shape[-1]))
        tied = np.diff(ordered, prepend=np.nan) <= _NOISE * np.abs(ordered)
        # The gaps between tied values ignore a stray one. All gaps serve where ties are few.
        for marks in (tied, ~np.isnan(ordered)):
            rows = np.flatnonzero(tied.any(axis=1) & (grid[0] == 0))
            grid[:, rows] = _fitted_grid(ordered[rows], *_smallest_gap(ordered[rows], marks[rows]))
    step, origin = grid.reshape(2, *values.shape[:-1])
    return step, origin


def grid_of(values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The step and one point of the rounding grid of each row, when the step is known."""
    seen = np.isfinite(values)
    phase = np.angle(np.exp(2j * np.pi * np.where(seen, values, 0) / step).sum(1, where=seen))
    return step * seen.any(axis=1), step * phase / (2 * np.pi)


def checked_rounding(rounding: Any) -> float | str | None:
    """Check the argument `rounding`, and return "auto", None or a float."""
    if rounding is None or (isinstance(rounding, str) and rounding == "auto"):
        return rounding
    is_number = isinstance(rounding, numbers.Real) and not isinstance(rounding, bool)
    if not (is_number and 0 < rounding < np.inf):
        raise InputError(f"rounding is 'auto', None or a positive step, not {rounding!r}.")
    return float(rounding)


def steps_text(step: np.ndarray) -> str:
    """The range of the positive steps for a sentence, such as "0.5 to 1"."""
    steps = step[step > 0]
    low = f"{steps.min():.3g}"
    high = f"{steps.max():.3g}"
    return low if low == high else f"{low} to {high}"


def midway_thresholds(
    values: np.ndarray, block: np.ndarray, threshold: np.ndarray, rounding: float | str
) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds moved to midway between two steps, and the step of each site that was moved.

    A reading above such a threshold stands for a true value above it, so its excess is right on
    average. `values` are the exceedances along (site, exceedance), padded with NaN, and `block` is
    the column of each in `threshold`, which is (site, block). `rounding` is a step, or "auto" to
    find the step and to move only those thresholds whose place matters.
    """
    with np.errstate(all="ignore"):
        excess = values - np.take_along_axis(threshold, block, 1)
        mean = _mean(np.nan_to_num(excess), excess > 0)
        step, origin = _grid_of_exceedances(values, excess < mean, rounding)
        rows = np.flatnonzero(step > 0)
        moved = threshold.copy()
        used = np.zeros(len(values))
        if len(rows):
            grid = step[rows, None], origin[rows, None]
            midway = _midway(values[rows], block[rows], threshold[rows], *grid)
            shift = np.fmax.reduce(np.abs(midway - threshold[rows]), axis=1)
            matters = (shift > _MIN_SHIFT * mean[rows, 0]) | (step[rows] > _COARSE * mean[rows, 0])
            matters |= rounding != "auto"
            moved[rows[matters]], used[rows[matters]] = midway[matters], step[rows[matters]]
    return moved, used


def spread_over_steps(steps: np.ndarray, site: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Tied excesses, counted in steps above a midway threshold, spread over the step they share.

    Left at the centres of their steps they would vary too little, which lowers the shape. Each tie
    gets the quantiles of an exponential tail within its step, in an order that is fixed by `time`
    but follows no trend. The arrays are flat, with one entry for each exceedance.
    """
    cell = np.floor(steps)
    order = np.lexsort((time * _GOLDEN % 1, cell, site))
    begins = (np.diff(cell[order], prepend=-1) != 0) | (np.diff(site[order], prepend=-1) != 0)
    tie = np.cumsum(begins) - 1
    share = np.empty(len(steps))
    rank = np.arange(len(steps)) - np.flatnonzero(begins)[tie]
    share[order] = (rank + 0.5) / np.bincount(tie)[tie]
    mean = np.bincount(site, cell)[site] / np.bincount(site)[site]
    with np.errstate(all="ignore"):
        # The number of the step is geometric, and this is the chance of passing one more.
        passing = mean / (1 + mean)
        within = np.log1p(-share * (1 - passing)) / np.log(passing)
    return np.where(mean > 0, cell + within, steps)


def _grid_of_exceedances(
    values: np.ndarray, low: np.ndarray, rounding: float | str
) -> tuple[np.ndarray, np.ndarray]:
    if rounding != "auto":
        return grid_of(values, float(rounding))
    # A step that matters leaves few different values below the mean, and most sites have many.
    distinct = (np.diff(np.sort(np.where(low, values, np.nan))) > 0).sum(axis=1)
    coarse = (distinct < MAX_DISTINCT) & (distinct + 1 < 0.75 * low.sum(axis=1))
    grid = np.zeros((2, len(values)))
    grid[:, coarse] = rounding_grid(values[coarse])
    return grid[0], grid[1]


def _midway(
    values: np.ndarray, block: np.ndarray, threshold: np.ndarray, step: Any, origin: Any
) -> np.ndarray:
    """Move each threshold to half a step under the lowest reading that would exceed it."""
    first = np.floor((threshold - origin) / step + _ON_GRID) + 1
    # A point just above the threshold counts as on it, unless its readings do exceed.
    position = (values - origin) / step
    site, k = np.nonzero(np.abs(position - np.take_along_axis(first - 1, block, 1)) < _ON_GRID)
    lower = np.zeros(first.shape, bool)
    lower[site, block[site, k]] = True
    return origin + step * (first - lower - 0.5)


def _smallest_gap(ordered: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least distance between two different marked values, and the upper of them, as columns."""
    latest = np.fmax.accumulate(np.where(marks, ordered, np.nan), axis=1)
    gaps = np.diff(latest, prepend=np.nan)
    gaps = np.where(gaps > _NOISE * np.abs(latest), gaps, np.inf)
    at = gaps.argmin(axis=1, keepdims=True)
    return np.take_along_axis(gaps, at, 1), np.take_along_axis(latest, at, 1)


def _fitted_grid(ordered: np.ndarray, step: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Refine a first step and origin by least squares; 0 where the values are not on the result."""
    counted = ~np.isnan(ordered)
    counted[:, _MAX_REPEATS:] &= ordered[:, _MAX_REPEATS:] != ordered[:, :-_MAX_REPEATS]
    values = np.nan_to_num(ordered)
    with np.errstate(all="ignore"):
        for reach in _REACHES:
            position = (values - origin) / step
            number = np.rint(position)
            miss = position - number
            used = counted & (np.abs(number) <= reach) & (np.abs(miss) < 0.25)
            # The misses are regressed on the grid's numbers, which corrects origin and step.
            centre = _mean(number, used)
            shift = _mean(miss, used)
            slope = _mean((number - centre) * miss, used) / _mean((number - centre) ** 2, used)
            origin = origin + step * (shift - slope * centre)
            step = step * (1 + slope)
        position = (values - origin) / step
        share = _mean(np.abs(position - np.rint(position)) < _ON_GRID, counted)
    return np.where(share >= _MIN_SHARE_ON_GRID, [step, origin], 0.0)[..., 0]


def _mean(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    return (values * used).sum(axis=1, keepdims=True) / used.sum(axis=1, keepdims=True)
