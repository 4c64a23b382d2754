"""Profile-likelihood limits of the parameters of dependence."""

import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import UnsupportedError, check_share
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
    parameters = estimate.parameters
    field = estimate.field
    plan = field.plan(estimate.max_distance)
    parts = field.tiles(plan, estimate.model)
    (region,) = region_numbers(estimate, field)
    key = FitKey(region)
    likelihood = PairLikelihood.of(estimate.model, parameters)

    def objective(point: np.ndarray) -> Evaluation:
        return likelihood.total(parts, {key: point})[key]

    bounds = search_bounds(parameters, plan)
    (centre,) = estimate.centres()
    # Each row gives one of the user's coefficients from those in the basis of the search.
    _, rows = parameters.basis()
    to_search = np.linalg.inv(rows)
    covariance = estimate["covariance"].values
    held = np.isnan(np.diag(covariance))  # These are on a bound, and stay there.
    covariance = to_search @ np.nan_to_num(covariance) @ to_search.T
    adjusted = Adjusted.of(objective, centre, np.where(np.diag(held), np.nan, covariance))
    found = []
    for row, steps in zip(rows, np.transpose(limit_steps(estimate, confidence)), strict=True):
        found.append([Profile(adjusted, bounds, row).limit(step) for step in steps])
    coef = xr.DataArray(found, {"bound": ["lower", "upper"]}, (COEFFICIENT, "bound"))
    limits = parameters.to_dataset(coef, xr.ones_like(coef[0], bool)).transpose(..., "bound")
    for name in limits:
        limits[name].attrs = dict(estimate[str(name)].attrs)
    doubts = _not_found(coef, parameters.labels)
    announce(doubts)
    return carrying(limits, doubts)


def _check(estimate: PairwiseEstimate, confidence: float) -> None:
    check_share("confidence", confidence)
    check_one_region(estimate)
    check_converged(estimate)
    spec = estimate.spec
    if spec.joint or not spec.stderr or not estimate.errors_allow_for_margins:
        raise UnsupportedError(
            "Profile limits need a fit in two steps with stderr='godambe', or known margins. "
            "dxtreme.bootstrap gives limits for any other fit."
        )


def _not_found(limits: xr.DataArray, labels: list[str]) -> list[Doubt]:
    lost = ", ".join(np.array(labels)[limits.isnull().any("bound").values])
    if not lost:
        return []
    finding = f"A profile limit of {lost} is NaN: the estimate is on a bound, or the search failed."
    return [Doubt("limits_not_found", finding, "Use dxtreme.bootstrap.")]
