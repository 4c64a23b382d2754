"""Chains for the posterior of some sites: their warm-up, their tasks and their checkpoints."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from dxtreme.errors import InputError, check_integer
from dxtreme.heatwaves.fitting.sites import SiteModel
from dxtreme.inference.formulas.parameters import Parameters
from dxtreme.inference.resampling.checkpoints import CHECKPOINTS
from dxtreme.io.store import Store
from dxtreme.kernels.heatwaves.chain import run_chain
from dxtreme.kernels.heatwaves.margins import Seasons
from dxtreme.parallel.parts import Partitions
from dxtreme.parallel.progress import progress
from dxtreme.parallel.scheduler import thread_count

#: The paper's standard deviation of every coefficient.
_PRIOR_SD = 10.0
_ACCEPTANCE, _TUNING_STEPS = 0.25, 100
# Shares of the warm-up. The proposal's covariance is estimated again after each but the last.
_WINDOWS = (0.05, 0.1, 0.25, 0.5, 0.1)
_SECONDS_PER_DAY_AND_STEP = 4e-8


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

    @classmethod
    def check(
        cls, parameters: Parameters, seed: int, prior: Mapping[str, Any] | None, **sizes: Any
    ) -> Self:
        """Check the arguments and fill in defaults. `sizes` has chains, draws, warmup and thin."""
        sizes["thin"] = 4 * parameters.size if sizes["thin"] is None else sizes["thin"]
        for name, least in (("chains", 1), ("draws", 10), ("warmup", 0), ("thin", 1)):
            check_integer(name, sizes[name], least)
        normals = {p.name: [0.0, _PRIOR_SD] for p in parameters}
        for name, given in (prior or {}).items():
            if name not in normals or np.shape(given) != (2,) or not 0 < given[1] < np.inf:
                raise InputError(
                    "prior maps parameters to a mean and a deviation: {'alpha': (0, 1)}."
                )
            normals[name] = [float(x) for x in given]
        return cls(**{name: int(size) for name, size in sizes.items()}, seed=seed, prior=normals)

    def expected_seconds(self, n_sites: int, n_days: int) -> float:
        """How long the chains of so many sites will take on the cores at hand."""
        steps = n_sites * self.chains * (self.warmup + self.draws) * self.thin
        return steps * n_days * _SECONDS_PER_DAY_AND_STEP / thread_count()

    def run(self, model: SiteModel, excess: dict[int, np.ndarray], store: Store | None) -> Any:
        """By site number, (chain, draw, coefficient) with the deviance last. Each site is kept."""
        done = {
            int(group.rpartition("-")[2]): store.read(group)["trace"].values  # type: ignore[union-attr]
            for group in (store.children(CHECKPOINTS) if store else [])
        }
        jobs = [
            (site, chain) for site in excess if site not in done for chain in range(self.chains)
        ]
        parts = Partitions.build(
            [dask.delayed(_job)(excess[site], site, chain) for site, chain in jobs]
        )
        traces: dict[int, dict[int, np.ndarray]] = {}
        with (
            progress("Chains", len(jobs)) as advance,
            contextlib.closing(parts.stream(self.draw_chain, model=model)) as finished,  # type: ignore[type-var]
        ):
            for k, trace in finished:
                site, chain = jobs[k]
                traces.setdefault(site, {})[chain] = trace
                if len(traces[site]) == self.chains:
                    done[site] = np.array([traces[site][c] for c in range(self.chains)])
                    if store:
                        kept = xr.Dataset({"trace": (("chain", "draw", "column"), done[site])})
                        store.write({f"{CHECKPOINTS}/site-{site}": kept})
                advance()
        return done

    def draw_chain(self, job: tuple[np.ndarray, int, int], model: SiteModel) -> np.ndarray:
        """The draws of one chain, given a site's excesses, its number and the chain's."""
        excess, site, number = job
        mean, deviation = np.array(list(self.prior.values()))[model.owner].T
        prior = np.array([mean * model.constant, deviation**-2])
        chain = _Chain(
            model.seasons(excess), prior, np.random.default_rng([self.seed, site, number])
        )
        if not chain.begin(model):
            return np.full((self.draws, len(model.owner) + 1), np.nan)
        for window, share in enumerate(_WINDOWS, 1):
            chain.tune(round(share * self.warmup * self.thin), window < len(_WINDOWS))
        return chain.advance(self.draws, self.thin, True)[0]


def _job(*members: Any) -> tuple[Any, ...]:
    return members


class _Chain:
    """One Metropolis chain. Only `tune` changes the proposal, and its draws are thrown away."""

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
            seen = np.atleast_2d(np.cov(np.concatenate(visited).T))
            self._covariance = trust * seen + (1 - trust) * self._covariance
