"""The terms that a common factor on location and scale adds to the GEV log-likelihood.

If both are multiplied by exp(eta), then u = y exp(-eta) has the GEV without the factor (Philip
et al. 2020). So the log density is that of u, less eta, and its derivatives in eta follow from
those in the location.
"""

from dxtreme.kernels.elementary.functions import exp
from dxtreme.kernels.options import Array, inline

#: The row of a site's scratch space that holds u, and afterwards the derivative in eta. The four
#: before it get the second derivatives in eta and location, log scale, shape and eta itself.
SCALING_ROW = 16


@inline
def descale(y: Array, weight: Array, eta: Array, u: Array) -> float:
    """Fill `u`, and return the logarithm of the Jacobian."""
    total = 0.0
    for t in range(len(y)):
        u[t] = y[t] * exp(-eta[t])
        total -= weight[t] * eta[t]
    return total


@inline
def fill_scaling_derivatives(weight: Array, work: Array) -> None:
    """Extend the derivatives of `gev_likelihood.fill_derivatives` to eta."""
    for t in range(len(weight)):
        u, by_location = work[SCALING_ROW, t], work[3, t]
        work[12, t], work[13, t], work[14, t] = u * work[6, t], u * work[7, t], u * work[9, t]
        work[15, t] = u * (u * work[6, t] - by_location)
        work[SCALING_ROW, t] = u * by_location - weight[t]
