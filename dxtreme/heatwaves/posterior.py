"""What a fit by MCMC adds: its draws, their diagnostics and the Bayesian p-values."""

import calendar
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import expit

from dxtreme.errors import InputError, check_integer, check_seed, check_share
from dxtreme.heatwaves.checks import CHECKED
from dxtreme.heatwaves.core import HeatwaveCore
from dxtreme.heatwaves.sampler import Sampler
from dxtreme.heatwaves.seasons import draw_excess
from dxtreme.heatwaves.sites import SiteModel
from dxtreme.inference.convergence import effective_size, r_hat
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.io.store import Groups, Store
from dxtreme.kernels import status
from dxtreme.margins.sitewise import Arrays, map_sites, site_numbers

DRAWS = ("chain", "draw")
_STATISTICS = ["largest", "second_largest", "exceedances", "consecutive_pairs"]


class Posterior(HeatwaveCore):
    """With MCMC, `params` holds posterior medians, and `stderr` standard deviations."""

    _posterior: xr.Dataset | None = None

    @property
    def posterior(self) -> xr.Dataset:
        """Laid out like `params`, along ``chain`` and ``draw``, as ArviZ takes it."""
        if self._posterior is None:
            raise InputError("Only a fit by method='mcmc' has a posterior. Use dxtreme.bootstrap.")
        return self._posterior

    @property
    def draws(self) -> Self:
        """This fit at every draw, so that each of its methods gives a posterior sample."""
        twin = self._resampled(self.posterior, xr.Dataset)
        twin._posterior = None
        return twin

    @property
    def r_hat(self) -> xr.Dataset:
        """Rank-normalised split R-hat, laid out like `params`. It is 1 for chains that agree."""
        return self._diagnostic("r_hat")

    @property
    def ess(self) -> xr.Dataset:
        """The bulk effective sample size, laid out like `params`."""
        return self._diagnostic("ess")

    @property
    def deviance(self) -> xr.DataArray:
        """The posterior mean of -2 log-likelihood given the random effects; lower is better."""
        self.posterior  # noqa: B018  (raises for a pairwise fit)
        return (-2 * self.loglik).rename("deviance").assign_attrs(long_name="mean deviance")

    def at(self, at: Mapping[str, Any] | None = None, **values: Any) -> xr.Dataset:
        """The parameters on their natural scale at given covariates: with MCMC, their medians.

        Examples
        --------
        >>> heat_fit.at(year=[1981, 2020])["below"].dims
        ('year',)
        """
        return self._median(lambda fit: HeatwaveCore.at(fit, at, **values))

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
        check_share("confidence", confidence)
        sample = self.posterior if statistic is None else statistic(self.draws)
        if not set(DRAWS) <= set(getattr(sample, "dims", ())):
            raise InputError("The statistic must keep the dimensions 'chain' and 'draw'.")
        # Without interpolation, which an infinite ratio would spoil.
        shares = {"q": 0.5 + confidence * np.array([-0.5, 0.5]), "method": "nearest"}
        limits = xr.apply_ufunc(
            lambda x: np.moveaxis(np.quantile(x, axis=(-2, -1), **shares), 0, -1),
            sample,
            input_core_dims=[DRAWS],
            output_core_dims=[["bound"]],
        )
        return limits.assign_coords(bound=["lower", "upper"])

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
        check_integer("n", n, 20)
        coef = self._parameters.coefficients(self.posterior, linked=True).stack(
            _sample=DRAWS, create_index=False
        )
        coef = coef.isel(_sample=np.linspace(0, coef.sizes["_sample"] - 1, n).astype(int))
        periods, model = self._periods(), self._site_model()
        masks = self._input.by_season(np.array(list(periods.values())), False)
        inputs = self._in_chunks(
            threshold=self.threshold,
            coef=coef.transpose(..., COEFFICIENT),
            number=site_numbers(self.status),
        )
        function = functools.partial(_p_values, model=model, masks=masks, seed=check_seed(seed))
        labels = {"period": list(periods), "statistic": _STATISTICS}
        sizes = {dim: len(names) for dim, names in labels.items()}
        found = map_sites(
            function, inputs, self._site_dims, {"pvalue": (tuple(labels), float)}, sizes
        )
        return found["pvalue"].compute().assign_coords(labels).rename("pvalue")

    def _periods(self) -> dict[str, np.ndarray]:
        year, month = (self._table[name].to_numpy(int) for name in ("year", "month"))
        early = year <= (year[0] + year[-1] - 1) // 2
        halves = {f"{year[own][0]}-{year[own][-1]}": own for own in (early, ~early) if own.any()}
        months = {calendar.month_abbr[m]: month == m for m in dict.fromkeys(month.tolist())}
        return {"all": year == year, **halves, **months}

    def _median(self, statistic: Callable[[Self], Any]) -> Any:
        """Of a statistic over the draws. That of the coefficients would not give it."""
        if self._posterior is None:
            return statistic(self)
        return statistic(self.draws).median(DRAWS, skipna=False, keep_attrs=True)

    def _diagnostic(self, kind: str) -> xr.Dataset:
        names = {f"{name}_{kind}": name for name in self._free(self.posterior)}
        return self._dataset[list(names)].rename(names)

    def _free(self, posterior: xr.Dataset) -> xr.Dataset:
        return posterior[[p.variable for p in self._parameters.free]]

    def _sampled(self, sampler: Sampler, store: Store | None) -> Self:
        """The posterior, from a pairwise fit in memory."""
        model, code, size = self._site_model(), self.status, self._parameters.size
        values = self._input.series.transpose(*code.dims, ...).values.reshape(code.size, -1)
        excess = model.excess(values, self.threshold.values.ravel())
        usable = model.status(excess) == status.OK
        traces = np.full((code.size, sampler.chains, sampler.draws, size + 1), np.nan)
        for site, trace in sampler.run(
            model, {int(k): excess[k] for k in np.flatnonzero(usable)}, store
        ).items():
            traces[site] = trace if np.isfinite(trace).all() else np.nan
        traces[..., :-1] = traces[..., :-1] @ model.to_user.T
        found = xr.DataArray(
            traces.reshape(*code.shape, *traces.shape[1:]),
            code.coords,
            (*code.dims, *DRAWS, COEFFICIENT),
        )
        found = found.assign_coords({dim: np.arange(found.sizes[dim]) for dim in DRAWS})
        posterior = self._labelled(found[..., :-1], found[..., -1].notnull()).transpose(*DRAWS, ...)
        loglik = -0.5 * found[..., -1].mean(DRAWS, skipna=False)
        sampled = code.copy(
            data=np.where(loglik.notnull(), status.OK, status.NOT_CONVERGED).astype(np.int8)
        )
        own = self._summaries(posterior) | {
            "loglik": loglik.assign_attrs(long_name="mean log-likelihood given the effects"),
            "status": sampled.where(usable.reshape(code.shape), code),
            **{name: self._dataset[name] for name in ("n", *CHECKED)},
        }
        fit = self._with(self._inputs.assign(own))
        fit._settings = self._settings | {"method": "mcmc", "sampler": dataclasses.asdict(sampler)}
        fit._posterior = posterior
        return fit

    def _summaries(self, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
        found = {}
        for name, draws in posterior.items():
            found[f"{name}"] = draws.median(DRAWS, skipna=False).assign_attrs(
                self._dataset[name].attrs
            )
            spread = (draws - found[f"{name}"]).std(DRAWS, skipna=False).drop_attrs(deep=False)
            found[f"{name}_stderr"] = spread.assign_attrs(long_name="posterior standard deviation")
        for name, draws in self._free(posterior).items():
            for kind, function in (("r_hat", r_hat), ("ess", effective_size)):
                found[f"{name}_{kind}"] = xr.apply_ufunc(
                    function, draws, input_core_dims=[DRAWS]
                ).drop_attrs(deep=False)
        return found

    @property
    def _criterion(self) -> str:
        return "clic" if self._posterior is None else "deviance"

    def _own_groups(self) -> Groups:
        draws = {} if self._posterior is None else {f"{self._group}/posterior": self._posterior}
        return super()._own_groups() | draws

    @classmethod
    def _load(cls, store: Store) -> Self:
        fit = super()._load(store)
        if fit._settings["method"] == "mcmc":
            fit._posterior = store.read(f"{cls._group}/posterior").compute()
        return fit


def _p_values(
    data: Arrays, model: SiteModel, masks: np.ndarray, seed: int
) -> dict[str, np.ndarray]:
    observed = model.excess(data["values"], data["threshold"]).reshape(-1, *masks.shape[1:])
    result = np.full((len(observed), len(masks), len(_STATISTICS)), np.nan)
    for s in np.flatnonzero(np.isfinite(data["coef"]).all(axis=(1, 2))):
        rng, found = np.random.default_rng([seed, data["number"][s]]), []
        for coef in data["coef"][s] @ np.linalg.inv(model.to_user).T:
            eta = (model.owner == np.arange(5)[:, None]) * coef @ model.design
            eta = (eta + np.nan_to_num(model.fixed)[:, None]).reshape(5, *masks.shape[1:])
            gamma = expit(eta[4, :, 0]) if model.markov else np.exp(eta[4, :, 0])
            natural = expit(eta[0]), np.exp(eta[1]), eta[2], expit(eta[3, :, 0]), gamma
            found.append(
                _statistics(draw_excess(*natural, model.markov, rng) + 0 * observed[s], masks)
            )
        result[s] = (np.array(found) > _statistics(observed[s], masks)).mean(axis=0)
    return {"pvalue": result}


def _statistics(excess: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """(period, statistic)."""
    hot = (excess > 0) & masks
    top = np.partition(np.where(hot, excess, 0).reshape(len(masks), -1), -2)
    counts = (x.sum(axis=(1, 2)) for x in (hot, hot[..., 1:] & hot[..., :-1]))
    return np.column_stack([top[:, -1], top[:, -2], *counts])
