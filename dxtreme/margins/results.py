"""The public classes of marginal fits. All their methods stand in the one base `MarginFit`."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.data.covariates import Covariates
from dxtreme.defaults import CONFIDENCE
from dxtreme.errors import UnsupportedError
from dxtreme.inference.results import Fit, asked_of, result_of
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.estimators import LOW_THRESHOLD, N_LOW
from dxtreme.margins.frechet import unit_frechet
from dxtreme.margins.goodness import site_goodness
from dxtreme.margins.interpolation.moving import moved_to
from dxtreme.margins.levels import levels_of, periods_of
from dxtreme.margins.limits.changes import level_change
from dxtreme.margins.limits.levels import level_interval
from dxtreme.margins.significance import term_significance
from dxtreme.margins.smoothing.choice import borrowed_shares, chosen_smoothing


class MarginFit(Fit[MarginEstimate]):
    """The base class of all marginal fits, with their return levels, limits and tests.

    Where a kind of fit lacks one of these abilities, it raises an `InputError` that says why.
    """

    @property
    def n(self) -> xr.DataArray:
        """The number of maxima, or of exceedances, at each site."""
        return self._estimate["n"]

    @property
    def status(self) -> xr.DataArray:
        """A code for each site that says whether it could be fitted.

        0 means that the fit succeeded. A site has no estimate if it has no data (1), too few values
        (2) or constant values (3), or if the search did not converge (5). 4 means that the
        likelihood has no maximum, so the shape was held in range by a penalty. 6 means that the
        distribution cannot have one of the values, such as a negative one under a logarithm.
        """
        return self._estimate["status"]

    @property
    def n_outside(self) -> xr.DataArray:
        """How many of each site's maxima lie beyond an end of its fitted distribution."""
        return self._estimate["n_outside"]

    @property
    def clic(self) -> xr.DataArray:
        """An analogue of AIC at each site. Lower is better. The fit must still hold its data.

        This composite likelihood information criterion is ``-2 loglik + 2 trace(J inv(H))``, where
        H is the Hessian of the negative log-likelihood and J is the variance of its gradient,
        estimated over the blocks. Smoothed fits, fits by L-moments and the margins of a joint fit
        have none.
        """
        return self._estimate.clic()

    @property
    def threshold(self) -> xr.DataArray:
        """The threshold at each site, in the data's units; with ``per_block``, in each block."""
        return self._of_thresholds("threshold", "threshold_used")

    @property
    def extremal_index(self) -> xr.DataArray:
        """One over the mean size of a cluster of exceedances.

        With ``run_length`` it is the runs estimate. Without, it is the value that would bring
        the fit into line with the observed block maxima.
        """
        return self._of_thresholds("extremal_index", "extremal_index")

    @property
    def zero_probability(self) -> xr.DataArray:
        """The chance that a block's extreme is zero. It is 0 where zeros are not set apart."""
        estimate = self._estimate
        sites = estimate["status"] if estimate["status"].ndim else estimate.site_labels
        return estimate.zero_probability.broadcast_like(sites).rename("zero_probability")

    @property
    def smoothing(self) -> xr.Dataset | None:
        """How each coefficient was smoothed, and what that gained. None without smoothing.

        ``reach`` is the standard deviation of the weights that neighbours get, and 0 for none.
        ``kept`` is the part of its difference from them that a site keeps. Where ``guided``, a
        local regression on the location takes the place of their mean. ``gain`` is the share by
        which the quantile loss of the 50-year level, on years that were held out, is below that of
        separate fits.
        """
        return chosen_smoothing(self._estimate)

    @property
    def borrowed(self) -> xr.DataArray:
        """For a smoothed fit, the share of each estimate that comes from other sites.

        It lies along ``parameter`` and the sites. It is near 1 where the map is even, and 0 where a
        site has kept its own estimate, as on a summit.
        """
        return borrowed_shares(self._estimate)

    def compute(self) -> Self:
        """Run a lazy fit, and bring its results into this process.

        Examples
        --------
        >>> dx.fit_gev(maxima.chunk(x=3)).compute().status.chunks is None
        True
        """
        held = self._estimate.persisted()
        return result_of(held.moved(variables=held.variables.compute()).announced())

    def persist(self) -> Self:
        """Run a lazy fit, and keep its results and its data in the memory of the workers.

        Examples
        --------
        >>> dx.fit_gev(maxima.chunk(x=3)).persist().status.chunks
        ((6,), (3, 3))
        """
        return result_of(self._estimate.persisted_with()[0].announced())

    def return_level(
        self,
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
            The return period, which must be over 1. It is in years, even if the blocks are months
            or seasons.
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
        return levels_of(self._estimate, period, asked_of(self, at, values), annual)

    def return_period(
        self,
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
            One over the yearly chance of passing the level. It is infinite for a level beyond the
            end of the fitted distribution.

        Examples
        --------
        >>> fit = dx.fit_gev(maxima)
        >>> round(float(fit.return_period(fit.return_level(50)).max()), 6)
        50.0
        """
        return periods_of(self._estimate, level, asked_of(self, at, values), annual)

    def return_level_interval(
        self,
        period: Any,
        at: Mapping[str, Any] | None = None,
        *,
        method: str = "auto",
        annual: bool = False,
        confidence: float = CONFIDENCE,
        small_sample: bool = True,
        **values: Any,
    ) -> xr.DataArray:
        """Confidence limits of `return_level`. They are lazy if the fit is, unless it is resampled.

        Parameters
        ----------
        period, at, annual, **values
            As in `return_level`.
        method : {"auto", "profile", "normal", "bootstrap", "bulletin"}
            "profile" follows the likelihood of each site, so the fit must still hold its data. For
            threshold fits and ensembles it is scaled to allow for dependence within a year, and a
            generalised Pareto fit takes its rate as known. An upper limit is infinite where the
            data cannot bound it. "normal" needs only the fit's `covariance`. For a smoothed fit,
            that comes from leaving out years, and allows for the bias of smoothing. "bootstrap"
            repeats the fit on 200 resamples of the years; `dxtreme.bootstrap` gives more control.
            "bulletin" is the method of Bulletin 17C, for a fit by moments that holds its data.
            "auto" is "normal" for smoothed and pooled fits, "bootstrap" for other fits by
            L-moments, "bulletin" for those by moments, and otherwise "profile". The `annual` level
            of several months or seasons has no profile, and gets "normal" in its place.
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
            self._estimate,
            period,
            asked_of(self, at, values),
            confidence,
            method=method,
            annual=annual,
            small_sample=small_sample,
        )

    def change(
        self,
        period: Any,
        *,
        base: Mapping[str, Any],
        to: Mapping[str, Any],
        relative: bool = False,
        confidence: float = CONFIDENCE,
        method: str = "auto",
        annual: bool = False,
    ) -> xr.Dataset:
        """The change of a return level from one climate to others. It is lazy if the fit is.

        Parameters
        ----------
        period, annual
            As in `return_level`.
        base, to : mapping
            The covariates of the climates, such as ``{"gmst": 0}`` and ``{"gmst": [1.5, 2, 3]}``.
            A list adds a dimension, and a DataArray may give each model or site its own value.
            Each takes from the other what it leaves out. For a fit to `dxtreme.warming_windows`,
            they name the windows to compare.
        relative : bool
            Whether to give the change in per cent of the level in `base`. It is NaN where that
            level is not positive.
        confidence : float
            The confidence level of the limits, between 0 and 1.
        method : {"auto", "normal", "profile", "bootstrap"}
            As in `return_level_interval`. Here "auto" is "profile" for a site's own fit to fewer
            than 100 blocks, if it holds its data and all sites have the same climates. Otherwise
            it is "normal".

        Returns
        -------
        xarray.Dataset
            ``change``, which is the level in `to` less that in `base`, and ``change_limits`` along
            ``bound``.

        Examples
        --------
        >>> fit = dx.fit_gev(maxima, location="1 + year")
        >>> fit.change(100, base={"year": 1980}, to={"year": [2000, 2020]}).change_limits.dims
        ('year', 'y', 'x', 'bound')
        """
        return level_change(
            self._estimate,
            period,
            base,
            to,
            relative=relative,
            confidence=confidence,
            method=method,
            annual=annual,
        )

    def to_frechet(
        self, maxima: xr.DataArray | None = None, *, covariates: Covariates | None = None
    ) -> xr.DataArray:
        """Move maxima to the unit Frechet scale, on which all sites have the same distribution.

        A value becomes ``-1 / log F``, where F is the fitted probability of staying below it. A
        value above the upper end of the fitted distribution gets ``F = n / (n + 1)``, or the F of
        the site's largest value under that end if this is higher. The lower end is treated
        likewise. For data in memory, a warning counts such values. For the fit's own maxima,
        `n_outside` does.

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
        return unit_frechet(self._estimate, maxima, covariates)

    def goodness_of_fit(
        self,
        n: int = 200,
        *,
        level: float = 0.05,
        seed: int | None = None,
        rounding: float | str | None = "auto",
    ) -> xr.Dataset:
        """Test at every site whether the block maxima follow the fitted distribution.

        The Kolmogorov-Smirnov statistic is compared with those of `n` records that are simulated
        from the fit and fitted again. The smallest p-value is 1 / (n + 1), so finding a few bad
        sites among very many needs a large `n`. The fit must still hold its data.

        The records of a smoothed or pooled fit are not fitted again, since one site hardly moves
        it.

        Parameters
        ----------
        n : int
            The number of simulated records at each site.
        level : float
            The false discovery rate across the map.
        seed : int, optional
            The same seed gives the same p-values in any chunking.
        rounding : "auto", float or None
            The step to which the maxima were rounded. Simulated records are rounded likewise.
            "auto" finds each site's step, acts only where that matters, and says so. None is off.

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
        return site_goodness(self._estimate, n, level, seed, rounding)

    def significance(self, parameter: str, term: str, *, level: float = 0.05) -> xr.Dataset:
        """Test whether a covariate has an effect, at every site and on the map as a whole.

        The model is fitted again without the term, and what each year then lacks is set against the
        term. A smoothed fit is tested on each site's own record. A trend surface, a fit whose
        covariates differ between sites and a fit that no longer holds its data are tested by their
        standard errors, with Student's law.

        Parameters
        ----------
        parameter, term : str
            The parameter and the term of its formula to test, such as ``"location", "soi"``.
        level : float
            The false discovery rate across the map.

        Returns
        -------
        xarray.Dataset
            ``estimate``, its ratio ``z`` to its standard error, and the two-sided ``pvalue``, with
            ``qvalue`` and ``significant`` as in `dxtreme.false_discovery`. ``field_pvalue`` is the
            chance of so unusual a map if the term has no effect anywhere. It comes from 999 other
            orders of the years, and so is at least 0.001.

        Examples
        --------
        >>> trend = dx.fit_gev(maxima, location="1 + year").significance("location", "year")
        >>> trend.significant.dims
        ('y', 'x')
        """
        return term_significance(self._estimate, parameter, term, level)

    def at_sites(self, sites: Labelled, *, using: str | Sequence[str] | None = None) -> Self:
        """Move the fit to other sites, such as a grid or places without a gauge.

        A trend surface is evaluated there. The coefficients of any other fit are kriged: each place
        gets a weighted mean of the nearest sites, adjusted for the maps in `using`. The errors and
        limits of the result include those of this interpolation. Places that are far from the
        sites, or beyond their range in a map, raise the doubt ``beyond_sites``.

        Parameters
        ----------
        sites : xarray.DataArray or xarray.Dataset
            An object whose coordinates give the positions, and any others that the formulas use.
            The result stays on the workers if it is Dask-backed.
        using : str or list of str, optional
            Coordinates of the fit's sites that help to predict, such as ``["elevation"]``. `sites`
            must have them too, as coordinates or as variables. A place where one is NaN gets none.

        Returns
        -------
        A fit of the same class, whose parameters and return levels refer to the new sites.

        Examples
        --------
        >>> places = xr.Dataset(coords={"x": [0.5, 1.5], "y": [2.5]})
        >>> dx.fit_gev(maxima).at_sites(places).return_level_interval(50).shape
        (2, 1, 2)
        """
        return type(self)(moved_to(self._estimate, sites, using))

    def _of_thresholds(self, name: str, variable: str) -> xr.DataArray:
        """A variable that only some fits to exceedances have."""
        estimate = self._estimate
        if variable not in estimate.variables and not estimate.is_replicate:
            raise UnsupportedError(
                f"This fit has no {name}. fit_gpd and fit_point_process give one at each site.",
                advises=["fit_gpd", "fit_point_process"],
            )
        return estimate[variable].rename(name)


class GevFit(MarginFit):
    """A GEV at every site, as `dxtreme.fit_gev` returns it. It is lazy on Dask-backed data."""


class DistributionFit(MarginFit):
    """A distribution other than the GEV at every site, as `dxtreme.fit_distribution` returns it."""

    @property
    def low_floods(self) -> xr.Dataset:
        """For a fit by moments, the ``count`` of low floods at each site, and their ``threshold``.

        They count only as being under the threshold, which is 0 where there is none.
        """
        estimate = self._estimate
        if N_LOW not in estimate.variables:
            raise UnsupportedError(
                "Only a fit with method='moments' screens for low floods.", advises=["method"]
            )
        threshold = estimate[LOW_THRESHOLD].assign_attrs(estimate.units)
        return xr.Dataset({"count": estimate[N_LOW].astype(int), "threshold": threshold})


class PointProcessFit(MarginFit):
    """A point process at every site, as `dxtreme.fit_point_process` returns it."""


class GpdFit(MarginFit):
    """A generalised Pareto distribution at every site, as `dxtreme.fit_gpd` returns it.

    `params` has ``rate``, ``scale``, ``shape`` and ``threshold``. The rate is the number of
    exceedances or clusters in a year. For minima, the threshold is that of the negated data.
    """


class PooledFit(MarginFit):
    """One regression for all sites (a trend surface), as a fit with ``pooled=True`` returns it.

    `params` holds the coefficients of the regression, and has no site dimensions. `at`,
    `return_level` and the other methods give maps. For a single place, give those two its
    coordinates as keywords, as in ``fit.return_level(50, x=0.5, y=2.5)``.
    """

    @property
    def loglik(self) -> float:
        """The log-likelihood, as if the sites were independent."""
        return float(self._estimate["loglik"])

    @property
    def clic(self) -> float:  # type: ignore[override]
        """The composite likelihood information criterion, an analogue of AIC. Lower is better.

        It is ``-2 loglik + 2 trace(J inv(H))``, where H is the Hessian of the negative
        log-likelihood and J is the variance of its gradient, estimated over the blocks.
        """
        return float(self._estimate.clic())
