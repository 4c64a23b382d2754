"""Start values and bounds from the data, by way of the F-madogram."""

import functools
import operator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from dxtreme.data.space.sites import Offset
from dxtreme.errors import InputError
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.optimisation.optimiser import Bounds, add_up_by_key
from dxtreme.kernels.maxstable.pair_sums import madogram_sums
from dxtreme.maxstable.diagnostics.coefficients import madogram_theta
from dxtreme.maxstable.fitting.likelihood import PairLikelihood, PairTile
from dxtreme.maxstable.models import (
    MaxStableModel,
    scalars_at,
    start_guess,
    theta_of,
)
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan

_BINS_PER_DOUBLING = 3
_DIRECTIONS = 8
# How far the search may take a positive parameter from its typical size, as a factor.
_LIMITS = {"range": 1e8, "ratio": 1e3, "elevation": 1e3, "dof": 200, "variance": 1e3, "smooth": 100}


class BinMeans(NamedTuple):
    """Means over the terms of the likelihood, in each bin of distance and direction."""

    #: The bin's share of all terms.
    share: np.ndarray
    #: The extremal coefficient.
    theta: np.ndarray
    log_distance: np.ndarray
    #: The cosine and the sine of twice the bearing, which are the same for opposite directions.
    cos: np.ndarray
    sin: np.ndarray
    height_difference: np.ndarray


@dataclass(frozen=True)
class BinnedMadogram:
    """Sums over pairs in bins of distance and direction."""

    n_pairs: int
    #: For each bin: the number of terms, their sum of the madogram, and then their sums of the last
    #: four fields of `BinMeans`.
    bins: dict[int, np.ndarray]

    @classmethod
    def of(cls, pairs: Pairs, uniform: np.ndarray) -> Self:
        """The sums over some pairs, given their values on the uniform scale."""
        madogram, terms, used = madogram_sums(uniform, pairs.first, pairs.second, pairs.class_start)
        log_distance = np.log(np.hypot(pairs.east, pairs.north))
        turn = 2 * np.arctan2(pairs.north, pairs.east)
        ring = np.rint(log_distance / np.log(2) * _BINS_PER_DOUBLING)
        sector = np.rint(turn / (2 * np.pi) * _DIRECTIONS) % _DIRECTIONS
        keys, bin_of = np.unique((ring * _DIRECTIONS + sector).astype(int), return_inverse=True)
        geometry = log_distance, np.cos(turn), np.sin(turn), pairs.up
        columns = terms, madogram, *(terms * column for column in geometry)
        sums = np.column_stack([np.bincount(bin_of, column) for column in columns])
        with_terms = {key: row for key, row in zip(keys, sums, strict=True) if row[0]}
        return cls(int(used.sum()), with_terms)

    def __add__(self, other: "BinnedMadogram") -> "BinnedMadogram":
        merged = {k: self.bins.get(k, 0) + row for k, row in other.bins.items()}
        return BinnedMadogram(self.n_pairs + other.n_pairs, self.bins | merged)

    @property
    def n_terms(self) -> int:
        """The number of terms in the likelihood."""
        return int(sum(row[0] for row in self.bins.values()))

    def means(self) -> BinMeans:
        """The means of all bins."""
        terms, *sums = np.array([self.bins[key] for key in sorted(self.bins)]).T
        madogram, *geometry = sums / terms
        theta = np.clip(madogram_theta(madogram), 1.001, 1.95)
        return BinMeans(terms / terms.sum(), theta, *geometry)


def bin_tiles(parts: Partitions) -> dict[int, BinnedMadogram]:
    """The binned madogram of each region that has any terms."""
    add = functools.partial(functools.reduce, operator.add)
    return parts.reduce(_bin_tile, functools.partial(add_up_by_key, add=add))


def _bin_tile(tile: PairTile) -> dict[int, BinnedMadogram]:
    binned = BinnedMadogram.of(
        tile.pairs, np.exp(-tile.original.inv_z.clip(0, 50), dtype=np.float32)
    )
    return {tile.region: binned} if binned.n_pairs else {}


