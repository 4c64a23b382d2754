"""The specification of a marginal fit: which distribution, on which sample, by which method.

A store keeps a specification as a table of plain JSON values, its settings, which are also part of
the fit's recipe. `Spec.to_settings` and `Spec.from_settings` are the only code that knows that
table. An option that came after the first release is stored only where it differs from its
default, so that older stores still match the fits that made them.
"""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Self

from dxtreme.data.time.members import Sizes
from dxtreme.data.time.running import Length
from dxtreme.errors import Advised, InputError, check_choice
from dxtreme.inference.formulas.grammar import check_formula
from dxtreme.inference.formulas.parameters import Given
from dxtreme.margins.distributions import DISTRIBUTIONS
from dxtreme.margins.distributions.base import Distribution
from dxtreme.margins.distributions.gev import GEV
from dxtreme.margins.distributions.zeros import Rule

#: "joint" marks margins that were estimated together with the dependence.
Estimation = Literal["mle", "lmoments", "moments", "joint"]
#: "auto", "uniform" or a distance for all parameters, or one of those for each named parameter.
Reaches = str | float | Mapping[str, str | float]
#: The argument `smoothing`, in which None stands for no smoothing.
Smoothing = str | float | Mapping[str, str | float | None] | None


class Advice(NamedTuple):
    """What a doubt tells users to do, and the arguments that this names."""

    text: str
    advises: tuple[Advised, ...]


# The sample: which values are fitted.


@dataclass(frozen=True, kw_only=True)
class Maxima:
    """The extreme of each block."""

    #: Whether the extremes are minima. The parameters then describe the negated values.
    minima: bool = False
    #: The dimensions of an ensemble whose entries are further samples of the same site.
    members: Sizes = field(default_factory=list)
    #: Which zeros get a probability of their own: where they stand out ("auto"), all, or none.
    zeros: str | bool | None = "auto"
    #: Whether some blocks are known only within an interval. The fit's variables keep the bounds.
    has_intervals: bool = False
    #: The threshold under which values count only as an interval, "auto" for a test, or None.
    low_floods: str | float | None = None

    #: What a user must supply to make the sample again, for messages.
    source: ClassVar[str] = "maxima"
    #: Whether the blocks are the periods in which their values happened.
    has_true_blocks: ClassVar[bool] = True
    #: What the length of the record is counted in.
    counted: ClassVar[str] = "maxima"
    #: Maxima are not declustered.
    run_length: ClassVar[None] = None
    #: What the status too_few means, and how to avoid it.
    too_few: ClassVar[str] = "too few values, NaN"
    if_too_few: ClassVar[Advice] = Advice("A lower min_n= fits shorter records.", ("min_n",))
    #: What to try if the fit does not describe its own data.
    if_misfit: ClassVar[Advice] = Advice(
        "Look at those records for a change of instrument, repeated values or two kinds of event. "
        "Fit seasons apart, or describe the difference with a formula in location=.",
        ("location",),
    )
    #: From n values, the spread of a low shape is 1 + this / n times the asymptotic one.
    shape_spread_excess: ClassVar[float] = 15

    def to_settings(self) -> dict[str, Any]:
        """The entries of the stored settings that describe this sample."""
        settings = _common_settings(self)
        if self.zeros != "auto":
            settings["zeros"] = self.zeros
        if self.has_intervals:
            settings["has_intervals"] = True
        if self.low_floods is not None:
            settings["low_floods"] = self.low_floods
        return settings


