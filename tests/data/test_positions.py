"""Sites that are xvec's points or HEALPix cells. All data is simulated."""

import cdshealpix.nested
import cdshealpix.ring
import healpix_geo
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
import xdggs
import xvec  # noqa: F401  (registers the accessor)
from distributed import Client

import dxtreme as dx
from dxtreme.data.entry import normalised
from dxtreme.data.space.areas import cell_areas
from dxtreme.data.space.sites import Sites
from dxtreme.export.files import export_group

LEVEL = 4
CELLS = np.arange(1100, 1130)
LON, LAT = healpix_geo.nested.healpix_to_lonlat(CELLS.astype("u8"), LEVEL)
LON = np.asarray(LON)
LAT = np.asarray(LAT)


@pytest.fixture(scope="module")
def plain():
    """Maxima at the centres of the cells, with plain latitudes and longitudes."""
    sites = xr.Dataset(coords={"lon": ("cell", LON), "lat": ("cell", LAT)})
    frechet = dx.simulate(dx.BrownResnick(range=900, smooth=1), sites, 60, seed=0)
    maxima = (30 + 4 * np.log(frechet)).assign_coords(time=range(1961, 2021))
    return maxima.rename("rain").transpose("time", "cell")


def bare(plain):
    return plain.drop_vars(["lon", "lat"])


def as_points(plain, crs=4326):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(LON, LAT)
    cube = bare(plain).assign_coords(cell=shapely.points(x, y))
    return cube.xvec.set_geom_indexes("cell", crs=crs)


def as_xdggs(plain, scheme="nested"):
    numbers = CELLS if scheme == "nested" else cdshealpix.to_ring(CELLS, LEVEL)
    grid = {"grid_name": "healpix", "level": LEVEL, "indexing_scheme": scheme}
    return xdggs.decode(bare(plain).assign_coords(cell_ids=("cell", numbers, grid)).to_dataset())


def as_easygems(plain):
    grid = {"grid_mapping_name": "healpix", "healpix_nside": 2**LEVEL, "healpix_order": "nest"}
    data = bare(plain).assign_attrs(grid_mapping="crs").to_dataset()
    return data.assign_coords(cell=CELLS, crs=("crs", [np.nan], grid))


ARRAYS = {
    "points": as_points,
    "projected points": lambda plain: as_points(plain, 4087),
    "xdggs nested": lambda plain: as_xdggs(plain)["rain"],
    "xdggs ring": lambda plain: as_xdggs(plain, "ring")["rain"],
    "CF": lambda plain: as_xdggs(plain, "ring").dggs.encode("cf")["rain"],
    "easy.gems": lambda plain: as_easygems(plain).squeeze("crs")["rain"],
}
FILES = {
    "points": lambda plain: as_points(plain).to_dataset().xvec.encode_cf(),
    "projected points": lambda plain: as_points(plain, 4087).to_dataset().xvec.encode_cf(),
    "xdggs": lambda plain: as_xdggs(plain).dggs.encode("xdggs"),
    "CF": lambda plain: as_xdggs(plain, "ring").dggs.encode("cf"),
    "Zarr's convention": lambda plain: as_xdggs(plain, "ring").dggs.encode("zarr"),
    "easy.gems": as_easygems,
}


def assert_placed(data):
    np.testing.assert_allclose((data["lon"] - LON + 180) % 360, 180, atol=1e-9)
    np.testing.assert_allclose(data["lat"], LAT, atol=1e-9)


def analysed(maxima):
    margins = dx.fit_gev(maxima, smoothing=600)
    return dx.fit_maxstable(maxima, dx.BrownResnick(), margins=margins)


@pytest.fixture(scope="module")
def expected(plain):
    return analysed(plain)


@pytest.mark.parametrize("form", ARRAYS)
def test_from_a_lazy_fit_to_its_export_and_map(plain, expected, scheduler, tmp_path, form):
    maxima = ARRAYS[form](plain)
    with Client(scheduler):
        analysed(maxima.chunk(cell=10)).save(tmp_path / "fit.zarr")
    fit = dx.load(tmp_path / "fit.zarr", data=maxima)
    levels = fit.margins.return_level(50)
    assert_placed(levels)
    np.testing.assert_allclose(levels, expected.margins.return_level(50), rtol=1e-5)
    xr.testing.assert_allclose(fit.params.reset_coords(drop=True), expected.params, rtol=1e-4)

    for name in ("margins.csv", "margins.nc"):
        export_group(tmp_path / "fit.zarr", tmp_path / name, "margins")
    assert_placed(pd.read_csv(tmp_path / "margins.csv"))
    assert_placed(xr.load_dataset(tmp_path / "margins.nc"))

    for values in (levels, maxima.mean("time")):
        drawn = dx.plot.site_map(values).collections[0].get_offsets()
        assert_placed({"lon": drawn[:, 0].data, "lat": drawn[:, 1].data})


