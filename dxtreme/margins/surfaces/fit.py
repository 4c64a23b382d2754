"""Fitting a trend surface, and all that follows: its maps, its checks and its bootstrap."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dxtreme.data.time.blocks import Blocks
from dxtreme.data.units import is_temperature
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError, warn
from dxtreme.inference.estimate import BLOCK, ORIGINAL_LOGLIK, REPLICATE, check_converged
from dxtreme.inference.family import Description, Family
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.tabulation import influence, sandwich, unidentified
from dxtreme.inference.resampling.schemes import Refits, split_rows
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.kernels import status
from dxtreme.margins.checks.doubts import after_carried, carried_doubts
from dxtreme.margins.checks.statistics import (
    CHECK,
    STATISTICS,
    check_outputs,
    check_sizes,
    site_statistics,
)
from dxtreme.margins.estimate import GROUP, MarginEstimate, Observations
from dxtreme.margins.estimators import Estimator, estimator_class, moves_by_chain_rule
from dxtreme.margins.frechet import to_log_frechet
from dxtreme.margins.interpolation.moving import beyond_sites
from dxtreme.margins.interpolation.network import is_beyond_range
from dxtreme.margins.model import MarginModel
from dxtreme.margins.site_by_site import further_variables, map_data, threshold_variables
from dxtreme.margins.sitewise import Arrays
from dxtreme.margins.spec import Spec, variance_inflation
from dxtreme.margins.surfaces.design import SurfaceProblem, site_table
from dxtreme.margins.surfaces.likelihood import SurfaceLikelihood
from dxtreme.parallel.scheduler import persist

# In a store, the group and the variable that hold the sites of `at_sites`.
_PLACES = "at_sites"
# The replicates that share their passes over the data.
_BATCH = 25


class Surfaces(NamedTuple):
    """Some replicates of a surface."""

    #: Along (replicate, coefficient).
    coef: np.ndarray
    #: The log-likelihood of the original data at each.
    original_loglik: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class PooledEstimate(MarginEstimate, SurfaceProblem):
    """Margins whose coefficients all sites share."""

    #: Where `at` evaluates the surface: true at the fit's own sites that have data, or at others.
    places: xr.DataArray

    @property
    def subgroups(self) -> dict[str, xr.Dataset]:
        """A surface that was moved to other sites keeps those."""
        if self.places.equals(self.has_data):
            return super().subgroups
        return super().subgroups | {_PLACES: self.places.to_dataset(name=_PLACES)}

    def modelled_sites(self) -> xr.DataArray:
        return self.places

    def site_coefficients(self) -> xr.DataArray:
        coef = self.factor * self.parameters.coefficients(self.params)
        return coef.expand_dims(GROUP).transpose(..., GROUP, COEFFICIENT)

    def at(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """Maps of the parameters, unless the covariates hold the sites' coordinates too."""
        names = self.surface.site_names
        if names and set(names) <= set(covariates):
            natural = self.parameters.at(self.params, covariates)
        else:
            natural = self._maps(covariates)
        not_positive = natural["scale"] <= 0
        if not_positive.any():
            count = int(not_positive.sum())
            warn(f"The surface of the scale is not positive at {count} places: NaN.")
        natural = natural.assign(scale=natural["scale"].where(~not_positive))
        return self.with_units(self._positive(natural))

    def _positive(self, natural: xr.Dataset) -> xr.Dataset:
        """The parameters of a moved surface, with NaN where it takes an amount of rain under 0."""
        units = self.spec.units
        if not units or is_temperature(units) or self.sign < 0 or self.places.equals(self.has_data):
            return natural
        if self.distribution.log_base:
            return natural
        negative = natural["location"] <= 0
        if not negative.any():
            return natural
        coef = self.site_coefficients().values[self.has_data.values]
        if (self.model().block_parameters(coef)[:, 0] <= 0).any():
            return natural  # It is not positive at the sites either.
        finding = (
            f"The surface of the location falls under 0 at {int(negative.sum()):,} places, "
            "although it is positive at all the sites. The results there are NaN."
        )
        advice = "Fit with pooled=False, whose at_sites keeps a positive quantity positive."
        announce([Doubt("negative_surface", finding, advice, advises=["pooled"])])
        return natural.where(~negative)

    def design_at(self, covariates: Mapping[str, Any]) -> xr.DataArray:
        coordinates, _ = self._coordinate_maps()
        return self.parameters.design_at({**coordinates, **covariates})

    def _maps(self, covariates: Mapping[str, Any]) -> xr.Dataset:
        """The parameters at the `places`, with NaN at those that lack a coordinate."""
        coordinates, is_located = self._coordinate_maps()
        return self.parameters.at(self.params, {**coordinates, **covariates}).where(is_located)

    def _coordinate_maps(self) -> tuple[dict[str, xr.DataArray], xr.DataArray]:
        """The coordinates at the `places`, with any gaps filled; and where there were none."""
        names = self.surface.site_names

        def as_map(values: Any) -> xr.DataArray:
            return self.places.copy(data=values.to_numpy().reshape(self.places.shape))

        table = site_table(self.places, names)
        filled = table.fillna(self.parameters.table[names].iloc[0])
        coordinates = {name: as_map(filled[name]) for name in names}
        return coordinates, as_map(np.isfinite(table).all(axis=1))

    def at_sites(self, sites: xr.DataArray | xr.Dataset) -> Self:
        names = self.surface.site_names
        if lacking := [name for name in names if name not in getattr(sites, "coords", {})]:
            raise InputError(
                f"The sites need the coordinate '{lacking[0]}'. Pass a DataArray or a Dataset, "
                f"such as xr.Dataset(coords=...), whose coordinates include {', '.join(names)}."
            )
        dims = {dim for name in names for dim in sites[name].dims}
        sizes = {dim: size for dim, size in sites.sizes.items() if dim in dims}
        coords = {name: c.variable for name, c in sites.coords.items() if set(c.dims) <= dims}
        everywhere = np.ones(tuple(sizes.values()), bool)
        places = xr.DataArray(everywhere, coords, tuple(sizes))
        kept = [doubt for doubt in self.own_doubts if doubt.code != "beyond_sites"]
        # The maps of the gauges' doubts stay with them, since a store keeps one set of sites.
        beyond = beyond_sites(self._is_beyond_sites(places), places.size, names)
        if beyond:
            kept = [replace(doubt, sites=None) for doubt in kept]
        return replace(self, places=places, checked=(*kept, *beyond), warned=set(kept))

    def _is_beyond_sites(self, places: xr.DataArray) -> xr.DataArray:
        """True at the places that lie outside the range of the sites in any of the coordinates."""
        names = self.surface.site_names
        own = site_table(self.has_data, names)[self.has_data.values.ravel()]
        shares = (site_table(places, names) - own.min()) / (own.max() - own.min())
        return places.copy(data=is_beyond_range(shares.to_numpy()).reshape(places.shape))

    def persisted_with(self, *others: Any) -> tuple[Any, ...]:
        return self, *persist("Maxima", *others)

    def cut_to(self, box: dict[Any, slice]) -> Self:
        kept = self.has_data.isel(box)
        return replace(super().cut_to(box), places=kept, has_data=kept)

    def find_doubts(self) -> list[Doubt]:
        if self["status"] != status.OK:
            finding = "The pooled fit found no maximum, so it is NaN."
            failure = Doubt("not_converged", finding, "Simplify its formulas.")
            return [*carried_doubts(self), failure]
        statistics = _site_checks(self) if self.data else {}
        return after_carried(self, self.variables.assign(statistics))

    def describe(self) -> Description:
        model = estimator_class(self.spec).title(self.spec)
        n_sites = int(self.has_data.sum())
        title = f"Pooled {model} fit to {len(self.blocks)} blocks at {n_sites:,} sites"
        table = self.parameters.tabulate({"estimate": self.params, "stderr": self.stderr})
        criteria = f"Log-likelihood {float(self['loglik']):.2f}, CLIC {float(self['clic']):.2f}"
        errors = "Standard errors are sandwich estimates over blocks."
        return Description(title, table, [criteria, errors])

    def clic(self) -> xr.DataArray:
        stored = self["clic"]
        self.check_has_criterion()
        return stored

    def for_resampling(self) -> Self:
        check_converged(self)
        self.check_not_joint()
        return self

    def refits(self) -> Refits:
        return Refits(_BATCH, _refitter(self), functools.partial(_labelled_replicates, self))

    def perturbations(self) -> Refits:
        centre = self.parameters.coefficients(self.params).values
        moves = self["influence"].values

        def perturb(weights: np.ndarray) -> Surfaces:
            return Surfaces(centre + weights @ moves, np.full(len(weights), float(self["loglik"])))

        return Refits(np.inf, perturb, functools.partial(_labelled_replicates, self))

    def first_step(self, weights: np.ndarray | None) -> tuple[Any, Observations]:
        refits = {}
        if weights is not None:
            refit = _refitter(self)
            batches = [refit(weights[rows]).coef for rows in split_rows(len(weights), _BATCH)]
            for weight, coef in zip(weights, np.concatenate(batches), strict=True):
                refits[weight.tobytes()] = coef
        step = SurfaceStep(self.model(), self["influence"].values, refits)
        return step, {"factor": self.factor, "coef": self.site_coefficients()}


