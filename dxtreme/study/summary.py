"""The text that the command prints at the end of a study."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from dxtreme.data.time.blocks import month_label
from dxtreme.io.paths import public
from dxtreme.io.store import Store
from dxtreme.margins.pooling.fit import PooledFit
from dxtreme.margins.return_levels import SEASONAL
from dxtreme.margins.site_status import tally
from dxtreme.maxstable.diagnostics.stability_result import MaxStabilityTest
from dxtreme.study.analyses.daily_stages import SPELLS
from dxtreme.study.analyses.stages import COMPARISON
from dxtreme.study.analyses.tables import CONFIDENCE, JOINT_LEVELS, LEVELS, VALIDATION
from dxtreme.study.collecting import doubts_among
from dxtreme.study.reading.daily_inputs import DailyInputs
from dxtreme.study.run import Outcome
from dxtreme.study.spelling import with_spelling

_PERIODS, _BOUNDS = [10, 100], ("lower", "upper")


def summarise(outcomes: list[Outcome]) -> str:
    """Estimates with intervals. The doubts are only counted, since they follow as warnings."""
    place = f"Results are in {public(outcomes[0].inputs.study.output.path)}"
    if count := sum(len(outcome.doubts) for outcome in outcomes):
        place += f", with {count} doubt{'s' * (count > 1)}: see the warning{'s' * (count > 1)}."
    return "\n\n".join([*map(describe, outcomes), place])


def describe(outcome: Outcome) -> str:
    """The findings for one variable."""
    inputs = outcome.inputs
    if isinstance(inputs, DailyInputs):
        return _describe_daily(outcome)
    blocks, sites = inputs.blocks, inputs.maxima.size // len(inputs.blocks)
    extreme = "minima" if inputs.study.maxima.minima else "maxima"
    span = f"{month_label(blocks.start[0])} to {month_label(blocks.start[-1] + blocks.length - 1)}"
    places = f"{sites:,} site{'s' * (sites > 1)}"
    lines = [f"{inputs.maxima.name}: {len(blocks)} {extreme} at {places}, {span}"]
    lines += [f"Incomplete blocks without a maximum: {inputs.dropped_blocks}"] * bool(
        inputs.dropped_blocks
    )
    lines += [f"No dependence is fitted, since {inputs.obstacle}."] * bool(inputs.obstacle)
    lines += ["", *(_site_lines(outcome) if sites == 1 else _margin_lines(outcome.margins))]
    lines += _test_lines(outcome)
    return "\n".join(
        lines + (_dependence_lines(outcome) if inputs.models else _bootstrap_lines(outcome))
    )


def _dependence_lines(outcome: Outcome) -> list[str]:
    fit = outcome.fit
    if boot := outcome.bootstrap:
        source = (
            f"basic bootstrap intervals from {boot.replicates.sizes['replicate']} replicates "
            f"with margins refitted, {boot.failed} failed."
        )
        source += f" Criterion {boot.clic:.2f}" if np.isfinite(boot.clic) else ""
    else:
        source = f"normal intervals. {fit._stderr_note()}"
    return [
        *_comparison_lines(outcome.store),
        "",
        fit._summary()[0],
        as_text(dependence_table(outcome)),
        f"Log-likelihood {fit.loglik:.2f}, CLIC {fit.clic:.2f}",
        f"{CONFIDENCE:.0%} {source}",
        *_validation_lines(outcome.store),
        *_risk_lines(outcome.store),
    ]


def _site_lines(outcome: Outcome) -> list[str]:
    """The margins of a single site, and its return levels with their limits."""
    margins = outcome.margins
    if set(margins.status.dims) & {"month", "season"}:
        return _margin_lines(margins)
    columns = {"estimate": margins.params, "stderr": margins.stderr}
    if outcome.bootstrap:
        limits = outcome.bootstrap.intervals(CONFIDENCE)
        columns |= {bound: limits.sel(bound=bound) for bound in _BOUNDS}
    alone = dict.fromkeys(margins.status.dims, 0)
    table = margins._parameters.tabulate({k: v.isel(alone).compute() for k, v in columns.items()})
    levels = level_table(stored := outcome.store.read(LEVELS))
    kind = f", with {CONFIDENCE:.0%} profile-likelihood limits" * ("lower" in levels)
    title = f"{margins._title} margins: {tally(margins.status)}"
    at = "".join(f", {k} {float(stored[k]):g}" for k in margins._covariates if not stored[k].ndim)
    return [
        title,
        as_text(table),
        "",
        f"Return levels{at}{kind}. Periods are in years.",
        as_text(levels),
    ]


def level_table(levels: xr.Dataset) -> pd.DataFrame:
    """The stored return levels of a single site, with one row for each period and case."""
    (estimate,) = (values for name, values in levels.items() if name != "limits")
    columns = {"level": estimate}
    if "limits" in levels:
        columns |= {bound: levels["limits"].sel(bound=bound, drop=True) for bound in _BOUNDS}
    table = xr.Dataset(columns).squeeze(
        [k for k, n in estimate.sizes.items() if n == 1 and k != "period"], drop=True
    )
    return table.reset_coords(drop=True).to_dataframe()


def _bootstrap_lines(outcome: Outcome) -> list[str]:
    return ["", outcome.bootstrap._summary()[0]] if outcome.bootstrap else []


def _without_doubts(result: Any) -> list[str]:
    title, table, notes = result._summary()
    return [title, *([] if table is None else [as_text(table)]), *notes]


def _describe_daily(outcome: Outcome) -> str:
    title, *rest = _without_doubts(outcome.fit)
    lines = [f"{outcome.inputs.series.name}: {title}", *rest, *_comparison_lines(outcome.store)]
    if outcome.bootstrap:
        lines += ["", *_without_doubts(outcome.bootstrap)]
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
        return _without_doubts(margins)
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
    masked = settings.mask and not outcome.inputs.study.margins_alone
    return ["", title, *notes, *["What is rejected is kept out of the fit."] * masked]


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


def warning_lines(
    warned: list[Warning], outcomes: list[Outcome] | None, tables: Collection[str]
) -> list[str]:
    """A line for each doubt, which ends in its code, and for each other warning.

    The doubts are those that the output holds. Without outcomes, as after an error, they are
    those that were announced on the way.
    """
    doubts = [("", doubt) for doubt in doubts_among(warned)]
    if outcomes is not None:
        names = [f"{o.inputs.series.name}: " * (len(outcomes) > 1) for o in outcomes]
        doubts = [(name, d) for name, o in zip(names, outcomes, strict=True) for d in o.doubts]
    lines = [f"{name}{with_spelling(str(d), tables)} [{d.code}]" for name, d in doubts]
    others = dict.fromkeys(str(each) for each in warned if not doubts_among([each]))
    told = {str(doubt) for _, doubt in doubts}
    lines += [with_spelling(text, tables) for text in others if text not in told]
    return [f"warning: {line}" for line in lines]
