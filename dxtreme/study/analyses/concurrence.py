"""[concurrence]: whether one event makes the maxima of several sites."""

from typing import Annotated, Any, Literal

import xarray as xr
from pydantic import Field

from dxtreme.concurrence.area import checked_strata, concurrence_area, concurrence_contrast
from dxtreme.concurrence.estimators import Estimator, Observations
from dxtreme.concurrence.probability import concurrence_probability
from dxtreme.data.selection import locate
from dxtreme.defaults import MIN_N
from dxtreme.inference.resampling.schemes import Years
from dxtreme.study.analysis import Analysis, Run, Table
from dxtreme.study.inputs import Inputs
from dxtreme.study.settings import Positive, Section, Selector, Study

_ESTIMATOR = "method", "block_size", "ties"


class Concurrence(
    Section, arguments_of=[concurrence_probability, concurrence_area, concurrence_contrast]
):
    """Which maps and areas of concurrence to store."""

    #: Names of sites to map the probability around.
    origins: dict[str, Selector] = {}
    area: bool = True
    method: Literal["kendall", "block", "permutation", "unbiased", "extremal"]
    block_size: int | None
    ties: Literal["a", "b"]
    max_distance: Positive
    interpolation: Literal["nearest", "spline"]
    strata: dict[str, str] = {}
    n: Annotated[int, Field(ge=2)]


def _prepare(inputs: Inputs) -> None:
    study = inputs.study
    asked = study.concurrence
    data = Observations.check(
        inputs.maxima, study.margins.by, study.dependence.metric, study.maxima.minima
    )
    estimator = Estimator(asked.method, asked.block_size, asked.ties, jackknife=True, min_n=MIN_N)
    estimator.size_for(len(data.blocks))  # It refuses a block_size that does not suit the record.
    data.check_reach(asked.max_distance if asked.area or asked.strata else None)
    for origin in asked.origins.values():
        locate(data.values, data.sites, origin)
    if asked.strata:
        Years.of(inputs.blocks, study.bootstrap.block)
        checked_strata(data, asked.strata, inputs.covariates, MIN_N)


def _options(study: Study, *keys: str) -> dict[str, Any]:
    """The arguments that all three functions take, and these keys of the table."""
    return {
        "by": study.margins.by,
        "metric": study.dependence.metric,
        "minima": study.maxima.minima,
        **study.concurrence.model_dump(include={"max_distance", *keys}),
    }


def _probabilities(run: Run) -> xr.Dataset | None:
    if not (origins := run.study.concurrence.origins):
        return None
    maxima = run.maxima_on_fit_scale()
    options = _options(run.study, *_ESTIMATOR)
    maps = [concurrence_probability(maxima, origin=site, **options) for site in origins.values()]
    return xr.concat(maps, xr.Variable("origin", list(origins)), data_vars="all")


def _areas(run: Run) -> xr.Dataset | None:
    if not run.study.concurrence.area:
        return None
    options = _options(run.study, "interpolation", *_ESTIMATOR)
    return concurrence_area(run.maxima_on_fit_scale(), **options).to_dataset()


def _contrast(run: Run) -> xr.Dataset | None:
    if not (strata := run.study.concurrence.strata):
        return None
    options = _options(run.study, "interpolation", "n") | run.study.bootstrap.scheme
    covariates = run.inputs.covariates
    return concurrence_contrast(run.maxima_on_fit_scale(), strata, covariates=covariates, **options)


ANALYSIS = Analysis(
    "concurrence",
    Concurrence,
    prepare=_prepare,
    tables={
        "concurrence": Table(_probabilities, on_fit_scale=True),
        "concurrence_area": Table(_areas, on_fit_scale=True),
        "concurrence_contrast": Table(_contrast, on_fit_scale=True),
    },
)
