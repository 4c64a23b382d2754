"""The sections about single sites: return levels, the marginal fit and attribution."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme import plot
from dxtreme.climate.effects import EFFECTS
from dxtreme.climate.sentences import by_test, climates_of, finding
from dxtreme.data.units import percent, written
from dxtreme.defaults import CONFIDENCE
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.kernels import status
from dxtreme.loading import Contents
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.significance import Changes
from dxtreme.margins.smoothing.choice import SCORED_PERIOD, smoothing_note
from dxtreme.margins.smoothing.smoother import gain_from_smoothing
from dxtreme.plot.common import text
from dxtreme.report.section import (
    Listing,
    Section,
    Sketch,
    climate_of,
    has_positions,
    site_of,
    sketch,
)
from dxtreme.report.wording import amount, listing, spread, with_units
from dxtreme.study.analyses.attribution import ATTRIBUTION
from dxtreme.study.analyses.risk import CHANGE_DIGITS, LevelMaps, site_quantile, typical_reach
from dxtreme.study.onto import margins_of_levels
from dxtreme.study.rounding import rounded, rounded_to_limits, significant
from dxtreme.study.text import in_words

_TRIAL_SITES = 2500
_WORTH_SMOOTHING = 0.01
# Beyond this, the digits of a ratio or a period say nothing about the data.
_HUGE = 1e6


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
    limits = _main(levels, levels.limits)
    value = spread(level, reach=typical_reach(level, limits), digits=levels.digits)
    yield f"The level that is {side} once in {period} years{levels.when(level)} is {value}."

    if limits is not None and limits.count():
        yield f"Its {_limits_in_words(level, limits)}."
    change = _main(levels, levels.change)
    if change is not None:
        of_levels = estimate_of(margins_of_levels(found.store, found.result("margins")))
        yield f"{_change_in_words(levels, change)} {_rate_in_words(levels, change)}".rstrip()
        if signs := _signs(levels, change, of_levels):
            yield signs
    yield from _smoothing(margins)


def _change_in_words(levels: LevelMaps, change: xr.DataArray) -> str:
    reach = typical_reach(change, _main(levels, levels.change_limits))
    return f"It changed {levels.span} by {spread(change, reach=reach, digits=CHANGE_DIGITS)}."


def _rate_in_words(levels: LevelMaps, change: xr.DataArray) -> str:
    """The change for each decade, or for each unit of the index."""
    if not change.count() or (found := levels.steps()) is None:
        return ""
    steps, each = found
    reach = typical_reach(change, _main(levels, levels.change_limits)) / abs(steps)
    rate = amount(site_quantile(change) / steps, levels.units, reach, CHANGE_DIGITS)
    return f"On average, that is {rate} {each}{' at the median site' if change.size > 1 else ''}."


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
    units = values.attrs.get("units", "")
    if values.size == 1:
        _, *ends = rounded_to_limits(values.item(), *limits.values.ravel())
    else:
        distances = abs(limits - values)
        reach = typical_reach(values, limits)
        ends = [rounded(site_quantile(distances.isel(bound=k)), reach) for k in (0, 1)]
    lower, upper = ("without bound" if "inf" in end else with_units(end, units) for end in ends)
    if values.size == 1:
        return f"{percent(confidence)} limits are {lower} and {upper}"
    return f"{percent(confidence)} limits lie, at the median, {lower} below it and {upper} above it"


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
    return f"The change's {_limits_in_words(change, limits)}."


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
        limits_name = f"{percent(confidence)} limits"
        caption = f"How uncertain it is{when}: the distance between its {limits_name}."
        yield as_map(caption, width, f"width of the {limits_name}", cmap="magma_r")
    if (change := _main(levels, levels.change)) is not None:
        yield as_map(f"Its change {levels.span}.", change, f"change of the {name}", center=0)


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
    climate = climate_of(found)
    confidence = found.confidence
    at = climate.at(fit)
    if by := estimate_of(fit).spec.by:
        at[by] = fit.params[by].values[0].item()
    if site and has_positions(estimate_of(fit).variables["checksum"]):
        caption = (
            f"The shape{climate.words(at)}." if "shape_coef" in fit.params or by else "The shape."
        )
        if estimate_of(fit).spec.distribution is GEV:
            caption += " Above 0 the tail is heavy, and below 0 it has an end."
        if "shape" in fit.params or "shape_coef" in fit.params:
            yield sketch(caption, plot.parameter_map, fit, "shape", at)
        if fit.status.ndim and (fit.status > status.NO_DATA).any():
            yield sketch("Which sites have a marginal fit.", plot.status_map, fit)
    place = f" at one site{climate.words(at, site)}" if site else climate.words(at)
    yield sketch(f"Return levels{place}.", plot.return_levels, fit, site, at, confidence=confidence)
    if estimate_of(fit).data:
        extremes = "minima" if estimate_of(fit).spec.minima else "maxima"
        caption = f"The site's {extremes} against their fitted law."
        yield sketch(caption, plot.qq, fit, site, confidence=confidence)
    if (scan := found.table("threshold_scan")) is not None:
        caption = (
            "Above a good threshold, the first is a straight line and the others are level. The "
            f"bands are {percent(confidence)} limits."
        )
        yield sketch(caption, plot.thresholds, scan, site, panels=3, confidence=confidence)


def _margin_tables(found: Contents) -> Iterator[Listing]:
    fit = found.result("margins")
    title, table, notes = listing(found, fit)
    if estimate_of(fit).distribution.log_base:
        notes.append("The location is on the scale of the logarithms.")
    if by := estimate_of(fit).spec.by:
        notes.append(f"Each {by} of a site counts as a site here.")
    yield title, table, notes


MARGIN_SECTION = Section(("margins",), figures=_margin_figures, tables=_margin_tables)


def _attribution(found: Contents) -> xr.Dataset:
    return found.store.read(ATTRIBUTION).compute()


def _attribution_findings(found: Contents) -> Iterator[str]:
    sentence = finding(_attribution(found))
    if name := climate_of(found).names.get("index"):
        sentence = sentence.replace("the index is", f"the index {name} is")
    yield sentence


def _naming_indices(names: dict[str, str], draw: Any, *arguments: Any, ax: Any) -> None:
    """Draw a figure, and put the name of an index where it has that of the formulas."""
    draw(*arguments, ax=ax)
    for old, new in names.items():
        if ax.get_xlabel() == old:
            ax.set_xlabel(text(new))
        for entry in ax.get_legend().get_texts():
            entry.set_text(entry.get_text().replace(f"({old} ", f"({text(new)} "))


def _attribution_figures(found: Contents) -> Iterator[Sketch]:
    result = _attribution(found)
    fit = found.result("margins")
    climate = climate_of(found)
    now, then = map(climate.words, climates_of(result))
    if has_positions(change := result["change"]):
        caption = (
            f"How many times likelier the event is in its own climate{now} than in the "
            f"counterfactual one{then}."
        )
        yield sketch(caption, plot.probability_ratio_map, result)
        caption = (
            "The least that the data supports: the lower of the ratio's "
            f"{percent(found.confidence)} limits."
        )
        yield sketch(caption, plot.probability_ratio_map, result, lower=True)
        caption = "How much higher the event is than an equally rare counterfactual one."
        yield sketch(caption, plot.site_map, change.assign_attrs(long_name="change"), center=0)
    if estimate_of(fit).data and not estimate_of(fit).spec.by:
        place = f" at one site{in_words(site)}" if (site := site_of(fit)) else ""
        index = " and ".join(map(climate.name, estimate_of(fit).covariates))
        for caption, draw in (
            (f"The record against {index}{place}.", plot.attribution_trend),
            (f"Return levels in both climates{place}.", plot.attribution_curves),
        ):
            yield sketch(caption, _naming_indices, climate.names, draw, fit, result, site)


def _factor(value: float) -> str:
    return "over a million" if _HUGE < value < np.inf else significant(value, 2)


def _attribution_tables(found: Contents) -> Iterator[Listing]:
    result = _attribution(found)
    rows = {}
    for name in EFFECTS:
        limits = result[f"{name}_limits"]
        columns = [result[name], limits.isel(bound=0), limits.isel(bound=1)]
        medians = [site_quantile(values) for values in columns]
        label = name.replace("_", " ")
        if units := written(result[name].attrs.get("units")):
            label += f" ({units})"
        # Ratios and periods are uncertain by a factor, and not by an amount.
        is_amount = name == "change"
        rows[label] = (
            list(rounded_to_limits(*medians)) if is_amount else list(map(_factor, medians))
        )
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "lower", "upper"])
    title = "Medians over the sites" if result["change"].size > 1 else "The event"
    note = f"{100 * limits.attrs['confidence']:.4g}% limits: {limits.attrs['method']}."
    yield title, table, [note]


ATTRIBUTION_SECTION = Section(
    (ATTRIBUTION,),
    _attribution_findings,
    _attribution_figures,
    _attribution_tables,
    "Attribution",
)
