"""Borrowing strength from neighbouring sites."""

import dask
import numpy as np
import pytest
import smoothing as study
import xarray as xr
from dask.core import get_deps
from samples import daily_rain, grid, gumbel_field, soi

import dxtreme as dx
from dxtreme.data.space.sites import Sites
from dxtreme.inference.resampling.schemes import multiplicities
from dxtreme.inference.results import estimate_of
from dxtreme.margins.smoothing import neighbours
from dxtreme.margins.smoothing.neighbours import Lattice, Tiling
from dxtreme.margins.spec import Spec

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
RAIN = study.record(0, "rugged", 1, side=14)


@pytest.fixture(scope="module")
def fit():
    return dx.fit_gev(RAIN, smoothing="auto")


def test_lattice_sums_are_near_gaussian_ones():
    rng = np.random.default_rng(0)
    points, values = rng.uniform(0, 30, (2000, 2)), np.ones((2000, 2))
    values[:, 1] = np.sin(points[:, 0] / 5)
    lattice = Lattice.around(points, 2.0)
    found = lattice.gather([lattice.spread(values)])
    right = np.exp(-((points[:, None] - points) ** 2).sum(axis=-1) / 8) @ values
    np.testing.assert_allclose(found[:, 1] / found[:, 0], right[:, 1] / right[:, 0], atol=0.03)


@pytest.mark.parametrize(
    ("landscape", "most"), [("flat", 0.35), ("coast", 0.65), ("nothing smooth", 1)]
)
def test_the_map_is_nearer_the_truth_and_its_limits_cover(landscape, most):
    runs = [study.known_truth(seed, landscape, 1, side=20) for seed in range(3)]
    ours, separate, _, covered, *_ = np.mean(runs, axis=0)
    assert (ours / separate) ** 0.5 < most and covered > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in study.features() if "weak" not in name])
def test_limits_cover_inside_a_feature(name):
    runs = [study.inside_feature(seed, name, 1) for seed in range(4)]
    (_, uniform, _), (_, inside, everywhere) = np.mean(runs, axis=0)
    assert inside > max(0.7, uniform) and everywhere > 0.88


@pytest.mark.slow
def test_a_heavy_tail_under_wide_storms_widens_the_limits():
    runs = [study.inside_feature(seed, "a patch with shape 0.3, among 0", 2) for seed in range(16)]
    _, (_, inside, _) = np.mean(runs, axis=0)
    # The aim is 0.8, and the mean of 16 records has an error of 0.07.
    assert inside > 0.6


def test_limits_on_an_even_map_stay_far_narrower_than_those_of_separate_fits():
    maxima = study.record(0, "flat", 1, side=20)
    limits = (dx.fit_gev(maxima, smoothing=s).return_level_interval(100) for s in ("auto", None))
    smoothed, separate = (each.diff("bound").mean() for each in limits)
    assert smoothed < separate / 2


def test_a_summit_keeps_its_own_record_and_says_so():
    summit = xr.zeros_like(RAIN[0], bool).drop_vars("time")
    summit[6, 7] = True
    maxima = study.record(0, "flat", 1, side=14) * xr.where(summit, 1.6, 1)
    fit, own = dx.fit_gev(maxima, smoothing="auto"), dx.fit_gev(maxima)
    for name in ("location", "scale"):
        assert abs(fit.params[name][6, 7] / own.params[name][6, 7] - 1) < 0.1
        borrowed = fit.borrowed.sel(parameter=name)
        assert borrowed[6, 7] < 0.2 and borrowed.median() > 0.7
    lower, upper = fit.return_level_interval(100)[6, 7]
    assert lower < 1.6 * study.quantile(4.6, 30, 9, 0.1) < upper
    # A replicate keeps it too.
    replicates = dx.bootstrap(fit, 3).replicates["scale"]
    assert (replicates[:, 6, 7] > 1.2 * replicates.median(["y", "x"])).all()
    with pytest.raises(dx.InputError, match="no map of what was borrowed"):
        _ = own.borrowed


def test_very_short_records_are_smoothed_from_their_l_moments():
    usual, asked = (dx.fit_gev(RAIN[:12], smoothing="auto", method=m) for m in ("mle", "lmoments"))
    xr.testing.assert_allclose(usual.params, asked.params)


def test_a_stored_fit_keeps_its_kind_of_smoothing():
    for smoothing in ("auto", "uniform", {"shape": "uniform", "scale": 2.0}):
        spec = estimate_of(dx.fit_gev(RAIN[:, :4, :4], smoothing=smoothing)).spec
        assert Spec.from_settings(spec.to_settings()).method.reaches == smoothing
    released = spec.to_settings() | {"smoothing": "auto"}
    assert Spec.from_settings(released).method.reaches == "uniform"


