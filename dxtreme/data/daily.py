"""A daily series cut to some months, with its seasons and its gaps."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import normalised
from dxtreme.data.running_totals import without_running_totals
from dxtreme.data.time.blocking import in_months, is_raw, month_set
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.coverage import COVERAGE, site_coverage
from dxtreme.data.time.months import first_months as first_months
from dxtreme.data.time.months import in_days, month_number, month_starts
from dxtreme.data.time.record import Record, duration_text
from dxtreme.errors import InputError


@dataclass(frozen=True)
class Daily:
    """A daily series, cut to the months of a season. Making one computes nothing."""

    #: Sorted in time.
    series: xr.DataArray
    time: str
    months: list[int] | None
    #: For each day: its number on an even axis, and the month number of its season's start.
    step: np.ndarray
    season: np.ndarray
    #: The day of the season, from 0.
    day: np.ndarray

    @classmethod
    def of(cls, data: xr.DataArray, months: Iterable[int] | None) -> Self:
        """Cut a series to the months chosen. A season is one year of the months that remain."""
        data = normalised(data)
        time = time_dim(data)
        if not is_raw(data):
            raise InputError(
                "This model needs a daily series, and these look like block maxima or monthly "
                "values. Pass the daily data."
            )
        data = data if data.get_index(time).is_monotonic_increasing else data.sortby(time)
        data = without_running_totals(data)
        record = Record.of(data)
        step = record.step_numbers(one_step=True)
        if abs((apart := record.gaps.sum() / step[-1]) - 1) > 0.01:
            part = "these" if len(record.regimes) == 1 else "the step changes, and some"
            raise InputError(
                f"This model needs daily values, and {part} are {duration_text(apart)} apart. "
                f"Make them daily, for example with resample({time}='D').max().",
                advises=["resample"],
            )
        chosen = None if months is None else sorted(map(int, month_set(months)))
        series = in_months(data.assign_coords(_step=(time, step)), chosen)
        month = month_number(series[time])
        season = month - (month + 1 - first_months(chosen or record.months)[0]) % 12
        day = in_days(series[time].values - month_starts(season, series[time])).astype(int)
        return cls(
            series.drop_vars("_step").drop_encoding(),
            time,
            chosen,
            series["_step"].values,
            season,
            day,
        )

    @property
    def season_number(self) -> np.ndarray:
        """For each day, the number of its season among those that have days, from 0."""
        return np.unique(self.season, return_inverse=True)[1]

    @property
    def days_per_year(self) -> float:
        """The usual length of a season, including days that are cut from the axis in some."""
        lengths = np.bincount(self.season_number)
        return float(max(np.median(lengths), (np.bincount(self.day) > len(lengths) / 2).sum()))

    def in_season(self, observed: np.ndarray) -> np.ndarray:
        """The days that lie in the months which each site observes.

        `observed` is (site, time), true where there is a value, and so is the result. A gauge that
        runs only in summer has no gaps in winter: its year consists of the summer.
        """
        found = self._coverage(observed)
        return (found["season"] | (found["site_months"] == 0)[:, None])[:, self._month]

    def season_days(self, observed: np.ndarray) -> np.ndarray:
        """`days_per_year` for each site, counting only the months that it observes."""
        return self.days_per_year * self.in_season(observed).mean(axis=1)

    def years_observed(self, observed: np.ndarray) -> np.ndarray:
        """The exposure of each site in years, by which a count of events becomes a rate."""
        return observed.sum(axis=1) / np.maximum(self.season_days(observed), 1)

    def coverage(self, observed: np.ndarray) -> dict[str, np.ndarray]:
        """The per-site variables of `COVERAGE`, from which `coverage_doubts` makes its doubts."""
        found = self._coverage(observed)
        return {name: found[name] for name in COVERAGE}

    @property
    def _month(self) -> np.ndarray:
        return month_number(self.series[self.time]) % 12

    def _coverage(self, observed: np.ndarray) -> dict[str, np.ndarray]:
        month = self._month
        record = Record.of(self.series)
        firsts = np.flatnonzero(np.diff(self.season, prepend=-1))
        count = np.add.reduceat(observed, firsts, axis=1, dtype=np.int32)
        bits = np.bitwise_or.reduceat(observed * (1 << month).astype(np.int16), firsts, axis=1)
        steps = record.steps_by_month(self.season[firsts], 12)
        return site_coverage(count, bits, steps * np.isin(np.arange(1, 13), record.months))

    def calendar(self) -> Self:
        """A copy with the time axis but no values, which is small enough to send with a task."""
        return replace(self, series=self.series[self.time].reset_coords(drop=True))

    def by_season(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """Reshape values from (..., time) to (..., season, day of the season)."""
        season = self.season_number
        result = np.full((*values.shape[:-1], season.max() + 1, self.day.max() + 1), fill)
        result[..., season, self.day] = values
        return result

    def season_blocks(self) -> Blocks:
        """For each day, its season as a block."""
        length = len(set(self.months or month_number(self.series[self.time]) % 12))
        return Blocks(self.season, length, self.series[self.time].dt.dayofyear.values)

    def block_starts(self, days: int) -> np.ndarray:
        """The first positions of blocks that span no gap. Days left over at its end are dropped."""
        edges = np.flatnonzero(np.diff(self.step, prepend=-2, append=self.step[-1] + 2) > 1)
        if (longest := np.diff(edges).max()) < days:
            raise InputError(
                f"days={days} is longer than the season: the longest unbroken run has {longest} "
                "days. Lower days, or choose more months.",
                advises=["days", "months"],
            )
        runs = itertools.pairwise(edges)
        return np.concatenate([np.arange(first, end - days + 1, days) for first, end in runs])
