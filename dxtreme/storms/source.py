"""What a model must provide so that its storms make an event set.

A source cuts a simulation into parts, and draws the storms of one part as a `Batch`. The catalogue,
the losses, the store and the exports all follow from those two methods.

A source draws on one scale that all sites share. A storm counts at a site if it exceeds the site's
threshold, which happens `rate` times a year. Its *excess* there says how rare it is: a value with
the excess x is exceeded ``rate * exp(-x)`` times a year. So the excesses at any one site must be
standard exponential. `StormMargins` turns them into the units of the data.
"""

import abc
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import dask
import numpy as np
from dask.delayed import Delayed

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.draws import seed_at
from dxtreme.storms.margins import StormMargins

_MAX_YEARS = 10**8


def yearly_rate(period: float) -> float:
    """How often a year a level is exceeded, if that happens in one year out of `period`."""
    return float(-np.log1p(-1 / period))


@dataclass(frozen=True)
class StormSettings:
    """What a user asks of an event set."""

    years: int
    #: The return period of the threshold at every site.
    period: float
    seed: int
    #: The values of the covariates.
    at: dict[str, Any] = field(default_factory=dict)
    #: Whether the random numbers follow from the covariates as well as the seed. They do not in a
    #: set that the first release stored.
    seed_follows_at: bool = False

    @classmethod
    def checked(
        cls, years: int, period: float, seed: int, at: dict[str, Any], shortest: float | None = None
    ) -> Self:
        """The settings for a user's arguments. Some sources have a `shortest` period under 1."""
        check_integer("years", years, 1, _MAX_YEARS)
        check_integer("seed", seed, 0)
        if isinstance(period, bool) or not isinstance(period, int | float | np.number):
            raise InputError(f"period is one number of years, not {period!r}.")
        if shortest is not None and not 0.99 * shortest <= period < np.inf:
            raise InputError(f"period is in years, and must be at least {shortest:.2g}.")
        if shortest is None and not 1.001 <= period < np.inf:
            raise InputError("period is in years, and must be more than 1.")
        plain = {name: np.asarray(value).tolist() for name, value in at.items()}
        return cls(int(years), float(period), int(seed), plain, seed_follows_at=bool(plain))

    @property
    def random_seed(self) -> int:
        """The seed from which all random numbers of the set follow."""
        if self.seed_follows_at:
            return seed_at(self.seed, self.at)
        return self.seed

    def with_plain_seed(self) -> Self:
        """The settings of the first release, whose random numbers ignore the covariates."""
        return replace(self, seed_follows_at=False)

    def as_stored(self) -> dict[str, Any]:
        """The settings as a store keeps them. They are also the arguments of this class."""
        stored = {"years": self.years, "period": self.period, "seed": self.seed, "at": self.at}
        if self.seed_follows_at:
            stored["seed_follows_at"] = True
        return stored


class Part(NamedTuple):
    """The storms that one task draws: those of one tile of the domain, in a run of years.

    A source that does not divide its domain has only tile 0. A storm belongs to one tile, but may
    reach the sites of any other.
    """

    tile: int
    years: range


