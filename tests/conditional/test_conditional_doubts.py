"""Each doubt of a conditional fit is raised on its fault, and its advice cures it."""

import numpy as np
import pytest
from samples import codes, only_doubt, raised, simulated_summers

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
#: With these fixed, a fit is quick and ends on no bound.
FIXED = {"separable": True, "beta": 0.5, "kappa_s": 1.0, "kappa_t": 1.0, "p_s": 1.0, "p_t": 1.0}


def fit(data, days=3, quantile=0.95, max_distance=np.inf, **fixed):
    model = dx.ConditionalModel(**(FIXED | fixed))
    return dx.fit_conditional(data, model, days=days, quantile=quantile, max_distance=max_distance)


@pytest.fixture(scope="module")
def sea():
    return simulated_summers(2, 3, years=20)


def test_a_sound_record_raises_no_doubt(sea):
    assert fit(sea).doubts == []


def test_a_wrong_fixed_range_in_time_departs_until_it_is_freed():
    lasting = simulated_summers(2, 3, years=20, persistence=0.9)
    with pytest.warns(dx.DxtremeWarning, match="departs from the empirical"):
        wrong = fit(lasting, lambda_t=0.3, phi_t=0.5, mu=0)
    finding = only_doubt(wrong, "dependence_misfit").finding
    assert "a lag of" in finding and "understates" in finding
    check = wrong.check_chi(bins=2)
    assert (check.empirical - check.fitted).max() > 0.15
    assert "dependence_misfit" not in codes(fit(lasting))


def test_a_trend_is_cured_by_removing_it(sea):
    year = sea.time.dt.year - 1981
    warming = sea + 0.06 * year
    assert only_doubt(fit(warming), "trend")
    slope = np.polyfit(year, warming.mean(("y", "x")), 1)[0]
    assert fit(warming - slope * year).doubts == []


def test_a_short_record_is_doubted(sea):
    assert "6 years" in only_doubt(fit(sea[: 6 * 92]), "short_record").finding


def test_a_quantile_on_rounded_readings_is_cured_by_noise(sea):
    whole = sea.round()
    assert only_doubt(fit(whole), "quantile_on_ties")
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, sea.shape)
    assert "quantile_on_ties" not in codes(fit(whole + noise))


def test_a_constant_site_is_left_out_and_a_masked_one_is_no_doubt(sea):
    others = (sea.x > 0) | (sea.y > 0)
    assert only_doubt(fit(sea.where(others, 26.0)), "sites_left_out")
    assert fit(sea.where(others)).doubts == []


def test_days_missing_at_many_places_are_doubted(sea):
    kept = np.random.default_rng(0).uniform(size=sea.shape) < 0.5
    assert only_doubt(fit(sea.where(kept)), "scattered_gaps").sites.all()


def test_single_days_hold_the_parameters_in_time(sea):
    assert "lambda_t" in only_doubt(fit(sea, days=1), "parameters_held").finding


def test_sites_beyond_the_fitted_distance_are_an_extrapolation(sea):
    ends = [{"y": 0, "x": 0}, {"y": 1, "x": 2}]

    def period(fitted):
        return fitted.spell_return_period(2, quantile=0.95, sites=ends, n=200, seed=0)

    near = fit(sea, max_distance=1.5)
    assert raised(period, near) == ["beyond_max_distance"]
    assert raised(period, fit(sea, max_distance=3)) == []


def test_spells_that_outlast_the_season_are_doubted(sea):
    frozen = fit(sea, lambda_t=5000.0, phi_t=5000.0, lambda_s=3, mu=0, sigma=0.3)
    assert raised(frozen.spell_return_period, 3, quantile=0.95, n=500, seed=0) == ["endless_spells"]


def test_events_of_the_wrong_size_are_in_doubt(sea):
    def doubts_of_mean(fitted):
        def peak(events):
            return events.max(("day", "y", "x"))

        return raised(fitted.expectation, peak, quantile=0.95, n=2000, seed=0, batched=True)

    assert doubts_of_mean(fit(sea)) == []
    isolated = fit(sea, lambda_s=0.2, lambda_t=0.2, phi_s=0.2, phi_t=0.2, mu=0, sigma=1)
    assert doubts_of_mean(isolated) == ["event_size_misfit"]
