"""Intensity-duration-frequency curves."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dxtreme.data.selection import Selector
from dxtreme.data.time.running import DURATION
from dxtreme.errors import InputError
from dxtreme.plot.common import (
    band,
    finish,
    keep_readable,
    label,
    lines_of,
    one_axes,
    only,
    plain_ticks,
    site_index,
    site_title,
)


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
    curves, ax = curves.sortby(DURATION).compute(), one_axes(ax)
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
