"""The result of `fit_heatwaves`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeVar, overload

import pandas as pd
import xarray as xr

from dxtreme.defaults import CONFIDENCE
from dxtreme.errors import InputError, UnsupportedError, check_share
from dxtreme.heatwaves import probabilities, simulation
from dxtreme.heatwaves.estimate import (
    HeatwaveEstimate,
    chain_diagnostic,
    mean_deviance,
    over_draws,
    posterior_covariance,
    posterior_intervals,
    posterior_limits,
)
from dxtreme.heatwaves.model import HeatwaveModel
from dxtreme.inference.optimisation.tabulation import with_constants
from dxtreme.inference.results import (
    Fit,
    asked_of,
    natural_covariance,
    normal_limits,
    summary_table,
)

At = Mapping[str, Any] | None
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


class HeatwaveFit(Fit[HeatwaveEstimate]):
    """The heat-wave model at every site, as `dxtreme.fit_heatwaves` returns it.

    A pairwise fit of Dask-backed data is lazy until it is computed. In a fit by MCMC, `params` and
    the results of formulas such as `probability` are posterior medians, and `stderr` holds
    posterior standard deviations. Simulated seasons are spread over the posterior draws.
    """

    @property
    def n(self) -> xr.DataArray:
        """The number of exceedances at each site."""
        return self._estimate["n"]

    @property
    def status(self) -> xr.DataArray:
        """A code for each site that says whether it could be fitted.

        0 means that the fit succeeded. A site has no estimate if it has no data (1), too few
        exceedances (2) or constant values (3), or if the search did not converge (5). 4 means that
        the likelihood has no maximum inside the allowed range, so a penalty pulled ``shape``,
        ``alpha`` and ``gamma`` toward usual values.
        """
        return self._estimate["status"]

    @property
    def threshold(self) -> xr.DataArray:
        """The threshold at each site, on the scale of the data."""
        return self._estimate["threshold"]

    @property
    def loglik(self) -> xr.DataArray:
        """The pairwise log-likelihood at each site. With MCMC, it is -1/2 times `deviance`."""
        return self._estimate["loglik"]

    @property
    def clic(self) -> xr.DataArray:
        """An analogue of AIC at each site, for a pairwise fit. Lower is better.

        This composite likelihood information criterion is ``-2 loglik + 2 trace(J inv(H))``, where
        H is the Hessian of the negative log-likelihood and J is the variance of its gradient,
        estimated over the seasons.
        """
        if self._estimate.method == "mcmc":
            raise UnsupportedError("A fit by MCMC has .deviance in the place of .clic.")
        return self._estimate["clic"]

    @property
    def covariance(self) -> xr.DataArray:
        """The covariance of the estimated `params`, along ``coefficient`` and ``coefficient2``.

        For a pairwise fit it is the sandwich estimate, which allows for the overlap of the pairs.
        With MCMC it is the covariance of the draws. Its diagonal holds the squares of `stderr`.
        """
        if self._estimate.sample is None:
            return natural_covariance(self._estimate)
        return posterior_covariance(self._estimate)

    @property
    def model(self) -> HeatwaveModel:
        """The model with its constant parameters fixed at their estimates, for a single site."""
        if self.status.size > 1:
            raise InputError("There is one model at each site. Use .params or .at() for maps.")
        return with_constants(self._estimate.spec.model, self._estimate.in_memory)

    def compute(self) -> Self:
        """Run a lazy fit, and bring its results into this process.

        Examples
        --------
        >>> dx.fit_heatwaves(heat.chunk(), dx.HeatwaveModel(), method="pairwise").compute().n.item()
        184
        """
        return type(self)(self._estimate.in_memory.announced())

    def persist(self) -> Self:
        """Run a lazy fit, and keep its results in the memory of the workers.

        Examples
        --------
        >>> dx.fit_heatwaves(heat.chunk(), dx.HeatwaveModel(), method="pairwise").persist().n.chunks
        ()
        """
        return type(self)(self._estimate.persisted().announced())

    def at(self, at: Mapping[str, Any] | None = None, **values: Any) -> xr.Dataset:
        """The parameters at given values of the covariates.

        Parameters
        ----------
        at, **values
            The values of the covariates, as a mapping in `at` or as keywords such as ``year=2020``.

        Returns
        -------
        xarray.Dataset
            One variable for each parameter. With MCMC, they are posterior medians.

        Examples
        --------
        >>> heat_fit.at(year=[1981, 2020])["below"].dims
        ('year',)
        """
        covariates = asked_of(self, at, values)
        return over_draws(self._estimate, lambda each: each.at(covariates))

    def summary(self, confidence: float = CONFIDENCE) -> pd.DataFrame:
        """A table with a row for each estimated coefficient. A lazy fit is computed.

        Parameters
        ----------
        confidence : float
            The confidence level of the limits. Those of a pairwise fit follow from the standard
            errors, and with MCMC they are the posterior `intervals`.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``stderr``, ``lower`` and ``upper``. A map gives the quantiles of the
            estimates over its sites instead, and their median standard error.

        Examples
        --------
        >>> list(heat_fit.summary())
        ['estimate', 'stderr', 'lower', 'upper']
        """
        check_share("confidence", confidence)
        limits = normal_limits if self._estimate.sample is None else posterior_limits
        return summary_table(self._estimate.in_memory, confidence, limits)

    def probability(
        self, days: Any, *, level: Any = None, quantile: Any = None, at: At = None, **values: Any
    ) -> xr.DataArray:
        """The chance that so many given consecutive days all exceed a level.

        One long heat wave fills several such windows of days, so one over this chance is not the
        time between heat waves. `return_period` gives that. The formula is equation 2.12 of Reich,
        Shaby and Cooley (2014).

        Parameters
        ----------
        days : int or list
            The number of days, up to 14.
        level : float, list or DataArray, optional
            The level, in the units of the data. The result is NaN at sites whose threshold is
            higher.
        quantile : float or list, optional
            Instead of `level`, use this quantile of each site's days over the whole record. It is
            exact at multiples of 0.001, and interpolated between them.
        at, **values
            Values of the covariates, such as ``year=2010, day=46``. All the days share them.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> heat_fit.probability([2, 4], quantile=0.97, year=2020).dims
        ('days',)
        """
        return probabilities.probability(
            self._estimate, days, level, quantile, asked_of(self, at, values)
        )

    def probability_ratio(
        self,
        days: Any,
        *,
        years: Sequence[float],
        level: Any = None,
        quantile: Any = None,
        at: At = None,
        **values: Any,
    ) -> xr.DataArray:
        """How many times likelier a run of hot days is in one year than in another.

        It is `probability` in the second year divided by that in the first. Equation 3.2 of Reich,
        Shaby and Cooley (2014) is its logarithm to base 10.

        Parameters
        ----------
        years : pair of numbers
            The two years, such as ``(1981, 2020)``.
        days, level, quantile, at, **values
            As in `probability`, without ``year``.

        Returns
        -------
        xarray.DataArray
            The ratio. It is infinite where the level cannot be reached in the first year, and 1
            where it can be reached in neither.

        Examples
        --------
        >>> bool(heat_fit.probability_ratio(4, years=(1981, 2020), quantile=0.95) > 0)
        True
        """
        at = asked_of(self, at, values | {"year": years})
        return probabilities.probability_ratio(self._estimate, days, years, level, quantile, at)

    def extremal_coefficient(self, lag: Any, at: At = None, **values: Any) -> xr.DataArray:
        """The fitted extremal coefficient of two days: 1 for complete dependence, 2 for none.

        Parameters
        ----------
        lag : float or list
            The number of days between the two.
        at, **values
            Values of the covariates. Those that change within a season may be left out.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> heat_fit.extremal_coefficient([1, 2, 3], year=2020).dims
        ('lag',)
        """
        return probabilities.extremal_coefficient(self._estimate, lag, asked_of(self, at, values))

    def quantile(self, quantile: Any, at: At = None, **values: Any) -> xr.DataArray:
        """The fitted level that one day stays below with a given probability.

        Parameters
        ----------
        quantile : float or list
            The probability, such as 0.99.
        at, **values
            The values of the covariates, as a mapping in `at` or as keywords such as ``year=2020``.

        Returns
        -------
        xarray.DataArray
            The level, in the units of the data. It is NaN where it lies under the threshold, since
            the model says nothing about such days.

        Examples
        --------
        >>> heat_fit.quantile([0.97, 0.99], year=[1981, 2020]).dims
        ('quantile', 'year')
        """
        return probabilities.level_at(self._estimate, quantile, asked_of(self, at, values))

    def simulate(
        self, n: int, *, seed: int | None = None, at: At = None, **values: Any
    ) -> xr.DataArray:
        """Simulate whole seasons, to which you can apply your own definition of a heat wave.

        Each site is simulated independently of the others.

        Parameters
        ----------
        n : int
            The number of seasons.
        seed : int, optional
            The same seed gives the same seasons.
        at, **values
            The values of the covariates, except for those that change within the season, such as
            ``day``.

        Returns
        -------
        xarray.DataArray
            The values in the units of the data, along the sites, ``season`` and ``day``. A day that
            does not exceed the threshold is set to the threshold, so a mean over days is an upper
            bound. Months that a site never observes are NaN.

        Examples
        --------
        >>> heat_fit.simulate(100, seed=0, year=2020).sizes
        Frozen({'season': 100, 'day': 92})
        """
        return simulation.simulate(self._estimate, n, seed, asked_of(self, at, values))

    def heatwaves_per_season(
        self,
        days: Any,
        *,
        level: Any = None,
        quantile: Any = None,
        n: int = 10_000,
        seed: int | None = None,
        at: At = None,
        **values: Any,
    ) -> xr.DataArray:
        """The mean number of heat waves in a season, by simulation.

        A heat wave is an unbroken run above a level that lasts at least `days` days. The season of
        a site consists of the months that it observes.

        Parameters
        ----------
        days, level, quantile
            As in `probability`, without a limit on `days`.
        n, seed, at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            The mean number. Its coordinate ``stderr`` is the error due to the simulation.

        Examples
        --------
        >>> round(float(heat_fit.heatwaves_per_season(1, quantile=0.95, seed=0, year=2000)))
        3
        """
        at = asked_of(self, at, values)
        return simulation.heatwaves_per_season(self._estimate, days, level, quantile, n, seed, at)

    def return_period(self, days: Any, **arguments: Any) -> xr.DataArray:
        """The mean number of years between heat waves, which is 1 / `heatwaves_per_season`.

        Parameters
        ----------
        days : int or list
            The least number of consecutive days that make a heat wave.
        **arguments
            The other arguments of `heatwaves_per_season`, such as `level` or `quantile`.

        Returns
        -------
        xarray.DataArray
            The return period in years.

        Examples
        --------
        >>> heat_fit.return_period([3, 5], quantile=0.95, seed=0, year=2020).units
        'year'
        """
        return simulation.as_return_period(self.heatwaves_per_season(days, **arguments))

    @property
    def posterior(self) -> xr.Dataset:
        """The MCMC draws of `params` along ``chain`` and ``draw``, in the form that ArviZ takes."""
        return self._estimate.posterior

    @property
    def draws(self) -> Self:
        """This fit with every MCMC draw as its parameters, so that methods give a sample."""
        return type(self)(self._estimate.draws)

    @property
    def r_hat(self) -> xr.Dataset:
        """How well the chains agree on each of `params`. Over 1.01, they should run longer.

        This is the rank-normalised split R-hat, which is 1 for chains that agree.
        """
        return chain_diagnostic(self._estimate, "r_hat")

    @property
    def ess(self) -> xr.Dataset:
        """How many independent draws the chains are worth, for each of `params`.

        This is the bulk effective sample size.
        """
        return chain_diagnostic(self._estimate, "ess")

    @property
    def deviance(self) -> xr.DataArray:
        """The posterior mean of -2 log-likelihood given the random effects; lower is better."""
        return mean_deviance(self._estimate)

    @overload
    def intervals(self, confidence: float = ..., *, statistic: None = ...) -> xr.Dataset: ...

    @overload
    def intervals(
        self, confidence: float = ..., *, statistic: Callable[[Self], _Labelled]
    ) -> _Labelled: ...

    def intervals(
        self, confidence: float = CONFIDENCE, *, statistic: Callable[[Any], Any] | None = None
    ) -> xr.Dataset | xr.DataArray:
        """Central posterior intervals for the parameters, or for a statistic of the fit.

        Parameters
        ----------
        confidence : float
            The posterior probability between the limits.
        statistic : callable, optional
            A function from a fit to a DataArray or Dataset. It is called once, on `draws`.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            The lower and upper limits, along ``bound``.

        Examples
        --------
        >>> heat_fit.intervals(statistic=lambda f: f.probability(3, level=31, year=2020)).shape
        (2,)
        """
        return posterior_intervals(self._estimate, confidence, statistic)

    def check_posterior(self, n: int = 1000, *, seed: int | None = None) -> xr.DataArray:
        """Check a fit by MCMC against records that are simulated from its posterior.

        Each p-value is the share of the simulated records whose statistic is above the observed
        one, so values near 0 or 1 speak against the model (Reich, Shaby and Cooley 2014, section
        5). The records have the same gaps as the data, which the fit must still hold.

        Parameters
        ----------
        n : int
            The number of simulated records.
        seed : int, optional
            The same seed gives the same p-values.

        Returns
        -------
        xarray.DataArray
            The p-values along the sites, ``period`` and ``statistic``. The periods are the whole
            record, each half of its years, and each month.

        Examples
        --------
        >>> heat_fit.check_posterior(200, seed=0).period.values.tolist()
        ['all', '1981-2000', '2001-2020', 'Jun', 'Jul', 'Aug']
        """
        return simulation.predictive_pvalues(self._estimate, n, seed)
