"""Rounded readings in threshold fits and in tests of fit."""

import numpy as np
import pytest
import xarray as xr
from samples import expecting, gev_series

import dxtreme as dx
from dxtreme.data.rounding import rounding_step

DAYS = xr.date_range("1971", "2020-12-31")
pytestmark = pytest.mark.filterwarnings("ignore:.*the readings are rounded")


def rain(scale, sites):
    """Simulated, with a Pareto tail of shape 0.1 on three days in ten."""
    rng, size = np.random.default_rng(0), (len(DAYS), sites)
    values = 10 * scale * (rng.random(size) ** -0.1 - 1) * (rng.random(size) < 0.3)
    return xr.DataArray(values, {"time": DAYS}, ("time", "site"))


def test_the_step_is_found_in_any_unit():
    rng = np.random.default_rng(0)
    exact = rng.gumbel(95, 2.5, (50, 60))
    celsius = (exact.round() - 32) / 1.8
    np.testing.assert_allclose(rounding_step(exact.round()), 1)
    np.testing.assert_allclose(rounding_step((celsius + 273.15).astype("f4")), 5 / 9, rtol=1e-4)
    np.testing.assert_allclose(rounding_step(celsius.round(1)), 5 / 9, rtol=0.02)
    np.testing.assert_allclose(rounding_step(np.c_[exact.round(), exact[:, :2]]), 1, rtol=0.02)
    assert not rounding_step(exact).any() and not rounding_step(exact.clip(96)).any()


TENTHS = np.rint(10 * rain(0.4, 3)).astype("i2")
STORED = {
    "float32": (TENTHS / 10).astype("f4"),
    "widened": (TENTHS / 10).astype("f4").astype(float),
    "packed": TENTHS * 0.1,
    "float32 factor": TENTHS.astype("f4") * np.float32(0.1),
    "float32 factor in float64": TENTHS * float(np.float32(0.1)),
    "offset": (TENTHS - 300).astype("f4") * np.float32(0.1) + np.float32(30),
}


@pytest.mark.parametrize("name", STORED)
def test_a_value_at_the_threshold_does_not_exceed_it(name):
    data, tenths = STORED[name], xr.DataArray([7, 12, 13], dims="site")
    expected = (tenths < TENTHS).sum("time")
    for levels in (tenths / 10, (tenths / 10).astype("f4")):
        np.testing.assert_array_equal(dx.fit_gpd(data, threshold=levels).n, expected)
    np.testing.assert_array_equal(
        dx.fit_gpd(-data, threshold=-tenths / 10, minima=True).n, expected
    )
    scan = dx.threshold_scan(data, thresholds=[0.7, 1.2, 1.3], rounding=None)
    np.testing.assert_array_equal(np.diag(scan.n), expected)


@expecting("heavy_tail")  # The fit that ignores the rounding has too light a tail.
@pytest.mark.parametrize("digits", [1, 9])
def test_tenths_of_an_inch_do_not_bias_the_shape(digits):
    exact = rain(4, 30)
    rounded = ((exact / 2.54).round() * 2.54).round(digits)
    with pytest.warns(dx.DxtremeWarning, match=r"At 30 of 30 sites .* steps of 2\.5"):
        fit = dx.fit_gpd(rounded, quantile=0.98)
    right = dx.fit_gpd(exact, threshold=fit.threshold)
    np.testing.assert_allclose(fit.threshold / 2.54 % 1, 0.5, atol=0.02)
    assert abs((fit.params["shape"] - right.params["shape"]).mean()) < 0.02
    assert (fit.return_level(100) / right.return_level(100)).median() == pytest.approx(1, abs=0.03)
    named, off = (dx.fit_gpd(rounded, quantile=0.98, rounding=step) for step in (2.54, None))
    np.testing.assert_allclose(named.threshold, fit.threshold, atol=0.05)
    np.testing.assert_allclose(off.threshold, rounded.quantile(0.98, "time"))
    assert off.params["shape"].mean() < 0.03 and "rounded" not in [d.code for d in named.doubts]
    scan = dx.threshold_scan(rounded, quantiles=[0.95, 0.98])
    np.testing.assert_allclose(scan["shape"][:, 1], fit.params["shape"], atol=1e-6)


def test_a_threshold_just_under_a_step_keeps_its_readings():
    rounded = rain(4, 2).round()
    fit = dx.fit_gpd(rounded, threshold=9.99)
    np.testing.assert_allclose(fit.threshold, 9.5)
    np.testing.assert_array_equal(fit.n, (rounded >= 10).sum("time"))


def test_a_fine_step_and_a_midway_threshold_are_left_alone():
    for data, threshold in ((rain(4, 2).round(1), 10), (rain(4, 2).round(), 9.5)):
        fit = dx.fit_gpd(data, threshold=threshold)
        assert (fit.threshold == threshold).all() and not fit.doubts


def test_a_stored_fit_with_moved_thresholds_takes_back_its_data(tmp_path):
    rounded = rain(4, 2).round()
    fit = dx.fit_point_process(rounded, threshold=10)
    fit.save(tmp_path / "fit.zarr")
    loaded = dx.load(tmp_path / "fit.zarr", data=rounded)
    xr.testing.assert_allclose(loaded.return_level_interval(50), fit.return_level_interval(50))


@expecting("poor_fit", "rounded")
@pytest.mark.parametrize("minima", [False, True])
def test_the_test_of_fit_keeps_its_level_on_whole_degrees_and_its_power(minima):
    sign = -1 if minima else 1
    exact = sign * gev_series(100, 100, 100, 2.5, -0.2)
    exact[::2, :10] += 10  # Two kinds of year.
    celsius = ((exact.round() - 32) / 1.8).astype("f4")
    pvalue = dx.fit_gev(celsius, minima=minima).goodness_of_fit(59, seed=0).pvalue
    assert (pvalue[:10] <= 0.05).all()
    assert (pvalue[10:] <= 0.05).sum() <= 10  # Binomial(90, 0.05) passes 10 once in 200.
    assert 0.4 < pvalue[10:].mean() < 0.6
