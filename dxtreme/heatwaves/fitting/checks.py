"""The few numbers for each site from which the doubts judge a heat-wave fit.

They are computed in the task that fits the site, so the data is not read again, and are stored
with the estimates. A fit by MCMC keeps those of the pairwise fit from which its chains start.
"""

from typing import Any

import numpy as np
from scipy.special import expit

from dxtreme.data.rounding import rounding_step
from dxtreme.data.time.coverage import COVERAGE
from dxtreme.empirical.records import trend_pvalues
from dxtreme.empirical.years import mean_and_pvalue
from dxtreme.heatwaves import closed_forms
from dxtreme.heatwaves.fitting.sites import SiteModel, fit_chunk
from dxtreme.kernels.heatwave_model import ALPHA
from dxtreme.margins.sitewise import Arrays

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
        tail, alpha, gamma = _fitted(found["coef"], model, by_season.shape)
        checks = {
            "site_seasons": present.any(axis=2).sum(axis=1),
            **_trend(hot, present, tail, np.unique(model.daily.season) // 12),
            **_serial(hot, present, tail, alpha, gamma, model.markov),
            **_rounding(excess),
            **model.daily.coverage(~np.isnan(data["values"])),
        }
    return found | {name: checks[name].astype(dtype) for name, dtype in CHECKED.items()}


def _fitted(coef: np.ndarray, model: SiteModel, shape: tuple[int, ...]) -> list[np.ndarray]:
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
        theta = closed_forms.extremal_coefficient(lag, alpha, gamma, markov)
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
