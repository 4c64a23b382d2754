"""The censored pairwise fit at every site, and its bootstrap replicates."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from dxtreme.data.maxima import split_like
from dxtreme.data.rounding import rounding_step
from dxtreme.data.time.coverage import COVERAGE
from dxtreme.empirical.checks import trend_pvalues
from dxtreme.empirical.sampling import mean_and_pvalue
from dxtreme.heatwaves.estimate import LEVEL_QUANTILE, HeatwaveEstimate
from dxtreme.heatwaves.model import pair_coefficient
from dxtreme.heatwaves.site_model import SiteModel, fit_chunk, refit_chunk
from dxtreme.inference.estimate import FREEDOM, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.inference.results import SECOND_COEFFICIENT
from dxtreme.kernels import status
from dxtreme.kernels.heatwave_model import ALPHA
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.parallel.scheduler import persist

_SQUARE = (COEFFICIENT, SECOND_COEFFICIENT)
# A replicate takes about 10 ms a site.
_BATCH_FITS, _MAX_BATCH, _SITES_PER_TASK = 20_000, 100, 100
_LONG_NAMES = {
    "covariance": "covariance of the link-scale coefficients",
    "loglik": "censored pairwise log-likelihood",
    "clic": "composite likelihood information criterion",
    FREEDOM: "effective number of seasons behind the errors",
    "n": "number of exceedances",
    "levels": "empirical quantiles",
}


def fit_pairwise(estimate: HeatwaveEstimate) -> HeatwaveEstimate:
    """The fit at every site, lazy if the data is. It starts from what `prepared` returns."""
    given = {str(name): values for name, values in estimate.variables.items()}
    quantile, size = estimate.settings["quantile"], estimate.parameters.size
    grid = np.arange(500, 1001) / 1000
    quantiles = grid if given else np.r_[quantile, grid[grid > quantile + 1e-9]]
    outputs: dict[str, Any] = dict.fromkeys(("coef", "stderr"), ((COEFFICIENT,), float))
    outputs |= dict.fromkeys(("loglik", "clic", "threshold", FREEDOM), ((), float))
    outputs |= {"covariance": (_SQUARE, float), "levels": ((LEVEL_QUANTILE,), float)}
    outputs |= {"status": ((), np.int8), "n": ((), np.int32), "checksum": ((), np.int64)}
    outputs |= {name: ((), dtype) for name, dtype in CHECKED.items()}
    sizes = dict.fromkeys(_SQUARE, size) | {LEVEL_QUANTILE: len(quantiles)}
    function = functools.partial(fit_and_check, model=estimate.site_model, quantiles=quantiles)
    found = map_sites(function, in_chunks(estimate, **given), estimate.site_dims, outputs, sizes)
    dataset = labelled_coefficients(
        estimate.parameters, found.pop("coef"), found["loglik"].notnull(), found.pop("stderr")
    )
    for name, values in found.items():
        text = {"long_name": _LONG_NAMES.get(name, name)}
        dataset[name] = values.assign_attrs(status.FLAGS if name == "status" else text)
    for name in ("threshold", "levels", "scale") * bool(estimate.settings["units"]):
        if name in dataset:
            dataset[name].attrs["units"] = estimate.settings["units"]
    labels = dict.fromkeys(_SQUARE, estimate.parameters.labels) | {LEVEL_QUANTILE: quantiles}
    return estimate.with_variables(dataset.assign_coords(labels))


def refits(estimates: Sequence[HeatwaveEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    """How to refit resampled seasons, from each site's estimate and with its threshold."""
    (estimate,) = estimates
    coef = estimate.parameters.coefficients(estimate.params, linked=True)
    inputs = in_chunks(estimate, threshold=estimate["threshold"], coef=coef)
    inputs = dict(zip(inputs, persist("Reading", *inputs.values()), strict=True))
    return Refits(
        min(_BATCH_FITS // estimate["status"].size, _MAX_BATCH),
        functools.partial(_refit, estimate, estimate.site_model, inputs),
        functools.partial(_labelled_refits, estimate.parameters),
    )


def _refit(
    estimate: HeatwaveEstimate,
    model: SiteModel,
    inputs: dict[str, xr.DataArray],
    weights: np.ndarray,
) -> dict[str, xr.DataArray]:
    by_season = estimate.daily.by_season(weights, 0.0).max(axis=-1)
    function = functools.partial(refit_chunk, model=model, weights=by_season)
    outputs = {"coef": ((REPLICATE, COEFFICIENT), float), "loglik": ((REPLICATE,), float)}
    return map_sites(function, inputs, estimate.site_dims, outputs, {REPLICATE: len(weights)})


def _labelled_refits(parameters: Parameters, found: dict[str, xr.DataArray]) -> list[xr.Dataset]:
    batch = labelled_coefficients(parameters, found["coef"], found["loglik"].notnull())
    batch = batch.assign({ORIGINAL_LOGLIK: found["loglik"]}).transpose(REPLICATE, ...)
    return [persist("Refits", batch)[0].compute()]


def in_chunks(estimate: HeatwaveEstimate, **more: xr.DataArray) -> dict[str, xr.DataArray]:
    """The series and some maps, in chunks of few enough sites for short tasks."""
    series, time = estimate.daily.series, estimate.daily.time
    size = f"{_SITES_PER_TASK * series.sizes[time] * series.dtype.itemsize}B"
    maps = {name: array.broadcast_like(series, exclude=[time]) for name, array in more.items()}
    return split_like({"values": series, **maps}, series, time, size)


def labelled_coefficients(
    parameters: Parameters, coef: xr.DataArray, fitted: xr.DataArray, stderr: Any = None
) -> xr.Dataset:
    """Lay out link-scale coefficients like `params`, with their standard errors if given."""
    dataset = parameters.to_dataset(coef, fitted, linked=True)
    if stderr is not None:
        dataset = dataset.assign(parameters.stderr_variables(dataset, stderr, linked=True))
    return dataset.assign_coords({name: c.variable for name, c in fitted.coords.items()})


#: The variables that `fit_and_check` adds, with their types.
CHECKED: dict[str, Any] = COVERAGE | dict.fromkeys(
    (
        "site_seasons",  # Those that have any value.
        "site_trend",  # The rise in exceedances that the fit lacks, as a share of their mean.
        "site_trend_pvalue",
        "site_chi_gap",  # The empirical less the fitted chi, at the lag where it is clearest.
        "site_chi_lag",
        "site_chi_pvalue",
        "site_step",  # To which the exceedances were rounded, or 0.
        "site_mean_excess",
        "site_least_excess",
    ),
    np.float32,
)
#: The first two lags are within the default likelihood, and the last tests what it implies.
LAGS = (1, 3, 7)
#: A gap in chi that matters.
MIN_CHI_GAP = 0.1


def fit_and_check(data: Arrays, model: SiteModel, quantiles: np.ndarray) -> dict[str, np.ndarray]:
    """The results of `fit_chunk`, and the variables `CHECKED`."""
    found = fit_chunk(data, model, quantiles)
    excess = model.excess(data["values"], found["threshold"])
    by_season = excess.reshape(len(excess), model.design.shape[1] // model.length, model.length)
    hot, present = by_season > 0, ~np.isnan(by_season)
    with np.errstate(all="ignore"):
        tail, alpha, gamma = _fitted_parameters(found["coef"], model, by_season.shape)
        checks = {
            "site_seasons": present.any(axis=2).sum(axis=1),
            **_trend(hot, present, tail, np.unique(model.daily.season) // 12),
            **_serial(hot, present, tail, alpha, gamma, model.markov),
            **_rounding(excess),
            **model.daily.coverage(~np.isnan(data["values"])),
        }
    return found | {name: checks[name].astype(dtype) for name, dtype in CHECKED.items()}


def _fitted_parameters(
    coef: np.ndarray, model: SiteModel, shape: tuple[int, ...]
) -> list[np.ndarray]:
    """The chance of an exceedance along (site, season, day), and alpha and gamma by season."""
    own = coef @ np.linalg.inv(model.to_user).T

    def linked(k: int, days: slice) -> np.ndarray:
        mine = model.owner == k
        return own[:, mine] @ model.design[mine, days] + np.nan_to_num(model.fixed[k])

    first_days = slice(None, None, model.length)
    alpha, gamma = linked(ALPHA, first_days), linked(ALPHA + 1, first_days)
    tail = 1 / (1 + np.exp(linked(0, slice(None)).astype(np.float32)))
    return [tail.reshape(shape), expit(alpha), expit(gamma) if model.markov else np.exp(gamma)]


def _trend(
    hot: np.ndarray, present: np.ndarray, tail: np.ndarray, year: np.ndarray
) -> dict[str, np.ndarray]:
    """Whether the exceedances that the fit does not explain rise or fall over the seasons."""
    used, expected = present.any(axis=2), (tail * present).sum(axis=2)
    surplus, n = hot.sum(axis=2) - expected, used.sum(axis=1, keepdims=True)
    time = (year - (year * used).sum(axis=1, keepdims=True) / n) * used
    slope = (surplus * time).sum(axis=1) / (time**2).sum(axis=1)
    return {
        "site_trend": slope * np.ptp(time, axis=1) * n[:, 0] / expected.sum(axis=1),
        "site_trend_pvalue": trend_pvalues(np.where(used, surplus, np.nan), year),
    }


def _serial(
    hot: np.ndarray,
    present: np.ndarray,
    tail: np.ndarray,
    alpha: np.ndarray,
    gamma: np.ndarray,
    markov: bool,
) -> dict[str, np.ndarray]:
    """How often a hot day is followed by another, against how often the fit expects it."""
    lags = [lag for lag in LAGS if lag < hot.shape[2]]
    terms = np.zeros((2, len(lags), *hot.shape[:2]))
    # A season without a value can have any kernel, and a very wide one would be slow.
    gamma = np.where(present.any(axis=2), gamma, 0.5)
    for k, lag in enumerate(lags):
        theta = pair_coefficient(lag, alpha, gamma, markov)
        site, season, day = np.nonzero(hot[..., :-lag] & present[..., lag:])
        now, later = (tail[site, season, d].astype(float) for d in (day, day + lag))
        both = now + later + np.expm1(theta[site, season] / 2 * np.log((1 - now) * (1 - later)))
        np.add.at(terms[0, k], (site, season), hot[site, season, day + lag] - both / now)
        np.add.at(terms[1, k], (site, season), 1)
    gap, pvalue = mean_and_pvalue(terms[0], terms[1])
    # A gap too small to matter is no finding, however clear it is.
    pvalue = np.where(np.abs(gap) > MIN_CHI_GAP, np.minimum(pvalue * len(lags), 1), 1 + 0 * pvalue)
    worst = np.nan_to_num(pvalue, nan=2).argmin(axis=0), np.arange(len(hot))
    return {
        "site_chi_gap": gap[worst],
        "site_chi_lag": np.array(lags)[worst[0]],
        "site_chi_pvalue": pvalue[worst],
    }


def _rounding(excess: np.ndarray) -> dict[str, np.ndarray]:
    site, day = np.nonzero(excess > 0)
    n = np.bincount(site, minlength=len(excess))
    top = np.full((len(excess), n.max(initial=1)), np.nan)
    top[site, np.arange(len(site)) - (n.cumsum() - n)[site]] = excess[site, day]
    return {
        "site_step": rounding_step(top),
        "site_mean_excess": np.nansum(top, axis=1) / n,
        "site_least_excess": np.fmin.reduce(top, axis=1),
    }
