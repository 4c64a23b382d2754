"""The kernels behind the doubts of a marginal fit, against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

from dxtreme.kernels.margins.checks import cramer_von_mises, trend_scores
from dxtreme.kernels.margins.gev import probabilities
from dxtreme.kernels.raw_values import sorted_columns


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_columns_are_sorted_as_by_numpy(dtype):
    rng = np.random.default_rng(0)
    for n in (*range(70), 128, 129, 256, 257):
        values = rng.choice([*rng.normal(size=40), np.nan, np.inf, -np.inf], (n, 200)).astype(dtype)
        np.testing.assert_array_equal(sorted_columns(values), np.sort(values, axis=0))


def test_probabilities_are_the_gevs_also_outside_its_support():
    shape = np.array([[-0.9, -0.2, -1e-9, 0.0, 1e-5, 0.3, 2.0, np.nan]])
    y = np.r_[np.linspace(-60, 200, 521), np.nan, np.inf, -np.inf][:, None] + np.zeros(8)
    location = 30 + np.linspace(0, 1, len(y))[:, None] + np.zeros(8)
    found = probabilities(y, location, np.full((1, 8), 5.0), shape)
    np.testing.assert_allclose(found, stats.genextreme.cdf(y, -shape, location, 5), atol=1e-6)


def with_gaps():
    rng = np.random.default_rng(0)
    values = rng.random((40, 150), np.float32)
    return np.where(rng.random(values.shape) < 0.2, np.nan, values)


def test_the_distance_from_uniform_is_scipys():
    values = with_gaps()
    expected = [stats.cramervonmises(x[x == x], "uniform").statistic for x in values.T]
    np.testing.assert_allclose(cramer_von_mises(np.sort(values, axis=0)), expected, rtol=1e-5)


def test_tied_values_share_their_mean_rank():
    # The three ties are 1.7 ranks from their mean rank, of which a third of a rank is free.
    found = cramer_von_mises(np.float32([[0.8], [0.8], [0.8], [0.875]]))
    assert found[0] == pytest.approx(3 * (1.7 - 1 / 3) ** 2 / 16 + 1 / 48)


def test_trend_scores_follow_from_the_correlation_with_time():
    values, year = with_gaps().astype(float), np.arange(40)
    r = np.array([stats.pearsonr(year[x == x], x[x == x]).statistic for x in values.T])
    years, scores = trend_scores(values.astype(np.float32), year)
    np.testing.assert_array_equal(years, (values == values).sum(axis=0))
    np.testing.assert_allclose(scores, np.sign(r) * np.sqrt((2.5 - years) * np.log1p(-r * r)))
