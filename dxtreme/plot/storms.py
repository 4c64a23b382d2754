"""Simulated storms and their losses."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from dxtreme.errors import check_choice
from dxtreme.plot.common import (
    BLUE,
    COLOURS,
    GREY,
    band,
    finish,
    keep_readable,
    label,
    one_axes,
    plain_ticks,
    share_text,
)
from dxtreme.plot.maps import site_map


def footprint(storms: Any, i: int, *, ax: Axes | None = None) -> Axes:
    """Draw a map of one simulated storm, with a star at its peak.

    Sites where it stays under the threshold are grey.

    Parameters
    ----------
    storms : Storms
        The result of `MaxStableFit.storms`.
    i : int
        The storm's number in the catalogue.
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
    >>> storms = dx.fit_maxstable(maxima, dx.BrownResnick()).storms(1000)
    >>> ax = dx.plot.loss_curves(storms.loss_curves(1.0, lambda x: np.clip((x - 36) / 20, 0, 1)))
    """
    check_choice("which", which, ("yearly_total", "largest_event"))
    ax, period = one_axes(ax), curves["period"]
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
    return finish(ax, "return period (years)", label(curves[which]))
