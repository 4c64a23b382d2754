"""The rule by which each coefficient is smoothed: given, or chosen by cross-validation over years.

Neighbours share their storms, so sites cannot be held out. A fold of years is, and what it says
of the coefficients is its jackknife pseudo-value. The score is the squared distance from there to
the map that was smoothed without the fold. That is the held-out log-likelihood to second order,
but stays finite outside the support, and is far less noisy than the quantile loss.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dxtreme.data.time.blocks import Blocks
from dxtreme.errors import InputError, UnsupportedError
from dxtreme.margins.estimate import MarginEstimate, block_years
from dxtreme.margins.smoothing.averages import (
    Coefficients,
    Rule,
    SiteEstimates,
    adjusted,
    explained,
)

#: The return period, in years, whose quantile loss measures the gain.
SCORED_PERIOD = 50
_FOLDS = 10
_MIN_YEARS = 5
_PREFIX = "smoothing_"
#: The dimension of the coefficients that are smoothed.
SMOOTHED = "smoothed"
_STORED = ("reach", "guided", "kept")
#: The variable that says how much each site took from the others.
BORROWED = _PREFIX + "borrowed"


def _asked_for(smoothing: Any, coefficients: Coefficients) -> list[str | float]:
    """For each coefficient "auto", "uniform" or a distance."""
    names = [label.partition(":")[0] for label in coefficients.labels]
    reaches = smoothing if isinstance(smoothing, Mapping) else dict.fromkeys(names, smoothing)
    if unknown := sorted(set(reaches) - set(names)):
        known = ", ".join(dict.fromkeys(names))
        raise InputError(f"smoothing names '{unknown[0]}', but this fit estimates {known}.")
    return [reaches.get(name, 0.0) for name in names]


def given_rules(smoothing: Any, coefficients: Coefficients) -> list[Rule | None]:
    """The rule for each coefficient, or None where it is to be chosen."""
    asked = _asked_for(smoothing, coefficients)
    return [None if isinstance(reach, str) else Rule(reach) for reach in asked]


def adapting(rules: Sequence[Rule], smoothing: Any, coefficients: Coefficients) -> list[Rule]:
    """The rules, of which those that smooth under "auto" now also keep features."""
    asked = _asked_for(smoothing, coefficients)
    return [
        rule._replace(adapts=reach == "auto" and rule.reach > 0)
        for rule, reach in zip(rules, asked, strict=True)
    ]


def count_folds(blocks: Blocks) -> int:
    """The number of folds into which the years are divided for cross-validation."""
    return int(fold_numbers(blocks).max()) + 1


def fold_numbers(blocks: Blocks) -> np.ndarray:
    """The fold of each block. Years are dealt out in turn, so every fold spans the record."""
    year = np.unique(block_years(blocks), return_inverse=True)[1]
    if year.max() + 1 < _MIN_YEARS:
        raise InputError(f"Smoothing is judged on held-out years, and needs at least {_MIN_YEARS}.")
    return year % _FOLDS


def rule_variables(
    rules: Sequence[Rule], coefficients: Coefficients, gain: float, units: str
) -> xr.Dataset:
    """What a fit keeps of its rules."""
    reach, guided, kept, _ = map(np.array, zip(*rules, strict=True))
    table = {
        "reach": (SMOOTHED, reach.astype(float), {"units": units} if units else {}),
        "guided": (SMOOTHED, guided.astype(np.int8)),
        "kept": (SMOOTHED, np.where(reach > 0, kept, 1.0)),
        "gain": ((), gain),
    }
    variables = {_PREFIX + name: column for name, column in table.items()}
    return xr.Dataset(variables, {SMOOTHED: list(coefficients.labels)})


def chosen_smoothing(estimate: MarginEstimate) -> xr.Dataset | None:
    """The table that `fit.smoothing` shows."""
    if not estimate.is_smoothed:
        return None
    names = {_PREFIX + name: name for name in (*_STORED, "gain")}
    table = estimate.select(names).rename(names | {SMOOTHED: "parameter"}).reset_coords(drop=True)
    return table.assign(guided=table["guided"].astype(bool)).compute()


def borrowed_shares(estimate: MarginEstimate) -> xr.DataArray:
    """The map that `fit.borrowed` shows."""
    if BORROWED not in estimate.variables and not estimate.is_replicate:
        raise UnsupportedError(
            "This fit has no map of what was borrowed. Fit again with smoothing='auto'.",
            advises=[("smoothing", "auto")],
        )
    shares = estimate[BORROWED].rename({SMOOTHED: "parameter"}).transpose("parameter", ...)
    return shares.rename("borrowed")


def stored_rules(estimate: MarginEstimate) -> list[Rule]:
    """The rules of a smoothed fit, without whether they adapt."""
    table: Any = chosen_smoothing(estimate)
    columns = [table[name].values.tolist() for name in _STORED]
    return [Rule(*row) for row in zip(*columns, strict=True)]


def smoothing_note(estimate: MarginEstimate) -> str:
    """The reaches and the gain in a sentence."""
    table: Any = chosen_smoothing(estimate)
    units = f" {table['reach'].attrs.get('units', '')}".rstrip()
    phrases = []
    for name, reach in zip(table["parameter"].values, table["reach"].values, strict=True):
        if reach:
            rounded = float(f"{reach:.3g}")
            phrases.append(f"{name} over {rounded:g}{units}")
    listed = ", ".join(phrases)
    if not listed:
        return "No parameter was smoothed."
    gain = float(table["gain"])
    return (
        f"Smoothed: {listed}. On held-out years, the loss of the {SCORED_PERIOD}-year level is "
        f"{abs(gain):.0%} {'lower' if gain >= 0 else 'higher'} than that of separate fits."
    )


# From one candidate reach to the next.
_STEP = 2 ** (2 / 3)
_SPACING_SAMPLE = 20_000


def map_order(points: np.ndarray) -> np.ndarray:
    """The order of sites from south to north, and then from west to east.

    Samples are taken in this order, so that they do not depend on that of the data.
    """
    if points.shape[1] == 2:
        return np.lexsort((points[:, 0], points[:, 1]))
    return np.lexsort((np.arctan2(points[:, 1], points[:, 0]), points[:, 2]))


def typical_spacing(points: np.ndarray) -> float:
    """The median distance from a site to the nearest other place; NaN if there is only one."""
    extent = np.ptp(points, axis=0).max()
    sample = points[map_order(points)[:: math.ceil(len(points) / _SPACING_SAMPLE)]]
    near = KDTree(points, balanced_tree=False).query(sample, 8)[0]
    nearest = np.where(near > 1e-9 * extent, near, np.inf).min(axis=1)
    if np.isfinite(nearest).any():
        return float(np.median(nearest[np.isfinite(nearest)]))
    if extent:
        return float(extent / len(points) ** 0.5)
    return np.nan


def candidate_reaches(spacing: float, extent: float) -> list[float]:
    """The reaches to try, from under the spacing of the sites to about their whole extent."""
    count = int(np.log(max(extent / spacing, 1)) / np.log(_STEP) + 0.5)
    return [spacing * _STEP**k for k in range(-1, count + 1)]


def spread_sample(points: np.ndarray, spacing: float, size: int) -> np.ndarray:
    """The positions of at most `size` sites, spread evenly over the area and not over the grid."""
    chosen = np.arange(len(points))
    side = spacing * (len(points) / size) ** 0.5 / _STEP
    while len(chosen) > size:
        cells = np.floor((points - points.min(axis=0)) / side + 1e-3).astype(np.int64)
        keys = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
        chosen = np.sort(np.unique(keys, return_index=True)[1])
        side = side * 1.25
    return chosen


def choose(
    sites: SiteEstimates,
    local: Mapping[tuple[float, bool], np.ndarray],
    given: Sequence[Rule | None],
    candidates: Sequence[float],
) -> list[Rule]:
    """A rule for each coefficient that is `given` none, each in the light of those before it."""
    whole = sites.values[..., :1]
    folds = sites.values[..., 1:]
    n_folds = folds.shape[-1]
    pseudo = whole + (n_folds - 1) * (whole - folds)
    pseudo = np.concatenate([whole, pseudo], axis=-1)
    weight = sites.weight * np.isfinite(folds[0]).all(axis=-1, keepdims=True)
    weight = weight * (np.arange(n_folds + 1) > 0)  # The whole record holds nothing out.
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
        # Taking the part t of the move changes the score by 2 t slope + t^2 curvature.
        slope = (weight * move * error).sum(axis=(0, 1))[1:]
        curvature = (weight * move * move).sum(axis=(0, 1))[1:]
        if slope.sum() < 0:
            taken = min(1.0, -slope.sum() / curvature.sum())
            rule = Rule(reach, guided, kept=round(1 - taken, 2))
            scores[rule] = taken * (2 * slope + taken * curvature)
    if not scores:
        return Rule()
    return min(scores, key=lambda rule: scores[rule].sum())
