"""Figures of bootstrap replicates and of Markov chains."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dxtreme.data.selection import Selector
from dxtreme.defaults import CONFIDENCE
from dxtreme.inference.results import estimate_of
from dxtreme.plot.common import (
    BLUE,
    COLOURS,
    RED,
    finish,
    label,
    only,
    require_ability,
    several_axes,
    share_text,
    site_index,
    text,
)


def bootstrap(
    boot: Any, site: Selector | None = None, *, confidence: float = CONFIDENCE, axes: Any = None
) -> list[Axes]:
    """Draw a histogram of the replicates of each coefficient, with its estimate and interval.

    The interval is the default of `Bootstrap.intervals`. It mirrors the replicates about the
    estimate, so if they are biased to one side, it lies on the other.

    Parameters
    ----------
    boot : Bootstrap
        The result of `dxtreme.bootstrap`.
    site : mapping, optional
        The site to draw for a fit at every site, or ``{"region": label}`` for a fit by region.
    confidence : float
        The confidence level of the limits, between 0 and 1.
    axes : matplotlib.axes.Axes, optional
        One axes for each coefficient. By default, a new figure is made.

    Returns
    -------
    list of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> boot = dx.bootstrap(dx.fit_maxstable(maxima, dx.BrownResnick()), 40)
    >>> [ax.get_xlabel() for ax in dx.plot.bootstrap(boot)]
    ['range', 'smooth']
    """
    fit = boot.fit
    index = site_index(estimate_of(fit)["loglik"], site)
    estimates = _coefficients(fit, fit.params.isel(index), [])
    replicates = _coefficients(fit, boot.replicates.isel(index), ["replicate"])
    limits = _coefficients(fit, boot.intervals(confidence).isel(index), ["bound"])
    return histograms(estimates, replicates, limits, confidence, axes)


def histograms(
    estimates: dict[str, xr.DataArray],
    replicates: dict[str, xr.DataArray],
    limits: dict[str, Any],
    confidence: float,
    axes: Any = None,
) -> list[Axes]:
    """Draw the panels of `bootstrap` for any quantities, each of which is known by its label."""
    axes = several_axes(axes, len(estimates))
    for ax, name in zip(axes, estimates, strict=True):
        found = replicates[name].dropna("replicate")
        n_bins = int(np.clip(1.3 * len(found) ** 0.5, 5, 40))
        ax.hist(found, n_bins, color=BLUE, alpha=0.6)
        estimate = ax.axvline(float(estimates[name]), color="black")
        top = ax.get_ylim()[1]
        (interval,) = ax.plot(limits[name], [top, top], "|-", color=RED)
        ax.set_ylim(0, 1.4 * top)
        ax.locator_params("x", nbins=4)
        ax.locator_params("y", integer=True)
        if ax is axes[0]:  # One legend serves all panels.
            estimate.set_label("estimate")
            interval.set_label(f"{share_text(confidence)} interval")
        finish(ax, name, "replicates" if ax is axes[0] else "")
    return axes


def traces(fit: Any, site: Selector | None = None, *, axes: Any = None) -> list[Axes]:
    """Draw the Markov chains of each coefficient of a heat-wave fit. They should overlap.

    Parameters
    ----------
    fit : HeatwaveFit
        A fit with ``method="mcmc"``.
    site, axes
        As in `bootstrap`.

    Returns
    -------
    list of matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> len(dx.plot.traces(heat_fit))
    6
    """
    require_ability(fit, "posterior", "a heat-wave fit by MCMC")
    index = site_index(fit.status, site)
    draws = _coefficients(fit, fit.posterior.isel(index), ["chain", "draw"])
    r_hat = _coefficients(fit, fit.r_hat.isel(index), [])
    axes = several_axes(axes, len(draws))
    for ax, (name, chains) in zip(axes, draws.items(), strict=True):
        for k, chain in enumerate(chains.transpose("chain", "draw").values):
            ax.plot(chain, color=COLOURS[k % len(COLOURS)], linewidth=0.4, alpha=0.7)
        finish(ax, "draw", "", f"{name}\nR-hat {float(r_hat[name]):.3f}")
    return axes


def _coefficients(fit: Any, dataset: xr.Dataset, keep: list[str]) -> dict[str, xr.DataArray]:
    """The estimated coefficients of something laid out like `params`, by their labels."""
    found = {}
    for p in estimate_of(fit).parameters.free:
        values = dataset[p.variable]
        if p.design:
            dim = f"{p.name}_term"
            for term in values[dim].values:
                found[text(f"{p.name}: {term}")] = only(values.sel({dim: term}), keep)
        else:
            with_units = fit.params[p.variable].assign_attrs(long_name=p.name)
            found[label(with_units)] = only(values, keep)
    return found
