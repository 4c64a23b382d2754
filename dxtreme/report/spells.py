"""The sentences and the table about long spells, which both models of daily values give."""

from collections.abc import Iterator
from typing import Any

from dxtreme.loading import Contents
from dxtreme.report.choices import last_case
from dxtreme.report.section import Listing
from dxtreme.report.wording import spread
from dxtreme.study.common.daily import SPELLS, spell_table
from dxtreme.study.common.text import in_words
from dxtreme.study.settings import CONFIDENCE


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
