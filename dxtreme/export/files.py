"""Choosing the group and the format, and putting the finished file in place."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from dxtreme.doubts import announce, carrying
from dxtreme.errors import InputError, OutputExistsError, warn
from dxtreme.export.geotiff import SIDECAR, write_geotiff
from dxtreme.export.netcdf import write_netcdf
from dxtreme.export.tidy_csv import write_csv
from dxtreme.io.paths import PathLike, StorageOptions, absolute, is_url, public
from dxtreme.io.store import Store
from dxtreme.io.whole_files import replacing
from dxtreme.loading import GROUPS, VARIABLES, load_group, open_result
from dxtreme.storms.event_set import EventSet
from dxtreme.storms.stored import STORMS, StoredSource
from dxtreme.storms.tables import entry_table, with_event_id
from dxtreme.study.analyses import ANALYSES
from dxtreme.study.analyses.bootstrap import COMPARISON
from dxtreme.study.analyses.risk import LEVELS, level_group
from dxtreme.study.analyses.storms import CATALOGUE
from dxtreme.study.output import kept_doubts

_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".nc": write_netcdf,
    ".nc4": write_netcdf,
    ".csv": write_csv,
    ".tif": write_geotiff,
    ".tiff": write_geotiff,
}


def export_group(
    result: PathLike,
    path: PathLike,
    group: str = LEVELS,
    overwrite: bool = False,
    options: StorageOptions = None,
) -> str:
    """Write a group in the format that the file's name stands for, and say what was written."""
    target = Path(absolute(path))
    if is_url(path) or (write := _WRITERS.get(target.suffix.lower())) is None:
        raise InputError(f"{public(path)} must be a local file that ends in .nc, .csv or .tif.")
    if target.is_dir() or (target.exists() and not overwrite):
        advice = "" if target.is_dir() else ", or replace it with --overwrite"
        raise OutputExistsError(f"{path} exists. Choose another name{advice}.")
    dataset = _read(result, group, options)
    with replacing(path, sidecars=[SIDECAR]) as draft:
        write(dataset, draft)
        has_sidecar = Path(f"{draft}{SIDECAR}").exists()
    written = f"The group '{group}' is in {path}"
    if has_sidecar:
        return f"{written}. Its projection is in {target.name}{SIDECAR}: keep the two together."
    return written


def _read(result: PathLike, group: str, options: StorageOptions) -> xr.Dataset:
    """The group, carrying the doubts of the whole result, which are also announced."""
    store, header = open_result(result, options)
    if header["dxtreme_result"] == VARIABLES:
        names = header["settings"]["data"]["var"]
        first, _, rest = group.partition("/")
        if first in names:
            store = store.at(first)
            group = rest or LEVELS
        elif not store.has(group):
            raise InputError(
                f"{store.name} holds {names}. Choose one, as in --group {names[0]}/{group}."
            )
    doubts = kept_doubts(store)
    announce(doubts)  # First, since an unfinished run may be why the group is not there.
    dataset = _group(store, group)
    variable = header.get("settings", {}).get("data", {}).get("var")
    subject = f" of {variable}" if isinstance(variable, str) else ""
    dataset.attrs = {
        "title": f"{group.replace('_', ' ').capitalize()}{subject}",
        "source": header["source"],
        **{key: header[key] for key in ("settings",) if key in header},
    }
    return carrying(dataset, doubts)


def _group(store: Store, group: str) -> xr.Dataset:
    if group == STORMS and store.has(group):
        return entry_table(EventSet.of(StoredSource(store)))
    if group == CATALOGUE and store.has(group):
        return with_event_id(store.read(group))  # Release 0.1.0 stored it without.
    if store.has(group):
        return store.read(group)
    if group == LEVELS and store.has("margins"):
        warn(
            f"{store.name} has no stored return levels, so those of its margins are written "
            "without limits. dxtreme fit and dxtreme run store them with limits."
        )
        return level_group(load_group(store, "margins", None, trusted=True))
    known = ["maxima", *GROUPS, COMPARISON, *(name for each in ANALYSES for name in each.tables)]
    finished = ", ".join(filter(store.has, dict.fromkeys(known))) or "nothing"
    raise InputError(f"{store.name} has no '{group}'. With --group, choose among: {finished}.")
