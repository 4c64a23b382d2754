"""[risk]: the return levels that every study of maxima stores, and joint ones of several sites."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import AfterValidator, Field

from dxtreme.data.selection import locate
from dxtreme.data.time.blocks import within_record
from dxtreme.data.units import percent, written
from dxtreme.defaults import CONFIDENCE, RETURN_PERIODS
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import estimate_of, groups_of, result_of
from dxtreme.io.store import Store
from dxtreme.margins.estimate import SEASONAL
from dxtreme.margins.limits.methods import bootstrap_title, smooth_limits
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.inputs import Inputs, check_at
from dxtreme.study.onto import ONTO, Grid, extrapolated_places, margins_of_levels
from dxtreme.study.rounding import reach_of, rounded, rounded_to_limits
from dxtreme.study.settings import At, Section, Selector
from dxtreme.study.shown_climate import ShownClimate, storm_climate
from dxtreme.study.text import BOUNDS, as_text, short_label
from dxtreme.study.trends import YEARS_IN_DECADE, per_unit

LEVELS = "return_levels"
#: A change without limits has so many significant digits.
CHANGE_DIGITS = 2

Statistic = Callable[[Any], xr.DataArray]


def level_group(
    margins: Any,
    periods: Sequence[float] = RETURN_PERIODS,
    at: Mapping[str, Any] | None = None,
    limits: bool | Bootstrap | None = False,
    confidence: float = CONFIDENCE,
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
        found["limits"] = margins.return_level_interval(periods, cases, confidence=confidence)
    elif limits:
        found["limits"] = _resampled_limits(limits, level, confidence)
    if len(dims := {d for v in slow.values() for d in v.dims if v.sizes[d] > 1}) == 1:
        found |= _changes(margins, found, level, str(dims.pop()), limits, confidence)
    group = xr.Dataset({name: _described(name, values, found) for name, values in found.items()})
    group = group.assign_coords({k: v for k, v in cases.items() if k not in group.coords})
    group = group.transpose(
        "period", ..., *estimate_of(margins).modelled_sites().dims, "bound", missing_dims="ignore"
    )
    group["period"].attrs = {"long_name": "return period", "units": "year"}
    return group


def _default_cases(margins: Any) -> dict[str, xr.DataArray]:
    """Each covariate in the first and the last year, or if it is seasonal in every month."""
    estimate = estimate_of(margins)
    inside = estimate.observed_blocks()
    if estimate.data is not None:  # Stored maxima are lazy, and cheap to read.
        inside = within_record(estimate.known_values(), estimate.blocks)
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


def _resampled_limits(boot: Bootstrap, statistic: Statistic, confidence: float) -> xr.DataArray:
    limits = boot.intervals(confidence, statistic=statistic, batched=True)
    assert isinstance(limits, xr.DataArray), "The statistic is one array."
    return limits.assign_attrs(confidence=confidence, method=bootstrap_title(boot))


def _changes(
    margins: Any,
    levels: dict[str, xr.DataArray],
    level: Statistic,
    dim: str,
    limits: Any,
    confidence: float,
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
        found["change_limits"] = smooth_limits(
            estimate_of(margins), lambda each: change(result_of(each)), confidence
        )
    elif limits:
        found["change_limits"] = _resampled_limits(limits, change, confidence)
    return found


def _described(name: str, values: xr.DataArray, found: dict[str, xr.DataArray]) -> xr.DataArray:
    """Attach the data's units, and to limits also their confidence and method."""
    own = {key: values.attrs[key] for key in ("long_name", "span", "along") if key in values.attrs}
    if name.endswith("limits"):
        estimate = found["change" if name == "change_limits" else "return_level"]
        confidence = values.attrs["confidence"]
        title = f"{percent(confidence)} limits of the {estimate.attrs['long_name']}"
        own = {key: estimate.attrs[key] for key in ("span", "along") if key in estimate.attrs}
        own |= {"long_name": title, "confidence": confidence, "method": values.attrs["method"]}
    if units := found["return_level"].attrs.get("units"):
        own["units"] = units
    return values.drop_attrs(deep=False).assign_attrs(own)


