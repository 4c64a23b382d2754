"""Bulletin 17C's limits of return levels, for a fit by expected moments."""

import numpy as np
import xarray as xr

from dxtreme.margins.bulletin.uncertainty import level_limits
from dxtreme.margins.distributions.zeros import without_atom
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import MomentEstimator
from dxtreme.margins.limits.normal import square_root
from dxtreme.margins.limits.profile import CASE, Questions
from dxtreme.margins.site_by_site import map_data
from dxtreme.margins.sitewise import Arrays


def bulletin_of(
    estimate: MarginEstimate, questions: Questions, confidence: float, small_sample: bool
) -> xr.DataArray:
    """Limits of levels, like those of `profile_of`. They always allow for a small sample."""
    counts = estimate.by_group(estimate.blocks_per_year(estimate["status"]))
    log_z = np.log(counts.values.reshape(-1, 1) / -np.log1p(-1 / questions.period))
    found = map_data(
        estimate,
        _site_limits,
        {"limits": ((GROUP, CASE, "bound"), float)},
        sizes={CASE: len(questions.period), "bound": 2},
        log_z=log_z,
        confidence=confidence,
    )
    return estimate.label_groups(found["limits"])


def _site_limits(
    data: Arrays, estimator: MomentEstimator, log_z: np.ndarray, confidence: float
) -> dict[str, np.ndarray]:
    """The limits of some sites. The chance of a zero is taken as known."""
    model = estimator.model
    whole_record = np.ones(len(model.matrix))
    zero_shares = estimator.zero_shares(data, whole_record)
    groups = []
    with np.errstate(all="ignore"):
        for k, (parameters, equations, _) in enumerate(estimator.solved(data, whole_record)):
            own = without_atom(log_z[k], zero_shares[:, [k]], model.sign)
            axes = square_root(equations.covariance(parameters))
            limits = level_limits(equations, parameters, axes, own, confidence)
            limits = np.where(np.isinf(own)[..., None], 0.0, model.distribution.from_law(limits))
            groups.append(np.sort(model.sign * limits + 0.0, axis=-1))
    return {"limits": np.stack(groups, axis=1)}
