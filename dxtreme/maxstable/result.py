"""The result of `fit_maxstable`."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import xarray as xr
from numpy.typing import ArrayLike

from dxtreme.data.axes import Labelled
from dxtreme.data.covariates import Covariates
from dxtreme.data.selection import Selector
from dxtreme.defaults import CONFIDENCE
from dxtreme.errors import InputError
from dxtreme.inference.formulas.grammar import Strata
from dxtreme.inference.optimisation.tabulation import (
    converged,
    model_at,
    on_bound,
    with_constants,
)
from dxtreme.inference.results import asked_of, estimate_of
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.io.store import Store
from dxtreme.margins.interpolation.moving import moved_to
from dxtreme.margins.results import MarginFit
from dxtreme.maxstable.diagnostics.doubts import one_region
from dxtreme.maxstable.diagnostics.validation import area_check, group_maxima_check, validate_on
from dxtreme.maxstable.estimate import check_one_region, with_moved_margins
from dxtreme.maxstable.fitting.profile import profile_limits
from dxtreme.maxstable.joint_risk import draw_period_maxima, joint_chance, joint_level
from dxtreme.maxstable.models import MaxStableModel
from dxtreme.maxstable.pairwise_fit import PairwiseFit, fitted_concurrence, fitted_theta, seen_from
from dxtreme.maxstable.simulation import fitted_margins, simulate_fit
from dxtreme.maxstable.storms.given import GivenValues, maxima_given, storms_given
from dxtreme.maxstable.storms.source import MaxStableSource
from dxtreme.storms.result import Storms, storms_of
from dxtreme.storms.source import StormSettings
from dxtreme.storms.stored import settings_to_resume


class MaxStableFit(PairwiseFit):
    """A max-stable model fitted by pairwise likelihood, as `dxtreme.fit_maxstable` returns it.

    In a fit with ``regions=``, results that would be numbers are DataArrays along ``region``.
    """

    @property
    def converged(self) -> bool | xr.DataArray:
        """Whether the search ended at a maximum, which may lie on a bound."""
        return converged(self._estimate)

    @property
    def on_bound(self) -> tuple[str, ...]:
        """The parameters that ended on a bound, in any region. They have no standard error."""
        return on_bound(self._estimate)

    @property
    def model(self) -> MaxStableModel:
        """The model with its constant parameters fixed at their estimates."""
        check_one_region(self._estimate)
        return with_constants(self._estimate.model, self._estimate)

    def model_at(self, at: Mapping[str, Any] | None = None, **values: Any) -> MaxStableModel:
        """The model with every parameter fixed, at one value of each covariate.

        Parameters
        ----------
        at, **values
            One number for each covariate, as a mapping in `at` or as keywords such as
            ``year=2020``.

        Returns
        -------
        BrownResnick, Smith, Schlather, ExtremalT or GeometricGaussian
            A model of the fitted family, which `dxtreme.simulate` takes.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.Smith(range="1 + year"), max_distance=1.5)
        >>> fit.model_at(year=2000).covariance.shape
        (2, 2)
        """
        check_one_region(self._estimate)
        return model_at(self._estimate.model, self._estimate, asked_of(self, at, values))

    def profile_intervals(self, confidence: float = CONFIDENCE) -> xr.Dataset:
        """Profile-likelihood limits of the parameters of dependence.

        Unlike the limits of `summary`, these follow the shape of the likelihood. They allow for the
        overlap of the pairs and for the estimation of the margins. Where the data cannot bound a
        parameter, its limit is the end of the range that was searched. The fit must still hold its
        data.

        Parameters
        ----------
        confidence : float
            The confidence level of the limits, between 0 and 1.

        Returns
        -------
        xarray.Dataset
            The lower and upper limits along ``bound``, laid out like `params`.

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
            The values of the covariates, as a mapping in `at` or as keywords such as ``year=2020``.

        Returns
        -------
        xarray.DataArray
            A map that is 1 at the origin, and nears 2 where maxima are independent of the origin's.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> float(fit.extremal_coefficient_map({"x": 2, "y": 3}).sel(x=2, y=3))
        1.0
        """
        apart = seen_from(self._estimate, origin)
        return fitted_theta(self._estimate, apart, asked_of(self, at, values))

    def concurrence_map(
        self, origin: Selector, at: Mapping[str, Any] | None = None, **values: Any
    ) -> xr.DataArray:
        """The fitted chance that one event makes the maxima of one site and of each other site.

        Parameters
        ----------
        origin, at, **values
            As in `extremal_coefficient_map`.

        Returns
        -------
        xarray.DataArray
            A map that is 1 at the origin.

        Examples
        --------
        >>> dx.fit_maxstable(maxima, dx.BrownResnick()).concurrence_map({"x": 2, "y": 3}).dims
        ('y', 'x')
        """
        apart = seen_from(self._estimate, origin)
        return fitted_concurrence(self._estimate, apart, asked_of(self, at, values))

    def simulate(
        self,
        n: int | None = None,
        *,
        seed: int | None = None,
        frechet: bool = False,
        at: Mapping[str, Any] | None = None,
        **values: GivenValues,
    ) -> xr.DataArray:
        """Simulate maxima at the fit's sites, in the units of the data.

        It takes as many sites as `dxtreme.simulate` does, and also works for a fit that was loaded
        without its data. Sites that the fit left out are NaN.

        Parameters
        ----------
        n : int, optional
            The number of independent maps, all at the given values of the covariates. By default,
            the result is a record like the fitted one, in which each block has its own covariates.
        seed : int, optional
            As in `dxtreme.simulate`. Maps at different covariates are independent, even with the
            same seed.
        frechet : bool
            Whether to leave the values on the unit Frechet scale, on which all sites have the same
            distribution.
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
        return simulate_fit(self._estimate, n, seed, frechet, asked_of(self, at, values))

    def at_sites(
        self, sites: Labelled | MarginFit, *, using: str | Sequence[str] | None = None
    ) -> Self:
        """Move the fit to other sites, so that its storms and simulations fall on those.

        Parameters
        ----------
        sites : xarray.DataArray, xarray.Dataset or a marginal fit
            The new sites, to which the margins are moved as in `GevFit.at_sites`. Or margins that
            have been moved to them already.
        using : str or list of str, optional
            As in `GevFit.at_sites`.

        Returns
        -------
        MaxStableFit
            The same dependence with the new margins. It has no data, and so no bootstrap.

        Examples
        --------
        >>> finer = xr.Dataset(coords={"y": np.arange(0, 5, 0.5), "x": np.arange(0, 5, 0.5)})
        >>> dx.fit_maxstable(maxima, dx.BrownResnick()).at_sites(finer).simulate(3).shape
        (3, 10, 10)
        """
        if isinstance(sites, MarginFit):
            if using is not None:
                raise InputError("These margins are at their sites already. Leave out using=.")
            return type(self)(with_moved_margins(self._estimate, estimate_of(sites)))
        margins = moved_to(fitted_margins(self._estimate), sites, using)
        return type(self)(with_moved_margins(self._estimate, margins))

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
        **values: GivenValues,
    ) -> Storms:
        """Simulate an event set: every storm that exceeds the `period`-year level somewhere.

        The result is lazy. Brown-Resnick and Smith models take any number of sites. The storms of
        the other families never fade with distance, and are limited to 10,000 sites.

        Parameters
        ----------
        years : int
            How many years to simulate, all in one climate.
        period : float
            The return period of the threshold. A shorter one gives more and wider storms.
        seed : int
            The same seed gives the same storms on any cluster. Asking for more years adds storms,
            and leaves the earlier ones as they are. Sets of different months or covariates are
            independent, even with the same seed.
        store, overwrite, storage_options
            As in `dxtreme.bootstrap`. The storms are drawn now and kept as they finish, the same
            call resumes, and `dxtreme.load` opens them.
        at, **values
            A number for each covariate. If the margins were fitted by month or season, also give
            ``month=`` or ``season=``.

        Returns
        -------
        Storms

        Examples
        --------
        >>> storms = dx.fit_maxstable(maxima, dx.BrownResnick()).storms(1000)
        >>> list(storms.catalogue)
        ['year', 'x', 'y', 'peak', 'return_period', 'area', 'n_sites']
        """
        settings = StormSettings.checked(years, period, seed, asked_of(self, at, values))
        target = None if store is None else Store(store, storage_options)
        if target is not None and not overwrite:
            settings = settings_to_resume(settings, target)
        return storms_of(MaxStableSource(self._estimate, settings), target, overwrite)

    def storm_given(
        self,
        values: GivenValues,
        n: int,
        *,
        seed: int = 0,
        at: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> xr.DataArray:
        """Simulate maps of one storm that has given values at some sites.

        This can fill in an observed event between its gauges. The margins describe maxima, so a
        value far below a site's usual maxima means only that the storm is weak there. A map is NaN
        where the storm does not reach and the site's distribution has no lower end.

        Parameters
        ----------
        values : xarray.DataArray or list
            The known values at up to 1,000 sites, in the units of the data. Pass a map that is NaN
            where they are unknown, a DataArray with its own site coordinates, or a list of pairs of
            a site and a value.
        n : int
            The number of maps.
        seed : int
            The same seed gives the same maps. Other covariates give independent ones.
        at, **more
            As in `storms`.

        Returns
        -------
        xarray.DataArray
            The maps along ``draw``.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> maps = fit.storm_given([({"x": 1, "y": 1}, 40.0), ({"x": 4, "y": 2}, 36.0)], 3)
        >>> maps.sel(x=1, y=1).values.round(6).tolist()
        [40.0, 40.0, 40.0]
        """
        return storms_given(self._estimate, values, n, seed, asked_of(self, at, more))

    def simulate_given(
        self,
        values: GivenValues,
        n: int,
        *,
        seed: int = 0,
        at: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> xr.DataArray:
        """Simulate maps of block maxima that have given values at some sites.

        Unlike in `storm_given`, the values may come from different storms. Which of them share a
        storm is drawn by the Gibbs sampler of Dombry et al. (2013). Values may be given at up to 60
        sites, and the fit may have up to 10,000.

        Parameters
        ----------
        values, n, seed, at, **more
            As in `storm_given`.

        Returns
        -------
        xarray.DataArray
            The maps along ``draw``.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> fit.simulate_given(maxima.sel(time=2020, x=[0, 5], y=[0, 5]), 10).shape
        (10, 6, 6)
        """
        return maxima_given(self._estimate, values, n, seed, asked_of(self, at, more))

    def check_areas(
        self, period: float = 10, *, n: int = 100, confidence: float = CONFIDENCE, seed: int = 0
    ) -> xr.Dataset:
        """Compare the observed share of sites that are extreme together with the model's.

        The check uses up to 150 sites, spread over the 2,500 that are nearest the centre. The fit
        must still hold its data.

        Parameters
        ----------
        period : float
            A site counts as extreme in the highest ``1 / period`` of its blocks.
        n : int
            The number of simulated records, which have the gaps of the observed one.
        confidence : float
            The share of those records between the limits.
        seed : int
            The random seed of the simulation.

        Returns
        -------
        xarray.Dataset
            ``observed``, ``simulated`` and ``simulated_limits`` of two shares, along ``statistic``.
            "typical" is the mean share of sites that are extreme when a given site is, and
            "largest" is the greatest share in any block. A small ``pvalue`` says that the model
            overstates the share.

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
        confidence: float = CONFIDENCE,
        seed: int | None = None,
    ) -> xr.Dataset:
        """Check the model on whole groups of sites, although it was fitted only to pairs.

        The maximum over each group, on the Gumbel scale, is compared with that of `n` simulated
        records with the same gaps (Shang et al. 2015, section 6.2). The bands take the margins as
        known. `dxtreme.plot.group_maxima` draws the result as a QQ plot.

        Parameters
        ----------
        groups : xarray.DataArray, optional
            A label for each site, or NaN or "" for none. By default all sites are one group.
        n : int
            The number of simulated records.
        confidence : float
            The confidence level of the bands.
        seed : int, optional
            As in `dxtreme.simulate`.

        Returns
        -------
        xarray.Dataset
            Along ``group`` and ``rank``, it has the sorted ``observed`` maxima and their median
            under the ``model``. The band from ``lower`` to ``upper`` holds for each rank alone, and
            that from ``simultaneous_lower`` to ``simultaneous_upper`` for all ranks together.
            ``pvalue`` is the share of simulated records that stray at least as far as the observed
            one.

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
        bins: int | ArrayLike = 4,
        strata: Strata | None = None,
        covariates: Covariates | None = None,
        regions: xr.DataArray | None = None,
        max_distance: float | None = None,
        min_n: int = 5,
    ) -> xr.Dataset:
        """Compare the fitted extremal coefficient with estimates from data, by distance.

        The estimates are those of `dxtreme.extremal_coefficient`, as in Fig. 6 of Koh et al.
        (2022). The model is averaged over the same pairs and blocks that each estimate uses, so the
        two differ only by chance and by lack of fit. Margins are treated as in the fit.

        Parameters
        ----------
        maxima : xarray.DataArray
            The block maxima to compare with, which need not be those that were fitted.
        where : xarray.DataArray, optional
            True for the values to validate on, such as ``~test.retained(maxima)``.
        bins : int or list
            The number of bins of distance, or their edges. Distance is the model's own, after any
            stretching by ``ratio`` and ``angle``.
        strata, min_n
            As in `dxtreme.extremal_coefficient`.
        covariates : Series, DataFrame, DataArray or Dataset, optional
            For the conditions of `strata`, and for blocks that the fit has not seen.
        regions : xarray.DataArray, optional
            A label for each site. Each region is checked apart, on the pairs inside it.
        max_distance : float, optional
            The greatest distance between the sites of a pair. By default, it is the fit's.

        Returns
        -------
        xarray.Dataset
            The ``empirical`` and ``fitted`` coefficients, ``n_pairs``, and as ``spread`` the
            quartiles of the pairs' own estimates. They lie along ``distance``, the middle of each
            bin, and along ``stratum`` and ``region`` if those are given.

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
        period: ArrayLike,
        selectors: Sequence[Selector],
        at: Mapping[str, Any] | None = None,
        *,
        n: int = 200_000,
        seed: int | None = 0,
        **values: GivenValues,
    ) -> xr.DataArray:
        """The level that several sites all exceed in one block, with a given return period.

        "In one block" means in the same year or season, and not on the same day. The result is
        exact for two sites, and simulated for more. For limits, pass this method as a statistic to
        the `intervals` of a bootstrap.

        Parameters
        ----------
        period : float, list or DataArray
            The return period in years. The level is exceeded with probability ``1 / period`` in a
            year.
        selectors : list of mappings
            The sites, such as ``[{"station": "013816"}, {"lat": 38.5, "lon": -122}]``.
        at, **values
            Values of the covariates of the margins and of the dependence.
        n, seed : int
            For more than two sites, the number of simulated maps and their seed. The true return
            period of the level then has a relative error of about ``sqrt(period / n)``.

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
        return joint_level(self._estimate, period, selectors, asked_of(self, at, values), n, seed)

    def joint_exceedance(
        self,
        levels: ArrayLike,
        selectors: Sequence[Selector],
        at: Mapping[str, Any] | None = None,
        *,
        n: int = 200_000,
        seed: int | None = 0,
        **values: GivenValues,
    ) -> xr.DataArray:
        """The yearly probability that several sites all exceed given levels in the same block.

        Parameters
        ----------
        levels : float, list or DataArray
            One level for all sites, or a list with one for each. A DataArray that has a level for
            each site has them along ``selected``.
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
        return joint_chance(self._estimate, levels, selectors, asked_of(self, at, values), n, seed)

    def period_maxima(
        self,
        years: float,
        selectors: Sequence[Selector],
        at: Mapping[str, Any] | None = None,
        *,
        n: int = 5000,
        seed: int | None = None,
        **values: GivenValues,
    ) -> xr.DataArray:
        """Simulate the largest values that several sites see within so many years.

        To include the uncertainty of the fit, as in Fig. 3 of Shang et al. (2015), draw once from
        each replicate of a bootstrap: ``boot.apply(lambda fit: fit.period_maxima(50, sites, n=1),
        batched=True)``.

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
            The maxima in the units of the data, along ``draw`` and the sites, whose dimension is
            ``selected``.

        Examples
        --------
        >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
        >>> fit.period_maxima(50, [{"x": 0, "y": 0}, {"x": 1, "y": 0}], n=100).shape
        (100, 2)
        """
        return draw_period_maxima(
            self._estimate, years, selectors, asked_of(self, at, values), n, seed
        )
