"""The usual figures of an attribution (Philip et al. 2020)."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, colors
from matplotlib.axes import Axes

from dxtreme.climate.event import marginal_estimate
from dxtreme.climate.sentences import climates_of
from dxtreme.data.selection import Selector
from dxtreme.errors import InputError
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import to_log_frechet
from dxtreme.margins.levels import levels_of
from dxtreme.margins.limits.levels import level_interval
from dxtreme.plot.common import (
    BLUE,
    GREY,
    RED,
    band,
    finish,
    keep_readable,
    label,
    one_axes,
    plain_ticks,
    share_text,
    site_index,
    site_title,
    text,
)
from dxtreme.plot.maps import colour_bar, drawn_with, site_map

# The edges of the classes on a map of probability ratios.
_RATIOS = (0.01, 0.1, 0.2, 0.5, 0.8, 1.25, 2, 5, 10, 100, 1000)
_EVENT: dict[str, Any] = {"color": "#CC00AA", "zorder": 5}


def attribution_trend(
    fit: Any, result: xr.Dataset, site: Selector | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw one site's maxima against the covariate, with fitted levels and the event.

    The fit must still hold its data.

    Parameters
    ----------
    fit, result
        A marginal fit, and the result of `dxtreme.attribute` for it.
    site : mapping, optional
        The site to draw, such as ``{"station": "013816"}``. A single series needs none.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima, location="1 + year")
    >>> found = dx.attribute(fit, factual={"year": 2020}, counterfactual={"year": 1961}, period=20)
    >>> dx.plot.attribution_trend(fit, found, {"x": 0, "y": 0}).get_xlabel()
    'year'
    """
    estimate, result = _at_site(fit, result, site)
    ax = one_axes(ax)
    now, then = climates_of(result)
    name = next(name for name in now if now[name] != then[name])
    observed = estimate.table[name]
    maxima = estimate.data_for("This figure")["maxima"]
    ends = [*observed, now[name], then[name]]
    x = np.linspace(min(ends), max(ends), 60)
    ax.plot(observed, maxima.values.ravel(), "o", markersize=3.5, color=GREY, label="observed")
    for period, line in ((2, "-"), (10, "--"), (50, ":")):
        level = levels_of(estimate, period, now | {name: x}).squeeze()
        ax.plot(x, level, line, color=RED, label=f"{period}-year level")
    ax.plot(now[name], result["level"], "s", fillstyle="none", ms=9, label="the event", **_EVENT)
    ax.axvline(then[name], color=BLUE, linewidth=1, label="counterfactual")
    keep_readable(ax, maxima.values, result["level"].values)
    return finish(ax, text(name), label(maxima), site_title(site))


def attribution_curves(
    fit: Any, result: xr.Dataset, site: Selector | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the return levels of both climates at one site, with the level of the event.

    The points are the observed maxima, moved to each climate by the fit. The bands have the
    confidence of the result, and are cut off where they would flatten the points.

    Parameters
    ----------
    fit, result, site
        As in `attribution_trend`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima, location="1 + year")
    >>> found = dx.attribute(fit, factual={"year": 2020}, counterfactual={"year": 1961}, period=20)
    >>> dx.plot.attribution_curves(fit, found, {"x": 0, "y": 0}).get_xscale()
    'log'
    """
    estimate, result = _at_site(fit, result, site)
    ax = one_axes(ax)
    maxima = estimate.data_for("This figure")["maxima"]
    periods = np.geomspace(1.1, 2000, 50)
    log_z = np.sort(to_log_frechet(estimate, maxima)[0].values.ravel())
    log_z = log_z[np.isfinite(log_z)]
    chance = (np.arange(len(log_z)) + 1) / (len(log_z) + 1)
    observed_periods = 1 / (1 - chance**estimate.blocks.per_year)
    confidence = result["change_limits"].attrs["confidence"]
    matters = [result["level"].values]
    both = zip(climates_of(result), ("factual", "counterfactual"), (RED, BLUE), strict=True)
    for at, name, colour in both:
        level = levels_of(estimate, periods, at).squeeze()
        values = ", ".join(f"{covariate} {_brief(value)}" for covariate, value in at.items())
        ax.plot(periods, level, color=colour, label=text(f"{name} ({values})"))
        limits = level_interval(estimate, periods, at, confidence)
        lower, upper = limits.squeeze().transpose("bound", ...)
        band(ax, periods, lower, upper, color=colour)
        law: list[Any] = [values.item() for values in estimate.law_at(at).values()]
        moved = estimate.sign * estimate.with_zeros.from_log_frechet(log_z, *law)
        ax.plot(observed_periods, moved, "o", markersize=3, color=colour)
        matters.append(moved)
    ax.axhline(float(result["level"]), linewidth=1, label="the event", **_EVENT)
    ax.set(xscale="log", xlim=(1.1, 2000))
    plain_ticks(ax.xaxis)
    keep_readable(ax, *matters)
    x_label = f"return period (years), with {share_text(confidence)} limits"
    return finish(ax, x_label, label(maxima), site_title(site))


def probability_ratio_map(
    result: xr.Dataset, *, lower: bool = False, ax: Axes | None = None
) -> Axes:
    """Draw a map of the probability ratio. An infinite ratio has a colour of its own.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `dxtreme.attribute`.
    lower : bool
        Whether to draw the lower limit instead, which is the number to quote where the ratio is
        infinite.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima, location="1 + year")
    >>> found = dx.attribute(fit, factual={"year": 2020}, counterfactual={"year": 1961}, period=20)
    >>> ax = dx.plot.probability_ratio_map(found)
    """
    ratio = result["probability_ratio"]
    if lower:
        ratio = result["probability_ratio_limits"].sel(bound="lower", drop=True)
    classes = xr.apply_ufunc(np.digitize, ratio.compute(), kwargs={"bins": _RATIOS})
    classes = (classes + xr.ufuncs.isinf(ratio)).where(ratio.notnull())
    blues = np.linspace(0.05, 0.4, 5)
    reds = np.linspace(0.58, 0.95, 6)
    shades = colormaps["RdBu_r"](np.r_[blues, 0.5, reds])
    norm = colors.Normalize(-0.5, len(_RATIOS) + 1.5)
    palette = colors.ListedColormap([*shades, colors.to_rgba("#1A0010")])
    ax = site_map(classes.drop_attrs(deep=False), colorbar=False, ax=ax, cmap=palette, norm=norm)
    name = "lower limit of the probability ratio" if lower else "probability ratio"
    bar = colour_bar(ax, drawn_with(ax, norm), label=name)
    places = [*(np.arange(len(_RATIOS)) + 0.5), len(_RATIOS) + 1]
    bar.set_ticks(places, labels=[*(f"{edge:g}" for edge in _RATIOS), "infinite"])
    return ax


def _brief(value: float) -> str:
    """The value of a covariate to three digits, or a year with all of its own."""
    return f"{value:.3g}" if abs(value) < 100 else f"{value:.0f}"


def _at_site(
    fit: Any, result: xr.Dataset, site: Selector | None
) -> tuple[MarginEstimate, xr.Dataset]:
    estimate = marginal_estimate(fit)
    if estimate.spec.by:
        raise InputError("This figure is for a fit with one distribution for all its blocks.")
    index = site_index(estimate["checksum"], site)
    estimate = estimate.cut_to({dim: slice(k, k + 1) for dim, k in index.items()})
    if estimate["checksum"].size > 1:
        raise InputError(f"Choose a site along {estimate.site_dims}, as in site={{...}}.")
    return estimate, result.isel(index).compute().squeeze()
