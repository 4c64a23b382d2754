"""Write the same simulated hourly rain in each of the four layouts in which ERA5 is published.

Usage: simulate_downloads.py FOLDER

The rain is simulated, and only the layouts, names and attributes are ERA5's. It covers July of 20
years on a small grid, as a request for that month would. The GRIB files need the extra `grib`.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

YEARS = range(2001, 2021)
LATITUDE = np.arange(47.5, 46.4, -0.25)
LONGITUDE = np.arange(7.0, 8.8, 0.25)
HOUR = pd.Timedelta("1h")
ATTRS = {"units": "m", "long_name": "Total precipitation"}
FROM_GRIB = {"GRIB_shortName": "tp", "GRIB_stepType": "accum", "standard_name": "unknown"}


def july_hours(years):
    """The time stamps of a request for all hours of July."""
    months = [pd.date_range(f"{year}-07-01", periods=31 * 24, freq="h") for year in years]
    return months[0].append(months[1:])


def simulated_rain(years=YEARS, seed=0):
    """The rain in the hour before each stamp, in metres. It is heavier toward the south-east."""
    rng = np.random.default_rng(seed)
    time = july_hours(years)
    shape = (len(time), len(LATITUDE), len(LONGITUDE))
    # The first hour of a July ends a day of June, whose rain ERA5-Land's total would hold too.
    is_wet = (rng.random(len(time)) < 0.15) & ((time.day > 1) | (time.hour > 0))
    storms = is_wet * rng.gamma(0.6, 3e-3, len(time))
    climate = 1 + 0.5 * (LATITUDE[0] - LATITUDE[:, None]) + 0.2 * (LONGITUDE - LONGITUDE[0])
    values = storms[:, None, None] * climate * rng.gamma(8, 1 / 8, shape)
    coords = {"time": time, "latitude": LATITUDE, "longitude": LONGITUDE}
    return xr.DataArray(values.astype(np.float32), coords, name="tp", attrs=ATTRS)


def write_netcdf(rain, folder):
    """As the Climate Data Store writes NetCDF, with a file for each request."""
    folder.mkdir(parents=True)
    for year, part in rain.groupby("time.year"):
        part = part.rename(time="valid_time").assign_attrs(FROM_GRIB)
        expver = ("valid_time", np.full(part.sizes["valid_time"], "0001"))
        part.assign_coords(number=0, expver=expver).to_netcdf(folder / f"{year}.nc")


def write_land(rain, folder):
    """As ERA5-Land: the total since midnight, so that 00 UTC holds the whole day before."""
    day = (rain.indexes["time"] - HOUR).floor("D")
    amounts = pd.DataFrame(rain.values.reshape(len(rain), -1))
    totals = amounts.groupby(day).cumsum().to_numpy().reshape(rain.shape)
    write_netcdf(rain.copy(data=totals), folder)


def write_grib(rain, folder):
    """As ERA5 in GRIB: the hours 1 to 12 of forecasts that start at 06 and 18 UTC."""
    import eccodes

    folder.mkdir(parents=True)
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib1")
    fixed = {
        "Ni": len(LONGITUDE),
        "Nj": len(LATITUDE),
        "iDirectionIncrementInDegrees": 0.25,
        "jDirectionIncrementInDegrees": 0.25,
        "latitudeOfFirstGridPointInDegrees": LATITUDE[0],
        "latitudeOfLastGridPointInDegrees": LATITUDE[-1],
        "longitudeOfFirstGridPointInDegrees": LONGITUDE[0],
        "longitudeOfLastGridPointInDegrees": LONGITUDE[-1],
        "shortName": "tp",
        "dataType": "fc",
        "stepType": "accum",
    }
    for key, value in fixed.items():
        eccodes.codes_set(message, key, value)
    for year, part in rain.groupby("time.year"):
        with open(folder / f"{year}.grib", "wb") as file:
            for valid, field in zip(part.indexes["time"], part.values, strict=True):
                start = (valid - 7 * HOUR).floor("12h") + 6 * HOUR
                lead = (valid - start) // HOUR
                eccodes.codes_set(message, "dataDate", int(f"{start:%Y%m%d}"))
                eccodes.codes_set(message, "dataTime", 100 * start.hour)
                eccodes.codes_set(message, "stepRange", f"{lead - 1}-{lead}")
                eccodes.codes_set(message, "bitsPerValue", 16)
                eccodes.codes_set_values(message, field.ravel().astype(float))
                eccodes.codes_write(message, file)
    eccodes.codes_release(message)


def write_padded_zarr(rain, store):
    """As the copy in Google's cloud: its time axis runs from 1900 to 2050, and is mostly empty."""
    padded = rain.reindex(time=july_hours(range(1900, 2051))).rename("total_precipitation")
    first, last = rain.indexes["time"][[0, -1]]
    filled = {"valid_time_start": f"{first:%Y-%m-%d}", "valid_time_stop": f"{last:%Y-%m-%d}"}
    padded.to_dataset().assign_attrs(filled).chunk(time=744).to_zarr(store, zarr_format=2)


def write_all(rain, folder):
    write_netcdf(rain, folder / "netcdf")
    write_grib(rain, folder / "grib")
    write_land(rain, folder / "land")
    write_padded_zarr(rain, folder / "cloud.zarr")


if __name__ == "__main__":
    write_all(simulated_rain(), Path(sys.argv[1]))
