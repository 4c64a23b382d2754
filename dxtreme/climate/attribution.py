"""The attribution of an event to a change of climate, and what to distrust in it."""

import datetime
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.climate.effects import EFFECTS, Event, effect_limits, effects_of
from dxtreme.climate.event import Observed, When, checked_event, marginal_estimate
from dxtreme.data.maxima import block_statistic
from dxtreme.data.time.blocks import group_labels
from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import Doubt, announce, at_sites, carrying
from dxtreme.errors import check_share
from dxtreme.inference.results import Fit, extrapolation_doubts
from dxtreme.margins.checks.doubts import watched
from dxtreme.margins.checks.lazy import warning_when_computed
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.levels import if_described
from dxtreme.margins.limits.changes import change_attrs, relative_doubts
from dxtreme.parallel.scheduler import as_final_results

_LONG_NAMES = {
    "level": "level of the event",
    "return_period": "return period of the event in the factual climate",
    "probability_ratio": "probability of the event, factual over counterfactual",
    "change": "level of the event less the equally rare counterfactual one",
}


def attribute(
    fit: Fit,
    *,
    factual: Mapping[str, Any],
    counterfactual: Mapping[str, Any],
    level: float | xr.DataArray | None = None,
    year: int | None = None,
    date: str | datetime.date | None = None,
    period: float | xr.DataArray | None = None,
    relative: bool = False,
    confidence: float = CONFIDENCE,
) -> xr.Dataset:
    """Estimate how much likelier and stronger an event is in one climate than in another.

    This is the observational step of the protocol of World Weather Attribution (Philip et al.
    2020), done at every site. It measures a trend, and does not show its cause. The result is lazy
    if the fit is.

    The limits come from the profile likelihood, so the fit must still hold its data. For smoothed
    fits, ensembles and trend surfaces they come from how much the years differ.

    Parameters
    ----------
    fit
        A fit with covariates, from `fit_gev`, `fit_gpd` or `fit_point_process`.
    factual, counterfactual : mapping
        The value of each covariate in the climate in which the event happened, and in the one that
        it is compared with, such as ``{"gmst": 1.0}`` and ``{"gmst": -0.2}``. `counterfactual`
        needs to name only the covariates that differ. For a fit by month or season, `factual` may
        also select the month or season. A DataArray gives each model or site its own value.
    level : float or xarray.DataArray, optional
        The event is this level, or this map of levels. Give exactly one of `level`, `year`,
        `date` and `period`.
    year : int, optional
        The event is the extreme observed in the block that starts in this year, or that has this
        year as its label. So the winter of 2021 runs from December 2021 into 2022.
    date : str or date, optional
        The event is the extreme observed in the block that holds this day or month, such as
        ``"2021-02-15"`` or ``"2021-02"``. It also selects the month or season of the fit.
    period : float or xarray.DataArray, optional
        The event is the level that has this return period, or this map of them, in the factual
        climate.
    relative : bool
        Whether to give the change in per cent of the counterfactual level, as is usual for rain.
    confidence : float
        The confidence level of the limits, between 0 and 1.

    Returns
    -------
    xarray.Dataset
        ``level`` is the event's level, and ``return_period`` its return period in the factual
        climate. ``probability_ratio`` is its factual probability divided by its counterfactual one,
        and is infinite where the event is impossible in the counterfactual climate. ``change`` is
        its level minus that of an equally rare counterfactual event. The last three have limits
        along ``bound``, in variables such as ``change_limits``. For an observed event, the
        attribute ``event_months`` has the months of its block. ``event_date`` has its day, if the
        maxima were stamped with the dates of their events.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima.isel(x=0, y=0) + 0.05 * np.arange(60), location="1 + year")
    >>> found = dx.attribute(fit, factual={"year": 2020}, counterfactual={"year": 1961}, period=20)
    >>> bool(found.probability_ratio_limits.sel(bound="lower") > 1)
    True
    >>> climates = {"factual": {"year": 2020}, "counterfactual": {"year": 1961}}
    >>> dx.attribute(fit, **climates, date="2003-08").attrs["event_months"]
    '2003-01 to 2003-12'
    """
    check_share("confidence", confidence)
    estimate = marginal_estimate(fit)
    event = checked_event(estimate, factual, counterfactual, level, year, period, date)
    return attribution_of(estimate, event._replace(relative=bool(relative)), confidence)


