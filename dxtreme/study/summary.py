"""The text that the command prints at the end of a study."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from dxtreme.data.blocks import month_label
from dxtreme.data.locations import public
from dxtreme.data.store import Store
from dxtreme.margins.pooled import PooledFit
from dxtreme.margins.return_levels import SEASONAL
from dxtreme.margins.site_status import tally
from dxtreme.maxstable.stability_result import MaxStabilityTest
from dxtreme.study.daily_inputs import DailyInputs
from dxtreme.study.daily_stages import SPELLS
from dxtreme.study.run import Outcome
from dxtreme.study.stages import COMPARISON
from dxtreme.study.tables import CONFIDENCE, JOINT_LEVELS, VALIDATION

_PERIODS, _BOUNDS = [10, 100], ("lower", "upper")


def summarise(outcomes: list[Outcome]) -> str:
    """Estimates with intervals, and what to distrust."""
    place = f"Results are in {public(outcomes[0].inputs.study.output.path)}"
    return "\n\n".join([*map(describe, outcomes), place])


def describe(outcome: Outcome) -> str:
    """The findings for one variable."""
    inputs, fit = outcome.inputs, outcome.fit
    if isinstance(inputs, DailyInputs):
        return _describe_daily(outcome)
    blocks, sites = inputs.request.blocks, len(inputs.request.sites)
    extreme = "minima" if inputs.study.maxima.minima else "maxima"
    span = f"{month_label(blocks.start[0])} to {month_label(blocks.start[-1] + blocks.length - 1)}"
    notes = [f"Log-likelihood {fit.loglik:.2f}, CLIC {fit.clic:.2f}", *map(str, fit._own_doubts)]
    if boot := outcome.bootstrap:
        notes.append(
            f"{CONFIDENCE:.0%} basic bootstrap intervals from {boot.replicates.sizes['replicate']} "
            f"replicates with margins refitted, {boot.failed} failed. Criterion {boot.clic:.2f}"
        )
    else:
        notes.append(f"{CONFIDENCE:.0%} normal intervals. {fit._stderr_note()}")
    lines = [
        f"{inputs.maxima.name}: {len(blocks)} {extreme} at {sites:,} sites, {span}",
        "",
        *_margin_lines(outcome.margins),
        *_test_lines(outcome),
        *_comparison_lines(outcome.store),
        "",
        fit._summary()[0],
        as_text(dependence_table(outcome)),
        *notes,
        *_validation_lines(outcome.store),
        *_risk_lines(outcome.store),
    ]
    return "\n".join(lines)


def _describe_daily(outcome: Outcome) -> str:
    lines = [f"{outcome.inputs.series.name}: {outcome.fit!r}", *_comparison_lines(outcome.store)]
    if outcome.bootstrap:
        lines += ["", repr(outcome.bootstrap)]
    if outcome.store.has(SPELLS):
        lines += ["", *_spell_lines(outcome.store.read(SPELLS), outcome.fit)]
    return "\n".join(lines)


def _spell_lines(spells: xr.Dataset, fit: Any) -> list[str]:
    """The table of long spells; of a map, its median."""
    table, sites = spell_table(spells, fit)
    return [f"Spells{', medians over the sites' * sites}. Periods are in years.", as_text(table)]


def spell_table(spells: xr.Dataset, fit: Any) -> tuple[pd.DataFrame, bool]:
    """One row for each case, and whether its entries are medians over sites."""
    sites = fit._dataset["status"].dims
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # If no site has a fit.
        spells = spells.compute().median(sites) if sites else spells
    columns = {str(name): values for name, values in spells.items() if "bound" not in values.dims}
    for name in set(spells) - set(columns):
        columns |= {f"{name}".replace("limits", b): spells[name].sel(bound=b) for b in _BOUNDS}
    table = xr.Dataset({k: columns[k].reset_coords(drop=True) for k in sorted(columns)})
    return table.to_dataframe(), bool(sites)


def as_text(table: pd.DataFrame) -> str:
    """A table to five significant digits."""
    return table.to_string(float_format="{:.5g}".format, col_space=9)


def dependence_table(outcome: Outcome) -> pd.DataFrame:
    """Each coefficient with its interval."""
    fit = outcome.fit
    limits = outcome.bootstrap.intervals(CONFIDENCE) if outcome.bootstrap else _wald(outcome)
    columns = {"estimate": fit.params, "lower": limits.isel(bound=0), "upper": limits.isel(bound=1)}
    return fit._parameters.tabulate(columns)


def _wald(outcome: Outcome) -> xr.Dataset:
    fit, limits = outcome.fit, {}
    sides = xr.DataArray(ndtri(0.5 + CONFIDENCE / 2) * np.array([-1, 1]), dims="bound")
    for p in fit._parameters.free:
        estimate, spread = fit.params[p.variable], sides * fit.stderr[p.variable]
        if p.design:
            limits[p.variable] = estimate + spread
        else:
            slope = p.domain.slopes(estimate)[0]
            limits[p.variable] = p.domain.inverse(p.domain.link(estimate) + spread / slope)
    return xr.Dataset(limits, {"bound": ["lower", "upper"]})


def _margin_lines(margins: Any) -> list[str]:
    if isinstance(margins, PooledFit):
        return [repr(margins)]
    table = margins._spread()
    # A trend is read at the last block.
    last = margins._parameters.table.iloc[-1]
    at = {name: last[name] for name in margins._parameters.variables if name not in SEASONAL}
    levels = margins.return_level(_PERIODS, at, annual=True)
    when = "".join(f", {name} {value:g}" for name, value in at.items())
    for period in _PERIODS:
        values = levels.sel(period=period).values
        found = values[np.isfinite(values)]
        quantiles = np.quantile(found, [0.05, 0.5, 0.95]) if len(found) else np.nan
        table.loc[f"{period}-year level{when}"] = quantiles
    return [f"{margins._title} margins: {tally(margins.status)}", as_text(table)]


def _test_lines(outcome: Outcome) -> list[str]:
    if (settings := outcome.inputs.study.test) is None:
        return []
    title, _, notes = MaxStabilityTest._load(outcome.store)._summary(settings.level)
    return ["", title, *notes, *["What is rejected is kept out of the fit."] * settings.mask]


def _comparison_lines(store: Store) -> list[str]:
    if not store.has(COMPARISON):
        return []
    table = store.read(COMPARISON).to_dataframe()
    order = ["n_params", "loglik", "clic", "deviance", "bootstrap_clic", "failed", "difference"]
    text = table[[k for k in order if k in table]].to_string(float_format="{:,.0f}".format)
    return ["", f"Candidates, best first. What follows is about {table.index[0]}.", text]


def _validation_lines(store: Store) -> list[str]:
    if not store.has(VALIDATION):
        return []
    text = validation_table(store.read(VALIDATION)).to_string(float_format="{:.3f}".format)
    return ["", "Extremal coefficients on the rejected data, which the fit has not seen", text]


def validation_table(validation: xr.Dataset) -> pd.DataFrame:
    """One row for each distance and class that has pairs."""
    shown = validation[["empirical", "fitted", "n_pairs"]].reset_coords(drop=True)
    return shown.to_dataframe().dropna()


def _risk_lines(store: Store) -> list[str]:
    if not store.has(JOINT_LEVELS):
        return []
    return ["", "Joint return levels", as_text(joint_level_table(store.read(JOINT_LEVELS)))]


def joint_level_table(levels: xr.Dataset) -> pd.DataFrame:
    """One row for each set of sites and period, with the limits beside the estimate."""
    return levels["joint_return_level"].to_series().unstack("statistic")
