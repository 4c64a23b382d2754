"""The heat-wave model, and its spells."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from dxtreme import plot
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.plot.common import site_index
from dxtreme.report.choices import (
    last_case,
    site_of,
    typical,
)
from dxtreme.report.section import Listing, Section, Sketch, sketch
from dxtreme.report.spells import spell_findings, spell_listing
from dxtreme.report.wording import listing, spread
from dxtreme.study.common.daily import SPELLS
from dxtreme.study.common.text import in_words

_GROUP = "heatwaves"


def _findings(found: Contents) -> Iterator[str]:
    fit = found.result(_GROUP)
    at = typical(fit)
    one, three = (fit.probability(days, level=fit.threshold, at=at) for days in (1, 3))
    day, chance = f"A day beyond the threshold{in_words(at)}", spread(three / one, 100, "%")
    yield f"{day} is followed by two more with a chance of {chance}."
    yield from spell_findings(found, fit.status.dims)


def _figures(found: Contents) -> Iterator[Sketch]:
    fit = found.result(_GROUP)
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


def _tables(found: Contents) -> Iterator[Listing]:
    yield listing(fit := found.result(_GROUP))
    yield from spell_listing(found, fit)


SECTION = Section((_GROUP,), _findings, _figures, _tables)