def attribution_of(estimate: MarginEstimate, event: Event, confidence: float) -> xr.Dataset:
    """`attribute` for an event that has been checked."""
    doubts = extrapolation_doubts(estimate, event.factual, "The factual climate has")
    doubts += extrapolation_doubts(estimate, event.counterfactual, "The counterfactual climate has")
    doubts += relative_doubts(estimate) if event.relative else []
    announce(doubts)
    effects = effects_of(estimate, event)
    # A threshold fit says nothing about an event under its threshold.
    signed = estimate.sign * effects["level"]
    known = if_described(estimate, signed, signed).notnull()
    effects = effects.assign({name: effects[name].where(known) for name in EFFECTS})
    for name, limits in effect_limits(estimate, event, effects, confidence).items():
        effects[f"{name}_limits"] = limits
    effects = _with_event_doubts(effects, estimate)
    if event.observed:
        effects = _with_choice_doubts(effects, estimate, event.observed)
    described = _described(effects, estimate, event).assign_attrs(confidence=confidence)
    return carrying(as_final_results(described), doubts)


def _with_choice_doubts(
    effects: xr.Dataset, estimate: MarginEstimate, event: Observed
) -> xr.Dataset:
    """Attach the doubts about whether the year or the date names the event that was meant."""
    doubts = day_doubts(event.when, event.day)
    if event.neighbour:
        levels = _neighbour_levels(event, event.neighbour, estimate.site_dims)
        months = (event.months, event.neighbour.months)
        find = functools.partial(
            _neighbour_doubts, year=event.when.year, months=months, sign=estimate.sign
        )
        if levels.chunks:
            ratio = effects["probability_ratio"]
            ratio = warning_when_computed(ratio, levels, estimate.site_dims, find, set())
            effects = effects.assign(probability_ratio=ratio)
        else:
            doubts += find(levels, 1.0)
    announce(doubts)
    return carrying(effects, doubts)


def _with_event_doubts(effects: xr.Dataset, estimate: MarginEstimate) -> xr.Dataset:
    """Attach the doubts about the event. For a lazy result, they are raised on computing."""
    flags = _event_flags(effects, estimate.site_dims)
    if not flags.chunks:
        doubts = _event_doubts(flags, 1.0)
        announce(doubts)
        return carrying(effects, doubts)
    ratio = effects["probability_ratio"]
    ratio = warning_when_computed(ratio, flags, estimate.site_dims, _event_doubts, set())
    return effects.assign(probability_ratio=watched(ratio, estimate))


def _described(effects: xr.Dataset, estimate: MarginEstimate, event: Event) -> xr.Dataset:
    """The result with its names and units, and with attributes that say what was asked."""
    units = {"return_period": {"units": "year"}, "probability_ratio": {"units": "1"}}
    units["change"] = change_attrs(estimate, event.relative)
    for name, title in _LONG_NAMES.items():
        effects[name].attrs = {"long_name": title, **units.get(name, estimate.units)}
        if name in EFFECTS:
            effects[f"{name}_limits"].attrs |= effects[name].attrs | {
                "long_name": f"limits of the {title}"
            }
    attrs: dict[str, Any] = {"minima": int(estimate.spec.minima)}
    for name, at in (("factual", event.factual), ("counterfactual", event.counterfactual)):
        for key, value in estimate.used(at).items():
            if isinstance(value, xr.DataArray):
                effects = effects.assign_coords({f"{name}_{key}": value.variable})
            else:
                attrs[f"{name}_{key}"] = value
    if estimate.data and (statistic := block_statistic(estimate.data["maxima"])):
        attrs["event_statistic"] = statistic
    return effects.assign_attrs(attrs | _definition(event))


