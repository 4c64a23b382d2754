"""Kolmogorov-Smirnov tests of block maxima, by a parametric bootstrap at each site."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from dxtreme.data.rounding import checked_rounding, grid_of, rounding_grid, steps_text
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError, check_seed, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.draws import check_draws
from dxtreme.margins.distributions.gev import from_log_frechet, log_frechet
from dxtreme.margins.estimate import GROUP, MarginEstimate
from dxtreme.margins.estimators import Estimator, PointProcessEstimator
from dxtreme.margins.model import Rows
from dxtreme.margins.site_by_site import map_data
from dxtreme.margins.sitewise import Arrays, site_numbers
from dxtreme.parallel.scheduler import compute

#: What `site_tests` gives for each site and group.
OUTPUTS = ("statistic", "pvalue", "rounding")
# Records simulated at once, which bounds the memory.
_BATCH = 200
# Ties add about 0.2 step / scale to the statistic, whose spread is 0.15 / sqrt(n). Rounding matters
# from this step / scale times sqrt(n), where it moves the statistic by a fifth of that spread.
_MATTERS = 0.15


def site_tests(
    data: Arrays,
    estimator: Estimator,
    n: int,
    seed: int,
    refit: bool,
    rounding: float | str | None = "auto",
) -> dict[str, np.ndarray]:
    """The `OUTPUTS` along (site, group). "rounding" is the step of the simulated records, or 0."""
    data = {**data, "maxima": estimator.sample(data)}
    statistic = _distance(estimator, data["maxima"], data["coef"])
    pvalue = np.full(statistic.shape, np.nan)
    step, origin = _grids(data, estimator, rounding)
    for s in np.flatnonzero(~np.isnan(statistic).all(axis=1)):
        rng = np.random.default_rng([seed, data["number"][s]])
        site = {name: values[s] for name, values in data.items()}
        site |= {"step": step[s] @ estimator.model.membership, "origin": origin[s]}
        sizes = np.diff([*range(0, n, _BATCH), n])
        null = np.concatenate([_null(site, estimator, size, rng, refit) for size in sizes])
        pvalue[s] = (1 + (null >= statistic[s]).sum(axis=0)) / (1 + (null == null).sum(axis=0))
    return {"statistic": statistic, "pvalue": pvalue + 0 * statistic, "rounding": step}


def goodness_table(
    found: xr.Dataset, level: float, rounding: float | str | None = "auto"
) -> xr.Dataset:
    """The computed tests, with the control of false discoveries. Warns of a step that it found."""
    (table,) = compute("Goodness of fit", found)
    if rounding == "auto" and "rounding" in table and (rounded := table["rounding"] > 0).any():
        finding = (
            f"In {int(rounded.sum()):,} of {int(table['pvalue'].count()):,} tests the maxima are "
            f"rounded to steps of {steps_text(table['rounding'].values)}, so the simulated records "
            "were rounded likewise."
        )
        advice = "Name the step with rounding= to confirm it, or ignore it with rounding=None."
        announce(
            [Doubt("rounded", finding, advice, rounded, advises=["rounding", ("rounding", None)])]
        )
    return table.assign(false_discovery(table["pvalue"], level).data_vars)


def _grids(
    data: Arrays, estimator: Estimator, rounding: float | str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The step of the maxima along (site, group), 0 where it is ignored; and each grid's origin."""
    maxima, model = data["maxima"], estimator.model
    count = ~np.isnan(maxima) @ model.membership.T
    if rounding is None:
        return 0 * count, np.zeros(len(maxima))
    step, origin = rounding_grid(maxima) if rounding == "auto" else grid_of(maxima, float(rounding))
    scale = np.stack(
        [model.group_parameters(k, data["coef"])[1].mean(-1) for k in range(count.shape[1])]
    )
    least = _MATTERS * scale.T * (rounding == "auto")
    return np.where(step[:, None] * np.sqrt(count) > least, step[:, None], 0.0), origin


def _rounded(values: np.ndarray, site: Arrays) -> np.ndarray:
    """Round simulated maxima like the site's readings, and give them the site's gaps."""
    step, origin = site["step"], site["origin"]
    with np.errstate(all="ignore"):
        nearest = origin + step * np.rint((values - origin) / step)
    return np.where(step > 0, nearest, values) + 0 * site["maxima"]


