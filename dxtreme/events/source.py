"""A fit to daily fields as a source of storms: the tasks that build its model, and draw from it."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed

from dxtreme.data.checksum import digest
from dxtreme.data.maxima import chunked
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.events import stretching
from dxtreme.events.anchors import Anchors
from dxtreme.events.estimate import YEAR_WEIGHT, EventEstimate
from dxtreme.events.record import RATE, Windows, tile_chunks
from dxtreme.events.stretching import Entries, Lending, Proposals, Seeds, TileModel
from dxtreme.parallel.scheduler import delayed_call, persist, serial_blas
from dxtreme.storms.margins import READINGS, StormMargins, site_sizes
from dxtreme.storms.source import Batch, Part, StormSettings, StormSource

#: The shortest period of an event set, in years.
SHORTEST_PERIOD = 1 / RATE

# A small map can afford to repeat the calibration: until it has so many sites, at most so often.
_CALIBRATED_SITES = 20_000
_MOST_REPEATS = 6
# The most entries that one region draws at once, and that all regions have in one run of years.
_REGION_ENTRIES = 5_000_000
_RUN_ENTRIES = 20_000_000
_LONGEST_RUN = 1000
# The most tiles that one task holds.
_TILES_IN_TASK = 12


class _Model(NamedTuple):
    """The fitted regressions, which stay on the workers."""

    anchors: Anchors
    #: The `Proposals` of each region, and the `TileModel` of each tile.
    proposals: list[Delayed]
    tiles: list[Delayed]


class EventSource(StormSource):
    """The events of a fit to daily fields, in one climate."""

    name = "conditional"

    def __init__(self, estimate: EventEstimate, settings: StormSettings) -> None:
        margins = estimate.margins
        if unknown := sorted(set(settings.at) - set(margins.covariates)):
            raise InputError(
                f"The fit has no covariate {unknown[0]!r}. It has: {margins.covariates}."
            )
        if estimate[YEAR_WEIGHT].ndim > 1:
            raise InputError("Each replicate draws storms of its own. Leave out batched=True.")
        laws = StormMargins.of(margins, settings.at, estimate.has_model, estimate.sites.metric)
        if READINGS in estimate.variables:
            laws = replace(laws, maps=laws.maps.assign({READINGS: estimate[READINGS].compute()}))
        spec = estimate.spec
        description = {
            "window": spec.window,
            "months": spec.months,
            "start_month": spec.start_month,
            "reach": spec.as_settings()["reach"],
            "record_digest": digest(estimate.windows.date, estimate[YEAR_WEIGHT].values),
        }
        super().__init__(laws, settings, description)
        self._estimate = estimate

    @property
    def rate(self) -> float:
        # A period under a year has no meaning as a yearly chance, so it is the mean wait.
        return min(1 / self.settings.period, RATE)

    def recipe(self) -> dict[str, Any]:
        return self._estimate.recipe.as_header() | super().recipe()

    def inherited_doubts(self) -> list[Doubt]:
        return [] if self._estimate.is_replicate else self._estimate.doubts

    def parts(self) -> list[Part]:
        years = self.settings.years
        length, _ = self._run_lengths()
        runs = [range(first, min(first + length, years)) for first in range(0, years, length)]
        return [Part(k, run) for run in runs for k in range(len(self._model.anchors.regions))]

    def draw(self, part: Part) -> Batch:
        return self.tasks([part])[0].compute()

    def tasks(self, parts: list[Part]) -> list[Delayed]:
        # Several runs of a region are drawn together, since each reads all the tiles in its reach.
        _, at_once = self._run_lengths()
        windows = dask.delayed(self._estimate.windows, traverse=False)
        has_model = dask.delayed(self.margins.has_model)
        drawn: dict[tuple[int, int], Delayed] = {}
        batches = []
        for region, years in parts:
            first = years.start - years.start % at_once
            if (region, first) not in drawn:
                span = range(first, min(first + at_once, self.settings.years))
                drawn[region, first] = self._drawn(region, span, windows, has_model)
            batches.append(
                delayed_call(Batch.joined, [drawn[region, first]], years.start, years.stop)
            )
        return batches

    @property
    def _model(self) -> _Model:
        cache = self._estimate.cache
        if "model" not in cache:
            cache["model"] = _fitted_model(self._estimate)
        return cache["model"]

    def _run_lengths(self) -> tuple[int, int]:
        """The years in one part, and the multiple of that which a region draws at once."""
        anchors = self._model.anchors
        n_sites = [
            sum(len(anchors.tiles[k].numbers) for k in each.tiles) for each in anchors.regions
        ]
        at_once = int(np.clip(_REGION_ENTRIES / (self.rate * max(n_sites)), 1, _LONGEST_RUN))
        length = int(np.clip(_RUN_ENTRIES / (self.rate * sum(n_sites)), 1, at_once))
        return length, at_once - at_once % length

    def _drawn(self, region: int, years: range, windows: Delayed, has_model: Delayed) -> Delayed:
        model = self._model
        span = dask.delayed(years, traverse=False)
        seed = self.settings.random_seed
        seeds = dask.delayed(Proposals.of_years)(model.proposals[region], span, seed, region)
        tiles = [model.tiles[k] for k in model.anchors.regions[region].reached]
        least_excess = math.log(RATE / self.rate)
        entries = [
            delayed_call(_entries, seeds, tiles[first : first + _TILES_IN_TASK], least_excess)
            for first in range(0, len(tiles), _TILES_IN_TASK)
        ]
        return delayed_call(_batch, seeds, entries, windows, has_model)


def _entries(seeds: Seeds, tiles: list[TileModel], least_excess: float) -> Entries:
    return _together([tile.entries(seeds, least_excess) for tile in tiles])


def _together(found: list[Entries]) -> Entries:
    return Entries(*map(np.concatenate, zip(*found, strict=True)))


def _batch(seeds: Seeds, found: list[Entries], windows: Windows, has_model: np.ndarray) -> Batch:
    event, site, excess = _together(found)
    kept = has_model[site]  # The margins of a replicate may have failed at some sites.
    window = seeds.events.window
    timing = windows.date[window], windows.duration[window]
    return Batch.of(seeds.year, event[kept], site[kept], excess[kept], *timing)


def _fitted_model(estimate: EventEstimate) -> _Model:
    """Fit the regressions to the fields, and calibrate every site."""
    sizes = site_sizes(estimate.fields, estimate.sites)
    fields = chunked(estimate.fields, tile_chunks(sizes, len(estimate.windows))).data
    has_model = estimate.has_model.transpose(*sizes).values
    reach = estimate.sites.reach(estimate.spec.reach)
    anchors = Anchors.of(estimate.sites.points, has_model, fields.chunks[:-1], reach)
    lending = _as_one_value(Lending.of(estimate.windows, estimate[YEAR_WEIGHT].values))
    repeats = int(np.clip(_CALIBRATED_SITES // has_model.sum(), 1, _MOST_REPEATS))
    if estimate.is_replicate:  # Its noise is small beside the spread of the replicates.
        repeats = 1

    blocks = fields.to_delayed(optimize_graph=False).ravel()
    chunks = [(blocks[tile.chunk], _as_one_value(tile)) for tile in anchors.tiles]
    of_anchors = [dask.delayed(stretching.anchor_codes)(*each) for each in chunks]
    near: dict[int, Delayed] = {}
    proposals = []
    pilots: list[list[Delayed]] = [[] for _ in anchors.tiles]
    for number, region in enumerate(anchors.regions):
        reached = np.concatenate([anchors.tiles[k].anchors for k in region.reached])
        own = np.concatenate([anchors.tiles[k].anchors for k in region.tiles])
        codes = [of_anchors[k] for k in region.reached]
        field = delayed_call(stretching.anchor_fields, codes, reached, anchors.points[reached])
        near |= dict.fromkeys(region.tiles, field)
        proposals.append(dask.delayed(Proposals.of)(field, own, reach, lending))
        pilot = dask.delayed(Proposals.for_calibration)(proposals[-1], repeats, number)
        for k in region.reached:
            pilots[k].append(pilot)
    tiles = [
        delayed_call(TileModel.of, *chunks[k], near[k], pilots[k], reach, lending)
        for k in range(len(chunks))
    ]
    with serial_blas():
        held = persist("Regressions", *proposals, *tiles)
    return _Model(anchors, list(held[: len(proposals)]), list(held[len(proposals) :]))


def _as_one_value(value: Any) -> Delayed:
    return dask.delayed(value, traverse=False)
