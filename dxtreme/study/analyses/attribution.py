"""[attribution]: an event in today's climate and in a cooler one."""

from collections.abc import Iterator
from typing import Annotated, Any

import xarray as xr
from pydantic import Field

from dxtreme.attribution.attribute import attribute
from dxtreme.attribution.event import checked_event
from dxtreme.attribution.sentences import finding
from dxtreme.errors import InputError
from dxtreme.inference.results import estimate_of
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.parallel.scheduler import persist
from dxtreme.study.analysis import Analysis, Outcome, Run, Table
from dxtreme.study.reading.inputs import Inputs
from dxtreme.study.settings import CONFIDENCE, Section

ATTRIBUTION = "attribution"
_Number = Annotated[float, Field(allow_inf_nan=False)]


class Attribution(Section):
    """The arguments of `attribute`."""

    #: The event is that year's extreme, unless a level or a period is given too.
    year: int | None = None
    level: _Number | None = None
    period: _Number | None = None
    #: By default the covariates of that year, or else of the last.
    factual: dict[str, _Number] = {}
    counterfactual: dict[str, _Number] = {}
    #: In place of `counterfactual`: how much lower the one covariate is there.
    cooler: _Number | None = None


def _arguments(settings: Attribution, margins: MarginEstimate) -> dict[str, Any]:
    if (settings.cooler is None) == (not settings.counterfactual):
        raise InputError("[attribution] takes either cooler or counterfactual.")
    years, names = margins.blocks.start // 12, margins.covariates
    year = years.max() if settings.year is None else settings.year
    if year not in years and not set(names) <= set(settings.factual):
        raise InputError(
            f"attribution.year is {year}, but the record has {years.min()} to {years.max()}. For "
            "an event outside it, give attribution.level and attribution.factual."
        )
    observed = margins.table[years == year].mean()
    factual = {name: observed[name] for name in names if name in observed} | settings.factual
    if settings.cooler is not None and len(factual) != 1:
        raise InputError(
            "attribution.cooler needs margins with one covariate, as in "
            'margins.location = "1 + gmst". For several, give attribution.counterfactual.'
        )
    cooler = {name: value - (settings.cooler or 0) for name, value in factual.items()}
    event = settings.model_dump(include={"level", "period"}, exclude_none=True)
    climates = {"factual": factual, "counterfactual": settings.counterfactual or cooler}
    return climates | (event or {"year": settings.year})


def _prepare(inputs: Inputs) -> dict[str, Any]:
    if inputs.study.dependence.joint:
        raise InputError("[attribution] needs margins that are fitted alone, and not joint ones.")
    margins = estimate_of(inputs.prepared["margins"])
    arguments = _arguments(inputs.study.attribution, margins)
    checked_event(margins, **arguments)
    return arguments


def _table(run: Run) -> xr.Dataset:
    arguments = run.inputs.prepared[ATTRIBUTION]
    found = attribute(run.results["margins"], **arguments, confidence=CONFIDENCE)
    return persist("Attribution", found)[0]


def _summary(outcome: Outcome) -> Iterator[str]:
    yield finding(outcome.store.read(ATTRIBUTION).compute())


ANALYSIS = Analysis(
    ATTRIBUTION,
    Attribution,
    prepare=_prepare,
    tables={ATTRIBUTION: Table(_table)},
    summary=_summary,
    phrases={r"\b(level|period)=": [r"attribution.\1"]},
)
