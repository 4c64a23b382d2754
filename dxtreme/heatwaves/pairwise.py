"""The censored pairwise fit at every site, the checks beside it, and its bootstrap replicates.

The task that fits a site also computes the few numbers from which the doubts judge it, so the data
is not read again. They are stored with the estimates. A fit by MCMC keeps those of the pairwise fit
from which its chains start.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from dxtreme.data.checksum import series_checksum
from dxtreme.data.daily import Daily
from dxtreme.data.maxima import split_like
from dxtreme.data.rounding import rounding_step
from dxtreme.data.time.coverage import COVERAGE
from dxtreme.empirical.checks import trend_pvalues
from dxtreme.empirical.sampling import mean_and_pvalue
from dxtreme.heatwaves.estimate import LEVEL_QUANTILE, HeatwaveEstimate
from dxtreme.heatwaves.model import pair_coefficient
from dxtreme.heatwaves.site_model import HeatwaveSpec, SiteModel
from dxtreme.inference.estimate import FREEDOM, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.resampling.schemes import Refits, Scheme
from dxtreme.inference.results import SECOND_COEFFICIENT
from dxtreme.kernels import status
from dxtreme.kernels.heatwave_model import ALPHA, BELOW, GAMMA
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.parallel.scheduler import persist

#: The variables of the checks, with their types.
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
# The first two lags are within the default likelihood, and the last tests what it implies.
_CHECKED_LAGS = (1, 3, 7)
# A gap in chi that matters.
_MIN_CHI_GAP = 0.1

_SQUARE = (COEFFICIENT, SECOND_COEFFICIENT)
# The dimensions besides the sites, and the type, of all that `_fit_and_check` returns.
_OUTPUTS: dict[str, Any] = {
    "coef": ((COEFFICIENT,), float),
    "stderr": ((COEFFICIENT,), float),
    "loglik": ((), float),
    "clic": ((), float),
    "threshold": ((), float),
    FREEDOM: ((), float),
    "covariance": (_SQUARE, float),
    "levels": ((LEVEL_QUANTILE,), float),
    "status": ((), np.int8),
    "n": ((), np.int32),
    "checksum": ((), np.int64),
} | {name: ((), dtype) for name, dtype in CHECKED.items()}
_LONG_NAMES = {
    "covariance": "covariance of the link-scale coefficients",
    "loglik": "censored pairwise log-likelihood",
    "clic": "composite likelihood information criterion",
    FREEDOM: "effective number of seasons behind the errors",
    "n": "number of exceedances",
    "levels": "empirical quantiles",
}

# A fit takes about 10 ms a site. These keep tasks, and batches of replicates, short.
_SITES_PER_TASK = 100
_FITS_PER_BATCH = 20_000
_MAX_BATCH = 100


def pairwise_variables(
    daily: Daily, parameters: Parameters, spec: HeatwaveSpec, threshold: xr.DataArray | None
) -> xr.Dataset:
    """The variables of the fit at every site. They are lazy if the data is."""
    # The fit keeps these empirical quantiles, so that it can answer for them without its data.
    quantiles = np.arange(500, 1001) / 1000
    if threshold is None:
        quantiles = np.r_[spec.quantile, quantiles[quantiles > spec.quantile + 1e-9]]
        inputs = in_chunks(daily)
    else:
        inputs = in_chunks(daily, threshold=threshold)
    model = SiteModel.of(daily, parameters, spec)
    function = functools.partial(_fit_and_check, model=model, quantiles=quantiles)
    sizes = dict.fromkeys(_SQUARE, parameters.size) | {LEVEL_QUANTILE: len(quantiles)}
    found = map_sites(function, inputs, site_dims(daily), _OUTPUTS, sizes)

    fitted = found["loglik"].notnull()
    dataset = labelled_coefficients(parameters, found.pop("coef"), fitted, found.pop("stderr"))
    for name, values in found.items():
        attrs = status.FLAGS if name == "status" else {"long_name": _LONG_NAMES.get(name, name)}
        dataset[name] = values.assign_attrs(attrs)
    for name in ("threshold", "levels", "scale"):
        if spec.units and name in dataset:
            dataset[name].attrs["units"] = spec.units
    labels = dict.fromkeys(_SQUARE, parameters.labels) | {LEVEL_QUANTILE: quantiles}
    return dataset.assign_coords(labels)


def site_dims(daily: Daily) -> tuple[Any, ...]:
    """The dimensions of the data other than time."""
    return tuple(dim for dim in daily.series.dims if dim != daily.time)


def in_chunks(daily: Daily, **maps: xr.DataArray) -> dict[str, xr.DataArray]:
    """The series, as "values", and some maps, in chunks of few enough sites for short tasks."""
    series = daily.series
    arrays = {"values": series}
    for name, values in maps.items():
        arrays[name] = values.broadcast_like(series, exclude=[daily.time])
    n_bytes = _SITES_PER_TASK * series.sizes[daily.time] * series.dtype.itemsize
    return split_like(arrays, series, daily.time, f"{n_bytes}B")


def labelled_coefficients(
    parameters: Parameters, coef: xr.DataArray, fitted: xr.DataArray, stderr: Any = None
) -> xr.Dataset:
    """Lay out link-scale coefficients like `params`, with their standard errors if given."""
    dataset = parameters.to_dataset(coef, fitted, linked=True)
    if stderr is not None:
        dataset = dataset.assign(parameters.stderr_variables(dataset, stderr, linked=True))
    return dataset.assign_coords({name: c.variable for name, c in fitted.coords.items()})


def _fit_and_check(data: Arrays, model: SiteModel, quantiles: np.ndarray) -> dict[str, np.ndarray]:
    """Fit and check the sites of one chunk.

    The threshold is the first of the `quantiles`, unless the data holds one.
    """
    values = data["values"]
    levels = model.sign * _row_quantiles(model.sign * values.astype(float), quantiles)
    threshold = data.get("threshold", levels[:, 0]).astype(float)
    excess = model.excess(values, threshold)
    fits = model.fit(excess)
    coef = fits.coef @ model.to_user.T
    # The sandwich covariance, with seasons as the independent units.
    moves = fits.influence()
    covariance = model.to_user @ (moves.mT @ moves) @ model.to_user.T
    return {
        "coef": coef,
        "covariance": covariance,
        "stderr": np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)),
        "loglik": fits.loglik,
        FREEDOM: _effective_seasons(moves),
        "clic": 2 * (moves * fits.scores).sum(axis=(1, 2)) - 2 * fits.loglik,
        "status": fits.status,
        "n": (excess > 0).sum(axis=1, dtype=np.int32),
        "threshold": threshold,
        "levels": levels,
        "checksum": series_checksum(values),
        **_checks(values, excess, coef, model),
    }


def _row_quantiles(values: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """`np.nanquantile` of each row, without its loop over the rows."""
    ordered = np.sort(values, axis=1)
    last = np.maximum((~np.isnan(values)).sum(axis=1) - 1, 0)
    position = np.round(last[:, None] * quantiles, 9)
    low = np.take_along_axis(ordered, np.floor(position).astype(int), axis=1)
    high = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=1)
    with np.errstate(invalid="ignore"):
        return low + (position % 1) * (high - low)


def _effective_seasons(moves: np.ndarray) -> np.ndarray:
    """Satterthwaite's degrees of freedom of a sandwich variance, pooled over the coefficients."""
    with np.errstate(invalid="ignore"):
        shares = moves**2 / (moves**2).sum(axis=1, keepdims=True)
    return 1 / (shares**2).sum(axis=1).mean(axis=1)


