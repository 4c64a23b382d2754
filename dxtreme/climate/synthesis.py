"""Joining the results of observations and of models into one. `pooling` has the arithmetic."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from dxtreme.climate.evaluation import DATASET, GRADES, REASONABLE
from dxtreme.climate.pooling import LOG, PER_CENT, PLAIN, Scale, pooled
from dxtreme.climate.questions import question_doubts
from dxtreme.climate.regridding import MODEL
from dxtreme.data.maxima import split_by_site
from dxtreme.data.units import same_size
from dxtreme.doubts import Doubt, announce, at_sites, carrying
from dxtreme.errors import InputError, check_share
from dxtreme.margins.checks.lazy import warning_when_computed
from dxtreme.margins.limits.changes import CHANGE, RELATIVE
from dxtreme.margins.limits.methods import BOUNDS
from dxtreme.parallel.scheduler import as_final_results

SOURCE = "source"
SOURCES = ("observations", "models", "synthesis")
RATIO = "probability_ratio"
UNRELIABLE = "ratio_unreliable"
# These say which event it is. Only the observations estimate them.
_OF_THE_EVENT = ("return_period", "level")
# An error of this share of the models' own would widen their limits by a sixth.
_PINNED = 0.6
_CHUNK_SIZE = "8MiB"


def is_relative(change: xr.DataArray) -> bool:
    """Whether a change is in per cent."""
    return bool(change.attrs.get(RELATIVE, change.attrs.get("units") in ("%", "percent")))


def scale_of(values: xr.DataArray) -> Scale:
    """The scale on which a variable of a result is about normal."""
    if values.name in (RATIO, "return_period"):
        return LOG
    return PER_CENT if values.name == CHANGE and is_relative(values) else PLAIN


def synthesise(
    observed: xr.Dataset | None,
    models: xr.Dataset,
    *,
    dim: str = MODEL,
    grades: xr.Dataset | None = None,
) -> xr.Dataset:
    """Join observations and climate models into one finding, at one place or at every site.

    This is the synthesis of World Weather Attribution (Otto et al. 2024). Data sets of observations
    share one weather, so their limits are averaged and widened by how much they differ. Models are
    weighted by their precision, and their limits are widened by whatever spread chance does not
    explain. More models do not narrow them. The two groups are then weighted by their precision.
    A result that is NaN is left out. The synthesis is lazy if an input is.

    An infinite upper limit of a ratio is put three times as far from the estimate as the lower
    one, on a log scale. An infinite estimate becomes the largest finite upper limit of its group.
    Zeros are treated likewise. Where that touches a third of the results, or the estimate of the
    observations, the ratio is marked as unreliable and a doubt is raised. So it is where the event
    is so ordinary in the other climate that the models' ratio only repeats the observed return
    period, without its error. Quote the change there.

    Parameters
    ----------
    observed : xarray.Dataset or None
        A result of `attribute` or `GevFit.change`, with the dimension ``dataset`` if there are
        several. None takes the models alone, as for the future.
    models : xarray.Dataset
        The same kind of result along `dim`, at the same sites. Both carry their confidence in the
        attribute ``confidence``.
    dim : str
        The dimension of the models.
    grades : xarray.Dataset, optional
        The result of `evaluate_models`. Only the models that passed are then used.

    Returns
    -------
    xarray.Dataset
        The variables of the inputs with their limits, along ``source``: "observations", "models"
        and "synthesis". The limits have the confidence of `models`. ``n_models`` counts the models
        in use, ``change_spread`` is the standard deviation between them that chance does not
        explain, and ``ratio_unreliable`` marks the worthless ratios. The event's return period and
        level in the synthesis are those of the observations.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima + 0.05 * (maxima.time - 1961), location="1 + year")
    >>> found = fit.change(50, base={"year": 1970}, to={"year": 2020}).isel(y=0, drop=True)
    >>> models = found.isel(x=slice(1, None)).rename(x="model")
    >>> dx.synthesise(found.isel(x=0, drop=True), models).change_limits.dims
    ('source', 'bound')
    """
    return as_final_results(with_synthesis_doubts(synthesis_of(observed, models, dim, grades)))


def synthesis_of(
    observed: xr.Dataset | None, models: xr.Dataset, dim: str, grades: xr.Dataset | None
) -> xr.Dataset:
    """`synthesise`, without the doubts about its result."""
    models = checked_result("models", models, dim)
    confidence = confidence_in(models, "models")
    if grades is not None:
        models = only_passed(models, grades)
    names = [str(name) for name in models if f"{name}_limits" in models or name == "level"]
    doubts = []
    if observed is not None:
        observed = checked_result("observed", observed, None)
        doubts = question_doubts({"the observations": observed, "the models": models})
        observed = _beside_models(observed, models, dim)
        names = [name for name in names if name in observed]
    if not {CHANGE, RATIO} & set(names):
        raise InputError("observed and models share neither a change nor a probability ratio.")

    found: dict[str, xr.DataArray] = {}
    for name in names:
        found |= _of_variable(name, observed, models, dim, confidence)
    result = xr.Dataset(found).assign_coords({SOURCE: list(SOURCES), "bound": BOUNDS})
    coords = {k: c.variable for k, c in models.coords.items() if set(c.dims) <= set(result.dims)}
    result = result.assign_coords(coords).transpose(SOURCE, ..., "bound")
    result.attrs = {"confidence": confidence, "minima": int(models.attrs.get("minima", 0))}
    if RATIO in result and "return_period_limits" in result:
        of_models = result.isel({SOURCE: 1}, drop=True)
        is_pinned = is_pinned_by_period(of_models, result.isel({SOURCE: 0}, drop=True))
        result[UNRELIABLE] = (result[UNRELIABLE] | is_pinned).assign_attrs(result[UNRELIABLE].attrs)
    announce(doubts)
    return carrying(result, doubts)


def is_pinned_by_period(models: xr.Dataset, event: xr.Dataset, ahead: bool = False) -> xr.DataArray:
    """Where the error of the observed return period matters beside the limits of a model's ratio.

    Models take that period as known. If the event is ordinary in the other climate, as past cold
    and future heat are, their ratio is then little more than the period, with hardly any error.
    With `ahead`, the ratio is the other climate's chance over that of the event's own.
    """
    chance = 1 / event["return_period"]
    other_chance = chance * models[RATIO] if ahead else chance / models[RATIO]

    def response(p: xr.DataArray) -> xr.DataArray:
        """d log p / d log(rate), where the rate of exceedances gives p = 1 - exp(-rate)."""
        p = p.clip(1e-12, 1 - 1e-12)
        return -(1 - p) * xr.ufuncs.log1p(-p) / p

    def width(limits: xr.DataArray) -> xr.DataArray:
        return xr.ufuncs.log(limits.isel(bound=1, drop=True) / limits.isel(bound=0, drop=True))

    by_period = abs(response(chance) - response(other_chance)) * width(
        event["return_period_limits"]
    )
    return by_period > _PINNED * width(models[f"{RATIO}_limits"]) + 1e-9


def checked_result(argument: str, result: Any, dim: str | None) -> xr.Dataset:
    """Refuse anything but a result with limits, along the dimension of the models if given."""
    is_result = isinstance(result, xr.Dataset) and any(f"{k}_limits" in result for k in result)
    if not is_result:
        raise InputError(
            f"{argument} is a result of attribute or of a fit's change, which has variables with "
            f"their limits, and not this {type(result).__name__}."
        )
    if dim is not None and dim not in result.dims:
        raise InputError(
            f"{argument} has no dimension '{dim}', but {tuple(result.dims)}. Name it with dim=, or "
            "join the results of the models with join_models."
        )
    return result


def confidence_in(result: xr.Dataset, argument: str) -> float:
    """The confidence of a result's limits."""
    stated = [each.attrs.get("confidence") for each in (result, *result.data_vars.values())]
    confidence = next((value for value in stated if value is not None), None)
    if confidence is None:
        raise InputError(
            f"{argument} does not say the confidence of its limits. State it, as in "
            f"{argument}.assign_attrs(confidence=0.9)."
        )
    check_share("The attribute confidence", confidence)
    return float(confidence)


