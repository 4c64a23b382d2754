"""The result of `fit_maxstable`."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import xarray as xr

from dxtreme.data.covariates import Covariates
from dxtreme.data.space.site_lookup import Selector
from dxtreme.inference.formulas.expressions import Strata
from dxtreme.inference.optimisation.searched import (
    converged,
    model_at,
    on_bound,
    with_constants,
)
from dxtreme.inference.results import Fit, merged
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.io.store import Store
from dxtreme.maxstable import methods
from dxtreme.maxstable.diagnostics.doubts import one_region
from dxtreme.maxstable.diagnostics.group_maxima import group_maxima_check
from dxtreme.maxstable.diagnostics.holdout import validate_on
from dxtreme.maxstable.estimate import PairwiseEstimate, check_one_region
from dxtreme.maxstable.fitting.profile import profile_limits
from dxtreme.maxstable.pair_summaries import fitted_concurrence, fitted_theta, seen_from
from dxtreme.maxstable.simulation.fitted_field import simulate_fit
from dxtreme.maxstable.simulation.risk import draw_period_maxima, joint_chance, joint_level
from dxtreme.maxstable.storms.checks import area_check
from dxtreme.maxstable.storms.event_set import event_settings
from dxtreme.maxstable.storms.given.simulation import maxima_given, storms_given
from dxtreme.maxstable.storms.landscape import Landscape
from dxtreme.maxstable.storms.making import events_of, stored_events
from dxtreme.maxstable.storms.result import Storms


class MaxStableFit(Fit[PairwiseEstimate]):
    """A max-stable model fitted by pairwise likelihood, as `dxtreme.fit_maxstable` returns it.

    With ``regions=``, what is otherwise a number is a DataArray along ``region``.
    """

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
    def converged(self) -> Any:
        """Whether the search ended at a maximum, which may lie on a bound."""
        return converged(self._estimate)

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound, in any region. They have no standard error."""
        return on_bound(self._estimate)

    @property
    def model(self) -> Any:
        """The model with its constant parameters fixed at their estimates."""
        check_one_region(self._estimate)
        return with_constants(self._estimate.model, self._estimate)

    def model_at(self, at: Mapping[str, Any] | None = None, **values: Any) -> Any:
        """The model with every parameter fixed, at one value of each covariate.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.Smith(range="1 + year"))
        >>> fit.model_at(year=2000).covariance.shape
        (2, 2)
        """
        check_one_region(self._estimate)
        return model_at(self._estimate.model, self._estimate, merged(at, values))

    def profile_intervals(self, confidence: float = 0.9) -> xr.Dataset:
        """Profile-likelihood limits of the parameters of dependence. Needs the data.

        The deviance is scaled so that it allows for the overlap of the pairs and for the estimation
        of the margins. Unlike the limits of `summary`, these follow the shape of the likelihood.
        Where the data cannot bound a parameter, its limit is the end of the range searched.

        Parameters
        ----------
        confidence : float
            Between 0 and 1.

        Returns
        -------
        xarray.Dataset
            Like `params`, along ``bound``: lower and upper.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> lower, upper = fit.profile_intervals(0.95)["range"].values
        >>> bool(lower < fit.params["range"] < upper)
        True
        """
        return profile_limits(self._estimate, confidence)

    def sel(self, *, region: Any) -> Self:
        """The fit of one region.

        Parameters
        ----------
        region
            One of the labels of ``regions=``.

        Returns
        -------
        MaxStableFit

        Examples
        --------
        >>> halves = xr.where(maxima.x < 3, "west", "east")
        >>> dx.fit_maxstable(maxima, dx.BrownResnick(), regions=halves).sel(region="east").n_pairs
        153
        """
        return type(self)(one_region(self._estimate, region))

    def extremal_coefficient_map(
        self, origin: Selector, at: Mapping[str, Any] | None = None, **values: Any
    ) -> xr.DataArray:
        """The fitted extremal coefficient between one site and every other.

        Parameters
        ----------
        origin : mapping
            A site, such as ``{"station": "013816"}`` or ``{"lat": -41, "lon": 150}``.
        at, **values
            Values of the covariates, as in `at`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> float(fit.extremal_coefficient_map({"x": 2, "y": 3}).sel(x=2, y=3))
        1.0
        """
        return fitted_theta(self._estimate, seen_from(self._estimate, origin), merged(at, values))

    def concurrence_map(
        self, origin: Selector, at: Mapping[str, Any] | None = None, **values: Any
    ) -> xr.DataArray:
        """The fitted concurrence probability around a site. Like `extremal_coefficient_map`.

        Examples
        --------
        >>> dx.fit_maxstable(maxima, dx.BrownResnick()).concurrence_map({"x": 2, "y": 3}).dims
        ('y', 'x')
        """
        return fitted_concurrence(
            self._estimate, seen_from(self._estimate, origin), merged(at, values)
        )

    def simulate(
        self,
        n: int | None = None,
        *,
        seed: int | None = None,
        frechet: bool = False,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """Simulate maxima at the fit's sites, on the scale of the data. Needs no data.

        The limits are those of `dxtreme.simulate`. Sites that the fit left out are NaN.

        Parameters
        ----------
        n : int, optional
            The number of independent fields at the covariates given. By default a record like
            the fitted one, in which each block has its own covariates.
        seed : int, optional
            As in `dxtreme.simulate`.
        frechet : bool
            Stay on the unit Frechet scale.
        at, **values
            With `n`, a number for each covariate of the margins and of the dependence.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> fit.simulate(seed=1).sizes == maxima.sizes, fit.simulate(5).shape
        (True, (5, 6, 6))
        """
        return simulate_fit(self._estimate, n, seed, frechet, merged(at, values))

    def storms(
        self,
        years: int,
        *,
        period: float = 5,
        seed: int = 0,
        store: PathLike | None = None,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> Storms:
        """Simulate every storm that exceeds the `period`-year level at some site. Lazy.

        Brown-Resnick and Smith take any number of sites, tile by tile. The storms of the other
        families never fade with distance, and take up to 10,000.

        Parameters
        ----------
        years : int
            How many years to simulate, all in one climate.
        period : float
            The return period of the threshold. A shorter one gives more and wider storms.
        seed : int
            The same seed gives the same storms on any cluster, and more years extend fewer.
        store, overwrite, storage_options
            As in `dxtreme.bootstrap`. The storms are drawn now and kept as they finish, the same
            call resumes, and `dxtreme.load` opens them.
        at, **values
            A number for each covariate, and for margins by month or season, which one.

        Returns
        -------
        Storms

        Examples
        --------
        >>> storms = dx.fit_maxstable(maxima, dx.BrownResnick()).storms(1000)
        >>> list(storms.catalogue)
        ['year', 'x', 'y', 'peak', 'return_period', 'area', 'n_sites']
        """
        settings = event_settings(years, period, seed, merged(at, values))
        if store is None:
            return Storms(events_of(self._estimate, settings))
        target = Store(store, storage_options)
        return Storms(stored_events(self._estimate, settings, target, overwrite))

    def storm_given(
        self,
        values: Any,
        n: int,
        *,
        seed: int = 0,
        at: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> xr.DataArray:
        """Footprints of one storm that has given values at some sites.

        The margins describe maxima, so a value far below a site's usual ones means only that the
        storm is weak there. It is NaN where the storm is nil and the margin has no lower end.

        Parameters
        ----------
        values : xarray.DataArray or list
            On the scale of the data: a map that is NaN where unknown, values with their own
            coordinates, or pairs of a site and a value. Up to 1,000.
        n : int
            The number of footprints.
        seed : int
            The same seed gives the same footprints.
        at, **more
            As in `storms`.

        Returns
        -------
        xarray.DataArray
            Along ``draw`` and the sites.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> maps = fit.storm_given([({"x": 1, "y": 1}, 40.0), ({"x": 4, "y": 2}, 36.0)], 3)
        >>> maps.sel(x=1, y=1).values.round(6).tolist()
        [40.0, 40.0, 40.0]
        """
        return storms_given(Landscape.of(self._estimate, merged(at, more)), values, n, seed)

    def simulate_given(
        self,
        values: Any,
        n: int,
        *,
        seed: int = 0,
        at: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> xr.DataArray:
        """Fields of block maxima that have given values at some sites (Dombry et al. 2013).

        Unlike in `storm_given`, the values may come from different storms. A Gibbs sampler draws
        which share one. It takes up to 60 given sites, and 10,000 in all.

        Parameters
        ----------
        values, n, seed, at, **more
            As in `storm_given`.

        Returns
        -------
        xarray.DataArray
            Along ``draw`` and the sites.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> fit.simulate_given(maxima.sel(time=2020, x=[0, 5], y=[0, 5]), 10).shape
        (10, 6, 6)
        """
        return maxima_given(Landscape.of(self._estimate, merged(at, more)), values, n, seed)

    def check_areas(
        self, period: float = 10, *, n: int = 100, confidence: float = 0.9, seed: int = 0
    ) -> xr.Dataset:
        """Set the observed share of sites that are extreme together beside the model's.

        It needs the data, and reads up to 150 sites that are spread over the central 2,500.

        Parameters
        ----------
        period : float
            A site is extreme in its top ``1 / period`` of blocks.
        n : int
            The number of simulated records, which have the gaps of the observed one.
        confidence : float
            The share of those records between the limits.
        seed : int
            Of the simulation.

        Returns
        -------
        xarray.Dataset
            ``observed``, ``simulated`` and ``simulated_limits`` of two shares: the "typical" one
            that an extreme site sees, and the record's "largest". A small ``pvalue`` says that the
            model overstates it.

        Examples
        --------
        >>> bool((dx.fit_maxstable(maxima, dx.BrownResnick()).check_areas().pvalue > 0.05).all())
        True
        """
        return area_check(self._estimate, period, n, confidence, seed)

    def check_group_maxima(
        self,
        groups: xr.DataArray | None = None,
        *,
        n: int = 1000,
        confidence: float = 0.9,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Check the model beyond pairs, by the QQ plots of Shang et al. (6.2).

        The maximum over each group of sites, on the Gumbel scale, is set against `n` simulated
        records with the same gaps. The bands take the margins as known.

        Parameters
        ----------
        groups : xarray.DataArray, optional
            A label for each site, or NaN or "" for none. By default all sites are one group.
        n : int
            The number of simulated records.
        confidence : float
            Of the bands.
        seed : int, optional
            As in `dxtreme.simulate`.

        Returns
        -------
        xarray.Dataset
            Along ``group`` and ``rank``: ``observed``, the ``model``'s median, the pointwise band
            ``lower`` to ``upper``, and ``simultaneous_lower`` to ``simultaneous_upper``, which
            holds whole records. ``pvalue`` is the share of records that stray as far.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> halves = xr.where(maxima.x < 3, "west", "east")
        >>> dict(fit.check_group_maxima(halves, n=100, seed=1).sizes)
        {'group': 2, 'rank': 60}
        """
        return group_maxima_check(self._estimate, groups, n, confidence, seed)

    def validate(
        self,
        maxima: xr.DataArray,
        where: xr.DataArray | None = None,
        *,
        bins: Any = 4,
        strata: Strata | None = None,
        covariates: Covariates | None = None,
        regions: xr.DataArray | None = None,
        max_distance: float | None = None,
        min_n: int = 5,
    ) -> xr.Dataset:
        """Set the fit against F-madogram estimates, as in Fig. 6 of Koh et al.

        The model is averaged over the very pairs and blocks that each estimate uses, so the two
        differ only by chance and by lack of fit. Margins are treated as in the fit.

        Parameters
        ----------
        maxima : xarray.DataArray
            Block maxima.
        where : xarray.DataArray, optional
            True for the values to validate on, such as ``~test.retained(maxima)``.
        bins : int or list
            Bins of the model's own distance ``|A h|``, or their edges.
        strata, min_n
            As in `dxtreme.extremal_coefficient`.
        covariates : Series, DataFrame, DataArray or Dataset, optional
            For the conditions of `strata`, and for blocks that the fit has not seen.
        regions : xarray.DataArray, optional
            A label for each site. Each region is checked apart, on the pairs inside it.
        max_distance : float, optional
            The longest pair; by default the fit's.

        Returns
        -------
        xarray.Dataset
            Along ``distance``, the middle of each bin, and ``stratum`` and ``region`` if given:
            ``empirical``, ``fitted``, ``n_pairs``, and ``spread``, the quartiles of the pairs'
            own estimates.

        Examples
        --------
        >>> west = maxima.x < 3
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick(), where=west)
        >>> check = fit.validate(maxima, ~west, bins=[0.5, 1.5, 2.5])
        >>> bool((abs(check.empirical - check.fitted) < 0.1).all())
        True
        """
        return validate_on(
            self._estimate,
            maxima,
            where,
            bins=bins,
            strata=strata,
            covariates=covariates,
            regions=regions,
            max_distance=max_distance,
            min_n=min_n,
        )

    def joint_return_level(
        self,
        period: Any,
        selectors: Sequence[Selector],
        at: Mapping[str, Any] | None = None,
        *,
        n: int = 200_000,
        seed: int | None = 0,
        **values: Any,
    ) -> xr.DataArray:
        """The level that all the sites exceed in one block, with probability 1 / period a year.

        Exact for two sites, and by simulation for more. Needs no data. For an interval, pass
        this as a statistic to the `intervals` of a bootstrap.

        Parameters
        ----------
        period : float, list or DataArray
            In years.
        selectors : list of mappings
            The sites, such as ``[{"station": "013816"}, {"lat": 38.5, "lon": -122}]``.
        at, **values
            Values of the covariates of the margins and of the dependence.
        n, seed : int
            For more than two sites, the simulated fields. The period that is met has a relative
            error near ``sqrt(period / n)``.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> pair = [{"x": 0, "y": 0}, {"x": 1, "y": 0}]
        >>> bool(fit.joint_return_level(50, pair) < fit.margins.return_level(50)[0, 0])
        True
        """
        return joint_level(self._estimate, period, selectors, merged(at, values), n, seed)

    def joint_exceedance(
        self,
        levels: Any,
        selectors: Sequence[Selector],
        at: Mapping[str, Any] | None = None,
        *,
        n: int = 200_000,
        seed: int | None = 0,
        **values: Any,
    ) -> xr.DataArray:
        """The probability that within a year all the sites exceed their levels in one block.

        Parameters
        ----------
        levels : float, list or DataArray
            One level for all sites, or a list with one for each. In a DataArray, the sites'
            dimension, if any, is ``selected``.
        selectors, at, n, seed, **values
            As in `joint_return_level`.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> pair = [{"x": 0, "y": 0}, {"x": 1, "y": 0}]
        >>> round(float(fit.joint_exceedance(fit.joint_return_level(50, pair), pair)), 6)
        0.02
        """
        return joint_chance(self._estimate, levels, selectors, merged(at, values), n, seed)

    def period_maxima(
        self,
        years: float,
        selectors: Sequence[Selector],
        at: Mapping[str, Any] | None = None,
        *,
        n: int = 5000,
        seed: int | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """Draw from the joint distribution of the sites' maxima over some years.

        To carry the uncertainty of the fit as in Fig. 3 of Shang et al., draw once from each
        replicate:
        ``boot.apply(lambda fit: fit.period_maxima(50, sites, n=1), batched=True)``.

        Parameters
        ----------
        years : float
            The length of the period, over which the covariates stay as given.
        selectors, at, **values
            As in `joint_return_level`.
        n, seed : int
            The number of draws, and their seed.

        Returns
        -------
        xarray.DataArray
            Along ``draw`` and ``selected``, on the scale of the data.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> fit.period_maxima(50, [{"x": 0, "y": 0}, {"x": 1, "y": 0}], n=100).shape
        (100, 2)
        """
        return draw_period_maxima(self._estimate, years, selectors, merged(at, values), n, seed)
