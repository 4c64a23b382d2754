"""Doubts of the models that ordinary data never meets. Data is simulated."""

import numpy as np
import pytest
import xarray as xr
from samples import codes, frechet_field, gev_series, gumbel_field, raised

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")


def test_zeros_under_a_trend_surface_are_in_doubt():
    maxima = gumbel_field(ny=3, nx=3)
    assert "zeros_fitted" not in codes(dx.fit_gev(maxima, pooled=True))
    maxima[::3] = 0
    assert "zeros_fitted" in codes(dx.fit_gev(maxima, pooled=True))


def test_maxima_beyond_the_bound_of_an_l_moment_fit_are_in_doubt():
    bounded = gev_series(30, 40, shape=-0.45)
    assert "outside_support" in codes(dx.fit_gev(bounded, method="lmoments"))
    assert "outside_support" not in codes(dx.fit_gev(bounded))


def test_one_cluster_in_every_summer_is_in_doubt():
    days = xr.date_range("1961", "2020-12-31")
    noise = xr.DataArray(np.random.default_rng(0).normal(size=len(days)), {"time": days})
    seasonal = noise - 5 * np.cos(2 * np.pi * noise.time.dt.dayofyear / 365)
    once_a_summer = dx.fit_point_process(seasonal, quantile=0.75, run_length=60)
    assert "regular_clusters" in codes(once_a_summer)
    assert "regular_clusters" not in codes(dx.fit_point_process(noise, quantile=0.98))


def test_a_parameter_on_its_bound_has_no_profile_limits():
    def fit(maxima):
        return dx.fit_maxstable(maxima, dx.BrownResnick(), margins="frechet")

    assert raised(fit(frechet_field(4, 4)).profile_intervals) == []
    # Storms that cover two cells and no more end more abruptly than any of this model.
    noise = frechet_field(1, 30, range=0.01)
    abrupt = fit(noise.rolling(x=2).max().dropna("x") / 2)
    assert abrupt.on_bound == ("smooth",)
    assert raised(abrupt.profile_intervals) == ["limits_not_found"]


def test_a_window_with_more_sites_than_extreme_times_is_untested():
    series = frechet_field(3, 3, n=1200)
    options = {"block": 40, "n": 20, "seed": 0}
    assert "untested_windows" not in codes(dx.maxstability_test(series, **options))
    assert "untested_windows" in codes(dx.maxstability_test(series, quantile=0.999, **options))
