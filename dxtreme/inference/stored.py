"""The parts of a stored result that all families write and read alike."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt, from_json, to_json
from dxtreme.errors import InputError
from dxtreme.inference.estimate import Estimate
from dxtreme.io.given_stores import store_at
from dxtreme.io.paths import StorageOptions
from dxtreme.io.store import Groups, Store
from dxtreme.io.store_objects import PathOrStore


class StoredResult(NamedTuple):
    """What `read_result` finds in a group."""

    variables: xr.Dataset
    settings: dict[str, Any]
    #: None in a store of format 1, which kept no doubts.
    doubts: tuple[Doubt, ...] | None


class StoredFit(NamedTuple):
    """What `read_fit` finds in a group."""

    variables: xr.Dataset
    settings: dict[str, Any]
    doubts: tuple[Doubt, ...] | None
    #: The covariates of each block.
    table: pd.DataFrame
    blocks: Blocks

    def fields(self) -> dict[str, Any]:
        """The fields that every loaded estimate takes from here. Its doubts were raised before."""
        return self.findings() | {"settings": self.settings}

    def findings(self) -> dict[str, Any]:
        """Those fields without the settings, for an estimate that keeps these in a typed form."""
        own = {"variables": self.variables, "blocks": self.blocks}
        return own | {"checked": self.doubts, "warned": set(self.doubts or ())}


def save_groups(
    main: str,
    groups: Callable[[], Groups],
    path: PathOrStore,
    overwrite: bool,
    options: StorageOptions,
) -> None:
    """Write a new store whose result is in `main`. The groups are made once the path is taken."""
    with store_at(path, options).creating({"dxtreme_result": main}, overwrite=overwrite) as store:
        store.write(groups())


def fit_groups(estimate: Estimate, with_margins: bool = True) -> Groups:
    """What to store of a fit: its margins if wanted, its variables, doubts, blocks and inputs."""
    if estimate.is_replicate:
        raise InputError("A replicate cannot be saved on its own. Save its bootstrap.")
    estimate = estimate.persisted().announced() if estimate.is_lazy else estimate
    groups = fit_groups(estimate.margins) if with_margins and estimate.margins else {}
    group = estimate.family.group
    attrs = {"kind": estimate.family.name}
    groups |= result_groups(
        group, estimate.variables, estimate.own_doubts, **attrs, settings=estimate.settings
    )
    groups[f"{group}/blocks"] = blocks_dataset(estimate.blocks, estimate.table)
    return groups | {f"{group}/{name}": values for name, values in estimate.subgroups.items()}


def result_groups(
    group: str, variables: xr.Dataset, doubts: Sequence[Doubt], **attrs: Any
) -> Groups:
    """A result's own group, and below it the maps of the sites that its doubts concern."""
    groups = {group: variables.assign_attrs(attrs, doubts=to_json(doubts))}
    maps = {_map_name(k, d): d.sites for k, d in enumerate(doubts) if d.sites is not None}
    if maps:
        coords = {k: c.variable for sites in maps.values() for k, c in sites.coords.items()}
        groups[f"{group}/doubts"] = xr.Dataset({k: v.variable for k, v in maps.items()}, coords)
    return groups


def read_result(store: Store, group: str) -> StoredResult:
    """The inverse of `result_groups`."""
    variables = store.read(group)
    attrs = variables.attrs
    variables.attrs = {}
    if "doubts" not in attrs:
        return StoredResult(variables, attrs["settings"], None)
    maps = store.read(f"{group}/doubts") if store.has(f"{group}/doubts") else xr.Dataset()
    doubts = list(from_json(attrs["doubts"]))
    for k, doubt in enumerate(doubts):
        name = _map_name(k, doubt)
        if name in maps:
            doubts[k] = replace(doubt, sites=maps[name].rename(doubt.code))
    return StoredResult(variables, attrs["settings"], tuple(doubts))


def blocks_dataset(blocks: Blocks, table: pd.DataFrame) -> xr.Dataset:
    """The start and the covariates of each block."""
    return xr.Dataset(
        {f"covariate_{name}": ("block", column.to_numpy()) for name, column in table.items()},
        {"block_start": ("block", blocks.start, {"long_name": "12 year + month - 1"})},
        {"block_months": blocks.length},
    )


def read_fit(store: Store, group: str) -> StoredFit:
    """A fit's own group, and its blocks."""
    result = read_result(store, group)
    stored = store.read(f"{group}/blocks")
    columns = {str(name).removeprefix("covariate_"): v.values for name, v in stored.items()}
    table = pd.DataFrame(columns, index=stored["block_start"].values)
    dayofyear = table["dayofyear"].to_numpy(np.int64)
    blocks = Blocks(stored["block_start"].values, int(stored.attrs["block_months"]), dayofyear)
    return StoredFit(*result, table, blocks)


def _map_name(position: int, doubt: Doubt) -> str:
    """The name of a doubt's map of sites. It has the position, since a code can occur twice."""
    return f"{doubt.code}_{position}"
