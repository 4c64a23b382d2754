"""One module for each kind of result."""

from dxtreme.report.section import Section
from dxtreme.report.sections import (
    attribution,
    bootstrap,
    comparison,
    concurrence,
    conditional,
    dependence,
    heatwaves,
    levels,
    margins,
    stability,
    storms,
)

#: In the order of the page.
SECTIONS: tuple[Section, ...] = (
    attribution.SECTION,
    levels.SECTION,
    storms.SECTION,
    margins.SECTION,
    stability.SECTION,
    dependence.SECTION,
    conditional.SECTION,
    heatwaves.SECTION,
    comparison.SECTION,
    concurrence.SECTION,
    bootstrap.SECTION,
)
