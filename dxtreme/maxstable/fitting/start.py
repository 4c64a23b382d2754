"""Start values and bounds from the data, by way of the F-madogram."""

import functools
import operator
from dataclasses import dataclass
from typing import Any, Self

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
    scalars_at,
    start_guess,
    theta_of,
)
from dxtreme.parallel.pairs import Pairs
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.plan import Plan

_BINS_PER_DOUBLING, _DIRECTIONS = 3, 8
# How far the search may take a positive parameter from its typical size, as a factor.
_LIMITS = {"range": 1e8, "ratio": 1e3, "elevation": 1e3, "dof": 200, "variance": 1e3, "smooth": 100}


@dataclass(frozen=True)
class BinnedMadogram:
    """Sums over pairs in bins of distance and direction."""

    n_pairs: int
    #: By bin: terms, then sums of madogram, log distance, cos and sin of twice the bearing, and
    #: the difference in height.
    bins: dict[int, np.ndarray]

    @classmethod
    def of(cls, pairs: Pairs, uniform: np.ndarray) -> Self:
        """The sums over some pairs, given their values on the uniform scale."""
        madogram, terms, used = madogram_sums(uniform, pairs.first, pairs.second, pairs.class_start)
        log_d = np.log(np.hypot(pairs.east, pairs.north))
        turn = 2 * np.arctan2(pairs.north, pairs.east)
        ring = np.rint(log_d / np.log(2) * _BINS_PER_DOUBLING)
        sector = np.rint(turn / (2 * np.pi) * _DIRECTIONS) % _DIRECTIONS
        keys, index = np.unique((ring * _DIRECTIONS + sector).astype(int), return_inverse=True)
        geometry = log_d, np.cos(turn), np.sin(turn), pairs.up
        columns = terms, madogram, *(terms * column for column in geometry)
        sums = np.column_stack([np.bincount(index, column) for column in columns])
        return cls(int(used.sum()), {k: row for k, row in zip(keys, sums, strict=True) if row[0]})

    def __add__(self, other: "BinnedMadogram") -> "BinnedMadogram":
        merged = {k: self.bins.get(k, 0) + row for k, row in other.bins.items()}
        return BinnedMadogram(self.n_pairs + other.n_pairs, self.bins | merged)

    @property
    def size(self) -> tuple[int, int]:
        """The number of pairs, and of terms in the likelihood."""
        return self.n_pairs, int(sum(row[0] for row in self.bins.values()))

    def means(self) -> tuple[np.ndarray, ...]:
        """By bin: share of the terms, extremal coefficient, log distance, cos, sin and rise."""
        terms, *sums = np.array([self.bins[k] for k in sorted(self.bins)]).T
        madogram, *geometry = sums / terms
        theta = np.clip(madogram_theta(madogram), 1.001, 1.95)
        return terms / terms.sum(), theta, *geometry


def bin_tiles(parts: Partitions) -> dict[int, BinnedMadogram]:
    """The binned madogram of each region that has any terms."""
    add = functools.partial(functools.reduce, operator.add)
    return parts.reduce(_bin_tile, functools.partial(add_up_by_key, add=add))


def _bin_tile(tile: PairTile) -> dict[int, BinnedMadogram]:
    binned = BinnedMadogram.of(tile.pairs, np.exp(-tile.original.inv_z))
    return {tile.region: binned} if binned.n_pairs else {}


def start_values(likelihood: PairLikelihood, binned: BinnedMadogram) -> np.ndarray:
    """Coefficients that hold each parameter constant, near what the madogram suggests."""
    model, layout = likelihood.model, likelihood.layout
    fixed = {name: slot.fixed for name, slot in layout.slots.items() if slot.fixed is not None}
    guess: dict[str, Any] = start_guess(model, _power_law(binned, fixed)) | fixed
    if np.ndim(guess["range"]):
        share, theta, log_d, cos, sin, up = binned.means()
        bearing = np.arctan2(sin, cos) / 2
        offset = Offset(np.exp(log_d) * np.cos(bearing), np.exp(log_d) * np.sin(bearing), up)
        misfit = (theta_of(model, *scalars_at(model, guess, offset)) - theta) ** 2 @ share
        guess["range"] = guess["range"][np.nanargmin(misfit), 0]
    coef = np.zeros(layout.size)
    for name, slot in layout.slots.items():
        if name not in fixed:
            coef[slot.span] = slot.working(guess[name]) * layout.constant(name)
    return coef


def _power_law(binned: BinnedMadogram, fixed: dict[str, float]) -> dict[str, float]:
    """Regress the log semivariogram on log distance and bearing.

    To first order, log |A h| = log |h| + log(ratio) (1 - cos 2 (bearing + angle)) / 2.
    """
    share, theta, log_d, cos, sin, up = binned.means()
    log_g = np.log(2 * ndtri(theta / 2) ** 2)
    x = np.column_stack([log_d, cos, sin])
    x -= share @ x
    # The ridge settles, at smooth 1 and isotropy, whatever few distinct offsets leave open.
    ridge = 1e-4 * np.eye(3)
    slope, b_cos, b_sin = np.linalg.solve(x.T * share @ x + ridge, x.T * share @ log_g + ridge[0])
    smooth = min(2.0, fixed.get("smooth", np.clip(slope, 0.2, 1.9)))
    angle = fixed.get(
        "angle", np.arctan2(-b_sin, b_cos) / 2 + np.pi / 2 * (fixed.get("ratio", 1) > 1)
    )
    stretch = -2 * (b_cos * np.cos(2 * angle) - b_sin * np.sin(2 * angle)) / smooth
    ratio = fixed.get("ratio", np.exp(np.clip(stretch, -1.5, 1.5)))
    alignment = cos * np.cos(2 * angle) - sin * np.sin(2 * angle)
    log_stretched = log_d + 0.5 * np.log(0.5 * (1 + ratio**2 + (1 - ratio**2) * alignment))
    length = np.exp(share @ (log_stretched - log_g / smooth))
    # Height starts with a modest share of the distance.
    elevation = 0.3 * np.exp(share @ log_d) / (share @ up or 1.0)
    found = {"range": length, "smooth": smooth, "ratio": ratio, "angle": angle}
    return found | {"elevation": elevation}


def search_bounds(parameters: Parameters, plan: Plan) -> Bounds:
    """Limits of the constant parameters. An estimate that reaches one is reported as such."""
    extent = max(np.nanmax(axis) - np.nanmin(axis) for axis in plan.sites.points.T)
    typical = {"range": np.log(min(plan.max_distance, extent))}
    if parameters["elevation"].fixed is None:
        used = plan.neighbours > 0
        if not (spread := plan.sites.elevations(used)[used].std()):
            raise InputError("All sites have the same elevation, so leave out the elevation term.")
        typical["elevation"] = typical["range"] - np.log(spread)
    return parameters.bounds({k: (typical.get(k, 0.0), np.log(v)) for k, v in _LIMITS.items()})
