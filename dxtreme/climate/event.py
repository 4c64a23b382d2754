"""The event of an attribution: a level, a return period, or the extreme of a year or date."""

import calendar
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.time.blocks import group_labels
from dxtreme.data.time.months import month_label, month_number
from dxtreme.data.time.spacing import EVENT_DATE, are_event_dates
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import at_sites_of

_DATE = re.compile(r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[ T].*)?)?)?")


class When(NamedTuple):
    """A year, a month or a day, in any calendar."""

    year: int
    month: int | None = None
    day: int | None = None

    @classmethod
    def of(cls, value: Any) -> Self:
        """Read a whole year, a text such as "2021-02" or "2021-02-15", or a date object."""
        if isinstance(value, xr.DataArray):
            value = value.values[()]
        if isinstance(value, numbers.Number):
            check_integer("year", value, 0)
            return cls(int(value))  # type: ignore[call-overload]
        if match := _DATE.fullmatch(str(value).strip()):
            when = cls(*(int(part) for part in match.groups() if part))
            if when._exists():
                return when
        raise InputError(
            "An event has a year or a year-first date, such as 2021, '2021-02' or '2021-02-15', "
            f"and not {value!r}."
        )

    def _exists(self) -> bool:
        if self.month is None:
            return True
        if not 1 <= self.month <= 12:
            return False
        # February has 30 days in the calendars of some models.
        longest = max(calendar.monthrange(2000, self.month)[1], 30)
        return self.day is None or 1 <= self.day <= longest

    def __str__(self) -> str:
        rest = [f"{part:02d}" for part in (self.month, self.day) if part]
        return "-".join([f"{self.year:04d}", *rest])

    def blocks_of(self, estimate: MarginEstimate) -> np.ndarray:
        """Whether each block of a fit holds this date, or is named by this year."""
        if self.month is None:
            return estimate.table["year"].to_numpy() == self.year
        into_block = 12 * self.year + self.month - 1 - estimate.blocks.start
        return (into_block >= 0) & (into_block < estimate.blocks.length)


@dataclass(frozen=True)
class Observed:
    """An event of the record."""

    when: When
    #: The month numbers in which its blocks start, and their length in months.
    starts: np.ndarray
    length: int
    #: The extreme of those blocks at each site, in each month or season if those are fitted apart.
    level: xr.DataArray
    #: The day as YYYY-MM-DD, if the maxima are dated by their events.
    day: str | None = None
    #: The event of the block that reaches into the same year without being named by it.
    neighbour: "Observed | None" = None

    @property
    def months(self) -> str:
        """The first and the last month of its blocks."""
        return _span(self.starts, self.length)


class Event(NamedTuple):
    """An event in two climates. It has a level or a period, and the other is None."""

    #: On the scale of the data.
    level: xr.DataArray | None
    #: This and the covariates are numbers, or maps along some of the sites.
    period: float | xr.DataArray | None
    factual: Mapping[str, Any]
    counterfactual: Mapping[str, Any]
    #: Where in the record it lies, if a year or a date defines it.
    observed: Observed | None = None
    #: Whether its change is wanted in per cent.
    relative: bool = False


def observed_event(estimate: MarginEstimate, when: When, at: dict[str, Any]) -> Observed:
    """The event of a year or a date. `at` may select a month or season. Computes nothing."""
    if estimate.spec.members:
        raise InputError(
            "An ensemble has many values for each year. Use level= or period=.",
            advises=["attribute.level", "attribute.period"],
        )
    named = when.blocks_of(estimate)
    if not named.any():
        raise InputError(
            f"{absence(estimate, when)} For an event outside it, pass its value as level=.",
            advises=["attribute.level", "attribute.date"],
        )
    selected = _selected_blocks(estimate, at)
    if not (named & selected).any():
        raise InputError(f"No block of {when} lies in that month or season.")
    neighbour = None
    blocks = estimate.blocks
    january = 12 * when.year
    reaches_into_year = (blocks.start < january + 12) & (blocks.start + blocks.length > january)
    others = reaches_into_year & selected & ~named
    if when.month is None and others.any():
        neighbour = _of_blocks(estimate, when, others, at, None)
    return _of_blocks(estimate, when, named & selected, at, neighbour)


def season_of(estimate: MarginEstimate, when: When) -> dict[str, Any]:
    """The month or season that a date selects, in a fit that tells them apart."""
    months = estimate.blocks.month[when.blocks_of(estimate)]
    if when.month is None or not len(months):
        return {}
    if by := estimate.spec.by:
        return {by: group_labels(months, by)[0].item()}
    return estimate.used({"month": months[0].item()})


