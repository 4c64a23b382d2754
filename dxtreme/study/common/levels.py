"""The group `return_levels`: levels with their limits, and with a trend their change."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from dxtreme.data.time.blocks import within_record
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.inference.resampling.driver import bootstrap
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import estimate_of, result_of
from dxtreme.margins.estimate import SEASONAL
from dxtreme.margins.limits.normal import normal_interval
from dxtreme.study.settings import CONFIDENCE

LEVELS = "return_levels"
PERIODS: list[float] = [10, 100]
_REPLICATES = 200

Statistic = Callable[[Any], xr.DataArray]


def level_group(
    margins: Any,
    periods: Sequence[float] = PERIODS,
    at: Mapping[str, Any] | None = None,
    limits: bool | Bootstrap | None = False,
) -> xr.Dataset:
    """Return levels at the covariates `at`, by default those of the first and the last year.

    `limits` is True for the margins' own, or a bootstrap of a fit that has these margins.
    """
    cases = {k: labelled(k, v) for k, v in at.items()} if at else _default_cases(margins)
    slow = {name: values for name, values in cases.items() if name not in SEASONAL}
    periods = [float(period) for period in periods]

    def level(fit: Any) -> xr.DataArray:
        return getattr(fit, "margins", fit).return_level(periods, cases)

    found = {"return_level": level(margins)}
    if estimate_of(margins).spec.by or len(slow) < len(cases):
        annual = margins.return_level(periods, slow, annual=True)
        found["annual_return_level"] = annual.assign_attrs(long_name="return level of the year")
    if limits is True:
        found["limits"] = _own_limits(margins, periods, cases, level)
    elif limits:
        found["limits"] = _resampled_limits(limits, level)
    if len(dims := {d for v in slow.values() for d in v.dims if v.sizes[d] > 1}) == 1:
        found |= _changes(margins, found, level, str(dims.pop()), limits)
    group = xr.Dataset({name: _described(name, values, found) for name, values in found.items()})
    group = group.assign_coords({k: v for k, v in cases.items() if k not in group.coords})
    group = group.transpose(
        "period", ..., *estimate_of(margins).site_dims, "bound", missing_dims="ignore"
    )
    group["period"].attrs = {"long_name": "return period", "units": "year"}
    return group


def _default_cases(margins: Any) -> dict[str, xr.DataArray]:
    """Each covariate in the first and the last year, or if it is seasonal in every month."""
    estimate = estimate_of(margins)
    inside = estimate.observed_blocks()
    if estimate.data is not None:  # Stored maxima are lazy, and cheap to read.
        inside = within_record(estimate.data["maxima"], estimate.blocks)
    table = estimate.table[inside]
    years = table["year"].to_numpy(int)
    cases = {}
    for name in estimate.covariates:
        if name in SEASONAL:
            months = estimate.blocks.month[inside]
            values = table[name].groupby(months).median().rename_axis("month")
        else:
            values = table[name].groupby(years).mean().iloc[[0, -1]].rename_axis("year")
        cases[name] = xr.DataArray(values.rename(None))
    return cases


def _own_limits(margins: Any, periods: list[float], at: Any, level: Statistic) -> xr.DataArray:
    """The fit's interval, or where it has none, as with L-moments, that of a bootstrap."""
    with contextlib.suppress(InputError):
        return margins.return_level_interval(periods, at, confidence=CONFIDENCE)
    return _resampled_limits(bootstrap(margins, _REPLICATES), level)


def _resampled_limits(boot: Bootstrap, statistic: Statistic) -> xr.DataArray:
    limits = boot.intervals(CONFIDENCE, statistic=statistic, batched=True)
    return limits.assign_attrs(method=f"bootstrap, {boot.replicates.sizes['replicate']} replicates")


def _changes(
    margins: Any, levels: dict[str, xr.DataArray], level: Statistic, dim: str, limits: Any
) -> dict[str, xr.DataArray]:
    """The levels at the last entry of a dimension less those at its first, with limits."""

    def difference(values: xr.DataArray) -> xr.DataArray:
        return values.isel({dim: -1}, drop=True) - values.isel({dim: 0}, drop=True)

    def change(fit: Any) -> xr.DataArray:
        return difference(level(fit))

    first, last = levels["return_level"][dim].values[[0, -1]]
    span = f"from {first:g} to {last:g}" if dim == "year" else f"from {dim} {first:g} to {last:g}"
    found = {
        name.replace("return_level", "change"): difference(values).assign_attrs(
            long_name=f"change of the {values.attrs['long_name']} {span}", span=span, along=dim
        )
        for name, values in levels.items()
        if name != "limits"
    }
    if limits is True:
        found["change_limits"] = normal_interval(
            estimate_of(margins), lambda each: change(result_of(each)), CONFIDENCE
        )
    elif limits:
        found["change_limits"] = _resampled_limits(limits, change)
    return found


def _described(name: str, values: xr.DataArray, found: dict[str, xr.DataArray]) -> xr.DataArray:
    """Attach the data's units, and to limits also their confidence and method."""
    own = {key: values.attrs[key] for key in ("long_name", "span", "along") if key in values.attrs}
    if name.endswith("limits"):
        estimate = found["change" if name == "change_limits" else "return_level"]
        title = f"{CONFIDENCE:.0%} limits of the {estimate.attrs['long_name']}"
        own = {key: estimate.attrs[key] for key in ("span", "along") if key in estimate.attrs}
        own |= {"long_name": title, "confidence": CONFIDENCE, "method": values.attrs["method"]}
    if units := found["return_level"].attrs.get("units"):
        own["units"] = units
    return values.drop_attrs(deep=False).assign_attrs(own)
