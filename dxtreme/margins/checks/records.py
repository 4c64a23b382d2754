"""Checks of the values that were fitted: whether they are enough, and whether they are real."""

from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.rounding import steps_text
from dxtreme.data.time.coverage import coverage_doubts
from dxtreme.data.units import written
from dxtreme.doubts import Doubt, at_sites
from dxtreme.margins.checks.statistics import SiteMaps, at_worst, number
from dxtreme.margins.distributions.zeros import ZERO_PROBABILITY
from dxtreme.margins.spec import Exceedances, Spec

# The years that suffice for a shape from maxima alone, and for any other fit.
_YEARS_FOR_SHAPE = 20
_YEARS = 10
_FALSE_ALARMS = 0.01
# An outlier stands at least this many times the range of the other values beyond them. The side
# away from the extremes has a thin tail, so there the gap alone decides.
_HIGH_GAP = 2.0
_LOW_GAP = 5.0
# With this many sites the median shape is that of the map, and not that of the outlier's site.
_MAP = 10
# No week on record has had so much rain, and no minute such a rate.
_MOST_RAIN = {"m": 6.0, "kg m⁻² s⁻¹": 1.0}
# Months that are missing in many years are in doubt where they move the rate by this factor.
_RATE_BIAS = 1.1
# The dropped ends of a record hold the largest value at a few sites by chance. They are in doubt
# where their excess is this many times the largest fitted one, at this share of the sites.
_BEYOND = 1.2
_MANY = 0.05


def short_record(maps: SiteMaps) -> list[Doubt]:
    """Sites with too few years for the return levels of long periods."""
    needs_shape = maps.spec.estimates_shape and maps.rests_on_own_maxima
    years = _years_observed(maps)
    few_maxima = needs_shape & (maps["n"] < _YEARS_FOR_SHAPE)
    flagged = maps.fitted & ((years < _YEARS) | few_maxima)
    if not flagged.any():
        return []
    by_count = few_maxima[flagged].all()
    if by_count:
        span = f"{_range_of(maps['n'][flagged])} {maps.extremes}"
    else:
        span = _range_of(years[flagged]) + (" year" if years[flagged].max() == 1 else " years")
    finding = f"the record is short, with {span}, so levels of many years are unreliable."
    if maps.n_members > 1 and not by_count:
        finding = f"the ensemble has only {span}, and its errors rest on how the years differ."
        return maps.doubt("short_record", flagged, finding, "Use a longer record.")
    advice = "Use a longer record"
    if (years[flagged] >= _YEARS).any():
        advice += ", or fit again with a fixed shape that suits the quantity, such as shape=0.1."
        return maps.doubt("short_record", flagged, finding, advice, advises=["shape"])
    return maps.doubt("short_record", flagged, finding, advice + ".")


def _range_of(counts: np.ndarray) -> str:
    fewest = int(counts.min())
    most = int(counts.max())
    return f"{fewest} to {most}" if fewest < most else str(most)


def _years_observed(maps: SiteMaps) -> np.ndarray:
    if "site_years" in maps:
        return np.round(maps["site_years"])
    if maps.has_statistics and maps.rests_on_own_maxima:
        return maps["n_years"]
    return np.full(maps["n"].shape, maps.record.n_years)


