"""Checks of the fitted distribution against the record: its tail, and its residuals.

The limits of chance come from simulation, which `validation/doubts_margins.py` repeats.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc, gammaincc, ndtr, pdtrc

from dxtreme.doubts import Doubt
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import PERIOD, SiteMaps, at_worst, number
from dxtreme.margins.distributions.base import PARAMETERS
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY
from dxtreme.margins.spec import Advice

# The share of runs on sound data in which each check may raise its doubt.
_FALSE_ALARMS = 0.01
# Ordinary records have shapes within these limits, and the unit Frechet scale has shape 1.
_LIGHTEST = -0.3
_HEAVIEST = 0.3
# The reach of a level is its height above the lowest value, over the range of the record. A reach
# under the first limit is never absurd, and one over the second always. That limit grows tenfold
# for a map whose typical shape is 1.
_NEVER_ABSURD = 5.0
_ALWAYS_ABSURD = 100.0
# Below this shape the likelihood is not regular.
_IRREGULAR = -0.5
# Quantities in these units can be negative, however positive the record is.
_TEMPERATURE = re.compile(r"deg|celsius|fahrenheit|°|^[CF]$", re.IGNORECASE)
# A very long record reveals misfits that do not matter. This is the least root mean square error
# of the fitted probabilities that does.
_LEAST_ERROR = 0.02
# A threshold fit disagrees with a site's block maxima if the ratio of the two rates lies outside
# these limits, and this many standard errors from 1. More than this share of such sites is a doubt.
_LOWEST_RATIO = 0.5
_HIGHEST_RATIO = 1.5
_SIGNIFICANT = 3.0
_MANY = 0.1


class _NullTail(NamedTuple):
    """The Cramer-von Mises statistic passes a high w with probability exp((start - w) / spread)."""

    start: float
    spread: float

    def pvalue(self, statistic: np.ndarray) -> np.ndarray:
        return np.exp((self.start - statistic) / self.spread)


# The more a fit adapts to the site's own maxima, the smaller the statistic is. These bound the
# simulated tails from above, for shapes from -0.3 to 1 (0.3 for L-moments) and 20 to 100 maxima.
_ALL_ESTIMATED = _NullTail(0.025, 0.028)
_SHAPE_FIXED = _NullTail(0.025, 0.044)
_BY_LMOMENTS = _NullTail(-0.02, 0.046)
_NONE_ESTIMATED = _NullTail(-0.18, 0.203)


def absurd_level(maps: SiteMaps) -> list[Doubt]:
    """Sites whose 100-year level lies further beyond their record than chance explains."""
    known = np.isfinite(maps["shape"])
    if not known.any():
        return []
    heaviness = np.clip((np.median(maps["shape"][known]) - _HEAVIEST) / (1 - _HEAVIEST), 0, 1)
    # The logarithm of the reach has a nearly exponential tail, whose mean is `spread`. A record of
    # under 25 years earns no further allowance, since its wild levels are what has to be named.
    length = np.minimum(maps["n_years"] * maps.n_members, maps["n"])
    spread = 9 / np.maximum(length, 25) + 0.35 * heaviness
    by_chance = (known.sum() / maps.share / _FALSE_ALARMS) ** spread
    flagged = maps["reach"] > np.clip(by_chance, _NEVER_ABSURD, _ALWAYS_ABSURD * 10**heaviness)
    worst = np.argmax(np.where(flagged, maps["reach"], 0))
    level = number(maps.sign * maps["level"].flat[worst])
    record = number(maps.sign * maps["highest"].flat[worst])
    finding = (
        f"the {PERIOD}-year return level is implausibly far beyond the record, because the fitted "
        f"tail is very heavy: {at_worst(flagged)}{level}, where the most extreme value is {record}."
    )
    cure = _lighter_tail(maps)
    advice = f"Do not use the levels of long periods there. {cure.text}"
    return maps.doubt("absurd_level", flagged, finding, advice, cure.advises)


def _lighter_tail(maps: SiteMaps) -> Advice:
    spec = maps.spec
    if not (spec.distribution.has_shape and spec.distribution.shape_is_tail_index):
        return freer_model(maps)
    if spec.is_fixed("shape"):
        return Advice("Fit again with a lower shape=.", ("shape",))
    text = "Fit again with a fixed shape, such as shape=0.1"
    all_constant = all(spec.parameters.get(name) is None for name in PARAMETERS)
    if spec.estimation == "mle" and all_constant and maps.rests_on_own_maxima:
        text += ', or with method="lmoments"'  # They keep the shape under 1.
    return Advice(f"{text}.", ("shape",))


def exceeded_level(maps: SiteMaps) -> list[Doubt]:
    """Sites whose record passes their 100-year level far more often than once a century."""
    count = maps["n_beyond"]
    years = maps["n_years"] * maps.n_members
    pvalue = np.where(years > 0, 1.0, np.nan)
    often = count >= 3
    pvalue[often] = pdtrc(count[often] - 1, years[often] / PERIOD)
    flagged = maps.discoveries(pvalue, _FALSE_ALARMS)
    worst = np.argmin(np.where(flagged, pvalue, 1))
    finding = (
        f"the record passes the {PERIOD}-year return level far too often: "
        f"{at_worst(flagged)}{count.flat[worst]:.0f} times in "
        f"{years.flat[worst]:.0f} years. The levels there understate the risk."
    )
    return maps.doubt("exceeded_level", flagged, finding, *freer_model(maps))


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
    if "shape" not in maps or not maps.spec.estimates_shape or maps.spec.estimation == "lmoments":
        return []
    if not maps.spec.distribution.shape_is_tail_index:
        return []
    shape = maps["shape"]
    flagged = shape < _IRREGULAR
    if not flagged.any():
        return []
    # The lower tail of the estimate at shape -0.3 is nearly normal, with this spread.
    n = np.maximum(maps["n"], 1)
    spread = 0.7 / np.sqrt(n) * (1 + maps.spec.sample.shape_spread_excess / n)
    score = (shape - _LIGHTEST) / spread
    pvalue = ndtr(score / (1 + 0.04 * np.abs(score)))  # Far out, it is a little heavier.
    if not (flagged & maps.discoveries(pvalue, 3 * _FALSE_ALARMS)).any():
        return []
    finding = (
        "the shape is under -0.5: the fitted tail ends abruptly, just beyond the record. Standard "
        "errors and limits do not hold there, and a new record may be called impossible."
    )
    advice = (
        "Check whether the values are capped, as by an instrument's range. If they are not, fit "
        "again with a fixed shape, such as shape=-0.3."
    )
    return maps.doubt("low_shape", flagged, finding, advice, advises=["shape"])


def freer_model(maps: SiteMaps) -> Advice:
    """Advice for a fit that does not describe its own data."""
    if maps.is_pooled:
        text = "Add terms to the formulas of the surface, or fit each site apart with pooled=False."
        return Advice(text, ("pooled",))
    for name in reversed(PARAMETERS):
        if maps.spec.is_fixed(name):
            return Advice(f"Let the fit estimate the {name}: leave out {name}=.", (name,))
    if maps.spec.method.borrows:
        text = (
            "Look for two kinds of event, and fit their seasons apart with block='season' or "
            "months=. Or fit each site alone with smoothing=None, whose limits are wider."
        )
        return Advice(text, (("block", "season"), "months", ("smoothing", None)))
    if maps.spec.thresholds is None and maps.spec.model != "gev":
        return Advice(f"Try another distribution. {maps.spec.sample.if_misfit.text}", ("location",))
    return maps.spec.sample.if_misfit


def poor_fit(maps: SiteMaps) -> list[Doubt]:
    """Sites whose maxima do not follow their fitted distribution, by Cramer and von Mises' test."""
    misfit = maps["misfit"].astype(float)
    # The penalty keeps a fit from adapting fully to its maxima.
    penalised = maps["status"] == status.PENALISED
    pvalue = np.where(penalised, _NONE_ESTIMATED.pvalue(misfit), _null_tail(maps).pvalue(misfit))
    flagged = maps.discoveries(pvalue, _FALSE_ALARMS)
    flagged &= misfit > _LEAST_ERROR**2 * maps["n_maxima"]
    if "maxima_ratio" in maps:  # The doubts about clusters say why those sites fit badly.
        clustered, regular = _disagreeing_sites(maps)
        flagged &= ~np.where(maps["maxima_ratio"] < 1, clustered.any(), regular.any())
    finding = (
        f"the block {maps.extremes} do not follow the fitted distribution, so return levels may "
        "be off in either direction."
    )
    return maps.doubt("poor_fit", flagged, finding, *freer_model(maps))


