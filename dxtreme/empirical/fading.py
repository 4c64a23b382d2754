"""Whether dependence weakens as maxima grow, which max-stability rules out."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dxtreme.data.axes import time_dim
from dxtreme.data.blocks import Blocks, group_members
from dxtreme.data.sites import Sites
from dxtreme.margins.ranks import uniform_ranks

QUANTILES = (0.5, 0.9)
_REPLICATES, _MAX_SITES, _NEIGHBOURS = 200, 400, 4


class Fading(NamedTuple):
    """The extremal coefficient of near neighbours at two quantiles."""

    middle: float
    tail: float
    #: Of their difference, from a bootstrap over years.
    stderr: float

    @property
    def found(self) -> bool:
        """Whether the rise is both clear and large enough to matter."""
        return self.tail - self.middle > max(2 * self.stderr, 0.02)


def fading(maxima: xr.DataArray, by: str | None, metric: str | None) -> Fading:
    """``log P(both stay below u) / log u`` is the same for every u if a pair is max-stable."""
    sites, blocks = Sites.of(maxima, metric), Blocks.of(maxima)
    values = sites.arrange(maxima, time_dim(maxima)).values.reshape(len(sites), -1).astype(float)
    for members in group_members(blocks.month, blocks.grouping(by)).values():
        values[:, members] = uniform_ranks(values[:, members])
    first = np.arange(0, len(sites), -(-len(sites) // _MAX_SITES))
    nearest = np.arange(2, min(_NEIGHBOURS + 1, len(sites)) + 1)
    second = KDTree(sites.points).query(sites.points[first], nearest)[1]
    used, pairs = np.unique([np.repeat(first, len(nearest)), second.ravel()], return_inverse=True)
    values, pairs = values[used], pairs.reshape(2, -1)
    year, rng = (blocks.start - blocks.start[0]) // 12, np.random.default_rng(0)
    counts = rng.multinomial(year[-1] + 1, np.full(year[-1] + 1, 1 / (year[-1] + 1)), _REPLICATES)
    order = values.argsort(axis=1)
    middle, tail = _coefficients(values, order, pairs, np.ones(len(year)))
    rises = [np.diff(_coefficients(values, order, pairs, weights[year])) for weights in counts]
    return Fading(middle, tail, float(np.std(rises)))


def _coefficients(
    values: np.ndarray, order: np.ndarray, pairs: np.ndarray, weights: np.ndarray
) -> list[float]:
    """With each time counted `weights` times, also in the ranks."""
    present = ~np.isnan(values)
    total = np.take_along_axis(present * weights, order, axis=1).cumsum(axis=1)
    share = np.empty(values.shape)
    np.put_along_axis(share, order, total / np.maximum(total[:, -1:], 1), axis=1)
    counted, found = (present[pairs[0]] & present[pairs[1]]) * weights, []
    for quantile in QUANTILES:
        a, b = (share <= quantile)[pairs]
        both, one = ((x * counted).sum() / counted.sum() for x in (a & b, 0.5 * a + 0.5 * b))
        found.append(float(np.log(both) / np.log(one)))
    return found
