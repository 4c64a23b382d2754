import itertools
import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import MODELS, daily_rain, frechet_field, grid, model_name, stations, tiles_of
from scipy import stats

import dxtreme as dx

tied = pytest.mark.filterwarnings("ignore:.*there are tied values")


def rounded(n, sites=4, gaps=0.1):
    z = dx.simulate(dx.BrownResnick(range=3, smooth=1), stations(sites), n, seed=0)
    return (2 * np.log(z)).round().where(np.random.default_rng(0).uniform(size=z.shape) > gaps)


def jackknife(estimate, x):
    without = np.array([estimate(np.delete(x, t, axis=0)) for t in range(len(x))])
    return without.mean(), without.std() * (len(x) - 1) ** 0.5


def complete(data, pair):
    return data.sel(station=[pair.station_1.item(), pair.station_2.item()]).dropna("time").values


def concurrent(x):
    return (x == x.max(axis=0)).all(axis=1).any()


def extremal(x):
    sets = (
        list(s)
        for r in range(1, x.shape[1] + 1)
        for s in itertools.combinations(range(x.shape[1]), r)
    )
    return sum(
        (-1) ** len(s) * np.log((x[:, s] <= x[:, None, s]).all(axis=2).mean(axis=1)).mean()
        for s in sets
    )


def test_ushcn_matches_the_reference(data_dir, reference):
    heat = dx.read_stations(data_dir / "ushcn_summer_maxima.csv", data_dir / "ushcn_stations.csv")
    for known in reference["ushcn_summer_kendall"]:
        for ties in "ab":
            around = dx.concurrence_probability(
                heat, origin={"station": known["stations"][0]}, ties=ties
            )
            found = around.sel(station=known["stations"][1])
            assert found.n == known["n"] and found.p == pytest.approx(
                known[f"tau_{ties}"], abs=1e-8
            )


@pytest.mark.parametrize("n", [30, 130, 270])
def test_kendall_equals_scipy_with_ties_and_gaps(n):
    data = rounded(n, 3)
    with tiles_of(40):
        table = dx.concurrence_probability(data.chunk(station=2))
    for k in range(3):
        row = table.isel(pair=k)
        x = complete(data, row)
        assert row.n == len(x) and row.p == pytest.approx(stats.kendalltau(*x.T).statistic)
        assert row.stderr == pytest.approx(
            jackknife(lambda v: stats.kendalltau(*v.T).statistic, x)[1]
        )


@tied
def test_the_permutation_estimator_is_the_mean_over_all_subsets():
    def by_subsets(x, m=4):
        return np.mean([concurrent(np.array(rows)) for rows in itertools.combinations(x, m)])

    data = rounded(13, 3, gaps=0)
    data[5] = data[2]
    for method in ("permutation", "unbiased", "block"):
        row = dx.concurrence_probability(data, method=method, block_size=4).isel(pair=1)
        x = complete(data, row)
        blocks = np.mean([concurrent(x[k : k + 4]) for k in (0, 4, 8)])
        expected = {
            "permutation": by_subsets(x),
            "unbiased": (4 * by_subsets(x) - 1) / 3,
            "block": blocks,
        }
        assert row.p == pytest.approx(expected[method])
        if method == "permutation":
            assert row.stderr == pytest.approx(jackknife(by_subsets, x)[1])
    assert dx.joint_concurrence(data, method="permutation", block_size=4) == pytest.approx(
        by_subsets(data.values)
    )


@tied
def test_the_extremal_estimator_and_its_jackknife():
    data = rounded(30)
    x = data.dropna("time").values
    assert dx.joint_concurrence(data, jackknife=False) == pytest.approx(extremal(x))
    corrected = len(x) * extremal(x) - (len(x) - 1) * jackknife(extremal, x)[0]
    assert dx.joint_concurrence(-data, minima=True) == pytest.approx(corrected)


def test_brown_resnick_matches_the_reference(reference):
    for known in reference["brown_resnick_concurrence"]:
        found = dx.BrownResnick(range=1, smooth=1).concurrence(known["semivariogram"])
        assert found == pytest.approx(known["p"], abs=3e-7)


