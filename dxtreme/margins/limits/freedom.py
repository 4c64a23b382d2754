"""How far a profile's limits widen because their sandwich rests on a few years."""

import dataclasses

import numpy as np
from scipy.special import ndtr, stdtrit

from dxtreme.inference.optimisation.tabulation import degrees_of_freedom
from dxtreme.margins.distributions.gev import from_log_frechet
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.members import by_year
from dxtreme.margins.model import Group
from dxtreme.margins.sitewise import Arrays


def level_freedom(
    data: Arrays, estimator: Estimator, unit: np.ndarray, design: np.ndarray, log_z: np.ndarray
) -> np.ndarray:
    """The degrees of freedom of each level's sandwich variance, along (site, group, case).

    `unit` numbers the independent unit of each block. `design` has a row for each case, and
    `log_z` is along (group, case). A long level hangs on the few years with the largest values,
    so it has fewer degrees of freedom than a short one.
    """
    model, found = estimator.model, []
    at_cases = dataclasses.replace(model, groups=[Group(np.arange(len(design)), design)])
    influence = estimator.influence(data) * np.isin(model.owner, estimator.in_likelihood)
    for k, group in enumerate(model.groups):
        coef = data["coef"][:, [k]]
        level = from_log_frechet(log_z[k], *np.moveaxis(at_cases.block_parameters(coef), 1, 0))
        # These are proportional to the level's own slopes, and the factor does not matter.
        slopes = at_cases.log_frechet_slopes(model.sign * level, coef)
        moves = by_year(influence[:, group.times], unit[group.times])
        found.append(degrees_of_freedom(moves @ slopes.mT))
    return np.stack(found, axis=1)


def student_inflation(freedom: np.ndarray, critical: float) -> np.ndarray:
    """The factor that takes a `critical` deviance from the normal law to Student's."""
    factor = stdtrit(freedom, ndtr(critical**0.5)) ** 2 / critical
    return np.where(np.isnan(freedom), 1.0, factor)
