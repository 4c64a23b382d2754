"""Return levels of several durations that agree with each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.time.running import DURATION
from dxtreme.data.units import is_temperature
from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import each_doubt_once
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.margins.results import MarginFit

_HOURS = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0}
_SPELLINGS = {"second": "s", "minute": "min", "hour": "h", "hr": "h", "day": "d"}


@each_doubt_once
def duration_curves(
    fit: MarginFit,
    period: Any,
    at: Mapping[str, Any] | None = None,
    *,
    confidence: float | None = CONFIDENCE,
    **values: Any,
) -> xr.Dataset:
    """Make intensity-duration-frequency curves from a fit to several durations.

    Durations that are fitted separately can contradict each other, so that less rain falls in three
    days than in two. Here the return levels are adjusted so that the total never falls as the
    duration grows, and the intensity never rises. Levels that already obey both rules are
    unchanged. Temperatures and values under zero have no meaningful total, so only the second rule
    applies to them. The result is lazy if the fit is.

    Parameters
    ----------
    fit
        A marginal fit with the dimension ``duration``, as `block_maxima` gives it for a list of
        windows. Its labels are time differences, or numbers with the attribute ``units``.
    period, at, **values
        As in the fit's `return_level`.
    confidence : float or None
        The confidence level of the limits, which need the fit's data. None leaves them out, and is
        required for a fit by L-moments.

    Returns
    -------
    xarray.Dataset
        ``return_level`` is the adjusted level, and ``adjustment`` is by how much it differs from
        the fit's own. For running sums, ``intensity`` is the total per hour. Their limits are
        ``return_level_limits`` and ``intensity_limits``, along ``bound``.

    Examples
    --------
    >>> fit = dx.fit_gev(dx.block_maxima(daily, window=["1D", "2D", "5D"]), shape=0.1)
    >>> curves = dx.duration_curves(fit, [10, 100])
    >>> curves.duration.values.tolist(), bool((curves.return_level.diff("duration") >= 0).all())
    ([24.0, 48.0, 120.0], True)
    """
    if not isinstance(fit, MarginFit):
        raise InputError(f"Expected a marginal fit such as fit_gev's, not {type(fit).__name__}.")
    level = fit.return_level(period, at, **values)
    hours = _hours(level)
    if estimate_of(fit).spec.minima:
        raise InputError("These curves are for maxima. For minima, use the fit's return_level.")
    is_mean = level[DURATION].attrs.get("reduce") == "mean"
    signed = (level < 0).any(DURATION) | is_temperature(level.attrs.get("units"))
    curves = xr.Dataset({"return_level": _consistent(level, signed, hours, is_mean)})
    if confidence is not None:
        limits = fit.return_level_interval(period, at, confidence=confidence, **values)
        limits = _consistent(limits, signed, hours, is_mean)
        curves["return_level_limits"] = limits.assign_attrs(confidence=confidence)
    units = {"units": level.attrs["units"]} if "units" in level.attrs else {}
    per_hour = {name: f"{text} h-1" for name, text in units.items()} | {"long_name": "intensity"}
    totals = [] if is_mean else list(curves)
    for name in totals:
        intensity = (curves[name] / hours).assign_attrs(curves[name].attrs | per_hour)
        curves[str(name).replace("return_level", "intensity")] = intensity
    change = (curves["return_level"] - level).drop_attrs(deep=False)
    return curves.assign(adjustment=change.assign_attrs(units, long_name="change of the level"))


def _hours(level: xr.DataArray) -> xr.Variable:
    """Check the labels of the dimension ``duration``, and return them in hours."""
    if DURATION not in level.indexes:
        raise InputError(
            f"The fit has no labelled dimension '{DURATION}'. Fit it to the maxima of several "
            "windows, such as block_maxima(data, window=['1D', '2D', '5D'])."
        )
    labels = level[DURATION]
    unit = str(labels.attrs.get("units", "")).lower()
    unit = _SPELLINGS.get(unit.removesuffix("s"), unit)
    if labels.dtype.kind == "m":
        hours = labels.values / np.timedelta64(1, "h")
    elif labels.dtype.kind in "fiu" and unit in _HOURS:
        hours = labels.values * _HOURS[unit]
    else:
        raise InputError(
            f"The labels of '{DURATION}' must be time differences, or numbers with the attribute "
            f"units: {', '.join(map(repr, _HOURS))}."
        )
    if not (hours > 0).all():
        raise InputError(f"Every {DURATION} must be positive, unlike {labels.values}.")
    return xr.Variable(DURATION, hours)


def _consistent(
    level: xr.DataArray, signed: xr.DataArray, hours: xr.Variable, is_mean: bool
) -> xr.DataArray:
    result = xr.apply_ufunc(
        between_envelopes,
        level,
        signed.variable,
        kwargs={"hours": hours.values, "is_mean": is_mean},
        input_core_dims=[[DURATION], []],
        output_core_dims=[[DURATION]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=True,
    )
    return result.transpose(*level.dims)


def between_envelopes(
    level: np.ndarray, signed: np.ndarray, hours: np.ndarray, is_mean: bool
) -> np.ndarray:
    """The mean of the nearest consistent curves above and below, along the last axis.

    The mean over a time is at least that over any longer time, and at most that over any shorter.
    Unless a curve is `signed`, its total is also at least that of any shorter time. The mean of the
    two envelopes obeys the same rules. It keeps the order of any two curves, so periods stay in
    order and limits stay around their level. Values that are not finite stay as they are, and bind
    no other.
    """
    signed = np.asarray(signed)[..., None]
    length = np.ones(len(hours)) if is_mean else hours
    finite = np.where(np.isfinite(level), level, np.nan)
    mean = np.where(signed, finite, np.maximum(finite, 0)) / length
    above = mean.copy()
    below = mean.copy()
    for k, own_hours in enumerate(hours):
        own = mean[..., k, None]
        same_total = np.where(signed, np.nan, own * own_hours / hours)
        np.fmax(above, np.where(hours <= own_hours, own, same_total), out=above)
        np.fmin(below, np.where(hours >= own_hours, own, same_total), out=below)
    return np.where(np.isfinite(level), 0.5 * (above + below) * length, level)
