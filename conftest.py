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


@pytest.fixture(scope="session")
def example_daily():
    """Simulated daily rain on a 2 x 3 grid."""
    grid, days = (
        xr.Dataset(coords={"y": range(2), "x": range(3)}),
        xr.date_range("1991", "2020-12-31"),
    )
    frechet = dx.simulate(dx.BrownResnick(range=3, smooth=1), grid, len(days), seed=0)
    return (50 * (frechet**0.1 - 1)).clip(0).assign_coords(time=days)


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        names = "example_maxima", "example_daily", "tmp_path"
        maxima, daily, folder = map(request.getfixturevalue, names)
        doctest_namespace.update(dx=dx, np=np, xr=xr, maxima=maxima, daily=daily, folder=folder)
