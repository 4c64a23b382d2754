"""Extremal coefficients from the data, without a model."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dxtreme.data.covariates import Covariates
from dxtreme.data.time.blocks import group_members
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.empirical.checks import tied_maxima
from dxtreme.empirical.sampling import excerpt_size, some_sites
from dxtreme.errors import check_choice, check_integer
from dxtreme.inference.formulas.grammar import Strata, stratum_members
from dxtreme.kernels.maxstable.pair_sums import madogram_sums
from dxtreme.margins.ranks import uniform_ranks
from dxtreme.maxstable.fitting.data import Field, Margins, PairwiseData
from dxtreme.parallel.pairs import TilePairs, check_bins, pair_table

STRATUM = "stratum"
#: The attribute of coefficients from maxima whose distribution was taken not to change in time.
STATIONARY = "stationary_margins"


def extremal_coefficient(
    maxima: xr.DataArray,
    *,
    method: str = "madogram",
    by: str | None = "auto",
    max_distance: float | None = None,
    metric: str | None = None,
    margins: Margins = "ranks",
    bins: int | ArrayLike | None = None,
    strata: Strata | None = None,
    covariates: Covariates | None = None,
    where: xr.DataArray | None = None,
    minima: bool | None = None,
    min_n: int = 5,
) -> xr.Dataset:
    """Estimate how strongly the maxima of pairs of sites depend on each other.

    The extremal coefficient is 1 for two sites that are always extreme together, and 2 for two that
    are independent. It is estimated here without a model. Estimates are not clipped at 2, so that
    their means stay unbiased. Ranks of few values make them too low: independent sites give about
    1.85 from 10 maxima, and 1.96 from 40. Heavily tied maxima raise a doubt.

    Parameters
    ----------
    maxima : xarray.DataArray
        Block maxima along time and the dimensions of a grid or of stations.
    method : {"madogram", "cfg"}
        "madogram" uses the mean absolute difference between the two sites' ranks (Cooley, Naveau
        and Poncet). "cfg" is the estimator of Caperaa, Fougeres and Genest, with its end points
        corrected.
    by, max_distance, metric, margins, where, minima
        As in `fit_maxstable`.
    bins : int or list, optional
        Pool the pairs in so many equal bins of distance, or between these edges. Empty bins are
        left out.
    strata : mapping, optional
        Groups of blocks to estimate separately. Each has a name and a condition on the covariates,
        as in ``{"el_nino": "enso > 0.5 and month == 4"}``. Ranks are taken again within each group,
        so that a shift of the sites' own distributions is not mistaken for dependence.
    covariates : Series, DataFrame, DataArray or Dataset, optional
        The series that those conditions use, as in `fit_gev`.
    min_n : int
        A pair with fewer common times is NaN, and counts in no bin.

    Returns
    -------
    xarray.Dataset
        The coefficient ``theta``, and the number ``n`` of pairs of values that it rests on. They
        lie along ``pair``, or along ``distance`` with `bins`, and also along ``stratum`` with
        `strata`. Each pair has its ``distance``, its offsets ``east`` and ``north``, and the
        coordinates of its two sites, with ``_1`` and ``_2`` added to their names.

    Examples
    --------
    >>> table = dx.extremal_coefficient(maxima, bins=[0.5, 1.5, 2.5], strata={"new": "year > 1990"})
    >>> dict(table.theta.sizes)
    {'distance': 2, 'stratum': 1}
    """
    check_choice("method", method, ("madogram", "cfg"))
    check_integer("min_n", min_n, 2)
    check_bins(bins)
    request = PairwiseData.check(maxima, margins, by, minima, metric, where=where)
    members = {} if strata is None else stratum_members(strata, request.blocks, covariates)
    request.check_reach(max_distance)
    field = Field.of(request).announced()
    statistic = functools.partial(
        _gap_sums,
        strata=list(members.values()) or [slice(None)],
        rank=margins == "ranks" and strata is not None,
        uniform=method == "madogram",
        min_n=min_n,
    )
    sums = pair_table(field.plan(max_distance), field.log_z, statistic, (STRATUM, "sum"), bins=bins)
    sums = sums.squeeze(STRATUM) if strata is None else sums.assign_coords({STRATUM: list(members)})
    gaps = sums.isel(sum=0)
    n = sums.isel(sum=1)
    counted = sums.isel(sum=2)
    half_gap = gaps / counted.where(counted > 0)
    theta = madogram_theta(half_gap) if method == "madogram" else xr.ufuncs.exp(half_gap)
    table = xr.Dataset(
        {
            "theta": theta.assign_attrs(long_name=f"extremal coefficient ({method})"),
            "n": n.astype(int).assign_attrs(long_name="number of common times"),
        }
    )
    if _takes_stationary(request):
        table["theta"].attrs[STATIONARY] = 1
    ties = tie_doubts(field)
    announce(ties)
    return carrying(table, [*field.doubts, *ties])


def _takes_stationary(request: PairwiseData) -> bool:
    """Whether the maxima are standardised as if their distribution did not change in time."""
    if not isinstance(request.margins, str):
        return not request.margins.covariates
    standardised = "Frechet" in request.maxima.attrs.get("long_name", "")
    return request.margins != "frechet" and not standardised


def tie_doubts(field: Field) -> list[Doubt]:
    """Whether the maxima are heavily tied, judged from some of the sites in use."""
    request = field.request
    chosen = some_sites(field.usable, excerpt_size(len(request.blocks)))
    maxima = request.sites.series(field.maxima, chosen)
    if request.minima:
        maxima = -1.0 * maxima
    is_masked = np.isnan(request.sites.series(field.log_z, chosen))
    groups = group_members(request.blocks.month, request.by)
    return tied_maxima(np.where(is_masked, np.nan, maxima), list(groups.values()))


def madogram_theta(madogram: Any) -> Any:
    """The extremal coefficient that has this F-madogram."""
    return (1 + 2 * madogram) / (1 - 2 * madogram)


def theta_madogram(theta: np.ndarray) -> np.ndarray:
    """The F-madogram that has this extremal coefficient: the inverse of `madogram_theta`."""
    return (theta - 1) / (2 * theta + 2)


def _gap_sums(
    tile: TilePairs,
    strata: list[Any],
    rank: bool,
    uniform: bool,
    min_n: int,
) -> np.ndarray:
    """Sum half the absolute differences of each pair's values, along (pair, stratum, 3).

    Beside that sum stand the number of common times, and that number again if it reaches `min_n`.
    On the Gumbel scale the mean of the half differences is log(theta), since
    max(x, y) = (x + y) / 2 + |x - y| / 2.
    """
    first = tile.first.astype(np.uint32)
    second = tile.second.astype(np.uint32)
    one_class_each = np.arange(len(first) + 1)
    sums = []
    for times in strata:
        values = tile.values[:, times]  # log z, which is the Gumbel scale.
        if rank:
            values = -np.log(-np.log(uniform_ranks(values)))
        if uniform:
            values = np.exp(-np.exp(-values))
        gaps, n, _ = madogram_sums(np.ascontiguousarray(values), first, second, one_class_each)
        is_counted = n >= min_n
        sums.append(np.column_stack([gaps * is_counted, n, n * is_counted]))
    return np.stack(sums, axis=1)
