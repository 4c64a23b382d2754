"""How a bootstrap draws its resamples. Replicate b depends on (seed, b) alone."""

import re
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError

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
                "Use a shorter block."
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
