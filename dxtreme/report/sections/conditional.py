"""The conditional model, and its spells."""

from collections.abc import Iterator
from typing import Any

from dxtreme import plot
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.report.choices import (
    MAX_NAMED,
    typical,
)
from dxtreme.report.section import Listing, Section, Sketch, sketch
from dxtreme.report.spells import spell_findings, spell_listing
from dxtreme.report.wording import listing
from dxtreme.study.common.daily import SPELLS
from dxtreme.study.common.text import in_words
from dxtreme.study.settings import CONFIDENCE

_GROUP = "conditional"


def _findings(found: Contents) -> Iterator[str]:
    yield _next_day(found.result(_GROUP))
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


def _figures(found: Contents) -> Iterator[Sketch]:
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


def _tables(found: Contents) -> Iterator[Listing]:
    yield listing(fit := found.result(_GROUP))
    yield from spell_listing(found, fit)


SECTION = Section((_GROUP,), _findings, _figures, _tables)
