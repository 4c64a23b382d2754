"""The result of `fit_gev`."""

from dxtreme.inference.results import Fit
from dxtreme.margins import methods
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.gev.estimate import GevEstimate
from dxtreme.margins.per_site.family import site_family


class GevFit(Fit[MarginEstimate]):
    """A GEV at every site, as `dxtreme.fit_gev` returns it. It is lazy on Dask-backed data."""

    n = property(methods.n)
    status = property(methods.status)
    n_outside = property(methods.n_outside)
    clic = property(methods.clic)
    smoothing = property(methods.smoothing)
    zero_probability = property(methods.zero_probability)

    compute = methods.compute
    persist = methods.persist
    return_level = methods.return_level
    return_period = methods.return_period
    return_level_interval = methods.return_level_interval
    to_frechet = methods.to_frechet
    goodness_of_fit = methods.goodness_of_fit
    significance = methods.significance


GEV = site_family(GevFit, GevEstimate)
