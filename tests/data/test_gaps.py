"""Gaps that are not random: seasons, selected values, changes of step and incomplete years."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import expecting, nothing_computed

import dxtreme as dx
from dxtreme.data.daily import Daily

DAYS = pd.date_range("1980", "2019-12-31")
SUMMER = xr.DataArray(DAYS.month.isin([6, 7, 8]), {"time": DAYS})
RAIN = xr.DataArray(np.random.default_rng(0).exponential(np.where(SUMMER, 10, 2)), {"time": DAYS})
EVEN = RAIN.copy(data=np.random.default_rng(1).exponential(5, len(DAYS)))


def codes(fit):
    return [doubt.code for doubt in fit.doubts]


def rate(fit):
    return fit.params["rate"].values


@pytest.mark.parametrize("function", [dx.fit_gpd, dx.fit_point_process])
@pytest.mark.parametrize("drop", [False, True])
def test_a_summer_gauge_equals_a_fit_to_summers(function, drop):
    with pytest.warns(dx.DxtremeWarning, match=r"June to August.*months=\(6, 7, 8\)"):
        fit = function(RAIN.where(SUMMER, drop=drop), threshold=25)
    right = function(RAIN.where(SUMMER, drop=drop), threshold=25, months=(6, 7, 8))
    xr.testing.assert_allclose(fit.params, right.params)
    xr.testing.assert_allclose(fit.stderr, right.stderr)
    assert codes(fit) == ["seasonal_record"] and not right.doubts


def test_each_site_has_its_own_season_in_any_chunking():
    winter = EVEN.time.dt.month.isin([11, 12, 1, 2])
    data = xr.concat([EVEN, EVEN.where(SUMMER), EVEN.where(winter), EVEN * np.nan], "site")
    with nothing_computed():
        lazy = dx.fit_gpd(data.chunk(time=1000, site=3), threshold=15)
    with pytest.warns(dx.DxtremeWarning, match="At 2 of 4 sites the record observes only"):
        fit = lazy.compute()
    np.testing.assert_allclose(rate(fit)[:3], (data[:3] > 15).sum("time") / 40)
    assert fit.doubts[0].sites.values.tolist() == [False, True, True, False]
    daily = Daily.of(data, None)
    np.testing.assert_allclose(daily.years_observed(data.notnull().values), [40, 40, 40, 0], 1e-3)


def test_summers_in_some_years_only_are_in_doubt():
    with pytest.warns(dx.DxtremeWarning, match="missing in many more years"):
        dx.fit_gpd(mixed := RAIN.where(SUMMER | (RAIN.time.dt.year > 1999)), threshold=25)
    counted = (RAIN.where(SUMMER) > 25).sum() / 40
    assert rate(dx.fit_gpd(mixed, threshold=25, months=(6, 7, 8))) == pytest.approx(counted)


def test_block_maxima_of_summers():
    right = RAIN.where(SUMMER).groupby("time.year").max()
    with pytest.warns(dx.DxtremeWarning, match="each block is that season"):
        np.testing.assert_array_equal(dx.block_maxima(RAIN[SUMMER]), right)
    with pytest.warns(dx.DxtremeWarning, match=r"no maximum.*months=\(6, 7, 8\)"):
        dx.block_maxima(RAIN.where(SUMMER))
    np.testing.assert_array_equal(dx.block_maxima(RAIN.where(SUMMER), months=(6, 7, 8)), right)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_years_lost_by_lazy_maxima_reach_the_fit(dtype):
    early = EVEN.time.dt.year < 1995
    thinned = EVEN.where(~early | (np.arange(len(DAYS)) % 2 == 0))
    data = xr.concat([EVEN.where(~early), thinned], "site").astype(dtype).chunk(time=999)
    with nothing_computed():
        fit = dx.fit_gev(dx.block_maxima(data), shape=0)
    with pytest.warns(dx.DxtremeWarning, match=r"At 1 of 2 sites up to 38%.*min_coverage"):
        assert fit.compute().n.values.tolist() == [25, 25]
    assert dx.block_maxima(data, min_coverage=0).count("time").values.tolist() == [25, 40]


def test_years_that_the_axis_covers_too_little_are_named():
    with pytest.warns(dx.DxtremeWarning, match="20 blocks at the start"):
        dx.block_maxima(mixed := RAIN[SUMMER | (RAIN.time.dt.year > 1999)])
    assert dx.block_maxima(mixed, months=(6, 7, 8)).count() == 40
    assert dx.block_maxima(RAIN, start_month=7).attrs["dropped_blocks"] == "1979-07 2019-07"


@pytest.mark.parametrize("wet", [0.3, 0.45, 0.6])
def test_wet_days_need_the_length_of_the_record(wet):
    listed = xr.DataArray(np.random.default_rng(2).random(len(DAYS)) < wet, {"time": DAYS})
    with pytest.raises(dx.InputError, match=r"wet days.*years=.*min_coverage=0"):
        dx.fit_gpd(EVEN[listed], threshold=15)
    with pytest.warns(dx.DxtremeWarning, match="only wet days.*years="):
        dx.fit_gpd(EVEN.where(listed), threshold=15)
    full = EVEN.where(listed, 0)
    for data in (EVEN[listed], EVEN.where(listed)):
        fit = dx.fit_gpd(data, threshold=15, years=40, run_length=2)
        right = dx.fit_gpd(full, threshold=15, run_length=2)
        xr.testing.assert_allclose(fit.params, right.params)
        xr.testing.assert_allclose(fit.stderr, right.stderr)
        np.testing.assert_array_equal(dx.block_maxima(data, min_coverage=0), dx.block_maxima(full))


def test_random_gaps_and_outages_raise_no_doubt():
    gaps = np.random.default_rng(3).random(len(DAYS)) < 0.25
    gaps[3000:5000] = True
    fit = dx.fit_gpd(EVEN.where(~gaps), threshold=15)
    assert rate(fit) == pytest.approx(365.25 * np.exp(-3), rel=0.1) and not fit.doubts


# Hourly readings exceed more often than coarser ones, so one rate fits neither period.
@expecting("trend")
@pytest.mark.filterwarnings("ignore:.*the block maxima are well below")
@pytest.mark.parametrize("steps", [("3h", "h"), ("h", "6h"), ("D", "12h")])
def test_a_change_of_step_loses_no_year(steps):
    old = pd.date_range("1991", "2003-05-17", freq=steps[0], inclusive="left")
    time = old.append(pd.date_range("2003-05-17", "2011", freq=steps[1], inclusive="left"))
    level = xr.DataArray(np.random.default_rng(0).exponential(size=len(time)), {"time": time})
    with pytest.warns(dx.DxtremeWarning, match="step changes from .* on 2003-05-17"):
        maxima, fit = dx.block_maxima(level, min_coverage=1), dx.fit_gpd(level, threshold=4)
    np.testing.assert_array_equal(maxima, level.groupby("time.year").max())
    assert rate(fit) == pytest.approx((level > 4).sum() / 20) and "step_changes" in codes(fit)


@pytest.mark.parametrize("rule", [{"threshold": 15}, {"quantile": 0.95}])
def test_incomplete_first_and_last_years_count_by_their_share(rule):
    cut = EVEN.sel(time=slice("1980-06-01", "2019-10-31")).copy()
    cut.loc["2019-08-10"] = 70
    fit, padded = dx.fit_gpd(cut, **rule), dx.fit_gpd(cut.reindex(time=DAYS), **rule)
    xr.testing.assert_allclose(fit.params, padded.params, rtol=1e-4)
    with pytest.warns(dx.DxtremeWarning, match="extend the time axis"):
        trend = dx.fit_gpd(cut, **rule, scale="1 + year")
    assert "1980-01 and of that from 2019-01" in str(trend.doubts[0])
    assert dx.fit_gpd(cut.reindex(time=DAYS), **rule, scale="1 + year").n == fit.n


def test_a_record_storm_in_the_stub_of_a_water_year_is_not_lost_in_silence():
    data = EVEN.copy()
    data.loc["2019-11-10"] = 400
    with pytest.warns(dx.DxtremeWarning, match="most extreme value of the record was left out"):
        dx.fit_gpd(data, threshold=15, start_month=10)
