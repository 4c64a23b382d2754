"""The sections about how sites are extreme together: the fit, its test and concurrence."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dxtreme import plot
from dxtreme.data.units import percent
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
    climate_of,
    site_of,
    sketch,
)
from dxtreme.report.wording import amount, listing, plain, spread
from dxtreme.study.analyses.risk import JOINT_LEVELS, joint_level_table
from dxtreme.study.analyses.stability import VALIDATION, validation_table
from dxtreme.study.recipes import stored_recipe
from dxtreme.study.rounding import rounded_table
from dxtreme.study.shown_climate import ShownClimate

_DEPENDENCE = "dependence"
# A map of the dependence on one site reaches so many cells from it.
_NEARBY = 30

_STABILITY = "maxstability"

_AROUND = "concurrence"
_AREA = "concurrence_area"
_CONTRAST = "concurrence_contrast"


def _is_one_field(fit: Any) -> bool:
    """Whether it is a single model that converged, and not one for each region or window."""
    return not isinstance(fit, LocalFit) and fit.converged is True


def _dependence_findings(found: Contents) -> Iterator[str]:
    fit = found.result(_DEPENDENCE)
    if not _is_one_field(fit):
        title, _, _ = listing(found, fit)
        yield f"{title}. The table below has its estimates."
        return
    climate = climate_of(found)
    at = climate.at(fit)
    distance = min(fit.max_distance, float(fit.at(at)["range"]))
    distance = float(f"{distance:.2g}")

    def chi(each: Any) -> xr.DataArray:
        return 2 - each.extremal_coefficient(distance, 0.0, at)

    limits = ""
    boot = found.result("bootstrap")
    if boot and isinstance(boot.fit, type(fit)):
        ends = boot.intervals(
            found.confidence, statistic=chi, transform="logit", batched=True
        ).values
        limits = f" ({percent(found.confidence)} limits {ends[0]:.0%} to {ends[1]:.0%})"
    apart = amount(distance, estimate_of(fit).spec.units)
    yield (
        f"When one site has a rare extreme, a site {apart} to "
        f"its east{climate.words(at)} has one as rare in the same block with a chance of "
        f"{float(chi(fit)):.0%}{limits}, by the {plain(type(fit.model).__name__)} model."
    )


def _dependence_figures(found: Contents) -> Iterator[Sketch]:
    fit = found.result(_DEPENDENCE)
    climate = climate_of(found)
    at = climate.at(fit)
    if isinstance(fit, LocalFit):
        for parameter in estimate_of(fit).parameters.free:
            caption = f"The local {parameter.name}{climate.words(at)}."
            yield sketch(caption, plot.parameter_map, fit, parameter.name, at)
    if not _is_one_field(fit):
        return

    empirical = _empirical(found, fit)
    if empirical is not None:
        caption = (
            f"The extremal coefficient, and its fit{climate.words(at)}. At 2, sites are "
            "independent."
        )
        yield sketch(caption, plot.extremal_coefficient, empirical, fit, at)

    margins = found.result("margins")
    origin = site_of(margins) if margins else None
    if origin:
        caption = f"Fitted dependence on the starred site{climate.words(at)}."
        yield sketch(caption, _dependence_nearby, fit, origin, at)

    if len(at) in (1, 2):
        yield from _surfaces(fit, list(at), climate)

    validation = found.table(VALIDATION)
    if validation is not None:
        caption = "The fit against the rejected data, which it has not seen."
        yield sketch(caption, plot.extremal_coefficient, validation)


def _surfaces(fit: Any, covariates: list[str], climate: ShownClimate) -> Iterator[Sketch]:
    """Each parameter that has a formula, over the observed range of the covariates."""
    table = estimate_of(fit).table
    grid = {name: np.linspace(table[name].min(), table[name].max(), 40) for name in covariates}
    for variable in fit.params:
        if variable.endswith("_coef"):
            name = variable.removesuffix("_coef")
            names = {k: climate.name(k) for k in covariates if k != climate.name(k)}
            values = fit.at(grid)[name]
            values = values.rename({k: new for k, new in names.items() if k in values.dims})
            yield sketch(f"The fitted {name}.", plot.surface, values)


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
        "metric": estimate_of(fit).spec.metric,
    }
    if fit.margins is None:
        maxima = found.maxima
        options["minima"] = estimate_of(fit).spec.minima
    else:
        maxima = fit.margins.to_frechet(found.maxima)
        options["margins"] = "frechet"
    return extremal_coefficient(central_excerpt(maxima), **options)


def _is_on_scale_of(found: Contents, fit: Any) -> bool:
    """Whether the stored coefficients are free of the margins' trend, which releases left in."""
    if fit.margins is None or not estimate_of(fit.margins).covariates:
        return True
    return "on_fit_scale" in (stored_recipe(found.store, "empirical") or {})


def _dependence_tables(found: Contents) -> Iterator[Listing]:
    yield listing(found, found.result(_DEPENDENCE))
    if (table := found.table(VALIDATION)) is not None:
        yield "Extremal coefficients on the rejected data", validation_table(table), []
    if (table := found.table(JOINT_LEVELS)) is not None:
        yield "Joint return levels", rounded_table(joint_level_table(table), digits=4), []


DEPENDENCE_SECTION = Section(
    (_DEPENDENCE,), _dependence_findings, _dependence_figures, _dependence_tables
)


def _stability_findings(found: Contents) -> Iterator[str]:
    _, _, notes = listing(found, found.result(_STABILITY))
    yield f"Max-stability test: {notes[0]}."


def _stability_figures(found: Contents) -> Iterator[Sketch]:
    if (test := found.result(_STABILITY)).windows.ndim:
        yield sketch("Where max-stability is rejected.", plot.rejected_windows, test)


STABILITY_SECTION = Section(
    (_STABILITY,),
    _stability_findings,
    _stability_figures,
    lambda found: [listing(found, found.result(_STABILITY))],
)


def _concurrence_findings(found: Contents) -> Iterator[str]:
    if (table := found.table(_AREA)) is not None:
        area = spread(next(iter(table.values())))
        yield f"The event that makes a site's maximum also makes those of an area of {area}."


def _concurrence_figures(found: Contents) -> Iterator[Sketch]:
    if (table := found.table(_AROUND)) is not None:
        for k, origin in enumerate(table["origin"].values[:MAX_NAMED]):
            caption = f"The chance that one event makes the maximum both here and at {origin}."
            yield sketch(caption, plot.concurrence_map, table.isel(origin=k))
    if (table := found.table(_AREA)) is not None:
        caption = "The expected area over which the event behind a site's maximum makes the maxima."
        yield sketch(caption, plot.cell_areas, next(iter(table.values())))
    if (table := found.table(_CONTRAST)) is not None:
        caption = "That area, less the area in the first class."
        for k in np.flatnonzero(table["mean_anomaly"] != 0)[:MAX_NAMED]:
            yield sketch(caption, plot.cell_areas, table["anomaly"].isel(stratum=k))


CONCURRENCE_SECTION = Section(
    (_AROUND, _AREA, _CONTRAST), _concurrence_findings, _concurrence_figures
)
