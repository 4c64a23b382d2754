"""A simulated event set, its losses, and the model of events behind it."""

from collections.abc import Iterator

import numpy as np

from dxtreme import plot
from dxtreme.events.description import FIGURES
from dxtreme.events.fit import EVENT_MODEL
from dxtreme.inference.results import description_of, estimate_of
from dxtreme.loading import Contents
from dxtreme.report.section import Listing, Section, Sketch, climate_of, sketch
from dxtreme.storms.backtest import OF_LEVELS
from dxtreme.storms.losses import CURVES
from dxtreme.storms.stored import STORMS
from dxtreme.storms.tables import STORM
from dxtreme.study.analyses.events import CHECK, check_rows
from dxtreme.study.analyses.storms import (
    LOSS_DIGITS,
    LOSSES,
    average_loss,
    loss_assumptions,
    loss_in_words,
    loss_rows,
    loss_units,
)
from dxtreme.study.rounding import rounded_table
from dxtreme.study.shown_climate import storm_climate

_SAMPLED_STORMS = 1_000_000
# The report speaks of the year that comes once in so many, if enough were simulated.
_RARE = 100


def _climate(found: Contents) -> str:
    return climate_of(found).words(storm_climate(found.store))


def _findings(found: Contents) -> Iterator[str]:
    storms = found.result(STORMS)
    yield (
        f"In {storms.years:,} simulated years{_climate(found)}, "
        f"{storms.catalogue.sizes['storm']:,} storms pass the {storms.period:g}-year level "
        "somewhere."
    )
    if storms.years >= 5 * _RARE:
        level = max(storms.period, 10)
        share = float(storms.area_share(level, weights=None).quantile(1 - 1 / _RARE))
        yield f"In one year of {_RARE}, {share:.0%} or more of sites pass the {level:g}-year level."
    if found.store.has(LOSSES):
        row = loss_rows(found.store, "yearly_total").iloc[-1]
        limits = [row["lower"], row["upper"]] if "lower" in row else None
        loss = loss_in_words(found.store, row["fitted"], limits)
        yield f"The loss that one year in {row.name} exceeds is {loss}."
        yield from average_loss(found.store)
        yield " ".join(loss_assumptions(found.store))


def _figures(found: Contents) -> Iterator[Sketch]:
    storms = found.result(STORMS)
    curves = found.table(LOSSES)
    if curves is not None:
        units = loss_units(found.store)
        for name, title in CURVES.items():
            labelled = curves.assign({name: curves[name].assign_attrs(units=units)})
            yield sketch(f"The {title}{_climate(found)}.", plot.loss_curves, labelled, name)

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
            table = rounded_table(loss_rows(found.store, name), LOSS_DIGITS)
            yield f"{title.capitalize()}, in {loss_units(found.store)}", table, []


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
        if estimate_of(found.result(EVENT_MODEL)).margins.covariates:
            caption += " To match the record, these storms are in its mean climate."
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
