"""Limits from the percentiles of replicates, for a statistic that can be infinite.

Such a statistic has no slope to follow, so it is worked out at some hundred sets of coefficients.
Those of a few sites are made, used and dropped inside one task, since those of a whole map would
take a hundred times the memory of the fit.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dxtreme.inference.estimate import REPLICATE
from dxtreme.inference.formulas.links import REAL
from dxtreme.inference.formulas.parameters import COEFFICIENT
from dxtreme.inference.limits import critical_value, interval
from dxtreme.inference.resampling.replicates import BootstrapSpec, complete_replicates
from dxtreme.margins.estimate import SQUARE, MarginEstimate, Observations
from dxtreme.margins.limits.normal import freedom_of, square_root
from dxtreme.margins.model import MarginModel
from dxtreme.margins.sitewise import Arrays, map_sites

_REPLICATES = 400
# The replicates of so many sites stay in the processor's cache.
_SITES_AT_ONCE = 64
_CLIMATE = "_climate"


class BlockLaw(NamedTuple):
    """The arrays of the `LAW` of a block's extreme in one climate."""

    location: np.ndarray
    scale: np.ndarray
    shape: np.ndarray
    zero_probability: np.ndarray


class OfLaws(NamedTuple):
    """A statistic as a function of plain arrays."""

    #: The covariates at which it needs the distribution. All name the same month or season, if any.
    climates: tuple[Mapping[str, Any], ...]
    #: What else it needs, along some of the statistic's own dimensions.
    inputs: Observations
    #: Its variables by name, from a `BlockLaw` for each climate and the inputs as keywords.
    function: Callable[..., Arrays]


def drawn_limits(
    estimate: MarginEstimate, statistic: OfLaws, values: xr.Dataset, confidence: float
) -> xr.Dataset:
    """Limits from coefficients that are drawn about the estimate, with its covariance."""
    square = list(SQUARE[1:])
    covariance = estimate["covariance"].drop_vars(square, errors="ignore")
    inputs = {
        "coef": estimate.parameters.coefficients(estimate.params),
        "covariance": covariance.transpose(..., *square),
        "freedom": freedom_of(estimate),
        "group": _group_numbers(estimate),
    }
    draw = functools.partial(_normal_draws, estimate.typical_model(), confidence)
    return _limits(estimate, statistic, values, confidence, draw, inputs)


def resampled_limits(
    estimate: MarginEstimate, statistic: OfLaws, values: xr.Dataset, confidence: float
) -> xr.Dataset:
    """Limits from refits to resampled years, for a fit whose coefficients all sites share."""
    spec = BootstrapSpec(estimate.family.scheme(estimate, None).block, seed=0)
    (rows,) = complete_replicates([estimate], _REPLICATES, spec, [])
    coef = estimate.parameters.coefficients(rows).transpose(REPLICATE, COEFFICIENT)
    draw = functools.partial(_same_at_all_sites, coef.values)
    return _limits(estimate, statistic, values, confidence, draw, {})


def _limits(
    estimate: MarginEstimate,
    statistic: OfLaws,
    values: xr.Dataset,
    confidence: float,
    draw: Callable[[Arrays], np.ndarray],
    for_draws: Observations,
) -> xr.Dataset:
    """`draw` gives the coefficients along (site, replicate, coefficient), from `for_draws`."""
    designs = [estimate.design_at(climate) for climate in statistic.climates]
    like = next(iter(values.values()))
    given = {
        "like": like,
        "design": xr.concat(designs, _CLIMATE, coords="minimal", compat="override"),
        "zero_probability": estimate.zero_probability,
        **for_draws,
        **statistic.inputs,
    }
    inputs = {}
    for name, array in given.items():
        array = _in_season(estimate, array, statistic.climates[0])
        inner = [dim for dim in array.dims if dim not in like.dims]
        inputs[name] = array.chunk(dict.fromkeys(inner, -1)) if array.chunks and inner else array
    # With a design of ones, this model adds up terms that were multiplied out beforehand.
    summing = estimate.model(np.ones((1, estimate.parameters.size)), [np.array([0])])
    function = functools.partial(
        _site_limits,
        draw=draw,
        summing=summing,
        function=statistic.function,
        keywords=list(statistic.inputs),
        confidence=confidence,
    )
    outputs = {str(name): (("bound",), float) for name in values}
    return xr.Dataset(map_sites(function, inputs, like.dims, outputs, {"bound": 2}, _SITES_AT_ONCE))


def _group_numbers(estimate: MarginEstimate) -> xr.DataArray:
    if by := estimate.spec.by:
        return xr.DataArray(np.arange(len(estimate.seasons)), {by: list(estimate.seasons)})
    return xr.DataArray(0)


def _in_season(
    estimate: MarginEstimate, array: xr.DataArray, climate: Mapping[str, Any]
) -> xr.DataArray:
    """The array in the month or season that the climate names, if it names one."""
    by = estimate.spec.by
    if by and by in climate and by in array.dims:
        return array.sel({by: climate[by]})
    return array


# The functions below run as tasks.


def _site_limits(
    data: Arrays,
    draw: Callable[[Arrays], np.ndarray],
    summing: MarginModel,
    function: Callable[..., Arrays],
    keywords: list[str],
    confidence: float,
) -> dict[str, np.ndarray]:
    coef = draw(data)
    laws = []
    for design in data["design"].transpose(1, 0, 2):
        terms = coef * design[:, None]
        parameters = summing.group_parameters(0, terms[..., None, :])
        location, scale, shape = (values[..., 0] for values in parameters)
        scale = np.where(scale > 0, scale, np.nan)  # That of a surface can fall under 0.
        laws.append(BlockLaw(location, scale, shape, data["zero_probability"][:, None]))
    found = function(*laws, **{name: data[name][:, None] for name in keywords})
    known = np.zeros(len(data["design"]))
    return {
        name: interval(known, replicates, REAL, confidence, basic=False)
        for name, replicates in found.items()
    }


def _same_at_all_sites(coef: np.ndarray, data: Arrays) -> np.ndarray:
    return coef[None]


def _normal_draws(model: MarginModel, confidence: float, data: Arrays) -> np.ndarray:
    # The draws are spread so that their central part is as wide as that of Student's law.
    widening = critical_value(confidence, data["freedom"]) / critical_value(confidence)
    axes = widening[:, None, None] * square_root(data["covariance"])
    steps = _standard_draws(len(model.owner)) @ axes.mT
    for k in np.unique(data["group"]):
        own = data["group"] == k
        steps[own] = model.stepped(k, data["coef"][own, None], steps[own])
    return steps


@functools.cache
def _standard_draws(size: int) -> np.ndarray:
    """Normal vectors. With exactly the unit covariance and in opposite pairs, few are enough."""
    half = np.random.default_rng(0).standard_normal((_REPLICATES // 2, size))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half])
