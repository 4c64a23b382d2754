"""The finding of a whole attribution, in paragraphs that can be quoted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.climate.protocol import WARMING, Findings
from dxtreme.climate.regions import REGION
from dxtreme.climate.sentences import lower_median, rounded, two_digits
from dxtreme.climate.synthesis import RATIO, SOURCE, UNRELIABLE, is_relative
from dxtreme.data.units import percent, written

#: Where fewer of the models have the sign of their median, a map says that they disagree.
AGREEMENT = 0.8
# So many regions get a paragraph each.
_MOST_REGIONS = 10
_APART = "the two disagree beyond their limits, so the joint figure is in doubt."
_LIMITS = (
    "This method cannot show that warming caused this one event, or what else made it harmful. It "
    "counts as warming whatever rose with the global temperature, such as cleaner air, and its "
    "limits do not allow for an error that all models share."
)


def statement(findings: Findings) -> Iterator[str]:
    """The past, the future if it was asked for, and what the method cannot show."""
    sizes = findings.synthesis["n_models"].sizes
    if set(sizes) == {REGION} and 1 < sizes[REGION] <= _MOST_REGIONS:
        for name in findings.synthesis[REGION].values:
            parts: list[Any] = [each and each.sel({REGION: name}) for each in findings]
            own = Findings(*parts)
            yield f"Region {name}: {' '.join(_paragraphs(own))}"
    else:
        yield from _paragraphs(findings)
    yield _LIMITS


def _paragraphs(findings: Findings) -> Iterator[str]:
    is_map = findings.synthesis["n_models"].size > 1
    yield " ".join(_over_sites(findings) if is_map else _at_one_place(findings))
    if findings.future is not None:
        yield " ".join(_future(findings.future, is_map))


def _at_one_place(findings: Findings) -> Iterator[str]:
    synthesis = findings.synthesis.compute().squeeze()
    observed, models, both = (synthesis.isel({SOURCE: k}) for k in range(3))
    n_passed = int(synthesis["n_models"])
    n_models = findings.grades.sizes["model"]
    period = float(both["return_period"])
    subject = _event(synthesis)
    if np.isfinite(period) and "event_period" not in synthesis.attrs:
        yield f"In the climate of its time, {subject} is expected once in {rounded(period)} years."
        subject = "such an event"
    if not n_passed:
        yield (
            f"None of the {n_models} climate models resembles the observations, so nothing can be "
            f"said about the cause. Such an event was observed to become {_change(observed)}."
        )
        return

    lower, upper = both["change_limits"].values
    is_clear = lower > 0 or upper < 0
    yield (
        f"The observations and the {n_passed} of {n_models} climate models that resemble them "
        f"{'show' if is_clear else 'suggest'} that {_warming(synthesis)} of global warming has "
        f"made {subject} {_change(both, with_confidence=True)}{_odds(both)}."
    )
    if not is_clear:
        yield "These limits allow for no change at all."
    if synthesis[UNRELIABLE]:
        yield (
            "No figure is given for how its chance has changed, since many of the fits find it "
            "impossible or ordinary in one of the two climates."
        )
    yield f"The observations alone make it {_change(observed)}, and the models {_change(models)}."
    if _are_apart(synthesis):
        yield _APART.capitalize()


def _over_sites(findings: Findings) -> Iterator[str]:
    synthesis = findings.synthesis
    both = synthesis.isel({SOURCE: -1})
    has_models = (synthesis["n_models"] > 0).compute()
    if not has_models.any():
        yield "No climate model resembles the observations, so nothing can be said about the cause."
        return
    change = both["change"].where(has_models)
    limits = both["change_limits"].where(has_models)
    typical = int(lower_median(synthesis["n_models"].where(has_models)))
    yield (
        f"At the median site, the observations and the {typical} of "
        f"{findings.grades.sizes['model']} climate models that resemble them there indicate that "
        f"{_warming(synthesis)} of global warming has made such an event "
        f"{_amount(lower_median(change), change)}."
    )
    higher = int((limits.isel(bound=0) > 0).sum())
    lower = int((limits.isel(bound=1) < 0).sum())
    yield (
        f"By {percent(synthesis.attrs['confidence'])} limits it is higher at {higher:,} and lower "
        f"at {lower:,} of {int(change.count()):,} sites."
    )
    observed, models = (lower_median(synthesis["change"].isel({SOURCE: k})) for k in (0, 1))
    yield (
        f"The median is {_amount(observed, change)} by the observations alone, and "
        f"{_amount(models, change)} by the models."
    )
    if n_apart := int(_are_apart(synthesis).sum()):
        yield f"At {n_apart:,} sites {_APART}"


def _are_apart(synthesis: xr.Dataset) -> xr.DataArray:
    """Where the limits of the observed change and of the models' have nothing in common."""
    groups = synthesis["change_limits"].isel({SOURCE: [0, 1]})
    highest_lower = groups.isel(bound=0).max(SOURCE, skipna=False)
    return highest_lower > groups.isel(bound=1).min(SOURCE, skipna=False)


