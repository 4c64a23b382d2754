"""What to distrust in a marginal fit: the list of its checks, and when they run."""

import functools
from collections.abc import Callable

import dask
import numpy as np
import xarray as xr

from dxtreme.data.quantity import is_water
from dxtreme.doubts import Doubt, carried_by
from dxtreme.margins.checks import fitted, records, statuses
from dxtreme.margins.checks.lazy import warning_when_computed
from dxtreme.margins.checks.pooled import pooled_doubts
from dxtreme.margins.checks.records import record_doubts
from dxtreme.margins.checks.statistics import RecordFacts, SiteMaps
from dxtreme.margins.estimate import SEASONAL, MarginEstimate, block_years
from dxtreme.margins.estimators import FURTHER_DATA
from dxtreme.margins.spec import Spec
from dxtreme.parallel.scheduler import on_a_worker, persist, worker_budget

# Causes stand before their effects.
_CHECKS = (
    statuses.irregular_status,
    statuses.own_values_outside,
    records.missing_code,
    records.impossible_rain,
    records.zero_blocks,
    records.outlier,
    records.short_record,
    fitted.clusters,
    pooled_doubts,
    fitted.poor_fit,
    fitted.low_shape,
    fitted.absurd_level,
    fitted.exceeded_level,
    fitted.negative_level,
)
# A store of format 1 and margins that were fitted with the dependence lack the statistics.
_POSSIBLE_WITHOUT_STATISTICS = (
    statuses.irregular_status,
    statuses.own_values_outside,
    records.zero_blocks,
    records.short_record,
    fitted.clusters,
    fitted.low_shape,
)
# The blocks of a list of peaks need not be the years in which they happened.
_AGAINST_MAXIMA = (fitted.clusters, pooled_doubts, fitted.poor_fit)
_DISTORT_THE_TAIL = ("clustered_exceedances", "regular_clusters", "zeros", "zeros_fitted")
# No check reads these, and they are most of a fit's size.
_UNREAD = (
    "_stderr",
    "_coef",
    "covariance",
    "inverse_information",
    "influence",
    "smoothing_borrowed",
    "loglik",
    "checksum",
    *FURTHER_DATA,
)


def site_doubts(estimate: MarginEstimate) -> list[Doubt]:
    """The doubts of a fit at every site. A lazy fit is computed."""
    return after_carried(estimate, _read_by_checks(estimate.persisted().variables))


def watched(result: xr.DataArray, estimate: MarginEstimate) -> xr.DataArray:
    """A result of a fit. If it is lazy, computing it raises the doubts that are still untold."""
    known = estimate.doubts_if_checked
    if result.chunks is None or (known is not None and estimate.warned.issuperset(known)):
        return result
    find = _finder(estimate)
    variables = _read_by_checks(estimate.variables)
    return warning_when_computed(result, variables, estimate.site_dims, find, estimate.warned)


def _finder(estimate: MarginEstimate) -> Callable[..., list[Doubt]]:
    """`_doubts_of` for this fit, as a function that is small enough to send to workers."""
    correlations = _correlations_with_year(estimate)
    record = RecordFacts(
        first_year=int(estimate.blocks.start.min()) // 12,
        n_years=_count_years(estimate),
        is_water=estimate.data is not None and is_water(estimate.data["maxima"]),
        covariates=correlations,
        other_time=_time_beside(estimate, [name for name in correlations if correlations[name]]),
    )
    return functools.partial(_doubts_of, spec=estimate.spec, record=record)


def _doubts_of(dataset: xr.Dataset, share: float, spec: Spec, record: RecordFacts) -> list[Doubt]:
    """The doubts that follow from a fit's variables at the given share of its sites."""
    maps = SiteMaps(dataset, spec, record, share)
    found = record_doubts(dataset, spec)
    if not dataset["n"].size:
        return found
    for check in _CHECKS:
        possible = maps.has_statistics or check in _POSSIBLE_WITHOUT_STATISTICS
        meaningful = spec.sample.has_true_blocks or check not in _AGAINST_MAXIMA
        if possible and meaningful:
            found += check(maps)
    if any(doubt.code in _DISTORT_THE_TAIL for doubt in found):
        return [doubt for doubt in found if doubt.code not in ("heavy_tail", "light_tail")]
    return found


def after_carried(estimate: MarginEstimate, dataset: xr.Dataset) -> list[Doubt]:
    """The doubts that reading the data raised, followed by those of the checks of `dataset`."""
    carried = carried_doubts(estimate)
    find = functools.partial(_finder(estimate), share=1.0)
    # A worker has little room beside what it keeps. The maps of a larger fit come here one by one.
    fits_on_a_worker = dataset.nbytes <= worker_budget() / 4
    if dask.is_dask_collection(dataset) and fits_on_a_worker:
        own = on_a_worker(find, dataset)
    else:
        own = find(*persist(None, dataset))
    repeated = {"suspected_missing_code"} & {doubt.code for doubt in carried}
    return list(dict.fromkeys([*carried, *(d for d in own if d.code not in repeated)]))


def carried_doubts(estimate: MarginEstimate) -> list[Doubt]:
    """The doubts that reading the data raised."""
    if estimate.data:
        return carried_by(estimate.data["maxima"])
    return []


def _read_by_checks(dataset: xr.Dataset) -> xr.Dataset:
    return dataset[[name for name in dataset if not str(name).endswith(_UNREAD)]]


def _correlations_with_year(estimate: MarginEstimate) -> dict[str, float]:
    year = block_years(estimate.blocks)
    found = {}
    for name in estimate.covariates:
        if name in estimate.table and name not in SEASONAL:
            values = estimate.table[name].to_numpy()
            varies = values.dtype.kind in "fiu" and np.ptp(values) > 0 and np.ptp(year) > 0
            found[name] = float(np.corrcoef(values, year)[0, 1]) if varies else 0.0
    return found


def _time_beside(estimate: MarginEstimate, names: list[str]) -> np.ndarray:
    """The years less their regression on some covariates; the years, if next to nothing is left."""
    year = block_years(estimate.blocks)
    time = np.arange(year.max() + 1.0)
    if names:
        columns = np.column_stack([np.ones(len(year)), estimate.table[names].to_numpy(float)])
        rest = year - columns @ np.linalg.lstsq(columns, year)[0]
        if rest.var() > 0.01 * year.var():
            return np.bincount(year, rest) / np.bincount(year).clip(1)
    return time


def _count_years(estimate: MarginEstimate) -> int:
    """The years that the blocks cover."""
    blocks = estimate.blocks
    return round(len(set(block_years(blocks))) * blocks.years_each)
