"""Joining a user's amounts, such as values at risk, to sites so that their total is kept.

An amount at a point goes to the site that stands for that ground. The amount of a grid cell is
taken to lie evenly over the cell, and is shared among the sites in proportion to area.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from dxtreme.data.space.cells import NOWHERE, ROUNDING, Axis, Cells, Places, cells_of
from dxtreme.data.space.grid_mappings import (
    degree_axes,
    degrees_of,
    mapping_names,
    metres_per_unit,
    plane_axes,
)
from dxtreme.data.space.positions import with_positions
from dxtreme.data.space.sites import Sites
from dxtreme.errors import InputError

# A grid whose centres all lie in the domain covers the same ground, with its edges drawn
# elsewhere. What sticks out by up to so many cells of the sites stays with the outer ones.
_OVERHANG = 0.5
# Cells that are no rectangles are cut into pieces: about so many in all, and within these limits
# along the side of a site's cell.
_PIECES = 4_000_000
_FEWEST_PER_SIDE = 4
_MOST_PER_SIDE = 32
_MOST_CUTS = 2000
_POINTS_AT_ONCE = 500_000

#: From the flattened amounts to their total at each site.
Join = Callable[[np.ndarray], np.ndarray]


class Joined(NamedTuple):
    """Amounts at the sites, and what is left over."""

    #: For all sites, with 0 at those that are not in use.
    at_sites: np.ndarray
    #: The shares of the total that lie outside the domain, and at sites that are not in use.
    outside: float = 0.0
    unused: float = 0.0
    #: Whether the amounts were given site for site.
    on_sites: bool = True


def joined_to_sites(
    name: str, amounts: Any, like: xr.DataArray, sites: Sites, used: np.ndarray
) -> Joined:
    """Join a number, a map or values at points to the sites of `like`, of which some are `used`."""
    amounts = _as_array(name, amounts, sites)
    places = _places(name, amounts, like, sites)
    if places is None and set(amounts.dims) < set(sites.dims):
        return Joined(_repeated(name, amounts, like, sites, used))

    labelled = _sites_by_label(amounts, like, sites)
    if places is not None and not _are_the_sites(labelled, *places):
        join = _join_by_position(*places, used)
        joined = _totals(name, amounts, join, used, is_grid=places[0].is_grid)
        return joined._replace(on_sites=False)
    if labelled is None:
        raise InputError(
            f"{name} has neither the positions nor the labels of the sites. Give it the "
            f"coordinates {sites.names[0]} and {sites.names[1]}, and no dimension but theirs."
        )
    join = functools.partial(_summed, site=labelled, n_sites=len(sites))
    return _totals(name, amounts, join, used, is_grid=False)


def site_of_each(
    amounts: xr.DataArray, like: xr.DataArray, sites: Sites, used: np.ndarray
) -> np.ndarray | None:
    """The site of each amount that `joined_to_sites` accepts, or None if they are shared out."""
    amounts = _as_array("amounts", amounts, sites)
    places = _places("amounts", amounts, like, sites)
    labelled = _sites_by_label(amounts, like, sites)
    if places is None or _are_the_sites(labelled, *places):
        return labelled
    source, target = places
    return None if source.is_grid else _sites_at(source, cells_of(target, used))


def _sites_at(source: Places, cells: Cells) -> np.ndarray:
    located = np.isfinite(source.points).all(axis=1)
    site = np.full(len(located), NOWHERE)
    site[located] = cells.locate(source.points[located])
    return site


def _as_array(name: str, amounts: Any, sites: Sites) -> xr.DataArray:
    if not isinstance(amounts, xr.DataArray):
        if np.ndim(amounts) or np.asarray(amounts).dtype.kind not in "fiu":
            raise InputError(
                f"{name} is a number, or a DataArray with the coordinates {sites.names[0]} and "
                f"{sites.names[1]}."
            )
        return xr.DataArray(amounts)
    if amounts.dtype.kind not in "fiub" or amounts.size == 0:
        raise InputError(f"{name} must hold numbers, but has {amounts.size} of {amounts.dtype}.")
    # Such as the one band of a GeoTIFF.
    single = [dim for dim, size in amounts.sizes.items() if size == 1 and dim not in sites.dims]
    return with_positions(amounts).squeeze(single).compute()


def _totals(
    name: str, amounts: xr.DataArray, join: Join, used: np.ndarray, is_grid: bool
) -> Joined:
    """Apply a join, and refuse amounts that are unknown or negative where they would count."""
    values = amounts.values.astype(float).ravel()
    is_valid = np.isfinite(values) & (values >= 0)
    is_missing = np.isnan(values)
    faulty = np.zeros(len(used), bool)
    if (~is_valid & ~is_missing).any():
        faulty |= join(~is_valid & ~is_missing) > 0
    if is_missing.any():
        unknown = join(is_missing) > 0
        if is_grid:  # A finer grid masks the sea within a coastal cell.
            unknown &= join(is_valid) == 0
        faulty |= unknown
    values = np.where(is_valid, values, 0.0)
    total = values.sum()
    if faulty[used].any() or total == 0:
        raise _not_amounts(name)

    found = join(values)
    if not found[used].any():
        raise InputError(
            f"None of the {name} lies at a site of the fit. Check its coordinates and their units."
        )
    outside = max(1 - found.sum() / total, 0.0)
    return Joined(found * used, float(outside), float(found[~used].sum() / total))


def _not_amounts(name: str) -> InputError:
    return InputError(
        f"{name} must be finite and not negative at every site of the fit, and positive at some. "
        "If NaN means none, use fillna(0)."
    )


def _repeated(
    name: str, amounts: xr.DataArray, like: xr.DataArray, sites: Sites, used: np.ndarray
) -> np.ndarray:
    """One number for every site, or one for each row, such as the cosine of its latitude."""
    for dim in amounts.dims:
        index = _indexer(like, amounts, str(dim))
        if index is None or (index == NOWHERE).any():
            raise InputError(
                f"{name} does not cover the sites along '{dim}'. Give it the same coordinates."
            )
        amounts = amounts.isel({dim: index})
    values = np.where(used, sites.flatten(amounts), 0.0)
    if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
        raise _not_amounts(name)
    return values


def _indexer(wanted: xr.DataArray, among: xr.DataArray, dim: str) -> np.ndarray | None:
    """Where the entries along `dim` of one array stand in another: by label, or else in order."""
    if dim in wanted.indexes and dim in among.indexes:
        labels: pd.Index = among.indexes[dim]
        if labels.equals(wanted.indexes[dim]):
            return np.arange(len(labels))
        if labels.is_unique:
            return labels.get_indexer(wanted.indexes[dim])
        return None
    if wanted.sizes[dim] != among.sizes[dim]:
        return None
    return np.arange(among.sizes[dim])


def _sites_by_label(amounts: xr.DataArray, like: xr.DataArray, sites: Sites) -> np.ndarray | None:
    """The site of each amount, if they have the same dimensions."""
    if set(amounts.dims) != set(sites.dims):
        return None
    indices = []
    for dim in sites.dims:
        index = _indexer(amounts, like, dim)
        if index is None:
            return None
        indices.append(xr.Variable(dim, index).set_dims(dict(amounts.sizes)).values.ravel())
    site = np.ravel_multi_index(indices, sites.shape, mode="clip")
    return np.where(np.min(indices, axis=0) == NOWHERE, NOWHERE, site)


def _are_the_sites(labelled: np.ndarray | None, source: Places, target: Places) -> bool:
    """Whether labels name sites in the right places. Only they tell apart gauges in one place."""
    if labelled is None or (labelled == NOWHERE).any():
        return False
    if source.is_grid and source.sizes != target.sizes:
        return False  # Every other row and column of the sites is a coarser grid.
    distance = np.linalg.norm(source.points - target.points[labelled], axis=1)
    return not (distance > ROUNDING * _spacing(target)).any()


def _places(
    name: str, amounts: xr.DataArray, like: xr.DataArray, sites: Sites
) -> tuple[Places, Places] | None:
    """The positions of the amounts and of the sites in one system, if they share one."""
    on_plane = _on_one_plane(amounts, like)
    # Bare x and y are taken to be those of the sites.
    is_georeferenced = degree_axes(amounts) or mapping_names(amounts)
    pairs = on_plane
    in_degrees = False
    if on_plane is None or is_georeferenced:
        theirs = degrees_of(amounts)
        ours = degrees_of(like)
        if theirs is not None and ours is not None:
            pairs = (theirs, ours)
            in_degrees = True
    if pairs is None:
        return None

    (east, north), (site_east, site_north) = pairs
    if in_degrees and (np.abs(north.values) > 90.001).any():
        raise InputError(f"The latitudes of {name} pass 90. Check that they are not longitudes.")
    for dim in set(amounts.dims) - {*east.dims, *north.dims}:
        raise InputError(
            f"{name} has the dimension '{dim}', which is no position. Select one entry, or sum "
            "over it."
        )
    sizes = {str(dim): size for dim, size in amounts.sizes.items()}
    site_sizes = dict(zip(sites.dims, sites.shape, strict=True))
    return (
        Places(east, north, sizes, in_degrees),
        Places(site_east, site_north, site_sizes, in_degrees),
    )


def _on_one_plane(amounts: xr.DataArray, like: xr.DataArray) -> Any:
    """The x and y of the amounts and of the sites, in the units of the latter."""
    names = plane_axes(like)
    if names is None:
        return None
    theirs = plane_axes(amounts)
    if theirs is None and set(names) <= set(amounts.coords):
        theirs = names
    if theirs is None:
        return None
    converted = []
    for their_name, name in zip(theirs, names, strict=True):
        axis = amounts[their_name].variable.to_base_variable()
        their_unit = metres_per_unit(axis)
        unit = metres_per_unit(like[name].variable)
        converted.append(axis * their_unit / unit if their_unit and unit else axis)
    return converted, [like[name].variable.to_base_variable() for name in names]


def _join_by_position(source: Places, target: Places, used: np.ndarray) -> Join:
    if source.axes is not None and target.axes is not None:
        return functools.partial(_by_overlap, source=source, target=target)
    cells = cells_of(target, used)
    site = _sites_at(source, cells)
    if not source.is_grid:
        return functools.partial(_summed, site=site, n_sites=len(used))
    located = np.isfinite(source.points).all(axis=1)
    margin = _OVERHANG if (site[located] != NOWHERE).all() else 0.0
    return functools.partial(_in_pieces, source=source, target=target, cells=cells, margin=margin)


def _summed(values: np.ndarray, site: np.ndarray, n_sites: int) -> np.ndarray:
    met = site != NOWHERE
    return np.bincount(site[met], values[met], n_sites)


def _by_overlap(values: np.ndarray, source: Places, target: Places) -> np.ndarray:
    """Share rectangles among rectangles, which is exact and takes one axis at a time."""
    assert source.axes is not None and target.axes is not None
    eastward, northward = map(_shares, source.axes, target.axes)
    grid = xr.Variable(list(source.sizes), values.reshape(*source.sizes.values()))
    rows = grid.transpose(source.axes[1].dim, source.axes[0].dim).values.astype(float)
    totals = xr.Variable((target.axes[1].dim, target.axes[0].dim), northward.T @ rows @ eastward)
    return totals.transpose(*target.sizes).values.ravel()


def _shares(source: Axis, target: Axis) -> Any:
    is_within = (target.find(source.centre, ROUNDING) != NOWHERE).all()
    return target.shares_of(source, _OVERHANG if is_within else 0.0)


def _in_pieces(
    values: np.ndarray, source: Places, target: Places, cells: Cells, margin: float
) -> np.ndarray:
    """Cut each cell into equal pieces, and give each piece to the site at its centre."""
    patches = source.patches()
    lengths = np.linalg.norm([patches.first_side, patches.second_side], axis=-1)
    chosen = np.flatnonzero((values > 0) & np.isfinite(patches.centre).all(axis=1))
    radius = lengths.sum(axis=0)[chosen] / 2 + cells.reach
    chosen = chosen[_are_near(patches.centre[chosen], radius, target)]
    totals = np.zeros(len(target.points))
    if not len(chosen):
        return totals

    per_side = np.clip(np.sqrt(_PIECES / len(totals)), _FEWEST_PER_SIDE, _MOST_PER_SIDE)
    sides_in_sites = np.median(lengths[:, chosen], axis=1) / _spacing(target)
    cuts = np.round(per_side * sides_in_sites).clip(1, _MOST_CUTS).astype(int)
    n_pieces = len(chosen) * cuts.prod()
    for start in range(0, n_pieces, _POINTS_AT_ONCE):
        pieces = np.arange(start, min(start + _POINTS_AT_ONCE, n_pieces))
        which, first, second = np.unravel_index(pieces, (len(chosen), *cuts))
        cell = chosen[which]
        points = patches.centre[cell]
        points += ((first + 0.5) / cuts[0] - 0.5)[:, None] * patches.first_side[cell]
        points += ((second + 0.5) / cuts[1] - 0.5)[:, None] * patches.second_side[cell]
        totals += _summed(values[cell] / cuts.prod(), cells.locate(points, margin), len(totals))
    return totals


def _are_near(points: np.ndarray, radius: np.ndarray, target: Places) -> np.ndarray:
    """Which points have a site within their radius. Most of a global map need not be cut up."""
    distance, _ = KDTree(_located(target)).query(points, distance_upper_bound=radius.max(initial=0))
    return distance <= radius


def _spacing(places: Places) -> float:
    """The usual distance from a site to the nearest other one."""
    points = _located(places)
    sample = points[:: max(1, len(points) // 1000)]
    distance = KDTree(points).query(sample, 2)[0][:, 1]
    distance = distance[np.isfinite(distance) & (distance > 0)]
    if len(distance):
        return float(np.median(distance))
    return 1e-6


def _located(places: Places) -> np.ndarray:
    return places.points[np.isfinite(places.points).all(axis=1)]