@dataclass(frozen=True, kw_only=True)
class Exceedances:
    """The values of a raw series that lie beyond a threshold.

    The fields are the arguments of `dxtreme.fit_point_process`. A threshold that is given as a
    level can be a map, so it is kept among the variables of the fit and not here.
    """

    minima: bool = False
    members: Sizes = field(default_factory=list)
    block: str = "year"
    start_month: int | None = None
    months: Any = None
    quantile: float | None = None
    per_block: bool = False
    run_length: int | None = None
    years: float | None = None
    rounding: float | str | None = "auto"
    window: Length | None = None
    reduce: str = "auto"
    #: Whether the data is a list of peaks without dates.
    undated: bool = False

    source: ClassVar[str] = "daily series"
    counted: ClassVar[str] = "blocks"
    #: Zeros lie under the threshold, so none is set apart.
    zeros: ClassVar[None] = None
    has_intervals: ClassVar[bool] = False
    low_floods: ClassVar[None] = None
    too_few: ClassVar[str] = (
        "too few exceedances, or a quantile on the lowest value, as of dry days; NaN"
    )
    if_too_few: ClassVar[Advice] = Advice(
        "A lower threshold gives more exceedances.", ("threshold",)
    )
    if_misfit: ClassVar[Advice] = Advice(
        "Raise threshold= or quantile=, decluster with run_length=, or use fit_gev.",
        ("threshold", "quantile", "run_length", "fit_gev"),
    )
    shape_spread_excess: ClassVar[float] = 25

    @property
    def is_list_of_peaks(self) -> bool:
        """Whether the data holds only selected values, from a record whose length is `years`."""
        return self.years is not None

    @property
    def has_true_blocks(self) -> bool:
        """Whether the blocks are the periods in which their values happened."""
        return not self.is_list_of_peaks

    @property
    def sign(self) -> int:
        """The factor that turns the data into values whose large ones are extreme."""
        return -1 if self.minima else 1

    def to_settings(self) -> dict[str, Any]:
        """The entries of the stored settings that describe this sample."""
        rule: dict[str, Any] = {
            "block": self.block,
            "start_month": self.start_month,
            "months": self.months,
            "quantile": self.quantile,
            "per_block": self.per_block,
            "run_length": self.run_length,
            **_common_settings(self),
        }
        if self.years is not None:
            rule["years"] = self.years
        if self.rounding != "auto":
            rule["rounding"] = self.rounding
        if self.window is not None:
            rule["window"] = self.window
            rule["reduce"] = self.reduce
        if self.undated:
            rule["undated"] = True
        return _common_settings(self) | {"thresholds": rule}


Sample = Maxima | Exceedances
_OPTIONS_OF_MAXIMA = ("zeros", "has_intervals", "low_floods")


def _common_settings(sample: Sample) -> dict[str, Any]:
    settings: dict[str, Any] = {"minima": sample.minima}
    if sample.members:
        settings["members"] = sample.members
    return settings


# The method: what the sites share.


@dataclass(frozen=True)
class SiteBySite:
    """Every site is fitted to its own values alone."""

    #: Whether the estimate at a site depends on the values of other sites.
    borrows: ClassVar[bool] = False

    def to_settings(self) -> dict[str, Any]:
        """The entries of the stored settings that describe this method."""
        return {}


@dataclass(frozen=True)
class Smoothed:
    """Every site is fitted alone, and its coefficients are then drawn towards its neighbours'."""

    reaches: Reaches = "auto"

    borrows: ClassVar[bool] = True

    def to_settings(self) -> dict[str, Any]:
        """The entries of the stored settings that describe this method."""
        # In a store, "auto" without "adaptive" has always stood for what is now called "uniform".
        if "auto" in _each_of(self.reaches):
            return {"smoothing": self.reaches, "adaptive": True}
        return {"smoothing": _renamed(self.reaches, "uniform", "auto")}


def _each_of(reaches: Reaches) -> list[str | float]:
    return list(reaches.values()) if isinstance(reaches, Mapping) else [reaches]


def _renamed(reaches: Reaches, old: str, new: str) -> Reaches:
    if isinstance(reaches, Mapping):
        return {name: new if reach == old else reach for name, reach in reaches.items()}
    return new if reaches == old else reaches


