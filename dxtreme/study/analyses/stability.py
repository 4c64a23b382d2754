"""[test]: the test of max-stability, whose rejections the dependence fit can leave out."""

from collections.abc import Iterator
from typing import Literal

import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.results import description_of, groups_of
from dxtreme.loading import load_group
from dxtreme.maxstable.diagnostics.stability import WindowTests
from dxtreme.maxstable.diagnostics.stability_result import MaxStabilityTest, rejections
from dxtreme.study.analysis import Analysis, Outcome, Run
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.settings import By, Section, Share

_GROUP = "maxstability"


class StabilityTest(Section):
    """The arguments of `maxstability_test`."""

    decides_fits = True

    window: int | list[int] | None = None
    by: By = "auto"
    n: int = 200
    quantile: float = 0.9
    seed: int = 0
    statistic: Literal["anderson_darling", "fading"] = "anderson_darling"
    level: Share = 0.05
    #: Whether what is rejected is kept out of the fit, to validate it on.
    mask: bool = True


def _prepare(inputs: Inputs) -> WindowTests:
    test, maxima = inputs.study.test, inputs.study.maxima
    if maxima.window is not None:
        raise InputError("[test] takes single steps, and does not go with maxima.window.")
    inputs.reads_raw_series = True
    options = maxima.model_dump(include={"start_month", "months", "min_coverage"})
    arguments = test.by, test.window, test.n, test.quantile, test.seed
    return WindowTests.check(
        inputs.series, maxima.block, *arguments, maxima.minima, options, test.statistic
    )


def _run(run: Run) -> MaxStabilityTest:
    if run.store.has(_GROUP):
        return load_group(run.store, _GROUP, None, trusted=True)
    test = run.inputs.prepared["test"].run()
    run.store.write(groups_of(test, earlier=False))
    return test


def retained(run: Run) -> xr.DataArray | None:
    """True for the maxima that the test lets into the fit. None if the study has no such mask."""
    if not ((settings := run.study.test) and settings.mask):
        return None
    return run.results["test"].retained(run.results["maxima"], settings.level)


def _summary(outcome: Outcome) -> Iterator[str]:
    settings = outcome.inputs.study.test
    test = outcome.result(_GROUP)
    title, _, (_, *notes) = description_of(test)
    yield from [title, rejections(test, settings.level), *notes]
    if settings.mask and outcome.store.has("dependence"):
        yield "What is rejected is kept out of the fit."


ANALYSIS = Analysis(
    "test",
    StabilityTest,
    prepare=_prepare,
    run=_run,
    summary=_summary,
    phrases={r"\bwindow= or lower quantile=": ["test.window", "test.quantile"]},
)
