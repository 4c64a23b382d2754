"""Stretching an observed field to another strength at its anchor (Heffernan and Tawn 2004).

On the Laplace scale a site has y = alpha x + x^beta z when its anchor has x. The residual z of an
observed window is kept, and x is replaced. Fields are held as codes of one byte.
"""

from typing import NamedTuple

import numpy as np

from dxtreme.kernels.options import Array, helper, inline, kernel

#: A code c stands for LOWEST + STEP c on the Laplace scale.
LOWEST = -3.0
STEP = 1 / 16
#: Beta is one of so many multiples of 1 / N_BETAS, from 0.
N_BETAS = 10
#: The excesses of a site's knots lie so far apart, from 0.
KNOT_SPACING = 0.5


class Regressions(NamedTuple):
    """For each anchor, the columns of a field that its events reach, and how they follow it."""

    #: Where the entries of each anchor begin, and where the last one's end.
    first: Array
    column: Array
    alpha: Array
    #: The number of the multiple.
    beta: Array


class Stretches(NamedTuple):
    """Events, each as an observed window that is stretched about one anchor."""

    window: Array
    #: The position in the `Regressions`.
    anchor: Array
    #: The value of the anchor in the window, and in the event.
    observed: Array
    drawn: Array
    #: What is added at all sites, so that none is left with just the values of its record.
    shift: Array


@helper
def _fill_factors(events: Stretches, k: int, factors: Array) -> None:
    """(drawn / observed)^beta for every beta."""
    ratio = (events.drawn[k] / events.observed[k]) ** (1 / N_BETAS)
    factors[0] = 1.0
    for beta in range(1, N_BETAS):
        factors[beta] = factors[beta - 1] * ratio


@inline
def _stretched(code: int, alpha: float, factor: float, observed: float, drawn: float) -> float:
    return alpha * drawn + factor * (LOWEST + STEP * code - alpha * observed)


@kernel
def count_above(events: Stretches, fields: Array, fits: Regressions, level: float) -> Array:
    """How many columns each event takes above a level, before its shift."""
    counts = np.zeros(len(events.window), np.int32)
    factors = np.empty(N_BETAS)
    for k in range(len(counts)):
        _fill_factors(events, k, factors)
        codes = fields[events.window[k]]
        observed = events.observed[k]
        drawn = events.drawn[k]
        count = 0
        for j in range(fits.first[events.anchor[k]], fits.first[events.anchor[k] + 1]):
            factor = factors[fits.beta[j]]
            y = _stretched(codes[fits.column[j]], fits.alpha[j], factor, observed, drawn)
            count += y > level
        counts[k] = count
    return counts


@kernel
def add_to_histograms(
    events: Stretches,
    weight: Array,
    fields: Array,
    fits: Regressions,
    lowest: float,
    histograms: Array,
) -> None:
    """Add the weight of each event to (column, bin). Bins are `STEP` wide, and the last is open."""
    factors = np.empty(N_BETAS)
    last = histograms.shape[1] - 1
    for k in range(len(events.window)):
        _fill_factors(events, k, factors)
        codes = fields[events.window[k]]
        observed = events.observed[k]
        drawn = events.drawn[k]
        start = lowest - events.shift[k]
        for j in range(fits.first[events.anchor[k]], fits.first[events.anchor[k] + 1]):
            column = fits.column[j]
            y = _stretched(codes[column], fits.alpha[j], factors[fits.beta[j]], observed, drawn)
            if y > start:
                histograms[column, min(int((y - start) / STEP), last)] += weight[k]


@inline
def _excess(knots: Array, y: float) -> float:
    """Interpolate between the knots of a site, and go on in a line beyond the last."""
    k = 0
    while k < len(knots) - 2 and y >= knots[k + 1]:
        k += 1
    return KNOT_SPACING * (k + (y - knots[k]) / (knots[k + 1] - knots[k]))


@kernel
def exceedances(
    events: Stretches,
    fields: Array,
    fits: Regressions,
    knots: Array,
    threshold: Array,
    event_out: Array,
    column_out: Array,
    excess_out: Array,
) -> int:
    """List the values above each column's threshold as excesses, and return how many there are.

    Those for which the outputs have no room are only counted.
    """
    factors = np.empty(N_BETAS)
    count = 0
    for k in range(len(events.window)):
        _fill_factors(events, k, factors)
        codes = fields[events.window[k]]
        observed = events.observed[k]
        drawn = events.drawn[k]
        shift = events.shift[k]
        for j in range(fits.first[events.anchor[k]], fits.first[events.anchor[k] + 1]):
            column = fits.column[j]
            factor = factors[fits.beta[j]]
            y = shift + _stretched(codes[column], fits.alpha[j], factor, observed, drawn)
            if y > threshold[column]:
                if count < len(event_out):
                    event_out[count] = k
                    column_out[count] = column
                    excess_out[count] = _excess(knots[column], y)
                count += 1
    return count
