"""Keeping what has been read of a long series period by period, so that a stopped run resumes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from dxtreme.io.store import Store

_PERIOD_BYTES = "20GB"
_MOST_PERIODS = 50


def count_periods(n_bytes: int) -> int:
    """Into how many periods a series of this size is cut. Under 2, nothing is kept."""
    period_bytes = parse_bytes(dask.config.get("dxtreme.period-bytes", _PERIOD_BYTES))
    return min(n_bytes // period_bytes, _MOST_PERIODS)


def period_edges(chunks: tuple[int, ...], count: int) -> list[int]:
    """The positions that cut the time axis into about `count` periods of whole chunks."""
    chunk_ends = np.cumsum(chunks)
    even_ends = chunk_ends[-1] * np.arange(1, count + 1) / count
    period_ends = chunk_ends[np.searchsorted(chunk_ends, even_ends)]
    return [0, *np.unique(period_ends).tolist()]


@dataclass(frozen=True)
class Shelf:
    """A group of a store, below which arrays are kept that were read from certain files."""

    store: Store
    group: str
    #: A digest of the files. Arrays from others are made again.
    source: str

    def has(self, name: str) -> bool:
        """Whether the arrays of this name are finished, and from the same files."""
        path = f"{self.group}/{name}"
        return self.store.has(path) and self.store.attrs(path).get("source") == self.source

    def kept(self, name: str, make: Callable[[], Mapping[str, Any]]) -> dict[str, da.Array]:
        """Some lazy arrays as they are stored. They are made and written if they are not."""
        path = f"{self.group}/{name}"
        if not self.has(name):
            variables = {
                key: ([f"{key}_{axis}" for axis in range(values.ndim)], values)
                for key, values in make().items()
            }
            self.store.write({path: xr.Dataset(variables, attrs={"source": self.source})})
        return {str(key): values.data for key, values in self.store.read(path, lazy=True).items()}

    def remove(self, name: str) -> None:
        """Delete arrays that later ones have taken in."""
        self.store.remove(f"{self.group}/{name}")
