"""Aids to choosing a threshold (Coles 2001, 4.3)."""

import functools
from collections.abc import Iterable

import numpy as np
import xarray as xr

from dxtreme.data.exceedances import split_records
from dxtreme.data.time.running import Length
from dxtreme.doubts import announce, carried_by, carrying
from dxtreme.errors import InputError, check_share
from dxtreme.margins.checks.records import rounding_doubts
from dxtreme.margins.estimators import ParetoEstimator, missing_like, moments
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.margins.spec import Exceedances
from dxtreme.margins.thresholds.data import ThresholdData
from dxtreme.margins.thresholds.records import counts, for_fitting

_NAMES = (
    "level",
    "n",
    "extremal_index",
    "mean_excess",
    "mean_excess_stderr",
    "shape",
    "shape_stderr",
    "modified_scale",
    "modified_scale_stderr",
)


def threshold_scan(
    data: xr.DataArray,
    *,
    thresholds: Iterable[float] | None = None,
    quantiles: Iterable[float] | None = None,
    months: Iterable[int] | None = None,
    run_length: int | None = None,
    start_month: int | None = None,
    minima: bool = False,
    rounding: float | str | None = "auto",
    window: Length | None = None,
    reduce: str = "auto",
) -> xr.Dataset:
    """Fit at several thresholds, to help with the choice of one. Every site is scanned.

    Above a good threshold, the mean excess is linear in the level, and the shape and the modified
    scale ``scale - shape * level`` are constant. `dxtreme.plot.thresholds` draws all three. The
    result is lazy on Dask-backed data, and reads no more of it than one fit does.

    Parameters
    ----------
    data : xarray.DataArray
        The raw series, such as daily values.
    thresholds, quantiles : list of float
        The thresholds to try, as levels or as quantiles of each site. Give exactly one of the two.
    months, run_length, start_month, minima, rounding, window, reduce
        As in `fit_gpd`. ``level`` is the threshold that was used, after any move for rounding.

    Returns
    -------
    xarray.Dataset
        Along the sites and ``threshold`` or ``quantile``: ``level``, ``n``, ``extremal_index``
        (with `run_length`), ``mean_excess``, ``shape`` and ``modified_scale``. The last three
        have standard errors under ``_stderr``, which allow for dependence within a year.

    Examples
    --------
    >>> dx.threshold_scan(daily, quantiles=[0.9, 0.95, 0.98]).mean_excess.dims
    ('y', 'x', 'quantile')
    """
    if (thresholds is None) == (quantiles is None):
        raise InputError("Give either thresholds or quantiles, and not both.")
    dim = "quantile" if thresholds is None else "threshold"
    levels = np.array(list(quantiles or ()) if thresholds is None else list(thresholds), float)
    if levels.ndim != 1 or not len(levels) or not np.isfinite(levels).all():
        raise InputError(f"{dim}s must be a list of numbers.")
    # The data is read once, for the exceedances of the least extreme level.
    first_threshold = None
    first_quantile = None
    if thresholds is None:
        check_share("Each of quantiles", levels.max())
        first_quantile = levels.min()
    else:
        first_threshold = levels.max() if minima else levels.min()
    sample = Exceedances(
        minima=bool(minima),
        start_month=start_month,
        months=months,
        quantile=first_quantile,
        run_length=run_length,
        rounding=rounding,
        window=window,
        reduce=reduce,
    )
    source = ThresholdData.check(data, first_threshold, sample)
    exceedances = source.unclustered()
    sites = tuple(d for d in exceedances["maxima"].dims if d != source.blocking.time)
    outputs = dict.fromkeys((*_NAMES, "site_rounding"), ((dim,), float))
    scan = functools.partial(_scan, levels=levels, sample=source.sample)
    found = map_sites(scan, exceedances, sites, outputs, {dim: len(levels)})
    step = found.pop("site_rounding").max(dim)
    table = xr.Dataset(found).assign_coords({dim: levels})
    if units := source.blocking.data.attrs.get("units"):
        for name in ("level", "mean_excess", "modified_scale"):
            table[name].attrs["units"] = units
    doubts = carried_by(exceedances["maxima"])
    if step.chunks is None:
        # The scan has no rate, so of all the doubts about a site's record only this one applies.
        rounded = rounding_doubts(step, source.sample)
        announce(rounded)
        doubts += rounded
    table = carrying(table, doubts)
    if source.sample.run_length:
        return table
    return table.drop_vars("extremal_index")


