"""[attribution]: an event in today's climate and in a cooler one."""

import datetime
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from dxtreme.climate.attribution import attribute, attribution_of, day_doubts
from dxtreme.climate.event import Event, Observed, When, absence, checked_event, days_in_series
from dxtreme.climate.sentences import finding
from dxtreme.data.axes import time_dim
from dxtreme.data.time.blocking import in_time_order, is_raw
from dxtreme.data.time.months import month_number
from dxtreme.data.time.running import WHOLE_BLOCK, windows_of
from dxtreme.doubts import announce
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.significance import Changes
from dxtreme.parallel.scheduler import persist
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.inputs import Inputs
from dxtreme.study.settings import Section

ATTRIBUTION = "attribution"
_Number = Annotated[float, Field(allow_inf_nan=False)]


def _as_text(value: Any) -> Any:
    """TOML has dates of its own, which a stored study could not hold."""
    if isinstance(value, datetime.date):
        return str(value)
    return value


_When = Annotated[int | str | None, BeforeValidator(_as_text)]


class Attribution(Section, arguments_of=[attribute]):
    """The arguments of `attribute`."""

    #: The event is the extreme of that year's or date's block, unless a level or a period is given.
    year: _When
    date: _When
    level: _Number | None
    period: _Number | None
    relative: bool
    #: By default the covariates of that block, or else of the last year.
    factual: dict[str, _Number] = {}
    counterfactual: dict[str, _Number] = {}
    #: In place of `counterfactual`: how much lower the one covariate is there.
    cooler: _Number | None = None


def _arguments(settings: Attribution, margins: MarginEstimate) -> dict[str, Any]:
    """The arguments of `attribute` that the table stands for."""
    if (settings.cooler is None) == (not settings.counterfactual):
        raise InputError("[attribution] takes either cooler or counterfactual.")
    if settings.year is not None and settings.date is not None:
        raise InputError("Name the event by attribution.year or by attribution.date, not by both.")
    named = settings.year if settings.date is None else settings.date
    last_year = int(margins.table["year"].max())
    factual = _factual(settings, margins, When.of(last_year if named is None else named))

    counterfactual = settings.counterfactual
    if settings.cooler is not None:
        if len(factual) != 1:
            raise InputError(
                "attribution.cooler needs margins with one covariate, as in "
                'margins.location = "1 + gmst". For several, give attribution.counterfactual.'
            )
        counterfactual = {name: value - settings.cooler for name, value in factual.items()}

    event = settings.model_dump(include={"level", "period"}, exclude_none=True) or {"date": named}
    return {"factual": factual, "counterfactual": counterfactual, **event}


def _factual(settings: Attribution, margins: MarginEstimate, when: When) -> dict[str, float]:
    """The covariates of the event's climate: as given, or else as observed at that time."""
    blocks = when.blocks_of(margins)
    if not blocks.any() and not set(margins.covariates) <= set(settings.factual):
        raise InputError(
            f"{absence(margins, when)} For an event outside the record, give attribution.level "
            "and attribution.factual."
        )
    observed = margins.table[blocks].mean()
    of_record = {name: observed[name] for name in margins.covariates if name in observed}
    return of_record | settings.factual


def _prepare(inputs: Inputs) -> dict[str, Any]:
    if inputs.study.dependence.joint:
        raise InputError("[attribution] needs margins that are fitted alone, and not joint ones.")
    margins = inputs.prepared["margins"]
    arguments = _arguments(inputs.study.attribution, margins)
    checked_event(margins, **arguments)
    return arguments


def _table(run: Run) -> xr.Dataset:
    margins = estimate_of(run.results["margins"])
    event = _in_memory(checked_event(margins, **run.inputs.prepared[ATTRIBUTION]))
    event = event._replace(relative=run.study.attribution.relative)
    found = attribution_of(margins, event, run.confidence)
    if event.observed and is_raw(run.inputs.series):
        found = found.assign_attrs(_day_of_event(run.inputs, event.observed, margins.sign))
    (found,) = persist("Attribution", found)
    if changes := Changes.of(margins, found["change"] * margins.sign):
        found = found.assign_attrs(
            sites_likelier=changes.rose,
            sites_less_likely=changes.fell,
            field_pvalue=changes.field_pvalue,
        )
    return found


def _in_memory(event: Event) -> Event:
    """The event with its maps computed, so that each doubt covers all sites and not one chunk."""
    observed = event.observed
    if observed is None or observed.neighbour is None:
        return event
    neighbour = replace(observed.neighbour, level=observed.neighbour.level.compute())
    observed = replace(observed, level=observed.level.compute(), neighbour=neighbour)
    return event._replace(observed=observed)


def _day_of_event(inputs: Inputs, event: Observed, sign: float) -> dict[str, Any]:
    """The attributes that date the event, for which its block alone is read from the series."""
    series = in_time_order(inputs.series)
    time = time_dim(series)
    if set(event.level.dims) != set(series.dims) - {time}:
        return {}  # Each month or season has an event of its own.
    settings = inputs.study.maxima
    if settings.window == WHOLE_BLOCK:
        return {}
    attrs: dict[str, Any] = {}
    window_days = 0.0
    if settings.window is not None:
        (window,) = windows_of(series, settings.window, settings.reduce)
        month = month_number(series[time])
        first, end = np.searchsorted(month, [event.starts.min(), event.starts.max() + event.length])
        # The first windows of a block reach back before it.
        series = series.isel({time: slice(max(first - window.steps, 0), end)})
        if series.sizes[time] <= window.steps:
            return {}
        (window,) = windows_of(series, window.steps, window.reduce)
        series = window.apply(series, settings.minima)
        window_days = window.hours / 24
        attrs["event_window"] = str(window)
    days = days_in_series(series, event, sign)
    if days.empty:
        return {}
    attrs["event_date"] = days.index[0]
    if event.level.size > 1:
        attrs["event_date_sites"] = int(days.iloc[0])
    if 2 * days.iloc[0] > days.sum():  # Most sites have their extreme on that day.
        announce(day_doubts(event.when, days.index[0], window_days))
    return attrs


def _summary(outcome: Outcome) -> Iterator[str]:
    yield finding(outcome.store.read(ATTRIBUTION))


ANALYSIS = Analysis(
    ATTRIBUTION,
    Attribution,
    prepare=_prepare,
    tables={ATTRIBUTION: Table(_table)},
    summary=_summary,
)
