"""The risk that several sites are extreme in the same block (Shang et al., 5 and 6.3)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from dxtreme.data.selection import Selector, locate
from dxtreme.data.space.sites import Offset, offsets
from dxtreme.errors import InputError, check_integer, check_seed
from dxtreme.inference.draws import check_draws, seed_at
from dxtreme.inference.formulas.parameters import domains_of, labelled
from dxtreme.margins.distributions.zeros import WithZeros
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
    dependence_at,
    described_sites,
    fitted_margins,
    keep_fields,
)
from dxtreme.storms.margins import blocks_per_year_at, law_maps

#: The dimension of the sites that a user selected.
SITE = "selected"
# The dimension along which the parameters in `LAW` are stacked.
_PARAMETER = "_parameter"
# Fewer simulated joint exceedances than this give no usable estimate.
_MIN_HITS = 50


class _Law(NamedTuple):
    """The margins of the selected sites."""

    distribution: WithZeros
    #: An array for each parameter in `LAW`.
    parameters: Sequence[np.ndarray]

    def log_frechet(self, levels: np.ndarray) -> np.ndarray:
        return self.distribution.log_frechet(levels, *self.parameters)

    def from_log_frechet(self, log_z: np.ndarray) -> np.ndarray:
        return self.distribution.from_log_frechet(log_z, *self.parameters)


class _Selection(NamedTuple):
    """Some sites of a fit, at given covariates."""

    numbers: np.ndarray
    dependence: xr.Dataset
    #: The parameters of the margins, along `_PARAMETER` and `SITE`.
    law: xr.DataArray
    blocks_per_year: xr.DataArray


def joint_level(
    estimate: PairwiseEstimate,
    period: ArrayLike,
    selectors: Sequence[Selector],
    at: dict[str, Any],
    n: int,
    seed: int | None,
) -> xr.DataArray:
    """The level that all the sites exceed in one block, with probability 1 / period a year."""
    periods = labelled("period", period)
    chosen = _select(estimate, selectors, at)
    if not (periods > 1).all():
        raise InputError("period is in years, and must be more than 1.")
    chance = -xr.ufuncs.expm1(xr.ufuncs.log1p(-1 / periods) / chosen.blocks_per_year)
    if len(chosen.numbers) > 2 and n * chance.min() < _MIN_HITS:
        raise InputError(f"That period needs n of at least {int(_MIN_HITS / chance.min()) + 1:,}.")
    margins = fitted_margins(estimate)
    signed = _evaluate(estimate, chosen, chance, _pair_level, _simulated_level, n, seed)
    level = (margins.sign * signed).rename("joint_return_level")
    return level.assign_attrs(margins.units, long_name="joint return level")


def joint_chance(
    estimate: PairwiseEstimate,
    levels: ArrayLike,
    selectors: Sequence[Selector],
    at: dict[str, Any],
    n: int,
    seed: int | None,
) -> xr.DataArray:
    """The probability that within a year all the sites exceed their levels in one block."""
    chosen = _select(estimate, selectors, at)
    given = labelled(SITE, levels)
    n_sites = len(chosen.numbers)
    if given.sizes.get(SITE, n_sites) != n_sites:
        raise InputError("levels must be one number, or have one for each site.")
    signed = fitted_margins(estimate).sign * given.drop_vars(SITE, errors="ignore")
    if SITE not in signed.dims:
        signed = signed.expand_dims({SITE: n_sites}, axis=-1)
    chance = _evaluate(estimate, chosen, signed, _pair_chance, _simulated_chance, n, seed, [SITE])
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
    n_sites = len(chosen.numbers)
    # A case is one combination of the covariates and, in a bootstrap, of the replicates.
    cases = xr.broadcast(*chosen.dependence.values(), chosen.law.isel({_PARAMETER: 0, SITE: 0}))[0]
    check_draws(n, 1, cases.size, n_sites)
    by_case = {
        str(name): values.broadcast_like(cases).transpose(*cases.dims).values.ravel()
        for name, values in chosen.dependence.items()
    }
    is_fitted = np.isfinite(list(by_case.values())).all(axis=0)
    by_draw = {name: np.repeat(values[is_fitted], n) for name, values in by_case.items()}
    fields = _fields(estimate, by_draw, chosen.numbers, n * is_fitted.sum(), seed_at(seed, at))
    draws = np.full((cases.size, n, n_sites), np.nan)
    draws[is_fitted] = fields.reshape(-1, n, n_sites)
    of_one_block = xr.DataArray(
        draws.reshape(*cases.shape, n, n_sites), cases.coords, (*cases.dims, "draw", SITE)
    )
    # By max-stability, the maximum of m blocks has the law of m times the z of one.
    log_z = of_one_block + np.log(years * chosen.blocks_per_year)
    margins = fitted_margins(estimate)
    law = [chosen.law.isel({_PARAMETER: k}) for k in range(len(LAW))]
    signed = xr.apply_ufunc(margins.with_zeros.from_log_frechet, log_z, *law)
    return (margins.sign * signed).rename("simulated").assign_attrs(margins.units)


def _select(
    estimate: PairwiseEstimate, selectors: Sequence[Selector], at: dict[str, Any]
) -> _Selection:
    if isinstance(selectors, Mapping | str) or len(selectors) < 2:
        raise InputError("selectors is a list of at least two sites, each a mapping.")
    margins = fitted_margins(estimate)
    sites = estimate.sites
    usable = np.isin(np.arange(len(sites)), described_sites(estimate))
    numbers = np.array([locate(estimate.inputs, sites, each, usable) for each in selectors])
    dependence = dependence_at(estimate, at)
    maps = law_maps(margins, at, estimate.inputs["checksum"])
    position = np.unravel_index(numbers, sites.shape)
    index = {dim: xr.Variable(SITE, k) for dim, k in zip(sites.dims, position, strict=True)}
    picked = [values.isel(index).drop_vars(sites.dims, errors="ignore") for values in maps]
    law = xr.concat(xr.broadcast(*picked), _PARAMETER).transpose(..., _PARAMETER, SITE)
    return _Selection(numbers, dependence, law, blocks_per_year_at(margins, at))


def _fields(
    estimate: PairwiseEstimate, values: Mapping[str, Any], numbers: np.ndarray, n: int, seed: int
) -> np.ndarray:
    """Simulated log z along (draw, site), for these values of the dependence parameters."""
    return Simulator.of(estimate.model, values, estimate.sites, numbers, n, seed).run(keep_fields)


def _evaluate(
    estimate: PairwiseEstimate,
    chosen: _Selection,
    given: xr.DataArray,
    for_pair: Callable[..., np.ndarray],
    from_fields: Callable[..., float],
    n: int,
    seed: int | None,
    core_dims: Sequence[str] = (),
) -> xr.DataArray:
    """Turn given chances into levels, or levels into chances, at every value of the covariates.

    Two sites have a closed form, `for_pair`. More sites go to `from_fields`, with `n` simulated
    fields. `core_dims` are the dimensions of `given` that those functions take whole.
    """
    check_integer("n", n, 100)
    numbers = chosen.numbers
    is_pair = len(numbers) == 2
    if not is_pair:
        check_draws(n, 100, len(numbers))
    one_seed = check_seed(seed)
    model = estimate.model
    names = list(domains_of(model))
    offset = _offset_between(estimate, numbers[0], numbers[1])
    distribution = fitted_margins(estimate).with_zeros

    def exactly(x: np.ndarray, law: np.ndarray, *values: np.ndarray) -> np.ndarray:
        scalars = scalars_at(model, dict(zip(names, values, strict=True)), offset)
        return for_pair(x, _Law(distribution, list(np.moveaxis(law, -2, 0))), model, scalars)

    def by_simulation(x: np.ndarray, law: np.ndarray, *values: np.ndarray) -> float:
        if not (np.isfinite(values).all() and np.isfinite(law).all()):
            return np.nan
        log_z = _fields(estimate, dict(zip(names, values, strict=True)), numbers, n, one_seed)
        return from_fields(x, _Law(distribution, list(law)), log_z)

    return xr.apply_ufunc(
        exactly if is_pair else by_simulation,
        given,
        chosen.law,
        *(chosen.dependence[name] for name in names),
        input_core_dims=[core_dims, [_PARAMETER, SITE], *([] for _ in names)],
        vectorize=not is_pair,
        keep_attrs=False,
    )


def _offset_between(estimate: PairwiseEstimate, first: int, second: int) -> Offset:
    sites = estimate.sites
    east, north = offsets(sites.points[first], sites.points[second])
    if estimate.model.elevation == 0:
        return Offset(east, north, np.zeros(()))
    height = sites.elevations(False)
    return Offset(east, north, height[second] - height[first])


def _pair_chance(levels: np.ndarray, law: _Law, model: MaxStableModel, scalars: Any) -> np.ndarray:
    """The chance that two sites both exceed their levels in a block: 1 - F1 - F2 + exp(-V)."""
    log_z = np.clip(law.log_frechet(levels), -30, 300)
    log_z1 = log_z[..., 0]
    log_z2 = log_z[..., 1]
    share = law_of(model).share
    with np.errstate(all="ignore"):
        rate1 = np.exp(-log_z1)
        rate2 = np.exp(-log_z2)
        V = rate1 * share(log_z2 - log_z1, *scalars) + rate2 * share(log_z1 - log_z2, *scalars)
    return np.maximum(np.expm1(-V) - np.expm1(-rate1) - np.expm1(-rate2), 0)


def _pair_level(chance: np.ndarray, law: _Law, model: MaxStableModel, scalars: Any) -> np.ndarray:
    """The level that two sites both exceed with a given chance.

    It is found by bisection between the levels for independence and for complete dependence.
    """
    low = _level_of_each(np.sqrt(chance), law)
    high = _level_of_each(chance, law)
    for _ in range(50):
        middle = np.asarray(0.5 * (low + high))
        found = _pair_chance(middle[..., None], law, model, scalars)
        is_too_low = found > chance
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return np.where(np.isnan(found), np.nan, 0.5 * (low + high))


def _level_of_each(chance: np.ndarray, law: _Law) -> np.ndarray:
    """The highest level that each site on its own exceeds with at least this chance."""
    log_z = -np.log(-np.log1p(-np.asarray(chance)))
    return law.from_log_frechet(log_z[..., None]).min(axis=-1)


def _simulated_chance(levels: np.ndarray, law: _Law, log_z: np.ndarray) -> float:
    all_exceed = (log_z > law.log_frechet(levels)).all(axis=1)
    return float(all_exceed.mean())


def _simulated_level(chance: float, law: _Law, log_z: np.ndarray) -> float:
    lowest_of_sites = law.from_log_frechet(log_z).min(axis=1)
    return float(np.quantile(lowest_of_sites, 1 - chance))
