"""What a result says, in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.margins.return_levels import SEASONAL
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.report.contents import Contents, in_words, last_case, typical
from dxtreme.study.analyses.daily_stages import SPELLS
from dxtreme.study.analyses.stages import COMPARISON
from dxtreme.study.analyses.tables import CONFIDENCE

PERIOD = 100
_MANY_SITES = 20


def findings(found: Contents) -> Iterator[str]:
    """One or two sentences for each part."""
    if found.margins:
        yield _return_level(found.margins)
    if isinstance(found.dependence, MaxStableFit) and found.dependence.converged is True:
        yield _dependence(found.dependence, found.bootstrap_of(found.dependence))
    elif found.dependence:
        yield f"{found.dependence._summary()[0]}. The table below has its estimates."
    if found.maxstability:
        yield f"Max-stability test: {found.maxstability._summary()[2][0]}."
    if (table := found.table(COMPARISON)) is not None:
        yield f"Of {table.sizes['model']} candidate models, {table['model'].values[0]} fits best."
    if (table := found.table("concurrence_area")) is not None:
        area = spread(next(iter(table.values())))
        yield f"The event that makes a site's maximum also makes those of an area of {area}."
    if found.conditional:
        yield _conditional(found.conditional)
    if found.heatwaves:
        yield _heatwaves(found.heatwaves)
    if (table := found.table(SPELLS)) is not None:
        yield from _spells(table, found.heatwaves)


def spread(values: xr.DataArray, scale: float = 1, units: str | None = None) -> str:
    """One value, or the median and range of a map."""
    known = scale * values.values[~np.isnan(values.values)]
    if not known.size:
        return "unknown"
    units = values.attrs.get("units", "") if units is None else units
    many = known.size >= _MANY_SITES
    ends = np.quantile(known, [0.05 * many, 0.5, 1 - 0.05 * many], method="nearest")
    low, middle, high = (
        f"{number(float(f'{x:.4g}'))} {units}".rstrip().replace(" %", "%") for x in ends
    )
    among = "at nine sites in ten" if many else "over all sites"
    return middle + f" at the median site, and {low} to {high} {among}" * (known.size > 1)


def number(value: float) -> str:
    """Three or four digits, without an exponent where that is short."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.{3 + (abs(value) >= 100)}g}"


def _return_level(margins: Any) -> str:
    at = typical(margins, *SEASONAL)
    side = "undercut" if margins._settings["minima"] else "exceeded"
    level = spread(margins.return_level(PERIOD, at, annual=True))
    return f"The level that is {side} once in {PERIOD} years{in_words(at)} is {level}."


def _dependence(fit: MaxStableFit, boot: Any) -> str:
    at, units = typical(fit), fit._settings["units"]
    distance = float(f"{min(fit.max_distance, float(fit.at(at)['range'])):.2g}")

    def shared(each: Any) -> xr.DataArray:
        return 2 - each.extremal_coefficient(distance, 0.0, at)

    limits = ""
    if boot:
        low, high = boot.intervals(
            CONFIDENCE, statistic=shared, transform="logit", batched=True
        ).values
        limits = f" ({CONFIDENCE:.0%} limits {low:.0%} to {high:.0%})"
    away = f"{number(distance)} {units}".rstrip()
    return (
        f"When one site has a rare extreme, a site {away} to its east"
        f"{in_words(at)} has one as rare in the same block with a chance of "
        f"{float(shared(fit)):.0%}{limits}, by the {fit._settings['family']} model."
    )


def _conditional(fit: Any) -> str:
    at, quantile = typical(fit), fit._settings["quantile"]
    lag = min(1, fit._settings["days"] - 1)
    if not (lag and fit.converged):
        return f"{fit._summary()[0]}."
    now, rare = (
        float(fit.chi(0.0, lag, quantile=q, at=at)) for q in (quantile, 1 - (1 - quantile) / 10)
    )
    return (
        f"A day above a site's {quantile:g} quantile{in_words(at)} is followed by another with a "
        f"chance of {now:.0%}. For a level that is ten times as rare, the chance is {rare:.0%}."
    )


def _heatwaves(fit: Any) -> str:
    at = typical(fit)
    one, three = (fit.probability(days, level=fit.threshold, at=at) for days in (1, 3))
    day, chance = f"A day beyond the threshold{in_words(at)}", spread(three / one, 100, "%")
    return f"{day} is followed by two more with a chance of {chance}."


def _spells(table: xr.Dataset, heatwaves: Any) -> Iterator[str]:
    sites = heatwaves.status.dims if heatwaves else ()
    table = table.isel({"sites": 0, "quantile": 0, "level": 0}, missing_dims="ignore")
    case = last_case(table, [*sites, "bound"])
    days = int(case["days"])
    at = {k: case[k].item() for k in ("quantile", "level", "year") if k in case.coords}
    if "return_period" in case:
        period = spread(case["return_period"], units="years")
        seen = (
            f" The record gives {spread(case['empirical'], units='years')}."
            if "empirical" in case
            else ""
        )
        yield f"A spell of {days} days or more{in_words(at)} comes once in {period}.{seen}"
    if "ratio" in case:
        first, last = table.attrs["years"]
        factor = spread(case["ratio"])
        yield (
            f"From {first:g} to {last:g}, the chance of {days} such days in a row changed by a "
            f"factor of {factor}."
        )
        if "ratio_limits" in case:
            low, high = case["ratio_limits"].transpose("bound", ...).values
            yield (
                f"By {CONFIDENCE:.0%} limits, it rose at {int((low > 1).sum()):,} and fell at "
                f"{int((high < 1).sum()):,} of {int(case['ratio'].count()):,} sites."
            )
