"""[risk]: the return levels that every study of maxima stores, and joint ones of several sites."""

from collections.abc import Iterator
from typing import Annotated

import pandas as pd
import xarray as xr
from pydantic import AfterValidator, Field

from dxtreme.data.space.site_lookup import locate
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.common.level_maps import LevelMaps
from dxtreme.study.common.levels import LEVELS, PERIODS, level_group
from dxtreme.study.common.text import as_text
from dxtreme.study.reading.inputs import Inputs, check_at
from dxtreme.study.settings import At, Section, Selector

JOINT_LEVELS = "joint_return_levels"
_Period = Annotated[float, Field(gt=1, allow_inf_nan=False)]
_each_once = AfterValidator(lambda periods: list(dict.fromkeys(periods)))


class Risk(Section):
    """Which return levels to store."""

    periods: Annotated[list[_Period], Field(min_length=1), _each_once] = PERIODS
    #: Values of the covariates. By default those of the first and the last year.
    at: At = {}
    limits: bool = True
    #: Names of groups of sites, for joint return levels.
    joint: dict[str, list[Selector]] = {}

    def uses_of_dependence(self) -> list[str]:
        return ["risk.joint"] if self.joint else []


def _prepare(inputs: Inputs) -> None:
    risk = inputs.study.risk
    margins, dependence = inputs.prepared["margins"], inputs.prepared["dependence"]
    needed = set(estimate_of(margins).covariates)
    if risk.joint:
        needed |= {*dependence.covariates, estimate_of(margins).spec.by} - {None}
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


def _levels(run: Run) -> xr.Dataset:
    risk, joint = run.study.risk, run.study.dependence.joint
    margins = run.fit.margins if joint else run.results["margins"]
    at = {name: risk.at[name] for name in estimate_of(margins).covariates} if risk.at else None
    # Margins that were fitted with the dependence can be refitted only with it.
    limits = risk.limits and (run.bootstrap if joint else True)
    return level_group(margins, risk.periods, at, limits)


def _joint_levels(run: Run) -> xr.Dataset | None:
    """The level that all sites of a group exceed in the same year (Shang et al., Table 2)."""
    if not (risk := run.study.risk).joint:
        return None
    margins = run.fit.margins
    known = {
        *estimate_of(run.fit).covariates,
        *estimate_of(margins).covariates,
        estimate_of(margins).spec.by,
    }
    at = {name: value for name, value in risk.at.items() if name in known}

    def levels(fit: MaxStableFit) -> xr.DataArray:
        each = [fit.joint_return_level(risk.periods, sites, at) for sites in risk.joint.values()]
        return xr.concat(each, xr.Variable("sites", list(risk.joint)))

    return run.with_limits(levels).to_dataset(name="joint_return_level")


def joint_level_table(levels: xr.Dataset) -> pd.DataFrame:
    """One row for each set of sites and period, with the limits beside the estimate."""
    return levels["joint_return_level"].to_series().unstack("statistic")


def _summary(outcome: Outcome) -> Iterator[str]:
    if outcome.store.has(LEVELS):
        levels = LevelMaps.of(outcome.store, outcome.result("margins"))
        yield f"Return levels{f' in {levels.units}' * bool(levels.units)}"
        yield from [levels.table().to_string(col_space=9), *levels.notes()]
    if outcome.store.has(JOINT_LEVELS):
        table = joint_level_table(outcome.store.read(JOINT_LEVELS))
        yield from ["", "Joint return levels", as_text(table)]


ANALYSIS = Analysis(
    "risk",
    Risk,
    always=True,
    prepare=_prepare,
    tables={
        LEVELS: Table(_levels, uses_fit=lambda study: study.dependence.joint),
        JOINT_LEVELS: Table(_joint_levels, uses_fit=True),
    },
    summary=_summary,
)
