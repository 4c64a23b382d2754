"""A daily series cut to some months, with its seasons and its gaps."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.axes import check_data, time_dim
from dxtreme.data.blocks import Blocks, month_number, month_starts
from dxtreme.data.series import in_months, is_raw, month_set, step_numbers
from dxtreme.errors import InputError


@dataclass(frozen=True)
class Daily:
    """Making one computes nothing."""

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
        """A season is a year of the months chosen, or of those that the data has."""
        check_data(data, "data")
        time = time_dim(data)
        if not is_raw(data):
            raise InputError(
                "This model needs a daily series, and these look like block maxima or monthly "
                "values. Pass the daily data."
            )
        data = data if data.get_index(time).is_monotonic_increasing else data.sortby(time)
        step, stamps = step_numbers(data), data[time].values
        if abs((apart := _in_days(stamps[-1:] - stamps[0])[0] / step[-1]) - 1) > 0.01:
            raise InputError(
                f"This model needs daily values, and these are {24 * apart:.3g} hours apart. "
                f"Make them daily, for example with resample({time}='D').max()."
            )
        chosen = None if months is None else sorted(map(int, month_set(months)))
        series = in_months(data.assign_coords(_step=(time, step)), chosen)
        month = month_number(series[time])
        season = month - (month + 1 - first_months(chosen or set(month % 12 + 1))[0]) % 12
        day = _in_days(series[time].values - month_starts(season, series[time])).astype(int)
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
        """Counts the seasons that have any day, from 0."""
        return np.unique(self.season, return_inverse=True)[1]

    @property
    def days_per_year(self) -> float:
        """The usual length of a season."""
        return float(np.median(np.bincount(self.season_number)))

    def calendar(self) -> Self:
        """Without the values, so that it can travel with a task."""
        return replace(self, series=self.series[self.time].reset_coords(drop=True))

    def by_season(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """From (..., time) to (..., season, day of the season)."""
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
                "days. Lower days, or choose more months."
            )
        runs = itertools.pairwise(edges)
        return np.concatenate([np.arange(first, end - days + 1, days) for first, end in runs])


def first_months(months: Iterable[int]) -> list[int]:
    """The months in which an unbroken run begins; January for the whole year."""
    chosen = set(months)
    return sorted(month for month in chosen if (month - 2) % 12 + 1 not in chosen) or [1]


def _in_days(durations: np.ndarray) -> np.ndarray:
    return durations.astype("timedelta64[s]") / np.timedelta64(1, "D")
