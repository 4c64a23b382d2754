"""CF time bounds as two coordinates along time, which stay with a variable that is selected."""

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import find_time, has_dates
from dxtreme.doubts import Doubt

START, END = "step_start", "step_end"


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
    name = stamps.attrs.get("bounds")
    if not isinstance(name, str) or name not in file.variables or not has_dates(stamps):
        return None
    bounds = file[name].variable
    if bounds.size != 2 * stamps.size or bounds.dtype.kind != stamps.dtype.kind:
        return None
    edges = bounds.transpose(time, ..., missing_dims="ignore").values.reshape(-1, 2)
    edges = edges if pd.isna(edges).any() else np.sort(edges)
    return pd.DataFrame({"stamp": stamps.values, START: edges[:, 0], END: edges[:, 1]})