def test_the_order_of_the_sites_changes_nothing(monkeypatch):
    monkeypatch.setattr("dxtreme.margins.smoothing.smoother._SCORED_SERIES", 1)
    monkeypatch.setattr("dxtreme.margins.smoothing.smoother._FEWEST_SCORED_SITES", 30)
    up, down = (dx.fit_gev(each, smoothing="auto") for each in (RAIN, RAIN[:, ::-1, ::-1]))
    np.testing.assert_allclose(down.return_level(100)[::-1, ::-1], up.return_level(100), rtol=1e-6)


@pytest.mark.slow
def test_the_graph_grows_in_proportion_to_the_tiles():
    def edges(side):
        counted = []

        def count(graph, keys, **options):
            tasks = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
            counted.append(sum(1 + len(each) for each in get_deps(tasks)[0].values()))
            return dask.get(graph, keys, **options)

        with dask.config.set({"scheduler": count, "dxtreme.smoothing-tile": 9}):
            dx.fit_gev(study.record(0, "flat", 1, side=side)[:15], smoothing="auto")
        return sum(counted)

    assert edges(24) < 5.5 * edges(12)


def test_a_tile_of_an_ensemble_has_fewer_sites():
    sites = Sites.of(grid(200, 200))
    plain, ensemble = (Tiling.of(sites, {}, 1, n).chunks for n in (40, 2000))
    assert plain[0] == (100, 100) and 2000 * max(ensemble[0]) * max(ensemble[1]) < 1.1e6


def test_the_swiss_rain_gains_a_tenth_on_held_out_years(data_dir):
    rain = dx.read_stations(data_dir / "swiss_rain_maxima.csv", data_dir / "swiss_stations.csv")
    ours, *separate = study.held_out_losses(rain)
    assert ours < 0.9 * min(separate)


@pytest.mark.slow
def test_chunks_tiles_units_and_axes_change_nothing(fit):
    with dask.config.set({"dxtreme.smoothing-tile": 30}):
        other = dx.fit_gev(
            (273 + RAIN / 10).transpose("x", ...).chunk(x=5, time=9), smoothing="auto"
        )
    assert other.params.chunks
    xr.testing.assert_allclose(other.smoothing, fit.smoothing, rtol=1e-5)
    for view in (lambda f: f.return_level(100), lambda f: f.return_level_interval(100)):
        found = 10 * (view(other).transpose(*view(fit).dims) - 273)
        np.testing.assert_allclose(found, view(fit), rtol=1e-5)


@pytest.mark.slow
def test_a_globe_in_tiles_and_scored_at_a_sample_is_the_globe_in_one_piece(monkeypatch):
    monkeypatch.setattr("dxtreme.margins.smoothing.smoother._SCORED_SERIES", 1)
    monkeypatch.setattr("dxtreme.margins.smoothing.smoother._FEWEST_SCORED_SITES", 40)
    coords = {"time": 1990 + np.arange(30), "lat": np.arange(-87, 90, 6), "lon": 6 * np.arange(60)}
    noise = np.random.default_rng(0).gumbel(size=(30, 30, 60))
    noise = xr.DataArray(noise, coords, ("time", "lat", "lon"))
    rain = (1 + 0.3 * noise) * (30 + 10 * np.cos(np.radians(noise.lat)))
    whole = dx.fit_gev(rain, smoothing="auto")
    with dask.config.set({"dxtreme.smoothing-tile": 100}):
        tiled = dx.fit_gev(rain, smoothing="auto")
    xr.testing.assert_allclose(tiled.smoothing, whole.smoothing, rtol=1e-6)
    xr.testing.assert_allclose(
        tiled.return_level_interval(100), whole.return_level_interval(100), rtol=1e-6
    )


def test_the_date_line_and_masked_cells_are_no_edges():
    lon = np.arange(14.0)
    masked = RAIN.where((RAIN.x > 3) | (RAIN.y > 3)).rename(x="lon", y="lat")
    east, across = (
        dx.fit_gev(masked.assign_coords(lon=values), smoothing=300).return_level(100)
        for values in (lon, (lon + 173 + 180) % 360 - 180)
    )
    np.testing.assert_allclose(across, east, rtol=1e-6)
    assert (east.isnull() == masked[0].isnull()).all()


def test_only_the_named_parameters_are_smoothed():
    plain, fit = dx.fit_gev(RAIN), dx.fit_gev(RAIN, smoothing={"shape": 100})
    assert fit.smoothing["reach"].values.tolist() == [100, 0, 0] and plain.smoothing is None
    assert fit.params["shape"].std() < 0.01 < plain.params["shape"].std()
    assert xr.corr(fit.params["location"], plain.params["location"]) > 0.99
    xr.testing.assert_allclose(dx.fit_gev(RAIN, smoothing=0).params, plain.params)


@pytest.mark.parametrize("formula", [{"location": "1 + year"}, {"scaling": "year"}])
def test_a_common_trend_is_found_far_more_precisely(formula):
    flat, years = study.record(1, "flat", 1, side=14), RAIN.time - 2002
    data = flat + 0.2 * years if "location" in formula else flat * np.exp(0.006 * years)
    errors = []
    for smoothing in ("auto", None):
        levels = dx.fit_gev(data, **formula, smoothing=smoothing).return_level(2, year=[1980, 2024])
        right = 8.8 if "location" in formula else 33.36 * 2 * np.sinh(0.132)
        errors.append(float(((levels.diff("year") - right) ** 2).mean() ** 0.5))
    assert errors[0] < 0.4 * errors[1]


