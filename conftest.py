"""The names that docstring examples take for granted."""

import os
import re
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray as xr
from samples import simulated_heat, simulated_summers

import dxtreme as dx

matplotlib.use("agg")
EXAMPLES = {"maxima", "daily", "sea", "sea_fit", "heat", "heat_fit"}
DATA = Path(os.environ.get("DXTREME_DATA", Path(__file__).parents[1] / "shared" / "data"))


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


@pytest.fixture(scope="session")
def example_sea():
    """Simulated summer days on a 3 x 4 grid, whose dependence fades in the tail."""
    return simulated_summers(3, 4, years=20)


@pytest.fixture(scope="session")
def example_sea_fit(example_sea):
    return dx.fit_conditional(example_sea, dx.ConditionalModel(separable=True, beta=0.5))


@pytest.fixture(scope="session")
def example_heat():
    """Simulated summer temperatures at one site."""
    return simulated_heat(dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5), years=40)


@pytest.fixture(scope="session")
def example_heat_fit(example_heat):
    model = dx.HeatwaveModel(weights="markov", below="1 + year")
    return dx.fit_heatwaves(example_heat, model, chains=2, draws=500, seed=0)


@pytest.fixture
def _samples_at_hand(monkeypatch):
    """Have `dx.sample_data` find the real data in place. Its mirror is no address."""
    if not DATA.is_dir():
        stop = pytest.fail if os.environ.get("DXTREME_REQUIRE_DATA") else pytest.skip
        stop(f"{DATA} is absent; set DXTREME_DATA to the folder of real data")
    monkeypatch.setenv("DXTREME_SAMPLES", str(DATA))
    monkeypatch.setenv("DXTREME_SAMPLE_MIRROR", "nowhere")


@pytest.fixture(autouse=True)
def _example_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(dx=dx, np=np, xr=xr, folder=request.getfixturevalue("tmp_path"))
        source = " ".join(example.source for example in request.node.dtest.examples)
        for name in set(re.findall(r"\w+", source)) & EXAMPLES:
            doctest_namespace[name] = request.getfixturevalue(f"example_{name}")
        if "sample_data" in source:
            request.getfixturevalue("_samples_at_hand")


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
