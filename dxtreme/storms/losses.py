"""What storms cost: the loss of each, and curves of losses against return period."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dask
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_share
from dxtreme.inference.resampling.result import Bootstrap, replicates_of
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.parallel.scheduler import compute, delayed_call
from dxtreme.storms.event_set import YEAR, EventSet, Levels
from dxtreme.storms.margins import left_out_doubts
from dxtreme.storms.source import Batch, StormSettings, StormSource, yearly_rate
from dxtreme.storms.tables import by_storm

#: From values on the scale of the data to the fraction of the exposure that is lost.
Damage = Callable[[np.ndarray], np.ndarray]
#: The name and the title of each loss curve.
CURVES = {"largest_event": "loss from the year's largest event", "yearly_total": "loss in a year"}

_USUAL_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
# How many times the simulated years must hold a period: one that is asked for, and a default one.
_MIN_EXCEEDANCES = 2
_DEFAULT_EXCEEDANCES = 5
# The exceedances that one task draws for independent sites.
_ENTRIES_AT_ONCE = 1_000_000
# Damage at the threshold raises a doubt if it is over this share of that at the 100-year level.
_NEGLIGIBLE_DAMAGE = 0.01


class Portfolio(NamedTuple):
    """What is at risk at each site, and how it is damaged."""

    exposure: np.ndarray
    damage: Damage

    @property
    def exposed_sites(self) -> np.ndarray:
        """The numbers of the sites that have anything to lose."""
        return np.flatnonzero(self.exposure)

    def losses(self, values: np.ndarray, site: np.ndarray) -> np.ndarray:
        """The loss from each of these values, at the sites with these numbers."""
        if not callable(self.damage):
            raise InputError("damage is a function from an array of values to the fractions lost.")
        fraction = np.asarray(self.damage(values), float)
        is_fraction = ((fraction >= 0) & (fraction <= 1)).all()
        if fraction.shape not in (values.shape, ()) or not is_fraction:
            raise InputError(
                "damage must give a fraction from 0 to 1 for each of an array of values, as "
                "lambda x: np.clip((x - 50) / 100, 0, 1) does."
            )
        return self.exposure[site] * fraction


def storm_losses(events: EventSet, exposure: float | xr.DataArray, damage: Damage) -> xr.DataArray:
    """The result of `Storms.loss`."""
    portfolio, doubts = _checked_portfolio(events, exposure, damage)
    losses = _losses_by_storm(events, portfolio)
    return carrying(losses.assign_attrs(_units_of(exposure)), doubts)


def loss_curves(
    events: EventSet,
    exposure: float | xr.DataArray,
    damage: Damage,
    periods: ArrayLike | None,
    bootstrap: Bootstrap | None,
    confidence: float,
) -> xr.Dataset:
    """The result of `Storms.loss_curves`."""
    check_share("confidence", confidence)
    periods = checked_periods(periods, events.years)
    if bootstrap is not None:
        _check_same_fit(events.source, bootstrap)
    portfolio, doubts = _checked_portfolio(events, exposure, damage)
    by_dependence = {
        "fitted": _fitted_curves(events, portfolio, periods),
        "none": _independent_curves(events, portfolio, periods),
        "total": _dependent_curves(events, portfolio, periods),
    }
    curves = np.stack(list(by_dependence.values()), axis=-1)
    units = _units_of(exposure)
    table = xr.Dataset(coords={"period": ("period", periods, {"units": "year"})})
    for (name, title), values in zip(CURVES.items(), curves, strict=True):
        table[name] = ("period", "dependence"), values, {"long_name": title, **units}
    if bootstrap is not None:
        limits = _limits(events.source.settings, bootstrap, portfolio, periods, confidence)
        attrs = {"confidence": confidence, "method": "reflected bootstrap", **units}
        for name, values in zip(CURVES, limits, strict=True):
            table[f"{name}_limits"] = ("period", "bound"), values, attrs
        table = table.assign_coords(bound=["lower", "upper"])
    return carrying(table.assign_coords(dependence=list(by_dependence)), doubts)


def checked_periods(periods: ArrayLike | None, years: int) -> np.ndarray:
    """Check the return periods of the curves. By default they reach a fifth of the years."""
    if periods is None:
        longest_default = max(2, years / _DEFAULT_EXCEEDANCES)
        periods = [period for period in _USUAL_PERIODS if period <= longest_default]
    periods = np.atleast_1d(np.asarray(periods, float))
    longest = years / _MIN_EXCEEDANCES
    if periods.ndim > 1 or not len(periods) or not ((periods > 1) & (periods <= longest)).all():
        raise InputError(
            f"From {years:,} years, periods can be over 1 and up to {longest:,g}. Simulate at "
            "least ten times as many years as the longest period."
        )
    return periods


def _units_of(exposure: float | xr.DataArray) -> dict[str, str]:
    attrs = getattr(exposure, "attrs", {})
    return {"units": attrs["units"]} if "units" in attrs else {}


def _checked_portfolio(
    events: EventSet, exposure: float | xr.DataArray, damage: Damage
) -> tuple[Portfolio, list[Doubt]]:
    """The exposure at each site, and the doubts about its losses, which are also raised."""
    joined = events.margins.joined("exposure", exposure)
    portfolio = Portfolio(joined.at_sites, damage)
    doubts = [*left_out_doubts("exposure", joined), *_truncation_doubts(events, portfolio)]
    announce(doubts)
    return portfolio, doubts


def _truncation_doubts(events: EventSet, portfolio: Portfolio) -> list[Doubt]:
    """A doubt if damage begins under the threshold, where storms have no values."""
    rare_excess = max(np.log(events.source.rate / yearly_rate(100)), 1.0)
    at_threshold = _loss_everywhere(events.levels, portfolio, 0.0)
    when_rare = _loss_everywhere(events.levels, portfolio, rare_excess)
    if not at_threshold > _NEGLIGIBLE_DAMAGE * when_rare:
        return []
    finding = (
        f"Values at the {events.period:g}-year level already do damage, "
        f"{at_threshold / max(when_rare, at_threshold):.0%} as much as rare ones. Storms have no "
        "values under that level, so losses are too low."
    )
    advice = "Lower period= in fit.storms until the damage at that level is nil."
    return [Doubt("losses_truncated", finding, advice, advises=["storms.period"])]


def _losses_by_storm(events: EventSet, portfolio: Portfolio) -> xr.DataArray:
    shared = dask.delayed(portfolio, traverse=False)
    table = by_storm(events, "Losses", _batch_losses, events.shared_levels, shared)
    return table.set_coords(YEAR)["loss"].assign_attrs(long_name="loss")


def _losses_by_year(events: EventSet, portfolio: Portfolio) -> np.ndarray:
    """Each year's largest loss and its total, along (curve, year)."""
    events.warn()
    shared = events.shared_levels, dask.delayed(portfolio, traverse=False)
    tasks = []
    for run, batches in events.by_run().items():
        found = [dask.delayed(_batch_losses)(batch, *shared) for batch in batches]
        tasks.append(delayed_call(_run_losses, found, run.start, len(run)))
    return np.concatenate(compute("Losses", *tasks), axis=1)


