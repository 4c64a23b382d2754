"""Block maxima of running sums and means."""

import datetime
import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from samples import daily_series, hourly_rain, nothing_computed

import dxtreme as dx

SERIES = daily_series().rename("balance").assign_attrs(units="mm")


def running(data, steps):
    """Plain sums, dated by their last step."""
    sums = np.full(data.shape, np.nan)
    sums[steps - 1 :] = sliding_window_view(data.values, steps, axis=0).sum(axis=-1)
    return data.copy(data=sums)


@pytest.mark.parametrize("steps", [1, 2, 3, 7, 16, 30])
@pytest.mark.parametrize("options", [{}, {"months": (12, 1, 2)}, {"minima": True}])
def test_equals_the_maxima_of_plain_sums(steps, options):
    expected = dx.block_maxima(running(SERIES, steps), **options)
    xr.testing.assert_allclose(dx.block_maxima(SERIES, window=f"{steps}D", **options), expected)
    means = dx.block_maxima(SERIES, window=steps, reduce="mean", **options)
    xr.testing.assert_allclose(means, expected / steps)


@settings(max_examples=12)
@given(st.sampled_from([4, 31, 365, 366, 900]), st.integers(1, 12))
def test_any_chunking_gives_the_same_bits(chunk, steps):
    data = SERIES.isel(time=slice(731)).astype("f4").drop_isel(time=[364, 500])
    with nothing_computed():
        lazy = dx.block_maxima(data.transpose("lon", ...).chunk(time=chunk, lon=3), window=steps)
    assert lazy.dtype == "f4"
    xr.testing.assert_identical(lazy.transpose(*data.dims), dx.block_maxima(data, window=steps))


def test_a_storm_over_the_new_year_counts_in_the_year_of_its_last_day():
    rain = 0 * SERIES[:, 0, 0]
    rain.loc["2001-12-30":"2002-01-01"] = [1, 2, 4]
    assert dx.block_maxima(rain, window="3D").values.tolist() == [0, 3, 7, 0, 0, 0]
    assert dx.block_maxima(rain, window=3, months=(1, 2)).values.tolist() == [0, 0, 7, 0, 0, 0]


@pytest.mark.parametrize("drop", [False, True])
def test_a_total_with_a_gap_is_at_least_what_was_measured(drop):
    rain = 0 * SERIES[:, 0, 0]
    rain.loc["2001-05-30":"2001-06-03"] = [np.nan, 5, np.nan, 6, np.nan]
    rain = rain.dropna("time") if drop else rain
    found = dx.block_maxima(rain, window=[1, 2, 3, 4]).sel(time="2001")
    assert found.values.ravel().tolist() == [6, 6, 11, 11]
    means = dx.block_maxima(rain, window=3, reduce="mean")
    assert means.sel(time="2001").item() == pytest.approx(11 / 3)


@pytest.mark.parametrize("chunk", [None, 100])
def test_a_few_missing_hours_cost_a_long_window_no_year(chunk):
    rain = hourly_rain(years=3)
    gappy = rain.where(np.random.default_rng(1).random(rain.shape) > 0.01)
    expected = gappy.to_pandas().rolling(240, min_periods=1).sum()
    expected = expected.groupby(expected.index.year).max()
    found = dx.block_maxima(gappy.chunk(time=chunk) if chunk else gappy, window="10D")
    np.testing.assert_allclose(found, expected[:3])


@pytest.mark.parametrize("minima", [False, True])
def test_a_mean_needs_nine_tenths_of_its_steps(minima):
    heat = 280 + daily_series()[:, 0, 0]
    heat = heat.where(np.random.default_rng(1).random(heat.shape) > 0.04)
    means = heat.to_pandas().rolling(20, min_periods=18).mean().where(heat.notnull().values)[19:]
    expected = means.groupby(means.index.year).agg("min" if minima else "max")
    np.testing.assert_allclose(dx.block_maxima(heat, window=20, minima=minima), expected)


def test_a_gap_does_not_pass_for_a_drought():
    rain = xr.ones_like(SERIES[:, 0, 0])
    rain.loc["2001-06-01":"2001-06-20"] = np.nan
    assert (dx.block_maxima(rain, window=30, minima=True) == 30).all()


def test_a_year_without_one_full_window_has_no_maximum():
    heat = daily_series()[:, 0, 0]
    heat[366:731:6] = np.nan
    found = dx.block_maxima(heat, window=7, min_coverage=0.8)
    assert found.isnull().values.tolist() == [False, True, False, False, False, False]


