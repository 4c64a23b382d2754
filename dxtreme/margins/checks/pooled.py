"""Checks that pool the residuals of all sites, and find misfits that no single site can show.

Over a large map even a trifle is significant, so each check also asks that the fault is large
enough to matter. `validation/doubts_maps.py` counts their false alarms and their hits.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri, pdtr, pdtrc, stdtr

from dxtreme.doubts import Doubt
from dxtreme.kernels.margins.checks import SHORTEST_PART
from dxtreme.margins.checks.fitted import freer_model
from dxtreme.margins.checks.residuals import FEWEST_YEARS, Residuals, decoded, over_sites
from dxtreme.margins.checks.statistics import PERIOD, SCORES, SHORTER_PERIOD, SPREADS, SiteMaps
from dxtreme.margins.spec import MOST_PERSISTENCE, Advice

# The share of runs on sound data in which a check may raise its doubt.
_FALSE_ALARMS = 0.01
# More steps than this add nothing to their doubt.
_MOST_STEPS = 300
# Steps that lie so many years apart are not the same.
_OTHER_YEAR = 10
# The least that matters: a rise over the record and a jump, in standard deviations of a residual;
# a relative change of spread; and a factor on the rate beyond a level.
_LEAST_RISE = 0.25
_LEAST_JUMP = 0.25
_LEAST_WIDENING = 0.08
_LEAST_FACTOR = 1.25
# A fault at a smaller share of the sites is not the map's.
_FEW = 0.1
# A trend at no greater share of them is put down to those records.
_ODD = 0.03


def pooled_doubts(maps: SiteMaps) -> list[Doubt]:
    """The doubts about change in time, persistence and the tail. Causes come before effects."""
    residuals = Residuals.of(maps)
    steps = _steps(residuals)
    stepped = steps[0].sites if steps else None
    found = steps + _missed_trend(residuals, stepped)
    # Many steps make the years look alike, and any misfit in time distorts the tail.
    if stepped is None or stepped.sum() <= _FEW * maps.n_fitted_sites:
        found += _changing_spread(residuals) + _persistent_years(residuals)
    if not any(_is_of_whole_map(doubt, maps) for doubt in found):
        found += _tail(residuals)
    return found


def _is_of_whole_map(doubt: Doubt, maps: SiteMaps) -> bool:
    return doubt.sites is None or int(doubt.sites.sum()) > _FEW * maps.n_fitted_sites


def _on_the_map(maps: SiteMaps) -> str:
    n = maps.n_fitted_sites
    return "At this site" if n == 1 else f"Over the {n:,} sites together"


# A step.


def _steps(residuals: Residuals) -> list[Doubt]:
    """Sites whose residuals jump, in a way that no smooth change explains as well."""
    maps = residuals.maps
    score = maps["step"] / math.sqrt(residuals.inflation)
    # Neighbouring years give nearly the same test, so they count as half as many.
    pvalue = np.minimum(1, maps["n_years"] * ndtr(-score))
    suspected = maps.at_any_season(maps.discoveries(pvalue, _FALSE_ALARMS))
    rows = np.flatnonzero(suspected)
    strength = maps.at_any_season(np.nan_to_num(score), np.max)
    rows = rows[np.argsort(-strength[rows])[:_MOST_STEPS]]
    has_trend = bool(maps.record.covariates)
    # Each site with a plain trend is another chance for a step to fit better by luck.
    margin = residuals.inflation * (8 + 2.5 * math.log(max(suspected.sum(), 1)))
    tried = [_best_step(series, has_trend) for series in decoded(maps.yearly(SCORES, rows))]
    jumps = {row: step for row, step in zip(rows, tried, strict=True) if step.advantage > margin}

    common = _best_step(residuals.mean, has_trend)
    is_common = (
        maps.n_fitted_sites > 1
        and abs(common.jump) > _LEAST_JUMP
        and common.advantage > 10 * residuals.inflation
        and residuals.n_years * ndtr(-common.score / math.sqrt(residuals.inflation))
        < residuals.level
    )
    found = []
    if is_common:
        found = _step_doubt(maps, maps.at_any_season(maps.fitted), common)
        # A far larger jump in another year is a fault of its own.
        jumps = {
            row: step
            for row, step in jumps.items()
            if abs(step.year - common.year) > _OTHER_YEAR and abs(step.jump) > 2 * abs(common.jump)
        }
    if not jumps:
        return found
    flagged = np.isin(np.arange(len(suspected)), list(jumps))
    row, plainest = next(iter(jumps.items()))
    return found + _step_doubt(maps, flagged, plainest, _name_of(maps, int(row)))


def _name_of(maps: SiteMaps, row: int) -> str:
    """The words that name one of several sites, if those have names, as models and stations do."""
    dims = [dim for dim in maps.dataset["n"].dims if dim != maps.spec.by]
    if len(dims) != 1 or maps.n_fitted_sites < 2 or maps.dataset[dims[0]].dtype.kind not in "OUT":
        return ""
    return f" at {maps.dataset[dims[0]].values[row]}"


class _Step(NamedTuple):
    """The best step in a series."""

    #: The first year after it, counted from 0.
    year: int = 0
    jump: float = 0.0
    #: A normal score of its size.
    score: float = 0.0
    #: Twice the log-likelihood ratio of the step, against a parabola.
    advantage: float = 0.0


def _best_step(series: np.ndarray, beside_line: bool) -> _Step:
    year = np.flatnonzero(~np.isnan(series))
    n = len(year)
    if n < FEWEST_YEARS:
        return _Step()
    values = series[year].astype(float)
    powers, _ = np.linalg.qr(np.vander(year - year.mean(), 3, increasing=True))
    smooth = powers[:, : 1 + beside_line]
    rest = values - smooth @ (smooth.T @ values)
    # For a step after each year: its product with the residuals, and its own squared length.
    splits = slice(SHORTEST_PART - 1, n - SHORTEST_PART)
    product = -np.cumsum(rest)[splits]
    length = (np.arange(1, n + 1) - (np.cumsum(smooth, axis=0) ** 2).sum(axis=1))[splits]
    best = int(np.argmax(product**2 / length))
    total = max(rest @ rest, 1e-12)
    after_step = max(total - product[best] ** 2 / length[best], 1e-12)
    after_parabola = max(values @ values - ((powers.T @ values) ** 2).sum(), 1e-12)
    return _Step(
        year=int(year[SHORTEST_PART + best]),
        jump=float(product[best] / length[best]),
        score=math.sqrt(max(0.0, (n - 3.5) * math.log(total / after_step))),
        advantage=n * math.log(after_parabola / after_step),
    )


def _step_doubt(
    maps: SiteMaps, flagged: np.ndarray, plainest: _Step, where: str = ""
) -> list[Doubt]:
    year = maps.record.first_year + plainest.year
    direction = "up" if maps.sign * plainest.jump > 0 else "down"
    most = "most plainly " if flagged.sum() > 1 else ""
    finding = (
        f"the {maps.extremes} jump, {most}{direction} in {year}{where}, as when an instrument or a "
        "source of data changes. The fit mixes the two periods."
    )
    advice = f"Adjust or leave out those records, or fit only the years from {year} on."
    return maps.doubt("step", maps.in_every_season(flagged), finding, advice, [("start", year)])


# A trend.


def _missed_trend(residuals: Residuals, stepped: xr.DataArray | None) -> list[Doubt]:
    """Residuals that rise or fall with time: at some sites, or slightly at all of them."""
    maps = residuals.maps
    score = maps["trend"]
    n_tests = 1
    if maps.spec.by:  # A trend may be plain in one month, or only in all of them together.
        annual = maps["annual_trend"]
        score = np.where(np.abs(annual) > np.abs(score), annual, score)
        n_tests = 2
    score = score / math.sqrt(residuals.inflation)
    flagged = maps.discoveries(2 * n_tests * ndtr(-np.abs(score)), _FALSE_ALARMS)
    explained = np.zeros_like(flagged)
    if stepped is not None:
        explained = maps.in_every_season(np.ravel(stepped))
    flagged &= ~explained

    common = residuals.slope(residuals.mean, maps.record.other_time)
    is_common = abs(common.rise) > _LEAST_RISE and common.pvalue < residuals.level
    is_common &= explained.sum() <= _FEW * maps.fitted.sum()
    is_few = maps.at_any_season(flagged).sum() < _FEW * maps.n_fitted_sites
    if is_common and is_few:
        direction = np.sign(common.rise)
        advice = _trend_advice(maps, direction)
        finding = f"{_on_the_map(maps)}, {_trend_finding(maps, direction)}"
        return [Doubt("trend", finding, advice.text, None, advice.advises)]
    if not flagged.any():
        return []
    signs = np.unique(np.sign(score[flagged]))
    direction = signs[0] if len(signs) == 1 else 0.0
    n_flagged = maps.at_any_season(flagged).sum()
    are_odd = is_few and n_flagged <= max(1, _ODD * maps.n_fitted_sites)
    advice = _LOOK_AT_THEM if are_odd else _trend_advice(maps, direction)
    return maps.doubt("trend", flagged, _trend_finding(maps, direction), *advice)


_LOOK_AT_THEM = Advice(
    "The other sites show none, so look in those records for a change of instrument, place or "
    "surroundings, and adjust them or leave them out.",
    ("sel",),
)


def _trend_finding(maps: SiteMaps, direction: float) -> str:
    """`direction` is the sign of the residuals' trend, and 0 if that differs between sites."""
    trend = {1: "an upward trend", 0: "a trend", -1: "a downward trend"}[int(maps.sign * direction)]
    if names := " and ".join(maps.record.covariates):
        return f"{trend} that the model lacks is left beside the effect of {names}."
    return (
        f"the {maps.extremes} have {trend} that the model lacks, so its return levels describe the "
        "record as a whole and not the present."
    )


