"""Figures of bootstrap replicates and of Markov chains."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dxtreme.data.space.site_lookup import Selector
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
    boot: Any, site: Selector | None = None, *, confidence: float = 0.9, axes: Any = None
) -> list[Axes]:
    """The replicates of each estimated coefficient, with the estimate and its basic interval.

    The interval is the replicates' range mirrored about the estimate, so where they are biased
    it lies on the other side.

    Parameters
    ----------
    boot : Bootstrap
    site : mapping, optional
        Of a fit at every site; or ``{"region": label}``.
    confidence : float
    axes : matplotlib.axes.Axes, optional
        One for each coefficient.

    Returns
    -------
    list of matplotlib.axes.Axes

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
    """Each chain of a heat-wave fit by MCMC, for each estimated coefficient. They should overlap.

    Parameters
    ----------
    fit : HeatwaveFit
    site, axes
        As in `bootstrap`.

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