def _run_losses(found: list[dict[str, np.ndarray]], first_year: int, n_years: int) -> np.ndarray:
    year = np.concatenate([own[YEAR] for own in found])
    loss = np.concatenate([own["loss"] for own in found])
    return _by_year(year - first_year, loss, n_years)


def _batch_losses(batch: Batch, levels: Levels, portfolio: Portfolio) -> dict[str, np.ndarray]:
    values = levels.values(batch.excess, batch.site)
    return {YEAR: batch.year, "loss": batch.totals(portfolio.losses(values, batch.site))}


def _loss_everywhere(levels: Levels, portfolio: Portfolio, excess: float) -> float:
    """The loss from a storm that has the same excess at all sites."""
    site = portfolio.exposed_sites
    return np.sum(portfolio.losses(levels.values(excess, site), site))


# The three functions below give the `CURVES` along (curve, period).


def _fitted_curves(events: EventSet, portfolio: Portfolio, periods: np.ndarray) -> np.ndarray:
    """The loss curves of the event set itself."""
    return _curves(_losses_by_year(events, portfolio), periods)


def _independent_curves(events: EventSet, portfolio: Portfolio, periods: np.ndarray) -> np.ndarray:
    """The loss curves if every exceedance at every site were an event of its own."""
    rate = events.source.rate
    seed = events.source.settings.random_seed
    years_per_task = max(1, int(_ENTRIES_AT_ONCE / (rate * len(portfolio.exposed_sites))))
    shared = dask.delayed(portfolio, traverse=False)
    draw = dask.delayed(_independent_years)
    tasks = []
    for first in range(0, events.years, years_per_task):
        years = min(years_per_task, events.years - first)
        tasks.append(draw(years, rate, (seed, first), events.shared_levels, shared))
    by_year = np.concatenate(compute("Independent sites", *tasks), axis=1)
    return _curves(by_year, periods)


