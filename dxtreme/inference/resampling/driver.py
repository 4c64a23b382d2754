"""Running the bootstrap of any fit, with checkpoints."""

import contextlib
import functools
import os
import re
from collections.abc import Generator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.errors import InputError, check_choice, check_integer
from dxtreme.inference.resampling.replicates import Bootstrap
from dxtreme.inference.resampling.schemes import Scheme
from dxtreme.inference.results import REPLICATE, Fit
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.io.store import Store, differences
from dxtreme.parallel.progress import progress

CHECKPOINTS = "checkpoints"


def bootstrap(
    fit: Fit | Mapping[str, Fit],
    n: int = 200,
    *,
    block: int | str | None = None,
    seed: int = 0,
    store: PathLike | None = None,
    method: str = "resample",
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Any:
    """Resample blocks of years and refit, margins included.

    All sites share each resample, so spatial dependence is kept. Runs on the active
    ``distributed.Client``, or else on threads, with the same result.

    Parameters
    ----------
    fit : a fit, or a mapping of names to fits
        The fit to the original data. Several fits of the same data share each resample, and
        max-stable ones its refitted margins; `store` is then a folder that gets one store per name.
    n : int
        The number of replicates.
    block : int or str, optional
        How many consecutive years are resampled together; 1 by default. A conditional fit also
        takes the length of moving blocks within seasons, and its default is "20D".
    seed : int
        Replicate ``b`` depends on ``(seed, b)`` alone.
    store : str or path, optional
        A Zarr store that receives batches as they finish. The same call resumes from it, a
        larger `n` extends it, and `dxtreme.load` opens it. One from another fit is refused.
    method : {"resample", "normal"}
        "normal" refits nothing. It draws margins and dependence together from their asymptotic
        normal law, by giving each block's influence on them a standard normal weight.
    overwrite : bool
        Replace an earlier result in `store`, once the new one is whole.
    storage_options : mapping, optional
        Passed to fsspec, and never stored.

    Returns
    -------
    Bootstrap, or a dict of them

    Examples
    --------
    >>> fit = dx.fit_maxstable(maxima, dx.BrownResnick())
    >>> boot = dx.bootstrap(fit, 40, seed=1)
    >>> lower, upper = boot.intervals(0.9)["range"].values
    >>> bool(lower < upper), boot.failed
    (True, 0)
    """
    named = dict(fit) if isinstance(fit, Mapping) else {"": fit}
    check_comparable(named)
    settings = _settings(next(iter(named.values())), n, block, seed)
    check_choice("method", method, ("resample", "normal"))
    settings |= {"method": method} if method == "normal" else {}
    places = [] if store is None else [store]
    if store is not None and isinstance(fit, Mapping):
        places = [f"{os.fspath(store)}/{folder_name(name)}" for name in named]
    targets = [Store(place, storage_options) for place in places]
    fits = list(named.values())
    for k, each in enumerate(fits):
        if method == "resample" and (k == 0 or not each._shares_refits):
            fits[k] = each._for_resampling()
        elif k > 0:  # It is refitted to the first one's data, which are its own too.
            each._check_estimate()
    boots = resample(fits, n, settings, targets, overwrite)
    return dict(zip(named, boots, strict=True)) if isinstance(fit, Mapping) else boots[0]


def check_comparable(fits: Mapping[str, Any]) -> None:
    """Refuse anything but fits whose likelihoods are sums over the same terms."""
    if not fits:
        raise InputError("The mapping of fits is empty.")
    for fit in fits.values():
        if not isinstance(fit, Fit):
            raise InputError(f"Expected the result of a fit_ function, not {type(fit).__name__}.")
    (first, one), *others = fits.items()
    for name, other in others:
        ours, theirs = one._basis_of_comparison(), other._basis_of_comparison()
        differing = [key for key in ours if ours[key] != theirs.get(key)]
        if differing or ours.keys() != theirs.keys():
            what = differing[0] if ours.keys() == theirs.keys() else "kinds of likelihood"
            raise InputError(
                f"{first!r} and {name!r} were fitted with different {what}, so they cannot be "
                "compared. Fit them with the same arguments but for the model."
            )


def folder_name(name: str) -> str:
    """The name of a model, if every file system and Zarr take it."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_+-]*", name)):
        raise InputError(f"A stored model's name has letters, digits, _, + and -, unlike {name!r}.")
    return name


def resample(
    fits: Sequence[Fit], n: int, settings: dict[str, Any], targets: list[Store], overwrite: bool
) -> list[Bootstrap]:
    """The bootstrap of each fit, in a store of its own if there are `targets`."""
    if not targets:
        datasets = [_join(batches) for batches in _complete(fits, n, settings, [])]
    else:
        with contextlib.ExitStack() as stack:
            outputs = []
            for fit, target in zip(fits, targets, strict=True):
                header: dict[str, Any] = {"dxtreme_result": Bootstrap._group, "settings": settings}
                header["recipe"] = fit._recipe.as_header()
                older = functools.partial(_format_1_differences, fit=fit, settings=settings)
                opened = target.resuming(header, overwrite=overwrite, older=older)
                outputs.append(stack.enter_context(opened))
                if not outputs[-1].has(fit._group):
                    outputs[-1].write(fit._groups())
            run_bootstrap(fits, n, settings, outputs)
        stored = (target.read(Bootstrap._group).drop_attrs(deep=False) for target in targets)
        datasets = [dataset.isel({REPLICATE: slice(n)}) for dataset in stored]
    return [Bootstrap(f, d, settings)._announced() for f, d in zip(fits, datasets, strict=True)]


def _format_1_differences(store: Store, fit: Fit, settings: dict[str, Any]) -> list[str]:
    """Such a store has no recipe in its header, but the fit that it holds has one."""
    header = store.attrs("")
    if header["dxtreme_result"] != Bootstrap._group:
        return [f"it holds '{header['dxtreme_result']}' and no bootstrap"]
    drawn = {k: v for k, v in header["settings"].items() if k in ("block", "seed", "method")}
    found = differences({"settings": drawn}, {"settings": settings})
    if not store.has(fit._group):  # Replicates come after their fit, so there are none of it.
        begun = store.has(Bootstrap._group) or store.children(CHECKPOINTS)
        return ["it holds another kind of fit"] if begun else found
    if (kind := store.attrs(fit._group)["kind"]) != type(fit).__name__:
        return [f"it holds a {kind}"]
    stored = fit._load(store)
    found += differences(
        {"recipe": stored._recipe.as_header()}, {"recipe": fit._recipe.as_header()}
    )
    return found or ["a correction has since changed its estimates"] * (not _agree(stored, fit))


def _agree(stored: Fit, fit: Fit) -> bool:
    """Whether two fits of one recipe have the same estimates, up to the search's tolerance."""
    for name, ours in fit.params.items():
        values, theirs = ours.values, stored.params[name].transpose(*ours.dims).values
        size = np.abs(np.nan_to_num(values)).max()
        if not np.allclose(values, theirs, rtol=0, atol=1e-4 * size, equal_nan=True):
            return False
    return fit._rests_on is None or _agree(stored._rests_on, fit._rests_on)  # type: ignore[arg-type]


def _settings(fit: Fit, n: int, block: int | str | None, seed: int) -> dict[str, Any]:
    """Check the arguments, and return those that decide what each replicate is."""
    check_integer("n", n, 2)
    check_integer("seed", seed, 0)
    return {"block": fit._resampling(block).block, "seed": int(seed)}


def _perturbed(
    fits: Sequence[Fit], weights: np.ndarray, scheme: Scheme
) -> Generator[tuple[np.ndarray, list[Any]]]:
    return ((rows, [batch]) for rows, batch in fits[0]._normal_replicates(weights))


def replicates_of(fit: Fit, n: int, settings: dict[str, Any]) -> xr.Dataset:
    """The first `n` replicates, in memory or on the workers."""
    return _join(_complete([fit], n, settings, [])[0])


def run_bootstrap(
    fits: Sequence[Fit], n: int, settings: dict[str, Any], stores: Sequence[Store]
) -> None:
    """Bring the store of each fit up to at least `n` replicates."""
    short = [k for k, store in enumerate(stores) if _reopen(store, n)]
    fits, unfinished = [fits[k] for k in short], [stores[k] for k in short]
    results = _complete(fits, n, settings, unfinished) if short else []
    for fit, store, batches in zip(fits, unfinished, results, strict=True):
        joined = _join(batches).isel({REPLICATE: slice(n)})
        store.write(Bootstrap(fit, joined, settings)._own_groups())
    for store in stores:
        store.remove(CHECKPOINTS)


def _reopen(store: Store, n: int) -> bool:
    """Whether a store lacks replicates. Those that it has then become a checkpoint."""
    if not store.has(Bootstrap._group):
        return True
    earlier = store.read(Bootstrap._group).drop_attrs(deep=False)
    if short := earlier.sizes[REPLICATE] < n:
        _checkpoint(store, earlier)
    return short


def _complete(
    fits: Sequence[Fit], n: int, settings: dict[str, Any], stores: Sequence[Store]
) -> list[list[xr.Dataset]]:
    """For each fit, batches that hold the first `n` replicates: its checkpoints, and the rest."""
    if len(fits) > 1 and (settings.get("method") == "normal" or not fits[0]._shares_refits):
        return [_complete([f], n, settings, stores[k : k + 1])[0] for k, f in enumerate(fits)]
    held = [[_read_batch(s, name) for name in s.children(CHECKPOINTS)] for s in stores]
    held = held or [[] for _ in fits]
    done = [[b for batch in batches for b in batch[REPLICATE].values] for batches in held]
    wanted = np.unique(np.concatenate([np.setdiff1d(np.arange(n), numbers) for numbers in done]))
    if len(wanted) == 0:
        return held
    if settings.get("method") != "normal":
        fits = [fits[0]._for_resampling(), *fits[1:]]
    scheme, normal = fits[0]._resampling(settings["block"]), settings.get("method") == "normal"
    draw, work = (
        (scheme.multipliers, _perturbed) if normal else (scheme.weights, fits[0]._replicates_of)
    )
    weights = np.array([draw(settings["seed"], b) for b in wanted])
    running = contextlib.closing(work(fits, weights, scheme))
    with progress("Bootstrap", len(wanted)) as advance, running as finished:
        for rows, batches in finished:
            for k, batch in enumerate(batches):
                batch = batch.assign_coords({REPLICATE: wanted[rows]})
                if (new := ~np.isin(wanted[rows], done[k])).any():
                    batch = batch if new.all() else batch.isel({REPLICATE: new})
                    held[k].append(_checkpoint(stores[k], batch) if stores else batch)
            advance(len(rows))
    return held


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
