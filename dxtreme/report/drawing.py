"""Turning the sketches of a report into pictures."""

import base64
import io
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dxtreme.errors import InputError
from dxtreme.plot.common import panel_layout
from dxtreme.report.section import Sketch

# Pictures have a fixed size, so a page does not grow with the sites.
_SIZE, _DPI = (5.6, 4.0), 110


class Picture(NamedTuple):
    """A figure, or why there is none."""

    caption: str
    png: str
    wide: bool


def pictures(sketches: Iterable[Sketch]) -> Iterator[Picture]:
    """Draw the figures in turn. If the result does not allow one, end with the reason."""
    try:
        yield from map(_drawn, sketches)
    except InputError as error:
        yield Picture(f"Some figures are left out. {error}", "", False)


def _drawn(sketch: Sketch) -> Picture:
    size, rows, columns = panel_layout(sketch.panels) if sketch.panels else (_SIZE, 1, 1)
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        layout: Any = "constrained" if sketch.panels else "compressed"
        figure, buffer = Figure(size, _DPI, layout=layout), io.BytesIO()
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(sketch.panels or 1)]
        try:
            sketch.draw(**{"axes": axes} if sketch.panels else {"ax": axes[0]})
        except InputError as error:
            return Picture(f"{sketch.caption} Not drawn: {error}", "", False)
        FigureCanvasAgg(figure).print_png(buffer)  # `savefig` would draw everything twice.
    return Picture(sketch.caption, base64.b64encode(buffer.getvalue()).decode(), sketch.panels > 1)
