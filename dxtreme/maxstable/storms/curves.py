"""Loss curves side by side, with limits from the bootstrap of the fit."""

from typing import Any

import numpy as np
import xarray as xr

from dxtreme.doubts import carrying
from dxtreme.errors import InputError, check_share
from dxtreme.inference.resampling.result import Bootstrap, replicates_of
from dxtreme.inference.results import estimate_of
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.storms import losses
from dxtreme.maxstable.storms.event_set import EventSet
from dxtreme.maxstable.storms.landscape import Landscape
from dxtreme.maxstable.storms.making import events_of

_DEPENDENCE = {
    "fitted": losses.fitted_curves,
    "none": losses.independent_curves,
    "total": losses.dependent_curves,
}


def loss_table(
    events: EventSet,
    exposure: Any,
    damage: losses.Damage,
    periods: Any,
    boot: Bootstrap | None,
    confidence: float,
) -> xr.Dataset:
    """The result of `Storms.loss_curves`."""
    check_share("confidence", confidence)
    units = {k: v for k, v in getattr(exposure, "attrs", {}).items() if k == "units"}
    periods = losses.checked_periods(periods, events.years)
    if boot is not None:
        _check_same_fit(events, boot)
    at_sites, doubts = losses.checked_exposure(events, exposure, damage)
    inputs = at_sites, damage
    curves = np.stack([each(events, *inputs, periods) for each in _DEPENDENCE.values()], axis=-1)
    table = xr.Dataset(coords={"period": ("period", periods, {"units": "year"})})
    for (name, title), values in zip(losses.CURVES.items(), curves, strict=True):
        table[name] = ("period", "dependence"), values, {"long_name": title, **units}
    if boot is not None:
        limits = _limits(events, boot, inputs, periods, confidence)
        attrs = {"confidence": confidence, "method": "reflected bootstrap", **units}
        for name, values in zip(losses.CURVES, limits, strict=True):
            table[f"{name}_limits"] = ("period", "bound"), values, attrs
        table = table.assign_coords(bound=["lower", "upper"])
    return carrying(table.assign_coords(dependence=list(_DEPENDENCE)), doubts)


def _check_same_fit(events: EventSet, boot: Any) -> None:
    estimate = replicates_of(boot).estimate if isinstance(boot, Bootstrap) else None
    if isinstance(estimate, PairwiseEstimate):
        theirs, ours = Landscape.of(estimate, events.settings["at"]), events.landscape
        same = theirs.settings["parameters"] == ours.settings["parameters"]
        if same and np.array_equal(theirs.margins[0], ours.margins[0], equal_nan=True):
            return
    raise InputError("bootstrap must be that of the fit from which these storms were drawn.")


def _limits(
    events: EventSet,
    boot: Bootstrap,
    inputs: tuple[np.ndarray, losses.Damage],
    periods: np.ndarray,
    confidence: float,
) -> np.ndarray:
    """Bootstrap limits of the loss curves.

    Each replicate draws its storms with a seed of its own, so the error of the simulation is
    included. A large loss rests on the tails of the margins, so the limits are reflected like those
    of return levels.
    """
    seeds = iter(np.random.default_rng(events.seed).integers(2**62, size=10**5).tolist())

    def curves(fit: Any) -> xr.DataArray:
        own = events_of(estimate_of(fit), events.settings | {"seed": next(seeds)})
        return xr.DataArray(losses.fitted_curves(own, *inputs, periods), dims=("curve", "period"))

    return boot.intervals(confidence, statistic=curves, method="reflected").values
