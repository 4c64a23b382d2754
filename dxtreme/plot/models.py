"""The figures of climate models: the bars of a synthesis, and maps of change with agreement."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes

from dxtreme.climate.evaluation import DATASET
from dxtreme.climate.regridding import MODEL
from dxtreme.climate.statement import AGREEMENT
from dxtreme.climate.synthesis import RATIO, SOURCE, checked_result, only_passed
from dxtreme.data.selection import Selector
from dxtreme.data.space.sites import Sites, in_degrees
from dxtreme.data.units import percent, written
from dxtreme.errors import InputError, check_choice
from dxtreme.plot.common import BLUE, GREY, RED, only, plain_ticks, site_index, text
from dxtreme.plot.maps import site_map

_PURPLE = "#8E3B9E"
_INCHES_PER_BAR = 0.2
# The axis of ratios ends here at the latest.
_LARGEST_RATIO = 1e6
# Along each side of a map there are at most so many marks of disagreement.
_MARKS = 40


class _Bar(NamedTuple):
    name: str
    #: The estimate, the lower and the upper limit.
    values: np.ndarray
    colour: str
    is_joint: bool = False


def synthesis(
    observed: xr.Dataset | None,
    models: xr.Dataset,
    joined: xr.Dataset,
    name: str = "change",
    site: Selector | None = None,
    *,
    grades: xr.Dataset | None = None,
    dim: str = MODEL,
    ax: Axes | None = None,
) -> Axes:
    """Draw a bar between the limits of each data set and model, and of their synthesis.

    Observations are blue, models red and the synthesis purple. The mark in a bar is its estimate.
    A bar whose limit is infinite runs to the edge.

    Parameters
    ----------
    observed, models, joined : xarray.Dataset
        The arguments of `dxtreme.synthesise`, and its result.
    name : {"change", "probability_ratio"}
        What to draw.
    site : mapping, optional
        The site to draw, if the results are maps.
    grades : xarray.Dataset, optional
        The result of `dxtreme.evaluate_models`. Models that did not pass are then grey.
    dim : str
        The dimension of the models.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima.isel(y=0, drop=True).rename(x="model"), location="1 + year")
    >>> models = fit.change(50, base={"year": 1970}, to={"year": 2020})
    >>> ax = dx.plot.synthesis(None, models, dx.synthesise(None, models))
    >>> ax.get_yticklabels()[-1].get_text()
    'Models'
    """
    check_choice("name", name, ("change", RATIO))
    if name not in checked_result("models", models, dim) or SOURCE not in joined.dims:
        raise InputError(f"This figure needs '{name}' of the models, and their synthesis.")
    index = site_index(joined["n_models"], site)
    passed = models if grades is None else only_passed(models, grades)
    is_used = passed[name].isel(index, missing_dims="ignore").notnull().values.ravel()
    pooled = _rows(joined, name, SOURCE, index)

    bars = []
    if observed is not None:
        each = observed if DATASET in observed.dims else observed.expand_dims(DATASET)
        own = _rows(each, name, DATASET, index)
        if len(own) > 1:
            bars += [_Bar(label, values, BLUE) for label, values in own.items()]
        bars.append(_Bar("Observations", pooled["observations"], BLUE, is_joint=True))
    for used, (label, values) in zip(is_used, _rows(models, name, dim, index).items(), strict=True):
        bars.append(_Bar(label, values, RED if used else GREY))
    bars.append(_Bar("Models", pooled["models"], RED, is_joint=True))
    if observed is not None:
        bars.append(_Bar("Synthesis", pooled["synthesis"], _PURPLE, is_joint=True))

    if ax is None:
        ax = pyplot.figure(figsize=bar_figure_size(len(bars)), layout="constrained").add_subplot()
    _draw_bars(ax, bars, is_ratio=name == RATIO)
    units = written(joined[name].attrs.get("units")) if name == "change" else ""
    title = f"{name.replace('_', ' ')} ({units})" if units else name.replace("_", " ")
    ax.set_xlabel(text(f"{title}, with {percent(joined.attrs['confidence'])} limits"))
    return ax


def bar_figure_size(n_bars: int) -> tuple[float, float]:
    """The width and the height in inches that so many bars need."""
    return 7.0, 1.2 + _INCHES_PER_BAR * n_bars


def _rows(result: xr.Dataset, name: str, dim: str, index: Any) -> dict[str, np.ndarray]:
    one = result[[name, f"{name}_limits"]].isel(index, missing_dims="ignore")
    one = only(one, (dim, "bound")).compute()
    table = np.column_stack([one[name], one[f"{name}_limits"].transpose(dim, "bound")])
    return dict(zip(map(str, one[dim].values), table, strict=True))


def _draw_bars(ax: Axes, bars: list[_Bar], is_ratio: bool) -> None:
    table = np.array([bar.values for bar in bars])
    no_change = 1.0 if is_ratio else 0.0
    if is_ratio:
        ax.set_xscale("log")
        shown = table[(table > 1 / _LARGEST_RATIO) & (table < _LARGEST_RATIO)]
        ends = shown.min(initial=no_change) / 2, shown.max(initial=no_change) * 2
    else:
        shown = table[np.isfinite(table)]
        low = shown.min(initial=no_change)
        high = shown.max(initial=no_change)
        room = 0.05 * (high - low) or 1.0
        ends = low - room, high + room
    for k, (bar, (value, lower, upper)) in enumerate(zip(bars, table.clip(*ends), strict=True)):
        height, alpha = (0.85, 1.0) if bar.is_joint else (0.6, 0.45)
        ax.barh(k, upper - lower, height, lower, color=bar.colour, alpha=alpha)
        ax.plot([value, value], [k - height / 2, k + height / 2], color="black", linewidth=1.5)
    ax.axvline(no_change, color="black", linewidth=0.8, linestyle="--")
    ax.set_yticks(range(len(bars)), [text(bar.name[-36:]) for bar in bars], fontsize="small")
    for bar, label in zip(bars, ax.get_yticklabels(), strict=True):
        label.set_fontweight("bold" if bar.is_joint else "normal")
    ax.set(xlim=ends, ylim=(len(bars) - 0.3, -0.7))
    if is_ratio and ends[1] / ends[0] < 1e4:
        plain_ticks(ax.xaxis)


def change_map(result: xr.Dataset, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a map of a change, with crosses where fewer than 80% of the models agree in sign.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `dxtreme.summarise_models`, at one warming level and period.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.
    **style
        As in `site_map`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = dx.fit_gev(dx.join_models({"a": maxima, "b": maxima + 1}), location="1 + year")
    >>> changes = fit.change(10, base={"year": 1970}, to={"year": 2020})
    >>> ax = dx.plot.change_map(dx.summarise_models(changes))
    """
    if not isinstance(result, xr.Dataset) or not {"change", "agreement"} <= set(result):
        raise InputError("This figure needs a result of summarise_models.")
    style.setdefault("center", 0)
    ax = site_map(result["change"], ax=ax, **style)
    sites = Sites.of(result["agreement"])
    agreement = only(result["agreement"], sites.dims)
    if len(sites.dims) == 2:
        steps = {dim: -(-size // _MARKS) for dim, size in agreement.sizes.items()}
        agreement = agreement.isel({dim: slice(n // 2, None, n) for dim, n in steps.items()})
    disagree = (agreement < AGREEMENT).values
    x, y = (in_degrees(agreement, name).set_dims(agreement.sizes).values for name in sites.names)
    if sites.metric == "sphere":  # The map may have moved its longitudes by a whole turn.
        west = min(ax.get_xlim())
        x = (x - west) % 360 + west
    marks = {"transform": style["transform"]} if "transform" in style else {}
    ax.plot(x[disagree], y[disagree], "x", color="black", markersize=3.5, linestyle="", **marks)
    return ax