def start_values(likelihood: PairLikelihood, binned: BinnedMadogram) -> np.ndarray:
    """Coefficients that hold each parameter constant, near what the madogram suggests."""
    model = likelihood.model
    layout = likelihood.layout
    means = binned.means()
    fixed = {name: slot.fixed for name, slot in layout.slots.items() if slot.fixed is not None}
    guess: dict[str, Any] = start_guess(model, _power_law(means, fixed)) | fixed
    if np.ndim(guess["range"]):
        guess["range"] = _best_range(model, guess, means)
    coef = np.zeros(layout.size)
    for name, slot in layout.slots.items():
        if name not in fixed:
            coef[slot.span] = slot.working(guess[name]) * layout.constant(name)
    return coef


def _best_range(model: MaxStableModel, guess: dict[str, Any], means: BinMeans) -> float:
    """Of a column of ranges, the one whose extremal coefficients are closest to the data's."""
    distance = np.exp(means.log_distance)
    bearing = np.arctan2(means.sin, means.cos) / 2
    offset = Offset(distance * np.cos(bearing), distance * np.sin(bearing), means.height_difference)
    theta = theta_of(model, *scalars_at(model, guess, offset))
    misfit = (theta - means.theta) ** 2 @ means.share
    return guess["range"][np.nanargmin(misfit), 0]


def _power_law(means: BinMeans, fixed: dict[str, float]) -> dict[str, float]:
    """Brown-Resnick parameters, from regressing the log semivariogram on log distance and bearing.

    To first order, log |A h| = log |h| + log(ratio) (1 - cos 2 (bearing + angle)) / 2.
    """
    share, theta, log_distance, cos, sin, up = means
    log_gamma = np.log(2 * ndtri(theta / 2) ** 2)
    x = np.column_stack([log_distance, cos, sin])
    x -= share @ x
    # With few distinct offsets the regression has no one solution. A slight ridge then picks the
    # one that is nearest to smooth = 1 and round storms.
    ridge = 1e-4 * np.eye(3)
    weighted = x.T * share
    slope, b_cos, b_sin = np.linalg.solve(weighted @ x + ridge, weighted @ log_gamma + ridge[0])
    smooth = min(2.0, fixed.get("smooth", np.clip(slope, 0.2, 1.9)))

    angle = np.arctan2(-b_sin, b_cos) / 2
    if fixed.get("ratio", 1) > 1:  # The long axis is then the other one.
        angle += np.pi / 2
    angle = fixed.get("angle", angle)
    log_ratio = -2 * (b_cos * np.cos(2 * angle) - b_sin * np.sin(2 * angle)) / smooth
    ratio = fixed.get("ratio", np.exp(np.clip(log_ratio, -1.5, 1.5)))

    alignment = cos * np.cos(2 * angle) - sin * np.sin(2 * angle)
    log_stretched = log_distance + 0.5 * np.log(0.5 * (1 + ratio**2 + (1 - ratio**2) * alignment))
    length = np.exp(share @ (log_stretched - log_gamma / smooth))
    # Height starts with a modest share of the distance.
    elevation = 0.3 * np.exp(share @ log_distance) / (share @ up or 1.0)
    return {
        "range": length,
        "smooth": smooth,
        "ratio": ratio,
        "angle": angle,
        "elevation": elevation,
    }


def search_bounds(parameters: Parameters, plan: Plan) -> Bounds:
    """Limits of the constant parameters. An estimate that reaches one is reported as such."""
    extent = max(np.nanmax(axis) - np.nanmin(axis) for axis in plan.sites.points.T)
    log_typical = {"range": np.log(min(plan.max_distance, extent))}
    if parameters["elevation"].fixed is None:
        used = plan.neighbours > 0
        spread = plan.sites.elevations(used)[used].std()
        if not spread:
            raise InputError("All sites have the same elevation, so leave out the elevation term.")
        log_typical["elevation"] = log_typical["range"] - np.log(spread)
    centre_and_width = {
        name: (log_typical.get(name, 0.0), np.log(factor)) for name, factor in _LIMITS.items()
    }
    return parameters.bounds(centre_and_width)
