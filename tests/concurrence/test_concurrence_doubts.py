"""Ties and gaps are doubted where they move an estimate of concurrence or of chi."""

import numpy as np
import pytest
from samples import gumbel_field, raised, simulated_summers

import dxtreme as dx

pytestmark = pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")


@pytest.fixture(scope="module")
def maxima():
    return gumbel_field(ny=3, nx=3, n=200)


def rounded(data, step):
    return step * (data / step).round()


@pytest.mark.parametrize("method", ["block", "permutation", "unbiased", "extremal"])
def test_ties_bias_dominance_and_kendalls_estimator_allows_for_them(maxima, method):
    options = {"method": method} | ({} if method == "extremal" else {"block_size": 5})
    coarse = rounded(maxima, 2)
    assert raised(dx.concurrence_probability, maxima, **options) == []
    assert raised(dx.concurrence_probability, coarse, **options) == ["ties_bias_concurrence"]
    assert raised(dx.concurrence_probability, coarse, method="kendall") == []


@pytest.mark.parametrize(("method", "word"), [("permutation", "raise"), ("extremal", "lower")])
def test_the_doubt_says_which_way_the_estimate_moves(maxima, method, word):
    line, options = maxima.isel(y=[0]), {"method": method}
    with pytest.warns(dx.DxtremeWarning, match=f"which {word} the {method}"):
        tied = dx.joint_concurrence(rounded(line, 2), **options)
    assert (tied > dx.joint_concurrence(line, **options)) == (word == "raise")


@pytest.mark.parametrize(
    "estimate",
    [
        dx.concurrence_probability,
        dx.concurrence_area,
        dx.extremal_coefficient,
        lambda x: dx.concurrence_contrast(x, {"a": "year < 2060", "b": "year >= 2060"}, n=10),
    ],
)
def test_heavy_ties_are_cured_by_masking_their_sites(maxima, estimate):
    wet = maxima.x > 0
    dry = maxima.where(wet, maxima.clip(28))
    assert raised(estimate, maxima) == raised(estimate, dry.where(wet)) == []
    assert raised(estimate, dry) == ["tied_maxima"]


def test_records_that_do_not_overlap_leave_area_uncovered(maxima):
    early, west = maxima.time < 2060, maxima.x < 1
    apart = maxima.where(early == west)
    assert raised(dx.concurrence_area, apart) == ["area_not_covered"]
    assert raised(dx.concurrence_area, apart.where(~west)) == []


def test_a_quantile_among_dry_days_is_cured_by_a_higher_one():
    normal = simulated_summers(2, 2, years=10)
    rain = (normal - normal.quantile(0.9, "time").drop_vars("quantile")).clip(0)
    assert raised(dx.chi, rain, 0.8) == ["quantile_on_ties"]
    assert raised(dx.chi, rain, 0.95) == raised(dx.chi, normal, 0.8) == []


def test_a_quantile_on_rounded_readings_is_cured_by_noise():
    whole = simulated_summers(2, 2, years=10).round()
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, whole.shape)
    assert raised(dx.chi, whole, 0.9) == ["quantile_on_ties"]
    assert raised(dx.chi, whole + noise, 0.9) == []


def test_ties_make_the_max_stability_test_unreliable():
    days = simulated_summers(2, 2, years=20, persistence=0)

    def tested(series):
        return raised(dx.maxstability_test, series, block="year", months=(6, 7, 8), n=20, seed=0)

    assert tested(days) == []
    assert "tied_maxima" in tested(rounded(days, 0.5))
