"""Maps of grids and of stations, with coastlines from the files that Cartopy already has."""

import functools
import importlib.util
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colors, patches, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.transforms import Affine2D, ScaledTranslation, blended_transform_factory

from dxtreme.data.selection import Selector
from dxtreme.data.space.sites import Sites, in_degrees
from dxtreme.defaults import SIGNIFICANCE
from dxtreme.errors import InputError, check_share
from dxtreme.kernels import status
from dxtreme.plot.common import (
    COLOURS,
    RED,
    chosen_labels,
    label,
    one_axes,
    only,
    plain_ticks,
    require_ability,
    site_index,
    text,
)

At = Mapping[str, Any] | None
THETA_COLOURS: dict[str, Any] = {"cmap": "viridis_r", "vmin": 1, "vmax": 2}
_STATUS_COLOURS = ("#BBDDEE", "#EEEEEE", COLOURS[4], COLOURS[3], COLOURS[0], COLOURS[6])
# Among so many sites, a few wild values must not take up the whole colour scale.
_ROBUST_FROM = 200
# The least and the greatest height of a map, for a width of 1, that leave room for its labels.
_PROPORTIONS = (0.5, 1.6)
# The width of a character, and the gap between two labels, in sizes of the font.
_CHARACTER = 0.65
_GAP = 1.0


