"""The pairs of one tile, sorted into classes that share an offset."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dxtreme.data.space.sites import Offset, offsets

# Offsets that agree to this many bits are one class: round-off joins, real differences do not.
_CLASS_BITS = 36


@dataclass(frozen=True)
class Pairs:
    """Pairs as rows of the tile. On a grid, classes are few, so work per class is nearly free."""

    first: np.ndarray
    second: np.ndarray
    #: Class c has the pairs from class_start[c] up to class_start[c + 1].
    class_start: np.ndarray
    east: np.ndarray
    north: np.ndarray
    up: np.ndarray

    @classmethod
    def within(
        cls,
        points: np.ndarray,
        n_own: int,
        reach: float,
        coincident: float,
        height: np.ndarray | None = None,
    ) -> Self:
        """All pairs within reach that have one of the first `n_own` sites."""
        first, second = close_pairs(points, n_own, reach)
        east, north = offsets(points.take(first, axis=0), points.take(second, axis=0))
        distance = np.sqrt(east * east + north * north)
        if not (apart := distance > coincident).all():
            first, second, east, north, distance = (
                column[apart] for column in (first, second, east, north, distance)
            )
        label, up = offset_classes(east, north, distance), np.zeros(len(first))
        if height is not None:
            up = np.abs(height[first] - height[second])
            label = pd.factorize(label + 1j * up)[0]
        order = np.argsort(label * len(points) + first, kind="stable")
        class_start = np.concatenate([[0], np.cumsum(np.bincount(label))]).astype(np.int64)
        example = order[class_start[:-1]]
        rows = (index[order].astype(np.uint32) for index in (first, second))
        return cls(next(rows), next(rows), class_start, east[example], north[example], up[example])

    @property
    def offset(self) -> Offset:
        """The offset of each class of pairs, as columns that broadcast against time."""
        return Offset(self.east[:, None], self.north[:, None], self.up[:, None])

    @property
    def nbytes(self) -> int:
        """The memory that the pairs take."""
        return sum(array.nbytes for array in vars(self).values())

    def subset(self, chosen: np.ndarray) -> "Pairs":
        """The pairs at these ascending positions."""
        starts = np.searchsorted(chosen, self.class_start)
        used = np.flatnonzero(np.diff(starts))
        class_start = np.append(starts[used], len(chosen))
        rows = self.first[chosen], self.second[chosen]
        return Pairs(*rows, class_start, self.east[used], self.north[used], self.up[used])

    def batches(self, n_classes: int) -> Iterator["Pairs"]:
        """The same pairs, at most `n_classes` classes at a time."""
        for k in range(0, len(self.east), n_classes):
            span, starts = slice(k, k + n_classes), self.class_start[k : k + n_classes + 1]
            offset = self.east[span], self.north[span], self.up[span]
            yield Pairs(self.first, self.second, starts, *offset)


def close_pairs(points: np.ndarray, n_own: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the pairs within reach that have one of the first `n_own` sites."""
    own = KDTree(points[:n_own])
    first, second = own.query_pairs(reach, output_type="ndarray").T
    if n_own < len(points):
        across = own.sparse_distance_matrix(KDTree(points[n_own:]), reach, output_type="ndarray")
        first = np.concatenate([first, across["i"]])
        second = np.concatenate([second, across["j"] + n_own])
    return first, second


def offset_classes(east: np.ndarray, north: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Number the distinct offsets. An offset and its opposite are the same."""
    unit = np.ldexp(1.0, np.frexp(distance)[1] - _CLASS_BITS)
    key = (np.rint(east / unit) + 1j * np.rint(north / unit)) * unit
    backward = (key.real < 0) | ((key.real == 0) & (key.imag < 0))
    return pd.factorize(np.where(backward, -key, key) + 0.0)[0]
