"""Each site's likelihood, in the form that the kernels of profile limits take."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from dxtreme.kernels import status
from dxtreme.margins.estimate import MarginEstimate, Observations
from dxtreme.margins.estimators import Estimator, ParetoEstimator
from dxtreme.margins.sitewise import Arrays


class SiteLikelihoods(NamedTuple):
    """The likelihoods of some sites in one month or season, in its orthonormal design."""

    #: The rows, coefficients, inverse information, covariance and prior weight of each site.
    #: All have a second axis of length 1, for the cases.
    sites: tuple[np.ndarray, ...]
    #: The weights of the blocks, the design, the owners of coefficients and the fixed values.
    shared: tuple[np.ndarray, ...]
    #: From a row of the user's design, less the `centre`, to one of this design.
    to_design: np.ndarray
    centre: np.ndarray
    #: Columns over the sites. Levels are measured from `origin`, the threshold of a Pareto fit,
    #: whose `log_rate` is that of its exceedances. Both are 0 for other fits.
    origin: np.ndarray
    log_rate: np.ndarray
    #: The chance of a zero, and the number of blocks from which it was estimated.
    p: np.ndarray
    n: np.ndarray

    def design(self, rows: np.ndarray) -> np.ndarray:
        """Rows of the user's design in these terms."""
        return (rows - self.centre) @ self.to_design

    def inflated(self, factor: np.ndarray) -> Self:
        """With a covariance for each case: the site's, times a factor along (site, case)."""
        *rest, covariance, prior = self.sites
        return self._replace(sites=(*rest, covariance * factor[..., None, None], prior))


def profile_inputs(estimate: MarginEstimate) -> Observations:
    """What `site_likelihoods` needs at each site besides the data."""
    more = {k: estimate.by_group(estimate[k]) for k in ("covariance", "status")}
    return estimate.estimates_by_group() | more


def site_likelihoods(data: Arrays, estimator: Estimator) -> Iterator[SiteLikelihoods]:
    """Yield the likelihoods of the sites for each group of blocks."""
    model, rows = estimator.model, estimator.rows(data)
    own, fixed = np.isin(model.owner, estimator.in_likelihood), model.fixed[:3]
    origin = log_rate = np.zeros((len(rows.y), 1))
    if isinstance(estimator, ParetoEstimator):
        log_rate, origin, fixed = data["coef"][:, :, 0], data["coef"][:, :, -1], np.r_[0, fixed[1:]]
        rows = rows._replace(y=rows.y - origin, exposure=0 * rows.exposure)
    p = estimator.zero_shares(data, np.ones(len(model.matrix)))
    n = ~np.isnan(data["maxima"]) @ model.membership.T
    for k, member in enumerate(model.membership):
        coef, jacobian = estimator.to_working(k, data["coef"][:, k])
        back = jacobian[..., own, :][..., own]
        spreads = (
            back @ data[name][:, k][:, own][:, :, own] @ back.mT for name in ("bread", "covariance")
        )
        count = np.maximum((rows.density * member[rows.block]).sum(axis=1), 1)
        prior = (data["status"][:, k] == status.PENALISED) / count
        sites = tuple(x[:, None] for x in (*rows, coef[:, own], *spreads, prior))
        shared = member, estimator.design(k)[own], model.owner[own], fixed
        terms = estimator.bases[k][1][:, own], model.centre(k)
        yield SiteLikelihoods(sites, shared, *terms, origin, log_rate, p[:, [k]], n[:, [k]])
