"""Bootstrap limits stay among the values that their statistic can take."""

import numpy as np
import pytest
from samples import gev_series, gumbel_field
from scipy import stats

import dxtreme as dx
from dxtreme.inference.formulas.links import POSITIVE, REAL
from dxtreme.inference.limits import corrected, interval


@pytest.fixture(scope="module")
def boot():
    return dx.bootstrap(dx.fit_gev(gev_series(60, shape=0.2)[:, 0], shape=0.2), 200)


def test_a_return_period_is_reflected_on_the_log_odds_scale(boot):
    def period(fit):
        return fit.return_period(60)

    estimate, drawn = float(period(boot.fit)), boot.apply(period, batched=True).values
    low, high = np.quantile(drawn, [0.05, 0.95])
    assert 2 * estimate - high < 0  # As it stands, the lower limit would be negative.
    right = 1 + (estimate - 1) ** 2 / (np.array([high, low]) - 1)
    np.testing.assert_allclose(
        boot.intervals(statistic=period, batched=True, method="basic"), right
    )
    assert (boot.summary(statistic=period, batched=True) > 1).all()


@pytest.mark.slow
def test_a_users_positive_statistic_gets_a_doubt_whose_advice_works(boot):
    def odds(fit):
        return float(fit.return_period(60)) - 1

    with pytest.warns(dx.DxtremeWarning, match="transform='log'") as heard:
        assert boot.intervals(statistic=odds, method="basic")[0] < 0
    assert heard[0].message.doubt.code == "negative_limit"
    assert boot.intervals(statistic=odds, transform="log")[0] > 0
    assert boot.intervals(statistic=odds)[0] > 0


def test_a_difference_keeps_the_name_but_not_the_range_of_its_terms(boot):
    def gap(fit):
        return fit.return_period(24) - fit.return_period(boot.fit.return_level(4)) * 1.1

    drawn = boot.apply(gap, batched=True)
    assert drawn.name == "return_period" and drawn.min() < 0
    right = 2 * float(gap(boot.fit)) - np.quantile(drawn, [0.95, 0.05])
    np.testing.assert_allclose(boot.intervals(statistic=gap, batched=True, method="basic"), right)


def test_an_extremal_coefficient_stays_from_one_to_two():
    boot = dx.bootstrap(dx.fit_maxstable(gumbel_field(), dx.BrownResnick()), 30)

    def theta(fit):
        return fit.extremal_coefficient([1e-4, 2, 60])

    drawn, limits = boot.apply(theta), boot.intervals(statistic=theta)
    plain = 2 * theta(boot.fit).values[:, None] - drawn.quantile([0.95, 0.05], "replicate").values.T
    assert plain.max() > 2 and ((limits >= 1) & (limits <= 2)).all()
    np.testing.assert_allclose(limits.sel(distance=2), plain[1])


@pytest.mark.parametrize("domain", [POSITIVE, REAL])
def test_infinite_replicates_give_a_finite_correction_and_an_open_interval(domain):
    drawn = np.r_[np.linspace(2, 16, 15), np.full(6, np.inf)]
    median = np.median(drawn)
    right = 8**2 / median if domain == POSITIVE else 2 * 8 - median
    assert corrected(np.array(8.0), drawn, domain) == pytest.approx(right)
    assert interval(np.array(8.0), drawn, domain, 0.9, True).tolist() == [3, np.inf]
    assert corrected(np.array(np.inf), drawn, domain) == np.inf


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_a_repr_explains_a_criterion_that_does_not_exist():
    boot = dx.bootstrap(dx.fit_gev(gev_series(40, shape=-0.3)[:, 0]), 50)
    end = boot.replicates["location"] - boot.replicates["scale"] / boot.replicates["shape"]
    excluding = (boot.replicates["shape"] < 0) & (end < gev_series(40, shape=-0.3).max())
    assert f"no criterion, since {int(excluding.sum())} replicates" in repr(boot)
    assert "inf" not in repr(boot)


def test_the_default_limits_of_a_level_come_from_mirrored_parameters(boot):
    fit, drawn = boot.fit.params, boot.replicates
    location, scale = 2 * fit["location"] - drawn["location"], fit["scale"] ** 2 / drawn["scale"]
    levels = stats.genextreme.isf(0.01, -0.2, location, scale)
    tail = stats.norm.sf(stats.t.ppf(0.95, 59) * (60 / 59) ** 0.5)
    right = np.quantile(levels, [tail, 1 - tail], method="weibull")
    np.testing.assert_allclose(boot.intervals(statistic=lambda f: f.return_level(100)), right)
