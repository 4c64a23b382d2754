"""The flags of the command, each declared once with the key of a study file that it sets.

The subcommands are made from this table, and advice is spelled from it. The command imports it
before it shows its help, so it must import no numerical library.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dxtreme.defaults import MIN_COVERAGE, RETURN_PERIODS
from dxtreme.errors import InputError


@dataclass(frozen=True)
class Flag:
    """One option of the command."""

    #: With underscores: "min_coverage" is written --min-coverage.
    name: str
    #: The key that it sets, or None if it stands for several or for none.
    key: str | None
    #: The type of its value. A `bool` is a switch that takes none.
    kind: Any
    help: str
    #: None leaves the key out, and `...` makes the flag required.
    default: Any = None
    #: What stands for the value in the help.
    metavar: str | None = None
    #: How it is written, if that does not follow from its name.
    declaration: str | None = None
    #: Turns its value into that of the key.
    parse: Callable[[Any], Any] | None = None
    #: What advice tells a user to write, by the key that it advises. By default the bare flag.
    in_advice: Mapping[str, str] | None = None

    @property
    def written(self) -> str:
        """The flag as the user types it."""
        return self.declaration or f"--{self.name.replace('_', '-')}"

    @property
    def spellings(self) -> Mapping[str, str]:
        """The text that advises this flag, by the key that it stands for."""
        if self.in_advice is not None:
            return self.in_advice
        return {self.key: self.written} if self.key else {}


def _labels(choices: list[str]) -> dict[str, str]:
    labels = {}
    for choice in choices:
        dim, _, label = choice.partition("=")
        if not (dim and label):
            raise InputError("--select takes DIM=LABEL, such as level=500.")
        labels[dim] = label
    return labels


def _months(text: str) -> list[int] | None:
    if not text:
        return None
    try:
        return [int(month) for month in text.split(",")]
    except ValueError:
        raise InputError(f"--months takes numbers such as 12,1,2, not {text!r}.") from None


def _missing_codes(text: str) -> list[float | str]:
    if text.lower() == "none":
        return []
    return [_number_or_word(code) for code in text.split(",")]


def _number_or_word(text: str) -> float | str:
    if text.lower().strip("+- ") in ("nan", "inf"):
        return text
    try:
        return float(text)
    except ValueError:
        return text


def _window(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _smoothing(text: str) -> str | float:
    if text.lower() in ("auto", "uniform", "none"):
        return text.lower()
    usage = "--smoothing takes auto, uniform, none or one distance, in km on the sphere"
    distances = _numbers(text, usage)
    if len(distances) > 1:
        raise InputError(f"{usage}, not {text!r}.")
    return distances[0]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _periods(text: str) -> list[float]:
    return _numbers(text, "--periods takes years such as 10,50,100")


def bins_of(text: str) -> int | list[float]:
    """The value of --bins."""
    if text.isdecimal():
        return int(text)
    return _numbers(text, "--bins takes a number of bins, or their edges such as 20,40,80")


def _covariate_values(choices: list[str]) -> dict[str, float | list[float]]:
    at: dict[str, float | list[float]] = {}
    for choice in choices:
        name, _, text = choice.partition("=")
        values = _numbers(text, "--at takes NAME=VALUES, such as year=1990,2030")
        at[name.strip()] = values if len(values) > 1 else values[0]
    return at


def _numbers(text: str, usage: str) -> list[float]:
    """Finite numbers with commas between them. `usage` opens the error for anything else."""
    error = InputError(f"{usage}, not {text!r}.")
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        raise error from None
    if not all(math.isfinite(number) for number in numbers):
        raise error
    return numbers


#: What to read.
READING = (
    Flag("var", "data.var", str, "The variable to use, if the data has more than one."),
    Flag("sites", "data.sites", str, "The CSV of positions that goes with a station CSV."),
    Flag(
        "dayfirst",
        "data.dayfirst",
        bool,
        "How to read 03/04/2001 in a station CSV.",
        declaration="--dayfirst/--monthfirst",
        in_advice={"data.dayfirst": "--dayfirst or --monthfirst"},
    ),
    Flag("decimal", "data.decimal", str, "The decimal mark of a station CSV, if it is unclear."),
    Flag("encoding", "data.encoding", str, "The code page of a station CSV, such as cp1250."),
    Flag(
        "missing",
        "data.missing",
        str,
        "The codes for missing values, as in 999.9,M. With 'none', every number is a reading.",
        metavar="CODES",
        parse=_missing_codes,
    ),
    Flag(
        "select",
        "data.select",
        list[str],
        "Keep one label of a dimension, as in level=500 or station=007. It may be repeated.",
        metavar="DIM=LABEL",
        parse=_labels,
        in_advice={"data.select": "--select DIM=LABEL"},
    ),
    Flag("start", "data.start", str, "The first year or date to use.", metavar="DATE"),
    Flag("end", "data.end", str, "The last year or date to use.", metavar="DATE"),
)

REGION = Flag(
    "region",
    "data.region",
    str,
    "Average over the polygons or the mask in this file, before the maxima are taken.",
    metavar="FILE",
)

BLOCK = Flag(
    "block", "maxima.block", str, "Take one maximum for each year, season or month.", "year"
)

#: How the series becomes maxima, whatever the length of a block.
MAXIMA = (
    Flag(
        "start_month",
        "maxima.start_month",
        int,
        "The month in which a year starts, such as 10 for water years.",
    ),
    Flag(
        "months",
        "maxima.months",
        str,
        "Take each year's maximum from these months alone, such as 12,1,2.",
        parse=_months,
    ),
    Flag(
        "min_coverage",
        "maxima.min_coverage",
        float,
        "A block has a maximum only if this share of its time steps was observed.",
        default=MIN_COVERAGE,
    ),
    Flag(
        "minima",
        "maxima.minima",
        bool,
        "Model the lowest value of each block, as for cold.",
        default=False,
    ),
    Flag(
        "window",
        "maxima.window",
        str,
        "Take the maxima of running values over this time, or over this number of steps. With "
        "'block', take the total or the mean of each whole block.",
        metavar="3D",
        parse=_window,
    ),
    Flag(
        "reduce",
        "maxima.reduce",
        str,
        "What to take over the window. With auto, it is the total of rain and of other amounts or "
        "rates, and the mean of heat, wind or flow.",
        default="auto",
        metavar="auto|sum|mean",
    ),
    Flag(
        "units",
        "data.units",
        str,
        "Convert the variable to these units, such as mm, degC or km/h.",
    ),
    Flag(
        "deaccumulate",
        "data.deaccumulate",
        bool,
        "Whether the values are running totals, as in ERA5-Land. "
        "[default: a sample of them decides]",
        declaration="--deaccumulate/--no-deaccumulate",
        in_advice={
            "data.deaccumulate = true": "--deaccumulate",
            "data.deaccumulate = false": "--no-deaccumulate",
        },
    ),
)

#: A covariate of the margins. `study_of_flags` makes its table and its formula.
TREND = (
    Flag(
        "trend",
        None,
        str,
        "Let the distribution shift with the year, or with the index in a file.",
        metavar="year|INDEX_FILE",
        in_advice={
            "[covariates.NAME]": "--trend INDEX_FILE",
            'margins.location = "1 + year"': "--trend year",
        },
    ),
    Flag(
        "trend_column",
        None,
        str,
        "The series of the index file, if it has several.",
        in_advice={"covariates.NAME.column": "--trend-column"},
    ),
)

MARGINS = (
    Flag(
        "distribution",
        "margins.distribution",
        str,
        "The distribution: gev, gumbel, logistic, pearson3, logpearson3, normal, lognormal or "
        "gamma. [default: gev]",
        metavar="NAME",
    ),
    Flag(
        "location",
        "margins.location",
        str,
        "A formula for the location, such as '1 + index + year'. The file of --trend or --index is "
        "called index. [default: as those options say]",
        metavar="FORMULA",
    ),
    Flag(
        "scale",
        "margins.scale",
        str,
        "A formula for the logarithm of the scale, such as '1 + year'.",
        metavar="FORMULA",
    ),
    Flag(
        "persistence",
        "margins.persistence",
        float,
        "Let limits and tests allow for this correlation of one year with the next.",
    ),
    Flag(
        "smoothing",
        "margins.smoothing",
        str,
        "Let each site borrow from its neighbours.",
        metavar="auto|uniform|DISTANCE|none",
        parse=_smoothing,
    ),
    Flag(
        "members",
        "margins.members",
        str,
        "The dimensions along which an ensemble's members are pooled, as in member,leadtime.",
        metavar="DIM",
        parse=_names,
        in_advice={"margins.members": "--members DIM"},
    ),
)

#: How a distribution is fitted.
ESTIMATION = (
    Flag(
        "method",
        "margins.method",
        str,
        "Fit by likelihood, by L-moments, or by the moments of Bulletin 17C. [default: mle]",
        metavar="mle|lmoments|moments",
    ),
    Flag("regional_skew", "margins.regional_skew", float, "For Bulletin 17C, the regional skew."),
    Flag("regional_skew_error", "margins.regional_skew_error", float, "Its standard error."),
)

LEVELS = (
    Flag(
        "periods",
        "risk.periods",
        str,
        f"The return periods to store. [default: {','.join(map(str, RETURN_PERIODS))}]",
        metavar="YEARS",
        parse=_periods,
    ),
    Flag(
        "at",
        "risk.at",
        list[str],
        "With a trend, where to give the levels, such as year=1990,2030. "
        "[default: the first and the last year]",
        metavar="NAME=VALUES",
        parse=_covariate_values,
        in_advice={"risk.at": "--at NAME=VALUES"},
    ),
    Flag(
        "onto",
        "risk.onto",
        str,
        "Give the return levels on the grid of this file, and not at the sites of the data.",
        metavar="GRID_FILE",
    ),
    Flag(
        "using",
        "risk.using",
        str,
        "With --onto, the maps that help to predict, as in elevation. "
        "[default: all that the grid and the sites have]",
        metavar="NAMES",
        parse=_names,
    ),
    Flag(
        "no_limits",
        "risk.limits",
        bool,
        "Store the return levels without limits, which is faster.",
        default=False,
        parse=lambda _: False,
        in_advice={},
    ),
)

#: Whether to fit the dependence, and on which pairs.
PAIRS = (
    Flag(
        "no_dependence",
        "dependence.model",
        bool,
        "Fit each site's own distribution, and not the dependence between sites.",
        default=False,
        parse=lambda _: "none",
        in_advice={},
    ),
    Flag(
        "max_distance",
        "dependence.max_distance",
        float,
        "Only sites this close, in km or the units of x and y, count as a pair. "
        "[default: the distance that gives 24 neighbours]",
    ),
)

WEIGHTS = Flag(
    "weights",
    "dependence.weights",
    str,
    "Pass 'area' to count cells by their size, for a grid that approaches a pole.",
)

BOOTSTRAP = Flag(
    "bootstrap",
    "bootstrap.n",
    int,
    "How often to repeat the whole fit on resampled years, for its intervals.",
    default=0,
    in_advice={"bootstrap.n": "--bootstrap N"},
)

SEED = Flag("seed", "bootstrap.seed", int, "The seed of the bootstrap.", default=0)

#: The event and the two climates. `study_of_flags` reads those that have no key.
ATTRIBUTION = (
    Flag(
        "index",
        None,
        str,
        "The file of the index that measures warming, such as smoothed global temperature.",
        default=...,
        metavar="FILE",
    ),
    Flag(
        "cooler",
        "attribution.cooler",
        float,
        "How much lower the index is without warming.",
        default=1.2,
    ),
    Flag(
        "year",
        "attribution.year",
        str,
        "The year in which the event's block starts: a winter from December 2020 to February 2021 "
        "is that of 2020. The index of that block stands for the climate as it is.",
        metavar="YYYY",
    ),
    Flag(
        "date",
        "attribution.date",
        str,
        "The day or month of the event, in place of --year. The event is the extreme of the block "
        "that holds it.",
        metavar="YYYY-MM[-DD]",
    ),
    Flag(
        "level",
        "attribution.level",
        float,
        "Define the event by this value, in place of the block's extreme.",
    ),
    Flag(
        "period",
        "attribution.period",
        float,
        "Define the event as the level that has this return period today.",
    ),
    Flag(
        "scaling",
        None,
        bool,
        "Scale the distribution, as for rain, and do not shift it.",
        default=False,
    ),
    Flag(
        "relative",
        "attribution.relative",
        bool,
        "Give the change in per cent.",
        default=False,
    ),
    Flag(
        "index_column",
        None,
        str,
        "The series of the index file, if it has several.",
        in_advice={"covariates.NAME.column": "--index-column"},
    ),
)


def _levels(text: str) -> list[float]:
    return _numbers(text, "--warming takes degrees such as 1.5,2,3")


def _years(text: str) -> list[int]:
    usage = "--baseline takes a first and a last year, such as 1850,1900"
    return [int(year) for year in _numbers(text.replace("-", ","), usage)]


#: The climate models of an attribution.
MODELS = (
    Flag(
        "models",
        "models.path",
        str,
        "The same quantity in climate models: a folder or a quoted pattern of their files.",
        metavar="FILES",
    ),
    Flag(
        "model_index",
        "models.index",
        str,
        "The global mean temperature of those models, in the same way.",
        metavar="FILES",
    ),
    Flag("model_var", "models.var", str, "The variable of the models, if they have several."),
    Flag(
        "scenario",
        "models.scenario",
        str,
        "The scenario that continues their history. [default: the one that most of them have]",
        metavar="ssp245",
    ),
    Flag("runs", "models.runs", int, "Use at most so many runs of each model. [default: all]"),
    Flag("exclude", "models.exclude", str, "Models to leave out.", metavar="NAMES", parse=_names),
    Flag(
        "baseline",
        "models.baseline",
        str,
        "The years in which the models count as without warming. [default: 1850,1900]",
        metavar="FIRST,LAST",
        parse=_years,
    ),
    Flag(
        "warming",
        "models.warming",
        str,
        "Also ask the models about these levels of global warming. The event's is --cooler.",
        metavar="1.5,2,3",
        parse=_levels,
    ),
    Flag(
        "observations",
        "models.observations",
        list[str],
        "A further data set of the same quantity, for the synthesis. It may be repeated.",
        metavar="FILE",
    ),
)

CLUSTER = (
    Flag(
        "scheduler",
        "cluster.scheduler",
        str,
        "Use the running Dask cluster whose scheduler has this address.",
        metavar="ADDRESS",
    ),
    Flag(
        "workers",
        "cluster.workers",
        int,
        "How many worker processes to start here. [default: one per core]",
    ),
)

OUTPUT = Flag("output", "output.path", str, "The Zarr store to write, or to resume.", default=...)

CONFIDENCE = Flag(
    "confidence", "output.confidence", float, "The confidence of all limits. [default: 0.9]"
)

OVERWRITE = Flag(
    "overwrite",
    None,
    bool,
    "Replace an earlier result, once the new one is whole.",
    default=False,
)

#: The flags of the two subcommands that make and run a study, in the order of their help.
OF_FIT = (
    OUTPUT,
    *READING,
    REGION,
    BLOCK,
    *MAXIMA,
    *TREND,
    *MARGINS,
    *ESTIMATION,
    *LEVELS,
    *PAIRS,
    WEIGHTS,
    BOOTSTRAP,
    SEED,
    CONFIDENCE,
    *CLUSTER,
    OVERWRITE,
)
OF_ATTRIBUTE = (
    OUTPUT,
    *ATTRIBUTION,
    *MODELS,
    *READING,
    REGION,
    *MAXIMA,
    *MARGINS,
    CONFIDENCE,
    *CLUSTER,
    OVERWRITE,
)

#: Every flag of those two by its name.
FLAGS = {flag.name: flag for flag in (*OF_FIT, *OF_ATTRIBUTE)}


def _one_climate(choices: list[str]) -> dict[str, Any]:
    at = _covariate_values(choices)
    if any(isinstance(value, list) for value in at.values()):
        raise InputError("--at takes one value for each covariate here, such as year=2030.")
    return at


def _damage(text: str) -> list[list[float]]:
    usage = "--damage takes pairs of a value and the fraction lost, such as 50:0,150:1"
    pairs = [_numbers(pair.replace(":", ","), usage) for pair in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"{usage}, not {text!r}.")
    return pairs


def _of_events(*names: str) -> list[Flag]:
    """Flags of `fit` that set the key of the same name in [events]."""
    return [replace(FLAGS[name], key=f"events.{name}") for name in names]


OF_EVENTS = (
    OUTPUT,
    Flag(
        "window",
        "events.window",
        str,
        "The longest time that counts as one event, or a number of steps.",
        default="3D",
        metavar="3D",
        parse=_window,
    ),
    Flag("years", "events.years", int, "How many years to simulate.", default=1000),
    Flag(
        "period",
        "events.period",
        float,
        "Keep the values over the level that a site passes once in so many years. [default: 1]",
    ),
    Flag("seed", "events.seed", int, "The seed of the storms.", default=0),
    *READING,
    FLAGS["units"],
    FLAGS["deaccumulate"],
    *_of_events("start_month"),
    replace(*_of_events("months"), help="Fit the events of these months alone, such as 12,1,2."),
    replace(*_of_events("minima"), help="Model the lowest values, as for cold."),
    *TREND,
    *_of_events("location", "scale", "smoothing"),
    Flag(
        "at",
        "events.at",
        list[str],
        "With a trend, the climate of the storms, such as year=2030. [default: the last year's]",
        metavar="NAME=VALUE",
        parse=_one_climate,
    ),
    Flag(
        "max_distance",
        "events.max_distance",
        float,
        "How far an event reaches, in km or the units of x and y. [default: from the data]",
    ),
    Flag(
        "damage",
        "events.damage",
        str,
        "For losses: pairs of a value and the fraction that is lost at it.",
        metavar="50:0,150:1",
        parse=_damage,
    ),
    Flag(
        "exposure",
        "events.exposure",
        str,
        "The values at risk: a grid, or a CSV with lat, lon and value. [default: 1 at every site]",
        metavar="FILE",
        parse=lambda path: {"path": path},
    ),
    BOOTSTRAP,
    CONFIDENCE,
    *CLUSTER,
    OVERWRITE,
)
