"""The posterior of each site by Markov chains: their warm-up, their tasks and their checkpoints.

A trace is an array along (draw, column). Its columns are the coefficients, and then the deviance.
"""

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

# The paper's standard deviation of every coefficient.
_PRIOR_SD = 10.0
# The warm-up adjusts the length of a step toward this share of accepted steps, after each run of
# so many steps.
_ACCEPTANCE = 0.25
_TUNING_STEPS = 100
# Shares of the warm-up. The proposal's covariance is estimated again after each but the last.
_WINDOWS = (0.05, 0.1, 0.25, 0.5, 0.1)
_SECONDS_PER_DAY_AND_STEP = 4e-8
_STEPS_PER_COEFFICIENT = 4
# Unless `thin` is given, chains that have not converged grow to at most so many times as long.
_MAX_GROWTH = 16


class _Chain:
    """One Metropolis chain. Its proposal stays fixed while it makes draws that are kept."""

    def __init__(self, seasons: Seasons, prior: np.ndarray, rng: np.random.Generator) -> None:
        size = prior.shape[1]
        self._seasons = seasons
        self._prior = prior
        self._rng = rng
        self._coef = np.zeros(size)
        # At first, each exceedance is put down to the knot of its own day.
        self._label = seasons.hot % seasons.length
        # A proposed step is `_stride` times a normal draw with this covariance.
        self._covariance = 0.01 * np.eye(size)
        self._stride = 2 / size**0.5

    def begin(self, model: SiteModel) -> bool:
        """Start about a standard error from the pairwise estimate, so that chains differ.

        False if no start within the support is found.
        """
        excess = self._seasons.excess[None]
        pairwise = model.fit(excess)
        centre = pairwise.coef[0]
        if np.isfinite(centre).all():
            moves = pairwise.influence()[0]
            variance, axes = np.linalg.eigh(moves.T @ moves)
            self._covariance = (axes * np.clip(variance, 1e-4, 0.25)) @ axes.T
        offset = np.linalg.cholesky(self._covariance) @ self._rng.standard_normal(len(centre))
        starts = [centre + offset * share for share in (1, 0.5, 0.2, 0)]
        starts.append(model.start(excess)[0])
        for start in starts:
            if not np.isfinite(start).all():
                continue
            self._coef = start.copy()
            _, accepted = self.advance(1, 1)
            if np.isfinite(accepted):
                return True
        return False

    def advance(self, draws: int, thin: int, deviance: bool = False) -> tuple[np.ndarray, float]:
        """The trace of further draws, `thin` steps apart, and the share of steps accepted."""
        proposal = self._stride * np.linalg.cholesky(self._covariance)
        return run_chain(
            self._seasons,
            self._prior,
            self._coef,
            self._label,
            proposal,
            draws,
            thin,
            deviance,
            self._rng,
        )

    def tune(self, steps: int, learn: bool) -> None:
        """Spend steps on adjusting the stride, and with `learn` the covariance too."""
        visited = []
        for k in range(steps // _TUNING_STEPS):
            trace, accepted = self.advance(_TUNING_STEPS // 5, 5)
            self._stride *= np.exp(3 * (accepted - _ACCEPTANCE) / (k + 1) ** 0.6)
            visited.append(trace)
        if learn and visited:
            # The old covariance counts as much as the steps that ten independent draws take.
            trust = steps / (steps + 10 * len(self._coef) ** 2)
            self.learn(_covariance_of(visited), trust)

    def learn(self, seen: np.ndarray, trust: float) -> None:
        """Move the proposal's covariance toward one that was seen, by the share `trust`."""
        self._covariance = trust * seen + (1 - trust) * self._covariance


def _covariance_of(traces: list[np.ndarray]) -> np.ndarray:
    """The covariance of the coefficients in all these traces together."""
    return np.atleast_2d(np.cov(np.concatenate(traces)[:, :-1].T))


class _Job:
    """One chain of one site, with its draws so far. It travels to a worker and back."""

    trace: np.ndarray

    def __init__(self, excess: np.ndarray, site: int, number: int) -> None:
        self.excess = excess
        self.site = site
        self.number = number
        self.thin = 0
        self.chain: _Chain | None = None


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
        cls,
        parameters: Parameters,
        seed: int,
        prior: Mapping[str, Any] | None,
        *,
        chains: int,
        draws: int,
        warmup: int,
        thin: int | None,
    ) -> Self:
        """Check the arguments of `fit_heatwaves`, and fill in their defaults."""
        check_integer("chains", chains, 1)
        check_integer("draws", draws, 10)
        check_integer("warmup", warmup, 0)
        growth = 1
        if thin is None:
            thin = _STEPS_PER_COEFFICIENT * parameters.size
            # Too few draws cannot show convergence, however far apart they are.
            if chains * draws >= 2 * MIN_SIZE:
                growth = _MAX_GROWTH
        check_integer("thin", thin, 1)
        return cls(
            chains=int(chains),
            draws=int(draws),
            warmup=int(warmup),
            thin=int(thin),
            seed=seed,
            prior=_full_prior(parameters, prior or {}),
            max_thin=int(thin * growth),
        )

    def expected_seconds(self, n_sites: int, n_days: int, cores: int) -> float:
        """How long the chains of so many sites will take at least."""
        chains_per_core = math.ceil(n_sites * self.chains / cores)
        steps = chains_per_core * (self.warmup + self.draws) * self.thin
        return steps * n_days * _SECONDS_PER_DAY_AND_STEP

    def run(
        self, model: SiteModel, excess: dict[int, np.ndarray], store: Store | None
    ) -> dict[int, np.ndarray]:
        """Run the chains of all sites, and save each finished site in the store, if any.

        `excess` and the result go by the sites' numbers. The result has the traces of each site,
        along (chain, draw, column).
        """
        done = _read_checkpoints(store) if store else {}
        waiting = {
            site: [_Job(values, site, chain) for chain in range(self.chains)]
            for site, values in excess.items()
            if site not in done
        }
        while waiting:
            for site, jobs in self._round(waiting, model):
                traces = np.array([job.trace for job in jobs])
                if jobs[0].thin < self.max_thin and _needs_more(traces, model):
                    waiting[site] = _thinned_by_half(jobs)
                    continue
                done[site] = traces
                del waiting[site]
                if store:
                    kept = xr.Dataset({"trace": (("chain", "draw", "column"), traces)})
                    store.write({f"{CHECKPOINTS}/site-{site}": kept})
        return done

    def _round(
        self, waiting: dict[int, list[_Job]], model: SiteModel
    ) -> Iterator[tuple[int, list[_Job]]]:
        """Run the waiting chains, and yield each site as soon as all of its chains have ended."""
        jobs = [job for of_site in waiting.values() for job in of_site]
        parts = Partitions.build([dask.delayed(_identity)(job) for job in jobs])
        ended: dict[int, dict[int, _Job]] = {}
        with (
            progress("Chains", len(jobs)) as advance,
            contextlib.closing(parts.stream(self.draw_chain, model=model)) as finished,  # type: ignore[type-var]
        ):
            for _, job in finished:
                of_site = ended.setdefault(job.site, {})
                of_site[job.number] = job
                if len(of_site) == self.chains:
                    yield job.site, [of_site[number] for number in range(self.chains)]
                advance()

    def draw_chain(self, job: _Job, model: SiteModel) -> _Job:
        """Start a chain, or continue a thinned one, until it has the number of draws wanted."""
        job = copy.deepcopy(job)  # A task may be run twice.
        n_columns = len(model.owner) + 1
        if job.chain is None:
            job.chain = self._warmed_up(job, model)
            job.thin = self.thin
            job.trace = np.empty((0, n_columns))
        else:
            job.chain.tune(round(_WINDOWS[-1] * self.warmup * self.thin), learn=False)
        if job.chain is None:  # It found no start.
            job.trace = np.full((self.draws, n_columns), np.nan)
        else:
            more, _ = job.chain.advance(self.draws - len(job.trace), job.thin, deviance=True)
            job.trace = np.concatenate([job.trace, more])
        return job

    def _warmed_up(self, job: _Job, model: SiteModel) -> _Chain | None:
        mean, deviation = np.array(list(self.prior.values()))[model.owner].T
        prior = np.array([mean * model.constant, deviation**-2])
        rng = np.random.default_rng([self.seed, job.site, job.number])
        chain = _Chain(model.seasons(job.excess), prior, rng)
        if not chain.begin(model):
            return None
        for window, share in enumerate(_WINDOWS, 1):
            chain.tune(round(share * self.warmup * self.thin), learn=window < len(_WINDOWS))
        return chain


def _full_prior(parameters: Parameters, given: Mapping[str, Any]) -> dict[str, list[float]]:
    """The mean and standard deviation for every parameter, with the paper's where none is given."""
    prior = {p.name: [0.0, _PRIOR_SD] for p in parameters}
    for name, normal in given.items():
        if name not in prior or np.shape(normal) != (2,) or not 0 < normal[1] < np.inf:
            raise InputError("prior maps parameters to a mean and a deviation: {'alpha': (0, 1)}.")
        prior[name] = [float(x) for x in normal]
    return prior


def _read_checkpoints(store: Store) -> dict[int, np.ndarray]:
    """The traces of the sites that an earlier call finished."""
    traces = {}
    for group in store.children(CHECKPOINTS):
        site = int(group.rpartition("-")[2])
        traces[site] = store.read(group)["trace"].values
    return traces


def _identity(job: _Job) -> _Job:
    return job


def _needs_more(traces: np.ndarray, model: SiteModel) -> bool:
    """Whether a coefficient has yet to converge. Chains that could not start are given up."""
    if not np.isfinite(traces).all():
        return False
    draws = np.moveaxis(traces[..., :-1] @ model.to_user.T, -1, 0)
    return bool(r_hat(draws).max() > MAX_R_HAT or effective_size(draws).min() < MIN_SIZE)


def _thinned_by_half(jobs: list[_Job]) -> list[_Job]:
    """The chains with every second draw, and a proposal from the draws of all of them."""
    covariance = _covariance_of([job.trace for job in jobs])
    for job in jobs:
        assert job.chain is not None
        job.chain.learn(covariance, 0.9)
        job.trace = job.trace[1::2]
        job.thin *= 2
    return jobs


def sample_posterior(
    estimate: HeatwaveEstimate, sampler: Sampler, store: Store | None
) -> HeatwaveEstimate:
    """The posterior, from a pairwise fit in memory. A store keeps each site as it finishes."""
    model = estimate.site_model
    code = estimate["status"]
    values = estimate.daily.series.transpose(*code.dims, ...).values.reshape(code.size, -1)
    excess = model.excess(values, estimate["threshold"].values.ravel())
    usable = model.status(excess) == status.OK
    by_site = sampler.run(model, {int(k): excess[k] for k in np.flatnonzero(usable)}, store)
    traces = _labelled_traces(by_site, code, model, sampler)

    deviance = traces[..., -1]
    posterior = labelled_coefficients(estimate.parameters, traces[..., :-1], deviance.notnull())
    posterior = posterior.transpose(*DRAWS, ...)
    loglik = -0.5 * deviance.mean(DRAWS, skipna=False)
    sampled = np.where(loglik.notnull(), status.OK, status.NOT_CONVERGED).astype(np.int8)
    variables = _summaries(estimate, posterior)
    variables["loglik"] = loglik.assign_attrs(long_name="mean log-likelihood given the effects")
    variables["status"] = code.copy(data=sampled).where(usable.reshape(code.shape), code)
    for name in ("n", *CHECKED):
        variables[name] = estimate[name]
    settings = estimate.settings | {"method": "mcmc", "sampler": dataclasses.asdict(sampler)}
    return estimate.with_variables(
        estimate.inputs.assign(variables), settings=settings, sample=posterior
    )


def sample_into(estimate: HeatwaveEstimate, sampler: Sampler, store: Store) -> None:
    """Sample the posterior into a store, unless it is already there."""
    if not store.has(estimate.family.group):
        store.write(fit_groups(sample_posterior(estimate, sampler, store)))
    store.remove(CHECKPOINTS)


def _labelled_traces(
    by_site: dict[int, np.ndarray], sites: xr.DataArray, model: SiteModel, sampler: Sampler
) -> xr.DataArray:
    """The traces on the map of `sites`, in the user's coefficients. NaN where a chain failed."""
    shape = (sampler.chains, sampler.draws, len(model.owner) + 1)
    traces = np.full((sites.size, *shape), np.nan)
    for site, trace in by_site.items():
        if np.isfinite(trace).all():
            traces[site] = trace
    traces[..., :-1] = traces[..., :-1] @ model.to_user.T
    dims = (*sites.dims, *DRAWS, COEFFICIENT)
    labelled = xr.DataArray(traces.reshape(*sites.shape, *shape), sites.coords, dims)
    return labelled.assign_coords(chain=np.arange(sampler.chains), draw=np.arange(sampler.draws))


def _summaries(estimate: HeatwaveEstimate, posterior: xr.Dataset) -> dict[str, xr.DataArray]:
    """The median, standard deviation, R-hat and effective sample size of each parameter."""
    found = {}
    for name in map(str, posterior):
        median = posterior[name].median(DRAWS, skipna=False)
        found[name] = median.assign_attrs(estimate[name].attrs)
        # Centred first, so that a fixed parameter gets exactly 0.
        spread = (posterior[name] - median).std(DRAWS, skipna=False).drop_attrs(deep=False)
        found[f"{name}_stderr"] = spread.assign_attrs(long_name="posterior standard deviation")
    for p in estimate.parameters.free:
        for kind, function in (("r_hat", r_hat), ("ess", effective_size)):
            diagnostic = xr.apply_ufunc(function, posterior[p.variable], input_core_dims=[DRAWS])
            found[f"{p.variable}_{kind}"] = diagnostic.drop_attrs(deep=False)
    return found
