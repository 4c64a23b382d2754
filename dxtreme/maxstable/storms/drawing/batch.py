"""Some storms, as the sites at which each exceeds the threshold."""

from typing import NamedTuple, Self

import numpy as np


class Batch(NamedTuple):
    """Storms in order of their year. Each has `count` entries, in order of their site."""

    year: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    #: The number of each entry's site among all the sites of the fit.
    site: np.ndarray
    #: log(z / u), for the storm's value z and the threshold u on the Frechet scale.
    excess: np.ndarray

    @classmethod
    def of(cls, storms: np.ndarray, entries: np.ndarray, numbers: np.ndarray) -> Self:
        """Sort the storms that the kernels return, whose sites are positions in `numbers`."""
        year, count = storms.T.astype(np.int32)
        order, site = np.argsort(year, kind="stable"), numbers[entries[:, 0].astype(np.int64)]
        rank = np.repeat(np.argsort(order), count)
        rows = np.argsort(rank * (int(numbers.max()) + 1) + site)
        excess = entries[rows, 1].astype(np.float32)
        return cls(year[order], count[order], site[rows].astype(np.int32), excess)

    @property
    def start(self) -> np.ndarray:
        """The first entry of each storm."""
        return np.cumsum(self.count) - self.count

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each storm, the sum of a value for each of its entries."""
        return np.add.reduceat(values, self.start)

    def peaks(self) -> np.ndarray:
        """For each storm, its entry with the longest return period."""
        highest = np.repeat(np.maximum.reduceat(self.excess, self.start), self.count)
        found = np.flatnonzero(self.excess == highest)
        return found[np.searchsorted(found, self.start)]

    def storm(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The sites and the excesses of one storm."""
        rows = slice(self.start[k], self.start[k] + self.count[k])
        return self.site[rows], self.excess[rows]
