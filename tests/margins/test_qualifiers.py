"""A user's own coordinate is not taken for the marks that a reader of peak flows leaves."""

import numpy as np
import xarray as xr

import dxtreme as dx


def test_another_coordinate_called_qualifier_changes_no_fit():
    years = np.arange(1961, 2021)
    values = xr.DataArray(np.random.default_rng(0).gumbel(30, 4, len(years)), {"time": years})
    marked = values.assign_coords(qualifier=("time", years % 3))
    expected = dx.fit_distribution(values, "gumbel").params
    xr.testing.assert_allclose(dx.fit_distribution(marked, "gumbel").params, expected)
    xr.testing.assert_allclose(
        dx.fit_distribution(dx.block_maxima(marked), "gumbel").params, expected
    )