_QUANTILES = {"5% of sites": 0.05, "median": 0.5, "95% of sites": 0.95}


@dataclass(frozen=True)
class LevelMaps:
    """The levels of the whole year and their change, each with its limits where it has some."""

    level: xr.DataArray
    limits: xr.DataArray | None
    change: xr.DataArray | None
    change_limits: xr.DataArray | None
    #: The dimensions of the sites.
    sites: tuple[Any, ...]
    covariates: list[str]
    #: Whether the group also holds the levels of each month or season.
    seasonal: bool
    climate: ShownClimate

    @classmethod
    def of(cls, store: Store, margins: Any) -> Self:
        """Read the stored levels. For a fit saved without them, compute them without limits."""
        if store.has(LEVELS):
            group = store.read(LEVELS)
        else:
            group = level_group(margins, at=estimate_of(margins).used(storm_climate(store)))
        seasonal = "annual_return_level" in group

        def of_whole_year(name: str) -> Any:
            values = group.get(f"annual_{name}" if seasonal else name)
            # Stored levels stay lazy if they are large, and are then read one map at a time.
            return values if values is None or store.has(LEVELS) else values.compute()

        estimate = estimate_of(margins_of_levels(store, margins))
        return cls(
            level=of_whole_year("return_level"),
            limits=of_whole_year("limits"),
            change=of_whole_year("change"),
            change_limits=of_whole_year("change_limits"),
            sites=estimate.modelled_sites().dims,
            covariates=estimate.covariates,
            seasonal=seasonal,
            climate=ShownClimate.of(store),
        )

    @property
    def units(self) -> str:
        """The units of the data, or an empty text."""
        return str(self.level.attrs.get("units", ""))

    @property
    def digits(self) -> int:
        """How many significant digits a level without limits has. Kelvin needs one more."""
        return 4 if written(self.units) == "K" else 3

    @property
    def main_case(self) -> dict[str, int]:
        """The position of the 100-year level, or else the longest period, in the last year."""
        case = {str(dim): -1 for dim in self.level.dims if dim not in self.sites}
        periods = self.level["period"].values.tolist()
        case["period"] = periods.index(100 if 100 in periods else max(periods))
        return case

    def when(self, values: xr.DataArray) -> str:
        """The year and the covariates of one map in brackets, or nothing if there are none."""
        if not self.covariates:
            return ""
        at = {}
        for name in ["year", *self.covariates]:
            if name in values.coords and not values[name].ndim:
                at[name] = float(values[name])
        return self.climate.words(at)

    @property
    def span(self) -> str:
        """From when to when the levels change, as in "from 1961 to 2020"."""
        assert self.change is not None
        span = self.change.attrs["span"]
        dim = self.change.attrs.get("along", "year")
        return span.replace(f"from {dim} ", f"from {self.climate.name(dim)} ")

    def steps(self) -> tuple[float, str] | None:
        """How many decades, or units of its one index, the change spans; and the words for one."""
        changing = [name for name in self.covariates if name not in SEASONAL]
        name = changing[0] if len(changing) == 1 else "year"
        if name not in self.level.coords or self.level[name].ndim != 1:
            return None
        first, last = self.level[name].values[[0, -1]]
        if first == last:
            return None
        if name == "year":
            return (last - first) / YEARS_IN_DECADE, "per decade"
        return last - first, per_unit(self.climate.name(name))

    def table(self) -> pd.DataFrame:
        """A row of text for each period and year: a site's values, or quantiles over the sites."""
        rows = {}
        for values, limits in self._maps(self.level, self.limits):
            label = f"{float(values['period']):g}-year level"
            rows[label + self.when(values)] = _row(values, limits, self.digits)
        for values, limits in self._maps(self.change, self.change_limits):
            label = f"{float(values['period']):g}-year change {self.span}"
            rows[label + self.when(values)] = _row(values, limits, CHANGE_DIGITS)
        return pd.DataFrame.from_dict(rows, orient="index")

    def notes(self) -> list[str]:
        """How the limits were found, or why there are none."""
        if self.seasonal:
            return [
                "These are the levels of the whole year, which have no limits. Those of each "
                f"month or season are in the group '{LEVELS}'."
            ]
        if self.limits is None:
            return ["No limits were stored."]
        confidence = self.limits.attrs.get("confidence", CONFIDENCE)
        method = self.limits.attrs.get("method", "profile likelihood")
        other = method if self.change_limits is None else self.change_limits.attrs["method"]
        note = f"The {percent(confidence)} limits come from the {method}"
        note = note.replace("the Bulletin", "the method of Bulletin")
        return [
            f"{note}." if other == method else f"{note}, and those of the change from the {other}."
        ]

    def _maps(self, values: Any, limits: Any) -> Iterator[tuple[xr.DataArray, Any]]:
        """Each map with its limits, period by period."""
        if values is None:
            return
        dims = ["period", *(dim for dim in values.dims if dim not in ("period", *self.sites))]
        for index in itertools.product(*(range(values.sizes[dim]) for dim in dims)):
            case = dict(zip(dims, index, strict=True))
            yield values.isel(case).compute(), None if limits is None else limits.isel(case)


