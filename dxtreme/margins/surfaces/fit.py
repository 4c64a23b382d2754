"""Fitting one trend surface to the margins of all sites."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import site_checksums
from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.rounding import checked_rounding
from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt, announce
from dxtreme.errors import InputError, check_seed
from dxtreme.inference.draws import check_draws
from dxtreme.inference.estimate import (
    BLOCK,
    ORIGINAL_LOGLIK,
    REPLICATE,
)
from dxtreme.inference.family import Family
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.optimisation.tabulation import influence, sandwich, unidentified
from dxtreme.inference.resampling.schemes import Refits, Scheme, split_rows
from dxtreme.kernels import status
from dxtreme.margins.checks.doubts import after_carried, carried_doubts
from dxtreme.margins.checks.statistics import CHECK, CHECKS, STATISTICS, site_statistics
from dxtreme.margins.estimate import GROUP, Observations
from dxtreme.margins.estimators import Estimator
from dxtreme.margins.frechet import to_log_frechet
from dxtreme.margins.goodness import OUTPUTS, goodness_table, site_tests
from dxtreme.margins.site_by_site import implied_index, record_variables, used_thresholds
from dxtreme.margins.sitewise import Arrays, map_sites, site_numbers
from dxtreme.margins.spec import Spec, Surface
from dxtreme.margins.surfaces.estimate import PooledEstimate, site_table
from dxtreme.margins.surfaces.likelihood import (
    SurfaceLikelihood,
    SurfaceTile,
    start_values,
)
from dxtreme.margins.thresholds.data import ThresholdData
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.scheduler import persist
from dxtreme.parallel.tiles import Tile, tile_arrays

_TILE_VALUES = 2**17


def prepared_surface(
    family: Family,
    data: Observations,
    spec: Spec,
    blocks: Blocks,
    covariates: Covariates | None,
) -> PooledEstimate:
    """A surface whose formulas are checked, with nothing computed."""
    maxima = data["maxima"]
    places = maxima.isel({time_dim(maxima): 0}, drop=True)
    names = set().union(*map(check_formula, spec.formulas))
    if spec.estimation != "mle" or not places.ndim:
        raise InputError(
            "pooled=True needs method='mle', and data at several sites.",
            advises=["pooled", "method"],
        )
    table = covariate_table(blocks, covariates, names - set(places.coords), list(places.coords))
    assert isinstance(spec.method, Surface)
    method = replace(spec.method, site_covariates=tuple(sorted(names & set(places.coords))))
    spec = replace(spec, method=method)
    places = xr.DataArray(np.ones(places.shape, bool), places.coords, places.dims)
    fields: dict[str, Any] = {"family": family, "spec": spec, "blocks": blocks, "data": data}
    return PooledEstimate.on(places, table, variables=xr.Dataset(), **fields)


def fit_surface(estimate: PooledEstimate) -> PooledEstimate:
    """Fit a prepared surface to the sites that have data."""
    lazy = estimate.data_for("A fit")
    data = dict(zip(lazy, persist("Margins", *lazy.values()), strict=True))
    inputs = _inputs(estimate, data)
    fields: dict[str, Any] = {
        "family": estimate.family,
        "spec": estimate.spec,
        "blocks": estimate.blocks,
    }
    fit = PooledEstimate.on(inputs["n"] > 0, estimate.table, variables=inputs, data=data, **fields)
    announce(fit.parameters.doubts)
    fit = fit.with_variables(inputs.assign(_maximised(fit).data_vars))
    outside = to_log_frechet(fit, data["maxima"])[1].squeeze(GROUP).compute()
    return fit.with_variables(fit.variables.assign(n_outside=outside)).announced()


def _inputs(estimate: PooledEstimate, data: Observations) -> xr.Dataset:
    """The count and the checksum of each site's values, and any thresholds."""
    maxima, thresholds = data["maxima"], estimate.uses_thresholds
    time = time_dim(maxima)
    outputs = {"n": ((), np.int32)}
    count = functools.partial(_count, estimator=estimate.estimator())
    n = map_sites(count, data, estimate.places.dims, outputs, {})["n"].compute()
    for name, column in site_table(n, estimate.surface.site_names).items():
        if (lost := column.isna().to_numpy() & (n.values.ravel() > 0)).any():
            raise InputError(
                f"{lost.sum()} sites with data have no {name}. Fill it in, or drop them."
            )
    checksum = ThresholdData.checksum(data) if thresholds else site_checksums(maxima, time)
    dataset = xr.Dataset({"checksum": checksum.variable.compute(), "n": n})
    if thresholds:
        dataset["threshold_used"] = used_thresholds(data, estimate.spec).compute()
        dataset = dataset.assign(record_variables(data)).compute()
    return dataset


