"""Tests of an ensemble: whether its members are independent, and like the observed record."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import fdtrc

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import as_maxima
from dxtreme.data.maxima import split_like
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.members import Members, count_members, member_sizes
from dxtreme.defaults import SIGNIFICANCE
from dxtreme.errors import InputError, check_seed, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.draws import check_draws
from dxtreme.margins.members import with_members_in_time
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.parallel.scheduler import compute

_MIN_YEARS = 5
_LONG_NAMES = {
    "correlation": "rank correlation between two members",
    "effective_members": "number of independent members that are worth as much",
    "pvalue": "p-value of independence",
}


def member_independence(
    maxima: xr.DataArray, members: Members, *, detrend: bool = True, level: float = SIGNIFICANCE
) -> xr.Dataset:
    """Test at every site whether the members of an ensemble have their high years together.

    Each member's maxima are ranked over the years, and an analysis of variance asks whether the
    mean rank differs from year to year. Members of a forecast do so at short lead times, before
    they have forgotten their common start.

    Parameters
    ----------
    maxima : xarray.DataArray
        The ensemble's maxima, with one block a year. NaN is missing.
    members : str or list of str
        The dimensions of the members. Any other one, such as the lead time, is tested apart.
    detrend : bool
        Whether to remove a linear trend that the members share, so that it does not count as
        dependence.
    level : float
        The false discovery rate across the map.

    Returns
    -------
    xarray.Dataset
        ``correlation``, the mean rank correlation between two members; ``effective_members``,
        which is ``m / (1 + (m - 1) correlation)`` and at most the number ``m`` of members; and
        ``pvalue``, with ``qvalue`` and ``significant`` as in `dxtreme.false_discovery`.

    Examples
    --------
    Neighbouring cells, taken as members, share their storms:

    >>> bool(dx.member_independence(maxima, "x").significant.all())
    True
    """
    check_share("level", level)
    ensemble, years, count = yearly_ensemble(maxima, members)
    function = functools.partial(_analysis_of_variance, years=years, count=count, detrend=detrend)
    outputs = dict.fromkeys(_LONG_NAMES, ((), float))
    found = map_sites(function, {"maxima": ensemble}, ensemble.dims[1:], outputs, {})
    named = {name: found[name].assign_attrs(long_name=text) for name, text in _LONG_NAMES.items()}
    (table,) = compute("Independence of members", xr.Dataset(named))
    return table.assign(false_discovery(table["pvalue"], level).data_vars)


def yearly_ensemble(maxima: xr.DataArray, members: Members) -> tuple[xr.DataArray, np.ndarray, int]:
    """The checked maxima with their members stacked, their years, and the number of members."""
    maxima = as_maxima(maxima)
    sizes = member_sizes(maxima, members)
    years = years_of(maxima, "maxima")
    if (count := count_members(sizes)) < 2:
        raise InputError("The ensemble has one member. Name a dimension with several in members.")
    return with_members_in_time({"maxima": maxima}, sizes)["maxima"], years, count


def years_of(maxima: xr.DataArray, argument: str) -> np.ndarray:
    """The year in which each block starts, if there is one block a year."""
    blocks = Blocks.of(maxima)
    if blocks.per_year > 1:
        raise InputError(
            f"{argument} has several blocks a year, whose seasonal cycle would decide the test. "
            "Select one month or season, or take annual maxima."
        )
    return blocks.start // 12


def _without_trend(values: np.ndarray, years: np.ndarray) -> np.ndarray:
    """Values along (site, year, member), less the least-squares slope that the members share."""
    seen = np.isfinite(values)
    middle = years @ seen / np.maximum(seen.sum(axis=1), 1)
    time = seen * (years[:, None] - middle[:, None])
    product = np.sum(time * np.nan_to_num(values), (1, 2), where=seen)
    square = np.sum(time * time, (1, 2), where=seen)
    slope = product / np.where(square > 0, square, 1)
    return values - time * slope[:, None, None]


def _analysis_of_variance(
    data: Arrays, years: np.ndarray, count: int, detrend: bool
) -> dict[str, np.ndarray]:
    from scipy.stats import rankdata  # Importing scipy.stats takes half a second.

    values = data["maxima"].reshape(-1, len(years), count)
    values = _without_trend(values, years) if detrend else values
    seen = ~np.isnan(values)
    size = seen.sum(axis=2)
    length = seen.sum(axis=1)
    n_years = (size > 0).sum(axis=1)
    n_members = (length > 0).sum(axis=1)
    total = size.sum(axis=1)
    rank = np.nan_to_num(rankdata(values, axis=1, nan_policy="omit") / (length[:, None] + 1) - 0.5)
    with np.errstate(all="ignore"):
        sums = rank.sum(axis=2)
        between = (sums**2 / np.maximum(size, 1)).sum(axis=1)
        within = np.maximum((rank**2).sum(axis=(1, 2)) - between, 0)
        if detrend:  # A few large values sway the slope, which leaves some trend in the ranks.
            time = years - (size @ years / total)[:, None]
            between = between - np.vecdot(sums, time) ** 2 / np.vecdot(size, time**2)
        # Ranking has fixed the mean of each member.
        free_within = total - n_years - n_members + 1
        free_between = n_years - 2 if detrend else n_years - 1
        ratio = (between / free_between) / (within / free_within)
        ratio = np.where(n_years >= _MIN_YEARS, ratio, np.nan)
        each = total / n_years
        correlation = 1 - each / (ratio + each - 1)
        return {
            "correlation": correlation,
            "effective_members": each / (1 + (each - 1) * np.maximum(correlation, 0)),
            "pvalue": fdtrc(free_between, free_within, ratio),
        }


_STATISTICS = ("mean", "standard_deviation", "skewness", "kurtosis")
_MIN_SHARED_YEARS = 10
_OBSERVED = "_observed_year"


def ensemble_fidelity(
    maxima: xr.DataArray,
    observed: xr.DataArray,
    members: Members,
    *,
    n: int = 1000,
    confidence: float = 0.95,
    seed: int | None = 0,
) -> xr.Dataset:
    """Test at every site whether an ensemble's maxima are distributed like the observed ones.

    The mean, standard deviation, skewness and kurtosis of the observed record are set against
    those of `n` records drawn from the ensemble. Each takes one member at random in every year
    that both have, so it has the length and the trend of the observed record.

    Parameters
    ----------
    maxima : xarray.DataArray
        The ensemble's maxima, with one block a year. NaN is missing.
    observed : xarray.DataArray
        Maxima of the same quantity, season and units, at the same sites.
    members : str or list of str
        The dimensions of the members. Any other one, such as the lead time, is tested apart.
    n : int
        The number of records drawn.
    confidence : float
        The confidence level of the limits. The false discovery rate over all statistics and sites
        is 1 minus this.
    seed : int, optional
        The same seed gives the same result in any chunking.

    Returns
    -------
    xarray.Dataset
        Along ``statistic``, it has the ``observed`` value, the median ``ensemble`` of the records
        drawn, and their ``ensemble_limits`` along ``bound``. The two-sided ``pvalue`` comes with
        ``qvalue`` and ``significant`` as in `dxtreme.false_discovery`. A site with under 10 shared
        years is NaN.

    Examples
    --------
    >>> too_wet = 10 + maxima.isel(y=0, drop=True)
    >>> test = dx.ensemble_fidelity(too_wet, maxima.isel(y=5, x=0, drop=True), "x")
    >>> bool(test.significant.sel(statistic="mean"))
    True
    """
    check_draws(n, 99)
    check_share("confidence", confidence)
    ensemble, years, count = yearly_ensemble(maxima, members)
    inputs = {"maxima": ensemble, "observed": _beside(ensemble, years, observed)}
    drawn = np.random.default_rng(check_seed(seed)).random((n, len(years)))
    function = functools.partial(_compare, count=count, drawn=drawn, confidence=confidence)
    each = ("statistic",), float
    outputs: dict[str, Any] = dict.fromkeys(("observed", "ensemble", "pvalue"), each)
    outputs["ensemble_limits"] = ("statistic", "bound"), float
    found = map_sites(function, inputs, ensemble.dims[1:], outputs, {"statistic": 4, "bound": 2})
    labels = {"statistic": list(_STATISTICS), "bound": ["lower", "upper"]}
    (table,) = compute("Fidelity of the ensemble", xr.Dataset(found, labels))
    return table.assign(false_discovery(table["pvalue"], 1 - confidence).data_vars)


def _beside(ensemble: xr.DataArray, years: np.ndarray, observed: xr.DataArray) -> xr.DataArray:
    """The observed maxima in the ensemble's years, on its sites and in its chunks."""
    observed = as_maxima(observed, "observed")
    time = time_dim(observed)
    own = years_of(observed, "observed")
    if (shared := len(np.intersect1d(own, years))) < _MIN_SHARED_YEARS:
        raise InputError(
            f"The ensemble ({years.min()} to {years.max()}) and the observed record ({own.min()} "
            f"to {own.max()}) share {shared} years, and the test needs {_MIN_SHARED_YEARS}."
        )
    if len(units := {each.attrs.get("units") for each in (ensemble, observed)} - {None}) > 1:
        raise InputError(
            f"The two records have the units {' and '.join(sorted(map(str, units)))}. Convert one, "
            "and give both the same attribute 'units'."
        )
    record = observed.reset_coords(drop=True).assign_coords({time: own}).rename({time: _OBSERVED})
    sites = ensemble.isel(time=0, drop=True)
    try:
        if extra := set(record.dims) - {_OBSERVED, *sites.dims}:
            raise KeyError(*extra)
        record = record.sel({k: v for k, v in sites.indexes.items() if k in record.indexes})
        record = xr.align(record, sites, join="exact")[0]
    except (KeyError, ValueError):
        raise InputError(
            f"The observed record, along {observed.dims}, is not on the sites of the ensemble, "
            f"along {sites.dims}. Select or interpolate it to them."
        ) from None
    record = record.reindex({_OBSERVED: years}).broadcast_like(sites)
    if ensemble.chunks:
        return split_like({"observed": record}, ensemble, "time")["observed"]
    return record.compute()


