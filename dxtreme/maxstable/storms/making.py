"""From a fit to its event set, in memory or by way of a store."""

import functools
from dataclasses import replace
from typing import Any

from dxtreme.doubts import Doubt, announce
from dxtreme.io.store import Store
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.storms.checks import area_doubts, threshold_doubts
from dxtreme.maxstable.storms.event_set import EventSet, with_plain_seed
from dxtreme.maxstable.storms.landscape import Landscape
from dxtreme.maxstable.storms.stored import STORMS, complete_events, read_events


def events_of(estimate: PairwiseEstimate, settings: dict[str, Any]) -> EventSet:
    """The lazy event set for the given `event_settings`."""
    landscape = Landscape.of(estimate, settings["at"])
    events = EventSet.drawn(landscape, settings, list)
    if estimate.is_replicate:
        return events
    # These take no simulation, so they are raised at once. The fit has warned of its own.
    at_once = threshold_doubts(estimate, events)
    announce(at_once)
    known = [*estimate.doubts, *at_once]
    find_doubts = functools.partial(_doubts, estimate, known)
    return replace(events, find_doubts=find_doubts, warned=set(known))


def stored_events(
    estimate: PairwiseEstimate, settings: dict[str, Any], target: Store, overwrite: bool
) -> EventSet:
    """Draw the event set into a new or unfinished store, and return it from there."""
    earlier = with_plain_seed(settings)
    if not overwrite and _is_begun_with(target, earlier):
        settings = earlier
    events = events_of(estimate, settings)
    header = {"dxtreme_result": STORMS, "settings": settings, "recipe": estimate.recipe.as_header()}
    with target.resuming(header, overwrite=overwrite) as store:
        complete_events(events, store)
    stored = read_events(target)
    announce(doubt for doubt in stored.doubts if doubt not in events.warned)
    return stored


def _is_begun_with(target: Store, settings: dict[str, Any]) -> bool:
    return target.current().attrs("").get("settings") == settings


def _doubts(estimate: PairwiseEstimate, known: list[Doubt]) -> list[Doubt]:
    return [*known, *area_doubts(estimate)]