def site_quantile(values: xr.DataArray, share: float = 0.5) -> float:
    """A quantile over the sites that have a value. As one site's value, it may be infinite."""
    numbers = values.values
    known = numbers[~np.isnan(numbers)]
    if known.size:
        return float(np.quantile(known, share, method="nearest"))
    return np.nan


def typical_reach(values: xr.DataArray, limits: xr.DataArray | None) -> float:
    """How far the nearer limit lies at the median site, which decides how a map is rounded."""
    if limits is None:
        return np.nan
    distances = (limits - values).compute()
    lower, upper = (site_quantile(distances.sel(bound=bound)) for bound in BOUNDS)
    return reach_of(0, lower, upper)


def _row(values: xr.DataArray, limits: xr.DataArray | None, digits: int) -> dict[str, str]:
    """One map as a row of text, by the titles of the columns."""
    is_map = values.size > 1
    shares = _QUANTILES if is_map else {"estimate": 0.5}
    reach = typical_reach(values, limits)
    row = {title: rounded(site_quantile(values, q), reach, digits) for title, q in shares.items()}
    if limits is not None:
        ends = [site_quantile(limits.sel(bound=bound)) for bound in BOUNDS]
        if is_map:
            row["median lower"], row["median upper"] = (rounded(end, reach) for end in ends)
        else:
            row["estimate"], row["lower"], row["upper"] = rounded_to_limits(values.item(), *ends)
    return {title: "none" if text == "nan" else text for title, text in row.items()}


JOINT_LEVELS = "joint_return_levels"
_Period = Annotated[float, Field(gt=1, allow_inf_nan=False)]
_each_once = AfterValidator(lambda periods: list(dict.fromkeys(periods)))


class Risk(Section):
    """Which return levels to store."""

    periods: Annotated[list[_Period], Field(min_length=1), _each_once] = list(RETURN_PERIODS)
    #: Values of the covariates. By default those of the first and the last year.
    at: At = {}
    limits: bool = True
    #: Names of groups of sites, for joint return levels.
    joint: dict[str, list[Selector]] = {}
    #: A file with the grid on which to give the levels, in place of the sites of the data.
    onto: str | None = None
    #: Its maps that help to predict. By default all that the sites have too.
    using: list[str] | None = None

    def uses_of_dependence(self) -> list[str]:
        return ["risk.joint"] if self.joint else []


