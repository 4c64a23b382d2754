"""How the command spells the library's arguments: as options, and as keys of a study file.

Messages name Python arguments. `with_spelling` adds what a user of the command writes instead.
"""

import re
from collections.abc import Collection

from dxtreme.doubts import doubts_among
from dxtreme.study.analyses import kind_of, possible_in
from dxtreme.study.analysis import OF_MAXIMA, Outcome
from dxtreme.study.settings import Data

#: The key that each option of `fit` and `inspect` sets, by the name of its Python parameter.
OPTION_KEYS = {
    "data": "data.path",
    "output": "output.path",
    "bootstrap": "bootstrap.n",
    "seed": "bootstrap.seed",
    **{name: f"data.{name}" for name in ("var", "sites", "select", "start", "end", "missing")},
    **{name: f"data.{name}" for name in ("dayfirst", "decimal", "encoding")},
    **{name: f"data.{name}" for name in ("units", "deaccumulate")},
    **{name: f"maxima.{name}" for name in ("block", "start_month", "months", "min_coverage")},
    **{name: f"maxima.{name}" for name in ("minima", "window", "reduce")},
    **{name: f"margins.{name}" for name in ("smoothing", "members")},
    **{name: f"attribution.{name}" for name in ("year", "date", "level", "period", "cooler")},
    **{name: f"risk.{name}" for name in ("periods", "at")},
    **{name: f"dependence.{name}" for name in ("max_distance", "weights")},
    **{name: f"cluster.{name}" for name in ("scheduler", "workers")},
}
_OPTIONS = {key: f"--{name.replace('_', '-')}" for name, key in OPTION_KEYS.items()} | {
    "data.dayfirst": "--dayfirst or --monthfirst",
    "data.select": "--select DIM=LABEL",
    "data.deaccumulate = true": "--deaccumulate",
    "data.deaccumulate = false": "--no-deaccumulate",
    "bootstrap.n": "--bootstrap N",
    "margins.members": "--members DIM",
    "risk.at": "--at NAME=VALUES",
    "[covariates.NAME]": "--trend INDEX_FILE",
    "covariates.NAME.column": "--trend-column",
    'margins.location = "1 + year"': "--trend year",
}

# Advice whose key does not follow from the name of an argument: a pattern, and its keys.
_COMMON_PHRASES = {
    r"\bi?sel\([^)]*\)": ["data.select"],
    r"\bcolumn=(?! \(--var)": ["data.var", "covariates.NAME.column"],
    r"\bcovariates=": ["[covariates.NAME]"],
    r"\bblock=(?=['\"]?\d)": ["bootstrap.block"],
    r"[Ss]elect the period": ["data.start", "data.end"],
    r"dxtreme\.deaccumulate": ["data.deaccumulate = true"],
    r"\bdxtreme_quantity to": ["data.deaccumulate = false"],
    r"dxtreme\.convert_units": ["data.units"],
    r"\bsites_csv\b": ["data.sites"],
    r"(dxtreme\.|\b([Uu]se|from|Add) (the|a) )bootstrap\b": ["bootstrap.n"],
}
# An argument stands before an equals sign, or shows itself by its underscore.
_ARGUMENT = r"(?<![\w./'\"])([a-z_]+(?==)|[a-z]+_[a-z_]+\b(?![./]\w))"
_PREPARATION = r"\b(assign_coords|decode_cf|drop_duplicates|resample(?=[(.])|astype)\b"
_ATTRIBUTE = r"(?<= )\.(?:status|on_bound|r_hat|ess|replicates|doubts)\b"


def with_spelling(message: str, tables: Collection[str] = ()) -> str:
    """The message, followed by the options and keys for the arguments that it names.

    `tables` are those that the study has, since they decide where a key such as `months` belongs.
    """
    keys, sentences = _keys(message, tables), []
    # The options of `fit` make a study of maxima. A message may have named some itself.
    options = [_OPTIONS[key] for key in keys if key in _OPTIONS and kind_of(tables) == OF_MAXIMA]
    if options := [option for option in options if option.split()[0] not in message]:
        sentences.append(f"As options: {', '.join(options)}.")
    if keys := [key for key in keys if key not in message]:
        sentences.append(f"In a study file: {', '.join(keys)}.")
    if steps := " or ".join(dict.fromkeys(re.findall(_PREPARATION, message))):
        sentences.append(f"Do the {steps} in Python, and give the command the new file.")
    if attributes := " and ".join(dict.fromkeys(re.findall(_ATTRIBUTE, message))):
        sentences.append(f"For {attributes}, open the output with dxtreme.load.")
    return " ".join([message, *sentences])


def _keys(message: str, tables: Collection[str]) -> list[str]:
    """The keys of a study file that stand for the advice in a message."""
    keys, phrases = [], dict(_COMMON_PHRASES)
    # The first table that has a key of an argument's name takes it.
    arguments: dict[str, Collection[str]] = {"data": Data.model_fields}
    for analysis in possible_in(tables):
        phrases |= analysis.phrases
        if analysis.settings.decides_fits or analysis.phrases:
            arguments |= {analysis.name: analysis.settings.model_fields, **analysis.arguments}
    for pattern, spellings in phrases.items():
        keys += [found.expand(key) for found in re.finditer(pattern, message) for key in spellings]
        message = re.sub(pattern, "", message)
    for name in re.findall(_ARGUMENT, message):
        keys += [f"{table}.{name}" for table, names in arguments.items() if name in names][:1]
    return list(dict.fromkeys(keys))


def warning_lines(
    warned: list[Warning], outcomes: list[Outcome] | None, tables: Collection[str]
) -> list[str]:
    """A line for each doubt, which ends in its code, and for each other warning.

    The doubts are those that the output holds. Without outcomes, as after an error, they are
    those that were announced on the way.
    """
    doubts = [("", doubt) for doubt in doubts_among(warned)]
    if outcomes is not None:
        names = [f"{o.inputs.series.name}: " * (len(outcomes) > 1) for o in outcomes]
        doubts = [(name, d) for name, o in zip(names, outcomes, strict=True) for d in o.doubts]
    lines = [f"{name}{with_spelling(str(d), tables)} [{d.code}]" for name, d in doubts]
    others = dict.fromkeys(str(each) for each in warned if not doubts_among([each]))
    told = {str(doubt) for _, doubt in doubts}
    lines += [with_spelling(text, tables) for text in others if text not in told]
    return [f"warning: {line}" for line in lines]
