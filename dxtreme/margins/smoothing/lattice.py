"""Distance-weighted sums over all sites, at a cost that does not grow with the reach.

Each site spreads its values over the nearest nodes of a lattice by quadratic B-splines, and reads
the totals back with the same weights. Two sites then weigh each other by the product of two
splines, which is close to a Gaussian function of their distance. Tiles exchange only the totals
of nodes. On the sphere the lattice has three dimensions, so poles and the date line are ordinary.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

#: The distance between nodes, in reaches. Each spline has a variance of a quarter of its square.
_SPACING = 2**0.5
#: Along any axis, sites that are more than so many reaches apart share no node.
SUPPORT = 3 * _SPACING
# A node's key packs its three indices.
_BITS = 21
#: No reach may be shorter than this share of the extent of the sites, or keys would overflow.
FINEST = 2.0 ** (2 - _BITS)


class Totals(NamedTuple):
    """Sums at some nodes."""

    #: Ascending.
    keys: np.ndarray
    #: (node, ...).
    sums: np.ndarray


@dataclass(frozen=True)
class Lattice:
    """The nodes around some sites, for one reach."""

    keys: np.ndarray
    #: (site, node).
    weights: sparse.csr_array

    @classmethod
    def around(cls, points: np.ndarray, reach: float) -> Self:
        """Build the lattice around some sites.

        `reach` is the standard deviation, along each axis, of the weights between sites.
        """
        position = points / (_SPACING * reach)
        nearest, n_axes = np.rint(position), points.shape[1]
        strides = 2 ** (_BITS * np.arange(n_axes))
        cells, cell = np.unique(nearest.astype(np.int64) @ strides, return_inverse=True)
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=n_axes))) @ strides
        # Step by step, the keys come in sorted runs, which a stable sort merges quickly.
        touched = steps[:, None] + cells
        keys = np.sort(touched, axis=None, kind="stable")
        keys = keys[np.diff(keys, prepend=keys[:1] - 1) > 0]
        columns = np.searchsorted(keys, touched).T.astype(np.int32)[cell]
        weights = np.ones((len(points), 1))
        for t in (position - nearest).T:
            spline = np.stack([(0.5 - t) ** 2 / 2, 0.75 - t * t, (0.5 + t) ** 2 / 2], axis=1)
            weights = (weights[:, :, None] * spline[:, None]).reshape(len(t), 3 * weights.shape[1])
        starts = len(steps) * np.arange(len(points) + 1, dtype=np.int32)
        shape = len(points), len(keys)
        return cls(keys, sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape))

    def only(self, kept: np.ndarray) -> Self:
        """The lattice with only the nodes at which `kept` is true."""
        return self if kept.all() else type(self)(self.keys[kept], self.weights[:, kept])

    def spread(self, values: np.ndarray) -> Totals:
        """What these sites add to each node. `values` is along (site, ...)."""
        return Totals(self.keys, _product(self.weights.T, values))

    def gather(self, parts: Sequence[Totals]) -> np.ndarray:
        """The weighted sums at these sites, of all that was spread in one or more `parts`."""
        total = np.zeros((len(self.keys), *parts[0].sums.shape[1:]))
        for part in parts:
            here, there = positions_in(self.keys, part.keys)
            total[here] += part.sums[there]
        return _product(self.weights, total)


def positions_in(first: np.ndarray, second: np.ndarray) -> tuple[Any, Any]:
    """Where the keys that two ascending arrays share stand in each of them."""
    if first is second:
        return slice(None), slice(None)
    position = np.searchsorted(first, second)
    shared = position < len(first)
    shared[shared] = first[position[shared]] == second[shared]
    return position[shared], shared


def _product(matrix: sparse.sparray, values: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), np.prod(values.shape[1:], dtype=int))
    return (matrix @ flat).reshape(matrix.shape[0], *values.shape[1:])
