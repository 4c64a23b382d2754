"""The finding of an attribution in plain words."""

import calendar
import re

import numpy as np
import xarray as xr

from dxtreme.data.units import written
from dxtreme.defaults import SIGNIFICANCE

# Beyond this, the digits of a ratio or a period say more about the model than about the data.
_LARGE = 1000
_CAVEAT = "This is the trend in the observations, and does not by itself show its cause."


def finding(result: xr.Dataset) -> str:
    """Word the result of `attribute`, with its limits and a caveat about causes.

    Of a lazy result, one map is read at a time.
    """
    known = result["probability_ratio"].notnull().compute()
    if not known.any():
        return f"{naming(result)} The fit gives no probability ratio for this event."
    sentence = _at_one_site(result.squeeze()) if known.size == 1 else _over_sites(result, known)
    return f"{naming(result)} {sentence} {_CAVEAT}"


def naming(result: xr.Dataset) -> str:
    """Say which event it is: its value, and the months of its block and its day where known."""
    value = _value(result["level"])
    months = result.attrs.get("event_months")
    if not months:
        return f"The event is a level of {value}."
    extreme = "minimum" if result.attrs["minima"] else "maximum"
    extreme = result.attrs.get("event_statistic", extreme)
    text = f"The event is the {extreme} of {_in_words(months)}: {value}"
    day = result.attrs.get("event_date")
    if day is None:
        return f"{text}."
    on = "in the window that ends on" if result.attrs.get("event_window") else "on"
    if sites := result.attrs.get("event_date_sites"):
        return f"{text}. Most often, at {sites:,} of the sites, it fell {on} {_in_words(day)}."
    return f"{text} {on} {_in_words(day)}."


def _value(level: xr.DataArray) -> str:
    """The level with its units, or its range over a map."""
    values = level.values
    known = values[np.isfinite(values)]
    if not known.size:
        return "an unknown value"
    text = f"{known.min():.4g}"
    if known.max() > known.min():
        text += f" to {known.max():.4g}"
    text = f"{text} {written(level.attrs.get('units'))}".rstrip()
    return f"{text} over the sites" if known.max() > known.min() else text


def _in_words(dates: str) -> str:
    """A text with its months and days spelled out, as in "15 February 2021"."""

    def spelled(match: re.Match[str]) -> str:
        year, month, day = match.groups()
        words = f"{calendar.month_name[int(month)]} {int(year)}"
        return f"{int(day)} {words}" if day else words

    return re.sub(r"(\d{4,})-(\d\d)(?:-(\d\d))?", spelled, dates)


def climates_of(result: xr.Dataset) -> list[dict[str, float]]:
    """The covariates of the factual and of the counterfactual climate."""
    of_this_site = {str(k): c.item() for k, c in result.coords.items() if not c.ndim}
    known = result.attrs | of_this_site
    return [
        {k.removeprefix(prefix): v for k, v in known.items() if k.startswith(prefix)}
        for prefix in ("factual_", "counterfactual_")
    ]


def _at_one_site(result: xr.Dataset) -> str:
    ratio = float(result["probability_ratio"])
    low, high = result["probability_ratio_limits"].values
    confidence = _confidence(result)
    if low > 1 and ratio > _LARGE:
        odds = f"at least {rounded(low)} times as likely (the lower of the {confidence} limits)"
    elif high < 1 and ratio < 1 / _LARGE:
        odds = f"at least {rounded(1 / high)} times less likely (by {confidence} limits)"
    else:
        span = f"{rounded(low)} to {rounded(high)}"
        odds = f"{rounded(ratio)} times as likely ({confidence} limits {span})"

    change = float(result["change"])
    ends = result["change_limits"].values
    # A fall is worded as "lower" by a positive amount, so its limits change sign too.
    least, most = np.sort(ends if change >= 0 else -ends)
    period = rounded(float(result["return_period"]))
    text = (
        f"{_event(result)} has a return period of {period} years. Compared with "
        f"{_climate(result)}, it is {odds}, and {_change(change, result)} "
        f"({two_digits(least)} to {two_digits(most)})."
    )
    if low > 1 or high < 1:
        return text
    return f"{text} The limits allow for no change at all."


def _over_sites(result: xr.Dataset, known: xr.DataArray) -> str:
    low = result["probability_ratio_limits"].isel(bound=0)
    high = result["probability_ratio_limits"].isel(bound=1)
    ratio = lower_median(result["probability_ratio"])
    odds = f"at least {rounded(lower_median(low))}" if ratio > _LARGE else rounded(ratio)
    change = _change(lower_median(result["change"]), result)
    if "field_pvalue" in result.attrs:
        likelier = result.attrs["sites_likelier"]
        less_likely = result.attrs["sites_less_likely"]
        by_what = by_test(result.attrs["field_pvalue"])
    else:
        likelier = int((low > 1).sum())
        less_likely = int((high < 1).sum())
        by_what = f"by {_confidence(result)} limits"
    return (
        f"Compared with {_climate(result)}, {_event(result).lower()} is likelier at "
        f"{likelier:,} and less likely at {less_likely:,} of {int(known.sum()):,} sites, "
        f"{by_what}. At the median site it is {odds} times as likely, and {change}."
    )


def by_test(field_pvalue: float) -> str:
    """The words that follow a count of significant sites."""
    return (
        f"by tests that allow {SIGNIFICANCE:.0%} of false discoveries. The map as a whole has a "
        f"p-value of {field_pvalue:.2g}"
    )


def _event(result: xr.Dataset) -> str:
    if year := result.attrs.get("event_year"):
        return f"The event of {year}"
    period = result.attrs.get("event_period")
    return f"The {period:g}-year event" if period else "The event"


def _climate(result: xr.Dataset) -> str:
    now, then = climates_of(result)
    gaps = {name: then[name] - now[name] for name in now if then[name] != now[name]}
    if list(gaps) == ["year"]:
        return f"the climate of {then['year']:g}"
    parts = []
    for name, gap in gaps.items():
        subject = "the index" if name == "index" else name
        parts.append(f"{subject} is {abs(gap):.3g} {_direction(gap)}")
    return f"a climate in which {' and '.join(parts)}"


def _confidence(result: xr.Dataset) -> str:
    return f"{100 * result['change_limits'].attrs['confidence']:.4g}%"


def _change(change: float, result: xr.Dataset) -> str:
    """A change in words, such as "1.5 K higher"."""
    units = written(result["change"].attrs.get("units"))
    amount = f"{rounded(abs(change))} {units}".rstrip().replace(" %", "%")
    return f"{amount} {_direction(change)}"


def _direction(difference: float) -> str:
    return "higher" if difference >= 0 else "lower"


def lower_median(values: xr.DataArray) -> float:
    """The lower median. A mean of the two middle values could be infinite."""
    numbers = values.values
    ordered = np.sort(numbers[~np.isnan(numbers)])
    return float(ordered[(len(ordered) - 1) // 2]) if len(ordered) else np.nan


def two_digits(value: float) -> str:
    """Two significant digits, written out as 180 and not as 1.8e+02."""
    return f"{float(f'{value:.2g}'):,g}"


def rounded(value: float) -> str:
    """A number as text, rounded to two significant digits."""
    if not np.isfinite(value):
        return "infinity" if value > 0 else "unknown"
    return two_digits(value) if value < 1e6 else "over a million"
