"""Reading and checking the settings of a study, with one line for each fault."""

import itertools
import os
import re
import tomllib
import typing
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError, create_model

from dxtreme.errors import InputError
from dxtreme.io.paths import PathLike, is_url
from dxtreme.io.tables.delimited import plain_name, read_text
from dxtreme.study.analyses import ANALYSES, kind_of
from dxtreme.study.analysis import Analysis
from dxtreme.study.settings import IndexFile, Section, Study, unknown_key

MAX_STUDY_BYTES = 2**18
MAX_DEPTH = 20
# Common slips in a text that is no valid TOML: a pattern, and what to say of it.
_HINTS = {
    "[\u2018\u2019\u201c\u201d]": " Its curly quotes must be straight ones.",
    r'"[^"\n]*\\': " Write a path with backslashes in single quotes.",
    r"=\s*-?\d+,\d+\s*(\n|$)": " Numbers take a decimal point.",
    r"=\s*(True|False|TRUE|FALSE)\b": " Write true and false in lower case.",
}


def _field_of(analysis: Analysis) -> Any:
    """The type and the default of an analysis's table, as pydantic takes them."""
    if analysis.always:
        return analysis.settings, analysis.settings()
    return analysis.settings | None, None


_TABLES = {analysis.name: _field_of(analysis) for analysis in ANALYSES}
#: The settings with a table for each analysis. docs/study.md describes every key.
StudyFile: type[Study] = create_model("StudyFile", __base__=Study, __module__=__name__, **_TABLES)


def make_study(tables: Mapping[str, Any], source: str) -> Study:
    """Validate the settings of a study, and report the first fault in one line."""
    try:
        study = StudyFile.model_validate(tables)
    except ValidationError as error:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{source}: {_describe(faults[0])}") from None
    _check_one_kind(study, source)
    if study.models and isinstance(study.data.var, list):
        raise InputError(f"{source}: [models] goes with one variable, and data.var lists several.")
    return study


def _check_one_kind(study: Study, source: str) -> None:
    """Refuse tables that belong to another kind of study, since they would be ignored."""
    kind = kind_of(study.tables)
    for other in (analysis for analysis in ANALYSES if analysis.kind not in (kind, None)):
        if getattr(study, other.name) != StudyFile.model_fields[other.name].default:
            raise InputError(
                f"{source}: [{kind}] is a study of its own, and does not go with [{other.name}]. "
                "Move one of them to another file."
            )


def read_study(path: PathLike) -> Study:
    """Read a study file. Its relative paths start from its own folder."""
    source = os.fspath(path)
    tables = _in_lower_case(_parsed(path), StudyFile, source)
    make_study(tables, source)  # The next step relies on the types that this checks.
    _resolve_paths(tables, os.path.dirname(source))
    return make_study(tables, source)


def _resolve_paths(tables: dict[str, Any], folder: str) -> None:
    """Make each relative path in the tables start from a folder."""
    cluster = tables.get("cluster", {})
    path_keys = [
        (tables["data"], ["path", "sites", "region"]),
        (tables.get("models", {}), ["path", "index", "observations"]),
        (tables["output"], ["path"]),
        (tables.get("risk", {}), ["onto"]),
        (tables.get("storms", {}).get("exposure", {}), ["path"]),
        (tables.get("events", {}).get("exposure", {}), ["path"]),
        (cluster.get("tls", {}), ["ca_file", "cert", "key"]),
        # Not local_directory, which is a path on the workers' nodes.
        (cluster.get("slurm", {}), ["log_directory", "key_directory"]),
    ]
    path_keys += [(index, ["path"]) for index in tables.get("covariates", {}).values()]
    for table, keys in path_keys:
        for key in keys:
            if isinstance(table.get(key), list):
                table[key] = [_from_folder(folder, path) for path in table[key]]
            elif key in table:
                table[key] = _from_folder(folder, table[key])


def _from_folder(folder: str, path: str) -> str:
    if is_url(path) or path.startswith("file://"):
        return path
    return os.path.join(folder, os.path.expanduser(path))


