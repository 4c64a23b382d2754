"""Running totals are undone exactly, and never taken for amounts."""

import numpy as np
import pytest
import xarray as xr
from samples import accumulated, daily_rain, hourly_rain, nothing_computed, raised

import dxtreme as dx

RAIN = hourly_rain(years=2, sites=(2, 3))
CYCLES = ["D", "12h", "6h", "M", None]
undone_quietly = pytest.mark.filterwarnings("ignore:.*each is a running total")


@pytest.mark.parametrize("cycle", CYCLES)
@pytest.mark.parametrize("chunks", [None, {"time": 1700, "x": 2}])
def test_the_amounts_come_back(cycle, chunks):
    totals = accumulated(RAIN, cycle)
    with nothing_computed():
        found = dx.deaccumulate(totals.chunk(chunks) if chunks else totals)
    np.testing.assert_allclose(found[1:], RAIN[1:], atol=1e-9)
    assert found.attrs["units"] == "mm"


def test_chunks_of_one_step_and_any_order_of_axes():
    rain = RAIN[:200]
    totals = accumulated(rain).transpose("x", "time", "y").isel(time=slice(None, None, -1))
    found = dx.deaccumulate(totals.chunk(time=1))
    assert found.dims == totals.dims
    np.testing.assert_allclose(found.transpose(*rain.dims), rain, atol=1e-9)


def test_a_sample_that_meets_only_sea_changes_nothing():
    land = xr.concat([RAIN[:, 0, :1] * np.nan] * 39 + [RAIN[:, 0, :1]], "x")
    found = dx.deaccumulate(accumulated(land).chunk(x=1, time=-1))
    np.testing.assert_allclose(found, land, atol=1e-9)


def test_a_total_after_a_gap_is_not_the_rain_of_one_step():
    totals = 1 + accumulated(RAIN[:, 0, 0], None)
    totals[100] = np.nan
    found = dx.deaccumulate(totals.drop_isel(time=range(200, 260)))
    assert np.flatnonzero(found.isnull()).tolist() == [0, 100, 101, 200]


def test_restarts_at_odd_times():
    rain = RAIN[:, 0, 0]
    runs = np.split(rain.values, [1234, 5000, 5777, 12000])
    totals = rain.copy(data=np.concatenate([run.cumsum() for run in runs]))
    np.testing.assert_allclose(dx.deaccumulate(totals)[1:], rain[1:], atol=1e-9)


def test_packing_gives_no_negative_rain_and_dry_hours_are_exactly_dry():
    totals = accumulated(RAIN)
    # Each field is packed with its own step, as in GRIB.
    step = 1e-3 * np.random.default_rng(0).uniform(0.5, 1, (len(RAIN), 1, 1))
    packed = (totals / step).round() * step + 1e-17
    found = dx.deaccumulate(packed)
    assert found.min() == 0
    assert (found.where(totals == 0, 0) == 0).all()
    np.testing.assert_allclose(found, RAIN, atol=2e-3)
    assert raised(dx.block_maxima, packed) == ["running_totals"]


@pytest.mark.parametrize("lazy", [False, True])
def test_amounts_are_refused(lazy):
    with pytest.raises(dx.InputError, match="no running totals"):
        dx.deaccumulate(RAIN.chunk(time=5000) if lazy else RAIN).compute()


@undone_quietly
@pytest.mark.parametrize("cycle", CYCLES)
@pytest.mark.parametrize("window", [None, "24h"])
def test_block_maxima_undo_them_or_refuse(cycle, window):
    totals = accumulated(RAIN, cycle).drop_attrs().rename(None)
    assert raised(dx.block_maxima, totals, window=window) == ["running_totals"]
    expected = dx.block_maxima(RAIN, window=window)
    np.testing.assert_allclose(dx.block_maxima(totals, window=window), expected)
    lazy = totals.chunk(time=3000)
    with pytest.raises(dx.InputError, match=r"running total.*dxtreme\.deaccumulate"):
        dx.block_maxima(lazy, window=window).compute()
    stated = lazy.assign_attrs(dxtreme_quantity="running_total")
    np.testing.assert_allclose(dx.block_maxima(stated, window=window), expected)


def test_totals_that_never_stand_still():
    baseflow = RAIN + 0.05
    for cycle in ("D", None):
        assert raised(dx.block_maxima, accumulated(baseflow, cycle)) == ["running_totals"]


@undone_quietly
def test_threshold_fits_undo_them_too():
    rain = hourly_rain(years=12)
    found = dx.fit_gpd(accumulated(rain), threshold=8, rounding=None)
    xr.testing.assert_allclose(found.params, dx.fit_gpd(rain, threshold=8, rounding=None).params)


def sunshine(hours_each):
    hours = RAIN.time.dt.hour
    cloud = np.random.default_rng(0).uniform(0.7, 1, RAIN.shape)
    hourly = (xr.ones_like(RAIN) * cloud * np.cos(np.pi * (hours - 13) / 12)).clip(0)
    return hourly.coarsen(time=hours_each).sum()


@pytest.mark.parametrize(
    "make",
    [
        lambda: RAIN.round(1),
        lambda: sunshine(1),
        lambda: sunshine(6),
        lambda: sunshine(12),
        lambda: RAIN.resample(time="D").sum().resample(time="h").ffill(),
        lambda: RAIN.rolling(time=24, min_periods=1).sum(),
        lambda: 0 * RAIN,
        lambda: daily_rain(),
        lambda: accumulated(RAIN).assign_attrs(dxtreme_quantity="amount"),
        lambda: accumulated(RAIN, "M").rename("swe"),
    ],
)
def test_other_series_are_left_alone(make):
    data = make()
    expected = data.groupby("time.year").max()[:2]
    np.testing.assert_array_equal(dx.block_maxima(data)[:2], expected)
    start = data[:3000]
    in_short_chunks = dx.block_maxima(start.chunk(time=30), "month")
    xr.testing.assert_equal(in_short_chunks, dx.block_maxima(start, "month"))


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize(
    ("file", "name"), [("california_daily.nc", "prcp"), ("dwd_south_germany_daily.nc", "pr")]
)
def test_real_rain(file, name, data_dir):
    rain = dx.open_dataset(data_dir / file)[name].load().transpose("time", ...)
    dx.block_maxima(rain.chunk(time=90)).compute()
    totals = rain.fillna(0).astype(float).cumsum("time")
    assert "running_totals" in raised(dx.block_maxima, totals)
    np.testing.assert_allclose(dx.deaccumulate(totals)[1:], rain.fillna(0)[1:], atol=1e-6)


@pytest.mark.filterwarnings("ignore:The forecasts overlap")
def test_forecasts_that_overlap_are_totals_since_their_start():
    coords = {"time": xr.date_range("2001", periods=40), "step": np.arange(1, 31).astype("m8[D]")}
    rain = xr.DataArray(RAIN.values.ravel()[:1200].reshape(40, 30), coords)
    totals = rain.cumsum("step").assign_coords(coords)
    np.testing.assert_allclose(dx.deaccumulate(totals.chunk(10)), rain, atol=1e-9)
    assert dx.deaccumulate(totals[:, 5:])[:, 0].isnull().all()
    with pytest.raises(dx.InputError, match="no running totals"):
        dx.deaccumulate(rain)
