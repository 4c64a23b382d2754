"""How a fit in moving windows is loaded, described, compared and resampled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dxtreme.errors import InputError
from dxtreme.inference.estimate import (
    stored_clic,
)
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.inference.results import spread_over_sites
from dxtreme.kernels import status
from dxtreme.margins.checks.statuses import tally
from dxtreme.maxstable.diagnostics.doubts import local_doubts
from dxtreme.maxstable.estimate import (
    DEPENDENCE,
    PairwiseEstimate,
    label_replicates,
)
from dxtreme.maxstable.fitting.likelihood import TOLERANCE, PairLikelihood
from dxtreme.maxstable.fitting.start import search_bounds
from dxtreme.maxstable.identity import (
    for_resampling,
    read_pairwise,
    with_maxima,
)
from dxtreme.maxstable.local.result import LocalFit
from dxtreme.maxstable.local.windows import WindowFitter
from dxtreme.maxstable.models.base import MaxStableModel
from dxtreme.parallel.plan import Plan

_CAVEAT = "Standard errors are sandwich estimates, which take the margins as known."


def window_fitter(model: MaxStableModel, parameters: Parameters, plan: Plan) -> WindowFitter:
    """What fits the model in each window of the plan."""
    assert plan.radius is not None
    likelihood, reach = PairLikelihood.of(model, parameters), plan.sites.reach(plan.radius)
    return WindowFitter(likelihood, search_bounds(parameters, plan), reach, TOLERANCE)


def _refits(estimates: Sequence[PairwiseEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    """Refit the windows for one replicate at a time, since each takes as long as the fit."""
    (estimate,) = estimates
    field, codes = estimate.field, estimate["status"].values.ravel()
    standardiser, data = field.first_step(weights)
    plan = field.plan(estimate.max_distance).with_windows(estimate.settings["radius"])
    fitter = window_fitter(estimate.model, estimate.parameters, plan)
    parts = field.tiles(plan, estimate.model, data=data)

    def refit(rows: np.ndarray) -> np.ndarray:
        results = np.full((1, codes.size, estimate.parameters.size + 1), np.nan)
        for k, found in parts.stream(fitter.refit_tile, standardiser=standardiser, weight=rows[0]):
            results[0, plan.tiles[k].own] = found
        results[0, codes != status.OK] = np.nan
        return results

    return Refits(1, refit, lambda found: [label_replicates(estimate, found)])


def _no_comparison(estimate: PairwiseEstimate) -> dict[str, Any]:
    raise InputError("A LocalFit has a criterion in each window. Compare the maps of .clic.")


def _describe(estimate: PairwiseEstimate) -> Description:
    settings = estimate.settings
    reach = f"{settings['radius']:g} {settings['units']}".rstrip()
    title = f"Local {settings['family']} fit in windows of radius {reach}"
    notes = [f"Status: {tally(estimate['status'])}", _CAVEAT]
    return Description(title, spread_over_sites(estimate), notes)


LOCAL = Family(
    result=LocalFit,
    group=DEPENDENCE,
    read=read_pairwise,
    attach=with_maxima,
    find_doubts=local_doubts,
    describe=_describe,
    basis_of_comparison=_no_comparison,
    criterion=stored_clic,
    for_resampling=for_resampling,
    refits=_refits,
)
