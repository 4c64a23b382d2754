"""A simulated event set, and its losses."""

from collections.abc import Iterator

import numpy as np

from dxtreme import plot
from dxtreme.loading import Contents
from dxtreme.report.section import Listing, Section, Sketch, sketch
from dxtreme.storms.losses import CURVES
from dxtreme.storms.stored import STORMS
from dxtreme.study.analyses.storms import LOSSES, loss_rows
from dxtreme.study.text import number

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
        limits = (
            f" (90% limits {number(row['lower'])} to {number(row['upper'])})"
            if "lower" in row
            else ""
        )
        yield f"The loss that one year in {row.name} exceeds is {number(row['fitted'])}{limits}."


def _figures(found: Contents) -> Iterator[Sketch]:
    storms, curves = found.result(STORMS), found.table(LOSSES)
    for name, title in CURVES.items() if curves is not None else ():
        yield sketch(f"The {title}.", plot.loss_curves, curves, name)
    if len(size := storms.catalogue["n_sites"].values):
        # Half of all exceedances belong to storms that are at least as large as the second.
        order = np.argsort(size)
        middle = order[np.searchsorted(size[order].cumsum(), size.sum() / 2)]
        yield sketch(
            "The simulated storm that covers most sites.", plot.footprint, storms, int(order[-1])
        )
        yield sketch(
            "A simulated storm of the size that a site usually sees.",
            plot.footprint,
            storms,
            int(middle),
        )


def _tables(found: Contents) -> Iterator[Listing]:
    for name, title in CURVES.items() if found.store.has(LOSSES) else ():
        yield title.capitalize(), loss_rows(found.store, name), []


STORM_SECTION = Section((STORMS,), _findings, _figures, _tables, "Simulated storms")
