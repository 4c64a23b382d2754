"""An event set in a store. Each part is a group of its own, so that drawing can resume."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dask
import xarray as xr

from dxtreme.inference.stored import read_result, result_groups
from dxtreme.io.store import Groups, Store
from dxtreme.maxstable.storms.drawing.batch import Batch
from dxtreme.maxstable.storms.drawing.tiling import Part
from dxtreme.maxstable.storms.event_set import EventSet
from dxtreme.maxstable.storms.landscape import Landscape
from dxtreme.parallel.progress import progress
from dxtreme.parallel.scheduler import finished

#: The group that holds the sites and the settings, and the one below which the parts stand.
STORMS, PARTS = "storms", "storm_parts"


def event_groups(events: EventSet) -> Groups:
    """All that a store keeps, with every part drawn now."""
    parts = zip(events.parts, dask.compute(*events.batches), strict=True)
    return _main_groups(events) | {_group(part): _as_dataset(batch) for part, batch in parts}


def complete_events(events: EventSet, store: Store) -> None:
    """Draw the parts that a store lacks or has lost, and write each as it finishes."""
    done = set(store.children(PARTS))
    wanted = [k for k, part in enumerate(events.parts) if _group(part) not in done]
    if store.has(STORMS) and not wanted:
        return
    with progress("Storms", len(wanted)) as advance:
        for k, batch in finished([events.batches[k] for k in wanted]):
            store.write({_group(events.parts[wanted[k]]): _as_dataset(batch)})
            advance()
    if not store.has(STORMS):
        store.write(_main_groups(events))


def read_events(store: Store) -> EventSet:
    """The event set of a store, whose parts stay there until they are needed."""
    laws, settings, doubts = read_result(store, STORMS)
    parts = [Part(tile, range(first, stop)) for tile, first, stop in settings.pop("parts")]
    batches = [dask.delayed(_read_batch)(*store.address, _group(part)) for part in parts]
    landscape = Landscape(laws.compute(), settings.pop("landscape"))
    events = EventSet(landscape, settings, parts, batches, list(doubts or ()).copy)
    return replace(events, warned=set(doubts or ()))


def _main_groups(events: EventSet) -> Groups:
    parts = [[part.tile, part.years.start, part.years.stop] for part in events.parts]
    settings = events.settings | {"landscape": events.landscape.settings, "parts": parts}
    laws = events.landscape.laws
    return result_groups(STORMS, laws, events.doubts, kind="Storms", settings=settings)


def _group(part: Part) -> str:
    return f"{PARTS}/{part.tile:05d}-{part.years.start:08d}-{part.years.stop - 1:08d}"


def _as_dataset(batch: Batch) -> xr.Dataset:
    dims = "storm", "storm", "entry", "entry"
    return xr.Dataset(dict(zip(Batch._fields, zip(dims, batch, strict=True), strict=True)))


def _read_batch(location: str, options: Mapping[str, Any] | None, group: str) -> Batch:
    dataset = Store(location, options).read(group, lazy=True).compute(scheduler="synchronous")
    return Batch(*(dataset[name].values for name in Batch._fields))
