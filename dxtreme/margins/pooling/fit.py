"""One trend surface for the margins of all sites."""

import functools
from collections.abc import Generator
from typing import Any, Self

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.axes import time_dim
from dxtreme.data.checksum import site_checksums
from dxtreme.data.covariates import Covariates, covariate_table
from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.inference.estimate import Estimate
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.optimisation.sandwich import influence, sandwich, unidentified
from dxtreme.inference.results import BLOCK, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.stored import read_fit
from dxtreme.io.store import Store
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import CHECK, CHECKS, STATISTICS, site_statistics
from dxtreme.margins.doubts import pooled_doubts
from dxtreme.margins.estimators import Estimator, GevEstimator, PointProcessEstimator
from dxtreme.margins.gev.model import DOMAINS
from dxtreme.margins.goodness import goodness_table, site_tests
from dxtreme.margins.margin_fit import GROUP, Evidence
from dxtreme.margins.pooling.likelihood import (
    SurfaceLikelihood,
    SurfaceStep,
    SurfaceTile,
    start_values,
)
from dxtreme.margins.pooling.surfaces import Surface, reference_table
from dxtreme.margins.pooling.trend_surface import TrendSurface, site_table
from dxtreme.margins.sitewise import Arrays, map_sites, site_numbers
from dxtreme.margins.thresholds.data import ThresholdData
from dxtreme.margins.thresholds.result import implied_index, used_thresholds
from dxtreme.parallel.parts import Parts
from dxtreme.parallel.scheduler import persist
from dxtreme.parallel.tiles import Tile, tile_arrays

_TILE_VALUES, _BATCH = 2**17, 25


