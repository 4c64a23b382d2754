"""The result of `fit_conditional`, and the return periods of long spells that follow from it."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.conditional.diagnostics import Diagnosing
from dxtreme.conditional.fitting.request import Request
from dxtreme.data.daily import Daily
from dxtreme.data.space.site_lookup import Selector
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.kernels.conditional.spells import Window, draw_spells, longest_spells
from dxtreme.margins.ranks import uniform_ranks
from dxtreme.parallel.scheduler import compute
from dxtreme.parallel.tiles import Tile, tile_series

#: A simulated cluster is followed this many days on each side of its peak, at most.
MAX_HALF_WINDOW = 120
_MIN_ACCEPTANCE, _TRIAL = 1e-3, 200_000
# The share of clusters that may outlast the season without a doubt.
_MAX_ENDLESS = 0.05
_ENDLESS = Doubt(
    "endless_spells",
    "Many simulated spells outlast the season: the fit is too persistent for this.",
    "Trust the empirical periods more, or fit anomalies in longer blocks, with days=.",
)


class ConditionalFit(Diagnosing):
    """The conditional space-time model, as `dxtreme.fit_conditional` returns it."""

    def spell_return_period(
        self,
        days: Any,
        *,
        quantile: float,
        sites: Sequence[Selector] | None = None,
        run_length: int = 10,
        n: int = 250_000,
        seed: int | None = None,
        at: Mapping[str, Any] | None = None,
        **values: Any,
    ) -> xr.DataArray:
        """Years between clusters that hold so many consecutive exceedances (4.6). Needs the data.

        The rate of clusters is counted in the data, where a year of a site consists of the months
        that it observes. The share of them with a long enough run comes from the model, by
        rejection sampling. As a statistic of the bootstrap only the share varies, as in the paper.

        Parameters
        ----------
        days : int or list
            The least number of consecutive days.
        quantile : float
            The level at each site: the fitted one, or higher.
        sites : list of mappings, optional
            All these must exceed on each of the days, and the first is conditioned on. By default
            the spell is at any one given site, and the rate is the mean over all sites.
        run_length : int
            A cluster ends after this many days that do not exceed.
        n : int
            The number of accepted simulations.
        seed, at, **values
            As in `simulate`.

        Returns
        -------
        xarray.DataArray
            Its coordinates are ``stderr``, the Monte Carlo error, ``empirical``, the same period
            counted in the data, and ``clusters_per_year``. A spell that never occurs is infinite.

        Examples
        --------
        >>> period = sea_fit.spell_return_period([2, 5], quantile=0.96, n=10_000, seed=0)
        >>> bool(period[0] < period[1]), period.empirical.dims
        (True, ('days',))
        """
        lengths, level = labelled("days", days), self._level(quantile)
        half = min(int(self._settings["days_per_year"]) - 1, MAX_HALF_WINDOW)
        for length in lengths.values.ravel().tolist():
            check_integer("days", length, 1, half + 1)
        check_integer("run_length", run_length, 1)
        check_integer("n", n, 100)
        chosen = np.flatnonzero(self._usable)[:1] if sites is None else self._located(sites)
        doubts = self._extrapolation(chosen)
        lags = np.arange(1, 2 * half + 2) // 2 * (-1) ** np.arange(1, 2 * half + 2)
        window = self._event_model(chosen, lags, {**(at or {}), **values}).window()
        longest, years = _observed(
            self._request, None if sites is None else chosen, quantile, run_length
        )
        counts = _simulated(window, level, run_length, n, check_seed(seed))
        share = lengths.copy(data=np.cumsum(counts[::-1])[::-1][lengths.values] / n)
        seen = lengths.copy(data=(longest >= lengths.values[..., None]).sum(axis=-1))
        if counts[half + 1 :].sum() > _MAX_ENDLESS * n:
            doubts.append(_ENDLESS)
        announce(doubts)
        with np.errstate(divide="ignore"):
            period = years / (len(longest) * share)
            coords = {
                "stderr": period * np.sqrt((1 - share) / (n * share)),
                "empirical": years / seen,
            }
        period = period.assign_coords(coords).assign_coords(clusters_per_year=len(longest) / years)
        period = period.rename("return_period").assign_attrs(
            long_name="return period", units="year"
        )
        return carrying(period, doubts)


def _simulated(window: Window, level: float, run_length: int, n: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    counts, proposed = draw_spells(window, level, run_length, n, _TRIAL, rng)
    if (accepted := counts.sum()) < _MIN_ACCEPTANCE * proposed:
        raise InputError(
            f"Rejection sampling accepted {accepted} of {proposed:,} proposals, so it was stopped. "
            "These sites hardly ever exceed together: choose fewer, or closer ones."
        )
    return counts + draw_spells(window, level, run_length, n - accepted, 2**62, rng)[0]


def _observed(
    request: Request, joint: np.ndarray | None, quantile: float, run_length: int
) -> tuple[np.ndarray, float]:
    """The longest run of each cluster, and the years watched: at each site, or at some jointly."""
    key = None if joint is None else tuple(joint), quantile, run_length
    if key not in request.clusters:  # Every replicate asks for the same.
        own = [tile.own for tile in request.plan.tiles] if joint is None else [joint]
        rule = (
            request.record.sign,
            request.daily.calendar(),
            quantile,
            run_length,
            joint is not None,
        )
        task = dask.delayed(functools.partial(_clusters, *rule))
        series = tile_series(request.series.data, [Tile(sites, len(sites)) for sites in own])
        found = compute("Clusters", *(task(raw) for raw in series))
        longest, watched = zip(*found, strict=True)
        request.clusters[key] = np.concatenate(longest), sum(watched)
    if not len(request.clusters[key][0]):
        raise InputError(
            f"The record has no exceedances of quantile={quantile:g} at these sites together, so "
            "the rate of clusters is unknown. Lower it, or choose fewer sites."
        )
    return request.clusters[key]


def _clusters(
    sign: float, daily: Daily, quantile: float, run_length: int, joint: bool, raw: np.ndarray
) -> tuple[np.ndarray, float]:
    uniform = uniform_ranks(sign * raw)
    uniform = uniform.min(axis=0, keepdims=True) if joint else uniform
    above = np.ascontiguousarray(uniform > quantile)
    years = daily.years_observed(~np.isnan(uniform)).sum()
    return longest_spells(above, daily.step, run_length), float(years)
