"""An event set as Dask tasks, and what is read off it part by part."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import dask
import dask.array as da
import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.draws import check_memory, seed_at
from dxtreme.maxstable.storms.drawing.batch import Batch
from dxtreme.maxstable.storms.drawing.tiling import Part, Tiling
from dxtreme.maxstable.storms.landscape import Landscape, SiteLaws, left_out_doubts
from dxtreme.parallel.scheduler import compute, persist

STORM, YEAR, EVENT_ID = "storm", "year", "event_id"
#: The setting which says that the random numbers follow from the covariates as well as the seed.
#: A set without covariates lacks it, and so does one that release 0.1.0 stored.
_SEED_FOLLOWS_AT = "seed_follows_at"
_MAX_YEARS = 10**8
# The most values in one chunk of the yearly maxima.
_CHUNK_VALUES = 4_000_000


def yearly_rate(period: Any) -> Any:
    """How often a year a level is exceeded, if that happens in one year out of `period`."""
    return -np.log1p(-1 / period)


@dataclass(frozen=True, eq=False)
class EventSet:
    """All storms that exceed a site's `period`-year level."""

    landscape: Landscape
    #: years, period, seed, and the covariates as "at".
    settings: dict[str, Any]
    parts: list[Part]
    #: The `Batch` of each part, as a Dask value.
    batches: list[Any]
    #: Runs the checks, once they are wanted.
    find_doubts: Callable[[], list[Doubt]]
    warned: set[Doubt] = field(default_factory=set)

    @classmethod
    def drawn(
        cls, landscape: Landscape, settings: dict[str, Any], find_doubts: Callable[[], list[Doubt]]
    ) -> Self:
        """Set up the tasks that draw the storms, without computing any."""
        dependence, numbers = landscape.dependence, landscape.numbers
        if not np.isfinite(list(dependence.values.values())).all() or not len(numbers):
            raise InputError("The fit has no estimate, so it has no storms.")
        points = dependence.place(landscape.sites, numbers)
        size = yearly_rate(settings["period"]), settings["years"], _seed_of(settings)
        tiling = Tiling(dependence, numbers, points, *size)
        return cls(
            landscape, settings, tiling.parts, list(map(tiling.delayed, tiling.parts)), find_doubts
        )

    @property
    def years(self) -> int:
        """The number of simulated years."""
        return self.settings["years"]

    @property
    def seed(self) -> int:
        """The seed from which all random numbers of this set follow."""
        return _seed_of(self.settings)

    @property
    def rate(self) -> float:
        """The storms a year that exceed the threshold at any one site."""
        return float(yearly_rate(self.settings["period"]))

    @property
    def log_threshold(self) -> float:
        """The logarithm of the threshold, on the Frechet scale of one block."""
        return math.log(self.landscape.settings["blocks_per_year"] / self.rate)

    @functools.cached_property
    def doubts(self) -> list[Doubt]:
        """The doubts of the fit, and any about the size of its storms."""
        return self.find_doubts()

    @functools.cached_property
    def margins(self) -> Any:
        """The `SiteLaws` as a Dask value, so that they travel once."""
        return dask.delayed(self.landscape.margins, traverse=False)

    def persisted(self) -> Self:
        """The same storms, drawn now and kept in the memory of the workers."""
        return replace(self, batches=list(persist("Storms", *self.batches)))

    def each_part(self, label: str, function: Callable[..., Any], *arguments: Any) -> tuple:
        """The results of `function(batch, *arguments)`. Warns of the doubts, once."""
        fresh = [doubt for doubt in self.doubts if doubt not in self.warned]
        self.warned.update(fresh)
        announce(fresh)
        return compute(label, *(dask.delayed(function)(b, *arguments) for b in self.batches))

    def by_storm(self, label: str, function: Callable[..., Any], *arguments: Any) -> xr.Dataset:
        """Columns that `function` gives for the storms of a batch, in the order of the years."""
        found = self.each_part(label, _with_years, function, *arguments)
        columns = {name: np.concatenate([own[name] for own in found]) for name in found[0]}
        columns["part"] = np.repeat(np.arange(len(found)), [len(own[YEAR]) for own in found])
        columns["row"] = np.concatenate([np.arange(len(own[YEAR])) for own in found])
        order = np.argsort(columns[YEAR], kind="stable")
        table = {name: (STORM, values[order]) for name, values in columns.items()}
        return with_event_id(xr.Dataset(table, {STORM: np.arange(len(order))}))

    @functools.cached_property
    def peaks(self) -> xr.Dataset:
        """The year, peak and size of each storm, and where in the parts it stands."""
        return self.by_storm("Storms", _peaks, dask.delayed(self.landscape.areas))


