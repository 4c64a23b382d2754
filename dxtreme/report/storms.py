"""A simulated event set, its losses, and the model of events behind it."""

from collections.abc import Iterator

import numpy as np

from dxtreme import plot
from dxtreme.data.units import percent
from dxtreme.events.description import FIGURES
from dxtreme.events.fit import EVENT_MODEL
from dxtreme.inference.results import description_of
from dxtreme.loading import Contents
from dxtreme.report.section import Listing, Section, Sketch, sketch
from dxtreme.storms.backtest import OF_LEVELS
from dxtreme.storms.losses import CURVES
from dxtreme.storms.stored import STORMS
from dxtreme.storms.tables import STORM
from dxtreme.study.analyses.events import CHECK, check_rows
from dxtreme.study.analyses.storms import LOSSES, average_loss, loss_rows
from dxtreme.study.text import number

_SAMPLED_STORMS = 1_000_000
# The report speaks of the year that comes once in so many, if enough were simulated.
_RARE = 100


def _findings(found: Contents) -> Iterator[str]:
    storms = found.result(STORMS)
    yield (
        f"In {storms.years:,} simulated years, {storms.catalogue.sizes['storm']:,} storms pass the "
        f"{storms.period:g}-year level somewhere."
    )
    if storms.years >= 5 * _RARE:
        level = max(storms.period, 10)
        share = float(storms.area_share(level, weights=None).quantile(1 - 1 / _RARE))
        yield f"In one year of {_RARE}, {share:.0%} or more of sites pass the {level:g}-year level."
    if found.store.has(LOSSES):
        row = loss_rows(found.store, "yearly_total").iloc[-1]
        limits = ""
        if "lower" in row:
            span = f"{number(row['lower'])} to {number(row['upper'])}"
            limits = f" ({percent(found.confidence)} limits {span})"
        yield f"The loss that one year in {row.name} exceeds is {number(row['fitted'])}{limits}."
        yield from average_loss(found.store)


def _figures(found: Contents) -> Iterator[Sketch]:
    storms = found.result(STORMS)
    curves = found.table(LOSSES)
    if curves is not None:
        for name, title in CURVES.items():
            yield sketch(f"The {title}.", plot.loss_curves, curves, name)

    every_size = storms.catalogue["n_sites"]
    if not len(every_size):
        return
    caption = "The simulated storm that covers most sites."
    yield sketch(caption, plot.footprint, storms, int(every_size.argmax(STORM)))
    # Half of all exceedances belong to storms that are at least as large as this one.
    sizes = every_size[:_SAMPLED_STORMS].values
    order = np.argsort(sizes)
    usual = order[np.searchsorted(sizes[order].cumsum(), sizes.sum() / 2)]
    caption = "A simulated storm of the size that a site usually sees."
    yield sketch(caption, plot.footprint, storms, int(usual))


def _tables(found: Contents) -> Iterator[Listing]:
    if found.store.has(LOSSES):
        for name, title in CURVES.items():
            yield title.capitalize(), loss_rows(found.store, name), []


STORM_SECTION = Section((STORMS,), _findings, _figures, _tables, "Simulated storms")


def _event_findings(found: Contents) -> Iterator[str]:
    title, _, notes = description_of(found.result(EVENT_MODEL))
    yield " ".join([f"{title}.", *notes])
    yield "Every simulated footprint is a stretched copy of an observed one."


def _event_figures(found: Contents) -> Iterator[Sketch]:
    if (check := found.table(CHECK)) is not None:
        caption = (
            "The simulated events against the observed ones, with the sampling band of those. "
            "Losses are in per cent of a portfolio that is equal at all sites."
        )
        yield sketch(caption, plot.event_check, check, panels=len(OF_LEVELS) + len(CURVES))


def _event_tables(found: Contents) -> Iterator[Listing]:
    yield (
        "The observed events",
        description_of(found.result(EVENT_MODEL)).table,
        [f"{name}: {title}." for name, title in FIGURES.items()],
    )
    if found.store.has(CHECK):
        yield (
            "The storms against the record",
            check_rows(found.store),
            ["The limits are those of the observed values."],
        )


EVENT_SECTION = Section((EVENT_MODEL,), _event_findings, _event_figures, _event_tables)