def site_map(
    values: xr.DataArray,
    *,
    origin: Selector | None = None,
    center: float | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a map of any values on a regular grid, on a curvilinear grid or at stations.

    Missing values are grey. A map in longitude and latitude has coastlines if Cartopy has already
    downloaded them.

    Parameters
    ----------
    values : xarray.DataArray
        One value for each site. Its long name and units label the colour bar.
    origin : mapping, optional
        A site to mark with a star, such as ``{"station": "013816"}``.
    center : float, optional
        If this is given, the colour scale diverges from it to both sides.
    colorbar : bool
        Whether to draw a colour bar.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made. With axes from Cartopy, also pass
        ``transform=``.
    **style
        Further arguments for matplotlib's ``pcolormesh`` or ``scatter``, such as ``cmap`` and
        ``vmax``.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> dx.plot.site_map(maxima.mean("time")).get_xlabel()
    'x'
    """
    sites = Sites.of(values)
    values = only(values, sites.dims).transpose(*sites.dims).compute()
    ax = one_axes(ax)
    style = _with_colour_scale(values.values, center, style)
    x, y = _positions(values, sites)
    # An infinite value takes the last colour, and does not pass for a missing one.
    shown = np.clip(values.values.astype(float), -1e300, 1e300)
    drawn = _draw(ax, x, y, shown, style)
    projection = {"transform": style["transform"]} if "transform" in style else {}
    if origin:
        index = tuple(site_index(values, origin).values())
        ax.plot(x[index], y[index], "*", ms=14, color=RED, markeredgecolor="white", **projection)
    if colorbar:
        bar = colour_bar(ax, drawn, label=label(values), extend=_arrows(shown, drawn.norm))
        if isinstance(drawn.norm, colors.LogNorm):
            plain_ticks(bar.ax.yaxis)
    if not projection:
        _frame(ax, sites, y)
    ax.set_title(chosen_labels(values), fontsize="medium")
    return ax


def parameter_map(fit: Any, name: str, at: At = None, *, ax: Any = None, **values: Any) -> Axes:
    """Draw a map of one parameter of a fit. The colours of the shape are centred on 0.

    Parameters
    ----------
    fit
        A marginal, local or heat-wave fit.
    name : str
        The name of the parameter, such as "scale".
    at, **values
        One number for each covariate, as a mapping in `at` or as keywords such as ``year=2020``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = dx.plot.parameter_map(dx.fit_gev(maxima, location="1 + year"), "location", year=2020)
    """
    constant = name in fit.params and fit.params[name].ndim and not (at or values)
    natural = fit.params if constant else fit.at(at, **values)
    if name not in natural:
        raise InputError(f"There is no parameter {name!r}. The fit has: {', '.join(natural)}.")
    return site_map(natural[name], center=0 if name == "shape" else None, ax=ax)


def return_level_map(
    fit: Any, period: float, at: At = None, *, ax: Any = None, **values: Any
) -> Axes:
    """Draw a map of the return level.

    Parameters
    ----------
    fit
        A marginal fit, such as that of `dxtreme.fit_gev`.
    period : float
        The return period in years.
    at, **values
        One number for each covariate, as a mapping in `at` or as keywords such as ``year=2020``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = dx.plot.return_level_map(dx.fit_gev(maxima), 100)
    """
    require_ability(fit, "return_level", "a marginal fit, such as the .margins of a max-stable one")
    level = fit.return_level(period, at, **values).drop_vars("period", errors="ignore")
    return site_map(level.assign_attrs(long_name=f"{period:g}-year return level"), ax=ax)


def status_map(fit: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a map of which sites could be fitted, and why the others could not.

    Parameters
    ----------
    fit
        A fit that has a `status` at each site. For a fit by month or season, the map shows each
        site's highest code.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> dx.plot.status_map(dx.fit_gev(maxima)).get_legend().get_texts()[0].get_text()
    'ok (36)'
    """
    require_ability(fit, "status", "a fit with a status at each site")
    codes = fit.status.compute()
    site_dims = Sites.of(codes).dims
    codes = codes.max([dim for dim in codes.dims if dim not in site_dims])
    scale = {"cmap": colors.ListedColormap(_STATUS_COLOURS), "vmin": -0.5, "vmax": 5.5}
    ax = site_map(codes, colorbar=False, ax=ax, **scale)  # type: ignore[arg-type]
    keys = [
        patches.Patch(fc=_STATUS_COLOURS[k], ec="0.5", label=f"{status.MEANINGS[k]} ({n:,})")
        for k, n in zip(*np.unique(codes, return_counts=True), strict=True)
    ]
    ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def dependence_map(
    fit: Any, origin: Selector, at: At = None, *, ax: Any = None, **values: Any
) -> Axes:
    """Draw a map of the fitted extremal coefficient between one site and every other.

    Parameters
    ----------
    fit : MaxStableFit
        The fit, whose `extremal_coefficient_map` is drawn.
    origin : mapping
        The site, such as ``{"station": "013816"}``. It is marked with a star.
    at, **values
        One number for each covariate, as a mapping in `at` or as keywords such as ``year=2020``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = dx.plot.dependence_map(dx.fit_maxstable(maxima, dx.BrownResnick()), {"x": 2, "y": 3})
    """
    require_ability(fit, "extremal_coefficient_map", "a max-stable fit")
    theta = fit.extremal_coefficient_map(origin, at, **values)
    return site_map(theta, origin=origin, ax=ax, **THETA_COLOURS)


def concurrence_map(probability: Any, origin: Selector | None = None, *, ax: Any = None) -> Axes:
    """Draw a map of the chance that a site's maximum comes from the same event as the origin's.

    Parameters
    ----------
    probability : xarray.Dataset or xarray.DataArray
        The result of `dxtreme.concurrence_probability` with an origin, or of a fit's
        `concurrence_map`.
    origin : mapping, optional
        The site to mark with a star.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> origin = {"x": 2, "y": 3}
    >>> ax = dx.plot.concurrence_map(dx.concurrence_probability(maxima, origin=origin), origin)
    """
    p = probability["p"] if isinstance(probability, xr.Dataset) else probability
    p = p.assign_attrs(long_name="concurrence probability")
    return site_map(p, origin=origin, ax=ax, vmin=0, vmax=1)


def cell_areas(area: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw a map of the mean area that has its maximum from the same event as each site.

    Parameters
    ----------
    area : xarray.DataArray
        The result of `dxtreme.concurrence_area`, or the ``anomaly`` of one group from
        `dxtreme.concurrence_contrast`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> ax = dx.plot.cell_areas(dx.concurrence_area(maxima))
    """
    largest = float(abs(area).max())
    if largest >= 1e4:
        factor, word = (1e6, "million") if largest >= 1e6 else (1e3, "thousand")
        units = f"{word} {area.attrs.get('units', '')}".strip()
        area = (area / factor).assign_attrs(area.attrs, units=units)
    anomaly = area.name == "anomaly"
    area = area.assign_attrs(long_name="anomaly of the cell's area" if anomaly else "cell area")
    return site_map(
        area.drop_vars("n_blocks", errors="ignore"), center=0 if anomaly else None, ax=ax
    )


def rejected_windows(test: Any, *, level: float = SIGNIFICANCE, ax: Axes | None = None) -> Axes:
    """Draw a map of the number of months or seasons in which max-stability was rejected.

    Parameters
    ----------
    test : MaxStabilityTest
        The result of `dxtreme.maxstability_test`.
    level : float
        The significance level. A test rejects if its p-value is at most this.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> series = dx.simulate(dx.BrownResnick(range=3, smooth=1), maxima, 1200, seed=1)
    >>> ax = dx.plot.rejected_windows(dx.maxstability_test(series, block=40, window=3, n=50))
    """
    check_share("level", level)
    p = test.pvalue
    windows = test.windows
    others = [dim for dim in p.dims if dim != "window"]
    n_tests = p.size // p.sizes.get("window", 1)
    count = (p <= level).sum(others).where(p.notnull().any(others))
    if "window" in p.dims:
        count = count.reindex(window=windows.values.ravel())
    name = f"rejections at {level:.0%}, of {n_tests} tests"
    values = windows.copy(data=np.resize(count.values, windows.shape)).drop_attrs(deep=False)
    most = int(max(count.fillna(0).max(), min(3, n_tests)))
    norm = colors.BoundaryNorm(np.arange(most + 2) - 0.5, 256)
    ax = site_map(values, colorbar=False, ax=ax, cmap="YlOrBr", norm=norm)
    ticks = ticker.MaxNLocator(integer=True)
    colour_bar(ax, drawn_with(ax, norm), label=name, ticks=ticks).minorticks_off()
    return ax


def drawn_with(ax: Axes, norm: colors.Normalize) -> Any:
    """The map that was last drawn on these axes with this colour scale."""
    return next(each for each in reversed(ax.collections) if each.norm is norm)


def colour_bar(ax: Axes, drawn: Any, **options: Any) -> Any:
    """A colour bar that is as high as the map, whatever the map's proportions."""
    # Its place follows the map's box, and its width is in inches.
    inches = Affine2D().scale(0.14, 1) + ax.figure.dpi_scale_trans
    edge = ScaledTranslation(1, 0, ax.transAxes)  # type: ignore[arg-type]
    beside = blended_transform_factory(inches + edge, ax.transAxes)
    return ax.figure.colorbar(drawn, cax=ax.inset_axes((1, 0, 1, 1), transform=beside), **options)


def _with_colour_scale(
    values: np.ndarray, center: float | None, style: dict[str, Any]
) -> dict[str, Any]:
    """The style, with defaults for the colours and their limits."""
    finite = values[np.isfinite(values)].astype(float)
    if "norm" in style or not finite.size:
        return style
    tail = 0.01 if finite.size >= _ROBUST_FROM else 0.0
    low, high = np.quantile(finite, [tail, 1 - tail])
    if center is None:
        return {"cmap": "viridis", "vmin": low, "vmax": high} | style
    reach = max(high - center, center - low) or 1
    return {"cmap": "RdBu_r", "vmin": center - reach, "vmax": center + reach} | style


def _positions(values: xr.DataArray, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """The x and y at which to draw each site.

    Longitudes are cut at their widest gap, so that a region across a meridian stays whole.
    """

    def on_grid(name: str) -> np.ndarray:
        coordinate = xr.DataArray(in_degrees(values, name))
        return sites.flatten(coordinate).reshape(sites.shape).astype(float)

    x, y = map(on_grid, sites.names)
    if sites.metric == "sphere" and np.isfinite(x).any():
        known = np.unique(x[np.isfinite(x)])
        gaps = np.diff(known, append=known[0] + 360)
        if gaps.max() > 2 * gaps[-1] + 1:
            x = np.where(x > known[gaps.argmax()], x - 360, x)
    return x, y


def _arrows(values: np.ndarray, norm: Any) -> str:
    """The ends of a colour bar beyond which there are values, as matplotlib names them."""
    below = (values < norm.vmin).any()
    above = (values > norm.vmax).any()
    if below:
        return "both" if above else "min"
    return "max" if above else "neither"


def _draw(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    """Draw a grid as cells, and anything else as points."""
    drawn: Any
    if values.ndim == 2 and min(values.shape) > 1 and np.isfinite(x + y).all():
        # A region that was cut out across a seam has its two halves in the wrong order.
        for axis in (0, 1):
            other = 1 - axis
            if (np.diff(x, axis=other) == 0).all():  # So x runs along this axis.
                order = x.take(0, other).argsort()
                x, y, values = (array.take(order, axis) for array in (x, y, values))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")  # Curvilinear.
            drawn = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **style)
    else:
        size = np.clip(9000 / values.size, 1, 90)
        many = values.size > 2000
        style = {"s": size, "edgecolors": "0.3", "linewidths": 0 if many else 0.3} | style
        drawn = ax.scatter(x, y, c=values, plotnonfinite=True, rasterized=many, **style)
    drawn.set_cmap(drawn.get_cmap().with_extremes(bad="0.85"))
    return drawn


def _frame(ax: Axes, sites: Sites, y: np.ndarray) -> None:
    """Label the axes of a map, and give it true proportions at its middle."""
    if sites.metric == "planar":
        units = f" ({text(sites.units)})" if sites.units else ""
        ax.set(xlabel=text(sites.names[0]) + units, ylabel=text(sites.names[1]) + units, aspect=1)
        _widen_strip(ax, 1, np.inf)
        ax.xaxis.set_major_locator(_ApartLocator(8, steps=[1, 2, 5, 10], min_n_ticks=1))
        return
    middle_latitude = (np.nanmin(y) + np.nanmax(y)) / 2
    aspect = 1 / max(np.cos(np.radians(middle_latitude)), 0.2)
    ax.set_aspect(aspect)
    _widen_strip(ax, aspect, 90)
    steps = [1, 3, 6, 9, 10] if np.ptp(ax.get_xlim()) > 90 else [1, 2, 5, 10]
    ax.xaxis.set_major_locator(_ApartLocator(5, steps=steps, min_n_ticks=1))
    ax.xaxis.set_major_formatter(_longitude)
    ax.yaxis.set_major_formatter(lambda v, _: _degrees(v, "SN"))
    _add_coastlines(ax)


def _widen_strip(ax: Axes, aspect: float, pole: float) -> None:
    """Show the surroundings of a thin strip, whose axes and colour bar would have no room."""
    x = np.array(ax.get_xlim())
    y = np.array(ax.get_ylim())
    height = aspect * np.ptp(y) / np.ptp(x)
    lowest, highest = _PROPORTIONS
    if height > highest:
        x = x.mean() + (x - x.mean()) * height / highest
    elif height < lowest:
        y = np.clip(y.mean() + (y - y.mean()) * lowest / height, -pole, pole)
    else:
        return
    ax.update_datalim(np.column_stack([x, y]))
    ax.margins(0)
    ax.autoscale_view()


class _ApartLocator(ticker.MaxNLocator):
    """Round ticks along a horizontal axis, thinned until their labels do not touch."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        ticks = np.asarray(super().__call__())
        low, high = sorted(axis.get_view_interval())
        shown = ticks[(low <= ticks) & (ticks <= high)]
        if len(shown) < 2:
            return ticks
        longest = max(map(len, axis.get_major_formatter().format_ticks(shown)))
        font = axis.majorTicks[0].label1.get_size() * axis.axes.figure.dpi / 72
        apart = axis.axes.bbox.width * (shown[1] - shown[0]) / (high - low)
        return shown[:: int(np.ceil(font * (_CHARACTER * longest + _GAP) / apart))]


def _longitude(value: float, _: Any = None) -> str:
    return _degrees((value + 180) % 360 - 180, "WE")


def extent_in_words(values: xr.DataArray) -> str:
    """Where the sites of an array lie, as in "44°S to 37°S, 147°E to 155°E"."""
    sites = Sites.of(values)
    x, y = _positions(values, sites)
    placed = np.isfinite(x + y)
    if not placed.any():
        raise InputError("No site has a position.")

    def span(positions: np.ndarray, write: Callable[[float], str]) -> str:
        ends = (write(round(end(positions[placed]), 2)) for end in (np.min, np.max))
        return " to ".join(dict.fromkeys(ends))

    if sites.metric == "sphere":
        return f"{span(y, lambda value: _degrees(value, 'SN'))}, {span(x, _longitude)}"
    return ", ".join(
        f"{name} {span(positions, '{:,.7g}'.format)} {sites.units}".rstrip()
        for name, positions in zip(sites.names, (x, y), strict=True)
    )


def _degrees(value: float, sides: str) -> str:
    """An angle with the letter of its negative or its positive side. 0 and 180 have none."""
    side = sides[1] if value > 0 else sides[0]
    if round(value, 6) % 180 == 0:
        side = ""
    return f"{abs(value):.6g}°{side}"


def lacks_coastlines(ax: Axes) -> bool:
    """Whether these axes hold a map that would have coasts if their files were on this machine."""
    is_geographic = getattr(ax.xaxis.get_major_formatter(), "func", None) is _longitude
    return is_geographic and _shapefile(("50m", "10m", "110m")) is None


def _add_coastlines(ax: Axes) -> None:
    """Draw Natural Earth's coasts if they are on this machine. Nothing is ever downloaded."""
    west, east = sorted(ax.get_xlim())
    south, north = sorted(ax.get_ylim())
    span = max(east - west, north - south)
    # The best scale for a map of this size comes first.
    if span > 90:
        path = _shapefile(("110m", "50m", "10m"))
    elif span >= 20:
        path = _shapefile(("50m", "10m", "110m"))
    else:
        path = _shapefile(("10m", "50m", "110m"))
    if not path:
        return
    shown = []
    for points, (left, bottom), (right, top) in _coastlines(path):
        for turn in (-360, 0, 360):
            if left + turn < east and right + turn > west and bottom < north and top > south:
                shown.append(points + np.array([turn, 0]))
    ax.add_collection(LineCollection(shown, colors="0.15", linewidths=0.6), autolim=False)


def _shapefile(scales: tuple[str, ...]) -> Path | None:
    """The file of the first of these scales that one of Cartopy's folders holds."""
    if importlib.util.find_spec("cartopy") is None:
        return None
    from cartopy import config

    folders = [config[key] for key in ("pre_existing_data_dir", "data_dir") if config.get(key)]
    paths = (
        Path(folder, "shapefiles", "natural_earth", "physical", f"ne_{scale}_coastline.shp")
        for scale in scales
        for folder in folders
    )
    return next(filter(Path.is_file, paths), None)


@functools.lru_cache(maxsize=2)
def _coastlines(path: Path) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The points of each line, and the corners of its box."""
    import shapely
    from cartopy.io.shapereader import Reader

    try:
        parts = shapely.get_parts(list(Reader(path).geometries()))
    except Exception:  # A download that broke off is no reason to go without the map.
        return []
    lines = map(shapely.get_coordinates, parts)
    return [(points, points.min(axis=0), points.max(axis=0)) for points in lines if len(points)]
