"""The windows of a record, each site's peak in them, and the series to which margins are fitted."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr

from dxtreme.data.maxima import chunked, segment_extremes
from dxtreme.data.space.sites import Sites
from dxtreme.data.time.event_windows import VARIABLE, EventRecord, evenly_spread
from dxtreme.data.time.months import on_day
from dxtreme.defaults import MIN_COVERAGE
from dxtreme.errors import InputError
from dxtreme.margins.ranks import to_laplace, uniform_ranks
from dxtreme.storms.margins import site_sizes

WINDOW = "window"
#: How often a year a site passes the level above which events are modelled.
RATE = 3.0

_FEWEST_WINDOWS = 10
_FEWEST_YEARS = 4
# The windows are laid by a sample of at most so many sites, and so many values.
_SAMPLED_SITES = 1000
_SAMPLED_VALUES = 15_000_000
# A tile holds about so many peaks, and has between so many sites.
_TILE_VALUES = 10_000_000
_TILE_SITES = 256, 2048
# The values in one chunk of the series that the margins read.
_SERIES_VALUES = 16_000_000
# The years that nanosecond dates cover, and the period in which the calendar repeats.
_DATED_YEARS = 1700, 2250
_CALENDAR_CYCLE = 400


@dataclass(frozen=True)
class Windows:
    """The windows into which a record was cut. All arrays run along them."""

    #: The position of the first step on the axis of the `EventRecord`, and that of its year.
    start: np.ndarray
    year: np.ndarray
    #: When a site first passes its level in the window, in seconds since 1970, and for how many
    #: days from then until the last one has.
    date: np.ndarray
    duration: np.ndarray
    #: Whether so much of the map was observed in its year that it can lend events.
    is_usable: np.ndarray

    @classmethod
    def of(cls, record: EventRecord, sites: Sites, sign: int) -> Self:
        """Lay windows around the peaks of a sample of the sites."""
        check_window(record)
        sample = sign * _sampled_series(record, sites)
        strength = np.zeros(sample.shape[1])
        rarest = np.zeros(sample.shape[1])
        for series in sample:
            rarity = -np.log1p(-uniform_ranks(series))
            strength += np.fmax(rarity - np.log(record.steps_per_year / RATE), 0)
            rarest = np.fmax(rarest, rarity)
        # Rounding keeps the order in which the sites were added from breaking ties.
        start = record.windows_around(strength.round(8))
        first, last = _active_steps(strength > 0, rarest, start)
        days_per_step = record.window.hours / 24 / record.window.steps
        year = record.year[start]
        return cls(
            start=start,
            year=year,
            date=_in_seconds(record.series[record.time].isel({record.time: first})),
            duration=(record.step[last] - record.step[first] + 1) * days_per_step,
            is_usable=_usable_years(record, sample)[year],
        )

    @classmethod
    def from_dataset(cls, stored: xr.Dataset) -> Self:
        """The inverse of `as_dataset`."""
        return cls(**{str(name): values.values for name, values in stored.items()})

    def as_dataset(self) -> xr.Dataset:
        """The windows as a store keeps them."""
        return xr.Dataset({name: (WINDOW, values) for name, values in vars(self).items()})

    def __len__(self) -> int:
        return len(self.start)

    @property
    def usable_years(self) -> np.ndarray:
        """The positions of the years that lend events."""
        return np.unique(self.year[self.is_usable])

    @property
    def dates(self) -> np.ndarray:
        """`date` as NumPy's dates."""
        return self.date.astype("datetime64[s]")

    def level(self) -> float:
        """The value on the Laplace scale that a site passes in `RATE` windows a year."""
        per_year = self.is_usable.sum() / len(self.usable_years)
        return float(to_laplace(1 - RATE / per_year))


def check_window(record: EventRecord) -> None:
    """Refuse a window so long that most windows would hold an event."""
    if record.steps_per_year < _FEWEST_WINDOWS * record.window.steps:
        raise InputError(
            f"A year or season must hold at least {_FEWEST_WINDOWS} windows, and holds only "
            f"{record.steps_per_year / record.window.steps:.1f} of {record.window}. Use a shorter "
            "window, or more months.",
            advises=["window", "months"],
        )


