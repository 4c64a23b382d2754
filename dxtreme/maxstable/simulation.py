"""Exact simulation of max-stable fields: of a model at any sites, and of a fit at its own."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg.lapack import dpstrf

from dxtreme.data.axes import Labelled, time_dim
from dxtreme.data.space.sites import Offset, Sites, offsets
from dxtreme.errors import InputError, UnsupportedError, check_seed
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.formulas.anisotropy import row_batches, valid_geometry
from dxtreme.inference.formulas.parameters import domains_of, fixed_values, with_specs
from dxtreme.inference.optimisation.jets import Jet
from dxtreme.inference.optimisation.tabulation import REGION
from dxtreme.kernels.maxstable.simulation import Coarse, Gaussian, draw_fields
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.frechet import to_data_scale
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
from dxtreme.storms.margins import check_one_climate, law_maps, margin_covariates

#: Each worker holds a few sites-by-sites matrices, about 2 GB at this size.
MAX_SITES = 10_000
# Starting a random stream takes 20 microseconds, so small fields share one up to this many values.
_STREAM_VALUES = 1024
# The factorisation ends at this share of the largest variance, where rounding errors are still
# smaller than the differences that break its ties.
_NEGLIGIBLE_VARIANCE = 1e-8
_TIE_BREAK = 1e-7

#: Reduces some fields on the worker that drew them. It gets their numbers, their log z along
#: (field, site) and the event behind each value, and returns what is kept of each field.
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

    Changing `variance`, `dof`, or the `range` of Brown-Resnick or Smith from field to field costs
    nothing. Any other change takes a new factorisation of a matrix of sites by sites.

    Parameters
    ----------
    model : BrownResnick, Smith, Schlather, ExtremalT or GeometricGaussian
        A model with a number for each parameter that `params` does not give.
    sites : xarray.DataArray or xarray.Dataset
        Anything with site coordinates. Its values are not used.
    n : int
        The number of fields.
    seed : int, optional
        The same seed gives the same fields with any number of workers and on any processor, and
        more fields extend fewer.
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
    drawn = simulator.run(_keep_fields_and_events if events else keep_fields)
    drawn = drawn.reshape(n, -1, *places.shape)
    fields = xr.DataArray(
        np.exp(drawn[:, 0]),
        {**places.coords_of(sites), "time": np.arange(n)},
        ("time", *places.dims),
        name="simulated",
        attrs={"long_name": f"simulated from {model!r}", "units": "1"},
    )
    if events:
        return fields.assign_coords(event=(fields.dims, drawn[:, 1].astype(int)))
    return fields


def keep_fields(numbers: np.ndarray, log_z: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The `Finish` that keeps log z."""
    return log_z


def _keep_fields_and_events(
    numbers: np.ndarray, log_z: np.ndarray, events: np.ndarray
) -> np.ndarray:
    return np.stack([log_z, events], axis=1)


def _values_over_time(model: MaxStableModel, params: Any, n: int) -> dict[str, Any]:
    """A number for each parameter of the model, or `n` numbers for those in `params`."""
    domains = domains_of(model)
    varying = {}
    for name, given in params.items():
        if name not in domains:
            raise InputError(f"params has {name!r}, but the model has {', '.join(domains)}.")
        values = np.asarray(given, float)
        if values.shape not in ((), (n,)):
            raise InputError(
                f"params[{name!r}] needs one value per field: {n}, not {values.shape}."
            )
        domains[name].check(name, values.min())
        domains[name].check(name, values.max())
        varying[name] = values
    first = {name: float(values.flat[0]) for name, values in varying.items()}
    return fixed_values(with_specs(model, **first), "simulate") | varying


class _Factorised(NamedTuple):
    """A Gaussian field that is ready to be drawn, with its sites in an order of its own."""

    gaussian: Gaussian
    coarse: Coarse
    #: For each site in the original order, its position in that of the Gaussian field.
    position: np.ndarray


