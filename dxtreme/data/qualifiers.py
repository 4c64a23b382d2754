"""Yearly values that are no plain readings, and the intervals that they stand for.

A reader marks them in a coordinate of whole numbers. Unlike bounds, such marks stay right when the
values are converted to other units.
"""

import numpy as np
import xarray as xr

#: The coordinate, which has the dimensions of the values.
QUALIFIER = "qualifier"
#: Its flags, which add up. A historic value was recorded for its size, outside the gauged years. A
#: stray one lies outside them too, but says nothing of the years around it.
LESS, GREATER, HISTORIC, STRAY = 1, 2, 4, 8
FLAGS = {
    "long_name": "what the value says of the true one",
    "flag_masks": [LESS, GREATER, HISTORIC, STRAY],
    "flag_meanings": "true_value_is_less true_value_is_greater historic stray",
}


def has_qualifiers(data: xr.DataArray) -> bool:
    """Whether the data has a reader's marks, and not some coordinate of the same name."""
    if QUALIFIER not in data.coords:
        return False
    return data[QUALIFIER].attrs.get("flag_meanings") == FLAGS["flag_meanings"]


def without_qualifiers(data: xr.DataArray) -> xr.DataArray:
    """The values without a reader's marks."""
    return data.drop_vars(QUALIFIER) if has_qualifiers(data) else data


def as_intervals(values: np.ndarray, flags: np.ndarray) -> tuple[np.ndarray, ...]:
    """One record of consecutive years as its exact values, and the bounds of the other years.

    In each stretch without a gauge, the years that are not listed stayed under its smallest
    historic value. Before the gauge began, that holds from the first historic year on, and after it
    ended, up to the last.
    """
    flags = np.nan_to_num(flags).astype(int)
    values = np.where(flags & STRAY, np.nan, values)
    lower = np.where(flags & GREATER, values, np.nan)
    upper = np.where(flags & LESS, values, np.nan)
    exact = np.where(flags & (LESS | GREATER), np.nan, values)

    listed = ~np.isnan(values)
    historic = listed & (flags & HISTORIC > 0)
    stretch = np.cumsum(listed & ~historic)
    within_record = (np.cumsum(listed) > 0) & (np.cumsum(listed[::-1])[::-1] > 0)
    for number in np.unique(stretch[historic]):
        own = stretch == number
        upper[own & within_record & ~listed] = values[own & historic].min()
    return exact, lower, upper
