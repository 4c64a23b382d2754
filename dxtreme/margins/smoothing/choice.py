"""Choosing how to smooth each coefficient, by cross-validation over years.

Neighbours share their storms, so sites cannot be held out. A fold of years is, and what it says
of the coefficients is its jackknife pseudo-value. The score is the squared distance from there to
the map that was smoothed without the fold. That is the held-out log-likelihood to second order,
but stays finite outside the support, and is far less noisy than the quantile loss.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial import KDTree

from dxtreme.margins.smoothing.averages import Rule, SiteEstimates, adjusted, explained

# From one candidate reach to the next.
_STEP = 2 ** (2 / 3)
_SPACING_SAMPLE = 20_000


def typical_spacing(points: np.ndarray) -> float:
    """The median distance from a site to the nearest other place; NaN if there is only one."""
    extent = np.ptp(points, axis=0).max()
    sample = points[:: -(-len(points) // _SPACING_SAMPLE)]
    near = KDTree(points, balanced_tree=False).query(sample, 8)[0]
    nearest = np.where(near > 1e-9 * extent, near, np.inf).min(axis=1)
    if np.isfinite(nearest).any():
        return float(np.median(nearest[np.isfinite(nearest)]))
    return float(extent / len(points) ** 0.5) if extent else np.nan


def candidate_reaches(spacing: float, extent: float) -> list[float]:
    """The reaches to try, from under the spacing of the sites to about their whole extent."""
    count = int(np.log(max(extent / spacing, 1)) / np.log(_STEP) + 0.5)
    return [spacing * _STEP**k for k in range(-1, count + 1)]


def spread_sample(points: np.ndarray, spacing: float, size: int) -> np.ndarray:
    """The positions of at most `size` sites, spread evenly over the area and not over the grid."""
    chosen, side = np.arange(len(points)), spacing * (len(points) / size) ** 0.5 / _STEP
    while len(chosen) > size:
        cells = np.floor((points - points.min(axis=0)) / side + 1e-3).astype(np.int64)
        keys = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
        chosen, side = np.sort(np.unique(keys, return_index=True)[1]), side * 1.25
    return chosen


def choose(
    sites: SiteEstimates,
    local: Mapping[tuple[float, bool], np.ndarray],
    given: Sequence[Rule | None],
    candidates: Sequence[float],
) -> list[Rule]:
    """A rule for each coefficient that is `given` none, each in the light of those before it."""
    whole, folds = sites.values[..., :1], sites.values[..., 1:]
    n_folds = folds.shape[-1]
    pseudo = whole + (n_folds - 1) * (whole - folds)
    pseudo = np.concatenate([whole, pseudo], axis=-1)
    weight = sites.weight * np.isfinite(folds[0]).all(axis=-1, keepdims=True)
    weight = weight * (np.arange(n_folds + 1) > 0)
    rules: list[Rule] = []
    done: list[np.ndarray] = []
    for k, rule in enumerate(given):
        # Errors that follow from those of earlier coefficients have been scored already.
        target = pseudo[k] + explained(sites, done, pseudo, [True] * k)
        own = adjusted(sites, sites.values, 0.0, rules, done)
        if rule is None:
            options = {
                key: adjusted(sites, values, key[0], rules, done)
                for key, values in local.items()
                if key[0] in candidates
            }
            rule = _best(own, options, target, weight / sites.units[k] ** 2)
        if rule.reach:
            near = adjusted(sites, local[rule.reach, rule.guided], rule.reach, rules, done)
            own = near + rule.kept * (own - near)
        rules.append(rule)
        done.append(own)
    return rules


def _best(
    own: np.ndarray,
    options: Mapping[tuple[float, bool], np.ndarray],
    target: np.ndarray,
    weight: np.ndarray,
) -> Rule:
    """The rule with the lowest score. The part that a site keeps has a closed form."""
    error = np.where(weight > 0, own - target, 0)
    scores = {}
    for (reach, guided), near in options.items():
        move = np.where(weight > 0, near - own, 0)
        slope, curvature = ((weight * move * x).sum(axis=(0, 1))[1:] for x in (error, move))
        if slope.sum() < 0:
            taken = min(1.0, -slope.sum() / curvature.sum())
            scores[Rule(reach, guided, round(1 - taken, 2))] = taken * (
                2 * slope + taken * curvature
            )
    if not scores:
        return Rule()
    return min(scores, key=lambda rule: scores[rule].sum())
