"""A table of the values at risk."""

import numpy as np
import pytest
import xarray as xr

import dxtreme as dx
from dxtreme.study.exposure import read_exposure
from dxtreme.study.settings import File


def read(tmp_path, text, name=None):
    (tmp_path / "risks.csv").write_text(text, "utf-8")
    return read_exposure(File(path=str(tmp_path / "risks.csv")), name)


@pytest.mark.parametrize(
    "text",
    [
        "id,lat,lon,value\n7,47.5,8.25,1200.5\n7,47.5,9,300\n",
        "Longitude;Latitude;Buildings (EUR)\n8,25;47,5;1200,5\n9;47,5;300\n",
        "LocNumber,Latitude,Longitude,BuildingTIV,Storeys\n1,47.5,8.25,1200.5,2\n2,47.5,9,300,1\n",
    ],
)
def test_each_row_is_a_risk(tmp_path, text):
    exposure = read(tmp_path, text)
    assert exposure.values.tolist() == [1200.5, 300]
    assert sorted(each.values.tolist() for each in exposure.coords.values()) == [
        [8.25, 9],
        [47.5] * 2,
    ]


def test_an_unclear_or_faulty_table_is_refused(tmp_path):
    both = "lat,lon,houses,farms\n47.5,8.2,10,1\n47.6,8.3,,2\n"
    with pytest.raises(dx.InputError, match="The file has: houses, farms"):
        read(tmp_path, both)
    with pytest.raises(dx.InputError, match="line 3: a risk needs"):
        read(tmp_path, both, "houses")
    np.testing.assert_array_equal(read(tmp_path, both, "Farms"), [1, 2])
    with pytest.raises(dx.InputError, match="line 5 is the total"):
        read(tmp_path, "x,y,value\n0,0,1\n0,1,2\n1,1,4\n1,2,7\n")
    with pytest.raises(dx.InputError, match="needs the columns lat and lon"):
        read(tmp_path, "town,value\nBern,10\nBasel,12\n")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_table_gives_the_losses_of_the_same_points_in_python(
    command, scheduler, data_dir, tmp_path
):
    heat = dx.open_dataset(data_dir / "oisst_tasman.zarr")["sst"][:3653, :4, :4].compute()
    heat.to_netcdf(tmp_path / "sst.nc")
    lat, lon = heat["lat"].values[[0, 2]] + 0.01, heat["lon"].values[[1, 3]]
    rows = "".join(f"{y},{x},{value}\n" for y, x, value in zip(lat, lon, (100, 30), strict=True))
    (tmp_path / "farms.csv").write_text(f"lat,lon,value (AUD)\n{rows}")
    output = tmp_path / "out.zarr"
    options = "--years", 50, "--damage", "14:0,20:1", "--exposure", tmp_path / "farms.csv"
    code, printed, errors = command(
        "events", tmp_path / "sst.nc", *options, "--output", output, "--scheduler", scheduler
    )
    assert code == 0, errors
    assert "AUD" in printed and "farms.csv" in printed
    farms = xr.DataArray([100.0, 30.0], {"lat": ("farm", lat), "lon": ("farm", lon)}, "farm")
    storms = dx.load(output, group="storms")
    years = storms.year_losses(farms, lambda value: np.interp(value, [14, 20], [0, 1]))
    stored = xr.open_zarr(output, group="losses")["average_annual_loss"].sel(dependence="fitted")
    assert 0 < float(stored) == pytest.approx(float(years["yearly_total"].mean()))
