"""What all public fits by pairwise likelihood offer: criteria, and the dependence of pairs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dxtreme.data.selection import Selector, locate
from dxtreme.data.space.sites import offsets
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.inference.optimisation.tabulation import plain
from dxtreme.inference.results import Fit, asked_of, result_of
from dxtreme.margins.results import MarginFit
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.models import concurrence_of, heights_for, summary_at, theta_of


class PairwiseFit(Fit[PairwiseEstimate]):
    """The base class of `MaxStableFit` and `LocalFit`, with the methods that they share."""

    @functools.cached_property
    def margins(self) -> MarginFit | None:
        """The fit of each site's own distribution. None if `margins` was "ranks" or "frechet"."""
        margins = self._estimate.margins
        return None if margins is None else result_of(margins)

    @property
    def loglik(self) -> float | xr.DataArray:
        """The pairwise log-likelihood at the estimate."""
        return plain(self._estimate["loglik"])

    @property
    def clic(self) -> float | xr.DataArray:
        """The composite likelihood information criterion, an analogue of AIC. Lower is better.

        It is ``-2 loglik + 2 trace(J inv(H))``, where H is the Hessian of the negative
        log-likelihood and J is the variance of its gradient. It takes the margins as known, and so
        favours large models. `dxtreme.compare` offers a criterion that does not.
        """
        return plain(self._estimate["clic"])

    @property
    def n_pairs(self) -> int | xr.DataArray:
        """The number of pairs of sites that have values at a common time."""
        return plain(self._estimate["n_pairs"])

    @property
    def n_outside(self) -> int:
        """How many maxima lay outside their site's distribution; see `GevFit.to_frechet`."""
        return int(self._estimate["n_outside"])

    @property
    def stderr_kind(self) -> str | None:
        """How `stderr` was computed: "godambe", "sandwich", or None.

        Both kinds allow for the overlap of the pairs. Godambe errors also allow for the margins
        having been estimated. Sandwich errors take them as known, and are much too small if they
        were not.
        """
        return self._estimate.spec.stderr

    @property
    def max_distance(self) -> float:
        """The greatest distance between two sites that count as a pair."""
        return self._estimate.max_distance

    def extremal_coefficient(
        self,
        distance: ArrayLike,
        direction: ArrayLike | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        height_difference: ArrayLike = 0.0,
        **values: Any,
    ) -> xr.DataArray:
        """The fitted extremal coefficient of two sites: 1 for complete dependence, 2 for none.

        Parameters
        ----------
        distance, direction, height_difference : float, list or DataArray
            As in the model's `extremal_coefficient`. Lists become dimensions.
        at, **values
            The values of the covariates, as a mapping in `at` or as keywords such as ``year=2020``.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> dx.fit_maxstable(maxima, dx.BrownResnick()).extremal_coefficient([1, 2, 4]).dims
        ('distance',)
        """
        apart = Separation(distance, direction, height_difference)
        return fitted_theta(self._estimate, apart, asked_of(self, at, values))

    def concurrence(
        self,
        distance: ArrayLike,
        direction: ArrayLike | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        height_difference: ArrayLike = 0.0,
        **values: Any,
    ) -> xr.DataArray:
        """The fitted chance that one event makes the maxima of two sites.

        Parameters
        ----------
        distance, direction, at, height_difference, **values
            As in `extremal_coefficient`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> dx.fit_maxstable(maxima, dx.BrownResnick()).concurrence([1, 2, 4]).dims
        ('distance',)
        """
        apart = Separation(distance, direction, height_difference)
        return fitted_concurrence(self._estimate, apart, asked_of(self, at, values))


class Separation(NamedTuple):
    """How two sites lie to each other. Lists and DataArrays describe several pairs."""

    distance: ArrayLike
    #: In radians from east. None stands for the direction in which the range applies.
    direction: ArrayLike | None
    height_difference: ArrayLike


def fitted_theta(estimate: PairwiseEstimate, apart: Separation, at: dict[str, Any]) -> xr.DataArray:
    """The extremal coefficient of two sites, at given covariates."""
    theta = _summary_at(estimate, theta_of, apart, at)
    return theta.rename("theta").assign_attrs(long_name="extremal coefficient")


def fitted_concurrence(
    estimate: PairwiseEstimate, apart: Separation, at: dict[str, Any]
) -> xr.DataArray:
    """The chance that one event makes the maxima of two sites, at given covariates."""
    p = _summary_at(estimate, concurrence_of, apart, at)
    return p.rename("p").assign_attrs(long_name="concurrence probability")


def seen_from(estimate: PairwiseEstimate, origin: Selector) -> Separation:
    """Maps of how each site lies to the origin. Unused sites are NaN."""
    sites = estimate.sites
    usable = estimate.inputs["usable"]

    def as_map(values: np.ndarray) -> xr.DataArray:
        return usable.copy(data=values.reshape(sites.shape)).where(usable)

    k = locate(usable, sites, origin, sites.flatten(usable))
    east, north = offsets(sites.points[k : k + 1], sites.points)
    height = heights_for(estimate.model, sites)
    return Separation(
        distance=as_map(np.hypot(east, north)),
        direction=as_map(np.arctan2(north, east)),
        height_difference=as_map(height - height[k]),
    )


def _summary_at(
    estimate: PairwiseEstimate,
    summary: Callable[..., np.ndarray],
    apart: Separation,
    at: dict[str, Any],
) -> xr.DataArray:
    values = {str(name): value for name, value in estimate.at(at).items()}
    direction = None if apart.direction is None else labelled("direction", apart.direction)
    distance = labelled("distance", apart.distance)
    up = labelled("height_difference", apart.height_difference)
    return summary_at(estimate.model, summary, values, distance, direction, up)
