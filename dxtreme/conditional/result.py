"""The result of `fit_conditional`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import xarray as xr

from dxtreme.conditional import diagnostics, scales
from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.simulation import fields, spells
from dxtreme.data.space.site_lookup import Selector
from dxtreme.inference.optimisation import searched
from dxtreme.inference.results import Fit, merged


class ConditionalFit(Fit[ConditionalEstimate]):
    """The conditional space-time model, as `dxtreme.fit_conditional` returns it."""

    @property
    def loglik(self) -> float:
        """The composite log-likelihood at the estimate."""
        return float(self._estimate["loglik"])

    @property
    def clic(self) -> float:
        """``-2 loglik + 2 trace(J inv(H))``, with J over seasons; lower is better."""
        return float(self._estimate["clic"])

    @property
    def n_events(self) -> int:
        """The number of exceedances that the likelihood conditions on."""
        return int(self._estimate["n_events"])

    @property
    def max_distance(self) -> float:
        """The radius of a neighbourhood, as given or chosen."""
        return self._estimate.max_distance

    @property
    def converged(self) -> Any:
        """Whether the search ended at a maximum, which may lie on a bound."""
        return searched.converged(self._estimate)

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound. They have no standard error."""
        return searched.on_bound(self._estimate)

    @property
    def model(self) -> Any:
        """The model with its constant parameters fixed at their estimates."""
        return searched.with_constants(self._estimate.given, self._estimate)

    def model_at(self, at: Mapping[str, Any] | None = None, **values: Any) -> Any:
        """The model with every parameter fixed, at one value of each covariate.

        Examples
        --------
        >>> sea_fit.model_at() == sea_fit.model
        True
        """
        return self._estimate.model_at(merged(at, values))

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
        """The fitted chance of an exceedance, given one a distance and some days away.

        Parameters
        ----------
        distance, lag, quantile : float, list or DataArray
            Lists become dimensions. The quantile is the fitted one, or higher.
        direction : float, list or DataArray, optional
            Radians anticlockwise from east. By default `distance` is the model's own, ``|A h|``.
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
        at = merged(at, values)
        return diagnostics.fitted_chi(self._estimate, distance, lag, quantile, direction, at)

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
        """Years between clusters that hold so many consecutive exceedances (4.6). Needs the data.

        The rate of clusters is counted in the data, where a year of a site consists of the months
        that it observes. The share of them with a long enough run comes from the model, by
        rejection sampling. As a statistic of the bootstrap only the share varies, as in the paper.

        Parameters
        ----------
        days : int or list
            The least number of consecutive days.
        quantile : float
            The level at each site: the fitted one, or higher.
        sites : list of mappings, optional
            All these must exceed on each of the days, and the first is conditioned on. By default
            the spell is at any one given site, and the rate is the mean over all sites.
        run_length : int
            A cluster ends after this many days that do not exceed.
        n : int
            The number of accepted simulations.
        seed, at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            Its coordinates are ``stderr``, the Monte Carlo error, ``empirical``, the same period
            counted in the data, and ``clusters_per_year``. A spell that never occurs is infinite.

        Examples
        --------
        >>> period = sea_fit.spell_return_period([2, 5], quantile=0.96, n=10_000, seed=0)
        >>> bool(period[0] < period[1]), period.empirical.dims
        (True, ('days',))
        """
        return spells.spell_return_period(
            self._estimate, days, quantile, sites, run_length, n, seed, merged(at, values)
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
        """Simulate events, given an extreme at one site (Simpson and Wadsworth, 3.3).

        Parameters
        ----------
        n : int
            The number of events.
        origin : mapping
            The site, such as ``{"lat": -41, "lon": 150}``.
        quantile : float, optional
            The level that the origin exceeds at lag 0: the fitted one, or higher.
        seed : int, optional
            The same seed gives the same events.
        lags : iterable of int, optional
            Days before and after; by default as many as a block holds, on each side.
        at, **values
            A number for each covariate of the formulas.

        Returns
        -------
        xarray.DataArray
            Along ``event``, ``lag`` and the sites, on the Laplace scale; see `from_laplace`.
            With `max_distance` it is cut to the origin's neighbourhood.

        Examples
        --------
        >>> sea_fit.simulate(100, origin={"x": 1, "y": 1}, seed=0).sizes
        Frozen({'event': 100, 'lag': 9, 'y': 3, 'x': 4})
        """
        return fields.simulate(self._estimate, n, origin, quantile, seed, lags, merged(at, values))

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
        """The mean of a function of the field, given an extreme anywhere in it (3.4).

        Parameters
        ----------
        g : callable
            Maps one field on the Laplace scale, along ``day`` and the sites, to a number or a
            DataArray. Sites outside the domain are NaN.
        quantile : float
            Some site exceeds this on some day. It is the fitted one, or higher.
        n, seed
            As in `simulate`.
        sites : list of mappings, optional
            The domain; by default all the sites.
        days : int, optional
            Its length; by default that of the fit's blocks.
        batched : bool
            Call `g` on many fields along ``event``, which it must keep. That is far faster.
        at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            Its coordinates are ``stderr``, the Monte Carlo error, and ``probability``, the chance
            of such an extreme in the domain.

        Examples
        --------
        >>> count = lambda field: (field > -np.log(2 * 0.01)).sum(("day", "y", "x"))
        >>> mean = sea_fit.expectation(count, quantile=0.99, seed=0, batched=True)
        >>> bool(mean > 1), bool(mean.stderr < 0.05 * mean)
        (True, True)
        """
        return fields.expectation(
            self._estimate, g, quantile, n, seed, sites, days, batched, merged(at, values)
        )

    def to_laplace(self) -> xr.DataArray:
        """The fitted days on the Laplace scale, by ranks. Minima are negated. Needs the data.

        Examples
        --------
        >>> round(float(sea_fit.to_laplace().median()), 6)
        0.0
        """
        return scales.on_laplace_scale(self._estimate)

    def from_laplace(self, laplace: xr.DataArray) -> xr.DataArray:
        """Values on the scale of the data. Needs the data.

        Within the record this inverts the ranks. Above it, it follows a generalised Pareto tail
        that is fitted by L-moments to the site's exceedances. Below it, it stops at the lowest.

        Parameters
        ----------
        laplace : xarray.DataArray
            At some or all of the fit's sites, such as the result of `simulate`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> bool(abs(sea_fit.from_laplace(sea_fit.to_laplace()) - sea).max() < 1e-9)
        True
        """
        return scales.on_data_scale(self._estimate, laplace)

    def check_chi(
        self,
        quantile: float | None = None,
        *,
        lags: Iterable[int] | None = None,
        bins: Any = 8,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.Dataset:
        """Empirical against fitted chi, by distance and lag (Figs. 2 and 3). Needs the data.

        Parameters
        ----------
        quantile : float, optional
            The fitted one, or higher.
        lags : iterable of int, optional
            By default those within a block.
        bins : int or list
            Bins of the model's own distance, or their edges. A site with itself has its own.
        at, **values
            As in `simulate`.

        Returns
        -------
        xarray.Dataset
            Along ``distance`` and ``lag``: ``empirical`` and ``fitted``, both means over the same
            pairs, ``lower`` and ``upper``, between which 95% of the pairs lie, and ``n_pairs``.

        Examples
        --------
        >>> check = sea_fit.check_chi(bins=3)
        >>> bool(abs(check.empirical - check.fitted).max() < 0.1)
        True
        """
        return diagnostics.check_chi(self._estimate, quantile, lags, bins, merged(at, values))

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
        """Observed against simulated events and residuals (Figs. 4 and 5). Needs the data.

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
        return diagnostics.check_events(self._estimate, origin, n, lags, seed, merged(at, values))
