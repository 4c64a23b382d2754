"""Putting the page together, drawing its figures, and writing it."""

import base64
import datetime
import importlib.metadata
import importlib.resources
import io
import json
import pkgutil
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jinja2
import matplotlib.image
import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dxtreme.doubts import Doubt, announce
from dxtreme.errors import DxtremeWarning, InputError, OutputExistsError, StorageError
from dxtreme.io.paths import PathLike, StorageOptions, absolute, filesystem, public
from dxtreme.io.store import Store
from dxtreme.io.whole_files import write_whole
from dxtreme.loading import GROUPS, Contents, open_result
from dxtreme.plot.common import panel_layout
from dxtreme.plot.maps import lacks_coastlines
from dxtreme.report import daily, dependence, margins, models, resampling, storms
from dxtreme.report.opening import Opening
from dxtreme.report.section import Section, Sketch
from dxtreme.report.wording import cells
from dxtreme.study.output import doubts_of, file_suffix, results_in, unfinished
from dxtreme.study.spelling import with_spelling
from dxtreme.study.subject import file_name

#: In the order of the page.
SECTIONS = (
    models.MODEL_SECTION,
    margins.ATTRIBUTION_SECTION,
    storms.STORM_SECTION,
    margins.LEVEL_SECTION,
    storms.EVENT_SECTION,
    margins.MARGIN_SECTION,
    dependence.STABILITY_SECTION,
    dependence.DEPENDENCE_SECTION,
    daily.CONDITIONAL_SECTION,
    daily.HEATWAVE_SECTION,
    resampling.COMPARISON_SECTION,
    dependence.CONCURRENCE_SECTION,
    resampling.BOOTSTRAP_SECTION,
)
_MARK = b'<meta name="generator" content="dxtreme">'
_PACKAGES = ("numpy", "scipy", "numba", "xarray", "dask", "zarr", "matplotlib")

# Pictures have a bounded size, so a page does not grow with the sites.
_SIZE = (5.6, 4.0)
_DPI = 110
_EDGE = 6  # Pixels.


def write_report(result: PathLike, path: PathLike | None, options: StorageOptions = None) -> str:
    """Write the page, by default beside the result, and return where it is."""
    suffix = file_suffix(public(path or ""))
    if suffix not in ("", ".html", ".htm"):
        raise InputError(f"The report is a web page and no {suffix} file. End --output in .html.")
    store, header = open_result(result, options)
    target = absolute(path or absolute(result).removesuffix(".zarr") + ".html")
    # The result's credentials are not sent to another place.
    target_options = None if path else options
    _check_replaceable(target, target_options)

    store.check_whole(read_chunks=False)
    announce(unfinished(store))
    page = _page(store, header, file_name(absolute(result)))
    try:
        write_whole(target, page.encode("utf-8"), target_options)
    except StorageError as error:
        raise StorageError(f"{error} Try --output.") from None
    return public(target)


def _check_replaceable(target: str, options: StorageOptions) -> None:
    """Refuse to replace anything but an earlier report."""
    fs, place = filesystem(target, options)
    if not fs.exists(place):
        return
    if fs.isdir(place) or _MARK not in fs.cat_file(place, 0, 500):
        raise OutputExistsError(
            f"{public(target)} exists and is no report of dxtreme. Name another with --output."
        )


def _page(store: Store, header: dict[str, Any], name: str) -> str:
    stores = results_in(store)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DxtremeWarning)  # The page says them itself.
        begun = {key: Contents(own) for key, own in stores.items() if own.header()}
        openings = {key: Opening.of(found, header) for key, found in begun.items()}
        parts = [_part(key, opening, header) for key, opening in openings.items()]
        names = [opening.name for opening in openings.values()]
        title = next((opening.title(names) for opening in openings.values()), "")
    source = importlib.resources.files("dxtreme.report").joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        title=title or name,
        name=name,
        parts=parts,
        unfinished=[doubt.finding for doubt in unfinished(store)],
        study=_as_json(header.get("settings")),
        made_by=header["source"],
        versions=_versions(),
        today=datetime.date.today().isoformat(),
    )