def _prepare(inputs: Inputs) -> Grid | None:
    """Check the settings, and return the grid of `onto` if there is one."""
    risk = inputs.study.risk
    margins = inputs.prepared["margins"]
    dependence = inputs.prepared["dependence"]
    needed = set(margins.covariates)
    if risk.joint:
        needed |= {*dependence.covariates, margins.spec.by} - {None}
    if risk.at or risk.joint:
        check_at("risk.at", risk.at, needed)
    for name, values in risk.at.items():
        if isinstance(values, list) and (not values or len(set(values)) < len(values)):
            raise InputError(f"risk.at needs one or more values of {name}, and each only once.")
    for name, group in risk.joint.items():
        if len(group) < 2 or inputs.study.dependence.margins == "ranks":
            raise InputError(f"risk.joint.{name} needs two sites or more, and fitted margins.")
        for selector in group:
            locate(dependence.request.maxima, dependence.request.sites, selector)
    if risk.onto is not None:
        return Grid.opened(risk.onto, risk.using, margins)
    if risk.using is not None:
        raise InputError("risk.using goes with risk.onto.")
    return None


def _levels(run: Run) -> xr.Dataset:
    risk = run.study.risk
    joint = run.study.dependence.joint
    margins = run.fit.margins if joint else run.results["margins"]
    at = {name: risk.at[name] for name in estimate_of(margins).covariates} if risk.at else None
    if run.store.attrs(ONTO):
        run.store.remove(ONTO)
    if grid := run.inputs.prepared["risk"]:
        return _levels_on_grid(run, grid.moved(margins), at or _default_cases(margins))
    # Margins that were fitted with the dependence can be refitted only with it.
    limits = risk.limits and (run.bootstrap if joint else True)
    return level_group(margins, risk.periods, at, limits, run.confidence)


def _levels_on_grid(run: Run, moved: Any, at: Mapping[str, Any]) -> xr.Dataset:
    """Keep the moved margins as a result of their own inside the output, and give their levels."""
    risk = run.study.risk
    run.store.child(ONTO, "margins").write(groups_of(moved))
    levels = level_group(moved, risk.periods, at, risk.limits, run.confidence)
    return levels.assign(extrapolated=extrapolated_places(moved))


def _grid_digest(run: Run) -> str:
    grid = run.inputs.prepared["risk"]
    return grid.digest() if grid else ""


def _joint_levels(run: Run) -> xr.Dataset | None:
    """The level that all sites of a group exceed in the same year (Shang et al., Table 2)."""
    risk = run.study.risk
    if not risk.joint:
        return None
    margins = estimate_of(run.fit.margins)
    known = {*estimate_of(run.fit).covariates, *margins.covariates, margins.spec.by}
    at = {name: value for name, value in risk.at.items() if name in known}

    def levels(fit: MaxStableFit) -> xr.DataArray:
        each = [fit.joint_return_level(risk.periods, sites, at) for sites in risk.joint.values()]
        return xr.concat(each, xr.Variable("sites", list(risk.joint)))

    return run.with_limits(levels).to_dataset(name="joint_return_level")


def joint_level_table(levels: xr.Dataset) -> pd.DataFrame:
    """One row for each set of sites and period, with the limits beside the estimate."""
    table = levels["joint_return_level"].to_series().unstack("statistic")
    return table.rename(index=short_label).rename_axis(columns=None)


def _summary(outcome: Outcome) -> Iterator[str]:
    store = outcome.store
    if store.has(LEVELS):
        levels = LevelMaps.of(store, outcome.result("margins"))
        yield f"Return levels in {levels.units}" if levels.units else "Return levels"
        yield levels.table().to_string(col_space=9)
        yield from levels.notes()
    if store.has(JOINT_LEVELS):
        yield ""
        yield "Joint return levels"
        yield as_text(joint_level_table(store.read(JOINT_LEVELS)), digits=4)


ANALYSIS = Analysis(
    "risk",
    Risk,
    always=True,
    prepare=_prepare,
    tables={
        LEVELS: Table(
            _levels, uses_fit=lambda study: study.dependence.joint, of_files=_grid_digest
        ),
        JOINT_LEVELS: Table(_joint_levels, uses_fit=True),
    },
    summary=_summary,
)
