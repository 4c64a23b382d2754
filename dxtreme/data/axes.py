"""Which dimension is time, and which coordinates place the sites."""

import functools
import re
from collections.abc import Collection, Mapping
from typing import Any

import cf_xarray  # noqa: F401  (registers the `cf` accessor)
import numpy as np
import xarray as xr

from dxtreme.errors import InputError

Labelled = xr.DataArray | xr.Dataset

#: The coordinates along time that hold the CF bounds of each step, and the end of each block.
STEP_START, STEP_END, BLOCK_END = "step_start", "step_end", "block_end"

_SHORT_UNITS = re.compile(r"(?i)\s*((sec(ond)?|min(ute)?|h(ou)?r|day|week|month|step)s?|[shd])\b")
_USUAL_NAMES = {
    "T": ("time", "valid_time", "year", "date"),
    "latitude": ("lat", "latitude", "nav_lat", "xlat"),
    "longitude": ("lon", "longitude", "long", "nav_lon", "xlong"),
    "X": ("x", "easting"),
    "Y": ("y", "northing"),
    "surface_altitude": ("elevation", "elev", "altitude", "alt", "orog", "orography"),
}


def check_data(data: Any, argument: str) -> None:
    """Refuse anything but a DataArray of real numbers."""
    if isinstance(data, xr.Dataset):
        raise InputError(
            f"{argument} is a Dataset. Choose one variable, as in dataset[name]: "
            f"{', '.join(map(str, data.data_vars))}."
        )
    if not isinstance(data, xr.DataArray):
        raise InputError(
            f"{argument} must be an xarray.DataArray with a time dimension, "
            f"not {type(data).__name__}."
        )
    if data.dtype.kind not in "fiu":
        raise InputError(
            f"{argument} must hold numbers, not {data.dtype}. Convert it with astype.",
            advises=["astype"],
        )
    if data.size == 0:
        raise InputError(f"{argument} is empty: {dict(data.sizes)}. Check the selection.")


def find_coordinate(data: Labelled, role: str) -> str | None:
    """The coordinate that CF attributes give this role, or else one with a usual name."""
    usual = [str(name) for name in data.coords if str(name).lower() in _USUAL_NAMES[role]]
    marked = _cf_roles(_marks(data))[1].get(role, [])
    candidates = sorted(marked, key=lambda name: name not in usual) or usual
    return str(candidates[0]) if candidates else None


def _marks(data: Labelled) -> tuple[Any, ...]:
    """The names of the coordinates, each with the attributes that are text."""
    return tuple(
        (name, tuple(item for item in variable.attrs.items() if isinstance(item[1], str)))
        for name, variable in data.coords.variables.items()
    )


@functools.lru_cache(maxsize=256)
def _cf_roles(marks: tuple[Any, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The coordinates of each CF axis, and those of every kind of role.

    Finding them takes milliseconds, and a fit asks dozens of times.
    """
    cf = xr.Dataset(coords={name: ((), 0, dict(attrs)) for name, attrs in marks}).cf
    return cf.axes, cf.standard_names | cf.axes | cf.coordinates


def has_dates(values: xr.DataArray) -> bool:
    """Whether a coordinate holds datetime64 or cftime dates."""
    return values.dtype.kind == "M" or (values.size > 0 and hasattr(values.values.flat[0], "month"))


def step_bounds(stamps: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The start and end of each step, if the time coordinate has them and lies between them."""
    if not {STEP_START, STEP_END} <= set(stamps.coords):
        return None
    start = stamps[STEP_START]
    end = stamps[STEP_END]
    if start.dims != stamps.dims or start.dtype.kind != stamps.dtype.kind:
        return None
    # Bounds that a shift of the stamps has left behind say nothing any more.
    enclosed = (start.values <= stamps.values) & (stamps.values <= end.values)
    return (start, end) if enclosed.all() else None


def find_time(data: Labelled) -> str | None:
    """The time dimension, if there is one."""
    marked = _cf_roles(_marks(data))[0].get("T", [])
    dated = [dim for dim in data.dims if dim in data.coords and has_dates(data[dim])]
    usual = [dim for name in _USUAL_NAMES["T"] for dim in data.dims if str(dim).lower() == name]
    return next((str(dim) for dim in (*marked, *usual, *dated) if dim in data.dims), None)


def time_dim(data: Labelled) -> str:
    """The time dimension, which must hold distinct dates or whole years."""
    dim = find_time(data)
    if dim is None:
        raise InputError(
            f"The data has no time dimension; its dimensions are {tuple(data.dims)}. "
            "Rename the right one to 'time', or give it dates."
        )
    stamps = data[dim]
    if stamps.isnull().any():
        raise InputError(f"'{dim}' has missing time stamps. Drop those steps first.")
    if not has_dates(stamps) and not _holds_years(stamps):
        raise InputError(
            f"'{dim}' must hold dates or whole years, but starts with {stamps.values[0]!r} "
            f"{stamps.attrs.get('units', '')}. Decode it with xarray.decode_cf, or assign dates.",
            advises=["decode_cf"],
        )
    index = data.get_index(dim)
    if not index.is_unique:
        raise InputError(
            f"'{dim}' repeats {index[index.duplicated()][0]}. "
            "If these are the members of an ensemble, give them a dimension of their own, as "
            "xarray.concat(members, 'member') does, and fit them with members='member'. "
            f"If the same steps were read twice, remove them with drop_duplicates('{dim}').",
            advises=["members", "drop_duplicates"],
        )
    return dim


def _holds_years(stamps: xr.DataArray) -> bool:
    units = str(stamps.attrs.get("units", ""))
    counts_steps = " since " in units or _SHORT_UNITS.match(units)
    return stamps.dtype.kind in "fiu" and not counts_steps and bool(np.all(stamps.values % 1 == 0))


def unencoded(coords: Mapping[Any, Any]) -> dict[Any, xr.Variable]:
    """Coordinates without their file's packing and codecs, which another file may not take."""
    bare = {name: c.variable.copy(deep=False) for name, c in coords.items()}
    for variable in bare.values():
        variable.encoding = {}
    return bare


def clear_of(coords: Mapping[Any, Any], variables: Collection[Any]) -> dict[Any, Any]:
    """Prefix `site_` to each coordinate that has the name of a variable, as elevation can."""
    return {f"site_{name}" if name in variables else name: c for name, c in coords.items()}
