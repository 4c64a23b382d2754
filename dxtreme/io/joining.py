"""Making one Dataset of several files, with each time step once and in order."""

from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import find_time
from dxtreme.errors import InputError

_ONE_GRID: dict[str, Any] = {"compat": "override", "combine_attrs": "drop_conflicts"}
_END_TO_END: Any = _ONE_GRID | {"data_vars": "minimal", "coords": "minimal", "join": "exact"}


def joined(files: dict[str, xr.Dataset], only: str | None) -> xr.Dataset:
    """Join files that each hold some of the times, variables or sites.

    If `only` names a variable, the others are left out.
    """
    holding = {name: file for name, file in files.items() if only in file.data_vars}
    kinds: dict[frozenset[Any], dict[str, xr.Dataset]] = {}
    for name, file in (holding or files).items():
        file = _one_version(file[[only]] if holding else file)
        kinds.setdefault(frozenset(file.data_vars), {})[name] = file
    try:
        # A wrong name gets its list of variables, and nothing is read for it.
        parts = [_tiled(kind, check=bool(holding) or only is None) for kind in kinds.values()]
        return parts[0] if len(parts) == 1 else _merged(parts)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        first, *_, last = [*files, *files]
        raise InputError(
            f"The files from {first} to {last} do not fit together: {error}. "
            "They must share one grid and one calendar."
        ) from None


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    """Merge Datasets that hold different variables, and may cover different times."""
    time = find_time(parts[0])
    for name in {name for part in parts for name in part.data_vars}:
        holders = [part[name] for part in parts if name in part and time in part[name].dims]
        if len(holders) > 1 and holders[0].dtype.kind in "fiu" and "bnds" not in str(name):
            raise ValueError(f"'{name}' lies beside different variables in different files")
    xr.align(*parts, join="exact", exclude=[time], copy=False)
    return xr.merge(parts, join="outer", **_ONE_GRID)


def _tiled(files: dict[str, xr.Dataset], check: bool) -> xr.Dataset:
    """Join files of the same variables, first along time on each grid, and then in space."""
    time = find_time(next(iter(files.values())))
    grids: dict[str, dict[str, xr.Dataset]] = {}
    for name, file in files.items():
        labels = [(dim, index.tolist()) for dim, index in file.indexes.items() if dim != time]
        grids.setdefault(repr(sorted(labels, key=str)), {})[name] = file
    parts = [_along_time(own, time, check) if time else own.popitem()[1] for own in grids.values()]
    if len(parts) == 1:
        return parts[0]
    if time:
        xr.align(*(part[time].reset_coords(drop=True) for part in parts), join="exact")
    return xr.combine_by_coords(parts, **_END_TO_END)  # type: ignore[return-value]


def _along_time(files: dict[str, xr.Dataset], time: str, check: bool) -> xr.Dataset:
    parts = list(files.values())
    _check_alike(files, time)
    whole = parts[0] if len(parts) == 1 else xr.concat(parts, time, **_END_TO_END)
    index = whole.get_index(time)
    if (index.is_monotonic_increasing and index.is_unique) or index.hasnans:
        return whole
    _, first, which = np.unique(index.values, return_index=True, return_inverse=True)
    if check and len(again := np.setdiff1d(np.arange(len(index)), first)):
        _check_agreement(files, whole, time, first[which[again]], again)
    return whole.isel({time: first})


def _check_alike(files: dict[str, xr.Dataset], time: str) -> None:
    """Refuse files whose units or positions differ, since joining would keep only the first's."""
    (first, one), *others = files.items()
    for name, other in others:
        for key, values in one.variables.items():
            units = [file[key].attrs.get("units") for file in (one, other) if key in file]
            if len(set(map(str, filter(None, units)))) > 1 and key in one.data_vars:
                raise InputError(f"'{key}' is in {units[0]} in {first}, but {units[1]} in {name}.")
            static = key in one.coords and key in other and time not in values.dims
            if static and not values.equals(other[key].variable):
                raise InputError(f"{first} and {name} do not fit together: their '{key}' differs.")


def _check_agreement(
    files: dict[str, xr.Dataset], whole: xr.Dataset, time: str, kept: np.ndarray, again: np.ndarray
) -> None:
    source = np.repeat(list(files), [file.sizes[time] for file in files.values()])
    for name, values in whole.data_vars.items():
        if time not in values.dims or values.dtype.kind not in "fiu":
            continue
        a, b = (values.variable.isel({time: steps}) for steps in (kept, again))
        # Each file packs with a step of its own, and so rounds the same value differently.
        step = max(abs(float(f[name].encoding.get("scale_factor", 0))) for f in files.values())
        close = abs(a * 1.0 - b) <= step + 2e-7 * abs(a)
        same = (close | (a == b) | (a.isnull() & b.isnull())).all(set(a.dims) - {time}).values
        if not same.all():
            k = same.argmin()
            places = " and ".join(dict.fromkeys(source[[kept[k], again[k]]]))
            raise InputError(
                f"'{name}' has different values for {whole.get_index(time)[kept[k]]} in {places} "
                f"({(~same).sum():,} such steps in all). Remove the version that you do not want."
            )


def _one_version(file: xr.Dataset) -> xr.Dataset:
    """Merge ERA5's final (1) and preliminary (5) values along expver, preferring the final."""
    if "expver" not in file.dims or not {int(v) for v in file["expver"].values} <= {1, 5}:
        return file
    versions = file.sortby("expver")
    return versions.isel(expver=0, drop=True).fillna(versions.isel(expver=-1, drop=True))
