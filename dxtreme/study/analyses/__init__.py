"""The tables of a study file, each as an `Analysis`."""

from collections.abc import Collection

from dxtreme.study.analyses import (
    attribution,
    bootstrap,
    concurrence,
    conditional,
    dependence,
    diagnostics,
    events,
    heatwaves,
    margins,
    maxima,
    models,
    risk,
    stability,
    storms,
)
from dxtreme.study.analysis import OF_MAXIMA, Analysis
from dxtreme.study.settings import Study

#: In the order in which they are prepared, run and summarised.
ANALYSES: tuple[Analysis, ...] = (
    maxima.ANALYSIS,
    margins.ANALYSIS,
    stability.ANALYSIS,
    dependence.ANALYSIS,
    conditional.ANALYSIS,
    heatwaves.ANALYSIS,
    events.ANALYSIS,
    bootstrap.ANALYSIS,
    diagnostics.ANALYSIS,
    stability.VALIDATION_ANALYSIS,
    margins.CHECKS_ANALYSIS,
    concurrence.ANALYSIS,
    risk.ANALYSIS,
    attribution.ANALYSIS,
    models.ANALYSIS,
    storms.ANALYSIS,
)


def kind_of(tables: Collection[str]) -> str:
    """The kind of a study that has these tables."""
    for analysis in ANALYSES:
        is_own_kind = analysis.kind == analysis.name and analysis.kind != OF_MAXIMA
        if is_own_kind and analysis.name in tables:
            return analysis.name
    return OF_MAXIMA


def possible_in(tables: Collection[str]) -> list[Analysis]:
    """The analyses of the same kind as a study that has these tables."""
    kind = kind_of(tables)
    return [analysis for analysis in ANALYSES if analysis.kind in (kind, None)]


def analyses_of(study: Study) -> list[Analysis]:
    """The analyses that a study asks for."""
    return [analysis for analysis in possible_in(study.tables) if analysis.name in study.tables]
