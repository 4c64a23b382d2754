"""What a study reads: one series, cut to its region and period, and its covariates."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.climate.area_means import area_mean
from dxtreme.climate.regions import regions_of
from dxtreme.data.axes import has_dates, time_dim
from dxtreme.data.covariates import Covariates
from dxtreme.data.entry import normalised, with_doubts
from dxtreme.data.maxima import split_by_site
from dxtreme.data.quantity import (
    AMOUNT,
    QUANTITY,
    RATE,
    RUNNING_TOTAL,
    STATE,
    Quantity,
    convert_units,
)
from dxtreme.data.running_totals import without_running_totals
from dxtreme.data.selection import select_labels, select_period, select_region
from dxtreme.data.time.blocking import in_time_order
from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import check_expression, evaluate
from dxtreme.io.grids import expand, open_variable
from dxtreme.io.indices import read_index
from dxtreme.io.paths import absolute
from dxtreme.io.stations.reader import read_stations
from dxtreme.io.tables.text_files import holds_text
from dxtreme.study.settings import Data, Study, unknown_key

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_GRID_SUFFIXES = (".nc", ".nc4", ".grib", ".grb", ".grib2", ".grb2")


@dataclass
class Inputs:
    """The lazy series of one variable. Each analysis adds to it as it is prepared."""

    study: Study
    series: xr.DataArray
    covariates: Covariates | None
    #: What the `prepare` of each analysis returned, by the name of its table.
    prepared: dict[str, Any] = field(default_factory=dict)
    #: The group of the output that holds the main fit.
    group: str = ""
    #: Every set of blocks to which the study matches covariates.
    fitted_blocks: list[Blocks] = field(default_factory=list)
    #: Whether a study of maxima needs more of the series than its maxima.
    reads_raw_series: bool = False
    #: How many members of an ensemble are fitted as one sample.
    n_members: int = 1

    @property
    def maxima(self) -> xr.DataArray:
        """The lazy block maxima, in a study of maxima."""
        return self.prepared["maxima"]

    @property
    def blocks(self) -> Blocks:
        """The blocks of the maxima, or the days in a study of daily values."""
        return self.fitted_blocks[0]

    @property
    def n_sites(self) -> int:
        """The number of sites, including those without data."""
        return self.series.size // self.series.sizes[time_dim(self.series)] // self.n_members

    @property
    def lazy_series(self) -> xr.DataArray:
        """The series as a Dask array, also if it was read from a table."""
        series = self.series
        if series.chunks:
            return series
        return split_by_site(series, time_dim(series))

    @property
    def locations(self) -> list[str]:
        """The files and stores that the workers have to read."""
        if self.series.chunks:
            return expand(self.study.data.path, self.study.data.storage_options)
        return []


def read_covariates(study: Study) -> Covariates | None:
    """The study's indices side by side."""
    indices = [
        read_index(
            file.path,
            column=file.column,
            name=name,
            storage_options=file.storage_options,
            **file.dialect,
        )
        for name, file in study.covariates.items()
    ]
    if not indices:
        return None
    axes = ["time" if isinstance(each.index, pd.DatetimeIndex) else "year" for each in indices]
    if len(set(axes)) == 1:
        return pd.concat(indices, axis=1, sort=True)
    # Yearly and monthly indices cannot share an axis.
    return xr.Dataset(
        {s.name: xr.DataArray(s.rename_axis(a)) for s, a in zip(indices, axes, strict=True)}
    )


def make_model(kind: Any, parameters: Mapping[str, Any], table: str) -> Any:
    """A model from the keys of a study file's table."""
    valid = list(inspect.signature(kind).parameters)
    for key in parameters:
        if key not in valid:
            raise InputError(f"{kind.__name__}: {unknown_key(f'{table}.{key}', valid)}")
    return kind(**parameters)


def check_at(key: str, at: Mapping[str, Any], used: set[str]) -> None:
    """Refuse covariate values that are not just those that the formulas need."""
    if set(at) != used:
        raise InputError(
            f"{key} needs a value for each covariate in use, which are "
            f"{sorted(used)}, but it has {sorted(at)}."
        )


def is_table(data: Data) -> bool:
    """Whether the data is a text table, by its name or else by its first bytes."""
    name = data.path.lower()
    if data.sites or name.endswith(_TABLE_SUFFIXES):
        return True
    if name.endswith(_GRID_SUFFIXES):
        return False
    path = absolute(data.path)
    is_readable = os.path.isfile(path) and os.access(path, os.R_OK)
    return is_readable and holds_text(path)