def test_the_end_of_one_summer_is_not_added_to_the_start_of_the_next():
    rain = 0 * SERIES[:, 0, 0]
    rain.loc["2001-08-31"], rain.loc["2002-06-01"] = 5, 6
    summers = rain.sel(time=rain.time.dt.season == "JJA")
    assert dx.block_maxima(summers, window=3, months=(6, 7, 8)).values.tolist()[1:3] == [5, 6]


def test_a_list_of_wet_days_is_in_doubt_until_the_dry_ones_are_zeros():
    rain = SERIES[:, 0, 0].clip(0)
    wet = rain[rain > 0]
    with pytest.warns(dx.DxtremeWarning, match="windows of 3 days span steps"):
        dx.block_maxima(wet, window="3D", min_coverage=0)
    cured = dx.block_maxima(wet.resample(time="D").sum().fillna(0), window="3D")
    np.testing.assert_allclose(cured, dx.block_maxima(rain, window="3D"))


@pytest.mark.parametrize(
    ("freq", "calendar", "window", "steps"),
    [
        ("6h", "standard", "1D", 4),
        ("6h", "standard", datetime.timedelta(hours=36), 6),
        ("D", "360_day", "1 week", 7),
        ("D", "noleap", np.timedelta64(2, "D"), 2),
        ("MS", "standard", 2, 2),
    ],
)
def test_other_steps_and_calendars(freq, calendar, window, steps):
    data = daily_series(end="2003-12-30", calendar=calendar, freq=freq).assign_attrs(units="mm")
    expected = dx.block_maxima(running(data, steps))
    xr.testing.assert_allclose(dx.block_maxima(data, window=window), expected)


def test_sums_of_small_integers_do_not_overflow_and_lose_the_day_in_their_units():
    rain = xr.full_like(SERIES, 200, "u1").assign_attrs(units="mm/day")
    totals = dx.block_maxima(rain, window="5D")
    assert (totals == 1000).all()
    assert (totals.units, totals.window) == ("mm", "5 days")
    assert dx.block_maxima(rain, window="5D", reduce="mean").units == "mm/day"


def test_a_list_of_windows_adds_a_duration():
    several = dx.block_maxima(SERIES.chunk(time=400), window=["5D", 1, "48h"])
    assert several.duration.values.tolist() == [24, 48, 120]
    for hours in (24, 48, 120):
        one = dx.block_maxima(SERIES, window=hours // 24)
        xr.testing.assert_equal(several.sel(duration=hours, drop=True), one)


def test_three_day_rain_at_fresno(data_dir, reference_dir):
    expected = json.loads((reference_dir / "change.json").read_text())["fresno_scaling"]
    rain = dx.open_dataset(data_dir / "california_daily.nc")["prcp"].sel(station="USW00093193")
    maxima = dx.block_maxima(rain, window="3D").compute()
    assert int(maxima.count()) == expected["n"]
    np.testing.assert_allclose(maxima[:3], expected["first_maxima"], rtol=1e-6)
    np.testing.assert_allclose(maxima.sel(time="1955"), expected["event"], rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (SERIES, {"window": "36h"}, "whole number of the record's steps, which are 1 day"),
        (SERIES, {"window": "0D"}, "whole number of the record's steps"),
        (SERIES, {"window": "3M"}, "a length such as '3D'"),
        (SERIES, {"window": 2.5}, "whole number"),
        (SERIES, {"window": True}, "whole number"),
        (SERIES, {"window": 9999}, "longer than the record"),
        (SERIES, {"window": [1, "1D"]}, "each length once"),
        (SERIES, {"window": []}, "each length once"),
        (SERIES, {"window": 3, "reduce": "max"}, "reduce must be one of"),
        (SERIES, {"reduce": "mean"}, "goes with a window"),
        (dx.block_maxima(SERIES, "month"), {"window": 3}, "needs the raw series"),
        (daily_series(freq="MS"), {"window": "90D"}, "number of steps"),
        (xr.concat([SERIES[:900:3], SERIES[900:]], "time"), {"window": 3}, "step changes"),
    ],
)
def test_bad_windows_name_the_cure(data, options, message):
    with pytest.raises(dx.InputError, match=message):
        dx.block_maxima(data, **options)
