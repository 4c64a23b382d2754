"""Figures of how dependence changes with distance and with covariates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dxtreme.doubts import each_doubt_once
from dxtreme.errors import InputError, warn
from dxtreme.inference.results import estimate_of
from dxtreme.maxstable.diagnostics.coefficients import STATIONARY
from dxtreme.plot.common import (
    GREY,
    band,
    chosen_labels,
    finish,
    label,
    lines_of,
    one_axes,
    only,
    require_ability,
    text,
)

_ALONG = ("distance", "pair")
_MAX_POINTS = 20_000


@each_doubt_once
def extremal_coefficient(
    table: xr.Dataset,
    fit: Any = None,
    at: Mapping[str, Any] | None = None,
    *,
    ax: Axes | None = None,
    **values: Any,
) -> Axes:
    """Draw estimated extremal coefficients against distance, with the curve of a fit.

    Parameters
    ----------
    table : xarray.Dataset
        The result of `dxtreme.extremal_coefficient`, by pair or in bins, or of a fit's `validate`.
        If the margins of `fit` have a trend, estimate it with ``margins=fit.margins``.
    fit : MaxStableFit, optional
        The fit whose curve to add. If its storms are elongated, there are two curves, for the
        directions of strongest and weakest dependence.
    at, **values
        The values of the covariates, as a mapping in `at` or as keywords such as ``year=2020``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
    >>> ax = dx.plot.extremal_coefficient(dx.extremal_coefficient(maxima), fit)
    """
    ax = _against_distance(table, "theta", one_axes(ax))
    if fit is not None:
        _warn_of_kept_trend(table, fit)
        _fitted_theta(ax, fit, _distances(table), {**(at or {}), **values})
    ax.axhline(2, color=GREY, linewidth=0.8, linestyle=":")
    ax.set_ylim(1, max(2.05, ax.get_ylim()[1]))
    return finish(ax, label(table["distance"]), "extremal coefficient", chosen_labels(table))


@each_doubt_once
def chi(
    table: xr.Dataset,
    fit: Any = None,
    at: Mapping[str, Any] | None = None,
    *,
    ax: Axes | None = None,
    **values: Any,
) -> Axes:
    """Draw chi, the chance that a site is extreme given that another is, against distance.

    There is a line for each lag and quantile. Lines that fall as the quantile rises show that rarer
    events are also smaller.

    Parameters
    ----------
    table : xarray.Dataset
        The result of `dxtreme.chi`, or of a conditional fit's `check_chi`, which includes the
        fitted curves.
    fit : MaxStableFit or ConditionalFit, optional
        A max-stable fit adds its limit for high quantiles at lag 0. A conditional fit adds a curve
        for each line.
    at, **values
        The values of the covariates, as a mapping in `at` or as keywords such as ``year=2020``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = dx.plot.chi(sea_fit.check_chi(lags=[0, 1, 3], bins=3))
    """
    ax = _against_distance(table, "chi", one_axes(ax))
    at = {**(at or {}), **values}
    if hasattr(fit, "check_chi"):
        for own, style in lines_of(table, _ALONG):
            quantile = float(own["quantile"]) if "quantile" in own.coords else None
            curve = fit.chi(_distances(table), int(own["lag"]), quantile=quantile, at=at)
            ax.plot(_distances(table), curve, color=style["color"])
    elif fit is not None:
        _fitted_theta(ax, fit, _distances(table), at, as_chi=True)
    ax.set_ylim(0, 1.03)
    return finish(ax, label(table["distance"]), "chi", chosen_labels(table))


def surface(values: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw a parameter as a curve over one covariate, or as contours over two.

    Parameters
    ----------
    values : xarray.DataArray
        The parameter along the covariates, such as ``fit.at(enso=..., month=...)["range"]``. Over
        one covariate, limits along ``statistic`` are drawn as a band. A bootstrap's `summary` gives
        such limits.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick(range="1 + year"))
    >>> dx.plot.surface(fit.at(year=range(1961, 2021))["range"]).get_xlabel()
    'year'
    """
    dims = [dim for dim, size in values.sizes.items() if size > 1 and dim != "statistic"]
    if len(dims) not in (1, 2):
        raise InputError(f"A surface runs over one or two covariates, not over {dims}.")
    dims.sort(key=lambda dim: dim not in ("month", "dayofyear", "year"))  # Time runs across.
    values = only(values, [*dims, "statistic"]).sortby(dims)
    ax = one_axes(ax)
    estimate = values.sel(statistic="estimate", drop=True) if "statistic" in values.dims else values
    x = values[dims[0]]
    title = chosen_labels(values)
    if len(dims) == 1:
        if values.sizes.get("statistic", 1) > 1:
            band(ax, x, values.sel(statistic="lower"), values.sel(statistic="upper"), "limits")
        ax.plot(x, estimate, color="black")
        return finish(ax, text(dims[0]), label(values), title)
    filled = ax.contourf(x, values[dims[1]], estimate.transpose(*dims[::-1]), 12, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label=label(values))
    return finish(ax, text(dims[0]), text(dims[1]), title)


