"""Figures of one site's margin: its levels, its fit, its threshold and its durations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from dxtreme.data.axes import time_dim
from dxtreme.data.selection import Selector
from dxtreme.data.time.running import DURATION
from dxtreme.defaults import CONFIDENCE
from dxtreme.doubts import each_doubt_once
from dxtreme.errors import InputError, check_share
from dxtreme.inference.results import estimate_of, result_of
from dxtreme.margins.estimators import LOWER, UPPER
from dxtreme.plot.common import (
    BLUE,
    GREY,
    band,
    finish,
    keep_readable,
    label,
    lines_of,
    one_axes,
    only,
    plain_ticks,
    require_ability,
    several_axes,
    share_text,
    site_index,
    site_title,
)

_PERIODS = np.geomspace(1.1, 500, 30)
# Without observations, the levels up to this period stay readable however heavy the tail is.
_READABLE_PERIOD = 50
_WITH_LIMITS = ("mle", "moments")


@each_doubt_once
def return_levels(
    fit: Any,
    site: Selector | None = None,
    at: Mapping[str, Any] | None = None,
    *,
    confidence: float = CONFIDENCE,
    ax: Axes | None = None,
    **values: Any,
) -> Axes:
    """Draw one site's return level against the return period, with limits and observed maxima.

    The limits are drawn for a fit by likelihood or moments that still holds its data. The maxima
    are drawn if there is one a year and the fit has no covariates. For other fits, `qq` compares
    the maxima with the fit.

    Parameters
    ----------
    fit
        A marginal fit, such as that of `dxtreme.fit_gev`.
    site : mapping, optional
        The site to draw, such as ``{"lat": -41, "lon": 150}``. A single series needs none.
    at, **values
        One number for each covariate, as a mapping in `at` or as keywords such as ``year=2020``.
    confidence : float
        The confidence level of the limits, between 0 and 1.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> dx.plot.return_levels(dx.fit_gev(maxima), {"x": 2, "y": 3}).get_xlabel()
    'return period (years)'
    """
    fit = _at_site(fit, site)
    ax = one_axes(ax)
    level = only(fit.return_level(_PERIODS, at, **values), ["period"]).compute()
    ax.plot(_PERIODS, level, color=BLUE, label="fitted")
    estimate = estimate_of(fit)
    matters = level.values[_PERIODS <= _READABLE_PERIOD]
    one_a_year = len(set(estimate.blocks.month)) == 1
    if estimate.data and one_a_year and not estimate.covariates:
        maxima = estimate.data["maxima"].values.ravel()
        observed = estimate.sign * np.sort(estimate.sign * maxima[np.isfinite(maxima)])
        rank, n = _ranks(fit)
        periods = (n + 1) / (n + 1 - rank)
        ax.plot(periods, observed, "o", color="black", ms=3.5, label="observed")
        matters = observed
    has_limits = hasattr(fit, "return_level_interval") and estimate.spec.estimation in _WITH_LIMITS
    if estimate.data and has_limits:
        limits = fit.return_level_interval(_PERIODS, at, confidence=confidence, **values)
        lower, upper = only(limits, ["period", "bound"]).transpose("bound", ...).values
        band(ax, _PERIODS, lower, upper, f"{share_text(confidence)} limits")
    keep_readable(ax, matters)
    ax.set_xscale("log")
    plain_ticks(ax.xaxis)
    return finish(ax, "return period (years)", label(level), site_title(site))


def qq(
    fit: Any,
    site: Selector | None = None,
    *,
    confidence: float = CONFIDENCE,
    ax: Axes | None = None,
) -> Axes:
    """Draw a QQ plot of one site's maxima against their fitted distribution.

    The maxima are moved to the Gumbel scale by the fit, which removes any fitted trend. The band
    holds for each point alone. It takes the fit as known, which makes it too wide. The fit must
    still hold its data.

    Parameters
    ----------
    fit, site, confidence
        As in `return_levels`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = dx.plot.qq(dx.fit_gev(maxima, location="1 + year"), {"x": 2, "y": 3})
    """
    check_share("confidence", confidence)
    fit = _at_site(fit, site)
    frechet = fit.to_frechet()
    ax = one_axes(ax)
    gumbel = np.log(only(frechet, [time_dim(frechet)]).values)
    observed = np.sort(gumbel[np.isfinite(gumbel)])
    rank, n = _ranks(fit)
    # The k-th of n uniform values has a beta distribution.
    shares = 0.5 + confidence * np.array([[-0.5], [0], [0.5]])
    lower, middle, upper = -np.log(-np.log(betaincinv(rank, n + 1 - rank, shares)))
    band(ax, middle, lower, upper, f"{share_text(confidence)} pointwise")
    ax.plot(middle, middle, color=GREY, linewidth=1)
    ax.plot(middle, observed, "o", color="black", ms=3.5, label="observed")
    return finish(ax, "fitted quantile (Gumbel scale)", "observed quantile", site_title(site))


def _ranks(fit: Any) -> tuple[np.ndarray, int]:
    """The ranks of one site's values among all its years, in rising order, and how many those are.

    A year with only an interval counts by its fitted chance of lying under the value.
    """
    estimate = estimate_of(fit)
    data = estimate.data_for("This figure")
    n_values = int(np.isfinite(data["maxima"]).sum())
    rank = np.arange(1.0, n_values + 1)
    if LOWER not in data:
        return rank, n_values
    model = estimate.model()
    parameters = model.block_parameters(estimate.site_coefficients().values).reshape(3, -1)

    def probability(name: str) -> np.ndarray:
        signed = model.sign * data[name].values.ravel()
        with np.errstate(over="ignore"):
            found = np.exp(-np.exp(-model.distribution.log_frechet(signed, *parameters)))
        return found[~np.isnan(signed)]

    low, high = np.sort([probability(LOWER), probability(UPPER)], axis=0)
    under = (np.sort(probability("maxima"))[:, None] - low) / np.maximum(high - low, 1e-12)
    return rank + under.clip(0, 1).sum(axis=1), n_values + len(low)


def thresholds(
    scan: xr.Dataset,
    site: Selector | None = None,
    *,
    confidence: float = CONFIDENCE,
    axes: Any = None,
) -> list[Axes]:
    """Draw the mean excess, the shape and the modified scale against the threshold.

    Above a good threshold, the first is a straight line and the other two are constant.

    Parameters
    ----------
    scan : xarray.Dataset
        The result of `dxtreme.threshold_scan`.
    site, confidence
        As in `return_levels`.
    axes : three matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    list of matplotlib.axes.Axes
        The three axes that were drawn on.

    Examples
    --------
    >>> scan = dx.threshold_scan(daily, quantiles=[0.9, 0.95, 0.98])
    >>> len(dx.plot.thresholds(scan, {"x": 0, "y": 0}))
    3
    """
    check_share("confidence", confidence)
    table = only(scan.isel(site_index(scan, site)), ["threshold", "quantile"]).compute()
    table = table.sortby("level")
    axes = several_axes(axes, 3)
    for ax, name in zip(axes, ("mean_excess", "shape", "modified_scale"), strict=True):
        spread = ndtri(0.5 + confidence / 2) * table[f"{name}_stderr"]
        band(ax, table["level"], table[name] - spread, table[name] + spread)
        ax.plot(table["level"], table[name], "o-", color=BLUE, ms=4)
        title = site_title(site) if name == "shape" else ""  # Over the middle panel.
        finish(ax, label(table["level"].rename("threshold")), label(table[name]), title)
    return axes


def _at_site(fit: Any, site: Selector | None) -> Any:
    """The fit of one site, so that nothing is computed for the others."""
    require_ability(fit, "to_frechet", "a marginal fit, such as the .margins of a max-stable one")
    estimate = estimate_of(fit)
    index = site_index(estimate["checksum"], site)
    if not index and estimate["checksum"].size > 1:
        raise InputError("The fit has several sites. Choose one, as in {'lat': -41, 'lon': 150}.")
    one = estimate.cut_to({dim: slice(k, k + 1) for dim, k in index.items()})
    if one["loglik"].isnull().all():
        raise InputError("This site has no fit; see .status. Choose another.")
    return result_of(one)


def duration_curves(
    curves: xr.Dataset,
    site: Selector | None = None,
    *,
    variable: str = "intensity",
    ax: Axes | None = None,
) -> Axes:
    """Draw intensity against duration, with a line and its limits for each return period.

    Parameters
    ----------
    curves : xarray.Dataset
        The result of `dxtreme.duration_curves`.
    site : mapping, optional
        The site to draw, such as ``{"station": "013816"}``. A single series needs none.
    variable : {"intensity", "return_level"}
        "intensity" draws the totals per hour, and "return_level" the totals or means themselves.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_gev(dx.block_maxima(daily, window=["1D", "2D", "5D"]), shape=0.1)
    >>> dx.plot.duration_curves(dx.duration_curves(fit, [10, 100]), {"x": 1, "y": 1}).get_xlabel()
    'duration (h)'
    """
    if not isinstance(curves, xr.Dataset) or variable not in curves or DURATION not in curves.dims:
        raise InputError(
            f"Expected the result of dxtreme.duration_curves, with the variable {variable!r}. For "
            "running means, pass variable='return_level'."
        )
    like = curves[variable].isel({DURATION: 0, "period": 0}, missing_dims="ignore", drop=True)
    curves = only(curves.isel(site_index(like, site)), [DURATION, "period", "bound"])
    curves = curves.sortby(DURATION).compute()
    ax = one_axes(ax)
    x = curves[DURATION]
    if x.dtype.kind == "m":
        x = (x / np.timedelta64(1, "h")).assign_attrs(units="h")
    for line, style in lines_of(curves, [DURATION, "bound"]):
        name = f"{line['period'].item():g} years" if "period" in line.coords else ""
        options: dict[str, Any] = style | {"label": name}
        ax.plot(x, line[variable], markersize=4, **options)
        if (limits := f"{variable}_limits") in line:
            lower, upper = line[limits].transpose("bound", ...)
            band(ax, x, lower, upper, color=style["color"])
    positive = not (curves[variable] <= 0).any()
    ax.set(xscale="log", yscale="log" if positive else "linear")
    keep_readable(ax, curves[variable].values)
    plain_ticks(ax.xaxis)
    if positive:
        plain_ticks(ax.yaxis)
    ax.set_xticks(x.values)
    return finish(ax, label(x), label(curves[variable]), site_title(site))
