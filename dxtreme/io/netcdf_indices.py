"""The monthly or yearly series in a NetCDF file."""

import re
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time
from dxtreme.errors import InputError
from dxtreme.io.file_ends import NETCDF_STARTS
from dxtreme.io.grids import open_netcdf
from dxtreme.io.input_stores import InputStore
from dxtreme.io.paths import PathLike, StorageOptions, absolute, public, reason
from dxtreme.io.sources import source_at
from dxtreme.io.tables.text_files import first_bytes

# CF advises against these units, and xarray refuses them. Files of indices often have them.
_COUNTED = re.compile(r"\s*(month|year)s? since (\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?")
# Of a month. A step that was rounded to just before the start of one belongs to it.
_ROUNDING = 0.02


def is_netcdf(path: PathLike, options: StorageOptions) -> bool:
    """Whether a file starts as NetCDF does."""
    return first_bytes(path, 4, options).startswith(NETCDF_STARTS)


def series_in_netcdf(path: PathLike, options: StorageOptions) -> tuple[pd.DataFrame, bool]:
    """A column for each series, and whether they are yearly.

    Rows are labelled by their year, or by their month counted from January of year 0.
    """
    name = public(path)
    source = source_at(absolute(path), options)
    assert not isinstance(source, InputStore)
    try:
        with open_netcdf(source, decode_times=False, decode_timedelta=False) as file:
            time = _time_of(file, name)
            months = _months(file, time, name)
            columns = _columns(file, time, name)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {name} as NetCDF: {reason(error)}.") from None
    if len(np.unique(months)) < len(months):
        raise InputError(
            f"{name} has several values in a month. An index has one value a month or a year, so "
            "average them first."
        )
    years = months // 12
    yearly = len(months) > 1 and len(np.unique(years)) == len(years) and np.ptp(months % 12) <= 1
    return pd.DataFrame(columns, index=years if yearly else months), bool(yearly)


def _time_of(file: xr.Dataset, name: str) -> str:
    counted = (dim for dim in file.dims if " since " in str(file[dim].attrs.get("units")))
    time = find_time(file) or next(counted, None)
    if time is None or time not in file.coords or not file.sizes[time]:
        raise InputError(f"{name} holds no index, since it has no times.")
    return str(time)


def _columns(file: xr.Dataset, time: str, name: str) -> dict[str, np.ndarray]:
    along_time = {
        str(key): values
        for key, values in file.data_vars.items()
        if time in values.dims and values.dtype.kind in "fiu"
    }
    series = {key: v for key, v in along_time.items() if v.size == file.sizes[time]}
    if not series:
        found = ", ".join(f"{key} has {dict(v.sizes)}" for key, v in along_time.items())
        raise InputError(
            f"{name} holds no index, since no variable changes with time alone ({found}). "
            "Average over the other dimensions, or select from them."
        )
    return {key: values.values.ravel() for key, values in series.items()}


def _months(file: xr.Dataset, time: str, name: str) -> np.ndarray:
    """The month of each step. With bounds it is that of the middle, as a stamp may end it."""
    attrs = file[time].attrs
    numbers = file[time].values
    if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
        raise InputError(f"'{time}' of {name} must hold dates or years, without gaps.")
    if attrs.get("bounds") in file.variables:
        numbers = file[attrs["bounds"]].transpose(time, ...).values.mean(axis=1)
    units = str(attrs.get("units", ""))
    if counted := _COUNTED.match(units):
        unit, year, month, day = counted.groups("1")
        first = 12 * int(year) + int(month) - 1 + (int(day) - 1) / 31
        months = first + numbers.astype(float) * (12 if unit == "year" else 1)
    elif " since " in units:
        months = _months_of_dates(numbers, units, attrs.get("calendar", "standard"))
    elif ((numbers >= 1000) & (numbers < 3000)).all():
        months = 12 * numbers.astype(float)
    else:
        raise InputError(
            f"'{time}' of {name} must hold dates or years, but starts at {numbers[0]}."
        )
    return np.floor(months + _ROUNDING).astype(np.int64)


def _months_of_dates(numbers: np.ndarray, units: str, calendar: str) -> np.ndarray:
    encoded = xr.Dataset({"stamp": ("step", numbers, {"units": units, "calendar": calendar})})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # About an epoch such as 1-1-1.
        dates = xr.decode_cf(encoded, decode_times=xr.coders.CFDatetimeCoder(use_cftime=True))
    return (12 * dates["stamp"].dt.year + dates["stamp"].dt.month - 1).values
