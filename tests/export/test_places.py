"""Exports lie where their latitudes and longitudes say, however the grid mapping is stated."""

import gc
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from commands import full_disk
from samples import raised

import dxtreme as dx
from dxtreme.export.geotiff import write_geotiff
from dxtreme.export.netcdf import write_netcdf
from dxtreme.export.tidy_csv import write_csv

SPHERE = {"earth_radius": 6371229.0}
HEIGHT = 35786023.0
US_FOOT = 1200 / 3937
LAMBERT = "+proj=lcc +lat_1=49.5 +lat_0=49.5 +lon_0=10.5 +R=6371229 +x_0=2825e3 +y_0=2825e3"
CONE = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 49.5,
    "latitude_of_projection_origin": 49.5,
    "longitude_of_central_meridian": 10.5,
}
IN_KM = {"false_easting": 2825.0, "false_northing": 2825.0}
IN_METRES = {"false_easting": 2825e3, "false_northing": 2825e3}


class Grid(NamedTuple):
    """A projection in PROJ's own words, and how a file states it."""

    truth: str
    attrs: dict[str, Any]
    #: The first x and y and the step, in the units of `truth`.
    corner: tuple[float, float, float] = (2800e3, 2700e3, 12.5e3)
    #: The units of the file's x and y, and their length in those of `truth`.
    units: tuple[str, float] = ("km", 1000)


GRIDS = {
    "origin in km": Grid(LAMBERT, CONE | SPHERE | IN_KM),
    "origin in metres, axes in km": Grid(LAMBERT, CONE | SPHERE | IN_METRES),
    "metres": Grid(LAMBERT, CONE | SPHERE | IN_METRES, units=("Meters", 1)),
    "feet": Grid(
        LAMBERT,
        CONE | SPHERE | {key: value / US_FOOT for key, value in IN_METRES.items()},
        units=("US_survey_foot", US_FOOT),
    ),
    "origin off the parallel": Grid(
        LAMBERT.replace("lat_0=49.5", "lat_0=40"),
        CONE | SPHERE | IN_KM | {"latitude_of_projection_origin": 40.0},
    ),
    "albers with one parallel": Grid(
        LAMBERT.replace("lcc", "aea +lat_2=49.5"),
        CONE | SPHERE | IN_KM | {"grid_mapping_name": "albers_conical_equal_area"},
    ),
    "crs_wkt": Grid("EPSG:3035", {"crs_wkt": pyproj.CRS(3035).to_wkt()}),
    "spatial_ref in feet": Grid(
        "EPSG:2263", {"spatial_ref": pyproj.CRS(2263).to_wkt()}, (1e6, 2e5, 300), ("m", 1 / US_FOOT)
    ),
    "proj4": Grid(LAMBERT, {"proj4_params": LAMBERT}),
    "another datum": Grid("EPSG:27700", {"epsg_code": "EPSG:27700"}, (4e5, 3e5, 50), ("m", 1)),
    "south pole": Grid(
        "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=30 +datum=WGS84",
        {
            "grid_mapping_name": "polar_stereographic",
            "latitude_of_projection_origin": -90.0,
            "standard_parallel": 71.0,
            "longitude_of_projection_origin": 30.0,
        },
        (-50e3, -50e3, 25e3),
    ),
    "geostationary": Grid(
        f"+proj=geos +h={HEIGHT} +lon_0=-75 +sweep=x +datum=WGS84",
        {
            "grid_mapping_name": "geostationary",
            "perspective_point_height": HEIGHT,
            "longitude_of_projection_origin": -75.0,
            "sweep_angle_axis": "x",
        },
        (2e6, 3e6, 2e3),
        ("rad", HEIGHT),
    ),
    "rotated pole": Grid(
        "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +R=6371229",
        {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": 39.25,
            "grid_north_pole_longitude": -162.0,
            **SPHERE,
        },
        (-1, 3, 0.5),
        ("degrees", 1),
    ),
}


def mapped(grid):
    """A map on which every cell has a value of its own."""
    west, south, step = grid.corner
    unit, length = grid.units
    x = west + step * np.arange(5)
    y = south + step * np.arange(4)
    to_degrees = pyproj.Transformer.from_crs(grid.truth, 4326, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(x, y))
    coords = {
        "x": ("x", x / length, {"units": unit}),
        "y": ("y", y / length, {"units": unit}),
        "lon": (("y", "x"), lon),
        "lat": (("y", "x"), lat),
        "crs": ((), 0, grid.attrs),
    }
    return titled(xr.DataArray(np.arange(20.0).reshape(4, 5), coords, ("y", "x")))


