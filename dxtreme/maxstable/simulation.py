"""Exact simulation of max-stable fields."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg.lapack import dpstrf

from dxtreme.data.axes import Labelled, time_dim
from dxtreme.data.space.sites import Offset, Sites, offsets
from dxtreme.errors import InputError, check_seed
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.formulas.anisotropy import row_batches, valid_geometry
from dxtreme.inference.formulas.parameters import domains_of, fixed_values, with_specs
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.kernels.maxstable.simulation import Coarse, Gaussian, draw_fields
from dxtreme.margins.distributions.zeros import from_log_frechet
from dxtreme.margins.estimate import LAW, MarginEstimate
from dxtreme.margins.frechet import at_sites_of, to_data_scale
from dxtreme.maxstable.estimate import PairwiseEstimate, check_one_region
from dxtreme.maxstable.models import (
    MaxStableModel,
    check_model,
    law_of,
    semivariogram,
    split_strength,
)
from dxtreme.maxstable.pair_laws import Student
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.progress import progress
from dxtreme.parallel.scheduler import serial_blas, thread_count

#: Each worker holds a few sites-by-sites matrices, about 2 GB at this size.
MAX_SITES = 10_000
# Small fields share a random stream in runs of this many values, since a new one takes 20 us.
_STREAM_VALUES = 1024

#: From field numbers, log z and events, each along (field, site), to what is kept of them.
Finish = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def simulate(
    model: MaxStableModel,
    sites: Labelled,
    n: int,
    *,
    seed: int | None = None,
    metric: str | None = None,
    params: Mapping[str, Any] | xr.Dataset | None = None,
    events: bool = False,
) -> xr.DataArray:
    """Simulate independent maps of maxima from a max-stable model.

    The simulation is exact, by the method of extremal functions, and takes up to 10,000 sites. With
    latitude and longitude, a model with elongated storms is laid on one tangent plane. A domain
    where that changes a distance by more than 5% is refused.

    Parameters
    ----------
    model : BrownResnick, Smith, Schlather, ExtremalT or GeometricGaussian
        A model with a number for each parameter that `params` does not give.
    sites : xarray.DataArray or xarray.Dataset
        Anything with site coordinates. Its values are not used.
    n : int
        The number of fields.
    seed : int, optional
        The same seed gives the same fields with any number of workers, and more fields extend
        fewer. On a regular grid, another kind of processor can give other fields of the same law.
    metric : {"sphere", "planar"}, optional
        As in `fit_maxstable`.
    params : mapping or xarray.Dataset, optional
        Parameters that change with time: `n` values for each, on its natural scale.
    events : bool
        Add the coordinate ``event``. Within a field, the sites that share a number have their
        maxima from one storm.

    Returns
    -------
    xarray.DataArray
        The maps along ``time``, which counts from 0. They are on the unit Frechet scale, on which a
        value stays under z with probability ``exp(-1 / z)``.

    Examples
    --------
    >>> grid = xr.Dataset(coords={"y": range(3), "x": range(4)})
    >>> dx.simulate(dx.BrownResnick(range=2, smooth=1), grid, 50, seed=1).sizes
    Frozen({'time': 50, 'y': 3, 'x': 4})
    >>> dx.simulate(dx.Smith(), grid, 3, params={"range": [1, 2, 4]}).shape
    (3, 3, 4)
    """
    check_model(model)
    if not isinstance(sites, Labelled):
        raise InputError("sites must be a DataArray or Dataset with site coordinates.")
    places = Sites.of(sites, metric)
    check_draws(n, 1, len(places))
    values = _values_over_time(model, {} if params is None else params, n)
    simulator = Simulator.of(model, values, places, np.arange(len(places)), n, seed)
    drawn = simulator.run(_with_events if events else keep_fields).reshape(n, -1, *places.shape)
    fields = xr.DataArray(
        np.exp(drawn[:, 0]),
        {**places.coords_of(sites), "time": np.arange(n)},
        ("time", *places.dims),
        name="simulated",
        attrs={"long_name": f"simulated from {model!r}", "units": "1"},
    )
    return fields.assign_coords(event=(fields.dims, drawn[:, 1].astype(int))) if events else fields


def keep_fields(numbers: np.ndarray, log_z: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The `Finish` that keeps log z."""
    return log_z


def _with_events(numbers: np.ndarray, log_z: np.ndarray, events: np.ndarray) -> np.ndarray:
    return np.stack([log_z, events], axis=1)


def _values_over_time(model: MaxStableModel, params: Any, n: int) -> dict[str, Any]:
    varying = {}
    for name, given in params.items():
        if name not in domains_of(model):
            raise InputError(
                f"params has {name!r}, but the model has {', '.join(domains_of(model))}."
            )
        values = varying[name] = np.asarray(given, float)
        if values.shape not in ((), (n,)):
            raise InputError(
                f"params[{name!r}] needs one value per field: {n}, not {values.shape}."
            )
        for extreme in (values.min(), values.max()):
            domains_of(model)[name].check(name, extreme)
    first = {name: float(values.flat[0]) for name, values in varying.items()}
    return fixed_values(with_specs(model, **first), "simulate") | varying