@dataclass(frozen=True)
class Surface:
    """One regression, a trend surface, is fitted to all sites at once."""

    scale_link: str = "log"
    #: The coordinates of the sites that stand in the formulas.
    site_covariates: tuple[str, ...] = ()

    borrows: ClassVar[bool] = True

    def to_settings(self) -> dict[str, Any]:
        """The entries of the stored settings that describe this method."""
        return {"scale_link": self.scale_link, "site_covariates": list(self.site_covariates)}


@dataclass(frozen=True)
class Interpolated:
    """The estimates of a fit at gauges were kriged to other places."""

    #: The coordinates, such as the elevation, that were used besides the position.
    using: tuple[str, ...]
    n_gauges: int
    #: Whether the quantity was taken to be positive everywhere.
    is_positive: bool

    borrows: ClassVar[bool] = True

    def to_settings(self) -> dict[str, Any]:
        """The entries of the stored settings that describe this method."""
        return {"interpolated": vars(self) | {"using": list(self.using)}}


Method = SiteBySite | Smoothed | Surface | Interpolated


def chosen_method(smoothing: Smoothing, pooled: bool, scale_link: str) -> Method:
    """The method that the arguments of a public fit ask for."""
    reaches = _checked_reaches(smoothing)
    check_choice("scale_link", scale_link, ("log", "identity"))
    if pooled and reaches is not None:
        raise InputError(
            "pooled=True fits one surface, so there is nothing to smooth.",
            advises=["pooled", "smoothing"],
        )
    if pooled:
        return Surface(scale_link)
    if scale_link != "log":
        raise InputError(
            "scale_link='identity' goes with pooled=True.", advises=["scale_link", "pooled"]
        )
    if reaches is None:
        return SiteBySite()
    return Smoothed(reaches)


def _checked_reaches(smoothing: Smoothing) -> Reaches | None:
    """The argument `smoothing` as plain values."""
    if smoothing is None:
        return None
    if isinstance(smoothing, Mapping) and smoothing:
        return {
            str(name): 0.0 if reach is None else _checked_reach(reach)
            for name, reach in smoothing.items()
        }
    return _checked_reach(smoothing)


def _checked_reach(value: Any) -> str | float:
    if isinstance(value, str) and value in ("auto", "uniform"):
        return value
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value < math.inf):
        raise InputError(
            "smoothing is 'auto', a distance, 'uniform', or a mapping such as {'shape': 300}, and "
            f"not {value!r}."
        )
    return float(value)


#: Beyond this persistence, too few independent years are left for any limits.
MOST_PERSISTENCE = 0.9