def _parsed(path: PathLike) -> dict[str, Any]:
    text = read_text(path, limit=MAX_STUDY_BYTES)
    if _nesting(text) > MAX_DEPTH:
        raise InputError(f"{path} nests its tables or lists deeper than the limit of {MAX_DEPTH}.")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hints = "".join(hint for sign, hint in _HINTS.items() if re.search(sign, text))
        raise InputError(f"{path} is not valid TOML: {error}.{hints}") from None


def _nesting(text: str) -> int:
    """How deep a TOML text nests, by brackets or by dotted keys, found without parsing it."""
    strings_and_comments = r""" "[^"\n]*" | '[^'\n]*' | \#.* """
    bare = re.sub(strings_and_comments, "", text, flags=re.VERBOSE)
    steps = [1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare)]
    by_brackets = max(itertools.accumulate(steps), default=0)
    by_dots = max(key.count(".") for key in re.split(r"[,=\n]", bare))
    return max(by_brackets, by_dots)


def _in_lower_case(table: Any, section: type[Section], source: str) -> Any:
    """Respell a table's keys as the study spells them. Names that the user chose are kept."""
    if not isinstance(table, dict):
        return table
    result = {}
    for given, value in table.items():
        key = plain_name(given.strip())
        if key in section.model_fields:
            value = _inner_in_lower_case(value, section.model_fields[key].annotation, source)
        else:
            key = given
        if key in result:
            raise InputError(f"{source} has '{key}' twice, in different spellings.")
        result[key] = value
    return result


def _inner_in_lower_case(value: Any, annotation: Any, source: str) -> Any:
    """The value of a key, with the keys of any tables inside it respelled."""
    inner = _section_of(annotation)
    if inner is None:
        return value
    if typing.get_origin(annotation) is dict and isinstance(value, dict):  # Tables by their names.
        return {name: _in_lower_case(table, inner, source) for name, table in value.items()}
    return _in_lower_case(value, inner, source)


def _section_of(annotation: Any) -> type[Section] | None:
    """The table in an annotation such as ``Tls | None`` or ``dict[str, IndexFile]``, if any."""
    for kind in (annotation, *typing.get_args(annotation)):
        is_plain_class = isinstance(kind, type) and not typing.get_origin(kind)
        if is_plain_class and issubclass(kind, Section):
            return kind
    return None


def on_cluster(study: Study, scheduler: str | None, workers: int | None) -> Study:
    """The study with the command's choice of cluster, if any, in place of its own."""
    if scheduler is None and workers is None:
        return study
    chosen = {"scheduler": scheduler, "workers": workers, "slurm": None}
    return make_study(dict(study) | {"cluster": dict(study.cluster) | chosen}, "options")


def _describe(fault: Any) -> str:
    """One of pydantic's errors as a sentence about a key."""
    parts = [str(part) for part in fault["loc"]]
    keys = _keys(StudyFile)
    if parts[0] == "covariates" and len(parts) > 1:  # Its tables have the user's own names.
        keys += [f"covariates.{parts[1]}", *_keys(IndexFile, f"covariates.{parts[1]}.")]
    if fault["type"] == "extra_forbidden":
        # Keys of the same table come first, and so win a tie.
        table = ".".join(parts[:-1])
        keys.sort(key=lambda key: key.rpartition(".")[0] != table)
        return unknown_key(".".join(parts), keys)

    # The place of a fault goes on past its key, with a position in a list or the name of a type.
    prefixes = [".".join(parts[:length]) for length in range(len(parts), 0, -1)]
    key = next(prefix for prefix in prefixes if prefix in keys)
    if fault["type"] == "missing":
        return f"'{key}' is required."
    if fault["type"] == "model_type":
        return f"'{key}' must be a table, written [{key}]."
    if fault["type"] == "dict_type":
        example = '{ station = "007" }' if parts[-1].isdigit() else "{ name = value }"
        return f"'{key}' has a plain value where it needs a table, such as {example}."
    return f"'{key}': {fault['msg'].removeprefix('Value error, ')}."


def _keys(section: type[Section], prefix: str = "") -> list[str]:
    keys = []
    for name, field in section.model_fields.items():
        keys.append(prefix + name)
        inner = _section_of(field.annotation)
        if inner and typing.get_origin(field.annotation) is not dict:
            keys += _keys(inner, f"{prefix}{name}.")
    return keys
