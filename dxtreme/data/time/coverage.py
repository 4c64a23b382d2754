"""Which part of the record each site observes, and the doubts that its gaps give rise to.

Everything here follows from two numbers for each site and block: how many steps were observed, and
in which calendar months. A set of months is kept as the bits of one number, January lowest.

Lazy maxima have not been computed when `block_maxima` returns, so it is their fit that warns of
years that were left out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.data.axes import BLOCK_END, time_dim
from dxtreme.data.time.months import first_months, in_order, month_names, usual_months
from dxtreme.doubts import Doubt, at_sites

#: The per-site variables that `site_coverage` gives.
COVERAGE = {"site_months": np.int16, "site_scattered_gaps": float}
#: The per-site variables that `lost_blocks` gives.
LOST = {"site_lost_years": float, "site_lost_share": float, "site_lost_months": np.int16}

# Outages leave most months whole or empty. Selected values leave holes in all of them: over this
# share of the whole record, or over the second share in a tenth of its blocks.
_SCATTERED = 1 / 3
_THIN = 0.45
# Blocks lost to min_coverage matter from this share of those with data, and so many years.
_LOST_SHARE = 0.25
_LOST_YEARS = 5
_BITS = 1 << np.arange(12)
# A quiet NaN in float32, whose spare bits can hold a set of months. Wider floats keep them.
_QUIET_NAN = np.uint32(0x7FC00000)


def month_flags(bits: np.ndarray) -> np.ndarray:
    """Unpack sets of months from bits to booleans, along a new last axis of length 12."""
    return (bits.astype(np.int16)[..., None] & _BITS.astype(np.int16)) > 0


def site_coverage(count: np.ndarray, bits: np.ndarray, steps: np.ndarray) -> dict[str, np.ndarray]:
    """The coverage of sites, from arrays along (site, block) and the `Record.steps_by_month`.

    ``season`` is (site, 12), true in the months that a site observes, and ``years`` says in how
    many blocks it has each. ``site_months`` is the season where it lacks some month of the blocks,
    and else 0. ``site_scattered_gaps`` is the share of steps missing from months that have
    readings, where that is too much for ordinary outages, and else 0.
    """
    seen = month_flags(bits)
    wanted = steps.any(axis=0)
    years = seen.sum(axis=1)
    season = usual_months(years) & wanted
    possible = np.einsum("sbm,bm->sb", seen, steps)
    with np.errstate(all="ignore"):
        missing = 1 - count.sum(axis=1) / possible.sum(axis=1)
    thin = (count < (1 - _THIN) * possible).sum(axis=1)
    observed = (count > 0).sum(axis=1)
    scattered = (missing > _SCATTERED) | (thin >= np.maximum(0.1 * observed, 3))
    return {
        "season": season,
        "years": years,
        "site_months": np.where((season != wanted).any(axis=1), season @ _BITS, 0).astype(np.int16),
        "site_scattered_gaps": np.where(scattered, missing, 0.0),
    }


def coverage_doubts(sites: Mapping[Any, xr.DataArray], *, takes_years: bool = False) -> list[Doubt]:
    """The doubts that follow from whichever variables of `COVERAGE` and `LOST` are in `sites`.

    `takes_years` says that the fit has the argument ``years``, so that the advice can name it.
    """
    doubts = []
    if "site_months" in sites:
        doubts += _seasonal(sites["site_months"].compute())
        doubts += _scattered(sites["site_scattered_gaps"].compute(), takes_years)
    if "site_lost_years" in sites:
        doubts += _lost(*(sites[name].compute() for name in LOST))
    return doubts


def _commonest_months(bits: np.ndarray) -> tuple[str, str]:
    """The commonest of some sets of months in words, and advice to select it."""
    sets, counts = np.unique(bits, return_counts=True)
    months = in_order(np.flatnonzero(month_flags(sets[counts.argmax()])) + 1)
    words = month_names(months)
    if len(sets) > 1:
        words += " (other months at some of them)"
    if len(first_months(months)) > 1:
        return words, "Choose one unbroken run of them with months="
    return words, f"Pass months={months}"


def _seasonal(bits: xr.DataArray) -> list[Doubt]:
    if not (flagged := bits > 0).any():
        return []
    words, select = _commonest_months(bits.values[flagged.values])
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} the record observes only the months {words}. "
        "Rates and return periods there describe that season, and leave out whatever happens in "
        "the rest of the year."
    )
    return [
        Doubt(
            "seasonal_record",
            finding,
            f"{select} to fit that season alone.",
            flagged,
            advises=["months"],
        )
    ]


def _scattered(missing: xr.DataArray, takes_years: bool) -> list[Doubt]:
    if not (flagged := missing > 0).any():
        return []
    most = min(float(missing.max()), 0.99)
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} up to {most:.0%} of the "
        "time steps are missing from months that have readings. They were taken to be missing at "
        "random, so rates are scaled up. That is wrong if the record holds only wet days, peaks or "
        "other selected values, or if part of it was read at a longer step."
    )
    cure = "pass the record's length as years=" if takes_years else "fill in the other values"
    advises = ["years"] if takes_years else []
    return [Doubt("scattered_gaps", finding, f"In that case {cure}.", flagged, advises)]


def blanked(extreme: np.ndarray, enough: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """The extremes, with NaN for blocks that are not observed `enough`.

    Each such NaN holds the months that its block did observe, in the bits that NaN leaves free. So
    the loss reaches a fit through lazy maxima too, with no second array and no second reading. It
    is NaN for every other purpose, and an operation that clears the bits loses only the doubt.
    """
    marked = (_QUIET_NAN | bits.astype(np.uint32)).view(np.float32)
    return np.where(enough & (bits > 0), extreme, marked)


def lost_blocks(maxima: xr.DataArray) -> dict[str, xr.DataArray]:
    """How much of each site's record `block_maxima` left out for its gaps, as the variables `LOST`.

    Lazy on maxima that are whole in time. Empty for maxima that were made in another way.
    """
    if BLOCK_END not in maxima.coords:
        return {}
    time = time_dim(maxima)
    found = xr.apply_ufunc(
        _count_lost,
        xr.DataArray(maxima.variable),
        kwargs={"per_year": len(set(maxima[time].dt.month.values.tolist()))},
        input_core_dims=[[time]],
        output_core_dims=[[]] * len(LOST),
        dask="parallelized",
        output_dtypes=list(LOST.values()),
        keep_attrs=False,
    )
    coords = {dim: maxima[dim].variable for dim in maxima.indexes if dim in found[0].dims}
    return {name: array.assign_coords(coords) for name, array in zip(LOST, found, strict=True)}


def _count_lost(maxima: np.ndarray, per_year: int) -> tuple[np.ndarray, ...]:
    missing = np.isnan(maxima)
    bits = np.zeros(maxima.shape, np.int16)
    bits[missing] = maxima[missing].astype(np.float32).view(np.uint32) & 0xFFF
    lost = np.count_nonzero(bits, axis=-1)
    kept = maxima.shape[-1] - missing.sum(axis=-1)
    months = np.zeros(lost.shape, np.int16)
    seasonal = lost > 2 * kept
    months[seasonal] = usual_months(month_flags(bits[seasonal]).sum(axis=-2)) @ _BITS
    return np.asarray(lost / per_year), np.asarray(lost / np.maximum(lost + kept, 1)), months


def _lost(years: xr.DataArray, share: xr.DataArray, bits: xr.DataArray) -> list[Doubt]:
    flagged = (share >= _LOST_SHARE) & (years >= _LOST_YEARS)
    if (share == 1).any() and not ((share > 0) & (share < 1)).any():
        flagged |= (share == 1) & (years > 2)
    if not flagged.any():
        return []
    finding = (
        f"{at_sites(flagged.sum(), flagged.size)} up to {float(share.where(flagged).max()):.0%} of "
        "the years that have readings have no maximum, because fewer of their steps were observed "
        "than min_coverage asks for."
    )
    advice = (
        "Lower min_coverage= to keep them: to 0 if the record holds only wet days or peaks, or was "
        "read at a longer step in those years."
    )
    advises = ["min_coverage"]
    seasons = bits.values[flagged.values]
    if len(seasons := seasons[(seasons > 0) & (seasons < _BITS.sum())]):
        words, select = _commonest_months(seasons)
        finding += f" Their readings lie in the months {words}."
        advice = f"{select} for the maxima of that season. {advice}"
        advises.insert(0, "months")
    return [Doubt("years_left_out", finding, advice, flagged, advises)]