class Batch(NamedTuple):
    """Storms in the order of their years, each as the sites at which it exceeds the threshold.

    `year` and `count` run along the storms. `site` and `excess` run along the *entries*: the
    `count` sites of the first storm in rising order, then those of the second, and so on.
    """

    #: Counted from 0, at the start of the whole simulation.
    year: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    #: The number of the site among all sites, with or without a model.
    site: np.ndarray
    excess: np.ndarray
    #: Along the storms, if the source has them: the start in seconds since 1970, of which the
    #: year does not count, and the length in days.
    date: np.ndarray | None = None
    duration: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        year: np.ndarray,
        storm: np.ndarray,
        site: np.ndarray,
        excess: np.ndarray,
        date: np.ndarray | None = None,
        duration: np.ndarray | None = None,
    ) -> Self:
        """Sort storms and entries that are in any order, and drop the storms without an entry.

        `storm`, `site` and `excess` run along the entries, and the others along the storms.
        `storm` has the position in `year` of each entry's storm.
        """
        by_year = np.argsort(year, kind="stable")
        rank = np.argsort(by_year)
        count = np.bincount(storm, minlength=len(year))
        kept = by_year[count[by_year] > 0]
        # One key that orders by storm and then by site sorts faster than two keys.
        entries = np.argsort(rank[storm] * (int(site.max(initial=0)) + 1) + site)
        return cls(
            year=year[kept].astype(np.int32),
            count=count[kept].astype(np.int32),
            site=site[entries].astype(np.int32),
            excess=excess[entries].astype(np.float32),
            date=_taken(date, kept),
            duration=_taken(duration, kept),
        )

    @classmethod
    def empty(cls) -> Self:
        """A batch without storms."""
        none = np.zeros(0, np.int32)
        return cls(none, none, none, np.zeros(0, np.float32))

    @classmethod
    def joined(cls, batches: list[Self], first_year: int, end_year: int) -> Self:
        """The storms of some years from several batches. Those of one year keep their order."""
        parts = []
        for batch in batches:
            first, end = batch.year.searchsorted([first_year, end_year])
            parts.append(batch.at(np.arange(first, end)))
        if len(parts) == 1:
            return parts[0]
        fields = (values for values in zip(*parts, strict=True) if values[0] is not None)
        whole = cls(*map(np.concatenate, fields))
        return whole.at(np.argsort(whole.year, kind="stable"))

    def at(self, storms: np.ndarray) -> Self:
        """The storms at these positions."""
        count = self.count[storms]
        new_start = np.cumsum(count) - count
        entries = np.repeat(self.start[storms] - new_start, count) + np.arange(count.sum())
        timing = _taken(self.date, storms), _taken(self.duration, storms)
        return type(self)(
            self.year[storms], count, self.site[entries], self.excess[entries], *timing
        )

    @property
    def storm_of_entry(self) -> np.ndarray:
        """The position of each entry's storm."""
        return np.repeat(np.arange(len(self.year), dtype=np.int32), self.count)

    @property
    def start(self) -> np.ndarray:
        """The first entry of each storm."""
        return np.cumsum(self.count) - self.count

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each storm, the sum of a value for each of its entries."""
        return np.add.reduceat(values, self.start)

    def peaks(self) -> np.ndarray:
        """For each storm, its first entry with the largest excess."""
        largest = np.maximum.reduceat(self.excess, self.start)
        at_largest = np.flatnonzero(self.excess == np.repeat(largest, self.count))
        return at_largest[np.searchsorted(at_largest, self.start)]

    def storm(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The sites and the excesses of one storm."""
        first = self.start[k]
        entries = slice(first, first + self.count[k])
        return self.site[entries], self.excess[entries]


def _taken(values: np.ndarray | None, positions: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[positions]


class StormSource(abc.ABC):
    """The storms of a model, for given settings. A subclass sets `name`, `parts` and `draw`.

    The other methods have defaults. A source travels to the workers, so it must be picklable.
    """

    #: Stands in the title of an event set, as in "Simulated Smith storms".
    name: str

    def __init__(
        self, margins: StormMargins, settings: StormSettings, description: dict[str, Any]
    ) -> None:
        self.margins = margins
        self.settings = settings
        #: All else that determines the storms, such as the model's parameters, as JSON values.
        #: A store keeps it, and refuses to resume with another.
        self.description = description

    @abc.abstractmethod
    def parts(self) -> list[Part]:
        """The parts of the simulation. Every tile has the same runs of years, from first to last.

        They must not depend on the cluster. Each should take a few seconds.
        """

    @abc.abstractmethod
    def draw(self, part: Part) -> Batch:
        """The storms of one part, which must be the same each time and in every process."""

    def tasks(self, parts: list[Part]) -> list[Delayed]:
        """`draw` as Dask tasks. A source overrides this if its parts share a costly first step."""
        # All tasks refer to one copy of the source, so that it travels to each worker once.
        source = dask.delayed(self, traverse=False)
        draw = dask.delayed(_draw_checked)
        return [draw(source, dask.delayed(part, traverse=False)) for part in parts]

    @property
    def rate(self) -> float:
        """The number of storms a year that exceed the threshold at any one site."""
        return yearly_rate(self.settings.period)

    @property
    def stands_for_years(self) -> bool:
        """Whether the storms were fitted to block maxima, and so are no single events."""
        return False

    def recipe(self) -> dict[str, Any]:
        """What a store must share with this source to be resumed, besides the settings."""
        return {"kind": self.name, **self.description, "margins_digest": self.margins.digest()}

    def inherited_doubts(self) -> list[Doubt]:
        """The doubts that the storms take over from a fit, which has warned of them already."""
        return []

    def quick_doubts(self) -> list[Doubt]:
        """The doubts that take no time to find. They are raised when the event set is made."""
        return []

    def slow_doubts(self) -> list[Doubt]:
        """The doubts that take a simulation. They are raised when the storms are first used."""
        return []


def _draw_checked(source: StormSource, part: Part) -> Batch:
    """Draw a part, and refuse the mistakes of a source that would give wrong numbers silently."""
    batch = source.draw(part)
    if not np.isin(batch.year, part.years).all():
        raise ValueError(f"{source.name} drew a storm outside the years of {part}.")
    if not source.margins.has_model[batch.site].all():
        raise ValueError(f"{source.name} drew a storm at a site that has no margins.")
    if not (batch.excess >= 0).all():
        raise ValueError(f"{source.name} drew an excess that is negative or NaN.")
    return batch
