"""The sections about the two models of daily values, and their long spells."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from dxtreme import plot
from dxtreme.data.units import percent
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.plot.common import site_index
from dxtreme.plot.events import MAX_LISTED
from dxtreme.report.section import (
    MAX_NAMED,
    Listing,
    Section,
    Sketch,
    climate_of,
    has_positions,
    last_case,
    site_of,
    sketch,
)
from dxtreme.report.wording import listing, spread
from dxtreme.study.analyses.daily import SPELL_DIGITS, SPELLS, spell_table
from dxtreme.study.rounding import rounded_table
from dxtreme.study.text import in_words

_CONDITIONAL = "conditional"

_HEATWAVES = "heatwaves"


def _conditional_findings(found: Contents) -> Iterator[str]:
    yield _next_day(found)
    yield from spell_findings(found, ())


def _next_day(found: Contents) -> str:
    """The sentence about the chance that one extreme day is followed by another."""
    fit = found.result(_CONDITIONAL)
    spec = estimate_of(fit).spec
    if spec.days == 1 or not fit.converged:
        title, _, _ = listing(found, fit)
        return f"{title}."
    climate = climate_of(found)
    at = climate.at(fit)
    quantile = spec.quantile
    rarer = 1 - (1 - quantile) / 10
    chance = float(fit.chi(0.0, 1, quantile=quantile, at=at))
    rarer_chance = float(fit.chi(0.0, 1, quantile=rarer, at=at))
    return (
        f"A day above a site's {quantile:g} quantile{climate.words(at)} is followed by another "
        f"with a chance of {chance:.0%}. For a level that is ten times as rare, the chance is "
        f"{rarer_chance:.0%}."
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
            band = "" if limits is None else f", with {percent(found.confidence)} bootstrap limits"
            caption = f"Return periods of spells{band}."
            yield sketch(caption, plot.spell_return_periods, own["return_period"], limits)


def _conditional_tables(found: Contents) -> Iterator[Listing]:
    fit = found.result(_CONDITIONAL)
    yield listing(found, fit)
    yield from spell_listing(found, fit)


CONDITIONAL_SECTION = Section(
    (_CONDITIONAL,), _conditional_findings, _conditional_figures, _conditional_tables
)


def _heatwave_findings(found: Contents) -> Iterator[str]:
    fit = found.result(_HEATWAVES)
    climate = climate_of(found)
    at = climate.at(fit)
    one_day = fit.probability(1, level=fit.threshold, at=at)
    three_days = fit.probability(3, level=fit.threshold, at=at)
    chance = spread(100 * three_days / one_day, units="%")
    yield (
        f"A day beyond the threshold{climate.words(at)} is followed by two more with a chance of "
        f"{chance}."
    )
    yield from spell_findings(found, fit.status.dims)


def _heatwave_figures(found: Contents) -> Iterator[Sketch]:
    fit = found.result(_HEATWAVES)
    site = site_of(fit)
    is_map = has_positions(fit.status)
    if is_map and fit.status.any():
        yield sketch("Which sites have a fit.", plot.status_map, fit)
    if is_map:
        yield sketch("The threshold.", plot.site_map, fit.threshold)
    if (table := found.table(SPELLS)) is not None:
        yield from _spell_figures(table, fit, site, found.confidence)
    if estimate_of(fit).method == "mcmc":
        caption = f"The chains{in_words(site or {})}. They should overlap, and not drift."
        yield sketch(caption, plot.traces, fit, site, panels=estimate_of(fit).parameters.size)


def _spell_figures(
    table: xr.Dataset, fit: Any, site: dict[str, Any] | None, confidence: float
) -> Iterator[Sketch]:
    if "ratio" in table:
        first = table.isel({"quantile": 0, "level": 0}, missing_dims="ignore") if site else table
        case = last_case(first.drop_dims("year"), [*fit.status.dims, "bound", "quantile", "level"])
        start, end = table.attrs["years"]
        caption = f"How the chance of a heat wave has changed from {start:g} to {end:g}."
        if "ratio_limits" in case and case["ratio"].size <= MAX_LISTED:
            caption += f" The lines are {percent(confidence)} limits."
        yield sketch(caption, plot.heatwave_ratio, case["ratio"], case.get("ratio_limits"))
    if "return_period" in table:
        own = table["return_period"].isel(site_index(fit.status, site), drop=True)
        caption = f"Return periods of heat waves{in_words(site or {})}."
        yield sketch(caption, plot.spell_return_periods, own)


def _heatwave_tables(found: Contents) -> Iterator[Listing]:
    fit = found.result(_HEATWAVES)
    yield listing(found, fit)
    yield from spell_listing(found, fit)


HEATWAVE_SECTION = Section((_HEATWAVES,), _heatwave_findings, _heatwave_figures, _heatwave_tables)


def spell_findings(found: Contents, sites: tuple[Any, ...]) -> Iterator[str]:
    """The period of the longest spell, and its change. `sites` are the dimensions of a map."""
    table = found.table(SPELLS)
    if table is None:
        return
    table = table.isel({"sites": 0, "quantile": 0, "level": 0}, missing_dims="ignore")
    case = last_case(table, [*sites, "bound"])
    days = int(case["days"])

    if "return_period" in case:
        names = [name for name in ("quantile", "level", "year") if name in case.coords]
        at = {name: case[name].item() for name in names}
        period = spread(case["return_period"], units="years")
        sentence = f"A spell of {days} days or more{in_words(at)} comes once in {period}."
        if "empirical" in case:
            sentence += f" The record gives {spread(case['empirical'], units='years')}."
        yield sentence

    if "ratio" in case:
        first, last = table.attrs["years"]
        yield (
            f"From {first:g} to {last:g}, the chance of {days} such days in a row changed by a "
            f"factor of {spread(case['ratio'])}."
        )
    if "ratio_limits" in case:
        lower, upper = case["ratio_limits"].transpose("bound", ...).values
        rose = int((lower > 1).sum())
        fell = int((upper < 1).sum())
        yield (
            f"By {percent(found.confidence)} limits, it rose at {rose:,} and fell at {fell:,} of "
            f"{int(case['ratio'].count()):,} sites."
        )


def spell_listing(found: Contents, fit: Any) -> Iterator[Listing]:
    """The stored spells of this fit, if it has any."""
    spells = found.table(SPELLS)
    if spells is None:
        return
    table, are_medians = spell_table(spells, fit)
    notes = ["Periods are in years. Their standard error is that of the simulation alone."]
    if are_medians:
        notes.append("Medians over the sites.")
    yield "Spells", rounded_table(table, SPELL_DIGITS), notes
