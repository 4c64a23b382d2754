"""Moving a fit from its gauges to other places."""

import numpy as np
import pytest
import ungauged as study
import xarray as xr
from samples import daily_rain, grid, gumbel_field
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import dxtreme as dx
from dxtreme.margins.interpolation.kriging import Field, Kriging, Neighbourhoods, SharedError

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")

RAIN, PLACES, RIGHT = study.network(0, n_gauges=60)
HILLS = xr.Dataset(coords={"y": np.linspace(5, 95, 7), "x": np.linspace(5, 95, 9)})
HILLS["elevation"] = 800 + 3 * (HILLS.y - HILLS.x)


@pytest.fixture(scope="module")
def moved():
    return dx.fit_gev(RAIN).at_sites(HILLS, using="elevation")


def doubts(fit, code):
    return [doubt for doubt in fit.doubts if doubt.code == code]


def test_kriging_solves_the_textbook_system():
    rng = np.random.default_rng(0)
    points, place = rng.uniform(0, 10, (12, 2)), np.array([[4.0, 6.0]])
    values, error = rng.normal(size=12), rng.uniform(0.1, 0.4, 12)
    field, shared = Field(0.7, 3.0, 0.1, False), SharedError(0.1, 0.5, 2.0)
    ones = np.ones((12, 1))
    kriging = Kriging(values, error, shared, ones, field, np.zeros(1), np.eye(1), np.ones(12))
    found = kriging.predict(Neighbourhoods.of(KDTree(points), place), ones[:1])

    distance = cdist(points, points)
    correlation = np.where(distance > 0, 0.1 + 0.5 * np.exp(-distance / 2), 1)
    between = 0.7 * np.exp(-distance / 3) + 0.1 * np.eye(12) + correlation * np.outer(error, error)
    to_place = 0.7 * np.exp(-cdist(points, place)[:, 0] / 3)
    system = np.block([[between, ones], [ones.T, 0]])
    weight = np.linalg.solve(system, np.r_[to_place, 1])[:-1]
    variance = 0.8 - 2 * weight @ to_place + weight @ between @ weight
    np.testing.assert_allclose(np.ravel(found), [weight @ values, variance], rtol=1e-6)


@pytest.mark.slow
def test_limits_cover_at_places_without_a_gauge():
    covered, _, error = np.mean([study.at_places(seed, storms=1) for seed in range(6)], axis=0)
    assert 0.85 < covered < 0.95 and error < 0.1


@pytest.mark.slow
def test_real_gauges_that_are_left_out_are_met(data_dir):
    heat = dx.read_stations(data_dir / "ushcn_summer_maxima.csv", data_dir / "ushcn_stations.csv")
    with_height, without = np.nanmean(study.left_out_errors(heat) ** 2, axis=1) ** 0.5
    assert with_height < 2.2 < without


def test_the_result_is_a_fit_that_is_saved_and_read(moved, tmp_path):
    level = moved.return_level(50)
    assert type(moved) is dx.GevFit and level.dims == ("y", "x") and level.units == "mm"
    np.testing.assert_allclose(moved.return_period(level), 50)
    moved.save(tmp_path / "grid.zarr")
    loaded = dx.load(tmp_path / "grid.zarr")
    xr.testing.assert_identical(loaded.return_level_interval(50), moved.return_level_interval(50))
    assert "kriged from 60 sites" in repr(loaded) and loaded.doubts == moved.doubts


@pytest.mark.parametrize(
    "ask", [dx.bootstrap, lambda f: f.clic, lambda f: f.loglik, lambda f: f.at_sites(HILLS)]
)
def test_what_needs_a_record_is_refused(moved, ask):
    with pytest.raises(dx.InputError, match="moved to places that have none"):
        ask(moved)


def test_order_units_and_chunks_change_nothing(moved, monkeypatch):
    monkeypatch.setattr("dxtreme.margins.interpolation.moving._PLACES_IN_TASK", 16)
    inches = (RAIN[:, ::-1] / 25.4).assign_attrs(units="in").chunk(site=25)
    other = dx.fit_gev(inches).at_sites(HILLS.chunk(), using="elevation")
    assert other.status.chunks == ((4, 3), (4, 4, 1))
    limits = 25.4 * other.return_level_interval(50)
    np.testing.assert_allclose(limits, moved.return_level_interval(50), rtol=5e-3)


def test_far_and_high_places_are_marked_and_rain_stays_positive():
    x, elevation = [50, 900, 50, 50, 50], [800, 800, 4000, -30000, np.nan]
    coords = {"x": x, "y": [50] * 5, "elevation": elevation}
    places = xr.Dataset(coords={name: ("place", values) for name, values in coords.items()})
    with pytest.warns(dx.DxtremeWarning, match="At 3 of 4 sites the fit is extrapolated"):
        fit = dx.fit_gev(RAIN).at_sites(places, using=["elevation"])
    (doubt,) = doubts(fit, "beyond_sites")
    assert doubt.sites.values.tolist() == [False, True, True, True, False]
    limits = fit.return_level_interval(50)
    assert (fit.return_level(50)[:4] > 0).all() and (limits[:4] >= 0).all()
    assert limits[4].isnull().all() and fit.status.values.tolist() == [0, 0, 0, 0, 1]
    width = np.log(limits[:2, 1] / limits[:2, 0])
    assert width[1] > width[0]


