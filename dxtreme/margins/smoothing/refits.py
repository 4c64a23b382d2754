"""Resamples of a smoothed fit: every site is refitted, and smoothed again by the same rules."""

import functools
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr

from dxtreme.inference.estimate import REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.resampling.batches import Refits, split_rows
from dxtreme.margins.estimate import GROUP, MarginEstimate, Observations
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.gev import zeros
from dxtreme.margins.per_site.estimation import map_data
from dxtreme.margins.per_site.refits import OUTPUTS, labelled_refits, refit_results
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.smoothing.settings import stored_rules
from dxtreme.margins.smoothing.smoother import SeparateFits, Smoother
from dxtreme.parallel.scheduler import persist

# The sums of a tile take memory in proportion to this.
_BATCH = 20


def smoothed_refits(estimate: MarginEstimate) -> Refits:
    """How the bootstrap refits a smoothed estimate."""
    smoother = Smoother.of(estimate)
    separate = smoother.separate_fits()

    def refit(weights: np.ndarray) -> list[Observations]:
        inputs = separate.data | {"refits": _resampled(smoother, separate, weights)}
        return [map_data(estimate, refit_results, OUTPUTS, inputs, weights=weights)]

    return Refits(_BATCH, refit, functools.partial(labelled_refits, estimate))


@dataclass(frozen=True)
class SmoothedStep:
    """Smoothed margins as the first step of a two-step fit, in the place of an `Estimator`."""

    estimator: Estimator
    #: The position of each resample among the "refits" of the data, by the bytes of its weights.
    positions: dict[bytes, int]

    def restandardise(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """The maxima as log z under the margins that were smoothed for this resample."""
        coef = data["refits"][:, self.positions[weight.tobytes()]]
        p = self.estimator.zero_shares(data, weight)
        return zeros.standardise(self.estimator.model, data["maxima"], coef, p, weight)[0]


def smoothed_step(
    estimate: MarginEstimate, weights: np.ndarray
) -> tuple[SmoothedStep, Observations]:
    """The `SmoothedStep` for these resamples, with the data that it needs.

    A tile of pairs cannot smooth on its own, so the margins of all resamples are made first.
    """
    smoother = Smoother.of(estimate)
    separate = smoother.separate_fits()
    batches = [
        persist("Margins", _resampled(smoother, separate, weights[rows]))[0]
        for rows in split_rows(len(weights), _BATCH)
    ]
    refits = xr.concat(batches, REPLICATE).chunk({REPLICATE: -1})
    positions = {row.tobytes(): k for k, row in enumerate(weights)}
    labelled = refits.assign_coords(estimate.variables["checksum"].coords)
    return SmoothedStep(estimate.estimator(), positions), {"refits": labelled}


def _resampled(smoother: Smoother, separate: SeparateFits, weights: np.ndarray) -> xr.DataArray:
    """The lazy coefficients along (*sites, replicate, group, coefficient)."""
    estimate, model, rules = smoother.estimate, smoother.model, stored_rules(smoother.estimate)
    refit = dask.delayed(model.resampled)
    fits = [refit(*x, weights) for x in zip(separate.arrays, separate.fits, strict=True)]
    smooth = dask.delayed(model.smoothed_samples)
    parts = [smooth(f, rules, x) for f, x in zip(fits, separate.incoming(fits, rules), strict=True)]
    sizes = {REPLICATE: len(weights), GROUP: len(estimate.seasons)}
    return smoother.tiling.join(parts, sizes | {COEFFICIENT: estimate.parameters.size})