@pytest.mark.parametrize("function", [dx.fit_gpd, dx.fit_point_process])
def test_threshold_fits_are_smoothed_too(function):
    rain = daily_rain(grid(5, 5), years=15)
    # Sites that shared their largest storms would have little to lend each other.
    z = 1 / np.random.default_rng(0).exponential(size=rain.shape)
    rain = rain.copy(data=(30 + 80 * ((z / 365) ** 0.1 - 1)).clip(0))
    right = 30 + 80 * ((-np.log1p(-0.01)) ** -0.1 - 1)
    fits = [function(rain, quantile=0.98, smoothing=s) for s in ("auto", None)]
    ours, separate = (abs(fit.return_level(100) - right).mean() for fit in fits)
    assert ours < 0.7 * separate and np.isfinite(fits[0].return_level_interval(100)).all()


def test_months_members_and_further_dimensions_are_smoothed_apart():
    monthly = gumbel_field(ny=4, nx=4, n=240).assign_coords(
        time=xr.date_range("1981", periods=240, freq="MS")
    )
    seasonal = monthly + 50 * (monthly.time.dt.month == 7)
    layered = xr.concat([seasonal, seasonal + 1000], "height")
    fit = dx.fit_gev(layered, location="1 + soi", covariates=soi(), smoothing=5)
    level = fit.return_level(10, soi=0)
    np.testing.assert_allclose(level.diff("height"), 1000, atol=1e-3)
    assert (abs(level.sel(month=7) - level.sel(month=6) - 50) < 5).all()
    halves = RAIN[:44].coarsen(time=2).construct(time=("time", "member")).drop_vars("time")
    ensemble = dx.fit_gev(halves.assign_coords(time=range(22)), members="member", smoothing=3)
    whole = dx.fit_gev(RAIN[:44], smoothing=3)
    np.testing.assert_allclose(ensemble.return_level(20), whole.return_level(20), rtol=0.05)


def test_a_replicate_is_smoothed_again():
    fit = dx.fit_gev(RAIN, smoothing={"shape": 4})
    shape = dx.bootstrap(fit, 2, seed=3).replicates["shape"][1]
    rows = np.repeat(np.arange(45), multiplicities(np.arange(45), 3, 1).astype(int))
    again = dx.fit_gev(RAIN[rows].assign_coords(time=RAIN.time), smoothing={"shape": 4})
    # Its weights and its correction of bias stay those of the original record.
    assert xr.corr(shape, again.params["shape"]) > 0.9 and shape.std() < 0.06


@pytest.mark.slow
def test_it_serves_as_the_margins_of_a_dependence_fit(tmp_path):
    field = gumbel_field(ny=5, nx=5)
    fit = dx.fit_maxstable(field, dx.BrownResnick(), margins=dx.fit_gev(field, smoothing="auto"))
    boot = dx.bootstrap(fit, 30, store=tmp_path / "boot.zarr")
    lower, upper = boot.intervals(0.95)["range"].values
    assert lower < 2.5 < upper and boot.failed == 0
    loaded = dx.load(tmp_path / "boot.zarr", data=field).fit
    xr.testing.assert_allclose(dx.bootstrap(loaded, 30).replicates, boot.replicates)
    xr.testing.assert_identical(loaded.margins.smoothing, fit.margins.smoothing)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (RAIN, {"smoothing": "yes"}, "'auto', a distance"),
        (RAIN, {"smoothing": -1}, "'auto', a distance"),
        (RAIN, {"smoothing": {"xi": 3}}, "this fit estimates shape, scale, location"),
        (RAIN, {"smoothing": 3, "pooled": True}, "nothing to smooth"),
        (RAIN[:4], {"smoothing": 3, "min_n": 3}, "at least 5"),
        (RAIN[:, 0, 0], {"smoothing": 3}, "two or more"),
        (RAIN.drop_vars(["x", "y"]), {"smoothing": 3}, "positions"),
        (RAIN * np.nan, {"smoothing": 3}, "two or more"),
    ],
)
def test_bad_input_is_named(data, options, words):
    with pytest.raises(dx.InputError, match=words):
        dx.fit_gev(data, **options)


def test_tiles_that_crowd_around_a_pole_still_pass_short_sums_from_one_to_the_next():
    # Otherwise one task would hold the sums of the whole map.
    def wedge(angle):
        radius = np.linspace(0, 100, 30)[:, None]
        points = radius * [np.cos(angle), np.sin(angle)]
        return neighbours.Tile(np.arange(30), points)

    tiles = [wedge(angle) for angle in np.linspace(0, 2 * np.pi, 20, endpoint=False)]
    boxes = np.array([neighbours.box_around(tile) for tile in tiles])
    assert neighbours.Neighbours.of(tiles, boxes).limit > 30
