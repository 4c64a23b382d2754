"""How a bootstrap draws its resamples, and cuts them into batches to be refitted.

Replicate b depends on (seed, b) alone.
"""

import re
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import xarray as xr

from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.scheduler import serial_blas, thread_count

#: Section 4.4 of Simpson and Wadsworth.
DEFAULT_MOVING_BLOCK = "20D"


class Scheme(Protocol):
    """A way to resample one record."""

    @property
    def block(self) -> int | str:
        """The argument that chose it, as it is stored."""

    def weights(self, seed: int, replicate: int) -> np.ndarray:
        """How many times each time step is drawn in one replicate."""

    def multipliers(self, seed: int, replicate: int) -> np.ndarray:
        """Standard normal weights along time, equal within what is resampled together."""


@dataclass(frozen=True)
class Years:
    """Runs of whole years, drawn with replacement."""

    block: int
    #: The run that holds each time.
    units: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks, years: Any) -> Self:
        """The scheme that resamples runs of so many years."""
        units = blocks.resampling_units(years)
        return cls(int(years), units)

    def weights(self, seed: int, replicate: int) -> np.ndarray:
        return multiplicities(self.units, seed, replicate)

    def multipliers(self, seed: int, replicate: int) -> np.ndarray:
        rng = np.random.default_rng([seed, replicate])
        return rng.standard_normal(self.units.max() + 1)[self.units]


@dataclass(frozen=True)
class MovingBlocks:
    """Stretches of consecutive days that may start anywhere, and span no gap (Kunsch 1989).

    Its weights count how often a stretch starts on each day.
    """

    length: int
    starts: np.ndarray
    n_times: int

    @classmethod
    def of(cls, steps: np.ndarray, block: str) -> Self:
        """The scheme for a block such as "20D", given the days' numbers on an even axis."""
        if not (match := re.fullmatch(r"\s*([1-9]\d{0,5})\s*[dD]\s*", block)):
            raise InputError(
                f"block is a number of years or a length such as '20D', not {block!r}."
            )
        length = int(match[1])
        ahead = steps[length - 1 :]
        starts = np.flatnonzero(ahead - steps[: len(ahead)] == length - 1)
        if not len(starts) or len(steps) < 3 * length:
            raise InputError(
                f"block={block!r} is longer than the season, or than a third of the record. "
                "Use a shorter block.",
                advises=["bootstrap.block"],
            )
        return cls(length, starts, len(steps))

    @property
    def block(self) -> str:
        return f"{self.length}D"

    def weights(self, seed: int, replicate: int) -> np.ndarray:
        rng = np.random.default_rng([seed, replicate])
        return np.bincount(rng.choice(self.starts, self._n_drawn), minlength=self.n_times) * 1.0

    def mean_weights(self) -> np.ndarray:
        """The mean of the weights over all replicates."""
        return np.bincount(self.starts, minlength=self.n_times) * self._n_drawn / len(self.starts)

    @property
    def _n_drawn(self) -> int:
        return round(self.n_times / self.length)

    def multipliers(self, seed: int, replicate: int) -> np.ndarray:
        raise InputError("Moving blocks do not take method='normal'. Use method='resample'.")


def multiplicities(units: np.ndarray, seed: int, replicate: int) -> np.ndarray:
    """How often each time occurs when its units are drawn with replacement."""
    count = units.max() + 1
    drawn = np.random.default_rng([seed, replicate]).integers(count, size=count)
    return np.bincount(drawn, minlength=count)[units].astype(float)


# So many batches for each thread leave few threads idle at the end.
_BATCHES_PER_THREAD = 4


class Refits(NamedTuple):
    """How a family makes replicates."""

    #: The most replicates in one batch. Without `parts` it may be a function, which is asked again
    #: for each batch, since workers come and go.
    batch_size: float | Callable[[], float]
    #: Refits one batch, given its rows of weights. With `parts`, it gets those first.
    refit: Callable[..., Any]
    #: From what `refit` returns to a Dataset for each estimate. That is laid out like `params`
    #: along ``replicate``, has NaN where a refit failed, and also holds ``original_loglik``.
    label: Callable[[Any], list[xr.Dataset]]
    #: The data, if it is so small that every worker can hold all of it. Whole batches then run
    #: side by side as tasks. Otherwise they run in turn, and each spreads over the workers.
    parts: Partitions | None = None


def split_rows(n: int, most: float) -> list[np.ndarray]:
    """The numbers below `n`, in nearly equal runs of at least one and at most `most`."""
    return np.array_split(np.arange(n), -(-n // max(1, int(min(most, n)))))


def run_batches(
    refits: Refits, weights: np.ndarray
) -> Generator[tuple[np.ndarray, list[xr.Dataset]]]:
    """Yield the row numbers and the results of each batch as it finishes."""
    n = len(weights)
    size = refits.batch_size
    with serial_blas():
        if refits.parts is None:
            done = 0
            while done < n:
                rows = done + split_rows(n - done, size() if callable(size) else size)[0]
                yield rows, refits.label(refits.refit(weights[rows]))
                done += len(rows)
            return
        assert not callable(size)
        batches = split_rows(n, min(size, n / (_BATCHES_PER_THREAD * thread_count())))
        for k, found in refits.parts.run_whole(refits.refit, [weights[rows] for rows in batches]):
            yield batches[k], refits.label(found)