def _sampled_series(record: EventRecord, sites: Sites) -> np.ndarray:
    sizes = site_sizes(record.series, sites)
    n_steps = len(record.step)
    most = int(np.clip(_SAMPLED_VALUES // n_steps, 50, _SAMPLED_SITES))
    numbers = np.arange(record.series.size // n_steps)
    if len(numbers) > most:  # A few fields show which sites are masked.
        few = record.series.isel({record.time: evenly_spread(np.arange(n_steps), 8)})
        is_seen = few.notnull().any(record.time).transpose(*sizes).values.ravel()
        numbers = evenly_spread(numbers[is_seen] if is_seen.any() else numbers, most)
    return record.sample(numbers, sizes).astype(np.result_type(record.series.dtype, np.float32))


def _active_steps(
    is_active: np.ndarray, rarest: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last active step of each window. Its step with the rarest value is active."""
    position = np.arange(len(is_active))
    of_window = np.repeat(np.maximum.reduceat(rarest, start), np.diff(start, append=len(rarest)))
    is_active = is_active | (rarest == of_window)
    first = np.minimum.reduceat(np.where(is_active, position, len(position)), start)
    return first, np.maximum.reduceat(np.where(is_active, position, -1), start)


def _usable_years(record: EventRecord, sample: np.ndarray) -> np.ndarray:
    """The years in which nearly every step has half as many values as the best steps have."""
    count = np.isfinite(sample).sum(axis=0)
    if not count.any():
        raise InputError("No site has any data. Check the selection and the codes for gaps.")
    is_covered = count >= np.quantile(count[count > 0], 0.75) / 2
    covered = np.bincount(record.year, is_covered, len(record.expected))
    is_usable = covered >= MIN_COVERAGE * record.expected
    if is_usable.sum() < _FEWEST_YEARS:
        raise InputError(
            f"Events need at least {_FEWEST_YEARS} years in which half of the sites are observed "
            f"throughout, and the record has {is_usable.sum()}. If only some months are observed, "
            "name them with months=.",
            advises=["months"],
        )
    return is_usable


def _in_seconds(stamps: xr.DataArray) -> np.ndarray:
    """Stamps of any calendar as seconds since 1970. The 30th of February becomes its last day."""
    year = stamps.dt.year.values.astype(np.int64)
    earliest, latest = _DATED_YEARS
    is_outside = (year < earliest) | (year > latest)
    year = np.where(is_outside, earliest + (year - earliest) % _CALENDAR_CYCLE, year)
    day = on_day(year, stamps.dt.month.values, stamps.dt.day.values)
    minutes = 60 * stamps.dt.hour.values + stamps.dt.minute.values
    return day.astype("datetime64[s]").astype(np.int64) + 60 * minutes


class Peaks(NamedTuple):
    """Along (*sites, `WINDOW`), in `tile_chunks`: the extreme of each window, and its values."""

    extreme: xr.DataArray
    n_observed: xr.DataArray

    @classmethod
    def of(cls, record: EventRecord, sites: Sites, windows: Windows, minima: bool) -> Self:
        """The lazy peaks of every site."""
        sizes = site_sizes(record.series, sites)
        series = record.series.transpose(record.time, *sizes)
        window_of_step = np.searchsorted(windows.start, np.arange(len(record.step)), "right") - 1
        found = segment_extremes(series.data, window_of_step, minima, few_tasks=False)
        coords = {k: c.variable for k, c in series.coords.items() if record.time not in c.dims}
        chunks = tile_chunks(sizes, len(windows))

        def labelled(values: Any) -> xr.DataArray:
            array = xr.DataArray(values, coords, (WINDOW, *sizes))
            return chunked(array, {dim: chunks[dim] for dim in (WINDOW, *sizes)}).transpose(
                ..., WINDOW
            )

        count_type = np.min_scalar_type(record.window.steps)
        return cls(labelled(found[:, 0]), labelled(found[:, 1].astype(count_type)))

    def as_series(self, record: EventRecord, windows: Windows, minima: bool) -> xr.DataArray:
        """A series on the record's own axis in which each window has its peak once.

        Its other steps have the site's mildest peak, and as many are missing as were in the record.
        A threshold fit to that series counts events, and knows how much was observed.
        """
        n_steps = len(record.step)
        tile_sites = self.extreme.data.blocks[(0,) * self.extreme.ndim].size // len(windows)
        pieces = -(-tile_sites * n_steps // _SERIES_VALUES)
        axis = self.extreme.dims[int(VARIABLE in self.extreme.dims)]
        finer = {**self.extreme.chunksizes, axis: _split(self.extreme.chunksizes[axis], pieces)}
        extreme = chunked(self.extreme, finer).data
        values = da.map_blocks(
            _spread_over_steps,
            extreme,
            chunked(self.n_observed, finer).data,
            start=windows.start,
            n_steps=n_steps,
            minima=minima,
            chunks=(*extreme.chunks[:-1], (n_steps,)),
            meta=np.empty((0,) * extreme.ndim, extreme.dtype),
        )
        like = record.series.transpose(*self.extreme.dims[:-1], record.time)
        return like.copy(deep=False, data=values).transpose(record.time, ...)


def _split(lengths: tuple[int, ...], pieces: int) -> tuple[int, ...]:
    parts = (part for n in lengths for part in np.array_split(np.arange(n), pieces))
    return tuple(len(part) for part in parts if len(part))


def _spread_over_steps(
    extreme: np.ndarray, n_observed: np.ndarray, start: np.ndarray, n_steps: int, minima: bool
) -> np.ndarray:
    lengths = np.diff(start, append=n_steps)
    into_window = np.arange(n_steps) - np.repeat(start, lengths)
    mildest = (np.fmax if minima else np.fmin).reduce(extreme, axis=-1, keepdims=True)
    series = np.where(into_window < np.repeat(n_observed, lengths, axis=-1), mildest, np.nan)
    series[..., start] = extreme
    return series.astype(extreme.dtype, copy=False)


def tile_chunks(sizes: dict[str, int], n_windows: int) -> dict[str, int]:
    """The chunks in which fields are held. They follow from the shape, and not from the input."""
    n_sites = int(np.clip(_TILE_VALUES // n_windows, *_TILE_SITES))
    dims = sorted((dim for dim in sizes if dim != VARIABLE), key=sizes.__getitem__)
    chunks = dict.fromkeys(sizes, 1) | {WINDOW: -1}
    for k, dim in enumerate(dims):
        side = max(1, int(n_sites ** (1 / (len(dims) - k))))
        chunks[dim] = -(-sizes[dim] // -(-sizes[dim] // side))  # Pieces of nearly equal length.
        n_sites //= chunks[dim]
    return chunks
