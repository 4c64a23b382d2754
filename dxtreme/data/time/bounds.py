"""CF time bounds as two coordinates along time, which stay with a variable that is selected."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time, has_dates
from dxtreme.data.time.months import month_number, month_starts
from dxtreme.doubts import Doubt

START, END = "step_start", "step_end"
# Bounds of months or years are mended if at least this share of them follow one pattern.
_MIN_SOUND = 0.75


def with_step_limits(
    dataset: xr.Dataset, files: list[xr.Dataset]
) -> tuple[xr.Dataset, list[Doubt]]:
    """Add `step_start` and `step_end` to the joined files, if their bounds cover every step."""
    time = find_time(dataset)
    declared = [_bounds(file, time) for file in files if time and time in file.dims]
    tables = [table for table in declared if table is not None]
    if time is None or not tables:
        return dataset, []
    steps = pd.concat(tables).drop_duplicates()
    if (steps[START] == steps[END]).all():  # The values are instants.
        return dataset, []
    if steps.isna().any(axis=None):
        fault = "have gaps"
    elif not ((steps[START] <= steps["stamp"]) & (steps["stamp"] <= steps[END])).all():
        fault = "do not contain their own time stamps"
    elif len(tables) < len(declared) or not steps["stamp"].is_unique:
        if not (steps["stamp"] == steps[END]).any():
            return dataset, []  # The stamps alone put each step in the right block.
        fault = "are not the same in all files"
    else:
        rows = steps.set_index("stamp").loc[dataset[time].values]
        return dataset.assign_coords({k: (time, rows[k].to_numpy()) for k in (START, END)}), []
    doubt = Doubt(
        "time_bounds_unusable",
        f"The bounds of '{time}' {fault}, so each step counts at its time stamp.",
        "If the stamps mark the ends of their steps, move them inside with assign_coords. "
        "Files whose variables have different bounds can be opened one at a time.",
    )
    return dataset, [doubt]


def _bounds(file: xr.Dataset, time: str) -> pd.DataFrame | None:
    """The stamp, start and end of each step of a file that has bounds."""
    stamps = file[time]
    if not has_dates(stamps) or stamps.isnull().any():
        return None
    declared = stamps.attrs.get("bounds") or stamps.encoding.get("bounds")
    if isinstance(declared, str) and declared in file.variables:
        return _table(stamps, file[declared].variable)
    for name in _likely_names(stamps):
        table = _table(stamps, file[name].variable) if name in file.variables else None
        # Nothing vouches for these: they may be left from another axis, or span a climatology.
        if table is not None and _fit_their_stamps(table):
            return table
    return None


def _likely_names(stamps: xr.DataArray) -> list[str]:
    """The names of bounds that the attribute `bounds` does not name."""
    climatology = stamps.attrs.get("climatology") or stamps.encoding.get("climatology")
    names = [climatology] if isinstance(climatology, str) else []
    for axis in (stamps.name, "time", "climatology"):
        names += [f"{axis}_bnds", f"{axis}_bounds"]
    return list(dict.fromkeys(names))


def _fit_their_stamps(table: pd.DataFrame) -> bool:
    """Whether each step holds its own stamp, and ends before the next stamp is past."""
    if table.isna().any(axis=None):
        return False
    stamp, start, end = table.sort_values("stamp").to_numpy().T
    holds_own = ((start <= stamp) & (stamp <= end)).all()
    return bool(holds_own and (end[:-1] <= stamp[1:]).all())


def _table(stamps: xr.DataArray, bounds: xr.Variable) -> pd.DataFrame | None:
    """The stamps beside their bounds, or None if the variable holds no bounds of theirs."""
    if bounds.size != 2 * stamps.size:
        return None
    bounds = _decoded(bounds.transpose(stamps.name, ..., missing_dims="ignore"), stamps)
    if not has_dates(xr.DataArray(bounds)):
        return None
    edges = bounds.values.reshape(-1, 2)
    if (mended := _mended(stamps, edges)) is not None:
        edges = mended
    if edges.dtype.kind != stamps.dtype.kind:
        return None
    if not pd.isna(edges).any():
        edges = np.sort(edges)
    return pd.DataFrame({"stamp": stamps.values, START: edges[:, 0], END: edges[:, 1]})


def _decoded(bounds: xr.Variable, stamps: xr.DataArray) -> xr.Variable:
    """Bounds in memory. Bare numbers have the units of their axis."""
    # xarray warns where it falls back to cftime dates, which serve as well.
    with contextlib.suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        if bounds.dtype.kind in "fiu" and "units" in stamps.encoding:
            attrs = {k: v for k, v in stamps.encoding.items() if k in ("units", "calendar")}
            coded = xr.Dataset({"edges": (bounds.dims, bounds.values, attrs)})
            bounds = xr.decode_cf(coded)["edges"].variable
        return bounds.compute()
    return xr.Variable((), np.nan)


def _mended(stamps: xr.DataArray, edges: np.ndarray) -> np.ndarray | None:
    """Bounds of whole months, made anew if a few are broken and the rest follow one pattern.

    A file that was extended often has fill values in its last bounds. Those can also make xarray
    decode all the bounds to another type of date than the stamps.
    """
    month = month_number(stamps)
    if len(np.unique(month)) < len(month):
        return None
    known = ~pd.isna(edges).any(axis=1)
    if not known.any():
        return None
    dates = xr.DataArray(edges[known])
    day = dates.dt.day.values
    on_edge = ((day <= 2) | (day >= dates.dt.days_in_month.values)).all(axis=1)
    # The nearest first of a month, counted from the month of the stamp.
    offsets = month_number(dates) + (day > 15) - month[known, None]
    around = (offsets[:, 0] <= 0) & (offsets[:, 1] >= 0) & (offsets[:, 0] < offsets[:, 1])
    sound = offsets[on_edge & around]
    if known.all() and around.all() and edges.dtype.kind == stamps.dtype.kind:
        return None  # None is broken.
    if len(sound) < _MIN_SOUND * len(month) or len(np.unique(sound, axis=0)) > 1:
        return None
    first, last = sound[0]
    if len(month) > 1 and np.gcd.reduce(np.diff(np.sort(month))) < last - first:
        return None  # Not all stamps have the same place in their steps.
    return np.column_stack([month_starts(month + offset, stamps) for offset in (first, last)])
