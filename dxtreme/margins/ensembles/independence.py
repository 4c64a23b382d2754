"""Whether the members of an ensemble are independent of each other."""

import functools

import numpy as np
import xarray as xr
from scipy.special import fdtrc

from dxtreme.data.entry import as_maxima
from dxtreme.data.time.blocks import Blocks
from dxtreme.data.time.members import Members, count_members, member_sizes
from dxtreme.errors import InputError, check_share
from dxtreme.inference.discoveries import false_discovery
from dxtreme.margins.ensembles.pooling import with_members_in_time
from dxtreme.margins.sitewise import Arrays, map_sites
from dxtreme.parallel.scheduler import compute

_MIN_YEARS = 5
_LONG_NAMES = {
    "correlation": "rank correlation between two members",
    "effective_members": "number of independent members that are worth as much",
    "pvalue": "p-value of independence",
}


def member_independence(
    maxima: xr.DataArray, members: Members, *, detrend: bool = True, level: float = 0.05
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
    sizes, years = member_sizes(maxima, members), years_of(maxima, "maxima")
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
    product, square = (np.sum(time * x, (1, 2), where=seen) for x in (np.nan_to_num(values), time))
    return values - time * (product / np.where(square > 0, square, 1))[:, None, None]


def _analysis_of_variance(
    data: Arrays, years: np.ndarray, count: int, detrend: bool
) -> dict[str, np.ndarray]:
    from scipy.stats import rankdata  # Importing scipy.stats takes half a second.

    values = data["maxima"].reshape(-1, len(years), count)
    values = _without_trend(values, years) if detrend else values
    seen = ~np.isnan(values)
    size, length = seen.sum(axis=2), seen.sum(axis=1)
    n_years, n_members, total = (size > 0).sum(axis=1), (length > 0).sum(axis=1), size.sum(axis=1)
    rank = np.nan_to_num(rankdata(values, axis=1, nan_policy="omit") / (length[:, None] + 1) - 0.5)
    with np.errstate(all="ignore"):
        sums = rank.sum(axis=2)
        between = (sums**2 / np.maximum(size, 1)).sum(axis=1)
        within = np.maximum((rank**2).sum(axis=(1, 2)) - between, 0)
        if detrend:  # A few large values sway the slope, which leaves some trend in the ranks.
            time = years - (size @ years / total)[:, None]
            between = between - np.vecdot(sums, time) ** 2 / np.vecdot(size, time**2)
        # Ranking has fixed the mean of each member.
        free = n_years - 1 - bool(detrend), total - n_years - n_members + 1
        ratio = np.where(n_years >= _MIN_YEARS, (between / free[0]) / (within / free[1]), np.nan)
        each = total / n_years
        correlation = 1 - each / (ratio + each - 1)
        return {
            "correlation": correlation,
            "effective_members": each / (1 + (each - 1) * np.maximum(correlation, 0)),
            "pvalue": fdtrc(*free, ratio),
        }
