"""[margin_checks]: tests of the margins' fit and of their covariates, and a scan of thresholds."""

from collections.abc import Iterator
from typing import Annotated

import xarray as xr
from pydantic import Field

from dxtreme.doubts import Doubt, at_sites
from dxtreme.errors import check_integer
from dxtreme.inference.results import estimate_of
from dxtreme.io.store import Store
from dxtreme.margins.thresholds.scan import threshold_scan
from dxtreme.study.analysis import Analysis, Run, Table
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.settings import Section, Share

GOODNESS, THRESHOLD_SCAN = "goodness_of_fit", "threshold_scan"


class MarginChecks(Section):
    #: The number of simulated records, or 0 for no test.
    goodness_of_fit: Annotated[int, Field(ge=0)] = 0
    level: Share = 0.05
    thresholds: list[float] | None = None
    quantiles: list[float] | None = None


def _prepare(inputs: Inputs) -> xr.Dataset | None:
    """The lazy scan of thresholds, if the study asks for one."""
    study, checks = inputs.study, inputs.study.margin_checks
    check_integer("margin_checks.goodness_of_fit", checks.goodness_of_fit or 19, 19)
    if checks.thresholds is None and checks.quantiles is None:
        return None
    options = study.maxima.model_dump(
        include={"months", "start_month", "minima", "window", "reduce"}
    )
    options |= checks.model_dump(include={"thresholds", "quantiles"})
    return threshold_scan(inputs.lazy_series, run_length=study.margins.run_length, **options)


def _goodness_of_fit(run: Run) -> xr.Dataset | None:
    if not (n := (checks := run.study.margin_checks).goodness_of_fit):
        return None
    return run.results["margins"].goodness_of_fit(n, level=checks.level, seed=0)


def _effects(run: Run) -> xr.Dataset | None:
    """Where each covariate of the margins matters."""
    level, margins = run.study.margin_checks.level, run.results["margins"]
    labels = [
        k
        for k in estimate_of(margins).parameters.labels
        if ": " in k and not k.endswith(": Intercept")
    ]
    if not (labels and hasattr(margins, "significance")):
        return None
    tables = [margins.significance(*label.split(": ", 1), level=level) for label in labels]
    return xr.concat(tables, xr.Variable("effect", labels), data_vars="all")


def _doubts(store: Store) -> Iterator[Doubt]:
    if store.has(GOODNESS) and (rejected := store.read(GOODNESS)["significant"]).any():
        rejected = rejected.any([dim for dim in rejected.dims if dim in ("month", "season")])
        yield Doubt(
            "margins_rejected",
            f"{at_sites(rejected.sum(), rejected.size)} the test of fit rejects the margins.",
            f"The group '{GOODNESS}' says where. Try a covariate, or another threshold.",
            rejected,
        )


ANALYSIS = Analysis(
    "margin_checks",
    MarginChecks,
    prepare=_prepare,
    tables={
        GOODNESS: Table(_goodness_of_fit),
        "effects": Table(_effects),
        THRESHOLD_SCAN: Table(lambda run: run.inputs.prepared["margin_checks"]),
    },
    doubts=_doubts,
)
