"""Checksums that tell whether two results were made from the same data, in any chunking."""

import hashlib

import numpy as np
import xarray as xr

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIXER = np.uint64(0xBF58476D1CE4E5B9)


def series_checksum(values: np.ndarray) -> np.ndarray:
    """A 63-bit checksum of each series along the last axis."""
    # NaN has many bit patterns, and zero has two.
    bits = np.where(np.isnan(values), np.nan, values.astype(float) + 0.0).view(np.uint64)
    bits += _GOLDEN * np.arange(1, bits.shape[-1] + 1, dtype=np.uint64)
    for shift in (31, 29):
        bits ^= bits >> np.uint64(shift)
        bits *= _MIXER
    return np.asarray(bits.sum(axis=-1) >> np.uint64(1)).astype(np.int64)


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