def absence(estimate: MarginEstimate, when: When) -> str:
    """Why a year or a date names no block."""
    blocks = estimate.blocks
    last = _span(blocks.start.max(keepdims=True), blocks.length)
    if when.month is not None:
        first = _span(blocks.start.min(keepdims=True), blocks.length)
        return f"No block holds {when}: the record has the blocks from {first} until {last}."
    years = estimate.table["year"]
    text = f"No block starts in {when}: the record has {years.min():.0f} to {years.max():.0f}."
    if (blocks.start.max() + blocks.length - 1) // 12 == when.year:
        text += f" For an event in its last block, {last}, give the month or day as date=."
    return text


def days_in_series(series: xr.DataArray, event: Observed, sign: float) -> pd.Series:
    """How many sites had the event on each day, the commonest first.

    `series` has the values whose extremes the blocks hold. Only the event's blocks are read.
    """
    time = time_dim(series)
    into_block = month_number(series[time])[:, None] - event.starts
    inside = ((into_block >= 0) & (into_block < event.length)).any(axis=1)
    if not inside.any():
        return pd.Series(dtype=int)
    signed = sign * series.isel({time: inside}).reset_coords(drop=True)
    step = signed.fillna(-np.inf).argmax(time)
    assert isinstance(step, xr.DataArray)
    steps = step.variable.where(event.level.notnull().variable).values.ravel()
    counts = pd.Series(steps).dropna().astype(int).value_counts()
    days = signed[time].dt.strftime("%Y-%m-%d").values[counts.index]
    return counts.groupby(days).sum().sort_values(ascending=False, kind="stable")


def _selected_blocks(estimate: MarginEstimate, at: dict[str, Any]) -> np.ndarray:
    """Whether each block lies in the month or season that the climate selects."""
    blocks = estimate.blocks
    by = estimate.spec.by
    if by in at:
        return group_labels(blocks.month, by) == at[by]
    if "month" in estimate.covariates:
        return blocks.month == at.get("month")
    return np.ones(len(blocks), bool)


def _of_blocks(
    estimate: MarginEstimate,
    when: When,
    chosen: np.ndarray,
    at: dict[str, Any],
    neighbour: Observed | None,
) -> Observed:
    """The event that is the extreme of the chosen blocks."""
    maxima = estimate.data_for("year=")["maxima"]
    level = _extreme(estimate, maxima, chosen, at)
    day = _dated_day(maxima, chosen)
    return Observed(
        when, estimate.blocks.start[chosen], estimate.blocks.length, level, day, neighbour
    )


def _extreme(
    estimate: MarginEstimate, maxima: xr.DataArray, chosen: np.ndarray, at: dict[str, Any]
) -> xr.DataArray:
    """The extreme of some blocks, in each month or season if those are fitted apart."""
    time = time_dim(maxima)
    signed = estimate.sign * maxima.astype(float).reset_coords(drop=True)
    each = {}
    for label, times in estimate.seasons.items():
        own = times[chosen[times]]
        if len(own):
            each[label] = estimate.sign * signed.isel({time: own}).max(time, skipna=False)
    by = estimate.spec.by
    if not by:
        return next(iter(each.values()))
    levels = xr.concat(each.values(), xr.Variable(by, list(each)))
    levels = levels.reindex({by: list(estimate.seasons)})
    return levels.sel({by: at[by]}) if by in at else levels


def _dated_day(maxima: xr.DataArray, chosen: np.ndarray) -> str | None:
    """The day of the one chosen block, if the maxima have the dates of their events."""
    if np.count_nonzero(chosen) > 1:
        return None
    dates = maxima[time_dim(maxima)]
    if EVENT_DATE in maxima.coords and maxima[EVENT_DATE].dims == dates.dims:
        dates = maxima[EVENT_DATE]
    elif not are_event_dates(dates):
        return None
    date = dates[chosen]
    return None if date.isnull().any() else str(date.dt.strftime("%Y-%m-%d").item())


def _span(starts: np.ndarray, length: int) -> str:
    first = month_label(starts.min())
    last = month_label(starts.max() + length - 1)
    return first if first == last else f"{first} to {last}"


# The arguments of `attribute`, checked.