@pytest.mark.parametrize("model", MODELS, ids=model_name)
def test_model_values_equal_the_frequency_in_simulated_scenarios(model):
    n, sites = 20_000, stations(3)
    z = dx.simulate(model, sites, n, seed=0, events=True)
    east, north, up = (float(sites[k][1] - sites[k][0]) for k in ("x", "y", "elevation"))
    p = model.concurrence(np.hypot(east, north), np.arctan2(north, east), height_difference=up)
    assert (z.event[:, 0] == z.event[:, 1]).mean() == pytest.approx(p, abs=2 / n**0.5)
    assert stats.kendalltau(*z.values[:, :2].T).statistic == pytest.approx(p, abs=2.5 / n**0.5)
    three = dx.model_concurrence(model, sites, n=n, seed=1)
    frequency = (z.event == z.event[:, 0]).all("station").mean()
    assert abs(three.p - frequency) < 4 * np.hypot(three.stderr, 0.5 / n**0.5)
    assert dx.joint_concurrence(z[:2000]) == pytest.approx(float(frequency), abs=0.05)
    distance = np.geomspace(1e-3, 30, 20)
    gap, p = 2 - model.extremal_coefficient(distance), model.concurrence(distance)
    assert ((gap / 2 - 1e-9 <= p) & (p <= gap + 1e-9)).all() and model.concurrence(
        0
    ) == pytest.approx(1)


def test_a_fit_gives_concurrence_at_its_covariates():
    fit = dx.fit_maxstable(frechet_field(), dx.BrownResnick(range="1 + year"), margins="frechet")
    expected = fit.model_at(year=1990).concurrence(2)
    assert fit.concurrence(2, year=1990) == pytest.approx(expected)
    assert fit.concurrence_map({"x": 1, "y": 1}, year=1990).sel(x=3, y=1) == pytest.approx(expected)


def test_closed_forms_equal_simulated_frequencies():
    rng, n = np.random.default_rng(0), 100_000
    weights, z = rng.uniform(size=(3, 4)) ** 2, 1 / rng.exponential(size=(n, 1, 4))
    winner = (weights * z).argmax(axis=2)
    shares = [(winner == k).all(axis=1).mean() for k in range(4)]
    np.testing.assert_allclose(dx.max_linear_concurrence(weights), shares, atol=0.005)
    assert dx.logistic_concurrence(0.3, 4) == pytest.approx(math.gamma(3.7) / 6 / math.gamma(0.7))
    # Each of these is a max-linear model with one component for every set.
    centres = np.stack(np.meshgrid(*[np.linspace(-2, 3, 601)] * 2), axis=-1).reshape(-1, 1, 2)
    covers = np.linalg.norm(centres - [[0, 0], [0.8, 0]], axis=2) < 1.5
    assert dx.ball_concurrence(0.8, 1.5) == pytest.approx(dx.chentsov_concurrence(covers), abs=1e-3)
    steps = np.tril(np.ones((3, 3))) * [0.2, 0.3, 0.3]
    assert dx.extremal_process_concurrence([0.2, 0.5, 0.8]) == pytest.approx(
        dx.max_linear_concurrence(steps).sum()
    )
    assert dx.ball_concurrence([0, 3], 1).tolist() == [1, 0]


def test_hitting_scenarios_of_daily_data():
    data = daily_rain(grid(2, 2), 8)
    data[400:500, 0, 0] = np.nan
    event = dx.hitting_scenario(data.chunk(time=300), months=(12, 1, 2, 3)).compute()
    maxima = dx.block_maxima(data, months=(12, 1, 2, 3))
    assert ((event == -1) == maxima.isnull()).all() and (event == -1).sum() == 1
    np.testing.assert_array_equal(
        np.where(event < 0, np.nan, np.take_along_axis(data.values, event.values, 0)), maxima
    )


def test_cell_areas_sum_true_cell_areas_in_any_tiling():
    sites = xr.Dataset(coords={"lat": 60.0 + np.arange(5), "lon": 178.0 + np.arange(6)})
    data = dx.simulate(dx.BrownResnick(range=60, smooth=1), sites, 25, seed=0)
    data[:, 0, 0] = np.nan
    with tiles_of(1500):
        area = dx.concurrence_area(data.chunk(lon=4), max_distance=250)
    cell = 6371**2 * np.radians(1) * 2 * np.sin(np.radians(0.5)) * np.cos(np.radians(data.lat))
    for origin in ({"lat": 62, "lon": 180}, {"lat": 60, "lon": 183}):
        p = dx.concurrence_probability(data, origin=origin, max_distance=250).p
        assert area.sel(origin) == pytest.approx(float((p * cell).sum())) and p.isnull().sum() > 1
    assert area.units == "km2" and area.isnull().sum() == 1


