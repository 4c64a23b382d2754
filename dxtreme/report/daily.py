"""The sections about the two models of daily values, and their long spells."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from dxtreme import plot
from dxtreme.defaults import CONFIDENCE
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.plot.common import site_index
from dxtreme.report.section import (
    MAX_NAMED,
    Listing,
    Section,
    Sketch,
    last_case,
    site_of,
    sketch,
    typical,
)
from dxtreme.report.wording import listing, spread
from dxtreme.study.analyses.daily import SPELLS, spell_table
from dxtreme.study.text import in_words

_CONDITIONAL = "conditional"


def _conditional_findings(found: Contents) -> Iterator[str]:
    yield _next_day(found.result(_CONDITIONAL))
    yield from spell_findings(found, ())


def _next_day(fit: Any) -> str:
    at, quantile = typical(fit), estimate_of(fit).settings["quantile"]
    lag = min(1, estimate_of(fit).settings["days"] - 1)
    if not (lag and fit.converged):
        return f"{listing(fit)[0]}."
    now, rare = (
        float(fit.chi(0.0, lag, quantile=q, at=at)) for q in (quantile, 1 - (1 - quantile) / 10)
    )
    return (
        f"A day above a site's {quantile:g} quantile{in_words(at)} is followed by another with a "
        f"chance of {now:.0%}. For a level that is ten times as rare, the chance is {rare:.0%}."
    )


def _conditional_figures(found: Contents) -> Iterator[Sketch]:
    if (table := found.table("chi")) is not None:
        caption = "The chance of an exceedance, given one elsewhere or earlier."
        for k in range(min(table.sizes["quantile"], MAX_NAMED)):
            own = table.isel(quantile=k, lag=slice(7)).dropna("distance", how="all")
            yield sketch(caption, plot.chi, own)
    if (table := found.table(SPELLS)) is not None:
        for k in range(min(table.sizes["sites"], MAX_NAMED)):
            own = table.set_coords("empirical").isel(sites=k)
            limits = own.get("return_period_limits")
            band = "" if limits is None else f", with {CONFIDENCE:.0%} bootstrap limits"
            caption = f"Return periods of spells{band}."
            yield sketch(caption, plot.spell_return_periods, own["return_period"], limits)


def _conditional_tables(found: Contents) -> Iterator[Listing]:
    yield listing(fit := found.result(_CONDITIONAL))
    yield from spell_listing(found, fit)


CONDITIONAL_SECTION = Section(
    (_CONDITIONAL,), _conditional_findings, _conditional_figures, _conditional_tables
)


_HEATWAVES = "heatwaves"


def _heatwave_findings(found: Contents) -> Iterator[str]:
    fit = found.result(_HEATWAVES)
    at = typical(fit)
    one, three = (fit.probability(days, level=fit.threshold, at=at) for days in (1, 3))
    day, chance = f"A day beyond the threshold{in_words(at)}", spread(three / one, 100, "%")
    yield f"{day} is followed by two more with a chance of {chance}."
    yield from spell_findings(found, fit.status.dims)


def _heatwave_figures(found: Contents) -> Iterator[Sketch]:
    fit = found.result(_HEATWAVES)
    site = site_of(fit)
    if site and fit.status.any():
        yield sketch("Which sites have a fit.", plot.status_map, fit)
    if site:
        yield sketch("The threshold.", plot.site_map, fit.threshold)
    if (table := found.table(SPELLS)) is not None:
        yield from _spell_figures(table, fit, site)
    if estimate_of(fit).settings["method"] == "mcmc":
        caption = f"The chains{in_words(site or {})}. They should overlap, and not drift."
        yield sketch(caption, plot.traces, fit, site, panels=estimate_of(fit).parameters.size)


def _spell_figures(table: xr.Dataset, fit: Any, site: dict[str, Any] | None) -> Iterator[Sketch]:
    if "ratio" in table:
        first = table.isel({"quantile": 0, "level": 0}, missing_dims="ignore") if site else table
        case = last_case(first.drop_dims("year"), [*fit.status.dims, "bound", "quantile", "level"])
        caption = "How the chance of a heat wave has changed."
        yield sketch(caption, plot.heatwave_ratio, case["ratio"], case.get("ratio_limits"))
    if "return_period" in table:
        own = table["return_period"].isel(site_index(fit.status, site), drop=True)
        caption = f"Return periods of heat waves{in_words(site or {})}."
        yield sketch(caption, plot.spell_return_periods, own)


def _heatwave_tables(found: Contents) -> Iterator[Listing]:
    yield listing(fit := found.result(_HEATWAVES))
    yield from spell_listing(found, fit)


HEATWAVE_SECTION = Section((_HEATWAVES,), _heatwave_findings, _heatwave_figures, _heatwave_tables)


def spell_findings(found: Contents, sites: tuple[Any, ...]) -> Iterator[str]:
    """The period of the longest spell, and its change. `sites` are the dimensions of a map."""
    if (table := found.table(SPELLS)) is None:
        return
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


def spell_listing(found: Contents, fit: Any) -> Iterator[Listing]:
    """The stored spells of this fit, if it has any."""
    if (table := found.table(SPELLS)) is not None:
        spells, medians = spell_table(table, fit)
        yield "Spells", spells, ["Periods are in years.", *["Medians over the sites."] * medians]
