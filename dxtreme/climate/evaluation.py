"""Grading climate models by how well their extremes resemble the observed ones."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.climate.event import marginal_estimate
from dxtreme.climate.regridding import MODEL, has_places, join_models, on_grid_of, places_of
from dxtreme.data.units import same_size
from dxtreme.doubts import Doubt, announce, carrying
from dxtreme.errors import InputError
from dxtreme.inference.estimate import BLOCK
from dxtreme.inference.results import Fit
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.estimators import OWN_COVARIATES
from dxtreme.margins.limits.methods import Statistic, limits_of

DATASET = "dataset"
#: From the best to the worst. A model cannot be graded where it or the observations have no fit.
GRADES = ("good", "reasonable", "bad", "unknown")
GOOD, REASONABLE, BAD, UNKNOWN = range(4)
#: The protocol grades by limits of this confidence, whatever that of the finding.
_CONFIDENCE = 0.95
# Intervals that share this part of the narrower one make a model reasonable.
_LEAST_OVERLAP = 0.05
# A model's years may reach so far beyond those of the observations.
_FURTHER_YEARS = 20
_TITLES = {"scale": "scale", "dispersion": "scale over location", "shape": "shape"}


def evaluate_models(
    models: Fit | Mapping[str, Fit], observed: Fit, *, dim: str = MODEL
) -> xr.Dataset:
    """Grade each climate model by whether its extremes vary as the observed ones do.

    The criteria are the scale and the shape. For a fit with `scaling`, the scale is divided by the
    location. A model is "good" if its estimate lies within the observed 95% limits, "reasonable" if
    the two intervals share 5% of the narrower, and otherwise "bad". It gets its worst grade. The
    location is no criterion, since an event is carried to a model by its return period. One run of
    a model is enough. The result is lazy if a fit is.

    Parameters
    ----------
    models : fit or mapping
        A marginal fit along `dim`, or the fit of each model by its name. Fit the models to the
        years of the observations. A model on another grid is graded at each observed site, by the
        cell in which that site lies.
    observed : fit
        The same kind of fit to the observations. If it has the dimension ``dataset``, a model needs
        to resemble only one of the data sets.
    dim : str
        The dimension of the models.

    Returns
    -------
    xarray.Dataset
        ``grade``, which is "unknown" where there is no fit, and ``passed``, which is true for the
        first two grades. Each criterion, such as ``shape``, has the models' estimates. Beside it
        stand ``shape_limits``, ``shape_grade``, ``observed_shape`` and ``observed_shape_limits``.

    Examples
    --------
    >>> record = maxima.isel(x=0, y=0, drop=True)
    >>> runs = dx.join_models({"alike": record + 5, "too wild": 3 * record})
    >>> dx.evaluate_models(dx.fit_gev(runs), dx.fit_gev(record)).grade.values.tolist()
    ['good', 'bad']
    """
    reference = marginal_estimate(observed, "evaluate_models")
    fits: Mapping[Any, Fit] = models if isinstance(models, Mapping) else {None: models}
    estimates = {name: marginal_estimate(fit, "evaluate_models") for name, fit in fits.items()}
    if not estimates or (None in estimates and dim not in estimates[None].site_dims):
        raise InputError(
            f"models is a fit with the dimension '{dim}', or maps each model's name to its fit. "
            "Name another dimension with dim=."
        )
    of_observed = criteria_of(reference)
    each = {name: criteria_beside(estimate, reference) for name, estimate in estimates.items()}
    of_models = each[None] if None in each else join_models(each, dim=dim)
    doubts = _year_doubts(list(estimates.values()), reference)
    announce(doubts)
    return carrying(in_words(graded(of_models, of_observed)), doubts)


def criteria_beside(estimate: MarginEstimate, reference: MarginEstimate) -> xr.Dataset:
    """The criteria of a model at the observed sites."""
    _check_comparable(estimate, reference)
    return at_sites_like(criteria_of(estimate), reference.site_labels)


def at_sites_like(result: xr.Dataset, observed: xr.DataArray) -> xr.Dataset:
    """A model's result at the sites of the observations, if it is a map and they have positions."""
    sites = set(observed.dims) - {DATASET}
    if not (has_places(result) and places_of(result).sizes and has_places(observed)):
        return result
    is_same = sites == set(places_of(result).sizes) and all(
        result.get_index(dim).equals(observed.get_index(dim)) for dim in sites
    )
    if is_same and np.array_equal(places_of(result).points, places_of(observed).points):
        return result
    return on_grid_of(result, observed)


def _check_comparable(estimate: MarginEstimate, reference: MarginEstimate) -> None:
    def kind(each: MarginEstimate) -> tuple[Any, ...]:
        return each.distribution.name, bool(each.spec.scaling), each.spec.minima, each.spec.by

    if kind(estimate) != kind(reference):
        raise InputError(
            "The models and the observations need the same distribution, and the same scaling, "
            "minima and by."
        )
    units = estimate.spec.units, reference.spec.units
    if (
        _criteria(estimate)[0] == "scale"
        and not estimate.distribution.log_base
        and not same_size(*units)
    ):
        raise InputError(
            f"The models are in {units[0]}, but the observations in {units[1]}. Convert one with "
            "dxtreme.convert_units.",
            advises=["convert_units"],
        )


