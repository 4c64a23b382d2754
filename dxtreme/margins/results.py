"""The methods that the public classes of marginal fits share.

Each class lists those that it has, so that none needs a base of its own.
"""

from collections.abc import Mapping
from typing import Any, Self

import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.data.covariates import Covariates
from dxtreme.inference.results import Fit, asked_of, estimate_of, result_of
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import unit_frechet
from dxtreme.margins.goodness import site_goodness, term_significance
from dxtreme.margins.levels import levels_of, periods_of
from dxtreme.margins.limits.levels import level_interval
from dxtreme.margins.site_by_site import site_clic
from dxtreme.margins.smoothing.choice import chosen_smoothing
from dxtreme.margins.surfaces.estimate import PooledEstimate
from dxtreme.margins.surfaces.fit import surface_goodness

AnyMargins = Fit[MarginEstimate]


def n(self: AnyMargins) -> xr.DataArray:
    """The number of maxima, or of exceedances, at each site."""
    return estimate_of(self)["n"]


def status(self: AnyMargins) -> xr.DataArray:
    """A code for each site that says whether it could be fitted.

    0 means that the fit succeeded. A site has no estimate if it has no data (1), too few values (2)
    or constant values (3), or if the search did not converge (5). 4 means that the likelihood has
    no maximum, so the shape was held in range by a penalty.
    """
    return estimate_of(self)["status"]


def n_outside(self: AnyMargins) -> xr.DataArray:
    """How many of each site's maxima lie beyond an end of its fitted distribution."""
    return estimate_of(self)["n_outside"]


def clic(self: AnyMargins) -> xr.DataArray:
    """An analogue of AIC at each site. Lower is better. The fit must still hold its data.

    This composite likelihood information criterion is ``-2 loglik + 2 trace(J inv(H))``, where H is
    the Hessian of the negative log-likelihood and J is the variance of its gradient, estimated over
    the blocks.
    """
    return site_clic(estimate_of(self))


def threshold(self: AnyMargins) -> xr.DataArray:
    """The threshold at each site, in the data's units. ``per_block=True`` gives one per block."""
    return estimate_of(self)["threshold_used"].rename("threshold")


def extremal_index(self: AnyMargins) -> xr.DataArray:
    """One over the mean size of a cluster of exceedances.

    With ``run_length`` it is the runs estimate. Without, it is the value that would bring
    the fit into line with the observed block maxima.
    """
    return estimate_of(self)["extremal_index"]


def zero_probability(self: AnyMargins) -> xr.DataArray:
    """The chance that a block's extreme is zero. It is 0 where zeros are not set apart."""
    p = estimate_of(self).zero_probability
    return p.broadcast_like(estimate_of(self)["status"]).rename("zero_probability")


def smoothing(self: AnyMargins) -> xr.Dataset | None:
    """How each coefficient was smoothed, and what that gained. None for a fit without smoothing.

    ``reach`` is the standard deviation of the weights that neighbours get, and 0 for none.
    ``kept`` is the part of its difference from them that a site keeps. Where ``guided``, a local
    regression on the location takes the place of their mean. ``gain`` is the share by which the
    quantile loss of the 50-year level, on years that were held out, is below that of separate fits.
    """
    return chosen_smoothing(estimate_of(self))


def compute(self: AnyMargins) -> Any:
    """Run a lazy fit, and bring its results into this process.

    Examples
    --------
    >>> dx.fit_gev(maxima.chunk(x=3)).compute().status.chunks is None
    True
    """
    held = estimate_of(self).persisted()
    return result_of(held.moved(variables=held.variables.compute()).announced())


def persist(self: AnyMargins) -> Any:
    """Run a lazy fit, and keep its results and its data in the memory of the workers.

    Examples
    --------
    >>> dx.fit_gev(maxima.chunk(x=3)).persist().status.chunks
    ((6,), (3, 3))
    """
    return result_of(estimate_of(self).persisted_with()[0].announced())


def return_level(
    self: AnyMargins,
    period: Any,
    at: Mapping[str, Any] | None = None,
    *,
    annual: bool = False,
    **values: Any,
) -> xr.DataArray:
    """The level that is exceeded with probability ``1 / period`` in a year.

    Parameters
    ----------
    period : float, list or DataArray
        The return period, which must be over 1. It is in years, even if the blocks are months or
        seasons.
    at, **values
        The values of the covariates, as a mapping in `at` or as keywords such as ``year=2020``.
    annual : bool
        For a fit that differs by month or season, whether to give the level of the whole year's
        maximum instead of a level for each. The blocks count as independent.

    Returns
    -------
    xarray.DataArray
        The level in the units of the data. For minima, it is the level that they fall below.

    Examples
    --------
    >>> dx.fit_gev(maxima).return_level([10, 100]).dims
    ('period', 'y', 'x')
    """
    return levels_of(estimate_of(self), period, asked_of(self, at, values), annual)


