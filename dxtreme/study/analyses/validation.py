"""[validation]: the fitted dependence against the data that the test kept out of the fit."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.inference.formulas.expressions import stratum_members
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.io.store import Store
from dxtreme.maxstable.diagnostics.coefficients import STRATUM
from dxtreme.maxstable.diagnostics.stability_result import WINDOW
from dxtreme.parallel.pair_tables import check_bins
from dxtreme.study.analyses.stability import retained
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.common.gaps import large_gap
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.settings import Positive, Section

VALIDATION = "validation"


class Validation(Section):
    strata: dict[str, str] = {}
    bins: int | list[float] = 4
    max_distance: Positive | None = None

    def uses_of_dependence(self) -> list[str]:
        return [VALIDATION] if self != Validation() else []


def _prepare(inputs: Inputs) -> None:
    check_bins(inputs.study.validation.bins)
    if strata := inputs.study.validation.strata:
        stratum_members(strata, inputs.blocks, inputs.covariates)


def _validation(run: Run, by_window: bool = False) -> xr.Dataset | None:
    """Validate the fit on the rejected data, as a whole or by window and month.

    This gives Fig. 6 of Koh et al.
    """
    if run.inputs.group != "dependence" or (kept := retained(run)) is None:
        return None
    inputs, test, held_out = run.inputs, run.results["test"], ~kept
    if not held_out.any() or (by_window and WINDOW not in test.pvalue.dims):
        return None
    options: dict[str, Any] = inputs.study.validation.model_dump() | {
        "covariates": inputs.covariates
    }
    classes = options.pop("strata") or {"all": "month > 0"}
    if not by_window:
        return run.fit.validate(run.results["maxima"], held_out, strata=classes, **options)
    months = test.pvalue["month"].values.tolist() if "month" in test.pvalue.dims else []
    strata = {
        f"{name}|{month}": f"({text}) and month == {month}"
        for (name, text), month in itertools.product(classes.items(), months)
    }
    if strata:
        members = stratum_members(strata, inputs.blocks, inputs.covariates, empty=True)
        strata = {name: strata[name] for name, chosen in members.items() if chosen.any()}
    table = run.fit.validate(
        run.results["maxima"], held_out, strata=strata or classes, regions=test.windows, **options
    ).rename({REGION: WINDOW})
    if not months:
        return table
    names, _, numbers = zip(*(label.rpartition("|") for label in strata), strict=True)
    split = {"_class": (STRATUM, list(names)), "month": (STRATUM, list(map(int, numbers)))}
    table = table.drop_vars(STRATUM).assign_coords(split).set_index(stratum=["_class", "month"])
    table = table.unstack(STRATUM).rename(_class=STRATUM)
    return table.assign_coords({STRATUM: table[STRATUM].values.astype(str)})


def validation_table(validation: xr.Dataset) -> pd.DataFrame:
    """One row for each distance and class that has pairs."""
    shown = validation[["empirical", "fitted", "n_pairs"]].reset_coords(drop=True)
    return shown.to_dataframe().dropna()


def _summary(outcome: Outcome) -> Iterator[str]:
    if outcome.store.has(VALIDATION):
        yield "Extremal coefficients on the rejected data, which the fit has not seen"
        table = validation_table(outcome.store.read(VALIDATION))
        yield table.to_string(float_format="{:.3f}".format)


def _doubts(store: Store) -> Iterator[Doubt]:
    return large_gap(
        store, VALIDATION, "validation_gap", "extremal coefficient on the rejected data"
    )


ANALYSIS = Analysis(
    VALIDATION,
    Validation,
    always=True,
    prepare=_prepare,
    is_idle=lambda study: not study.test,
    tables={
        VALIDATION: Table(_validation, uses_fit=True),
        "validation_by_window": Table(functools.partial(_validation, by_window=True), True),
    },
    summary=_summary,
    doubts=_doubts,
)
