"""How the command spells the library's arguments: as options, and as keys of a study file.

Messages name Python arguments. `with_spelling` adds what a user of the command writes instead.
"""

import inspect
import re
from collections.abc import Collection

from dxtreme.conditional.model import ConditionalModel
from dxtreme.heatwaves.model import HeatwaveModel
from dxtreme.maxstable.models.power import BrownResnick
from dxtreme.study import settings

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
_OPTIONS = {key: f"--{name.replace('_', '-')}" for name, key in OPTION_KEYS.items()} | {
    "data.dayfirst": "--dayfirst or --monthfirst",
    "data.select": "--select DIM=LABEL",
    "bootstrap.n": "--bootstrap N",
    "[covariates.NAME]": "--trend INDEX_FILE",
    "covariates.NAME.column": "--trend-column",
    'margins.location = "1 + year"': "--trend year",
}

# For each kind of study, the arguments that its tables take. The first table with a name counts.
_ARGUMENTS: dict[str, dict[str, Collection[str]]] = {
    "conditional": {
        "conditional": settings.Conditional.model_fields,
        "conditional.parameters": inspect.signature(ConditionalModel).parameters,
    },
    "heatwaves": {
        "heatwaves": settings.Heatwaves.model_fields,
        "heatwaves.parameters": inspect.signature(HeatwaveModel).parameters,
    },
    "maxima": {
        "maxima": settings.Maxima.model_fields,
        "margins": settings.Margins.model_fields,
        "dependence": settings.Dependence.model_fields,
        "dependence.parameters": inspect.signature(BrownResnick).parameters,
        "test": settings.StabilityTest.model_fields,
        "concurrence": settings.Concurrence.model_fields,
    },
}

# Advice whose key does not follow from the name of an argument: a pattern, and its keys.
_COMMON_PHRASES = {
    r"\bi?sel\([^)]*\)": ["data.select"],
    r"\bcolumn=": ["data.var", "covariates.NAME.column"],
    r"\bcovariates=": ["[covariates.NAME]"],
    r"\bblock=(?=['\"]?\d)": ["bootstrap.block"],
    r"[Ss]elect the period": ["data.start", "data.end"],
    r"\bsites_csv\b": ["data.sites"],
    r"(dxtreme\.|\b([Uu]se|from|Add) (the|a) )bootstrap\b": ["bootstrap.n"],
}
_PHRASES = {
    "conditional": {
        r"\bcheck_chi\b": ["[conditional.checks]"],
        r"Lower days": ["conditional.days"],
        r"\b([Ff]ix a parameter|Free the parameters)": ["conditional.parameters"],
    },
    "heatwaves": {
        r"\bserial_extremal_coefficient\b": ["[heatwaves.checks]"],
        r"Raise thin": ["heatwaves.thin"],
        r"[Ff]ix a parameter": ["heatwaves.parameters"],
    },
    "maxima": {
        r"(with a trend as margins=, such as fit_gev with )?location=.1 \+ year.": [
            'margins.location = "1 + year"'
        ],
        r"\b(by|rounding|zeros)=None": [r'margins.\1 = "none"'],
        r"\bratio=None": ['dependence.parameters.ratio = "estimate"'],
        r"\bblock_maxima\(data, '\w+'\)": ["maxima.block"],
        r"\bfit_(gev|gpd|point_process)\b": [r'margins.model = "\1"'],
        r"\b(fit_conditional|conditional model)\b": ["[conditional]"],
        r"\bmethod='(kendall|block|permutation|unbiased|extremal)'": ["concurrence.method"],
        r"\bwindow= or lower quantile=": ["test.window", "test.quantile"],
        r"\b([Ff]ix a parameter|Free the parameters)": ["dependence.parameters"],
        r"\btry another (model|family)": ["dependence.model"],
        r"\bvalidate\(\)": ["[diagnostics]"],
    },
}
# An argument stands before an equals sign, or shows itself by its underscore.
_ARGUMENT = r"(?<![\w./'\"])([a-z_]+(?==)|[a-z]+_[a-z_]+\b(?![./]\w))"
_PREPARATION = r"\b(assign_coords|decode_cf|drop_duplicates|resample(?=[(.])|astype)\b"
_ATTRIBUTE = r"(?<= )\.(?:status|on_bound|r_hat|ess|replicates|doubts)\b"


def with_spelling(message: str, tables: Collection[str] = ()) -> str:
    """The message, followed by the options and keys for the arguments that it names.

    `tables` are those that the study has, since they decide where a key such as `months` belongs.
    """
    kind = next((name for name in ("conditional", "heatwaves") if name in tables), "maxima")
    keys, sentences = _keys(message, kind), []
    # The options of `fit` make a study of maxima. A message may have named some itself.
    options = [_OPTIONS[key] for key in keys if key in _OPTIONS and kind == "maxima"]
    if options := [option for option in options if option.split()[0] not in message]:
        sentences.append(f"As options: {', '.join(options)}.")
    if keys := [key for key in keys if key not in message]:
        sentences.append(f"In a study file: {', '.join(keys)}.")
    if steps := " or ".join(dict.fromkeys(re.findall(_PREPARATION, message))):
        sentences.append(f"Do the {steps} in Python, and give the command the new file.")
    if attributes := " and ".join(dict.fromkeys(re.findall(_ATTRIBUTE, message))):
        sentences.append(f"For {attributes}, open the output with dxtreme.load.")
    return " ".join([message, *sentences])


def _keys(message: str, kind: str) -> list[str]:
    """The keys of a study file that stand for the advice in a message."""
    keys = []
    for pattern, spellings in (_COMMON_PHRASES | _PHRASES[kind]).items():
        keys += [found.expand(key) for found in re.finditer(pattern, message) for key in spellings]
        message = re.sub(pattern, "", message)
    tables = {"data": settings.Data.model_fields, **_ARGUMENTS[kind]}
    for name in re.findall(_ARGUMENT, message):
        keys += [f"{table}.{name}" for table, names in tables.items() if name in names][:1]
    return list(dict.fromkeys(keys))
