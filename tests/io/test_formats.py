"""Files as their producers wrote them, and results written back."""

import numpy as np
import pytest
import xarray as xr
from samples import daily_series

import dxtreme as dx


@pytest.fixture(scope="module")
def formats(data_dir):
    return data_dir / "formats"


def written(folder, **parts):
    for name, part in parts.items():
        part.to_netcdf(folder / f"{name}.nc")
    return folder / "*.nc"


def test_overlapping_and_unsorted_files_are_mended(tmp_path):
    data = daily_series(calendar="noleap")
    pattern = written(tmp_path, a=data[700:][::-1], b=data[:730], c=data[5])
    xr.testing.assert_equal(dx.open_dataset(pattern)["tas"], data)
    xr.testing.assert_equal(dx.open_dataset(tmp_path)["tas"], data)


def test_overlaps_agree_up_to_their_packing(tmp_path):
    data = daily_series()
    for k, part in enumerate((data[:730], data[700:])):
        packing = {"dtype": "i2", "scale_factor": 0.001 * (k + 1), "_FillValue": -32767}
        part.to_netcdf(tmp_path / f"{k}.nc", format="NETCDF3_CLASSIC", encoding={"tas": packing})
    np.testing.assert_allclose(dx.open_dataset(tmp_path / "*.nc")["tas"], data, atol=0.001)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d + 0.01, r"different values for 2001-12-01.*a\.nc and .*b\.nc \(30 such"),
        (lambda d: d * np.nan, "different values"),
        (lambda d: d.assign_attrs(units="degC"), "in K in .*a.nc, but degC"),
        (lambda d: d.assign_coords(lat=d.lat + 0.5), "do not fit together"),
        (lambda d: d.convert_calendar("noleap"), "do not fit together"),
    ],
)
def test_files_that_disagree_are_named(tmp_path, change, message):
    data = daily_series()
    with pytest.raises(dx.InputError, match=message):
        dx.open_dataset(written(tmp_path, a=data[:730], b=change(data[700:])))


def test_files_may_split_sites_and_variables(tmp_path):
    data = daily_series()
    parts = {"a": data[:, :1], "b": data[:99, 1:], "c": data[99:, 1:], "d": data[9:].rename("pr")}
    found = dx.open_dataset(written(tmp_path, **parts))
    xr.testing.assert_equal(found["tas"], data)
    assert found["pr"].isnull().sum() == 9 * 12


def test_final_and_preliminary_era5_values_are_merged(tmp_path):
    data = daily_series()
    final = data.time.dt.year < 2005
    both = xr.concat([data.where(~final), data.where(final)], xr.Variable("expver", [5, 1]))
    xr.testing.assert_equal(dx.open_dataset(written(tmp_path, a=both))["tas"], data)


@pytest.mark.parametrize(
    "name",
    [
        "era5_1990.nc",
        "A1B_north_america.nc",
        "canesm5_prsn_day.nc",
        "era5_newcds",
        "reduced.nc",
        "ecmwf_v2.zarr",
        "era5-2mt-2019-03-uk.grib",
        "cordex_rotated_pole.nc",
    ],
)
@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:this date/calendar")
def test_every_format_gives_the_values_that_xarray_reads(formats, name, command):
    dataset, files = dx.open_dataset(formats / name), sorted((formats / name).glob("*.nc"))
    options = {"indexpath": ""} if name.endswith("grib") else {}
    for file in files or [formats / name]:
        plain = xr.open_dataset(file, decode_timedelta=False, **options)
        variable = max(plain.data_vars, key=lambda k: plain[k].size * ("vertices" not in k))
        np.testing.assert_array_equal(dataset[variable].squeeze(), plain[variable].squeeze())
    code, printed, errors = command("inspect", formats / name, "--var", variable)
    assert code in (0, 2) and "calendar" in printed + errors


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::dxtreme.DxtremeWarning", "ignore:Consolidated metadata", "ignore:The data type"
)
@pytest.mark.parametrize("name", ["A1B_north_america.nc", "canesm5_prsn_day.nc", "packed"])
def test_results_survive_being_written(formats, tmp_path, name):
    if name == "packed":
        data = daily_series("1980", "2009-12-31").assign_attrs(valid_range=[-5.0, 5.0])
        packing = {"dtype": "i2", "scale_factor": 2e-4, "_FillValue": -32767, "chunks": (99, 2, 3)}
        data.to_zarr(tmp_path / name, zarr_format=2, encoding={"tas": packing})
    dataset = xr.open_zarr(tmp_path / name) if name == "packed" else dx.open_dataset(formats / name)
    data = max(dataset.values(), key=lambda values: values.size)[:, :4, :4]
    maxima = dx.block_maxima(data)
    margins = dx.fit_gev(maxima)
    fit = dx.fit_maxstable(maxima, dx.BrownResnick(), margins=margins)
    results = [
        maxima,
        margins.params,
        margins.status,
        margins.return_level([10, 1000]),
        margins.to_frechet(),
        fit.params,
        dx.extremal_coefficient(maxima),
        dx.concurrence_area(maxima),
        dx.simulate(fit.model, data, 2, seed=0),
        dx.serial_extremal_coefficient(data) if name == "packed" else data[:3] * 1000,
    ]
    for k, result in enumerate(results):
        result = result if isinstance(result, xr.Dataset) else result.to_dataset()
        assert not any({"valid_range", "actual_range"} & set(v.attrs) for v in result.values())
        result.to_netcdf(tmp_path / f"{k}.nc")
        result.to_zarr(tmp_path / f"{k}.zarr", zarr_format=3)
        for suffix in ("nc", "zarr"):
            xr.testing.assert_equal(xr.load_dataset(tmp_path / f"{k}.{suffix}"), result.compute())


def test_a_missing_extra_says_what_to_install(formats, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(dx.InputError, match=r"pip install cfgrib"):
        dx.open_dataset(formats / "era5-2mt-2019-03-uk.grib")
