"""The yearly residuals of all sites together, as the pooled checks read them.

A residual is the normal score of a maximum's fitted probability. Sites share their weather, so
tests are made on series of yearly means over the sites.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import stdtr

from dxtreme.kernels.margins.checks import NO_SCORE, SCORE_STEP
from dxtreme.margins.checks.statistics import SCORES, SPREADS, SiteMaps
from dxtreme.margins.spec import MOST_PERSISTENCE, variance_inflation

#: A shorter series is not tested.
FEWEST_YEARS = 12
# The share of runs on sound data in which a test of the whole map may raise a doubt.
_FALSE_ALARMS = 0.002
# More sites than this add nothing to the pooled series.
_POOLED_SITES = 4096
# The least correlation that matters.
_LEAST_PERSISTENCE = 0.15


class _Slope(NamedTuple):
    """A yearly series against time."""

    #: From its first year to its last.
    rise: float
    pvalue: float


@dataclass(frozen=True)
class Residuals:
    """The yearly residuals of a fit. Arrays run along (site, year), with NaN where none is."""

    maps: SiteMaps
    #: Of evenly spread sites: the mean residual of each year, and the mean of its size.
    scores: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, maps: SiteMaps) -> Self:
        """Take the sample of sites that the pooled series are made from."""
        rows = np.flatnonzero(maps.at_any_season(maps.fitted))
        rows = rows[:: math.ceil(len(rows) / _POOLED_SITES) or 1]
        scores = decoded(maps.yearly(SCORES, rows))
        if SPREADS in maps:
            return cls(maps, scores, decoded(maps.yearly(SPREADS, rows)))
        return cls(maps, scores, np.abs(scores))

    @functools.cached_property
    def mean(self) -> np.ndarray:
        """The mean residual of each year."""
        return over_sites(self.scores)

    @property
    def n_years(self) -> int:
        """The years that have a residual anywhere."""
        return int(np.count_nonzero(~np.isnan(self.mean)))

    @property
    def level(self) -> float:
        """The p-value under which a test of the whole map is believed."""
        return _FALSE_ALARMS * self.maps.share

    @functools.cached_property
    def persistence(self) -> tuple[float, float]:
        """The correlation of one year's residuals with the next one's, and a p-value.

        The test is of whether it is more than a third of what matters.
        """
        residuals = _detrended(self.scores)
        variance = over_sites(residuals**2)
        products = over_sites(residuals[:, 1:] * residuals[:, :-1])
        products = products[~np.isnan(products)]
        if len(products) < FEWEST_YEARS or not np.nanmean(variance) > 0:
            return 0.0, 1.0
        years_at_site = np.count_nonzero(~np.isnan(residuals), axis=1)
        usual_years = (years_at_site**2).sum() / years_at_site.sum()
        products = products / np.nanmean(variance)
        # Taking out a line makes independent years correlate negatively, and persistent ones less.
        correlation = products.mean() + 2 / usual_years
        error = max(products.std(ddof=1) / math.sqrt(len(products)), 1e-9)
        pvalue = stdtr(len(products) - 1, (_LEAST_PERSISTENCE / 3 - correlation) / error)
        return float(correlation * (1 + 4 / usual_years)), float(pvalue)

    @property
    def is_persistent(self) -> bool:
        """Whether the years are more alike than the fit was told."""
        correlation, pvalue = self.persistence
        excess = correlation - self.maps.spec.persistence
        return excess > _LEAST_PERSISTENCE and pvalue < self.level

    @property
    def inflation(self) -> float:
        """By what factor persistent years raise the variance of a trend or a step."""
        found = self.persistence[0] if self.is_persistent else 0.0
        return variance_inflation(min(max(found, self.maps.spec.persistence), MOST_PERSISTENCE))

    def slope(self, series: np.ndarray, against: np.ndarray | None = None) -> _Slope:
        """The line of a yearly series in time, or `against` another, tested by Student's law."""
        year = np.flatnonzero(~np.isnan(series))
        if len(year) < FEWEST_YEARS:
            return _Slope(0.0, 1.0)
        time = year if against is None else against[year]
        time = time - time.mean()
        values = series[year] - series[year].mean()
        slope = time @ values / (time @ time)
        # Years with few sites are noisier, so each year speaks for its own variance.
        moves = time * (values - slope * time)
        error = math.sqrt(self.inflation * (moves @ moves) / (1 - 4 / len(year))) / (time @ time)
        pvalue = 2 * stdtr(len(year) / 2, -abs(slope) / max(error, 1e-12))
        return _Slope(float(slope * np.ptp(time)), float(pvalue))


def decoded(stored: np.ndarray) -> np.ndarray:
    """Stored yearly scores as numbers."""
    return np.where(stored == NO_SCORE, np.float32(np.nan), stored * np.float32(SCORE_STEP))


def over_sites(values: np.ndarray) -> np.ndarray:
    """The mean of each year, or NaN where no site has a value."""
    count = np.count_nonzero(~np.isnan(values), axis=0)
    return np.nansum(values, axis=0, dtype=float) / np.where(count, count, np.nan)


def _detrended(values: np.ndarray) -> np.ndarray:
    """Each site's values less their own line."""
    present = ~np.isnan(values)
    count = present.sum(axis=1, keepdims=True).clip(1)
    year = np.arange(values.shape[1], dtype=np.float32)
    time = present * (year - (present * year).sum(axis=1, keepdims=True) / count)
    centred = values - np.nansum(values, axis=1, keepdims=True) / count
    spread = (time**2).sum(axis=1, keepdims=True).clip(1e-9)
    return centred - time * np.nansum(time * centred, axis=1, keepdims=True) / spread
