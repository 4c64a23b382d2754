"""Bands for QQ plots, from simulated records (Davison and Hinkley 1997, 4.2.4)."""

import numpy as np
import xarray as xr


def qq_envelope(observed: np.ndarray, records: np.ndarray, confidence: float) -> xr.Dataset:
    """Set one record against simulated ones, (record, time), that have the same gaps."""
    present = ~np.isnan(observed)
    curves = np.sort(np.vstack([observed, records])[:, present], axis=1)
    order = curves.argsort(axis=0).argsort(axis=0)
    # A curve strays as far as its most extreme rank. The next ones break ties (Myllymaki et al.
    # 2017), without which a few hundred records could never reject.
    depths = np.sort(np.minimum(order, len(curves) - 1 - order), axis=1)
    straying = np.unique(depths, axis=0, return_inverse=True)[1].ravel()
    at_least_as_far = np.cumsum(np.bincount(straying))[straying] / len(curves)
    central = curves[at_least_as_far > 1 - confidence]
    levels = [0.5, (1 - confidence) / 2, (1 + confidence) / 2]
    columns = {
        "observed": curves[0],
        **dict(zip(("model", "lower", "upper"), np.quantile(curves[1:], levels, 0), strict=True)),
        "simultaneous_lower": central.min(axis=0),
        "simultaneous_upper": central.max(axis=0),
    }
    variables = {name: ("rank", column) for name, column in columns.items()}
    ranks = np.arange(1, present.sum() + 1)
    return xr.Dataset({**variables, "pvalue": at_least_as_far[0]}, {"rank": ranks})
