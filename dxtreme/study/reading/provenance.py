"""Whether an output was made from the values, coordinates and covariates that a study has now.

Equal stamps of the files settle it without reading. Otherwise the values are read and compared.
"""

import hashlib
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import has_dates, time_dim
from dxtreme.data.checksum import digest, site_checksums, weighted_checksum
from dxtreme.data.covariates import covariate_table
from dxtreme.errors import InputError
from dxtreme.io.grids import signature
from dxtreme.io.paths import absolute
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.study.collecting import collected
from dxtreme.study.reading.grid_mappings import is_grid_mapping
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.reading.series import open_series, source_names
from dxtreme.study.reading.stamps import file_stamps, label_digest

#: The attribute in which an output keeps the result of `source_digest`.
SOURCE = "source_digest"


def source_digest(source: Inputs) -> str | None:
    """A digest that changes whenever the series may have. None if nothing tells but its values."""
    data, series = source.study.data, source.series
    if series.chunks is None:
        return _text_digest([axes_digest(series), digest(series.values)])
    if data.drop_leap_day:  # Its dates are no longer those of the files.
        series = open_series(data)
    names = source_names(data, str(series.name))
    stamps = [file_stamps(data.path, name, series, data.storage_options) for name in names]
    return None if None in stamps else _text_digest([axes_digest(series), stamps])


def is_unchanged(source: Inputs, stored: str | None, current: str | None) -> bool:
    """Whether a stored digest of the source shows, without reading, that it is the same."""
    return bool(stored and current) and (stored == current or stored == _released_digest(source))


def _released_digest(source: Inputs) -> str:
    """The digest that outputs of format 1 hold. It covers the whole of every file."""
    data = source.study.data
    return "".join(
        signature(absolute(path), name, data.storage_options)
        for path in filter(None, (data.path, data.sites))
        for name in source_names(data, str(source.series.name))
    )


def axes_digest(series: xr.DataArray) -> str:
    """A digest of the units, the time stamps and the coordinates of the sites."""
    return _text_digest([list(series.sizes.items()), sorted(_described(series).items())])


def _described(data: xr.DataArray) -> dict[str, Any]:
    """The units, coordinates and time stamps of an array, named as an error would call them."""
    time = time_dim(data)
    parts: dict[str, Any] = {"units": str(data.attrs.get("units"))}
    for name, labels in data.coords.items():
        if is_grid_mapping(labels):  # It has no part in a fit, and format 1 did not keep it.
            continue
        if time not in labels.dims:
            units = str(labels.attrs.get("units"))
            parts[f"coordinates '{name}'"] = labels.dims, units, label_digest(labels.values)
        elif name == time or has_dates(labels):
            parts[f"time stamps '{name}'"] = label_digest(labels.values)
    return parts


def changed_parts(stored: xr.DataArray, fresh: xr.DataArray) -> list[str]:
    """Which of the maxima, their units, coordinates and time stamps differ between two arrays."""
    if stored.sizes != fresh.sizes or time_dim(stored) != (time := time_dim(fresh)):
        return ["maxima"]
    before, now = _described(stored), _described(fresh)
    # Releases differ in the further dates that they put beside the blocks' starts.
    names = [k for k in before | now if not k.startswith("time") or (k in before and k in now)]
    changed = [name for name in names if before.get(name) != now.get(name)]
    first, second = (site_checksums(each, time).variable.compute() for each in (stored, fresh))
    return changed + ["maxima"] * (not first.equals(second))


def values_checksum(series: xr.DataArray, steps: np.ndarray | None = None) -> xr.DataArray:
    """One lazy number for all values at their positions, whatever the chunks.

    With `steps`, it is the share of those positions in time. The shares add up, modulo 2**64.
    """
    rng = np.random.default_rng(0)
    weights = [
        xr.Variable(dim, 2 * rng.bit_generator.random_raw(size) + 1)
        for dim, size in series.sizes.items()
    ]
    arrays = [series.variable, *weights]
    if steps is not None:
        unbroken = len(steps) and steps[-1] - steps[0] + 1 == len(steps)
        chosen = {time_dim(series): slice(steps[0], steps[-1] + 1) if unbroken else steps}
        arrays = [array.isel(chosen, missing_dims="ignore") for array in arrays]
    values, *along = (array.data for array in arrays)
    if isinstance(values, np.ndarray):
        return xr.DataArray(weighted_checksum(values, *along).sum())
    axes = tuple(range(values.ndim))
    terms = da.blockwise(
        weighted_checksum,
        *(axes, values, axes),
        *(x for k in axes for x in (da.from_array(along[k], (values.chunks[k],)), (k,))),
        adjust_chunks=dict.fromkeys(axes, 1),
        meta=np.empty((0,) * len(axes), np.uint64),
    )
    return xr.DataArray(terms.sum())


def was_fitted_to(store: Store, group: str, series: xr.DataArray) -> bool:
    """Whether the checksums of a stored fit are those of this series, which is read for it."""
    try:
        load_group(store, group, series, trusted=False)
    except InputError:
        return False
    return True


def covariate_digest(source: Inputs) -> str | None:
    """A digest of each covariate's value in each block. Index files may grow beyond them."""
    if source.covariates is None:
        return None
    columns: list[str | None] = []
    for name in sorted(source.study.covariates):
        for blocks in source.fitted_blocks:
            try:
                with collected(warn_again=False):  # The fits that use it raise its doubts.
                    table = covariate_table(blocks, source.covariates, [name])
                columns.append(label_digest(table[name].to_numpy()))
            except InputError:  # A fit that used it would have been refused.
                columns.append(None)
    return _text_digest(columns)


def released_covariate_digest(source: Inputs) -> str | None:
    """The digest that outputs of format 1 hold: of the monthly values within the blocks."""
    covariates, blocks = source.covariates, source.blocks
    if not (
        isinstance(covariates, pd.DataFrame) and isinstance(covariates.index, pd.DatetimeIndex)
    ):
        return covariate_digest(source)
    month = 12 * covariates.index.year + covariates.index.month - 1
    inside = (month >= blocks.start.min()) & (month < blocks.start.max() + blocks.length)
    return digest(np.nan_to_num(covariates[inside].to_numpy(float)))


def _text_digest(parts: list[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
