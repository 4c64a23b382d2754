"""From the changes in many models to their consensus, and to design values."""

from typing import Any

import numpy as np
import xarray as xr

from dxtreme.climate.evaluation import at_sites_like
from dxtreme.climate.regridding import MODEL
from dxtreme.climate.synthesis import (
    SOURCE,
    checked_result,
    confidence_in,
    is_relative,
    only_passed,
)
from dxtreme.data.axes import check_data
from dxtreme.data.maxima import split_by_site
from dxtreme.data.units import same_size
from dxtreme.defaults import CONFIDENCE
from dxtreme.errors import InputError, check_share
from dxtreme.margins.limits.changes import CHANGE
from dxtreme.margins.limits.methods import BOUNDS


def summarise_models(
    changes: xr.Dataset,
    *,
    dim: str = MODEL,
    grades: xr.Dataset | None = None,
    confidence: float = CONFIDENCE,
) -> xr.Dataset:
    """The median of the models' changes, their spread, and how many agree in sign.

    Each model counts once, however many runs it has. The result is lazy if the changes are.

    Parameters
    ----------
    changes : xarray.Dataset
        A result of `GevFit.change` or `attribute` along `dim`. Models that are NaN are left out.
    dim, grades
        As in `synthesise`.
    confidence : float
        The share of the models that the limits hold.

    Returns
    -------
    xarray.Dataset
        ``change`` is the median, and ``change_limits`` are quantiles over the models, by default
        those of 5% and 95%. They hold the models' differences and the noise of each one's estimate.
        ``agreement`` is the share of the models whose change has the sign of the median, and
        ``n_models`` is their number.

    Examples
    --------
    >>> fit = dx.fit_gev(maxima + 0.2 * (maxima.time - 1961), location="1 + year")
    >>> changes = fit.change(50, base={"year": 1970}, to={"year": 2020}).rename(x="model")
    >>> dx.summarise_models(changes).agreement.values.tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0, 1.0]
    """
    check_share("confidence", confidence)
    changes = checked_result("changes", changes, dim)[[CHANGE]]
    if grades is not None:
        changes = only_passed(changes, grades)
    change = changes[CHANGE]
    if change.chunks is not None:
        change = split_by_site(change, dim)
    shares = np.array([0.5, 0.5 - confidence / 2, 0.5 + confidence / 2])
    quantiles = xr.apply_ufunc(
        _quantiles,
        change,
        kwargs={"shares": shares},
        input_core_dims=[[dim]],
        output_core_dims=[["bound"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"bound": len(shares)}},
        keep_attrs=True,
    )
    median = quantiles.isel(bound=0)
    limits = quantiles.isel(bound=slice(1, 3)).assign_coords(bound=BOUNDS)
    count = change.count(dim)
    agreeing = (xr.ufuncs.sign(change) == xr.ufuncs.sign(median)).sum(dim)
    found = {
        CHANGE: median.assign_attrs(long_name="median change over the models"),
        "change_limits": limits.assign_attrs(
            long_name="range of the models", confidence=confidence, method="quantiles over models"
        ),
        "agreement": _labelled(agreeing / count.where(count > 0), "share with the median's sign"),
        "n_models": _labelled(count, "number of models in use"),
    }
    period = {key: value for key, value in changes.attrs.items() if key == "period"}
    return xr.Dataset(found, attrs={"confidence": confidence, **period})


def _labelled(values: xr.DataArray, long_name: str) -> xr.DataArray:
    return values.drop_attrs(deep=False).assign_attrs(long_name=long_name)