def fit_surface(everywhere: SurfaceProblem, family: Family) -> PooledEstimate:
    """Fit the surface to those of its sites that have data."""
    lazy = everywhere.data_for("A fit")
    data = dict(zip(lazy, persist("Margins", *lazy.values()), strict=True))
    inputs = _counts_and_checksums(replace(everywhere, data=data))
    problem = SurfaceProblem.on(
        inputs["n"] > 0, everywhere.table, everywhere.spec, blocks=everywhere.blocks, data=data
    )
    announce(problem.parameters.doubts)
    variables = inputs.assign(_maximised(problem, int(inputs["n"].sum())).data_vars)
    estimate = PooledEstimate.of(
        problem, family=family, variables=variables, places=problem.has_data
    )
    _, outside = to_log_frechet(estimate, data["maxima"])
    return estimate.with_variables(variables.assign(n_outside=outside.squeeze(GROUP).compute()))


def read_surface(family: Family, store: Store) -> PooledEstimate:
    """The surface in a store, at the sites that it was last moved to."""
    stored = read_fit(store, family.group)
    spec = Spec.from_settings(stored.settings)
    problem = SurfaceProblem.on(stored.variables["n"] > 0, stored.table, spec, blocks=stored.blocks)
    places = problem.has_data
    if store.has(moved := f"{family.group}/{_PLACES}"):
        places = store.read(moved)[_PLACES].compute().rename(None)
    findings = stored.findings()
    findings["variables"] = problem.in_data_units(stored.variables)  # Format 1 has no units.
    return PooledEstimate.of(problem, family=family, places=places, **findings)