def _maximised(estimate: PooledEstimate) -> xr.Dataset:
    (parts, likelihood, guess), ones = objective(estimate), np.ones((1, len(estimate.blocks)))
    factor = estimate.factor.values.reshape(-1, estimate.parameters.size)[
        estimate["n"].values.ravel() > 0
    ]
    for widen in 2.0 ** np.arange(12):  # A fixed shape may need a wide scale to cover the data.
        coef = start_values(likelihood.model, factor, guess, widen)
        start = np.linalg.solve(likelihood.to_user, coef)
        if np.isfinite(likelihood.total(parts, {0: start}, ones)[0].value):
            break
    end = likelihood.maximise(parts, start, ones)[0]
    final = likelihood.total(parts, {0: end.point}, ones, scores=True)[0]
    assert final.scores is not None
    free = np.zeros(len(start), bool)
    good = end.converged and not unidentified(final.hessian, free).any()
    moves = influence(final.hessian, final.scores, free) @ likelihood.to_user.T
    coef = likelihood.to_user @ end.point if good else start * np.nan
    loglik = final.value if good else np.nan
    clic = 2 * sandwich(final.hessian, final.scores, free)[1] - 2 * loglik
    return _estimates(estimate, coef, moves, loglik).assign(clic=clic)


def _estimates(
    estimate: PooledEstimate, coef: np.ndarray, moves: np.ndarray, loglik: float
) -> xr.Dataset:
    parameters, covariance = estimate.parameters, moves.T @ moves
    params = parameters.to_dataset(
        xr.DataArray(coef, dims=COEFFICIENT), xr.DataArray(loglik == loglik)
    )
    errors = xr.DataArray(np.sqrt(np.diag(covariance)), dims=COEFFICIENT)
    code = status.OK if loglik == loglik else status.NOT_CONVERGED
    return estimate.in_data_units(
        params.assign(parameters.stderr_variables(params, errors))
    ).assign(
        covariance=((COEFFICIENT, "coefficient2"), covariance),
        influence=((BLOCK, COEFFICIENT), moves),
        loglik=loglik,
        status=((), np.int8(code), status.FLAGS),
    )


