import numpy as np
import pytest
import xarray as xr
from samples import daily_series

import dxtreme as dx
from dxtreme.data.selection import select_period, select_region
from dxtreme.io.grids import open_variable

VALUES = "year,007,012\n2001,31.5,40.25\n2002,,28\n"
SITES = "station,lat,lon,name\n012,46.5,7.5,Bern\n007,47.25,8.5,Zürich\n"


def stations(folder, values=VALUES, sites=SITES, saved_as="utf-8", **options):
    (folder / "v.csv").write_bytes(values.encode(saved_as))
    (folder / "s.csv").write_bytes(sites.encode(saved_as))
    return dx.read_stations(folder / "v.csv", folder / "s.csv", **options)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(
    "options", [{"zarr_format": 2}, {"zarr_format": 3}, {"consolidated": False}]
)
def test_zarr_opens_lazily_with_small_chunks_joined(tmp_path, options):
    data = daily_series(end="2000-02-28")
    data.chunk(time=1).to_zarr(tmp_path / "a.zarr", **options)
    opened = dx.open_dataset(tmp_path / "a.zarr")["tas"]
    assert opened.chunks == ((59,), (3,), (4,))
    xr.testing.assert_identical(opened.compute(), data)


def test_a_glob_of_netcdf_files_is_one_series(tmp_path):
    data = daily_series(end="2002-12-31")
    for year, part in data.groupby("time.year"):
        part.to_netcdf(tmp_path / f"tas_{year}.nc")
    xr.testing.assert_equal(dx.open_dataset(tmp_path / "tas_*.nc")["tas"].compute(), data)


def test_unreadable_input_is_named(tmp_path):
    (tmp_path / "notes.nc").write_text("hello")
    with pytest.raises(ValueError, match=r"Cannot open .*notes\.nc"):
        dx.open_dataset(tmp_path / "notes.nc")
    with pytest.raises(ValueError, match="no file or store"):
        dx.open_dataset(tmp_path / "absent.zarr")


def test_a_damaged_chunk_is_named(tmp_path):
    daily_series().chunk(time=1000, lon=2).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (tmp_path / "a.zarr" / "tas" / "1.0.1").write_bytes(b"damaged" * 9)
    with pytest.raises(OSError, match=r"'tas' of .*a\.zarr at positions time .* lon 2:4"):
        dx.block_maxima(dx.open_dataset(tmp_path / "a.zarr")["tas"]).compute()


def test_a_wrong_variable_lists_the_right_ones(data_dir):
    for name in ("rain", None):
        with pytest.raises(ValueError, match="has: prcp, tmax"):
            open_variable(data_dir / "california_daily.nc", name, None)


def test_real_stations_keep_their_ids_and_gaps(data_dir):
    found = dx.read_stations(data_dir / "ushcn_winter_minima.csv", data_dir / "ushcn_stations.csv")
    first = found.sel(station="013816")
    assert found.sizes["station"] == 424 and found.isnull().any()
    assert (first.sel(time=1913), first.lon, first.state) == (28, -86.2542, "AL")


