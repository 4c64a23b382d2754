"""From the declared flags to the options of a subcommand, and from their values to a study."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from dxtreme.errors import InputError
from dxtreme.study.flags import FLAGS, Flag

if TYPE_CHECKING:
    from dxtreme.study.settings import Study

Command = Callable[..., None]


def takes(*flags: Flag) -> Callable[[Command], Command]:
    """Give a subcommand these flags, whose values it receives as keyword arguments.

    Typer reads a function's signature, so the flags are put in the place of its ``**values``.
    """

    def decorate(command: Command) -> Command:
        parameters = inspect.signature(command).parameters.values()
        own = [each for each in parameters if each.kind is not each.VAR_KEYWORD]
        added = [_as_parameter(flag) for flag in flags]
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ |= {each.name: each.annotation for each in added}
        return command

    return decorate


def _as_parameter(flag: Flag) -> inspect.Parameter:
    option = Option(flag.written, help=flag.help, metavar=flag.metavar)
    kind = flag.kind | None if flag.default is None else flag.kind
    default = inspect.Parameter.empty if flag.default is ... else flag.default
    return inspect.Parameter(
        flag.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=default,
        annotation=Annotated[kind, option],
    )


def study_of_flags(
    data: str, values: Mapping[str, Any], flags: Iterable[Flag] = FLAGS.values()
) -> Study:
    """The study of some data that the values of these flags stand for."""
    from dxtreme.study.study_files import make_study

    tables: dict[str, dict[str, Any]] = {"data": {"path": data}, "margins": {}}
    by_name = {flag.name: flag for flag in flags}
    for name, value in values.items():
        flag = by_name[name]
        is_switched_off = value is False and flag.default is False
        if flag.key is None or value is None or value == [] or is_switched_off:
            continue
        table, _, key = flag.key.partition(".")
        tables.setdefault(table, {})[key] = flag.parse(value) if flag.parse else value
    if "models" in tables and not {"path", "index"} <= set(tables["models"]):
        raise InputError("Climate models need both --models and --model-index.")
    _add_trend(tables, values)
    return make_study(tables, "options")


def _add_trend(tables: dict[str, dict[str, Any]], values: Mapping[str, Any]) -> None:
    """Let the margins follow the year, or the index of --trend or of --index."""
    trend = values.get("trend") or values.get("index")
    column = values.get("trend_column") or values.get("index_column")
    if column and trend in (None, "year"):
        raise InputError("--trend-column goes with --trend INDEX_FILE.")
    margins = tables.get("events", tables["margins"])
    if trend == "year":
        margins.setdefault("location", "1 + year")
    elif trend:
        tables["covariates"] = {"index": _index_table(trend, column, tables["data"])}
        if values.get("scaling"):
            margins["scaling"] = "index"
        else:
            margins.setdefault("location", "1 + index")


def _index_table(path: str, column: str | None, data: Mapping[str, Any]) -> dict[str, Any]:
    """The study's table for an index file.

    The flags for dates, decimals and encoding are meant for the data, so the index gets them only
    if it cannot be read without.
    """
    from dxtreme.doubts import collected
    from dxtreme.io.indices import read_index

    table = {"path": path, "column": column}
    try:
        with collected(warn_again=False):
            read_index(path, column=column)
    except InputError:
        table |= {key: data[key] for key in ("dayfirst", "decimal", "encoding") if key in data}
    return table
