"""Quantiles and exceedances in the data's own chunks, against plain NumPy."""

import dask
import dask.array as da
import numpy as np
import pytest
from dask.sizeof import sizeof

from dxtreme.data import exceedances
from dxtreme.data.exceedances import block_quantile, site_quantile

RUN = np.repeat(np.arange(4), [150, 151, 149, 150])
#: The last has more chunks along time than one task joins.
CHUNKS = [None, (600, 3, 4), (100, 2, 3), (7, 3, 2)]

pytestmark = pytest.mark.filterwarnings("ignore:All-NaN")


def values_in(chunks):
    rng = np.random.default_rng(0)
    values = rng.gamma(0.5, 4, (600, 3, 4)).round(1).astype("f4")
    values[rng.random(values.shape) < 0.2], values[:, 0, 0] = np.nan, np.nan
    return values, values if chunks is None else da.from_array(values, chunks)


def summary(values, quantile):
    exact = values.astype(float)
    return [np.nanquantile(exact, quantile, 0), np.nanmin(exact, 0), (exact == exact).sum(0)]


@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("quantile", [0.6, 0.98])
def test_quantiles_are_numpys(chunks, quantile):
    values, held = values_in(chunks)
    np.testing.assert_allclose(site_quantile(held, quantile), summary(values, quantile))
    expected = [summary(values[k == RUN], quantile) for k in range(4)]
    np.testing.assert_allclose(block_quantile(held, quantile, RUN), expected)


@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("n_thresholds", [1, 4])
def test_exceedances_are_those_of_a_comparison(chunks, n_thresholds, monkeypatch):
    monkeypatch.setattr(exceedances, "_SLAB_VALUES", 3000)
    (values, held), labels = values_in(chunks), np.array([RUN, 10 + np.arange(600)])
    threshold = 2 + 4 * np.random.default_rng(1).random((n_thresholds, 3, 4))
    skip = np.arange(12).reshape(3, 4) == 6
    found = exceedances.maxima_and_exceedances(held, threshold, RUN, 0 * RUN, labels, skip)
    reduced, records = dask.compute(*found)
    np.testing.assert_array_equal(reduced[:, 0], [np.nanmax(values[k == RUN], 0) for k in range(4)])
    above = (values > threshold[RUN % n_thresholds]) & ~skip
    for y, x in np.ndindex(3, 4):
        expected = np.vstack([values[:, y, x], labels])[:, above[:, y, x]]
        np.testing.assert_array_equal(records[y, x], expected)
    if chunks is None:
        assert sizeof(records) == 3 * 8 * above.sum()
