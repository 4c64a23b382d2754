"""Return periods of runs of extreme days (Simpson and Wadsworth, 4.6)."""

import functools
from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr

from dxtreme.conditional.estimate import ConditionalEstimate
from dxtreme.conditional.fitting.data import ConditionalData
from dxtreme.conditional.scales import laplace_level
from dxtreme.conditional.simulation.domain import (
    event_model,
    extrapolation_doubts,
    located,
)
from dxtreme.data.daily import Daily
from dxtreme.data.selection import Selector
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.inference.draws import check_draws
from dxtreme.inference.formulas.parameters import labelled
from dxtreme.kernels.conditional import Window, draw_spells, longest_spells
from dxtreme.margins.ranks import uniform_ranks
from dxtreme.parallel.scheduler import compute
from dxtreme.parallel.tiles import Tile, tile_series

#: A simulated cluster is followed this many days on each side of its peak, at most.
MAX_HALF_WINDOW = 120
_MIN_ACCEPTANCE, _FIRST_PROPOSALS = 1e-3, 200_000
# The share of clusters that may outlast the season without a doubt.
_MAX_ENDLESS = 0.05
_ENDLESS = Doubt(
    "endless_spells",
    "Many simulated spells outlast the season: the fit is too persistent for this.",
    "Trust the empirical periods more, or fit anomalies in longer blocks, with days=.",
    advises=["days"],
)


def spell_return_period(
    estimate: ConditionalEstimate,
    days: Any,
    quantile: float,
    sites: Sequence[Selector] | None,
    run_length: int,
    n: int,
    seed: int | None,
    at: dict[str, Any],
) -> xr.DataArray:
    """One over the observed rate of clusters times the simulated share with a long enough run."""
    lengths, level = labelled("days", days), laplace_level(estimate, quantile)
    half = min(int(estimate.settings["days_per_year"]) - 1, MAX_HALF_WINDOW)
    for length in lengths.values.ravel().tolist():
        check_integer("days", length, 1, half + 1)
    check_integer("run_length", run_length, 1)
    check_draws(n, 100)
    chosen = np.flatnonzero(estimate.usable)[:1] if sites is None else located(estimate, sites)
    doubts = extrapolation_doubts(estimate, chosen)
    lags = np.arange(1, 2 * half + 2) // 2 * (-1) ** np.arange(1, 2 * half + 2)
    window = event_model(estimate, chosen, lags, at).window()
    longest, years = _observed(
        estimate.data, None if sites is None else chosen, quantile, run_length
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
    period = period.rename("return_period").assign_attrs(long_name="return period", units="year")
    return carrying(period, doubts)


def _simulated(window: Window, level: float, run_length: int, n: int, seed: int) -> np.ndarray:
    """How many of `n` simulated clusters have a longest run of each length."""
    rng = np.random.default_rng(seed)
    counts, proposed = draw_spells(window, level, run_length, n, _FIRST_PROPOSALS, rng)
    if (accepted := counts.sum()) < _MIN_ACCEPTANCE * proposed:
        raise InputError(
            f"Rejection sampling accepted {accepted} of {proposed:,} proposals, so it was stopped. "
            "These sites hardly ever exceed together: choose fewer, or closer ones."
        )
    return counts + draw_spells(window, level, run_length, n - accepted, 2**62, rng)[0]


def _observed(
    source: ConditionalData, joint: np.ndarray | None, quantile: float, run_length: int
) -> tuple[np.ndarray, float]:
    """The longest run of each cluster, and the years watched: at each site, or at some jointly."""
    key = None if joint is None else tuple(joint), quantile, run_length
    if key not in source.clusters:  # Every replicate asks for the same.
        own = [tile.own for tile in source.plan.tiles] if joint is None else [joint]
        rule = (
            source.selection.sign,
            source.daily.calendar(),
            quantile,
            run_length,
            joint is not None,
        )
        task = dask.delayed(functools.partial(_clusters, *rule))
        series = tile_series(source.series.data, [Tile(sites, len(sites)) for sites in own])
        found = compute("Clusters", *(task(raw) for raw in series))
        longest, watched = zip(*found, strict=True)
        source.clusters[key] = np.concatenate(longest), sum(watched)
    if not len(source.clusters[key][0]):
        raise InputError(
            f"The record has no exceedances of quantile={quantile:g} at these sites together, so "
            "the rate of clusters is unknown. Lower it, or choose fewer sites."
        )
    return source.clusters[key]


def _clusters(
    sign: float, daily: Daily, quantile: float, run_length: int, joint: bool, raw: np.ndarray
) -> tuple[np.ndarray, float]:
    uniform = uniform_ranks(sign * raw)
    uniform = uniform.min(axis=0, keepdims=True) if joint else uniform
    above = np.ascontiguousarray(uniform > quantile)
    years = daily.years_observed(~np.isnan(uniform)).sum()
    return longest_spells(above, daily.step, run_length), float(years)
