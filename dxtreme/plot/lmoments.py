"""The L-moment ratio diagram, by which hydrologists choose a distribution for a region."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.special import eval_sh_legendre, ndtr

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import as_maxima
from dxtreme.defaults import MIN_N
from dxtreme.errors import InputError
from dxtreme.margins.distributions import DISTRIBUTIONS
from dxtreme.plot.common import COLOURS, GREY, finish, one_axes

_MOST_SITES = 2000
# The quantile functions are integrated over these normal scores.
_SCORES = np.linspace(-8, 8, 641)
# For each curve, its name and the parameter that runs along it.
_CURVES = {
    "gev": ("GEV", "shape", np.linspace(-1.5, 0.6, 60)),
    "logistic": ("generalised logistic", "shape", np.linspace(-0.6, 0.6, 60)),
    "pearson3": ("Pearson III and gamma", "shape", np.linspace(-4, 4, 60)),
    "lognormal": ("log-normal", "scale", np.linspace(0.01, 1.4, 60)),
}
_POINTS = {"gumbel": ("Gumbel", "s"), "normal": ("normal", "^")}


def lmoment_diagram(values: xr.DataArray, *, ax: Axes | None = None) -> Axes:
    """Draw the L-kurtosis of each site against its L-skewness, with those of the distributions.

    A single site scatters widely, so choose the curve that passes nearest to the mean of a region.
    For a log-Pearson III, pass the logarithms of the values and look at the Pearson curve.

    Parameters
    ----------
    values : xarray.DataArray
        One value for each block, as for `dxtreme.fit_distribution`. Of a large map, an even sample
        of about 2,000 sites is drawn. Sites with under 10 values are left out.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> dx.plot.lmoment_diagram(maxima).get_xlabel()
    'L-skewness'
    """
    skewness, kurtosis, n = _sample_ratios(_some_records(as_maxima(values, "values")))
    if not len(n):
        raise InputError(f"No site has {MIN_N} values that differ.")
    ax = one_axes(ax)
    if len(n) > 1:
        ax.plot(skewness, kurtosis, ".", color=GREY, alpha=0.4, ms=4, label="sites")
    for colour, (name, (title, parameter, along)) in zip(COLOURS, _CURVES.items(), strict=False):
        ax.plot(*_ratios_of(name, **{parameter: along[:, None]}), color=colour, label=title)
    for name, (title, marker) in _POINTS.items():
        ax.plot(*_ratios_of(name), marker, color="black", mfc="white", label=title)
    centre = np.average([skewness, kurtosis], axis=1, weights=n)
    ax.plot(
        *centre, "X", color="black", ms=9, label="mean of the sites" if len(n) > 1 else "the site"
    )
    ax.set_xlim(min(skewness.min(), 0) - 0.05, max(skewness.max(), 0.4) + 0.05)
    ax.set_ylim(min(kurtosis.min(), 0.05) - 0.03, max(kurtosis.max(), 0.35) + 0.03)
    return finish(ax, "L-skewness", "L-kurtosis", "")


def _some_records(values: xr.DataArray) -> np.ndarray:
    """The records of an even sample of the sites, along (site, time)."""
    time = time_dim(values)
    sites = [dim for dim in values.dims if dim != time]
    n_sites = values.size / values.sizes[time]
    step = int(np.ceil((n_sites / _MOST_SITES) ** (1 / max(len(sites), 1))))
    chosen = values.isel(dict.fromkeys(sites, slice(None, None, step))).transpose(..., time)
    return chosen.values.reshape(-1, values.sizes[time]).astype(float)


def _sample_ratios(records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unbiased L-skewness and L-kurtosis of the usable records, and their lengths."""
    ordered = np.sort(records[np.isfinite(records).sum(axis=1) >= MIN_N], axis=1)
    ordered = ordered[np.fmax.reduce(ordered, axis=1) > ordered[:, 0]]
    n = (~np.isnan(ordered)).sum(axis=1, keepdims=True)
    rank = np.arange(ordered.shape[1])
    weighted = np.nan_to_num(ordered - ordered[:, :1]) / n
    moments = []
    for k in range(4):  # The probability-weighted moments.
        moments.append(weighted.sum(axis=1))
        weighted = weighted * (rank - k) / (n - 1 - k)
    b0, b1, b2, b3 = moments
    l_scale = 2 * b1 - b0
    skewness = (6 * b2 - 6 * b1 + b0) / l_scale
    return skewness, (20 * b3 - 30 * b2 + 12 * b1 - b0) / l_scale, n[:, 0]


def _ratios_of(
    name: str, scale: float | np.ndarray = 1.0, shape: float | np.ndarray = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The L-skewness and L-kurtosis of a distribution, by integrating its quantile function."""
    probability = ndtr(_SCORES)
    rate = np.where(_SCORES > 0, -np.log1p(-ndtr(-np.abs(_SCORES))), -np.log(probability))
    quantile = DISTRIBUTIONS[name].from_log_frechet(-np.log(rate), 0.0, scale, np.asarray(shape))
    weight = np.exp(-(_SCORES**2) / 2)
    l2, l3, l4 = (quantile @ (weight * eval_sh_legendre(k, probability)) for k in (1, 2, 3))
    return l3 / l2, l4 / l2
