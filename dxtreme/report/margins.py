"""The sections about single sites: return levels, the marginal fit and attribution."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme import plot
from dxtreme.climate.effects import EFFECTS
from dxtreme.climate.sentences import by_test, finding
from dxtreme.data.units import percent, written
from dxtreme.defaults import CONFIDENCE
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.kernels import status
from dxtreme.loading import Contents
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.significance import Changes
from dxtreme.margins.smoothing.choice import SCORED_PERIOD, smoothing_note
from dxtreme.margins.smoothing.smoother import gain_from_smoothing
from dxtreme.report.section import (
    Listing,
    Section,
    Sketch,
    has_positions,
    site_of,
    sketch,
    typical,
)
from dxtreme.report.wording import amount, listing, spread
from dxtreme.study.analyses.attribution import ATTRIBUTION
from dxtreme.study.analyses.risk import LevelMaps, site_quantile
from dxtreme.study.onto import margins_of_levels
from dxtreme.study.text import in_words

_TRIAL_SITES = 2500
_WORTH_SMOOTHING = 0.01


def _levels(found: Contents) -> LevelMaps:
    return LevelMaps.of(found.store, found.result("margins"))


def _main(levels: LevelMaps, values: xr.DataArray | None) -> Any:
    """The map of the period and the year that the page puts first."""
    if values is None:
        return None
    return values.isel(levels.main_case, missing_dims="ignore").compute()


def _level_findings(found: Contents) -> Iterator[str]:
    levels = _levels(found)
    margins = estimate_of(found.result("margins"))
    level = _main(levels, levels.level)
    side = "undercut" if margins.spec.minima else "exceeded"
    period = f"{float(level['period']):g}"
    yield f"The level that is {side} once in {period} years{levels.when(level)} is {spread(level)}."

    limits = _main(levels, levels.limits)
    if limits is not None and limits.count():
        yield f"Its {_limits_in_words(level, limits)}."
    change = _main(levels, levels.change)
    if change is not None:
        span = change.attrs["span"]
        of_levels = estimate_of(margins_of_levels(found.store, found.result("margins")))
        yield f"It changed {span} by {spread(change)}. {_signs(levels, change, of_levels)}".rstrip()
    yield from _smoothing(margins)


def _smoothing(estimate: MarginEstimate) -> Iterator[str]:
    """What smoothing has gained, or for a map of separate fits what it would."""
    if estimate.is_smoothed:
        yield smoothing_note(estimate)
    elif (gain := _possible_gain(estimate)) is None:
        return
    elif gain < _WORTH_SMOOTHING:
        yield "Each site was fitted alone. On held-out years, smoothing would gain next to nothing."
    else:
        yield (
            "Each site was fitted alone, so part of this map is noise. With smoothing "
            f"(--smoothing auto), the loss of the {SCORED_PERIOD}-year level on held-out years "
            f"would be {gain:.0%} lower."
        )


def _possible_gain(estimate: MarginEstimate) -> float | None:
    """The gain from smoothing the middle of the map as a trial, or None if that is impossible."""
    sites = estimate.variables["checksum"]
    alone = estimate.spec.estimation != "joint" and not estimate.spec.method.borrows
    if not (alone and estimate.data and has_positions(sites)):
        return None
    side = round(_TRIAL_SITES ** (1 / sites.ndim))
    box = {d: slice(max(0, (n - side) // 2), (n + side) // 2) for d, n in sites.sizes.items()}
    try:
        gain = gain_from_smoothing(estimate.cut_to(box))
    except InputError:
        return None
    return gain if gain == gain else None


def _limits_in_words(values: xr.DataArray, limits: xr.DataArray) -> str:
    """The limits of one site, or for a map their median distances from the estimate."""
    confidence = limits.attrs.get("confidence", CONFIDENCE)

    def median(ends: xr.DataArray, bound: int) -> str:
        value = site_quantile(ends.isel(bound=bound))
        if np.isinf(value):
            return "without bound"
        return amount(value, values.attrs.get("units", ""))

    if values.size == 1:
        return f"{percent(confidence)} limits are {median(limits, 0)} and {median(limits, 1)}"
    distances = abs(limits - values)
    return (
        f"{percent(confidence)} limits lie, at the median, {median(distances, 0)} below it and "
        f"{median(distances, 1)} above it"
    )


def _signs(levels: LevelMaps, change: xr.DataArray, margins: MarginEstimate) -> str:
    """The sentences that say where the level rose and where it fell, beyond chance."""
    if changes := Changes.of(margins, change):
        return (
            f"It rose at {changes.rose:,} and fell at {changes.fell:,} of {int(change.count()):,} "
            f"sites, {by_test(changes.field_pvalue)}."
        )
    limits = _main(levels, levels.change_limits)
    if limits is None:
        return ""
    return f"The {_limits_in_words(change, limits)}."


def _level_figures(found: Contents) -> Iterator[Sketch]:
    levels = _levels(found)
    level = _main(levels, levels.level)
    if not has_positions(level):
        return
    name = f"{float(level['period']):g}-year level"
    when = levels.when(level)

    def as_map(caption: str, values: xr.DataArray, label: str, **style: Any) -> Sketch:
        values = values.drop_vars([k for k, c in values.coords.items() if not c.ndim])
        labelled = values.assign_attrs(long_name=label, units=levels.units)
        return sketch(caption, plot.site_map, labelled, **style)

    yield as_map(f"The {name}{when}.", level, name)
    if (limits := _main(levels, levels.limits)) is not None:
        width = limits.isel(bound=1, drop=True) - limits.isel(bound=0, drop=True)
        confidence = limits.attrs.get("confidence", CONFIDENCE)
        caption = f"How uncertain it is: the distance between its {percent(confidence)} limits."
        yield as_map(caption, width, "width of the interval", cmap="magma_r")
    if (change := _main(levels, levels.change)) is not None:
        yield as_map(
            f"Its change {change.attrs['span']}.", change, f"change of the {name}", center=0
        )


def _level_tables(found: Contents) -> Iterator[Listing]:
    levels = _levels(found)
    units = written(levels.units)
    title = f"Levels in {units}" if units else "Levels"
    yield title, levels.table(), levels.notes()


LEVEL_SECTION = Section(
    ("margins",), _level_findings, _level_figures, _level_tables, heading="Return levels"
)


def _margin_figures(found: Contents) -> Iterator[Sketch]:
    fit = found.result("margins")
    site = site_of(fit)
    at = typical(fit)
    if by := estimate_of(fit).spec.by:
        at[by] = fit.params[by].values[0].item()
    if site and has_positions(estimate_of(fit).variables["checksum"]):
        caption = f"The shape{in_words(at)}. Above 0 the tail is heavy, and below 0 it has an end."
        yield sketch(caption, plot.parameter_map, fit, "shape", at)
        if fit.status.ndim and (fit.status > status.NO_DATA).any():
            yield sketch("Which sites have a marginal fit.", plot.status_map, fit)
    place = f" at one site{in_words(site | at)}" if site else in_words(at)
    yield sketch(f"Return levels{place}.", plot.return_levels, fit, site, at)
    if estimate_of(fit).data:
        yield sketch("The site's maxima against their fitted law.", plot.qq, fit, site)
    if (scan := found.table("threshold_scan")) is not None:
        caption = "Above a good threshold, the first is a straight line and the others are level."
        yield sketch(caption, plot.thresholds, scan, site, panels=3)


MARGIN_SECTION = Section(
    ("margins",), figures=_margin_figures, tables=lambda found: [listing(found.result("margins"))]
)


def _attribution(found: Contents) -> xr.Dataset:
    return found.store.read(ATTRIBUTION).compute()


def _attribution_figures(found: Contents) -> Iterator[Sketch]:
    result = _attribution(found)
    fit = found.result("margins")
    if has_positions(change := result["change"]):
        caption = "How many times likelier the event is than in the counterfactual climate."
        yield sketch(caption, plot.probability_ratio_map, result)
        caption = "The least that the data supports: the ratio's lower limit."
        yield sketch(caption, plot.probability_ratio_map, result, lower=True)
        caption = "How much higher the event is than an equally rare counterfactual one."
        yield sketch(caption, plot.site_map, change.assign_attrs(long_name="change"), center=0)
    if estimate_of(fit).data and not estimate_of(fit).spec.by:
        place = f" at one site{in_words(site)}" if (site := site_of(fit)) else ""
        yield sketch(
            f"The record against the covariate{place}.", plot.attribution_trend, fit, result, site
        )
        yield sketch(
            f"Return levels in both climates{place}.", plot.attribution_curves, fit, result, site
        )


def _attribution_tables(found: Contents) -> Iterator[Listing]:
    result = _attribution(found)
    rows = {}
    for name in EFFECTS:
        limits = result[f"{name}_limits"]
        columns = [result[name], limits.isel(bound=0), limits.isel(bound=1)]
        rows[name.replace("_", " ")] = [site_quantile(values) for values in columns]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])
    title = "Medians over the sites" if result["change"].size > 1 else "The event"
    note = f"{100 * limits.attrs['confidence']:.4g}% limits: {limits.attrs['method']}."
    yield title, table, [note]


ATTRIBUTION_SECTION = Section(
    (ATTRIBUTION,),
    lambda found: [finding(_attribution(found))],
    _attribution_figures,
    _attribution_tables,
    "Attribution",
)
