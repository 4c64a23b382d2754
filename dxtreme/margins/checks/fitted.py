"""Checks of the fitted tail against the record: its return level and its shape.

The limits of chance come from simulation, which `validation/doubts_margins.py` repeats.
"""

import re

import numpy as np
from scipy.special import gammainc, gammaincc, ndtr, pdtrc

from dxtreme.doubts import Doubt
from dxtreme.errors import Advised
from dxtreme.kernels import status
from dxtreme.margins.checks.statistics import PERIOD, SiteMaps, number
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY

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
    return maps.doubt(
        "absurd_level", flagged, finding, advice + _or_lmoments(maps), advises=["shape"]
    )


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
    return maps.doubt(
        "low_shape", flagged & (found & flagged).any(), finding, advice, advises=["shape"]
    )


def freer_model(maps: SiteMaps) -> tuple[str, list[Advised]]:
    """Advice for a fit that does not describe its own data, and the arguments that it names."""
    if maps.is_pooled:
        advice = (
            "Add terms to the formulas of the surface, or fit each site apart with pooled=False."
        )
        return advice, ["pooled"]
    if fixed := [name for name in ("location", "scale", "shape") if maps.is_fixed(name)]:
        return f"Let the fit estimate the {fixed[-1]}: leave out {fixed[-1]}=.", [fixed[-1]]
    if maps.uses_thresholds:
        advice = "Raise threshold= or quantile=, decluster with run_length=, or use fit_gev."
        return advice, ["threshold", "quantile", "run_length", "fit_gev"]
    advice = (
        "Look at those records for a change of instrument, repeated values or two kinds of event. "
        "Fit seasons apart, or describe the difference with a formula in location=."
    )
    return advice, ["location"]


def _or_lmoments(maps: SiteMaps) -> str:
    """The end of the advice on absurd levels. L-moments keep the shape under 1."""
    parameters = (maps.spec.parameters.get(name) for name in ("location", "scale", "shape"))
    plain = maps.spec.estimation == "mle" and all(value is None for value in parameters)
    possible = plain and not (maps.uses_thresholds or maps.is_pooled)
    return ', or with method="lmoments".' if possible else "."


# The Cramer-von Mises statistic w passes a high value with probability exp((start - w) / spread).
# The more a fit adapts to the site's own maxima, the smaller w is. These pairs bound the simulated
# tails from above, for shapes from -0.3 to 1 (0.3 for L-moments) and 20 to 100 maxima.
_ALL_ESTIMATED, _SHAPE_FIXED, _NONE_ESTIMATED = (0.025, 0.028), (0.025, 0.044), (-0.18, 0.203)
_BY_LMOMENTS = (-0.02, 0.046)
# A very long record reveals misfits that do not matter. This is the least root mean square error
# of the fitted probabilities that does.
_LEAST_ERROR = 0.02
# A site disagrees with its block maxima if their ratio lies outside these limits, and this many
# standard errors from 1. More than this share of such sites earns a doubt.
_AGREEMENT, _SIGNIFICANT, _MANY = (0.5, 1.5), 3.0, 0.1


def missed_trend(maps: SiteMaps) -> list[Doubt]:
    """Sites whose residuals rise or fall with time."""
    score, tests = maps["trend"], 1
    if maps.spec.by:  # A trend may be plain in one month, or only in all of them together.
        annual, tests = maps["annual_trend"], 2
        score = np.where(np.abs(annual) > np.abs(score), annual, score)
    flagged = maps.discoveries(2 * tests * ndtr(-np.abs(score)), _FALSE_ALARMS)
    rising = maps.sign * score[flagged] > 0
    way = "an upward trend" if rising.all() else "a trend" if rising.any() else "a downward trend"
    finding = (
        f"the {maps.extremes} have {way} that the model lacks, so its return levels describe the "
        "record as a whole and not the present."
    )
    return maps.doubt("trend", flagged, finding, *_trend_advice(maps))


def _trend_advice(maps: SiteMaps) -> tuple[str, list[Advised]]:
    location = maps.spec.parameters.get("location")
    if maps.spec.model == "gpd":
        advice = (
            "A Pareto fit has a constant rate of exceedances, so use fit_point_process with "
            'location="1 + year".'
        )
        return advice, ["fit_point_process", ("location", "1 + year")]
    if not isinstance(location, str):
        if maps.spec.estimation == "lmoments":
            advice = 'Fit again with location="1 + year" and method="mle".'
            return advice, [("location", "1 + year"), ("method", "mle")]
        return 'Fit again with location="1 + year".', [("location", "1 + year")]
    if "year" not in location.replace("dayofyear", ""):
        formula = f"{location} + year"
        return f'Fit again with location="{formula}".', [("location", formula)]
    if maps.is_pooled:
        return "The sites do not share one trend. Fit each apart with pooled=False.", ["pooled"]
    advice = 'Let the scale change too, with scale="1 + year", or bend the trend in location=.'
    return advice, [("scale", "1 + year"), "location"]


