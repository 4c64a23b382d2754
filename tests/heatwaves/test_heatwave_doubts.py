"""Each doubt of a heat-wave fit is raised on its fault, and its advice cures it."""

import numpy as np
import pytest
import xarray as xr
from samples import codes, only_doubt, raised, simulated_heat

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
TRUTH = dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.5)
FREE = dx.HeatwaveModel(weights="markov")


def fit(data, model=FREE, **options):
    return dx.fit_heatwaves(data, model, method="pairwise", **options)


@pytest.fixture(scope="module")
def heat():
    return simulated_heat(TRUTH, years=60, sites=3)


@pytest.mark.slow
def test_a_sound_record_raises_no_doubt(heat):
    assert fit(heat).doubts == fit(heat.chunk(site=1)).doubts == []


@pytest.mark.slow
def test_a_trend_is_found_at_its_site_and_cured_by_the_formula_in_the_advice(heat):
    warming = xr.where(heat.site == 1, simulated_heat(TRUTH, 60, 3, warming=0.04), heat)
    with pytest.warns(dx.DxtremeWarning, match="At 1 of 3 sites extreme days become more"):
        doubt = only_doubt(fit(warming), "trend")
    assert doubt.sites.values.tolist() == [False, True, False]
    assert fit(warming.chunk(site=1)).doubts == [doubt]
    formula = doubt.advice.split('"')[1]
    assert fit(warming, dx.HeatwaveModel(weights="markov", below=formula)).doubts == []


@pytest.mark.parametrize(("gamma", "way"), [(0.1, "more frequent"), (0.85, "less frequent")])
def test_a_wrong_fixed_decay_departs_from_the_data(heat, gamma, way):
    wrong = dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=gamma)
    assert way in only_doubt(fit(heat, wrong), "dependence_misfit").finding


@pytest.mark.slow
def test_rounded_readings_are_cured_by_noise_or_a_threshold_between_them(heat):
    halves = (2 * heat).round() / 2
    assert "0.5" in only_doubt(fit(halves), "rounded_exceedances").finding
    noise = np.random.default_rng(0).uniform(-0.25, 0.25, heat.shape)
    assert fit(halves + noise).doubts == fit(halves, threshold=30.25).doubts == []
    assert fit(heat.round(1)).doubts == []


def test_a_short_record_is_found_at_its_site(heat):
    short = heat.where((heat.site > 0) | (heat.time.dt.year < 1990))
    assert only_doubt(fit(short), "short_record").sites.values.tolist() == [True, False, False]


def test_too_few_exceedances_are_cured_by_a_lower_quantile(heat):
    assert only_doubt(fit(heat, quantile=0.998), "site_status").sites.all()
    assert "site_status" not in codes(fit(heat, quantile=0.95))


def test_a_record_without_values_says_so(heat):
    assert codes(fit(heat * np.nan)) == ["no_data"]


def test_a_level_under_some_thresholds_is_cured_by_a_lower_quantile(heat):
    uneven = heat + xr.DataArray([0, 0, 2], dims="site")
    high, low = fit(uneven), fit(uneven, quantile=0.8)
    assert raised(high.probability, 2, level=31) == ["level_below_threshold"]
    assert high.probability(2, level=31).isnull().values.tolist() == [False, False, True]
    assert raised(low.probability, 2, level=31) == []


@pytest.mark.slow
def test_short_chains_mix_poorly_until_they_are_thinned(heat):
    def sampled(thin):
        return dx.fit_heatwaves(heat[: 15 * 92, 0], FREE, chains=2, draws=600, thin=thin, seed=0)

    assert only_doubt(sampled(1), "poor_mixing")
    assert "poor_mixing" not in codes(sampled(20))


@pytest.mark.slow
def test_a_sampled_fit_keeps_the_checks_of_the_record():
    warming = simulated_heat(TRUTH, 40, warming=0.06)
    sampled = dx.fit_heatwaves(warming, FREE, chains=2, draws=20, warmup=20, thin=1, seed=0)
    assert only_doubt(sampled, "trend") == only_doubt(fit(warming), "trend")


@pytest.mark.slow
def test_chains_run_on_until_they_converge_or_reach_their_limit(heat, monkeypatch):
    def sampled(**options):
        data = heat[: 10 * 92, 0]
        return dx.fit_heatwaves(data, FREE, chains=2, draws=400, warmup=200, seed=0, **options)

    with pytest.warns(dx.DxtremeWarning, match="mix poorly"):
        fixed = sampled(thin=20)  # The length at which the default begins.
    grown = sampled()
    assert grown.posterior.sizes == fixed.posterior.sizes
    assert (grown.r_hat.to_array() <= 1.01).all() and (grown.ess.to_array() >= 400).all()
    monkeypatch.setattr("dxtreme.heatwaves.mcmc._MAX_GROWTH", 2)
    monkeypatch.setattr("dxtreme.heatwaves.mcmc._STEPS_PER_COEFFICIENT", 1)
    with pytest.warns(dx.DxtremeWarning, match="mix poorly"):
        sampled()
