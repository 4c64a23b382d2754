"""Simulated ensembles."""

import numpy as np
import xarray as xr
from scipy import stats


def simulated_ensemble(sites=1, members=10, years=30, shared=0.0, seed=0):
    """GEV(30, 8, 0.1) maxima whose normal scores have the correlation `shared` within a year."""
    rng = np.random.default_rng(seed)
    own, common = rng.normal(size=(years, members, sites)), rng.normal(size=(years, 1, sites))
    score = (1 - shared) ** 0.5 * own + shared**0.5 * common
    values = stats.genextreme.ppf(stats.norm.cdf(score), -0.1, 30, 8)
    coords = {"year": 1981 + np.arange(years), "member": np.arange(members)}
    return xr.DataArray(values, coords, ("year", "member", "site"))