def group_maxima(table: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a QQ plot of the observed maximum over a group of sites against the model's.

    Parameters
    ----------
    table : xarray.Dataset
        The result of a max-stable fit's `check_group_maxima`, for one group.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
    >>> ax = dx.plot.group_maxima(fit.check_group_maxima(n=50))
    """
    table = only(table, ["rank"])
    ax = one_axes(ax)
    x = table["model"]
    band(ax, x, table["simultaneous_lower"], table["simultaneous_upper"], "simultaneous", GREY)
    band(ax, x, table["lower"], table["upper"], "pointwise")
    ax.plot(x, x, color=GREY, linewidth=1)
    ax.plot(x, table["observed"], "o", color="black", ms=3.5, label="observed")
    return finish(ax, "fitted quantile of the maximum", "observed quantile", chosen_labels(table))


def _warn_of_kept_trend(table: xr.Dataset, fit: Any) -> None:
    """Warn if the points keep a trend that the fit's margins take out."""
    margins = getattr(fit, "margins", None)
    if margins is None or "theta" not in table or STATIONARY not in table["theta"].attrs:
        return
    if covariates := estimate_of(margins).covariates:
        warn(
            f"The margins of the fit change with {', '.join(covariates)}, but the points come from "
            "maxima that keep this change, so they show too much dependence. Estimate them with "
            "extremal_coefficient(maxima, margins=fit.margins)."
        )


def _distances(table: xr.Dataset) -> np.ndarray:
    """Where to evaluate a fitted curve, so that it covers the table."""
    return np.linspace(0, 1.03 * float(table["distance"].max()), 120)[1:]


def _against_distance(table: xr.Dataset, name: str, ax: Axes) -> Axes:
    """Draw empirical values against distance as points, and any fitted ones as lines."""
    if not {name, "empirical"} & set(table) or "distance" not in table.coords:
        raise InputError(f"The table needs '{name}' or 'empirical', along pair or distance.")
    table = table[[key for key in (name, "empirical", "fitted") if key in table]]
    points: dict[str, Any] = {"ms": 5}
    if "pair" in table.dims:
        stride = math.ceil(table.sizes["pair"] / _MAX_POINTS)
        table = table.isel(pair=slice(None, None, stride))
        points = {"ms": 2.5, "alpha": 0.4, "markeredgewidth": 0, "rasterized": True}
    for own, style in lines_of(table, _ALONG):
        found = own[name if name in own else "empirical"]
        style["label"] = style["label"] or "empirical"
        ax.plot(own["distance"], found, linestyle="none", **style, **points)
        if "fitted" in own:
            known = own["fitted"].notnull()
            ax.plot(own["distance"][known], own["fitted"][known], color=style["color"])
    if "fitted" in table:
        ax.plot([], [], color=GREY, label="fitted")
    ax.set_xlim(left=0 if table["distance"].min() > 0 else None)
    return ax


def _fitted_theta(
    ax: Axes, fit: Any, distance: np.ndarray, at: dict[str, Any], as_chi: bool = False
) -> None:
    """Draw a max-stable fit's extremal coefficient, or the limit of chi that it implies."""
    require_ability(fit, "extremal_coefficient_map", "a max-stable fit")
    natural = only(fit.at(at), [])
    angle = float(natural["angle"])
    ratio = float(natural["ratio"])
    curves: list[tuple[str, float | None, str]]
    if ratio == 1:
        curves = [("fitted", None, "-")]
    else:
        # The model multiplies distances along the second of these directions by `ratio`.
        unchanged = -angle
        stretched = np.pi / 2 - angle
        curves = [
            ("fitted, weakest direction", unchanged if ratio < 1 else stretched, "-"),
            ("fitted, strongest direction", stretched if ratio < 1 else unchanged, "--"),
        ]
    for name, direction, dashes in curves:
        theta = fit.extremal_coefficient(distance, direction, at).squeeze()
        ax.plot(distance, 2 - theta if as_chi else theta, dashes, color="black", label=name)