def zero_blocks(maps: SiteMaps) -> list[Doubt]:
    """Sites with many zeros, unless the user has said how to treat them."""
    apart = ZERO_PROBABILITY in maps
    name = ZERO_PROBABILITY if apart else "zero_share"
    if maps.spec.sample.zeros != "auto" or name not in maps:
        return []
    flagged = maps[name] > 0
    if not flagged.any():
        return []
    shares = maps[name][flagged]
    up_to = "up to " if np.ptp(shares) > 0 else ""
    finding = f"{up_to}{max(shares.max(), 0.01):.0%} of the {maps.extremes} are zero. "
    title = maps.spec.distribution.title
    if apart:
        finding += (
            f"Zero got a probability of its own there, the same in every year, and the {title} "
            "describes the other values. Return levels allow for both."
        )
        if maps.spec.distribution.log_base:
            advice = "Pass zeros=True to confirm it."
            return maps.doubt("zeros", flagged, finding, advice, advises=[("zeros", True)])
        advice = f"Pass zeros=True to confirm it, or zeros=None to fit the {title} to all values."
        return maps.doubt(
            "zeros", flagged, finding, advice, advises=[("zeros", True), ("zeros", None)]
        )
    finding += f"The {title} was fitted to them too, which distorts its tail."
    if not maps.is_pooled:
        return maps.doubt("zeros_fitted", flagged, finding, "")
    advice = "Fit each site apart with pooled=False, which gives zero a probability of its own."
    return maps.doubt("zeros_fitted", flagged, finding, advice, advises=["pooled"])


def missing_code(maps: SiteMaps) -> list[Doubt]:
    """Sites where an extreme is spelled like a code for a missing value."""
    flagged = ~np.isnan(maps["code"])
    codes = [str(code).removesuffix(".0") for code in np.unique(maps["code"][flagged])[:5]]
    finding = (
        f"the {maps.extremes} include {' or '.join(codes)}, which looks like a code for a missing "
        "value and was fitted as a measurement."
    )
    advice = f"Read the data with missing=[{', '.join(codes)}], or set those values to NaN."
    return maps.doubt("suspected_missing_code", flagged, finding, advice, advises=["missing"])


def impossible_rain(maps: SiteMaps) -> list[Doubt]:
    """A map of rain that is far too large for its units, as after ``1000 * rain``."""
    units = maps.spec.units
    limit = _MOST_RAIN.get(written(units))
    if limit is None or not maps.record.is_water or maps.sign < 0:
        return []
    highest = maps["highest"][np.isfinite(maps["highest"]) & np.isnan(maps["code"])]
    if not len(highest) or np.median(highest) <= limit:
        return []
    finding = f"The data is labelled {units!r}, but holds far more rain than can fall in that unit."
    advice = (
        "Multiplying an array does not change its attribute 'units', so the results are labelled "
        "wrongly. Convert the original values with dxtreme.convert_units."
    )
    return [Doubt("impossible_rain", finding, advice, advises=["convert_units"])]


def outlier(maps: SiteMaps) -> list[Doubt]:
    """Sites where one value stands further from the rest than even a heavy tail explains."""
    gap = maps["high_gap"]
    pvalue = maps["high_gap_pvalue"]
    n_tests = max(int(np.count_nonzero(~np.isnan(gap))), 1)
    allowed = _FALSE_ALARMS * maps.share / n_tests
    high = pvalue <= allowed
    sound = np.isfinite(maps["shape"]) & ~(gap > _HIGH_GAP)
    if sound.sum() >= _MAP:
        # One record says little about its own tail, and a map says much. The ratio of the two
        # largest values of a Pareto tail passes r with probability r ** (-1 / shape).
        heavy = max(_heaviest_shape(maps, sound), 0.0) + 0.15
        high |= (pvalue <= 0.05) & (np.log1p(gap) > -heavy * np.log(allowed))
    high &= gap > _HIGH_GAP
    low = (maps["low_gap"] > _LOW_GAP) & (maps["n_maxima"] >= _YEARS)
    if maps.spec.minima and maps.spec.distribution.log_base:
        low &= _stands_apart_in_logarithms(maps)
    flagged = (high | low) & np.isnan(maps["code"]) & maps.fitted
    worst = np.argmax(np.where(flagged, np.where(high, gap, maps["low_gap"]), 0))
    value = maps.sign * maps["highest" if high.flat[worst] else "lowest"].flat[worst]
    finding = (
        f"one of the {maps.extremes} is an outlier, far from all the others and with much weight "
        f"in the fit: {at_worst(flagged)}{number(value)}."
    )
    advice = (
        "Check it for a slip of the unit or the decimal point. If it is wrong, set it to NaN or "
        "name it in missing=. If it is real, keep it."
    )
    return maps.doubt("outlier", flagged, finding, advice, advises=["missing"])