def _counts_and_checksums(problem: SurfaceProblem) -> xr.Dataset:
    """The count and the checksum of each site's values, and any thresholds, in memory."""
    found = map_data(problem, _count, {"checksum": ((), np.int64), "n": ((), np.int32)})
    inputs = xr.Dataset(found).assign(threshold_variables(problem) | further_variables(problem))
    inputs = inputs.compute()
    has_values = inputs["n"].values.ravel() > 0
    for name, column in site_table(inputs["n"], problem.surface.site_names).items():
        lost = column.isna().to_numpy() & has_values
        if lost.any():
            raise InputError(
                f"{lost.sum()} sites with data have no {name}. Fill it in, or drop them."
            )
    return inputs


def _count(data: Arrays, estimator: Estimator) -> dict[str, np.ndarray]:
    rows = estimator.rows(data)
    distribution = estimator.model.distribution
    if distribution.log_base and np.isinf(rows.y).any():
        raise InputError(
            f"A surface of the {distribution.title} needs positive values. Fit each site apart "
            "with pooled=False, which gives zero a probability of its own.",
            advises=["pooled"],
        )
    n = rows.density.sum(axis=1).astype(np.int32)
    return {"n": n, "checksum": estimator.checksum(data)}


def _maximised(problem: SurfaceProblem, n_values: int) -> xr.Dataset:
    """The estimates with their sandwich errors over blocks. They are NaN without a maximum."""
    likelihood = SurfaceLikelihood.of(problem, n_values)
    whole_record = np.ones((1, len(problem.blocks)))
    end = likelihood.maximise(likelihood.start(), whole_record)[0]
    final = likelihood.total({0: end.point}, whole_record, scores=True)[0]
    assert final.scores is not None
    on_bound = np.zeros(len(end.point), bool)
    converged = end.converged and not unidentified(final.hessian, on_bound).any()
    coef = likelihood.to_user @ end.point if converged else np.full(len(end.point), np.nan)
    loglik = final.value if converged else np.nan
    moves = influence(final.hessian, final.scores, on_bound) @ likelihood.to_user.T
    covariance = moves.T @ moves * variance_inflation(problem.spec.persistence)
    _, penalty = sandwich(final.hessian, final.scores, on_bound)

    fitted = not np.isnan(loglik)
    parameters = problem.parameters
    params = parameters.to_dataset(xr.DataArray(coef, dims=COEFFICIENT), xr.DataArray(fitted))
    errors = xr.DataArray(np.sqrt(np.diag(covariance)), dims=COEFFICIENT)
    found = problem.in_data_units(params.assign(parameters.stderr_variables(params, errors)))
    return found.assign(
        covariance=((COEFFICIENT, "coefficient2"), covariance),
        influence=((BLOCK, COEFFICIENT), moves),
        loglik=loglik,
        status=((), np.int8(status.OK if fitted else status.NOT_CONVERGED), status.FLAGS),
        clic=2 * penalty - 2 * loglik,
    )


