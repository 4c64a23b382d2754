"""How the command spells the library's arguments: as flags, and as keys of a study file.

Errors and doubts list the Python arguments that they advise. `with_spelling` adds what a user of
the command writes instead.
"""

import json
import shlex
from collections.abc import Collection

from dxtreme.doubts import Doubt, doubts_among
from dxtreme.errors import Advised, InputError
from dxtreme.study.analyses import kind_of, possible_in
from dxtreme.study.analysis import OF_MAXIMA, Analysis, Outcome
from dxtreme.study.flags import FLAGS, OF_EVENTS, Flag
from dxtreme.study.settings import Data

# Advice about reading the data, whose key has another name than its argument or function.
_DATA_SPELLINGS = {
    "sel": ["data.select"],
    "read_index.column": ["covariates.NAME.column"],
    "covariates": ["[covariates.NAME]"],
    "deaccumulate": ["data.deaccumulate = true"],
    "dxtreme_quantity": ["data.deaccumulate = false"],
    "convert_units": ["data.units"],
    "sites_csv": ["data.sites"],
    "fit_events": ["[events]"],
}
# The kinds of study that flags can make.
_FLAGS_OF_KIND: dict[str, Collection[Flag]] = {OF_MAXIMA: FLAGS.values(), "events": OF_EVENTS}
# Functions of xarray for which the command has nothing to offer.
_PREPARATIONS = ("assign_coords", "decode_cf", "drop_duplicates", "resample", "astype")


def with_spelling(
    problem: InputError | Doubt,
    tables: Collection[str] = (),
    offered: Collection[Flag] | None = None,
) -> str:
    """The message of an error or a doubt, followed by the flags and keys for what it advises.

    `tables` are those that the study has, since they decide where a key such as `months` belongs.
    `offered` are the flags to choose from: by default those of `fit`, and then of `attribute`.
    """
    message = str(problem)
    keys = [key for advised in problem.advises for key in keys_for(advised, tables)]
    flags = []
    if (kind := kind_of(tables)) in _FLAGS_OF_KIND:
        flags = _flags_for(keys, offered or _FLAGS_OF_KIND[kind])
    names = [advised for advised in problem.advises if isinstance(advised, str)]
    preparations = [name for name in names if name in _PREPARATIONS]
    attributes = [name for name in names if name.startswith(".")]

    # What the message has spelled out itself is not repeated.
    flags = [flag for flag in flags if flag.split()[0] not in message]
    keys = [key for key in keys if key not in message]

    sentences = [message]
    if flags:
        sentences.append(f"As options: {', '.join(flags)}.")
    if keys:
        sentences.append(f"In a study file: {', '.join(keys)}.")
    if preparations:
        steps = " or ".join(preparations)
        sentences.append(f"Do the {steps} in Python, and give the command the new file.")
    if attributes:
        sentences.append(f"For {' and '.join(attributes)}, open the output with dxtreme.load.")
    return " ".join(sentences)


def _flags_for(keys: list[str], offered: Collection[Flag]) -> list[str]:
    spellings: dict[str, str] = {}
    for flag in offered:
        for key, text in flag.spellings.items():
            spellings.setdefault(key, text)
    takes_value = {flag.key: flag.written for flag in offered if flag.kind in (str, int, float)}
    found = []
    for key in keys:
        name, _, value = key.partition(" = ")
        if key in spellings:
            found.append(spellings[key])
        elif value and name in takes_value:
            found.append(f"{takes_value[name]} {shlex.quote(str(json.loads(value)))}")
    return found


def keys_for(advised: Advised, tables: Collection[str]) -> list[str]:
    """What to write in a study file that has these tables. Empty if it has no such key."""
    name = advised if isinstance(advised, str) else advised[0]
    analyses = possible_in(tables)
    for spellings in (_DATA_SPELLINGS, *(analysis.spellings for analysis in analyses)):
        if name in spellings:
            return spellings[name]

    key = _key_of_argument(name, analyses)
    if key is None:
        return []
    if isinstance(advised, str):
        return [key]
    value = advised[1]
    if value is None:  # TOML has no null, so a word stands for it.
        value = "estimate" if ".parameters." in key else "none"
    return [f"{key} = {json.dumps(value)}"]


def _key_of_argument(name: str, analyses: list[Analysis]) -> str | None:
    """The key for an argument. Without its function, it is one of the data or of the main fits."""
    function, _, argument = name.rpartition(".")
    candidates: dict[str, Collection[str]] = {}
    if function:
        asked = [each for each in analyses if function in each.settings.function_names()]
    else:
        candidates["data"] = Data.model_fields
        asked = [each for each in analyses if each.is_main_fit]
    for analysis in asked:
        candidates[analysis.name] = analysis.settings.model_fields
        candidates |= analysis.arguments

    for table, keys in candidates.items():
        if argument in keys:
            return f"{table}.{argument}"
    return None


def warning_lines(
    warned: list[Warning], outcomes: list[Outcome] | None, tables: Collection[str]
) -> list[str]:
    """A line for each doubt, which ends in its code, and for each other warning.

    The doubts are those that the output holds. Without outcomes, as after an error, they are
    those that were announced on the way.
    """
    doubts = []
    if outcomes is None:
        doubts = [("", doubt) for doubt in doubts_among(warned)]
    else:
        for outcome in outcomes:
            variable = f"{outcome.inputs.series.name}: " if len(outcomes) > 1 else ""
            doubts += [(variable, doubt) for doubt in outcome.doubts]
    lines = [f"{prefix}{with_spelling(doubt, tables)} [{doubt.code}]" for prefix, doubt in doubts]

    told = {str(doubt) for _, doubt in doubts}
    others = dict.fromkeys(str(warning) for warning in warned if not doubts_among([warning]))
    lines += [text for text in others if text not in told]
    return [f"warning: {line}" for line in lines]
