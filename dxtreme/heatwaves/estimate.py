"""What a fit of the heat-wave model found at every site, and summaries of its posterior."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from dxtreme.data.daily import Daily
from dxtreme.errors import InputError, UnsupportedError, check_share
from dxtreme.heatwaves.site_model import HeatwaveSpec, SiteModel
from dxtreme.inference.estimate import Estimate, needs_data
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.results import SECOND_COEFFICIENT, result_of
from dxtreme.parallel.scheduler import persist

#: Covariates that change within a season.
WITHIN_SEASON = ("day", "dayofyear", "month")
#: The dimension of the empirical quantiles that a fit keeps of each site.
LEVEL_QUANTILE = "level_quantile"
DRAWS = ("chain", "draw")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class HeatwaveEstimate(Estimate):
    """A pairwise estimate, which may be lazy, or the medians of a posterior with its draws."""

    #: None in a fit that was loaded without its data.
    source: Daily | None = None
    #: The draws of a fit by MCMC, laid out like `params` along ``chain`` and ``draw``.
    sample: xr.Dataset | None = None

    input_names = ("checksum", "threshold", "levels", "site_months")
    names_with_units = ("scale", "threshold")

    @functools.cached_property
    def spec(self) -> HeatwaveSpec:
        """The arguments of the fit."""
        return HeatwaveSpec.from_settings(self.settings)

    @property
    def method(self) -> str:
        """Either "pairwise" or "mcmc"."""
        return self.settings["method"]

    @property
    def inputs(self) -> xr.Dataset:
        # The months that a site observes follow from its data, and format 1 lacks them.
        return super().inputs.drop_vars("site_months", errors="ignore")

    @property
    def subgroups(self) -> dict[str, xr.Dataset]:
        if self.sample is None:
            return {}
        return {"posterior": self.sample}

    @property
    def daily(self) -> Daily:
        """The daily series that was fitted. It is an error if the fit was loaded without it."""
        if self.source is None:
            raise needs_data("This", "daily series")
        return self.source

    @property
    def posterior(self) -> xr.Dataset:
        """The MCMC draws. Asking a pairwise fit for them is an error."""
        if self.sample is None:
            raise _no_posterior()
        return self.sample

    @property
    def draws(self) -> Self:
        """The model at every draw of the posterior."""
        return replace(self.as_replicate(self.posterior, xr.Dataset), sample=None)

    @property
    def daily_covariates(self) -> list[str]:
        """The covariates of the formulas that change within a season."""
        return [name for name in WITHIN_SEASON if name in self.covariates]

    @property
    def site_model(self) -> SiteModel:
        """The model as the plain arrays that a worker needs."""
        return SiteModel.of(self.daily, self.parameters, self.spec)

    @property
    def in_memory(self) -> Self:
        """The same estimate in this process. A lazy fit runs once, however often this is used."""
        return self._computed if self.is_lazy else self

    def persisted(self) -> Self:
        # A fit that has already been computed is not run again.
        return vars(self).get("_computed") or super().persisted()

    @functools.cached_property
    def _computed(self) -> Self:
        (variables,) = persist("Heat waves", self.variables)
        return self.moved(variables=variables.compute())


def _no_posterior() -> UnsupportedError:
    return UnsupportedError("Only a fit by method='mcmc' has a posterior. Use dxtreme.bootstrap.")


def over_draws(estimate: HeatwaveEstimate, statistic: Callable[[HeatwaveEstimate], Any]) -> Any:
    """A statistic of a pairwise fit, or its posterior median.

    That median is not the statistic at the medians of the coefficients.
    """
    if estimate.sample is None:
        return statistic(estimate)
    return statistic(estimate.draws).median(DRAWS, skipna=False, keep_attrs=True)


def mean_deviance(estimate: HeatwaveEstimate) -> xr.DataArray:
    """The posterior mean of -2 log-likelihood, given the random effects."""
    if estimate.sample is None:
        raise _no_posterior()
    return (-2 * estimate["loglik"]).rename("deviance").assign_attrs(long_name="mean deviance")


def chain_diagnostic(estimate: HeatwaveEstimate, kind: str) -> xr.Dataset:
    """The stored "r_hat" or "ess" of the estimated parameters, laid out like `params`."""
    free = estimate.posterior[[p.variable for p in estimate.parameters.free]]
    names = {f"{name}_{kind}": name for name in free}
    return estimate.variables[list(names)].rename(names)


def posterior_intervals(
    estimate: HeatwaveEstimate, confidence: float, statistic: Callable[[Any], Any] | None = None
) -> Any:
    """Central intervals of the parameters, or of a function of the public fit, along ``bound``."""
    check_share("confidence", confidence)
    sample = estimate.posterior if statistic is None else statistic(result_of(estimate.draws))
    if not set(DRAWS) <= set(getattr(sample, "dims", ())):
        raise InputError("The statistic must keep the dimensions 'chain' and 'draw'.")
    shares = 0.5 + confidence * np.array([-0.5, 0.5])

    def ends(draws: np.ndarray) -> np.ndarray:
        # Without interpolation, which an infinite ratio would spoil.
        return np.moveaxis(np.quantile(draws, shares, axis=(-2, -1), method="nearest"), 0, -1)

    found = xr.apply_ufunc(ends, sample, input_core_dims=[DRAWS], output_core_dims=[["bound"]])
    return found.assign_coords(bound=["lower", "upper"])


def posterior_limits(
    estimate: HeatwaveEstimate, confidence: float
) -> tuple[xr.Dataset, xr.Dataset]:
    """The lower and the upper ends of the parameters' intervals, each laid out like `params`."""
    found = posterior_intervals(estimate, confidence)
    return found.sel(bound="lower", drop=True), found.sel(bound="upper", drop=True)


def posterior_covariance(estimate: HeatwaveEstimate) -> xr.DataArray:
    """The covariance of the draws of the estimated `params`."""
    draws = estimate.parameters.stacked(estimate.posterior)
    n_draws = draws.sizes["chain"] * draws.sizes["draw"]
    centred = draws - draws.mean(DRAWS, skipna=False)
    products = xr.dot(centred, centred.rename({COEFFICIENT: SECOND_COEFFICIENT}), dim=DRAWS)
    square = (COEFFICIENT, SECOND_COEFFICIENT)
    covariance = (products / n_draws).transpose(..., *square)
    covariance = covariance.assign_coords(dict.fromkeys(square, estimate.parameters.labels))
    return covariance.drop_attrs(deep=False).rename("covariance")
