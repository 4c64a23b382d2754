"""Running the bootstrap of any fit, with checkpoints."""

import contextlib
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.cluster.progress import progress
from dxtreme.data.locations import PathLike, StorageOptions
from dxtreme.data.store import Store
from dxtreme.errors import InputError, check_integer
from dxtreme.inference.replicates import Bootstrap
from dxtreme.inference.results import REPLICATE, Fit

CHECKPOINTS = "checkpoints"


def bootstrap(
    fit: Fit,
    n: int = 200,
    *,
    block: int | None = None,
    seed: int = 0,
    store: PathLike | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Bootstrap:
    """Resample blocks of years and refit, margins included.

    All sites share each resample, so spatial dependence is kept. Runs on the active
    ``distributed.Client``, or else on threads, with the same result.

    Parameters
    ----------
    fit : GevFit or MaxStableFit
        The fit to the original data.
    n : int
        The number of replicates.
    block : int, optional
        How many consecutive years are resampled together; 1 by default.
    seed : int
        Replicate ``b`` depends on ``(seed, b)`` alone.
    store : str or path, optional
        A Zarr store that receives batches as they finish. The same call resumes from it, a
        larger `n` extends it, and `dxtreme.load` opens it. One from another fit is refused.
    overwrite : bool
        Replace an earlier result in `store`, once the new one is whole.
    storage_options : mapping, optional
        Passed to fsspec, and never stored.

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
    >>> boot = dx.bootstrap(fit, 40, seed=1)
    >>> lower, upper = boot.intervals(0.9)["range"].values
    >>> bool(lower < upper), boot.failed
    (True, 0)
    """
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be the result of a fit_ function, not {type(fit).__name__}.")
    settings = _settings(fit, n, block, seed)
    fit = fit._for_resampling()
    if store is None:
        return Bootstrap(fit, _join(_complete(fit, n, settings, [], None)), settings)._announced()
    header = {"dxtreme_result": Bootstrap._group, "settings": settings | fit._identity()}
    target = Store(store, storage_options)
    with target.resuming(header, overwrite=overwrite) as output:
        if not output.has(fit._group):
            output.write(fit._groups())
        run_bootstrap(fit, n, settings, output)
    stored = target.read(Bootstrap._group).drop_attrs(deep=False)
    return Bootstrap(fit, stored.isel({REPLICATE: slice(n)}), settings)._announced()


def _settings(fit: Fit, n: int, block: int | None, seed: int) -> dict[str, Any]:
    """Check the arguments, and return those that decide what each replicate is."""
    check_integer("n", n, 2)
    check_integer("seed", seed, 0)
    block = 1 if block is None else block
    fit._blocks.resampling_units(block)
    return {"block": int(block), "seed": int(seed)}


def multiplicities(units: np.ndarray, seed: int, replicate: int) -> np.ndarray:
    """How often each time occurs when its units are drawn with replacement."""
    count = units.max() + 1
    drawn = np.random.default_rng([seed, replicate]).integers(count, size=count)
    return np.bincount(drawn, minlength=count)[units].astype(float)


def run_bootstrap(fit: Fit, n: int, settings: dict[str, Any], store: Store) -> None:
    """Bring the store up to at least `n` replicates."""
    group = Bootstrap._group
    earlier = store.read(group).drop_attrs(deep=False) if store.has(group) else None
    if earlier is None or earlier.sizes[REPLICATE] < n:
        if earlier is not None:  # Its group is about to be rewritten.
            _checkpoint(store, earlier)
        batches = [_read_batch(store, name) for name in store.children(CHECKPOINTS)]
        joined = _join(_complete(fit, n, settings, batches, store))
        store.write(Bootstrap(fit, joined.isel({REPLICATE: slice(n)}), settings)._own_groups())
    store.remove(CHECKPOINTS)


def _complete(
    fit: Fit, n: int, settings: dict[str, Any], batches: list[xr.Dataset], store: Store | None
) -> list[xr.Dataset]:
    """Add those of the first `n` replicates that the batches lack."""
    wanted = np.setdiff1d(np.arange(n), [b for batch in batches for b in batch[REPLICATE].values])
    if len(wanted) == 0:
        return batches
    units = fit._blocks.resampling_units(settings["block"])
    weights = np.array([multiplicities(units, settings["seed"], b) for b in wanted])
    running = contextlib.closing(fit._replicates(weights))
    with progress("Bootstrap", len(wanted)) as advance, running as finished:
        for rows, batch in finished:
            batch = batch.assign_coords({REPLICATE: wanted[rows]})
            batches = [*batches, _checkpoint(store, batch) if store else batch]
            advance(len(rows))
    return batches


def _checkpoint(store: Store, batch: xr.Dataset) -> xr.Dataset:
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