def _trend_advice(maps: SiteMaps, direction: float) -> Advice:
    linear = ("location", "1 + year")
    if "location" not in maps.spec.parameters:
        text = (
            "A Pareto fit has a constant rate of exceedances, so use fit_point_process with "
            'location="1 + year".'
        )
        return Advice(text, ("fit_point_process", linear))
    if maps.spec.estimation in ("lmoments", "moments"):
        text = 'Fit again with location="1 + year" and method="mle".'
        return Advice(text, (linear, ("method", "mle")))
    location = maps.spec.parameters["location"]
    if not isinstance(location, str):
        text = f'Fit again with location="1 + year".{_effect_on_attribution(maps, direction)}'
        return Advice(text, (linear,))
    if "year" not in location.replace("dayofyear", ""):
        formula = f"{location} + year"
        text = f'Fit again with location="{formula}".{_effect_on_attribution(maps, direction)}'
        return Advice(text, (("location", formula),))
    if maps.is_pooled:
        text = "The sites do not share one trend. Fit each apart with pooled=False."
        return Advice(text, ("pooled",))
    text = 'Let the scale change too, with scale="1 + year", or bend the trend in location=.'
    return Advice(text, (("scale", "1 + year"), "location"))


def _effect_on_attribution(maps: SiteMaps, direction: float) -> str:
    """A warning, if adding the year would move the coefficient of a covariate that goes with it."""
    covariates = maps.record.covariates
    name = max(covariates, key=lambda each: abs(covariates[each]), default=None)
    if name is None or abs(covariates[name]) < 0.5:
        return ""
    # The year takes up the trend that is left, and the covariate makes up for what they share.
    shift = -np.sign(maps.sign * direction * covariates[name])
    moves = {1: "raise", 0: "change", -1: "lower"}[int(shift)]
    return (
        f" But {name} has a correlation of {covariates[name]:.2f} with the year, so that would "
        f"{moves} the effect that is attributed to {name}, and widen its limits. For an "
        "attribution, add the year only if it stands for another cause, such as aerosols."
    )


