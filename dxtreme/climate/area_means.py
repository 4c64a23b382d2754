"""The mean over a region, which gaps at some of its sites do not shift.

The mean of whichever sites have a value falls when a warm one drops out. So each site gets an
effect, which is how much it usually lies above the others in that month, and the mean of those that
are present is corrected by their effects. For amounts such as rain the effect is a factor.
"""

import functools
from typing import Any

import numpy as np
import xarray as xr
from dask.graph_manipulation import bind

from dxtreme.climate.regions import REGION, regions_of, weights_of
from dxtreme.climate.regridding import places_of
from dxtreme.data.axes import check_data, find_time, has_dates
from dxtreme.data.entry import normalised, with_doubts
from dxtreme.data.quantity import STATE, Quantity
from dxtreme.data.space.grid_mappings import mapping_names
from dxtreme.data.space.positions import with_positions
from dxtreme.data.time.event_windows import evenly_spread
from dxtreme.errors import InputError

_SEASON = "_season"
# The effects of the sites come from at most so many values, but from at least so many steps.
_SAMPLED_VALUES = 10_000_000
_FEWEST_STEPS = 24
# Each month has effects of its own if it has so many of those steps on average.
_STEPS_IN_MONTH = 5
_MOST_ROUNDS = 500


def area_mean(data: xr.DataArray, region: Any = None, *, min_coverage: float = 0.5) -> xr.DataArray:
    """Average over a region, with each cell weighted by its area. It is lazy if the data is.

    A cell counts by the part of it that lies in the region, so a region may be smaller than a cell.
    Stations count alike. Sites that never have a value, such as the sea, are no part of the mean.
    Where other sites lack a value, the mean allows for how they usually differ from the rest.

    Parameters
    ----------
    data : xarray.DataArray
        Values on a grid or at stations, with any further dimensions.
    region : DataArray, polygons or path, optional
        A mask that is true inside the region or holds shares from 0 to 1, on this or another grid.
        Or polygons in degrees: those of shapely, a GeoDataFrame or regionmask's ``Regions``, which
        need the extra ``regions``. Or a file that holds either. By default, all sites.
    min_coverage : float
        A step has a mean only if this share of the region has values.

    Returns
    -------
    xarray.DataArray
        The data without the dimensions of the sites. Several polygons, or a mask with a further
        dimension, add the dimension ``region``.

    Examples
    --------
    >>> dx.area_mean(maxima, (maxima.x < 3) & (maxima.y < 2)).dims
    ('time',)
    """
    check_data(data, "data")
    if not 0 <= min_coverage <= 1:
        raise InputError(f"min_coverage lies between 0 and 1, not {min_coverage!r}.")
    data = normalised(data, forecasts=False)
    if isinstance(region, xr.DataArray):
        region = _with_positions(region, data)
    regions = [None] if region is None else regions_of(region)
    means = []
    doubts = []
    for each in regions:
        weights, own_doubts = weights_of(data, each)
        means.append(_mean(data, weights, min_coverage))
        doubts += own_doubts

    mean = means[0]
    coords = {k: c for k, c in data.coords.items() if set(c.dims) <= set(mean.dims)}
    if len(means) > 1 or REGION in getattr(region, "dims", ()):
        mean = xr.Variable.concat(means, REGION)
        coords[REGION] = xr.DataArray([each.name for each in regions if each], dims=REGION)
    attrs = {key: value for key, value in data.attrs.items() if key != "grid_mapping"}
    labelled = xr.DataArray(mean.data, coords, mean.dims, data.name, attrs)
    return with_doubts(labelled.drop_vars(mapping_names(labelled)), doubts)


def _with_positions(mask: xr.DataArray, data: xr.DataArray) -> xr.DataArray:
    """A mask that was made from the data's own labels, with all the positions of the data."""
    mask = with_positions(mask)
    sites = places_of(data).sizes
    shared = [dim for dim in mask.dims if dim in sites]
    is_own = shared and all(
        mask.sizes[dim] == data.sizes[dim]
        and (dim not in mask.indexes or set(mask.get_index(dim)) == set(data.get_index(dim)))
        for dim in shared
    )
    if not is_own:
        return mask
    like = data.isel({dim: 0 for dim in data.dims if dim not in sites}, drop=True)
    mask = mask.reindex({dim: data.get_index(dim) for dim in shared if dim in mask.indexes})
    lacking = {k: c.variable for k, c in like.coords.items() if c.ndim and k not in mask.coords}
    repeated = mask.expand_dims({dim: size for dim, size in sites.items() if dim not in shared})
    return repeated.assign_coords(lacking)


def _mean(data: xr.DataArray, weights: xr.Variable, min_coverage: float) -> xr.Variable:
    # Only the rows and columns that the region touches are read.
    box = {dim: _touched(weights, dim) for dim in weights.dims}
    sites = list(box)
    weights = weights.isel(box)
    values = data.variable.isel(box)
    values = values.where(xr.ufuncs.isfinite(values))
    if time := find_time(data):
        is_amount = Quantity.of(data).kind not in (STATE, None)
        mean = _mean_over_time(values, weights, data[time], is_amount, min_coverage)
    else:
        present = _summed(values.notnull(), weights, sites)
        mean = _summed(values.fillna(0), weights, sites) / present.where(present > 0)
    mean = mean.transpose(*(dim for dim in values.dims if dim not in sites))
    return mean.astype(np.result_type(data.dtype, np.float32))


