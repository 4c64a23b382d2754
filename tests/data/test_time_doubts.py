"""Each doubt about a time axis is raised on its fault, and not otherwise. Data is simulated."""

import numpy as np
import xarray as xr
from samples import daily_series, gev_series, raised

import dxtreme as dx


def test_numbers_are_in_doubt_unless_they_look_like_years_or_say_so():
    maxima = gev_series(50)
    counted = maxima.assign_coords(time=np.arange(50))
    assert raised(dx.block_maxima, maxima) == []
    assert raised(dx.block_maxima, counted) == ["numbers_as_years"]
    assert raised(dx.block_maxima, counted.rename(time="year")) == []


def test_incomplete_years_at_the_end_are_in_doubt():
    data = daily_series(end="2011-12-31")
    summers_only = (data.time.dt.year > 2008) & ~data.time.dt.month.isin([6, 7, 8])
    assert raised(dx.block_maxima, data) == []
    assert "years_left_out" in raised(dx.block_maxima, data[~summers_only])


def test_windows_over_absent_days_are_in_doubt():
    rain = daily_series()[:, 0, 0].clip(0)
    options = {"window": "3D", "min_coverage": 0}
    assert raised(dx.block_maxima, rain, **options) == []
    assert raised(dx.block_maxima, rain[rain > 0], **options) == ["broken_windows"]


def test_a_wet_season_that_is_observed_in_more_years_is_in_doubt():
    days = xr.date_range("1980", "2019-12-31")
    summer = days.month.isin([6, 7, 8])
    values = np.random.default_rng(0).exponential(np.where(summer, 8.0, 3.0))
    rain = xr.DataArray(values, {"time": days})
    uneven = rain.where(summer | (days.year >= 2000))
    assert "uneven_months" not in raised(dx.fit_gpd, rain, threshold=25)
    assert "uneven_months" in raised(dx.fit_gpd, uneven, threshold=25)
    assert "uneven_months" not in raised(dx.fit_gpd, uneven, threshold=25, months=(6, 7, 8))