def poor_fit(maps: SiteMaps) -> list[Doubt]:
    """Sites whose maxima do not follow their fitted distribution, by Cramer and von Mises' test."""
    misfit = maps["misfit"].astype(float)
    # The penalty keeps a fit from adapting fully to its maxima.
    start, spread = (
        np.where(maps["status"] == status.PENALISED, loose, own)
        for loose, own in zip(_NONE_ESTIMATED, _null_tail(maps), strict=True)
    )
    flagged = maps.discoveries(np.exp((start - misfit) / spread), _FALSE_ALARMS)
    flagged &= misfit > _LEAST_ERROR**2 * maps["n_maxima"]
    if "maxima_ratio" in maps:  # The doubts about clusters say why those sites fit badly.
        clustered, regular = _disagreeing_sites(maps)
        flagged &= ~np.where(maps["maxima_ratio"] < 1, clustered.any(), regular.any())
    finding = (
        f"the block {maps.extremes} do not follow the fitted distribution, so return levels may "
        "be off in either direction."
    )
    return maps.doubt("poor_fit", flagged, finding, *freer_model(maps))


def _null_tail(maps: SiteMaps) -> tuple[float, float]:
    if (
        maps.spec.method.borrows
        or maps.uses_thresholds
        or any(map(maps.is_fixed, ("location", "scale")))
    ):
        return _NONE_ESTIMATED
    if maps.spec.estimation == "lmoments":
        return _BY_LMOMENTS if not maps.is_fixed("shape") else _NONE_ESTIMATED
    return _SHAPE_FIXED if maps.is_fixed("shape") else _ALL_ESTIMATED


def clusters(maps: SiteMaps) -> list[Doubt]:
    """Sites where a fit to exceedances implies other block maxima than were observed."""
    if "maxima_ratio" not in maps:
        return []
    clustered, regular = _disagreeing_sites(maps)
    also = " Or the surface may not follow the sites." * maps.is_pooled
    opening = f"the block {maps.extremes} are well"
    less, more, high, low = "below", "above", "high", "low"
    if maps.spec.minima:
        less, more, high, low = more, less, low, high
    assert maps.spec.thresholds is not None
    declustered = maps.spec.thresholds.run_length is not None
    return maps.doubt(
        "clustered_exceedances",
        clustered,
        f"{opening} {less} what the fit implies: exceedances come in clusters, and return levels "
        f"are too {high}.",
        f"Pass {'a longer ' * declustered}run_length= to decluster.{also}",
        advises=["run_length"],
    ) + maps.doubt(
        "regular_clusters",
        regular,
        f"{opening} {more} what the fit implies: clusters come too regularly, such as once every "
        f"summer, and levels of short periods are too {low}.",
        f"Raise the threshold, or use fit_gev.{also}",
        advises=["threshold", "fit_gev"],
    )


def _disagreeing_sites(maps: SiteMaps) -> tuple[np.ndarray, np.ndarray]:
    """Where the ratio of observed to implied exceedances by maxima is too low, and too high."""
    ratio, n = maps["maxima_ratio"], np.minimum(maps["n"], maps.n_years)
    if maps.has_statistics:
        n = np.minimum(maps["n"], maps["n_maxima"])
    with np.errstate(all="ignore"):
        chance = np.exp(_SIGNIFICANT / np.sqrt(n))
        # Without clusters, n over the ratio is a sum of n unit exponentials.
        pvalues = gammaincc(n, n / ratio), gammainc(n, n / ratio)
    sides = ratio < np.minimum(_AGREEMENT[0], 1 / chance), ratio > np.maximum(_AGREEMENT[1], chance)
    tested = np.count_nonzero(np.isfinite(ratio)) / maps.share
    # A few sites of a large map count too, if they disagree beyond all chance.
    clustered, regular = (
        side & (side.sum() > _MANY * tested or (side & maps.discoveries(p, _FALSE_ALARMS)).any())
        for side, p in zip(sides, pvalues, strict=True)
    )
    return clustered, regular