@dataclass(frozen=True)
class Simulator:
    """Draws numbered fields, each from its own parameters."""

    model: MaxStableModel
    points: np.ndarray
    height: np.ndarray
    #: The distinct Gaussian fields, and for each max-stable one its Gaussian and its strength.
    shapes: list[dict[str, float]]
    shape_of: np.ndarray
    strength: np.ndarray
    entropy: Any

    @classmethod
    def of(
        cls,
        model: MaxStableModel,
        values: Mapping[str, Any],
        sites: Sites,
        chosen: np.ndarray,
        n: int,
        seed: int | None,
    ) -> Self:
        """For `n` fields at the `chosen` sites. Each of `values` is a number, or one per field."""
        used = np.isin(np.arange(len(sites)), chosen)
        sites.check_located(used)
        if len(chosen) > MAX_SITES:
            raise InputError(
                f"Exact simulation takes up to {MAX_SITES:,} sites, not {len(chosen):,}. "
                "Select a region, or every other cell."
            )
        sloped = np.any(values["elevation"])
        height = sites.elevations(used)[chosen] if sloped else np.zeros(len(chosen))
        shape, strength = split_strength(model, dict(values))
        table = np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, shape.values())))
        distinct, shape_of = np.unique(table, axis=0, return_inverse=True)
        shapes = [dict(zip(shape, row, strict=True)) for row in distinct.tolist()]
        per_field = (np.broadcast_to(np.ravel(x), n) for x in (shape_of, strength))
        return cls(model, sites.points[chosen], height, shapes, *per_field, check_seed(seed))  # type: ignore[call-arg]

    def run(self, finish: Finish) -> np.ndarray:
        """What `finish` keeps of all the fields, joined along the first axis."""
        n, size = len(self.strength), max(1, _STREAM_VALUES // len(self.points))
        streams = np.arange(-(-n // size))
        jobs = np.array_split(streams, min(len(streams), 4 * thread_count()))
        parts = Partitions.build(
            [dask.delayed(_prepare)(self.model, self.shapes[0], *self._places)]
        )
        results = {}
        with progress("Simulation", n) as advance:
            for k, kept in parts.run_whole(self._draw_streams, jobs, size=size, finish=finish):
                results[k] = kept
                advance(len(kept))
        return np.concatenate([results[k] for k in range(len(jobs))])

    def spectral_functions(self) -> np.ndarray:
        """Logarithms of one spectral function for each field, independent of it. For one model."""
        gaussian, _, position = _prepare(self.model, self.shapes[0], *self._places)
        factor, gamma, _, student = gaussian
        rng, n = np.random.default_rng([self.entropy, 0, 1]), len(self.strength)
        values, strength = rng.standard_normal((n, factor.shape[1])) @ factor.T, self.strength[0]
        if not student:
            return (strength**0.5 * (values - values[:, :1]) - strength * gamma[0])[:, position]
        rho, spread = 1 - gamma[0], rng.chisquare(strength + 1, (n, 1)) ** -0.5
        with np.errstate(divide="ignore"):
            return (
                strength
                * np.log(np.maximum(rho + spread * (values - rho * values[:, :1]), 0))[:, position]
            )

    @property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        return self.points, self.height

    def _draw_streams(
        self, parts: Partitions, streams: np.ndarray, size: int, finish: Finish
    ) -> np.ndarray:
        held, (prepared,), kept = 0, parts.collect(lambda first: first), []
        for stream in streams:
            rng = np.random.default_rng([self.entropy, stream])
            numbers = np.arange(stream * size, min((stream + 1) * size, len(self.strength)))
            for run in np.split(numbers, np.flatnonzero(np.diff(self.shape_of[numbers])) + 1):
                if self.shape_of[run[0]] != held:
                    held = self.shape_of[run[0]]
                    prepared = _prepare(self.model, self.shapes[held], *self._places)
                gaussian, coarse, position = prepared
                strengths = self.strength[run].astype(float)
                log_z, events = draw_fields(gaussian, strengths, rng, np.empty(0), coarse)
                kept.append(finish(run, log_z[:, position], events[:, position]))
        return np.concatenate(kept)


def _prepare(
    model: MaxStableModel, values: dict[str, float], points: np.ndarray, height: np.ndarray
) -> tuple[Gaussian, Coarse, np.ndarray]:
    """Factorise the covariance. Pivoting copes with a singular one, and reorders the sites."""
    natural = {name: Jet(value) for name, value in values.items()}
    points, gamma = valid_geometry(points, natural), np.empty((len(points), len(points)))
    for rows in row_batches(points):
        offset = Offset(*offsets(points[rows, None], points), height[rows, None] - height)
        with np.errstate(all="ignore"):
            gamma[rows] = semivariogram(model, natural, offset).value * ~offset.is_zero
    student, origin = law_of(model) is Student, gamma[gamma.sum(axis=1).argmin()]
    covariance = 1 - gamma if student else origin[:, None] + origin - gamma
    with serial_blas():
        root, pivots, rank, _ = dpstrf(covariance, lower=1)
    gamma = gamma[np.ix_(pivots - 1, pivots - 1)]
    nearest = np.zeros(gamma.shape, np.uint16)
    for k in range(len(points)):
        nearest[k, :k] = np.argsort(gamma[k, :k], kind="stable")
    factor = np.ascontiguousarray(np.tril(root[:, :rank]))
    return Gaussian(factor, gamma, nearest, student), Coarse.of(factor), np.argsort(pivots)


def simulate_fit(
    estimate: PairwiseEstimate, n: int | None, seed: int | None, frechet: bool, at: dict[str, Any]
) -> xr.DataArray:
    """`n` fields at given covariates, or without `n` a record like the fitted one."""
    margins = (
        None if frechet or estimate.settings["margins"] == "frechet" else fitted_margins(estimate)
    )
    if n is None:
        if at:
            raise InputError(
                "A record has its own covariates. To simulate at other values, also give n."
            )
        log_z = _draw(estimate, natural_by_block(estimate), len(estimate.blocks), seed)
        time = time_dim(estimate.inputs)
        stamps = {k: c.variable for k, c in estimate.inputs.coords.items() if time in c.dims}
        log_z = log_z.drop_vars("time").rename(time=time).assign_coords(stamps)
        result = to_data_scale(margins, log_z) if margins else xr.ufuncs.exp(log_z)
    else:
        check_draws(n, 1, len(estimate.sites))
        if any(np.ndim(value) for value in at.values()):
            raise InputError("Give one value for each covariate here, not a list.")
        natural, gev = both_at(estimate, at, margins)
        parameters = {str(name): value.values for name, value in natural.items()}
        log_z = _draw(estimate, parameters, n, seed_at(seed, at))
        result = xr.ufuncs.exp(log_z)
        if margins:
            result = margins.sign * xr.apply_ufunc(from_log_frechet, log_z, *gev, margins.sign)
            result = result.assign_coords(log_z.coords)
    units = margins.spec.units if margins else "1"
    attrs = {"long_name": "simulated from a fit"} | ({"units": units} if units else {})
    return result.rename("simulated").drop_attrs(deep=False).assign_attrs(attrs)


def described_sites(estimate: PairwiseEstimate) -> np.ndarray:
    """The numbers of the sites that the one model of a fit or of a region describes."""
    check_one_region(estimate)
    if (
        estimate.parameters.coefficients(estimate.params).isnull().all()
        and estimate.parameters.size
    ):
        raise InputError("This region has no pairs, and so no model.")
    usable = estimate.inputs["usable"]
    if REGION in estimate.variables.coords:
        usable = usable & (estimate.inputs["regions"] == estimate.variables[REGION].item())
    return np.flatnonzero(estimate.sites.flatten(usable))


def fitted_margins(estimate: PairwiseEstimate) -> MarginEstimate:
    """The marginal estimate, or an error that says how to get one."""
    if estimate.margins is None:
        raise InputError(
            "This fit has no marginal model, so it knows only the Frechet scale. "
            "Fit it with margins='gev', or for simulation pass frechet=True."
        )
    return estimate.margins


def natural_by_block(
    estimate: PairwiseEstimate, table: pd.DataFrame | None = None
) -> dict[str, np.ndarray]:
    """The dependence parameters in each block: the fit's own, or the rows of `table`."""
    check_one_region(estimate)
    table = estimate.parameters.table if table is None else table
    at = {k: xr.DataArray(table[k].to_numpy(), dims="block") for k in estimate.parameters.variables}
    return {str(name): value.values for name, value in estimate.at(at).items()}


def both_at(
    estimate: PairwiseEstimate, at: dict[str, Any], margins: MarginEstimate | None
) -> tuple[xr.Dataset, list[xr.DataArray]]:
    """The dependence parameters, and the `LAW` of each site, at given covariates."""
    check_one_region(estimate)
    own, theirs = set(estimate.covariates), set()
    if estimate.margins:
        theirs = {*estimate.margins.covariates, estimate.margins.spec.by} - {None}
    natural = estimate.at({k: v for k, v in at.items() if k in own or k not in theirs})
    if margins is None:
        return natural, []
    if (by := margins.spec.by) and by not in at:
        raise InputError(f"The margins differ by {by}. Pass {by}= as well.")
    gev = margins.law_at({k: v for k, v in at.items() if k in theirs}).compute()
    here = estimate.inputs["checksum"]
    maps = (at_sites_of(margins, gev[k], here).reset_coords(drop=True) for k in LAW)
    return natural, [values.broadcast_like(here) for values in maps]


def _draw(
    estimate: PairwiseEstimate, natural: Mapping[str, Any], n: int, seed: int | None
) -> xr.DataArray:
    sites, chosen = estimate.sites, described_sites(estimate)
    simulator = Simulator.of(estimate.model, natural, sites, chosen, n, seed)
    log_z = np.full((n, len(sites)), np.nan)
    log_z[:, chosen] = simulator.run(keep_fields)
    coords = {**estimate.inputs["checksum"].coords, "time": np.arange(n)}
    return xr.DataArray(log_z.reshape(n, *sites.shape), coords, ("time", *sites.dims))