def test_a_surface_gives_no_negative_rain():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 20)
    coords = {"time": range(1990, 2020), "x": ("site", x), "y": ("site", x[::-1])}
    rain = xr.DataArray(rng.gumbel(60 - 4 * x, 3, (30, 20)), coords, ("time", "site"))
    surface = dx.fit_gev(rain.assign_attrs(units="mm"), location="1 + x", pooled=True)
    far = surface.at_sites(xr.Dataset(coords={"x": [5.0, 12.0, 40.0]}))
    assert doubts(far, "beyond_sites")[0].sites.values.tolist() == [False, True, True]
    with pytest.warns(dx.DxtremeWarning, match="falls under 0") as heard:
        assert far.return_level(100).isnull().values.tolist() == [False, False, True]
    assert heard[0].message.doubt.code == "negative_surface"


FIELD = gumbel_field(ny=4, nx=4, n=48)
MONTHS = FIELD.assign_coords(time=xr.date_range("1981", periods=48, freq="QS-DEC"))
KINDS = {
    "a trend": (lambda: dx.fit_gev(FIELD, location="1 + year"), {"year": 2000}),
    "scaling": (lambda: dx.fit_gev(FIELD, scaling="year"), {"year": 2000}),
    "L-moments": (lambda: dx.fit_gev(FIELD, method="lmoments"), {}),
    "smoothed": (lambda: dx.fit_gev(FIELD, smoothing=2), {}),
    "a fixed shape": (lambda: dx.fit_gev(FIELD, shape=0), {}),
    "minima": (lambda: dx.fit_gev(100 - FIELD, minima=True), {}),
    "under zero": (lambda: dx.fit_gev(FIELD - 25), {}),
    "zeros": (lambda: dx.fit_gev(FIELD.where(FIELD.time % 4 > 0, 0)), {}),
    "seasons": (lambda: dx.fit_gev(MONTHS, shape=0), {}),
    "layers": (lambda: dx.fit_gev(FIELD + xr.DataArray([0, 50], {"level": [1, 2]})), {}),
    "members": (lambda: dx.fit_gev(FIELD + xr.DataArray([0, 1], dims="m"), members="m"), {}),
    "Pareto": (lambda: dx.fit_gpd(daily_rain(grid(3, 3), years=15), quantile=0.97), {}),
    "a point process": (
        lambda: dx.fit_point_process(daily_rain(grid(3, 3), years=15), quantile=0.97),
        {},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_keeps_its_level_on_an_even_map(kind):
    make, at = KINDS[kind]
    fit = make()
    between = fit.at_sites(xr.Dataset(coords={"y": [0.5, 1.5], "x": [1.5]}))
    # A smoothed map has next to no range, so its gauges' own levels stand in for it.
    own = (dx.fit_gev(FIELD) if kind == "smoothed" else fit).return_level(10, at)
    level = between.return_level(10, at)
    assert ((level > own.min(["y", "x"])) & (level < own.max(["y", "x"]))).all()
    limits = between.return_level_interval(10, at)
    assert ((limits.sel(bound="lower") < level) & (level < limits.sel(bound="upper"))).all()


@pytest.mark.parametrize(
    ("maxima", "sites", "using", "words"),
    [
        (RAIN, HILLS, "slope", "using names 'slope', which the new sites lack"),
        (RAIN.drop_vars("elevation"), HILLS, "elevation", "the fit's sites lack"),
        (RAIN[:, :4], HILLS, None, "at least 5 sites"),
        (RAIN, HILLS.rename(x="lon", y="lat").isel(lat=[0]), None, "same kind of coordinates"),
        (RAIN.drop_vars(["x", "y"]), HILLS, None, "positions of the fit's sites"),
        (RAIN, [(1, 2)], None, "not list"),
    ],
)
def test_bad_input_is_named(maxima, sites, using, words):
    with pytest.raises(dx.InputError, match=words):
        dx.fit_gev(maxima).at_sites(sites, using=using)


def test_storms_fall_on_the_grid_with_its_margins(moved, tmp_path):
    fit = dx.fit_maxstable(RAIN, dx.BrownResnick(), max_distance=30)
    fit.at_sites(moved).save(tmp_path / "fit.zarr")
    on_grid = dx.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(on_grid.params, fit.params)
    storms = on_grid.storms(2000, period=5)
    values = storms.to_matrix().toarray()
    passed = (values > moved.return_level(20).values.ravel()).sum(axis=0) / 2000
    assert passed.mean() == pytest.approx(0.0513, rel=0.15)


@pytest.mark.slow
def test_the_command_maps_exports_and_reports_the_grid(command, moved, tmp_path):
    RAIN.rename("rain").to_netcdf(tmp_path / "gauges.nc")
    height = HILLS.rename(elevation="orog")
    height["orog"].attrs["standard_name"] = "surface_altitude"
    height.to_netcdf(tmp_path / "grid.nc")
    output = tmp_path / "out.zarr"
    usual = "fit", tmp_path / "gauges.nc", "--no-dependence", "--output", output
    code, _, errors = command(*usual, "--onto", tmp_path / "grid.nc")
    assert code == 0, errors
    assert command("export", output, tmp_path / "map.nc")[0] == 0
    with xr.open_dataset(tmp_path / "map.nc") as exported:
        np.testing.assert_allclose(exported["return_level"][1], moved.return_level(100), rtol=1e-4)
        assert exported["extrapolated"].dims == ("y", "x")
    xr.testing.assert_allclose(dx.load(output / "onto").params, moved.params, rtol=1e-4)
    assert command("report", output, "--output", tmp_path / "map.html")[0] == 0

    assert command(*usual)[0] == 0 and not (output / "onto").exists()
    assert xr.open_zarr(output, group="return_levels")["return_level"].dims == ("period", "site")
