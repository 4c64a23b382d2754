"""The risk that several sites are extreme in the same block (Shang et al., 5 and 6.3)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.data.selection import Selector, locate
from dxtreme.data.space.sites import Offset, offsets
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.formulas.parameters import domains_of, labelled
from dxtreme.margins.distributions.zeros import from_log_frechet, log_frechet
from dxtreme.margins.estimate import LAW
from dxtreme.maxstable.estimate import (
    PairwiseEstimate,
)
from dxtreme.maxstable.models import (
    MaxStableModel,
    law_of,
    scalars_at,
)
from dxtreme.maxstable.simulation import (
    Simulator,
    both_at,
    described_sites,
    fitted_margins,
    keep_fields,
)

SITE = "selected"
_GEV = "_gev"
# Fewer simulated joint exceedances than this give no usable estimate.
_MIN_HITS = 50
#: The arguments that `gev.zeros` takes after a level: those of `LAW`, and the sign.
_Law = Sequence[Any]


class _Selection(NamedTuple):
    """Some sites of a fit, at given covariates."""

    numbers: np.ndarray
    natural: xr.Dataset
    #: Along `_GEV` and `SITE`.
    gev: xr.DataArray
    blocks_per_year: xr.DataArray


def joint_level(
    estimate: PairwiseEstimate,
    period: Any,
    selectors: Sequence[Selector],
    at: dict[str, Any],
    n: int,
    seed: int | None,
) -> xr.DataArray:
    """The level that all the sites exceed in one block, with probability 1 / period a year."""
    period, chosen = (
        labelled("period", period),
        _select(estimate, selectors, at),
    )
    if not (period > 1).all():
        raise InputError("period is in years, and must be more than 1.")
    chance = -np.expm1(np.log1p(-1 / period) / chosen.blocks_per_year)
    if len(chosen.numbers) > 2 and n * chance.min() < _MIN_HITS:
        raise InputError(f"That period needs n of at least {int(_MIN_HITS / chance.min()) + 1:,}.")
    level = fitted_margins(estimate).sign * _solve(
        estimate, _pair_level, _simulated_level, chance, [], chosen, n, seed
    )
    return level.rename("joint_return_level").assign_attrs(
        fitted_margins(estimate).units, long_name="joint return level"
    )


def joint_chance(
    estimate: PairwiseEstimate,
    levels: Any,
    selectors: Sequence[Selector],
    at: dict[str, Any],
    n: int,
    seed: int | None,
) -> xr.DataArray:
    """The probability that within a year all the sites exceed their levels in one block."""
    chosen, levels = _select(estimate, selectors, at), labelled(SITE, levels)
    if levels.sizes.get(SITE, len(chosen.numbers)) != len(chosen.numbers):
        raise InputError("levels must be one number, or have one for each site.")
    signed = fitted_margins(estimate).sign * levels.drop_vars(SITE, errors="ignore") + xr.DataArray(
        0 * chosen.numbers, dims=SITE
    )
    chance = _solve(estimate, _pair_chance, _simulated_chance, signed, [SITE], chosen, n, seed)
    yearly = 1 - (1 - chance) ** chosen.blocks_per_year
    return yearly.rename("joint_exceedance").assign_attrs(long_name="probability in a year")


def draw_period_maxima(
    estimate: PairwiseEstimate,
    years: float,
    selectors: Sequence[Selector],
    at: dict[str, Any],
    n: int,
    seed: int | None,
) -> xr.DataArray:
    """Draws from the joint distribution of the sites' maxima over some years."""
    if not years > 0:
        raise InputError(f"years must be positive, not {years!r}.")
    chosen = _select(estimate, selectors, at)
    like = xr.broadcast(*chosen.natural.values(), chosen.gev.isel({_GEV: 0, SITE: 0}))[0]
    check_draws(n, 1, like.size, len(chosen.numbers))
    seed = seed_at(seed, at)
    flat = {
        str(k): v.broadcast_like(like).transpose(*like.dims).values.ravel()
        for k, v in chosen.natural.items()
    }
    good = np.isfinite(list(flat.values())).all(axis=0)
    draws = np.full((like.size, n, len(chosen.numbers)), np.nan)
    natural = {name: np.repeat(column[good], n) for name, column in flat.items()}
    draws[good] = _fields(estimate, natural, chosen.numbers, n * good.sum(), seed).reshape(
        -1, *draws.shape[1:]
    )
    drawn = xr.DataArray(draws.reshape(*like.shape, n, -1), like.coords, (*like.dims, "draw", SITE))
    gev = (chosen.gev.isel({_GEV: k}) for k in range(len(LAW)))
    log_z, sign = drawn + np.log(years * chosen.blocks_per_year), fitted_margins(estimate).sign
    maxima = xr.apply_ufunc(from_log_frechet, log_z, *gev, sign)
    return (
        (fitted_margins(estimate).sign * maxima)
        .rename("simulated")
        .assign_attrs(fitted_margins(estimate).units)
    )


