"""The worked example of docs/contributing.md does what that page says."""

import doctest
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import grid
from scipy.stats import norm

import dxtreme as dx
from dxtreme.maxstable.models import MODELS

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()
SECTION = PAGE.split("## Adding a max-stable model")[1]


def block(language):
    return re.search(rf"```{language}\n(.*?)```", SECTION, re.DOTALL)[1]


@pytest.fixture
def logarithmic(monkeypatch):
    """The page's class, with its line in the table."""
    names = {}
    exec(block("python"), names)
    monkeypatch.setitem(MODELS, "Logarithmic", names["Logarithmic"])
    return names["Logarithmic"]


def test_the_page_shows_the_true_output(logarithmic):
    names = {"dx": dx, "np": np, "xr": xr, "Logarithmic": logarithmic}
    example = doctest.DocTestParser().get_doctest(block("pycon"), names, "example", None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The 36 sites checked share a trend")  # A false alarm.
def test_the_model_is_simulated_fitted_resampled_and_saved(logarithmic, tmp_path):
    truth, distance = logarithmic(range=2, variance=0.8), np.array([1.0, 3, 9])
    theta = 2 * norm.cdf(np.sqrt(0.8 * np.log(1 + (distance / 2) ** 2) / 2))
    np.testing.assert_allclose(truth.extremal_coefficient(distance), theta)
    fields = dx.simulate(truth, grid(6, 6), 200, seed=1)
    fit = dx.fit_maxstable(fields, logarithmic(), margins="frechet")
    for name in ("range", "variance"):
        error = fit.stderr[name]
        assert abs(fit.params[name] - getattr(truth, name)) < 3 * error < getattr(truth, name)
    boot = dx.bootstrap(fit, 3, store=tmp_path / "boot.zarr")
    assert boot.failed == 0 and dx.load(tmp_path / "boot.zarr").fit.model == fit.model
