"""The replicates of an estimate: making those that a store lacks, and keeping each as it ends."""

import contextlib
import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import dask
import numpy as np
import xarray as xr

from dxtreme.doubts import Doubt
from dxtreme.errors import InputError, UnsupportedError
from dxtreme.inference.estimate import ORIGINAL_LOGLIK, REPLICATE, Estimate
from dxtreme.inference.resampling.schemes import Refits, run_batches
from dxtreme.inference.results import result_of
from dxtreme.inference.stored import result_groups
from dxtreme.io.store import Groups, Store
from dxtreme.parallel.progress import progress

#: The group that holds replicates in a store.
BOOTSTRAP = "bootstrap"


@dataclass(frozen=True)
class BootstrapSpec:
    """The arguments of a bootstrap that decide what each replicate is."""

    #: A number of years, or a stretch of days such as "10D".
    block: int | str
    seed: int
    #: "resample", "reweight" or "normal".
    method: str = "resample"

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        """Read what `as_settings` wrote."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: settings[name] for name in names if name in settings})

    def as_settings(self) -> dict[str, Any]:
        """The plain JSON values that a store holds. The method "resample" is not named there."""
        settings = dict(vars(self))
        if self.method == "resample":
            del settings["method"]
        return settings


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """What a bootstrap found."""

    estimate: Estimate
    #: The parameters and ``original_loglik``, along ``replicate``.
    variables: xr.Dataset
    spec: BootstrapSpec
    #: The replicates that these are the mirror image of, if they are one.
    original: "Replicates | None" = None

    @functools.cached_property
    def fit(self) -> Any:
        """The public fit to the original data."""
        return result_of(self.estimate)

    @property
    def is_normal(self) -> bool:
        """Whether they were drawn from the asymptotic normal law, without refitting."""
        return self.spec.method == "normal"

    @property
    def failed(self) -> Any:
        """How many replicates failed: a number, or one per site or region."""
        fitted = self.estimate["loglik"].notnull()
        count = (self.variables[ORIGINAL_LOGLIK].isnull() & fitted).sum(REPLICATE).rename("failed")
        return count if count.ndim else int(count)

    @property
    def clic(self) -> Any:
        """The bootstrap criterion of Koh et al. (18), over the replicates that succeeded."""
        if not self.estimate.family.has_criterion:
            raise UnsupportedError(
                f"The bootstrap of an {self.estimate.family.name} has no criterion."
            )
        if self.is_normal:
            raise InputError(
                "The bootstrap criterion needs replicates with method='resample'.",
                advises=[("bootstrap.method", "resample")],
            )
        mean = self.variables[ORIGINAL_LOGLIK].mean(REPLICATE)
        value = (2 * self.estimate["loglik"] - 4 * mean).drop_attrs(deep=False).rename("clic")
        return value if value.ndim else float(value)

    @functools.cached_property
    def own_doubts(self) -> list[Doubt]:
        """The doubt about replicates that failed, if any did."""
        failed = xr.DataArray(self.failed).compute()
        n = self.variables.sizes[REPLICATE]
        if not failed.any():
            return []
        count = f"{int(failed.max())} of {n} replicates failed"
        sites = None
        if failed.ndim:
            count = f"Up to {count}, in {int((failed > 0).sum())} fits"
            sites = failed > 0
        finding = f"{count}. They are NaN in .replicates, and intervals rest on the others."
        advice = "If they are many, the limits are too narrow: fix a parameter, or use more years."
        return [
            Doubt("failed_replicates", finding, advice, sites, advises=["model", ".replicates"])
        ]

    @functools.cached_property
    def of_margins(self) -> xr.Dataset:
        """The replicates of the margins. They are large and cheap, so they are not stored."""
        if self.original is not None:
            return self.estimate.margins.reflected(self.original.of_margins)
        n = self.variables.sizes[REPLICATE]
        return complete_replicates([self.estimate.margins], n, self.spec, [])[0]

    @functools.cached_property
    def reflected(self) -> "Replicates":
        """Each replicate mirrored about the estimate.

        A replicate is to the estimate what the estimate is to the truth, so these are values that
        the truth may have.
        """
        return Replicates(self.estimate, self.estimate.reflected(self.variables), self.spec, self)

    @property
    def n_units(self) -> int:
        """How many runs of years, or stretches of days, one resample has."""
        block = self.spec.block
        blocks = self.estimate.blocks
        if isinstance(block, str):
            return max(round(len(blocks) / int(block[:-1])), 2)
        return int(blocks.resampling_units(block).max()) + 1

    def fit_at(self, index: Any) -> Any:
        """The public fit at the parameters of one replicate, or of a slice of them."""
        chosen = {REPLICATE: index}
        rows = self.variables.isel(chosen, drop=True)
        return result_of(
            self.estimate.as_replicate(rows, lambda: self.of_margins.isel(chosen, drop=True))
        )

    def groups(self) -> Groups:
        """What to store of them, without their fit."""
        attrs = {
            "kind": "Bootstrap",
            "fit": self.estimate.family.group,
            "settings": self.spec.as_settings(),
        }
        return result_groups(BOOTSTRAP, self.variables, self.own_doubts, **attrs)


CHECKPOINTS = "checkpoints"
# A group costs hundreds of requests on an object store, however little it holds.
_SECONDS = 15


def shares_refits(estimate: Estimate) -> bool:
    """Whether an estimate can be refitted in one go with others that are comparable to it."""
    return estimate.family.share_refits is not None and estimate.family.share_refits(estimate)


def complete_replicates(
    estimates: Sequence[Estimate], n: int, spec: BootstrapSpec, stores: Sequence[Store]
) -> list[xr.Dataset]:
    """For each estimate, at least its first `n` replicates: its checkpoints, and the rest.

    Without `stores` they stay in memory, or on the workers.
    """
    normal = spec.method == "normal"
    if len(estimates) > 1 and (normal or not shares_refits(estimates[0])):
        found = []
        for k, estimate in enumerate(estimates):
            found += complete_replicates([estimate], n, spec, stores[k : k + 1])
        return found
    keepers = [_Keeper(stores[k] if stores else None) for k in range(len(estimates))]
    wanted = np.unique(np.concatenate([np.setdiff1d(np.arange(n), k.earlier) for k in keepers]))
    if len(wanted):
        running = contextlib.closing(run_batches(*_planned(estimates, spec, wanted)))
        with contextlib.ExitStack() as stack, progress("Bootstrap", len(wanted)) as advance:
            for keeper in keepers:
                stack.callback(keeper.write)  # Also after an error or Ctrl-C.
            for rows, batches in stack.enter_context(running):
                for keeper, batch in zip(keepers, batches, strict=True):
                    keeper.add(batch.assign_coords({REPLICATE: wanted[rows]}))
                advance(len(rows))
    return [_join(keeper.kept) for keeper in keepers]


class _Keeper:
    """The replicates of one estimate. New ones are written together, every so many seconds."""

    def __init__(self, store: Store | None) -> None:
        self.kept = [_read_batch(store, g) for g in store.children(CHECKPOINTS)] if store else []
        self.earlier = [b for batch in self.kept for b in batch[REPLICATE].values]
        self._store = store
        self._written = time.monotonic()
        self._waiting: list[xr.Dataset] = []

    def add(self, batch: xr.Dataset) -> None:
        if not (new := ~np.isin(batch[REPLICATE], self.earlier)).any():
            return
        self._waiting.append(batch if new.all() else batch.isel({REPLICATE: new}))
        pause = dask.config.get("dxtreme.checkpoint-seconds", _SECONDS)
        # A batch on the workers goes at once, to free their memory.
        if batch.chunks or time.monotonic() - self._written >= pause:
            self.write()

    def write(self) -> None:
        waiting = self._waiting
        self._waiting = []
        if waiting and self._store:
            waiting = [checkpoint(self._store, _join(waiting))]
        self.kept += waiting
        self._written = time.monotonic()


def _planned(
    estimates: Sequence[Estimate], spec: BootstrapSpec, wanted: np.ndarray
) -> tuple[Refits, np.ndarray]:
    """How to make the replicates with these numbers, and their weights."""
    first, *others = estimates
    family = estimates[0].family
    seed = spec.seed
    if spec.method == "normal":
        scheme = family.scheme(first, spec.block)
        weights = np.array([scheme.multipliers(seed, b) for b in wanted])
        if family.perturbations is None:
            raise InputError(
                f"A {family.name} does not take method='normal'. Use method='resample'."
            )
        return family.perturbations(first), weights
    first = family.for_resampling(first)
    scheme = family.scheme(first, spec.block)
    weights = np.array([scheme.weights(seed, b) for b in wanted])
    refits = family.reweights if spec.method == "reweight" else family.refits
    assert refits is not None
    return refits([first, *others], weights, scheme), weights


def checkpoint(store: Store, batch: xr.Dataset) -> xr.Dataset:
    """Write a batch of replicates into a store, and return it."""
    numbers = batch[REPLICATE].values
    group = f"{CHECKPOINTS}/{numbers[0]:07d}-{numbers[-1]:07d}"
    store.write({group: batch})
    # A batch that lives on the workers is read back from the store, which frees their memory.
    if batch.chunks:
        return store.read(group, lazy=True)
    return batch


def _read_batch(store: Store, group: str) -> xr.Dataset:
    """Batches of maps stay lazy, since together they can outgrow the client."""
    batch = store.read(group, lazy=True)
    if batch.nbytes > 2**20:
        return batch
    return store.read(group)


def _join(batches: list[xr.Dataset]) -> xr.Dataset:
    batches = sorted(batches, key=lambda batch: int(batch[REPLICATE][0]))
    joined = xr.concat(batches, REPLICATE, "all", coords="minimal", compat="override", join="exact")
    first_of_each = np.unique(joined[REPLICATE], return_index=True)[1]
    in_order = np.array_equal(first_of_each, np.arange(joined.sizes[REPLICATE]))
    if in_order:
        return joined
    return joined.isel({REPLICATE: first_of_each})
