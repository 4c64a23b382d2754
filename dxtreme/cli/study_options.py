"""The study that the options of `fit` and `inspect` stand for."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

from dxtreme.doubts import collected
from dxtreme.errors import InputError
from dxtreme.io.indices import read_index
from dxtreme.study.settings import Study
from dxtreme.study.spelling import OPTION_KEYS
from dxtreme.study.study_files import make_study


def study_of_options(options: Mapping[str, Any]) -> Study:
    """The study for the values of the options, which go by the names of their parameters."""
    tables: dict[str, dict[str, Any]] = {"margins": {}, "dependence": {}}
    for name, key in OPTION_KEYS.items():
        if (value := options.get(name)) is not None:
            table, _, field = key.partition(".")
            tables.setdefault(table, {})[field] = (
                _PARSERS[name](value) if name in _PARSERS else value
            )
    if options.get("no_limits"):
        tables.setdefault("risk", {})["limits"] = False
    if options.get("no_dependence"):
        tables["dependence"]["model"] = "none"
    trend = options.get("trend")
    if options.get("trend_column") and trend in (None, "year"):
        raise InputError("--trend-column goes with --trend INDEX_FILE.")
    if trend == "year":
        tables["margins"]["location"] = "1 + year"
    elif trend:
        formula = {"scaling": "index"} if options.get("scaling") else {"location": "1 + index"}
        tables["margins"] |= formula
        tables["covariates"] = {
            "index": _index_file(trend, options["trend_column"], tables["data"])
        }
    return make_study(tables, "options")


def _index_file(path: str, column: str | None, data: Mapping[str, Any]) -> dict[str, Any]:
    """The study's table for an index file.

    The options for dates, decimals and encoding are meant for the data, so the index gets them only
    if it cannot be read without.
    """
    with contextlib.suppress(InputError), collected(warn_again=False):
        read_index(path, column=column)
        return {"path": path, "column": column}
    dialect = {key: data[key] for key in ("dayfirst", "decimal", "encoding") if key in data}
    return {"path": path, "column": column, **dialect}


def _labels(choices: list[str]) -> dict[str, str]:
    pairs = [choice.partition("=") for choice in choices]
    if not all(dim and label for dim, _, label in pairs):
        raise InputError("--select takes DIM=LABEL, such as level=500.")
    return {dim: label for dim, _, label in pairs}


def _months(text: str) -> list[int] | None:
    try:
        return [int(month) for month in text.split(",")] if text else None
    except ValueError:
        raise InputError(f"--months takes numbers such as 12,1,2, not {text!r}.") from None


def _codes(text: str) -> list[float | str]:
    return [] if text.lower() == "none" else [_number_or_word(code) for code in text.split(",")]


def _number_or_word(text: str) -> float | str:
    try:
        return text if text.lower().strip("+- ") in ("nan", "inf") else float(text)
    except ValueError:
        return text


def _smoothing(text: str) -> str | float:
    if text.lower() in ("auto", "none"):
        return text.lower()
    usage = "--smoothing takes auto, none or one distance, in km on the sphere"
    if len(distances := _numbers(text, usage)) > 1:
        raise InputError(f"{usage}, not {text!r}.")
    return distances[0]


def _periods(text: str) -> list[float]:
    return _numbers(text, "--periods takes years such as 10,50,100")


def _covariate_values(choices: list[str]) -> dict[str, float | list[float]]:
    usage = "--at takes NAME=VALUES, such as year=1990,2030"
    pairs = (choice.partition("=") for choice in choices)
    values = {name.strip(): _numbers(text, usage) for name, _, text in pairs}
    return {name: own if len(own) > 1 else own[0] for name, own in values.items()}


def _numbers(text: str, usage: str) -> list[float]:
    with contextlib.suppress(ValueError):
        if all(map(math.isfinite, numbers := [float(part) for part in text.split(",")])):
            return numbers
    raise InputError(f"{usage}, not {text!r}.")


_PARSERS: dict[str, Any] = {
    "select": _labels,
    "months": _months,
    "missing": _codes,
    "window": lambda text: int(text) if text.isdecimal() else text,
    "smoothing": _smoothing,
    "members": lambda text: [name.strip() for name in text.split(",")],
    "periods": _periods,
    "at": _covariate_values,
}
