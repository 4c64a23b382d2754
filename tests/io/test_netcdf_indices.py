"""Indices in NetCDF files, laid out as their makers do. All values are made up."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import gumbel_field

import dxtreme as dx

VALUES = np.random.default_rng(0).normal(size=24).round(3)
MONTHS = pd.date_range("2001", periods=24, freq="MS")
STEPS = np.arange(24)


@pytest.fixture
def written(tmp_path):
    def write(time, attrs=None, values=VALUES, **others):
        variables = {"SOI": ("time", values), **others}
        xr.Dataset(variables, {"time": ("time", time, attrs)}).to_netcdf(tmp_path / "index.nc")
        return tmp_path / "index.nc"

    return write


@pytest.mark.parametrize(
    ("time", "attrs"),
    [
        (MONTHS + pd.Timedelta(days=15), None),
        (30 * STEPS + 15, {"units": "days since 2001-01-01", "calendar": "360_day"}),
        (STEPS + 12, {"units": "months since 2000-01-15"}),
        (STEPS + 492.5, {"units": "months since 1960-01-01", "calendar": "360"}),
        (np.float32(2001 + STEPS / 12), None),
        (2001 + (STEPS + 0.5) / 12, {"units": "year A.D."}),
    ],
)
def test_monthly_times(written, time, attrs):
    index = dx.read_index(written(time, attrs))
    assert index.name == "soi" and list(index.index) == list(MONTHS)
    np.testing.assert_array_equal(index, VALUES)


@pytest.mark.parametrize(
    ("time", "attrs"),
    [
        (2001 + STEPS, None),
        (2001.5 + STEPS, None),
        (STEPS + 1, {"units": "years since 2000-07-01"}),
        (pd.date_range("2001", periods=24, freq="YE"), None),
    ],
)
def test_yearly_times(written, time, attrs):
    assert dx.read_index(written(time, attrs)).to_dict() == dict(
        zip(2001 + STEPS, VALUES, strict=True)
    )


def test_bounds_date_a_stamp_at_the_end_of_its_month(written):
    attrs = {"units": "days since 2001-01-01", "calendar": "360_day", "bounds": "time_bnds"}
    bounds = ("time", "bnds"), 30 * np.column_stack([STEPS, STEPS + 1])
    assert list(dx.read_index(written(30 * STEPS + 30, attrs, time_bnds=bounds)).index) == list(
        MONTHS
    )


def test_a_choice_among_variables_and_codes(written):
    coded = np.where(STEPS == 3, -999.9, VALUES).astype("f4")
    path = written(MONTHS, tas_mean=(("time", "lat"), coded[:, None]))
    with pytest.raises(dx.InputError, match="column=: 'SOI', 'tas_mean'"):
        dx.read_index(path)
    expected = np.where(STEPS == 3, np.nan, VALUES)
    np.testing.assert_allclose(dx.read_index(path, column="mean"), expected, rtol=1e-6)


def test_what_is_no_index_is_explained(written, tmp_path):
    with pytest.raises(dx.InputError, match="several values in a month"):
        dx.read_index(written(pd.date_range("2001", periods=24)))
    with pytest.raises(dx.InputError, match="dates or years"):
        dx.read_index(written(STEPS))
    gumbel_field().rename("rain").to_netcdf(tmp_path / "grid.nc")
    with pytest.raises(dx.InputError, match=r"rain has .*Average"):
        dx.read_index(tmp_path / "grid.nc")


@pytest.mark.slow
def test_the_command_takes_one_as_a_trend(written, command, scheduler, tmp_path):
    maxima = gumbel_field(ny=2, nx=2).rename("rain")
    maxima.to_netcdf(tmp_path / "rain.nc")
    values = np.random.default_rng(1).normal(size=maxima.sizes["time"])
    path = written(maxima["time"].values, values=values)
    arguments = ["--trend", path, "--scheduler", scheduler, "--output", tmp_path / "out.zarr"]
    code, _, errors = command("fit", tmp_path / "rain.nc", *arguments)
    assert code == 0, errors
    index = pd.Series(values, maxima["time"].values, name="index")
    expected = dx.fit_gev(maxima, location="1 + index", covariates=index).params
    found = dx.load(tmp_path / "out.zarr", group="margins").params
    xr.testing.assert_allclose(found, expected, rtol=1e-4)
