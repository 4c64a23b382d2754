"""The result of `fit_local`."""

import functools

import xarray as xr

from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.results import Fit
from dxtreme.maxstable import methods
from dxtreme.maxstable.estimate import PairwiseEstimate


class LocalFit(Fit[PairwiseEstimate]):
    """Maps of dependence parameters, as `dxtreme.fit_local` returns them."""

    margins = functools.cached_property(methods.margins)
    loglik = property(methods.loglik)
    clic = property(methods.clic)
    n_pairs = property(methods.n_pairs)
    n_outside = property(methods.n_outside)
    stderr_kind = property(methods.stderr_kind)
    max_distance = property(methods.max_distance)

    extremal_coefficient = methods.extremal_coefficient
    concurrence = methods.concurrence

    @property
    def status(self) -> xr.DataArray:
        """A code for each site that says whether its window could be fitted.

        0 means that the fit succeeded, 1 that the site has no data, 2 that its window has too few
        pairs, and 5 that the search did not converge.
        """
        return self._estimate.variables["status"]

    @property
    def on_bound(self) -> xr.DataArray:
        """True at the sites where a parameter ended on a bound, and so has no standard error."""
        return self._estimate["on_bound"].any(COEFFICIENT)

    @property
    def radius(self) -> float:
        """The radius of the windows."""
        return self._estimate.settings["radius"]