def _distance(estimator: Estimator, maxima: np.ndarray, coef: np.ndarray) -> np.ndarray:
    model, distances = estimator.model, []
    log_z = log_frechet(model.sign * maxima, *np.moveaxis(model.block_parameters(coef), -2, 0))
    for group in model.groups:
        with np.errstate(all="ignore"):
            uniform = np.sort(np.exp(-np.exp(-log_z[..., group.times])), axis=-1)
            count = (uniform == uniform).sum(axis=-1, keepdims=True)
            middle = (np.arange(len(group.times)) + 0.5) / count
            distances.append(np.fmax.reduce(np.abs(uniform - middle) + 0.5 / count, axis=-1))
    return np.stack(distances, axis=-1)


def _null(
    site: Arrays, estimator: Estimator, n: int, rng: np.random.Generator, refit: bool
) -> np.ndarray:
    """The statistics of records that have the site's gaps."""
    gev, sign, ones = (
        estimator.model.block_parameters(site["coef"]),
        estimator.model.sign,
        np.ones(len(site["maxima"])),
    )
    if isinstance(estimator, PointProcessEstimator) and refit:
        highest, rows = _poisson_process(site, gev, n, rng)
        coef = estimator.fit_rows(rows, ones).coef
        return _distance(estimator, _rounded(sign * highest, site), coef)
    maxima = _rounded(sign * from_log_frechet(rng.gumbel(size=(n, len(ones))), *gev), site)
    maxima = estimator.sample({"maxima": maxima})
    coef = estimator.fit_data({"maxima": maxima}, ones).coef if refit else site["coef"]
    return _distance(estimator, maxima, coef)


def _poisson_process(
    site: Arrays, gev: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, Rows]:
    """Simulate the largest points of each block from a Poisson process.

    The result is the block maxima, and the likelihood terms of the points over the threshold.
    """
    threshold, share = site["threshold"], site["share"] * np.isfinite(site["threshold"] + gev[0])
    with np.errstate(all="ignore"):
        rate = np.nan_to_num(np.exp(-log_frechet(threshold, *gev)), posinf=0).max()
        arrivals = rng.exponential(size=(n, int(rate + 6 * rate**0.5) + 4, len(share))).cumsum(1)
        points = from_log_frechet(np.log(share / arrivals), *gev)
    above = ((points > threshold) & (share > 0)).reshape(n, -1) * 1.0
    y = np.hstack([np.tile(threshold, (n, 1)), points.reshape(n, -1)])
    block = np.tile(np.arange(y.shape[1]) % len(share), (n, 1))
    shares = np.tile(share, (n, 1))
    return points[:, 0], Rows(
        y, block, np.hstack([0 * shares, above]), np.hstack([shares, 0 * above])
    )


def site_goodness(
    estimate: MarginEstimate, n: int, level: float, seed: int | None, rounding: float | str | None
) -> xr.Dataset:
    """Kolmogorov-Smirnov tests against `n` simulated records at each site, each refitted."""
    check_draws(n, 19)
    check_share("level", level)
    sites = estimate.variables["checksum"]
    numbers = site_numbers(sites)
    outputs = dict.fromkeys(OUTPUTS, ((GROUP,), float))
    more = {"coef": estimate.site_coefficients(), "number": numbers}
    found = map_data(
        estimate,
        site_tests,
        outputs,
        more,
        n=n,
        seed=check_seed(seed),
        refit=not estimate.is_smoothed,
        rounding=checked_rounding(rounding),
    )
    return goodness_table(estimate.label_groups(xr.Dataset(found)), level, rounding)


def term_significance(
    estimate: MarginEstimate, parameter: str, term: str, level: float
) -> xr.Dataset:
    """Wald tests of one coefficient at every site, with control of false discoveries."""
    if f"{parameter}: {term}" not in estimate.parameters.labels:
        terms = ", ".join(label for label in estimate.parameters.labels if ": " in label)
        raise InputError(f"{parameter} has no term {term!r}. The fit has: {terms or 'none'}.")
    value, error = (
        each[f"{parameter}_coef"].sel({f"{parameter}_term": term}, drop=True)
        for each in (estimate.params, estimate.stderr)
    )
    table = xr.Dataset({"estimate": value, "z": value / error}).compute()
    table["pvalue"] = table["z"].copy(data=2 * ndtr(-np.abs(table["z"].values)))
    return table.assign(false_discovery(table["pvalue"], level).data_vars)
