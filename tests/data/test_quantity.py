"""What the values of a series mean, and what windows and conversions make of that."""

import numpy as np
import pint
import pytest
import xarray as xr
from samples import accumulated, codes, expecting, hourly_rain, nothing_computed, raised

import dxtreme as dx
from dxtreme.data.quantity import Quantity


def series(step, name=None, end="2002-12-31 23:59", calendar="standard", **attrs):
    stamps = xr.date_range("2001", end, freq=step, calendar=calendar)
    values = np.random.default_rng(0).gamma(0.5, 2, len(stamps))
    return xr.DataArray(values, {"time": stamps}, name=name, attrs=attrs)


def largest_sums(data, steps):
    sums = data.to_pandas().rolling(steps).sum()
    return sums.groupby(data.time.dt.year.values).max().to_numpy()


@pytest.mark.parametrize(
    ("kind", "name", "attrs"),
    [
        ("amount", None, {"units": "mm"}),
        ("amount", None, {"units": "0.1 mm"}),
        ("amount", None, {"units": "inches"}),
        ("amount", None, {"units": "kg m**-2"}),
        ("amount", "tp", {"units": "m", "GRIB_stepType": "instant"}),
        ("amount", "sf", {"units": "m of water equivalent"}),
        ("amount", "var228", {"units": "m", "GRIB_stepType": "accum"}),
        ("amount", "RS", {"units": "mm", "long_name": "daily precipitation height"}),
        ("amount", "rr", {"units": "mm", "cell_methods": "time: mean"}),
        ("amount", "ssrd", {"units": "J m**-2"}),
        ("amount", "hdd", {"units": "K", "cell_methods": "time: sum"}),
        ("amount", "prcp", {}),
        ("rate", None, {"units": "mm/hr"}),
        ("rate", None, {"units": "MM/DAY"}),
        ("rate", None, {"units": "in/h"}),
        ("rate", None, {"units": "kg/m2/s", "cell_methods": "time: point"}),
        ("rate", None, {"units": "m s-1", "standard_name": "lwe_precipitation_rate"}),
        ("state", None, {"units": "degrees_Celsius"}),
        ("state", None, {"units": "deg F"}),
        ("state", None, {"units": "m s**-1"}),
        ("state", None, {"units": "km/h"}),
        ("state", None, {"units": "cm/s"}),
        ("state", None, {"units": "knots"}),
        ("state", "runoff", {"units": "m³/s"}),
        ("state", None, {"units": "cfs"}),
        ("state", None, {"units": "mb"}),
        ("state", None, {"units": "%"}),
        ("state", None, {"units": "W m-2"}),
        ("state", None, {"units": "ug/m3"}),
        ("state", "swh", {"units": "m"}),
        ("state", "z", {"units": "m", "cell_methods": "area: time: maximum"}),
        ("state", "snw", {"units": "kg m-2", "standard_name": "surface_snow_amount"}),
        ("state", None, {"units": "mm", "long_name": "Precipitable water"}),
        ("state", "tasmax", {}),
        ("state", "tp", {"units": "mm", "dxtreme_quantity": "state"}),
        (None, None, {}),
        (None, None, {"units": "m"}),
        (None, None, {"units": "(Code table 4.213)"}),
    ],
)
def test_kinds(kind, name, attrs):
    assert Quantity.of(series("MS", name, **attrs)).kind == kind


def test_kinds_of_real_files(data_dir):
    era5 = dx.open_dataset(data_dir / "formats" / "era5_newcds")
    snow = dx.open_dataset(data_dir / "formats" / "canesm5_prsn_day.nc")["prsn"]
    found = [Quantity.of(each).kind for each in (era5["tp"], era5["cp"], era5["mx2t"], snow)]
    assert found == ["amount", "amount", "state", "rate"]


@pytest.mark.parametrize(
    ("units", "step", "steps", "factor", "of_amount"),
    [
        ("mm/hr", "30min", 48, 0.5, "mm"),
        ("mm h-1", "10min", 6, 1 / 6, "mm"),
        ("mm/day", "3h", 8, 1 / 8, "mm"),
        ("mm/3hr", "3h", 8, 1, "mm"),
        ("0.1 mm/day", "D", 2, 0.1, "mm"),
        ("kg m-2 s-1", "D", 5, 86400, "kg m-2"),
        ("in/hr", "D", 1, 24, "in"),
    ],
)
@pytest.mark.parametrize("reduce", ["auto", "sum"])
def test_a_window_over_a_rate_is_an_amount(units, step, steps, factor, of_amount, reduce):
    rate = series(step, units=units)
    found = dx.block_maxima(rate, window=steps, reduce=reduce)
    np.testing.assert_allclose(found, factor * largest_sums(rate, steps))
    assert found.attrs["units"] == of_amount
    mean = dx.block_maxima(rate, window=steps, reduce="mean")
    np.testing.assert_allclose(mean, largest_sums(rate, steps) / steps)
    assert mean.attrs["units"] == units


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_monthly_rates_count_by_the_length_of_their_month(calendar):
    rate = series("MS", end="2006-12-01", calendar=calendar, units="mm/day")
    expected = largest_sums(rate * rate.time.dt.days_in_month, 3)
    np.testing.assert_allclose(dx.block_maxima(rate.chunk(time=7), window=3), expected)
    per_month = rate.assign_attrs(units="mm/month")
    np.testing.assert_allclose(dx.block_maxima(per_month, window=3), largest_sums(rate, 3))