def event_settings(years: Any, period: Any, seed: Any, at: dict[str, Any]) -> dict[str, Any]:
    """The checked arguments as plain values."""
    check_integer("years", years, 1, _MAX_YEARS)
    check_integer("seed", seed, 0)
    if (
        isinstance(period, bool)
        or np.ndim(period)
        or not isinstance(period, int | float | np.number)
    ):
        raise InputError(f"period is one number of years, not {period!r}.")
    if not 1.001 <= period < np.inf:
        raise InputError("period is in years, and must be more than 1.")
    plain = {name: np.asarray(value).tolist() for name, value in at.items()}
    settings = {"years": int(years), "period": float(period), "seed": int(seed), "at": plain}
    if plain:
        settings[_SEED_FOLLOWS_AT] = True
    return settings


def with_plain_seed(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings as release 0.1.0 stored them, whose random numbers ignore the covariates."""
    return {name: value for name, value in settings.items() if name != _SEED_FOLLOWS_AT}


def _seed_of(settings: dict[str, Any]) -> int:
    if settings.get(_SEED_FOLLOWS_AT):
        return seed_at(settings["seed"], settings["at"])
    return settings["seed"]


def with_event_id(table: xr.Dataset) -> xr.Dataset:
    """A table that has `STORM`, with the same number as catastrophe models count it."""
    attrs = {"long_name": "number of the storm, counted from 1"}
    return table.assign_coords({EVENT_ID: (table[STORM].dims, table[STORM].values + 1, attrs)})


def catalogue_of(events: EventSet) -> xr.Dataset:
    """One row for each storm."""
    peaks, landscape, sites = events.peaks, events.landscape, events.landscape.sites
    site, excess = peaks["site"].values, peaks["excess"].values.astype(float)
    value = landscape.margins.values(events.log_threshold + excess, site)
    square = {"units": f"{sites.units}2"} if sites.units else {}
    table = {
        YEAR: (peaks[YEAR].values, {"long_name": "simulated year"}),
        **{k: (v[site], landscape.laws[k].attrs) for k, v in site_columns(landscape).items()},
        "peak": (value, {"long_name": "value at the peak", **landscape.units}),
        "return_period": (-1 / np.expm1(-events.rate * np.exp(-excess)), {"units": "year"}),
        "area": (peaks["area"].values, {"long_name": "area over the threshold", **square}),
        "n_sites": (peaks["n_sites"].values, {"long_name": "sites over the threshold"}),
    }
    return xr.Dataset({k: (STORM, *v) for k, v in table.items()}, peaks.coords)


def site_columns(landscape: Landscape) -> dict[str, np.ndarray]:
    """The position and the label of every site."""
    sites, laws = landscape.sites, landscape.laws
    names = dict.fromkeys([*sites.names, *(dim for dim in sites.dims if dim in laws.coords)])
    return {name: sites.flatten(laws[name]) for name in names}


def footprint_of(events: EventSet, storm: Any) -> xr.DataArray:
    """The map of one storm."""
    count = events.peaks.sizes[STORM]
    storm = storm.item() if isinstance(storm, xr.DataArray) and storm.size == 1 else storm
    check_integer("The number of a storm", storm, -count, count - 1)
    own = events.peaks.isel({STORM: storm})
    site, excess = events.batches[int(own["part"])].storm(int(own["row"])).compute()
    values = np.full(len(events.landscape.sites), np.nan)
    values[site] = events.landscape.margins.values(
        events.log_threshold + excess.astype(float), site
    )
    labels = {name: own[name].variable for name in (STORM, EVENT_ID, YEAR)}
    return events.landscape.as_maps(values).assign_coords(labels)


def yearly_maxima(events: EventSet) -> xr.DataArray:
    """Dask-backed, along (year, *sites)."""
    n_sites, chunks = len(events.landscape.sites), []
    step = max(1, _CHUNK_VALUES // n_sites)
    for run, batches in _by_run(events).items():
        for years in (run[k : k + step] for k in range(0, len(run), step)):
            span = years.start, len(years)
            task = dask.delayed(_maxima)(batches, span, events.margins, events.log_threshold)
            chunks.append(da.from_delayed(task, (len(years), n_sites), float))
    maxima = events.landscape.as_maps(da.concatenate(chunks), YEAR)
    return maxima.assign_coords({YEAR: np.arange(events.years)})


def area_shares(events: EventSet, period: Any, weights: Any) -> xr.DataArray:
    """For each year, the share of the sites whose maximum is over their `period`-year level."""
    if np.ndim(period) or not events.settings["period"] <= period < np.inf:
        raise InputError(
            f"These storms are those over the {events.settings['period']:g}-year level, so period "
            "is one number that is at least as long. For a shorter one, lower it in fit.storms."
        )
    weight = _weights(events.landscape, weights)
    least, shared = math.log(events.rate / yearly_rate(period)), dask.delayed(weight / weight.sum())
    tasks = [
        dask.delayed(_shares)(batches, (run.start, len(run)), least, shared)
        for run, batches in _by_run(events).items()
    ]
    attrs = {"long_name": f"share over the {period:g}-year level", "units": "1"}
    shares = np.concatenate(compute("Areas", *tasks))
    return xr.DataArray(shares, {YEAR: np.arange(events.years)}, name="area_share", attrs=attrs)


def entries_of(events: EventSet) -> tuple[xr.Dataset, np.ndarray, np.ndarray, np.ndarray]:
    """The years of the storms; and the storm, the site and the value of every exceedance."""
    expected = events.rate * events.years * len(events.landscape.numbers)
    advice = "Simulate fewer years or raise period= in fit.storms, or use loss and area_share."
    check_memory(2 * expected, f"The {expected:,.0f} values of these storms", advice)
    found = events.each_part("Storms", _entries, events.margins, events.log_threshold)
    year, count, site, value = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(year, kind="stable")
    storm = np.repeat(np.argsort(order).astype(np.int32), count)
    rows = np.argsort(storm, kind="stable")
    return xr.Dataset({YEAR: (STORM, year[order])}), storm[rows], site[rows], value[rows]


def sparse_table(events: EventSet) -> xr.Dataset:
    """One row for each storm and site over the threshold."""
    storms, storm, site, value = entries_of(events)
    landscape, each = events.landscape, {"long_name": "frequency of the event", "units": "year-1"}
    table = {
        EVENT_ID: (storm + 1, {"long_name": "number of the storm, counted from 1"}),
        "event_year": (storms[YEAR].values[storm], {"long_name": "simulated year"}),
        "frequency": (np.full(len(storm), 1 / events.years), each),
        "centroid": (
            np.searchsorted(landscape.numbers, site).astype(np.int32),
            {"long_name": "number of the site"},
        ),
        **{k: (v[site], landscape.laws[k].attrs) for k, v in site_columns(landscape).items()},
        "intensity": (value, {"long_name": "simulated value", **landscape.units}),
        STORM: (storm, {"long_name": "number of the storm, counted from 0"}),
    }
    return xr.Dataset({name: ("entry", *column) for name, column in table.items()})


def _weights(landscape: Landscape, weights: Any) -> np.ndarray:
    if not isinstance(weights, str):
        if isinstance(weights, xr.DataArray):
            # Weights for each latitude may have been taken from one column, and still name it.
            positions = set(landscape.sites.names) & set(weights.coords)
            weights = weights.drop_vars([name for name in positions if not weights[name].ndim])
        joined = landscape.joined("weights", 1 if weights is None else weights)
        # Weights that were given site for site, such as areas, are expected at masked ones too.
        if not joined.on_sites:
            announce(left_out_doubts("weight", joined))
        return joined.at_sites
    if weights != "area" or np.isnan(landscape.areas).any():
        raise InputError("weights is 'area' for sites that span one, None, or a DataArray.")
    return landscape.areas


def _by_run(events: EventSet) -> dict[range, list[Any]]:
    """The batches of all tiles for each run of years."""
    runs: dict[range, list[Any]] = {}
    for part, batch in zip(events.parts, events.batches, strict=True):
        runs.setdefault(part.years, []).append(batch)
    return runs


def _with_years(batch: Batch, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    return {YEAR: batch.year, **function(batch, *arguments)}


def _peaks(batch: Batch, areas: np.ndarray) -> dict[str, np.ndarray]:
    top = batch.peaks()
    found = {"site": batch.site[top], "excess": batch.excess[top], "n_sites": batch.count}
    return found | {"area": batch.totals(areas[batch.site])}


def _entries(batch: Batch, margins: SiteLaws, log_threshold: float) -> tuple[np.ndarray, ...]:
    value = margins.values(log_threshold + batch.excess.astype(float), batch.site)
    return batch.year, batch.count, batch.site, value


def _cells(batches: list[Batch], span: tuple[int, int], n_sites: int) -> tuple[Any, Any]:
    """The position and the excess of each entry within a span of years.

    The position is year x n_sites + site, with the year counted from the start of the span.
    """
    year = np.concatenate([np.repeat(b.year, b.count) for b in batches]).astype(np.int64) - span[0]
    site, excess = (np.concatenate([b[k] for b in batches]) for k in (2, 3))
    inside = (year >= 0) & (year < span[1])
    return (year * n_sites + site)[inside], excess[inside].astype(float)


def _maxima(
    batches: list[Batch], span: tuple[int, int], margins: SiteLaws, log_threshold: float
) -> np.ndarray:
    n_sites = margins.parameters.shape[1]
    (cell, excess), maxima = _cells(batches, span, n_sites), np.full(span[1] * n_sites, np.nan)
    np.fmax.at(maxima, cell, excess)
    maxima[cell] = margins.values(log_threshold + maxima[cell], cell % n_sites)
    return maxima.reshape(-1, n_sites)


def _shares(
    batches: list[Batch], span: tuple[int, int], least: float, weight: np.ndarray
) -> np.ndarray:
    cell, excess = _cells(batches, span, len(weight))
    year, site = np.divmod(np.unique(cell[excess >= least]), len(weight))
    return np.bincount(year, weight[site], span[1]).astype(float).clip(max=1)