def _null_tail(maps: SiteMaps) -> _NullTail:
    spec = maps.spec
    adapts = maps.rests_on_own_maxima and not spec.method.borrows
    if not adapts or spec.is_fixed("location") or spec.is_fixed("scale"):
        return _NONE_ESTIMATED
    if spec.estimation == "moments":  # They follow the tails, and may miss the middle.
        return _NONE_ESTIMATED
    if spec.estimation == "lmoments":
        if spec.estimates_shape:
            return _BY_LMOMENTS
        return _NONE_ESTIMATED
    if spec.estimates_shape:
        return _ALL_ESTIMATED
    return _SHAPE_FIXED


def clusters(maps: SiteMaps) -> list[Doubt]:
    """Sites where a fit to exceedances implies other block maxima than were observed."""
    if "maxima_ratio" not in maps:
        return []
    clustered, regular = _disagreeing_sites(maps)
    if maps.spec.minima:
        milder = "above"
        harsher = "below"
        overstated = "low"
        understated = "high"
    else:
        milder = "below"
        harsher = "above"
        overstated = "high"
        understated = "low"
    or_surface = " Or the surface may not follow the sites." if maps.is_pooled else ""
    longer = "" if maps.spec.sample.run_length is None else "a longer "
    doubts = maps.doubt(
        "clustered_exceedances",
        clustered,
        f"the block {maps.extremes} are well {milder} what the fit implies: exceedances come in "
        f"clusters, and return levels are too {overstated}.",
        f"Pass {longer}run_length= to decluster.{or_surface}",
        advises=["run_length"],
    )
    doubts += maps.doubt(
        "regular_clusters",
        regular,
        f"the block {maps.extremes} are well {harsher} what the fit implies: clusters come too "
        f"regularly, such as once every summer, and levels of short periods are too {understated}.",
        f"Raise the threshold, or use fit_gev.{or_surface}",
        advises=["threshold", "fit_gev"],
    )
    return doubts


