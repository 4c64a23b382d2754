"""Years that are known only within an interval: from the argument `between` to a fit's data."""

import numbers
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import normalised
from dxtreme.data.maxima import block_maxima, whole_in_time
from dxtreme.data.qualifiers import QUALIFIER, as_intervals
from dxtreme.data.time.blocks import marked_extreme
from dxtreme.errors import InputError

Bounds = tuple[xr.DataArray, xr.DataArray]


def from_qualifiers(values: xr.DataArray) -> tuple[xr.DataArray, Bounds]:
    """The exact values of a record that a reader has marked, and the bounds of its other years."""
    if not marked_extreme(values):
        values = block_maxima(values)  # This puts the years that are not listed on the axis.
    time = time_dim(values)
    values = whole_in_time(values, time)
    flags = values[QUALIFIER].variable.compute()
    found = xr.apply_ufunc(
        as_intervals,
        values.variable,
        flags,
        input_core_dims=[[time]] * 2,
        output_core_dims=[[time]] * 3,
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float] * 3,
    )
    plain = values.drop_vars(QUALIFIER)
    exact, lower, upper = (plain.copy(data=each.transpose(*plain.dims).data) for each in found)
    return exact, (lower, upper)


def checked_bounds(values: xr.DataArray, between: Any) -> Bounds:
    """The two bounds laid out like the values, with infinite open ends, and NaN for no interval."""
    if not isinstance(between, tuple | list) or len(between) != 2:
        raise InputError(
            "between is a pair (lower, upper) of arrays like the values. Either may be None."
        )
    lower, upper = (like_values(values, bound, "between") for bound in between)
    is_known = np.isfinite(lower.data) | np.isfinite(upper.data)
    is_interval = is_known & np.isnan(values.data)
    if isinstance(is_interval, np.ndarray):
        _check_intervals(lower.data, upper.data, is_interval)
    opened = lower.fillna(-np.inf), upper.fillna(np.inf)
    lower, upper = (each.copy(data=np.where(is_interval, each.data, np.nan)) for each in opened)
    return lower, upper


def _check_intervals(lower: np.ndarray, upper: np.ndarray, is_interval: np.ndarray) -> None:
    if count := np.count_nonzero(is_interval & (lower >= upper)):
        raise InputError(
            f"In {count:,} years the lower bound in between is not under the upper one. Give a "
            "year that is known exactly among the values."
        )
    if not is_interval.any() and np.isfinite([lower, upper]).any():
        raise InputError(
            "between bounds only the years whose value is missing, and none of those has a bound. "
            "Put such years on the time axis of the values, as NaN."
        )


def like_values(values: xr.DataArray, given: Any, name: str) -> xr.DataArray:
    """A number or an array, with the dimensions, coordinates and chunks of `values`."""
    if given is None or (isinstance(given, numbers.Real) and not isinstance(given, bool)):
        variable = xr.Variable((), np.nan if given is None else float(given))
    elif isinstance(given, np.ndarray) and given.shape == values.shape:
        variable = xr.Variable(values.dims, given)
    elif isinstance(given, xr.DataArray) and set(given.dims) <= set(values.dims):
        variable = _aligned(values, given, name).variable
    else:
        raise InputError(
            f"{name} takes numbers, or DataArrays along some of the dimensions {values.dims}, and "
            f"not this {type(given).__name__}."
        )
    variable = variable.astype(float)
    if values.chunks is None:
        return xr.DataArray(variable.compute().set_dims(dict(values.sizes)), values.coords)
    # It is split before it is repeated, so that the graph holds no array as large as the data.
    split = variable.chunk({dim: values.chunksizes[dim] for dim in variable.dims})
    lacking = [dim for dim in values.dims if dim not in split.dims]
    thin = split.set_dims([*lacking, *split.dims]).transpose(*values.dims)
    repeated = da.broadcast_to(thin.data, values.shape, values.chunks)
    return xr.DataArray(repeated, values.coords, values.dims)


def _aligned(values: xr.DataArray, given: xr.DataArray, name: str) -> xr.DataArray:
    given = normalised(given, name, forecasts=False) if given.ndim else given
    units = values.attrs.get("units"), given.attrs.get("units")
    if name == "between" and all(units) and units[0] != units[1]:
        raise InputError(f"The values are in {units[0]}, but between is in {units[1]}.")
    for dim in given.dims:
        if dim in given.indexes and dim in values.indexes:
            if name == "between" and not given.indexes[dim].isin(values.indexes[dim]).all():
                raise InputError(
                    f"between has labels along '{dim}' that the values lack. Put them on the axis "
                    f"of the values as NaN, as values.reindex({dim}=...) does."
                )
            given = given.reindex({dim: values.indexes[dim]})
        elif given.sizes[dim] != values.sizes[dim]:
            raise InputError(f"{name} and the values differ in the length of '{dim}'.")
    return given