class PooledFit(TrendSurface):
    """A trend surface, as ``pooled=True`` returns it.

    `params` has no site dimensions. `at` and all that follows from it give maps.
    """

    @property
    def loglik(self) -> float:
        """The log-likelihood, as if the sites were independent."""
        return float(self._estimate["loglik"])

    @property
    def clic(self) -> float:
        """``-2 loglik + 2 trace(J inv(H))``, with J over blocks; lower is better."""
        return float(self._estimate["clic"])

    def goodness_of_fit(
        self, n: int = 200, *, level: float = 0.05, seed: int | None = None
    ) -> xr.Dataset:
        """As for `GevFit`, but one site hardly moves a surface, so records are not refitted.

        Examples
        --------
        >>> int(dx.fit_gev(maxima, pooled=True).goodness_of_fit(seed=0).significant.sum())
        0
        """
        check_integer("n", n, 19)
        sites = self._dataset["checksum"]
        numbers = site_numbers(sites)
        options: dict[str, Any] = {
            "estimator": self._estimator(),
            "n": n,
            "seed": check_seed(seed),
            "refit": False,
        }
        inputs = {"maxima": self._input("This")["maxima"], "coef": self._site_coefficients()}
        outputs = dict.fromkeys(("statistic", "pvalue"), ((GROUP,), float))
        function = functools.partial(site_tests, **options)
        found = map_sites(function, inputs | {"number": numbers}, sites.dims, outputs, {})
        return goodness_table(xr.Dataset(found).squeeze(GROUP), level)

    @classmethod
    def _prepared(
        cls,
        evidence: Evidence,
        settings: dict[str, Any],
        blocks: Blocks,
        covariates: Covariates | None,
    ) -> Self:
        """With its formulas checked, and nothing computed."""
        maxima = evidence["maxima"]
        places = maxima.isel({time_dim(maxima): 0}, drop=True)
        formulas = [value for name in DOMAINS if isinstance(value := settings[name], str)]
        names = set().union(*map(check_formula, formulas))
        if settings["method"] != "mle" or not places.ndim:
            raise InputError("pooled=True needs method='mle', and data at several sites.")
        table = covariate_table(blocks, covariates, names - set(places.coords), list(places.coords))
        settings = settings | {"site_covariates": sorted(names & set(places.coords))}
        places = xr.DataArray(np.ones(places.shape, bool), places.coords, places.dims)
        fit = cls._on(Estimate(xr.Dataset()), settings, table, blocks, places)
        fit._evidence = evidence
        return fit

    @classmethod
    def _on(
        cls, estimate: Estimate, settings: Any, table: pd.DataFrame, blocks: Blocks, places: Any
    ) -> Self:
        """The reference table has the sites where `places` is true."""
        domains = DOMAINS | ({"scale": REAL} if settings["scale_link"] == "identity" else {})
        sites = site_table(places, settings["site_covariates"])[places.values.ravel()].dropna()
        if len(sites) == 0:
            raise InputError("No site has both data and the coordinates that the formulas use.")
        parameters = Parameters(domains, settings, reference_table(sites, table))
        fit = cls(estimate, settings | {"by": None}, parameters, blocks)
        fit._surface = Surface.of(parameters, settings["site_covariates"])
        fit._block_table, fit._places, fit._has_data = table.sort_index(axis=1), places, places
        return fit

    def _estimated(self) -> Self:
        assert self._evidence is not None
        evidence = dict(
            zip(self._evidence, persist("Margins", *self._evidence.values()), strict=True)
        )
        maxima, thresholds = evidence["maxima"], self._uses_thresholds
        time = time_dim(maxima)
        outputs = {"n": ((), np.int32)}
        count = functools.partial(_count, estimator=self._estimator())
        n = map_sites(count, evidence, self._places.dims, outputs, {})["n"].compute()
        for name, column in site_table(n, self._surface.site_names).items():
            if (lost := column.isna().to_numpy() & (n.values.ravel() > 0)).any():
                raise InputError(
                    f"{lost.sum()} sites with data have no {name}. Fill it in, or drop them."
                )
        checksum = ThresholdData.checksum(evidence) if thresholds else site_checksums(maxima, time)
        dataset = xr.Dataset({"checksum": checksum.variable.compute(), "n": n})
        if thresholds:
            dataset["threshold_used"] = used_thresholds(evidence, self._settings).compute()
        fit = self._on(Estimate(dataset), self._settings, self._table, self._blocks, n > 0)
        fit._evidence = evidence
        fit._parameters.warn_aliased()
        fit = fit._with(dataset.assign(fit._maximised().data_vars))
        outside = fit._log_frechet(maxima)[1].squeeze(GROUP).compute()
        return fit._with(fit._dataset.assign(n_outside=outside))._announced()

    def _maximised(self) -> xr.Dataset:
        (parts, likelihood, guess), ones = self._objective(), np.ones((1, len(self._blocks)))
        factor = self._factor().values.reshape(-1, self._parameters.size)[self.n.values.ravel() > 0]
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
        return self._estimates(coef, moves, loglik).assign(clic=clic)

    def _estimates(self, coef: np.ndarray, moves: np.ndarray, loglik: float) -> xr.Dataset:
        parameters, covariance = self._parameters, moves.T @ moves
        params = parameters.to_dataset(
            xr.DataArray(coef, dims=COEFFICIENT), xr.DataArray(loglik == loglik)
        )
        errors = xr.DataArray(np.sqrt(np.diag(covariance)), dims=COEFFICIENT)
        code = status.OK if loglik == loglik else status.NOT_CONVERGED
        return self._in_data_units(
            params.assign(parameters.stderr_variables(params, errors))
        ).assign(
            covariance=((COEFFICIENT, "coefficient2"), covariance),
            influence=((BLOCK, COEFFICIENT), moves),
            loglik=loglik,
            status=((), np.int8(code), status.FLAGS),
        )

    def _objective(self) -> tuple[Parts, SurfaceLikelihood, np.ndarray]:
        """The tiles, their likelihood, and the guesses of all sites that have data."""
        used, dims = np.flatnonzero(self.n.values.ravel() > 0), self._site_dims
        pieces = np.array_split(
            used, -(-int(self.n.sum() + len(used) * len(self._blocks)) // _TILE_VALUES)
        )
        tiles = [Tile(piece.astype(np.int32), len(piece)) for piece in pieces if len(piece)]
        arrays = self._input("The bootstrap") | {"factor": self._factor()}
        build, estimator = dask.delayed(SurfaceTile.build), self._estimator()
        tasks = [build(data, estimator) for data in tile_arrays(arrays, dims, tiles)]
        parts = Parts.build(tasks, here=len(tasks) == 1)
        guess = np.concatenate(parts.collect(lambda tile: tile.guess))
        if not np.isfinite(unit := np.sqrt(np.nanmean(np.r_[guess[:, 2], 0] ** 2))) or not unit:
            raise InputError("The values are infinite, or constant at every site.")
        model = estimator.model
        in_data_units = np.array([True, model.domains[1] == REAL, False])[model.owner]
        to_user = self._parameters.basis()[1] * np.where(in_data_units, unit, 1)
        return parts, SurfaceLikelihood(model, to_user), guess

    def _estimator(self) -> Estimator:
        kind = PointProcessEstimator if self._uses_thresholds else GevEstimator
        return kind(self._model(), [], self._settings["min_n"])

    def _first_step(self, weights: np.ndarray | None = None) -> tuple[Any, Evidence]:
        refits: dict[bytes, np.ndarray] = {}
        if weights is not None:
            for rows, coefs, _ in self._refits(weights):
                refits |= {weights[row].tobytes(): c for row, c in zip(rows, coefs, strict=True)}
        step = SurfaceStep(self._model(), self._dataset["influence"].values, refits)
        return step, {"factor": self._factor(), "coef": self._site_coefficients()}

    def _refits(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Row numbers, coefficients, and the log-likelihoods of the original data."""
        parts, likelihood, _ = self._objective()
        start = np.linalg.solve(
            likelihood.to_user, self._parameters.coefficients(self.params).values
        )
        for rows in np.array_split(np.arange(len(weights)), -(-len(weights) // _BATCH)):
            ends = likelihood.maximise(parts, start, weights[rows])
            points = {k: end.point for k, end in ends.items()}
            original = likelihood.total(parts, points, np.ones_like(weights[rows]))
            lost = np.array([0.0 if end.converged else np.nan for end in ends.values()])
            coefs = np.array(list(points.values())) @ likelihood.to_user.T + lost[:, None]
            yield (
                rows,
                coefs,
                np.nan_to_num([e.value for e in original.values()], nan=-np.inf, neginf=-np.inf)
                + lost,
            )

    def _replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        return ((rows, self._batch(*found)) for rows, *found in self._refits(weights))

    def _normal_replicates(self, weights: np.ndarray) -> Generator[tuple[np.ndarray, xr.Dataset]]:
        coefs = (
            self._parameters.coefficients(self.params).values
            + weights @ self._dataset["influence"].values
        )
        yield np.arange(len(weights)), self._batch(coefs, np.full(len(weights), self.loglik))

    def _batch(self, coefs: np.ndarray, logliks: np.ndarray) -> xr.Dataset:
        loglik = xr.DataArray(logliks, dims=REPLICATE)
        params = self._parameters.to_dataset(
            xr.DataArray(coefs, dims=(REPLICATE, COEFFICIENT)), loglik.notnull()
        )
        return params.assign({ORIGINAL_LOGLIK: loglik})

    def _for_resampling(self) -> Self:
        self._check_estimate()
        if self._settings["method"] == "joint":
            raise InputError("These margins were fitted with the dependence. Resample that fit.")
        return self

    def _persisted_with(self, *others: Any) -> tuple[Any, ...]:
        return self, *persist("Maxima", *others)

    def _find_doubts(self) -> list[Doubt]:
        return pooled_doubts(self)

    def _site_checks(self) -> dict[str, xr.DataArray]:
        """The statistics of the checks at each site, and for thresholds the implied index."""
        inputs = self._input("This") | {"coef": self._site_coefficients()}
        outputs: dict[str, Any] = {CHECKS: ((CHECK,), np.float32)}
        outputs |= {"maxima_ratio": ((), float)} if self._uses_thresholds else {}
        function = functools.partial(_checks, estimator=self._estimator(), blocks=self._blocks)
        found = map_sites(function, inputs, self._site_dims, outputs, {CHECK: len(STATISTICS)})
        return dict(xr.Dataset(found, {CHECK: list(STATISTICS)}).compute().data_vars)

    @classmethod
    def _load(cls, store: Store) -> Self:
        estimate, settings, table, blocks = read_fit(store, cls._group)
        fit = cls._on(estimate, settings, table, blocks, estimate["n"] > 0)
        fit._warned.update(estimate.doubts or ())
        return fit._moved(fit._in_data_units(estimate.variables))  # Format 1 left them out.

    def _summary(self) -> tuple[str, pd.DataFrame | None, list[str]]:
        kind = "point-process" if self._uses_thresholds else "GEV"
        title = (
            f"Pooled {kind} fit to {len(self._blocks)} blocks at {int((self.n > 0).sum()):,} sites"
        )
        notes = [f"Log-likelihood {self.loglik:.2f}, CLIC {self.clic:.2f}"]
        notes.append("Standard errors are sandwich estimates over blocks.")
        return (
            title,
            self._parameters.tabulate({"estimate": self.params, "stderr": self.stderr}),
            notes,
        )


def _count(data: Arrays, estimator: Estimator) -> dict[str, np.ndarray]:
    return {"n": estimator.rows(data).density.sum(axis=1).astype(np.int32)}


def _checks(data: Arrays, estimator: Estimator, blocks: Blocks) -> dict[str, np.ndarray]:
    found = {CHECKS: site_statistics(data, estimator.model, data["coef"], blocks)[:, 0]}
    if "threshold" in data:
        found["maxima_ratio"] = implied_index(data, estimator, data["coef"])[:, 0]
    return found