def _scan(data: Arrays, levels: np.ndarray, sample: Exceedances) -> dict[str, np.ndarray]:
    """The results along (site, level), from the exceedances of the lowest level."""
    n_sites, n_blocks = data["share"].shape
    estimator = ParetoEstimator.stationary(n_blocks, float(sample.sign))
    columns = []
    for level in levels:
        cut = _quantile(data, level) if sample.quantile else np.full(n_sites, sample.sign * level)
        above = {
            "records": _above(data["records"].ravel(), cut)[:, None],
            "threshold": missing_like(cut[:, None], data["share"]),
        }
        peaks = {**data, **for_fitting(above, sample)}
        column = _summaries(peaks, estimator)
        column["level"] = sample.sign * peaks["threshold"][:, 0]
        column["site_rounding"] = peaks["site_rounding"]
        columns.append(column)
    return {name: np.stack([column[name] for column in columns], axis=1) for name in columns[0]}


def _quantile(data: Arrays, quantile: float) -> np.ndarray:
    """Each site's quantile, found from the exceedances of the lowest quantile of the scan.

    A quantile that lies under all of those is given as that lowest threshold.
    """
    cuts = data["threshold"][:, 0].copy()
    for s, (record, n) in enumerate(zip(data["records"].ravel(), data["site_count"], strict=True)):
        position = (n - 1) * (1 - quantile)
        if position <= record.shape[1] - 1:
            falling = -np.sort(-record[0])
            cuts[s] = np.interp(position, np.arange(len(falling)), falling) if n else np.nan
    return cuts


def _above(records: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    kept = [record[:, record[0] > cut] for record, cut in zip(records, cuts, strict=True)]
    return split_records(np.hstack(kept), np.cumsum([0, *(record.shape[1] for record in kept)]))


def _summaries(data: Arrays, estimator: ParetoEstimator) -> dict[str, np.ndarray]:
    """The results at one threshold. Errors are sums of squares of each block's influence."""
    ones = np.ones(data["share"].shape[1])
    threshold = data["threshold"][:, 0]
    rows = estimator.rows(data)
    fits = estimator.fit_rows(rows, ones)
    scale = np.exp(fits.coef[:, 0, 1])
    shape = fits.coef[:, 0, 2]
    mean_excess = moments(rows, ones)[:, 1]
    n = counts(data, ones[None])[:, 0]

    influence = estimator.block_influence(rows, fits.coef, fits.bread)
    on_shape = influence[..., 2]
    on_modified_scale = scale[:, None] * influence[..., 1] - threshold[:, None] * on_shape
    residual_sums = [
        np.bincount(record[1].astype(int), record[0] - mean, len(ones))
        for record, mean in zip(data["records"].ravel(), threshold + mean_excess, strict=True)
    ]
    with np.errstate(all="ignore"):
        return {
            "n": n,
            "extremal_index": n / counts(data, ones[None], whole=True)[:, 0],
            "mean_excess": mean_excess,
            "mean_excess_stderr": np.linalg.norm(residual_sums, axis=1) / n,
            "shape": shape,
            "shape_stderr": missing_like(np.linalg.norm(on_shape, axis=1), shape),
            "modified_scale": scale - shape * threshold,
            "modified_scale_stderr": missing_like(np.linalg.norm(on_modified_scale, axis=1), shape),
        }
