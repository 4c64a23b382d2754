"""Exact simulation of max-stable fields."""

from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy.linalg.lapack import dpstrf

from dxtreme.cluster.parts import Parts
from dxtreme.cluster.progress import progress
from dxtreme.cluster.scheduler import thread_count
from dxtreme.data.axes import Labelled
from dxtreme.data.sites import Sites, offsets, tangent_plane
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.jets import Jet
from dxtreme.kernels.extremal_functions import brown_resnick_field
from dxtreme.maxstable.anisotropy import squared_distance
from dxtreme.maxstable.models import MaxStableModel, check_model

#: Each worker holds a few sites-by-sites matrices, about 2 GB at this size.
MAX_SITES = 10_000
#: How far a tangent plane may distort an anisotropic distance on the sphere.
MAX_DISTORTION = 0.05
_ROWS = 256


def simulate(
    model: MaxStableModel,
    sites: Labelled,
    n: int,
    *,
    seed: int | None = None,
    metric: str | None = None,
) -> xr.DataArray:
    """Simulate independent max-stable fields exactly, by extremal functions.

    Takes up to 10,000 sites. On the sphere an anisotropic model is laid on one tangent plane,
    and a domain where that changes a distance by more than 5% is refused.

    Parameters
    ----------
    model : BrownResnick
        With a number for each parameter.
    sites : xarray.DataArray or xarray.Dataset
        Anything with site coordinates. Its values are not used.
    n : int
        The number of fields.
    seed : int, optional
        Field ``t`` depends on ``(seed, t)`` alone, on any cluster.
    metric : {"sphere", "planar"}, optional
        As in `fit_maxstable`.

    Returns
    -------
    xarray.DataArray
        Unit Frechet values along ``time``, which counts from 0, and the site dimensions.

    Examples
    --------
    >>> grid = xr.Dataset(coords={"y": range(3), "x": range(4)})
    >>> dx.simulate(dx.BrownResnick(range=2, smooth=1), grid, 50, seed=1).sizes
    Frozen({'time': 50, 'y': 3, 'x': 4})
    """
    check_model(model)
    values = model._fixed_values("simulate")
    check_integer("n", n, 1)
    if seed is not None:
        check_integer("seed", seed, 0)
    places = _simulation_sites(sites, metric)
    points = _valid_geometry(places.points, values)
    entropy = np.random.SeedSequence(seed).entropy
    jobs = np.array_split(np.arange(n), min(n, 4 * thread_count()))
    parts = Parts.build([dask.delayed(_prepare)(model, values, points)])
    fields = np.empty((n, len(places)))
    with progress("Simulation", n) as advance:
        for k, log_z in parts.run_whole(_simulate_fields, jobs, entropy=entropy):
            fields[jobs[k]] = np.exp(log_z)
            advance(len(log_z))
    coords = {name: c for name, c in sites.coords.items() if set(c.dims) <= set(places.dims)}
    return xr.DataArray(
        fields.reshape(n, *places.shape),
        {**{k: c.variable for k, c in coords.items()}, "time": np.arange(n)},
        ("time", *places.dims),
        name="simulated",
        attrs={"long_name": f"simulated from {model!r}", "units": "1"},
    )


def _simulation_sites(sites: Labelled, metric: str | None) -> Sites:
    if not isinstance(sites, Labelled):
        raise InputError("sites must be a DataArray or Dataset with site coordinates.")
    places = Sites.of(sites, metric)
    places.check_located(np.ones(len(places), bool))
    if len(places) > MAX_SITES:
        raise InputError(
            f"Exact simulation takes up to {MAX_SITES:,} sites, not {len(places):,}. "
            "Select a region, or every other cell."
        )
    return places


def _valid_geometry(points: np.ndarray, values: dict[str, float]) -> np.ndarray:
    """Anisotropy in each pair's own frame is no valid variogram; on one plane it is."""
    if points.shape[1] == 2 or values["ratio"] == 1:
        return points
    flat, shape = tangent_plane(points), (Jet(values["ratio"]), Jet(values["angle"]))
    worst = 0.0
    for k in range(0, len(points), _ROWS):
        true, planar = (
            squared_distance(*offsets(p[k : k + _ROWS, None], p), *shape).value
            for p in (points, flat)
        )
        apart = true > 1e-12
        worst = max(worst, np.abs(np.sqrt(planar[apart] / true[apart]) - 1).max(initial=0))
    if worst > MAX_DISTORTION:
        raise InputError(
            f"An anisotropic model is simulated on a tangent plane, which changes distances in "
            f"this domain by up to {worst:.0%}; the limit is {MAX_DISTORTION:.0%}. "
            "Use a smaller domain, projected coordinates, or ratio=1."
        )
    return flat


def _prepare(
    model: MaxStableModel, values: dict[str, float], points: np.ndarray
) -> tuple[Any, ...]:
    """Factorise the covariance. Pivoting copes with a singular one, and orders the sites."""
    natural = {name: Jet(value) for name, value in values.items()}
    semivariogram = np.empty((len(points), len(points)))
    for k in range(0, len(points), _ROWS):
        with np.errstate(divide="ignore"):
            (a,) = model._pair_scalars(natural, *offsets(points[k : k + _ROWS, None], points))
        semivariogram[k : k + _ROWS] = 0.5 * a.value**2
    origin = semivariogram[semivariogram.sum(axis=1).argmin()]
    root, pivots, rank, _ = dpstrf(origin[:, None] + origin - semivariogram, lower=1)
    order = pivots - 1
    semivariogram = semivariogram[np.ix_(order, order)]
    nearest = np.zeros(semivariogram.shape, np.uint16)
    for k in range(len(points)):
        nearest[k, :k] = np.argsort(semivariogram[k, :k], kind="stable")
    return np.ascontiguousarray(np.tril(root[:, :rank])), semivariogram, nearest, order


def _simulate_fields(parts: Parts, times: np.ndarray, entropy: int) -> np.ndarray:
    ((*tables, order),) = parts.collect(lambda prepared: prepared)
    fields = [brown_resnick_field(*tables, np.random.default_rng([entropy, t])) for t in times]
    return np.array(fields)[:, np.argsort(order)]
