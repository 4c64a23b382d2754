"""Empirical dependence beside a fit. The sites are simulated, and share nothing but a trend."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import kendalltau

import dxtreme as dx
from dxtreme.study.run import run_study
from dxtreme.study.study_files import make_study

pytestmark = [pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning"), pytest.mark.slow]

NOISE = np.random.default_rng(0).gumbel(size=(80, 3, 4))
COORDS = {"time": range(1941, 2021), "y": np.arange(3.0), "x": np.arange(4.0)}
MAXIMA = xr.DataArray(NOISE + np.linspace(0, 8, 80)[:, None, None], COORDS, name="v")
TREND = {"margins": {"location": "1 + year"}}


def table_of(tables, group, folder, data=MAXIMA):
    data.to_netcdf(folder / "in.nc")
    places = {"data": {"path": str(folder / "in.nc")}, "output": {"path": str(folder / "out.zarr")}}
    run_study(make_study(tables | places, "test"), here=True)
    return xr.load_dataset(folder / "out.zarr", group=group, engine="zarr")


@pytest.mark.parametrize("minima", [False, True])
def test_extremal_coefficients_are_those_of_the_noise(tmp_path, minima):
    tables = TREND | {"diagnostics": {"bins": 2}, "maxima": {"minima": minima}}
    tables["dependence"] = {"model": "Smith", "max_distance": 5}
    found = table_of(tables, "empirical", tmp_path, -MAXIMA if minima else MAXIMA)
    right = dx.extremal_coefficient(MAXIMA.copy(data=NOISE), bins=2, max_distance=5)
    np.testing.assert_allclose(found["theta"], right["theta"], atol=0.04)
    assert dx.extremal_coefficient(MAXIMA, bins=2)["theta"].max() < 1.5


def test_a_fit_to_ranks_keeps_the_ranks_of_the_raw_maxima(tmp_path):
    dependence = {"model": "Smith", "margins": "ranks", "max_distance": 5}
    tables = TREND | {"diagnostics": {"bins": 2}, "dependence": dependence}
    right = dx.extremal_coefficient(MAXIMA, bins=2, max_distance=5)
    np.testing.assert_allclose(table_of(tables, "empirical", tmp_path)["theta"], right["theta"])


def test_concurrence_is_that_of_the_noise(tmp_path):
    asked = {"origins": {"corner": {"x": 0, "y": 0}}, "area": False}
    tables = TREND | {"dependence": {"model": "none"}, "concurrence": asked}
    found = table_of(tables, "concurrence", tmp_path)["p"].sel(origin="corner")
    right = [kendalltau(NOISE[:, 0, 0], site).statistic for site in NOISE.reshape(80, -1).T]
    assert abs(found.values.ravel() - right).mean() < 0.03


def test_a_figure_warns_of_points_that_keep_the_trend():
    margins = dx.fit_gev(MAXIMA, location="1 + year")
    fit = dx.fit_maxstable(MAXIMA, dx.Smith(), margins=margins, stderr=None)
    with pytest.warns(dx.DxtremeWarning, match="margins=fit.margins") as warned:
        dx.plot.extremal_coefficient(dx.extremal_coefficient(MAXIMA, margins=margins), fit)
        dx.plot.extremal_coefficient(dx.extremal_coefficient(margins.to_frechet()), fit)
        dx.plot.extremal_coefficient(dx.extremal_coefficient(MAXIMA), fit)
    assert sum("margins=fit.margins" in str(each.message) for each in warned) == 1
