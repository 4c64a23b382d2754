"""The arguments of an attribution, checked."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.attribution.effects import Event
from dxtreme.attribution.observed import When, observed_event, season_of
from dxtreme.errors import InputError
from dxtreme.inference.results import Fit, estimate_of
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import at_sites_of


def marginal_estimate(fit: Any) -> MarginEstimate:
    """The estimate of a fit of margins. Anything else is refused."""
    estimate = estimate_of(fit) if isinstance(fit, Fit) else None
    if not isinstance(estimate, MarginEstimate):
        raise InputError(
            f"attribute takes a marginal fit, such as fit_gev's, and not {type(fit).__name__}."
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
            "in location='1 + gmst' for heat, or scaling='gmst' for rain."
        )
    if estimate.spec.estimation != "mle":
        raise InputError("attribute needs margins that were fitted alone, with method='mle'.")
    if sum(each is not None for each in (level, year, period, date)) != 1:
        raise InputError("Define the event by one of level=, year= and period=, or by date=.")
    now, then = _climates(estimate, factual, counterfactual)
    if year is None and date is None:
        return Event(_level(estimate, level), _period(period), now, then)
    when = When.of(year if date is None else date)
    season = season_of(estimate, when)
    observed = observed_event(estimate, when, season | now)
    return Event(observed.level, None, season | now, season | then, observed)


def _climates(
    estimate: MarginEstimate, factual: Any, counterfactual: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    by = estimate.spec.by
    for name, at in (("factual", factual), ("counterfactual", counterfactual)):
        if not isinstance(at, Mapping) or not at:
            example = {estimate.covariates[0]: 1.0}
            raise InputError(f"{name} maps covariates to their values, as in {example}.")
    now, then = (
        {k: v if k == by else _number(k, v) for k, v in at.items()}
        for at in (factual, {**factual, **counterfactual})
    )
    if by in now and (np.ndim(now[by]) or now[by] != then[by]):
        raise InputError(f"Both climates must have one and the same {by}.")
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


def _level(estimate: MarginEstimate, level: Any) -> xr.DataArray | None:
    """A given level at the sites of the fit, or None if a period defines the event."""
    if not isinstance(level, xr.DataArray):
        return None if level is None else xr.DataArray(_number("level", level))
    if not set(level.dims) <= set(estimate.site_dims):
        raise InputError(f"level is a number, or a map along {estimate.site_dims}.")
    sites = estimate.variables["checksum"]
    return at_sites_of(estimate, level, sites).reset_coords(drop=True).astype(float)
