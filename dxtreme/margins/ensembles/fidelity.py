"""Whether an observed record could be one more member of an ensemble."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.entry import as_maxima
from dxtreme.data.maxima import split_like
from dxtreme.data.time.members import Members
from dxtreme.errors import InputError, check_seed, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.inference.draws import check_draws
from dxtreme.margins.ensembles.independence import yearly_ensemble, years_of
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.parallel.scheduler import compute

_STATISTICS = ("mean", "standard_deviation", "skewness", "kurtosis")
_MIN_YEARS = 10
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
    time, own = time_dim(observed), years_of(observed, "observed")
    if (shared := len(np.intersect1d(own, years))) < _MIN_YEARS:
        raise InputError(
            f"The ensemble ({years.min()} to {years.max()}) and the observed record ({own.min()} "
            f"to {own.max()}) share {shared} years, and the test needs {_MIN_YEARS}."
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
    return split_like({"": record}, ensemble, "time")[""] if ensemble.chunks else record.compute()


def _compare(
    data: Arrays, count: int, drawn: np.ndarray, confidence: float
) -> dict[str, np.ndarray]:
    ensemble = data["maxima"].reshape(*data["observed"].shape, count)
    found = np.full((len(ensemble), len(_STATISTICS), 5), np.nan)
    for s, (values, observed) in enumerate(zip(ensemble, data["observed"], strict=True)):
        size = (~np.isnan(values)).sum(axis=1)
        years = np.flatnonzero((size > 1) & ~np.isnan(observed))
        if len(years) >= _MIN_YEARS:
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
    own, null = _moments(observed), _moments(records)
    centre = np.median(null, axis=1, keepdims=True)
    # Draws from m members vary by (m - 1) / m of the true variance, and a new record differs from
    # their mean by (m + 1) / m of it.
    null = centre + (null - centre) * np.sqrt((members + 1) / (members - 1))
    tail = np.minimum((null <= own[:, None]).sum(axis=1), (null >= own[:, None]).sum(axis=1))
    pvalue = np.minimum(2 * (tail + 1) / (len(records) + 1), 1) + 0 * (own + centre[:, 0])
    limits = np.quantile(null, [0.5 - confidence / 2, 0.5 + confidence / 2], axis=1)
    return np.column_stack([own, centre, limits.T, pvalue])


def _moments(values: np.ndarray) -> np.ndarray:
    """The `_STATISTICS` of series along the last axis. A normal distribution has kurtosis 3."""
    mean = values.mean(axis=-1, dtype=float)
    deviation = values - mean[..., None]
    square, size = deviation**2, values.shape[-1]
    second, third, fourth = (x.mean(axis=-1) for x in (square, square * deviation, square**2))
    with np.errstate(invalid="ignore"):
        spread = np.sqrt(second * size / (size - 1))
        return np.array([mean, spread, third / second**1.5, fourth / second**2])