# A change of spread, and persistence.


def _changing_spread(residuals: Residuals) -> list[Doubt]:
    maps = residuals.maps
    if residuals.n_years < FEWEST_YEARS:
        return []
    sizes = over_sites(residuals.sizes)
    rise, pvalue = residuals.slope(sizes)
    widening = rise / max(np.nanmean(sizes), 1e-9)
    # A fitted covariate follows the years at its extremes, and so makes their residuals smaller.
    least = _LEAST_WIDENING + 2 * len(maps.record.covariates) / residuals.n_years
    # In a skewed law, a missed trend also changes the size of the residuals.
    if not any(abs(correlation) > 0.5 for correlation in maps.record.covariates.values()):
        least += 0.6 * abs(residuals.slope(residuals.mean).rise)
    if abs(widening) < least or pvalue > residuals.level:
        return []
    verb, error = ("grows", "too mild") if widening > 0 else ("shrinks", "too extreme")
    finding = (
        f"{_on_the_map(maps)}, the spread of the {maps.extremes} {verb} over the record, by "
        f"{abs(widening):.0%} or more beyond what the model allows, so the levels of the last "
        f"years are {error}."
    )
    advice = _scale_advice(maps)
    return [Doubt("changing_spread", finding, advice.text, None, advice.advises)]


