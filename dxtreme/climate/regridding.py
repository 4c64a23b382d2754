"""Bringing the results of several models onto one grid, and joining them along a dimension."""

import functools
from collections.abc import Mapping
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dxtreme.climate.questions import question_doubts
from dxtreme.data.axes import Labelled, find_time, unencoded
from dxtreme.data.space.cells import NOWHERE, Places, cells_of
from dxtreme.data.space.grid_mappings import degrees_of, mapping_names
from dxtreme.data.space.sites import Sites
from dxtreme.data.units import written
from dxtreme.doubts import announce, carried_by, carrying
from dxtreme.errors import InputError

MODEL = "model"
RUN = "run"
# A cut-out of one row or one cell does not show how large its cells are. Those of the coarsest
# global models reach about so many km from their centres.
_COARSEST_REACH = 200.0

Joined = TypeVar("Joined", xr.DataArray, xr.Dataset)


def join_models(
    models: Mapping[str, Joined], *, onto: Labelled | None = None, dim: str = MODEL
) -> Joined:
    """Join the series or the results of several models along one dimension, lazily.

    Models may differ in their years and in the number of their runs. What one lacks is NaN.

    Parameters
    ----------
    models : mapping
        By the name of each model, either its Dataset from `open_models`, or a result such as that
        of `GevFit.change` or `attribute`.
    onto : xarray.DataArray or xarray.Dataset, optional
        The common grid, or some places. Each of its sites takes the values of the model's cell in
        which it lies, and NaN if it is over half a cell outside the model's grid. This is for
        results only: moving maxima would pass those of a large cell for those of a small one.
    dim : str
        The name of the new dimension.

    Returns
    -------
    xarray.DataArray or xarray.Dataset

    Examples
    --------
    >>> coarse = maxima.isel(x=[0, 2, 4], y=[0, 2, 4])
    >>> levels = {"a": dx.fit_gev(maxima), "b": dx.fit_gev(coarse)}
    >>> levels = {name: fit.return_level(100) for name, fit in levels.items()}
    >>> dict(dx.join_models(levels, onto=maxima).sizes)
    {'model': 2, 'y': 6, 'x': 6}
    """
    is_labelled = isinstance(models, Mapping) and all(
        isinstance(each, xr.DataArray | xr.Dataset) for each in models.values()
    )
    if not is_labelled or not models:
        raise InputError("models maps the name of each model to its DataArray or Dataset.")
    _check_same_units(models)
    _check_same_confidence(models)
    parts: list[Any] = [_with_numbered_runs(each) for each in models.values()]
    if onto is not None:
        if any(map(_is_series, parts)):
            raise InputError(
                "onto= is for results, and these are series. Fit each model on its own grid, and "
                "join what the fits give."
            )
        parts = [on_grid_of(each, onto) for each in parts]
    _check_same_sites(dict(zip(models, parts, strict=True)))

    shared = set.intersection(*(set(each.coords) for each in parts))
    parts = [each.drop_vars(set(each.coords) - shared) for each in parts]
    names = xr.Variable(dim, np.array(list(models), str))
    options: dict[str, Any] = {"data_vars": "all"} if isinstance(parts[0], xr.Dataset) else {}
    joined = xr.concat(parts, names, coords="different", compat="equals", join="outer", **options)
    return _with_doubts(joined, models)


def _with_doubts(joined: Any, models: Mapping[str, Any]) -> Any:
    doubts = question_doubts(models)
    announce(doubts)
    carried = [doubt for each in models.values() for doubt in carried_by(each)]
    return carrying(joined, [*carried, *doubts])


def _is_series(data: Labelled) -> bool:
    """Whether it has a time axis. A result at some values of the covariate "year" has none."""
    time = find_time(data)
    if time is None:
        return False
    names = data.data_vars if isinstance(data, xr.Dataset) else [data.name]
    return time != "year" or not {"change", "return_level"} & set(names)


def _with_numbered_runs(data: Joined) -> Joined:
    """Models name their runs differently, and a label for each would make the axis far too long."""
    if RUN not in data.dims:
        return data
    return data.assign_coords({RUN: np.arange(data.sizes[RUN])})


def _check_same_units(models: Mapping[str, Any]) -> None:
    seen: dict[Any, tuple[str, str]] = {}
    for model, data in models.items():
        arrays = data.data_vars if isinstance(data, xr.Dataset) else {None: data}
        for name, array in arrays.items():
            if not (units := written(array.attrs.get("units"))):
                continue
            first, expected = seen.setdefault(name, (model, units))
            if units != expected:
                raise InputError(
                    f"{model} is in {units}, but {first} is in {expected}. Convert the data of "
                    "one with dxtreme.convert_units.",
                    advises=["convert_units"],
                )


