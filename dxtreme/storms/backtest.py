"""Setting an event set against the events of a record.

Both sides are cut down to the same sites, levels and gaps, and are reduced to a few sums for each
year. Every statistic follows from those sums, so its sampling band comes from resampling years.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import dask
import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial.distance import cdist

from dxtreme.data.time.event_windows import VARIABLE_UNITS, EventRecord, evenly_spread
from dxtreme.data.time.running import Length
from dxtreme.data.units import written
from dxtreme.defaults import MIN_COVERAGE
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_share
from dxtreme.parallel.scheduler import compute
from dxtreme.storms.event_set import EventSet, Levels
from dxtreme.storms.losses import AVERAGE, CURVES, loss_quantiles
from dxtreme.storms.margins import StormMargins
from dxtreme.storms.source import Batch

#: The statistics at each level, with their titles.
OF_LEVELS = {
    "events": "events a year",
    "share": "mean share of the sites that an event hits",
    "chi_near": "chi of near sites",
    "chi_far": "chi of far sites",
}
TITLES = {**OF_LEVELS, **CURVES, AVERAGE: "average annual loss"}
#: The storms must have so many times the years of the record.
RECORDS_NEEDED = 10

_LEVELS = (1.0, 5.0)
_PERIODS = (2, 5, 10, 20)
_USUAL_WINDOW = "3D"
_MOST_SITES = 400
_MOST_VALUES = 20_000_000
_MOST_YEARS = 10_000
_FEWEST_YEARS = 5
_REPLICATES = 1000
_EVENTS_AT_ONCE = 5000
# Near pairs are the closest tenth of all pairs, and far ones the farthest fifth.
_NEAR = 0.1
_FAR = 0.8
# A statistic is in doubt if so few simulated records lie beyond the observed one, and if it is off
# by more than the factor that matters.
_UNUSUAL = 0.005
_MATTERS = dict.fromkeys(TITLES, 1.15) | {"chi_far": 2.0}


class _Entries(NamedTuple):
    """Values at the checked sites, negated for minima. `year` runs along the events."""

    year: np.ndarray
    event: np.ndarray
    site: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class _Yardstick:
    """What both sides are measured with."""

    #: Along (year, site): whether the record has enough values.
    is_present: np.ndarray
    #: By their period, the levels of each site.
    levels: dict[float, np.ndarray]
    #: Which pairs of sites are near, and which are far.
    pairs: list[np.ndarray]
    #: Damage grows evenly from nothing to all between these values.
    harmless: np.ndarray
    ruinous: np.ndarray

    @classmethod
    def of(cls, maxima: np.ndarray, lowest: np.ndarray, rate: float, points: np.ndarray) -> Self:
        """From the observed maxima, and the threshold under which the storms have no values."""

        def level(period: float) -> np.ndarray:
            # Independent events pass this quantile of the maxima once in so many years.
            observed = np.nanquantile(maxima, np.exp(-1 / period), axis=0, method="median_unbiased")
            return np.maximum(observed, lowest)

        periods = [period for period in _LEVELS if period * rate > 0.99] or [round(1 / rate, 1)]
        distance = cdist(points, points)
        is_pair = ~np.eye(len(points), dtype=bool)
        near, far = np.quantile(distance[is_pair], [_NEAR, _FAR])
        pairs = [
            (is_pair & band).astype(np.float32) for band in (distance <= near, distance >= far)
        ]
        harmless = level(2)
        ruinous = harmless + 3 * np.nanstd(maxima, axis=0)
        levels = {period: level(period) for period in periods}
        return cls(np.isfinite(maxima), levels, pairs, harmless, ruinous)

    def yearly_sums(self, entries: _Entries, n_years: int) -> dict[str, np.ndarray]:
        """Sums along (year, ...). The gaps of the observed years repeat in turn."""
        is_present = self.is_present[np.arange(n_years) % len(self.is_present)]
        n_present = is_present.sum(axis=1)
        kept = is_present[entries.year[entries.event], entries.site]
        event, site, value = entries.event[kept], entries.site[kept], entries.value[kept]
        n_events = len(entries.year)

        by_level = []
        for level in self.levels.values():
            over = value > level[site]
            ones = np.ones(over.sum(), np.float32)
            hits = sparse.csr_array((ones, (event[over], site[over])), (n_events, len(level)))
            hits.data[:] = 1  # A site counts once, also in events that were merged.
            by_level.append(self._sums_of_hits(hits, entries.year, is_present))
        sums = {name: np.stack([own[name] for own in by_level], axis=1) for name in by_level[0]}

        fraction = (value - self.harmless[site]) / (self.ruinous - self.harmless)[site]
        loss = 100 * np.bincount(event, fraction.clip(0, 1), n_events) / n_present[entries.year]
        sums["yearly_total"] = np.bincount(entries.year, loss, n_years)
        sums["largest_event"] = np.zeros(n_years)
        np.maximum.at(sums["largest_event"], entries.year, loss)
        return sums

    def _sums_of_hits(
        self, hits: sparse.csr_array, year: np.ndarray, is_present: np.ndarray
    ) -> dict[str, np.ndarray]:
        n_years = len(is_present)
        count = hits.sum(axis=1)
        sums = {
            "events": np.bincount(year, count > 0, n_years),
            "share": np.bincount(year, count, n_years) / is_present.sum(axis=1),
        }
        event, site = hits.nonzero()
        pieces = [
            hits[k : k + _EVENTS_AT_ONCE] for k in range(0, max(len(year), 1), _EVENTS_AT_ONCE)
        ]
        for name, pairs in zip(("near", "far"), self.pairs, strict=True):
            together = np.concatenate([(piece * (piece @ pairs)).sum(axis=1) for piece in pieces])
            sums[f"together_{name}"] = np.bincount(year, together, n_years)
            partners = (is_present @ pairs)[year[event], site]
            sums[f"partners_{name}"] = np.bincount(year[event], partners, n_years)
        return sums


def _statistics(sums: dict[str, np.ndarray], years: np.ndarray) -> dict[str, np.ndarray]:
    """The statistics of records whose years are the rows of `years`, along (record, ...)."""
    mean = {name: values[years].mean(axis=1) for name, values in sums.items()}
    with np.errstate(invalid="ignore"):
        found = {
            "events": mean["events"],
            "share": mean["share"] / mean["events"],
            "chi_near": mean["together_near"] / mean["partners_near"],
            "chi_far": mean["together_far"] / mean["partners_far"],
        }
    for name in CURVES:
        found[name] = loss_quantiles(sums[name][years.T], np.array(_PERIODS)).T
    return found | {AVERAGE: mean["yearly_total"]}


def check_events(
    events: EventSet,
    daily: xr.DataArray | xr.Dataset,
    window: Length | None,
    months: Iterable[int] | None,
    start_month: int | None,
    confidence: float,
) -> xr.Dataset:
    """The result of `Storms.check_events`."""
    check_share("confidence", confidence)
    margins = events.margins
    known = events.source.description
    if months is None and start_month is None:
        months, start_month = known.get("months"), known.get("start_month")
    window = known.get("window", _USUAL_WINDOW) if window is None else window
    record = EventRecord.of(_at_own_sites(daily, margins), window, months, start_month)
    _check_series(record.series, margins, record.time)
    numbers, series, maxima, years = _observed(record, margins)
    if events.years < RECORDS_NEEDED * len(years):
        raise InputError(
            f"The record has {len(years)} years, so the check needs at least "
            f"{RECORDS_NEEDED * len(years):,} simulated ones."
        )
    lowest = margins.laws.sign * events.levels.values(0.0, numbers)
    points = margins.sites.points[numbers % len(margins.sites)]
    yardstick = _Yardstick.of(maxima, lowest, events.source.rate, points)

    observed = yardstick.yearly_sums(_observed_events(record, series, years, yardstick), len(years))
    n_simulated = min(events.years, _MOST_YEARS)
    simulated = yardstick.yearly_sums(_simulated_events(events, numbers, n_simulated), n_simulated)
    table = _table(observed, simulated, list(yardstick.levels), confidence)
    table.attrs = {"window": str(record.window), "sites": len(numbers), "years": len(years)}
    doubts = _doubts(table, bool(events.source.settings.at))
    announce(doubts)
    return carrying(table, doubts)


def _at_own_sites(
    daily: xr.DataArray | xr.Dataset, margins: StormMargins
) -> xr.DataArray | xr.Dataset:
    if not isinstance(daily, xr.DataArray | xr.Dataset):
        raise InputError(f"daily must be a DataArray or a Dataset, not {type(daily).__name__}.")
    names = list(margins.variables)
    if names and not (isinstance(daily, xr.Dataset) and set(names) <= set(daily)):
        raise InputError(f"daily must be a Dataset with the variables {names}.")
    like = margins.site_map
    try:
        daily = daily[names] if names else daily
        daily = daily.sel({dim: like[dim].values for dim in like.indexes if dim in like.dims})
        is_complete = all(daily.sizes[dim] == size for dim, size in like.sizes.items())
    except (KeyError, ValueError):
        is_complete = False
    if not is_complete:
        raise InputError(f"daily must have the sites of the storms, along {like.dims}.")
    return daily


def _check_series(series: xr.DataArray, margins: StormMargins, time: str) -> None:
    if others := sorted(map(str, set(series.dims) - {time, *margins.sizes})):
        raise InputError(f"daily must have only time and the sites, but also has {others}.")
    ours = list(margins.variables.values()) or [margins.units or ""]
    theirs = (
        series[VARIABLE_UNITS].values.tolist() if margins.variables else [series.attrs.get("units")]
    )
    for own, given in zip(ours, theirs, strict=True):
        if own and given and written(own) != written(given):
            raise InputError(
                f"The storms are in {own!r}, and daily is in {given!r}. Convert it with "
                "dxtreme.convert_units.",
                advises=["convert_units"],
            )


def _observed(
    record: EventRecord, margins: StormMargins
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The checked sites, their series, their maxima along (year, site), and those years."""
    most = int(np.clip(_MOST_VALUES // len(record.step), 50, _MOST_SITES))
    numbers = evenly_spread(margins.numbers, most)
    series = margins.laws.sign * record.sample(numbers, margins.sizes)
    years, first = np.unique(record.year, return_index=True)
    count = np.add.reduceat(np.isfinite(series), first, axis=1, dtype=int)
    is_whole = count >= MIN_COVERAGE * record.expected[years]
    maxima = np.where(is_whole, np.fmax.reduceat(series, first, axis=1), np.nan)
    varies = np.fmax.reduce(maxima, axis=1) > np.fmin.reduce(maxima, axis=1)
    is_kept = varies & (is_whole.sum(axis=1) >= _FEWEST_YEARS)
    if is_kept.sum() < 2:
        raise InputError(
            f"The check needs two sites with {_FEWEST_YEARS} whole years. If only some months are "
            "observed, name them with months=.",
            advises=["months"],
        )
    has_sites = is_whole[is_kept].any(axis=0)
    return numbers[is_kept], series[is_kept], maxima[is_kept][:, has_sites].T, years[has_sites]


def _observed_events(
    record: EventRecord, series: np.ndarray, years: np.ndarray, yardstick: _Yardstick
) -> _Entries:
    lowest = yardstick.levels[min(yardstick.levels)][:, None]
    start = record.windows_around((series > lowest).sum(axis=0))
    peaks = np.fmax.reduceat(series, start, axis=1)
    is_checked = np.isin(record.year[start], years)
    peaks = peaks[:, is_checked]
    site, event = np.nonzero(peaks > np.minimum(lowest, yardstick.harmless[:, None]))
    return _Entries(
        np.searchsorted(years, record.year[start][is_checked]), event, site, peaks[site, event]
    )


def _simulated_events(events: EventSet, numbers: np.ndarray, n_years: int) -> _Entries:
    events.warn()
    position = np.full(events.margins.size, -1, np.int32)
    position[numbers] = np.arange(len(numbers))
    shared = events.shared_levels, dask.delayed(position), n_years
    # In the record, far storms of the same days are one event. So they are here too.
    merges = events.source.description.get("reach", "inf") != "inf"
    tasks = [
        dask.delayed(_at_checked_sites)(batch, *shared, merges)
        for part, batch in zip(events.parts, events.batches, strict=True)
        if part.years.start < n_years
    ]
    found = compute("Storms", *tasks)
    labels, site, value = (np.concatenate(columns, axis=-1) for columns in zip(*found, strict=True))
    part = np.repeat(np.arange(len(found)), [len(each[1]) for each in found])
    year, within_year = labels
    if not merges:
        within_year = within_year * len(found) + part
    within_year = np.unique(within_year, return_inverse=True)[1]
    _, first, event = np.unique(
        within_year * n_years + year, return_index=True, return_inverse=True
    )
    return _Entries(year[first], event, site, value)


def _at_checked_sites(
    batch: Batch, levels: Levels, position: np.ndarray, n_years: int, merges: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For some entries: their year and their storm or date, their site's position, and value."""
    storm = batch.storm_of_entry
    kept = (position[batch.site] >= 0) & (batch.year[storm] < n_years)
    storm = storm[kept]
    site = batch.site[kept]
    name = batch.date[storm] if merges and batch.date is not None else storm
    value = levels.laws.sign * levels.values(batch.excess[kept], site)
    return np.array([batch.year[storm], name], np.int64), position[site], value


def _table(
    observed: dict[str, np.ndarray],
    simulated: dict[str, np.ndarray],
    levels: list[float],
    confidence: float,
) -> xr.Dataset:
    n_observed = len(observed["events"])
    n_simulated = len(simulated["events"])
    rng = np.random.default_rng(0)
    shape = _REPLICATES, n_observed
    # A simulated record has the gaps of the observed one, year for year.
    records = np.arange(n_observed) + n_observed * rng.integers(
        n_simulated // n_observed, size=shape
    )
    of_record = _statistics(observed, np.arange(n_observed)[None])
    of_storms = _statistics(simulated, np.arange(n_simulated)[None])
    resampled = _statistics(observed, rng.integers(n_observed, size=shape))
    of_records = _statistics(simulated, records)

    years = {"units": "year"}
    coords = {"level": ("level", levels, years), "period": ("period", list(_PERIODS), years)}
    table = xr.Dataset(
        coords={"source": ["observed", "simulated"], **coords, "bound": ["lower", "upper"]}
    )
    for name, title in TITLES.items():
        dims = ("level",) if name in OF_LEVELS else ("period",) if name in CURVES else ()
        attrs = {"long_name": title, **({} if name in OF_LEVELS else {"units": "%"})}
        table[name] = ("source", *dims), np.concatenate([of_record[name], of_storms[name]]), attrs
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # If no event reaches a level.
            limits = np.nanquantile(
                resampled[name], [0.5 - confidence / 2, 0.5 + confidence / 2], 0
            )
        table[f"{name}_limits"] = (*dims, "bound"), limits.T, attrs | {"confidence": confidence}
        rank = (np.sign(of_record[name] - of_records[name]) + 1) / 2
        rank_attrs = {"long_name": "share of simulated records below the observed one"}
        table[f"{name}_rank"] = dims, np.nan_to_num(rank, nan=0.5).mean(axis=0), rank_attrs
    return table


def _doubts(table: xr.Dataset, is_of_one_climate: bool) -> list[Doubt]:
    """A doubt if the storms differ from the record beyond chance, and by enough to matter."""
    faults = []
    for name, title in TITLES.items():
        observed, simulated = np.reshape(table[name].values, (2, -1))
        lower, upper = np.reshape(table[f"{name}_limits"].values, (-1, 2)).T
        is_unusual = np.abs(np.ravel(table[f"{name}_rank"]) - 0.5) > 0.5 - _UNUSUAL
        is_outside = (simulated < lower) | (simulated > upper)
        matters = np.fmax(observed, simulated) > _MATTERS[name] * np.fmin(observed, simulated)
        flagged = np.flatnonzero(is_unusual & is_outside & matters)
        if len(flagged):
            k = flagged[-1]
            where = "".join(f" at {table[dim].values[k]:g} years" for dim in table[name].dims[1:])
            faults.append(f"{title}{where}, {simulated[k]:.3g} for {observed[k]:.3g}")
    if not faults:
        return []
    finding = (
        f"The storms are unlike the observed events of {table.attrs['window']} in: "
        f"{'; '.join(faults)}. Losses from them may be off as much."
    )
    advice = "Draw them from fit_events with this window, if they are not, and check its doubts."
    if is_of_one_climate:
        advice += " The storms are of one climate, so compare those of the record's middle."
    return [Doubt("events_misfit", finding, advice, advises=["fit_events"])]
