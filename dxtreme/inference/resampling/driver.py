"""The bootstrap of any fit: its arguments, and the stores that it fills or resumes."""

import contextlib
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from dxtreme.doubts import announce
from dxtreme.errors import InputError, check_choice, check_integer
from dxtreme.inference.draws import check_draws
from dxtreme.inference.estimate import REPLICATE, Estimate, check_converged
from dxtreme.inference.resampling.replicates import (
    BOOTSTRAP,
    CHECKPOINTS,
    BootstrapSpec,
    Replicates,
    checkpoint,
    complete_replicates,
    shares_refits,
)
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import AnyFit, Fit, estimate_of
from dxtreme.inference.stored import fit_groups
from dxtreme.io.differences import differences
from dxtreme.io.paths import PathLike, StorageOptions
from dxtreme.io.store import Store, path_of


@overload
def bootstrap(
    fit: AnyFit,
    n: int = ...,
    *,
    block: int | str | None = ...,
    seed: int = ...,
    store: PathLike | None = ...,
    method: str = ...,
    overwrite: bool = ...,
    storage_options: StorageOptions = ...,
) -> Bootstrap[AnyFit]: ...


@overload
def bootstrap(
    fit: Mapping[str, AnyFit],
    n: int = ...,
    *,
    block: int | str | None = ...,
    seed: int = ...,
    store: PathLike | None = ...,
    method: str = ...,
    overwrite: bool = ...,
    storage_options: StorageOptions = ...,
) -> dict[str, Bootstrap[AnyFit]]: ...


def bootstrap(
    fit: Fit | Mapping[str, Fit],
    n: int = 200,
    *,
    block: int | str | None = None,
    seed: int = 0,
    store: PathLike | None = None,
    method: str = "auto",
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Bootstrap | dict[str, Bootstrap]:
    """Measure the uncertainty of a fit by drawing years with replacement and fitting again.

    Each such fit is called a replicate, and includes each site's own distribution as well as any
    dependence. All sites get the same years, so their dependence is kept. The work runs on the
    active ``distributed.Client``, or else on threads, with the same result.

    Parameters
    ----------
    fit : a fit, or a mapping of names to fits
        The fit to the original data. Several fits of the same data share each resample, and
        max-stable ones its refitted margins; `store` is then a folder that gets one store per name.
    n : int
        The number of replicates.
    block : int or str, optional
        How many consecutive years are resampled together. The default is 1, or more for margins
        with `persistence`. A conditional fit also takes the length of moving blocks within
        seasons, and its default is "20D".
    seed : int
        The random seed. A replicate depends only on the seed and its own number.
    store : str or path, optional
        A Zarr store that receives batches as they finish. The same call resumes from it, a
        larger `n` extends it, and `dxtreme.load` opens it. One from another fit is refused.
    method : {"auto", "resample", "reweight", "normal"}
        "resample" repeats the whole fit on each resample. "reweight" is for conditional fits, and
        keeps the ranks of the record, since ranking again makes replicates less persistent than
        the fit. "auto" is "reweight" for those, unless `store` was begun with "resample", and
        "resample" for all others. "normal" refits nothing. It draws margins and dependence
        together from their asymptotic normal law, by giving each block's influence on them a
        standard normal weight.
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
    check_draws(n, 2)
    check_integer("seed", seed, 0)
    estimates = [estimate_of(each) for each in named.values()]
    scheme = estimates[0].family.scheme(estimates[0], block)
    targets = [Store(place, storage_options) for place in _places(fit, store)]
    header = targets[0].header() if targets and not overwrite else None
    method = bootstrap_method(estimates[0], method, header and header.get("settings"))
    spec = BootstrapSpec(scheme.block, int(seed), method)
    for k, each in enumerate(estimates):
        if method != "normal" and (k == 0 or not shares_refits(each)):
            estimates[k] = each.family.for_resampling(each)
        elif k > 0:  # It is refitted to the first one's data, which are its own too.
            check_converged(each)
    boots = resample(estimates, n, spec, targets, overwrite)
    if isinstance(fit, Mapping):
        return dict(zip(named, boots, strict=True))
    return boots[0]


def _places(fit: Fit | Mapping[str, Fit], store: PathLike | None) -> list[PathLike]:
    """Where the replicates of each fit are stored."""
    if store is None:
        return []
    if isinstance(fit, Mapping):
        return [f"{path_of(store)}/{folder_name(name)}" for name in fit]
    return [store]


def bootstrap_method(estimate: Estimate, method: str, begun_with: Mapping[str, Any] | None) -> str:
    """The method that is asked for. For "auto", the stored settings `begun_with` may decide it."""
    check_choice("method", method, ("auto", "resample", "reweight", "normal"))
    possible = estimate.family.reweights is not None
    if method == "reweight" and not possible:
        raise InputError(
            f"A {estimate.family.name} does not take method='reweight'. Leave it out.",
            advises=["method"],
        )
    if method == "auto":
        begun_by_resampling = begun_with and "method" not in begun_with
        return "reweight" if possible and not begun_by_resampling else "resample"
    return method


def check_comparable(fits: Mapping[str, Any], apart_from: str = "") -> None:
    """Refuse anything but fits whose likelihoods are sums over the same terms."""
    if not fits:
        raise InputError("The mapping of fits is empty.")
    for fit in fits.values():
        if not isinstance(fit, Fit):
            raise InputError(f"Expected the result of a fit_ function, not {type(fit).__name__}.")
    (first, one), *others = fits.items()
    for name, other in others:
        ours = basis_of_comparison(one)
        theirs = basis_of_comparison(other)
        differing = [key for key in ours if ours[key] != theirs.get(key) and key != apart_from]
        if differing or ours.keys() != theirs.keys():
            what = differing[0] if ours.keys() == theirs.keys() else "kinds of likelihood"
            raise InputError(
                f"{first!r} and {name!r} were fitted with different {what}, so they cannot be "
                "compared. Fit them with the same arguments but for the model."
            )


def basis_of_comparison(fit: Fit) -> dict[str, Any]:
    """What another fit must share with this one to be compared with it."""
    estimate = estimate_of(fit)
    return estimate.family.basis_of_comparison(estimate)


def folder_name(name: str) -> str:
    """The name of a model, if every file system and Zarr take it."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_+-]*", name)):
        raise InputError(f"A stored model's name has letters, digits, _, + and -, unlike {name!r}.")
    return name


