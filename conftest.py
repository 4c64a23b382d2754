"""The names that docstring examples take for granted."""

import numpy as np
import pytest
import xarray as xr

import dxtreme as dx


@pytest.fixture(scope="session")
def example_maxima():
    """Simulated annual maxima on a 6 x 6 grid."""
    grid = xr.Dataset(coords={"y": range(6), "x": range(6)})
    frechet = dx.simulate(dx.BrownResnick(range=3, smooth=1), grid, 60, seed=0)
    return (30 + 2 * np.log(frechet)).assign_coords(time=range(1961, 2021))


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        maxima, folder = map(request.getfixturevalue, ("example_maxima", "tmp_path"))
        doctest_namespace.update(dx=dx, np=np, xr=xr, maxima=maxima, folder=folder)