def _scale_advice(maps: SiteMaps) -> Advice:
    scale = maps.spec.parameters.get("scale")
    covariates = maps.record.covariates
    term = next((name for name in covariates if abs(covariates[name]) > 0.5), "year")
    formula = f"1 + {term}"
    if isinstance(scale, str):
        formula = f"{scale} + {'I(year**2)' if 'year' in scale.split() else 'year'}"
    if maps.spec.estimation in ("lmoments", "moments"):
        text = f'Fit again with scale="{formula}" and method="mle".'
        return Advice(text, (("scale", formula), ("method", "mle")))
    return Advice(f'Fit again with scale="{formula}".', (("scale", formula),))


def _persistent_years(residuals: Residuals) -> list[Doubt]:
    if not residuals.is_persistent:
        return []
    correlation = round(min(residuals.persistence[0], MOST_PERSISTENCE), 2)
    if correlation <= residuals.maps.spec.persistence:
        return []
    finding = (
        f"{_on_the_map(residuals.maps)}, a year carries {correlation:g} of the last one over. "
        "Limits and tests take the years as more independent than that, so they find changes that "
        "are chance."
    )
    advice = f"Fit again with persistence={correlation:g}."
    return [Doubt("persistent_years", finding, advice, None, [("persistence", correlation)])]


# The tail.


def _tail(residuals: Residuals) -> list[Doubt]:
    """Maxima that pass the fitted levels of 20 or 100 years too often, or too seldom."""
    maps = residuals.maps
    if residuals.n_years < FEWEST_YEARS or maps.n_fitted_sites < 2:
        return []
    n_maxima = float(maps["n_maxima"][maps.fitted].sum(dtype=float))
    # The variance of the years' means says how many independent maxima the map is worth.
    independent = residuals.n_years / max(np.nanvar(residuals.mean, ddof=1), 1e-12)
    weight = min(1.0, independent / residuals.inflation / n_maxima)
    site_years = float(maps["n_years"][maps.fitted].sum(dtype=float)) * maps.n_members
    # A free shape bends the tail round a site's largest maxima, so that few pass its long levels.
    # The limits of such a fit are also wide, unless it borrows.
    bends = maps.spec.estimates_shape and not maps.is_pooled
    is_own = bends and not maps.spec.method.borrows
    most = _LEAST_FACTOR**2 if is_own else _LEAST_FACTOR

    for period, name in ((PERIOD, "n_beyond"), (SHORTER_PERIOD, "n_beyond_shorter")):
        count = float(maps[name][maps.fitted].sum(dtype=float))
        expected = site_years / period
        # Fits are slightly biased, so the tests allow for a third of the factor that matters.
        observed = math.ceil(weight * count)
        if count > most * expected:
            pvalue = pdtrc(observed - 1, weight * expected * most ** (1 / 3))
            if pvalue < residuals.level or _has_second_kind(residuals):
                return [_tail_doubt(maps, "heavy_tail", count, expected, period)]
        fewest = (0.5 if bends and period == PERIOD else 0.85) / _LEAST_FACTOR
        if count < fewest * expected and not is_own:
            pvalue = pdtr(observed, weight * expected * fewest ** (1 / 3))
            if pvalue < residuals.level:
                return [_tail_doubt(maps, "light_tail", count, expected, period)]
    return []


def _has_second_kind(residuals: Residuals) -> bool:
    """Whether more than a tenth of the maxima beyond the 10-year level also pass that of 100.

    A stormy year raises both counts, so this is a sharper test than either count alone. It needs
    the residuals of single maxima, which are kept only if a year has one.
    """
    if SPREADS in residuals.maps:
        return False
    scores = residuals.scores
    surplus = (scores > ndtri(0.99)) - 0.1 * (scores > ndtri(0.9))
    yearly = surplus.sum(axis=0)[~np.isnan(residuals.mean)]
    error = math.sqrt(residuals.inflation * yearly.var(ddof=1) / len(yearly))
    pvalue = stdtr(len(yearly) - 1, -yearly.mean() / max(error, 1e-12))
    return pvalue < _FALSE_ALARMS * residuals.maps.share


def _tail_doubt(maps: SiteMaps, code: str, count: float, expected: float, period: int) -> Doubt:
    is_heavier = count > expected
    finding = (
        f"{_on_the_map(maps)}, the {maps.extremes} pass the fitted {period}-year level "
        f"{count:,.0f} times, where {expected:,.0f} are expected. Their tail is "
        f"{'heavier' if is_heavier else 'lighter'} than the fit's, so levels of long periods "
        f"{'understate' if is_heavier else 'overstate'} the risk."
    )
    advice = freer_model(maps)
    return Doubt(code, finding, advice.text, None, advice.advises)
