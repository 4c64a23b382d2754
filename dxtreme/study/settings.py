"""The tables that every study has. Each of the others stands in its module of `analyses`."""

import datetime
import difflib
import inspect
import os
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from dask.utils import parse_bytes
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from dxtreme.defaults import CONFIDENCE
from dxtreme.errors import InputError

NO_DEFAULT = inspect.Parameter.empty


def _date_text(value: Any) -> Any:
    text = str(value) if isinstance(value, int | datetime.date) else value
    if isinstance(text, str) and not re.fullmatch(r"\d{4}(-\d\d(-\d\d([ T].+)?)?)?", text):
        raise ValueError("write a year or a year-first date, such as 1979 or '1979-07-01'")
    return text


# TOML has no null, so a word stands for None.
Estimated = Annotated[float | str | None, BeforeValidator(lambda v: None if v == "estimate" else v)]
NoneAsWord = BeforeValidator(lambda v: None if v == "none" else v)
By = Annotated[Literal["auto", "month", "season"] | None, NoneAsWord]
Date = Annotated[str | None, BeforeValidator(_date_text)]
Codes = Annotated[
    list[float | str] | None, BeforeValidator(lambda v: v if isinstance(v, list | None) else [v])
]
Limits = Annotated[list[float], Field(min_length=2, max_length=2)] | None
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Selector = dict[str, float | int | str]
At = dict[str, float | list[float]]
# Kept out of every dump and repr, and so out of results and logs.
Secrets = Annotated[dict[str, Any], Field(default_factory=dict, exclude=True, repr=False)]


class Section(BaseModel):
    """A table of a study file.

    A table whose keys are the arguments of Python functions names those functions::

        class Maxima(Section, arguments_of=[block_maxima]):
            min_coverage: float

    A key that is declared without a default then takes it from the first of these functions that
    has an argument of its name.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, hide_input_in_errors=True)
    #: Whether the table decides a fit, so that an output refuses other values of its keys.
    decides_fits: ClassVar[bool] = False
    #: The keys of such a table that may change all the same.
    free_keys: ClassVar[set[str]] = set()
    #: The Python functions whose arguments its keys are.
    functions: ClassVar[tuple[Callable[..., Any], ...]] = ()

    def __init_subclass__(cls, arguments_of: Sequence[Callable[..., Any]] = ()) -> None:
        super().__init_subclass__()
        cls.functions = tuple(arguments_of)
        # This runs before pydantic collects the fields, so it finds these defaults.
        for key in inspect.get_annotations(cls):
            if key not in vars(cls) and (default := cls.default_in_python(key)) is not NO_DEFAULT:
                setattr(cls, key, default)

    @classmethod
    def default_in_python(cls, key: str) -> Any:
        """The default of the argument that a key stands for, or `NO_DEFAULT`."""
        for function in cls.functions:
            argument = inspect.signature(function).parameters.get(key)
            if argument is not None:
                default = argument.default
                return list(default) if isinstance(default, tuple) else default  # As in TOML.
        return NO_DEFAULT

    @classmethod
    def function_names(cls) -> list[str]:
        """The names by which advice refers to `functions`."""
        return [function.__name__ for function in cls.functions]

    def changed_keys(self) -> dict[str, Any]:
        """The keys that are not at their defaults. Recipes hold these, so keys can be added."""
        keys = self.model_dump(exclude_defaults=True)
        # JSON has no infinity.
        return {key: "inf" if value == float("inf") else value for key, value in keys.items()}

    def identity(self) -> dict[str, Any]:
        """The keys to which the fits of an output are tied."""
        keys = self.changed_keys()
        return {key: value for key, value in keys.items() if key not in self.free_keys}

    def uses_of_dependence(self) -> list[str]:
        """The names of this table's requests that need a fit of the dependence."""
        return []


class File(Section):
    path: str
    #: These three are for text tables alone.
    dayfirst: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: Codes = None

    @property
    def dialect(self) -> dict[str, Any]:
        """The arguments of the readers of tables."""
        return self.model_dump(include={"dayfirst", "decimal", "encoding", "missing"})


class Data(File):
    decides_fits = True
    free_keys: ClassVar = {"path", "sites"}

    var: str | Annotated[list[str], Field(min_length=1)] | None = None
    #: Names of further variables, with their expressions.
    derived: dict[str, str] = {}
    #: Whether the values are running totals. With "auto", a sample of them decides.
    deaccumulate: Literal["auto"] | bool = "auto"
    #: The units to which the variable is converted.
    units: str | None = None
    drop_leap_day: bool = False
    sites: str | None = None
    storage_options: Secrets
    start: Date = None
    end: Date = None
    lat: Limits = None
    lon: Limits = None
    x: Limits = None
    y: Limits = None
    select: dict[str, int | float | str] = {}
    #: A file with polygons or a mask, over which the series is averaged.
    region: str | None = None

    def identity(self) -> dict[str, Any]:
        """The keys, with the name of the region's file in place of its path."""
        keys = super().identity()
        if self.region:
            keys["region"] = os.path.basename(self.region.rstrip("/\\"))
        return keys


class IndexFile(File):
    column: str | None = None
    storage_options: Secrets


class Output(Section):
    path: str
    #: That of all limits in the output.
    confidence: Share = CONFIDENCE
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
    """The settings of a study. `make_study` adds an attribute for the table of each analysis."""

    data: Data
    output: Output
    covariates: dict[str, IndexFile] = {}
    cluster: Cluster = Cluster()

    if TYPE_CHECKING:

        def __getattr__(self, table: str) -> Any: ...

    @property
    def tables(self) -> dict[str, Section]:
        """The tables that were given, and those that apply without being given."""
        return {name: table for name, table in self if isinstance(table, Section)}

    def with_keys(self, table: str, **keys: Any) -> Self:
        """The same study, with other values for some keys of one table."""
        return self.model_copy(update={table: getattr(self, table).model_copy(update=keys)})

    def per_variable(self) -> list[Self]:
        """A study of each variable alone."""
        names = self.data.var if isinstance(self.data.var, list) else [self.data.var]
        if len(set(names)) < len(names):
            raise InputError("data.var lists a variable twice.")
        return [self.with_keys("data", var=name) for name in names]

    def identity(self) -> dict[str, Any]:
        """The settings that decide the fits. Where files lie and who computes do not."""
        return {name: table.identity() for name, table in self.tables.items() if table.decides_fits}

    def uses_of_dependence(self) -> list[str]:
        """The tables and keys that were given and that make no sense without a dependence fit."""
        return [key for table in self.tables.values() for key in table.uses_of_dependence()]


def check_size(key: str, size: str) -> None:
    """Refuse a text that is no amount of memory."""
    try:
        parse_bytes(size)
    except ValueError:
        raise InputError(f"{key} must be a size such as '16GiB', not {size!r}.") from None


def unknown_key(key: str, valid: list[str]) -> str:
    """Name a key that does not exist, with the nearest that does."""

    def last_part(dotted: str) -> str:
        return dotted.rpartition(".")[2].lower()

    def likeness(candidate: str) -> float:
        return difflib.SequenceMatcher(None, last_part(key), last_part(candidate)).ratio()

    return f"unknown key '{key}'. Did you mean '{max(valid, key=likeness)}'?"
