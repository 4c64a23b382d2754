"""How the command spells the library's arguments: as options, and as keys of a study file.

Messages name Python arguments. `with_spelling` adds what a user of the command writes instead.
"""

import re
from collections.abc import Collection
from typing import Any

from dxtreme.study.settings import (
    Conditional,
    Data,
    Dependence,
    Heatwaves,
    Margins,
    Maxima,
    StabilityTest,
)

#: The key that each option of `fit` and `inspect` sets, by the name of its Python parameter.
OPTION_KEYS = {
    "data": "data.path",
    "output": "output.path",
    "bootstrap": "bootstrap.n",
    "seed": "bootstrap.seed",
    **{name: f"data.{name}" for name in ("var", "sites", "select", "start", "end", "missing")},
    **{name: f"data.{name}" for name in ("dayfirst", "decimal", "encoding")},
    **{name: f"maxima.{name}" for name in ("block", "start_month", "months", "min_coverage")},
    "minima": "maxima.minima",
    **{name: f"dependence.{name}" for name in ("max_distance", "weights")},
    **{name: f"cluster.{name}" for name in ("scheduler", "workers")},
}
_FLAGS = {key: f"--{name.replace('_', '-')}" for name, key in OPTION_KEYS.items()}
_FLAGS["data.dayfirst"] = "--dayfirst or --monthfirst"

_SECTIONS: dict[str, Any] = {
    "maxima": Maxima,
    "margins": Margins,
    "dependence": Dependence,
    "test": StabilityTest,
}
_DAILY_SECTIONS = {"conditional": Conditional, "heatwaves": Heatwaves}

_IN_PYTHON = "The command has no option for {}: do that in Python, and give it the new file."
# Advice whose spelling does not follow from the name of an argument. The first match counts.
_OF_ALL_STUDIES = {
    r"\bi?sel\([^)]*\)": "--select DIM=LABEL (data.select)",
    r"\bcolumn=": "--var (data.var), or for an index --trend-column (covariates.NAME.column)",
    r"\bcovariates=": "--trend INDEX_FILE (a table [covariates.NAME])",
    r"\bblock=(?=['\"]?\d)": "bootstrap.block",
    r"select the period": "--start and --end (data.start, data.end)",
    r"\bsites_csv\b": "--sites (data.sites)",
}
_OF_MAXIMA = {
    r"\blocation=['\"]1 \+ year['\"]": '--trend year (margins.location = "1 + year")',
    r"\bby=None": 'margins.by = "none"',
    r"\bratio=None": 'dependence.parameters.ratio = "estimate"',
    r"\b(ratio|elevation|smooth|range)=": r"dependence.parameters.\1",
    r"\bblock_maxima\(data, '(\w+)'\)": r"--block \1 (maxima.block)",
    r"\bfit_(gev|gpd|point_process)\b": r'margins.model = "\1"',
    r"\b(fit_conditional|conditional model)\b": "a study with the table [conditional]",
    r"[Ff]ix a parameter": "dependence.parameters, or margins.shape",
    r"\b(dxtreme\.|dx\.|[Uu]se (the|a) )bootstrap\b": "--bootstrap N (bootstrap.n)",
}
_PREPARATION = r"\b(assign_coords|decode_cf|drop_duplicates|resample(?=\()|astype)\b"


def with_spelling(message: str, tables: Collection[str] = ()) -> str:
    """The message, followed by the options and keys for the arguments that it names.

    `tables` are those that the study has, since they decide where a key such as `months` belongs.
    """
    if re.search(r"(?<![\w-])--[a-z]", message):
        return message  # It speaks of the command already.
    daily = {name: section for name, section in _DAILY_SECTIONS.items() if name in tables}
    sections = {"data": Data} | (daily or _SECTIONS)
    rest, spellings = message, []
    for pattern, spelling in (_OF_ALL_STUDIES | ({} if daily else _OF_MAXIMA)).items():
        spellings += [match.expand(spelling) for match in re.finditer(pattern, rest)]
        rest = re.sub(pattern, "", rest)
    # An argument stands before an equals sign, or shows itself by its underscore.
    for name in re.findall(r"(?<![\w./'\"])([a-z_]+(?==)|[a-z]+_[a-z_]+\b(?![./]\w))", rest):
        keys = [f"{k}.{name}" for k, section in sections.items() if name in section.model_fields]
        spellings += [f"{_FLAGS[key]} ({key})" if key in _FLAGS else key for key in keys[:1]]
    if spellings:
        listed = "; ".join(dict.fromkeys(spellings))
        message += f" In the command or a study file: {listed}."
    if steps := re.findall(_PREPARATION, message):
        message += " " + _IN_PYTHON.format(" or ".join(dict.fromkeys(steps)))
    return message