def analysed_series(data: Data, sample: bool) -> xr.DataArray:
    """The one variable of `data` as a study analyses it, lazily.

    With `sample`, some of its values are read to see whether they are running totals.
    """
    series = _as_amounts(open_series(data), data.deaccumulate, sample)
    if data.units is not None:
        series = _in_units(series, data.units, is_derived=data.var in data.derived)
    if data.region is not None:
        series = _over_region(series, data.region)
    if data.drop_leap_day:
        return _without_leap_day(series)
    return series


def _over_region(series: xr.DataArray, path: str) -> xr.DataArray:
    """The mean over a region. A single series stands for the region as it is."""
    regions = regions_of(path)
    if series.size == series.sizes[time_dim(series)]:
        return series
    return area_mean(series, regions)


def _as_amounts(series: xr.DataArray, is_accumulated: bool | str, sample: bool) -> xr.DataArray:
    """The series without running totals. With "auto", a sample decides whether it has any."""
    if is_accumulated is False:
        kind = Quantity.of(series).kind
        return series.assign_attrs({QUANTITY: kind if kind in (RATE, STATE) else AMOUNT})
    if is_accumulated is True:
        series = series.assign_attrs({QUANTITY: RUNNING_TOTAL})
    ordered = in_time_order(series)
    amounts = without_running_totals(ordered, sample_now=sample)
    if amounts is ordered:  # It had none, and keeps the order of its files.
        return series
    return amounts


def _in_units(series: xr.DataArray, units: str, is_derived: bool) -> xr.DataArray:
    """Convert a series. One without units can only be labelled with them."""
    if series.attrs.get("units"):
        return convert_units(series, units)
    labelled = series.assign_attrs(units=units)
    if is_derived:
        return labelled
    finding = (
        f"'{series.name}' has no units of its own, so its values were taken to be in {units!r} "
        "already, and were not converted."
    )
    advice = "If they are in other units, state those in the file."
    return with_doubts(labelled, [Doubt("units_assumed", finding, advice)])


def open_series(data: Data) -> xr.DataArray:
    """The one variable of `data` as its files have it, lazily."""
    assert not isinstance(data.var, list)
    if data.var not in data.derived:
        return _open(data, data.var)
    expression = data.derived[data.var]
    names = source_names(data, data.var)
    try:
        sources = [_open(data, name) for name in names]
    except InputError as error:
        raise InputError(
            f"For {data.var} = {expression!r}: {error}", advises=error.advises
        ) from None
    if not sources or is_table(data):
        raise InputError(f"{data.var} = {expression!r} must name variables of a gridded file.")
    derived = xr.apply_ufunc(
        _derive,
        *sources,
        kwargs={"expression": expression, "names": names},
        dask="parallelized",
        output_dtypes=[np.result_type(np.float32, *(source.dtype for source in sources))],
        keep_attrs=True,
    )
    return derived.drop_attrs(deep=False).rename(data.var).assign_attrs(long_name=expression)


def source_names(data: Data, name: str) -> list[str]:
    """The stored variables behind one that may be derived."""
    if name in data.derived:
        return sorted(check_expression(data.derived[name]))
    return [name]


def _derive(*values: np.ndarray, expression: str, names: list[str]) -> np.ndarray:
    dtype = np.result_type(np.float32, *values)
    known = {name: v.astype(dtype, copy=False) for name, v in zip(names, values, strict=True)}
    result = np.asarray(evaluate(expression, known), dtype)
    # A comparison would turn a missing value into 0.
    return np.where(np.isnan(sum(known.values())), np.nan, result)


def _open(data: Data, name: str | None) -> xr.DataArray:
    """One stored variable, cut to the labels, the period and the region of `data`."""
    if is_table(data):
        series = read_stations(data.path, data.sites, column=name, **data.dialect)
        series = series.rename(name or "value")
    else:
        series = open_variable(data.path, name, data.storage_options, data.missing)
    series = normalised(select_labels(series, data.select))
    series = select_period(series, data.start, data.end)
    limits = {"lat": data.lat, "lon": data.lon, "x": data.x, "y": data.y}
    box = {axis: (pair[0], pair[1]) for axis, pair in limits.items() if pair}
    return select_region(series, box)


def _without_leap_day(series: xr.DataArray) -> xr.DataArray:
    """Drop 29 February by converting to the noleap calendar, so that February stays complete."""
    time = time_dim(series)
    if not has_dates(series[time]) or series[time].dt.calendar == "360_day":
        raise InputError("data.drop_leap_day needs dates in a calendar with leap years.")
    return series.convert_calendar("noleap", dim=time)
