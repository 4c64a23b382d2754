"""The result of `fit_conditional`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from dxtreme.conditional import checks, simulation
from dxtreme.conditional.estimate import ConditionalEstimate, on_data_scale, on_laplace_scale
from dxtreme.conditional.model import ConditionalModel
from dxtreme.data.selection import Selector
from dxtreme.inference.optimisation import tabulation
from dxtreme.inference.results import Fit, asked_of


class ConditionalFit(Fit[ConditionalEstimate]):
    """The conditional space-time model, as `dxtreme.fit_conditional` returns it."""

    @property
    def loglik(self) -> float:
        """The composite log-likelihood at the estimate."""
        return float(self._estimate["loglik"])

    @property
    def clic(self) -> float:
        """The composite likelihood information criterion, an analogue of AIC. Lower is better.

        It is ``-2 loglik + 2 trace(J inv(H))``, where H is the Hessian of the negative
        log-likelihood and J is the variance of its gradient, estimated over the seasons.
        """
        return float(self._estimate["clic"])

    @property
    def n_events(self) -> int:
        """The number of exceedances that the likelihood conditions on."""
        return int(self._estimate["n_events"])

    @property
    def max_distance(self) -> float:
        """The distance up to which the sites around an extreme value are modelled."""
        return self._estimate.spec.max_distance

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum, which may lie on a bound."""
        return tabulation.converged(self._estimate)

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound. They have no standard error."""
        return tabulation.on_bound(self._estimate)

    @property
    def model(self) -> ConditionalModel:
        """The model with its constant parameters fixed at their estimates."""
        return tabulation.with_constants(self._estimate.spec.model, self._estimate)

    def model_at(self, at: Mapping[str, Any] | None = None, **values: Any) -> ConditionalModel:
        """The model with every parameter fixed, at one value of each covariate.

        Parameters
        ----------
        at, **values
            One number for each covariate, as a mapping in `at` or as keywords such as
            ``year=2020``.

        Returns
        -------
        ConditionalModel

        Examples
        --------
        >>> sea_fit.model_at() == sea_fit.model
        True
        """
        return self._estimate.model_at(asked_of(self, at, values))

    def chi(
        self,
        distance: Any,
        lag: Any = 0,
        *,
        quantile: Any = None,
        direction: Any = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """The fitted chance of an exceedance, given one at some distance and some days earlier.

        Parameters
        ----------
        distance, lag, quantile : float, list or DataArray
            The distance between the two sites, the days between the two values, and the quantile
            that both exceed. The quantile may not be lower than the fit's, which is the default.
            Lists become dimensions.
        direction : float, list or DataArray, optional
            The direction from one site to the other, in radians anticlockwise from east. Without
            it, `distance` is the model's own distance, after any stretching by ``ratio`` and
            ``angle``.
        at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> sea_fit.chi([1, 2, 3], [0, 1], quantile=0.99).dims
        ('distance', 'lag')
        """
        at = asked_of(self, at, values)
        return checks.fitted_chi(self._estimate, distance, lag, quantile, direction, at)

    def spell_return_period(
        self,
        days: Any,
        *,
        quantile: float,
        sites: Sequence[Selector] | None = None,
        run_length: int = 10,
        n: int = 250_000,
        seed: int | None = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """The mean number of years between spells of so many extreme days in a row.

        Exceedances are grouped into clusters, and the yearly number of clusters is counted in the
        data, so the fit must still hold its data. A site's year consists of the months that it
        observes. The share of clusters with a long enough spell is simulated from the model
        (Simpson and Wadsworth 2021, section 4.6). In a bootstrap only that share varies, as in the
        paper.

        Parameters
        ----------
        days : int or list
            The least number of consecutive days that make a spell.
        quantile : float
            The quantile that each day must exceed. It may not be lower than the fit's.
        sites : list of mappings, optional
            Sites that must all exceed on each of the days. The simulation conditions on the first.
            By default, the spell is at a single site, and the number of clusters is the mean over
            all sites.
        run_length : int
            A cluster ends after this many days that do not exceed.
        n : int
            The number of simulated clusters.
        seed, at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            The return period in years, which is infinite for a spell that never occurs. The
            coordinate ``stderr`` is its error due to the simulation, ``empirical`` is the same
            period as counted in the data, and ``clusters_per_year`` is the counted rate.

        Examples
        --------
        >>> period = sea_fit.spell_return_period([2, 5], quantile=0.96, n=10_000, seed=0)
        >>> bool(period[0] < period[1]), period.empirical.dims
        (True, ('days',))
        """
        return simulation.spell_return_period(
            self._estimate, days, quantile, sites, run_length, n, seed, asked_of(self, at, values)
        )

    def simulate(
        self,
        n: int,
        *,
        origin: Selector,
        quantile: float | None = None,
        seed: int | None = None,
        lags: Iterable[int] | None = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """Simulate events around an extreme value at one site (Simpson and Wadsworth, 3.3).

        Parameters
        ----------
        n : int
            The number of events.
        origin : mapping
            The site, such as ``{"lat": -41, "lon": 150}``.
        quantile : float, optional
            The quantile that the origin exceeds at lag 0. It may not be lower than the fit's, which
            is the default.
        seed : int, optional
            The same seed gives the same events.
        lags : iterable of int, optional
            The days to simulate, counted from the day of the extreme. By default, they reach as far
            to each side as a block of the fit does.
        at, **values
            A number for each covariate of the formulas.

        Returns
        -------
        xarray.DataArray
            The events along ``event``, ``lag`` and the sites. They are on the Laplace scale, and
            `from_laplace` returns them to that of the data. A fit with a `max_distance` gives only
            the sites within that distance of the origin.

        Examples
        --------
        >>> sea_fit.simulate(100, origin={"x": 1, "y": 1}, seed=0).sizes
        Frozen({'event': 100, 'lag': 9, 'y': 3, 'x': 4})
        """
        return simulation.simulate(
            self._estimate, n, origin, quantile, seed, lags, asked_of(self, at, values)
        )

    def expectation(
        self,
        g: Callable[[xr.DataArray], Any],
        *,
        quantile: float,
        n: int = 10_000,
        seed: int | None = None,
        sites: Sequence[Selector] | None = None,
        days: int | None = None,
        batched: bool = False,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """Simulate the mean of a function of an event, given an extreme anywhere in a domain.

        An example is the mean number of sites and days that are extreme together. The method is
        that of Simpson and Wadsworth (2021, section 3.4).

        Parameters
        ----------
        g : callable
            A function from one event to a number or a DataArray. The event is on the Laplace scale,
            along ``day`` and the sites, and is NaN outside the domain.
        quantile : float
            The quantile that at least one site exceeds on at least one day. It may not be lower
            than the fit's.
        n, seed
            As in `simulate`.
        sites : list of mappings, optional
            The sites that make up the domain. By default, all do.
        days : int, optional
            The number of days in an event. By default, it is that of the fit's blocks.
        batched : bool
            Whether to call `g` on many events at once, which is far faster. It must then keep the
            dimension ``event``.
        at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            The mean. Its coordinate ``stderr`` is the error due to the simulation, and
            ``probability`` is the chance of such an extreme in the domain.

        Examples
        --------
        >>> count = lambda field: (field > -np.log(2 * 0.01)).sum(("day", "y", "x"))
        >>> mean = sea_fit.expectation(count, quantile=0.99, seed=0, batched=True)
        >>> bool(mean > 1), bool(mean.stderr < 0.05 * mean)
        (True, True)
        """
        return simulation.expectation(
            self._estimate, g, quantile, n, seed, sites, days, batched, asked_of(self, at, values)
        )

    def to_laplace(self) -> xr.DataArray:
        """The fitted data, moved to the Laplace scale by its ranks.

        On that scale, every site's values are symmetric about 0 and have exponential tails. Minima
        are negated first. The fit must still hold its data.

        Examples
        --------
        >>> round(float(sea_fit.to_laplace().median()), 6)
        0.0
        """
        return on_laplace_scale(self._estimate)

    def from_laplace(self, laplace: xr.DataArray) -> xr.DataArray:
        """Move values from the Laplace scale back to the scale of the data.

        Within the range of a site's record, this inverts the ranks. Above it, the values follow a
        generalised Pareto distribution that is fitted to the site's exceedances by L-moments. Below
        it, they stop at the lowest observed value. The fit must still hold its data.

        Parameters
        ----------
        laplace : xarray.DataArray
            Values at some or all of the fit's sites, such as the result of `simulate`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> bool(abs(sea_fit.from_laplace(sea_fit.to_laplace()) - sea).max() < 1e-9)
        True
        """
        return on_data_scale(self._estimate, laplace)

    def check_chi(
        self,
        quantile: float | None = None,
        *,
        lags: Iterable[int] | None = None,
        bins: Any = 8,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.Dataset:
        """Compare the fitted `chi` with that of the data, by distance and lag.

        This gives Figs. 2 and 3 of Simpson and Wadsworth (2021). The fit must still hold its data.

        Parameters
        ----------
        quantile : float, optional
            The quantile that both values exceed. It may not be lower than the fit's, which is the
            default.
        lags : iterable of int, optional
            The lags in days. By default, they are those within a block of the fit.
        bins : int or list
            The number of bins of the model's own distance, or their edges. The pairs of a site with
            itself have a bin of their own.
        at, **values
            As in `simulate`.

        Returns
        -------
        xarray.Dataset
            Along ``distance`` and ``lag``, ``empirical`` and ``fitted`` are means over the same
            ``n_pairs`` pairs. The estimates of 95% of those pairs lie between ``lower`` and
            ``upper``.

        Examples
        --------
        >>> check = sea_fit.check_chi(bins=3)
        >>> bool(abs(check.empirical - check.fitted).max() < 0.1)
        True
        """
        return checks.check_chi(self._estimate, quantile, lags, bins, asked_of(self, at, values))

    def check_events(
        self,
        origin: Selector,
        *,
        n: int | None = None,
        lags: Iterable[int] | None = None,
        seed: int | None = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.Dataset:
        """Compare the observed events around one site with simulated ones.

        This gives Figs. 4 and 5 of Simpson and Wadsworth (2021). The fit must still hold its data.

        Parameters
        ----------
        origin, lags, seed, at, **values
            As in `simulate`.
        n : int, optional
            The number of simulated events; by default that of the observed ones.

        Returns
        -------
        xarray.Dataset
            ``value`` on the Laplace scale and its ``residual``, along ``source`` (observed and
            simulated), ``event``, ``lag`` and the sites, which have a ``distance`` from the origin.

        Examples
        --------
        >>> sea_fit.check_events({"x": 1, "y": 1}, seed=0).residual.dims
        ('source', 'event', 'lag', 'y', 'x')
        """
        return checks.check_events(
            self._estimate, origin, n, lags, seed, asked_of(self, at, values)
        )
