"""An event set as Dask tasks, and the yearly maxima and areas that are read off it."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError
from dxtreme.parallel.scheduler import compute, delayed_call, persist
from dxtreme.storms.margins import SiteLaws, StormMargins, left_out_doubts
from dxtreme.storms.source import Batch, Part, StormSource, yearly_rate

YEAR = "year"

# The most values in one chunk of the yearly maxima.
_CHUNK_VALUES = 4_000_000
_NOT_EVENTS = Doubt(
    "storms_are_not_events",
    "These storms stand for years, and not for single events. They were fitted to block maxima, "
    "which join different days, so they hit far sites together more often than real events do. "
    "Yearly maxima and areas hold, but the number, size and loss of single storms do not.",
    "For the losses of events, use fit_events on the daily values.",
    advises=["fit_events"],
)


class Levels(NamedTuple):
    """Turns the excesses of an event set into values in the units of the data."""

    laws: SiteLaws
    #: The logarithm of the threshold, on the unit Frechet scale of one block.
    log_threshold: float

    def values(self, excess: Any, site: np.ndarray) -> np.ndarray:
        """The values that have these excesses, at the sites with these numbers."""
        return self.laws.values(self.log_threshold + np.asarray(excess, float), site)


def levels_of(source: StormSource) -> Levels:
    """The levels that the excesses of a source stand for."""
    margins = source.margins
    return Levels(margins.laws, math.log(margins.blocks_per_year / source.rate))


@dataclass(frozen=True, eq=False)
class EventSet:
    """All the storms of a source, as tasks that are run whenever the storms are needed."""

    source: StormSource
    parts: list[Part]
    #: The `Batch` of each part.
    batches: list[Delayed]
    #: The doubts that were found when the set was made.
    first_doubts: list[Doubt]
    #: The doubts of which the user has been told.
    warned: set[Doubt]

    @classmethod
    def of(cls, source: StormSource) -> Self:
        """Set up the tasks that draw the storms, without computing any."""
        parts = source.parts()
        _check_parts(source, parts)
        batches = source.tasks(parts)
        quick = source.quick_doubts()
        announce(quick)
        doubts = [*source.inherited_doubts(), *quick]
        warned = set(doubts)
        if source.stands_for_years:
            doubts = list(dict.fromkeys([*doubts, _NOT_EVENTS]))
            warned.discard(_NOT_EVENTS)
        return cls(source, parts, batches, doubts, warned)

    @property
    def margins(self) -> StormMargins:
        """The sites and their distributions."""
        return self.source.margins

    @property
    def years(self) -> int:
        """The number of simulated years."""
        return self.source.settings.years

    @property
    def period(self) -> float:
        """The return period of the threshold."""
        return self.source.settings.period

    @functools.cached_property
    def doubts(self) -> list[Doubt]:
        """All doubts about the storms, also those that take a while to find."""
        return [*self.first_doubts, *self.source.slow_doubts()]

    @property
    def doubts_if_checked(self) -> list[Doubt]:
        """The doubts if they have been asked for before, and otherwise none."""
        return vars(self).get("doubts", [])

    @functools.cached_property
    def levels(self) -> Levels:
        """What turns excesses into values."""
        return levels_of(self.source)

    @functools.cached_property
    def shared_levels(self) -> Delayed:
        """The `levels` as one Dask value for all tasks, so that they travel to a worker once."""
        return dask.delayed(self.levels, traverse=False)

    def persisted(self) -> Self:
        """The same storms, drawn now and kept in the memory of the workers."""
        kept = replace(self, batches=list(persist("Storms", *self.batches)))
        if "doubts" in vars(self):  # They take a while to find.
            vars(kept)["doubts"] = self.doubts
        return kept

    def warn(self, of_single_storms: bool = False) -> None:
        """Warn of each doubt, once. Whatever reads the storms calls this first.

        That storms stand for years matters only to results `of_single_storms`.
        """
        new_doubts = [doubt for doubt in self.doubts if doubt not in self.warned]
        if not of_single_storms and _NOT_EVENTS in new_doubts:
            new_doubts.remove(_NOT_EVENTS)
        self.warned.update(new_doubts)
        announce(new_doubts)

    def part_numbers_by_run(self) -> dict[range, list[int]]:
        """For each run of years, the positions of its parts."""
        runs: dict[range, list[int]] = {}
        for k, part in enumerate(self.parts):
            runs.setdefault(part.years, []).append(k)
        return runs

    def by_run(self) -> dict[range, list[Delayed]]:
        """For each run of years, the batches of all tiles."""
        runs = self.part_numbers_by_run()
        return {run: [self.batches[k] for k in numbers] for run, numbers in runs.items()}


def _check_parts(source: StormSource, parts: list[Part]) -> None:
    """Refuse parts that would leave out a year or count one twice."""
    runs = list(dict.fromkeys(part.years for part in parts))
    starts = [run.start for run in runs]
    stops = [run.stop for run in runs]
    is_whole = [*starts, source.settings.years] == [0, *stops]
    if not is_whole or len(set(parts)) < len(parts):
        raise ValueError(f"The parts of {source.name} must cover each year once, in order.")


# Whole years


def yearly_maxima(events: EventSet) -> xr.DataArray:
    """Each year's maximum along (year, *sites), Dask-backed."""
    n_sites = events.margins.size
    years_per_chunk = max(1, _CHUNK_VALUES // n_sites)
    chunks = []
    for run, batches in events.by_run().items():
        for first in run[::years_per_chunk]:
            n_years = min(years_per_chunk, run.stop - first)
            task = delayed_call(_maxima, batches, first, n_years, events.shared_levels)
            chunks.append(da.from_delayed(task, (n_years, n_sites), float))
    maxima = events.margins.as_maps(da.concatenate(chunks), YEAR)
    return maxima.assign_coords({YEAR: np.arange(events.years)})


def area_shares(
    events: EventSet, period: float, weights: str | xr.DataArray | None
) -> xr.DataArray:
    """For each year, the share of the sites whose maximum is over their `period`-year level."""
    if np.ndim(period) or not (1 < period < np.inf and yearly_rate(period) <= events.source.rate):
        shortest = -1 / math.expm1(-events.source.rate)
        raise InputError(
            f"The threshold of these storms is passed in one year of {shortest:.4g}, so period is "
            "one number that is at least as long. For a shorter one, lower it in fit.storms."
        )
    weight = _site_weights(events.margins, weights)
    share_of_site = dask.delayed(weight / weight.sum())
    least_excess = math.log(events.source.rate / yearly_rate(period))
    tasks = [
        delayed_call(_shares, batches, run.start, len(run), least_excess, share_of_site)
        for run, batches in events.by_run().items()
    ]
    shares = np.concatenate(compute("Areas", *tasks))
    attrs = {"long_name": f"share over the {period:g}-year level", "units": "1"}
    return xr.DataArray(shares, {YEAR: np.arange(events.years)}, name="area_share", attrs=attrs)


def _site_weights(margins: StormMargins, weights: str | xr.DataArray | None) -> np.ndarray:
    if isinstance(weights, str):
        if weights != "area" or np.isnan(margins.areas).any():
            raise InputError("weights is 'area' for sites that span one, None, or a DataArray.")
        return margins.areas
    if isinstance(weights, xr.DataArray):
        # Weights for each latitude may have been taken from one column, and still name it.
        positions = set(margins.sites.names) & set(weights.coords)
        weights = weights.drop_vars([name for name in positions if not weights[name].ndim])
    joined = margins.joined("weights", 1 if weights is None else weights)
    # Weights that were given site for site, such as areas, are expected at masked ones too.
    if not joined.on_sites:
        announce(left_out_doubts("weight", joined))
    return margins.for_each_variable(joined.at_sites) * margins.has_model


def _entries_in_years(
    batches: list[Batch], first_year: int, n_years: int, n_sites: int
) -> tuple[np.ndarray, np.ndarray]:
    """The entries of some years: their flat indices in an array (year, site), and excesses."""
    year = np.concatenate([np.repeat(batch.year, batch.count) for batch in batches])
    site = np.concatenate([batch.site for batch in batches])
    excess = np.concatenate([batch.excess for batch in batches])
    row = year.astype(np.int64) - first_year
    inside = (row >= 0) & (row < n_years)
    index = row * n_sites + site
    return index[inside], excess[inside].astype(float)


def _maxima(batches: list[Batch], first_year: int, n_years: int, levels: Levels) -> np.ndarray:
    n_sites = levels.laws.parameters.shape[1]
    index, excess = _entries_in_years(batches, first_year, n_years, n_sites)
    maxima = np.full(n_years * n_sites, np.nan)
    np.fmax.at(maxima, index, excess)
    maxima[index] = levels.values(maxima[index], index % n_sites)
    return maxima.reshape(n_years, n_sites)


def _shares(
    batches: list[Batch],
    first_year: int,
    n_years: int,
    least_excess: float,
    share_of_site: np.ndarray,
) -> np.ndarray:
    n_sites = len(share_of_site)
    index, excess = _entries_in_years(batches, first_year, n_years, n_sites)
    # A site counts once in a year, however many storms hit it.
    hit = np.unique(index[excess >= least_excess])
    year, site = np.divmod(hit, n_sites)
    return np.bincount(year, share_of_site[site], n_years).astype(float).clip(max=1)
