"""Means over regions."""

import geopandas
import numpy as np
import pytest
import regionmask
import shapely
import xarray as xr
from samples import nothing_computed

import dxtreme as dx


def globe(step=2.0):
    lat = np.arange(-90 + step / 2, 90, step)
    lon = np.arange(step / 2, 360, step)
    values = np.sin(np.radians(lat))[:, None] ** 2 + 0 * lon
    return xr.DataArray(values, {"lat": lat, "lon": lon}, name="field", attrs={"units": "K"})


def test_cells_count_by_their_area():
    mean = dx.area_mean(globe().expand_dims(time=[2000, 2001]))
    np.testing.assert_allclose(mean, 1 / 3, rtol=1e-3)
    assert mean.dims == ("time",) and mean.attrs["units"] == "K" and mean.name == "field"


def test_a_polygon_takes_its_part_of_each_large_cell_across_the_seam():
    field = globe(10.0) * 0
    field.loc[{"lon": 355}] = 1
    assert dx.area_mean(field, shapely.box(-1, 42, 3, 44)) == pytest.approx(0.25, abs=0.01)
    assert dx.area_mean(field, shapely.box(-2, 42, -1.9, 42.1)) == 1


def test_all_forms_of_a_region_agree(tmp_path):
    field = globe(0.5)
    field = field + field["lon"] / 100
    boxes = {"west": shapely.box(-40, 10, -10, 50), "east": shapely.box(20, -30, 60, 10)}
    regions = regionmask.Regions(list(boxes.values()), names=list(boxes), abbrevs=list(boxes))
    table = geopandas.GeoDataFrame({"NAME": list(boxes)}, geometry=list(boxes.values()), crs=4326)
    table.to_crs(3857).to_file(tmp_path / "regions.gpkg")
    masks = regions.mask_3D(field)
    expected = field.weighted(masks * np.cos(np.radians(field["lat"]))).mean(["lat", "lon"])
    on_other_grid = regions.mask_3D(globe(2.0).sortby("lat", ascending=False))
    forms = regions, table, tmp_path / "regions.gpkg", masks, regions.mask(field), on_other_grid
    for form in forms:
        found = dx.area_mean(field, form)
        assert found["region"].values.tolist() == ["west", "east"]
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    masks[0].drop_vars(["region", "names", "abbrevs"]).to_netcdf(tmp_path / "mask.nc")
    np.testing.assert_allclose(dx.area_mean(field, tmp_path / "mask.nc"), expected[0], rtol=1e-5)
    np.testing.assert_allclose(
        dx.area_mean(globe(5.0), masks[0]), dx.area_mean(globe(5.0), boxes["west"]), rtol=1e-3
    )


def stations(values, days, **attrs):
    n = values.shape[1]
    coords = {"time": days, "lat": ("station", 45.0 + np.arange(n)), "lon": ("station", [7.0] * n)}
    return xr.DataArray(values, coords, ("time", "station"), attrs=attrs)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_summit_that_closes_does_not_warm_the_mean(lazy):
    days = xr.date_range("1991", "2010-12-31")
    weather = np.random.default_rng(0).normal(0, 3, len(days)) + np.linspace(0, 4, len(days))
    values = weather[:, None] + np.outer(1 + (days.month == 7), [0, 1, -10, np.nan])
    whole = stations(values, days, units="degC")
    gappy = whole.copy()
    gappy[4000:, 2] = gappy[:2000, 1] = gappy[3000, :2] = np.nan
    with nothing_computed():
        found = dx.area_mean(gappy.chunk(time=1000, station=2) if lazy else gappy)
    expected = whole.mean("station")
    expected[3000] = np.nan
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_wet_gauge_that_closes_neither_dries_the_mean_nor_wets_dry_days():
    days = xr.date_range("2001", "2005-12-31")
    weather = np.random.default_rng(0).normal(0, 5, len(days)).clip(0)
    whole = stations(np.outer(weather, [1, 1.5, 4]), days, units="mm")
    gappy = whole.where((whole["lat"] < 47) | (whole["time"].dt.year < 2003))
    np.testing.assert_allclose(dx.area_mean(gappy), whole.mean("station"), rtol=1e-5)


def test_real_gauges_that_are_thinned_keep_their_mean(data_dir):
    heat = dx.open_dataset(data_dir / "california_daily.nc")["tmax"].sel(time=slice("1990", "2009"))
    heat = heat.load().isel(station=(heat.notnull().mean("time") > 0.95).values)
    is_hot = heat.mean("time") > heat.mean("time").quantile(0.7)
    thinned = heat.where(~is_hot | (heat["time"].dt.year < 2000))
    later = {"time": slice("2000", None)}
    truth = dx.area_mean(heat).sel(later)
    assert abs((thinned.mean("station") - truth).mean()) > 1
    assert abs((dx.area_mean(thinned) - truth).mean()) < 0.15


def test_a_rotated_grid_takes_polygons_in_degrees(data_dir):
    with dx.open_dataset(data_dir / "formats" / "cordex_rotated_pole.nc") as file:
        field = max(file.data_vars.values(), key=np.size).compute()
    middle = {dim: field.sizes[dim] // 2 for dim in field["lat"].dims}
    lon, lat = (float(field[name].isel(middle)) for name in ("lon", "lat"))
    latitude = field["lat"].reset_coords(drop=True).assign_coords(field["lat"].coords)
    box = shapely.box(lon - 0.7, lat - 0.5, lon + 0.7, lat + 0.5)
    assert dx.area_mean(latitude.rename("value"), box) == pytest.approx(lat, abs=0.02)
    assert not set(dx.area_mean(field, box).dims) & set(middle)


def test_regions_that_miss_the_data():
    europe = globe().sel(lat=slice(40, 60), lon=slice(0, 20))
    with pytest.raises(dx.InputError, match="No site of the data lies in the region"):
        dx.area_mean(europe, shapely.box(100, 0, 110, 10))
    with pytest.warns(dx.DxtremeWarning, match="50% of the region") as caught:
        dx.area_mean(europe, shapely.box(10, 45, 30, 50))
    assert caught[0].message.doubt.code == "region_beyond_data"
    with pytest.raises(dx.InputError, match="not in degrees"):
        dx.area_mean(europe, shapely.box(4e5, 5e6, 5e5, 6e6))
    with pytest.raises(dx.InputError, match="mask == 3"):
        dx.area_mean(europe, (10 * europe).round())
    with pytest.raises(dx.InputError, match="not this dict"):
        dx.area_mean(europe, {"lat": 50})


def test_a_box_that_may_be_meant_across_the_date_line_raises_a_doubt():
    field = globe()
    with pytest.warns(dx.DxtremeWarning) as caught:
        dx.area_mean(field, shapely.box(170, 0, -170, 10))
    assert caught[0].message.doubt.code == "date_line"
    band = dx.area_mean(field, shapely.box(-180, 0, 180, 10))
    assert dx.area_mean(field, shapely.box(170, 0, 190, 10)) == pytest.approx(float(band), rel=1e-3)
