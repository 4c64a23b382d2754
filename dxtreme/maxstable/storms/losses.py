"""What storms cost: the loss of each, and curves of losses against return period."""

from collections.abc import Callable
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError
from dxtreme.maxstable.storms.drawing.batch import Batch
from dxtreme.maxstable.storms.event_set import YEAR, EventSet, yearly_rate
from dxtreme.maxstable.storms.landscape import SiteLaws, left_out_doubts
from dxtreme.parallel.scheduler import compute

#: From values on the scale of the data to the fraction of the exposure that is lost.
Damage = Callable[[np.ndarray], np.ndarray]
CURVES = {"largest_event": "loss from the year's largest event", "yearly_total": "loss in a year"}
#: A curve is read only at periods that the simulated years hold so many times.
_MIN_EXCEEDANCES = 2
# The exceedances that one task draws for independent sites.
_ENTRIES_AT_ONCE = 1_000_000
# Damage at the threshold is in doubt from this share of that at the 100-year level.
_MATTERS = 0.01


def storm_losses(events: EventSet, exposure: np.ndarray, damage: Damage) -> xr.DataArray:
    """The loss of each storm, along ``storm`` and with the coordinate ``year``."""
    shared = events.margins, events.log_threshold, dask.delayed(exposure), _as_value(damage)
    table = events.by_storm("Losses", _losses, *shared)
    return table.set_coords(YEAR)["loss"].assign_attrs(long_name="loss")


def checked_exposure(
    events: EventSet, exposure: Any, damage: Damage
) -> tuple[np.ndarray, list[Doubt]]:
    """The exposure at each site, and the doubts about its losses, which are also raised."""
    joined = events.landscape.joined("exposure", exposure)
    doubts = left_out_doubts("exposure", joined)
    doubts += _truncation_doubts(events, joined.at_sites, damage)
    announce(doubts)
    return joined.at_sites, doubts


def _truncation_doubts(events: EventSet, exposure: np.ndarray, damage: Damage) -> list[Doubt]:
    """A doubt if damage begins under the threshold, where storms have no values."""
    rare = max(np.log(events.rate / yearly_rate(100)), 1.0)
    lowest, high = _loss_everywhere(events, exposure, damage, np.array([0.0, rare]))
    if not lowest > _MATTERS * high:
        return []
    finding = (
        f"Values at the {events.settings['period']:g}-year level already do damage, "
        f"{lowest / max(high, lowest):.0%} as much as rare ones. Storms have no values under that "
        "level, so losses are too low."
    )
    advice = "Lower period= in fit.storms until the damage at that level is nil."
    return [Doubt("losses_truncated", finding, advice, advises=["storms.period"])]


def checked_periods(periods: Any, years: int) -> np.ndarray:
    """Check the return periods of the curves. By default they reach a fifth of the years."""
    longest = years / _MIN_EXCEEDANCES
    if periods is None:
        periods = [p for p in (2, 5, 10, 20, 50, 100, 200, 500, 1000) if p <= max(2, longest / 2.5)]
    periods = np.atleast_1d(np.asarray(periods, float))
    if periods.ndim > 1 or not len(periods) or not ((periods > 1) & (periods <= longest)).all():
        raise InputError(
            f"From {years:,} years, periods can be over 1 and up to {longest:,g}. Simulate at "
            "least ten times as many years as the longest period."
        )
    return periods


def fitted_curves(
    events: EventSet, exposure: np.ndarray, damage: Damage, periods: np.ndarray
) -> np.ndarray:
    """The `CURVES` along (curve, period)."""
    loss = storm_losses(events, exposure, damage)
    return _curves(_by_year(loss[YEAR].values, loss.values, events.years), periods)


def independent_curves(
    events: EventSet, exposure: np.ndarray, damage: Damage, periods: np.ndarray
) -> np.ndarray:
    """The loss curves if every exceedance at every site were an event of its own."""
    numbers = np.flatnonzero(exposure)
    step = max(1, int(_ENTRIES_AT_ONCE / (events.rate * len(numbers))))
    shared = events.margins, events.log_threshold, dask.delayed(exposure), _as_value(damage)
    tasks = [
        dask.delayed(_independent_years)(
            min(step, events.years - first), events.rate, (events.seed, first), *shared
        )
        for first in range(0, events.years, step)
    ]
    return _curves(np.concatenate(compute("Independent sites", *tasks), axis=1), periods)


def dependent_curves(
    events: EventSet, exposure: np.ndarray, damage: Damage, periods: np.ndarray
) -> np.ndarray:
    """The loss curves if every storm were equally rare at all sites.

    Such storms are cheap to draw, so many more years are simulated than the event set has.
    """
    rng, years = np.random.default_rng(events.seed), int(2000 * periods.max())
    excess = rng.exponential(size=rng.poisson(events.rate * years))
    grid = np.linspace(0, excess.max(initial=1), 200)
    loss = np.interp(excess, grid, _loss_everywhere(events, exposure, damage, grid))
    return _curves(_by_year(rng.integers(years, size=len(loss)), loss, years), periods)


def _as_value(damage: Damage) -> Any:
    return dask.delayed(damage, traverse=False)


def _fractions(damage: Damage, values: np.ndarray) -> np.ndarray:
    if not callable(damage):
        raise InputError("damage is a function from an array of values to the fractions lost.")
    fraction = np.asarray(damage(values), float)
    if fraction.shape not in (values.shape, ()) or not ((fraction >= 0) & (fraction <= 1)).all():
        raise InputError(
            "damage must give a fraction from 0 to 1 for each of an array of values, as "
            "lambda x: np.clip((x - 50) / 100, 0, 1) does."
        )
    return fraction


def _losses(
    batch: Batch, margins: SiteLaws, log_threshold: float, exposure: np.ndarray, damage: Damage
) -> dict[str, np.ndarray]:
    values = margins.values(log_threshold + batch.excess.astype(float), batch.site)
    return {"loss": batch.totals(exposure[batch.site] * _fractions(damage, values))}


def _loss_everywhere(
    events: EventSet, exposure: np.ndarray, damage: Damage, excesses: np.ndarray
) -> np.ndarray:
    """The loss if all sites have the same excess."""
    site, margins = np.flatnonzero(exposure), events.landscape.margins
    values = (margins.values(events.log_threshold + excess, site) for excess in excesses)
    return np.array([np.sum(exposure[site] * _fractions(damage, each)) for each in values])


def _independent_years(
    years: int,
    rate: float,
    seed: tuple[int, int],
    margins: SiteLaws,
    log_threshold: float,
    exposure: np.ndarray,
    damage: Damage,
) -> np.ndarray:
    rng, numbers = np.random.default_rng(seed), np.flatnonzero(exposure)
    site = rng.choice(numbers, rng.poisson(rate * years * len(numbers)))
    values = margins.values(log_threshold + rng.exponential(size=len(site)), site)
    loss = exposure[site] * _fractions(damage, values)
    return _by_year(rng.integers(years, size=len(site)), loss, years)


def _by_year(year: np.ndarray, loss: np.ndarray, years: int) -> np.ndarray:
    """Each year's largest loss and its total."""
    largest = np.zeros(years)
    np.maximum.at(largest, year, loss)
    return np.array([largest, np.bincount(year, loss, years)])


def _curves(by_year: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return np.quantile(by_year, 1 - 1 / periods, axis=1, method="median_unbiased").T
