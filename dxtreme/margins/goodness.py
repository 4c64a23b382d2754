"""The test, at every site of a marginal fit, of whether the maxima follow its distribution."""

import functools

import numpy as np
import xarray as xr

from dxtreme.data.rounding import checked_rounding, grid_of, rounding_grid, steps_text
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import UnsupportedError, check_seed, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.draws import check_draws
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import N_LOW, REGIONAL_SKEW, Estimator, missing_like
from dxtreme.margins.model import MarginModel
from dxtreme.margins.site_by_site import map_data
from dxtreme.margins.sitewise import Arrays, site_numbers
from dxtreme.parallel.scheduler import compute

Rounding = float | str | None

# Records simulated at once, which bounds the memory.
_BATCH = 200
# Ties add about 0.2 step / scale to the statistic, whose spread is 0.15 / sqrt(n). Rounding matters
# from this step / scale times sqrt(n), where it moves the statistic by a fifth of that spread.
_ROUNDING_MATTERS = 0.15


def site_goodness(
    estimate: MarginEstimate, n: int, level: float, seed: int | None, rounding: Rounding
) -> xr.Dataset:
    """Kolmogorov-Smirnov tests against `n` simulated records at each site.

    The records are fitted again, unless the fit borrows from other sites and one hardly moves it.
    """
    check_draws(n, 19)
    check_share("level", level)
    has_low_floods = N_LOW in estimate.variables and bool(estimate[N_LOW].any())
    if estimate.spec.sample.has_intervals or has_low_floods or REGIONAL_SKEW in estimate.variables:
        raise UnsupportedError(
            "The test of fit cannot simulate records with intervals, low floods or a regional "
            "skew. The doubt poor_fit, in .doubts, allows for them."
        )
    found = map_data(
        estimate,
        _site_tests,
        dict.fromkeys(("statistic", "pvalue", "rounding"), ((GROUP,), float)),
        {"coef": estimate.site_coefficients(), "number": site_numbers(estimate.site_labels)},
        n=n,
        seed=check_seed(seed),
        refit=not estimate.spec.method.borrows,
        rounding=checked_rounding(rounding),
    )
    (table,) = compute("Goodness of fit", estimate.label_groups(xr.Dataset(found)))
    if rounding == "auto":
        announce(_rounding_doubts(table))
    return table.assign(false_discovery(table["pvalue"], level).data_vars)


def _rounding_doubts(table: xr.Dataset) -> list[Doubt]:
    rounded = table["rounding"] > 0
    if not rounded.any():
        return []
    finding = (
        f"In {int(rounded.sum()):,} of {int(table['pvalue'].count()):,} tests the maxima are "
        f"rounded to steps of {steps_text(table['rounding'].values)}, so the simulated records "
        "were rounded likewise."
    )
    advice = "Name the step with rounding= to confirm it, or ignore it with rounding=None."
    return [Doubt("rounded", finding, advice, rounded, advises=["rounding", ("rounding", None)])]


def _site_tests(
    data: Arrays, estimator: Estimator, n: int, seed: int, refit: bool, rounding: Rounding
) -> dict[str, np.ndarray]:
    """The tests along (site, group). "rounding" is the step of the simulated records, or 0."""
    model = estimator.model
    data = {**data, "maxima": estimator.sample(data)}
    statistic = _distance(model, data["maxima"], data["coef"])
    pvalue = np.full(statistic.shape, np.nan)
    step, origin = _rounding_grids(data, model, rounding)
    batch_sizes = np.diff([*range(0, n, _BATCH), n])
    for s in np.flatnonzero(~np.isnan(statistic).all(axis=1)):
        rng = np.random.default_rng([seed, data["number"][s]])
        site = {name: values[s] for name, values in data.items()}
        site |= {"step": step[s] @ model.membership, "origin": origin[s]}
        null = np.concatenate([_null(site, estimator, size, rng, refit) for size in batch_sizes])
        as_far = (null >= statistic[s]).sum(axis=0)
        fitted = (~np.isnan(null)).sum(axis=0)
        pvalue[s] = (1 + as_far) / (1 + fitted)
    return {"statistic": statistic, "pvalue": missing_like(pvalue, statistic), "rounding": step}


def _null(
    site: Arrays, estimator: Estimator, n: int, rng: np.random.Generator, refit: bool
) -> np.ndarray:
    """The statistics of `n` records that are simulated from the fit of one site."""
    as_recorded = functools.partial(_as_recorded, site)
    if refit:
        maxima, coef = estimator.simulate_and_refit(site, n, rng, as_recorded)
    else:
        coef = site["coef"]
        maxima = estimator.sample({"maxima": as_recorded(estimator.simulate(coef, n, rng))})
    return _distance(estimator.model, maxima, coef)


def _distance(model: MarginModel, maxima: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """The Kolmogorov-Smirnov statistic of each record in each group."""
    parameters = np.moveaxis(model.block_parameters(coef), -2, 0)
    log_z = model.distribution.log_frechet(model.sign * maxima, *parameters)
    distances = []
    for group in model.groups:
        with np.errstate(all="ignore"):
            uniform = np.sort(np.exp(-np.exp(-log_z[..., group.times])), axis=-1)
            count = (~np.isnan(uniform)).sum(axis=-1, keepdims=True)
            middle_of_step = (np.arange(len(group.times)) + 0.5) / count
            gaps = np.abs(uniform - middle_of_step) + 0.5 / count
            distances.append(np.fmax.reduce(gaps, axis=-1))
    return np.stack(distances, axis=-1)


def _rounding_grids(
    data: Arrays, model: MarginModel, rounding: Rounding
) -> tuple[np.ndarray, np.ndarray]:
    """The step of the maxima along (site, group), 0 where it is ignored; and each grid's origin."""
    maxima = data["maxima"]
    count = ~np.isnan(maxima) @ model.membership.T
    if rounding is None:
        return np.zeros(count.shape), np.zeros(len(maxima))
    scale = model.mean_scale(data["coef"])
    if model.distribution.log_base:  # That is a scale of logarithms, and the step is not.
        typical = np.nansum(maxima, axis=1) / np.maximum(count.sum(axis=1), 1)
        scale = scale * model.distribution.log_base * typical[:, None]
    if rounding == "auto":
        step, origin = rounding_grid(maxima)
        least = _ROUNDING_MATTERS * scale
    else:
        step, origin = grid_of(maxima, float(rounding))
        least = missing_like(np.zeros(scale.shape), scale)
    matters = step[:, None] * np.sqrt(count) > least
    return np.where(matters, step[:, None], 0.0), origin


def _as_recorded(site: Arrays, values: np.ndarray) -> np.ndarray:
    """Round simulated maxima like the site's readings, and give them the site's gaps."""
    step = site["step"]
    with np.errstate(all="ignore"):
        nearest = site["origin"] + step * np.rint((values - site["origin"]) / step)
    return missing_like(np.where(step > 0, nearest, values), site["maxima"])
