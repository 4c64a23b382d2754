"""Covariates that differ between sites or members, as each climate model's own warming does.

Those of members are only further rows of the usual table. Those of sites travel with the data, as
the array `OWN_COVARIATES`, and a task fits the sites that share a series together. The table then
holds one typical series, which fixes the knots of splines.
"""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time, time_dim
from dxtreme.data.covariates import Covariates, checked_covariate, matching_of, named_series
from dxtreme.data.maxima import whole_in_time
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.members import Sizes, count_members, first_member
from dxtreme.data.time.months import month_label
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.kernels import status
from dxtreme.margins.estimators import OWN_COVARIATES, Estimator
from dxtreme.margins.sitewise import Arrays, in_groups, site_numbers
from dxtreme.parallel.scheduler import in_memory_if_small

#: The dimension of `OWN_COVARIATES` that runs over their names, in alphabetical order.
COVARIATE = "own_covariate"
# The input that numbers the series, so that a task sees which sites share one.
_SERIES = "covariate_series"
_BLOCK = "_block"
_ADVICE = "Extend it, or set those values to NaN, as where(covariate.notnull()) does."


def on_labels_of(
    data: xr.DataArray, covariates: Covariates | None, names: Collection[str]
) -> Covariates | None:
    """The covariates, with the sites and members of those in use ordered as in the data."""
    if not isinstance(covariates, xr.DataArray | xr.Dataset):
        return covariates
    for name, series in _with_further_dims(covariates, names).items():
        for dim in series.dims:
            if dim != find_time(series):
                positions = _positions(data, covariates, dim, name)
                if not np.array_equal(positions, np.arange(covariates.sizes[dim])):
                    covariates = covariates.isel({dim: positions})
    return covariates


def _with_further_dims(
    covariates: Covariates | None, names: Collection[str]
) -> dict[str, xr.DataArray]:
    given = named_series(covariates)
    return {name: given[name] for name in sorted(names) if name in given and given[name].ndim > 1}


def _positions(
    data: xr.DataArray, covariates: xr.DataArray | xr.Dataset, dim: Any, name: str
) -> np.ndarray:
    """Where each entry of the data along a dimension stands among the covariates."""
    if dim not in data.dims:
        raise InputError(
            f"The covariate '{name}' has the dimension '{dim}', which the data lacks. Select one "
            "entry, or average over it."
        )
    if dim not in data.indexes or dim not in covariates.indexes:
        if data.sizes[dim] != covariates.sizes[dim]:
            raise InputError(
                f"The covariate '{name}' and the data differ in their number of {dim}."
            )
        return np.arange(data.sizes[dim])
    wanted = data.indexes[dim]
    labels = covariates.indexes[dim]
    if wanted.dtype.kind == labels.dtype.kind == "f":  # One file may have single precision.
        wanted = wanted.astype(np.float32)
        labels = labels.astype(np.float32)
    if wanted.equals(labels):
        return np.arange(len(labels))
    if not labels.is_unique:
        raise InputError(f"The covariate '{name}' repeats a label along '{dim}'.")
    positions = labels.get_indexer(wanted)
    if (positions < 0).any():
        lacking = ", ".join(map(str, wanted[positions < 0][:5]))
        raise InputError(
            f"The covariate '{name}' has no series for {dim} {lacking}. Add one, or leave those "
            "out of the data."
        )
    return positions


class Matched(NamedTuple):
    """The covariates with further dimensions, matched to the blocks of a fit."""

    #: The fit's data, with `OWN_COVARIATES` if any covariate differs between sites.
    data: dict[str, xr.DataArray]
    #: The names of those that do.
    names: tuple[str, ...]
    #: For each covariate, its column of the table and the doubts about its dates.
    columns: dict[str, tuple[np.ndarray, list[Doubt]]]


def matched(
    data: Mapping[str, xr.DataArray],
    members: Sizes,
    covariates: Covariates | None,
    names: Collection[str],
) -> Matched:
    """Match covariates that went through `on_labels_of`. It reads them, but not the data."""
    data = dict(data)
    maxima = data["maxima"]
    time = time_dim(maxima)
    columns = {}
    of_sites = {}
    for name, series in _with_further_dims(covariates, names).items():
        blocks = Blocks.of(first_member(maxima)[0] if members else maxima)
        values, doubts = _block_values(name, series, blocks)
        values = _with_members_in_time(values, members, time)
        if maxima.chunks is None:
            values = values.compute()
        data = _refusing_values_without(name, values, data)

        typical = _filled(_most_complete(values, time), np.nan)
        columns[name] = typical, doubts
        if values.ndim > 1:
            of_sites[name] = _filled_everywhere(values, typical, time)
    if of_sites:
        data[OWN_COVARIATES] = side_by_side(list(of_sites.values()), maxima)
    return Matched(data, tuple(of_sites), columns)


def _block_values(
    name: str, series: xr.DataArray, blocks: Blocks
) -> tuple[xr.Variable, list[Doubt]]:
    """The mean of each series over each block, along `_BLOCK`."""
    series = in_memory_if_small(checked_covariate(name, series))
    time = time_dim(series)
    one_site = series.isel({dim: 0 for dim in series.dims if dim != time}, drop=True)
    typical = one_site.copy(data=_most_complete(series.variable, time))
    matching = matching_of(name, typical, blocks)
    values = xr.apply_ufunc(
        matching.means,
        whole_in_time(series, time).variable,
        input_core_dims=[[time]],
        output_core_dims=[[_BLOCK]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {_BLOCK: len(blocks)}},
        keep_attrs=False,
    )
    if not values.notnull().any():
        raise InputError(f"The covariate '{name}' has no value in the years of the data.")
    return in_memory_if_small(xr.DataArray(values)).variable, matching.doubts


