"""Posterior predictive p-values (Reich, Shaby and Cooley, section 5)."""

import calendar
import functools

import numpy as np
import xarray as xr
from scipy.special import expit

from dxtreme.errors import check_seed
from dxtreme.heatwaves.estimate import DRAWS, HeatwaveEstimate
from dxtreme.heatwaves.fitting.pairwise import in_chunks
from dxtreme.heatwaves.fitting.sites import SiteModel
from dxtreme.heatwaves.seasons import draw_excess
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.margins.sitewise import Arrays, map_sites, site_numbers

_STATISTICS = ["largest", "second_largest", "exceedances", "consecutive_pairs"]


def predictive_pvalues(estimate: HeatwaveEstimate, n: int, seed: int | None) -> xr.DataArray:
    """The share of `n` simulated records whose statistic is above the observed one."""
    check_draws(n, 20)
    coef = estimate.parameters.coefficients(estimate.posterior, linked=True).stack(
        _sample=DRAWS, create_index=False
    )
    coef = coef.isel(_sample=np.linspace(0, coef.sizes["_sample"] - 1, n).astype(int))
    periods, model = _periods(estimate), estimate.site_model
    masks = estimate.daily.by_season(np.array(list(periods.values())), False)
    inputs = in_chunks(
        estimate,
        threshold=estimate["threshold"],
        coef=coef.transpose(..., COEFFICIENT),
        number=site_numbers(estimate["status"]),
    )
    function = functools.partial(_p_values, model=model, masks=masks, seed=check_seed(seed))
    labels = {"period": list(periods), "statistic": _STATISTICS}
    sizes = {dim: len(names) for dim, names in labels.items()}
    found = map_sites(
        function, inputs, estimate.site_dims, {"pvalue": (tuple(labels), float)}, sizes
    )
    return found["pvalue"].compute().assign_coords(labels).rename("pvalue")


def _periods(estimate: HeatwaveEstimate) -> dict[str, np.ndarray]:
    """Masks along time: the whole record, each half of its years, and each month."""
    year, month = (estimate.table[name].to_numpy(int) for name in ("year", "month"))
    early = year <= (year[0] + year[-1] - 1) // 2
    halves = {f"{year[own][0]}-{year[own][-1]}": own for own in (early, ~early) if own.any()}
    months = {calendar.month_abbr[m]: month == m for m in dict.fromkeys(month.tolist())}
    return {"all": year == year, **halves, **months}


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
    """Each of `_STATISTICS` of one record, along (period, statistic)."""
    hot = (excess > 0) & masks
    top = np.partition(np.where(hot, excess, 0).reshape(len(masks), -1), -2)
    counts = (x.sum(axis=(1, 2)) for x in (hot, hot[..., 1:] & hot[..., :-1]))
    return np.column_stack([top[:, -1], top[:, -2], *counts])
