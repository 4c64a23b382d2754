"""[test] and [validation]: the test of max-stability, and the fit on the data that it rejects."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, Literal

import pandas as pd
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import stratum_members
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.inference.results import description_of, groups_of
from dxtreme.io.store import Store
from dxtreme.loading import load_group
from dxtreme.maxstable.diagnostics.coefficients import STRATUM
from dxtreme.maxstable.diagnostics.stability import (
    WINDOW,
    MaxStabilityTest,
    WindowTests,
    maxstability_test,
    rejections,
)
from dxtreme.maxstable.result import MaxStableFit
from dxtreme.parallel.pairs import check_bins
from dxtreme.study.analysis import Analysis, Outcome, Run, Table, large_gap
from dxtreme.study.inputs import Inputs
from dxtreme.study.settings import By, Positive, Section, Share
from dxtreme.study.text import as_text, short_label

_GROUP = "maxstability"

VALIDATION = "validation"


class StabilityTest(Section, arguments_of=[maxstability_test, MaxStabilityTest.retained]):
    """The arguments of `maxstability_test`."""

    decides_fits = True

    window: int | list[int] | None
    by: By
    n: int
    quantile: float
    seed: int = 0
    statistic: Literal["anderson_darling", "fading"]
    level: Share
    #: Whether what is rejected is kept out of the fit, to validate it on.
    mask: bool = True


def _prepare(inputs: Inputs) -> WindowTests:
    test = inputs.study.test
    maxima = inputs.study.maxima
    if maxima.window is not None:
        raise InputError("[test] takes single steps, and does not go with maxima.window.")
    inputs.reads_raw_series = True
    options = maxima.model_dump(include={"start_month", "months", "min_coverage"})
    return WindowTests.check(
        inputs.series,
        maxima.block,
        test.by,
        test.window,
        test.n,
        test.quantile,
        test.seed,
        maxima.minima,
        options,
        test.statistic,
    )


def _run(run: Run) -> MaxStabilityTest:
    if run.store.has(_GROUP):
        return load_group(run.store, _GROUP, None, trusted=True)
    test = run.inputs.prepared["test"].run()
    run.store.write(groups_of(test, earlier=False))
    return test


def retained(run: Run) -> xr.DataArray | None:
    """True for the maxima that the test lets into the fit. None if the study has no such mask."""
    settings = run.study.test
    if not (settings and settings.mask):
        return None
    return run.results["test"].retained(run.results["maxima"], settings.level)


def _summary(outcome: Outcome) -> Iterator[str]:
    settings = outcome.inputs.study.test
    test = outcome.result(_GROUP)
    title, _, notes = description_of(test)
    yield title
    # The first note counts the rejections at the usual level, and the study may have another.
    yield rejections(test, settings.level)
    yield from notes[1:]
    if settings.mask and outcome.store.has("dependence"):
        yield "What is rejected is kept out of the fit."


ANALYSIS = Analysis(
    "test",
    StabilityTest,
    prepare=_prepare,
    run=_run,
    summary=_summary,
)


class Validation(Section, arguments_of=[MaxStableFit.validate]):
    strata: dict[str, str] = {}
    bins: int | list[float]
    max_distance: Positive | None

    def uses_of_dependence(self) -> list[str]:
        return [VALIDATION] if self.changed_keys() else []


def _prepare_validation(inputs: Inputs) -> None:
    check_bins(inputs.study.validation.bins)
    if strata := inputs.study.validation.strata:
        stratum_members(strata, inputs.blocks, inputs.covariates)


def _validation(run: Run, by_window: bool = False) -> xr.Dataset | None:
    """Validate the fit on the rejected data, as a whole or by window and month.

    This gives Fig. 6 of Koh et al.
    """
    if run.inputs.group != "dependence":
        return None
    kept = retained(run)
    if kept is None or kept.all():
        return None
    test = run.results["test"]
    if by_window and WINDOW not in test.pvalue.dims:
        return None

    settings = run.study.validation
    validate = functools.partial(
        run.fit.validate,
        run.results["maxima"],
        ~kept,
        bins=settings.bins,
        max_distance=settings.max_distance,
        covariates=run.inputs.covariates,
    )
    classes = settings.strata or {"all": "month > 0"}
    if not by_window:
        return validate(strata=classes)
    if "month" not in test.pvalue.dims:
        return validate(strata=classes, regions=test.windows).rename({REGION: WINDOW})

    strata = _strata_by_month(classes, test.pvalue["month"].values.tolist(), run.inputs)
    table = validate(strata=strata, regions=test.windows).rename({REGION: WINDOW})
    return _months_as_dimension(table, list(strata))


def _strata_by_month(classes: dict[str, str], months: list[int], inputs: Inputs) -> dict[str, str]:
    """A stratum named "class|month" for each class and month that have blocks in common."""
    strata = {
        f"{name}|{month}": f"({condition}) and month == {month}"
        for (name, condition), month in itertools.product(classes.items(), months)
    }
    members = stratum_members(strata, inputs.blocks, inputs.covariates, empty=True)
    return {name: strata[name] for name, chosen in members.items() if chosen.any()}


def _months_as_dimension(table: xr.Dataset, labels: list[str]) -> xr.Dataset:
    """Split the strata of `_strata_by_month` into a dimension of classes and one of months."""
    classes = [label.rpartition("|")[0] for label in labels]
    months = [int(label.rpartition("|")[2]) for label in labels]
    table = table.drop_vars(STRATUM)
    table = table.assign_coords(_class=(STRATUM, classes), month=(STRATUM, months))
    levels: dict[Any, Any] = {STRATUM: ["_class", "month"]}
    table = table.set_index(levels).unstack(STRATUM)
    table = table.rename(_class=STRATUM)
    return table.assign_coords({STRATUM: table[STRATUM].values.astype(str)})


def validation_table(validation: xr.Dataset) -> pd.DataFrame:
    """One row for each distance and class that has pairs."""
    shown = validation[["empirical", "fitted", "n_pairs"]].reset_coords(drop=True)
    return shown.to_dataframe().dropna().rename(index=lambda label: short_label(label, 3))


def _validation_summary(outcome: Outcome) -> Iterator[str]:
    if outcome.store.has(VALIDATION):
        yield "Extremal coefficients on the rejected data, which the fit has not seen"
        yield as_text(validation_table(outcome.store.read(VALIDATION)))


def _validation_doubts(store: Store) -> Iterator[Doubt]:
    return large_gap(
        store, VALIDATION, "validation_gap", "extremal coefficient on the rejected data"
    )


VALIDATION_ANALYSIS = Analysis(
    VALIDATION,
    Validation,
    always=True,
    prepare=_prepare_validation,
    is_idle=lambda study: not study.test,
    tables={
        VALIDATION: Table(_validation, uses_fit=True),
        "validation_by_window": Table(functools.partial(_validation, by_window=True), True),
    },
    summary=_validation_summary,
    doubts=_validation_doubts,
)
