"""Reading and checking the settings of a study, with one line for each fault."""

import difflib
import os
import tomllib
import typing
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from dxtreme.data.locations import PathLike, is_url
from dxtreme.data.tables import read_text
from dxtreme.errors import InputError
from dxtreme.study.settings import IndexFile, Section, Study


def make_study(tables: Mapping[str, Any], source: str) -> Study:
    """Validate settings, turning every fault into one line."""
    try:
        return Study.model_validate(tables)
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{source}: {_describe(faults[0])}") from None


def read_study(path: PathLike) -> Study:
    """Read a study file. Its relative paths start from its own folder."""
    try:
        tables = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    make_study(tables, os.fspath(path))
    tls = tables.get("cluster", {}).get("tls", {})
    for table, keys in (
        (tables["data"], ("path", "sites")),
        (tables["output"], ("path",)),
        (tls, tls),
        *((index, ("path",)) for index in tables.get("covariates", {}).values()),
        # Not local_directory, which is a path on the workers' nodes.
        (tables.get("cluster", {}).get("slurm", {}), ("log_directory", "key_directory")),
    ):
        for key in keys:
            if key in table and not is_url(table[key]) and not table[key].startswith("file://"):
                table[key] = os.path.join(os.path.dirname(path), os.path.expanduser(table[key]))
    return make_study(tables, os.fspath(path))


def on_cluster(study: Study, scheduler: str | None, workers: int | None) -> Study:
    """The study with the command's choice of cluster, if any, in place of its own."""
    if scheduler is None and workers is None:
        return study
    chosen = {"scheduler": scheduler, "workers": workers, "slurm": None}
    return make_study(dict(study) | {"cluster": dict(study.cluster) | chosen}, "options")


def unknown_key(key: str, valid: list[str]) -> str:
    """Name a key that does not exist, with the nearest that does."""
    name = key.rsplit(".", 1)[-1].lower()
    likeness = {
        k: difflib.SequenceMatcher(None, name, k.rsplit(".", 1)[-1].lower()).ratio() for k in valid
    }
    return f"unknown key '{key}'. Did you mean '{max(valid, key=likeness.__getitem__)}'?"


def _describe(fault: Any) -> str:
    parts = [str(part) for part in fault["loc"]]
    keys = _keys(Study)
    if parts[0] == "covariates" and len(parts) > 1:  # Its tables have the user's own names.
        keys += [f"covariates.{parts[1]}", *_keys(IndexFile, f"covariates.{parts[1]}.")]
    if fault["type"] == "extra_forbidden":
        # Those of the same table come first, and so win a tie.
        table = ".".join(parts[:-1])
        return unknown_key(
            ".".join(parts), sorted(keys, key=lambda k: k.rpartition(".")[0] != table)
        )
    key = next(name for n in range(len(parts), 0, -1) if (name := ".".join(parts[:n])) in keys)
    if fault["type"] == "missing":
        return f"'{key}' is required."
    if fault["type"] == "model_type":
        return f"'{key}' must be a table, written [{key}]."
    return f"'{key}': {fault['msg'].removeprefix('Value error, ')}."


def _keys(section: type[Section], prefix: str = "") -> list[str]:
    keys = []
    for name, field in section.model_fields.items():
        keys.append(prefix + name)
        if typing.get_origin(field.annotation) is dict:
            continue
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if (
                typing.get_origin(kind) is None
                and isinstance(kind, type)
                and issubclass(kind, Section)
            ):
                keys += _keys(kind, f"{prefix}{name}.")
    return keys