def _definition(event: Event) -> dict[str, Any]:
    """The attributes that say which event it is."""
    if isinstance(event.period, float):
        return {"event_period": event.period}
    if event.observed is None:
        return {}
    attrs: dict[str, Any] = {"event_months": event.observed.months}
    if event.observed.when.month is None:
        attrs["event_year"] = event.observed.when.year
    if event.observed.day:
        attrs["event_date"] = event.observed.day
    return attrs


# A heat wave or a wet spell may be named by any day within so many of its peak.
_SAME_EVENT_DAYS = 14


# Doubts about the event.


def _event_flags(effects: xr.Dataset, sites: tuple) -> xr.Dataset:
    """The sites where the event cannot happen, as `_event_doubts` takes them."""
    never = xr.ufuncs.isinf(effects["return_period"]) & effects["probability_ratio"].isnull()
    return never.any([dim for dim in never.dims if dim not in sites]).to_dataset(name="impossible")


def _event_doubts(flags: xr.Dataset, share: float) -> list[Doubt]:
    """The doubt about an event beyond the end of the fitted distribution in both climates."""
    flagged = flags["impossible"]
    if not flagged.any():
        return []
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} the fit finds the event impossible in both "
        "climates, so it has no probability ratio."
    )
    advice = "Keep the event's year in the fit, or define the event by a period, as in period=100."
    return [Doubt("impossible_event", finding, advice, flagged, advises=["attribute.period"])]


def _neighbour_levels(event: Observed, neighbour: Observed, sites: tuple) -> xr.Dataset:
    """The event's level beside its neighbour's at each site, as `_neighbour_doubts` takes them."""
    other = neighbour.level
    own = event.level
    # In a fit by season, only the season that spans the new year has a neighbour.
    for dim in set(own.dims) - set(sites):
        spanning = {dim: group_labels(neighbour.starts % 12 + 1, str(dim))[0]}
        own = own.sel(spanning, drop=True)
        other = other.sel(spanning, drop=True)
    return xr.Dataset({"own": own.variable, "other": other.variable})


def _neighbour_doubts(
    levels: xr.Dataset, share: float, *, year: int, months: tuple[str, str], sign: float
) -> list[Doubt]:
    """A doubt if a bare year passed over a more extreme block that also reaches into it.

    `months` are those of the block that was taken, and of the other. Either is the more extreme at
    some sites of a map by chance, so the other must be so at most of them.
    """
    own = sign * levels["own"]
    other = sign * levels["other"]
    flagged = other > own.fillna(-np.inf)
    known = own.notnull() | other.notnull()
    if 2 * flagged.sum() <= known.sum():
        return []
    where = f"at {int(flagged.sum()):,} of {int(known.sum()):,} sites"
    if flagged.size == 1:
        where = f"with {levels['other'].item():.4g} against {levels['own'].item():.4g}"
    finding = (
        f"The year {year} was taken as the block of {months[0]}. The block of {months[1]} also "
        f"reaches into {year}, and is more extreme {where}."
    )
    advice = "To name the event beyond doubt, give its month or day as date=, in place of the year."
    return [Doubt("other_event", finding, advice, advises=["attribute.date"])]


def day_doubts(when: When, day: str | None, window_days: float = 0.0) -> list[Doubt]:
    """A doubt if the extreme of the block fell far from the date by which the event was named."""
    if day is None or when.month is None:
        return []
    found = When.of(day)
    first = _day_count(when._replace(day=when.day or 1))
    last = _day_count(when._replace(day=when.day or 31))
    if first - _SAME_EVENT_DAYS <= _day_count(found) <= last + _SAME_EVENT_DAYS + window_days:
        return []
    finding = (
        f"The event was named by {when}, but the extreme of its block fell on {day}. The result "
        "is about that extreme."
    )
    advice = "For a lesser event of the same block, pass its value as level=."
    return [Doubt("other_event", finding, advice, advises=["attribute.level"])]


def _day_count(when: When) -> float:
    """Days since the year 0, to within a few, in any calendar."""
    assert when.month and when.day
    return (12 * when.year + when.month) * 365.25 / 12 + when.day