def _checks(
    values: np.ndarray, excess: np.ndarray, coef: np.ndarray, model: SiteModel
) -> dict[str, np.ndarray]:
    """The variables `CHECKED` of some sites, whose coefficients are in the user's terms."""
    by_season = excess.reshape(len(excess), model.n_seasons, model.length)
    hot = by_season > 0
    present = ~np.isnan(by_season)
    year = np.unique(model.daily.season) // 12
    own = model.from_user(coef)

    def predictor(parameter: int, days: slice) -> np.ndarray:
        mine = model.owner == parameter
        return own[:, mine] @ model.design[mine, days] + np.nan_to_num(model.fixed[parameter])

    with np.errstate(all="ignore"):
        # The fitted chance of an exceedance on each day, and the dependence in each season.
        log_odds = predictor(BELOW, slice(None)).astype(np.float32)
        tail = (1 / (1 + np.exp(log_odds))).reshape(by_season.shape)
        first_days = slice(None, None, model.length)
        alpha = expit(predictor(ALPHA, first_days))
        gamma = model.gamma_from(predictor(GAMMA, first_days))
        checks = {
            "site_seasons": present.any(axis=2).sum(axis=1),
            **_trend_check(hot, present, tail, year),
            **_dependence_check(hot, present, tail, alpha, gamma, model.markov),
            **_rounding_check(excess),
            **model.daily.coverage(~np.isnan(values)),
        }
    return {name: checks[name].astype(dtype) for name, dtype in CHECKED.items()}


def _trend_check(
    hot: np.ndarray, present: np.ndarray, tail: np.ndarray, year: np.ndarray
) -> dict[str, np.ndarray]:
    """Whether the exceedances that the fit does not explain rise or fall over the seasons."""
    observed = present.any(axis=2)
    n_seasons = observed.sum(axis=1)
    expected = (tail * present).sum(axis=2)
    surplus = hot.sum(axis=2) - expected
    mean_year = (year * observed).sum(axis=1) / n_seasons
    time = (year - mean_year[:, None]) * observed
    slope = (surplus * time).sum(axis=1) / (time**2).sum(axis=1)
    rise = slope * np.ptp(time, axis=1)
    return {
        "site_trend": rise * n_seasons / expected.sum(axis=1),
        "site_trend_pvalue": trend_pvalues(np.where(observed, surplus, np.nan), year),
    }