def objective(estimate: PooledEstimate) -> tuple[Partitions, SurfaceLikelihood, np.ndarray]:
    """The tiles, their likelihood, and the guesses of all sites that have data."""
    used, dims = np.flatnonzero(estimate["n"].values.ravel() > 0), estimate.site_dims
    pieces = np.array_split(
        used, -(-int(estimate["n"].sum() + len(used) * len(estimate.blocks)) // _TILE_VALUES)
    )
    tiles = [Tile(piece.astype(np.int32), len(piece)) for piece in pieces if len(piece)]
    arrays = estimate.data_for("The bootstrap") | {"factor": estimate.factor}
    build, estimator = dask.delayed(SurfaceTile.build), estimate.estimator()
    tasks = [build(data, estimator) for data in tile_arrays(arrays, dims, tiles)]
    parts = Partitions.build(tasks, here=len(tasks) == 1)
    guess = np.concatenate(parts.collect(lambda tile: tile.guess))
    if not np.isfinite(unit := np.sqrt(np.nanmean(np.r_[guess[:, 2], 0] ** 2))) or not unit:
        raise InputError("The values are infinite, or constant at every site.")
    model = estimator.model
    in_data_units = np.array([True, model.domains[1] == REAL, False])[model.owner]
    to_user = estimate.parameters.basis()[1] * np.where(in_data_units, unit, 1)
    return parts, SurfaceLikelihood(model, to_user), guess


def _count(data: Arrays, estimator: Estimator) -> dict[str, np.ndarray]:
    return {"n": estimator.rows(data).density.sum(axis=1).astype(np.int32)}


_BATCH = 25
#: The coefficients of some replicates, and the log-likelihoods of the original data at them.
Surfaces = tuple[np.ndarray, np.ndarray]


def surface_refits(
    estimates: Sequence[PooledEstimate], weights: np.ndarray, scheme: Scheme
) -> Refits:
    """Refit the surface under each row of weights. A batch shares its passes over the data."""
    return Refits(_BATCH, _refitter(estimates[0]), functools.partial(_label, estimates[0]))


def surface_perturbations(estimate: PooledEstimate) -> Refits:
    """Add each block's influence, times its weight, to the coefficients."""
    centre, moves = estimate.parameters.coefficients(estimate.params), estimate["influence"]

    def perturb(weights: np.ndarray) -> Surfaces:
        loglik = np.full(len(weights), float(estimate["loglik"]))
        return centre.values + weights @ moves.values, loglik

    return Refits(np.inf, perturb, functools.partial(_label, estimate))


def refitted_coefficients(estimate: PooledEstimate, weights: np.ndarray) -> dict[bytes, np.ndarray]:
    """The surface's coefficients in each resample, by the bytes of its weights."""
    refit = _refitter(estimate)
    coefs = np.concatenate([refit(weights[rows])[0] for rows in split_rows(len(weights), _BATCH)])
    return {weight.tobytes(): coef for weight, coef in zip(weights, coefs, strict=True)}


def _refitter(estimate: PooledEstimate) -> Callable[[np.ndarray], Surfaces]:
    parts, likelihood, _ = objective(estimate)
    centre = estimate.parameters.coefficients(estimate.params).values
    start = np.linalg.solve(likelihood.to_user, centre)

    def refit(weights: np.ndarray) -> Surfaces:
        ends = likelihood.maximise(parts, start, weights)
        points = {k: end.point for k, end in ends.items()}
        original = [
            e.value for e in likelihood.total(parts, points, np.ones_like(weights)).values()
        ]
        lost = np.array([0.0 if end.converged else np.nan for end in ends.values()])
        coefs = np.array(list(points.values())) @ likelihood.to_user.T + lost[:, None]
        return coefs, np.nan_to_num(original, nan=-np.inf, neginf=-np.inf) + lost

    return refit


def _label(estimate: PooledEstimate, found: Surfaces) -> list[xr.Dataset]:
    coef = xr.DataArray(found[0], dims=(REPLICATE, COEFFICIENT))
    loglik = xr.DataArray(found[1], dims=REPLICATE)
    return [
        estimate.parameters.to_dataset(coef, loglik.notnull()).assign({ORIGINAL_LOGLIK: loglik})
    ]


def pooled_doubts(estimate: PooledEstimate) -> list[Doubt]:
    """The doubts of a trend surface."""
    if estimate["status"] != status.OK:
        failure = "The pooled fit found no maximum, so it is NaN."
        return [
            *carried_doubts(estimate),
            Doubt("not_converged", failure, "Simplify its formulas."),
        ]
    statistics = _site_checks(estimate) if estimate.data else {}
    return after_carried(estimate, estimate.variables.assign(statistics))


def surface_goodness(
    estimate: PooledEstimate, n: int, level: float, seed: int | None, rounding: float | str | None
) -> xr.Dataset:
    """Kolmogorov-Smirnov tests against `n` simulated records at each site, without refitting."""
    check_draws(n, 19)
    sites = estimate.variables["checksum"]
    numbers = site_numbers(sites)
    options: dict[str, Any] = {
        "estimator": estimate.estimator(),
        "n": n,
        "seed": check_seed(seed),
        "refit": False,
        "rounding": checked_rounding(rounding),
    }
    inputs = {"maxima": estimate.data_for("This")["maxima"], "coef": estimate.site_coefficients()}
    outputs = dict.fromkeys(OUTPUTS, ((GROUP,), float))
    function = functools.partial(site_tests, **options)
    found = map_sites(function, inputs | {"number": numbers}, sites.dims, outputs, {})
    return goodness_table(xr.Dataset(found).squeeze(GROUP), level, rounding)


def _site_checks(estimate: PooledEstimate) -> dict[str, xr.DataArray]:
    """The statistics of the checks at each site, and for thresholds the implied index."""
    inputs = estimate.data_for("This") | {"coef": estimate.site_coefficients()}
    outputs: dict[str, Any] = {CHECKS: ((CHECK,), np.float32)}
    outputs |= {"maxima_ratio": ((), float)} if estimate.uses_thresholds else {}
    function = functools.partial(_checks, estimator=estimate.estimator(), blocks=estimate.blocks)
    found = map_sites(function, inputs, estimate.site_dims, outputs, {CHECK: len(STATISTICS)})
    computed = xr.Dataset(found, {CHECK: list(STATISTICS)}).compute()
    return {name: computed[name] for name in found}


def _checks(data: Arrays, estimator: Estimator, blocks: Blocks) -> dict[str, np.ndarray]:
    found = {CHECKS: site_statistics(data, estimator.model, data["coef"], blocks)[:, 0]}
    if "threshold" in data:
        found["maxima_ratio"] = implied_index(data, estimator, data["coef"])[:, 0]
    return found
