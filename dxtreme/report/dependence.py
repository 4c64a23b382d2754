"""The sections about how sites are extreme together: the fit, its test and concurrence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dxtreme import plot
from dxtreme.defaults import CONFIDENCE
from dxtreme.inference.results import estimate_of
from dxtreme.loading import Contents
from dxtreme.maxstable.diagnostics.coefficients import extremal_coefficient
from dxtreme.maxstable.local import LocalFit
from dxtreme.plot.common import site_index
from dxtreme.plot.maps import THETA_COLOURS
from dxtreme.report.section import (
    MAX_NAMED,
    Listing,
    Section,
    Sketch,
    central_excerpt,
    site_of,
    sketch,
    typical,
)
from dxtreme.report.wording import amount, listing, plain, spread
from dxtreme.study.analyses.risk import JOINT_LEVELS, joint_level_table
from dxtreme.study.analyses.stability import VALIDATION, validation_table
from dxtreme.study.recipes import stored_recipe
from dxtreme.study.text import in_words

_DEPENDENCE, _NEARBY = "dependence", 30


def _is_one_field(fit: Any) -> bool:
    """Whether it is a single model that converged, and not one for each region or window."""
    return not isinstance(fit, LocalFit) and fit.converged is True


def _dependence_findings(found: Contents) -> Iterator[str]:
    if not _is_one_field(fit := found.result(_DEPENDENCE)):
        yield f"{listing(fit)[0]}. The table below has its estimates."
        return
    at, limits = typical(fit), ""
    distance = float(f"{min(fit.max_distance, float(fit.at(at)['range'])):.2g}")

    def shared(each: Any) -> xr.DataArray:
        return 2 - each.extremal_coefficient(distance, 0.0, at)

    if (boot := found.result("bootstrap")) and isinstance(boot.fit, type(fit)):
        ends = boot.intervals(CONFIDENCE, statistic=shared, transform="logit", batched=True).values
        limits = f" ({CONFIDENCE:.0%} limits {ends[0]:.0%} to {ends[1]:.0%})"
    apart = amount(distance, estimate_of(fit).settings["units"])
    yield (
        f"When one site has a rare extreme, a site {apart} to "
        f"its east{in_words(at)} has one as rare in the same block with a chance of "
        f"{float(shared(fit)):.0%}{limits}, by the {plain(type(fit.model).__name__)} model."
    )


def _dependence_figures(found: Contents) -> Iterator[Sketch]:
    fit = found.result(_DEPENDENCE)
    at = typical(fit)
    if isinstance(fit, LocalFit):
        for p in estimate_of(fit).parameters.free:
            yield sketch(f"The local {p.name}{in_words(at)}.", plot.parameter_map, fit, p.name, at)
    if not _is_one_field(fit):
        return
    if (table := _empirical(found, fit)) is not None:
        caption = (
            f"The extremal coefficient, and its fit{in_words(at)}. At 2, sites are independent."
        )
        yield sketch(caption, plot.extremal_coefficient, table, fit, at)
    if origin := (margins := found.result("margins")) and site_of(margins):
        caption = f"Fitted dependence on the starred site{in_words(at)}."
        yield sketch(caption, _dependence_nearby, fit, origin, at)
    if 0 < len(at) < 3:
        grid = {
            k: np.linspace(estimate_of(fit).table[k].min(), estimate_of(fit).table[k].max(), 40)
            for k in at
        }
        for name in (k.removesuffix("_coef") for k in fit.params if k.endswith("_coef")):
            yield sketch(f"The fitted {name}.", plot.surface, fit.at(grid)[name])
    if (table := found.table(VALIDATION)) is not None:
        caption = "The fit against the rejected data, which it has not seen."
        yield sketch(caption, plot.extremal_coefficient, table)


def _dependence_nearby(fit: Any, origin: dict[str, Any], at: dict[str, Any], ax: Any) -> None:
    """Map the extremal coefficient near the origin. On a whole large grid it would be a dot."""
    theta = fit.extremal_coefficient_map(origin, at)
    if theta.ndim == 2:
        index = site_index(theta, origin)
        theta = theta.isel(
            {d: slice(max(k - _NEARBY, 0), k + _NEARBY + 1) for d, k in index.items()}
        )
    plot.site_map(theta, origin=origin, ax=ax, **THETA_COLOURS)


def _empirical(found: Contents, fit: Any) -> xr.Dataset | None:
    """The stored empirical extremal coefficients, or else estimates from the central sites.

    The estimates use the fitted margins, if there are any, so that a shared trend is taken out.
    """
    table = found.table("empirical")
    if found.maxima is None or (table is not None and _is_on_scale_of(found, fit)):
        return table
    options = {
        "max_distance": 2 * fit.max_distance,
        "bins": 16,
        "metric": estimate_of(fit).settings["metric"],
    }
    if fit.margins is None:
        maxima, options["minima"] = found.maxima, estimate_of(fit).settings["minima"]
    else:
        maxima, options["margins"] = fit.margins.to_frechet(found.maxima), "frechet"
    return extremal_coefficient(central_excerpt(maxima), **options)


def _is_on_scale_of(found: Contents, fit: Any) -> bool:
    """Whether the stored coefficients are free of the margins' trend, which releases left in."""
    if fit.margins is None or not estimate_of(fit.margins).covariates:
        return True
    return "on_fit_scale" in (stored_recipe(found.store, "empirical") or {})


def _dependence_tables(found: Contents) -> Iterator[Listing]:
    yield listing(found.result(_DEPENDENCE))
    if (table := found.table(VALIDATION)) is not None:
        yield "Extremal coefficients on the rejected data", validation_table(table), []
    if (table := found.table(JOINT_LEVELS)) is not None:
        yield "Joint return levels", joint_level_table(table), []


DEPENDENCE_SECTION = Section(
    (_DEPENDENCE,), _dependence_findings, _dependence_figures, _dependence_tables
)


_STABILITY = "maxstability"


def _stability_findings(found: Contents) -> Iterator[str]:
    _, _, notes = listing(found.result(_STABILITY))
    yield f"Max-stability test: {notes[0]}."


def _stability_figures(found: Contents) -> Iterator[Sketch]:
    if (test := found.result(_STABILITY)).windows.ndim:
        yield sketch("Where max-stability is rejected.", plot.rejected_windows, test)


STABILITY_SECTION = Section(
    (_STABILITY,),
    _stability_findings,
    _stability_figures,
    lambda found: [listing(found.result(_STABILITY))],
)


_AROUND, _AREA, _CONTRAST = _GROUPS = "concurrence", "concurrence_area", "concurrence_contrast"


def _concurrence_findings(found: Contents) -> Iterator[str]:
    if (table := found.table(_AREA)) is not None:
        area = spread(next(iter(table.values())))
        yield f"The event that makes a site's maximum also makes those of an area of {area}."


def _concurrence_figures(found: Contents) -> Iterator[Sketch]:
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


CONCURRENCE_SECTION = Section(_GROUPS, _concurrence_findings, _concurrence_figures)
