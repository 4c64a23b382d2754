"""The parts of a stored result that all families write and read alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dxtreme.data.time.blocks import Blocks
from dxtreme.doubts import Doubt, from_json, to_json
from dxtreme.inference.estimate import Estimate
from dxtreme.io.store import Groups, Store


class StoredFit(NamedTuple):
    """What `read_fit` finds in a group."""

    estimate: Estimate
    settings: dict[str, Any]
    #: The covariates of each block.
    table: pd.DataFrame
    blocks: Blocks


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


def read_result(store: Store, group: str) -> tuple[Estimate, dict[str, Any]]:
    """The inverse of `result_groups`, with the settings. Format 1 has no doubts: they are None."""
    variables = store.read(group)
    attrs, variables.attrs = variables.attrs, {}
    if "doubts" not in attrs:
        return Estimate(variables), attrs["settings"]
    maps = store.read(f"{group}/doubts") if store.has(f"{group}/doubts") else xr.Dataset()
    doubts = [
        replace(doubt, sites=maps[name].rename(doubt.code)) if name in maps else doubt
        for k, doubt in enumerate(from_json(attrs["doubts"]))
        for name in [_map_name(k, doubt)]
    ]
    return Estimate(variables, tuple(doubts)), attrs["settings"]


def blocks_dataset(blocks: Blocks, table: pd.DataFrame) -> xr.Dataset:
    """The start and the covariates of each block."""
    return xr.Dataset(
        {f"covariate_{name}": ("block", column.to_numpy()) for name, column in table.items()},
        {"block_start": ("block", blocks.start, {"long_name": "12 year + month - 1"})},
        {"block_months": blocks.length},
    )


def read_fit(store: Store, group: str) -> StoredFit:
    """A fit's own group, and its blocks."""
    (estimate, settings), stored = read_result(store, group), store.read(f"{group}/blocks")
    columns = {str(name).removeprefix("covariate_"): v.values for name, v in stored.items()}
    table = pd.DataFrame(columns, index=stored["block_start"].values)
    dayofyear = table["dayofyear"].to_numpy(np.int64)
    blocks = Blocks(stored["block_start"].values, int(stored.attrs["block_months"]), dayofyear)
    return StoredFit(estimate, settings, table, blocks)


def _map_name(position: int, doubt: Doubt) -> str:
    """One code can stand twice in a list."""
    return f"{doubt.code}_{position}"