def _most_complete(values: xr.Variable, time: str) -> np.ndarray:
    """The first of the series that vary and have the most values."""
    count = values.count(time)
    varies = values.fillna(-np.inf).max(time) > values.fillna(np.inf).min(time)
    counts = (count + varies * values.sizes[time]).compute()
    position = np.unravel_index(counts.values.argmax(), counts.shape)
    return values.isel(dict(zip(counts.dims, position, strict=True))).values


def _with_members_in_time(values: xr.Variable, members: Sizes, time: str) -> xr.Variable:
    """Along (*sites, time), with the members of each block in the order of the stacked data."""
    sizes = dict(map(tuple, members))
    repeated = values.set_dims({**values.sizes, **sizes}).transpose(..., _BLOCK, *sizes)
    n_sites = repeated.ndim - 1 - len(sizes)
    shape = (*repeated.shape[:n_sites], values.sizes[_BLOCK] * count_members(members))
    return xr.Variable((*repeated.dims[:n_sites], time), repeated.data.reshape(shape))


def _refusing_values_without(
    name: str, values: xr.Variable, data: dict[str, xr.DataArray]
) -> dict[str, xr.DataArray]:
    """Refuse data in a block whose covariate is missing. Lazy data does so when it is computed."""
    lacking = values.isnull()
    if not lacking.any():
        return data
    key = "share" if "share" in data else "maxima"  # A block with exceedances may lack a maximum.
    array = data[key]
    if array.chunks is not None:
        lacking = lacking.chunk({dim: array.chunksizes[dim] for dim in lacking.dims})
        check = functools.partial(_unless_unmatched, name=name, key=key)
        checked = xr.apply_ufunc(
            check, array.variable, lacking, dask="parallelized", output_dtypes=[array.dtype]
        )
        return data | {key: array.copy(data=checked.data)}

    unmatched = _is_observed(array.variable, key) & lacking
    if not unmatched.any():
        return data
    position = np.unravel_index(unmatched.values.argmax(), unmatched.shape)
    first = dict(zip(unmatched.dims, position, strict=True))
    block = month_label(Blocks.of(data["maxima"]).start[first[values.dims[-1]]])
    labels = [f"{dim} {array[dim].values[first[dim]]}" for dim in values.dims[:-1]]
    raise InputError(
        f"The covariate '{name}' is missing for {int(unmatched.sum()):,} values of the data, "
        f"such as that of {' at '.join([block, *labels])}. {_ADVICE}"
    )


def _is_observed(values: Any, key: str) -> Any:
    return values > 0 if key == "share" else ~np.isnan(values)


def _unless_unmatched(values: np.ndarray, lacking: np.ndarray, name: str, key: str) -> np.ndarray:
    if (_is_observed(values, key) & lacking).any():
        raise InputError(
            f"The covariate '{name}' is missing for some values of the data. {_ADVICE}"
        )
    return values


def _filled(values: np.ndarray, otherwise: Any) -> np.ndarray:
    """Series with each gap filled from beside it. No value of the data lies in those blocks."""
    rows = pd.DataFrame(values.reshape(-1, values.shape[-1]).T).ffill().bfill()
    filled = rows.to_numpy().T.reshape(values.shape)
    return np.where(np.isnan(filled), otherwise, filled)


def _filled_everywhere(values: xr.Variable, typical: np.ndarray, time: str) -> xr.Variable:
    return xr.apply_ufunc(
        functools.partial(_filled, otherwise=typical),
        values,
        input_core_dims=[[time]],
        output_core_dims=[[time]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def side_by_side(covariates: list[xr.Variable], maxima: xr.DataArray) -> xr.DataArray:
    """The array `OWN_COVARIATES`, from each covariate along time and some of the sites."""
    sizes = {dim: size for each in covariates for dim, size in each.sizes.items()}
    joined = xr.Variable.concat([each.set_dims(sizes) for each in covariates], COVARIATE)
    joined = joined.transpose(..., COVARIATE, time_dim(maxima))
    if maxima.chunks is None:
        joined = joined.compute()
    elif joined.chunks is not None:
        joined = joined.chunk({dim: maxima.chunksizes.get(dim, -1) for dim in joined.dims})
    return xr.DataArray(joined)


def series_numbers(own: xr.DataArray) -> dict[str, xr.DataArray]:
    """The further input that `with_own_estimators` needs."""
    return {_SERIES: site_numbers(own[..., 0, 0])}


# The functions below run as tasks.


def with_own_estimators(
    data: Arrays,
    function: Callable[..., Arrays],
    parameters: Parameters,
    names: tuple[str, ...],
    estimator_of: Callable[[Parameters], Estimator],
) -> Arrays:
    """`function(data, estimator=...)`, with an estimator for each series of the covariates."""
    _, first, group = np.unique(data[_SERIES], return_index=True, return_inverse=True)
    series = data[OWN_COVARIATES][first]
    each: Iterator[Parameters] = parameters.over_each(
        dict(zip(names, series.swapaxes(0, 1), strict=True))
    )

    def of_next_group(sites: Arrays) -> Arrays:
        own = next(each)
        try:
            estimator = estimator_of(own)
        except InputError:  # The covariate does not vary here, so its effect is unknown.
            return _without_estimates(function(sites, estimator=estimator_of(parameters)))
        return function(sites, estimator=estimator)

    rest = {name: values for name, values in data.items() if name != OWN_COVARIATES}
    return in_groups(of_next_group, rest, group)


def _without_estimates(results: Arrays) -> Arrays:
    blank = dict(results)
    for name, values in results.items():
        if name == "status":
            blank[name] = np.where(values == status.NO_DATA, values, np.int8(status.CONSTANT))
        elif values.dtype.kind == "f":
            blank[name] = np.full_like(values, np.nan)
    return blank
