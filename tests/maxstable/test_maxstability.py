import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from samples import counting_reads, frechet_field, grid, gumbel_field
from scipy import stats

import dxtreme as dx
from dxtreme.kernels.maxstable.simulation import draw_vectors
from dxtreme.maxstable.diagnostics.stability_statistics import anderson_darling, tilted_weights


@pytest.fixture(scope="module")
def daily():
    days = xr.date_range("1990", "2009-12-31")
    z = dx.simulate(dx.BrownResnick(range=2, smooth=1), grid(4, 7), len(days), seed=0)
    return np.log(z).assign_coords(time=days)


@given(st.integers(2, 25), st.floats(0.3, 30), st.integers(0, 99))
def test_tilted_weights_meet_their_constraint_and_are_optimal(sites, concentration, seed):
    rng = np.random.default_rng(seed)
    angles = rng.dirichlet(concentration * rng.uniform(0.95, 1.05, sites), 900)
    weights = tilted_weights(angles)
    assert np.abs(weights @ angles - 1 / sites).max() < 1e-8 and abs(weights.sum() - 1) < 1e-8
    # At the optimum, 1 / weight is linear in the angle.
    np.testing.assert_allclose(angles @ np.linalg.lstsq(angles, 1 / weights)[0], 1 / weights)


def test_a_constraint_without_a_solution_has_no_weights():
    first = np.random.default_rng(0).uniform(0.51, 0.9, 100)
    assert tilted_weights(np.c_[first, 1 - first]) is None
    np.testing.assert_allclose(tilted_weights(np.full((50, 4), 0.25)), 1 / 50)


def test_vectors_have_the_law_of_their_angular_measure():
    rng, n = np.random.default_rng(0), 40_000
    angles = rng.dirichlet([0.5, 0.7, 0.6], 30)
    weights = tilted_weights(angles)
    z = draw_vectors(angles, weights, n, rng)
    for levels in ([1, np.inf, np.inf], [1, 1, 1], [0.5, 3, 2]):
        rate = 3 * weights @ (angles / levels).max(axis=1)
        assert stats.kstest(rate / (z / levels).max(axis=1), "expon").pvalue > 0.001


def test_the_statistic_equals_scipys():
    gumbel = np.random.default_rng(0).gumbel(size=(3, 40))
    gumbel[:, 5], gumbel[0, 7] = np.nan, np.nan
    highest = np.nanmax(np.delete(gumbel, 5, axis=1), axis=0)
    known = stats.goodness_of_fit(
        stats.gumbel_r, highest, known_params={"scale": 1}, n_mc_samples=2
    )
    assert anderson_darling(gumbel) == pytest.approx(known.statistic)


@pytest.mark.filterwarnings("ignore:.*have no maximum")  # One site lacks every third day.
def test_windows_and_months_are_tested_apart_and_in_any_chunking(daily, tmp_path):
    data = daily.where((daily.x < 4) | (daily.time.dt.month != 2)).where(
        (daily.x > 0) | (daily.y > 0)
    )
    data[::3, 3, 0] = np.nan
    options = {"window": (2, 3), "months": (1, 2), "n": 39, "seed": 1}
    test = dx.maxstability_test(data, **options)
    assert test.windows.values.tolist() == [[1] * 4 + [2] * 3] * 2 + [[3] * 4 + [4] * 3] * 2
    assert test.n_sites.values.tolist() == [[7, 7], [6, 0], [7, 7], [6, 0]]
    assert test.status.values.tolist() == [[0, 0], [0, 1], [0, 0], [0, 1]]
    lazy = dx.maxstability_test(data.chunk(time=900, x=2), **options)
    xr.testing.assert_identical(lazy.pvalue, test.pvalue)
    mirrored = dx.maxstability_test(-data, minima=True, **options)
    xr.testing.assert_identical(mirrored.pvalue, test.pvalue)
    alone = dx.maxstability_test(data[:, :2, :4], months=[2], n=19)
    assert alone.statistic == pytest.approx(float(test.statistic.sel(window=1, month=2)))

    test.save(tmp_path / "test.zarr")
    maxima, level = dx.block_maxima(data, "month", months=(1, 2)), float(test.pvalue.median())
    mask = dx.load(tmp_path / "test.zarr").retained(maxima.transpose("x", ...), level)
    expected = ~(test.pvalue.sel(window=test.windows, month=maxima.time.dt.month) <= level)
    assert (mask == expected).all() and 0 < mask.mean() < 1


def test_only_the_windows_own_chunks_are_read(daily):
    with counting_reads(daily) as (lazy, reads):
        dx.maxstability_test(lazy, block="year", window=xr.where(daily.x < 3, "west", ""), n=19)
    assert len(reads) == 1


def test_a_window_without_an_angular_measure_gets_a_status():
    rng, series = np.random.default_rng(0), frechet_field(1, 2, 2000).copy()
    # The second site is tied at its top in every block, so it never takes half of a large sum.
    series[:, 0, 1] = np.repeat(rng.gumbel(size=20), 100)
    with pytest.warns(dx.DxtremeWarning, match="constraint"):
        test = dx.maxstability_test(series, block=100, quantile=0.995)
    assert test.status == 5 and np.isnan(test.pvalue) and test.retained(series).all()


def test_validation_follows_the_truth_and_exposes_a_wrong_fit():
    warm = np.arange(3000) % 2
    z = dx.simulate(
        dx.BrownResnick(smooth=1), grid(3, 6), 3000, seed=0, params={"range": 1 + 4 * warm}
    )
    enso, west = xr.DataArray(warm, {"time": z.time}, name="enso"), z.x < 3
    strata = {"warm": "enso > 0.5", "cold": "enso < 0.5"}
    right, wrong = (
        dx.fit_maxstable(z, dx.BrownResnick(range=f), where=west, covariates=enso).validate(
            z, ~west, bins=[0.5, 1.2, 2.5], strata=strata, covariates=enso
        )
        for f in ("1 + enso", None)
    )
    assert right.n_pairs.values.tolist() == [[12, 22]] * 2
    assert (
        abs(right.empirical - right.fitted).max()
        < 0.03
        < 0.08
        < abs(wrong.empirical - wrong.fitted).min()
    )
    truth = dx.BrownResnick(range=5, smooth=1).extremal_coefficient(1)
    assert right.empirical.sel(stratum="warm")[0] == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: dx.maxstability_test(dx.block_maxima(d, "month")), "raw series"),
        (lambda d: dx.maxstability_test(d.resample(time="MS").max()), "raw series"),
        (lambda d: dx.maxstability_test(gumbel_field()), "raw series"),
        (lambda d: dx.maxstability_test(d, window=1), "one site"),
        (lambda d: dx.maxstability_test(d[:2000]), "too few"),
        (lambda d: dx.maxstability_test(d, block=100, by="month"), "by must"),
        (lambda d: dx.fit_maxstable(dx.block_maxima(d), dx.Smith(), where=d.x < 0), "nothing"),
    ],
)
def test_bad_input_is_named(daily, call, message):
    with pytest.raises(dx.InputError, match=message):
        call(daily)