def titled(values):
    return xr.Dataset({"level": values}, attrs={"title": "Levels", "source": "a test"})


def assert_in_place(path, truth):
    """GDAL finds each value at its longitude and latitude, in the middle of a cell."""
    level, lon, lat = (v.values.ravel() for v in xr.broadcast(truth.level, truth.lon, truth.lat))
    with rasterio.open(path) as raster:
        to_grid = pyproj.Transformer.from_crs(4326, raster.crs.to_wkt(), always_xy=True)
        x, y = to_grid.transform(lon, lat)
        column = (x - raster.bounds.left) / raster.res[0]
        row = (raster.bounds.top - y) / raster.res[1]
        found = raster.read(1)[row.astype(int), column.astype(int)]
    np.testing.assert_array_equal(found, level)
    np.testing.assert_allclose(np.array([column, row]) % 1, 0.5, atol=0.05)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_a_geotiff_lies_at_its_degrees_with_or_without_them(grid, tmp_path):
    truth = mapped(grid)
    turned = truth.isel(x=slice(None, None, -1), y=slice(None, None, -1)).transpose("x", "y")
    as_variable = truth.reset_coords("crs").drop_vars(["lon", "lat"])
    for k, dataset in enumerate([truth, turned, as_variable]):
        assert raised(write_geotiff, dataset, tmp_path / f"{k}.tif") == []
        assert_in_place(tmp_path / f"{k}.tif", truth)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_gdal_finds_netcdf_at_its_degrees(grid, tmp_path):
    truth = mapped(grid)
    assert raised(write_netcdf, truth, tmp_path / "map.nc") == []
    assert_in_place(f"netcdf:{tmp_path / 'map.nc'}:level", truth)