def _stands_apart_in_logarithms(maps: SiteMaps) -> np.ndarray:
    """Whether the largest of positive minima is further from the next than that is from the least.

    Such values have their long tail on the side away from the extremes.
    """
    largest = -maps["lowest"].astype(float)
    least = -maps["highest"].astype(float)
    gap = maps["low_gap"]
    with np.errstate(invalid="ignore"):
        second = (largest + gap * least) / (1 + gap)
    return largest * least > second**2


def _heaviest_shape(maps: SiteMaps, sites: np.ndarray) -> float:
    """The shape of the heaviest region of a map, with the noise of single estimates taken off."""
    median, highest = np.quantile(maps["shape"][sites], [0.5, 0.99])
    error = 0.0 if maps.spec.method.borrows else 0.85 / np.sqrt(np.median(maps["n"][sites]))
    return float(max(median, highest - 2.5 * error))


def record_doubts(dataset: xr.Dataset, spec: Spec) -> list[Doubt]:
    """The doubts about gaps and rounding, from the variables whose names start with ``site_``."""
    doubts = coverage_doubts(dataset, takes_years=True)
    sample = spec.thresholds
    if sample is None:
        return doubts
    if sample.block != "year":
        # A site that lacks some months is no worse off if each month is fitted apart. If all are
        # fitted together, the months that it has stand in for the others.
        seasonal = [doubt for doubt in doubts if doubt.code == "seasonal_record"]
        doubts = [doubt for doubt in doubts if doubt not in seasonal]
        if not spec.by:
            doubts += [_uneven_months(doubt.sites) for doubt in seasonal]
    elif "site_rate_bias" in dataset:
        bias = dataset["site_rate_bias"].compute()
        biased = (bias > _RATE_BIAS) | (bias < 1 / _RATE_BIAS)
        uneven = (biased & (dataset["site_scattered_gaps"] == 0)).compute()
        if uneven.any():
            doubts.append(_uneven_months(uneven))
    if "site_left_out" in dataset:
        doubts += _left_out(dataset["site_left_out"].compute(), dataset["site_years"].values > 0)
    if "site_rounding" in dataset:
        doubts += rounding_doubts(dataset["site_rounding"].compute(), sample)
    return doubts


def _uneven_months(flagged: Any) -> Doubt:
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} some months are missing in many more years than "
        "others. The gaps were taken to be like the months observed, which moves the rate of "
        f"exceedances by more than {_RATE_BIAS - 1:.0%}."
    )
    advice = "Fit the months that are observed throughout with months=, or only the complete years."
    return Doubt("uneven_months", finding, advice, flagged, advises=["months"])


def _left_out(ratio: xr.DataArray, observed: np.ndarray) -> list[Doubt]:
    if (flagged := ratio > _BEYOND).sum() <= _MANY * observed.sum():
        return []
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} the most extreme value of the record was left "
        "out, because it lies in an incomplete block at the start or the end."
    )
    advice = "To count it, extend the time axis to whole blocks with NaN, as reindex does."
    return [Doubt("years_left_out", finding, advice, flagged)]


def rounding_doubts(step: xr.DataArray, sample: Exceedances) -> list[Doubt]:
    """A doubt if thresholds were moved for a rounding step that the user did not name."""
    if sample.rounding != "auto" or not (flagged := step > 0).any():
        return []
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} the readings are rounded to steps of "
        f"{steps_text(step.values)}, which is large against the excesses. The "
        "threshold was put midway between two steps, and tied values were spread over their step."
    )
    advice = "Name the step with rounding= to confirm it, or keep the threshold with rounding=None."
    return [Doubt("rounded", finding, advice, flagged, advises=["rounding", ("rounding", None)])]
