"""Figures of whole events: simulated storms and their losses, and runs of extreme days."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.axes import Axes

from dxtreme.data.time.event_windows import VARIABLE, VARIABLE_UNITS
from dxtreme.errors import InputError, check_choice
from dxtreme.plot.common import (
    BLUE,
    COLOURS,
    GREY,
    band,
    chosen_labels,
    finish,
    keep_readable,
    label,
    lines_of,
    one_axes,
    only,
    plain_ticks,
    several_axes,
    share_text,
    text,
)
from dxtreme.plot.maps import site_map
from dxtreme.storms.backtest import OF_LEVELS
from dxtreme.storms.losses import CURVES

#: More sites than this make a map, and fewer a list with limits.
MAX_LISTED = 30


def footprint(storms: Any, i: int, *, variable: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw a map of one simulated storm, with a star at its peak.

    Sites where it stays under the threshold are grey.

    Parameters
    ----------
    storms : Storms
        The result of `EventFit.storms` or `MaxStableFit.storms`.
    i : int
        The storm's number in the catalogue.
    variable : str, optional
        Which of several variables to draw. By default it is that of the peak.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = dx.plot.footprint(dx.fit_maxstable(maxima, dx.BrownResnick()).storms(100), 0)
    """
    values = storms.footprint(i)
    own = storms.catalogue.sel(storm=values["storm"].item())
    peak = {name: own[name].item() for name in list(storms.sites)[:2]}
    values = values.drop_vars(["storm", "year"]).assign_attrs(long_name="simulated storm")
    check_choice("variable", variable, (None, *values.indexes.get(VARIABLE, ())))
    if VARIABLE in values.dims:
        values = values.sel({VARIABLE: variable or own[VARIABLE].item()})
        attrs = {
            "long_name": f"simulated {values[VARIABLE].item()}",
            "units": values[VARIABLE_UNITS].item(),
        }
        values = values.drop_vars([VARIABLE, VARIABLE_UNITS]).assign_attrs(attrs)
    ax = site_map(values, origin=peak, ax=ax, cmap="YlGnBu")
    period = float(f"{own['return_period'].item():.2g}")
    ax.set_title(
        f"storm {own['storm'].item()}: once in {period:,g} years at its peak", fontsize="medium"
    )
    return ax


def loss_curves(curves: xr.Dataset, which: str = "yearly_total", *, ax: Axes | None = None) -> Axes:
    """Draw losses against return period, beside those for no dependence and total dependence.

    Parameters
    ----------
    curves : xarray.Dataset
        The result of `Storms.loss_curves`.
    which : {"yearly_total", "largest_event"}
        Whether to draw the sum of a year's losses, or the loss of its largest event.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> storms = dx.fit_events(daily).storms(1000)
    >>> ax = dx.plot.loss_curves(storms.loss_curves(1.0, lambda x: np.clip((x - 50) / 99, 0, 1)))
    """
    check_choice("which", which, ("yearly_total", "largest_event"))
    curves = only(curves, ("period", "dependence", "bound"))
    ax = one_axes(ax)
    period = curves["period"]
    for kind, name, line, colour in (
        ("total", "total dependence", "--", GREY),
        ("fitted", "fitted", "o-", BLUE),
        ("none", "independence", ":", COLOURS[2]),
    ):
        ax.plot(period, curves[which].sel(dependence=kind), line, color=colour, ms=4, label=name)
    if (limits := curves.get(f"{which}_limits")) is not None:
        lower, upper = limits.transpose("bound", ...)
        band(ax, period, lower, upper, f"{share_text(limits.attrs['confidence'])} limits")
    keep_readable(ax, 0.0, curves[which].values)
    ax.set(xscale="log", ylim=(0, None))
    plain_ticks(ax.xaxis)
    ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.12g}"))
    return finish(ax, "return period (years)", label(curves[which]))


def event_check(check: xr.Dataset, *, axes: Any = None) -> list[Axes]:
    """Draw the statistics of simulated events beside the observed ones and their sampling band.

    Parameters
    ----------
    check : xarray.Dataset
        The result of `Storms.check_events`.
    axes : sequence of matplotlib.axes.Axes, optional
        Six axes to draw on. By default, a new figure is made.

    Returns
    -------
    list of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> axes = dx.plot.event_check(dx.fit_events(daily).storms(1000).check_events(daily))
    """
    names = [*OF_LEVELS, *CURVES]
    panels = several_axes(axes, len(names))
    for ax, name in zip(panels, names, strict=True):
        observed, simulated = check[name]
        (dim,) = observed.dims
        position = np.arange(check.sizes[dim])
        limits = check[f"{name}_limits"]
        is_first = ax is panels[0]
        in_band = (
            f"observed, with {share_text(limits.attrs['confidence'])} band" if is_first else None
        )
        ax.vlines(position - 0.08, *limits.transpose("bound", dim).values, color=GREY, lw=2)
        ax.plot(position - 0.08, observed, "o", color=GREY, mfc="white", label=in_band)
        ax.plot(
            position + 0.08, simulated, "o", color=BLUE, label="simulated" if is_first else None
        )
        ax.set_xticks(position, [f"{years:g}" for years in check[dim].values])
        ax.set(xlim=(-0.5, len(position) - 0.5), ylim=(0, 1.1 * ax.get_ylim()[1]))
        along = "level (years)" if name in OF_LEVELS else "return period (years)"
        finish(
            ax,
            along,
            "" if name in OF_LEVELS else "per cent of the value",
            check[name].attrs["long_name"],
        )
    return panels