# Setting the surface against the data of each site.


def _site_checks(estimate: PooledEstimate) -> dict[str, xr.DataArray]:
    """The statistics of the checks at each site, in memory."""
    outputs = dict(check_outputs(estimate.blocks))
    for name in estimator_class(estimate.spec).comparison_names:
        outputs[name] = ((GROUP,), float)
    coef = {"coef": estimate.site_coefficients()}
    sizes = check_sizes(estimate.blocks)
    found = map_data(estimate, _check_chunk, outputs, coef, sizes, blocks=estimate.blocks)
    computed = xr.Dataset(found, {CHECK: list(STATISTICS)}).squeeze(GROUP).compute()
    return {name: computed[name] for name in found}


def _check_chunk(data: Arrays, estimator: Estimator, blocks: Blocks) -> dict[str, np.ndarray]:
    found = estimator.compare_with_maxima(data, data["coef"])
    return found | site_statistics(data, estimator, data["coef"], blocks)


# Resampling.


def _refitter(estimate: PooledEstimate) -> Callable[[np.ndarray], Surfaces]:
    """A function that refits the surface under each row of weights, starting at the estimate."""
    likelihood = SurfaceLikelihood.of(estimate, int(estimate["n"].sum()))
    centre = estimate.parameters.coefficients(estimate.params).values
    start = np.linalg.solve(likelihood.to_user, centre)

    def refit(weights: np.ndarray) -> Surfaces:
        ends = likelihood.maximise(start, weights)
        points = {key: end.point for key, end in ends.items()}
        original = likelihood.total(points, np.ones_like(weights))
        # A replicate that leaves an original value outside its support has no finite likelihood.
        loglik = np.nan_to_num(
            [each.value for each in original.values()], nan=-np.inf, neginf=-np.inf
        )
        coef = np.array(list(points.values())) @ likelihood.to_user.T
        failed = [not end.converged for end in ends.values()]
        coef[failed] = np.nan
        loglik[failed] = np.nan
        return Surfaces(coef, loglik)

    return refit


def _labelled_replicates(estimate: PooledEstimate, found: Surfaces) -> list[xr.Dataset]:
    coef = xr.DataArray(found.coef, dims=(REPLICATE, COEFFICIENT))
    loglik = xr.DataArray(found.original_loglik, dims=REPLICATE)
    params = estimate.parameters.to_dataset(coef, loglik.notnull())
    return [params.assign({ORIGINAL_LOGLIK: loglik})]


@dataclass(frozen=True)
class SurfaceStep:
    """A trend surface as the first step of a two-step fit, in the place of an `Estimator`."""

    model: MarginModel
    #: The influence of each block on the surface, along (time, coefficient).
    moves: np.ndarray
    #: The surface refitted to each resample, by the bytes of its weights.
    refits: dict[bytes, np.ndarray]

    def restandardise(self, data: Arrays, weight: np.ndarray) -> np.ndarray:
        """The maxima as log z under the surface that was refitted to this resample."""
        coef = (data["factor"] * self.refits[weight.tobytes()])[:, None]
        return self.model.log_frechet(data["maxima"], coef, weight)[0]

    def moves_of_sums(self, data: Arrays, by_log_z: np.ndarray) -> np.ndarray:
        """As for an `Estimator`."""
        return moves_by_chain_rule(self, data, by_log_z)

    def log_frechet_slopes(self, data: Arrays) -> np.ndarray:
        """The derivatives of log z in each site's own coefficients."""
        return self.model.log_frechet_slopes(data["maxima"], data["coef"])

    def influence(self, data: Arrays) -> np.ndarray:
        """How far each block moves each site's own coefficients."""
        return np.nan_to_num(data["factor"])[:, None] * self.moves