@pytest.mark.parametrize("interpolation", ["nearest", "spline"])
def test_station_areas_approach_the_models_integral(interpolation):
    model, sites, steps = (
        dx.BrownResnick(range=2, smooth=1),
        stations(150),
        np.linspace(0.025, 3.975, 80),
    )
    domain = xr.DataArray(np.ones((80, 80), bool), {"y": steps, "x": steps}, ("y", "x"))
    data = dx.simulate(model, sites, 250, seed=0)
    area = dx.concurrence_area(data, domain=domain, interpolation=interpolation)
    truth = [
        16 * model.concurrence(np.hypot(domain.x[::4] - x, domain.y[::4] - y).values.ravel()).mean()
        for x, y in zip(sites.x.values[:9], sites.y.values[:9], strict=True)
    ]
    assert area.domain_area == pytest.approx(16) and area[:9].mean() == pytest.approx(
        np.mean(truth), rel=0.1
    )
    assert 13 < dx.concurrence_area(data).domain_area < 16


def test_contrasts_find_a_change_and_no_other():
    warm = np.arange(150) % 3 == 0
    data = dx.simulate(
        dx.BrownResnick(smooth=1), grid(5, 5), 150, seed=0, params={"range": 1 + 7 * warm}
    )
    enso = pd.Series(np.arange(150) % 3, name="enso")
    strata = {"neutral": "enso == 1", "warm": "enso == 0", "cold": "enso == 2"}
    table = dx.concurrence_contrast(data, strata, covariates=enso, n=100, confidence=0.99)
    expected = dx.concurrence_area(data[::3]) - dx.concurrence_area(data[1::3])
    np.testing.assert_allclose(table.anomaly.sel(stratum="warm"), expected)
    assert (table.lower.sel(stratum="warm") > 0).all()
    assert table.mean_limits.sel(stratum="cold").prod() < 0
    near = dx.concurrence_contrast(data, strata, covariates=enso, n=20, origin={"x": 2, "y": 2})
    assert (near.anomaly.sel(x=2, y=2) == 0).all() and near.anomaly.sel(stratum="warm").mean() > 0.2


@tied
def test_short_and_constant_sites_are_nan_with_their_count():
    data = rounded(30, gaps=0)
    data[5:, 1], data[:, 2] = np.nan, 7
    for method in ("kendall", "unbiased", "extremal"):
        around = dx.concurrence_probability(data, origin={"station": "000"}, method=method)
        assert around.p.isnull().values.tolist() == [False, True, True, False]
        assert around.n.values.tolist() == [30, 5, 30, 30]
    assert dx.concurrence_probability(data).p.count() == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: dx.concurrence_probability(d, origin={"x": 90, "y": 1}),
            "outside.*'x': 6.0, 'y': 1.0",
        ),
        (
            lambda d: dx.concurrence_probability(d.where(d.x > 0), origin={"x": 0, "y": 1}),
            "no usable.*'x': 1.0",
        ),
        (lambda d: dx.concurrence_probability(d, origin={"station": "a"}), "no 'station'"),
        (lambda d: dx.joint_concurrence(d), "2 to 14 sites"),
        (lambda d: dx.concurrence_probability(d, block_size=5), "no blocks"),
        (
            lambda d: dx.concurrence_contrast(d, {"a": "year < 1965", "b": "year > 1965"}),
            "5 blocks",
        ),
        (lambda d: dx.hitting_scenario(d), "raw series"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dx.InputError, match=message):
        call(frechet_field())


@pytest.mark.slow
def test_a_study_equals_the_calls(command, scheduler, tmp_path):
    data = np.log(frechet_field()).rename("heat")
    data.to_zarr(tmp_path / "heat.zarr", zarr_format=2)
    (tmp_path / "s.toml").write_text(
        """
        data.path = "heat.zarr"
        output.path = "out.zarr"
        [concurrence]
        origins = { middle = { x = 3, y = 3 } }
        strata = { early = "year < 1980", late = "year >= 1980" }
        n = 5
        """
    )
    assert command("run", tmp_path / "s.toml", "--scheduler", scheduler)[0] == 0
    tree, strata = (
        xr.open_datatree(tmp_path / "out.zarr", engine="zarr"),
        {"a": "year < 1980", "b": "year >= 1980"},
    )
    np.testing.assert_allclose(tree["concurrence_area/area"], dx.concurrence_area(data))
    np.testing.assert_allclose(
        tree["concurrence/p"][0], dx.concurrence_probability(data, origin={"x": 3, "y": 3}).p
    )
    np.testing.assert_allclose(
        tree["concurrence_contrast/upper"], dx.concurrence_contrast(data, strata, n=5).upper
    )
