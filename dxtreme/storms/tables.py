"""The tables of an event set: a row for each storm, or for each of its values.

Storms are numbered in the order of their years. Both tables are made on the workers, a run of
years at a time, and come to this process only where they are small or are asked for whole.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from scipy import sparse

from dxtreme.errors import check_integer
from dxtreme.inference.draws import check_memory
from dxtreme.parallel.scheduler import compute, delayed_call, in_memory_if_small, persist
from dxtreme.storms.event_set import YEAR, EventSet, Levels
from dxtreme.storms.margins import StormMargins
from dxtreme.storms.source import Batch

STORM = "storm"
EVENT_ID = "event_id"
ENTRY = "entry"

_EVENT_ID_ATTRS = {"long_name": "number of the storm, counted from 1"}
_YEAR_ATTRS = {"long_name": "simulated year"}
# A stretch of years ends once it has so many entries.
_STRETCH_ENTRIES = 250_000

#: Arrays of one length, by name.
Columns = dict[str, np.ndarray]


def by_storm(
    events: EventSet, label: str, function: Callable[..., Columns], *arguments: Any
) -> xr.Dataset:
    """A table of all storms, which is Dask-backed if it is large.

    `function(batch, *arguments)` gives the columns for the storms of one batch, `YEAR` among them.
    The columns "part" and "row" are added, and say where each storm is found.
    """
    events.warn()
    tasks = []
    for numbers in events.part_numbers_by_run().values():
        found = [dask.delayed(function)(events.batches[k], *arguments) for k in numbers]
        tasks.append(delayed_call(_in_order_of_years, found, numbers))
    runs = persist(label, *tasks)
    layouts = compute(label, *map(dask.delayed(_length_and_sample), runs))
    lengths, samples = zip(*layouts, strict=True)
    table = _as_table(runs, lengths, samples[0], STORM)
    return with_event_id(in_memory_if_small(table))


def _in_order_of_years(found: list[Columns], parts: list[int]) -> Columns:
    columns = {name: np.concatenate([own[name] for own in found]) for name in found[0]}
    sizes = [len(own[YEAR]) for own in found]
    columns["part"] = np.repeat(parts, sizes)
    columns["row"] = np.concatenate([np.arange(size) for size in sizes])
    by_year = np.argsort(columns[YEAR], kind="stable")
    return {name: values[by_year] for name, values in columns.items()}


def _length_and_sample(columns: Columns) -> tuple[int, Columns]:
    return len(columns[YEAR]), {name: values[:0].copy() for name, values in columns.items()}


def _as_table(
    pieces: Sequence[Delayed], lengths: Sequence[int], sample: Columns, dim: str
) -> xr.Dataset:
    """Delayed `Columns` one after the other. `sample` has their types, and no rows."""
    filled = [(piece, length) for piece, length in zip(pieces, lengths, strict=True) if length]
    table = xr.Dataset()
    for name, empty in sample.items():
        chunks = [da.from_delayed(piece[name], (length,), meta=empty) for piece, length in filled]
        table[name] = dim, da.concatenate(chunks) if chunks else empty
    return table


def with_event_id(table: xr.Dataset) -> xr.Dataset:
    """Number the rows along `STORM`. Catastrophe models count their events from 1."""
    if table.chunks:  # An index would be held in memory, and a dimension counts from 0 without one.
        numbers = da.arange(table.sizes[STORM], chunks=(table.chunks[STORM],))
    else:
        numbers = table[STORM].values
        table = table.assign_coords({STORM: numbers})
    return table.assign_coords({EVENT_ID: (STORM, numbers + 1, dict(_EVENT_ID_ATTRS))})


def _labelled(table: xr.Dataset, attrs: Mapping[str, Mapping[str, Any]]) -> xr.Dataset:
    """The columns that `attrs` names, in that order and with those attributes."""
    return xr.Dataset({name: table[name].assign_attrs(own) for name, own in attrs.items()})


def _site_attrs(margins: StormMargins) -> dict[str, Any]:
    return {name: margins.maps[name].attrs for name in margins.site_columns()}


# Single storms


def peaks_of(events: EventSet) -> xr.Dataset:
    """The columns of the catalogue, and where each storm is found."""
    margins = events.margins
    of_sites = dask.delayed((margins.areas, margins.site_columns()), traverse=False)
    return by_storm(events, "Storms", _peaks, events.shared_levels, events.source.rate, of_sites)


def catalogue_of(margins: StormMargins, peaks: xr.Dataset) -> xr.Dataset:
    """One row for each storm."""
    area_attrs = {"long_name": "area over the threshold"}
    if margins.sites.units:
        area_attrs["units"] = f"{margins.sites.units}2"
    attrs = {
        YEAR: _YEAR_ATTRS,
        **_site_attrs(margins),
        "peak": {"long_name": "value at the peak", **margins.unit_attrs},
        "return_period": {"units": "year"},
        "area": area_attrs,
        "n_sites": {"long_name": "sites over the threshold"},
    }
    if "date" in peaks:
        attrs["date"] = {"long_name": "start of the observed event that the storm follows"}
        attrs["duration"] = {"long_name": "length of that event", "units": "day"}
    catalogue = _labelled(peaks, attrs)
    # As the last variable, it is the last column of a data frame.
    return catalogue.drop_vars(EVENT_ID).assign_coords({EVENT_ID: catalogue[EVENT_ID].variable})


def footprint_of(events: EventSet, peaks: xr.Dataset, storm: int | xr.DataArray) -> xr.DataArray:
    """The map of one storm."""
    n_storms = peaks.sizes[STORM]
    if isinstance(storm, xr.DataArray) and storm.size == 1:
        storm = storm.values.item()
    check_integer("The number of a storm", storm, -n_storms, n_storms - 1)
    peak = peaks.isel({STORM: storm}).compute()
    batch = events.batches[int(peak["part"])]
    site, excess = batch.storm(int(peak["row"])).compute()
    values = np.full(events.margins.size, np.nan)
    values[site] = events.levels.values(excess, site)
    labels = {STORM: int(storm) % n_storms} | {k: peak[k].variable for k in (EVENT_ID, YEAR)}
    return events.margins.as_maps(values).assign_coords(labels)


def _peaks(
    batch: Batch, levels: Levels, rate: float, of_sites: tuple[np.ndarray, Columns]
) -> Columns:
    areas, labels = of_sites
    peak = batch.peaks()
    site = batch.site[peak]
    excess = batch.excess[peak].astype(float)
    timing = {}
    if batch.date is not None and batch.duration is not None:
        date = batch.date.astype("datetime64[s]").astype("datetime64[ns]")
        timing = {"date": date, "duration": batch.duration}
    return {
        YEAR: batch.year,
        **timing,
        **{name: values[site] for name, values in labels.items()},
        "peak": levels.values(excess, site),
        "return_period": -1 / np.expm1(-rate * np.exp(-excess)),
        "area": batch.totals(areas[batch.site]),
        "n_sites": batch.count,
    }


# All values


class Stretch(NamedTuple):
    """The storms of all tiles in some years, which are few enough to be written at once."""

    #: Their `Batch`.
    batch: Delayed
    first_storm: int
    n_storms: int
    n_entries: int


def stretches_of(events: EventSet) -> list[Stretch]:
    """The whole set in the order of its storms. To count them, every part is drawn or read."""
    events.warn()
    runs = events.by_run()
    tasks = []
    for run, batches in runs.items():
        counts = [dask.delayed(_yearly_counts)(batch, run.start, len(run)) for batch in batches]
        tasks.append(delayed_call(_cut_into_stretches, counts, run.start))
    stretches = []
    first_storm = 0
    for batches, cuts in zip(runs.values(), compute("Storms", *tasks), strict=True):
        for first_year, end_year, n_storms, n_entries in cuts:
            batch = delayed_call(Batch.joined, batches, first_year, end_year)
            stretches.append(Stretch(batch, first_storm, n_storms, n_entries))
            first_storm += n_storms
    return stretches


def stretches_in_turn(events: EventSet) -> Iterator[Batch]:
    """The same stretches as they come to this process. Only one run of years is held at a time."""
    for run, batches in events.by_run().items():
        held = list(persist("Storms", *batches))
        counts = [dask.delayed(_yearly_counts)(batch, run.start, len(run)) for batch in held]
        for first_year, end_year, *_ in _cut_into_stretches(
            list(compute(None, *counts)), run.start
        ):
            yield compute(None, delayed_call(Batch.joined, held, first_year, end_year))[0]


def _yearly_counts(batch: Batch, first_year: int, n_years: int) -> np.ndarray:
    """The numbers of storms and of entries, along (2, year)."""
    year = batch.year - first_year
    return np.array([np.bincount(year, None, n_years), np.bincount(year, batch.count, n_years)])


def _cut_into_stretches(counts: list[np.ndarray], first_year: int) -> list[list[int]]:
    """For each stretch: its first year, its end, and its numbers of storms and entries."""
    storms, entries = np.sum(counts, axis=0).astype(np.int64)
    before = np.cumsum(entries) - entries
    _, starts = np.unique(before // _STRETCH_ENTRIES, return_index=True)
    ends = np.append(starts[1:], len(entries))
    totals = np.add.reduceat(storms, starts), np.add.reduceat(entries, starts)
    return np.column_stack([first_year + starts, first_year + ends, *totals]).tolist()


def entry_table(events: EventSet) -> xr.Dataset:
    """One row for each storm and site over the threshold, Dask-backed."""
    margins = events.margins
    labels = margins.site_columns()
    of_sites = (margins.centroids, labels)
    shared = events.shared_levels, 1 / events.years, dask.delayed(of_sites, traverse=False)
    stretches = stretches_of(events)
    pieces = [dask.delayed(_entries)(each.batch, each.first_storm, *shared) for each in stretches]
    sample = _entries(Batch.empty(), 0, events.levels, 1.0, of_sites)
    table = _as_table(pieces, [each.n_entries for each in stretches], sample, ENTRY)
    attrs = {
        EVENT_ID: _EVENT_ID_ATTRS,
        "event_year": _YEAR_ATTRS,
        "frequency": {"long_name": "frequency of the event", "units": "year-1"},
        "centroid": {"long_name": "number of the site"},
        **_site_attrs(margins),
        "intensity": {"long_name": "simulated value", **margins.unit_attrs},
        STORM: {"long_name": "number of the storm, counted from 0"},
    }
    return _labelled(table, attrs)


def _entries(
    batch: Batch,
    first_storm: int,
    levels: Levels,
    frequency: float,
    of_sites: tuple[np.ndarray, Columns],
) -> Columns:
    centroids, labels = of_sites
    storm = first_storm + batch.storm_of_entry
    return {
        EVENT_ID: storm + 1,
        "event_year": np.repeat(batch.year, batch.count),
        "frequency": np.full(len(storm), frequency),
        "centroid": centroids[batch.site],
        **{name: values[batch.site] for name, values in labels.items()},
        "intensity": levels.values(batch.excess, batch.site),
        STORM: storm,
    }


def whole_table(events: EventSet) -> xr.Dataset:
    """The `entry_table` in memory."""
    return entry_table(_drawn_if_it_fits(events)).compute()


def sparse_matrix(events: EventSet) -> sparse.csr_matrix:
    """The values along (storm, site that has a model)."""
    table = entry_table(_drawn_if_it_fits(events))[["intensity", STORM, "centroid"]].compute()
    storm = table[STORM].values
    shape = storm.max(initial=-1) + 1, len(events.margins.numbers)
    return sparse.csr_matrix((table["intensity"].values, (storm, table["centroid"].values)), shape)


def _drawn_if_it_fits(events: EventSet) -> EventSet:
    expected = events.source.rate * events.years * len(events.margins.numbers)
    advice = "Simulate fewer years or raise period= in fit.storms, or use loss and area_share."
    check_memory(2 * expected, f"The {expected:,.0f} values of these storms", advice)
    events.warn()
    return events.persisted()
