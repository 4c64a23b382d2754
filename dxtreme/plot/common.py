"""What all figures share: axes, colours, labels, and the choice of one site."""

import math
import textwrap
from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes

from dxtreme.data.selection import Selector, locate
from dxtreme.data.space.sites import Sites
from dxtreme.data.units import written
from dxtreme.errors import InputError, UnsupportedError

#: Okabe and Ito's colours, which all common kinds of colour vision tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE = COLOURS[0]
RED = COLOURS[1]
GREY = "#666666"
_MARKERS = "osD^v<>"
_COLUMNS = 3
_LABEL_WIDTH = 45
# An axis shows up to this many times the range of what matters on either side of it.
_ROOM = 1.25
# A band ends this many times the range of the lines beyond them, which is far out of sight.
_OUT_OF_SIGHT = 1e4


def require_ability(fit: object, name: str, needed: str) -> None:
    """Refuse a fit that lacks the attribute `name`. `needed` says in words which fits have it."""
    if not hasattr(type(fit), name):
        raise UnsupportedError(f"This figure needs {needed}, not a {type(fit).__name__}.")


def one_axes(ax: Axes | None) -> Axes:
    """The axes that the user gave, or else those of a new figure."""
    if ax is not None:
        return ax
    return pyplot.figure(figsize=(6, 4.2), layout="constrained").add_subplot()


def several_axes(axes: Any, n: int) -> list[Axes]:
    """The first `n` axes that the user gave, or else those of a new figure with `n` panels."""
    if axes is None:
        size, rows, columns = panel_layout(n)
        figure = pyplot.figure(figsize=size, layout="constrained")
        return [figure.add_subplot(rows, columns, k + 1) for k in range(n)]
    if np.size(axes) < n:
        raise InputError(f"This figure needs {n} axes, but was given {np.size(axes)}.")
    return list(np.ravel(axes)[:n])


def panel_layout(n: int) -> tuple[tuple[float, float], int, int]:
    """The size of a figure of n panels, and its rows and columns."""
    rows = math.ceil(n / _COLUMNS)
    columns = min(n, _COLUMNS)
    size = (max(5, 3.4 * columns), 0.8 + 2.2 * rows)
    return size, rows, columns


def text(value: Any) -> str:
    """A value as text for a figure, escaped so that matplotlib reads no mathematics in it."""
    words = f"{value:.4g}" if isinstance(value, float) and abs(value) < 1000 else str(value)
    return words.removesuffix(".0")[:200].replace("$", r"\$")


def share_text(share: float) -> str:
    """A confidence level in per cent, such as 90% or 99.5%."""
    return f"{100 * share:.4g}%"


def label(values: xr.DataArray) -> str:
    """The long name, with units."""
    name = values.attrs.get("long_name") or str(values.name or "").replace("_", " ")
    units = written(values.attrs.get("units"))
    units = f" ({units[:40]})" if units else ""
    return text(textwrap.fill(f"{str(name)[:100]}{units}", _LABEL_WIDTH))


def chosen_labels(values: xr.DataArray | xr.Dataset) -> str:
    """What was selected to get these values, as a title."""
    words = []
    for name, coord in values.coords.items():
        # Coordinates that came with the data have attributes, and say nothing about the selection.
        selected = coord.ndim == 0 and coord.dtype.kind in "fiuUOT" and not coord.attrs
        if selected and not _is_placeholder(name, coord.item()):
            words.append(_entry_name(name, coord))
    return text(textwrap.fill(", ".join(words), 50, max_lines=2))


def _is_placeholder(name: Hashable, value: Any) -> bool:
    """Whether this is a scalar coordinate that GRIB leaves in every download, such as ERA5's."""
    return name == "expver" or (name in ("number", "surface") and value == 0)


def _entry_name(name: Hashable, entry: xr.DataArray) -> str:
    """One entry of a coordinate in words. A number needs the coordinate's name, and a text not."""
    if entry.dtype.kind in "fiu":
        return f"{name} {_short(entry.item())}"
    return _short(entry.item())


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    return str(value)[:30]


def only(values: Any, keep: Collection[Any]) -> Any:
    """Drop the dimensions that are not in `keep`, and refuse any that is longer than 1."""
    for dim, size in values.sizes.items():
        if dim not in keep and size > 1:
            raise InputError(f"One figure cannot show all of '{dim}'. Choose one, as with .sel().")
    return values.squeeze([dim for dim in values.dims if dim not in keep])