def spell_return_periods(
    period: xr.DataArray, limits: xr.DataArray | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the return period against the length of a spell. Observed values are hollow points.

    Parameters
    ----------
    period : xarray.DataArray
        Return periods along ``days``, from a conditional fit's `spell_return_period` or a heat-wave
        fit's `return_period`.
    limits : xarray.DataArray, optional
        Their lower and upper limits along ``bound``, which are drawn as a band.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> period = sea_fit.spell_return_period([1, 3, 5], quantile=0.96, n=5000, seed=0)
    >>> dx.plot.spell_return_periods(period).get_yscale()
    'log'
    """
    if "days" not in period.dims:
        raise InputError("The return periods must run along 'days'. Pass a list of lengths.")
    table = period.to_dataset(name="period")
    ax = one_axes(ax)
    table = table if limits is None else table.assign(limits=limits.reset_coords(drop=True))
    for own, style in lines_of(table.sortby("days"), ["days", "bound"]):
        ax.plot(
            own["days"],
            own["period"],
            color=style["color"],
            label=style["label"] or "fitted",
            marker=".",
        )
        if limits is not None:
            lower, upper = own["limits"].transpose("bound", ...)
            band(ax, own["days"], lower, upper, color=style["color"])
        if "empirical" in own.coords:
            ax.plot(own["days"], own["empirical"], "o", color=style["color"], fillstyle="none")
    if "empirical" in table.coords:
        ax.plot([], [], "o", color=GREY, fillstyle="none", label="observed")
    ax.set_yscale("log")
    keep_readable(ax, *(line.get_ydata() for line in ax.lines))
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    plain_ticks(ax.yaxis)
    title = chosen_labels(period.drop_vars("clusters_per_year", errors="ignore"))
    return finish(ax, "consecutive days", "return period (years)", title)


def heatwave_ratio(
    ratio: xr.DataArray, limits: xr.DataArray | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw how many times likelier a heat wave has become, on a logarithmic scale around 1.

    Parameters
    ----------
    ratio : xarray.DataArray
        The result of a heat-wave fit's `probability_ratio`. If it has one dimension with up to 30
        entries, each gets a row. Otherwise it is drawn as a map.
    limits : xarray.DataArray, optional
        Its lower and upper limits along ``bound``. A map does not show them.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> def ratio(fit):
    ...     return fit.probability_ratio(4, years=(1981, 2020), quantile=[0.95, 0.99])
    >>> ax = dx.plot.heatwave_ratio(ratio(heat_fit), heat_fit.intervals(statistic=ratio))
    """
    name = text(ratio.attrs.get("long_name", "ratio"))
    ratio = ratio.squeeze().compute()
    if ratio.ndim > 1 or ratio.size > MAX_LISTED:
        reach = _ratio_reach(ratio.values, 0.98)
        positive = ratio.clip(min=1e-300).assign_attrs(ratio.attrs)
        return site_map(positive, ax=ax, cmap="RdBu_r", norm=colors.LogNorm(1 / reach, reach))

    reach = _ratio_reach(ratio.values if limits is None else limits.values, 1)
    edges = (0.8 / reach, reach / 0.8)
    rows = np.arange(ratio.size)
    ax = one_axes(ax)
    ax.axvline(1, color=GREY, linewidth=1)
    if limits is not None:
        ends = only(limits, [*ratio.dims, "bound"]).transpose("bound", ...).values
        ax.hlines(rows, *ends.clip(*edges), color=BLUE)
    ax.plot(ratio.values.ravel().clip(*edges), rows, "o", color=BLUE, clip_on=False)
    labels = [text(value) for dim in ratio.dims for value in ratio[dim].values.tolist()]
    ax.set_yticks(rows, labels or [""])
    ax.set(xscale="log", xlim=edges, ylim=(ratio.size - 0.5, -0.5))
    plain_ticks(ax.xaxis)
    return finish(ax, name, text("".join(map(str, ratio.dims))), chosen_labels(ratio))


def _ratio_reach(ratios: np.ndarray, share: float) -> float:
    """The factor to either side of 1 that holds this share of the finite ratios, within reason."""
    logs = np.abs(np.log(ratios[(ratios > 0) & np.isfinite(ratios)]))
    furthest = np.quantile(logs, share) if logs.size else 0
    return np.exp(np.clip(furthest, 0.5, 7))
