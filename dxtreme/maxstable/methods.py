"""The methods that `MaxStableFit` and `LocalFit` share. Each lists them, and needs no base."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from dxtreme.inference.optimisation.searched import plain
from dxtreme.inference.results import Fit, estimate_of, merged, result_of
from dxtreme.maxstable.estimate import PairwiseEstimate
from dxtreme.maxstable.pair_summaries import fitted_concurrence, fitted_theta

AnyPairwise = Fit[PairwiseEstimate]


def margins(self: AnyPairwise) -> Any:
    """The marginal fit, or None for ranks and for data on the Frechet scale."""
    return estimate_of(self).margins and result_of(estimate_of(self).margins)


def loglik(self: AnyPairwise) -> Any:
    """The pairwise log-likelihood at the estimate."""
    return plain(estimate_of(self)["loglik"])


def clic(self: AnyPairwise) -> Any:
    """``-2 loglik + 2 trace(J inv(H))``; lower is better. It takes the margins as known."""
    return plain(estimate_of(self)["clic"])


def n_pairs(self: AnyPairwise) -> Any:
    """The number of pairs of sites that have values at a common time."""
    return plain(estimate_of(self)["n_pairs"])


def n_outside(self: AnyPairwise) -> int:
    """How many maxima lay outside the support of their margin; see `GevFit.to_frechet`."""
    return int(estimate_of(self)["n_outside"])


def stderr_kind(self: AnyPairwise) -> str | None:
    """How `stderr` was computed: "godambe", "sandwich", or None."""
    return estimate_of(self).settings["stderr"]


def max_distance(self: AnyPairwise) -> float:
    """The longest pair allowed, as given or chosen."""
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
    """The fitted extremal coefficient: 1 is complete dependence, 2 independence.

    Parameters
    ----------
    distance, direction, height_difference : float, list or DataArray
        As in the model's `extremal_coefficient`. Lists become dimensions.
    at, **values
        Values of the covariates, as in `at`.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> dx.fit_maxstable(maxima, dx.BrownResnick()).extremal_coefficient([1, 2, 4]).dims
    ('distance',)
    """
    return fitted_theta(
        estimate_of(self), (distance, direction, height_difference), merged(at, values)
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
    """The fitted chance that one event makes two sites' maxima. Like `extremal_coefficient`.

    Examples
    --------
    >>> dx.fit_maxstable(maxima, dx.BrownResnick()).concurrence([1, 2, 4]).dims
    ('distance',)
    """
    return fitted_concurrence(
        estimate_of(self), (distance, direction, height_difference), merged(at, values)
    )