def _compare(
    data: Arrays, count: int, drawn: np.ndarray, confidence: float
) -> dict[str, np.ndarray]:
    ensemble = data["maxima"].reshape(*data["observed"].shape, count)
    found = np.full((len(ensemble), len(_STATISTICS), 5), np.nan)
    for s, (values, observed) in enumerate(zip(ensemble, data["observed"], strict=True)):
        size = (~np.isnan(values)).sum(axis=1)
        years = np.flatnonzero((size > 1) & ~np.isnan(observed))
        if len(years) >= _MIN_SHARED_YEARS:
            # Sorting puts each year's missing members last, where no draw reaches them.
            records = np.sort(values)[years, (drawn[:, years] * size[years]).astype(int)]
            found[s] = _against_draws(observed[years], records, size[years].mean(), confidence)
    columns: dict[str, Any] = {
        "observed": 0,
        "ensemble": 1,
        "ensemble_limits": slice(2, 4),
        "pvalue": 4,
    }
    return {name: found[..., column] for name, column in columns.items()}


def _against_draws(
    observed: np.ndarray, records: np.ndarray, members: float, confidence: float
) -> np.ndarray:
    """For each statistic: the observed one, the median and two limits of the draws, the p-value."""
    own = _moments(observed)
    null = _moments(records)
    centre = np.median(null, axis=1, keepdims=True)
    # Draws from m members vary by (m - 1) / m of the true variance, and a new record differs from
    # their mean by (m + 1) / m of it.
    null = centre + (null - centre) * np.sqrt((members + 1) / (members - 1))
    tail = np.minimum((null <= own[:, None]).sum(axis=1), (null >= own[:, None]).sum(axis=1))
    pvalue = np.minimum(2 * (tail + 1) / (len(records) + 1), 1)
    pvalue[~np.isfinite(own + centre[:, 0])] = np.nan
    limits = np.quantile(null, [0.5 - confidence / 2, 0.5 + confidence / 2], axis=1)
    return np.column_stack([own, centre, limits.T, pvalue])


def _moments(values: np.ndarray) -> np.ndarray:
    """The `_STATISTICS` of series along the last axis. A normal distribution has kurtosis 3."""
    mean = values.mean(axis=-1, dtype=float)
    deviation = values - mean[..., None]
    square = deviation**2
    size = values.shape[-1]
    second = square.mean(axis=-1)
    third = (square * deviation).mean(axis=-1)
    fourth = (square**2).mean(axis=-1)
    with np.errstate(invalid="ignore"):
        spread = np.sqrt(second * size / (size - 1))
        return np.array([mean, spread, third / second**1.5, fourth / second**2])
