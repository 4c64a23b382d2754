"""The distribution of docs/contributing.md gets all that the page promises."""

import doctest
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from samples import gumbel_field

import dxtreme as dx
from dxtreme.margins.distributions import DISTRIBUTIONS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")]

PAGE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text()
SECTION = PAGE.split("## Adding a distribution")[1].split("\n## ")[0]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", SECTION, re.DOTALL)


@pytest.fixture(scope="module")
def gumbel():
    """The page's class, with its line in the table."""
    names = {"__name__": __name__}
    for code in blocks("python"):
        exec(code, names)
    yield names["Gumbel"]
    del DISTRIBUTIONS["my_gumbel"]


def test_the_page_shows_the_true_output(gumbel):
    names = {"dx": dx, "np": np, "xr": xr, "Gumbel": gumbel}
    (text,) = blocks("pycon")
    example = doctest.DocTestParser().get_doctest(text, names, "example", None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize(
    "options", [{"method": "lmoments"}, {"minima": True}, {"smoothing": 2}, {"pooled": True}]
)
def test_it_is_the_gev_with_shape_zero_also_from_a_store(gumbel, options, tmp_path):
    maxima = gumbel_field(ny=3, nx=4, n=50)
    dx.fit_distribution(maxima, gumbel.name, **options).save(tmp_path / "fit.zarr")
    fit = dx.load(tmp_path / "fit.zarr", data=maxima)
    right = dx.fit_gev(maxima, shape=0, **options)
    xr.testing.assert_allclose(fit.return_level(50), right.return_level(50))
    xr.testing.assert_allclose(fit.to_frechet(), right.to_frechet())
