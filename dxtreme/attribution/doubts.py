"""What to distrust in an attribution."""

import numpy as np
import xarray as xr

from dxtreme.attribution.observed import Observed, When
from dxtreme.data.time.blocks import group_labels
from dxtreme.doubts import Doubt, at_sites

# A heat wave or a wet spell may be named by any day within so many of its peak.
_SAME_EVENT_DAYS = 14


def event_flags(effects: xr.Dataset, sites: tuple) -> xr.Dataset:
    """The sites where the event cannot happen, as `event_doubts` takes them."""
    never = xr.ufuncs.isinf(effects["return_period"]) & effects["probability_ratio"].isnull()
    return never.any([dim for dim in never.dims if dim not in sites]).to_dataset(name="impossible")


def event_doubts(flags: xr.Dataset, share: float) -> list[Doubt]:
    """The doubt about an event beyond the end of the fitted distribution in both climates."""
    if not (flagged := flags["impossible"]).any():
        return []
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} the fit finds the event impossible in both "
        "climates, so it has no probability ratio."
    )
    advice = "Keep the event's year in the fit, or define the event by a period, as in period=100."
    return [Doubt("impossible_event", finding, advice, flagged)]


def neighbour_levels(event: Observed, neighbour: Observed, sites: tuple) -> xr.Dataset:
    """The event's level beside its neighbour's at each site, as `neighbour_doubts` takes them."""
    other = neighbour.level
    own = event.level
    # In a fit by season, only the season that spans the new year has a neighbour.
    for dim in set(own.dims) - set(sites):
        spanning = {dim: group_labels(neighbour.starts % 12 + 1, str(dim))[0]}
        own = own.sel(spanning, drop=True)
        other = other.sel(spanning, drop=True)
    return xr.Dataset({"own": own.variable, "other": other.variable})


def neighbour_doubts(
    levels: xr.Dataset, share: float, *, year: int, months: tuple[str, str], sign: float
) -> list[Doubt]:
    """A doubt if a bare year passed over a more extreme block that also reaches into it.

    `months` are those of the block that was taken, and of the other. Either is the more extreme at
    some sites of a map by chance, so the other must be so at most of them.
    """
    own = sign * levels["own"]
    other = sign * levels["other"]
    flagged = other > own.fillna(-np.inf)
    known = own.notnull() | other.notnull()
    if 2 * flagged.sum() <= known.sum():
        return []
    where = f"at {int(flagged.sum()):,} of {int(known.sum()):,} sites"
    if flagged.size == 1:
        where = f"with {levels['other'].item():.4g} against {levels['own'].item():.4g}"
    finding = (
        f"The year {year} was taken as the block of {months[0]}. The block of {months[1]} also "
        f"reaches into {year}, and is more extreme {where}."
    )
    advice = "To name the event beyond doubt, give its month or day as date=, in place of the year."
    return [Doubt("other_event", finding, advice)]


def day_doubts(when: When, day: str | None, window_days: float = 0.0) -> list[Doubt]:
    """A doubt if the extreme of the block fell far from the date by which the event was named."""
    if day is None or when.month is None:
        return []
    found = When.of(day)
    first = _day_count(when._replace(day=when.day or 1))
    last = _day_count(when._replace(day=when.day or 31))
    if first - _SAME_EVENT_DAYS <= _day_count(found) <= last + _SAME_EVENT_DAYS + window_days:
        return []
    finding = (
        f"The event was named by {when}, but the extreme of its block fell on {day}. The result "
        "is about that extreme."
    )
    advice = "For a lesser event of the same block, pass its value as level=."
    return [Doubt("other_event", finding, advice)]


def _day_count(when: When) -> float:
    """Days since the year 0, to within a few, in any calendar."""
    assert when.month and when.day
    return (12 * when.year + when.month) * 365.25 / 12 + when.day
