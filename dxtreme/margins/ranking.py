"""Ranking marginal fits of the same values at each site, with the levels that they give."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dxtreme.errors import InputError
from dxtreme.margins.estimate import MarginEstimate
from dxtreme.margins.levels import levels_of
from dxtreme.parallel.scheduler import persist

#: A model whose criterion is at most this far above the best still has some support in the data
#: (Burnham and Anderson 2002, section 2.6).
_PLAUSIBLE = 4.0
_MODEL = "model"


def ranked_at_sites(
    estimates: Mapping[str, MarginEstimate], period: float, at: Mapping[str, Any] | None
) -> xr.Dataset:
    """What `compare` returns with ``by_site=True``. Only sites that all could fit are ranked."""
    first = next(iter(estimates.values()))
    if _MODEL in first.site_dims:
        raise InputError(f"The fits have a dimension '{_MODEL}' of their own. Rename it.")
    by_aic = not any(each.spec.members or each.spec.persistence for each in estimates.values())
    each = [_of_one(estimate, by_aic, period, at or {}) for estimate in estimates.values()]
    table = xr.concat(each, _MODEL, coords="minimal", compat="override", join="exact")
    table = table.assign_coords({_MODEL: list(estimates)})
    table = table.where(xr.ufuncs.isfinite(table["criterion"]).all(_MODEL))

    criterion = table["criterion"]
    difference = criterion - criterion.fillna(np.inf).min(_MODEL)
    position = criterion.fillna(np.inf).argmin(_MODEL)
    is_best = xr.DataArray(np.arange(len(estimates)), dims=_MODEL) == position
    plausible = difference <= _PLAUSIBLE
    level = table["return_level"]
    highest = level.where(plausible, -np.inf).max(_MODEL)
    lowest = level.where(plausible, np.inf).min(_MODEL)
    spread = (highest - lowest).where(plausible.any(_MODEL))
    long_name = f"range of the {period:g}-year level among the plausible models"
    table = table.assign(
        difference=difference,
        best=is_best & plausible,
        plausible=plausible,
        return_level=level.assign_attrs(first.units, long_name=f"{period:g}-year level"),
        level_spread=spread.assign_attrs(first.units, long_name=long_name),
    )
    table = table.assign_attrs(criterion="aic" if by_aic else "clic", period=period)
    return persist("Comparison", table)[0]


def _of_one(
    estimate: MarginEstimate, by_aic: bool, period: float, at: Mapping[str, Any]
) -> xr.Dataset:
    """With independent years AIC is right, and its penalty is far less noisy than CLIC's."""
    estimate.check_has_criterion()
    loglik = estimate["loglik"]
    criterion = 2 * estimate.parameters.size - 2 * loglik if by_aic else estimate.clic()
    latest = estimate.table.iloc[np.argmax(estimate.blocks.start)]
    climate = {name: at.get(name, latest[name]) for name in estimate.covariates}
    level = levels_of(estimate, period, climate).reset_coords(drop=True)
    found = {"loglik": loglik, "criterion": criterion, "return_level": level}
    return xr.Dataset({name: values.drop_attrs(deep=False) for name, values in found.items()})
