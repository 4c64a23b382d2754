"""Values of gridded files that are missing, and what else opening must get right."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from samples import daily_series

import dxtreme as dx

STORED = np.arange(0, 1000, 10)


def opened(folder, dtype, values, missing=None, **attrs):
    """Write numbers as they are to be stored. Those after the last are never written."""
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        file.createDimension("time", len(STORED))
        time, rain = (
            file.createVariable("time", "f8", "time"),
            file.createVariable("r", dtype, "time"),
        )
        time.units, time[:] = "days since 1980-01-01", np.arange(len(STORED))
        rain[: len(values)] = values
        rain.setncatts(attrs)
    return dx.open_dataset(folder / "a.nc", missing=missing)["r"].values


@pytest.mark.parametrize(
    ("dtype", "attrs", "scale"),
    [
        ("f4", {"valid_range": np.array([0, 990], "f4")}, 1),
        ("f8", {"valid_max": 990.0}, 1),
        ("i2", {"valid_range": np.array([0, 990], "i2")}, 1),
        ("i2", {"valid_range": np.array([0, 990], "i2"), "scale_factor": 0.1}, 0.1),
        ("i2", {"valid_range": np.array([0, 99], "f4"), "scale_factor": 0.1}, 0.1),
    ],
)
def test_values_outside_the_valid_range_are_missing(tmp_path, dtype, attrs, scale):
    values = np.where(STORED == 50, 9999, STORED)
    expected = np.where(STORED == 50, np.nan, STORED * scale)
    np.testing.assert_allclose(opened(tmp_path, dtype, values, **attrs), expected, rtol=1e-6)


def test_a_range_that_the_values_belie_is_ignored_with_a_warning(tmp_path):
    with pytest.warns(dx.DxtremeWarning, match="The range was ignored"):
        np.testing.assert_array_equal(opened(tmp_path, "f4", STORED, valid_max=60.0), STORED)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2", "i4", "u2"])
def test_cells_that_were_never_written_are_missing(tmp_path, dtype):
    np.testing.assert_array_equal(opened(tmp_path, dtype, STORED[:-1]), [*STORED[:-1], np.nan])


@pytest.mark.parametrize(("dtype", "attrs"), [("f4", {}), ("i2", {"scale_factor": 0.1})])
def test_named_codes_are_missing(tmp_path, dtype, attrs):
    values = np.where(STORED == 50, 9999 if attrs else 999.9, STORED)
    found = opened(tmp_path, dtype, values, missing=[999.9], **attrs)
    assert np.flatnonzero(np.isnan(found)).tolist() == [5]


def test_an_empty_list_takes_numbers_as_they_stand(tmp_path):
    assert opened(tmp_path, "f4", STORED, missing=[], valid_max=985.0)[-1] == 990


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_a_replaced_file_gets_other_dask_keys(tmp_path, suffix):
    path, keys = tmp_path / f"a.{suffix}", []
    for factor in (1, 2):
        data = daily_series(end="2000-01-09") * factor
        data.to_netcdf(path) if suffix == "nc" else data.to_zarr(path, mode="w", zarr_format=2)
        with dx.open_dataset(path) as file:
            keys.append(set(file["tas"].data.dask))
            xr.testing.assert_equal(file["tas"], data)
    assert not keys[0] & keys[1]


@pytest.mark.parametrize("spelling", ["rotated_pole", "rotated_pole: lat lon"])
def test_a_grid_mapping_becomes_a_coordinate(tmp_path, spelling):
    data = daily_series(end="2001-12-31").assign_attrs(grid_mapping=spelling).to_dataset()
    pole = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
    for year, part in data.groupby("time.year"):
        part.assign(rotated_pole=((), b"", pole)).to_netcdf(tmp_path / f"{year}.nc")
    maxima = dx.block_maxima(dx.open_dataset(tmp_path)["tas"])
    assert maxima["rotated_pole"].attrs == pole and maxima["rotated_pole"].dtype == "int32"