def _versions() -> str:
    # The record of an editable installation keeps the number that dxtreme had then.
    own = f"dxtreme {pkgutil.resolve_name('dxtreme:__version__')}"
    others = [f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES]
    return ", ".join([own, *others])


def _part(name: str, opening: Opening, header: dict[str, Any]) -> dict[str, Any]:
    """All that the page says about one variable."""
    found = opening.found
    store = found.store
    sections = [section for section in SECTIONS if any(map(store.has, section.groups))]
    answers = [
        {"heading": section.heading, **_filled([section], found)}
        for section in sections
        if section.heading
    ]
    details = [section for section in sections if not section.heading]
    settings = {group: store.attrs(group)["settings"] for group in GROUPS if store.has(group)}
    return {
        "name": name,
        "facts": opening.facts(),
        "answers": answers,
        "doubts": [(doubt.code, _worded(doubt, header)) for doubt in doubts_of(found)],
        "settings": _as_json(settings),
        **_filled(details, found),
    }


def _filled(sections: list[Section], found: Contents) -> dict[str, list[Any]]:
    """The sentences, pictures and tables of some sections."""
    filled: dict[str, list[Any]] = {"findings": [], "pictures": [], "tables": []}
    for section in sections:
        filled["findings"] += section.findings(found)
        filled["pictures"] += pictures(section.figures(found))
        for title, table, notes in section.tables(found):
            filled["tables"].append((title, cells(table), notes))
    return filled


def _worded(doubt: Doubt, header: dict[str, Any]) -> str:
    """The doubt as the terminal words it, if the result was made by the command."""
    study = header.get("settings", {})
    if "maxima" in study:
        return with_spelling(doubt, study)
    return str(doubt)


def _as_json(settings: Any) -> str:
    if settings:
        return json.dumps(settings, indent=2, ensure_ascii=False)
    return ""


class Picture(NamedTuple):
    """A figure, or why there is none."""

    caption: str
    png: str
    wide: bool
    lacks_coasts: bool = False


def pictures(sketches: Iterable[Sketch]) -> Iterator[Picture]:
    """Draw the figures in turn. If the result does not allow one, end with the reason."""
    try:
        yield from map(_drawn, sketches)
    except InputError as error:
        yield Picture(f"Some figures are left out. {error}", "", False)


def _drawn(sketch: Sketch) -> Picture:
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, axes = _empty_figure(sketch.panels, sketch.size or _SIZE)
        try:
            sketch.draw(**axes)
        except InputError as error:
            return Picture(f"{sketch.caption} Not drawn: {error}", png="", wide=False)
        png = _as_png(figure)
    lacks_coasts = any(map(lacks_coastlines, figure.axes))
    return Picture(sketch.caption, png, sketch.panels > 1, lacks_coasts)


def _as_png(figure: Figure) -> str:
    """The figure in Base64, without the blank strips that a wide map leaves above and below."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # `savefig` would draw everything twice.
    pixels = np.asarray(canvas.buffer_rgba())
    inked = np.flatnonzero((pixels < 255).any(axis=(1, 2)))
    rows = slice(max(inked[0] - _EDGE, 0), inked[-1] + _EDGE)
    buffer = io.BytesIO()
    matplotlib.image.imsave(buffer, pixels[rows], format="png", dpi=_DPI)
    return base64.b64encode(buffer.getvalue()).decode()


def _empty_figure(panels: int, size: tuple[float, float]) -> tuple[Figure, dict[str, Any]]:
    """A figure, and the argument by which a function of `dxtreme.plot` takes its axes."""
    if not panels:
        figure = Figure(size, _DPI, layout="compressed")
        return figure, {"ax": figure.add_subplot()}
    size, rows, columns = panel_layout(panels)
    figure = Figure(size, _DPI, layout="constrained")
    return figure, {"axes": [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]}
