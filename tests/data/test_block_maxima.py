import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from samples import daily_series, nothing_computed

import dxtreme as dx

RULES = {"year": "YS", "season": "QS-DEC", "month": "MS"}


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "julian"])
@pytest.mark.parametrize("block", RULES)
def test_equals_resampling_in_every_calendar(calendar, block):
    data = daily_series(end="2003-12-30", calendar=calendar)
    expected = data.resample(time=RULES[block]).max()
    found = dx.block_maxima(data, block)
    xr.testing.assert_equal(
        found.drop_vars("block_end"), expected[1:-1] if block == "season" else expected
    )
    np.testing.assert_array_equal(found.block_end[:-1], found.time[1:])
    assert found.attrs["units"] == "K" and found.name == "tas"


@pytest.mark.slow
@given(
    st.sampled_from([1, 2, 7, 45, 400, 5000]),
    st.integers(1, 4),
    st.sampled_from([{}, {"block": "month"}, {"months": (1, 12, 2)}, {"start_month": 7}]),
    st.permutations(["time", "lat", "lon"]),
    st.booleans(),
)
def test_any_chunking_gives_the_same(steps, columns, options, dims, minima):
    data = daily_series(end="2002-03-31").transpose(*dims)
    data = data.where(np.abs(data) > 0.12)
    lazy = dx.block_maxima(
        data.chunk(time=steps, lon=4 if steps < 7 else columns), minima=minima, **options
    )
    assert len(lazy.chunksizes["time"]) == 1 and lazy.dims == tuple(dims)
    xr.testing.assert_identical(lazy.compute(), dx.block_maxima(data, minima=minima, **options))


def test_winters_span_the_new_year():
    data = daily_series()
    found = dx.block_maxima(data, months=(3, 12, 2, 1), minima=True)
    assert found.time.dt.strftime("%Y-%m").values.tolist() == [f"{y}-12" for y in range(2000, 2005)]
    assert found.block_end[0] == np.datetime64("2001-04-01")
    np.testing.assert_array_equal(found[2], data.sel(time=slice("2002-12", "2003-03")).min("time"))


def test_chosen_months_stay_separate_blocks():
    found = dx.block_maxima(daily_series(), "month", months=(1, 7))
    assert found.time.dt.month.values.tolist() == [1, 7] * 6


def test_coverage_counts_missing_values_and_missing_steps():
    data = daily_series()
    data[366:403, 0, 0] = np.nan  # 37 of 365 days.
    data[366:402, 0, 1] = np.nan
    years = data.time.dt.year
    data = data[(years != 2003) & ~((years == 2004) & (data.time.dt.month < 4))]
    for variant in (data, data.chunk(time=100)):
        found = dx.block_maxima(variant)
        assert found[:, 0, 0].isnull().values.tolist() == [False, True, False, True, True, False]
        assert found[1, 0, 1].notnull()
    assert dx.block_maxima(data, min_coverage=0.7)[4].notnull().all()


def test_hourly_and_monthly_steps():
    hourly = daily_series(end="2001-12-31T21", freq="3h")
    np.testing.assert_array_equal(dx.block_maxima(hourly), hourly.groupby("time.year").max())
    through_months = dx.block_maxima(dx.block_maxima(hourly, "month"))
    np.testing.assert_array_equal(through_months, dx.block_maxima(hourly))


def test_one_value_per_block_passes_through(data_dir, swiss):
    paris = dx.open_dataset(data_dir / "era5_paris_tx3x.nc")["TX3x"]
    np.testing.assert_array_equal(dx.block_maxima(paris), paris)
    xr.testing.assert_equal(dx.block_maxima(swiss), swiss)
    july = dx.block_maxima(daily_series(), start_month=7)
    xr.testing.assert_equal(dx.block_maxima(july), july)


def test_unsorted_times_other_names_and_one_series():
    data = daily_series()
    shuffled = data[np.random.default_rng(0).permutation(len(data))].rename(time="valid_time")
    np.testing.assert_array_equal(dx.block_maxima(shuffled), dx.block_maxima(data))
    np.testing.assert_array_equal(
        dx.block_maxima(data[:, 0, 0].chunk(time=50)), dx.block_maxima(data)[:, 0, 0]
    )


def test_building_graphs_computes_nothing(data_dir):
    with nothing_computed():
        sst = dx.open_dataset(data_dir / "oisst_tasman.zarr")["sst"]
        fit = dx.fit_gev(dx.block_maxima(sst, "month"), location="1 + year")
        level = fit.return_level([10, 100], year=2015, annual=True)
        lazy = [fit.params, fit.stderr, level, fit.return_period(20, year=2015), fit.to_frechet()]
        assert all(map(dask.is_dask_collection, lazy)) and "Lazy" in repr(fit)
        with pytest.raises(AssertionError, match="computed"):
            level.compute()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.isel(time=0), {}, "no time dimension"),
        (lambda d: d.to_dataset(), {}, "Choose one variable.*tas"),
        (lambda d: d.values, {}, "must be an xarray.DataArray"),
        (lambda d: xr.concat([d, d[:1]], "time"), {}, "repeats 2000-01-01"),
        (lambda d: d[:100], {}, "covers no block"),
        (lambda d: d.assign_coords(time=np.arange(len(d)) / 3), {}, "dates or whole years"),
        (lambda d: d, {"block": "week"}, "'year', 'season', 'month'"),
        (lambda d: d, {"months": (1, 3)}, "unbroken run"),
        (lambda d: d, {"months": (0, 1)}, "from 1 to 12"),
        (lambda d: d, {"months": (1, 2), "start_month": 1}, "start_month goes only"),
        (lambda d: d, {"min_coverage": 90}, "from 0 to 1"),
        (lambda d: d.resample(time="YS").max(), {"block": "month"}, "one value in 12 months"),
        (lambda d: dx.block_maxima(d, "month", minima=True), {}, "Pass minima=True"),
        (lambda d: dx.block_maxima(d, "season"), {}, "straddle"),
        (lambda d: d[:2].assign_coords(time=[pd.NaT, pd.Timestamp(0)]), {}, "missing time stamps"),
    ],
)
def test_bad_input_names_the_cure(change, options, message):
    with pytest.raises(ValueError, match=message):
        dx.block_maxima(change(daily_series()), **options)
