"""The result of `fit_heatwaves`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
import xarray as xr

from dxtreme.errors import InputError, check_share
from dxtreme.heatwaves import posterior, predictive, probabilities, simulation
from dxtreme.heatwaves.estimate import HeatwaveEstimate
from dxtreme.heatwaves.model import HeatwaveModel
from dxtreme.inference.optimisation.searched import with_constants
from dxtreme.inference.results import Fit, merged
from dxtreme.inference.summaries import natural_covariance, normal_limits, summary_table

At = Mapping[str, Any] | None


class HeatwaveFit(Fit[HeatwaveEstimate]):
    """The heat-wave model at every site, as `dxtreme.fit_heatwaves` returns it.

    A pairwise fit of Dask-backed data is lazy until it is computed. With MCMC, `params` and the
    closed forms are posterior medians, `stderr` holds standard deviations, and simulations share
    out the draws.
    """

    @property
    def n(self) -> xr.DataArray:
        """The number of exceedances at each site."""
        return self._estimate["n"]

    @property
    def status(self) -> xr.DataArray:
        """0 ok, 1 no_data, 2 too_few, 3 constant, 4 penalised, 5 not_converged."""
        return self._estimate["status"]

    @property
    def threshold(self) -> xr.DataArray:
        """The threshold at each site, on the scale of the data."""
        return self._estimate["threshold"]

    @property
    def clic(self) -> xr.DataArray:
        """Of a pairwise fit: ``-2 loglik + 2 trace(J inv(H))`` at each site, J over seasons."""
        if self._estimate.settings["method"] == "mcmc":
            raise InputError("A fit by MCMC has .deviance in the place of .clic.")
        return self._estimate["clic"]

    @property
    def covariance(self) -> xr.DataArray:
        """The covariance of the estimated `params`, along ``coefficient`` and ``coefficient2``.

        It is the sandwich of a pairwise fit, and with MCMC the covariance of the draws. Its
        diagonal holds the squares of `stderr`.
        """
        pairwise = self._estimate.sample is None
        return (natural_covariance if pairwise else posterior.covariance)(self._estimate)

    @property
    def model(self) -> HeatwaveModel:
        """Of one site: the model with its constant parameters fixed at their estimates."""
        if self.status.size > 1:
            raise InputError("There is one model at each site. Use .params or .at() for maps.")
        return with_constants(self._estimate.given, self._estimate.in_memory)

    def compute(self) -> Self:
        """Run a lazy fit, and bring its results into this process.

        Examples
        --------
        >>> dx.fit_heatwaves(heat.chunk(), dx.HeatwaveModel(), method="pairwise").compute().n.item()
        184
        """
        return type(self)(self._estimate.in_memory.announced())

    def persist(self) -> Self:
        """Run a lazy fit, and keep its results where they are.

        Examples
        --------
        >>> dx.fit_heatwaves(heat.chunk(), dx.HeatwaveModel(), method="pairwise").persist().n.chunks
        ()
        """
        return type(self)(self._estimate.persisted().announced())

    def at(self, at: Mapping[str, Any] | None = None, **values: Any) -> xr.Dataset:
        """The parameters on their natural scale at given covariates: with MCMC, their medians.

        Examples
        --------
        >>> heat_fit.at(year=[1981, 2020])["below"].dims
        ('year',)
        """
        return posterior.over_draws(self._estimate, lambda each: each.at(merged(at, values)))

    def summary(self, confidence: float = 0.9) -> pd.DataFrame:
        """A table with a row for each estimated coefficient. A lazy fit is computed.

        Parameters
        ----------
        confidence : float
            Of the limits. Those of a pairwise fit follow from the standard errors, and with MCMC
            they are the posterior's `intervals`.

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
        limits = normal_limits if self._estimate.sample is None else posterior.limits
        return summary_table(self._estimate.in_memory, confidence, limits)

    def probability(
        self, days: Any, *, level: Any = None, quantile: Any = None, at: At = None, **values: Any
    ) -> xr.DataArray:
        """The chance that so many given consecutive days all exceed a level, by (2.12).

        It counts windows, of which one heat wave can fill several. See `return_period` for years.

        Parameters
        ----------
        days : int or list
            Up to 14.
        level : float, list or DataArray, optional
            On the scale of the data, and not below the threshold. Sites where it is are NaN.
        quantile : float or list, optional
            In its place, this quantile of each site's days over the whole record. It is exact at
            multiples of 0.001, and interpolated between them.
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
        return probabilities.probability(self._estimate, days, level, quantile, merged(at, values))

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
        """`probability` in the second of two years over that in the first, whose log10 is (3.2).

        Parameters
        ----------
        years : pair of numbers
        days, level, quantile, at, **values
            As in `probability`, without ``year``.

        Returns
        -------
        xarray.DataArray
            Infinite where the level lies beyond the first year's support, and 1 if beyond both.

        Examples
        --------
        >>> bool(heat_fit.probability_ratio(4, years=(1981, 2020), quantile=0.95) > 0)
        True
        """
        at = merged(at, values)
        return probabilities.probability_ratio(self._estimate, days, years, level, quantile, at)

    def extremal_coefficient(self, lag: Any, at: At = None, **values: Any) -> xr.DataArray:
        """The extremal coefficient of two days, by (2.9).

        Parameters
        ----------
        lag : float or list
            In days.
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
        return probabilities.extremal_coefficient(self._estimate, lag, merged(at, values))

    def quantile(self, quantile: Any, at: At = None, **values: Any) -> xr.DataArray:
        """The level that one day stays below with this chance (Fig. 6).

        Parameters
        ----------
        quantile : float or list
        at, **values
            Values of the covariates.

        Returns
        -------
        xarray.DataArray
            NaN where it lies under the threshold, of which the model says nothing.

        Examples
        --------
        >>> heat_fit.quantile([0.97, 0.99], year=[1981, 2020]).dims
        ('quantile', 'year')
        """
        return probabilities.level_at(self._estimate, quantile, merged(at, values))

    def simulate(
        self, n: int, *, seed: int | None = None, at: At = None, **values: Any
    ) -> xr.DataArray:
        """Whole seasons, for any other definition of a heat wave. Sites are independent.

        Parameters
        ----------
        n : int
            The number of seasons.
        seed : int, optional
            The same seed gives the same seasons.
        at, **values
            Values of the covariates, but for those that run through the season.

        Returns
        -------
        xarray.DataArray
            Along the sites, ``season`` and ``day``, on the scale of the data. A day that does not
            exceed stands at the threshold, so a mean over days is an upper bound. Months that
            a site never observes are NaN.

        Examples
        --------
        >>> heat_fit.simulate(100, seed=0, year=2020).sizes
        Frozen({'season': 100, 'day': 92})
        """
        return simulation.simulate(self._estimate, n, seed, merged(at, values))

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
        """The expected number of unbroken runs above a level that last at least so many days.

        The season of a site consists of the months that it observes.

        Parameters
        ----------
        days, level, quantile
            As in `probability`, without a limit on `days`.
        n, seed, at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            Its coordinate ``stderr`` is the Monte Carlo error.

        Examples
        --------
        >>> round(float(heat_fit.heatwaves_per_season(1, quantile=0.95, seed=0, year=2000)))
        3
        """
        at = merged(at, values)
        return simulation.heatwaves_per_season(self._estimate, days, level, quantile, n, seed, at)

    def return_period(self, days: Any, **arguments: Any) -> xr.DataArray:
        """The mean years between heat waves: one over `heatwaves_per_season`, with its arguments.

        Examples
        --------
        >>> heat_fit.return_period([3, 5], quantile=0.95, seed=0, year=2020).units
        'year'
        """
        return simulation.as_return_period(self.heatwaves_per_season(days, **arguments))

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, laid out like `params` along ``chain`` and ``draw``, as ArviZ takes it."""
        return self._estimate.posterior

    @property
    def draws(self) -> Self:
        """This fit at every draw, so that each of its methods gives a posterior sample."""
        return type(self)(self._estimate.draws)

    @property
    def r_hat(self) -> xr.Dataset:
        """Rank-normalised split R-hat, laid out like `params`. It is 1 for chains that agree."""
        return posterior.chain_diagnostic(self._estimate, "r_hat")

    @property
    def ess(self) -> xr.Dataset:
        """The bulk effective sample size, laid out like `params`."""
        return posterior.chain_diagnostic(self._estimate, "ess")

    @property
    def deviance(self) -> xr.DataArray:
        """The posterior mean of -2 log-likelihood given the random effects; lower is better."""
        return posterior.deviance(self._estimate)

    def intervals(
        self, confidence: float = 0.9, *, statistic: Callable[[Any], Any] | None = None
    ) -> Any:
        """Central posterior intervals for the parameters, or for a statistic of the fit.

        Parameters
        ----------
        confidence : float
            Between 0 and 1.
        statistic : callable, optional
            Maps a fit to a DataArray or Dataset. It is called once, on `draws`.

        Returns
        -------
        xarray.Dataset or xarray.DataArray
            Along ``bound``: lower and upper.

        Examples
        --------
        >>> heat_fit.intervals(statistic=lambda f: f.probability(3, level=31, year=2020)).shape
        (2,)
        """
        return posterior.intervals(self._estimate, confidence, statistic)

    def check_posterior(self, n: int = 1000, *, seed: int | None = None) -> xr.DataArray:
        """The Bayesian p-values of the paper's section 5. Needs the data.

        Each is the share of records, simulated from the posterior with the data's gaps, whose
        statistic is above the observed one. Values near 0 or 1 speak against the model.

        Parameters
        ----------
        n : int
            The number of simulated records.
        seed : int, optional
            The same seed gives the same p-values.

        Returns
        -------
        xarray.DataArray
            Along the sites, ``period`` (all, each half of the years, each month) and ``statistic``.

        Examples
        --------
        >>> heat_fit.check_posterior(200, seed=0).period.values.tolist()
        ['all', '1981-2000', '2001-2020', 'Jun', 'Jul', 'Aug']
        """
        return predictive.predictive_pvalues(self._estimate, n, seed)