def _dependent_curves(events: EventSet, portfolio: Portfolio, periods: np.ndarray) -> np.ndarray:
    """The loss curves if every storm were equally rare at all sites.

    Such storms are cheap to draw, so many more years are simulated than the event set has.
    """
    rng = np.random.default_rng(events.source.settings.random_seed)
    years = int(2000 * periods.max())
    n_storms = rng.poisson(events.source.rate * years)
    excess = rng.exponential(size=n_storms)
    # The loss depends on the excess alone, so it is interpolated from a table.
    grid = np.linspace(0, excess.max(initial=1), 200)
    table = [_loss_everywhere(events.levels, portfolio, each) for each in grid]
    loss = np.interp(excess, grid, table)
    year = rng.integers(years, size=n_storms)
    return _curves(_by_year(year, loss, years), periods)


def _independent_years(
    years: int, rate: float, seed: tuple[int, int], levels: Levels, portfolio: Portfolio
) -> np.ndarray:
    rng = np.random.default_rng(seed)
    exposed = portfolio.exposed_sites
    n_events = rng.poisson(rate * years * len(exposed))
    site = rng.choice(exposed, n_events)
    values = levels.values(rng.exponential(size=n_events), site)
    year = rng.integers(years, size=n_events)
    return _by_year(year, portfolio.losses(values, site), years)


def _by_year(year: np.ndarray, loss: np.ndarray, years: int) -> np.ndarray:
    """Each year's largest loss and its total, along (curve, year)."""
    largest = np.zeros(years)
    np.maximum.at(largest, year, loss)
    total = np.bincount(year, loss, years)
    return np.array([largest, total])


def _curves(by_year: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return np.quantile(by_year, 1 - 1 / periods, axis=1, method="median_unbiased").T


def _check_same_fit(source: StormSource, bootstrap: Bootstrap) -> None:
    """Refuse a bootstrap whose fit would not give these very storms."""
    estimate = replicates_of(bootstrap).estimate if isinstance(bootstrap, Bootstrap) else None
    if estimate is not None and estimate.family.storm_source is not None:
        theirs = estimate.family.storm_source(estimate, source.settings)
        same_margins = theirs.margins.has_same_laws(source.margins)
        if same_margins and theirs.description == source.description:
            return
    raise InputError("bootstrap must be that of the fit from which these storms were drawn.")


def _limits(
    settings: StormSettings,
    bootstrap: Bootstrap,
    portfolio: Portfolio,
    periods: np.ndarray,
    confidence: float,
) -> np.ndarray:
    """Bootstrap limits of the loss curves, along (curve, period, bound).

    Each replicate draws its storms with a seed of its own, so the error of the simulation is
    included. A large loss rests on the tails of the margins, so the limits are reflected like those
    of return levels.
    """
    rng = np.random.default_rng(settings.random_seed)
    seeds = iter(rng.integers(2**62, size=10**5).tolist())

    def curves(fit: Fit) -> xr.DataArray:
        estimate = estimate_of(fit)
        source = estimate.family.storm_source(estimate, replace(settings, seed=next(seeds)))
        found = _fitted_curves(EventSet.of(source), portfolio, periods)
        return xr.DataArray(found, dims=("curve", "period"))

    return np.asarray(bootstrap.intervals(confidence, statistic=curves, method="reflected"))
