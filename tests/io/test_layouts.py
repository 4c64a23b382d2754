"""Simulated files with padded axes, in WRF's layout, and with rounded coordinates."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dxtreme as dx


def heat(first="1990-03-05", last="2004-10-20"):
    time = pd.date_range(first, last)
    values = 290 + np.random.default_rng(0).normal(0, 3, (len(time), 2, 4)).round(2)
    return xr.DataArray(values, {"time": time, "lat": [50, 50.25], "lon": np.arange(4.0)}, name="t")


def padded(data):
    return data.reindex(time=pd.date_range("1980", "2010-12-31"))


def assert_same(opened, expected):
    np.testing.assert_array_equal(opened.time, expected.time)
    np.testing.assert_allclose(opened.transpose(*expected.dims), expected, atol=1e-4)


@pytest.mark.parametrize("chunks", [(200, 2, 4), (20_000, 1, 2), (400, 1, 1)])
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_padded_axis_is_cut_to_its_values(tmp_path, suffix, chunks):
    data = heat()
    # One corner alone has the first years, with a long gap after them.
    data[:900, :, 1:] = np.nan
    data[10:900] = np.nan
    path = tmp_path / f"t.{suffix}"
    if suffix == "nc":
        sizes = tuple(np.minimum(chunks, padded(data).shape))
        padded(data).to_netcdf(path, encoding={"t": {"chunksizes": sizes}})
    else:
        padded(data).to_zarr(path, zarr_format=2, encoding={"t": {"chunks": chunks}})
    assert_same(dx.open_dataset(path)["t"], data)


@pytest.mark.parametrize("stop", ["2004-10-20", "2001-12-31", "2008-01-01", "soon"])
def test_a_stated_period_loses_no_values(tmp_path, stop):
    stated = {"valid_time_start": "1990-03-05", "valid_time_stop": stop}
    padded(heat()).to_dataset().assign_attrs(stated).to_zarr(tmp_path / "t.zarr", zarr_format=2)
    assert_same(dx.open_dataset(tmp_path / "t.zarr")["t"], heat())


def test_a_stated_period_spares_reading_the_padding(tmp_path):
    stated = {"valid_time_start": "1990-03-05", "valid_time_stop": "2004-10-20"}
    data = padded(heat()).to_dataset().assign_attrs(stated)
    data.to_zarr(tmp_path / "t.zarr", zarr_format=2, encoding={"t": {"chunks": (400, 2, 4)}})
    (tmp_path / "t.zarr" / "t" / "0.0.0").write_bytes(b"unreadable")
    np.testing.assert_array_equal(dx.open_dataset(tmp_path / "t.zarr").time, heat().time)


def test_packed_chunks_that_were_never_written_are_padding(tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 270.0, "_FillValue": -32767}
    axis = padded(heat())
    options = {"consolidated": False, "encoding": {"t": packing | {"chunks": (100, 2, 4)}}}
    axis.chunk().to_zarr(tmp_path / "t.zarr", zarr_format=3, compute=False, **options)
    first = axis.indexes["time"].get_loc("1990-03-05")
    stored = zarr.open_array(tmp_path / "t.zarr" / "t")
    stored[first : first + len(heat())] = np.rint((heat().values - 270) * 100)
    assert_same(dx.open_dataset(tmp_path / "t.zarr")["t"], heat())


def test_empty_files_and_other_variables_count(tmp_path):
    data = padded(heat()).to_dataset().assign(early=padded(heat("1985-01-01")))
    for decade, part in data.groupby(data.time.dt.year // 5):
        part.to_netcdf(tmp_path / f"{decade}.nc")
    assert_same(dx.open_dataset(tmp_path)["early"], heat("1985-01-01"))
    assert_same(dx.open_dataset(tmp_path, variable="t")["t"], heat())


def test_a_few_empty_months_are_no_padding(tmp_path):
    data = heat().reindex(time=pd.date_range("1990", "2004-12-31"))
    data.to_netcdf(tmp_path / "t.nc")
    assert_same(dx.open_dataset(tmp_path / "t.nc")["t"], data)


def write_wrf(path, data, units="minutes since 1990-01-01 00:00:00", drift=0.0):
    time = data.indexes["time"]
    mass = ("Time", "south_north", "west_east")
    staggered = ("Time", "south_north", "west_east_stag")
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        sizes = {"Time": None, "DateStrLen": 19, "south_north": 2, "west_east": 4}
        for name, size in (sizes | {"west_east_stag": 5}).items():
            file.createDimension(name, size)
        texts = [list(f"{stamp:%Y-%m-%d_%H:%M:%S}") for stamp in time]
        file.createVariable("Times", "S1", ("Time", "DateStrLen"))[:] = np.array(texts, "S1")
        minutes = file.createVariable("XTIME", "f4", "Time")
        minutes[:] = (time - pd.Timestamp("1990")) / pd.Timedelta("1min")
        minutes.units = units
        moved = drift * np.arange(len(time))[:, None, None]
        for suffix, dims, lon in (
            ("", mass, data.lon.values),
            ("_U", staggered, np.arange(5) - 0.5),
        ):
            grids = np.meshgrid(data.lat, lon, indexing="ij")
            for name, way, grid in zip(("XLAT", "XLONG"), ("north", "east"), grids, strict=True):
                position = file.createVariable(name + suffix, "f4", dims)
                position[:] = grid + moved
                position.units = f"degree_{way}"
        file.createVariable("T2", "f4", mass)[:] = data.values
        file["T2"].coordinates = "XLONG XLAT XTIME"
        file.createVariable("U", "f4", staggered)[:] = np.ones((len(time), 2, 5))
        file["U"].coordinates = "XLONG_U XLAT_U XTIME"


@pytest.mark.parametrize("epoch", ["1990-01-01 00:00:00", "simulation start"])
def test_wrf_files_are_one_dated_series_at_fixed_positions(tmp_path, command, epoch):
    data = heat("1990-01-01", "1992-12-31")
    for year, part in data.groupby("time.year"):
        write_wrf(tmp_path / f"wrfout_d01_{year}-01-01_00", part, f"minutes since {epoch}")
    opened = dx.open_dataset(tmp_path)
    maxima = dx.block_maxima(opened["T2"])
    np.testing.assert_allclose(maxima, data.resample(time="YS").max(), rtol=1e-6)
    assert maxima["XLAT"].dims == ("south_north", "west_east")
    assert dx.block_maxima(opened["U"])["XLONG_U"].values[0].tolist() == [-0.5, 0.5, 1.5, 2.5, 3.5]
    assert "XLAT 50 to 50.25, XLONG 0 to 3" in command("inspect", tmp_path, "--var", "T2")[1]


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("drift", [0, 0.01])
def test_wrf_as_xarray_opens_it(tmp_path, chunks, drift):
    data = heat("1990-01-01", "1992-12-31")
    write_wrf(tmp_path / "wrfout", data, drift=drift)
    with xr.open_dataset(tmp_path / "wrfout", chunks=chunks, engine="netcdf4") as file:
        maxima = dx.block_maxima(file["T2"]).compute()
    np.testing.assert_allclose(maxima, data.resample(time="YS").max(), rtol=1e-6)
    assert ("XLAT" in maxima.coords) == (drift == 0)  # A moving nest has no fixed positions.


def curvilinear(first, rounded):
    data = heat(f"{first}-01-01", f"{first}-01-10").rename(lat="y", lon="x")
    y = np.array([45.26298134, 45.96473517])
    x = np.arange(4) / 3 + 100
    coords = {"y": y, "x": x, "lat": (("y", "x"), rounded(y[:, None] + x / 70)), "height": 1.1}
    coords |= {"y": rounded(y), "x": rounded(x), "height": np.float32(1.1) if first % 2 else 1.1}
    return data.assign_coords(coords)


@pytest.mark.parametrize("rounded", [np.float32, lambda values: values.round(3)])
def test_coordinates_that_differ_by_rounding_are_one_grid(tmp_path, rounded):
    parts = [curvilinear(2000, np.asarray), curvilinear(2001, rounded)]
    for number, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"t{number}.nc")
        part.rename("u").to_netcdf(tmp_path / f"u{1 - number}.nc")
    opened = dx.open_dataset(tmp_path)
    for name in ("t", "u"):
        np.testing.assert_array_equal(opened[name], np.concatenate(parts))
    np.testing.assert_array_equal(opened.lat, parts[0].lat)
    assert opened.height == 1.1


@pytest.mark.parametrize("name", ["y", "lat", "height"])
def test_a_coordinate_that_truly_differs_is_named(tmp_path, name):
    curvilinear(2000, np.asarray).to_netcdf(tmp_path / "a.nc")
    other = curvilinear(2002, np.asarray)
    other.assign_coords({name: other[name].variable + 0.1}).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(dx.InputError, match=f"their '{name}' differs"):
        dx.open_dataset(tmp_path)


def test_a_fit_counts_and_extrapolates_from_the_years_that_have_values():
    maxima = dx.block_maxima(
        heat("1975-01-01", "2004-12-31").reindex(time=pd.date_range("1900", "2050"))
    )
    with warnings.catch_warnings(action="ignore"):
        fit = dx.fit_gev(maxima, location="1 + year")
    assert "to 30 maxima" in repr(fit)
    with pytest.warns(dx.DxtremeWarning, match="runs only from 1975 to 2004"):
        fit.return_level(10, year=2049)


@pytest.mark.slow
def test_the_command_reports_the_years_that_have_values(tmp_path, command):
    data = heat("1960-01-01", "2009-12-31")
    data[:3653] = np.nan
    data.reindex(time=pd.date_range("1950", "2019-12-31")).to_netcdf(tmp_path / "t.nc")
    options = "--trend", "year", "--no-dependence", "--output", tmp_path / "out.zarr"
    _, printed, errors = command("fit", tmp_path / "t.nc", *options)
    assert "40 maxima at" in printed, errors
    assert "1970-01 to 2009-12" in printed
    assert "gaps" not in errors
    command("report", tmp_path / "out.zarr", "--output", tmp_path / "out.html")
    assert "to 40 maxima" in (tmp_path / "out.html").read_text("utf-8")
    levels = xr.open_zarr(tmp_path / "out.zarr", group="return_levels")
    assert levels["year"].values.tolist() == [1970, 2009]
