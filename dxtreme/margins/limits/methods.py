"""The limits of any statistic of a marginal fit, and the table of the method that each one gets.

Return levels, their changes, attribution and the command all get their limits from `limits_of`.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple

import xarray as xr

from dxtreme.doubts import Doubt, announce, at_sites
from dxtreme.errors import UnsupportedError, check_choice, check_share
from dxtreme.inference.estimate import REPLICATE
from dxtreme.inference.resampling.driver import bootstrap
from dxtreme.inference.resampling.result import Bootstrap
from dxtreme.inference.results import estimate_of, result_of
from dxtreme.margins.checks.lazy import warning_when_computed
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.limits.normal import normal_limits
from dxtreme.margins.limits.percentiles import OfLaws, drawn_limits, resampled_limits
from dxtreme.margins.spec import Interpolated, Smoothed

BOUNDS = ["lower", "upper"]
# The number of bootstrap replicates behind limits.
_REPLICATES = 200
_SOURCES_OF_COVARIANCE = {Smoothed: "jackknife over years", Interpolated: "kriging variance"}


class Methods(NamedTuple):
    """The default method for each kind of `Statistic`, and all those that a kind of fit allows."""

    level: str
    annual: str
    event: str
    other: str
    allowed: tuple[str, ...]


_ALL = ("profile", "normal", "bootstrap")
_WITHOUT_PROFILE = ("normal", "bootstrap")
_OF_MOMENTS = ("bulletin", *_WITHOUT_PROFILE)
_ONLY_NORMAL = Methods("normal", "normal", "normal", "normal", ("normal",))
_ONLY_BOOTSTRAP = Methods("bootstrap", "bootstrap", "bootstrap", "bootstrap", ("bootstrap",))

#: The defaults are those whose coverage docs/validation.md gives.
METHODS = {
    "fit of each site by likelihood": Methods("profile", "normal", "profile", "normal", _ALL),
    "fit of an ensemble": Methods("profile", "normal", "normal", "normal", _ALL),
    "smoothed fit": Methods("normal", "normal", "normal", "normal", _WITHOUT_PROFILE),
    "trend surface": Methods("normal", "normal", "bootstrap", "normal", _WITHOUT_PROFILE),
    "fit that was moved to other sites": _ONLY_NORMAL,
    "fit by L-moments": _ONLY_BOOTSTRAP,
    "fit by moments": Methods("bulletin", "normal", "bootstrap", "normal", _OF_MOMENTS),
    "fit made with joint=True": _ONLY_BOOTSTRAP,
}


class Statistic(NamedTuple):
    """Some variables that are read off a fit, and that are to get limits."""

    #: "level" is the return level of one distribution. "annual" is that of a year with several,
    #: which is biased upward, since it follows whichever tail came out too heavy. "event" is what
    #: an attribution reports, which can be infinite. "other" is any smooth function of the fit.
    kind: Literal["level", "annual", "event", "other"]
    #: Their values for an estimate, whose parameters may have further dimensions.
    of: Callable[[MarginEstimate], xr.Dataset]
    #: Their profile limits along ``bound``, for a confidence and `small_sample`, if they have any.
    profile: Callable[[float, bool], xr.Dataset] | None = None
    #: For an "event", the same values from plain arrays. Its other limits are percentiles of those.
    of_laws: OfLaws | None = None
    #: For a "level", like `profile` by the method of Bulletin 17C.
    bulletin: Callable[[float, bool], xr.Dataset] | None = None


def kind_of_fit(estimate: MarginEstimate) -> str:
    """The row of `METHODS` that an estimate belongs to."""
    if estimate.is_smoothed:
        return "smoothed fit"
    if isinstance(estimate.spec.method, Interpolated):
        return "fit that was moved to other sites"
    if estimate.spec.method.borrows:
        return "trend surface"
    if estimate.spec.estimation == "lmoments":
        return "fit by L-moments"
    if estimate.spec.estimation == "moments":
        return "fit by moments"
    if estimate.spec.estimation == "joint":
        return "fit made with joint=True"  # Its bootstrap refuses, and names the fit to resample.
    if estimate.spec.members:
        return "fit of an ensemble"
    return "fit of each site by likelihood"


def limits_of(
    estimate: MarginEstimate,
    statistic: Statistic,
    values: xr.Dataset,
    confidence: float,
    method: str = "auto",
    small_sample: bool = True,
) -> xr.Dataset:
    """The limits along ``bound`` of `values`, which the statistic has at the estimate.

    Each variable gets the attributes ``confidence`` and ``method``. A limit is NaN where its value
    is, and any other NaN raises a doubt.
    """
    check_share("confidence", confidence)
    method = _chosen_method(estimate, statistic, method)
    if method == "profile":
        assert statistic.profile is not None
        found = statistic.profile(confidence, small_sample)
        title = "profile likelihood"
    elif method == "bulletin":
        assert statistic.bulletin is not None
        found = statistic.bulletin(confidence, small_sample)
        title = "Bulletin 17C"
    elif method == "normal":
        found = _from_covariance(estimate, statistic, values, confidence, small_sample)
        title = _covariance_title(estimate, statistic)
    elif statistic.of_laws is not None:
        found = resampled_limits(estimate, statistic.of_laws, values, confidence)
        title = "bootstrap over years"
    else:
        boot = bootstrap(result_of(estimate), _REPLICATES)
        found = boot.intervals(
            confidence,
            statistic=lambda fit: statistic.of(estimate_of(fit)),
            # Reflected replicates would repeat the bias of an annual level, and not undo it.
            method="basic" if statistic.kind == "annual" else "reflected",
            batched=True,
        )
        title = bootstrap_title(boot)

    limits = {}
    for name, value in values.items():
        own = found[name].where(value.notnull()).transpose(*value.dims, "bound")
        own = _doubted_if_lost(own.assign_coords(bound=BOUNDS), value, estimate.site_dims)
        limits[name] = own.drop_attrs(deep=False).assign_attrs(confidence=confidence, method=title)
    return xr.Dataset(limits)


def smooth_limits(
    estimate: MarginEstimate, function: Callable[[MarginEstimate], xr.DataArray], confidence: float
) -> xr.DataArray:
    """`limits_of` for one smooth function of the parameters, such as the change of a level."""

    def as_dataset(each: MarginEstimate) -> xr.Dataset:
        return function(each).to_dataset(name="value")

    statistic = Statistic("other", as_dataset)
    return limits_of(estimate, statistic, as_dataset(estimate), confidence)["value"]


def bootstrap_title(boot: Bootstrap) -> str:
    """The attribute ``method`` of limits that come from this bootstrap."""
    return f"bootstrap, {boot.replicates.sizes[REPLICATE]} replicates"


def _chosen_method(estimate: MarginEstimate, statistic: Statistic, method: str) -> str:
    """Resolve "auto", and refuse a method that the fit or the statistic does not allow."""
    check_choice("method", method, ("auto", *_ALL, "bulletin"))
    kind = kind_of_fit(estimate)
    if method == "auto":
        return getattr(METHODS[kind], statistic.kind)
    if method not in METHODS[kind].allowed:
        allowed = " or ".join(f"method={each!r}" for each in METHODS[kind].allowed)
        raise UnsupportedError(f"A {kind} has no {method} limits. Use {allowed}.")
    if method in ("profile", "bulletin") and statistic.profile is None:
        raise UnsupportedError(
            f"{method.title()} limits are for the level of one month or season, and not of the "
            "whole year. Use method='normal' or method='bootstrap'."
        )
    return method


def _from_covariance(
    estimate: MarginEstimate,
    statistic: Statistic,
    values: xr.Dataset,
    confidence: float,
    small_sample: bool,
) -> xr.Dataset:
    """Limits that take the coefficients as normal."""
    if statistic.of_laws is not None:
        return drawn_limits(estimate, statistic.of_laws, values, confidence)
    limits = {}
    for name, value in values.items():
        variable = functools.partial(_one_variable, statistic, name)
        biased = statistic.kind == "annual"
        limits[name] = normal_limits(estimate, variable, value, confidence, small_sample, biased)
    return xr.Dataset(limits)


def _covariance_title(estimate: MarginEstimate, statistic: Statistic) -> str:
    usual = "delta method" if statistic.of_laws is None else "sandwich over years"
    return _SOURCES_OF_COVARIANCE.get(type(estimate.spec.method), usual)


def _one_variable(statistic: Statistic, name: Hashable, estimate: MarginEstimate) -> xr.DataArray:
    return statistic.of(estimate)[name]


def _doubted_if_lost(limits: xr.DataArray, values: xr.DataArray, sites: tuple) -> xr.DataArray:
    """Return the limits, and warn if a known value has a NaN limit. Lazy ones warn later."""
    lost = limits.isnull().any("bound") & values.notnull()
    sites = tuple(dim for dim in sites if dim in lost.dims)
    flags = lost.any([dim for dim in lost.dims if dim not in sites]).to_dataset(name="lost")
    if flags.chunks:
        return warning_when_computed(limits, flags, sites, _lost_doubts, set())
    announce(_lost_doubts(flags, 1.0))
    return limits


def _lost_doubts(flags: xr.Dataset, share: float) -> list[Doubt]:
    flagged = flags["lost"]
    if not flagged.any():
        return []
    finding = f"{at_sites(flagged.sum(), flagged.size)} a limit could not be found, and is NaN."
    advice = "Fix the shape with shape=, or take the limits from the bootstrap."
    return [Doubt("limits_not_found", finding, advice, flagged, advises=["shape"])]
