"""The figures of a report, as pictures with captions."""

import base64
import functools
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from dxtreme import plot
from dxtreme.errors import InputError
from dxtreme.margins.return_levels import SEASONAL
from dxtreme.maxstable.diagnostics.coefficients import extremal_coefficient
from dxtreme.maxstable.local.fit import LocalFit
from dxtreme.plot.common import panel_layout, site_index
from dxtreme.plot.maps import THETA_COLOURS
from dxtreme.report.contents import (
    Contents,
    central_site,
    has_positions,
    in_words,
    last_case,
    typical,
)
from dxtreme.report.findings import PERIOD
from dxtreme.study.analyses.daily_stages import SPELLS
from dxtreme.study.analyses.tables import CONFIDENCE, VALIDATION

# Pictures have a fixed size, so a page does not grow with the sites.
_SIZE, _DPI = (5.6, 4.0), 110
_MAX_NAMED, _NEARBY = 4, 30


class Sketch(NamedTuple):
    """A figure that is yet to be drawn."""

    caption: str
    #: Takes `ax`, or for several panels `axes`.
    draw: Callable[..., Any]
    panels: int = 0


class Picture(NamedTuple):
    """A figure, or why there is none."""

    caption: str
    png: str
    wide: bool


def pictures(found: Contents) -> Iterator[Picture]:
    """All that the result allows."""
    for sketches in (_margins, _dependence, _study_tables, _conditional, _heatwaves, _replicates):
        try:
            yield from map(_drawn, sketches(found))
        except InputError as error:
            yield Picture(f"Some figures are left out. {error}", "", False)


def _drawn(sketch: Sketch) -> Picture:
    size, rows, columns = panel_layout(sketch.panels) if sketch.panels else (_SIZE, 1, 1)
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, buffer = (
            Figure(size, layout="compressed" if not sketch.panels else "constrained"),
            io.BytesIO(),
        )
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(sketch.panels or 1)]
        try:
            sketch.draw(**{"axes": axes} if sketch.panels else {"ax": axes[0]})
        except InputError as error:
            return Picture(f"{sketch.caption} Not drawn: {error}", "", False)
        figure.savefig(buffer, format="png", dpi=_DPI)
    return Picture(sketch.caption, base64.b64encode(buffer.getvalue()).decode(), sketch.panels > 1)


def _sketch(caption: str, function: Any, *arguments: Any, panels: int = 0, **more: Any) -> Sketch:
    return Sketch(caption, functools.partial(function, *arguments, **more), panels)


def _site_of(fit: Any) -> dict[str, Any] | None:
    sites, fitted = fit._dataset["checksum"], fit._dataset["loglik"].notnull()
    fitted = fitted.all([dim for dim in fitted.dims if dim not in sites.dims])
    return central_site(sites.copy(data=fitted.broadcast_like(sites).transpose(*sites.dims).data))


def _margins(found: Contents) -> Iterator[Sketch]:
    if not (fit := found.margins):
        return
    site, at, yearly = _site_of(fit), typical(fit), typical(fit, *SEASONAL)
    if by := fit._settings["by"]:
        at[by] = fit._dataset[by].values[0].item()
    if site and has_positions(fit._dataset["checksum"]):
        caption = f"The {PERIOD}-year return level{in_words(yearly)}."
        yield _sketch(caption, plot.return_level_map, fit, PERIOD, yearly, annual=True)
        caption = f"The shape{in_words(at)}. Above 0 the tail is heavy, and below 0 it has an end."
        yield _sketch(caption, plot.parameter_map, fit, "shape", at)
        if fit.status.ndim and fit.status.any():
            yield _sketch("Which sites have a marginal fit.", plot.status_map, fit)
    place = f" at one site{in_words(site | at)}" if site else in_words(at)
    yield _sketch(f"Return levels{place}.", plot.return_levels, fit, site, at)
    if fit._evidence:
        yield _sketch("The site's maxima against their fitted law.", plot.qq, fit, site)
    if (scan := found.table("threshold_scan")) is not None:
        caption = "Above a good threshold, the first is a straight line and the others are level."
        yield _sketch(caption, plot.thresholds, scan, site, panels=3)


def _dependence(found: Contents) -> Iterator[Sketch]:
    if found.maxstability and found.maxstability.windows.ndim:
        yield _sketch("Where max-stability is rejected.", plot.rejected_windows, found.maxstability)
    if not (fit := found.dependence):
        return
    at = typical(fit)
    if isinstance(fit, LocalFit):
        for p in fit._parameters.free:
            yield _sketch(f"The local {p.name}{in_words(at)}.", plot.parameter_map, fit, p.name, at)
        return
    if fit.converged is not True:
        return
    if (table := _empirical(found)) is not None:
        caption = (
            f"The extremal coefficient, and its fit{in_words(at)}. At 2, sites are independent."
        )
        yield _sketch(caption, plot.extremal_coefficient, table, fit, at)
    origin = found.margins and _site_of(found.margins)
    if origin:
        caption = f"Fitted dependence on the starred site{in_words(at)}."
        yield _sketch(caption, _dependence_nearby, fit, origin, at)
    if 0 < len(at) < 3:
        grid = {k: np.linspace(fit._table[k].min(), fit._table[k].max(), 40) for k in at}
        for p in filter(lambda p: p.design, fit._parameters):
            yield _sketch(f"The fitted {p.name}.", plot.surface, fit.at(grid)[p.name])


