"""An event set in a store. Each part is a group of its own, so that drawing can resume."""

from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from dxtreme.doubts import Doubt, announce
from dxtreme.inference.stored import read_result, result_groups
from dxtreme.io.given_stores import store_at
from dxtreme.io.store import Groups, Store
from dxtreme.parallel.progress import progress
from dxtreme.parallel.scheduler import compute, is_small, persist, thread_count
from dxtreme.storms.event_set import EventSet
from dxtreme.storms.margins import StormMargins
from dxtreme.storms.source import Batch, Part, StormSettings, StormSource

#: The group that holds the margins and the settings. It is written last.
STORMS = "storms"
#: The group below which the parts stand.
PARTS = "storm_parts"

# The setting under which a store describes the source and its margins, and the source's name in it.
_SOURCE = "landscape"
_NAME = "family"
# So many parts for each thread are drawn before any is written.
_PARTS_PER_THREAD = 4
# The fields of a `Batch` that run along its entries. The others run along its storms.
_OF_ENTRIES = ("site", "excess")


class StoredSource(StormSource):
    """The storms in a store, whichever source drew them. Its parts are read, and not drawn."""

    def __init__(self, store: Store) -> None:
        maps, settings, doubts = read_result(store, STORMS)
        self._store = store
        self._doubts = list(doubts or ())
        self._parts = [Part(tile, range(first, end)) for tile, first, end in settings.pop("parts")]
        self._rate = settings.pop("rate", None)  # The first two releases stored none.
        source = settings.pop(_SOURCE)
        self.name = source.pop(_NAME)
        margins = StormMargins.from_stored(maps.compute(), source)
        description = {key: source[key] for key in source if key not in margins.as_stored()}
        super().__init__(margins, StormSettings(**settings), description)

    def parts(self) -> list[Part]:
        return self._parts

    def draw(self, part: Part) -> Batch:
        return _read_batch(*self._store.address, _group(part))

    def tasks(self, parts: list[Part]) -> list[Delayed]:
        # Reading needs only the store's address, so the margins need not travel.
        return [dask.delayed(_read_batch)(*self._store.address, _group(part)) for part in parts]

    @property
    def rate(self) -> float:
        return self._rate or super().rate

    @property
    def stands_for_years(self) -> bool:
        return "model" in self.description  # Only max-stable sources have stored one.

    def inherited_doubts(self) -> list[Doubt]:
        return self._doubts


def settings_to_resume(settings: StormSettings, target: Store) -> StormSettings:
    """The settings with which to go on in a store, which the first release may have begun."""
    of_first_release = settings.with_plain_seed()
    if target.current().attrs("").get("settings") == of_first_release.as_stored():
        return of_first_release
    return settings


def draw_into(source: StormSource, target: Store, overwrite: bool) -> EventSet:
    """Draw the storms of a source into a new or unfinished store, and return them from there."""
    events = EventSet.of(source)
    header = {
        "dxtreme_result": STORMS,
        "settings": source.settings.as_stored(),
        "recipe": source.recipe(),
    }
    with target.resuming(header, overwrite=overwrite) as store:
        complete_events(events, store)
    stored = EventSet.of(StoredSource(target))
    announce(doubt for doubt in stored.doubts if doubt not in events.first_doubts)
    return stored


def complete_events(events: EventSet, store: Store) -> None:
    """Draw the parts that a store lacks or has lost, and write each as it finishes."""
    done = set(store.children(PARTS))
    groups = []
    batches = []
    for part, batch in zip(events.parts, events.batches, strict=True):
        if _group(part) not in done:
            groups.append(_group(part))
            batches.append(batch)
    if store.has(STORMS) and not groups:
        return
    with progress("Storms", len(groups)) as advance:
        wave = _PARTS_PER_THREAD * thread_count()
        for first in range(0, len(groups), wave):
            drawn = _as_datasets(batches[first : first + wave])
            for group, dataset in zip(groups[first:], drawn, strict=False):
                store.write({group: dataset})
                advance()
    if not store.has(STORMS):
        store.write(_main_groups(events))


def event_groups(events: EventSet) -> Groups:
    """All that a store keeps, with every part drawn now."""
    groups = _main_groups(events)
    datasets = _as_datasets(events.batches)
    if is_small(*datasets):  # Then it can be saved to a disk that the workers do not see.
        datasets = list(compute(None, *datasets))
    for part, dataset in zip(events.parts, datasets, strict=True):
        groups[_group(part)] = dataset
    return groups


def _main_groups(events: EventSet) -> Groups:
    source = events.source
    settings = {
        **source.settings.as_stored(),
        "rate": source.rate,
        _SOURCE: {**source.description, _NAME: source.name, **source.margins.as_stored()},
        "parts": [[part.tile, part.years.start, part.years.stop] for part in events.parts],
    }
    maps = source.margins.maps
    return result_groups(STORMS, maps, events.doubts, kind="Storms", settings=settings)


def _group(part: Part) -> str:
    return f"{PARTS}/{part.tile:05d}-{part.years.start:08d}-{part.years.stop - 1:08d}"


def _as_datasets(batches: list[Delayed]) -> list[xr.Dataset]:
    """Draw some parts. Their arrays stay on the workers, which write them from there."""
    drawn = persist(None, *batches)
    layouts = compute(None, *map(dask.delayed(_layout), drawn))
    datasets = []
    for batch, layout in zip(drawn, layouts, strict=True):
        dataset = xr.Dataset()
        for name, (length, dtype) in layout.items():
            values = np.empty(0, dtype)
            if length:
                values = da.from_delayed(getattr(batch, name), (length,), meta=values)
            dataset[name] = "entry" if name in _OF_ENTRIES else "storm", values
        datasets.append(dataset)
    return datasets


def _layout(batch: Batch) -> dict[str, tuple[int, np.dtype]]:
    """The length and the type of each field that a batch has."""
    fields = batch._asdict().items()
    return {name: (len(values), values.dtype) for name, values in fields if values is not None}


def _read_batch(location: Any, options: Mapping[str, Any] | None, group: str) -> Batch:
    dataset = store_at(location, options).read(group, lazy=True).compute(scheduler="synchronous")
    return Batch(**{name: dataset[name].values for name in Batch._fields if name in dataset})