def return_period(
    self: AnyMargins,
    level: Any,
    at: Mapping[str, Any] | None = None,
    *,
    annual: bool = False,
    **values: Any,
) -> xr.DataArray:
    """The return period of a level in years, which is the inverse of `return_level`.

    Parameters
    ----------
    level : float, list or DataArray
        The level, in the units of the data.
    at, annual, **values
        As in `return_level`.

    Returns
    -------
    xarray.DataArray
        One over the yearly chance of passing the level. It is infinite for a level beyond the end
        of the fitted distribution.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima)
    >>> round(float(fit.return_period(fit.return_level(50)).max()), 6)
    50.0
    """
    return periods_of(estimate_of(self), level, asked_of(self, at, values), annual)


def return_level_interval(
    self: AnyMargins,
    period: Any,
    at: Mapping[str, Any] | None = None,
    *,
    confidence: float = 0.9,
    small_sample: bool = True,
    **values: Any,
) -> xr.DataArray:
    """Confidence limits of `return_level`. They are lazy if the fit is.

    Separate fits at each site give profile-likelihood limits, so the fit must still hold its data.
    For threshold fits and ensembles, the profile is scaled to allow for dependence within a year,
    and a generalised Pareto fit takes its rate as known. An upper limit is infinite where the data
    cannot bound it.

    Smoothed and pooled fits take their limits from their `covariance`. For a smoothed fit, that
    comes from leaving out years, and allows for the bias of smoothing.

    Parameters
    ----------
    period, at, **values
        As in `return_level`.
    confidence : float
        The confidence level of the limits, between 0 and 1.
    small_sample : bool
        For thresholds and ensembles, widen the limits by Student's law, since a few years make
        most of the sandwich. Without that, 90% limits from 30 years cover about 83%.

    Returns
    -------
    xarray.DataArray
        Like `return_level`, along ``bound``: lower and upper. The attribute ``method`` says
        how they were found.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima)
    >>> limits = fit.return_level_interval(100)
    >>> bool((limits.sel(bound="lower") < fit.return_level(100)).all())
    True
    """
    return level_interval(
        estimate_of(self), period, asked_of(self, at, values), confidence, small_sample
    )


def to_frechet(
    self: AnyMargins, maxima: xr.DataArray | None = None, *, covariates: Covariates | None = None
) -> xr.DataArray:
    """Move maxima to the unit Frechet scale, on which all sites have the same distribution.

    A value becomes ``-1 / log F``, where F is the fitted probability of staying below it. A value
    above the upper end of the fitted distribution gets ``F = n / (n + 1)``, or the F of the site's
    largest value under that end if this is higher. The lower end is treated likewise. For data in
    memory, a warning counts such values. For the fit's own maxima, `n_outside` does.

    Parameters
    ----------
    maxima : xarray.DataArray, optional
        Maxima at some or all of the fit's sites; by default its own.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        Needed only for blocks that the fit has not seen.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> bool((dx.fit_gev(maxima).to_frechet() > 0).all())
    True
    """
    return unit_frechet(estimate_of(self), maxima, covariates)


def goodness_of_fit(
    self: AnyMargins,
    n: int = 200,
    *,
    level: float = 0.05,
    seed: int | None = None,
    rounding: float | str | None = "auto",
) -> xr.Dataset:
    """Test at every site whether the block maxima follow the fitted distribution.

    The Kolmogorov-Smirnov statistic is compared with those of `n` records that are simulated from
    the fit and fitted again. The smallest p-value is 1 / (n + 1), so finding a few bad sites among
    very many needs a large `n`. The fit must still hold its data.

    Parameters
    ----------
    n : int
        The number of simulated records at each site.
    level : float
        The false discovery rate across the map.
    seed : int, optional
        The same seed gives the same p-values in any chunking.
    rounding : "auto", float or None
        The step to which the maxima were rounded. Simulated records are rounded likewise. "auto"
        finds each site's step, acts only where that matters, and says so. None is off.

    Returns
    -------
    xarray.Dataset
        ``statistic`` and ``pvalue``, with ``qvalue`` and ``significant`` as in
        `dxtreme.false_discovery`.

    Examples
    --------
    >>> int(dx.fit_gev(maxima).goodness_of_fit(seed=0).significant.sum())
    0
    """
    return site_goodness(estimate_of(self), n, level, seed, rounding)


def significance(self: AnyMargins, parameter: str, term: str, *, level: float = 0.05) -> xr.Dataset:
    """Test at every site whether a covariate has an effect, by its standard error.

    Parameters
    ----------
    parameter, term : str
        The parameter and the term of its formula to test, such as ``"location", "soi"``.
    level : float
        The false discovery rate across the map.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``z`` and the two-sided ``pvalue``, with ``qvalue`` and ``significant``
        as in `dxtreme.false_discovery`.

    Examples
    --------
    >>> trend = dx.fit_gev(maxima, location="1 + year").significance("location", "year")
    >>> trend.significant.dims
    ('y', 'x')
    """
    return term_significance(estimate_of(self), parameter, term, level)