def _quantiles(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Like `numpy.nanquantile` along the last axis, which would loop over the sites in Python."""
    ordered = np.sort(values, axis=-1)
    last = np.maximum((~np.isnan(ordered)).sum(axis=-1, keepdims=True) - 1, 0)
    position = shares * last
    below = np.take_along_axis(ordered, np.floor(position).astype(int), axis=-1)
    above = np.take_along_axis(ordered, np.ceil(position).astype(int), axis=-1)
    with np.errstate(invalid="ignore"):
        return below + (position % 1) * (above - below)


def apply_change(
    level: xr.DataArray, change: xr.Dataset, *, limits: xr.DataArray | None = None
) -> xr.Dataset:
    """Carry observed return levels into another climate, by the change that models give.

    A model's own levels are biased, since its cells are large. So its change is applied to the
    observed level: as a factor if it is in per cent, and otherwise as a sum. The change must start
    from the climate of the level, and be that of the same return period. The result is lazy if an
    input is.

    Parameters
    ----------
    level : xarray.DataArray
        Observed return levels, on a grid or at stations.
    change : xarray.Dataset
        A result of `summarise_models`, `synthesise` or `GevFit.change`. If it is on another grid,
        each site takes the change of the cell in which it lies.
    limits : xarray.DataArray, optional
        The limits of `level`, from `GevFit.return_level_interval`. Without them, the limits of the
        result allow only for the uncertain change.

    Returns
    -------
    xarray.Dataset
        ``return_level`` and ``return_level_limits``. The distances to the limits of the level and
        of the change are added in quadrature, for a factor on the log scale.

    Examples
    --------
    >>> model = dx.fit_gev(maxima * (1 + 0.002 * (maxima.time - 1961)), scaling="year")
    >>> change = model.change(50, base={"year": 1990}, to={"year": 2020}, relative=True)
    >>> today = dx.fit_gev(maxima).return_level(50)
    >>> bool((dx.apply_change(today, change).return_level > today).mean() > 0.8)
    True
    """
    check_data(level, "level")
    change = checked_result("change", change, None)
    confidence = confidence_in(change, "change")
    if SOURCE in change.dims:
        change = change.sel({SOURCE: "synthesis"}, drop=True)
    change = _of_same_period(change, level)
    change = at_sites_like(
        change[[CHANGE, "change_limits"]], level.isel(period=0, missing_dims="ignore")
    )
    relative = is_relative(change[CHANGE])
    _check_applicable(level, change, limits, confidence)
    centre, ends = (change[name].reset_coords(drop=True) for name in (CHANGE, "change_limits"))
    if limits is None:
        limits = level.expand_dims(bound=BOUNDS)
    side = xr.DataArray([-1.0, 1.0], {"bound": BOUNDS})

    if relative:
        moved = level * (1 + centre / 100)
        of_change = xr.ufuncs.log((100 + ends) / (100 + centre))
        of_level = xr.ufuncs.log((limits / level.where(level > 0)).clip(min=np.finfo(float).tiny))
        reach = xr.ufuncs.hypot(of_change, of_level)
        moved_limits = (moved * xr.ufuncs.exp(side * reach)).where(
            level != 0, limits * (1 + ends / 100)
        )
    else:
        moved = level + centre
        moved_limits = moved + side * xr.ufuncs.hypot(ends - centre, limits - level)
    attrs: dict[str, Any] = {key: level.attrs[key] for key in ("units",) if key in level.attrs}
    found = {
        "return_level": _labelled(moved, "return level").assign_attrs(attrs),
        "return_level_limits": _labelled(moved_limits, "limits of the return level")
        .transpose(*moved.dims, "bound")
        .assign_attrs(attrs, confidence=confidence),
    }
    coords = {name: labels.variable for name, labels in level.coords.items()}
    return xr.Dataset(found, attrs={"confidence": confidence}).assign_coords(coords)


def _of_same_period(change: xr.Dataset, level: xr.DataArray) -> xr.Dataset:
    """The change at the periods of the level, as far as both say theirs."""
    if "period" in change.dims and "period" not in level.coords:
        raise InputError(
            "The change has several return periods, and the level does not say its own. Select "
            "one from the change, or ask for the level with a list of periods."
        )
    stated = change.coords.get("period", change.attrs.get("period"))
    if stated is None or "period" not in level.coords:
        return change
    if not np.isin(level["period"], stated).all():
        raise InputError(
            f"The level has the period {level['period'].values}, but the change is that of "
            f"{np.asarray(stated)}."
        )
    return change.sel(period=level["period"].values) if "period" in change.dims else change


def _check_applicable(
    level: xr.DataArray, change: xr.Dataset, limits: xr.DataArray | None, confidence: float
) -> None:
    try:
        xr.align(level, change, *([] if limits is None else [limits]), join="exact")
    except ValueError as error:
        raise InputError(f"The level and the change have other periods or sites: {error}") from None
    units = level.attrs.get("units"), change[CHANGE].attrs.get("units")
    if not is_relative(change[CHANGE]) and not same_size(*units):
        raise InputError(
            f"The level is in {units[0]}, but the change in {units[1]}. Convert one, or ask for "
            "the change with relative=True."
        )
    if limits is not None and limits.attrs.get("confidence", confidence) != confidence:
        raise InputError(
            f"The limits of the level have the confidence {limits.attrs['confidence']}, but those "
            f"of the change {confidence}. Ask for both with the same."
        )
