"""NetCDF that follows the CF conventions."""

import contextlib
import datetime
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.data.axes import find_coordinate, has_dates
from dxtreme.data.space.areas import without_seam
from dxtreme.data.space.grid_mappings import mapping_names, plane_axes, true_axis
from dxtreme.data.space.sites import in_degrees, is_in_radians
from dxtreme.data.units import written
from dxtreme.doubts import CARRIED, carried_by
from dxtreme.export.layout import placed, separated

_COLUMN_CHUNK = 2**14
_AXES = {"latitude": "degrees_north", "longitude": "degrees_east"}
# They describe the input's file, and would be wrong or would dangle in this one.
_STALE = {"actual_range", "valid_range", "bounds", "coordinates", "cell_measures", "grid_mapping"}


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write a group, compressed, with its limits as ancillary variables of their estimates."""
    place = placed(dataset)
    dataset = separated(place.dataset).copy()
    if place.projection is not None and place.projection.name in dataset.coords:
        dataset = place.projection.restated(dataset)
    dataset = _with_cf_coordinates(_without_seam(dataset))
    mapping = next(iter(mapping_names(dataset)), None)
    encoding: dict[Any, dict[str, Any]] = {}
    dataset = dataset.reset_coords(mapping) if mapping else dataset
    site_dims = {dim for name in _positions(dataset) for dim in dataset[name].dims}
    for name, variable in dataset.variables.items():
        variable.attrs = _cf_attributes(str(name), variable.attrs)
        variable.encoding = {}
        if name == mapping:
            variable.encoding["coordinates"] = None
        elif name in dataset.coords:
            encoding[name] = {"_FillValue": None}
        else:
            encoding[name] = {"zlib": variable.ndim > 0, "complevel": 1}
            if variable.chunks:  # Few pieces of the file are then compressed twice.
                is_column = variable.ndim == 1
                column = (min(variable.size, _COLUMN_CHUNK),)
                encoding[name]["chunksizes"] = column if is_column else variable.data.chunksize
            if mapping and site_dims & set(variable.dims):
                variable.attrs["grid_mapping"] = mapping
            if limits := [k for end in ("lower", "upper") if (k := f"{name}_{end}") in dataset]:
                variable.attrs["ancillary_variables"] = " ".join(limits)
    dataset.attrs = _global_attributes(dataset)
    # The netCDF-C library cannot be used from several processes or threads at once.
    # With compute=False, a full disk would leave the file open, to fail again at exit.
    with dask.config.set(scheduler="synchronous"), _small_chunk_cache():
        dataset.to_netcdf(path, engine="netcdf4", encoding=encoding)


@contextlib.contextmanager
def _small_chunk_cache() -> Iterator[None]:
    """The library would keep up to 64 MB of each variable, though no chunk is written twice."""
    import netCDF4

    before = netCDF4.get_chunk_cache()
    netCDF4.set_chunk_cache(2**20)
    try:
        yield
    finally:
        netCDF4.set_chunk_cache(*before)


def _positions(dataset: xr.Dataset) -> list[str]:
    """The coordinates that place the sites, northward before eastward."""
    x, y = plane_axes(dataset) or (find_coordinate(dataset, role) for role in "XY")
    lon = true_axis(dataset, "longitude")
    lat = true_axis(dataset, "latitude")
    return [name for name in dict.fromkeys((y, lat, x, lon)) if name is not None]


def _without_seam(dataset: xr.Dataset) -> xr.Dataset:
    """Give a region across the seam of its longitudes, true or rotated, an axis without a jump."""
    for dim in list(dataset.indexes):
        axis = dataset[dim]
        is_rotated = axis.attrs.get("standard_name") == "grid_longitude"
        if not (is_rotated or dim == true_axis(dataset, "longitude")):
            continue
        degrees = in_degrees(dataset, str(dim)).values
        joined = without_seam(degrees)
        if np.array_equal(joined, degrees):
            continue
        if is_in_radians(dataset, str(dim)):
            joined = np.radians(joined)
        # Readers would mask the longitudes that have left the old range.
        attrs = {key: value for key, value in axis.attrs.items() if not key.startswith("valid_")}
        dataset = dataset.assign_coords({dim: (dim, joined, attrs)}).sortby(dim)
    return dataset


def _with_cf_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Make the coordinates follow CF: ordered numbers, marked by role, with Y and X last."""
    if "time" in dataset.indexes and not has_dates(dataset["time"]) and "year" not in dataset.dims:
        dataset = dataset.rename(time="year")  # To CF, a time has units such as "days since".
    for dim, labels in list(dataset.indexes.items()):
        numbers = labels.dtype.kind in "fiu" or has_dates(dataset[dim])
        if not (numbers and labels.is_unique):
            text = dataset[dim].variable.to_base_variable()
            dataset = dataset.drop_vars([dim]).assign_coords({f"{dim}_label": text})
        elif not (labels.is_monotonic_increasing or labels.is_monotonic_decreasing):
            dataset = dataset.sortby(dim)
        if numbers and dim in dataset.coords and has_dates(dataset[dim]):
            dataset[dim].attrs["standard_name"] = "time"
    for role, units in _AXES.items():
        name = true_axis(dataset, role)
        if name and not str(dataset[name].attrs.get("units")).lower().startswith("rad"):
            dataset[name].attrs |= {"standard_name": role, "units": units}
    _mark_plane_axes(dataset)
    last = [name for name in _positions(dataset) if name in dataset.dims]
    return dataset.transpose(..., *last)