def _dependence_check(
    hot: np.ndarray,
    present: np.ndarray,
    tail: np.ndarray,
    alpha: np.ndarray,
    gamma: np.ndarray,
    markov: bool,
) -> dict[str, np.ndarray]:
    """How often a hot day is followed by another, against how often the fit expects it."""
    n_sites, n_seasons, length = hot.shape
    lags = [lag for lag in _CHECKED_LAGS if lag < length]
    surplus = np.zeros((len(lags), n_sites, n_seasons))
    counts = np.zeros(surplus.shape)
    # A season without a value can have any kernel, and a very wide one would be slow.
    gamma = np.where(present.any(axis=2), gamma, 0.5)
    for k, lag in enumerate(lags):
        theta = pair_coefficient(lag, alpha, gamma, markov)
        site, season, day = np.nonzero(hot[..., :-lag] & present[..., lag:])
        now = tail[site, season, day].astype(float)
        later = tail[site, season, day + lag].astype(float)
        log_neither = theta[site, season] / 2 * np.log((1 - now) * (1 - later))
        both = now + later + np.expm1(log_neither)
        np.add.at(surplus[k], (site, season), hot[site, season, day + lag] - both / now)
        np.add.at(counts[k], (site, season), 1)
    gap, pvalue = mean_and_pvalue(surplus, counts)
    pvalue = np.minimum(pvalue * len(lags), 1)  # Bonferroni's correction.
    # A gap too small to matter is no finding, however clear it is.
    pvalue[~(np.abs(gap) > _MIN_CHI_GAP) & ~np.isnan(pvalue)] = 1
    clearest = np.nan_to_num(pvalue, nan=2).argmin(axis=0)
    sites = np.arange(n_sites)
    return {
        "site_chi_gap": gap[clearest, sites],
        "site_chi_lag": np.array(lags)[clearest],
        "site_chi_pvalue": pvalue[clearest, sites],
    }


def _rounding_check(excess: np.ndarray) -> dict[str, np.ndarray]:
    """The step to which the exceedances were rounded, and their mean and least excess."""
    site, day = np.nonzero(excess > 0)
    count = np.bincount(site, minlength=len(excess))
    # Each site's exceedances are packed at the start of its row.
    column = np.arange(len(site)) - (count.cumsum() - count)[site]
    packed = np.full((len(excess), count.max(initial=1)), np.nan)
    packed[site, column] = excess[site, day]
    return {
        "site_step": rounding_step(packed),
        "site_mean_excess": np.nansum(packed, axis=1) / count,
        "site_least_excess": np.fmin.reduce(packed, axis=1),
    }


def refits(estimates: Sequence[HeatwaveEstimate], weights: np.ndarray, scheme: Scheme) -> Refits:
    """How to refit resampled seasons, from each site's estimate and with its threshold."""
    (estimate,) = estimates
    coef = estimate.parameters.coefficients(estimate.params, linked=True)
    inputs = in_chunks(estimate.daily, threshold=estimate["threshold"], coef=coef)
    inputs = dict(zip(inputs, persist("Reading", *inputs.values()), strict=True))
    return Refits(
        min(_FITS_PER_BATCH // estimate["status"].size, _MAX_BATCH),
        functools.partial(_refit, estimate.daily, estimate.site_model, inputs),
        functools.partial(_labelled_refits, estimate.parameters),
    )


def _refit(
    daily: Daily, model: SiteModel, inputs: dict[str, xr.DataArray], weights: np.ndarray
) -> dict[str, xr.DataArray]:
    """Refit every site under each row of `weights`, which has a weight for each day."""
    season_weights = daily.by_season(weights, 0.0).max(axis=-1)
    function = functools.partial(_refit_chunk, model=model, weights=season_weights)
    outputs = {"coef": ((REPLICATE, COEFFICIENT), float), "loglik": ((REPLICATE,), float)}
    return map_sites(function, inputs, site_dims(daily), outputs, {REPLICATE: len(weights)})


def _refit_chunk(data: Arrays, model: SiteModel, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Refit the sites of one chunk to each resample, keeping the original thresholds."""
    excess = model.excess(data["values"], data["threshold"])
    start = model.from_user(data["coef"])
    fits = [model.fit(excess, weight, start) for weight in weights]
    coef = np.stack([fit.coef for fit in fits], axis=1) @ model.to_user.T
    return {"coef": coef, "loglik": np.stack([fit.loglik for fit in fits], axis=1)}


def _labelled_refits(parameters: Parameters, found: dict[str, xr.DataArray]) -> list[xr.Dataset]:
    batch = labelled_coefficients(parameters, found["coef"], found["loglik"].notnull())
    batch = batch.assign({ORIGINAL_LOGLIK: found["loglik"]}).transpose(REPLICATE, ...)
    (batch,) = persist("Refits", batch)
    return [batch.compute()]