class GevFit(Fit[MarginEstimate]):
    """A GEV at every site, as `dxtreme.fit_gev` returns it. It is lazy on Dask-backed data."""

    n = property(n)
    status = property(status)
    n_outside = property(n_outside)
    clic = property(clic)
    smoothing = property(smoothing)
    zero_probability = property(zero_probability)

    compute = compute
    persist = persist
    return_level = return_level
    return_period = return_period
    return_level_interval = return_level_interval
    to_frechet = to_frechet
    goodness_of_fit = goodness_of_fit
    significance = significance


class PointProcessFit(Fit[MarginEstimate]):
    """A point process at every site, as `dxtreme.fit_point_process` returns it."""

    n = property(n)
    status = property(status)
    n_outside = property(n_outside)
    clic = property(clic)
    smoothing = property(smoothing)
    threshold = property(threshold)
    extremal_index = property(extremal_index)

    compute = compute
    persist = persist
    return_level = return_level
    return_period = return_period
    return_level_interval = return_level_interval
    to_frechet = to_frechet
    goodness_of_fit = goodness_of_fit
    significance = significance


class GpdFit(Fit[MarginEstimate]):
    """A generalised Pareto distribution at every site, as `dxtreme.fit_gpd` returns it.

    `params` has ``rate``, ``scale``, ``shape`` and ``threshold``. The rate is the number of
    exceedances or clusters in a year. For minima, the threshold is that of the negated data.
    """

    n = property(n)
    status = property(status)
    n_outside = property(n_outside)
    clic = property(clic)
    smoothing = property(smoothing)
    threshold = property(threshold)
    extremal_index = property(extremal_index)

    compute = compute
    persist = persist
    return_level = return_level
    return_period = return_period
    return_level_interval = return_level_interval
    to_frechet = to_frechet
    goodness_of_fit = goodness_of_fit
    significance = significance


class PooledFit(Fit[PooledEstimate]):
    """One regression for all sites (a trend surface), as a fit with ``pooled=True`` returns it.

    `params` holds the coefficients of the regression, and has no site dimensions. `at`,
    `return_level` and the other methods give maps. For a single place, give those two its
    coordinates as keywords, as in ``fit.return_level(50, x=0.5, y=2.5)``.
    """

    n = property(n)
    status = property(status)
    n_outside = property(n_outside)

    return_level = return_level
    return_period = return_period
    return_level_interval = return_level_interval
    to_frechet = to_frechet

    @property
    def loglik(self) -> float:
        """The log-likelihood, as if the sites were independent."""
        return float(self._estimate["loglik"])

    @property
    def clic(self) -> float:
        """The composite likelihood information criterion, an analogue of AIC. Lower is better.

        It is ``-2 loglik + 2 trace(J inv(H))``, where H is the Hessian of the negative
        log-likelihood and J is the variance of its gradient, estimated over the blocks.
        """
        return float(self._estimate["clic"])

    def at_sites(self, sites: Labelled) -> Self:
        """Move the fit to other sites, such as a grid or places without a station.

        Parameters
        ----------
        sites : xarray.DataArray or xarray.Dataset
            An object whose coordinates include those that the formulas use. Its values are ignored.

        Returns
        -------
        PooledFit
            The same regression, whose `at` and return levels refer to the new sites.

        Examples
        --------
        >>> fit = dx.fit_gev(maxima, location="1 + x + y", pooled=True)
        >>> fit.at_sites(xr.Dataset(coords={"x": [0.5, 1.5], "y": [2.5]})).return_level(50).shape
        (2, 1)
        """
        return type(self)(self._estimate.at_sites(sites))

    def goodness_of_fit(
        self,
        n: int = 200,
        *,
        level: float = 0.05,
        seed: int | None = None,
        rounding: float | str | None = "auto",
    ) -> xr.Dataset:
        """Test at every site whether the block maxima follow the fitted distribution.

        The test is that of `GevFit.goodness_of_fit`, except that the simulated records are not
        fitted again, because one site hardly moves the regression.

        Parameters
        ----------
        n, level, seed, rounding
            As in `GevFit.goodness_of_fit`.

        Returns
        -------
        xarray.Dataset
            ``statistic`` and ``pvalue``, with ``qvalue`` and ``significant`` as in
            `dxtreme.false_discovery`.

        Examples
        --------
        >>> int(dx.fit_gev(maxima, pooled=True).goodness_of_fit(seed=0).significant.sum())
        0
        """
        return surface_goodness(self._estimate, n, level, seed, rounding)
