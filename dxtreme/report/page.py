"""Putting the page together, and writing it."""

import datetime
import importlib.metadata
import importlib.resources
import json
import warnings
from collections.abc import Iterator
from typing import Any

import jinja2
import pandas as pd

from dxtreme.doubts import Doubt
from dxtreme.errors import DxtremeWarning, InputError, OutputExistsError, StorageError
from dxtreme.io.paths import PathLike, StorageOptions, absolute, filesystem, public
from dxtreme.io.store import Store
from dxtreme.loading import VARIABLES, open_result
from dxtreme.report.contents import Contents
from dxtreme.report.figures import pictures
from dxtreme.report.findings import findings, number
from dxtreme.study.analyses.daily_stages import SPELLS
from dxtreme.study.analyses.stages import COMPARISON
from dxtreme.study.analyses.tables import CONFIDENCE, JOINT_LEVELS, LEVELS, VALIDATION
from dxtreme.study.doubts import doubts_of
from dxtreme.study.output_names import file_suffix
from dxtreme.study.spelling import with_spelling
from dxtreme.study.summary import joint_level_table, level_table, spell_table, validation_table

_MARK = b'<meta name="generator" content="dxtreme">'
_PACKAGES = ("dxtreme", "numpy", "scipy", "numba", "xarray", "dask", "zarr", "matplotlib")
_MAX_ROWS, _FEW_REPLICATES = 200, 100


def write_report(result: PathLike, path: PathLike | None, options: StorageOptions = None) -> str:
    """Write the page, by default beside the result, and return where it is."""
    if (suffix := file_suffix(public(path or ""))) not in ("", ".html", ".htm"):
        raise InputError(f"The report is a web page and no {suffix} file. End --output in .html.")
    store, header = open_result(result, options)
    target = absolute(path or absolute(result).removesuffix(".zarr") + ".html")
    fs, place = filesystem(target, None if path else options)
    if fs.exists(place) and (fs.isdir(place) or _MARK not in fs.cat_file(place, 0, 500)):
        raise OutputExistsError(
            f"{public(target)} exists and is no report of dxtreme. Name another with --output."
        )
    page = _page(store, header, public(absolute(result)).replace("\\", "/").rpartition("/")[2])
    try:
        fs.pipe_file(place, page.encode())
    except OSError as error:
        reason = error.strerror or error
        raise StorageError(f"Cannot write {public(target)}: {reason}. Try --output.") from None
    return public(target)


def _page(store: Store, header: dict[str, Any], name: str) -> str:
    nested = header["dxtreme_result"] == VARIABLES
    stores = {k: store.at(k) for k in header["settings"]["data"]["var"]} if nested else {"": store}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DxtremeWarning)  # The page says them itself.
        parts = [
            _part(key, Contents.of(own), header) for key, own in stores.items() if own.header()
        ]
    source = importlib.resources.files("dxtreme.report").joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    return template.render(
        name=name,
        parts=parts,
        study=_as_json(header.get("settings")),
        made_by=header["source"],
        versions=", ".join(f"{k} {importlib.metadata.version(k)}" for k in _PACKAGES),
        today=datetime.date.today().isoformat(),
    )


def _part(name: str, found: Contents, header: dict[str, Any]) -> dict[str, Any]:
    attrs = {} if found.maxima is None else found.maxima.attrs
    return {
        "name": name,
        "subject": attrs.get("long_name") or ("" if found.maxima is None else found.maxima.name),
        "findings": list(findings(found)),
        "doubts": [(d.code, _worded(d, header)) for d in doubts_of(found.store)],
        "pictures": list(pictures(found)),
        "tables": [(title, _cells(table), notes) for title, table, notes in _tables(found)],
        "settings": _as_json({fit._group: fit._settings for fit in found.fits}),
    }


def _worded(doubt: Doubt, header: dict[str, Any]) -> str:
    """The doubt as the terminal words it, if the result was made by the command."""
    study = header.get("settings", {})
    return with_spelling(str(doubt), study) if "maxima" in study else str(doubt)


def _tables(found: Contents) -> Iterator[tuple[str, pd.DataFrame | None, list[str]]]:
    for result in filter(None, (*found.fits, found.maxstability, found.bootstrap)):
        computed = result.compute() if hasattr(result, "compute") else result
        title, table, notes = computed._summary()
        if result is found.bootstrap and result.replicates.sizes["replicate"] < _FEW_REPLICATES:
            n = result.replicates.sizes["replicate"]
            notes = [
                *notes,
                f"The limits rest on only {n} replicates, and would move with another seed.",
            ]
        yield title, table, notes
    if (
        found.margins
        and found.margins.status.size == 1
        and (table := found.table(LEVELS)) is not None
    ):
        yield (
            "Return levels",
            level_table(table),
            [f"Limits are {CONFIDENCE:.0%} profile-likelihood limits."] * ("limits" in table),
        )
    if (table := found.table(COMPARISON)) is not None:
        yield "Candidates, best first", table.to_dataframe(), []
    if (table := found.table(VALIDATION)) is not None:
        yield "Extremal coefficients on the rejected data", validation_table(table), []
    if (table := found.table(JOINT_LEVELS)) is not None:
        yield "Joint return levels", joint_level_table(table), []
    if (table := found.table(SPELLS)) is not None:
        spells, medians = spell_table(table, found.conditional or found.heatwaves)
        yield "Spells", spells, ["Periods are in years.", *["Medians over the sites."] * medians]


def _cells(table: pd.DataFrame | None) -> list[list[str]]:
    """The header and the rows as text, for the template to escape."""
    if table is None:
        return []
    flat = table.head(_MAX_ROWS).reset_index()
    header = ["" if name == "index" else str(name).replace("_", " ") for name in flat]
    rows = [list(map(_cell, row)) for row in flat.itertuples(index=False)]
    return [header, *rows, *[[f"{len(table) - _MAX_ROWS:,} more rows"]] * (len(table) > _MAX_ROWS)]


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    is_year = value.is_integer() and abs(value) < 10_000
    return "" if value != value else f"{value:.0f}" if is_year else number(value)


def _as_json(settings: Any) -> str:
    return json.dumps(settings, indent=2, ensure_ascii=False) if settings else ""
