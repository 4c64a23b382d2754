"""Exported files, read back by a CF checker, by GDAL and as plain text."""

import contextlib
import csv
import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker

import dxtreme as dx
from dxtreme.export.tidy_csv import write_csv
from dxtreme.study import run

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
YEARS = np.arange(1971, 2021)


def heat(**axes):
    shape = len(YEARS), *map(len, axes.values())
    rng = np.random.default_rng(0)
    values = rng.gumbel(30, 2, shape) + rng.normal(0, 5, shape[1:])
    return xr.DataArray(values, {"time": YEARS, **axes}, name="heat", attrs={"units": "degC"})


@pytest.fixture
def fitted(command, tmp_path, monkeypatch):
    """Fits margins in this process. Returns the stored levels."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(run, "connect", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(run, "_check_workers", lambda *_: None)

    def fit(data, *options):
        data.to_netcdf("data.nc")
        code, _, errors = command(
            "fit", "data.nc", "--output", "out.zarr", "--no-dependence", *options
        )
        assert code == 0, errors
        return xr.open_zarr("out.zarr", group="return_levels").load()

    return fit


@pytest.fixture
def export(command):
    def call(file, *options):
        code, _, errors = command("export", "out.zarr", file, *options)
        assert code == 0, errors
        return file

    return call


def cf_faults(path):
    """The messages of the IOOS checker about requirements and recommendations."""
    CheckSuite.load_all_available_checkers()
    _, crashed = ComplianceChecker.run_checker(
        path, ["cf:1.11"], 0, "normal", output_filename="cf.json", output_format="json"
    )
    with open("cf.json") as file:
        found = json.load(file)["cf:1.11"]
    checks = found["high_priorities"] + found["medium_priorities"]
    return [message for check in checks for message in check["msgs"]] + ["crashed"] * crashed


def value_at(path, band, lon, lat):
    """What GDAL finds at a longitude and latitude."""
    with rasterio.open(path) as raster:
        crs = pyproj.CRS.from_wkt(raster.crs.to_wkt())
        place = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
        return next(raster.sample([place], raster.descriptions.index(band) + 1))[0]


@pytest.mark.slow
def test_levels_with_a_trend_in_all_three_formats(fitted, export):
    data = heat(lon=[350.0, 355, 0, 5], lat=[-40.0, -35, -30])
    data[:, 0, 0] = np.nan
    levels = fitted(data, "--trend", "year")
    upper = levels["limits"].sel(period=100, year=2020, bound="upper", lon=355, lat=-30).item()

    file = xr.load_dataset(export("levels.nc"))
    assert file["return_level_upper"].sel(period=100, year=2020, lon=-5, lat=-30) == upper
    assert file["return_level_upper"].attrs["confidence"] == 0.9
    assert file["change"].attrs["units_metadata"] == "temperature: difference"
    assert cf_faults("levels.nc") == []
    assert [cf_faults(export(f"{g}.nc", "--group", g)) for g in ("margins", "maxima")] == [[], []]

    table = pd.read_csv(export("levels.csv")).set_index(["lon", "lat", "period", "year"])
    assert len(table) == 11 * 4 and set(table["units"]) == {"degC"}
    assert table.loc[(355, -30, 100, 2020), "return_level_upper"] == pytest.approx(upper)
    change = levels["change"].sel(period=100, lon=355, lat=-30).item()
    np.testing.assert_allclose(table["change"].sort_index().loc[355, -30, 100], [np.nan, change])
    assert "location_coef_year" in pd.read_csv(export("margins.csv", "--group", "margins"))

    band = "return_level_upper period=100 year=2020"
    for lon, lat in ((-7.4, -27.6), (-2.6, -32.4)):  # Opposite corners of the cell.
        assert value_at(export("levels.tif", "--overwrite"), band, lon, lat) == np.float32(upper)
    assert np.isnan(value_at("levels.tif", band, -10, -40))


@pytest.mark.slow
def test_a_grid_across_the_date_line_stays_whole(fitted, export):
    levels = fitted(heat(lat=[10.0, 0], lon=[-175.0, -165, 165, 175]))
    with rasterio.open(export("levels.tif")) as raster:
        assert raster.bounds == (160, -5, 200, 15) and raster.crs.to_epsg() == 4326
        expected = levels["return_level"].sel(period=10, lon=[165, 175, -175, -165])
        np.testing.assert_allclose(raster.read(1), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rotated", "projected"])
def test_a_grid_mapping_is_kept(fitted, export, data_dir, kind):
    if kind == "rotated":
        source = xr.open_dataset(data_dir / "formats" / "cordex_rotated_pole.nc")
        source = source.isel(rlat=slice(3), rlon=slice(4))
        (mapping,) = (k for k, v in source.variables.items() if "grid_mapping_name" in v.attrs)
        attrs = source[mapping].attrs
        data = heat(rlat=source["rlat"], rlon=source["rlon"])
        data = data.assign_coords({k: source[k].variable for k in ("rlat", "rlon", "lat", "lon")})
    else:
        mapping, attrs = "crs", pyproj.CRS(3035).to_cf()
        data = heat(y=[3000.0, 3010, 3020], x=[4000.0, 4010, 4020, 4030])
        for axis in "xy":
            data[axis].attrs = {"standard_name": f"projection_{axis}_coordinate", "units": "km"}
        to_degrees = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform
        lon, lat = to_degrees(*np.meshgrid(1000 * data["x"], 1000 * data["y"]))
        data = data.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    data = data.assign_attrs(grid_mapping=mapping).to_dataset().assign({mapping: ((), 0, attrs)})
    site = fitted(data)["return_level"].sel(period=100)[2, 1]
    file = xr.load_dataset(export("levels.nc"))
    assert file["return_level"].attrs["grid_mapping"] == mapping
    assert pyproj.CRS.from_cf(file[mapping].attrs) == pyproj.CRS.from_cf(attrs)
    assert cf_faults("levels.nc") == []
    found = value_at(
        export("levels.tif"), "return_level period=100", float(site.lon), float(site.lat)
    )
    assert found == np.float32(site)


def test_stations_keep_their_names_and_no_text_is_a_formula(fitted, export, command):
    names = ["007", "=1+1", " @SUM(A1)", "-Zürich", "+41,x"]
    data = heat(station=names).assign_coords(
        lat=("station", -np.arange(5.0)), lon=("station", np.ones(5))
    )
    fitted(data)
    with open(export("levels.csv"), encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))[::2]
    assert [row["station"] for row in rows] == ["007", *(f"'{name}" for name in names[1:])]
    assert rows[1]["lat"] == "-1.0"
    assert xr.load_dataset(export("levels.nc"))["station_label"].values.tolist() == names
    assert cf_faults("levels.nc") == []
    code, _, errors = command("export", "out.zarr", "levels.tif")
    assert code == 2 and "regular grid" in errors


def test_an_infinite_limit_and_a_header_are_no_formulas(tmp_path):
    write_csv(xr.Dataset({"=a": ("site", [-np.inf, -2.5, np.inf])}), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["site,'=a", "0,'-inf", "1,-2.5", "2,inf"]


def test_a_refusal_loses_nothing(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (margins := dx.fit_gev(heat(lat=[0.0, 1, 3], lon=[0.0, 1]))).save("out.zarr")
    (tmp_path / "mine.tif").write_text("mine")
    for arguments, status, message in (
        ("mine.tif", 2, "--overwrite"),
        ("mine.tif --overwrite", 2, "evenly spaced values of 'lat'"),
        ("levels.xlsx", 2, ".nc, .csv or .tif"),
        ("levels.nc --group dependence", 2, "choose among: margins"),
        ("absent/levels.nc", 1, "Cannot write"),
    ):
        code, _, errors = command("export", "out.zarr", *arguments.split())
        assert code == status and message in errors
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mine.tif", "out.zarr"]
    assert (tmp_path / "mine.tif").read_text() == "mine"
    assert "without limits" in command("export", "out.zarr", "levels.nc")[2]
    found = xr.load_dataset("levels.nc")["return_level"]
    np.testing.assert_allclose(found, margins.return_level([10, 100]))


def test_a_single_value_is_one_row_without_a_number(tmp_path):
    write_csv(xr.Dataset({"change": 1.5}, {"station": "Fresno"}), tmp_path / "event.csv")
    assert (tmp_path / "event.csv").read_text().split() == ["station,change", "Fresno,1.5"]


def test_a_csv_has_short_numbers_and_exact_positions(tmp_path):
    table = xr.Dataset(
        {
            "level": ("site", [56.80883825344746, 1.2345678912e-30]),
            "loss": ("site", [123456789012.345, np.nan]),
            "location_coef_year": ("site", [0.0534231234567891, 0.1 + 0.2]),
            "lon": ("site", [151.12345678, 0.1 + 0.2]),
        },
        {"northing": ("site", [5412345.678, 0.1 + 0.2])},
    )
    write_csv(table, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split()[1:] == [
        "0,5412345.678,56.80884,0.0534231234568,151.12345678,123456789012.0",
        "1,0.3,1.234568e-30,0.3,0.3,",
    ]
