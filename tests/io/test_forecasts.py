"""Simulated forecasts, in GRIB and in the layout that cfgrib gives, against the plain series."""

import pickle
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dxtreme as dx

HOUR = pd.Timedelta("1h")
GRID = {
    "Ni": 2,
    "Nj": 2,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
    "latitudeOfFirstGridPointInDegrees": 51,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 5,
    "longitudeOfLastGridPointInDegrees": 6,
}


def hourly(first="2001-01-01", last="2001-03-31 23:00"):
    time = pd.date_range(first, last, freq="h")
    values = np.random.default_rng(0).integers(0, 200, (len(time), 2, 2)).astype(float)
    coords = {"time": time, "latitude": [51.0, 50.0], "longitude": [5.0, 6.0]}
    return xr.DataArray(values, coords, name="tp", attrs={"units": "mm"})


def start_of(valid):
    """ERA5's forecasts start at 06 and 18 UTC, and have the leads 1 to 12."""
    return (valid - 7 * HOUR).floor("12h") + 6 * HOUR


def as_forecasts(series):
    valid = series.indexes["time"]
    labels = {"start": ("time", start_of(valid)), "step": ("time", valid - start_of(valid))}
    cube = series.assign_coords(labels).set_index(time=["start", "step"]).unstack("time")
    cube = cube.rename(start="time").transpose("time", "step", ...)
    cube["time"].attrs["standard_name"] = "forecast_reference_time"
    return cube.assign_coords(valid_time=cube.time + cube.step)


def monthly_maxima(data):
    return dx.block_maxima(data, "month", window="24h").transpose("time", ...).values