def _future(future: xr.Dataset, is_map: bool) -> Iterator[str]:
    if not (future["n_models"] > 0).any():
        yield "Without a model that passes, nothing can be said about the future."
        return
    than = f" than at {_warming(future)}"
    for level in future[WARMING].values:
        own = future.sel({WARMING: level}).compute().squeeze()
        opening = f"At {level:g} °C of warming, the models make it"
        if is_map:
            agreement = own["agreement"]
            share = float((agreement >= AGREEMENT).sum() / agreement.count())
            amount = _amount(lower_median(own["change"]), own["change"])
            yield (
                f"{opening} {amount}{than}, at the median site. At {share:.0%} of the sites, "
                f"at least {AGREEMENT:.0%} of them agree in sign."
            )
        else:
            agreeing = round(float(own["agreement"] * own["n_models"]))
            yield (
                f"{opening} {_change(own, than=than)}{_odds(own)}, and {agreeing} of "
                f"{int(own['n_models'])} agree in sign."
            )


def _event(result: xr.Dataset) -> str:
    if year := result.attrs.get("event_year"):
        return f"an event like that of {year}"
    period = result.attrs.get("event_period")
    return f"the {period:g}-year event" if period else "an event like this one"


def _warming(result: xr.Dataset) -> str:
    return f"{result.attrs['warming_now']:.3g} °C"


def _amount(change: float, like: xr.DataArray) -> str:
    """A change in words, such as "1.5 °C higher". A difference in kelvin is one in °C."""
    units = written(like.attrs.get("units"))
    units = "°C" if units == "K" else units
    size = f"{two_digits(abs(change))}{'' if is_relative(like) else ' '}{units}".rstrip()
    return f"{size} {'higher' if change >= 0 else 'lower'}"


def _change(result: xr.Dataset, with_confidence: bool = False, than: str = "") -> str:
    change = float(result["change"])
    lower, upper = result["change_limits"].values
    if lower < 0 < upper:
        span = f"{_amount(lower, result['change'])} to {_amount(upper, result['change'])}"
    else:  # A fall is worded as "lower" by a positive amount, and so are its limits.
        span = " to ".join(map(two_digits, np.sort(np.abs([lower, upper]))))
    title = f"{percent(result.attrs['confidence'])} limits " if with_confidence else ""
    return f"{_amount(change, result['change'])}{than} ({title}{span})"


def _odds(result: xr.Dataset) -> str:
    """The words on the ratio that follow a change, or nothing if it is not to be quoted."""
    ratio = float(result[RATIO])
    lower, upper = result[f"{RATIO}_limits"].values
    least, most = result["change_limits"].values
    # The two are joined with different weights, so they can contradict each other.
    is_stronger = (float(result["change"]) > 0) != bool(result.attrs.get("minima"))
    agree = (ratio > 1) == is_stronger and (lower < 1 < upper) == (least < 0 < most)
    if result[UNRELIABLE] or np.isnan(ratio) or not agree:
        return ""
    odds = "about" if rounded(ratio) == "1" else f"{rounded(ratio)} times"
    return f" and {odds} as likely ({rounded(lower)} to {rounded(upper)})"
