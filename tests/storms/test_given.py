"""Simulation given values, against closed forms and against selecting from free simulations."""

import numpy as np
import oracles
import pytest
import xarray as xr
from known_fits import known_fit
from samples import grid
from scipy import stats

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
MODELS = {
    "brown": dx.BrownResnick(range=2, smooth=1.2),
    "t": dx.ExtremalT(dof=3, range=5, smooth=1),
}
SITES = xr.Dataset(coords={"x": ("site", [0, 1, 2.5, 1.4, 0.2]), "y": ("site", [0, 0.3, 0, 1, 2])})


def log_z(fit, values):
    return -np.log(-np.log1p(-1 / fit.margins.return_period(values)))


def with_log_z(fit, known):
    periods = xr.DataArray(np.full(5, 2.0), dims="site")
    periods[: len(known)] = -1 / np.expm1(-np.exp(-np.array(known)))
    return fit.margins.return_level(periods)[: len(known)]


@pytest.mark.parametrize("side", [8, 55], ids=["dense", "multiscale"])
def test_a_storm_given_at_one_site_has_the_normal_law_of_its_variogram(side):
    fit = known_fit(dx.BrownResnick(range=6, smooth=1), grid(side, side), shape=0)
    maps = fit.storm_given([({"x": 1, "y": 2}, 90.0)], 1500).sel(y=2, x=[1, 2, 7])
    rise = (maps - 90) / fit.margins.params["scale"][0, 0].item()
    np.testing.assert_allclose(rise.sel(x=1), 0, atol=1e-9)
    for x in (2, 7):
        gamma = (x - 1) / 6
        assert stats.kstest(rise.sel(x=x), stats.norm(-gamma, (2 * gamma) ** 0.5).cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_storm_given_at_two_sites_is_like_the_storms_that_come_near_those_values(name):
    fit = known_fit(MODELS[name], SITES, shape=0)
    every = xr.DataArray(
        fit.storms(400_000, period=1.01).to_matrix().toarray(), dims=("storm", "site")
    )
    location, scale = (fit.margins.params[k][0].item() for k in ("location", "scale"))
    near = every[(every[:, 0] > location + scale) & (abs(every[:, 1] - every[:, 0] + 4) < 0.5)]
    given = xr.DataArray([location + 30, location + 26], SITES.isel(site=[0, 1]).coords)
    ours = fit.storm_given(given, 3000)
    for site in (2, 3):  # Storms have no values far under their threshold, so both are cut off.
        drops = ((x[:, site] - x[:, 0]).fillna(-99).clip(-18).values for x in (ours, near))
        assert stats.ks_2samp(*drops).pvalue > 0.01


@pytest.mark.parametrize("name", MODELS)
def test_maxima_given_at_one_site_follow_the_conditional_law_of_a_pair(name):
    fit = known_fit(MODELS[name], SITES)
    drawn = log_z(fit, fit.simulate_given(with_log_z(fit, [1.0]), 3000))[:, 1].values
    logpdf = oracles.pair_law(type(MODELS[name]).__name__, vars(MODELS[name]), 1.0, 0.3)[0]
    nodes = np.linspace(-4, 12, 4000)
    cdf = np.cumsum(np.exp(logpdf(np.full(4000, np.e), np.exp(nodes)) + nodes))
    assert stats.kstest(drawn, lambda x: np.interp(x, nodes, cdf / cdf[-1])).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_maxima_given_at_three_sites_are_like_free_fields_that_come_near_them(name):
    fit, known = known_fit(MODELS[name], SITES), [1.0, 0.3, 0.6]
    free = np.log(dx.simulate(MODELS[name], SITES, 2_000_000, seed=0).values)
    near = free[(abs(free[:, :3] - known) < 0.12).all(axis=1)]
    ours = (
        log_z(fit, fit.simulate_given(with_log_z(fit, known), 2000)).transpose("draw", ...).values
    )
    np.testing.assert_allclose(ours[:, :3], np.broadcast_to(known, (2000, 3)), atol=1e-6)
    assert len(near) > 800
    for site in (3, 4):
        assert stats.ks_2samp(ours[:, site], near[:, site]).pvalue > 0.01


@pytest.mark.slow
def test_a_year_of_swiss_gauges_narrows_the_others(data_dir):
    rain = dx.read_stations(data_dir / "swiss_rain_maxima.csv", data_dir / "swiss_stations.csv")
    fit, year = dx.fit_maxstable(rain, dx.BrownResnick()), rain.isel(time=20)
    drawn = fit.simulate_given(year[::3], 100)
    np.testing.assert_allclose(drawn[:, ::3], np.tile(year[::3], (100, 1)), rtol=1e-6)
    lower, upper = drawn[:, 1::3].quantile([0.05, 0.95], "draw")
    assert ((lower < year[1::3]) & (year[1::3] < upper)).mean() > 0.75
    assert (upper - lower).mean() < 0.7 * (rain.quantile(0.95) - rain.quantile(0.05))


@pytest.mark.parametrize(
    ("model", "values", "words"),
    [
        (MODELS["brown"], {"x": 0}, "pairs"),
        (MODELS["brown"], [], "1 to 1000"),
        (MODELS["brown"], [({"x": 0, "y": 0}, 1e9)], "impossible"),
        (MODELS["brown"], [({"x": 0, "y": 0}, 40)] * 2, "different sites"),
        (dx.Smith(range=2), xr.DataArray(np.full(5, 40.0), SITES.coords), "fix those"),
    ],
)
def test_bad_values_are_named(model, values, words):
    with pytest.raises(dx.InputError, match=words):
        known_fit(model, SITES, shape=-0.2).storm_given(values, 2)
