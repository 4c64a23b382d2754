"""Fits whose dependence is given, and whose margins are alike at all sites."""

import warnings

import numpy as np
import xarray as xr

import dxtreme as dx


def known_fit(model, sites, land=None, **margins):
    """Every site has the same 40 maxima in another order, in mm."""
    coords = sites.coords
    like = xr.broadcast(*(xr.DataArray(coords[name]) for name in coords))[0]
    quantiles = 30 - 8 * np.log(-np.log((np.arange(40) + 0.5) / 40))
    values = np.random.default_rng(0).permuted(
        np.broadcast_to(quantiles, (*like.shape, 40)), axis=-1
    )
    maxima = xr.DataArray(values, {**coords, "time": 1981 + np.arange(40)}, (*like.dims, "time"))
    maxima = maxima.assign_attrs(units="mm")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dx.DxtremeWarning)
        maxima = maxima if land is None else maxima.where(land)
        return dx.fit_maxstable(maxima, model, margins=dx.fit_gev(maxima, **margins), stderr=None)
