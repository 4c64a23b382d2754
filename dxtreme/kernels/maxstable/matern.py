"""One less the Matern correlation, with derivatives in its order, which SciPy does not offer.

The correlation at u is the mean of exp(-u ** 2 / (4 G)) for G from a gamma distribution whose
shape is the order. Integrating its complement loses no digits at short distances.
"""

import numpy as np
from scipy.special import gammaln, polygamma

from dxtreme.kernels.elementary import exp, polynomial
from dxtreme.kernels.options import Array, kernel

#: Beyond this the gamma density is too narrow for the nodes.
MAX_ORDER = 20.0
# The trapezoid rule in log G, with steps that lengthen where any integrand is constant.
_STEP = 0.175
_EVEN = np.arange(-49.4, 5.1, _STEP)
_LOG_G = _EVEN - np.exp(-40 - _EVEN)
_WIDTH = _STEP * (1 + np.exp(-40 - _EVEN))
_QUARTER_OVER_G = 0.25 * np.exp(-np.maximum(_LOG_G, -200))
# (1 - exp(-x)) / x, for x < 0.02.
_SERIES = (1 / 5040, -1 / 720, 1 / 120, -1 / 24, 1 / 6, -1 / 2, 1.0)


def matern_complement(log_u: Array, order: Array) -> Array:
    """One minus the correlation, its gradient in (log u, order), and its Hessian's lower rows.

    These six results lie along a new first axis.
    """
    distinct, row = np.unique(order, return_inverse=True)
    shape = distinct[:, None]
    density = _WIDTH * np.exp(shape * _LOG_G - np.exp(_LOG_G) - gammaln(shape))
    score = _LOG_G - polygamma(0, shape)
    weights = np.stack([density, density * score, density * (score**2 - polygamma(1, shape))], 1)
    log_u, row = np.broadcast_arrays(log_u, row.reshape(np.shape(order)))
    sums = _integrate(np.exp(2 * log_u).ravel(), row.flatten(), weights, _QUARTER_OVER_G)
    return sums.reshape(6, *log_u.shape)


@kernel
def _integrate(square: Array, row: Array, weights: Array, factor: Array) -> Array:
    """The quadrature for each u ** 2 in `square`, with the weights of its `row`.

    `weights` has the gamma density and its two derivatives in the order, at each node. The names
    of the sums say which derivatives they are: u stands for log u, and n for the order.
    """
    sums = np.empty((6, len(square)))
    for k in range(len(square)):
        w0 = weights[row[k], 0]
        w1 = weights[row[k], 1]
        w2 = weights[row[k], 2]
        value = u = n = uu = un = nn = 0.0
        for m in range(len(factor)):
            x = square[k] * factor[m]
            x = 600.0 if x > 600.0 else x
            decay = exp(-x)
            f = x * polynomial(_SERIES, x) if x < 0.02 else 1.0 - decay
            slope = 2.0 * x * decay
            value += w0[m] * f
            u += w0[m] * slope
            n += w1[m] * f
            uu += w0[m] * slope * 2.0 * (1.0 - x)
            un += w1[m] * slope
            nn += w2[m] * f
        sums[0, k] = value
        sums[1, k] = u
        sums[2, k] = n
        sums[3, k] = uu
        sums[4, k] = un
        sums[5, k] = nn
    return sums