def test_netcdf_keeps_axes_in_km_that_have_no_false_origin(tmp_path):
    truth = mapped(Grid(LAMBERT.replace("2825e3", "0"), CONE | SPHERE))
    write_netcdf(truth, tmp_path / "map.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "map.nc")["x"], truth["x"])
    assert_in_place(f"netcdf:{tmp_path / 'map.nc'}:level", truth)


def test_the_degrees_choose_among_the_statements_of_a_file(tmp_path):
    stale = {"crs_wkt": pyproj.CRS(3035).to_wkt()}
    no_radius = Grid(LAMBERT, CONE | IN_KM | stale, (500e3, 500e3, 2e3))
    plain = xr.Variable((), 0, {"grid_mapping_name": "latitude_longitude"})
    truth = mapped(no_radius).rename(crs="z").assign_coords(a=plain)
    assert raised(write_geotiff, truth, tmp_path / "map.tif") == []
    assert_in_place(tmp_path / "map.tif", truth)
    write_netcdf(truth, tmp_path / "map.nc")
    file = xr.load_dataset(tmp_path / "map.nc")
    assert file["level"].attrs["grid_mapping"] == "z"
    assert file["z"].attrs["earth_radius"] == 6371229
    assert "crs_wkt" not in file["z"].attrs


@pytest.mark.parametrize("fault", ["no origin", "no units", "half a cell", "upside down"])
def test_a_contradicted_mapping_is_in_doubt_and_the_degrees_win(fault, tmp_path):
    truth = mapped(GRIDS["origin in km"])
    faulty = {
        "no origin": truth.assign_coords(crs=((), 0, CONE | SPHERE)),
        "no units": truth.assign_coords(x=truth.x.values / 7, y=truth.y.values / 7),
        "half a cell": truth.assign_coords(x=truth.x.copy(data=truth.x.values + 6.25)),
        "upside down": truth.assign_coords(y=("y", truth.y.values[::-1], truth.y.attrs)),
    }[fault]
    for write, name in ((write_geotiff, "a.tif"), (write_netcdf, "a.nc"), (write_csv, "a.csv")):
        assert raised(write, faulty, tmp_path / name) == ["grid_mapping_contradicted"]
    assert_in_place(tmp_path / "a.tif", truth)
    file = xr.load_dataset(tmp_path / "a.nc")
    assert "crs" not in file.variables
    assert "grid mapping 'crs'" in file.attrs["comment"]
    rows = pd.read_csv(tmp_path / "a.csv").sort_values("level")
    np.testing.assert_allclose(rows["lat"], truth.lat.values.ravel())


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_geotiff_that_cannot_be_placed_is_refused(tmp_path):
    attrs = CONE | SPHERE | IN_KM | {"longitude_of_central_meridian": -100.0}
    wrong = Grid(LAMBERT, attrs, (500e3, 500e3, 300e3))
    with pytest.raises(dx.InputError, match="grid mapping 'crs'"):
        write_geotiff(mapped(wrong), tmp_path / "map.tif")


def test_a_mapping_that_outlived_a_regridding_is_left_out(tmp_path):
    level = xr.DataArray(np.arange(6.0).reshape(2, 3), {"lat": [50, 51], "lon": [4, 5, 6]})
    truth = titled(level.assign_coords(crs=((), 0, CONE)))
    assert raised(write_geotiff, truth, tmp_path / "a.tif") == ["grid_mapping_contradicted"]
    assert_in_place(tmp_path / "a.tif", truth)


@pytest.mark.slow
def test_cordex_lies_at_its_degrees(data_dir, tmp_path):
    path = data_dir / "formats" / "cordex_rotated_pole.nc"
    with xr.open_dataset(path, decode_coords="all") as source:
        truth = titled(source["tas"].isel(time=0, drop=True).load())
    assert raised(write_geotiff, truth, tmp_path / "map.tif") == []
    assert_in_place(tmp_path / "map.tif", truth)


@pytest.mark.parametrize(
    ("lon", "written"),
    [
        ([358, 359, 0, 1], [-2, -1, 0, 1]),
        ([0, 1, 358, 359], [-2, -1, 0, 1]),
        ([-179.5, 178.5, 179.5], [178.5, 179.5, 180.5]),
        ([0, 60, 180, 240, 300], [-180, -120, -60, 0, 60]),
        ([200, 210, 220], [200, 210, 220]),
        ([0, 90, 180, 270], [0, 90, 180, 270]),
        ([90, 0, -90, -180], [90, 0, -90, -180]),
        ([0, 120, 240, 360], [0, 120, 240, 360]),
    ],
)
def test_netcdf_closes_the_seam_of_a_region_and_leaves_a_globe(lon, written, tmp_path):
    axis = ("lon", lon, {"valid_min": min(lon), "valid_max": max(lon)})
    level = xr.DataArray([lon, lon], {"lat": [0, 1], "lon": axis}, ("lat", "lon"))
    write_netcdf(titled(level), tmp_path / "map.nc")
    file = xr.load_dataset(tmp_path / "map.nc")
    assert file["lon"].values.tolist() == written
    assert not ((file["level"] - file["lon"]) % 360).any()
    assert file["lon"].attrs.get("valid_min", -360) <= min(written)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_the_extended_form_reaches_an_export(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = mapped(GRIDS["origin in km"])
    noise = xr.DataArray(np.random.default_rng(0).gumbel(size=30), {"time": range(1991, 2021)})
    rain = (truth["level"] + noise).assign_attrs(grid_mapping="crs: x y wgs: lat lon")
    wgs = ((), b"", {"grid_mapping_name": "latitude_longitude"})
    rain.to_dataset(name="rain").reset_coords("crs").assign(wgs=wgs).to_netcdf("rain.nc")
    for name, maxima in {
        "ours": dx.open_dataset("rain.nc")["rain"],
        "xarray": xr.load_dataset("rain.nc", decode_coords="all")["rain"],
    }.items():
        fit = dx.fit_gev(maxima.compute())
        fit.save(f"{name}.zarr")
        for ending in ("tif", "nc", "csv"):
            code, _, errors = command("export", f"{name}.zarr", f"{name}.{ending}")
            assert code == 0, errors
            assert "mapping" not in errors
        assert_in_place(f"{name}.tif", titled(fit.return_level(10).astype("f4")))
        assert not {"crs", "wgs"} & set(pd.read_csv(f"{name}.csv"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_full_disk_is_one_message_and_keeps_the_older_file(command, tmp_path):
    coords = {"time": range(1991, 2021), "lat": range(40), "lon": range(40)}
    maxima = xr.DataArray(np.random.default_rng(0).gumbel(30, 8, (30, 40, 40)), coords)
    dx.fit_gev(maxima).save(tmp_path / "fit.zarr")
    names = ["a.csv", "a.nc", "a.tif"]
    for path in (tmp_path / name for name in names):
        path.write_text("older")
        with full_disk(20_000):
            arguments = (str(tmp_path / "fit.zarr"), str(path), "--group", "margins", "--overwrite")
            code, _, errors = command("export", *arguments)
        assert code == 1
        assert errors.count(f"Cannot write {path}: File too large.") == 1
        assert path.read_text() == "older"
    gc.collect()  # A file that was left open would fail again here.
    assert sorted(path.name for path in tmp_path.iterdir()) == [*names, "fit.zarr"]
