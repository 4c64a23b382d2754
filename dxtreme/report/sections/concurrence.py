"""Whether one event makes the maxima of several sites."""

from collections.abc import Iterator

import numpy as np

from dxtreme import plot
from dxtreme.loading import Contents
from dxtreme.report.choices import (
    MAX_NAMED,
)
from dxtreme.report.section import Section, Sketch, sketch
from dxtreme.report.wording import spread

_AROUND, _AREA, _CONTRAST = _GROUPS = "concurrence", "concurrence_area", "concurrence_contrast"


def _findings(found: Contents) -> Iterator[str]:
    if (table := found.table(_AREA)) is not None:
        area = spread(next(iter(table.values())))
        yield f"The event that makes a site's maximum also makes those of an area of {area}."


def _figures(found: Contents) -> Iterator[Sketch]:
    if (table := found.table(_AROUND)) is not None:
        caption = "The chance that one event makes the maximum both here and at the origin."
        for k in range(min(table.sizes["origin"], MAX_NAMED)):
            yield sketch(caption, plot.concurrence_map, table.isel(origin=k))
    if (table := found.table(_AREA)) is not None:
        caption = "The expected area over which the event behind a site's maximum makes the maxima."
        yield sketch(caption, plot.cell_areas, next(iter(table.values())))
    if (table := found.table(_CONTRAST)) is not None:
        caption = "That area, less the area in the first class."
        for k in np.flatnonzero(table["mean_anomaly"] != 0)[:MAX_NAMED]:
            yield sketch(caption, plot.cell_areas, table["anomaly"].isel(stratum=k))


SECTION = Section(_GROUPS, _findings, _figures)