def checked_persistence(value: Any) -> float:
    """The argument `persistence` as a plain number."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 <= value <= MOST_PERSISTENCE):
        raise InputError(
            f"persistence is a correlation from 0 to {MOST_PERSISTENCE}, and not {value!r}."
        )
    return float(value)


def variance_inflation(persistence: float) -> float:
    """By what factor years that carry this share over raise the variance of a mean or a trend."""
    return (1 + persistence) / (1 - persistence)


@dataclass(frozen=True, kw_only=True)
class Spec:
    """All the arguments that determine a marginal fit, apart from its data and covariates."""

    #: The name of the model in a store: that of a distribution, "point_process" or "gpd".
    model: str
    #: Each parameter as None if it is estimated, a number if it is fixed, or a formula.
    parameters: Given
    sample: Sample
    method: Method = SiteBySite()
    estimation: Estimation = "mle"
    #: "month" or "season" if those are fitted apart. "auto" is settled once the blocks are known.
    by: str | None = None
    #: Sites with fewer values are not fitted.
    min_n: int
    #: The units of the data.
    units: str | None = None
    #: The correlation of one year with the next, for which errors and tests allow.
    persistence: float = 0.0
    #: The covariates that differ from site to site.
    own_covariates: tuple[str, ...] = ()

    @property
    def distribution(self) -> Distribution:
        """The distribution of a block's extreme. Exceedances imply a GEV."""
        return GEV if self.thresholds else DISTRIBUTIONS[self.model].for_sign(self.sign)

    @property
    def zero_rule(self) -> Rule:
        """Which zeros get a probability of their own. A law of logarithms can hold none."""
        zeros = self.sample.zeros
        if zeros != "auto":
            return zeros
        if self.sample.low_floods is not None:  # They are low floods.
            return None
        return True if self.distribution.log_base else zeros

    @property
    def minima(self) -> bool:
        """Whether the extremes are minima."""
        return self.sample.minima

    @property
    def sign(self) -> float:
        """-1 for minima, whose negatives the parameters describe, and 1 for maxima."""
        return -1.0 if self.minima else 1.0

    @property
    def members(self) -> Sizes:
        """The dimensions of an ensemble's members, which the data of a fit has along its time."""
        return self.sample.members

    @property
    def thresholds(self) -> Exceedances | None:
        """The sample if it consists of exceedances, and otherwise None."""
        if isinstance(self.sample, Exceedances):
            return self.sample
        return None

    @property
    def scaling(self) -> str | None:
        """The formula of a factor on both location and scale, if there is one."""
        formula = self.parameters.get("scaling")
        return formula if isinstance(formula, str) else None

    @property
    def formulas(self) -> list[str]:
        """The formulas of the parameters that have one."""
        return [value for value in self.parameters.values() if isinstance(value, str)]

    @property
    def estimates_shape(self) -> bool:
        """Whether the distribution has a shape, and the fit estimates it."""
        return self.distribution.has_shape and not self.is_fixed("shape")

    @property
    def covariate_names(self) -> set[str]:
        """All that the formulas name."""
        return set().union(*map(check_formula, self.formulas))

    def is_fixed(self, parameter: str) -> bool:
        """Whether the user gave this parameter as a number."""
        return isinstance(self.parameters.get(parameter), float | int)

    def to_settings(self) -> dict[str, Any]:
        """The specification as a store and a recipe keep it."""
        persistence = {"persistence": self.persistence} if self.persistence else {}
        own = {"own_covariates": list(self.own_covariates)} if self.own_covariates else {}
        return {
            **self.parameters,
            "model": self.model,
            "by": self.by,
            "method": self.estimation,
            "min_n": self.min_n,
            **self.sample.to_settings(),
            "units": self.units,
            **self.method.to_settings(),
            **persistence,
            **own,
        }

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The inverse of `to_settings`."""
        unread = dict(settings)
        return cls(
            model=unread.pop("model"),
            by=unread.pop("by"),
            estimation=unread.pop("method"),
            min_n=unread.pop("min_n"),
            units=unread.pop("units"),
            persistence=unread.pop("persistence", 0.0),
            own_covariates=tuple(unread.pop("own_covariates", ())),
            sample=_take_sample(unread),
            method=_take_method(unread),
            # The entries that are left are the parameters.
            parameters=unread,
        )


def _take_sample(unread: dict[str, Any]) -> Sample:
    """Remove the entries of the sample from stored settings, and return that sample."""
    minima = unread.pop("minima")
    members = unread.pop("members", [])
    if "thresholds" in unread:
        return Exceedances(**unread.pop("thresholds"))
    options = {key: unread.pop(key) for key in _OPTIONS_OF_MAXIMA if key in unread}
    return Maxima(minima=minima, members=members, **options)


def _take_method(unread: dict[str, Any]) -> Method:
    """Remove the entries of the method from stored settings, and return that method."""
    if stored := unread.pop("interpolated", None):
        return Interpolated(**stored | {"using": tuple(stored["using"])})
    if "site_covariates" in unread:
        return Surface(unread.pop("scale_link"), tuple(unread.pop("site_covariates")))
    if "smoothing" in unread:
        reaches = unread.pop("smoothing")
        if unread.pop("adaptive", False):
            return Smoothed(reaches)
        return Smoothed(_renamed(reaches, "auto", "uniform"))
    return SiteBySite()
