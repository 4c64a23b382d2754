"""Checks of the block maxima against their fitted distributions."""

import numpy as np
from scipy.special import gammainc, gammaincc, ndtr

from dxtreme.doubts import Doubt
from dxtreme.kernels import status
from dxtreme.margins.checks.levels import freer_model
from dxtreme.margins.checks.maps import SiteMaps

_FALSE_ALARMS = 0.01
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
    return maps.doubt("trend", flagged, finding, _trend_advice(maps))


def _trend_advice(maps: SiteMaps) -> str:
    location = maps.spec.parameters.get("location")
    if maps.spec.model == "gpd":
        return (
            "A Pareto fit has a constant rate of exceedances, so use fit_point_process with "
            'location="1 + year".'
        )
    if not isinstance(location, str):
        likelihood = ' and method="mle"' * (maps.spec.estimation == "lmoments")
        return f'Fit again with location="1 + year"{likelihood}.'
    if "year" not in location.replace("dayofyear", ""):
        return f'Fit again with location="{location} + year".'
    if maps.is_pooled:
        return "The sites do not share one trend. Fit each apart with pooled=False."
    return 'Let the scale change too, with scale="1 + year", or bend the trend in location=.'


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
    return maps.doubt("poor_fit", flagged, finding, freer_model(maps))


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
    ) + maps.doubt(
        "regular_clusters",
        regular,
        f"{opening} {more} what the fit implies: clusters come too regularly, such as once every "
        f"summer, and levels of short periods are too {low}.",
        f"Raise the threshold, or use fit_gev.{also}",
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
