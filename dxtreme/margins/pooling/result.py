"""The result of a fit with ``pooled=True``."""

from typing import Self

import xarray as xr

from dxtreme.data.axes import Labelled
from dxtreme.inference.results import Fit
from dxtreme.margins import methods
from dxtreme.margins.pooling.checks import surface_goodness
from dxtreme.margins.pooling.estimate import PooledEstimate


class PooledFit(Fit[PooledEstimate]):
    """A trend surface, as ``pooled=True`` returns it.

    `params` has no site dimensions. `at` and all that follows from it give maps.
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
        """``-2 loglik + 2 trace(J inv(H))``, with J over blocks; lower is better."""
        return float(self._estimate["clic"])

    def at_sites(self, sites: Labelled) -> Self:
        """The same surface at other sites, which need no data, for `at` and return levels.

        Parameters
        ----------
        sites : xarray.DataArray or xarray.Dataset
            With the site coordinates that the formulas use.

        Returns
        -------
        PooledFit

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
        """As for `GevFit`, but one site hardly moves a surface, so records are not refitted.

        Examples
        --------
        >>> int(dx.fit_gev(maxima, pooled=True).goodness_of_fit(seed=0).significant.sum())
        0
        """
        return surface_goodness(self._estimate, n, level, seed, rounding)
