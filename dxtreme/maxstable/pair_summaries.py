"""The fitted extremal coefficient and concurrence probability, by distance or as maps."""

from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.selection import Selector, locate
from dxtreme.data.space.sites import offsets
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.models import concurrence_of, summary_at, theta_of

#: The distance, the direction and the difference in height between two sites.
Separation = tuple[Any, Any, Any]


def fitted_theta(estimate: PairwiseEstimate, apart: Separation, at: dict[str, Any]) -> xr.DataArray:
    """The extremal coefficient of two sites, at given covariates."""
    theta = _summary_at(estimate, theta_of, apart, at)
    return theta.rename("theta").assign_attrs(long_name="extremal coefficient")


def fitted_concurrence(
    estimate: PairwiseEstimate, apart: Separation, at: dict[str, Any]
) -> xr.DataArray:
    """The chance that one event makes the maxima of two sites, at given covariates."""
    p = _summary_at(estimate, concurrence_of, apart, at)
    return p.rename("p").assign_attrs(long_name="concurrence probability")


def seen_from(estimate: PairwiseEstimate, origin: Selector) -> Separation:
    """Maps of distance, direction and difference in height. Unused sites are NaN."""
    sites, usable = estimate.sites, estimate.inputs["usable"]
    k = locate(usable, sites, origin, sites.flatten(usable))
    east, north = offsets(sites.points[k : k + 1], sites.points)
    height = sites.elevations(False) if estimate.model.elevation != 0 else np.zeros(len(sites))
    maps = np.hypot(east, north), np.arctan2(north, east), height - height[k]
    distance, direction, up = (usable.copy(data=x.reshape(sites.shape)).where(usable) for x in maps)
    return distance, direction, up


def _summary_at(
    estimate: PairwiseEstimate, summary: Any, apart: Separation, at: dict[str, Any]
) -> xr.DataArray:
    distance, direction, up = apart
    natural = {str(name): value for name, value in estimate.at(at).items()}
    bearing = None if direction is None else labelled("direction", direction)
    place = labelled("distance", distance), bearing, labelled("height_difference", up)
    return summary_at(estimate.model, summary, natural, *place)