def _criteria(estimate: MarginEstimate) -> list[str]:
    names = ["dispersion" if estimate.spec.scaling else "scale"]
    return [*names, "shape"] if estimate.spec.estimates_shape else names


def criteria_of(estimate: MarginEstimate) -> xr.Dataset:
    """The criteria in the mean climate of the record, with their limits."""
    function = functools.partial(_criteria_at, _mean_climate(estimate))
    values = function(estimate)
    limits = limits_of(estimate, Statistic("other", function), values, _CONFIDENCE)
    found = values.assign({f"{name}_limits": limits[name] for name in values})
    found = found.map(lambda each: each.drop_attrs(deep=False))
    coords = {name: labels.variable for name, labels in estimate.site_labels.coords.items()}
    return found.assign_coords(coords)


def _mean_climate(estimate: MarginEstimate) -> dict[str, Any]:
    climate: dict[str, Any] = estimate.table[estimate.covariates].mean().to_dict()
    for k, name in enumerate(estimate.spec.own_covariates):
        climate[name] = estimate[OWN_COVARIATES][..., k, :].mean(BLOCK).compute()
    return climate


def _criteria_at(climate: Mapping[str, Any], estimate: MarginEstimate) -> xr.Dataset:
    law = estimate.law_at(climate)
    law["dispersion"] = law["scale"] / abs(law["location"])
    return law[_criteria(estimate)]


def graded(of_models: xr.Dataset, of_observed: xr.Dataset) -> xr.Dataset:
    """The criteria of both with the grades, which are positions in `GRADES`."""
    names = [str(name) for name in of_observed if name in of_models and name in _TITLES]
    of_observed = of_observed.reset_coords(drop=True)
    try:
        xr.align(of_models, of_observed, join="exact")
    except ValueError as error:
        raise InputError(f"The models and the observations have other sites: {error}") from None
    found: dict[str, xr.DataArray] = {}
    for name in names:
        limits = f"{name}_limits"
        grade = _grade(of_models[name], of_models[limits], of_observed[limits])
        title = _TITLES[name]
        found |= {
            name: of_models[name].assign_attrs(long_name=title),
            limits: of_models[limits].assign_attrs(confidence=_CONFIDENCE),
            f"{name}_grade": grade,
            f"observed_{name}": of_observed[name].assign_attrs(long_name=f"observed {title}"),
            f"observed_{limits}": of_observed[limits].assign_attrs(confidence=_CONFIDENCE),
        }
    grades = [f"{name}_grade" for name in names]
    found["grade"] = functools.reduce(xr.ufuncs.maximum, (found[name] for name in grades))
    for name in ("grade", *grades):
        if DATASET in found[name].dims:
            found[name] = found[name].min(DATASET)
    return xr.Dataset(found).assign(passed=found["grade"] <= REASONABLE)


def _grade(estimate: xr.DataArray, limits: xr.DataArray, observed: xr.DataArray) -> xr.DataArray:
    low, high = (limits.isel(bound=k, drop=True) for k in (0, 1))
    lowest, highest = (observed.isel(bound=k, drop=True) for k in (0, 1))
    overlap = xr.ufuncs.minimum(high, highest) - xr.ufuncs.maximum(low, lowest)
    narrower = xr.ufuncs.minimum(high - low, highest - lowest)
    grade = xr.where(overlap >= _LEAST_OVERLAP * narrower, REASONABLE, BAD)
    grade = xr.where((estimate >= lowest) & (estimate <= highest), GOOD, grade)
    return xr.where(overlap.notnull(), grade, UNKNOWN).astype(np.int8).drop_attrs(deep=False)


def in_words(grades: xr.Dataset) -> xr.Dataset:
    """The result of `graded`, with the name of each grade in place of its number."""
    words = np.array(GRADES)
    for name in [name for name in grades if str(name).endswith("grade")]:
        grades = grades.assign(
            {
                name: xr.apply_ufunc(
                    words.take, grades[name], dask="parallelized", output_dtypes=[words.dtype]
                )
            }
        )
    return grades


def _year_doubts(estimates: list[MarginEstimate], reference: MarginEstimate) -> list[Doubt]:
    observed = reference.table["year"][reference.observed_blocks()]
    years = np.concatenate([each.table["year"][each.observed_blocks()] for each in estimates])
    beyond = max(observed.min() - years.min(), years.max() - observed.max())
    if beyond <= _FURTHER_YEARS:
        return []
    finding = (
        f"The models were fitted from {years.min():.0f} to {years.max():.0f}, and the observations "
        f"from {observed.min():.0f} to {observed.max():.0f}, so the grades compare other climates."
    )
    return [Doubt("other_years", finding, "Fit the models to the years of the observations.")]