def _disagreeing_sites(maps: SiteMaps) -> tuple[np.ndarray, np.ndarray]:
    """Where the ratio of observed to implied exceedances by maxima is too low, and too high."""
    ratio = maps["maxima_ratio"]
    n = np.minimum(maps["n"], maps["n_maxima"] if maps.has_statistics else maps.record.n_years)
    with np.errstate(all="ignore"):
        by_chance = np.exp(_SIGNIFICANT / np.sqrt(n))
        # Without clusters, n over the ratio is a sum of n unit exponentials.
        pvalue_of_low = gammaincc(n, n / ratio)
        pvalue_of_high = gammainc(n, n / ratio)
    n_tested = np.count_nonzero(np.isfinite(ratio)) / maps.share

    def if_convincing(flagged: np.ndarray, pvalue: np.ndarray) -> np.ndarray:
        """The flagged sites if they are many, or if some disagree beyond all chance."""
        many = flagged.sum() > _MANY * n_tested
        return flagged & (many or (flagged & maps.discoveries(pvalue, _FALSE_ALARMS)).any())

    too_low = ratio < np.minimum(_LOWEST_RATIO, 1 / by_chance)
    too_high = ratio > np.maximum(_HIGHEST_RATIO, by_chance)
    return if_convincing(too_low, pvalue_of_low), if_convincing(too_high, pvalue_of_high)