@dataclass(frozen=True)
class Simulator:
    """Draws numbered fields, each from its own parameters.

    Fields whose parameters differ only in their strength (see `split_strength`) are built on the
    same Gaussian field, which is factorised once.
    """

    model: MaxStableModel
    points: np.ndarray
    height: np.ndarray
    #: The parameters of each distinct Gaussian field.
    gaussians: list[dict[str, float]]
    #: For each max-stable field, the position of its Gaussian one in that list, and its strength.
    gaussian_of: np.ndarray
    strength: np.ndarray
    seed: int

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
        uses_height = np.any(values["elevation"])
        height = sites.elevations(used)[chosen] if uses_height else np.zeros(len(chosen))
        of_gaussian, strength = split_strength(model, dict(values))
        columns = [np.atleast_1d(column) for column in of_gaussian.values()]
        table = np.column_stack(np.broadcast_arrays(*columns))
        distinct, gaussian_of = np.unique(table, axis=0, return_inverse=True)
        return cls(
            model=model,
            points=sites.points[chosen],
            height=height,
            gaussians=[dict(zip(of_gaussian, row, strict=True)) for row in distinct.tolist()],
            gaussian_of=np.broadcast_to(np.ravel(gaussian_of), n),
            strength=np.broadcast_to(np.ravel(strength), n),
            seed=check_seed(seed),
        )

    def run(self, finish: Finish) -> np.ndarray:
        """What `finish` keeps of all the fields, joined along the first axis."""
        n_fields = len(self.strength)
        fields_per_stream = max(1, _STREAM_VALUES // len(self.points))
        n_streams = math.ceil(n_fields / fields_per_stream)
        jobs = np.array_split(np.arange(n_streams), min(n_streams, 4 * thread_count()))
        first = dask.delayed(_factorise)(self.model, self.gaussians[0], self.points, self.height)
        parts = Partitions.build([first])
        finished = parts.run_whole(
            self._draw_streams, jobs, fields_per_stream=fields_per_stream, finish=finish
        )
        results = {}
        with progress("Simulation", n_fields) as advance:
            for k, kept in finished:
                results[k] = kept
                advance(len(kept))
        return np.concatenate([results[k] for k in range(len(jobs))])

    def spectral_functions(self) -> np.ndarray:
        """For each field, the logarithm of an independent storm that is 1 at one of the sites.

        All fields must have the same parameters.
        """
        gaussian, _, position = self._factorised(0)
        rng = np.random.default_rng([self.seed, 0, 1])
        n_fields = len(self.strength)
        strength = self.strength[0]
        noise = rng.standard_normal((n_fields, gaussian.factor.shape[1]))
        values = noise @ gaussian.factor.T
        at_origin = values[:, :1]
        gamma = gaussian.semivariogram[0]
        if not gaussian.student:
            log_storm = strength**0.5 * (values - at_origin) - strength * gamma
            return log_storm[:, position]
        correlation = 1 - gamma
        spread = rng.chisquare(strength + 1, (n_fields, 1)) ** -0.5
        student = correlation + spread * (values - correlation * at_origin)
        with np.errstate(divide="ignore"):
            log_storm = strength * np.log(np.maximum(student, 0))
        return log_storm[:, position]

    def _factorised(self, k: int) -> _Factorised:
        return _factorise(self.model, self.gaussians[k], self.points, self.height)

    def _draw_streams(
        self, parts: Partitions, streams: np.ndarray, fields_per_stream: int, finish: Finish
    ) -> np.ndarray:
        """Draw the fields of some random streams. `parts` holds the first Gaussian field."""
        (factorised,) = parts.collect(lambda first: first)
        current = 0
        kept = []
        for stream in streams:
            rng = np.random.default_rng([self.seed, stream])
            first = stream * fields_per_stream
            numbers = np.arange(first, min(first + fields_per_stream, len(self.strength)))
            changes = np.flatnonzero(np.diff(self.gaussian_of[numbers])) + 1
            for run in np.split(numbers, changes):
                if self.gaussian_of[run[0]] != current:
                    current = self.gaussian_of[run[0]]
                    factorised = self._factorised(current)
                gaussian, coarse, position = factorised
                strengths = self.strength[run].astype(float)
                log_z, events = draw_fields(gaussian, strengths, rng, np.empty(0), coarse)
                kept.append(finish(run, log_z[:, position], events[:, position]))
        return np.concatenate(kept)


def _factorise(
    model: MaxStableModel, values: dict[str, float], points: np.ndarray, height: np.ndarray
) -> _Factorised:
    """Factorise the covariance. Pivoting copes with a singular one, and reorders the sites."""
    natural = {name: Jet(value) for name, value in values.items()}
    points = valid_geometry(points, natural)
    gamma = np.empty((len(points), len(points)))
    for rows in row_batches(points):
        east, north = offsets(points[rows, None], points)
        offset = Offset(east, north, height[rows, None] - height)
        with np.errstate(all="ignore"):
            gamma[rows] = semivariogram(model, natural, offset).value * ~offset.is_zero
    is_student = law_of(model) is Student
    # On a regular grid many sites tie for a place in the order, and rounding would decide between
    # them, differently on each processor. So each site counts for a little more than the next.
    rank_weight = 1 + _TIE_BREAK * np.arange(len(points))[::-1]
    if is_student:
        covariance = 1 - gamma
    else:
        # Only increments matter, so the field is taken to be 0 at the most central site.
        from_centre = gamma[(gamma.sum(axis=1) / rank_weight).argmin()]
        covariance = from_centre[:, None] + from_centre - gamma
    covariance *= rank_weight
    covariance *= rank_weight[:, None]
    negligible = _NEGLIGIBLE_VARIANCE * covariance.diagonal().max()
    with serial_blas():
        root, pivots, rank, _ = dpstrf(covariance, tol=negligible, lower=1)
    order = pivots - 1  # LAPACK counts from 1.
    gamma = gamma[np.ix_(order, order)]
    factor = np.ascontiguousarray(np.tril(root[:, :rank]) / rank_weight[order, None])
    gaussian = Gaussian(factor, gamma, earlier_sites(gamma), is_student)
    return _Factorised(gaussian, Coarse.of(factor), np.argsort(order))


def earlier_sites(gamma: np.ndarray) -> np.ndarray:
    """Row k lists the sites before site k, in rising order of their semivariogram with it."""
    nearest = np.zeros(gamma.shape, np.uint16)
    for k in range(len(gamma)):
        nearest[k, :k] = np.argsort(gamma[k, :k], kind="stable")
    return nearest


def simulate_fit(
    estimate: PairwiseEstimate, n: int | None, seed: int | None, frechet: bool, at: dict[str, Any]
) -> xr.DataArray:
    """`n` fields at given covariates, or without `n` a record like the fitted one."""
    margins = None
    if not frechet and estimate.spec.margins != "frechet":
        margins = fitted_margins(estimate)
    if n is not None:
        result = _simulate_at(estimate, margins, n, seed, at)
    elif at:
        raise InputError(
            "A record has its own covariates. To simulate at other values, also give n."
        )
    else:
        result = _simulate_record(estimate, margins, seed)
    attrs = {"long_name": "simulated from a fit"}
    if units := margins.spec.units if margins else "1":
        attrs["units"] = units
    return result.rename("simulated").drop_attrs(deep=False).assign_attrs(attrs)


def _simulate_record(
    estimate: PairwiseEstimate, margins: MarginEstimate | None, seed: int | None
) -> xr.DataArray:
    """One field for each fitted block, at that block's covariates."""
    log_z = _draw_log_frechet(estimate, dependence_by_block(estimate), len(estimate.blocks), seed)
    time = time_dim(estimate.inputs)
    coords = estimate.inputs.coords
    stamps = {name: coord.variable for name, coord in coords.items() if time in coord.dims}
    log_z = log_z.drop_vars("time").rename(time=time).assign_coords(stamps)
    if margins is None:
        return xr.ufuncs.exp(log_z)
    return to_data_scale(margins, log_z)


def _simulate_at(
    estimate: PairwiseEstimate,
    margins: MarginEstimate | None,
    n: int,
    seed: int | None,
    at: dict[str, Any],
) -> xr.DataArray:
    """`n` fields, all at the same covariates."""
    check_draws(n, 1, len(estimate.sites))
    check_one_climate(at)
    parameters = {str(name): value.values for name, value in dependence_at(estimate, at).items()}
    law = law_maps(margins, at, estimate.inputs["checksum"]) if margins else []
    log_z = _draw_log_frechet(estimate, parameters, n, seed_at(seed, at))
    if margins is None:
        return xr.ufuncs.exp(log_z)
    signed = xr.apply_ufunc(margins.with_zeros.from_log_frechet, log_z, *law)
    return (margins.sign * signed).assign_coords(log_z.coords)


def _draw_log_frechet(
    estimate: PairwiseEstimate, parameters: Mapping[str, Any], n: int, seed: int | None
) -> xr.DataArray:
    """`n` maps of log z along "time", which are NaN at the sites that the fit left out."""
    sites = estimate.sites
    chosen = described_sites(estimate)
    simulator = Simulator.of(estimate.model, parameters, sites, chosen, n, seed)
    log_z = np.full((n, len(sites)), np.nan)
    log_z[:, chosen] = simulator.run(keep_fields)
    coords = {**estimate.inputs["checksum"].coords, "time": np.arange(n)}
    return xr.DataArray(log_z.reshape(n, *sites.shape), coords, ("time", *sites.dims))


def described_map(estimate: PairwiseEstimate) -> xr.DataArray:
    """True at the sites that the one model of a fit, or of one of its regions, describes."""
    check_one_region(estimate)
    coefficients = estimate.parameters.coefficients(estimate.params)
    if estimate.parameters.size and coefficients.isnull().all():
        raise InputError("This region has no pairs, and so no model.")
    usable = estimate.inputs["usable"]
    if REGION in estimate.variables.coords:
        return usable & (estimate.inputs["regions"] == estimate.variables[REGION].item())
    return usable


def described_sites(estimate: PairwiseEstimate) -> np.ndarray:
    """The numbers of the sites at which `described_map` is true."""
    return np.flatnonzero(estimate.sites.flatten(described_map(estimate)))


def fitted_margins(estimate: PairwiseEstimate) -> MarginEstimate:
    """The marginal estimate, or an error that says how to get one."""
    if estimate.margins is None:
        raise UnsupportedError(
            "This fit has no marginal model, so it knows only the Frechet scale. "
            "Fit it with margins='gev', or for simulation pass frechet=True."
        )
    return estimate.margins


def dependence_by_block(
    estimate: PairwiseEstimate, table: pd.DataFrame | None = None
) -> dict[str, np.ndarray]:
    """The dependence parameters in each fitted block, or at each row of a table of covariates."""
    check_one_region(estimate)
    if table is None:
        table = estimate.parameters.table
    at = {
        name: xr.DataArray(table[name].to_numpy(), dims="block")
        for name in estimate.parameters.variables
    }
    return {str(name): value.values for name, value in estimate.at(at).items()}


def dependence_at(estimate: PairwiseEstimate, at: dict[str, Any]) -> xr.Dataset:
    """The dependence parameters at given covariates, among which may be those of the margins."""
    check_one_region(estimate)
    of_margins = margin_covariates(estimate.margins) if estimate.margins else set()
    of_margins_alone = of_margins - set(estimate.covariates)
    return estimate.at({name: value for name, value in at.items() if name not in of_margins_alone})