def _select(
    estimate: PairwiseEstimate, selectors: Sequence[Selector], at: dict[str, Any]
) -> _Selection:
    if isinstance(selectors, Mapping | str) or len(selectors) < 2:
        raise InputError("selectors is a list of at least two sites, each a mapping.")
    margins, sites = fitted_margins(estimate), estimate.sites
    usable = np.isin(np.arange(len(sites)), described_sites(estimate))
    numbers = np.array([locate(estimate.inputs, sites, each, usable) for each in selectors])
    natural, gev = both_at(estimate, at, margins)
    position = np.unravel_index(numbers, sites.shape)
    index = {dim: xr.Variable(SITE, k) for dim, k in zip(sites.dims, position, strict=True)}
    picked = [values.isel(index).drop_vars(sites.dims, errors="ignore") for values in gev]
    stacked = xr.concat(xr.broadcast(*picked), _GEV).transpose(..., _GEV, SITE)
    by = margins.spec.by
    groups = margins["status"].sel({by: at[by]}) if by else xr.DataArray(0)
    return _Selection(numbers, natural, stacked, margins.blocks_per_year(groups))


def _fields(
    estimate: PairwiseEstimate, natural: Mapping[str, Any], numbers: np.ndarray, n: int, seed: Any
) -> Any:
    return Simulator.of(estimate.model, natural, estimate.sites, numbers, n, seed).run(keep_fields)


def _solve(
    estimate: PairwiseEstimate,
    exact: Any,
    simulated: Any,
    x: xr.DataArray,
    core: list[str],
    chosen: _Selection,
    n: int,
    seed: Any,
) -> xr.DataArray:
    """Apply a function of `x`, the margins, and either the pair's law or simulated fields."""
    check_integer("n", n, 100)
    if len(chosen.numbers) > 2:  # A pair has a closed form.
        check_draws(n, 100, len(chosen.numbers))
    model, sites, numbers, seed = estimate.model, estimate.sites, chosen.numbers, check_seed(seed)
    height = sites.elevations(False)[numbers] if model.elevation != 0 else np.zeros(2)
    offset = Offset(
        *offsets(sites.points[numbers[0]], sites.points[numbers[1]]), height[1] - height[0]
    )

    sign = fitted_margins(estimate).sign

    def apply(x: np.ndarray, gev: np.ndarray, *values: np.ndarray) -> Any:
        natural = dict(zip(domains_of(model), values, strict=True))
        if len(numbers) == 2:
            return exact(
                x, [*np.moveaxis(gev, -2, 0), sign], model, scalars_at(model, natural, offset)
            )
        known = np.isfinite(values).all() and np.isfinite(gev).all()
        if not known:
            return np.nan
        return simulated(x, [*gev, sign], _fields(estimate, natural, numbers, n, seed))

    values = [chosen.natural[name] for name in domains_of(model)]
    dims = [core, [_GEV, SITE], *[[]] * len(values)]
    options = {"vectorize": len(numbers) > 2, "keep_attrs": False}
    return xr.apply_ufunc(apply, x, chosen.gev, *values, input_core_dims=dims, **options)  # type: ignore[arg-type]


def _pair_chance(levels: np.ndarray, gev: _Law, model: MaxStableModel, scalars: Any) -> Any:
    """The chance that two sites both exceed their levels in a block: 1 - F1 - F2 + exp(-V)."""
    one, other = np.moveaxis(np.clip(log_frechet(levels, *gev), -30, 300), -1, 0)
    with np.errstate(all="ignore"):
        rates, law = (np.exp(-one), np.exp(-other)), law_of(model)
        measure = rates[0] * law.share(other - one, *scalars) + rates[1] * law.share(
            one - other, *scalars
        )
    return np.maximum(np.expm1(-measure) - np.expm1(-rates[0]) - np.expm1(-rates[1]), 0)


def _pair_level(chance: np.ndarray, gev: _Law, model: MaxStableModel, scalars: Any) -> Any:
    """The level that two sites both exceed with a given chance.

    It is found by bisection between the levels for independence and for complete dependence.
    """
    low, high = (
        from_log_frechet(-np.log(-np.log1p(-np.asarray(p)))[..., None], *gev).min(axis=-1)
        for p in (np.sqrt(chance), chance)
    )
    for _ in range(50):
        middle = np.asarray(0.5 * (low + high))
        found = _pair_chance(middle[..., None], gev, model, scalars)
        low, high = np.where(found > chance, middle, low), np.where(found > chance, high, middle)
    return 0.5 * (low + high) + 0 * found


def _simulated_chance(levels: np.ndarray, gev: _Law, log_z: np.ndarray) -> float:
    return float((log_z > log_frechet(levels, *gev)).all(axis=1).mean())


def _simulated_level(chance: float, gev: _Law, log_z: np.ndarray) -> float:
    return float(np.quantile(from_log_frechet(log_z, *gev).min(axis=1), 1 - chance))
