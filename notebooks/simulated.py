"""Simulated data for the notebooks. Nothing here is observed."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import dxtreme as dx


def daily_rain(side=8, years=60):
    """Annual maxima are GEV(40, 10, 0.1), and Brown-Resnick with a range of 80 km."""
    days = _days(1961, years)
    z = dx.simulate(dx.BrownResnick(range=80, smooth=1.2), _grid(side), len(days), seed=0) / 365
    return _named((40 + 100 * (z**0.1 - 1)).clip(0), days, "rain", "mm")


def storms(side=6, years=30):
    """Daily storm strength whose range follows the month and ENSO, and that index."""
    months = xr.date_range("1981", periods=12 * years, freq="MS")
    index = signal.lfilter([0.44], [1, -0.9], np.random.default_rng(0).normal(size=len(months)))
    enso, days = pd.Series(index, months, name="enso"), _days(1981, years)
    month = np.asarray(days.month)
    warmth = index[12 * (np.asarray(days.year) - 1981) + month - 1]
    reach = {"range": 50 * np.exp(0.4 * np.cos(np.pi * (month - 2) / 6) + 0.25 * warmth)}
    model = dx.BrownResnick(range=50, smooth=1.2)
    z = dx.simulate(model, _grid(side), len(days), params=reach, seed=0)
    return _named(1000 * z**0.1, days, "cape", "J kg-1"), enso


def widening_maxima(side=12):
    """Annual maxima from 1921 to 2020, with a range of 50 km until 1970 and 100 km after."""
    reach, model = {"range": np.repeat([50.0, 100.0], 50)}, dx.BrownResnick(range=50, smooth=1.2)
    z = dx.simulate(model, _grid(side), 100, params=reach, seed=0)
    return _named(35 + 2 * np.log(z), np.arange(1921, 2021), "tmax", "degC")


def sea_temperature(side=5, years=30):
    """Summer days of a Gaussian field that remembers yesterday."""
    days, y, x = _days(1981, years, (6, 7, 8)), *np.indices((side, side)).reshape(2, -1)
    root = np.linalg.cholesky(np.exp(-np.hypot(0.7 * (x[:, None] - x), y[:, None] - y) / 5))
    shocks = np.random.default_rng(0).normal(size=(len(days), side**2)) @ root.T
    values = 22 + signal.lfilter([0.6], [1, -0.8], shocks, axis=0).reshape(-1, side, side)
    return _named(xr.DataArray(values, _grid(side).coords, _DIMS), days, "sst", "degC")


def summer_heat(side=8, years=40):
    """Days above 30 degrees become commoner by up to 3% a year, from none in the west."""
    model, days = (
        dx.HeatwaveModel(weights="markov", alpha=0.4, gamma=0.6),
        _days(1981, years, (6, 7, 8)),
    )
    z = model.simulate(years * side**2, seed=0).values.reshape(side, side, -1).transpose(2, 0, 1)
    since = np.asarray(days.year)[:, None, None] - 2000
    rate = 0.05 * np.exp(np.linspace(0, 0.03, side) * since)
    values = 30 + 10 * (1 - (-np.expm1(-1 / z) / rate) ** 0.2)
    return _named(xr.DataArray(values, _grid(side).coords, _DIMS), days, "tmax", "degC")


_DIMS = ("time", "lat", "lon")


def _grid(side):
    steps = 0.25 * np.arange(side)
    return xr.Dataset(coords={"lat": 45 + steps, "lon": 5 + steps})


def _days(first, years, months=range(1, 13)):
    days = xr.date_range(str(first), periods=365 * years, calendar="noleap", use_cftime=True)
    return days[np.isin(days.month, list(months))]


def _named(values, times, name, units):
    values = values.assign_coords(time=times).rename(name).drop_attrs(deep=False)
    return values.assign_attrs(long_name=f"simulated {name}", units=units)
