"""Profile-likelihood limits of the parameters of dependence."""

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_share
from dxtreme.inference.estimate import check_converged
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.optimiser import Evaluation
from dxtreme.inference.optimisation.profile import Adjusted, Profile
from dxtreme.inference.results import limit_steps
from dxtreme.maxstable.estimate import PairwiseEstimate, check_one_region
from dxtreme.maxstable.fitting.likelihood import FitKey, PairLikelihood
from dxtreme.maxstable.fitting.replicates import region_numbers
from dxtreme.maxstable.fitting.start import search_bounds


def profile_limits(estimate: PairwiseEstimate, confidence: float) -> xr.Dataset:
    """The limits of each estimated coefficient, laid out like `params` along ``bound``."""
    _check(estimate, confidence)
    parameters, field = estimate.parameters, estimate.field
    plan = field.plan(estimate.max_distance)
    parts, key = field.tiles(plan, estimate.model), FitKey(region_numbers(estimate, field)[0])
    likelihood = PairLikelihood.of(estimate.model, parameters)

    def objective(point: np.ndarray) -> Evaluation:
        return likelihood.total(parts, {key: point})[key]

    bounds, (centre,) = search_bounds(parameters, plan), estimate.centres()
    rows, covariance = parameters.basis()[1], estimate["covariance"].values
    held, from_user = np.isnan(np.diag(covariance)), np.linalg.inv(rows)
    covariance = from_user @ np.nan_to_num(covariance) @ from_user.T
    adjusted = Adjusted.of(objective, centre, np.where(np.diag(held), np.nan, covariance))
    found = [
        [Profile(adjusted, bounds, row).limit(step) for step in steps]
        for row, steps in zip(rows, np.transpose(limit_steps(estimate, confidence)), strict=True)
    ]
    coef = xr.DataArray(found, {"bound": ["lower", "upper"]}, (COEFFICIENT, "bound"))
    limits = parameters.to_dataset(coef, xr.ones_like(coef[0], bool)).transpose(..., "bound")
    for name in limits:
        limits[name].attrs = dict(estimate[str(name)].attrs)
    announce(doubts := _not_found(coef, parameters.labels))
    return carrying(limits, doubts)


def _check(estimate: PairwiseEstimate, confidence: float) -> None:
    check_share("confidence", confidence)
    check_one_region(estimate)
    check_converged(estimate)
    settings = estimate.settings
    known_margins = settings["margins"] == "frechet" and settings["stderr"]
    if settings["joint"] or not (settings["stderr"] == "godambe" or known_margins):
        raise InputError(
            "Profile limits need a fit in two steps with stderr='godambe', or known margins. "
            "dxtreme.bootstrap gives limits for any other fit."
        )


def _not_found(limits: xr.DataArray, labels: list[str]) -> list[Doubt]:
    lost = ", ".join(np.array(labels)[limits.isnull().any("bound").values])
    finding = f"A profile limit of {lost} is NaN: the estimate is on a bound, or the search failed."
    return [Doubt("limits_not_found", finding, "Use dxtreme.bootstrap.")] if lost else []
