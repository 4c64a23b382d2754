"""What to distrust in an attribution."""

import xarray as xr

from dxtreme.doubts import Doubt, at_sites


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
