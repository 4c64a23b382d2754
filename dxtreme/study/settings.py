"""The settings of a study, as a TOML file or the command gives them."""

import datetime
import difflib
import os
import re
import tomllib
import typing
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from dask.utils import parse_bytes
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from dxtreme.data.locations import PathLike, is_url
from dxtreme.data.tables import read_text
from dxtreme.errors import InputError


def _date_text(value: Any) -> Any:
    text = str(value) if isinstance(value, int | datetime.date) else value
    if isinstance(text, str) and not re.fullmatch(r"\d{4}(-\d\d(-\d\d([ T].+)?)?)?", text):
        raise ValueError("write a year or a year-first date, such as 1979 or '1979-07-01'")
    return text


# TOML has no null, so a word stands for None.
Estimated = Annotated[float | str | None, BeforeValidator(lambda v: None if v == "estimate" else v)]
By = Annotated[
    Literal["auto", "month", "season"] | None, BeforeValidator(lambda v: None if v == "none" else v)
]
Date = Annotated[str | None, BeforeValidator(_date_text)]
Limits = Annotated[list[float], Field(min_length=2, max_length=2)] | None
# Kept out of every dump and repr, and so out of results and logs.
Secrets = Annotated[dict[str, Any], Field(default_factory=dict, exclude=True, repr=False)]


class Section(BaseModel):
    """A table of a study file."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, hide_input_in_errors=True)


class Data(Section):
    path: str
    var: str | None = None
    sites: str | None = None
    storage_options: Secrets
    start: Date = None
    end: Date = None
    lat: Limits = None
    lon: Limits = None
    x: Limits = None
    y: Limits = None
    select: dict[str, int | float | str] = {}


class Maxima(Section):
    block: Literal["year", "season", "month"] = "year"
    start_month: int | None = None
    months: list[int] | None = None
    min_coverage: float = 0.9
    minima: bool = False


class Margins(Section):
    location: Estimated = None
    scale: Estimated = None
    shape: Estimated = None
    by: By = "auto"
    method: Literal["mle", "lmoments"] = "mle"
    min_n: int = 10


class Dependence(Section):
    model: str = "BrownResnick"
    #: The model's own keyword arguments.
    parameters: dict[str, Estimated] = {}
    margins: Literal["gev", "ranks"] = "gev"
    max_distance: float | None = None
    metric: Literal["sphere", "planar"] | None = None
    weights: Literal["area"] | None = None


class Resampling(Section):
    n: Annotated[int, Field(ge=0)] = 0
    block: Annotated[int, Field(ge=1)] = 1
    seed: Annotated[int, Field(ge=0)] = 0


class Output(Section):
    path: str
    storage_options: Secrets


class Tls(Section):
    ca_file: str
    cert: str
    key: str | None = None


class Slurm(Section):
    jobs: Annotated[int, Field(ge=1)]
    cores: Annotated[int, Field(ge=1)]
    memory: str
    processes: Annotated[int, Field(ge=1)] | None = None
    walltime: str = "01:00:00"
    queue: str | None = None
    account: str | None = None
    interface: str | None = None
    log_directory: str | None = None
    local_directory: str | None = None
    #: Where temporary TLS keys lie during the run. Every node must see it.
    key_directory: str = "."
    job_script_prologue: list[str] = []
    job_extra_directives: list[str] = []


class Cluster(Section):
    scheduler: str | None = None
    workers: Annotated[int, Field(ge=1)] | None = None
    threads: Annotated[int, Field(ge=1)] = 1
    memory: str = "auto"
    tls: Tls | None = None
    slurm: Slurm | None = None


class Study(Section):
    """docs/study.md describes every key."""

    data: Data
    output: Output
    maxima: Maxima = Maxima()
    margins: Margins = Margins()
    dependence: Dependence = Dependence()
    bootstrap: Resampling = Resampling()
    cluster: Cluster = Cluster()

    def on_cluster(self, scheduler: str | None, workers: int | None) -> "Study":
        """The study with the command's choice of cluster, if any, in place of its own."""
        if scheduler is None and workers is None:
            return self
        chosen = {"scheduler": scheduler, "workers": workers, "slurm": None}
        return make_study(dict(self) | {"cluster": dict(self.cluster) | chosen}, "options")

    def identity(self) -> dict[str, Any]:
        """The settings that decide the fits. Where files lie and who computes do not."""
        dump = self.model_dump(include={"data", "maxima", "margins", "dependence"})
        del dump["data"]["path"], dump["data"]["sites"]
        if self.dependence.max_distance == float("inf"):
            dump["dependence"]["max_distance"] = "inf"
        return dump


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
        # Not local_directory, which is a path on the workers' nodes.
        (tables.get("cluster", {}).get("slurm", {}), ("log_directory", "key_directory")),
    ):
        for key in keys:
            if key in table and not is_url(table[key]) and not table[key].startswith("file://"):
                table[key] = os.path.join(os.path.dirname(path), os.path.expanduser(table[key]))
    return make_study(tables, os.fspath(path))


def check_size(key: str, size: str) -> None:
    """Refuse a text that is no amount of memory."""
    try:
        parse_bytes(size)
    except ValueError:
        raise InputError(f"{key} must be a size such as '16GiB', not {size!r}.") from None


def unknown_key(key: str, valid: list[str]) -> str:
    """Name a key that does not exist, with the nearest that does."""
    name = key.rsplit(".", 1)[-1].lower()
    likeness = {
        k: difflib.SequenceMatcher(None, name, k.rsplit(".", 1)[-1].lower()).ratio() for k in valid
    }
    return f"unknown key '{key}'. Did you mean '{max(valid, key=likeness.__getitem__)}'?"


def _describe(fault: Any) -> str:
    keys = _keys(Study)
    parts = [str(part) for part in fault["loc"]]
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
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if (
                typing.get_origin(kind) is None
                and isinstance(kind, type)
                and issubclass(kind, Section)
            ):
                keys += _keys(kind, f"{prefix}{name}.")
    return keys
