"""A statistic of every replicate, and its summary on a scale that keeps it in its range."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.doubts import announce, carrying
from dxtreme.errors import InputError, check_choice
from dxtreme.inference.estimate import FREEDOM, ORIGINAL_LOGLIK, REPLICATE
from dxtreme.inference.formulas.links import REAL, Domain
from dxtreme.inference.limits import TRANSFORMS, Scale, negative_limits, scale_of, widened_quantiles
from dxtreme.inference.resampling.replicates import Replicates

Statistic = Callable[[Any], Any]
#: The names of results that rest on the tails of margins, in a fit of any family.
_LEVELS = ("return_level", "joint_return_level")


def of_each_replicate(drawn: Replicates, statistic: Statistic, batched: bool) -> Any:
    """The statistic along ``replicate``. If `batched`, it is called once for all of them."""
    loglik = drawn.variables[ORIGINAL_LOGLIK]
    if batched:
        found, plain = (_labelled(statistic(fit)) for fit in (drawn.fit_at(slice(None)), drawn.fit))
        if REPLICATE not in found.dims or set(found.dims) != {REPLICATE, *plain.dims}:
            raise InputError(
                "With batched=True, the statistic must keep the dimension 'replicate'."
            )
        return found.where(loglik.notnull()) if loglik.ndim == 1 else found
    good = np.flatnonzero(loglik.notnull()) if loglik.ndim == 1 else np.arange(len(loglik))
    values = [_labelled(statistic(drawn.fit_at(k))) for k in good]
    values = values or [_labelled(statistic(drawn.fit)) * np.nan]
    along = xr.Variable(REPLICATE, drawn.variables[REPLICATE].values[good if len(good) else [0]])
    joined = xr.concat(values, along, data_vars="all", coords="minimal", compat="override")
    return joined.reindex({REPLICATE: drawn.variables[REPLICATE]})


def chosen_method(
    drawn: Replicates, method: str, statistic: Statistic | None, transform: str | None
) -> str:
    """The method of an interval, with "auto" resolved."""
    check_choice("method", method, ("auto", "reflected", "basic", "percentile"))
    if method == "reflected" and transform is not None:
        raise InputError("A reflected interval is the same on every scale. Leave out transform.")
    if method != "auto" or transform is not None:
        return "basic" if method == "auto" else method
    usual = drawn.estimate.family.interval_methods[statistic is not None]
    if statistic is None or usual == "reflected" or drawn.estimate.margins is None:
        return usual
    return "reflected" if getattr(statistic(drawn.fit), "name", None) in _LEVELS else usual


def reflected_limits(
    drawn: Replicates, statistic: Statistic | None, batched: bool, confidence: float
) -> Any:
    """Quantiles of the parameters or of a statistic over the mirrored replicates."""
    if statistic is None:
        estimate = drawn.estimate.params
        values = drawn.reflected.variables[list(estimate)]
    else:
        estimate = _labelled(statistic(drawn.fit))
        values = of_each_replicate(drawn.reflected, statistic, batched).reset_coords(drop=True)
    if isinstance(estimate, xr.Dataset):
        freedom: Any = xr.Dataset({k: _freedom(drawn, v) for k, v in estimate.items()})
    else:
        freedom = _freedom(drawn, estimate)
    return xr.apply_ufunc(
        widened_quantiles,
        estimate,
        values,
        freedom,
        input_core_dims=[[], [REPLICATE], []],
        output_core_dims=[["bound"]],
        kwargs={"confidence": confidence, "n_units": drawn.n_units},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"bound": 2}, "allow_rechunk": True},
        keep_attrs="override",
    )


def _freedom(drawn: Replicates, statistic: xr.DataArray) -> Any:
    """The fit's degrees of freedom at the statistic's sites, or their median if it has none."""
    if FREEDOM not in drawn.estimate.variables:
        return xr.Variable((), np.inf)
    found = drawn.estimate[FREEDOM].reset_coords(drop=True).compute()
    for dim in found.dims:
        labelled = dim in found.indexes and dim in statistic.coords
        if labelled and np.isin(statistic[dim], found[dim]).all():
            found = found.sel({dim: statistic[dim].variable})
        elif labelled or statistic.sizes.get(dim) != found.sizes[dim]:
            found = found.median([dim])
    return found.variable


def summarise(
    drawn: Replicates,
    summary: Callable[..., np.ndarray],
    statistic: Statistic | None,
    transform: str | None,
    batched: bool,
    new_dims: dict[str, int],
    options: dict[str, Any],
) -> Any:
    """Apply `summary` to the estimate and the replicates of a statistic, or of each parameter."""

    def apply(estimate: xr.DataArray, replicates: xr.DataArray, scale: Scale) -> xr.DataArray:
        return xr.apply_ufunc(
            summary,
            estimate,
            replicates,
            input_core_dims=[[], [REPLICATE]],
            output_core_dims=[list(new_dims)],
            kwargs={**scale._asdict(), **options},
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": new_dims, "allow_rechunk": True},
            keep_attrs="override",
        )

    def of_statistic(estimate: xr.DataArray, values: xr.DataArray, link: Domain) -> xr.DataArray:
        scale = scale_of(estimate, values, transform, link, drawn.estimate.family.counts)
        # Coordinates such as a Monte Carlo error belong to the estimate alone.
        found = apply(estimate, values.reset_coords(drop=True), scale)
        doubts = negative_limits(found, values, REPLICATE) if scale.domain == REAL else []
        announce(doubts)
        return carrying(found, doubts)

    check_choice("transform", transform, (None, *TRANSFORMS))
    if statistic is not None:
        estimate = _labelled(statistic(drawn.fit))
        replicates = of_each_replicate(drawn, statistic, batched)
        if isinstance(estimate, xr.DataArray):
            return of_statistic(estimate, replicates, REAL)
        links = {p.name: p.domain for p in drawn.estimate.parameters}
        return xr.Dataset(
            {k: of_statistic(v, replicates[k], links.get(k, REAL)) for k, v in estimate.items()}
        )
    if transform is not None:
        raise InputError("transform goes with statistic=. Parameters use their own links.")
    domains = {p.variable: REAL if p.design else p.domain for p in drawn.estimate.parameters}
    params = drawn.estimate.params
    return xr.Dataset(
        {k: apply(params[k], drawn.variables[k], Scale(d)) for k, d in domains.items()}
    )


def _labelled(value: Any) -> Any:
    return value if isinstance(value, xr.Dataset) else xr.DataArray(value)
