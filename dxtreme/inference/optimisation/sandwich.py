"""The sandwich covariance of a composite likelihood, and the penalty of its criterion."""

import numpy as np

from dxtreme.inference.optimisation.optimiser import SINGULAR

# Where one year makes nearly all of a variance, that variance is seldom too small. Fewer degrees
# than this add little coverage in simulations, and make many upper limits infinite.
_FEWEST_DEGREES = 3


def sandwich(hessian: np.ndarray, scores: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, float]:
    """The sandwich covariance inv(H) J inv(H), and CLIC's penalty trace(J inv(H)).

    See Koh et al., equation 13. H is the negative Hessian, and J sums the outer products of
    `scores`, which has one row for each independent time. Coefficients that are `held` on a bound
    count as fixed and get NaN. Everything is NaN if H is singular.
    """
    free = np.ix_(~held, ~held)
    covariance = np.full(hessian.shape, np.nan)
    if unidentified(hessian, held).any():
        return covariance, np.nan
    bread, meat = np.linalg.inv(-hessian[free]), (scores.T @ scores)[free]
    covariance[free] = bread @ meat @ bread
    return covariance, float(np.trace(meat @ bread))


def influence(hessian: np.ndarray, scores: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Each time's pull on the estimate, whose outer products sum to the sandwich. 0 if `held`."""
    if unidentified(hessian, held).any():
        return np.full(scores.shape, np.nan)
    moves = np.zeros(scores.shape)
    moves[:, ~held] = np.linalg.solve(-hessian[np.ix_(~held, ~held)], scores[:, ~held].T).T
    return moves


def degrees_of_freedom(moves: np.ndarray) -> np.ndarray:
    """Satterthwaite's, of variances that sum the squares of `moves` along (..., unit, quantity).

    They are the effective number of units, but at least `_FEWEST_DEGREES` if the record has more
    units than that. A quantity that nothing moves has NaN.
    """
    squares = moves**2
    with np.errstate(invalid="ignore"):
        found = 1 / ((squares / squares.sum(axis=-2, keepdims=True)) ** 2).sum(axis=-2)
    return np.maximum(found, np.minimum(np.count_nonzero(moves, axis=-2) - 1, _FEWEST_DEGREES))


def fewest_degrees(moves: np.ndarray) -> np.ndarray:
    """The least `degrees_of_freedom` among the quantities, which serves any function of them."""
    return np.fmin.reduce(degrees_of_freedom(moves), axis=-1)


def unidentified(hessian: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Which coefficients take part in a direction where the objective is not curved downward."""
    involved = np.zeros(len(held), bool)
    if not np.isfinite(hessian).all():
        return ~involved
    curvature, axes = np.linalg.eigh(-hessian[np.ix_(~held, ~held)])
    flat = curvature <= SINGULAR * np.abs(curvature).max(initial=0)
    involved[~held] = (np.abs(axes[:, flat]) > 0.05).any(axis=1)
    return involved
