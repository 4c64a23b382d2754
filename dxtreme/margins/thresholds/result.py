"""The results of `fit_point_process` and `fit_gpd`."""

from dxtreme.inference.results import Fit
from dxtreme.margins import methods
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.per_site.family import site_family
from dxtreme.margins.thresholds.estimate import GpdEstimate, PointProcessEstimate


class PointProcessFit(Fit[MarginEstimate]):
    """A point process at every site, as `dxtreme.fit_point_process` returns it."""

    n = property(methods.n)
    status = property(methods.status)
    n_outside = property(methods.n_outside)
    clic = property(methods.clic)
    smoothing = property(methods.smoothing)
    threshold = property(methods.threshold)
    extremal_index = property(methods.extremal_index)

    compute = methods.compute
    persist = methods.persist
    return_level = methods.return_level
    return_period = methods.return_period
    return_level_interval = methods.return_level_interval
    to_frechet = methods.to_frechet
    goodness_of_fit = methods.goodness_of_fit
    significance = methods.significance


class GpdFit(Fit[MarginEstimate]):
    """A generalised Pareto distribution at every site, as `dxtreme.fit_gpd` returns it.

    `params` has ``rate``, ``scale``, ``shape`` and ``threshold``. The rate is the number of
    exceedances or clusters in a year. For minima, the threshold is that of the negated data.
    """

    n = property(methods.n)
    status = property(methods.status)
    n_outside = property(methods.n_outside)
    clic = property(methods.clic)
    smoothing = property(methods.smoothing)
    threshold = property(methods.threshold)
    extremal_index = property(methods.extremal_index)

    compute = methods.compute
    persist = methods.persist
    return_level = methods.return_level
    return_period = methods.return_period
    return_level_interval = methods.return_level_interval
    to_frechet = methods.to_frechet
    goodness_of_fit = methods.goodness_of_fit
    significance = methods.significance


POINT_PROCESS = site_family(PointProcessFit, PointProcessEstimate)
GPD = site_family(GpdFit, GpdEstimate)
