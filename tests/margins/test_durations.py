"""Levels of several durations do not cross."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import daily_series

import dxtreme as dx
from dxtreme.margins.durations import between_envelopes

HOURS = np.array([1.0, 6, 24, 72])


@given(st.lists(st.floats(0.1, 500), min_size=4, max_size=4))
def test_totals_never_fall_and_intensities_never_rise(levels):
    mended = between_envelopes(np.array(levels), False, HOURS, is_mean=False)
    assert (np.diff(mended) >= -1e-9).all() and (np.diff(mended / HOURS) <= 1e-9).all()
    np.testing.assert_allclose(between_envelopes(mended, False, HOURS, is_mean=False), mended)


@given(st.lists(st.floats(-50, 50), min_size=4, max_size=4))
def test_signed_means_never_rise_and_stay_within_their_range(levels):
    mended = between_envelopes(np.array(levels), True, HOURS, is_mean=True)
    assert (np.diff(mended) <= 0).all()
    assert min(levels) <= mended.min() and mended.max() <= max(levels)


@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
@pytest.mark.parametrize(("units", "mean"), [("degC", -40), ("degC", -9), ("m s-1", -13)])
def test_levels_under_zero_keep_their_sign(units, mean):
    daily = 5 * daily_series(end="2039-12-31")[:, 0, 0] + mean
    fit = dx.fit_gev(dx.block_maxima(daily.assign_attrs(units=units), window=[1, 3, 7]))
    curves = dx.duration_curves(fit, 20)
    assert (curves["return_level"] < 0).any()
    np.testing.assert_allclose(curves["return_level"], fit.return_level(20))
    np.testing.assert_allclose(curves["return_level_limits"], fit.return_level_interval(20))
    assert dx.plot.duration_curves(curves, variable="return_level").get_ylim()[0] < 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dxtreme.DxtremeWarning")
def test_the_californian_stations_that_cross_are_mended_and_no_others(data_dir):
    rain = dx.open_dataset(data_dir / "california_daily.nc")["prcp"].compute()
    fit = dx.fit_gev(dx.block_maxima(rain, window=["1D", "2D", "3D", "5D"]))
    crossing = (fit.return_level(100).diff("duration") < 0).any("duration")
    curves = dx.duration_curves(fit, 100)
    assert crossing.any() and not (curves["return_level"].diff("duration") < -1e-9).any()
    assert ((abs(curves["adjustment"]) > 1e-9).any("duration") == crossing).all()
    lower, upper = curves["return_level_limits"].transpose("bound", ...)
    assert not ((lower > curves["return_level"]) | (upper < curves["return_level"])).any()
