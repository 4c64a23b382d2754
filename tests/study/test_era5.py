"""Simulated hourly rain gives the same map from each layout in which ERA5 is published."""

import numpy as np
import pytest
import simulate_downloads
import xarray as xr
from samples import accumulated, hourly_rain

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

LAYOUTS = ["netcdf", "grib", "land", "cloud.zarr"]
RAIN = simulate_downloads.simulated_rain(range(2001, 2011))
ONLY_MARGINS = "--no-dependence", "--workers", 1


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("era5")
    simulate_downloads.write_all(RAIN, folder)
    return folder


@pytest.fixture(scope="module")
def expected():
    """The wettest 24 hours of each July in mm, from plain sums, and their 100-year level."""
    by_year = 1000 * RAIN.values.astype(float).reshape(10, 31 * 24, *RAIN.shape[1:])
    since_start = by_year.cumsum(axis=1)
    sums = since_start.copy()
    sums[:, 24:] -= since_start[:, :-24]
    maxima = xr.DataArray(sums.max(axis=1), {"time": range(2001, 2011)}, RAIN.dims)
    return maxima.values, dx.fit_gev(maxima, shape=0.1).return_level(100).values


def assert_right(maxima, level, expected):
    """GRIB packs each hour into 16 bits."""
    assert (maxima.attrs["units"], level.attrs["units"]) == ("mm", "mm")
    np.testing.assert_allclose(maxima, expected[0], rtol=1e-4)
    np.testing.assert_allclose(level, expected[1], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_in_python(layout, downloads, expected):
    (hourly,) = dx.open_dataset(downloads / layout).values()
    if layout == "land":
        hourly = dx.deaccumulate(hourly)
    maxima = dx.block_maxima(dx.convert_units(hourly, "mm"), window="24h", months=[7]).compute()
    assert_right(maxima, dx.fit_gev(maxima, shape=0.1).return_level(100), expected)


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_by_the_command(layout, downloads, expected, command, tmp_path):
    (tmp_path / "study.toml").write_text(
        f"""data = {{ path = "{downloads / layout}", units = "mm" }}
        maxima = {{ window = "24h", months = [7] }}
        margins.shape = 0.1
        dependence.model = "none"
        cluster.workers = 1
        output.path = "out.zarr"
        """
    )
    code, output, errors = command("run", tmp_path / "study.toml")
    assert code == 0, errors
    assert "10 maxima of sums over 1 day at 40 sites" in output
    (maxima,) = xr.open_zarr(tmp_path / "out.zarr", group="maxima").values()
    levels = xr.open_zarr(tmp_path / "out.zarr", group="return_levels")
    assert_right(maxima, levels["return_level"].sel(period=100), expected)
    codes = [doubt.code for doubt in dx.load(tmp_path / "out.zarr").doubts]
    assert ("running_totals" in codes) == (layout == "land")


def fitted_maxima(command, series, folder, *options):
    """The maxima that the command stores for a series, and what it prints."""
    (folder / "in.nc").unlink(missing_ok=True)  # An earlier call may still have it open.
    series.to_netcdf(folder / "in.nc")
    arguments = folder / "in.nc", "--output", folder / "out.zarr", *ONLY_MARGINS, *options
    code, output, errors = command("fit", *arguments)
    assert code == 0, errors
    return xr.open_zarr(folder / "out.zarr", group="maxima")[series.name], output + errors


@pytest.mark.slow
def test_the_options_settle_whether_values_are_running_totals(command, tmp_path):
    rain = hourly_rain(years=12)
    totals = accumulated(rain)
    found, _ = fitted_maxima(command, totals, tmp_path, "--deaccumulate", "--units", "in")
    np.testing.assert_allclose(found, rain[:-1].groupby("time.year").max() / 25.4)
    found, _ = fitted_maxima(command, totals, tmp_path, "--no-deaccumulate", "--overwrite")
    np.testing.assert_allclose(found, totals[:-1].groupby("time.year").max())


@pytest.mark.slow
def test_an_output_of_sums_is_not_resumed_as_one_of_means(command, tmp_path):
    heat = (280 + hourly_rain(years=12)).rename("t2m").assign_attrs(units="K")
    _, said = fitted_maxima(command, heat, tmp_path, "--window", "1D", "--reduce", "sum")
    assert "maxima of sums over 1 day" in said
    options = "--window", "1D", "--output", tmp_path / "out.zarr", *ONLY_MARGINS
    code, _, errors = command("fit", tmp_path / "in.nc", *options)
    assert code != 0 and "time: mean" in errors


@pytest.mark.slow
def test_a_variable_without_units_is_in_doubt(command, tmp_path):
    unknown = (280 + hourly_rain(years=12)).rename("v").drop_attrs()
    fitted_maxima(command, unknown, tmp_path, "--window", "1D", "--units", "m")
    codes = {doubt.code for doubt in dx.load(tmp_path / "out.zarr").doubts}
    assert {"units_assumed", "state_summed"} <= codes
