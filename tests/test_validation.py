"""Small seeded versions of the studies in validation/."""

import dombry_estimators
import koh_recovery
import koh_selection
import koh_test
import numpy as np
import pytest
import shang_efficiency
from common import nino34, quietly
from scipy import stats


def repeat(function, count, **arguments):
    return np.array([quietly(lambda s: function(s, **arguments), seed) for seed in range(count)])


def test_a_spline_range_is_recovered(data_dir):
    found = repeat(koh_recovery.repetition, 4, enso=nino34(), side=10)
    estimates, errors = found.mean(axis=0)
    truth = [*koh_recovery.BETA, *koh_recovery.CONSTANTS.values()]
    assert (np.abs(estimates - truth) < 4 * errors / len(found) ** 0.5).all()


@pytest.mark.slow
def test_the_bootstrap_selects_and_covers_better_than_the_sandwich():
    options = {"experiment": "Brown-Resnick", "side": 8, "replicates": 40}
    found = repeat(koh_selection.repetition, 20, **options).mean(axis=0)
    # The paper has about 0.3 against 0.76, and 0.5 against 0.87.
    assert found[1] < found[2] > 0.5 and found[4] < found[5] > 0.6


@pytest.mark.slow
def test_the_max_stability_test_has_its_size_and_some_power():
    null = repeat(koh_test.repetition, 60, kind="logistic", strength=0.5, n=49)
    assert stats.kstest(null, "uniform").pvalue > 0.001
    # The paper rejects 34.5% of these at 20%, so the mean p-value is near 0.4.
    assert repeat(koh_test.repetition, 150, kind="normal", strength=0.9, n=49).mean() < 0.47


@pytest.mark.slow
def test_the_two_step_fit_is_the_more_efficient_and_its_intervals_cover():
    one, two, errors = repeat(
        shang_efficiency.repetition, 12, family="Smith", strength=20
    ).transpose(1, 0, 2)
    # The paper has relative efficiencies of 23% to 33% in the last three coefficients.
    assert np.mean(np.mean(two**2, 0)[-3:] / np.mean(one**2, 0)[-3:]) < 0.8
    assert (np.abs(two) < 1.96 * errors).mean() > 0.8


def test_concurrence_estimators_have_their_known_means():
    found = np.array(dombry_estimators.estimates(0.5, 50, None, repetitions=400))
    # For blocks of 10, the permutation estimator has the mean p + (1 - p) / 10.
    assert (np.abs(found.mean(axis=1) - [0.55, 0.5, 0.5]) < 4 * found.std(axis=1) / 20).all()