@pytest.mark.parametrize("form", ARRAYS)
def test_a_fit_takes_the_users_own_arrays(plain, form):
    maxima = ARRAYS[form](plain)
    fit = dx.fit_gev(maxima)
    same = dx.fit_gev(plain)
    np.testing.assert_allclose(fit.to_frechet(maxima), same.to_frechet(plain))
    largest = maxima.max("time")
    np.testing.assert_allclose(fit.return_period(largest), same.return_period(plain.max("time")))
    assert (fit.return_level(10) - largest).notnull().sum() == len(CELLS)
    weighted = dx.fit_maxstable(maxima, dx.BrownResnick(), weights=xr.ones_like(largest))
    assert weighted.params["range"] > 0
    assert_placed(dx.simulate(dx.BrownResnick(range=900, smooth=1), largest, 2, seed=0))


@pytest.mark.parametrize("form", FILES)
def test_files_are_placed_when_they_are_opened(plain, tmp_path, form):
    FILES[form](plain).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    paths = [tmp_path / "a.zarr"]
    if form != "Zarr's convention":
        FILES[form](plain).to_netcdf(tmp_path / "a.nc")
        paths.append(tmp_path / "a.nc")
    for path in paths:
        rain = dx.open_dataset(path, variable="rain")["rain"]
        assert rain.chunks
        np.testing.assert_allclose(Sites.of(rain).points, Sites.of(plain).points, atol=1e-5)


@pytest.mark.parametrize("scheme", ["nested", "ring"])
@pytest.mark.parametrize("level", [0, 1, 2, 5, 12, 24])
def test_centres_agree_with_cdshealpix(scheme, level):
    total = 12 * 4**level
    in_cap = 2 * 2**level * (2**level - 1)
    edges = np.clip(
        [0, in_cap - 1, in_cap, total - in_cap - 1, total - in_cap, total], 0, total - 1
    )
    numbers = np.unique([*edges, *np.random.default_rng(0).integers(0, total, 5000)])
    grid = {"grid_name": "healpix", "level": level, "indexing_scheme": scheme}
    found = normalised(xr.DataArray(numbers * 0.0, {"cell_ids": ("cell", numbers, grid)}, "cell"))
    nested = numbers if scheme == "nested" else cdshealpix.from_ring(numbers, level)
    lon, lat = cdshealpix.nested.healpix_to_lonlat(nested, level)
    np.testing.assert_allclose(found["lon"], lon.deg, atol=1e-9)
    np.testing.assert_allclose(found["lat"], lat.deg, atol=1e-9)


def test_a_globe_needs_no_numbers_and_its_cells_have_equal_areas():
    grid = {"grid_mapping_name": "healpix", "healpix_nside": 3, "healpix_order": "ring"}
    globe = xr.DataArray(np.zeros(108), {"crs": ((), 0, grid)}, "cell")
    lon, lat = cdshealpix.ring.healpix_to_lonlat(np.arange(108), 3)
    np.testing.assert_allclose(normalised(globe)["lon"], lon.deg)
    np.testing.assert_allclose(normalised(globe)["lat"], lat.deg, atol=1e-12)
    np.testing.assert_allclose(cell_areas(globe, Sites.of(globe)), 4 * np.pi * 6371**2 / 108)
    for unplaced in (
        globe[10:50],
        normalised(globe).drop_vars(["lon", "lat"]).coarsen(cell=4).mean(),
    ):
        with pytest.raises(dx.InputError, match="HEALPix cells need"):
            Sites.of(unplaced)


def test_the_order_of_cells_is_never_guessed():
    grid = {"grid_mapping_name": "healpix", "refinement_level": 0}
    with pytest.raises(dx.InputError, match="'nested' or 'ring'"):
        Sites.of(xr.DataArray(np.zeros(12), {"crs": ((), 0, grid)}, "cell"))


def test_cells_on_an_ellipsoid_lie_where_xdggs_has_them():
    grid = {"grid_name": "healpix", "level": 2, "indexing_scheme": "nested", "ellipsoid": "WGS84"}
    cells = xdggs.decode(
        xr.Dataset({"v": ("cell", np.zeros(192))}, {"cell_ids": ("cell", range(192), grid)})
    )
    np.testing.assert_allclose(
        normalised(cells["v"])["lat"], cells.dggs.cell_centers()["latitude"], atol=1e-7
    )


def test_points_without_a_coordinate_system_lie_on_a_plane(plain):
    cube = bare(plain).assign_coords(cell=shapely.points(LON, LAT)).xvec.set_geom_indexes("cell")
    assert Sites.of(cube).metric == "planar"


def test_polygons_are_labels_and_no_positions(plain, tmp_path):
    squares = shapely.box(CELLS, 0, CELLS + 1, 1)
    cube = bare(plain).assign_coords(cell=squares).xvec.set_geom_indexes("cell", crs=3857)
    dx.fit_gev(cube).save(tmp_path / "fit.zarr")
    assert list(dx.load(tmp_path / "fit.zarr").params["cell"].values) == list(squares)
    with pytest.raises(dx.InputError, match="all are points"):
        dx.fit_maxstable(cube, dx.BrownResnick())