@pytest.mark.parametrize(
    ("change", "encoding"),
    [
        (lambda text: text, "utf-8-sig"),
        (lambda text: text.replace("\n", "\r\n"), "utf-16"),
        (lambda text: text.replace(",", ";").replace(".", ","), "utf-8"),
        (lambda text: text.replace(",", "\t"), "utf-8"),
        (
            lambda text: "Rain\n\n" + text.replace(",", " , ").replace("lat", "LAT") + ",,\n",
            "utf-8",
        ),
        (lambda text: text.replace(",,", ",NA,"), "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, change, encoding):
    found = stations(tmp_path, change(VALUES), change(SITES), encoding)
    np.testing.assert_array_equal(found, [[31.5, 40.25], [np.nan, 28]])
    assert found.station.values.tolist() == ["007", "012"]
    assert found.lat.values.tolist() == [47.25, 46.5] and found["name"][0] == "Zürich"


@pytest.mark.parametrize(
    ("values", "options"),
    [
        ("year,007,012,Notes\n2001,31.5,40.25,checked\n2002,,28,\n", {}),
        ("Station,2002,2001\n007,,31.5\n012,28,40.25\n", {}),
        (
            "id,name,year,a,b\n007,Z,2001,1,31.5\n012,B,2001,1,40.25\n012,B,2002,1,28\n",
            {"column": "B"},
        ),
        ("year;month;day;007;012\n2001;Jan;1;31,500;40,250\n2002;1;1;;28\n", {"decimal": ","}),
        ("date,time,007,012\n2001-01-01,00:30+01:00,31.5,40.25\n2002-01-01,00:30+01:00,,28\n", {}),
    ],
)
def test_other_layouts(tmp_path, values, options):
    found = stations(tmp_path, values, **options)
    np.testing.assert_array_equal(found, [[31.5, 40.25], [np.nan, 28]])
    assert [str(time)[:4] for time in found.time.values] == ["2001", "2002"]


def test_code_pages_are_announced_or_named(tmp_path):
    with pytest.warns(dx.DxtremeWarning, match="encoding="):
        assert stations(tmp_path, saved_as="cp1252")["name"][0] == "Zürich"
    polish = SITES.replace("Bern", "Łódź")
    assert stations(tmp_path, VALUES, polish, "cp1250", encoding="cp1250")["name"][1] == "Łódź"


def test_missing_codes_are_announced(tmp_path):
    with pytest.warns(dx.DxtremeWarning, match="-999 count as missing"):
        assert stations(tmp_path, VALUES.replace(",,", ",-999,"))[1, 0].isnull()


@pytest.mark.parametrize(
    ("values", "sites", "message"),
    [
        (VALUES.replace("28", "2 8"), SITES, "line 3, column '012'"),
        (VALUES.replace("2002", "2001"), SITES, "occurs twice"),
        (VALUES.replace("2001", "03/04/2001"), SITES, "line 2.*dayfirst"),
        (VALUES.replace("2001", "13/04/01"), SITES, "whole year"),
        ("station,year,a,b\n007,2001,1,2\n", SITES, "column=.*'a', 'b'"),
        ("station,year,a\n007,2001,1\n007,2001,2\n", SITES, "line 3.*twice"),
        (VALUES.replace(",28", ""), SITES, "line 3 has 2 fields"),
        ("year;007\n2001;1,234\n", SITES, "'1,234' is not a plain number.*decimal="),
        (VALUES, SITES.replace("007", "7"), "leading zeros"),
        (VALUES, SITES.replace("lat", "north"), "needs the columns lat and lon"),
    ],
)
def test_faulty_tables_name_the_place(tmp_path, values, sites, message):
    with pytest.raises(ValueError, match=message):
        stations(tmp_path, values, sites)


def test_regions_in_either_longitude_convention():
    world = xr.DataArray(
        np.zeros((5, 36)), {"lat": np.arange(60, 10, -10), "lon": np.arange(0, 360, 10)}
    )
    box = select_region(world, {"lat": (30, 50), "lon": (-20, 10)})
    assert box.lat.values.tolist() == [50, 40, 30] and box.lon.values.tolist() == [0, 10, 340, 350]
    assert select_region(world, {"lon": (170, -170)}).lon.values.tolist() == [170, 180, 190]
    assert select_region(world, {"lon": (-180, 180)}).shape == world.shape
    with pytest.raises(ValueError, match="runs from 20 to 60"):
        select_region(world, {"lat": (-10, 0)})


def test_periods_include_their_last_year():
    assert select_period(daily_series(), "2001", "2002").sizes["time"] == 730
    with pytest.raises(ValueError, match="No time lies"):
        select_period(daily_series(), "2030", None)


def test_a_point_among_decimal_commas_is_not_read_as_a_decimal_point(tmp_path):
    (tmp_path / "rain.csv").write_text("a;year\n1,5;2001\n")
    (tmp_path / "sites.csv").write_text("station;x;y;elevation\na;0,5;1;1.500\n")
    with pytest.raises(dx.InputError, match=r"'1\.500' is not a plain number"):
        dx.read_stations(tmp_path / "rain.csv", tmp_path / "sites.csv")
