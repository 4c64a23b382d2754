"""Checksums that tell whether two results were made from the same data, in any chunking."""

import hashlib
import math

import numpy as np
import xarray as xr

from dxtreme.kernels.checksum import row_checksums, weighted_row_sums


def series_checksum(values: np.ndarray) -> np.ndarray:
    """A 63-bit checksum of each series along the last axis."""
    rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    bits = np.require(rows, float, ["C", "W"]).view(np.uint64)
    return row_checksums(bits).reshape(values.shape[:-1])


def weighted_checksum(values: np.ndarray, *weights: np.ndarray) -> np.ndarray:
    """The sum of each value's checksum times its weights along all axes, which keep length 1."""
    rows = np.require(values, np.result_type(values, np.float32), ["C", "W"])
    sums = weighted_row_sums(
        rows.reshape(math.prod(values.shape[:-1]), values.shape[-1]), np.array(weights[-1])
    )
    terms = sums.reshape(*values.shape[:-1], 1)
    for weight in np.ix_(*weights[:-1]):
        terms *= weight[..., None]
    return terms.sum(keepdims=True)


def site_checksums(data: xr.DataArray, time: str) -> xr.DataArray:
    """The checksum of every site's series. Lazy on data that is whole in time."""
    return xr.apply_ufunc(
        series_checksum,
        data,
        input_core_dims=[[time]],
        dask="parallelized",
        output_dtypes=[np.int64],
        keep_attrs=False,
    )


def digest(*arrays: np.ndarray) -> str:
    """One short text for the shapes and values of some numeric arrays."""
    summary = hashlib.sha256()
    for array in arrays:
        summary.update(repr(array.shape).encode())
        summary.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return summary.hexdigest()[:32]
