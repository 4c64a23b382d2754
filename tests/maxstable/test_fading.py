"""The test of dependence that fades in the tail."""

import numpy as np
import pytest
from fading_test import fading, series

import dxtreme as dx


def test_the_statistic_is_the_log_ratio_of_two_extremal_coefficients():
    data = series("normal", 0.9, np.random.default_rng(0))
    ranks = data.values.reshape(len(data), -1).argsort(0).argsort(0)
    theta = [
        np.log((ranks < len(data) - count).all(axis=1).mean()) / np.log(1 - count / len(data))
        for count in (40, 160)
    ]
    test = dx.maxstability_test(data, block=240, statistic="fading")
    assert float(test.statistic) == pytest.approx(np.log(theta[0] / theta[1]))


@pytest.mark.slow
def test_it_rejects_gaussian_fields_and_seldom_max_stable_ones():
    assert all(fading(seed, "normal", 0.5) < 0.05 for seed in range(5))
    # Binomial(20, 0.05) passes 4 once in 400.
    assert sum(fading(seed, "logistic", 0.5) < 0.05 for seed in range(20)) <= 4
