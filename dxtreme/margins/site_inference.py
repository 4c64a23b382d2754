"""Intervals and tests at every site of a marginal fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from dxtreme.errors import InputError, check_integer, check_seed, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.formulas.parameters import COEFFICIENT, labelled
from dxtreme.kernels import status
from dxtreme.kernels.margins.profile import profile_limits
from dxtreme.margins.doubts import watched
from dxtreme.margins.estimators import Estimator, ParetoEstimator
from dxtreme.margins.goodness import goodness_table, site_tests
from dxtreme.margins.margin_fit import GROUP
from dxtreme.margins.site_fit import SiteFit
from dxtreme.margins.sitewise import Arrays, site_numbers

_CASE = "_case"


class SiteInference(SiteFit):
    """What a likelihood fit at every site can say about its own uncertainty."""

    def return_level_interval(
        self,
        period: Any,
        at: Mapping[str, Any] | None = None,
        *,
        confidence: float = 0.9,
        **values: Any,
    ) -> xr.DataArray:
        """Profile-likelihood limits of `return_level`. Needs the data, and is lazy as it is.

        For long periods they cover much better than the bootstrap's. For thresholds, the fall
        in likelihood is scaled by the sandwich, and a Pareto fit takes its rate as known. An
        upper limit is infinite where the data cannot bound it.

        Parameters
        ----------
        period, at, **values
            As in `return_level`.
        confidence : float
            Between 0 and 1.

        Returns
        -------
        xarray.DataArray
            Like `return_level`, along ``bound``: lower and upper.

        Examples
        --------
        >>> fit = dx.fit_gev(maxima)
        >>> limits = fit.return_level_interval(100)
        >>> bool((limits.sel(bound="lower") < fit.return_level(100)).all())
        True
        """
        check_share("confidence", confidence)
        at, by = {**(at or {}), **values}, self._settings["by"]
        level, (first, second, *_) = self.return_level(period, at), self._parameters
        if self._settings["method"] != "mle" or None not in (first.fixed, second.fixed):
            raise InputError("A profile needs method='mle', and a free location or scale.")
        chosen = {by: at.pop(by)} if by in at else {}
        log_z = -xr.ufuncs.log(-xr.ufuncs.log1p(-1 / labelled("period", period)))
        log_z, design = xr.broadcast(log_z, self._parameters.design_at(at), exclude=[COEFFICIENT])
        if set(log_z.dims) & set(self._site_dims):
            raise InputError("period and the covariates cannot change from site to site here.")
        counts = self._by_group(self._blocks_per_year(self.status)).values.ravel()
        more = {k: self._by_group(self._dataset[k]) for k in ("covariance", "status")}
        limits = self._map(
            _limits,
            {"limits": ((GROUP, _CASE, "bound"), float)},
            self._estimates_by_group() | more,
            {_CASE: log_z.size, "bound": 2},
            design=design.transpose(*log_z.dims, ...).values.reshape(log_z.size, -1),
            log_z=log_z.values.ravel() + np.log(counts)[:, None],
            critical=ndtri(0.5 + confidence / 2) ** 2,
        )["limits"]
        cases = xr.DataArray(np.arange(log_z.size).reshape(log_z.shape), log_z.coords, log_z.dims)
        limits = self._label_groups(limits).sel(chosen).isel({_CASE: cases})
        limits = -limits.isel(bound=[1, 0]) if self._settings["minima"] else limits
        limits = limits.transpose(*level.dims, "bound").assign_coords(bound=["lower", "upper"])
        return watched(limits, self).rename(level.name).assign_attrs(level.attrs)

    def goodness_of_fit(
        self, n: int = 200, *, level: float = 0.05, seed: int | None = None
    ) -> xr.Dataset:
        """Test the fit against each site's block maxima. Needs the data.

        The Kolmogorov-Smirnov statistic is set against `n` records simulated from the fit, and
        refitted. The smallest p-value is 1 / (n + 1), so a few bad sites among very many need a
        large `n` to be discovered.

        Parameters
        ----------
        n : int
            The number of simulated records at each site.
        level : float
            The false discovery rate across the map.
        seed : int, optional
            The same seed gives the same p-values in any chunking.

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
        check_integer("n", n, 19)
        check_share("level", level)
        sites = self._dataset["checksum"]
        numbers = site_numbers(sites)
        outputs = dict.fromkeys(("statistic", "pvalue"), ((GROUP,), float))
        more = {"coef": self._site_coefficients(), "number": numbers}
        found = self._map(site_tests, outputs, more, n=n, seed=check_seed(seed), refit=True)
        return goodness_table(self._label_groups(xr.Dataset(found)), level)

    def significance(self, parameter: str, term: str, *, level: float = 0.05) -> xr.Dataset:
        """Test at every site whether a covariate has an effect, by its standard error.

        Parameters
        ----------
        parameter, term : str
            Which coefficient, such as ``"location", "soi"``.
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
        if f"{parameter}: {term}" not in self._parameters.labels:
            terms = ", ".join(label for label in self._parameters.labels if ": " in label)
            raise InputError(f"{parameter} has no term {term!r}. The fit has: {terms or 'none'}.")
        estimate, error = (
            each[f"{parameter}_coef"].sel({f"{parameter}_term": term}, drop=True)
            for each in (self.params, self.stderr)
        )
        table = xr.Dataset({"estimate": estimate, "z": estimate / error}).compute()
        table["pvalue"] = table["z"].copy(data=2 * ndtr(-np.abs(table["z"].values)))
        return table.assign(false_discovery(table["pvalue"], level).data_vars)


def _limits(
    data: Arrays, estimator: Estimator, design: np.ndarray, log_z: np.ndarray, critical: float
) -> dict[str, np.ndarray]:
    model, rows, results = estimator.model, estimator.rows(data), []
    own, fixed, offset = (
        np.isin(model.owner, estimator.in_likelihood),
        model.fixed[:3],
        np.zeros(()),
    )
    if isinstance(estimator, ParetoEstimator):
        log_z, offset = log_z[:, None] + data["coef"][:, :, 0], data["coef"][:, :, -1]
        rows, fixed = (
            rows._replace(y=rows.y - offset, exposure=0 * rows.exposure),
            np.r_[0, fixed[1:]],
        )
    for k, member in enumerate(model.membership):
        to_user = estimator.bases[k][1][own][:, own]
        back = np.linalg.inv(to_user)
        spreads = (
            back @ data[name][:, k][:, own][:, :, own] @ back.T for name in ("bread", "covariance")
        )
        count = np.maximum((rows.density * member[rows.block]).sum(axis=1), 1)
        prior = (data["status"][:, k] == status.PENALISED) / count
        sites = *rows, data["coef"][:, k, own] @ back.T, *spreads, prior
        shared = member, estimator.design(k)[own], model.owner[own], fixed, critical
        limits = profile_limits(
            *(x[:, None] for x in sites), design[:, own] @ to_user, log_z[k], *shared
        )
        results.append(np.stack([limit + offset for limit in limits], axis=-1))
    return {"limits": np.stack(results, axis=1)}