@pytest.mark.parametrize("units", ["degC", "m/s", "m3 s-1"])
def test_a_window_over_a_state_is_its_mean_unless_the_sum_is_asked_for(units):
    state = series("D", units=units)
    found = dx.block_maxima(state, window="7D")
    np.testing.assert_allclose(found, largest_sums(state, 7) / 7)
    assert found.attrs["units"] == units
    np.testing.assert_allclose(dx.block_maxima(state, window=7, reduce="sum"), 7 * found)


def test_values_without_a_description_are_summed_with_a_doubt_if_they_look_like_a_state():
    rain = series("D")
    season = np.cos(2 * np.pi * rain.time.dt.dayofyear.values / 365)
    assert raised(dx.block_maxima, rain, window=3) == []
    for heat in (280 + rain, 10 * season + rain):
        assert raised(dx.block_maxima, heat, window=3) == ["state_summed"]
        assert raised(dx.block_maxima, heat, window=3, reduce="sum") == []


@pytest.mark.parametrize(
    ("attrs", "units", "factor", "offset"),
    [
        ({"units": "m"}, "mm", 1000, 0),
        ({"units": "m of water equivalent"}, "kg m-2", 1000, 0),
        ({"units": "0.1 mm"}, "in", 1 / 254, 0),
        ({"units": "kg m-2 s-1"}, "mm/day", 86400, 0),
        ({"units": "kg m-2 s-1"}, "mm", 3 * 3600, 0),
        ({"units": "mm"}, "mm/hr", 1 / 3, 0),
        ({"units": "m s**-1"}, "km/h", 3.6, 0),
        ({"units": "cfs"}, "m3/s", 0.3048**3, 0),
        ({"units": "K"}, "degC", 1, -273.15),
        ({"units": "degree_C"}, "°F", 1.8, 32),
        ({"units": "K", "long_name": "SST anomaly"}, "degF", 1.8, 0),
    ],
)
def test_conversions(attrs, units, factor, offset):
    data = series("3h", **attrs)
    with nothing_computed():
        converted = dx.convert_units(data.chunk(time=1000), units)
    np.testing.assert_allclose(converted, factor * data + offset, rtol=1e-9)
    assert converted.attrs["units"] == units


@pytest.mark.parametrize(
    ("attrs", "units", "message"),
    [
        ({}, "mm", "has no units"),
        ({"units": "mm"}, "buckets", "cannot be read"),
        ({"units": "K"}, "mm", "cannot be converted"),
        ({"units": "m/s"}, "mm", "cannot be converted"),
        ({"units": "mm"}, "K/day", "cannot be converted"),
        ({"units": "mm", "dxtreme_quantity": "flux"}, "m", "must be one of"),
    ],
)
def test_impossible_conversions(attrs, units, message):
    with pytest.raises(dx.InputError, match=message):
        dx.convert_units(series("D", **attrs), units)


def test_maxima_of_a_rate_cannot_become_amounts():
    with pytest.raises(dx.InputError, match="convert the raw series"):
        dx.convert_units(dx.block_maxima(series("D", units="mm/hr")), "mm")


@pytest.mark.parametrize("lazy", [False, True])
def test_arrays_with_pint_units(lazy):
    rate, own = series("30min"), pint.UnitRegistry()
    values = rate.chunk(time=9000).data if lazy else rate.data
    found = dx.block_maxima(rate.copy(data=own.Quantity(values, "mm/hour")), window="24h")
    assert (found.attrs["units"], found.chunks is not None) == ("mm", lazy)
    np.testing.assert_allclose(found, largest_sums(rate, 48) / 2)


@expecting("poor_fit")
def test_rain_that_was_multiplied_but_not_relabelled_is_in_doubt():
    metres = dx.convert_units(hourly_rain(), "m")
    assert codes(dx.fit_gev(dx.block_maxima(metres, window="24h"))) == []
    slip = dx.block_maxima((1000 * metres).assign_attrs(metres.attrs), window="24h")
    assert raised(dx.fit_gev, slip) == ["impossible_rain"]


def test_every_sixth_hour_of_rain_is_in_doubt_unless_it_holds_running_totals():
    rain = hourly_rain(years=2).assign_attrs(units="m", GRIB_stepType="accum")
    ends = rain.time.values
    bounded = rain.drop_attrs().assign_coords(
        step_start=("time", ends - np.timedelta64(1, "h")), step_end=("time", ends)
    )
    for hourly in (rain, bounded):
        assert raised(dx.block_maxima, hourly, window="1D") == []
        assert raised(dx.block_maxima, hourly[5::6], window="1D") == ["time_skipped"]
    six_hours = dx.deaccumulate(accumulated(rain)[5::6])
    np.testing.assert_allclose(six_hours, rain.values.reshape(-1, 6).sum(axis=1), atol=1e-9)
    assert raised(dx.block_maxima, six_hours, window="1D") == []
