"""Ranks against SciPy's."""

import numpy as np
import pytest
from scipy.stats import rankdata

from dxtreme.margins.ranks import uniform_ranks


@pytest.mark.parametrize("shape", [(50,), (3, 1), (3, 0), (4, 2, 300)])
@pytest.mark.parametrize(("decimals", "gaps"), [(15, 0), (0, 0), (15, 0.2), (1, 0.2), (1, 1)])
def test_ranks_average_ties_and_leave_out_gaps(shape, decimals, gaps):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(shape) < gaps, np.nan, rng.normal(size=shape).round(decimals))
    expected = np.empty(shape)
    for row in np.ndindex(shape[:-1]):
        present = ~np.isnan(values[row])
        expected[row] = np.nan
        expected[row][present] = rankdata(values[row][present]) / (present.sum() + 1)
    np.testing.assert_array_equal(uniform_ranks(values), expected)
