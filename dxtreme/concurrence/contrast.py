"""How concurrence differs between periods, or between classes of a covariate."""

import numpy as np
import xarray as xr

from dxtreme.concurrence.area import cell_maps
from dxtreme.concurrence.estimators import Estimator, Observations
from dxtreme.concurrence.probability import around
from dxtreme.data.covariates import Covariates
from dxtreme.data.selection import Selector
from dxtreme.doubts import announce, carrying
from dxtreme.errors import InputError, check_integer, check_share
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.grammar import Strata, stratum_members
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.resampling.intervals import interval
from dxtreme.inference.resampling.schemes import multiplicities
from dxtreme.margins.ranks import MIN_N


def concurrence_contrast(
    maxima: xr.DataArray,
    strata: Strata,
    *,
    covariates: Covariates | None = None,
    origin: Selector | None = None,
    n: int = 200,
    confidence: float = 0.9,
    block: int = 1,
    seed: int = 0,
    max_distance: float | None = np.inf,
    by: str | None = "auto",
    metric: str | None = None,
    domain: xr.DataArray | None = None,
    interpolation: str = "nearest",
    minima: bool | None = None,
    min_n: int = MIN_N,
) -> xr.Dataset:
    """Compare the extent of extreme events between groups of years.

    For each group, this maps `concurrence_area`, or with `origin` the `concurrence_probability`
    around one site. A group's anomaly is its map minus that of the first group. Probabilities are
    estimated by Kendall's tau-b, and limits are percentiles from resampling years.

    Areas and probabilities are clipped to their possible range before the anomalies are taken. The
    limits and the mean anomaly come from the unclipped estimates, because clipping noise would bias
    them.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima on a grid or at stations.
    strata : mapping
        The name of each group, with the condition that selects its years, such as
        ``{"early": "year <= 1950", "late": "year > 1950"}``. The first group is the reference.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        The series that the conditions use, as in `fit_gev`.
    origin : mapping, optional
        A site, such as ``{"station": "013816"}``. If it is given, the probabilities around it are
        compared instead of the areas.
    n, confidence, block, seed
        The number of resamples, the confidence level of the limits, the number of consecutive years
        that are resampled together, and the random seed.
    max_distance, by, metric, domain, interpolation, minima, min_n
        As in `concurrence_area`.

    Returns
    -------
    xarray.Dataset
        Along ``stratum`` and the sites, it has the ``area`` or the probability ``p``, the
        ``anomaly``, and the anomaly's ``lower`` and ``upper`` limits. ``mean_anomaly`` is the mean
        over the sites, and ``mean_limits`` has its limits along ``bound``.

    Examples
    --------
    >>> periods = {"early": "year <= 1990", "late": "year > 1990"}
    >>> dx.concurrence_contrast(maxima, periods, n=20).anomaly.dims
    ('stratum', 'y', 'x')
    """
    check_draws(n, 2)
    check_integer("seed", seed, 0)
    check_share("confidence", confidence)
    data = Observations.check(maxima, by, metric, minima)
    members = checked_strata(data, strata, covariates, min_n)
    samples = _samples(members, data.blocks.resampling_units(block), n, seed)
    # A resample repeats years, and tau-a would count each repeat as a tie.
    estimator = Estimator("kendall", None, "b", True, min_n)
    if origin is None:
        cells = cell_maps(data, estimator, samples, max_distance, domain, interpolation)
        maps, doubts = cells.integrals.drop_vars("coverage"), cells.doubts
        low, high = cells.smallest.values.ravel(), cells.largest.values.ravel()
    else:
        data, used = data.held()
        maps = around(data, used, origin, estimator, samples, max_distance)
        maps, doubts = maps.isel(_result=0).rename("p"), estimator.doubts(data, used)
        low, high = np.zeros(1), np.ones(1)
    values = maps.transpose("_sample", ...).values.reshape(n + 1, len(members), -1)
    anomaly = np.moveaxis(values - values[:, :1], 0, -1)
    known = np.isfinite(anomaly[..., :1])
    mean = np.nansum(anomaly * known, axis=1) / np.maximum(
        (np.isfinite(anomaly) & known).sum(axis=1), 1
    )
    limits, overall = (
        interval(x[..., 0], x[..., 1:], REAL, confidence, False) for x in (anomaly, mean)
    )
    estimate = values[0].clip(low, high)
    columns = {
        str(maps.name): estimate,
        **_anomalies(estimate, anomaly[..., 0], limits, high - low),
    }
    table = xr.Dataset(
        {k: data.as_map(v, "stratum").assign_attrs(maps.attrs) for k, v in columns.items()}
    )
    table = table.assign(
        mean_anomaly=("stratum", mean[:, 0]), mean_limits=(("stratum", "bound"), overall)
    )
    sizes = "stratum", [int(chosen.sum()) for chosen in members.values()]
    table = table.assign_coords(stratum=list(members), bound=["lower", "upper"], n_blocks=sizes)
    announce(doubts)
    return carrying(table, doubts)


def _anomalies(
    estimate: np.ndarray, unclipped: np.ndarray, limits: np.ndarray, widest: np.ndarray
) -> dict[str, np.ndarray]:
    """Differences from the first class, with limits no further from 0 than `widest`.

    Where clipping the estimates has moved a difference, its limits stretch to hold it.
    """
    anomaly = estimate - estimate[:1]
    lower, upper = np.moveaxis(limits, -1, 0).clip(-widest, widest)
    moved = anomaly != unclipped
    return {
        "anomaly": anomaly,
        "lower": np.where(moved, np.minimum(lower, anomaly), lower),
        "upper": np.where(moved, np.maximum(upper, anomaly), upper),
    }


def checked_strata(
    data: Observations, strata: Strata, covariates: Covariates | None, min_n: int
) -> dict[str, np.ndarray]:
    """The blocks of at least two classes, each with enough of them."""
    members = stratum_members(strata, data.blocks, covariates)
    if len(members) < 2:
        raise InputError("A contrast needs at least two strata.")
    for name, chosen in members.items():
        if chosen.sum() < min_n:
            raise InputError(f"{name!r} has {chosen.sum()} blocks, under min_n={min_n}. Widen it.")
    return members


def _samples(
    members: dict[str, np.ndarray], units: np.ndarray, n: int, seed: int
) -> list[np.ndarray]:
    """The times of each class, and then those of each replicate.

    Classes that share no year are resampled apart, which keeps their sizes.
    """
    times = [np.flatnonzero(chosen) for chosen in members.values()]
    samples, shared = (
        list(times),
        sum(len(set(units[own])) for own in times) > len(set(units[np.concatenate(times)])),
    )
    for b in range(n):
        for k, own in enumerate(times):
            if shared:
                counts = multiplicities(units, seed, b)[own]
            else:
                counts = multiplicities(
                    np.unique(units[own], return_inverse=True)[1], seed, b * len(times) + k
                )
            samples.append(np.repeat(own, counts.astype(int)))
    return samples
