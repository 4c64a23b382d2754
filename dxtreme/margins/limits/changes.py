"""The change of a return level between two climates, with its limits."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.units import is_temperature, written
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.inference.results import extrapolation_doubts
from dxtreme.margins.checks.doubts import watched
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import at_sites_of
from dxtreme.margins.levels import levels_of
from dxtreme.margins.limits.levels import at_each_case, level_interval
from dxtreme.margins.limits.methods import BOUNDS, METHODS, Statistic, kind_of_fit, limits_of
from dxtreme.margins.limits.profile import profile_of

CHANGE = "change"
#: The attribute that is 1 if a change is in per cent. Units of "%" could be those of humidity.
RELATIVE = "relative"

# From so many blocks on, the quick normal limits cover as well as those of the profile.
_LONG_RECORD = 100

Climate = Mapping[str, Any]


def level_change(
    estimate: MarginEstimate,
    period: Any,
    base: Climate,
    to: Climate,
    *,
    relative: bool,
    confidence: float,
    method: str,
    annual: bool,
) -> xr.Dataset:
    """What `MarginFit.change` returns."""
    base, to = _climates(estimate, base, to)
    doubts = extrapolation_doubts(estimate, base, "The base climate has")
    doubts += extrapolation_doubts(estimate, to, "The other climate has")
    doubts += relative_doubts(estimate) if relative else []
    announce(doubts)

    if set(to) & set(estimate.site_dims) - set(estimate.covariates):
        change, limits = _between_windows(estimate, period, base, to, relative, confidence, method)
    else:
        function = functools.partial(_change, period, base, to, relative, annual)
        profile = functools.partial(_profile, estimate, period, base, to, relative)
        statistic = Statistic("other", function, None if annual else profile)
        values = function(estimate)
        change = values[CHANGE]
        if method == "auto" and not annual and _needs_profile(estimate, period, base, to):
            method = "profile"
        limits = limits_of(estimate, statistic, values, confidence, method)[CHANGE]
        limits = watched(limits, estimate)

    attrs = change_attrs(estimate, relative)
    found = {
        CHANGE: change.drop_attrs(deep=False).assign_attrs(attrs, long_name="change of the level"),
        "change_limits": limits.assign_attrs(attrs, long_name="limits of the change"),
    }
    header = {"confidence": confidence, "minima": int(estimate.spec.minima)}
    asked = {"period": labelled("period", period)}
    for prefix, climate in (("base", base), ("to", to)):
        asked |= {f"{prefix}_{name}": value for name, value in climate.items()}
    numbers = {k: v.item() for k, v in asked.items() if isinstance(v, xr.DataArray) and not v.ndim}
    return carrying(xr.Dataset(found, attrs=header | numbers), doubts)


def _needs_profile(estimate: MarginEstimate, period: Any, base: Climate, to: Climate) -> bool:
    """Whether the record is short enough for profile limits to matter, and they can be had."""
    is_short = estimate.observed_blocks().sum() < _LONG_RECORD * len(estimate.seasons)
    dims = {
        dim for each in (period, *base.values(), *to.values()) for dim in getattr(each, "dims", ())
    }
    is_possible = estimate.data is not None and not dims & set(estimate.site_dims)
    return is_short and is_possible and METHODS[kind_of_fit(estimate)].event == "profile"


def change_attrs(estimate: MarginEstimate, relative: bool) -> dict[str, Any]:
    """The units of a change."""
    if relative:
        return {"units": "%", RELATIVE: 1}
    return {**estimate.units, RELATIVE: 0}


def relative_doubts(estimate: MarginEstimate) -> list[Doubt]:
    """A doubt if the data has no natural zero from which per cent could be counted."""
    if not is_temperature(estimate.spec.units):
        return []
    finding = (
        f"The change is in per cent of a temperature in {written(estimate.spec.units)}, so it "
        "depends on where that scale has its zero."
    )
    return [Doubt("relative_temperature", finding, "Give the change in degrees.")]


def in_per_cent(level: Any, base: Any) -> Any:
    """By how much a level exceeds a base. NaN where the base is not positive."""
    return 100 * (level / xr.where(base > 0, base, np.nan) - 1)


def _climates(estimate: MarginEstimate, base: Any, to: Any) -> tuple[Climate, Climate]:
    """Both climates in full, with their lists as labelled arrays."""
    if not all(isinstance(each, Mapping) and each for each in (base, to)):
        raise InputError("base and to map covariates to their values, as in to={'gmst': [2, 3]}.")
    if not estimate.covariates and not set(to) & set(estimate.site_dims):
        raise InputError(
            "This fit has no covariate, so all climates are the same to it. Fit it with one, as "
            "in location='1 + gmst' for heat, or scaling='gmst' for rain.",
            advises=["location", "scaling"],
        )
    by = estimate.spec.by
    if by in base and by in to and not np.array_equal(base[by], to[by]):
        raise InputError(f"Both climates must have one and the same {by}.")
    own_base = {name: _as_array(estimate, name, value) for name, value in base.items()}
    own_to = {name: _as_array(estimate, name, value) for name, value in to.items()}
    for name in set(base) & set(to) - {by}:
        is_list = np.ndim(base[name]) and not isinstance(base[name], xr.DataArray)
        if is_list and np.ndim(to[name]) and not np.array_equal(base[name], to[name]):
            own_base[name] = own_base[name].rename({name: f"base_{name}"})
    return own_to | own_base, own_base | own_to


def _as_array(estimate: MarginEstimate, name: str, value: Any) -> Any:
    if name == estimate.spec.by:
        return value
    array = labelled(name, value)
    if isinstance(value, xr.DataArray):
        array = at_sites_of(estimate, array, estimate.site_labels)
    elif not np.isfinite(array).all():
        raise InputError(f"A climate has finite numbers for '{name}', not {value!r}.")
    return array.drop_vars([key for key, labels in array.coords.items() if not labels.ndim])


def _change(
    period: Any, base: Climate, to: Climate, relative: bool, annual: bool, each: MarginEstimate
) -> xr.Dataset:
    before = levels_of(each, period, dict(base), annual)
    after = levels_of(each, period, dict(to), annual)
    change = in_per_cent(after, before) if relative else after - before
    # xarray's arithmetic can drop the attributes of coordinates, and CF axes are found by them.
    coords = {name: labels.variable for name, labels in after.coords.items()}
    return change.assign_coords(coords).to_dataset(name=CHANGE)


def _profile(
    estimate: MarginEstimate,
    period: Any,
    base: Climate,
    to: Climate,
    relative: bool,
    confidence: float,
    small_sample: bool,
) -> xr.Dataset:
    name = "relative_change" if relative else CHANGE
    limits = at_each_case(profile_of, estimate, period, to, confidence, small_sample, name, base)
    return limits.to_dataset(name=CHANGE)


def _between_windows(
    estimate: MarginEstimate,
    period: Any,
    base: Climate,
    to: Climate,
    relative: bool,
    confidence: float,
    method: str,
) -> tuple[xr.DataArray, xr.DataArray]:
    """The change between separate fits along a dimension, such as those of `warming_windows`.

    Each limit adds in quadrature how far one level may rise and the other fall. That
    takes the two fits as independent, and is too wide if their windows overlap.
    """
    dims = [name for name in to if name in estimate.site_dims]
    at = {name: value for name, value in to.items() if name not in dims}
    if any(not np.array_equal(base[name], to[name]) for name in at):
        raise InputError(f"The climates may differ in {dims[0]} or in covariates, but not in both.")
    level = levels_of(estimate, period, at)
    limits = level_interval(estimate, period, at, confidence, method=method)
    title = limits.attrs["method"]
    if relative:
        level = xr.ufuncs.log(level.where(level > 0))
        limits = xr.ufuncs.log(limits.clip(min=np.finfo(float).tiny))
    reach = abs(limits - level)

    def in_climate(values: xr.DataArray, climate: Climate) -> xr.DataArray:
        try:
            return values.sel({dim: climate[dim] for dim in dims}, drop=True)
        except KeyError:
            fitted = level[dims[0]].values.tolist()
            raise InputError(f"The fit has {dims[0]} at {fitted} only.") from None

    change = in_climate(level, to) - in_climate(level, base)
    other_way = in_climate(reach, base).isel(bound=[1, 0]).assign_coords(bound=BOUNDS)
    side = xr.DataArray([-1.0, 1.0], {"bound": BOUNDS})
    limits = change + side * xr.ufuncs.hypot(in_climate(reach, to), other_way)
    if relative:
        change = 100 * xr.ufuncs.expm1(change)
        limits = 100 * xr.ufuncs.expm1(limits)
    limits = limits.transpose(*change.dims, "bound").drop_attrs(deep=False)
    return change, limits.assign_attrs(confidence=confidence, method=f"{title} of both levels")
