"""What storms cost: the loss of each, and curves of losses against return period."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import sparse

from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_share
from dxtreme.inference.resampling.result import Bootstrap, replicates_of
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.parallel.scheduler import compute, delayed_call
from dxtreme.storms.event_set import YEAR, EventSet, Levels
from dxtreme.storms.portfolio import Portfolio, Terms
from dxtreme.storms.source import Batch, StormSettings, StormSource, yearly_rate
from dxtreme.storms.tables import STORM, by_storm

#: The name and the title of each loss curve.
CURVES = {"largest_event": "loss from the year's largest event", "yearly_total": "loss in a year"}
AVERAGE = "average_annual_loss"

_TITLES = {
    **CURVES,
    **{
        f"{name}_tail_mean": f"mean {title}, in years beyond the period"
        for name, title in CURVES.items()
    },
    AVERAGE: "average annual loss",
}
_REGION = "_region"
_USUAL_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
# How many times the simulated years must hold a period: one that is asked for, and a default one.
_MIN_EXCEEDANCES = 2
_DEFAULT_EXCEEDANCES = 5
# The exceedances that one task draws for independent sites.
_ENTRIES_AT_ONCE = 1_000_000
# Damage at the threshold raises a doubt if it is over this share of that at the 100-year level.
_NEGLIGIBLE_DAMAGE = 0.01


def storm_losses(events: EventSet, terms: Terms) -> xr.DataArray:
    """The result of `Storms.loss`."""
    portfolio, doubts = _checked_portfolio(events, terms)
    shared = dask.delayed(portfolio, traverse=False)
    table = by_storm(events, "Losses", _loss_columns, events.shared_levels, shared).set_coords(YEAR)
    columns = [table[str(k)] for k in range(portfolio.n_regions)]
    losses = xr.concat(columns, _REGION, coords="minimal", compat="override").transpose(STORM, ...)
    losses = losses.rename("loss").assign_attrs(long_name="loss", **_units_of(terms))
    return carrying(_by_region(losses, portfolio), doubts)


def year_losses(events: EventSet, terms: Terms) -> xr.Dataset:
    """The result of `Storms.year_losses`."""
    portfolio, doubts = _checked_portfolio(events, terms)
    table = xr.Dataset(coords={YEAR: np.arange(events.years)})
    for (name, title), values in zip(
        CURVES.items(), _losses_by_year(events, portfolio), strict=True
    ):
        table[name] = (YEAR, _REGION), values, {"long_name": title, **_units_of(terms)}
    return carrying(_by_region(table, portfolio), doubts)


def loss_curves(
    events: EventSet,
    terms: Terms,
    periods: ArrayLike | None,
    bootstrap: Bootstrap | None,
    confidence: float,
) -> xr.Dataset:
    """The result of `Storms.loss_curves`."""
    check_share("confidence", confidence)
    periods = checked_periods(periods, events.years)
    if bootstrap is not None:
        _check_same_fit(events.source, bootstrap)
    portfolio, doubts = _checked_portfolio(events, terms)
    by_dependence = {
        "fitted": _losses_by_year(events, portfolio),
        "none": _if_independent(events, portfolio),
        "total": _if_dependent(events, portfolio, int(2000 * periods.max())),
    }
    measures = [_measures(by_year, periods) for by_year in by_dependence.values()]
    table = xr.concat(measures, xr.Variable("dependence", list(by_dependence)), data_vars="all")
    table = table.transpose("period", "dependence", ...)
    for name, title in _TITLES.items():
        table[name].attrs = {"long_name": title, **_units_of(terms)}
    if bootstrap is not None:
        limits = _limits(events.source.settings, bootstrap, portfolio, periods, confidence)
        attrs = {"confidence": confidence, "method": "reflected bootstrap", **_units_of(terms)}
        for name in _TITLES:
            table[f"{name}_limits"] = limits[name].dims, limits[name].values.clip(0), attrs
        table = table.assign_coords(bound=["lower", "upper"])
    table = table.assign_coords(period=("period", periods, {"units": "year"}))
    return carrying(_by_region(table, portfolio), doubts)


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


def _units_of(terms: Terms) -> dict[str, str]:
    attrs = getattr(terms.exposure, "attrs", {})
    return {"units": attrs["units"]} if "units" in attrs else {}


def _by_region(result: Any, portfolio: Portfolio) -> Any:
    """Label the dimension of the regions, or drop it if none were asked for."""
    if portfolio.regions is None:
        return result.squeeze(_REGION)
    name = portfolio.regions.name
    if name in (*result.dims, *result.coords):
        raise InputError(f"The regions cannot be called '{name}'. Rename by.")
    return result.rename({_REGION: name}).assign_coords({name: portfolio.regions.to_numpy()})


def _checked_portfolio(events: EventSet, terms: Terms) -> tuple[Portfolio, list[Doubt]]:
    """The risks, and the doubts about their losses, which are also raised."""
    portfolio, doubts = Portfolio.of(events.margins, terms)
    doubts += _truncation_doubts(events, portfolio)
    announce(doubts)
    events.warn(of_single_storms=True)
    return portfolio, doubts


def _truncation_doubts(events: EventSet, portfolio: Portfolio) -> list[Doubt]:
    """A doubt if damage begins under the threshold, where storms have no values."""
    rare_excess = max(np.log(events.source.rate / yearly_rate(100)), 1.0)
    at_threshold = _loss_everywhere(events, portfolio, 0.0).sum()
    when_rare = _loss_everywhere(events, portfolio, rare_excess).sum()
    if not at_threshold > _NEGLIGIBLE_DAMAGE * when_rare:
        return []
    finding = (
        f"Values at the {events.period:g}-year level already do damage, "
        f"{at_threshold / max(when_rare, at_threshold):.0%} as much as rare ones. Storms have no "
        "values under that level, so losses are too low."
    )
    advice = "Lower period= in fit.storms until the damage at that level is nil."
    return [Doubt("losses_truncated", finding, advice, advises=["storms.period"])]


def _batch_losses(batch: Batch, levels: Levels, portfolio: Portfolio) -> sparse.coo_array:
    values = levels.values(batch.excess, batch.site)
    return portfolio.losses(batch.storm_of_entry, batch.site, values, len(batch.year))


def _loss_columns(batch: Batch, levels: Levels, portfolio: Portfolio) -> dict[str, np.ndarray]:
    by_region = _batch_losses(batch, levels, portfolio).T.toarray()
    return {YEAR: batch.year, **{str(k): losses for k, losses in enumerate(by_region)}}


def _loss_everywhere(events: EventSet, portfolio: Portfolio, excess: float) -> np.ndarray:
    """The loss in each region from a storm that has the same excess at all sites."""
    site = portfolio.exposed_sites(events.margins.has_model)
    values = events.levels.values(excess, site)
    return portfolio.losses(np.zeros_like(site), site, values, 1).toarray()[0]


# The three functions below give the `CURVES` of every year, along (curve, year, region).


def _losses_by_year(events: EventSet, portfolio: Portfolio) -> np.ndarray:
    """Those of the event set itself."""
    events.warn()
    shared = events.shared_levels, dask.delayed(portfolio, traverse=False)
    of_batch = dask.delayed(_years_of_batch)
    tasks = []
    for run, batches in events.by_run().items():
        found = [of_batch(batch, *shared, run.start, len(run)) for batch in batches]
        tasks.append(delayed_call(_of_all_tiles, found))
    return np.concatenate(compute("Losses", *tasks), axis=1)


def _if_independent(events: EventSet, portfolio: Portfolio) -> np.ndarray:
    """Those if every exceedance at every site were an event of its own."""
    rate = events.source.rate
    seed = events.source.settings.random_seed
    exposed = portfolio.exposed_sites(events.margins.has_model)
    years_per_task = max(1, int(_ENTRIES_AT_ONCE / (rate * max(len(exposed), 1))))
    shared = events.shared_levels, dask.delayed(portfolio, traverse=False), dask.delayed(exposed)
    draw = dask.delayed(_independent_years)
    tasks = []
    for first in range(0, events.years, years_per_task):
        years = min(years_per_task, events.years - first)
        tasks.append(draw(years, rate, (seed, first), *shared))
    return np.concatenate(compute("Independent sites", *tasks), axis=1)


def _if_dependent(events: EventSet, portfolio: Portfolio, years: int) -> np.ndarray:
    """Those if every storm were equally rare at all sites.

    Such storms are cheap to draw, so many more years are simulated than the event set has.
    """
    years = max(years // portfolio.n_regions, years // 20)
    rng = np.random.default_rng(events.source.settings.random_seed)
    n_storms = rng.poisson(events.source.rate * years)
    excess = rng.exponential(size=n_storms)
    # The loss depends on the excess alone, so it is interpolated from a table.
    grid = np.linspace(0, excess.max(initial=1), 200)
    table = np.array([_loss_everywhere(events, portfolio, each) for each in grid])
    losses = np.column_stack([np.interp(excess, grid, column) for column in table.T])
    return _by_year(rng.integers(years, size=n_storms), sparse.coo_array(losses), years)


def _years_of_batch(
    batch: Batch, levels: Levels, portfolio: Portfolio, first_year: int, n_years: int
) -> np.ndarray:
    return _by_year(batch.year - first_year, _batch_losses(batch, levels, portfolio), n_years)


def _of_all_tiles(found: list[np.ndarray]) -> np.ndarray:
    largest, total = np.stack(found, axis=1)
    return np.array([largest.max(axis=0), total.sum(axis=0)])


def _independent_years(
    years: int,
    rate: float,
    seed: tuple[int, int],
    levels: Levels,
    portfolio: Portfolio,
    exposed: np.ndarray,
) -> np.ndarray:
    rng = np.random.default_rng(seed)
    n_events = rng.poisson(rate * years * len(exposed))
    site = rng.choice(exposed, n_events)
    values = levels.values(rng.exponential(size=n_events), site)
    year = rng.integers(years, size=n_events)
    return _by_year(year, portfolio.losses(np.arange(n_events), site, values, n_events), years)


def _by_year(year: np.ndarray, losses: sparse.coo_array, years: int) -> np.ndarray:
    """From the year of each storm, and its losses in each region."""
    largest, total = found = np.zeros((2, years, losses.shape[1]))
    np.maximum.at(largest, (year[losses.row], losses.col), losses.data)
    np.add.at(total, (year[losses.row], losses.col), losses.data)
    return found


def loss_quantiles(by_year: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The losses that one year in so many exceeds. The periods take the place of the first axis."""
    return np.quantile(by_year, 1 - 1 / periods, axis=0, method="median_unbiased")


