"""How each kind of sample is fitted: block maxima, a point process, and Pareto excesses.

An estimator works on the plain arrays of some sites, and is all that a worker knows of a fit.
"""

from dxtreme.margins.estimators.base import (
    FURTHER_DATA,
    LOW_THRESHOLD,
    LOWER,
    N_LOW,
    OWN_COVARIATES,
    REGIONAL_ERROR,
    REGIONAL_SKEW,
    UPPER,
    Bases,
    Errors,
    Estimator,
    SiteFits,
    missing_like,
    moves_by_chain_rule,
)
from dxtreme.margins.estimators.exceedances import ParetoEstimator, PointProcessEstimator, moments
from dxtreme.margins.estimators.expected_moments import MomentEstimator
from dxtreme.margins.estimators.maxima import MaximaEstimator
from dxtreme.margins.spec import Spec

__all__ = [
    "FURTHER_DATA",
    "LOWER",
    "LOW_THRESHOLD",
    "N_LOW",
    "OWN_COVARIATES",
    "REGIONAL_ERROR",
    "REGIONAL_SKEW",
    "UPPER",
    "Bases",
    "Errors",
    "Estimator",
    "MaximaEstimator",
    "MomentEstimator",
    "ParetoEstimator",
    "PointProcessEstimator",
    "SiteFits",
    "estimator_class",
    "missing_like",
    "moments",
    "moves_by_chain_rule",
]

_OF_EXCEEDANCES = {"point_process": PointProcessEstimator, "gpd": ParetoEstimator}


def estimator_class(spec: Spec) -> type[Estimator]:
    """The kind of estimator that a specification asks for."""
    if spec.estimation == "moments":
        return MomentEstimator
    return _OF_EXCEEDANCES.get(spec.model, MaximaEstimator)