def resample(
    estimates: Sequence[Estimate],
    n: int,
    spec: BootstrapSpec,
    targets: list[Store],
    overwrite: bool,
) -> list[Bootstrap]:
    """The bootstrap of each estimate, in a store of its own if there are `targets`."""
    if not targets:
        datasets = complete_replicates(estimates, n, spec, [])
    else:
        settings = spec.as_settings()
        with contextlib.ExitStack() as stack:
            outputs = []
            for estimate, target in zip(estimates, targets, strict=True):
                header: dict[str, Any] = {"dxtreme_result": BOOTSTRAP, "settings": settings}
                header["recipe"] = estimate.recipe.as_header()
                older = functools.partial(_format_1_differences, ours=estimate, settings=settings)
                opened = target.resuming(header, overwrite=overwrite, older=older)
                outputs.append(stack.enter_context(opened))
                _keep_fit(estimate, outputs[-1])
            run_bootstrap(estimates, n, spec, outputs)
        stored = (target.read(BOOTSTRAP).drop_attrs(deep=False) for target in targets)
        datasets = [dataset.isel({REPLICATE: slice(n)}) for dataset in stored]
    drawn = [Replicates(e, d, spec) for e, d in zip(estimates, datasets, strict=True)]
    announce(doubt for each in drawn for doubt in each.own_doubts)
    return [Bootstrap(each) for each in drawn]


def _keep_fit(estimate: Estimate, store: Store) -> None:
    """Write the groups of a fit that a store has yet to get, or has lost."""
    if store.lost_groups() or not store.has(estimate.family.group):
        store.write(store.lacking(fit_groups(estimate)))


def run_bootstrap(
    estimates: Sequence[Estimate], n: int, spec: BootstrapSpec, stores: Sequence[Store]
) -> None:
    """Bring the store of each estimate up to at least `n` replicates."""
    short = [k for k, store in enumerate(stores) if _reopen(store, n)]
    estimates = [estimates[k] for k in short]
    unfinished = [stores[k] for k in short]
    datasets = complete_replicates(estimates, n, spec, unfinished) if short else []
    for estimate, store, dataset in zip(estimates, unfinished, datasets, strict=True):
        store.write(Replicates(estimate, dataset.isel({REPLICATE: slice(n)}), spec).groups())
    for store in stores:
        store.remove(CHECKPOINTS)


def _reopen(store: Store, n: int) -> bool:
    """Whether a store lacks replicates. Those that it has then become a checkpoint."""
    if not store.has(BOOTSTRAP):
        return True
    earlier = store.read(BOOTSTRAP).drop_attrs(deep=False)
    if short := earlier.sizes[REPLICATE] < n:
        checkpoint(store, earlier)
    return short


def _format_1_differences(store: Store, ours: Estimate, settings: dict[str, Any]) -> list[str]:
    """How a bootstrap in a store of format 1 differs from the one that is asked for.

    Such a store has no recipe in its header, so that of the fit which it holds is compared.
    """
    header = store.attrs("")
    family = ours.family
    if header["dxtreme_result"] != BOOTSTRAP:
        return [f"it holds '{header['dxtreme_result']}' and no bootstrap"]
    drawn = {k: v for k, v in header["settings"].items() if k in ("block", "seed", "method")}
    found = differences({"settings": drawn}, {"settings": settings})
    if not store.has(family.group):  # Replicates come after their fit, so there are none of it.
        begun = store.has(BOOTSTRAP) or store.children(CHECKPOINTS)
        return ["it holds another kind of fit"] if begun else found
    if (kind := store.attrs(family.group)["kind"]) != family.name:
        return [f"it holds a {kind}"]
    stored = family.read(family, store)
    found += differences({"recipe": stored.recipe.as_header()}, {"recipe": ours.recipe.as_header()})
    if not found and not _agree(stored, ours):
        return ["a correction has since changed its estimates"]
    return found


def _agree(stored: Estimate, ours: Estimate) -> bool:
    """Whether two fits of one recipe have the same estimates, up to the search's tolerance."""
    for name, array in ours.params.items():
        values = array.values
        theirs = stored.params[name].transpose(*array.dims).values
        size = np.abs(np.nan_to_num(values)).max()
        if not np.allclose(values, theirs, rtol=0, atol=1e-4 * size, equal_nan=True):
            return False
    return ours.margins is None or _agree(stored.margins, ours.margins)