def _tail_means(by_year: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The mean of the worst share 1 / period of the years, which is the tail value at risk."""
    worst_first = np.sort(by_year, axis=0)[::-1]
    n_worst = len(by_year) / periods
    whole = n_worst.astype(int)
    sums = (
        np.cumsum(worst_first, axis=0)[whole - 1] + (n_worst - whole)[:, None] * worst_first[whole]
    )
    return sums / n_worst[:, None]


def _measures(by_year: np.ndarray, periods: np.ndarray) -> xr.Dataset:
    table = xr.Dataset()
    for name, losses in zip(CURVES, by_year, strict=True):
        table[name] = ("period", _REGION), loss_quantiles(losses, periods)
    for name, losses in zip(CURVES, by_year, strict=True):
        table[f"{name}_tail_mean"] = ("period", _REGION), _tail_means(losses, periods)
    _, total = by_year
    return table.assign({AVERAGE: (_REGION, total.mean(axis=0))})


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
) -> xr.Dataset:
    """Bootstrap limits of the `_measures`, along a further dimension ``bound``.

    Each replicate draws its storms with a seed of its own, so the error of the simulation is
    included. A large loss rests on the tails of the margins, so the limits are reflected like those
    of return levels.
    """
    rng = np.random.default_rng(settings.random_seed)
    seeds = iter(rng.integers(2**62, size=10**5).tolist())

    def measures(fit: Fit) -> xr.Dataset:
        estimate = estimate_of(fit)
        source = estimate.family.storm_source(estimate, replace(settings, seed=next(seeds)))
        return _measures(_losses_by_year(EventSet.of(source), portfolio), periods)

    limits = bootstrap.intervals(confidence, statistic=measures, method="reflected")
    assert isinstance(limits, xr.Dataset)
    return limits
