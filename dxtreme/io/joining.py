"""Making one Dataset of several files, with each time step once and in order."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time
from dxtreme.data.time.forecasts import LEAD, has_leads
from dxtreme.errors import InputError

_ONE_GRID: dict[str, Any] = {"compat": "override", "combine_attrs": "drop_conflicts"}
_END_TO_END: Any = _ONE_GRID | {"data_vars": "minimal", "coords": "minimal", "join": "exact"}
# Labels are the same if they differ by less than this share of a cell, or of their own size.
_CELL_SHARE = 0.01
_SINGLE_PRECISION = 1e-6
_OVERLAP_ADVICE = (
    f"They are forecasts that overlap, with different leads in '{LEAD}'. Open them with xarray, "
    f"join them along their starts, and select the leads of '{LEAD}' that you want."
)


def joined(files: list[tuple[str, xr.Dataset]], only: str | None) -> xr.Dataset:
    """Join named files that each hold some of the times, variables or sites.

    If `only` names a variable, the others are left out.
    """
    holding = [(name, file[[only]]) for name, file in files if only in file.data_vars]
    kinds: dict[frozenset[Any], dict[str, xr.Dataset]] = {}
    for name, file in _on_shared_labels(holding or files):
        kind = kinds.setdefault(frozenset(file.data_vars), {})
        # One GRIB file can hold a variable in two editions.
        label = f"{name} (part {len(kind) + 1})" if name in kind else name
        kind[label] = _one_version(file)
    try:
        # A wrong name gets its list of variables, and nothing is read for it.
        parts = [_tiled(kind, check=bool(holding) or only is None) for kind in kinds.values()]
        return parts[0] if len(parts) == 1 else _merged(parts)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        first = files[0][0]
        last = files[-1][0]
        raise InputError(
            f"The files from {first} to {last} do not fit together: {error}. "
            "They must share one grid and one calendar, unless variable= chooses among them."
        ) from None


def _on_shared_labels(files: list[tuple[str, xr.Dataset]]) -> list[tuple[str, xr.Dataset]]:
    """Give coordinates that differ only by rounding the values of the first file that has them."""
    seen: dict[Any, list[xr.Variable]] = {}
    shared = []
    for name, file in files:
        replaced = {}
        time = find_time(file)
        for key, labels in file.coords.variables.items():
            positions = labels.dtype.kind == "f" and time not in labels.dims
            if len(files) == 1 or not (positions or (key == time and labels.dtype.kind == "M")):
                continue
            labels = labels.compute()
            versions = seen.setdefault(key, [])
            match = next((each for each in versions if _is_rounding_of(each, labels)), None)
            if match is None:
                versions.append(labels)
            else:
                replaced[key] = labels.copy(data=match.values)
        shared.append((name, file.assign_coords(replaced)))
    return shared


def _is_rounding_of(first: xr.Variable, second: xr.Variable) -> bool:
    """Whether two coordinates are the same but for single precision or a few decimals."""
    if first.sizes != second.sizes or first.dims != second.dims or not first.size:
        return False
    one = first.values
    other = second.values
    if not np.array_equal(np.isnan(one), np.isnan(other)) or np.isnan(one).all():
        return False
    distance = np.nanmax(abs(one - other))
    spacing = _spacing(one)
    if one.dtype.kind == "M":
        return bool(spacing and distance <= _CELL_SHARE * spacing)
    precision = _SINGLE_PRECISION * np.nanmax(abs(one))
    if not spacing:
        return bool(distance <= precision)
    return bool(distance <= max(_CELL_SHARE * spacing, min(precision, spacing / 4)))


def _spacing(labels: np.ndarray) -> Any:
    """The distance between neighbouring labels, or 0 if they are all the same."""
    if labels.ndim <= 1:
        gaps = np.diff(np.unique(labels[~np.isnan(labels)]))
        return gaps.min() if len(gaps) else 0
    by_axis = [abs(np.diff(labels, axis=axis)) for axis in range(labels.ndim)]
    return max((np.nanmedian(gaps) for gaps in by_axis if np.isfinite(gaps).any()), default=0)


def _merged(parts: list[xr.Dataset]) -> xr.Dataset:
    """Merge Datasets that hold different variables, and may cover different times."""
    time = find_time(parts[0])
    for name in {name for part in parts for name in part.data_vars}:
        holders = [part[name] for part in parts if name in part and time in part[name].dims]
        if len(holders) > 1 and holders[0].dtype.kind in "fiu" and "bnds" not in str(name):
            raise ValueError(f"'{name}' lies beside different variables in different files")
    xr.align(*parts, join="exact", exclude=[time], copy=False)
    return xr.merge(_without_conflicts(parts, time), join="outer", **_ONE_GRID)


def _without_conflicts(parts: list[xr.Dataset], time: str | None) -> list[xr.Dataset]:
    """Drop the labels that hold for one variable and would be wrong for another.

    Such are the heights of temperature and wind. The leads of totals are kept before any others,
    since they tell where a running total starts again.
    """
    dropped: set[Any] = set()
    for name in {name for part in parts for name in part.coords if name not in part.dims}:
        first, *others = (part[name].variable for part in parts if name in part.coords)
        differs = any(not first.equals(other) for other in others)
        if differs and (name == "valid_time" or any(v.ndim == 0 for v in (first, *others))):
            dropped.add(name)
    forecasts = [part for part in parts if has_leads(part)]
    if forecasts:
        dropped |= {LEAD, "valid_time"}
    cleared = [part.drop_vars(dropped - set(part.dims), errors="ignore") for part in parts]
    if forecasts and not any(LEAD in part.dims for part in parts):
        totals = [part for part in forecasts if _holds_totals(part)]
        leads = [part[LEAD].reset_coords(drop=True).to_series() for part in totals or forecasts]
        lead = functools.reduce(pd.Series.combine_first, leads)
        coords = {time: lead.index.values, LEAD: (time, lead.values, forecasts[0][LEAD].attrs)}
        cleared.append(xr.Dataset(coords=coords))
    return cleared


def _holds_totals(part: xr.Dataset) -> bool:
    return any(values.attrs.get("GRIB_stepType") == "accum" for values in part.data_vars.values())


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
    _check_tiles([next(iter(own.items())) for own in grids.values()], time)
    if time:
        xr.align(*(part[time].reset_coords(drop=True) for part in parts), join="exact")
    return xr.combine_by_coords(parts, **_END_TO_END)  # type: ignore[return-value]


def _check_tiles(tiles: list[tuple[str, xr.Dataset]], time: str | None) -> None:
    """Refuse grids that lie over each other, and so are no tiles of one region."""
    (first, one), *others = tiles
    for name, other in others:
        shared = [dim for dim in one.indexes if dim != time and dim in other.indexes]
        differing = [dim for dim in shared if not one.indexes[dim].equals(other.indexes[dim])]
        if differing and all(_interleave(one[dim].values, other[dim].values) for dim in differing):
            raise InputError(
                f"{first} and {name} do not fit together: their '{differing[0]}' differs. "
                "They must share one grid and one calendar."
            )


def _interleave(first: np.ndarray, second: np.ndarray) -> bool:
    if first.dtype.kind not in "fiu" or second.dtype.kind not in "fiu":
        return False
    return bool(first.min() < second.max() and second.min() < first.max())


def _along_time(files: dict[str, xr.Dataset], time: str, check: bool) -> xr.Dataset:
    files = _with_leads_alike(files, time)
    parts = list(files.values())
    _check_alike(files, time)
    whole = parts[0] if len(parts) == 1 else xr.concat(parts, time, **_END_TO_END)
    index = whole.get_index(time)
    if (index.is_monotonic_increasing and index.is_unique) or index.hasnans:
        return whole
    _, first, which = np.unique(index.values, return_index=True, return_inverse=True)
    if check and len(first) < len(index):
        repeated = np.flatnonzero(np.bincount(which)[which] > 1)
        if has_leads(whole):
            # A file that ends within a forecast has empty steps where the next has values.
            repeated = repeated[_has_values(whole.isel({time: repeated}), time)]
            stamps, earliest = np.unique(which[repeated], return_index=True)
            first[stamps] = repeated[earliest]
        if len(again := np.setdiff1d(repeated, first)):
            _check_agreement(files, whole, time, first[which[again]], again)
    return whole.isel({time: first})


def _with_leads_alike(files: dict[str, xr.Dataset], time: str) -> dict[str, xr.Dataset]:
    """Among files of forecasts, one that holds only analyses has the lead 0 at every step."""
    along_time = [file[LEAD] for file in files.values() if has_leads(file)]
    if not along_time:
        return files
    alike = dict(files)
    for name, file in files.items():
        if LEAD in file.coords and file[LEAD].ndim == 0 and not file[LEAD].values:
            zeros = np.zeros(file.sizes[time], along_time[0].dtype)
            analyses = file.drop_vars("valid_time", errors="ignore")
            alike[name] = analyses.assign_coords({LEAD: (time, zeros, along_time[0].attrs)})
    return alike


def _has_values(steps: xr.Dataset, time: str) -> np.ndarray:
    """For each step, whether any series has a value in it."""
    found = np.zeros(steps.sizes[time], bool)
    for name, values in steps.data_vars.items():
        is_bounds = "bnds" in str(name) or name == steps[time].attrs.get("bounds")
        if time in values.dims and values.dtype.kind in "fiu" and not is_bounds:
            found |= values.variable.notnull().any(set(values.dims) - {time}).values
    return found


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
        first = values.variable.isel({time: kept})
        second = values.variable.isel({time: again})
        # Each file packs with a step of its own, and so rounds the same value differently.
        step = max(abs(float(f[name].encoding.get("scale_factor", 0))) for f in files.values())
        close = abs(first.astype(float) - second) <= step + 2e-7 * abs(first)
        both_missing = first.isnull() & second.isnull()
        agrees = close | (first == second) | both_missing
        same = agrees.all(set(first.dims) - {time}).values
        if not same.all():
            k = same.argmin()
            places = " and ".join(dict.fromkeys(source[[kept[k], again[k]]]))
            advice = "Remove the version that you do not want."
            if has_leads(whole):
                leads = whole[LEAD].values
                if leads[kept[k]] != leads[again[k]]:
                    advice = _OVERLAP_ADVICE
            raise InputError(
                f"'{name}' has different values for {whole.get_index(time)[kept[k]]} in {places} "
                f"({(~same).sum():,} such steps in all). {advice}"
            )


def _one_version(file: xr.Dataset) -> xr.Dataset:
    """Merge ERA5's final (1) and preliminary (5) values along expver, preferring the final."""
    if "expver" not in file.dims or not {int(v) for v in file["expver"].values} <= {1, 5}:
        return file
    versions = file.sortby("expver")
    return versions.isel(expver=0, drop=True).fillna(versions.isel(expver=-1, drop=True))
