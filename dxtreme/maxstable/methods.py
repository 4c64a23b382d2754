"""The methods that `MaxStableFit` and `LocalFit` share. Both classes assign them by name."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from dxtreme.inference.optimisation.tabulation import plain
from dxtreme.inference.results import Fit, asked_of, estimate_of, result_of
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.pair_summaries import fitted_concurrence, fitted_theta

AnyPairwise = Fit[PairwiseEstimate]


def margins(self: AnyPairwise) -> Any:
    """The fit of each site's own distribution, or None if `margins` was "ranks" or "frechet"."""
    return estimate_of(self).margins and result_of(estimate_of(self).margins)


def loglik(self: AnyPairwise) -> Any:
    """The pairwise log-likelihood at the estimate."""
    return plain(estimate_of(self)["loglik"])


def clic(self: AnyPairwise) -> Any:
    """The composite likelihood information criterion, an analogue of AIC. Lower is better.

    It is ``-2 loglik + 2 trace(J inv(H))``, where H is the Hessian of the negative log-likelihood
    and J is the variance of its gradient. It takes the margins as known, and so favours large
    models. `dxtreme.compare` offers a criterion that does not.
    """
    return plain(estimate_of(self)["clic"])


def n_pairs(self: AnyPairwise) -> Any:
    """The number of pairs of sites that have values at a common time."""
    return plain(estimate_of(self)["n_pairs"])


def n_outside(self: AnyPairwise) -> int:
    """How many maxima lay beyond an end of their site's distribution; see `GevFit.to_frechet`."""
    return int(estimate_of(self)["n_outside"])


def stderr_kind(self: AnyPairwise) -> str | None:
    """How `stderr` was computed: "godambe", "sandwich", or None.

    Both kinds allow for the overlap of the pairs. Godambe errors also allow for the margins having
    been estimated. Sandwich errors take them as known, and are much too small if they were not.
    """
    return estimate_of(self).settings["stderr"]


def max_distance(self: AnyPairwise) -> float:
    """The greatest distance between two sites that count as a pair."""
    return estimate_of(self).max_distance


def extremal_coefficient(
    self: AnyPairwise,
    distance: Any,
    direction: Any = None,
    at: Mapping[str, Any] | None = None,
    *,
    height_difference: Any = 0.0,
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
    return fitted_theta(
        estimate_of(self), (distance, direction, height_difference), asked_of(self, at, values)
    )


def concurrence(
    self: AnyPairwise,
    distance: Any,
    direction: Any = None,
    at: Mapping[str, Any] | None = None,
    *,
    height_difference: Any = 0.0,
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
    return fitted_concurrence(
        estimate_of(self), (distance, direction, height_difference), asked_of(self, at, values)
    )
