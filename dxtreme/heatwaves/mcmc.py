"""From a pairwise fit to the posterior of its sites."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from dxtreme.errors import InputError, check_integer
from dxtreme.heatwaves.estimate import DRAWS, HeatwaveEstimate
from dxtreme.heatwaves.pairwise import CHECKED, labelled_coefficients
from dxtreme.heatwaves.site_model import SiteModel
from dxtreme.inference.convergence import MAX_R_HAT, MIN_SIZE, effective_size, r_hat
from dxtreme.inference.formulas.parameters import COEFFICIENT, Parameters
from dxtreme.inference.resampling.replicates import CHECKPOINTS
from dxtreme.inference.stored import fit_groups
from dxtreme.io.store import Store
from dxtreme.kernels import status
from dxtreme.kernels.heatwave_chain import run_chain
from dxtreme.kernels.heatwave_model import Seasons
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.progress import progress

#: The paper's standard deviation of every coefficient.
_PRIOR_SD = 10.0
_ACCEPTANCE, _TUNING_STEPS = 0.25, 100
# Shares of the warm-up. The proposal's covariance is estimated again after each but the last.
_WINDOWS = (0.05, 0.1, 0.25, 0.5, 0.1)
_SECONDS_PER_DAY_AND_STEP = 4e-8
_STEPS_PER_COEFFICIENT = 4
#: Unless `thin` is given, chains that have not converged grow to at most so many times as long.
_MAX_GROWTH = 16


@dataclass(frozen=True)
class Sampler:
    """The settings of the chains."""

    chains: int
    draws: int
    warmup: int
    thin: int
    seed: int
    #: By parameter, the mean and standard deviation on its link scale.
    prior: dict[str, list[float]]
    #: The chains of a site double their length and their `thin` until they converge, up to this.
    max_thin: int

    @classmethod
    def check(
        cls, parameters: Parameters, seed: int, prior: Mapping[str, Any] | None, **sizes: Any
    ) -> Self:
        """Check the arguments and fill in defaults. `sizes` has chains, draws, warmup and thin."""
        growth = _MAX_GROWTH if sizes["thin"] is None else 1
        if sizes["thin"] is None:
            sizes["thin"] = _STEPS_PER_COEFFICIENT * parameters.size
        for name, least in (("chains", 1), ("draws", 10), ("warmup", 0), ("thin", 1)):
            check_integer(name, sizes[name], least)
        normals = {p.name: [0.0, _PRIOR_SD] for p in parameters}
        for name, given in (prior or {}).items():
            if name not in normals or np.shape(given) != (2,) or not 0 < given[1] < np.inf:
                raise InputError(
                    "prior maps parameters to a mean and a deviation: {'alpha': (0, 1)}."
                )
            normals[name] = [float(x) for x in given]
        # Too few draws cannot show convergence, however far apart they are.
        enough = sizes["chains"] * sizes["draws"] >= 2 * MIN_SIZE
        sizes["max_thin"] = sizes["thin"] * (growth if enough else 1)
        return cls(**{name: int(size) for name, size in sizes.items()}, seed=seed, prior=normals)

    def expected_seconds(self, n_sites: int, n_days: int, cores: int) -> float:
        """How long the chains of so many sites will take at least."""
        steps = math.ceil(n_sites * self.chains / cores) * (self.warmup + self.draws) * self.thin
        return steps * n_days * _SECONDS_PER_DAY_AND_STEP

    def run(self, model: SiteModel, excess: dict[int, np.ndarray], store: Store | None) -> Any:
        """Run the chains of all sites, and save each finished site in the store, if any.

        The result maps each site's number to an array along (chain, draw, coefficient), whose last
        column is the deviance.
        """
        done = {
            int(group.rpartition("-")[2]): store.read(group)["trace"].values  # type: ignore[union-attr]
            for group in (store.children(CHECKPOINTS) if store else [])
        }
        waiting = {
            site: [_Job(values, site, chain) for chain in range(self.chains)]
            for site, values in excess.items()
            if site not in done
        }
        while waiting:
            for site, jobs in self._round(waiting, model):
                traces = np.array([job.trace for job in jobs])
                if jobs[0].thin < self.max_thin and _needs_more(traces, model):
                    waiting[site] = _doubled(jobs, traces)
                    continue
                done[site] = traces
                del waiting[site]
                if store:
                    kept = xr.Dataset({"trace": (("chain", "draw", "column"), traces)})
                    store.write({f"{CHECKPOINTS}/site-{site}": kept})
        return done

    def _round(
        self, waiting: dict[int, list["_Job"]], model: SiteModel
    ) -> Iterator[tuple[int, list["_Job"]]]:
        """Run the waiting chains, and yield each site as soon as all of its chains have ended."""
        jobs = [job for own in waiting.values() for job in own]
        parts = Partitions.build([dask.delayed(_same)(job) for job in jobs])
        ended: dict[int, dict[int, _Job]] = {}
        with (
            progress("Chains", len(jobs)) as advance,
            contextlib.closing(parts.stream(self.draw_chain, model=model)) as finished,  # type: ignore[type-var]
        ):
            for _, job in finished:
                (own := ended.setdefault(job.site, {}))[job.number] = job
                if len(own) == self.chains:
                    yield job.site, [own[number] for number in range(self.chains)]
                advance()

    def draw_chain(self, job: "_Job", model: SiteModel) -> "_Job":
        """Start a chain, or continue a thinned one, until it has the number of draws wanted."""
        job = copy.deepcopy(job)  # A task may be run twice.
        if job.chain is None:
            job.chain, job.thin = self._warmed_up(job, model), self.thin
            job.trace = np.empty((0, len(model.owner) + 1))
        else:
            job.chain.tune(round(_WINDOWS[-1] * self.warmup * self.thin), learn=False)
        if job.chain is None:
            job.trace = np.full((self.draws, len(model.owner) + 1), np.nan)
        else:
            more = job.chain.advance(self.draws - len(job.trace), job.thin, True)[0]
            job.trace = np.concatenate([job.trace, more])
        return job

    def _warmed_up(self, job: "_Job", model: SiteModel) -> "_Chain | None":
        mean, deviation = np.array(list(self.prior.values()))[model.owner].T
        prior = np.array([mean * model.constant, deviation**-2])
        rng = np.random.default_rng([self.seed, job.site, job.number])
        if not (chain := _Chain(model.seasons(job.excess), prior, rng)).begin(model):
            return None
        for window, share in enumerate(_WINDOWS, 1):
            chain.tune(round(share * self.warmup * self.thin), window < len(_WINDOWS))
        return chain


class _Job:
    """One chain of one site, with its draws so far."""

    trace: np.ndarray

    def __init__(self, excess: np.ndarray, site: int, number: int) -> None:
        self.excess, self.site, self.number, self.thin = excess, site, number, 0
        self.chain: _Chain | None = None


def _same(job: _Job) -> _Job:
    return job


def _needs_more(traces: np.ndarray, model: SiteModel) -> bool:
    """Whether a coefficient has yet to converge. Chains that could not start are given up."""
    if not np.isfinite(traces).all():
        return False
    draws = np.moveaxis(traces[..., :-1] @ model.to_user.T, -1, 0)
    return bool(r_hat(draws).max() > MAX_R_HAT or effective_size(draws).min() < MIN_SIZE)


def _doubled(jobs: list[_Job], traces: np.ndarray) -> list[_Job]:
    """The chains with every second draw, and a proposal from the draws of all of them."""
    covariance = np.atleast_2d(np.cov(np.concatenate(traces)[:, :-1].T))
    for job in jobs:
        assert job.chain is not None
        job.chain.learn(covariance, 0.9)
        job.trace, job.thin = job.trace[1::2], 2 * job.thin
    return jobs


class _Chain:
    """One Metropolis chain. Its proposal stays fixed while it makes draws that are kept."""

    def __init__(self, seasons: Seasons, prior: np.ndarray, rng: np.random.Generator) -> None:
        self._seasons, self._prior, self._rng = seasons, prior, rng
        self._label, size = seasons.hot % seasons.length, prior.shape[1]
        self._coef, self._covariance = np.zeros(size), 0.01 * np.eye(size)
        self._stride = 2 / size**0.5

    def begin(self, model: SiteModel) -> bool:
        """Start about a standard error from the pairwise estimate, so that chains differ."""
        excess = self._seasons.excess[None]
        fits, usual = model.fit(excess), model.start(excess)[0]
        centre, (moves,) = fits.coef[0], fits.influence()
        if np.isfinite(centre).all():
            variance, axes = np.linalg.eigh(moves.T @ moves)
            self._covariance = axes * np.clip(variance, 1e-4, 0.25) @ axes.T
        offset = np.linalg.cholesky(self._covariance) @ self._rng.standard_normal(len(usual))
        for start in (*(centre + offset * share for share in (1, 0.5, 0.2, 0)), usual):
            self._coef = start.copy()
            if np.isfinite(start).all() and np.isfinite(self.advance(1, 1)[1]):
                return True
        return False

    def advance(self, draws: int, thin: int, deviance: bool = False) -> tuple[np.ndarray, float]:
        proposal = self._stride * np.linalg.cholesky(self._covariance)
        state = self._seasons, self._prior, self._coef, self._label
        return run_chain(*state, proposal, draws, thin, deviance, self._rng)

    def tune(self, steps: int, learn: bool) -> None:
        visited = []
        for k in range(steps // _TUNING_STEPS):
            trace, accepted = self.advance(_TUNING_STEPS // 5, 5)
            self._stride *= np.exp(3 * (accepted - _ACCEPTANCE) / (k + 1) ** 0.6)
            visited.append(trace[:, :-1])
        if learn and visited:
            # The old covariance counts as much as the steps that ten independent draws take.
            trust = steps / (steps + 10 * len(self._coef) ** 2)
            self.learn(np.atleast_2d(np.cov(np.concatenate(visited).T)), trust)

    def learn(self, seen: np.ndarray, trust: float) -> None:
        self._covariance = trust * seen + (1 - trust) * self._covariance


def sample_posterior(
    estimate: HeatwaveEstimate, sampler: Sampler, store: Store | None
) -> HeatwaveEstimate:
    """The posterior, from a pairwise fit in memory. A store keeps each site as it finishes."""
    model, code, size = estimate.site_model, estimate["status"], estimate.parameters.size
    values = estimate.daily.series.transpose(*code.dims, ...).values.reshape(code.size, -1)
    excess = model.excess(values, estimate["threshold"].values.ravel())
    usable = model.status(excess) == status.OK
    traces = np.full((code.size, sampler.chains, sampler.draws, size + 1), np.nan)
    for site, trace in sampler.run(
        model, {int(k): excess[k] for k in np.flatnonzero(usable)}, store
    ).items():
        traces[site] = trace if np.isfinite(trace).all() else np.nan
    traces[..., :-1] = traces[..., :-1] @ model.to_user.T
    found = xr.DataArray(
        traces.reshape(*code.shape, *traces.shape[1:]),
        code.coords,
        (*code.dims, *DRAWS, COEFFICIENT),
    )
    found = found.assign_coords({dim: np.arange(found.sizes[dim]) for dim in DRAWS})
    posterior = labelled_coefficients(
        estimate.parameters, found[..., :-1], found[..., -1].notnull()
    ).transpose(*DRAWS, ...)
    loglik = -0.5 * found[..., -1].mean(DRAWS, skipna=False)
    sampled = code.copy(
        data=np.where(loglik.notnull(), status.OK, status.NOT_CONVERGED).astype(np.int8)
    )
    own = _summaries(estimate, posterior) | {
        "loglik": loglik.assign_attrs(long_name="mean log-likelihood given the effects"),
        "status": sampled.where(usable.reshape(code.shape), code),
        **{name: estimate[name] for name in ("n", *CHECKED)},
    }
    settings = estimate.settings | {"method": "mcmc", "sampler": dataclasses.asdict(sampler)}
    return estimate.with_variables(estimate.inputs.assign(own), settings=settings, sample=posterior)


def sample_into(estimate: HeatwaveEstimate, sampler: Sampler, store: Store) -> None:
    """Sample the posterior into a store, unless it is already there."""
    if not store.has(estimate.family.group):
        store.write(fit_groups(sample_posterior(estimate, sampler, store)))
    store.remove(CHECKPOINTS)


def _summaries(estimate: HeatwaveEstimate, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """The median, standard deviation, R-hat and effective sample size of each parameter."""
    found = {}
    for name, draws in posterior.items():
        found[f"{name}"] = draws.median(DRAWS, skipna=False).assign_attrs(estimate[f"{name}"].attrs)
        spread = (draws - found[f"{name}"]).std(DRAWS, skipna=False).drop_attrs(deep=False)
        found[f"{name}_stderr"] = spread.assign_attrs(long_name="posterior standard deviation")
    for name, draws in posterior[[p.variable for p in estimate.parameters.free]].items():
        for kind, function in (("r_hat", r_hat), ("ess", effective_size)):
            found[f"{name}_{kind}"] = xr.apply_ufunc(
                function, draws, input_core_dims=[DRAWS]
            ).drop_attrs(deep=False)
    return found
