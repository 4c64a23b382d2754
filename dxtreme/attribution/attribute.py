"""The attribution of an event to a change of climate."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.attribution.doubts import event_doubts, event_flags, extrapolation_doubts
from dxtreme.attribution.effects import EFFECTS, Event, effects_of
from dxtreme.attribution.limits import limits_of
from dxtreme.data.axes import time_dim
from dxtreme.doubts import announce, carrying
from dxtreme.errors import InputError, check_integer, check_share
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.margins.checks.lazy import warning_when_computed
from dxtreme.margins.doubts import watched
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import at_sites_of
from dxtreme.margins.limits.levels import BOUNDS, with_lost_limits
from dxtreme.margins.return_levels import if_described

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
    period: float | None = None,
    confidence: float = 0.9,
) -> xr.Dataset:
    """How much likelier and stronger an event is in one climate than in another, at every site.

    This is the observational step of the protocol of World Weather Attribution (Philip et al.
    2020). It measures a trend, and does not show its cause. Lazy where the fit is.

    Limits come from the profile likelihood, which needs the fit's data. For smoothed fits,
    ensembles and trend surfaces they come from resampling years.

    Parameters
    ----------
    fit
        A marginal fit with covariates, from `fit_gev`, `fit_gpd` or `fit_point_process`.
    factual, counterfactual : mapping
        The value of each covariate in the two climates. `counterfactual` needs to name only those
        that differ. For a fit by month or season, `factual` may also select one.
    level : float or xarray.DataArray, optional
        The event as a level, or a map of levels. Give one of `level`, `year` and `period`.
    year : int, optional
        The event is the extreme observed in the block that starts in this year.
    period : float, optional
        The event is the level that has this return period in the factual climate.
    confidence : float
        Of the limits.

    Returns
    -------
    xarray.Dataset
        The event's ``level``. Its ``return_period`` in the factual climate. The
        ``probability_ratio``, factual over counterfactual, which is infinite where the event was
        impossible before. The ``change``: its level less the equally rare counterfactual one. The
        last three have ``_limits`` along ``bound``.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima.isel(x=0, y=0) + 0.05 * np.arange(60), location="1 + year")
    >>> found = dx.attribute(fit, factual={"year": 2020}, counterfactual={"year": 1961}, period=20)
    >>> bool(found.probability_ratio_limits.sel(bound="lower") > 1)
    True
    """
    check_share("confidence", confidence)
    estimate = _checked_estimate(fit)
    now, then = _climates(estimate, factual, counterfactual)
    event = Event(_level(estimate, level, year, period, now), _period(period), now, then)
    far = extrapolation_doubts(estimate, factual=now, counterfactual=then)
    announce(far)
    effects = effects_of(estimate, event)
    signed = estimate.sign * effects["level"]
    known = if_described(estimate, signed, signed).notnull()
    effects = effects.assign({name: effects[name].where(known) for name in EFFECTS})
    limits, method = limits_of(estimate, event, effects, confidence)
    for name in EFFECTS:
        own = limits[name].where(effects[name].notnull()).transpose(*effects[name].dims, "bound")
        own = with_lost_limits(own.assign_coords(bound=BOUNDS), effects[name], estimate.site_dims)
        effects[f"{name}_limits"] = own.assign_attrs(confidence=confidence, method=method)
    result = _described(_checked(effects, estimate), estimate, event, year)
    return carrying(result, far)


def _checked_estimate(fit: Any) -> MarginEstimate:
    estimate = estimate_of(fit) if isinstance(fit, Fit) else None
    if not isinstance(estimate, MarginEstimate):
        raise InputError(
            f"attribute takes a marginal fit, such as fit_gev's, and not {type(fit).__name__}."
        )
    if not set(estimate.covariates) & set(estimate.table):
        raise InputError(
            "This fit has no covariate, so all climates are the same to it. Fit it with one, as "
            "in location='1 + gmst' for heat, or scaling='gmst' for rain."
        )
    if estimate.settings["method"] != "mle":
        raise InputError("attribute needs margins that were fitted alone, with method='mle'.")
    return estimate


def _climates(
    estimate: MarginEstimate, factual: Any, counterfactual: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    by = estimate.settings["by"]
    for name, at in (("factual", factual), ("counterfactual", counterfactual)):
        if not isinstance(at, Mapping) or not at:
            example = {
                estimate.covariates[0]: float(
                    f"{estimate.table.iloc[-1].get(estimate.covariates[0], 0):.4g}"
                )
            }
            raise InputError(f"{name} maps covariates to their values, as in {example}.")
    now, then = (
        {k: v if k == by else _number(k, v) for k, v in at.items()}
        for at in (factual, {**factual, **counterfactual})
    )
    if by in now and (np.ndim(now[by]) or now[by] != then[by]):
        raise InputError(f"Both climates take one and the same {by}.")
    if now == then:
        raise InputError("factual and counterfactual are the same climate. Change a covariate.")
    return now, then


def _number(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise InputError(f"A climate has one finite number for '{name}', not {value!r}.")
    return float(array.item())


def _period(period: Any) -> float | None:
    if period is not None and not (isinstance(period, numbers.Real) and 1 < float(period) < np.inf):
        raise InputError(f"period is one number of years, more than 1, and not {period!r}.")
    return None if period is None else float(period)


def _level(
    estimate: MarginEstimate, level: Any, year: Any, period: Any, at: dict[str, Any]
) -> xr.DataArray | None:
    """The event's level at the sites of the fit, or None if a period defines it."""
    if sum(each is not None for each in (level, year, period)) != 1:
        raise InputError("Define the event by one of level=, year= and period=.")
    if year is not None:
        return _observed(estimate, year, at)
    if not isinstance(level, xr.DataArray):
        return None if level is None else xr.DataArray(_number("level", level))
    if not set(level.dims) <= set(estimate.site_dims):
        raise InputError(f"level is a number, or a map along {estimate.site_dims}.")
    sites = estimate.variables["checksum"]
    return at_sites_of(estimate, level, sites).reset_coords(drop=True).astype(float)


