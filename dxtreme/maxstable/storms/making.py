"""From a fit to its event set, in memory or by way of a store."""

import functools
from dataclasses import replace
from typing import Any

from dxtreme.doubts import Doubt, announce
from dxtreme.io.store import Store
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.storms.checks import area_doubts
from dxtreme.maxstable.storms.event_set import EventSet
from dxtreme.maxstable.storms.landscape import Landscape
from dxtreme.maxstable.storms.stored import STORMS, complete_events, read_events


def events_of(estimate: PairwiseEstimate, settings: dict[str, Any]) -> EventSet:
    """The lazy event set for the given `event_settings`."""
    landscape = Landscape.of(estimate, settings["at"])
    events = EventSet.drawn(landscape, settings, functools.partial(_doubts, estimate))
    # The fit has warned of its own.
    return events if estimate.is_replicate else replace(events, warned=set(estimate.doubts))


def stored_events(
    estimate: PairwiseEstimate, settings: dict[str, Any], target: Store, overwrite: bool
) -> EventSet:
    """Draw the event set into a new or unfinished store, and return it from there."""
    events = events_of(estimate, settings)
    header = {"dxtreme_result": STORMS, "settings": settings, "recipe": estimate.recipe.as_header()}
    with target.resuming(header, overwrite=overwrite) as store:
        complete_events(events, store)
    stored = read_events(target)
    announce(doubt for doubt in stored.doubts if doubt not in events.warned)
    return stored


def _doubts(estimate: PairwiseEstimate) -> list[Doubt]:
    return [] if estimate.is_replicate else [*estimate.doubts, *area_doubts(estimate)]