def _dependence_nearby(fit: Any, origin: dict[str, Any], at: dict[str, Any], ax: Any) -> None:
    """On a large grid, the whole map would show one dot."""
    theta = fit.extremal_coefficient_map(origin, at)
    if theta.ndim == 2:
        index = site_index(theta, origin)
        theta = theta.isel(
            {d: slice(max(k - _NEARBY, 0), k + _NEARBY + 1) for d, k in index.items()}
        )
    plot.site_map(theta, origin=origin, ax=ax, **THETA_COLOURS)


def _empirical(found: Contents) -> xr.Dataset | None:
    if (table := found.table("empirical")) is not None or found.excerpt is None:
        return table
    options = {name: found.dependence._settings[name] for name in ("minima", "metric")}
    reach = 2 * found.dependence.max_distance
    return extremal_coefficient(found.excerpt, max_distance=reach, bins=16, **options)


def _study_tables(found: Contents) -> Iterator[Sketch]:
    if (table := found.table(VALIDATION)) is not None:
        caption = "The fit against the rejected data, which it has not seen."
        yield _sketch(caption, plot.extremal_coefficient, table)
    if (table := found.table("concurrence")) is not None:
        for k in range(min(table.sizes["origin"], _MAX_NAMED)):
            caption = "The chance that one event makes the maximum both here and at the origin."
            yield _sketch(caption, plot.concurrence_map, table.isel(origin=k))
    if (table := found.table("concurrence_area")) is not None:
        caption = "The expected area over which the event behind a site's maximum makes the maxima."
        yield _sketch(caption, plot.cell_areas, next(iter(table.values())))
    if (table := found.table("concurrence_contrast")) is not None:
        for k in np.flatnonzero(table["mean_anomaly"] != 0)[:_MAX_NAMED]:
            yield _sketch(
                "That area, less the area in the first class.",
                plot.cell_areas,
                table["anomaly"].isel(stratum=k),
            )


def _conditional(found: Contents) -> Iterator[Sketch]:
    if not found.conditional:
        return
    if (table := found.table("chi")) is not None:
        for k in range(min(table.sizes["quantile"], _MAX_NAMED)):
            own = table.isel(quantile=k, lag=slice(7)).dropna("distance", how="all")
            yield _sketch(
                "The chance of an exceedance, given one elsewhere or earlier.", plot.chi, own
            )
    if (table := found.table(SPELLS)) is not None:
        table = table.set_coords("empirical")
        for k in range(min(table.sizes["sites"], _MAX_NAMED)):
            own = table.isel(sites=k)
            arrays = own["return_period"], own.get("return_period_limits")
            yield _sketch(
                f"Return periods of spells{_with_limits(arrays[1])}.",
                plot.spell_return_periods,
                *arrays,
            )


def _heatwaves(found: Contents) -> Iterator[Sketch]:
    if not (fit := found.heatwaves):
        return
    site, sites = _site_of(fit), fit.status.dims
    if site and fit.status.any():
        yield _sketch("Which sites have a fit.", plot.status_map, fit)
    if site:
        yield _sketch("The threshold.", plot.site_map, fit.threshold)
    if (table := found.table(SPELLS)) is not None:
        if "ratio" in table:
            first = (
                table.isel({"quantile": 0, "level": 0}, missing_dims="ignore") if site else table
            )
            case = last_case(first.drop_dims("year"), [*sites, "bound", "quantile", "level"])
            arrays = case["ratio"], case.get("ratio_limits")
            yield _sketch(
                "How the chance of a heat wave has changed.", plot.heatwave_ratio, *arrays
            )
        if "return_period" in table:
            own = table["return_period"].isel(site_index(fit.status, site), drop=True)
            yield _sketch(
                f"Return periods of heat waves{in_words(site or {})}.",
                plot.spell_return_periods,
                own,
            )
    if fit._settings["method"] == "mcmc":
        caption = f"The chains{in_words(site or {})}. They should overlap, and not drift."
        yield _sketch(caption, plot.traces, fit, site, panels=fit._parameters.size)


def _replicates(found: Contents) -> Iterator[Sketch]:
    if (boot := found.bootstrap) and boot.fit._dataset["loglik"].ndim == 0:
        caption = (
            "Bootstrap replicates. The interval mirrors them about the estimate, against bias."
        )
        yield _sketch(caption, plot.bootstrap, boot, panels=boot.fit._parameters.size)


def _with_limits(limits: Any) -> str:
    return "" if limits is None else f", with {CONFIDENCE:.0%} bootstrap limits"
