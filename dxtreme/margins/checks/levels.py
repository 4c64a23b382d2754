"""Checks of the fitted tail against the record: its return level and its shape.

The limits of chance come from simulation, which `validation/doubts_margins.py` repeats.
"""

import re

import numpy as np
from scipy.special import ndtr, pdtrc

from dxtreme.doubts import Doubt
from dxtreme.margins.checks.maps import SiteMaps, number
from dxtreme.margins.checks.statistics import PERIOD
from dxtreme.margins.gev.zeros import ZERO_PROBABILITY

# The share of runs on sound data in which each check may raise its doubt.
_FALSE_ALARMS = 0.01
# Ordinary records have shapes within these limits, and the unit Frechet scale has shape 1.
_LIGHTEST, _HEAVIEST = -0.3, 0.3
# A level this many times the range of the record above its lowest value is never absurd, and
# always so. The second limit grows tenfold for a map whose typical shape is 1.
_NEVER, _ALWAYS = 5.0, 100.0
# Below this shape the likelihood is not regular.
_IRREGULAR = -0.5
# Quantities in these units can be negative, however positive the record is.
_TEMPERATURE = re.compile(r"deg|celsius|fahrenheit|°|^[CF]$", re.IGNORECASE)


def absurd_level(maps: SiteMaps) -> list[Doubt]:
    """Sites whose 100-year level lies further beyond their record than chance explains."""
    if not (known := np.isfinite(maps["shape"])).any():
        return []
    heaviness = np.clip((np.median(maps["shape"][known]) - _HEAVIEST) / (1 - _HEAVIEST), 0, 1)
    # The logarithm of the reach has a nearly exponential tail, with this mean. A record of under
    # 25 years earns no further allowance, since its wild levels are what has to be named.
    spread = (
        9 / np.maximum(np.minimum(maps["n_years"] * maps.n_members, maps["n"]), 25)
        + 0.35 * heaviness
    )
    chance = (known.sum() / maps.share / _FALSE_ALARMS) ** spread
    flagged = maps["reach"] > np.clip(chance, _NEVER, _ALWAYS * 10**heaviness)
    worst = np.argmax(np.where(flagged, maps["reach"], 0))
    level, record = (number(maps.sign * maps[name].flat[worst]) for name in ("level", "highest"))
    finding = (
        f"the {PERIOD}-year return level is implausibly far beyond the record, because the fitted "
        f"tail is very heavy: {'at worst ' * int(flagged.sum() > 1)}{level}, where the most "
        f"extreme value is {record}."
    )
    fix = "a lower shape=" if maps.is_fixed("shape") else "a fixed shape, such as shape=0.1"
    advice = f"Do not use the levels of long periods there. Fit again with {fix}"
    return maps.doubt("absurd_level", flagged, finding, advice + _or_lmoments(maps))


def exceeded_level(maps: SiteMaps) -> list[Doubt]:
    """Sites whose record passes their 100-year level far more often than once a century."""
    count, years = maps["n_beyond"], maps["n_years"] * maps.n_members
    pvalue, often = np.where(years > 0, 1.0, np.nan), count >= 3
    pvalue[often] = pdtrc(count[often] - 1, years[often] / PERIOD)
    flagged = maps.discoveries(pvalue, _FALSE_ALARMS)
    worst = np.argmin(np.where(flagged, pvalue, 1))
    finding = (
        f"the record passes the {PERIOD}-year return level far too often: "
        f"{'at worst ' * int(flagged.sum() > 1)}{count.flat[worst]:.0f} times in "
        f"{years.flat[worst]:.0f} years. The levels there understate the risk."
    )
    return maps.doubt("exceeded_level", flagged, finding, freer_model(maps))


def negative_level(maps: SiteMaps) -> list[Doubt]:
    """Sites whose 100-year low is negative, although no minimum on the whole map is."""
    if not maps.spec.minima or _TEMPERATURE.search(str(maps.spec.units or "")):
        return []
    # A heavy tail of minima is no sign of a bound at zero, and `absurd_level` judges it.
    flagged = (maps["level"] > 0) & (maps["shape"] <= 0.1) & ~(maps["highest"] > 0).any()
    if ZERO_PROBABILITY in maps:  # Such a fit knows the bound.
        flagged &= ~(maps[ZERO_PROBABILITY] > 0)
    finding = (
        f"the {PERIOD}-year return level is negative, although none of the minima is. The fit "
        "does not know of a bound at zero."
    )
    advice = (
        "If the quantity cannot be negative, fit the logarithm of its positive values, and take "
        "the exponential of the levels."
    )
    return maps.doubt("negative_level", flagged, finding, advice)


def low_shape(maps: SiteMaps) -> list[Doubt]:
    """Sites whose shape is under -0.5, if more are than an ordinary shape of -0.3 would give."""
    if "shape" not in maps or maps.is_fixed("shape") or maps.spec.estimation == "lmoments":
        return []
    shape, n = maps["shape"], np.maximum(maps["n"], 1)
    # The lower tail of the estimate at shape -0.3 is nearly normal, with this spread.
    spread = 0.7 / np.sqrt(n) * (1 + (25 if maps.uses_thresholds else 15) / n)
    flagged = shape < _IRREGULAR
    if not flagged.any():
        return []
    score = (shape - _LIGHTEST) / spread
    pvalue = ndtr(score / (1 + 0.04 * np.abs(score)))  # Far out, it is a little heavier.
    found = maps.discoveries(pvalue, 3 * _FALSE_ALARMS)
    finding = (
        "the shape is under -0.5: the fitted tail ends abruptly, just beyond the record. Standard "
        "errors and limits do not hold there, and a new record may be called impossible."
    )
    advice = (
        "Check whether the values are capped, as by an instrument's range. If they are not, fit "
        "again with a fixed shape, such as shape=-0.3."
    )
    return maps.doubt("low_shape", flagged & (found & flagged).any(), finding, advice)


def freer_model(maps: SiteMaps) -> str:
    """Advice for a fit that does not describe its own data."""
    if maps.is_pooled:
        return "Add terms to the formulas of the surface, or fit each site apart with pooled=False."
    if fixed := [name for name in ("location", "scale", "shape") if maps.is_fixed(name)]:
        return f"Let the fit estimate the {fixed[-1]}: leave out {fixed[-1]}=."
    if maps.uses_thresholds:
        return "Raise threshold= or quantile=, decluster with run_length=, or use fit_gev."
    return (
        "Look at those records for a change of instrument, repeated values or two kinds of event. "
        "Fit seasons apart, or describe the difference with a formula in location=."
    )


def _or_lmoments(maps: SiteMaps) -> str:
    """The end of the advice on absurd levels. L-moments keep the shape under 1."""
    parameters = (maps.spec.parameters.get(name) for name in ("location", "scale", "shape"))
    plain = maps.spec.estimation == "mle" and all(value is None for value in parameters)
    possible = plain and not (maps.uses_thresholds or maps.is_pooled)
    return ', or with method="lmoments".' if possible else "."
