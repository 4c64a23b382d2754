"""The families of marginal fits, as the first step of a fit of dependence needs them."""

from typing import Any

import numpy as np

from dxtreme.io.store import Store
from dxtreme.margins.estimate import MARGINS_GROUP, MarginEstimate, Observations
from dxtreme.margins.gev.result import GEV
from dxtreme.margins.pooling.estimate import PooledEstimate
from dxtreme.margins.pooling.family import POOLED
from dxtreme.margins.pooling.likelihood import SurfaceStep
from dxtreme.margins.pooling.refits import refitted_coefficients
from dxtreme.margins.smoothing.refits import smoothed_step
from dxtreme.margins.thresholds.result import GPD, POINT_PROCESS

MARGINS = (GEV, POINT_PROCESS, GPD, POOLED)


def read_margins(store: Store) -> MarginEstimate:
    """The marginal estimate of a store, whatever its family."""
    kind = store.require(MARGINS_GROUP)["kind"]
    (family,) = (each for each in MARGINS if each.name == kind)
    return family.read(family, store)


def first_step(margins: MarginEstimate, weights: np.ndarray | None) -> tuple[Any, Observations]:
    """The `Estimator` that a fit of dependence rests on, and what it needs at each site.

    With `weights` it will refit those resamples, and without it will give its influence.
    """
    if isinstance(margins, PooledEstimate):
        refits = {} if weights is None else refitted_coefficients(margins, weights)
        step = SurfaceStep(margins.model(), margins["influence"].values, refits)
        return step, {"factor": margins.factor, "coef": margins.site_coefficients()}
    if margins.is_smoothed:
        assert weights is not None
        return smoothed_step(margins, weights)
    known = margins.estimates_by_group() if weights is None else {}
    # A GEV needs only the maxima, which the dependence brings itself.
    exceedances = margins.data_for("This") if margins.uses_thresholds else {}
    return margins.estimator(), exceedances | known