def _mark_plane_axes(dataset: xr.Dataset) -> None:
    """Say which axes a grid mapping is about. GDAL places a grid only if they are marked."""
    axes = plane_axes(dataset)
    mappings = mapping_names(dataset)
    if axes is None or not mappings or not set(axes) <= set(dataset.dims):
        return
    kind = dataset[mappings[0]].attrs.get("grid_mapping_name", "")
    for name, role, angle in zip(axes, "xy", ("longitude", "latitude"), strict=True):
        angles = {"latitude_longitude": angle, "rotated_latitude_longitude": f"grid_{angle}"}
        standard_name = angles.get(kind, f"projection_{role}_coordinate")
        dataset[name].attrs.setdefault("standard_name", standard_name)
        dataset[name].attrs.setdefault("axis", role.upper())


def _cf_attributes(name: str, attrs: dict[Any, Any]) -> dict[str, Any]:
    kept = {
        key: _storable(value)
        for key, value in attrs.items()
        if key not in _STALE and re.fullmatch(r"[A-Za-z]\w*", key, re.ASCII) and value is not None
    }
    if "standard_name" not in kept:
        kept.setdefault("long_name", name.replace("_", " "))
    if symbol := {"°C": "degC", "°F": "degF", "K": "K"}.get(written(kept.get("units"))):
        # A conversion of units must not add 273.15 to a change.
        difference = re.search(r"change|scale|_stderr", name)
        kind = "difference" if difference else "on_scale"
        kept |= {"units": symbol, "units_metadata": f"temperature: {kind}"}
    if "flag_values" in kept:
        kept["flag_values"] = np.asarray(kept["flag_values"], np.int8)
    return kept


def _storable(value: Any) -> Any:
    """An attribute in a form that NetCDF takes: text and numbers as they are, the rest as JSON."""
    numeric = not isinstance(value, dict) and np.asarray(value).dtype.kind in "fiu"
    if numeric or isinstance(value, str):
        return value
    return json.dumps(value)


def _global_attributes(dataset: xr.Dataset) -> dict[str, Any]:
    now = datetime.datetime.now(datetime.UTC)
    attrs = {key: _storable(value) for key, value in dataset.attrs.items() if key != CARRIED}
    if doubts := carried_by(dataset):
        attrs["comment"] = "\n".join(["Reasons to distrust these values:", *map(str, doubts)])
    return {
        "Conventions": "CF-1.11",
        **attrs,
        "history": f"{now:%Y-%m-%dT%H:%M:%SZ} dxtreme export",
    }