LAYOUTS = {
    "cfgrib": lambda cube: cube,
    "no valid_time": lambda cube: cube.drop_vars("valid_time"),
    "hours": lambda cube: cube.drop_vars("valid_time").assign_coords(
        step=("step", np.arange(1.0, 13), {"units": "hours"})
    ),
    "bare hours": lambda cube: cube.drop_vars("valid_time").assign_coords(step=np.arange(1, 13)),
    "unlabelled": lambda cube: cube.drop_vars("step"),
    "turned": lambda cube: cube.transpose("latitude", "step", "longitude", "time"),
    "backwards": lambda cube: cube.isel(step=slice(None, None, -1)),
    "other names": lambda cube: cube.rename(time="forecast_reference_time", step="forecast_period"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_forecasts_give_the_maxima_of_their_series(tmp_path, layout):
    series = hourly()
    cube = LAYOUTS[layout](as_forecasts(series))
    cube.to_netcdf(tmp_path / "tp.nc")
    expected = monthly_maxima(series)
    for data in (cube, cube.chunk(5 * 12), dx.open_dataset(tmp_path / "tp.nc")["tp"]):
        np.testing.assert_array_equal(monthly_maxima(data), expected)


def test_a_lazy_array_stays_lazy_with_a_task_for_each_chunk():
    cube = as_forecasts(hourly()).chunk(time=50)
    series = hourly("2000-12-31 19:00", "2001-04-01 06:00").chunk(time=600)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Values were computed.")):
        tasks = [len(dx.block_maxima(each, "month").data.dask) for each in (cube, series)]
    assert tasks[0] <= tasks[1] + cube.data.npartitions


def test_files_that_share_a_start_are_one_series(tmp_path):
    series = hourly()
    cubes = [as_forecasts(month) for _, month in series.groupby("time.month")]
    for number, cube in enumerate(cubes):
        cube.to_netcdf(tmp_path / f"{number}.nc")
    opened = dx.open_dataset(tmp_path)["tp"]
    np.testing.assert_array_equal(opened.sel(time=series.time), series)
    np.testing.assert_array_equal(opened.step, opened.time - start_of(opened.indexes["time"]))
    by_hand = xr.concat(cubes, "time")
    for data in (by_hand, by_hand.chunk(time=40)):
        np.testing.assert_array_equal(monthly_maxima(data), monthly_maxima(series))


def test_one_lead_is_dated_by_its_valid_time(tmp_path):
    series = hourly()
    last_lead = as_forecasts(series).isel(step=-1)
    last_lead.to_netcdf(tmp_path / "tp.nc")
    expected = dx.block_maxima(series.isel(time=slice(6, None, 12)), "month")
    for data in (last_lead, dx.open_dataset(tmp_path / "tp.nc")["tp"]):
        np.testing.assert_array_equal(dx.block_maxima(data, "month"), expected)


def test_the_command_selects_one_lead_in_hours(tmp_path, command):
    as_forecasts(hourly()).to_netcdf(tmp_path / "tp.nc")
    _, printed, _ = command("inspect", tmp_path / "tp.nc", "--select", "step=12")
    assert "2001-01-01 06:00 to 2001-03-31 18:00" in printed


def test_members_keep_their_dimension(tmp_path):
    members = xr.concat([hourly(), 2 * hourly()], pd.Index([0, 1], name="number"))
    as_forecasts(members).transpose("number", ...).to_zarr(tmp_path / "tp.zarr", zarr_format=2)
    opened = dx.open_dataset(tmp_path / "tp.zarr")["tp"]
    np.testing.assert_array_equal(opened.sel(time=members.time), members)


def hindcasts():
    starts = pd.date_range("2001", "2012-12-31")
    values = np.random.default_rng(0).gumbel(size=(len(starts), 3))
    return xr.DataArray(values, {"time": starts, "step": pd.to_timedelta([1, 2, 3], "D")}, name="x")


def test_overlapping_forecasts_keep_their_leads_and_say_so(tmp_path):
    data = hindcasts()
    data.to_netcdf(tmp_path / "x.nc")
    with pytest.warns(dx.DxtremeWarning, match=r"'step'.*isel\(step=slice\(0, 1\)\)") as heard:
        maxima = dx.block_maxima(data)
    assert heard[0].message.doubt.code == "forecasts_overlap"
    np.testing.assert_array_equal(maxima, data.resample(time="YS").max())
    with pytest.warns(dx.DxtremeWarning, match="overlap"):
        opened = dx.open_dataset(tmp_path / "x.nc")["x"]
    assert opened.dims == ("time", "step")
    assert "dxtreme_doubts" not in dx.block_maxima(opened.isel(step=slice(0, 1))).attrs
    with warnings.catch_warnings(action="ignore"):
        pooled = dx.fit_gev(maxima, members="step")
    assert "forecasts_overlap" not in [doubt.code for doubt in pooled.doubts]


def test_maxima_of_each_lead_are_members(tmp_path):
    hindcasts().resample(time="YS").max().to_netcdf(tmp_path / "x.nc")
    maxima = dx.block_maxima(dx.open_dataset(tmp_path / "x.nc")["x"])
    assert maxima.shape == (12, 3)


def test_files_of_overlapping_forecasts_name_the_lead(tmp_path):
    for day in range(2):
        hindcasts().isel(time=day).to_netcdf(tmp_path / f"{day}.nc")
    with pytest.raises(dx.InputError, match="different leads in 'step'"):
        dx.open_dataset(tmp_path)


def write_grib(path, messages):
    """Write (keys, start, values) as GRIB 1."""
    eccodes = pytest.importorskip("eccodes")
    with open(path, "wb") as file:
        for keys, start, values in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
            dated = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}
            for key, setting in (GRID | keys | dated).items():
                eccodes.codes_set(message, key, setting)
            eccodes.codes_set_values(message, np.ravel(values))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


def era5_messages(series):
    for valid, values in zip(series.indexes["time"], series.values, strict=True):
        start = start_of(valid)
        lead = (valid - start) // HOUR
        hour = {"dataType": "fc", "stepRange": f"{lead - 1}-{lead}"}
        yield {"shortName": "2t"}, valid, values + 200
        yield {"shortName": "tp", "stepType": "accum"} | hour, start, values
        yield {"shortName": "mx2t", "stepType": "max"} | hour, start, values + 210
        yield {"shortName": "t", "typeOfLevel": "isobaricInhPa", "level": 850}, valid, values + 1
        yield {"shortName": "t", "typeOfLevel": "hybrid", "level": 137}, valid, values + 2


@pytest.mark.slow
def test_every_variable_of_grib_files_opens(tmp_path, command):
    series = hourly(last="2001-01-02 23:00")
    for day, values in series.groupby("time.day"):
        write_grib(tmp_path / f"{day}.grib", era5_messages(values))
    offsets = {"t2m": 200, "tp": 0, "mx2t": 210, "t_isobaricInhPa": 1, "t_hybrid": 2}
    together = dx.open_dataset(tmp_path)
    assert set(together) == set(offsets)
    for name, offset in offsets.items():
        np.testing.assert_array_equal(together[name], series + offset)
    rain = pickle.loads(pickle.dumps(dx.open_dataset(tmp_path, variable="tp")["tp"]))
    np.testing.assert_array_equal(rain, series)
    assert rain.attrs["GRIB_stepType"] == "accum"
    for each in (rain, together):
        np.testing.assert_array_equal(each.time, series.time)
        np.testing.assert_array_equal(each.step, series.time - start_of(series.indexes["time"]))
    _, printed, _ = command("inspect", tmp_path / "1.grib")
    assert printed.count("2001-01-01 00:00 to 2001-01-01 23:00") == len(offsets)


def test_grib_files_of_one_message_are_joined(tmp_path):
    series = hourly(last="2001-01-01 02:00")
    for lead, values in enumerate(series.values):
        message = {"shortName": "2t", "step": lead}, series.indexes["time"][0], values
        write_grib(tmp_path / f"run.f{lead:03}", [message])
    opened = dx.open_dataset(tmp_path / "run.f*")["t2m"]
    np.testing.assert_array_equal(opened, series)
    np.testing.assert_array_equal(opened.time, series.time)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize("model", ["gev", "gpd"])
def test_the_command_fits_forecasts_like_their_series(tmp_path, command, model):
    series = hourly(last="2012-12-31 23:00")
    series += np.random.default_rng(1).exponential(100, series.shape)
    levels = []
    for name, data in (("series", series), ("forecasts", as_forecasts(series))):
        data.to_netcdf(tmp_path / f"{name}.nc")
        study = tmp_path / f"{name}.toml"
        threshold = "quantile = 0.999" if model == "gpd" else ""
        study.write_text(
            f'[data]\npath = "{name}.nc"\n[margins]\nmodel = "{model}"\n{threshold}\n'
            f'[output]\npath = "{name}.zarr"\n'
        )
        code, _, errors = command("run", study)
        assert code == 0, errors
        levels.append(dx.load(tmp_path / f"{name}.zarr", group="margins").return_level(50).values)
    np.testing.assert_allclose(*levels)
