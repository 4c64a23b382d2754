"""Making the replicates that a store still lacks, and keeping them as they finish."""

import contextlib
import time
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.estimate import REPLICATE, Estimate
from dxtreme.inference.resampling.batches import Refits, run_batches
from dxtreme.io.store import Store
from dxtreme.parallel.progress import progress

CHECKPOINTS = "checkpoints"
# A group costs hundreds of requests on an object store, however little it holds.
_SECONDS = 15


def shares_refits(estimate: Estimate) -> bool:
    """Whether an estimate can be refitted in one go with others that are comparable to it."""
    return estimate.family.share_refits is not None and estimate.family.share_refits(estimate)


def complete_replicates(
    estimates: Sequence[Estimate], n: int, settings: dict[str, Any], stores: Sequence[Store]
) -> list[xr.Dataset]:
    """For each estimate, at least its first `n` replicates: its checkpoints, and the rest.

    Without `stores` they stay in memory, or on the workers.
    """
    normal = settings.get("method") == "normal"
    if len(estimates) > 1 and (normal or not shares_refits(estimates[0])):
        alone = (([each], n, settings, stores[k : k + 1]) for k, each in enumerate(estimates))
        return [complete_replicates(*arguments)[0] for arguments in alone]
    keepers = [_Keeper(stores[k] if stores else None) for k in range(len(estimates))]
    wanted = np.unique(np.concatenate([np.setdiff1d(np.arange(n), k.earlier) for k in keepers]))
    if len(wanted):
        running = contextlib.closing(run_batches(*_planned(estimates, settings, wanted)))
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
        self._store, self._written = store, time.monotonic()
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
        waiting, self._waiting = self._waiting, []
        if waiting and self._store:
            waiting = [checkpoint(self._store, _join(waiting))]
        self.kept += waiting
        self._written = time.monotonic()


def _planned(
    estimates: Sequence[Estimate], settings: dict[str, Any], wanted: np.ndarray
) -> tuple[Refits, np.ndarray]:
    """How to make the replicates with these numbers, and their weights."""
    (first, *others), family, seed = estimates, estimates[0].family, settings["seed"]
    if settings.get("method") == "normal":
        scheme = family.scheme(first, settings["block"])
        weights = np.array([scheme.multipliers(seed, b) for b in wanted])
        if family.perturbations is None:
            raise InputError(
                f"A {family.name} does not take method='normal'. Use method='resample'."
            )
        return family.perturbations(first), weights
    first = family.for_resampling(first)
    scheme = family.scheme(first, settings["block"])
    weights = np.array([scheme.weights(seed, b) for b in wanted])
    refits = family.reweights if settings.get("method") == "reweight" else family.refits
    assert refits is not None
    return refits([first, *others], weights, scheme), weights


def checkpoint(store: Store, batch: xr.Dataset) -> xr.Dataset:
    """Write a batch of replicates into a store, and return it."""
    numbers = batch[REPLICATE].values
    group = f"{CHECKPOINTS}/{numbers[0]:07d}-{numbers[-1]:07d}"
    store.write({group: batch})
    # A batch that lives on the workers is read back from the store, which frees their memory.
    return store.read(group, lazy=True) if batch.chunks else batch


def _read_batch(store: Store, group: str) -> xr.Dataset:
    """Batches of maps stay lazy, since together they can outgrow the client."""
    batch = store.read(group, lazy=True)
    return batch if batch.nbytes > 2**20 else store.read(group)


def _join(batches: list[xr.Dataset]) -> xr.Dataset:
    batches = sorted(batches, key=lambda batch: int(batch[REPLICATE][0]))
    joined = xr.concat(batches, REPLICATE, "all", coords="minimal", compat="override", join="exact")
    first_of_each = np.unique(joined[REPLICATE], return_index=True)[1]
    in_order = np.array_equal(first_of_each, np.arange(joined.sizes[REPLICATE]))
    return joined if in_order else joined.isel({REPLICATE: first_of_each})
