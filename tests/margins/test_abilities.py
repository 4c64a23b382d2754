"""All marginal fits have the same methods, and one that lacks an ability says so in one way."""

import inspect
import pydoc
import typing

import pytest
import xarray as xr
from samples import gumbel_field

import dxtreme as dx
from dxtreme.errors import UnsupportedError

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

LACKING = {
    "threshold": ({}, lambda fit: fit.threshold),
    "extremal index": ({"pooled": True}, lambda fit: fit.extremal_index),
    "borrowed": ({}, lambda fit: fit.borrowed),
    "criterion by L-moments": ({"method": "lmoments"}, lambda fit: fit.clic),
    "criterion when smoothed": ({"smoothing": 2}, lambda fit: fit.clic),
    "normal draws": ({"smoothing": 2}, lambda fit: dx.bootstrap(fit, 2, method="normal")),
}


@pytest.mark.parametrize(("options", "ask"), LACKING.values(), ids=LACKING)
def test_a_lacking_ability_is_an_input_error_and_an_attribute_error(options, ask):
    with pytest.raises(UnsupportedError) as caught:
        ask(dx.fit_gev(gumbel_field(ny=3, nx=4, n=50), **options))
    assert isinstance(caught.value, dx.InputError) and isinstance(caught.value, AttributeError)


def test_a_surface_has_the_methods_of_other_fits():
    fit = dx.fit_gev(gumbel_field(ny=3, nx=4, n=50), location="1 + x", pooled=True)
    xr.testing.assert_identical(fit.persist().compute().params, fit.params)
    assert fit.smoothing is None
    assert fit.zero_probability.sizes == fit.n.sizes and not fit.zero_probability.any()
    z = fit.params["location_coef"][1] / fit.stderr["location_coef"][1]
    assert fit.significance("location", "x")["z"] == z.item()


def test_help_shows_signatures_and_docstrings():
    text = pydoc.plain(pydoc.render_doc(dx.GevFit))
    assert "period: Any" in text and "The level that is exceeded with probability" in text
    assert "The number of maxima, or of exceedances" in text


def test_no_public_callable_of_the_margins_returns_any():
    functions = [dx.fit_gev, dx.fit_gpd, dx.fit_point_process, dx.duration_curves]
    functions += [each for _, each in inspect.getmembers(dx.GevFit, inspect.isfunction)]
    untyped = [f.__name__ for f in functions if f.__annotations__.get("return") is typing.Any]
    assert not untyped