def _observed(estimate: MarginEstimate, year: int, at: dict[str, Any]) -> xr.DataArray:
    """The extreme of a year, in each month or season if those are fitted apart."""
    check_integer("year", year, 0)
    if estimate.member_sizes:
        raise InputError("An ensemble has many values for each year. Use level= or period=.")
    maxima, years = estimate.data_for("year=")["maxima"], estimate.blocks.start // 12
    if year not in years:
        raise InputError(
            f"No block starts in {year}: the record has {years.min()} to {years.max()}. "
            "For an event outside it, pass its value as level=."
        )
    time, by, sign = time_dim(maxima), estimate.settings["by"], estimate.sign
    inside = years == year
    if "month" in estimate.covariates:
        inside &= estimate.blocks.month == at.get("month")
    signed = sign * maxima.astype(float).reset_coords(drop=True)
    each = {
        label: sign * signed.isel({time: own}).max(time, skipna=False)
        for label, times in estimate.members.items()
        if len(own := times[inside[times]])
    }
    if not each:
        raise InputError(f"No block of {year} starts in that month.")
    if not by:
        return next(iter(each.values()))
    levels = xr.concat(each.values(), xr.Variable(by, list(each)))
    levels = levels.reindex({by: list(estimate.members)})
    return levels.sel({by: at[by]}) if by in at else levels


def _checked(effects: xr.Dataset, estimate: MarginEstimate) -> xr.Dataset:
    """With the doubts of the event raised now, or when a lazy ratio is computed."""
    flags = event_flags(effects, estimate.site_dims)
    if not flags.chunks:
        announce(doubts := event_doubts(flags, 1.0))
        return carrying(effects, doubts)
    ratio = effects["probability_ratio"]
    ratio = warning_when_computed(ratio, flags, estimate.site_dims, event_doubts, set())
    return effects.assign(probability_ratio=watched(ratio, estimate))


def _described(
    effects: xr.Dataset, estimate: MarginEstimate, event: Event, year: int | None
) -> xr.Dataset:
    units = {"return_period": {"units": "year"}, "probability_ratio": {"units": "1"}}
    for name, title in _LONG_NAMES.items():
        effects[name].attrs = {"long_name": title, **units.get(name, estimate.units)}
        if name in EFFECTS:
            effects[f"{name}_limits"].attrs |= effects[name].attrs | {
                "long_name": f"limits of the {title}"
            }
    attrs: dict[str, Any] = {"minima": int(estimate.settings["minima"])}
    for name, at in (("factual", event.factual), ("counterfactual", event.counterfactual)):
        attrs |= {f"{name}_{key}": value for key, value in estimate.used(at).items()}
    definition = {"event_year": year, "event_period": event.period}
    return effects.assign_attrs(attrs | {k: v for k, v in definition.items() if v is not None})