def marginal_estimate(fit: Any, caller: str = "attribute") -> MarginEstimate:
    """The estimate of a fit of margins. Anything else is refused."""
    estimate = estimate_of(fit) if isinstance(fit, Fit) else None
    if not isinstance(estimate, MarginEstimate):
        raise InputError(
            f"{caller} takes a marginal fit, such as fit_gev's, and not {type(fit).__name__}."
        )
    return estimate


def checked_event(
    estimate: MarginEstimate,
    factual: Any,
    counterfactual: Any,
    level: Any = None,
    year: Any = None,
    period: Any = None,
    date: Any = None,
) -> Event:
    """The event and its climates, or an error that says what is wrong. Computes nothing."""
    if not set(estimate.covariates) & set(estimate.table):
        raise InputError(
            "This fit has no covariate, so all climates are the same to it. Fit it with one, as "
            "in location='1 + gmst' for heat, or scaling='gmst' for rain.",
            advises=["location", "scaling"],
        )
    if estimate.spec.estimation != "mle":
        raise InputError(
            "attribute needs margins that were fitted alone, with method='mle'.", advises=["method"]
        )
    if sum(each is not None for each in (level, year, period, date)) != 1:
        raise InputError(
            "Define the event by one of level=, year= and period=, or by date=.",
            advises=["attribute.level", "attribute.period", "attribute.year", "attribute.date"],
        )
    now, then = _climates(estimate, factual, counterfactual)
    if year is None and date is None:
        return Event(_level(estimate, level), _period(estimate, period), now, then)
    when = When.of(year if date is None else date)
    season = season_of(estimate, when)
    observed = observed_event(estimate, when, season | now)
    return Event(observed.level, None, season | now, season | then, observed)


def _climates(
    estimate: MarginEstimate, factual: Any, counterfactual: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Both climates in full. The counterfactual one takes what it omits from the factual."""
    by = estimate.spec.by
    for name, at in (("factual", factual), ("counterfactual", counterfactual)):
        if not isinstance(at, Mapping) or not at:
            example = {estimate.covariates[0]: 1.0}
            raise InputError(f"{name} maps covariates to their values, as in {example}.")
    now = _as_numbers(estimate, factual)
    then = now | _as_numbers(estimate, counterfactual)
    if by in now and (np.ndim(now[by]) or now[by] != then[by]):
        raise InputError(f"Both climates must have one and the same {by}.")
    if set(now) == set(then) and all(np.all(now[name] == then[name]) for name in now):
        raise InputError("factual and counterfactual are the same climate. Change a covariate.")
    return now, then


def _as_numbers(estimate: MarginEstimate, climate: Mapping[str, Any]) -> dict[str, Any]:
    """The climate with a float or a map for each covariate. Its month or season stays as it is."""
    numbers = dict(climate)
    for name, value in climate.items():
        if _is_map(estimate, value):
            numbers[name] = _at_sites(estimate, value).compute()
        elif name != estimate.spec.by:
            numbers[name] = _number(name, value)
    return numbers


def _is_map(estimate: MarginEstimate, value: Any) -> bool:
    if not isinstance(value, xr.DataArray) or not value.ndim:
        return False
    return set(value.dims) <= set(estimate.site_dims)


def _at_sites(estimate: MarginEstimate, values: xr.DataArray) -> xr.DataArray:
    return at_sites_of(estimate, values, estimate.site_labels).reset_coords(drop=True).astype(float)


def _number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"A climate has one finite number for '{name}', not {value!r}.")
    return float(array.item())


def _period(estimate: MarginEstimate, period: Any) -> float | xr.DataArray | None:
    if _is_map(estimate, period):
        periods = _at_sites(estimate, period).drop_attrs(deep=False)
        return periods.where((periods > 1) & (periods < np.inf))
    if isinstance(period, xr.DataArray) and not period.ndim:
        period = period.compute().item()
    if period is not None and not (isinstance(period, numbers.Real) and 1 < float(period) < np.inf):
        raise InputError(f"period is one number of years, more than 1, and not {period!r}.")
    return None if period is None else float(period)


def _level(estimate: MarginEstimate, level: Any) -> xr.DataArray | None:
    """A given level at the sites of the fit, or None if a period defines the event."""
    if not isinstance(level, xr.DataArray):
        return None if level is None else xr.DataArray(_number("level", level))
    if not set(level.dims) <= set(estimate.site_dims):
        raise InputError(f"level is a number, or a map along {estimate.site_dims}.")
    return _at_sites(estimate, level)