def _check_same_confidence(models: Mapping[str, Any]) -> None:
    stated = {each.attrs["confidence"] for each in models.values() if "confidence" in each.attrs}
    if len(stated) > 1:
        raise InputError(f"The limits of these results differ in confidence: {sorted(stated)}.")


def _check_same_sites(models: Mapping[str, Labelled]) -> None:
    (first, like), *others = models.items()
    dims = [dim for dim in like.dims if dim not in (find_time(like), RUN)]
    for model, data in others:
        same_dims = set(data.dims) == set(like.dims)
        if not same_dims or not all(data.get_index(d).equals(like.get_index(d)) for d in dims):
            raise InputError(
                f"{model} and {first} have different sites or dimensions. For results, name a "
                "common grid with onto=. For series, average each over a region first."
            )


def places_of(data: Labelled) -> Places:
    """The positions of the sites, in degrees if the data has any."""
    in_degrees = degrees_of(data)
    east, north = in_degrees or [data[name].variable for name in Sites.of(data).names]
    sizes = {str(d): size for d, size in data.sizes.items() if d in (*east.dims, *north.dims)}
    return Places(east, north, sizes, in_degrees is not None)


def has_places(data: Labelled) -> bool:
    """Whether the data has coordinates that say where its sites are."""
    try:
        places_of(data)
    except InputError:
        return False
    return True


def sites_at(places: Places, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """The number of the site on whose ground each point lies, or `NOWHERE`.

    A grid is widened by `margin` cells.
    """
    found = np.full(len(points), NOWHERE)
    known = np.isfinite(points).all(axis=1)
    located = np.isfinite(places.points).all(axis=1)
    is_strip = len(places.sizes) != 1 and not places.is_grid
    if not is_strip:
        found[known] = cells_of(places, located).locate(points[known], margin)
        return found
    tree = KDTree(places.points)
    spacing = tree.query(places.points, 2)[0][:, 1]
    least = _COARSEST_REACH if places.in_degrees else 0.0
    distance, nearest = tree.query(points[known])
    reach = spacing[np.isfinite(spacing)].max(initial=least)
    found[known] = np.where(distance <= reach, nearest, NOWHERE)
    return found


def on_grid_of(result: Joined, onto: Labelled) -> Joined:
    """A result at the sites of `onto`, each of which takes the values of the cell that it is in."""
    source = places_of(result)
    target = places_of(onto)
    if source.in_degrees != target.in_degrees:
        raise InputError(
            "One grid has longitudes and latitudes, and the other only x and y. Give both the "
            "coordinates lon and lat."
        )
    # A model that was cut to a region may lack the cells that reach into it from outside.
    site = sites_at(source, target.points, margin=0.5).reshape(tuple(target.sizes.values()))
    if (site == NOWHERE).all():
        raise InputError("The two grids do not overlap. Check their coordinates.")
    is_lazy = bool(result.chunksizes) if isinstance(result, xr.DataArray) else _has_chunks(result)
    numbers = xr.Variable(tuple(target.sizes), da.from_array(site, -1) if is_lazy else site)

    stale = set(_site_coords(result, source)) & set(result.coords)
    bare = result.drop_vars(stale)
    if isinstance(bare, xr.DataArray):
        moved = _taken(bare, source, numbers)
    else:
        moved = bare.map(_taken, args=(source, numbers)).assign_attrs(result.attrs)
    return moved.assign_coords(unencoded(_site_coords(onto, target)))


def _has_chunks(dataset: xr.Dataset) -> bool:
    return any(values.chunks is not None for values in dataset.values())


def _site_coords(data: Labelled, places: Places) -> dict[Any, xr.DataArray]:
    """The coordinates that describe the sites, which at a single place have no dimension."""
    named = {*mapping_names(data), *(Sites.of(data).names if not places.sizes else ())}
    return {
        name: labels
        for name, labels in data.coords.items()
        if name in named or (labels.dims and set(labels.dims) <= set(places.sizes))
    }


def _taken(values: xr.DataArray, source: Places, numbers: xr.Variable) -> xr.DataArray:
    if not set(source.sizes) <= set(values.dims):
        return values
    own = {dim: f"{dim} of source" for dim in source.sizes}
    moved = xr.apply_ufunc(
        functools.partial(_take, n_dims=len(own)),
        values.rename(own),
        numbers,
        input_core_dims=[list(own.values()), numbers.dims],
        output_core_dims=[numbers.dims],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=True,
    )
    last = ["bound"] if "bound" in moved.dims else []
    return moved.transpose(..., *last).assign_attrs(values.attrs)


def _take(values: np.ndarray, site: np.ndarray, n_dims: int) -> np.ndarray:
    flat = values.reshape(*values.shape[: values.ndim - n_dims], -1)
    return np.where(site == NOWHERE, np.nan, flat[..., site])
