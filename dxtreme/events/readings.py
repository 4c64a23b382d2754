"""The readings that a site can show, where its instrument rounds coarsely.

Simulated values are rounded to them. Otherwise they would pass a level that is itself a reading far
more often than the record does: by a third for heat in whole degrees Fahrenheit.
"""

import numpy as np
import xarray as xr

from dxtreme.events.record import WINDOW
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.storms.margins import READING

_N_READINGS = 24
# A value within this share of a step is the reading that the steps lead one to expect.
_NEAR = 0.3


def site_readings(peaks: xr.DataArray, margins: MarginEstimate) -> xr.DataArray | None:
    """Each site's readings from just under its threshold, or NaN. None if no site is rounded.

    They are taken from the record, since a conversion of units leaves them unevenly spaced.
    """
    step = margins["site_rounding"].compute()
    if not (step > 0).any():
        return None
    maps = step.variable, margins["threshold_used"].variable
    readings = xr.apply_ufunc(
        _readings,
        peaks.variable,
        *(each.chunk({dim: peaks.chunksizes[dim] for dim in each.dims}) for each in maps),
        kwargs={"sign": margins.sign},
        input_core_dims=[[WINDOW], [], []],
        output_core_dims=[[READING]],
        dask="parallelized",
        output_dtypes=[peaks.dtype],
        dask_gufunc_kwargs={"output_sizes": {READING: _N_READINGS}},
    )
    return xr.DataArray(readings.compute())


def _readings(
    peaks: np.ndarray, step: np.ndarray, threshold: np.ndarray, sign: float
) -> np.ndarray:
    table = np.full((*step.shape, _N_READINGS), np.nan, peaks.dtype)
    for site in map(tuple, np.argwhere(step > 0)):
        signed = sign * peaks[site]
        seen = np.unique(signed[signed > sign * threshold[site] - 2 * step[site]])
        expected = seen[0]
        for k in range(_N_READINGS):
            nearest = seen[np.abs(seen - expected).argmin()]
            reading = nearest if abs(nearest - expected) < _NEAR * step[site] else expected
            table[site][k] = sign * reading
            expected = reading + step[site]
    return table
