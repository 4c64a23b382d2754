"""Simulated members that date the same blocks on different days."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dxtreme as dx

VALUES = np.random.default_rng(0).gumbel(30, 8, (3, 48))


def ensemble(axes):
    members = [xr.DataArray(v, {"time": t}) for v, t in zip(VALUES, axes, strict=True)]
    return xr.concat(members, "model", join="outer")


def yearly(day):
    return pd.to_datetime([f"{year}-{day}" for year in range(1951, 1999)])


@pytest.mark.parametrize(
    "days",
    [
        ("12-31", "12-31", "12-30"),
        ("12-31", "12-31", "01-01"),
        ("01-01", "07-01", "01-01"),
        ("07-02", "06-16", "12-31"),
    ],
)
def test_years_are_matched_whatever_their_stamps(days):
    mixed = ensemble(map(yearly, days))
    expected = dx.fit_gev(ensemble([yearly("01-01")] * 3), members="model").return_level(100)
    for data in (mixed, mixed.chunk(model=1)):
        np.testing.assert_allclose(dx.fit_gev(data, members="model").return_level(100), expected)
        maxima = dx.block_maxima(data)
        np.testing.assert_array_equal(maxima, VALUES)
        np.testing.assert_array_equal(maxima.time, yearly("01-01"))


def test_months_are_matched_whatever_their_stamps():
    starts = pd.date_range("2001", periods=48, freq="MS")
    mixed = ensemble([starts, starts + pd.Timedelta(days=14), starts + pd.offsets.MonthEnd()])
    np.testing.assert_array_equal(dx.block_maxima(mixed, "month"), VALUES)


def test_other_years_are_refused():
    with pytest.raises(dx.InputError, match="members along 'model' have different time stamps"):
        dx.fit_gev(ensemble(map(yearly, ("01-01", "01-01", "10-01"))), members="model")


@pytest.mark.parametrize("frequency", ["YE", "QS-DEC", "ME", "7D"])
def test_an_even_axis_is_not_read(frequency):
    data = ensemble([pd.date_range("2001", periods=48, freq=frequency)] * 3).chunk()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Values were computed.")):
        dx.block_maxima(data, min_coverage=0)
