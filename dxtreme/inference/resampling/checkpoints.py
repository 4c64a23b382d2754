"""Making the replicates that a store still lacks, and keeping each batch as it finishes."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.inference.estimate import REPLICATE, Estimate
from dxtreme.inference.resampling.batches import Refits, run_batches
from dxtreme.io.store import Store
from dxtreme.parallel.progress import progress

CHECKPOINTS = "checkpoints"


def shares_refits(estimate: Estimate) -> bool:
    """Whether it can be refitted in one go with comparable estimates."""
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
    held = [[_read_batch(s, name) for name in s.children(CHECKPOINTS)] for s in stores]
    held = held or [[] for _ in estimates]
    done = [[b for batch in batches for b in batch[REPLICATE].values] for batches in held]
    wanted = np.unique(np.concatenate([np.setdiff1d(np.arange(n), numbers) for numbers in done]))
    if len(wanted) == 0:
        return list(map(_join, held))
    running = contextlib.closing(run_batches(*_planned(estimates, settings, wanted)))
    with progress("Bootstrap", len(wanted)) as advance, running as finished:
        for rows, batches in finished:
            for k, batch in enumerate(batches):
                batch = batch.assign_coords({REPLICATE: wanted[rows]})
                if (new := ~np.isin(wanted[rows], done[k])).any():
                    batch = batch if new.all() else batch.isel({REPLICATE: new})
                    held[k].append(checkpoint(stores[k], batch) if stores else batch)
            advance(len(rows))
    return list(map(_join, held))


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
