"""The text that the command prints at the end of a study."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from dxtreme.data.blocks import month_label
from dxtreme.data.locations import public
from dxtreme.margins.gev_result import GevFit
from dxtreme.margins.return_levels import SEASONAL
from dxtreme.margins.site_status import tally
from dxtreme.maxstable.result import SANDWICH_CAVEAT
from dxtreme.study.run import Outcome

CONFIDENCE = 0.9
_PERIODS = [10, 100]


def summarise(outcome: Outcome) -> str:
    """Estimates with intervals, and what to distrust."""
    inputs, fit = outcome.inputs, outcome.dependence
    blocks, sites = inputs.request.blocks, len(inputs.request.sites)
    extreme = "minima" if inputs.study.maxima.minima else "maxima"
    span = f"{month_label(blocks.start[0])} to {month_label(blocks.start[-1] + blocks.length - 1)}"
    notes = [f"Log-likelihood {fit.loglik:.2f}, CLIC {fit.clic:.2f}", *fit._doubts()]
    if boot := outcome.bootstrap:
        notes.append(
            f"{CONFIDENCE:.0%} basic bootstrap intervals from {boot.replicates.sizes['replicate']} "
            f"replicates with margins refitted, {boot.failed} failed. Criterion {boot.clic:.2f}"
        )
    else:
        notes.append(f"{CONFIDENCE:.0%} sandwich intervals. {SANDWICH_CAVEAT}")
    lines = [
        f"{inputs.maxima.name}: {len(blocks)} {extreme} at {sites:,} sites, {span}",
        "",
        *_margin_lines(outcome.margins),
        "",
        fit._summary()[0],
        as_text(dependence_table(outcome)),
        *notes,
        "",
        f"Results are in {public(inputs.study.output.path)}",
    ]
    return "\n".join(lines)


def as_text(table: pd.DataFrame) -> str:
    """A table to five significant digits."""
    return table.to_string(float_format="{:.5g}".format, col_space=9)


def dependence_table(outcome: Outcome) -> pd.DataFrame:
    """Each coefficient with its interval."""
    fit = outcome.dependence
    limits = outcome.bootstrap.intervals(CONFIDENCE) if outcome.bootstrap else _wald(outcome)
    columns = {"estimate": fit.params, "lower": limits.isel(bound=0), "upper": limits.isel(bound=1)}
    return fit._parameters.tabulate(columns)


def _wald(outcome: Outcome) -> xr.Dataset:
    fit, limits = outcome.dependence, {}
    sides = xr.DataArray(ndtri(0.5 + CONFIDENCE / 2) * np.array([-1, 1]), dims="bound")
    for p in fit._parameters.free:
        estimate, spread = fit.params[p.variable], sides * fit.stderr[p.variable]
        if p.design:
            limits[p.variable] = estimate + spread
        else:
            slope = p.domain.slopes(estimate)[0]
            limits[p.variable] = p.domain.inverse(p.domain.link(estimate) + spread / slope)
    return xr.Dataset(limits, {"bound": ["lower", "upper"]})


def _margin_lines(margins: GevFit) -> list[str]:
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
    return [f"GEV margins: {tally(margins.status)}", as_text(table)]
