"""What to distrust in a marginal fit: the list of its checks, and when they run."""

import functools
from typing import Any

import xarray as xr

from dxtreme.doubts import Doubt, carried_by
from dxtreme.kernels import status
from dxtreme.margins.checks import levels, records, residuals, statuses
from dxtreme.margins.checks.gaps import record_doubts
from dxtreme.margins.checks.lazy import warning_when_computed
from dxtreme.margins.checks.maps import SiteMaps
from dxtreme.margins.checks.statuses import outside_support

__all__ = ["outside_support", "pooled_doubts", "site_doubts", "watched"]

# Causes stand before their effects. True marks a check that needs the statistics, which a store
# of format 1 and margins that were fitted with the dependence lack.
_CHECKS = (
    (statuses.irregular_status, False),
    (statuses.own_values_outside, False),
    (records.missing_code, True),
    (records.outlier, True),
    (records.short_record, False),
    (residuals.clusters, False),
    (residuals.missed_trend, True),
    (residuals.poor_fit, True),
    (levels.low_shape, False),
    (levels.absurd_level, True),
    (levels.exceeded_level, True),
    (levels.negative_level, True),
)
# The blocks of a list of peaks need not be the years in which they happened.
_AGAINST_MAXIMA = (residuals.clusters, residuals.missed_trend, residuals.poor_fit)
# No check reads these, and they are most of a fit's size.
_UNREAD = ("_stderr", "_coef", "covariance", "inverse_information", "influence")


def site_doubts(fit: Any) -> list[Doubt]:
    """The doubts of a fit at every site, whose estimates have been computed."""
    return _after_carried(fit, _read_by_checks(fit._dataset).compute())


def pooled_doubts(fit: Any) -> list[Doubt]:
    """The doubts of a trend surface."""
    if fit.status != status.OK:
        failure = "The pooled fit found no maximum, so it is NaN."
        return [*_carried(fit), Doubt("not_converged", failure, "Simplify its formulas.")]
    return _after_carried(fit, fit._dataset.assign(fit._site_checks() if fit._evidence else {}))


def watched(result: xr.DataArray, fit: Any) -> xr.DataArray:
    """A result of a fit. If it is lazy, computing it raises the doubts that are still untold."""
    known = fit._estimate.doubts
    if result.chunks is None or (known is not None and fit._warned.issuperset(known)):
        return result
    find = functools.partial(_doubts_of, settings=fit._settings, n_years=_count_years(fit))
    variables = _read_by_checks(fit._dataset)
    return warning_when_computed(result, variables, fit._site_dims, find, fit._warned)


def _doubts_of(
    dataset: xr.Dataset, share: float, settings: dict[str, Any], n_years: int
) -> list[Doubt]:
    """The doubts that follow from a fit's variables at the given share of its sites."""
    maps, found = SiteMaps(dataset, settings, n_years, share), record_doubts(dataset, settings)
    skipped = _AGAINST_MAXIMA if "years" in settings.get("thresholds", ()) else ()
    for check, needs_statistics in _CHECKS if dataset["n"].size else ():
        if check not in skipped and (maps.has_statistics or not needs_statistics):
            found += check(maps)
    return found


def _after_carried(fit: Any, dataset: xr.Dataset) -> list[Doubt]:
    """The doubts of reading the data, and then those that add to them."""
    carried, own = _carried(fit), _doubts_of(dataset, 1.0, fit._settings, _count_years(fit))
    repeated = {"suspected_missing_code"} & {doubt.code for doubt in carried}
    return list(dict.fromkeys([*carried, *(d for d in own if d.code not in repeated)]))


def _carried(fit: Any) -> list[Doubt]:
    return carried_by(fit._evidence["maxima"]) if fit._evidence else []


def _read_by_checks(dataset: xr.Dataset) -> xr.Dataset:
    return dataset[[name for name in dataset if not str(name).endswith(_UNREAD)]]


def _count_years(fit: Any) -> int:
    """The years that the blocks cover."""
    blocks = fit._blocks
    return round(len(set((blocks.start - blocks.start.min()) // 12)) * blocks.years_each)
