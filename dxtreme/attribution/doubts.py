"""What to distrust in an attribution."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from dxtreme.doubts import Doubt, at_sites
from dxtreme.margins.estimate import MarginEstimate

# A covariate is far outside the record beyond this many times its range there.
_FAR = 1.25


def extrapolation_doubts(estimate: MarginEstimate, **climates: Mapping[str, Any]) -> list[Doubt]:
    """A doubt for each covariate of each named climate that lies far from all observed values."""
    doubts = []
    for climate, at in climates.items():
        for name in sorted(set(at) & set(estimate.table)):
            low, high = estimate.table[name].min(), estimate.table[name].max()
            if name in estimate.covariates and max(low - at[name], at[name] - high) > _FAR * (
                high - low
            ):
                finding = (
                    f"The {climate} climate has {name} = {at[name]:.4g}, but the record runs only "
                    f"from {low:.4g} to {high:.4g}. The result rests on carrying the fitted trend "
                    "far beyond the data, and its limits do not allow for that."
                )
                advice = "Check the covariate's units and baseline, or choose a nearer climate."
                doubts.append(Doubt("extrapolation", finding, advice))
    return doubts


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
