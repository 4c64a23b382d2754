"""From a saved result back to its class."""

import functools
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from dxtreme.data.entry import normalised
from dxtreme.data.time.blocks import as_stored
from dxtreme.defaults import CONFIDENCE
from dxtreme.errors import InputError
from dxtreme.families import FAMILIES, OTHER_RESULTS, SavedResult
from dxtreme.inference.resampling.replicates import BOOTSTRAP, BootstrapSpec, Replicates
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import estimate_of, result_of
from dxtreme.io.given_stores import store_at
from dxtreme.io.paths import StorageOptions
from dxtreme.io.store import Store
from dxtreme.io.store_objects import PathOrStore

#: What a study of several variables puts forward: a result of its own under each name.
VARIABLES = "variables"
GROUPS = (*dict.fromkeys(family.group for family in FAMILIES.values()), *OTHER_RESULTS, BOOTSTRAP)


def load(
    path: PathOrStore,
    *,
    data: xr.DataArray | xr.Dataset | None = None,
    group: str | None = None,
    storage_options: StorageOptions = None,
) -> SavedResult:
    """Open a result that `save`, `bootstrap` or the command wrote.

    Parameters
    ----------
    path : str, path or store
        A local path, an fsspec URL, a Zarr store or group, or an Icechunk session or repository.
    data : xarray.DataArray or xarray.Dataset, optional
        The maxima that were fitted, or the daily series for a fit to daily values. A saved fit does
        not hold its data, so pass it for anything that needs it, such as `bootstrap` or
        profile-likelihood limits. Data other than the fit's own is refused. An output of the
        command already holds its maxima.
    group : str, optional
        The part to open, such as "margins", "maxstability" or "bootstrap". By default, it is the
        object that was saved, or the main fit of an output of the command.
    storage_options : mapping, optional
        Passed to fsspec.

    Returns
    -------
    object
        A result of the class that was saved, such as `GevFit` or `Bootstrap`.

    Examples
    --------
    >>> dx.fit_gev(maxima).save(folder / "fit.zarr")
    >>> dx.load(folder / "fit.zarr").return_level(50).dims
    ('y', 'x')
    """
    store, header = open_result(path, storage_options)
    if header["dxtreme_result"] == VARIABLES:
        names = header["settings"]["data"]["var"]
        raise InputError(f"{store.name} holds {names}. Open one, as in {store.name}/{names[0]}.")
    group = group or header["dxtreme_result"]
    if group not in GROUPS or not store.has(group):
        finished = ", ".join(filter(store.has, GROUPS)) or "nothing"
        raise InputError(
            f"{store.name} has no finished '{group}'; it has: {finished}. "
            "If its run was interrupted, start that again to resume it."
        )
    if data is None and (maxima := stored_maxima(store)) is not None:
        return load_group(store, group, maxima, trusted=True)
    data = normalised(data) if isinstance(data, xr.DataArray) else data
    return load_group(store, group, data, trusted=False)


def open_result(path: PathOrStore, options: StorageOptions) -> tuple[Store, dict[str, Any]]:
    """The store of an existing result, and its header."""
    store = store_at(path, options).current()
    if (header := store.header()) is None:
        raise InputError(f"There is no result of dxtreme at {store.name}.")
    return store, header


def stored_maxima(store: Store) -> xr.DataArray | None:
    """The maxima that a study kept with its fits, still lazy."""
    if not store.has("maxima"):
        return None
    (maxima,) = store.read("maxima", lazy=True).values()
    return maxima


def load_group(store: Store, group: str, data: Any, trusted: bool) -> Any:
    """Open a finished group. Unless `data` is `trusted`, it is checked against the checksums."""
    if group in OTHER_RESULTS:
        return OTHER_RESULTS[group](store)
    if group != BOOTSTRAP:
        return result_of(load_estimate(store, group, data, trusted))
    return load_replicates(store, load_estimate(store, store.attrs(group)["fit"], data, trusted))


def load_replicates(store: Store, estimate: Any) -> Bootstrap:
    """The stored bootstrap of an estimate that is already at hand."""
    variables = store.read(BOOTSTRAP).drop_attrs(deep=False)
    spec = BootstrapSpec.from_settings(store.attrs(BOOTSTRAP)["settings"])
    return Bootstrap(Replicates(estimate, variables, spec))


def load_estimate(store: Store, group: str, data: Any, trusted: bool) -> Any:
    """Like `load_group` for a group that holds a fit, but return its estimate."""
    family = FAMILIES[store.require(group)["kind"]]
    estimate = family.read(family, store)
    if isinstance(data, xr.DataArray):
        data = as_stored(data, estimate.blocks)
    if data is not None and (estimate := family.attach(estimate, data, trusted)) is None:
        raise InputError(
            f"data= is not the maxima, or the series, from which {store.name} was made. "
            "Pass the same values, sites and blocks, in the same order."
        )
    return estimate


def confidence_of(store: Store) -> float:
    """The confidence of all limits in the output of a study."""
    return store.attrs("").get("confidence", CONFIDENCE)


@dataclass
class Contents:
    """The finished groups of one result, each opened when it is first asked for."""

    store: Store
    _results: dict[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def maxima(self) -> xr.DataArray | None:
        """The lazy maxima, which only an output of the command holds."""
        return stored_maxima(self.store)

    @property
    def confidence(self) -> float:
        """That of all stored limits."""
        return confidence_of(self.store)

    def result(self, group: str) -> Any:
        """A fit, test or bootstrap, or None."""
        if group not in self._results and self.store.has(group):
            self._results[group] = self._opened(group)
        return self._results.get(group)

    def _opened(self, group: str) -> Any:
        if group == BOOTSTRAP and (fit := self.result(self.store.attrs(group)["fit"])) is not None:
            return load_replicates(self.store, estimate_of(fit))
        return load_group(self.store, group, self.maxima, trusted=True)

    def table(self, group: str) -> xr.Dataset | None:
        """One of the further groups that a study wrote, or None."""
        if self.store.has(group):
            return self.store.read(group)
        return None
