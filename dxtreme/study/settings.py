"""The settings of a study, as a TOML file or the command gives them."""

import datetime
import re
from typing import Annotated, Any, Literal

from dask.utils import parse_bytes
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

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
    """A table of a study file."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, hide_input_in_errors=True)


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
    var: str | Annotated[list[str], Field(min_length=1)] | None = None
    #: Names of further variables, with their expressions.
    derived: dict[str, str] = {}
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


class IndexFile(File):
    column: str | None = None


class Maxima(Section):
    block: Literal["year", "season", "month"] = "year"
    start_month: int | None = None
    months: list[int] | None = None
    min_coverage: float = 0.9
    minima: bool = False


class Margins(Section):
    model: Literal["gev", "point_process", "gpd"] = "gev"
    location: Estimated = None
    scale: Estimated = None
    shape: Estimated = None
    by: By = "auto"
    method: Literal["mle", "lmoments"] = "mle"
    min_n: int = 10
    pooled: bool = False
    scale_link: Literal["log", "identity"] = "log"
    threshold: float | None = None
    quantile: float | None = None
    per_block: bool = False
    run_length: int | None = None


class MarginChecks(Section):
    #: The number of simulated records, or 0 for no test.
    goodness_of_fit: Annotated[int, Field(ge=0)] = 0
    level: Share = 0.05
    thresholds: list[float] | None = None
    quantiles: list[float] | None = None


class Risk(Section):
    periods: Annotated[list[Annotated[float, Field(gt=1)]], Field(min_length=1)] = [10, 100]
    at: At = {}
    #: Names of groups of sites, for joint return levels.
    joint: dict[str, list[Selector]] = {}


class Dependence(Section):
    #: "none" fits the margins alone.
    model: str = "BrownResnick"
    #: The model's own keyword arguments.
    parameters: dict[str, Estimated] = {}
    #: Models to choose among: by name, what each changes in `model` and `parameters`.
    candidates: dict[str, dict[str, Estimated]] = {}
    #: "gev" stands for the study's own marginal model, whatever its kind.
    margins: Literal["gev", "ranks"] = "gev"
    joint: bool = False
    stderr: Literal["auto", "godambe", "sandwich"] = "auto"
    max_distance: float | None = None
    metric: Literal["sphere", "planar"] | None = None
    weights: Literal["area"] | None = None


class StabilityTest(Section):
    window: int | list[int] | None = None
    by: By = "auto"
    n: int = 200
    quantile: float = 0.9
    seed: int = 0
    level: Share = 0.05
    #: Whether what is rejected is kept out of the fit, to validate it on.
    mask: bool = True


class Validation(Section):
    strata: dict[str, str] = {}
    bins: int | list[float] = 4
    max_distance: Positive | None = None


class DependenceMap(Section):
    origin: Selector
    at: At = {}


class Diagnostics(Section):
    strata: dict[str, str] = {}
    bins: int | list[float] = 10
    max_distance: Positive | None = None
    at: At = {}
    distances: list[Positive] = []
    direction: float | None = None
    map: DependenceMap | None = None


class Concurrence(Section):
    #: Names of sites to map the probability around.
    origins: dict[str, Selector] = {}
    area: bool = True
    method: Literal["kendall", "block", "permutation", "unbiased", "extremal"] = "kendall"
    block_size: int | None = None
    ties: Literal["a", "b"] = "b"
    max_distance: Positive = float("inf")
    interpolation: Literal["nearest", "spline"] = "nearest"
    strata: dict[str, str] = {}
    n: Annotated[int, Field(ge=2)] = 200


class Spells(Section):
    """What the two models of daily series share in asking for long spells."""

    days: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)]
    #: By default the fitted one.
    quantiles: list[Share] = []
    at: At = {}


class ConditionalSpells(Spells):
    #: Names of groups of sites that must all exceed together.
    joint: dict[str, list[Selector]] = {}
    run_length: Annotated[int, Field(ge=1)] = 10
    n: Annotated[int, Field(ge=1000)] = 250_000


class ConditionalChecks(Section):
    quantiles: list[Share] = []
    bins: int | list[float] = 8
    #: The site whose events are set against simulated ones.
    origin: Selector | None = None
    at: At = {}


class DailyModel(Section):
    #: The model's own keyword arguments.
    parameters: dict[str, bool | Estimated] = {}
    #: Models to choose among: by name, what each changes in `parameters`.
    candidates: dict[str, dict[str, bool | Estimated]] = {}
    quantile: float = 0.95
    minima: bool = False


class Conditional(DailyModel):
    days: int = 5
    months: list[int] | None = None
    max_distance: Positive = float("inf")
    metric: Literal["sphere", "planar"] | None = None
    checks: ConditionalChecks | None = None
    spells: ConditionalSpells | None = None


class HeatwaveSpells(Spells):
    #: In the place of quantiles.
    levels: list[float] = []
    #: The two years whose chances are compared.
    years: Limits = None
    #: Simulated seasons for return periods, or 0 for none.
    n: Annotated[int, Field(ge=0)] = 10_000


class HeatwaveChecks(Section):
    quantiles: list[Share] = []
    strata: dict[str, str] = {}
    at: At = {}
    #: Simulated records for the Bayesian p-values.
    n: Annotated[int, Field(ge=20)] = 1000


class Heatwaves(DailyModel):
    trends: Literal["none", "year", "year_and_day"] = "none"
    months: list[int] = [6, 7, 8]
    threshold: float | None = None
    method: Literal["mcmc", "pairwise"] = "mcmc"
    min_n: int = 20
    max_lag: int = 3
    chains: int = 4
    draws: int = 1000
    warmup: int = 500
    thin: int | None = None
    prior: dict[str, list[float]] = {}
    seed: Annotated[int, Field(ge=0)] = 0
    max_sites: int = 100
    checks: HeatwaveChecks | None = None
    spells: HeatwaveSpells | None = None


class Resampling(Section):
    n: Annotated[int, Field(ge=0)] = 0
    #: Years, or for the conditional model also days, as in "20D", which is its default.
    block: Annotated[int, Field(ge=1)] | Annotated[str, Field(pattern=r"^\d+D$")] = 1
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
    covariates: dict[str, IndexFile] = {}
    margins: Margins = Margins()
    test: StabilityTest | None = None
    dependence: Dependence = Dependence()
    bootstrap: Resampling = Resampling()
    diagnostics: Diagnostics | None = None
    validation: Validation = Validation()
    margin_checks: MarginChecks | None = None
    risk: Risk | None = None
    concurrence: Concurrence | None = None
    conditional: Conditional | None = None
    heatwaves: Heatwaves | None = None
    cluster: Cluster = Cluster()

    @property
    def daily(self) -> Conditional | Heatwaves | None:
        """The model of the daily series, if the study has one in the place of maxima."""
        return self.conditional or self.heatwaves

    @property
    def margins_alone(self) -> bool:
        """Whether this is a study of maxima that fits no dependence."""
        return self.dependence.model == "none"

    @property
    def uses_of_dependence(self) -> list[str]:
        """The tables and keys that were given and that make no sense without a dependence fit."""
        keys = self.dependence.model_dump(exclude_defaults=True, exclude={"model", "metric"})
        tables = {
            "diagnostics": self.diagnostics,
            "validation": self.validation != Validation(),
            "risk.joint": self.risk and self.risk.joint,
        }
        return [*(f"dependence.{key}" for key in keys), *(k for k, v in tables.items() if v)]

    def per_variable(self) -> list["Study"]:
        """A study of each variable alone."""
        names = self.data.var if isinstance(self.data.var, list) else [self.data.var]
        if len(set(names)) < len(names):
            raise InputError("data.var lists a variable twice.")
        each = (self.data.model_copy(update={"var": name}) for name in names)
        return [self.model_copy(update={"data": data}) for data in each]

    def identity(self) -> dict[str, Any]:
        """The settings that decide the fits. Where files lie and who computes do not.

        Defaults are left out, so that an output still resumes when later releases add keys.
        """
        tables = ("data", "maxima", "margins", "test", "dependence", "conditional", "heatwaves")
        sections = {name: section for name in tables if (section := getattr(self, name))}
        dump = {
            name: section.model_dump(
                exclude_defaults=True, exclude={"checks", "spells", "max_sites"}
            )
            for name, section in sections.items()
        }
        dump["data"] = {
            key: value for key, value in dump["data"].items() if key not in ("path", "sites")
        }
        if self.dependence.max_distance == float("inf"):
            dump["dependence"]["max_distance"] = "inf"
        return dump


def check_size(key: str, size: str) -> None:
    """Refuse a text that is no amount of memory."""
    try:
        parse_bytes(size)
    except ValueError:
        raise InputError(f"{key} must be a size such as '16GiB', not {size!r}.") from None
