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
    several_axes,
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
    index = site_index(estimate_of(boot.fit)["loglik"], site)
    estimates, replicates, limits = (
        coefficients(boot.fit, dataset.isel(index), keep)
        for dataset, keep in (
            (boot.fit.params, []),
            (boot.replicates, ["replicate"]),
            (boot.intervals(confidence), ["bound"]),
        )
    )
    axes = several_axes(axes, len(estimates))
    for ax, name in zip(axes, estimates, strict=True):
        first, found = ax is axes[0], replicates[name].dropna("replicate")
        ax.hist(found, int(np.clip(len(found) ** 0.5 * 1.3, 5, 40)), color=BLUE, alpha=0.6)
        ax.axvline(float(estimates[name]), color="black", label="estimate" * first)
        top = ax.get_ylim()[1]
        ax.plot(
            limits[name], [top, top], "|-", color=RED, label=f"{confidence:.0%} interval" * first
        )
        ax.set_ylim(0, 1.4 * top)
        ax.locator_params("x", nbins=4)
        ax.locator_params("y", integer=True)
        finish(ax, name, "replicates" * first)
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
    index = site_index(fit.status, site)
    draws = coefficients(fit, fit.posterior.isel(index), ["chain", "draw"])
    r_hat, axes = coefficients(fit, fit.r_hat.isel(index), []), several_axes(axes, len(draws))
    for ax, (name, chains) in zip(axes, draws.items(), strict=True):
        for k, chain in enumerate(chains.transpose("chain", "draw").values):
            ax.plot(chain, color=COLOURS[k % len(COLOURS)], linewidth=0.4, alpha=0.7)
        finish(ax, "draw", "", f"{name}\nR-hat {float(r_hat[name]):.3f}")
    return axes


def coefficients(fit: Any, dataset: xr.Dataset, keep: list[str]) -> dict[str, xr.DataArray]:
    """The estimated coefficients of something laid out like `params`, by their labels."""
    found = {}
    for p in estimate_of(fit).parameters.free:
        values, dim = dataset[p.variable], f"{p.name}_term"
        if not p.design:
            named = fit.params[p.variable].assign_attrs(long_name=p.name)
            found[label(named)] = only(values, keep)
        for term in values[dim].values if p.design else ():
            found[text(f"{p.name}: {term}")] = only(values.sel({dim: term}), keep)
    return found