def lines_of(values: Any, along: Collection[str]) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield the values and the style of a line, for each entry of the other dimensions."""
    dims = [dim for dim in values.dims if dim not in along]
    sizes = [values.sizes[dim] for dim in dims]
    if math.prod(sizes) > 2 * len(COLOURS):
        raise InputError(f"{dims} make too many lines for one figure. Choose some, as with .sel().")
    varying = [dim for dim in dims if values.sizes[dim] > 1]
    for k, index in enumerate(np.ndindex(*sizes)):
        line = values.isel(dict(zip(dims, index, strict=True)))
        # When the colours begin again, each gets another marker than it had.
        rounds, colour = divmod(k, len(COLOURS))
        style = {
            "color": COLOURS[colour],
            "marker": _MARKERS[(k + rounds) % len(_MARKERS)],
            "label": text(", ".join(_entry_name(dim, line[dim]) for dim in varying)),
        }
        yield line, style


def site_index(values: Any, site: Selector | None) -> dict[Any, int]:
    """Where a selector points, for `isel`. Sites without positions are chosen by their labels."""
    if not site:
        return {}
    try:
        sites = Sites.of(values)
    except InputError:
        try:
            return {dim: values.get_index(dim).get_loc(name) for dim, name in site.items()}
        except KeyError:
            raise InputError(f"There is no site {dict(site)}.") from None
    position = np.unravel_index(locate(values, sites, site), sites.shape)
    return dict(zip(sites.dims, map(int, position), strict=True))


def site_title(site: Selector | None) -> str:
    """A selector in words."""
    return text(", ".join(f"{name} {_short(value)}" for name, value in (site or {}).items()))


def band(ax: Axes, x: Any, lower: Any, upper: Any, name: str = "", color: str = BLUE) -> None:
    """Shade the area between a lower and an upper limit.

    Matplotlib leaves out infinite limits. After the lines are drawn, such limits are shaded to far
    beyond them, and `keep_readable` then chooses what to show.
    """
    values = _finite(np.asarray(line.get_ydata(), float) for line in ax.lines)
    if values.size and np.ptp(values) > 0:
        reach = _OUT_OF_SIGHT * np.ptp(values)
        limits = [np.asarray(lower), np.asarray(upper)]
        lower, upper = np.clip(limits, values.min() - reach, values.max() + reach)
    ax.fill_between(x, lower, upper, color=color, alpha=0.18, linewidth=0, label=name)


def keep_readable(ax: Axes, *matters: Any) -> None:
    """Cut the vertical axis where a band or a curve would flatten the values that matter.

    Call it last, when the axis has its scale.
    """
    scale = ax.yaxis.get_transform()
    values = _finite(matters)
    bottom, top = ax.dataLim.intervaly
    if ax.get_yscale() == "log":
        values = values[values > 0]
        bottom = max(bottom, ax.dataLim.minposy)
    if not values.size or np.ptp(values) == 0:
        return
    # Distances on the page count, so the limits are worked out on the axis's own scale.
    low, high, bottom, top = scale.transform(np.array([values.min(), values.max(), bottom, top]))
    room = _ROOM * (high - low)
    margin = 0.05 * (high - low)
    bottom = max(min(bottom, low) - margin, low - room)
    top = min(max(top, high) + margin, high + room)
    ax.set_ylim(*scale.inverted().transform(np.array([bottom, top])))


def _finite(arrays: Iterable[Any]) -> np.ndarray:
    values = np.concatenate([[], *map(np.ravel, arrays)])
    return values[np.isfinite(values)]


def plain_ticks(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers such as 1, 2, 5 and 10, and not with powers."""
    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    steps: tuple[float, ...]
    if decades > 3.5:
        steps = (1,)
    elif decades > 0.9:
        steps = (1, 2, 5)
    else:
        steps = (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def finish(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    """Add the labels, a light frame and grid, and a legend if anything has a name."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.8)
    ax.set_axisbelow(True)
    if entries := len(ax.get_legend_handles_labels()[1]):
        # Its white ground keeps a line that has to cross it from striking out the words.
        ax.legend(edgecolor="none", fontsize="small", ncols=2 if entries > 7 else 1)
    return ax