def _mean_over_time(
    values: xr.Variable,
    weights: xr.Variable,
    stamps: xr.DataArray,
    is_amount: bool,
    min_coverage: float,
) -> xr.Variable:
    """The mean of each step, corrected for the sites that it lacks."""
    sites = list(weights.dims)
    time = str(stamps.dims[0])
    n_sampled = max(_SAMPLED_VALUES * len(stamps) // values.size, _FEWEST_STEPS)
    sampled = evenly_spread(np.arange(len(stamps)), n_sampled)
    season = _seasons(stamps, sampled)
    n_seasons = season.max() + 1
    sample = values.isel({time: sampled})
    effects = _effects(sample, weights, season[sampled], n_seasons, time, is_amount)
    if values.chunks is not None:
        # The values are read a second time. Otherwise all of them would wait for the effects.
        values = values.copy(data=bind(values.data, effects.data))

    weights = weights.where(effects.isel({_SEASON: 0}).notnull(), 0)
    whole = weights.sum(sites)
    present = _summed(values.notnull(), weights, sites)
    present = present.where((present > 0) & (present >= (min_coverage - 1e-9) * whole))
    plain = _summed(values.fillna(0), weights, sites) / present

    in_season = xr.Variable((time, _SEASON), np.eye(n_seasons)[season])
    weighted = (weights * effects).fillna(0)
    sum_of_present = (_summed(values.notnull(), weighted, sites) * in_season).sum(_SEASON)
    sum_of_all = (weighted.sum(sites) * in_season).sum(_SEASON)
    effect_of_present = sum_of_present / present
    effect_of_all = sum_of_all / whole.where(whole > 0)
    if not is_amount:
        return plain + (effect_of_all - effect_of_present)
    factor = effect_of_all / effect_of_present.where(effect_of_present > 0)
    return plain * factor.fillna(1)


def _touched(weights: xr.Variable, dim: Any) -> slice | np.ndarray:
    used = np.flatnonzero((weights > 0).any([other for other in weights.dims if other != dim]))
    if used[-1] - used[0] + 1 == len(used):
        return slice(used[0], used[-1] + 1)
    return used


def _summed(values: xr.Variable, weights: xr.Variable, sites: list[Any]) -> xr.Variable:
    return xr.dot(xr.DataArray(values), xr.DataArray(weights), dim=sites, optimize=True).variable


def _seasons(stamps: xr.DataArray, sampled: np.ndarray) -> np.ndarray:
    """For each step, the number of its month. It is 0 throughout if months cannot be told apart."""
    if has_dates(stamps):
        months, season = np.unique(stamps.dt.month.values, return_inverse=True)
        if len(sampled) >= _STEPS_IN_MONTH * len(months):
            return season
    return np.zeros(len(stamps), int)


def _effects(
    sample: xr.Variable,
    weights: xr.Variable,
    season: np.ndarray,
    n_seasons: int,
    time: str,
    is_amount: bool,
) -> xr.Variable:
    """The effect of each site along `_SEASON`. It is NaN at a site without any value."""
    function = functools.partial(
        _effects_by_season,
        weights=weights.values,
        season=season,
        n_seasons=n_seasons,
        is_amount=is_amount,
    )
    return xr.apply_ufunc(
        function,
        sample,
        input_core_dims=[[time, *weights.dims]],
        output_core_dims=[[_SEASON, *weights.dims]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True, "output_sizes": {_SEASON: n_seasons}},
        keep_attrs=False,
    )


def _effects_by_season(
    sample: np.ndarray, weights: np.ndarray, season: np.ndarray, n_seasons: int, is_amount: bool
) -> np.ndarray:
    values = sample.reshape(len(sample), -1).astype(float)
    weight = weights.ravel()
    start = np.where(np.isnan(values).all(axis=0), np.nan, float(is_amount))
    overall = _fitted_effects(values, weight, start, is_amount)
    each = [
        _fitted_effects(values[season == k], weight, overall, is_amount) for k in range(n_seasons)
    ]
    return np.reshape(each, (n_seasons, *weights.shape))


def _fitted_effects(
    values: np.ndarray, weight: np.ndarray, start: np.ndarray, is_amount: bool
) -> np.ndarray:
    """Fit a level for each step and an effect for each site, in turns. `values` is (step, site).

    A site's plain mean would not do as its effect, if it was observed only in the warm years.
    A site without values keeps its `start`.
    """
    present = ~np.isnan(values) & (weight > 0)
    rows = present.any(axis=1)
    known = np.where(present, values, 0.0)[rows]
    present = present[rows].astype(float)
    of_steps = known @ weight
    of_sites = known.sum(axis=0)
    effect = np.nan_to_num(start)
    for _ in range(_MOST_ROUNDS):
        with np.errstate(all="ignore"):
            if is_amount:
                level = np.nan_to_num(of_steps / (present @ (weight * effect)), posinf=0, neginf=0)
                updated = of_sites / (level @ present)
            else:
                level = (of_steps - present @ (weight * effect)) / (present @ weight)
                updated = (of_sites - level @ present) / present.sum(axis=0)
        updated = np.where(np.isfinite(updated), updated, effect)
        has_settled = np.abs(updated - effect).max() <= 1e-7 * np.abs(updated).max()
        effect = updated
        if has_settled:
            break
    return np.where(np.isnan(start), np.nan, effect)
