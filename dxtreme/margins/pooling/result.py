"""The result of a fit with ``pooled=True``."""

from typing import Self

import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.inference.results import Fit
from dxtreme.margins import methods
from dxtreme.margins.pooling.checks import surface_goodness
from dxtreme.margins.pooling.estimate import PooledEstimate


class PooledFit(Fit[PooledEstimate]):
    """One regression for all sites (a trend surface), as a fit with ``pooled=True`` returns it.

    `params` holds the coefficients of the regression, and has no site dimensions. `at`,
    `return_level` and the other methods give maps. For a single place, give those two its
    coordinates as keywords, as in ``fit.return_level(50, x=0.5, y=2.5)``.
    """

    n = property(methods.n)
    status = property(methods.status)
    n_outside = property(methods.n_outside)

    return_level = methods.return_level
    return_period = methods.return_period
    return_level_interval = methods.return_level_interval
    to_frechet = methods.to_frechet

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