def only_passed(models: xr.Dataset, grades: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """The results of the models, with NaN where one did not pass."""
    grade = grades["grade"] if isinstance(grades, xr.Dataset) else grades
    passed = grade.isin(GRADES[: REASONABLE + 1]) if grade.dtype.kind in "OSUT" else grade
    if passed.dtype != bool:
        passed = grade <= REASONABLE
    try:
        passed = passed.sel({dim: models.indexes[dim] for dim in passed.indexes})
    except KeyError:
        raise InputError("The grades lack some of the models or sites of the results.") from None
    passed = passed.reset_coords(drop=True)
    kept = {name: each.where(passed).assign_attrs(each.attrs) for name, each in models.items()}
    return models.assign(kept)


def _beside_models(observed: xr.Dataset, models: xr.Dataset, dim: str) -> xr.Dataset:
    """The observations along `DATASET`, or an error if they cannot be set beside the models."""
    if dim in observed.dims:
        raise InputError(
            f"observed has the dimension '{dim}'. Several data sets go along 'dataset'."
        )
    try:
        xr.align(observed, models, join="exact")
    except ValueError:
        raise InputError(
            "The observations and the models have different sites or climates. Bring the models "
            "onto the observed grid with join_models(..., onto=observed)."
        ) from None
    if CHANGE in observed and CHANGE in models:
        changes = observed[CHANGE], models[CHANGE]
        units = [each.attrs.get("units") for each in changes]
        if is_relative(changes[0]) != is_relative(changes[1]) or not same_size(*units):
            raise InputError(
                f"The observed change is in {units[0] or 'the units of the data'}, but that of the "
                f"models in {units[1] or 'the units of the data'}. Give both alike."
            )
    observed = observed.reset_coords(drop=True)
    return observed if DATASET in observed.dims else observed.expand_dims(DATASET)


def _quantile(confidence: float) -> float:
    """The normal quantile of a limit. The protocol rounds that of 95%."""
    return 1.96 if confidence == 0.95 else float(ndtri(0.5 + confidence / 2))


def _of_variable(
    name: str, observed: xr.Dataset | None, models: xr.Dataset, dim: str, confidence: float
) -> dict[str, xr.DataArray]:
    """The synthesis of one variable, and what is noted about it."""
    of_models = _with_limits(models, name, dim)
    if observed is None:
        of_observed = xr.DataArray(np.full((1, 3), np.nan), dims=(DATASET, "_value"))
        observed_confidence = confidence
    else:
        of_observed = _with_limits(observed, name, DATASET)
        observed_confidence = confidence_in(observed, "observed")
    options: dict[str, Any] = {
        "scale": scale_of(models[name]),
        "quantiles": (_quantile(observed_confidence), _quantile(confidence)),
        "is_of_event": name in _OF_THE_EVENT,
    }
    # One output, since Dask's optimiser loses some of several when they are computed together.
    table = xr.apply_ufunc(
        functools.partial(pooled, **options),
        of_observed,
        of_models,
        input_core_dims=[[DATASET, "_value"], [dim, "_value"]],
        output_core_dims=[[SOURCE, "_value"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {SOURCE: len(SOURCES) + 1}},
        keep_attrs=False,
    )
    joined = table.isel({SOURCE: slice(len(SOURCES))})
    spread, count, is_unreliable = (table.isel({SOURCE: -1, "_value": k}) for k in range(3))
    attrs = models[name].attrs | (observed[name].attrs if observed is not None else {})
    found = {name: joined.isel(_value=0).assign_attrs(attrs)}
    if f"{name}_limits" in models:
        limits = joined.isel(_value=slice(1, 3)).rename(_value="bound")
        own = {"long_name": f"limits of {name}", "confidence": confidence, "method": "synthesis"}
        found[f"{name}_limits"] = limits.assign_attrs(attrs | own)
    if name == CHANGE:
        title = "standard deviation between models beyond chance"
        spread = 100 * spread if is_relative(models[name]) else spread
        found["change_spread"] = spread.assign_attrs(attrs, long_name=title)
    if name == CHANGE or (name == RATIO and CHANGE not in models):
        found["n_models"] = count.astype(np.int32).assign_attrs(long_name="number of models in use")
    if name == RATIO:
        found[UNRELIABLE] = (is_unreliable > 0).assign_attrs(long_name="ratio is unfit to quote")
    return found


def _with_limits(result: xr.Dataset, name: str, dim: str) -> xr.DataArray:
    """The estimate, the lower and the upper limit along "_value", in chunks that hold all `dim`."""
    values = result[name].variable
    limits = result.get(f"{name}_limits")
    ends = [values if limits is None else limits.variable.isel(bound=k) for k in (0, 1)]
    sizes = {**values.sizes, **ends[0].sizes}
    joined = xr.DataArray(
        xr.Variable.concat([each.set_dims(sizes) for each in (values, *ends)], "_value")
    )
    if joined.chunks is None:
        return joined
    return split_by_site(joined, (dim, "_value"), _CHUNK_SIZE)


# Doubts.


def with_synthesis_doubts(result: xr.Dataset, now: bool = False) -> xr.Dataset:
    """Warn of what to distrust. A lazy result does so when it is computed, unless asked `now`."""
    has_observations = result[CHANGE if CHANGE in result else RATIO].isel({SOURCE: 0}).notnull()
    flags = {"no_model": (result["n_models"] == 0) & has_observations}
    if UNRELIABLE in result:
        flags[UNRELIABLE] = result[UNRELIABLE].broadcast_like(flags["no_model"])
    maps = xr.Dataset(flags).reset_coords(drop=True)
    if now or not maps.chunks:
        doubts = _doubts(maps.compute(), 1.0)
        announce(doubts)
        return carrying(result, doubts)
    warned: set[Doubt] = set()
    dims = tuple(maps.dims)
    watched = {
        name: warning_when_computed(result[name], maps, dims, _doubts, warned)
        for name in (CHANGE, RATIO)
        if name in result and set(dims) <= set(result[name].dims)
    }
    return result.assign(watched)


def _doubts(maps: xr.Dataset, share: float) -> list[Doubt]:
    doubts = []
    if (flagged := maps["no_model"]).any():
        finding = (
            f"{at_sites(flagged.sum(), flagged.size)} no model is in use, so the synthesis is that "
            "of the observations alone, and shows no cause."
        )
        doubts.append(Doubt("no_model", finding, "Add models, or look at why they fail.", flagged))
    if UNRELIABLE in maps and (flagged := maps[UNRELIABLE]).any():
        finding = (
            f"{at_sites(flagged.sum(), flagged.size)} the joint probability ratio is unreliable. "
            "In one of the two climates, many fits find the event impossible or ordinary."
        )
        doubts.append(Doubt("unreliable_ratio", finding, "Quote the change instead.", flagged))
    return doubts
